"""Charts of an analysis: its fit to the observations, its parameters, and its fields as lines."""

from dataclasses import replace
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.formats.times import texts_of
from dalib.observations.table import ObsStatus
from dalib.plots.chart import INK, Axis, Chart, Panel, Trace, dated, floats, short, with_units
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variables import At, wrapped

_MOST = 4000  # points of a trace
_COUNT = Axis("observations", from_zero=True)
_COUNT_WITHHELD = Axis("withheld observations", from_zero=True)


def _histograms(record: Record, chosen: Mask) -> list[Trace]:
    before, after = (record.arrays[name][chosen] for name in ("innovation", "residual"))
    top = np.nanmax(np.abs(np.concatenate([before, after])), initial=0) or 1
    edges = np.linspace(-top, top, int(np.clip(len(before) ** 0.5, 5, 20)) * 2 + 2)
    prior, posterior = (floats(np.histogram(values, edges)[0]) for values in (before, after))
    return [
        Trace("bars", "observed less background", edges, prior),
        Trace("steps", "observed less analysis", edges, posterior, 1),
    ]


def innovations(record: Record) -> Chart:
    """A panel for each of the most observed variables, and another for its withheld observations."""
    scene, panels = Scene(record), []
    for status, y in ((ObsStatus.USED, _COUNT), (ObsStatus.EVALUATE_ONLY, _COUNT_WITHHELD)):
        counts = np.bincount(scene.obs_variable[scene.status == status] + 1)
        for position in sorted(np.argsort(-counts)[: min(np.count_nonzero(counts), 6)] - 1):
            chosen = (scene.status == status) & (scene.obs_variable == position)
            variable = scene.variables[position]
            label = with_units(variable.name, variable.units) if position >= 0 else "difference"
            panels.append(Panel(Axis(label), y, _histograms(record, chosen)))
    if not panels:
        nothing = np.zeros(len(scene.status), np.bool_)
        panels = [Panel(Axis("difference"), _COUNT, _histograms(record, nothing))]
    return Chart("Departures from the observations", panels, 2)


def rank_histogram(record: Record) -> Chart:
    counts = floats(record.document["diagnostics"]["rank_histogram"])
    edges = np.arange(len(counts) + 1) - 0.5
    traces = [
        Trace("bars", "observations", edges, counts),
        Trace("dashes", "calibrated", edges[[0, -1]], np.full(2, counts.mean()), INK),
    ]
    return Chart("Rank histogram", [Panel(Axis("rank among the members"), _COUNT, traces)])


def _profile_panels(layers: list[dict[str, Any]], units: str, which: str) -> list[Panel]:
    def of(key: str) -> Floats:
        return floats([layer[key] for layer in layers])

    level, y = (of("from") + of("to")) / 2, Axis.vertical(layers[0]["coordinate"])
    ends = np.array([level.min(), level.max()])
    bias = [
        Trace("line", "observed less background", of("innovation_mean"), level),
        Trace("dashes", "", np.zeros(2), ends, INK),
    ]
    expected = np.hypot(of("background_spread"), of("obs_std"))
    sizes = [
        Trace("line", "observed less background", of("innovation_rms"), level),
        Trace("line", "observed less analysis", of("residual_rms"), level, 1),
        Trace("line", "background spread", of("background_spread"), level, 2),
        Trace("dashes", "expected of spread and error", expected, level),
    ]
    counts = [Trace("line", "", of("n_obs_used"), level, INK)]
    of_which = "" if which == "used" else f", {which}"
    return [
        Panel(Axis(with_units(f"bias{of_which}", units)), y, bias),
        Panel(Axis(with_units(f"RMS{of_which}", units), from_zero=True), y, sizes),
        Panel(Axis(f"observations {which}", from_zero=True), y, counts),
    ]


def profile(record: Record, name: str, coordinate: str) -> Chart:
    """A row of panels for the observations in use, and another for the withheld ones."""
    outcome, panels = record.document["diagnostics"]["observations"][name], []
    for key, which in (("levels", "used"), ("evaluated_levels", "withheld")):
        if layers := [layer for layer in outcome.get(key, ()) if layer["coordinate"] == coordinate]:
            panels += _profile_panels(layers, outcome["units"], which)
    return Chart(f"Observations of {short(name, 30)} by level", panels, 3)


def distribution(record: Record, name: str) -> Chart:
    """Histograms of a parameter's members, before and after."""
    parameters, traces = record.document["diagnostics"]["parameters"], []
    figures, column = parameters[name], list(parameters).index(name)
    stages = {
        "background": (record.arrays["parameters_before"], record.inputs.get("weights")),
        "analysis": (record.arrays["parameters_after"], record.arrays.get("weights")),
    }
    for colour, (stage, (members, weights)) in enumerate(stages.items()):
        known = np.isfinite(members[:, column])
        if figures[f"{stage}_mean"] is None or not known.any():
            continue
        weights = None if weights is None else np.ravel(weights)[known]
        bins = int(np.clip(known.sum() ** 0.5, 3, 40))
        density, edges = np.histogram(members[known, column], bins, density=True, weights=weights)
        mean, spread = figures[f"{stage}_mean"], figures[f"{stage}_spread"]
        traces += [
            Trace("bars", f"{stage}: {mean:.4g} ± {spread or 0:.3g}", edges, density, colour),
            Trace("dashes", "", np.full(2, mean), np.array([0, density.max()]), colour),
        ]
    units = figures["units"]
    y = Axis(with_units("density", "" if units in ("", "1") else f"per {units}"), from_zero=True)
    panel = Panel(Axis(with_units(name, units)), y, traces)
    return Chart(f"{short(name, 30)} before and after", [panel])


