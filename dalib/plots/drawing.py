"""The look that all figures share, and a chart as a matplotlib figure."""

from collections.abc import Sized
from contextlib import AbstractContextManager
from io import BytesIO
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dalib.plots.chart import INK, Axis, Chart, ColourScale, Trace

# Okabe and Ito's colours, which readers with any kind of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#808080")

_NARROW = 5  # inches
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,  # text stays text
    "savefig.dpi": 130,
}
_DARK: Any = dict.fromkeys(("figure.facecolor", "axes.facecolor"), "#1a2129") | dict.fromkeys(
    ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), "#e3e8ed"
)


class _Shown(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png", dpi=110)
        return image.getvalue()


def styled(dark: bool, narrow: bool) -> AbstractContextManager[None]:
    size = {"figure.figsize": (_NARROW if narrow else 8, 4)}
    return matplotlib.rc_context(_STYLE | size | (_DARK if dark else {}))


def stack_legends(figure: Figure) -> None:
    """Put the entries of each legend below one another, as a narrow figure needs."""
    for legend in list(figure.legends):
        texts = [text.get_text() for text in legend.get_texts()]
        figure.legend(filter(None, legend.legend_handles), texts, loc="outside lower center")
        figure.set_figheight(figure.get_figheight() + 0.15 * len(texts))
        legend.remove()


def legend_below(figure: Figure, columns: int = 2) -> None:
    """Add the first panel's legend. The figure grows, so that long labels do not squeeze the axes."""
    entries = figure.axes[0].get_legend_handles_labels()
    legend = figure.legend(*entries, loc="outside lower center", ncols=columns)
    lines = sum(text.get_text().count("\n") + 1.3 for text in legend.get_texts())
    figure.set_figheight(figure.get_figheight() + 0.14 * lines / columns)


def grow_for_titles(figure: Figure) -> None:
    """The figure grows by the extra lines of its titles."""
    titles = [figure.get_suptitle(), *(axes.get_title("left") for axes in figure.axes)]
    figure.set_figheight(figure.get_figheight() + 0.18 * "".join(titles).count("\n"))


def titled(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, x=0.01, ha="left")
    return figure


def say_if_cut(figure: Figure, shown: Sized, given: Sized, what: str) -> None:
    """Under its title, a figure says how much it has no room for."""
    if len(shown) < len(given):
        lines = figure.get_suptitle(), f"{len(shown)} of {len(given)} {what} are shown"
        titled(figure, "\n".join(filter(None, lines)))
        figure.set_figheight(figure.get_figheight() + 0.2)


def ink() -> str:
    return str(matplotlib.rcParams["text.color"])


def guide(linestyle: str = "--") -> dict[str, Any]:
    """The style of a thin line to compare with."""
    return {"color": ink(), "linewidth": 0.8, "linestyle": linestyle}


def is_dark() -> bool:
    return ink() == _DARK["text.color"]


def width(share: float) -> int:
    """The letters that fit in this share of a figure's width, or in a panel of a narrow one."""
    inches = matplotlib.rcParams["figure.figsize"][0]
    return int(11 * inches * (0.75 if inches == _NARROW and share < 0.5 else share))


def panels(count: int, columns: int = 1, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    width = matplotlib.rcParams["figure.figsize"][0]
    columns = 1 if width == _NARROW else min(columns, count)
    rows = -(-count // columns)
    figure = _Shown(figsize=(width, height * rows + 0.2))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def one_panel(height: float = 3.8) -> tuple[Figure, Axes]:
    figure, (axes,) = panels(1, height=height)
    return figure, axes


def plain_log_axis(*axes: Any) -> None:
    """The default labels of a log axis are written as mathematics, which is switched off."""
    for axis in axes:
        low, high = sorted(axis.get_view_interval())
        axis.set_major_formatter("{x:g}")
        few_decades = high < 30 * low
        axis.set_minor_formatter(_minor_label if few_decades else "")


def _minor_label(x: float, _: object) -> str:
    return f"{x:g}" if f"{x:e}"[0] in "235" else ""


def set_axis(axis: Any, wanted: Axis) -> None:
    axis.set_label_text(wanted.label)
    if wanted.is_dated:
        axis.set_major_locator(locator := AutoDateLocator())
        axis.set_major_formatter(ConciseDateFormatter(locator))
    if wanted.ticks is not None:
        axis.set_ticks([tick[0] for tick in wanted.ticks], [tick[1] for tick in wanted.ticks])
    if wanted.is_log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        plain_log_axis(axis)
    if wanted.from_zero:
        axis.axes.set(**{f"{axis.axis_name}lim": (0, 1.05 * axis.get_view_interval()[1])})
    if wanted.is_reversed:
        axis.set_inverted(True)


def colouring(scale: ColourScale) -> dict[str, Any]:
    norm = BoundaryNorm(scale.edges, len(scale.colours), extend="both")
    return {"cmap": ListedColormap(scale.colours), "norm": norm}


def colour_bar(figure: Figure, axes: Axes, coloured: Any, scale: ColourScale, side: str) -> None:
    every = 1 + len(scale.edges) * (max(map(len, scale.texts)) + 2) // 64
    shown = slice(scale.edges.index(0) % every if 0 in scale.edges else 0, None, every)
    shape: Any = {"aspect": 55 if side == "bottom" else 20, "shrink": 0.85, "pad": 0.02}
    bar = figure.colorbar(coloured, ax=axes, location=side, label=scale.label, **shape)
    labels = [text.replace("-", "\u2212") for text in scale.texts[shown]]
    bar.set_ticks(scale.edges[shown], labels=labels)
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
            style = colouring(trace.scale) | {"edgecolors": "grey", "linewidths": 0.3}
            cells = axes.scatter(x, trace.y, 50, trace.values, marker="s", **style)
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
        columns = 3 if len(named) == 3 else 2
        figure.legend(named.values(), named, loc="outside lower center", ncols=columns)
    return titled(figure, chart.title)
