"""Errors of a global model by level, and as maps."""

from typing import Any

from matplotlib.figure import Figure

from dalib.core.result import Record
from dalib.plots.style import COLOURS, floats, panels, plain_log_axis, short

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
                    label=f"{short(run['label'], 30)}, {what}",
                )
        first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        axes.set_yticks(
            range(len(chosen)), [layers[i]["name"].partition(" ")[2] * first for i in chosen]
        )
        axes.set(
            xlabel=f"RMSE of {name} ({layers[chosen[0]]['units']})",
            title=short(period),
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
    for axes, (number, run, (position, period)) in zip(all_axes, cells, strict=True):
        field = result.arrays[f"rmse_map_{number}"][position, layer]
        mesh = axes.pcolormesh(
            maps["lon"], maps["lat"], field, cmap="cividis", vmin=0, rasterized=True
        )
        figure.colorbar(mesh, ax=axes, label=maps["layers"][layer]["units"])
        axes.set(
            title=f"{short(run['label'], 28)}, {short(period, 14)}",
            xlabel="longitude (°E)",
            ylabel="latitude (°N)",
        )
    figure.suptitle(f"Analysis RMSE of {maps['layers'][layer]['name']}", x=0.01, ha="left")
    return figure
