"""A sweep as curves, or over two options as heat maps."""

import json
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dalib.core.result import Record
from dalib.core.types import Floats
from dalib.plots.chart import floats, whole
from dalib.plots.style import COLOURS, ink, legend_below, panels, plain_log_axis, say_if_cut, width

QUANTITIES = {
    "rmse": "RMSE, with two standard errors",
    "blow_up_share": "share of the repeats that blew up",
    "largest_variance": "largest unobserved variance",
}
_MOST_CURVES = 21  # that colours and dashes tell apart
_MOST_MAPS = 8
Runs = list[dict[str, Any]]
Paired = list[tuple[str, Floats]]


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
        rmse, error = (
            floats([run.get(key) for run in runs]) for key in (quantity, f"{quantity}_se")
        )
        axes.errorbar(
            x,
            rmse,
            2 * np.nan_to_num(error),
            marker="o",
            markersize=4,
            capsize=3,
            label=whole(name, 40),
        )
    if numeric and min(points) > 0 and max(points) > 20 * min(points):
        axes.set_xscale("log")
        plain_log_axis(axes.xaxis)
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
    axes.figure.colorbar(
        image,
        ax=axes,
        label=QUANTITIES[quantity].partition(",")[0],
        extend="max" if top < high else "neither",
    )
    if scored := [run for run in runs if run[quantity] is not None]:
        best = min(scored, key=lambda run: (run["blow_ups"], run["rmse"] or 0))  # as in `best`
        corner = columns.index(_text(best, across)) - 0.5, rows.index(_text(best, down)) - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=COLOURS[4], lw=2.5))
    if table.size <= 120:
        for (i, j), value in np.ndenumerate(table):
            dark = value < np.dot(image.get_clim(), (0.45, 0.55))
            axes.text(
                j,
                i,
                "blew up" if np.isnan(value) else f"{value:.3g}",
                ha="center",
                va="center",
                color=ink() if np.isnan(value) else "white" if dark else "black",
                size=8,
            )
    for axis, labels in ((axes.xaxis, columns), (axes.yaxis, rows)):
        every = 1 + len(labels) // 15
        axis.set_ticks(
            range(0, len(labels), every), [whole(label, 12) for label in labels[::every]]
        )
    axes.set(
        xlabel=whole(across),
        ylabel=whole(down),
        title=whole(f"{name}: the best is framed", width(0.7)),
    )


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
    """Over the last path, with a curve for each filter and each value of the others."""
    runs, curves = result.document["runs"], dict[str, Runs]()
    path = [*next(run["point"] for run in runs if run["point"])][-1]
    for run in (run for run in runs if path in run["point"]):
        others = (f"{other}={_text(run, other)}" for other in run["point"] if other != path)
        curves.setdefault(", ".join([run["filter"], *others]), []).append(run)
    figure, (axes,) = panels(1)
    _curves(axes, path, curves, "largest_variance")
    legend_below(figure, axes)
    return figure


def _paired(runs: Runs, quantity: str) -> Paired:
    """Of two filters with the same sweep: for each value of all paths but the last, that and both scores."""
    *others, path = runs[0]["point"]
    curves: dict[str, list[Floats]] = {}
    for one, two in zip(runs[: len(runs) // 2], runs[len(runs) // 2 :], strict=True):
        name = ", ".join(f"{other}={_text(one, other)}" for other in others)
        curves.setdefault(name, []).append(
            floats([one["point"][path], one[quantity], two[quantity]])
        )
    return [(name, np.array(sorted(rows, key=itemgetter(0))).T) for name, rows in curves.items()]


def _ratios(axes: Axes, runs: Runs, curves: Paired) -> None:
    for name, (x, one, two) in curves:
        axes.plot(x, one / two, marker="o", markersize=4, label=whole(name, 40))
    axes.axhline(1, color=ink(), linewidth=0.8, linestyle="--")
    axes.set(xlabel=whole([*runs[0]["point"]][-1], 36), ylabel="ratio")


def _finished(figure: Figure, axes: Axes, runs: Runs, shown: Paired, more: str = "") -> Figure:
    title = f"RMSE of {runs[0]['filter']} over that of {runs[-1]['filter']}{more}"
    figure.suptitle(whole(title, width(0.9)), x=0.01, ha="left")
    say_if_cut(figure, shown, _paired(runs, "rmse"), "curves")
    if len(runs[0]["point"]) > 1:
        legend_below(figure, axes)
    return figure


def skill(result: Record) -> Figure:
    runs, (figure, (axes,)) = result.document["runs"], panels(1)
    _ratios(axes, runs, curves := _paired(runs, "rmse")[:_MOST_CURVES])
    return _finished(figure, axes, runs, curves)


def by_part(result: Record) -> Figure:
    runs, (figure, all_axes) = result.document["runs"], panels(4, 2, height=3)
    for ratios, errors, part in zip(
        all_axes, all_axes[2:], ("observed", "unobserved"), strict=False
    ):
        curves = _paired(runs, f"rmse_{part}")[: len(COLOURS)]  # dashes tell the filters apart
        _ratios(ratios, runs, curves)
        for (_, (x, one, two)), colour in zip(curves, COLOURS, strict=False):
            errors.plot(x, one, "--", x, two, "-", color=colour)
        ratios.set_title(f"{part} values")
        errors.set(xlabel=ratios.get_xlabel(), ylabel=f"RMSE of the {part} values", ylim=(0, None))
    return _finished(figure, all_axes[0], runs, curves, "; below, the first is dashed")
