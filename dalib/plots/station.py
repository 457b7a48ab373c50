"""The members around one observation."""

from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array
from dalib.plots.chart import INK, Axis, Chart, Panel, Trace, short, with_units
from dalib.plots.scene import Scene


def _stored(scene: Scene, row: int) -> int | None:
    """An observation's variable, or if that is derived, the first of its parts."""
    if (position := int(scene.obs_variable[row])) < 0:
        return None
    own = scene.variables[position]
    names = [variable.name if variable.size else None for variable in scene.variables]
    return next((names.index(name) for name in (own.name, *own.parts) if name in names), None)


def column_at(scene: Scene, row: int) -> int | None:
    """The value of the state that lies nearest to an observation, if its place is known."""
    if (position := _stored(scene, row)) is None:
        return None
    if scene.picked is not None:
        return int(scene.picked[row])
    variable = scene.variables[position]
    observed = scene.observed(scene.obs_variable[row])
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
    index: Any = slice(None), *np.unravel_index(column, members.shape[1:])
    return np.array(members[index], np.float64)


def members_around(
    scene: Scene, row: int, column: int, before: Array | None, after: Array | None
) -> Chart:
    """The members' departures at a value of the state, about the model's value at the observation.

    Those of a derived variable's part stay as they are. Two spreads stand for members not at hand.
    """
    arrays, observed, at = scene.record.arrays, scene.observations[row], np.array([column])
    own, traces = scene.variables[_stored(scene, row) or 0], []
    title = f"The members of {short(own.name, 30)} at the nearest value of the state"
    if is_alike := own is scene.variables[scene.obs_variable[row]]:
        traces = [Trace("line", "observed", np.full(2, observed), np.array([-0.5, 1.5]), INK)]
        title += ", moved to the model's value at the station"
    stages = (("background", before, "innovation"), ("analysis", after, "residual"))
    for place, (stage, members, departure) in enumerate(stages):
        (mean,), height = scene.values(stage, at), 1.0 - place
        centre = observed - arrays[departure][row] if is_alike else mean
        if members is not None:
            y = height + 0.5 * (np.arange(len(members)) * 0.618 % 1 - 0.5)  # none hides another
            traces.append(Trace("points", f"{stage} members", members - mean + centre, y, place))
        elif stage == "analysis":
            x = centre + 2 * scene.values("spread", at) * [-1, 1]
            traces.append(Trace("line", "two spreads", x, np.full(2, height), place))
        traces.append(
            Trace("line", "", np.full(2, centre), height + np.array([-0.35, 0.35]), place)
        )
    rows = Axis("", ticks=[(1, "before"), (0, "after")])
    return Chart(title, [Panel(Axis(with_units(own.name, own.units)), rows, traces)])
