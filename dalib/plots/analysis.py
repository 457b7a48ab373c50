"""Charts of how an analysis fits its observations, and of its parameters."""

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Floats
from dalib.observations.screening import ObsStatus
from dalib.plots.chart import (
    INK,
    Axis,
    Chart,
    Panel,
    Trace,
    floats,
    runs_downward,
    short,
    with_units,
)
from dalib.plots.scene import Scene

_COUNT = Axis("observations", from_zero=True)


def innovations(record: Record) -> Chart:
    scene, panels = Scene(record), []
    compared = np.isin(scene.status, (ObsStatus.USED, ObsStatus.EVALUATE_ONLY))
    counts = np.bincount(scene.obs_variable[compared] + 1)
    for position in sorted(np.argsort(-counts)[: min(np.count_nonzero(counts), 6)] - 1) or [-1]:
        chosen = compared & (scene.obs_variable == position)
        before, after = (record.arrays[name][chosen] for name in ("innovation", "residual"))
        top = np.nanmax(np.abs(np.concatenate([before, after])), initial=0) or 1
        edges = np.linspace(-top, top, int(np.clip(len(before) ** 0.5, 5, 20)) * 2 + 2)
        traces = [
            Trace(
                "bars", "observed less background", edges, floats(np.histogram(before, edges)[0])
            ),
            Trace(
                "steps", "observed less analysis", edges, floats(np.histogram(after, edges)[0]), 1
            ),
        ]
        own = scene.variables[position]
        label = with_units(own.name, own.units) if position >= 0 else "difference"
        panels.append(Panel(Axis(label), _COUNT, traces))
    return Chart("Departures from the observations", panels, 2)


def rank_histogram(record: Record) -> Chart:
    counts = floats(record.document["diagnostics"]["rank_histogram"])
    edges = np.arange(len(counts) + 1) - 0.5
    traces = [
        Trace("bars", "observations", edges, counts),
        Trace("dashes", "calibrated", edges[[0, -1]], np.full(2, counts.mean()), INK),
    ]
    return Chart("Rank histogram", [Panel(Axis("rank among the members"), _COUNT, traces)])


def profile(record: Record, name: str, coordinate: str) -> Chart:
    fate = record.document["diagnostics"]["observations"][name]
    layers = [layer for layer in fate["levels"] if layer["coordinate"] == coordinate]

    def of(key: str) -> Floats:
        return floats([layer[key] for layer in layers])

    level, y = (of("from") + of("to")) / 2, Axis(coordinate, runs_downward(coordinate))
    ends = np.array([level.min(), level.max()])
    bias = [
        Trace("line", "observed less background", of("innovation_mean"), level),
        Trace("dashes", "", np.zeros(2), ends, INK),
    ]
    sizes = [
        Trace("line", "observed less background", of("innovation_rms"), level),
        Trace("line", "observed less analysis", of("residual_rms"), level, 1),
        Trace("line", "background spread", of("background_spread"), level, 2),
        Trace(
            "dashes",
            "expected of spread and error",
            np.hypot(of("background_spread"), of("obs_std")),
            level,
        ),
    ]
    counts = [Trace("line", "", of("n_obs_used"), level, INK)]
    panels = [
        Panel(Axis(with_units("bias", fate["units"])), y, bias),
        Panel(Axis(with_units("RMS", fate["units"]), from_zero=True), y, sizes),
        Panel(Axis("observations used", from_zero=True), y, counts),
    ]
    return Chart(f"Observations of {short(name, 30)} by level", panels, 3)


def distribution(record: Record, name: str) -> Chart:
    """Of a parameter's members, before and after."""
    parameters, traces = record.document["diagnostics"]["parameters"], []
    own, column = parameters[name], list(parameters).index(name)
    stages = {
        "background": (record.arrays["parameters_before"], record.inputs.get("weights")),
        "analysis": (record.arrays["parameters_after"], record.arrays.get("weights")),
    }
    for colour, (stage, (members, weights)) in enumerate(stages.items()):
        known = np.isfinite(members[:, column])
        if own[f"{stage}_mean"] is None or not known.any():
            continue
        weights = None if weights is None else np.ravel(weights)[known]
        bins = int(np.clip(known.sum() ** 0.5, 3, 40))
        density, edges = np.histogram(members[known, column], bins, density=True, weights=weights)
        mean, spread = own[f"{stage}_mean"], own[f"{stage}_spread"]
        traces += [
            Trace("bars", f"{stage}: {mean:.4g} ± {spread or 0:.3g}", edges, density, colour),
            Trace("dashes", "", np.full(2, mean), np.array([0, density.max()]), colour),
        ]
    y = Axis(
        with_units("density", f"per {own['units']}" * (own["units"] not in ("", "1"))),
        from_zero=True,
    )
    panel = Panel(Axis(with_units(name, own["units"])), y, traces)
    return Chart(f"{short(name, 30)} before and after", [panel])
