"""Charts of what was left to `auto`: the radii that an analysis tried, and what a series has learnt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.cycling import Row, main_biases, time_series
from dalib.localization.geometry import RADII
from dalib.plots.chart import INK, Axis, Chart, Panel, Trace, column, short, with_units
from dalib.plots.series import Cycles, titled

_SCORE = Axis("error / the background's")
_MOST_GROUPS = 6  # lines in a panel


def _score_panel(tried: Sequence[Row], name: str, used: Row, label: str) -> list[Panel]:
    """The scores along one radius, at the best value of the other at which it was varied."""
    (other,), lines = set(RADII) - {name}, dict[float | None, dict[float | None, Row]]()
    for row in tried:
        lines.setdefault(row[other], {})[row[name]] = row
    varied = [list(line.values()) for line in lines.values() if len(line) > 1]
    if not varied:
        return []
    rows = min(varied, key=lambda line: column(line, "score").min())
    radii, scores = column(rows, name), column(rows, "score")
    is_limited, traces = ~np.isnan(radii), []
    traces.append(Trace("line", "tried", radii[is_limited], scores[is_limited]))
    for score in scores[~is_limited]:
        ends = radii[is_limited][[0, -1]]
        traces.append(Trace("dashes", "no limit", ends, np.full(2, score), 2))
    if used[name] is not None:
        ends = np.array([scores.min(), scores.max()])
        traces.append(Trace("dashes", "used", np.full(2, used[name]), ends, 1))
    return [Panel(Axis(label, is_log=True), _SCORE, traces)]


def _label(provenance: Mapping[str, Any], name: str, variable: str) -> str:
    words = provenance.get("coordinates", {}).get("localization") or {}
    what = name.replace("_", " ") + (f" of {short(variable, 20)}" if variable else "")
    return with_units(what, words.get(name, "").partition(";")[0].removesuffix(" on the sphere"))


def scores(record: Record) -> Chart:
    """A panel for each radius that was tried: the general ones, and then single variables' own."""
    choice, provenance = (
        record.document["diagnostics"]["localization"],
        record.document["provenance"],
    )
    local, panels = provenance["options"]["localization"], []
    for variable, tried in {"": choice["tried"], **choice.get("tried_by_observation", {})}.items():
        used = choice.get("by_observation", {}).get(variable, choice)
        for name in (name for name in RADII if local[name] == "auto"):
            panels += _score_panel(tried, name, used, _label(provenance, name, variable))
    return Chart("Score against the radius", panels, min(len(panels), 2))


def _lines(record: Record, figure: str) -> tuple[Axis, list[Trace]]:
    """A line for each observed variable, or one for all that share theirs."""
    by_name = time_series(record.document["cycles"], figure)
    alike: dict[str, list[str]] = {}
    for name, rows in by_name.items():
        alike.setdefault(repr([(row["time"], row[figure]) for row in rows]), []).append(name)
    lines = [(Cycles(record, by_name[names[0]]), ", ".join(names)) for names in alike.values()]
    traces = [series.line(short(names), figure, i) for i, (series, names) in enumerate(lines)]
    return lines[0][0].axis, traces


def radii(record: Record, figures: Sequence[str]) -> Chart:
    """A cycle whose radius has no limit has no point."""
    panels = []
    for figure in figures:
        time, traces = _lines(record, figure)
        panels.append(Panel(time, Axis(figure.replace("_", " "), from_zero=True), traces))
    return titled(record, "localization radius", panels)


def error_scales(record: Record) -> Chart:
    time, traces = _lines(record, "obs_error_scale")
    moments = np.sort(np.concatenate([trace.x for trace in traces]))
    traces.append(Trace("dashes", "", moments[[0, -1]], np.ones(2), INK))
    panel = Panel(time, Axis("factor on R", is_log=True), traces)
    return titled(record, "learnt observation errors", [panel])


def biases(record: Record, terms: Sequence[tuple[str, str]]) -> Chart:
    """A panel for each pair of a variable and a term, with a line for each of its main groups."""
    by_name, panels = main_biases(record.document["cycles"], _MOST_GROUPS), []
    for name, term in terms:
        traces = []
        for colour, (group, rows) in enumerate(by_name[name].items()):
            series = Cycles(record, [row | {"value": row["terms"].get(term)} for row in rows])
            traces.append(series.line(short(group), "value", colour))
        panels.append(Panel(series.axis, Axis(f"{short(name, 20)}: {short(term, 20)}"), traces))
    return titled(record, "learnt biases", panels)
