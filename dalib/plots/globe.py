"""Errors of a global model by level, and as maps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dalib.core.result import Record
from dalib.plots.chart import floats, whole
from dalib.plots.colours import from_zero
from dalib.plots.drawing import colour_bar, colouring, set_axis
from dalib.plots.maps.drawing import draw_outlines
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.outlines import coasts, graticule
from dalib.plots.maps.window import Window
from dalib.plots.style import COLOURS, legend_below, panels, plain_log_axis, say_if_cut
from dalib.plots.twin import shown_runs
from dalib.plots.variable import Plane

_MOST_RUNS = 4
_KINDS = ("", "background_")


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
        plain_log_axis(axes.xaxis)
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
    cells = ((period, variable) for period in periods for variable in variables.items())
    for axes, (period, (name, chosen)) in zip(all_axes, cells, strict=True):
        for run, colour in zip(shown_runs(result, _MOST_RUNS), COLOURS, strict=False):
            both = scores(run, period, name, chosen)
            for values, style, kind in zip(
                both, ("-", "--"), ("analysis", "forecast"), strict=True
            ):
                label = f"{whole(run['label'], 30)}, {kind}"
                axes.plot(floats(values), range(len(chosen)), style, color=colour, label=label)
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        axes.set_yticks(
            range(len(chosen)), [layers[i]["name"].partition(" ")[2] * first for i in chosen]
        )
        axes.set(
            xlabel=f"{what} of {name} ({layers[chosen[0]]['units']})",
            title=whole(period[1]),
        )
        _scale_to_fit(axes)
        axes.invert_yaxis()
    legend_below(figure, all_axes[0])
    _say_what_is_shown(figure, result)
    return figure


def levels(result: Record) -> Figure:
    def scores(run: Any, period: tuple[int, str], _: str, chosen: list[int]) -> Any:
        own = run["periods"][period[1]] if period[0] else run
        return [floats(own[f"{kind}rmse_by_variable"])[chosen] for kind in _KINDS]

    return _by_level(result, result.document["maps"]["layers"], "RMSE", scores)


def pressure_levels(result: Record, quantity: str) -> Figure:
    def scores(run: Any, period: tuple[int, str], name: str, _: list[int]) -> Any:
        own = run["pressure_levels"][period[1]][name]
        return [own[f"{kind}{quantity}_by_level"] for kind in _KINDS]

    what = quantity.replace("rmse", "RMSE")
    return _by_level(result, result.document["maps"]["pressure_layers"], what, scores)


def error_map(result: Record, layer: int, kind: str = "rmse_map") -> Figure:
    maps, runs, periods = result.document["maps"], shown_runs(result, _MOST_RUNS), _periods(result)
    about = maps["layers" if kind == "rmse_map" else "pressure_layers"][layer]
    figure, all_axes = panels(len(runs) * len(periods), len(periods), height=4.4 / len(periods))
    numbers = map(result.document["runs"].index, runs)
    cells = ((*own, period) for own in zip(numbers, runs, strict=True) for period in periods)
    window = Window("cylindrical", -180, 180, -90, 90, 600 // len(periods), 300 // len(periods))
    lon, lat = floats(maps["lon"])[None], floats(maps["lat"])[:, None]
    plane = Plane(np.empty((lat.size, lon.size), np.int64), [lon, lat])
    nodes = nodes_at(plane, window, *replace(window, width=720, height=360).centres())
    lines, across, up = graticule(window)
    for axes, (number, run, (position, period)) in zip(all_axes, cells, strict=True):
        field = np.append(result.arrays[f"{kind}_{number}"][position, layer], np.nan)
        scale = from_zero(field, about["units"])
        image = axes.imshow(
            field[nodes], origin="lower", extent=(-180, 180, -90, 90), **colouring(scale)
        )
        draw_outlines(axes, [lines, coasts(window)])
        colour_bar(figure, axes, image, scale, "right")
        set_axis(axes.xaxis, across)
        set_axis(axes.yaxis, up)
        axes.set_title(f"{whole(run['label'], 28)}, {whole(period, 14)}", size=9)
    stage = "Forecast" if kind.startswith("background") else "Analysis"
    figure.suptitle(f"{stage} RMSE of {about['name']}", x=0.01, ha="left")
    _say_what_is_shown(figure, result)
    return figure
