"""Maps and sections as matplotlib figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from dalib.core.result import Record
from dalib.observations.screening import ObsStatus
from dalib.plots.drawing import colour_bar, colouring, set_axis
from dalib.plots.maps.outlines import Outline
from dalib.plots.maps.picture import Look, Picture, Stations, map_of
from dalib.plots.maps.section import section_of, through_largest
from dalib.plots.scene import Scene
from dalib.plots.style import is_dark, panels
from dalib.plots.variable import At

_WIDTH, _HEIGHT = 730, 520  # pixels
_LINES = {"coast": (0.6, 0.85), "contour": (0.6, 0.55), "graticule": (0.4, 0.25)}  # width, opacity


def draw_outlines(axes: Axes, outlines: Sequence[Outline], on_dark: bool = False) -> None:
    ink, paper = ("white", "black") if on_dark else ("black", "white")
    halo = [withStroke(linewidth=2, foreground=paper, alpha=0.7)]
    for outline in outlines:
        width, opacity = _LINES[outline.kind]
        axes.plot(*outline.points, "-", color=ink, linewidth=width, alpha=opacity, gid=outline.kind)
        for x, y, text in outline.labels:
            axes.text(x, y, text, size=7, color=ink, ha="center", va="center", path_effects=halo)


def _draw_stations(figure: Figure, axes: Axes, stations: Stations, ink: str) -> None:
    used, size = stations.status == ObsStatus.USED, 30 if len(stations.rows) < 300 else 13
    count, total = stations.counts.get("used", 0), sum(stations.counts.values())
    x, y = stations.points
    if count:
        label = f"{count:,} used" + f" ({used.sum():,} shown)" * bool(used.sum() < count)
        dots = axes.scatter(
            x[used], y[used], size, stations.innovation[used], edgecolors=ink,
            linewidths=0.5, label=label, zorder=3, **colouring(stations.scale),
        )  # fmt: skip
        colour_bar(figure, axes, dots, stations.scale, "bottom")
    if total > count:
        label = f"{total - count:,} not used"
        axes.scatter(x[~used], y[~used], size, ink, marker="x", lw=0.8, label=label, zorder=3)
    if total:
        figure.legend(loc="outside lower center", ncols=2)


def figure_of(picture: Picture) -> Figure:
    window, stations = picture.window, picture.stations
    has_bar = stations is not None and "used" in stations.counts
    figure, (axes,) = panels(1)
    inches = (figure.get_figwidth() - 0.7) * window.height / window.width
    figure.set_figheight(inches + 1.5 + 0.8 * has_bar)
    extent = window.left, window.right, window.bottom, window.top
    axes.set_facecolor("#3a4047" if picture.scale.is_dark else "#d9d9d9")  # where there is no value
    image = axes.imshow(
        np.ma.masked_invalid(picture.values), origin="lower", extent=extent, interpolation="nearest",
        aspect=window.pixel[0] / window.pixel[1], **colouring(picture.scale),
    )  # fmt: skip
    draw_outlines(axes, picture.outlines, picture.scale.is_dark)
    if stations is not None:
        _draw_stations(figure, axes, stations, "white" if picture.scale.is_dark else "black")
    colour_bar(figure, axes, image, picture.scale, "bottom")
    set_axis(axes.xaxis, picture.x)
    set_axis(axes.yaxis, picture.y)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.spines[:].set_visible(True)
    axes.set_title(picture.note, size=8)
    figure.suptitle(picture.title, x=0.01, ha="left")
    return figure


def field_map(record: Record, quantity: str, position: int, at: At) -> Figure:
    look = Look(quantity, position, at, _WIDTH, _HEIGHT, is_dark=is_dark())
    return figure_of(map_of(Scene(record), look))


def section(record: Record, position: int) -> Figure:
    at = (scene := Scene(record)).busiest(position)
    look = Look("increment", position, at, _WIDTH, 330, is_dark=is_dark())
    return figure_of(section_of(scene, look, through_largest(scene, position, at)))
