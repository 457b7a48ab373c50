"""Charts of a series over its cycles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.cycling.statistics import Row, by_level, column, tracks
from dalib.plots.chart import (
    INK,
    Axis,
    Chart,
    Panel,
    Trace,
    dated,
    runs_downward,
    short,
    with_units,
)
from dalib.plots.colours import about_zero, from_zero


class _Track:
    """Rows along the time axis of all cycles."""

    def __init__(self, record: Record, rows: Sequence[Row]) -> None:
        known = [cycle["time"] for cycle in record.document["cycles"]]
        self.axis, places = dated(known, np.arange(len(known), dtype=np.float64))
        self.x = places[np.searchsorted(known, [row["time"] for row in rows])]
        self.rows, self.jobs = rows, np.array([row["job"] for row in rows], object)

    def line(self, name: str, figure: str, colour: int, kind: Any = "line") -> Trace:
        values = column(self.rows, figure)
        return Trace(kind, name, self.x, values, colour, leads_to=self.jobs.tolist())

    def teeth(self, name: str, before: str, after: str, colour: int) -> Trace:
        values = np.column_stack([column(self.rows, before), column(self.rows, after)]).ravel()
        jobs = self.jobs.repeat(2).tolist()
        return Trace("line", name, self.x.repeat(2), values, colour, leads_to=jobs)


def _titled(record: Record, title: str, panels: list[Panel]) -> Chart:
    return Chart(f"{short(record.document['name'], 30)}: {title}", panels)


def _by_variable(
    record: Record,
    names: Sequence[str],
    figure: str,
    title: str,
    traces_of: Callable[[_Track], list[Trace]],
    from_zero: bool = False,
) -> Chart:
    found, panels = tracks(record.document["cycles"], figure), []
    for name in names:
        track = _Track(record, found[name])
        traces = [trace for trace in traces_of(track) if np.isfinite(trace.y).any()]
        units = "count" if figure == "n_obs" else track.rows[-1]["units"]
        y = Axis(with_units(name or "state", units), from_zero=from_zero)
        panels.append(Panel(track.axis, y, traces))
    return _titled(record, title, panels)


def sawtooth(record: Record, names: Sequence[str]) -> Chart:
    def traces(track: _Track) -> list[Trace]:
        return [
            track.teeth("RMS against the observations", "innovation_rms", "residual_rms", 0),
            track.teeth("RMSE against the truth", "background_rmse", "analysis_rmse", 1),
            track.line("mean innovation", "innovation_mean", 2),
            Trace("dashes", "", track.x[[0, -1]], np.zeros(2), INK),
        ]

    title = "errors before and after each analysis"
    return _by_variable(record, names, "innovation_rms", title, traces)


def spread(record: Record, names: Sequence[str]) -> Chart:
    def traces(track: _Track) -> list[Trace]:
        return [
            track.line("RMS of the innovations", "innovation_rms", 0),
            track.line("expected from spread and error", "expected_rms", 1, "dashes"),
            track.line("spread at the observations", "observed_spread", 2),
        ]

    return _by_variable(record, names, "innovation_rms", "spread against error", traces, True)


def counts(record: Record, names: Sequence[str]) -> Chart:
    def traces(track: _Track) -> list[Trace]:
        return [track.line("used", "n_obs_used", 0), track.line("read", "n_obs", 1, "dashes")]

    return _by_variable(record, names, "n_obs", "observations", traces, True)


def parameters(record: Record, names: Sequence[str]) -> Chart:
    def traces(track: _Track) -> list[Trace]:
        mean = track.line("analysis mean", "analysis_mean", 0)
        width = 2 * column(track.rows, "analysis_spread")
        return [Trace("band", "two spreads", track.x, mean.y - width, 0, mean.y + width), mean]

    return _by_variable(record, names, "analysis_mean", "parameters", traces)


def inflation(record: Record) -> Chart:
    cycles = (cycle for cycle in record.document["cycles"] if "inflation" in cycle["diagnostics"])
    track = _Track(record, [cycle | cycle["diagnostics"]["inflation"] for cycle in cycles])
    traces = [track.line("mean", "mean", 0)]
    if ((low := column(track.rows, "min")) < (high := column(track.rows, "max"))).any():
        traces.insert(0, Trace("band", "range over the state", track.x, low, 0, high))
    panel = Panel(track.axis, Axis("factor on the covariance"), traces)
    return _titled(record, "adaptive inflation", [panel])


def levels(record: Record, name: str, coordinate: str) -> Chart:
    """Each cycle's innovations, level by level."""
    rows = [row for cycle in record.document["cycles"] for row in by_level(cycle)]
    rows = [row for row in rows if (row["variable"], row["coordinate"]) == (name, coordinate)]
    track, y, panels = _Track(record, rows), Axis(coordinate, runs_downward(coordinate)), []
    level = (column(rows, "level_from") + column(rows, "level_to")) / 2
    for what, figure, scale_of in (
        ("RMS innovation", "innovation_rms", from_zero),
        ("mean innovation", "innovation_mean", about_zero),
    ):
        values = column(rows, figure)
        scale = scale_of(values, with_units(what, rows[-1]["units"]))
        jobs = track.jobs.tolist()
        cells = Trace("cells", "", track.x, level, values=values, scale=scale, leads_to=jobs)
        panels.append(Panel(track.axis, y, [cells]))
    return _titled(record, f"{short(name, 30)} by level", panels)
