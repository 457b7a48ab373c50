"""Plots of a twin experiment: of its runs, and then of its sweep, as curves or as heat maps."""

import json
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dalib.core.result import Record
from dalib.core.types import Floats
from dalib.plots import drawing
from dalib.plots.chart import column, floats, whole
from dalib.plots.drawing import COLOURS, guide, legend_below, one_panel, panels, say_if_cut, width

QUANTITIES = {
    "rmse": "RMSE, with two standard errors",
    "blow_up_share": "share of the repeats that blew up",
    "largest_variance": "largest unobserved variance",
}
_MOST_CURVES = 21  # that colours and dashes tell apart
_MOST_LINES = _MOST_MAPS = 8
Runs = list[dict[str, Any]]
Paired = list[tuple[str, Floats]]


def shown_runs(result: Record, most: int = _MOST_LINES) -> Runs:
    """All runs if they fit, or else each filter's best and then the best of the rest."""
    runs = result.document["runs"]
    best = {entry["label"] for entry in result.document["best_by_filter"].values() if entry}
    ranks = [(run["label"] not in best, run["rmse"] or np.inf) for run in runs]
    return [runs[i] for i in sorted(sorted(range(len(runs)), key=ranks.__getitem__)[:most])]


def _label(run: dict[str, Any]) -> str:
    return whole(run["label"], 40)


def _finished(figure: Figure, result: Record, runs: Runs, title: str) -> Figure:
    """Add a legend if the panels have labels, and a title that says if runs are left out."""
    drawing.grow_for_titles(figure)
    if figure.axes[0].get_legend_handles_labels()[1]:
        legend_below(figure)
    total = len(result.document["runs"])
    return drawing.titled(figure, title + f" ({len(runs)} of {total} runs)" * (len(runs) < total))


def scores(result: Record) -> Figure:
    runs = shown_runs(result, 40)
    notes = (f" ({run['blow_ups']} blew up)" if run["blow_ups"] else "" for run in runs)
    labels = [whole(run["label"] + note, width(0.5)) for run, note in zip(runs, notes, strict=True)]
    lines = max(label.count("\n") for label in labels)
    figure, axes = one_panel(height=1.2 + (0.3 + 0.16 * lines) * len(runs))
    rows, error = np.arange(len(runs)), 2 * np.nan_to_num(column(runs, "rmse_se"))
    label = QUANTITIES["rmse"]
    axes.errorbar(column(runs, "rmse"), rows, xerr=error, fmt="o", capsize=3, label=label)
    axes.plot(column(runs, "spread"), rows, "|", markersize=12, mew=2, label="spread")
    axes.set_yticks(rows, labels)
    axes.set(xlabel="analysis error", ylim=(len(runs) - 0.5, -0.5), xlim=(0, None))
    axes.grid(axis="x", alpha=0.3)
    return _finished(figure, result, runs, "Analysis error")


def series(result: Record) -> Figure:
    runs = shown_runs(result, 6)
    figure, all_axes = panels(len(runs), 2 if len(runs) > 3 else 1, height=2.1)
    for axes in all_axes[1:]:
        axes.sharey(all_axes[0])
    for run, axes in zip(runs, all_axes, strict=True):
        for name, label in (("rmse", "RMSE"), ("spread", "spread")):
            axes.plot(run["series"]["time"], floats(run["series"][name]), lw=0.8, label=label)
        title = whole(run["label"], width(0.4 if len(runs) > 3 else 0.8))
        axes.set(title=title, xlabel="model time", ylabel="error")
    return _finished(figure, result, runs, "Error and spread over time")


def parameters(result: Record) -> Figure:
    runs = [run for run in shown_runs(result, 1000) if "parameters" in run][:_MOST_LINES]
    estimated = list(dict.fromkeys(name for run in runs for name in run["parameters"]))
    names = estimated[:6]
    figure, all_axes = panels(len(names), height=3)
    for name, axes in zip(names, all_axes, strict=True):
        for run in (run for run in runs if name in run["parameters"]):
            estimate, time = run["parameters"][name], run["series"]["time"]
            mean, spread = floats(estimate["series"]["mean"]), floats(estimate["series"]["spread"])
            colour = axes.plot(time, mean, linewidth=1, label=_label(run))[0].get_color()
            axes.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
            axes.axhline(estimate["truth"], **guide())
        axes.set(xlabel="model time", ylabel=whole(name, 30))
    _finished(figure, result, runs, "Estimated options with their spread; the truth is dashed")
    say_if_cut(figure, names, estimated, "options")
    return figure


