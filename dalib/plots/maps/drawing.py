"""The figures of an analysis's maps and sections, and of a global model's errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator

from dalib.core.result import Record
from dalib.observations.table import ObsStatus
from dalib.plots import drawing
from dalib.plots.chart import floats, from_zero, whole
from dalib.plots.drawing import COLOURS, colour_bar, colouring, is_dark, panels, say_if_cut
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.picture import FieldView, Markers, Picture, map_of, section_of
from dalib.plots.maps.viewport import Outline, Viewport, coasts, graticule
from dalib.plots.scene import Scene
from dalib.plots.twin import shown_runs
from dalib.plots.variables import At, Plane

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


def _draw_stations(figure: Figure, axes: Axes, stations: Markers, ink: str) -> None:
    used, size = stations.status == ObsStatus.USED, 30 if len(stations.rows) < 300 else 13
    count, total = stations.counts.get("used", 0), sum(stations.counts.values())
    x, y = stations.points
    if count:
        label = f"{count:,} used" + f" ({used.sum():,} shown)" * bool(used.sum() < count)
        style: Any = colouring(stations.scale) | {"edgecolors": ink, "linewidths": 0.5, "zorder": 3}
        dots = axes.scatter(x[used], y[used], size, stations.innovation[used], label=label, **style)
        colour_bar(figure, axes, dots, stations.scale, "bottom")
    if total > count:
        label = f"{total - count:,} not used"
        axes.scatter(x[~used], y[~used], size, ink, marker="x", lw=0.8, label=label, zorder=3)
    if total:
        figure.legend(loc="outside lower center", ncols=2)


def figure_of(picture: Picture) -> Figure:
    viewport, stations = picture.viewport, picture.stations
    has_bar = stations is not None and "used" in stations.counts
    figure, axes = drawing.one_panel()
    inches = (figure.get_figwidth() - 0.7) * viewport.height / viewport.width
    figure.set_figheight(inches + 1.5 + 0.8 * has_bar)
    extent = viewport.left, viewport.right, viewport.bottom, viewport.top
    axes.set_facecolor("#3a4047" if picture.scale.is_dark else "#d9d9d9")  # where there is no value
    values, aspect = np.ma.masked_invalid(picture.values), viewport.pixel[0] / viewport.pixel[1]
    style: Any = colouring(picture.scale) | {"origin": "lower", "interpolation": "nearest"}
    image = axes.imshow(values, extent=extent, aspect=aspect, **style)
    draw_outlines(axes, picture.outlines, picture.scale.is_dark)
    if stations is not None:
        _draw_stations(figure, axes, stations, "white" if picture.scale.is_dark else "black")
    colour_bar(figure, axes, image, picture.scale, "bottom")
    drawing.set_axis(axes.xaxis, picture.x)
    drawing.set_axis(axes.yaxis, picture.y)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.spines[:].set_visible(True)
    axes.set_title(picture.note, size=8)
    return drawing.titled(figure, picture.title)


def field_map(record: Record, quantity: str, position: int, at: At) -> Figure:
    view = FieldView(quantity, position, at, _WIDTH, _HEIGHT, is_dark=is_dark())
    return figure_of(map_of(Scene(record), view))


def section(record: Record, position: int) -> Figure:
    at = (scene := Scene(record)).busiest(position)
    view = FieldView("increment", position, at, _WIDTH, 330, is_dark=is_dark())
    return figure_of(section_of(scene, view))


_MOST_RUNS = 4
_EARTH = (-180, 180, -90, 90)
_STYLES = {"-": "analysis", "--": "forecast"}
_STAGES = ("", "background_")


def _periods(result: Record) -> list[tuple[int, str]]:
    periods = list(enumerate(result.document["maps"]["periods"]))
    return periods[1:4] or periods


def _say_what_is_shown(figure: Figure, result: Record) -> None:
    say_if_cut(figure, shown_runs(result, _MOST_RUNS), result.document["runs"], "runs")
    say_if_cut(figure, _periods(result), result.document["maps"]["periods"][1:], "periods")


def _scale_to_fit(axes: Axes) -> None:
    """A free run is tens of times worse than the filters. A narrow panel has room for few numbers."""
    low, high = axes.dataLim.intervalx
    if 0 < 10 * low < high:
        axes.set_xscale("log")
        drawing.plain_log_axis(axes.xaxis)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 100 * low else (1,)))
    else:
        axes.locator_params(axis="x", nbins=3, min_n_ticks=2)
        axes.xaxis.set_major_formatter("{x:g}")
    if low < 0.01:
        axes.tick_params(axis="x", labelrotation=45)


def _by_level(
    result: Record, layers: list[dict[str, Any]], what: str, scores: Callable[..., tuple[Any, Any]]
) -> Figure:
    """`scores` gives those of the analysis and the forecast, from a run, period, variable and layers."""
    variables: dict[str, list[int]] = {}
    for i, layer in enumerate(layers):
        variables.setdefault(layer["variable"], []).append(i)
    variables = {name: chosen for name, chosen in variables.items() if len(chosen) > 1}
    periods = _periods(result)
    figure, all_axes = panels(len(variables) * len(periods), len(variables), height=3)
    cells = product(periods, variables.items())
    for axes, (period, (name, chosen)) in zip(all_axes, cells, strict=True):
        for run, colour in zip(shown_runs(result, _MOST_RUNS), COLOURS, strict=False):
            both = scores(run, period, name, chosen)
            for values, (style, kind) in zip(both, _STYLES.items(), strict=True):
                label = f"{whole(run['label'], 30)}, {kind}"
                axes.plot(floats(values), range(len(chosen)), style, color=colour, label=label)
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        ticks = [layers[i]["name"].partition(" ")[2] * first for i in chosen]
        axes.set_yticks(range(len(chosen)), ticks)
        axes.set(xlabel=f"{what} of {name} ({layers[chosen[0]]['units']})", title=whole(period[1]))
        _scale_to_fit(axes)
        axes.invert_yaxis()
    drawing.legend_below(figure)
    _say_what_is_shown(figure, result)
    return figure


def levels(result: Record) -> Figure:
    def scores(run: Any, period: tuple[int, str], _: str, chosen: list[int]) -> Any:
        figures = run["periods"][period[1]] if period[0] else run
        return [floats(figures[f"{kind}rmse_by_variable"])[chosen] for kind in _STAGES]

    return _by_level(result, result.document["maps"]["layers"], "RMSE", scores)


def pressure_levels(result: Record, quantity: str) -> Figure:
    def scores(run: Any, period: tuple[int, str], name: str, _: list[int]) -> Any:
        figures = run["pressure_levels"][period[1]][name]
        return [figures[f"{kind}{quantity}_by_level"] for kind in _STAGES]

    what = quantity.replace("rmse", "RMSE")
    return _by_level(result, result.document["maps"]["pressure_layers"], what, scores)


def error_map(result: Record, layer: int, kind: str = "rmse_map") -> Figure:
    maps, runs, periods = result.document["maps"], shown_runs(result, _MOST_RUNS), _periods(result)
    about = maps["layers" if kind == "rmse_map" else "pressure_layers"][layer]
    figure, all_axes = panels(len(runs) * len(periods), len(periods), height=4.4 / len(periods))
    viewport = Viewport("cylindrical", *_EARTH, 600 // len(periods), 300 // len(periods))
    lon, lat = floats(maps["lon"])[None], floats(maps["lat"])[:, None]
    plane = Plane(np.empty((lat.size, lon.size), np.int64), [lon, lat])
    nodes = nodes_at(plane, viewport, *replace(viewport, width=720, height=360).centres())
    lines, across, up = graticule(viewport)
    for axes, (run, (position, period)) in zip(all_axes, product(runs, periods), strict=True):
        number = result.document["runs"].index(run)
        field = np.append(result.arrays[f"{kind}_{number}"][position, layer], np.nan)
        scale = from_zero(field, about["units"])
        image = axes.imshow(field[nodes], origin="lower", extent=_EARTH, **colouring(scale))
        draw_outlines(axes, [lines, coasts(viewport)])
        colour_bar(figure, axes, image, scale, "right")
        drawing.set_axis(axes.xaxis, across)
        drawing.set_axis(axes.yaxis, up)
        axes.set_title(f"{whole(run['label'], 28)}, {whole(period, 14)}", size=9)
    stage = "Forecast" if kind.startswith("background") else "Analysis"
    drawing.titled(figure, f"{stage} RMSE of {about['name']}")
    _say_what_is_shown(figure, result)
    return figure
