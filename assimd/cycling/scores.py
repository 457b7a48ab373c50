"""The errors of the cycled ensemble and of the free one, as rows, a table and a plot."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from io import BytesIO
from typing import Any

import numpy as np

from dalib.cycling import Row, by_variable
from dalib.formats.tables.csv import write_csv
from dalib.plots.chart import Axis, Chart, Panel, Trace, column, dated, short, with_units

ERRORS = ("forecast", "analysis", "free")
_COLUMNS = ("time", "variable", "units", "against", *ERRORS, "spread")
# From the most telling down: a series' figures for the RMS errors before and after, and the spread.
_AGAINST = {
    "truth": ("background_rmse", "analysis_rmse", "background_spread"),
    "withheld": ("evaluated_innovation_rms", "evaluated_residual_rms", ""),
    "observations": ("innovation_rms", "residual_rms", "observed_spread"),
}
_IN_WORDS = {"truth": "the truth", "withheld": "withheld observations"}
_MOST_PANELS = 8


def _figures(result: dict[str, Any] | None) -> dict[str, Row]:
    rows = by_variable({"time": "", "job": None, **result}) if result else []
    return {row["variable"]: row for row in sorted(rows, key=lambda row: not row["n_obs"])}


def scored(time: datetime, result: dict[str, Any], free: dict[str, Any] | None) -> Iterator[Row]:
    """Yield a cycle's rows, those of observed variables first."""
    units = {variable["name"]: variable["units"] for variable in result["layout"]["variables"]}
    of_free = _figures(free)
    for name, row in _figures(result).items():
        for against, (before, after, spread) in _AGAINST.items():
            if row[before] is not None:
                about = time.isoformat(), name, row["units"] or units.get(name), against
                figures = (
                    row[before],
                    row[after],
                    of_free.get(name, {}).get(before),
                    row.get(spread),
                )
                yield dict(zip(_COLUMNS, about + figures, strict=True))


def most_telling(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Return by variable the rows against the truth, or else against the best that there is."""
    against = min((row["against"] for row in rows), key=list(_AGAINST).index, default="")
    by_name: dict[str, list[Row]] = {}
    for row in (row for row in rows if row["against"] == against):
        by_name.setdefault(row["variable"], []).append(row)
    return by_name


def title(rows: Sequence[Row]) -> str:
    first = next(iter(most_telling(rows).values()))[0]
    return f"RMS error against {_IN_WORDS.get(first['against'], 'the assimilated observations')}"


def in_words(rows: Sequence[Row]) -> str:
    """Return the errors of one cycle's first variable, as the end of a line."""
    for name, (row,) in most_telling(rows).items():
        errors = (f"{error} {row[error]:.3g}" for error in ERRORS if row[error] is not None)
        return f"; {name or 'state'}: {', '.join(errors)}"
    return ""


def summary(rows: Sequence[Row]) -> tuple[list[str], list[list[Any]]]:
    """Return the headers and rows of a table of each variable's last cycle, and of all together."""
    errors = [name for name in ERRORS if any(row[name] is not None for row in rows)]
    table = []
    for name, own in most_telling(rows).items():
        for label, some in (("last", own[-1:]), (f"all {len(own)}", own)):
            figures = (float(np.sqrt(np.mean(column(some, error) ** 2))) for error in errors)
            table.append([name, own[0]["units"], label, *figures])
    return ["variable", "units", "cycles", *errors], table


def as_csv(rows: Sequence[Row]) -> bytes:
    write_csv(file := BytesIO(), _COLUMNS, ([row[name] for name in _COLUMNS] for row in rows))
    return file.getvalue()


def _panel(name: str, rows: list[Row]) -> Panel:
    axis, x = dated([row["time"] for row in rows], np.arange(len(rows), dtype=np.float64))
    traces = [
        Trace("line", "free run", x, column(rows, "free"), 1),
        Trace("line", "forecast", x, column(rows, "forecast"), 0),
        Trace("line", "analysis", x, column(rows, "analysis"), 2),
        Trace("dashes", "spread of the forecast", x, column(rows, "spread"), 0),
    ]
    y = Axis(with_units(name or "state", rows[0]["units"]), from_zero=True)
    return Panel(axis, y, [trace for trace in traces if np.isfinite(trace.y).any()])


def as_png(series: str, rows: Sequence[Row]) -> bytes:
    from dalib.plots.drawing import figure_of, styled

    panels = [_panel(*pair) for pair in list(most_telling(rows).items())[:_MOST_PANELS]]
    chart = Chart(f"{short(series, 30)}: {title(rows)}", panels, 1 + (len(panels) > 3))
    with styled(False, False):
        figure_of(chart).savefig(image := BytesIO(), format="png")
    return image.getvalue()