def forecast(result: Record) -> Figure:
    runs, (figure, all_axes) = shown_runs(result), panels(2, 2, height=4.2)
    quantities = {"rmse": "RMSE", "variability": "variability of the error"}
    for axes, (name, label) in zip(all_axes, quantities.items(), strict=True):
        for run in runs:
            by_lead = run["forecast"]
            axes.plot(by_lead["lead_time"], floats(by_lead[name]), marker=".", label=_label(run))
        axes.set(xlabel="lead, in model time", ylabel=label, ylim=(0, None))
    return _finished(figure, result, runs, "Forecast error by lead")


def by_variable(result: Record) -> Figure:
    runs, (figure, axes) = shown_runs(result), one_panel()
    for run in runs:
        axes.plot(floats(run["rmse_by_variable"]), marker=".", label=_label(run))
    if len(names := runs[0]["variables"]) <= 8:
        axes.set_xticks(range(len(names)), [whole(name, 12) for name in names])
    axes.set(xlabel="variable", ylabel="RMSE", ylim=(0, None))
    return _finished(figure, result, runs, "Analysis error by variable")


def trace(result: Record) -> Figure:
    (run,) = shown_runs(result, 1)
    traced, time = run["trace"], run["trace"]["time"]
    figure, all_axes = panels(len(traced["position"]), height=2.1)
    for i, axes in enumerate(all_axes):
        truth, mean, spread = (floats(traced[name][i]) for name in ("truth", "analysis", "spread"))
        low, high = mean - 2 * spread, mean + 2 * spread
        axes.plot(time, truth, color=drawing.ink(), linewidth=1, label="truth")
        axes.plot(time, mean, color=COLOURS[1], linewidth=1, label="analysis mean")
        axes.fill_between(time, low, high, color=COLOURS[1], alpha=0.2, lw=0, label="two spreads")
        kind = "observed" if traced["observed"][i] else "unobserved"
        axes.set_ylabel(f"value {traced['position'][i]}\n({kind})")
    all_axes[-1].set_xlabel("model time")
    legend_below(figure, 3)
    drawing.titled(figure, whole(f"Truth and analysis: {run['label']}", width(0.8)))
    drawing.grow_for_titles(figure)
    return figure


def _histograms(result: Record, key: str, xlabel: str, title: str) -> Figure:
    runs = [run for run in shown_runs(result, 6) if key in run]
    runs = runs or [run for run in result.document["runs"] if key in run][:6]
    figure, all_axes = panels(len(runs), 2, height=2.3)
    for run, axes in zip(runs, all_axes, strict=True):
        counts, of_ranks = floats(run[key]), key == "rank_histogram"
        edges = np.arange(len(counts) + 1) - 0.5 if of_ranks else np.linspace(0, 1, len(counts) + 1)
        axes.stairs(counts / max(counts.sum(), 1), edges, fill=True)
        if of_ranks:
            axes.axhline(1 / len(counts), **guide())
        axes.set(title=whole(run["label"], width(0.4)), xlabel=xlabel, ylabel="share")
    return _finished(figure, result, runs, title)


def rank_histogram(result: Record) -> Figure:
    xlabel = "rank of the truth among the members"
    return _histograms(result, "rank_histogram", xlabel, "Rank histogram: flat is calibrated")


def largest_weights(result: Record) -> Figure:
    title = "Collapse of the weights"
    return _histograms(result, "largest_weight_histogram", "largest weight", title)


def spread_error(result: Record) -> Figure:
    runs, (figure, axes) = shown_runs(result), one_panel(height=4.6)
    for run in runs:
        spread, rmse = (floats(run["series"][name]) for name in ("spread", "rmse"))
        order = np.argsort(spread)[: np.isfinite(spread).sum()]
        groups = [group for group in np.array_split(order, 10) if len(group)]
        x, y = ([np.mean(v[group] ** 2) ** 0.5 for group in groups] for v in (spread, rmse))
        axes.plot(x, y, marker="o", markersize=4, label=_label(run))
    axes.axline((0, 0), slope=1, **guide())
    axes.set(xlabel="spread, in tenths of the cycles", ylabel="RMSE")
    return _finished(figure, result, runs, "Error against spread: the diagonal is calibrated")


