"""Charts of a series over its cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.cycling import Row, by_level, time_series
from dalib.plots import chart
from dalib.plots.chart import (
    INK,
    WITHHELD,
    Axis,
    Chart,
    Panel,
    Trace,
    column,
    dated,
    short,
    with_units,
)

_TITLES = {
    "sawtooth": "errors before and after each analysis",
    "spread": "spread against error",
    "counts": "observations",
    "parameters": "parameters",
    "budgets": "area-weighted mean increments",
}


class Cycles:
    """Rows along the time axis of all cycles."""

    def __init__(self, record: Record, rows: Sequence[Row]) -> None:
        known = [cycle["time"] for cycle in record.document["cycles"]]
        self.axis, x = dated(known, np.arange(len(known), dtype=np.float64))
        self.x = x[np.searchsorted(known, [row["time"] for row in rows])]
        self.rows, self.jobs = rows, [row["job"] for row in rows]

    def line(self, name: str, figure: str, colour: int, kind: Any = "line") -> Trace:
        values = column(self.rows, figure)
        return Trace(kind, name, self.x, values, colour, leads_to=self.jobs)

    def teeth(self, name: str, before: str, after: str, colour: int) -> Trace:
        values = np.column_stack([column(self.rows, before), column(self.rows, after)]).ravel()
        jobs = np.repeat(self.jobs, 2).tolist()
        return Trace("line", name, self.x.repeat(2), values, colour, leads_to=jobs)


def titled(record: Record, title: str, panels: list[Panel]) -> Chart:
    return Chart(f"{short(record.document['name'], 30)}: {title}", panels)


def _traces(kind: str, series: Cycles) -> list[Trace]:
    if kind == "sawtooth":
        before, after = "evaluated_innovation_rms", "evaluated_residual_rms"
        return [
            series.teeth("RMS against the observations", "innovation_rms", "residual_rms", 0),
            series.teeth("RMSE against the truth", "background_rmse", "analysis_rmse", 1),
            series.line("mean innovation", "innovation_mean", 2),
            series.teeth("RMS against withheld observations", before, after, WITHHELD),
            series.line(
                "mean innovation, withheld", "evaluated_innovation_mean", WITHHELD, "dashes"
            ),
            Trace("dashes", "", series.x[[0, -1]], np.zeros(2), INK),
        ]
    if kind == "spread":
        return [
            series.line("RMS of the innovations", "innovation_rms", 0),
            series.line("expected from spread and error", "expected_rms", 1, "dashes"),
            series.line("spread at the observations", "observed_spread", 2),
            series.line("RMS of the innovations, withheld", "evaluated_innovation_rms", WITHHELD),
            series.line("expected, withheld", "evaluated_expected_rms", WITHHELD, "dashes"),
        ]
    if kind == "counts":
        return [
            series.line("used", "n_obs_used", 0),
            series.line("withheld", "n_obs_evaluated", WITHHELD),
            series.line("read", "n_obs", 1, "dashes"),
        ]
    if kind == "budgets":
        return [
            series.line("of each cycle", "budget", 0),
            series.line("sum over the cycles", "budget_sum", 1),
            Trace("dashes", "", series.x[[0, -1]], np.zeros(2), INK),
        ]
    mean = series.line("analysis mean", "analysis_mean", 0)
    width = 2 * column(series.rows, "analysis_spread")
    return [Trace("band", "two spreads", series.x, mean.y - width, 0, mean.y + width), mean]


def by_variable(record: Record, kind: str, figures: Sequence[str], names: Sequence[str]) -> Chart:
    """A panel for each of the variables `names`, over the cycles that have any of `figures`."""
    by_name, panels = time_series(record.document["cycles"], *figures), []
    for name in names:
        series = Cycles(record, by_name[name])
        traces = [trace for trace in _traces(kind, series) if np.isfinite(trace.y).any()]
        units = "count" if kind == "counts" else series.rows[-1]["units"]
        y = Axis(with_units(name or "state", units), from_zero=kind in ("spread", "counts"))
        panels.append(Panel(series.axis, y, traces))
    return titled(record, _TITLES[kind], panels)


def inflation(record: Record) -> Chart:
    cycles = (cycle for cycle in record.document["cycles"] if "inflation" in cycle["diagnostics"])
    series = Cycles(record, [cycle | cycle["diagnostics"]["inflation"] for cycle in cycles])
    traces = [series.line("mean", "mean", 0)]
    if ((low := column(series.rows, "min")) < (high := column(series.rows, "max"))).any():
        traces.insert(0, Trace("band", "range over the state", series.x, low, 0, high))
    panel = Panel(series.axis, Axis("factor on the covariance"), traces)
    return titled(record, "adaptive inflation", [panel])


def _level_panels(series: Cycles, prefix: str, label: str) -> list[Panel]:
    rows, panels = series.rows, []
    level = (column(rows, "level_from") + column(rows, "level_to")) / 2
    for what, scale_of in (("RMS", chart.from_zero), ("mean", chart.about_zero)):
        values = column(rows, f"{prefix}innovation_{what.lower()}")
        scale = scale_of(values, with_units(f"{what} {label}", rows[-1]["units"]))
        coloured: Any = {"values": values, "scale": scale}
        cells = Trace("cells", "", series.x, level, leads_to=series.jobs, **coloured)
        panels.append(Panel(series.axis, Axis.vertical(rows[-1]["coordinate"]), [cells]))
    return panels


def levels(record: Record, name: str, coordinate: str) -> Chart:
    """Each cycle's innovations, level by level."""
    rows = [row for cycle in record.document["cycles"] for row in by_level(cycle)]
    rows = [row for row in rows if (row["variable"], row["coordinate"]) == (name, coordinate)]
    panels = []
    for prefix, label in (("", "innovation"), ("evaluated_", "innovation, withheld")):
        if fitted := [row for row in rows if row[f"{prefix}innovation_rms"] is not None]:
            panels += _level_panels(Cycles(record, fitted), prefix, label)
    return titled(record, f"{short(name, 30)} by level", panels)