def _thinned(rows: Ints) -> Ints:
    return rows[:: 1 + len(rows) // _MOST]


def _observations(scene: Scene, quantity: str, position: int, at: At) -> list[Trace]:
    observed = scene.observed_at(position, at, position)
    if quantity == "spread" or not len(observed.rows):
        return []
    x, is_change = observed.location[scene.variables[position].across[0]], quantity == "increment"
    y = (scene.record.arrays["innovation"] if is_change else scene.observations)[observed.rows]
    is_used, is_known = scene.status[observed.rows] == ObsStatus.USED, np.isfinite(x + y)
    name = "observed less background" if is_change else "observed"
    traces = []
    groups: Any = ("points", name, INK, is_used), ("crosses", "not used", 3, ~is_used)
    for kind, label, colour, chosen in groups:
        if len(shown := _thinned(np.flatnonzero(chosen & is_known))):
            rows = observed.rows[shown].tolist()
            traces.append(Trace(kind, label, x[shown], y[shown], colour, leads_to=rows))
    return traces


def line(record: Record, quantity: str, position: int, at: At) -> Chart:
    scene = Scene(record)
    variable = scene.variables[position]
    plane, (role,) = variable.plane(at), variable.across
    x = np.broadcast_to(plane.locations[0], plane.columns.shape).reshape(-1)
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


def _stored(scene: Scene, row: int) -> int | None:
    """An observation's variable, or if that is derived, the first that it is derived from."""
    if (position := int(scene.obs_variable[row])) < 0:
        return None
    observed = scene.variables[position]
    names = [variable.name if variable.size else None for variable in scene.variables]
    candidates = observed.name, *observed.derived_from
    return next((names.index(name) for name in candidates if name in names), None)


def column_at(scene: Scene, row: int) -> int | None:
    """The value of the state that lies nearest to an observation, if its location is known."""
    if (position := _stored(scene, row)) is None:
        return None
    if scene.picked is not None:
        return int(scene.picked[row])
    variable = scene.variables[position]
    observed = scene.observed(scene.obs_variable[row])
    location = observed.some(observed.rows == row).location
    known = {key: x for key, x in location.items() if np.isfinite(x).all()}
    needed = {*variable.across, *(step.key for step in variable.steps)}
    if variable.size > 1 and needed - known.keys():
        return None
    plane = variable.plane([int(step.nearest(known[step.key])[0]) for step in variable.steps])
    gaps = np.zeros(plane.columns.shape)
    for role, coordinate in zip(variable.across, plane.locations, strict=True):
        gap = coordinate - known.get(role, coordinate)
        if role == "lon":
            gap = wrapped(gap, 0) * np.cos(np.radians(known.get("lat", 0)))
        gaps += gap**2
    gaps[np.isnan(gaps + scene.values("increment", plane.columns))] = np.inf  # such as land
    return int(plane.columns.flat[gaps.argmin()]) if np.isfinite(gaps).any() else None


def members_at(record: Record, ensemble: Array | None, column: int) -> Array | None:
    """The members (k,) at a column of an array that is shaped like the request's background."""
    if ensemble is None:
        return None
    members = np.moveaxis(ensemble, record.document["provenance"]["options"]["member_axis"], 0)
    index: Any = slice(None), *np.unravel_index(column, members.shape[1:])
    return np.array(members[index], np.float64)


def members_around(
    scene: Scene, row: int, column: int, before: Array | None, after: Array | None
) -> Chart:
    """The members' departures at a value of the state, about the model's value at the observation.

    For a derived variable they are not moved. Two spreads stand for members not at hand.
    """
    arrays, observed, at = scene.record.arrays, scene.observations[row], np.array([column])
    variable, traces = scene.variables[_stored(scene, row) or 0], []
    title = f"The members of {short(variable.name, 30)} at the nearest value of the state"
    if is_alike := variable is scene.variables[scene.obs_variable[row]]:
        traces = [Trace("line", "observed", np.full(2, observed), np.array([-0.5, 1.5]), INK)]
        title += ", moved to the model's value at the station"
    stages = (("background", before, "innovation"), ("analysis", after, "residual"))
    for colour, (stage, members, departure) in enumerate(stages):
        (mean,), height = scene.values(stage, at), 1.0 - colour
        centre = observed - arrays[departure][row] if is_alike else mean
        if members is not None:
            y = height + 0.5 * (np.arange(len(members)) * 0.618 % 1 - 0.5)  # none hides another
            traces.append(Trace("points", f"{stage} members", members - mean + centre, y, colour))
        elif stage == "analysis":
            x = centre + 2 * scene.values("spread", at) * [-1, 1]
            traces.append(Trace("line", "two spreads", x, np.full(2, height), colour))
        ends = height + np.array([-0.35, 0.35])
        traces.append(Trace("line", "", np.full(2, centre), ends, colour))
    rows = Axis("", ticks=[(1, "before"), (0, "after")])
    return Chart(title, [Panel(Axis(with_units(variable.name, variable.units)), rows, traces)])
