"""The members around one observation."""

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array
from dalib.plots.chart import INK, Axis, Chart, Panel, Trace, with_units
from dalib.plots.scene import Scene


def column_at(scene: Scene, row: int) -> int | None:
    """The value of the state that lies nearest to an observation, if it is of the state at all."""
    if scene.picked is not None:
        return int(scene.picked[row])
    if (position := scene.obs_variable[row]) < 0 or not (
        variable := scene.variables[position]
    ).size:
        return None
    observed = scene.observed(position)
    place = observed.some(observed.rows == row).place
    known = {key: own for key, own in place.items() if np.isfinite(own).all()}
    if variable.size > 1 and not known.keys() >= {
        *variable.across,
        *(s.key for s in variable.steps),
    }:
        return None
    plane = variable.plane([int(step.nearest(known[step.key])[0]) for step in variable.steps])
    gaps = np.zeros(plane.columns.shape)
    for role, own in zip(variable.across, plane.places, strict=True):
        gap = own - known.get(role, own)
        if role == "lon":
            gap = ((gap + 180) % 360 - 180) * np.cos(np.radians(known.get("lat", 0)))
        gaps += gap**2
    gaps[np.isnan(gaps + scene.values("increment", plane.columns))] = np.inf  # such as land
    return int(plane.columns.flat[gaps.argmin()]) if np.isfinite(gaps).any() else None


def members_at(record: Record, ensemble: Array | None, column: int) -> Array | None:
    """Of an array that is shaped like the request's background."""
    if ensemble is None:
        return None
    members = np.moveaxis(ensemble, record.document["provenance"]["options"]["member_axis"], 0)
    return np.array(members[:, *np.unravel_index(column, members.shape[1:] or ())], np.float64)


def members_around(
    scene: Scene, row: int, column: int, before: Array | None, after: Array | None
) -> Chart:
    """The members' departures at a value of the state, about the model's value at the observation.

    Members that are not at hand are shown by two spreads.
    """
    arrays, observed, at = scene.record.arrays, scene.observations[row], np.array([column])
    stages = (("background", before, "innovation"), ("analysis", after, "residual"))
    traces = [Trace("line", "observed", np.full(2, observed), np.array([-0.5, 1.5]), INK)]
    for place, (stage, members, departure) in enumerate(stages):
        mean, height = observed - arrays[departure][row], 1.0 - place
        if members is not None:
            x = members - scene.values(stage, at) + mean
            y = height + 0.5 * (np.arange(len(x)) * 0.618 % 1 - 0.5)  # so that none hides another
            traces.append(Trace("points", f"{stage} members", x, y, place))
        elif stage == "analysis":
            x = mean + 2 * scene.values("spread", at) * [-1, 1]
            traces.append(Trace("line", "two spreads", x, np.full(2, height), place))
        traces.append(Trace("line", "", np.full(2, mean), height + np.array([-0.35, 0.35]), place))
    own = scene.variables[scene.obs_variable[row]]
    y = Axis("", ticks=[(1, "before"), (0, "after")])
    return Chart("The members", [Panel(Axis(with_units(own.name, own.units)), y, traces)])
