"""A chart as a matplotlib figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dalib.plots.chart import INK, Axis, Chart, Scale, Trace
from dalib.plots.style import COLOURS, ink, panels


def set_axis(axis: Any, wanted: Axis) -> None:
    axis.set_label_text(wanted.label)
    if wanted.is_dated:
        axis.set_major_locator(locator := AutoDateLocator())
        axis.set_major_formatter(ConciseDateFormatter(locator))
    if wanted.ticks is not None:
        axis.set_ticks([tick[0] for tick in wanted.ticks], [tick[1] for tick in wanted.ticks])
    if wanted.from_zero:
        axis.axes.set(**{f"{axis.axis_name}lim": (0, 1.05 * axis.get_view_interval()[1])})
    if wanted.is_reversed:
        axis.set_inverted(True)


def colouring(scale: Scale) -> dict[str, Any]:
    norm = BoundaryNorm(scale.edges, len(scale.colours), extend="both")
    return {"cmap": ListedColormap(scale.colours), "norm": norm}


def colour_bar(figure: Figure, axes: Axes, coloured: Any, scale: Scale, side: str) -> None:
    every = 1 + len(scale.edges) * (max(map(len, scale.texts)) + 2) // 64
    shown = slice(scale.edges.index(0) % every if 0 in scale.edges else 0, None, every)
    shape: Any = {"aspect": 55 if side == "bottom" else 20, "shrink": 0.85, "pad": 0.02}
    bar = figure.colorbar(coloured, ax=axes, location=side, label=scale.label, **shape)
    bar.set_ticks(
        scale.edges[shown], labels=[text.replace("-", "\u2212") for text in scale.texts[shown]]
    )
    bar.ax.tick_params(labelsize=8)
    bar.minorticks_off()


def _draw(figure: Figure, axes: Axes, trace: Trace, is_dated: bool) -> None:
    x = np.array(trace.x, "M8[s]") if is_dated else trace.x
    style: Any = {"color": ink() if trace.colour == INK else COLOURS[trace.colour]}
    style["label"] = trace.name or None
    match trace.kind:
        case "line":
            axes.plot(x, trace.y, "-", marker="." if len(x) < 100 else "", **style)
        case "dashes":
            axes.plot(x, trace.y, "--", linewidth=0.7 if trace.colour == INK else 1.4, **style)
        case "points" | "crosses":
            axes.plot(x, trace.y, "o" if trace.kind == "points" else "x", markersize=3.5, **style)
        case "band":
            axes.fill_between(x, trace.y, trace.upper, alpha=0.2, lw=0, **style)  # type: ignore[arg-type]
        case "bars":
            axes.stairs(trace.y, x, fill=True, alpha=0.5, **style)
        case "steps":
            axes.stairs(trace.y, x, linewidth=1.8, **style)
        case "cells":
            assert trace.scale is not None
            cells = axes.scatter(
                x, trace.y, 50, trace.values, marker="s", edgecolors="grey", linewidths=0.3,
                **colouring(trace.scale),
            )  # fmt: skip
            colour_bar(figure, axes, cells, trace.scale, "right")


def figure_of(chart: Chart) -> Figure:
    rows = -(-len(chart.panels) // chart.columns)
    figure, all_axes = panels(len(chart.panels), chart.columns, height=3.8 if rows == 1 else 2.5)
    named: dict[str, Any] = {}
    for axes, panel in zip(all_axes, chart.panels, strict=True):
        for trace in panel.traces:
            _draw(figure, axes, trace, panel.x.is_dated)
        set_axis(axes.xaxis, panel.x)
        set_axis(axes.yaxis, panel.y)
        handles, names = axes.get_legend_handles_labels()
        named |= zip(names, handles, strict=True)
    if len(named) > 1:
        figure.legend(
            named.values(), named, loc="outside lower center", ncols=3 if len(named) == 3 else 2
        )
    figure.suptitle(chart.title, x=0.01, ha="left")
    return figure
