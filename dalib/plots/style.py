"""One look for all figures."""

from collections.abc import Iterable, Sized
from contextlib import AbstractContextManager
from io import BytesIO
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    """For a narrow figure."""
    for legend in list(figure.legends):
        texts = [text.get_text() for text in legend.get_texts()]
        figure.legend(filter(None, legend.legend_handles), texts, loc="outside lower center")
        figure.set_figheight(figure.get_figheight() + 0.15 * len(texts))
        legend.remove()


def legend_below(figure: Figure, axes: Axes, columns: int = 2) -> None:
    """The figure grows by the legend's height, so that long labels do not squeeze the axes."""
    legend = figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns
    )
    lines = sum(text.get_text().count("\n") + 1.3 for text in legend.get_texts())
    figure.set_figheight(figure.get_figheight() + 0.14 * lines / columns)


def make_room(figure: Figure, labels: Iterable[str]) -> None:
    """For titles or ticks that lie above one another, and take more than a line each."""
    figure.set_figheight(figure.get_figheight() + 0.18 * sum(own.count("\n") for own in labels))


def say_if_cut(figure: Figure, shown: Sized, given: Sized, what: str) -> None:
    """Under its title, a figure says how much it has no room for."""
    if len(shown) < len(given):
        lines = figure.get_suptitle(), f"{len(shown)} of {len(given)} {what} are shown"
        figure.suptitle("\n".join(filter(None, lines)), x=0.01, ha="left")
        figure.set_figheight(figure.get_figheight() + 0.2)


def ink() -> str:
    return str(matplotlib.rcParams["text.color"])


def is_dark() -> bool:
    return ink() == _DARK["text.color"]


def width(share: float) -> int:
    """The letters that fit in this share of a figure's width, or in a panel of a narrow one."""
    inches = matplotlib.rcParams["figure.figsize"][0]
    return int(11 * inches * (0.75 if inches == _NARROW and share < 0.5 else share))


def panels(
    count: int, columns: int = 1, height: float = 3.8, share_y: bool = False
) -> tuple[Figure, list[Axes]]:
    width = matplotlib.rcParams["figure.figsize"][0]
    columns = 1 if width == _NARROW else min(columns, count)
    rows = -(-count // columns)
    figure = _Shown(figsize=(width, height * rows + 0.2))
    first = figure.add_subplot(rows, columns, 1)
    return figure, [
        first,
        *(
            figure.add_subplot(rows, columns, i + 1, sharey=first if share_y else None)
            for i in range(1, count)
        ),
    ]


def plain_log_axis(axis: Any) -> None:
    """The default labels of a log axis are written as mathematics, which is switched off."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
    few_decades = high < 30 * low
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if few_decades and f"{x:e}"[0] in "235" else "")
