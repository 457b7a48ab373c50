"""A variable along one coordinate, which may be time, with its observations."""

from dataclasses import replace

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Ints
from dalib.formats.times import texts_of
from dalib.observations.screening import ObsStatus
from dalib.plots.chart import INK, Axis, Chart, Panel, Trace, dated, short, with_units
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variable import At

_MOST = 4000  # points of a trace


def _thinned(rows: Ints) -> Ints:
    return rows[:: 1 + len(rows) // _MOST]


def _observations(scene: Scene, quantity: str, position: int, at: At) -> list[Trace]:
    observed = scene.observed_at(position, at, position)
    if quantity == "spread" or not len(observed.rows):
        return []
    x, is_change = observed.place[scene.variables[position].across[0]], quantity == "increment"
    y = (scene.record.arrays["innovation"] if is_change else scene.observations)[observed.rows]
    is_used, is_known = scene.status[observed.rows] == ObsStatus.USED, np.isfinite(x + y)
    name = "observed less background" if is_change else "observed"
    used, unused = (_thinned(np.flatnonzero(own & is_known)) for own in (is_used, ~is_used))
    traces = [
        Trace("points", name, x[used], y[used], INK, leads_to=observed.rows[used].tolist()),
        Trace(
            "crosses", "not used", x[unused], y[unused], 3, leads_to=observed.rows[unused].tolist()
        ),
    ]
    return [trace for trace in traces if len(trace.y)]


def line(record: Record, quantity: str, position: int, at: At) -> Chart:
    scene = Scene(record)
    variable = scene.variables[position]
    plane, (role,) = variable.plane(at), variable.across
    x = np.broadcast_to(plane.places[0], plane.columns.shape).reshape(-1)
    order = _thinned(np.argsort(x, kind="stable")[: np.count_nonzero(~np.isnan(x))])
    x, columns = x[order], plane.columns.reshape(-1)[order]
    values, title = scene.values(quantity, columns), TITLES[quantity]
    traces = [Trace("line", title.lower(), x, values, int(quantity == "analysis"))]
    if quantity == "analysis":
        width = 2 * scene.values("spread", columns)
        traces[:0] = [
            Trace("band", "two spreads", x, values - width, 1, values + width),
            Trace("line", "background mean", x, scene.values("background", columns)),
        ]
    traces += _observations(scene, quantity, position, at)
    axis = Axis(variable.labels.get(role, role))
    if role == "time":
        axis, _ = dated(texts_of(x, variable.calendar), x)
    if axis.is_dated:
        traces = [replace(t, x=texts_of(t.x, variable.calendar)) for t in traces]
    y = Axis(with_units(variable.name, variable.units), from_zero=quantity == "spread")
    title = f"{title} of {short(variable.name, 30)}{short(variable.described(at), 60)}"
    return Chart(title, [Panel(axis, y, traces)])
