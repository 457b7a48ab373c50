"""A sweep as curves, or over two options as heat maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dalib.core.result import Record
from dalib.core.types import Floats
from dalib.plots.chart import floats, short
from dalib.plots.style import COLOURS, ink, panels, plain_log_axis

Runs = list[dict[str, Any]]


def _values(runs: Runs, path: str) -> list[str]:
    return list(dict.fromkeys(str(run["point"][path]) for run in runs))


def _curves(axes: Axes, path: str, filters: dict[str, Runs]) -> None:
    points = [run["point"][path] for runs in filters.values() for run in runs]
    numeric = all(type(point) in (int, float) for point in points)
    for name, runs in filters.items():
        x = [run["point"][path] if numeric else short(str(run["point"][path]), 20) for run in runs]
        rmse, error = (floats([run[key] for run in runs]) for key in ("rmse", "rmse_se"))
        axes.errorbar(
            x,
            rmse,
            2 * np.nan_to_num(error),
            marker="o",
            markersize=4,
            capsize=3,
            label=short(name),
        )
    if numeric and min(points) > 0 and max(points) > 20 * min(points):
        axes.set_xscale("log")
        plain_log_axis(axes.xaxis)
    axes.set(xlabel=short(path), ylabel="RMSE, with two standard errors", ylim=(0, None))
    axes.legend()


def _heat_map(axes: Axes, name: str, runs: Runs, scores: Floats) -> None:
    """With further options, each cell shows the best over those."""
    down, across = list(runs[0]["point"])[:2]
    rows, columns = _values(runs, down), _values(runs, across)
    table = np.full((len(rows), len(columns)), np.nan)
    for run in runs:
        cell = rows.index(str(run["point"][down])), columns.index(str(run["point"][across]))
        table[cell] = np.fmin(table[cell], floats([run["rmse"]])[0])
    low, high = (scores.min(), scores.max()) if len(scores) else (0, 1)
    top = min(high, 2.5 * low) or high  # a run that lost the truth would make the others alike
    image = axes.imshow(table, "cividis", aspect="auto", origin="lower", vmin=low, vmax=top)
    axes.figure.colorbar(image, ax=axes, label="RMSE", extend="max" if top < high else "neither")
    if not np.isnan(table).all():
        corner = np.subtract(np.unravel_index(np.nanargmin(table), table.shape)[::-1], 0.5)
        axes.add_patch(Rectangle(tuple(corner), 1, 1, fill=False, edgecolor=COLOURS[4], lw=2.5))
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
            range(0, len(labels), every), [short(label, 12) for label in labels[::every]]
        )
    axes.set(xlabel=short(across), ylabel=short(down), title=f"{short(name)}: the best is framed")


def sweep(result: Record) -> Figure:
    by_filter: dict[str, Runs] = {}
    for run in result.document["runs"]:
        if run["point"]:
            by_filter.setdefault(run["filter"], []).append(run)
    curves: dict[str, dict[str, Runs]] = {}
    for name, runs in by_filter.items():
        if len(runs[0]["point"]) == 1:
            curves.setdefault(next(iter(runs[0]["point"])), {})[name] = runs
    maps = [(name, runs) for name, runs in by_filter.items() if len(runs[0]["point"]) > 1][:4]
    scores = floats([run["rmse"] for _, runs in maps for run in runs])
    figure, all_axes = panels(len(curves) + len(maps), height=4)
    for axes, (path, filters) in zip(all_axes, curves.items(), strict=False):
        _curves(axes, path, filters)
    for axes, (name, runs) in zip(all_axes[len(curves) :], maps, strict=True):
        _heat_map(axes, name, runs, scores[np.isfinite(scores)])
    return figure
