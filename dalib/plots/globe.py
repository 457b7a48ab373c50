"""Errors of a global model by level, and as maps."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dalib.core.result import Record
from dalib.plots.chart import floats, whole
from dalib.plots.colours import from_zero
from dalib.plots.drawing import colour_bar, colouring, set_axis
from dalib.plots.maps.drawing import draw_outlines
from dalib.plots.maps.nearest import nodes_at
from dalib.plots.maps.outlines import coasts, graticule
from dalib.plots.maps.window import Window
from dalib.plots.style import COLOURS, panels, plain_log_axis
from dalib.plots.variable import Plane

_MOST_RUNS = 4


def _periods(result: Record) -> list[tuple[int, str]]:
    periods = list(enumerate(result.document["maps"]["periods"]))
    return periods[1:4] or periods


def levels(result: Record) -> Figure:
    layers, periods = result.document["maps"]["layers"], _periods(result)
    variables: dict[str, list[int]] = {}
    for i, layer in enumerate(layers):
        variables.setdefault(layer["variable"], []).append(i)
    variables = {name: chosen for name, chosen in variables.items() if len(chosen) > 1}
    figure, all_axes = panels(len(variables) * len(periods), len(variables), height=3)
    cells = ((period, variable) for period in periods for variable in variables.items())
    for axes, ((position, period), (name, chosen)) in zip(all_axes, cells, strict=True):
        for run, colour in zip(result.document["runs"][:_MOST_RUNS], COLOURS, strict=False):
            scores: dict[str, Any] = run["periods"][period] if position else run
            for key, style, what in (
                ("rmse_by_variable", "-", "analysis"),
                ("background_rmse_by_variable", "--", "forecast"),
            ):
                axes.plot(
                    floats(scores[key])[chosen],
                    range(len(chosen)),
                    style,
                    color=colour,
                    label=f"{whole(run['label'], 30)}, {what}",
                )
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        axes.set_yticks(
            range(len(chosen)), [layers[i]["name"].partition(" ")[2] * first for i in chosen]
        )
        axes.set(
            xlabel=f"RMSE of {name} ({layers[chosen[0]]['units']})",
            title=whole(period),
            xscale="log",  # a free run is tens of times worse than the filters
        )
        plain_log_axis(axes.xaxis)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.invert_yaxis()
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def error_map(result: Record, layer: int) -> Figure:
    maps, runs, periods = (
        result.document["maps"],
        result.document["runs"][:_MOST_RUNS],
        _periods(result),
    )
    figure, all_axes = panels(len(runs) * len(periods), len(periods), height=4.4 / len(periods))
    cells = ((number, run, period) for number, run in enumerate(runs) for period in periods)
    window = Window("cylindrical", -180, 180, -90, 90, 600 // len(periods), 300 // len(periods))
    lon, lat = floats(maps["lon"])[None], floats(maps["lat"])[:, None]
    plane = Plane(np.empty((lat.size, lon.size), np.int64), [lon, lat])
    nodes = nodes_at(plane, window, *replace(window, width=720, height=360).centres())
    lines, across, up = graticule(window)
    for axes, (number, run, (position, period)) in zip(all_axes, cells, strict=True):
        field = np.append(result.arrays[f"rmse_map_{number}"][position, layer], np.nan)
        scale = from_zero(field, maps["layers"][layer]["units"])
        image = axes.imshow(
            field[nodes], origin="lower", extent=(-180, 180, -90, 90), **colouring(scale)
        )
        draw_outlines(axes, [lines, coasts(window)])
        colour_bar(figure, axes, image, scale, "right")
        set_axis(axes.xaxis, across)
        set_axis(axes.yaxis, up)
        axes.set_title(f"{whole(run['label'], 28)}, {whole(period, 14)}", size=9)
    figure.suptitle(f"Analysis RMSE of {maps['layers'][layer]['name']}", x=0.01, ha="left")
    return figure