def impacts(result: Record) -> Figure:
    runs = [run for run in result.document["runs"] if "impacts" in run][:6]
    figure, axes = one_panel()
    for run in runs:
        position, impact = run["impacts"]["position"], floats(run["impacts"]["impact"])
        axes.plot(position, impact, "o", markersize=4, label=_label(run))
    axes.axhline(0, **guide("-"))
    axes.set(xlabel="observed position", ylabel="change of the mean squared error")
    return _finished(figure, result, runs, "Impact of each station: below 0 is a gain")


def _text(run: dict[str, Any], path: str) -> str:
    value = run["point"][path]
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)


def _values(runs: Runs, path: str) -> list[str]:
    return list(dict.fromkeys(_text(run, path) for run in runs))


def _curves(axes: Axes, path: str, given: dict[str, Runs], quantity: str) -> None:
    filters = dict(list(given.items())[:_MOST_CURVES])
    if len(filters) < len(given):
        axes.set_title(f"{len(filters)} of {len(given)} curves are shown")
    points = [run["point"][path] for runs in filters.values() for run in runs]
    numeric = all(type(point) in (int, float) for point in points)
    for name, runs in filters.items():
        runs = sorted(runs, key=lambda run: run["point"][path]) if numeric else runs
        x = [run["point"][path] if numeric else whole(_text(run, path), 16) for run in runs]
        y, error = column(runs, quantity), 2 * np.nan_to_num(column(runs, f"{quantity}_se"))
        axes.errorbar(x, y, error, marker="o", markersize=4, capsize=3, label=whole(name, 40))
    if numeric and min(points) > 0 and max(points) > 20 * min(points):
        axes.set_xscale("log")
        drawing.plain_log_axis(axes.xaxis)
    axes.set(xlabel=whole(path), ylabel=QUANTITIES[quantity], ylim=(0, None))


def _heat_map(axes: Axes, name: str, runs: Runs, scores: Floats, quantity: str) -> None:
    """With further options, each cell shows the best over those."""
    down, across = list(runs[0]["point"])[:2]
    rows, columns = _values(runs, down), _values(runs, across)
    table = np.full((len(rows), len(columns)), np.nan)
    for run in runs:
        cell = rows.index(_text(run, down)), columns.index(_text(run, across))
        table[cell] = np.fmin(table[cell], floats([run[quantity]])[0])
    low, high = (scores.min(), scores.max()) if len(scores) else (0, 1)
    # A few runs that lost the truth would make all others alike.
    top = 2.5 * low if len(scores) and 0 < np.median(scores) <= 2.5 * low < high else high
    image = axes.imshow(table, "cividis", aspect="auto", origin="lower", vmin=low, vmax=top)
    label, extend = QUANTITIES[quantity].partition(",")[0], "max" if top < high else "neither"
    axes.figure.colorbar(image, ax=axes, label=label, extend=extend)
    if scored := [run for run in runs if run[quantity] is not None]:
        best = min(scored, key=lambda run: (run["blow_ups"], run["rmse"] or 0))  # as in `best`
        corner = columns.index(_text(best, across)) - 0.5, rows.index(_text(best, down)) - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=COLOURS[4], lw=2.5))
    if table.size <= 120:
        for (i, j), value in np.ndenumerate(table):
            colour = "white" if value < np.dot(image.get_clim(), (0.45, 0.55)) else "black"
            text = f"{value:.3g}"
            if np.isnan(value):
                text, colour = "blew up", drawing.ink()
            axes.text(j, i, text, ha="center", va="center", color=colour, size=8)
    for axis, labels in ((axes.xaxis, columns), (axes.yaxis, rows)):
        shown = range(0, len(labels), 1 + len(labels) // 15)
        axis.set_ticks(shown, [whole(labels[i], 12) for i in shown])
    title = whole(f"{name}: the best is framed", width(0.7))
    axes.set(xlabel=whole(across), ylabel=whole(down), title=title)


def sweep(result: Record, quantity: str = "rmse") -> Figure:
    by_filter: dict[str, Runs] = {}
    for run in result.document["runs"]:
        if run["point"]:
            by_filter.setdefault(run["filter"], []).append(run)
    curves: dict[str, dict[str, Runs]] = {}
    for name, runs in by_filter.items():
        if len(runs[0]["point"]) == 1:
            curves.setdefault(next(iter(runs[0]["point"])), {})[name] = runs
    all_maps = [(name, runs) for name, runs in by_filter.items() if len(runs[0]["point"]) > 1]
    maps = all_maps[:_MOST_MAPS]
    scores = floats([run[quantity] for _, runs in maps for run in runs])
    figure, all_axes = panels(len(curves) + len(maps), height=4)
    for axes, (path, filters) in zip(all_axes, curves.items(), strict=False):
        _curves(axes, path, filters, quantity)
        axes.legend()
    for axes, (name, runs) in zip(all_axes[len(curves) :], maps, strict=True):
        _heat_map(axes, name, runs, scores[np.isfinite(scores)], quantity)
    say_if_cut(figure, maps, all_maps, "heat maps")
    return figure


def largest_variance(result: Record) -> Figure:
    """That score over the last path, with a curve for each filter and each value of the others."""
    runs, curves = result.document["runs"], dict[str, Runs]()
    path = [*next(run["point"] for run in runs if run["point"])][-1]
    for run in (run for run in runs if path in run["point"]):
        others = (f"{other}={_text(run, other)}" for other in run["point"] if other != path)
        curves.setdefault(", ".join([run["filter"], *others]), []).append(run)
    figure, axes = one_panel()
    _curves(axes, path, curves, "largest_variance")
    legend_below(figure)
    return figure


def _paired(runs: Runs, quantity: str) -> Paired:
    """For two filters with one sweep: the last path's values and both scores, by the other paths."""
    *others, path = runs[0]["point"]
    curves: dict[str, list[Floats]] = {}
    for one, two in zip(runs[: len(runs) // 2], runs[len(runs) // 2 :], strict=True):
        name = ", ".join(f"{other}={_text(one, other)}" for other in others)
        row = floats([one["point"][path], one[quantity], two[quantity]])
        curves.setdefault(name, []).append(row)
    return [(name, np.array(sorted(rows, key=itemgetter(0))).T) for name, rows in curves.items()]


def _ratios(axes: Axes, runs: Runs, curves: Paired) -> None:
    for name, (x, one, two) in curves:
        axes.plot(x, one / two, marker="o", markersize=4, label=whole(name, 40))
    axes.axhline(1, **guide())
    axes.set(xlabel=whole([*runs[0]["point"]][-1], 36), ylabel="ratio")


def _titled_ratio(figure: Figure, runs: Runs, shown: Paired, more: str = "") -> Figure:
    title = f"RMSE of {runs[0]['filter']} over that of {runs[-1]['filter']}{more}"
    drawing.titled(figure, whole(title, width(0.9)))
    say_if_cut(figure, shown, _paired(runs, "rmse"), "curves")
    if len(runs[0]["point"]) > 1:
        legend_below(figure)
    return figure


def skill(result: Record) -> Figure:
    runs, (figure, axes) = result.document["runs"], one_panel()
    _ratios(axes, runs, curves := _paired(runs, "rmse")[:_MOST_CURVES])
    return _titled_ratio(figure, runs, curves)


def by_part(result: Record) -> Figure:
    runs, (figure, all_axes) = result.document["runs"], panels(4, 2, height=3)
    for i, part in enumerate(("observed", "unobserved")):
        ratios, errors = all_axes[i::2]
        curves = _paired(runs, f"rmse_{part}")[: len(COLOURS)]  # dashes tell the filters apart
        _ratios(ratios, runs, curves)
        for (_, (x, one, two)), colour in zip(curves, COLOURS, strict=False):
            errors.plot(x, one, "--", x, two, "-", color=colour)
        ratios.set_title(f"{part} values")
        errors.set(xlabel=ratios.get_xlabel(), ylabel=f"RMSE of the {part} values", ylim=(0, None))
    return _titled_ratio(figure, runs, curves, "; below, the first is dashed")
