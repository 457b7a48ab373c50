"""Plots of the experiments that do not cycle."""

from collections.abc import Sized
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dalib.core.result import Record
from dalib.plots.chart import floats, whole
from dalib.plots.style import (
    COLOURS,
    ink,
    legend_below,
    make_room,
    panels,
    plain_log_axis,
    say_if_cut,
)

Runs = list[dict[str, Any]]


def _filters(runs: Runs) -> list[str]:
    """As many as there are colours."""
    return list(dict.fromkeys(run["filter"] for run in runs))[: len(COLOURS)]


def _say_what_is_shown(figure: Figure, runs: Runs, cases: Sized, filters: Sized) -> None:
    say_if_cut(figure, cases, {run["case"] for run in runs}, "cases")
    say_if_cut(figure, filters, {run["filter"] for run in runs}, "filters")


def distances(result: Record) -> Figure:
    runs, cases = result.document["runs"], [case["label"] for case in result.document["cases"]][:40]
    figure, (axes,) = panels(1, height=1.5 + 0.35 * len(cases))
    filters = _filters(runs)
    for name in filters:
        own = [run for run in runs if run["filter"] == name and run["case"] in cases]
        l2, error = (floats([run[key] for run in own]) for key in ("l2", "l2_se"))
        axes.errorbar(
            l2,
            [cases.index(run["case"]) for run in own],
            xerr=2 * error,
            fmt="o",
            capsize=3,
            label=name,
        )
    axes.set_yticks(range(len(cases)), [whole(case) for case in cases])
    axes.set(
        xlabel="mean squared L2 distance from the exact posterior",
        xlim=(0, None),
        ylim=(len(cases) - 0.5, -0.5),
    )
    figure.legend(loc="outside lower center", ncols=3)
    _say_what_is_shown(figure, runs, cases, filters)
    return figure


def third_moment(result: Record) -> Figure:
    cases = result.document["cases"][:12]
    figure, all_axes = panels(len(cases), 3, height=2.4)
    for case, axes in zip(cases, all_axes, strict=True):
        runs = [run for run in result.document["runs"] if run["case"] == case["label"]]
        axes.plot(
            runs[0]["third_moment"]["y"],
            runs[0]["third_moment"]["exact"],
            color=ink(),
            label="exact",
        )
        for run, colour in zip(runs, COLOURS, strict=False):
            curve = run["third_moment"]
            axes.plot(curve["y"], curve["limit"], color=colour, label=f"{run['filter']}, limit")
            axes.plot(
                curve["y"],
                curve["sampled"],
                ".",
                color=colour,
                label=f"{run['filter']}, real filter",
            )
        axes.set(title=whole(case["label"], 26), xlabel="observation", ylabel="third moment")
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    _say_what_is_shown(figure, result.document["runs"], cases, _filters(result.document["runs"]))
    return figure


def density(result: Record, number: int) -> Figure:
    case = result.document["cases"][number]
    grid, densities = result.arrays[f"axes_{number}"], result.arrays[f"densities_{number}"]
    filters = case["filters"][: len(COLOURS)]
    names = ["exact posterior", *filters]
    if len(grid) == 1:
        figure, (axes,) = panels(1)
        for name, values, colour in zip(names, densities, (ink(), *COLOURS), strict=False):
            axes.plot(grid[0], values, color=colour, label=name)
        axes.set(xlabel="state", ylabel="density")
        axes.legend()
    else:
        figure, all_axes = panels(len(names), 2, height=3.2)
        for axes, name, values in zip(all_axes, names, densities, strict=False):
            shown = np.log10(np.maximum(values / densities.max(), 1e-4))
            filled = axes.contourf(*grid, shown, np.linspace(-4, 0, 9), cmap="cividis")
            axes.set(title=name, xlabel="first value", ylabel="second value")
        figure.colorbar(filled, ax=all_axes, label="log10 of the density over its peak")
    figure.suptitle(f"{whole(case['label'])}: after observing 0.5", x=0.01, ha="left")
    say_if_cut(figure, filters, case["filters"], "filters")
    return figure


def error_growth(result: Record) -> Figure:
    (run,), (figure, (over_time, by_size)) = result.document["runs"], panels(2, 2, height=4.2)
    curves = run["curves"][:20]
    for curve in curves:
        over_time.semilogy(
            curve["times"],
            floats(curve["errors"]) / run["saturation"],
            color=COLOURS[0],
            linewidth=1,
        )
        by_size.semilogx(
            curve["relative_error"], curve["rate"], ".", color=COLOURS[0], markersize=3
        )
    if (a := run["logistic"]["a"]) and run["regimes"]:
        E, exponent = np.geomspace(run["regimes"][0]["from"], 1, 200), run["logistic"]["exponent"]
        by_size.plot(
            E,
            a * (1 - E ** (-exponent / a)),
            color=ink(),
            label=f"modified logistic: {a:.3g}, {exponent:.3g}",
        )
    for regime, colour in zip(run["regimes"], COLOURS[1:], strict=False):
        E = np.array([regime["from"], regime["to"]])
        by_size.plot(
            E,
            regime["intercept"] + regime["exponent"] * np.log(E),
            "--",
            color=colour,
            label=f"regime of slope {regime['exponent']:.2g}",
        )
    over_time.set(xlabel=f"time ({run['time_unit']})", ylabel="error over saturation")
    by_size.set(xlabel="error over saturation", ylabel="growth rate per unit of time")
    plain_log_axis(over_time.yaxis)
    plain_log_axis(by_size.xaxis)
    if run["regimes"]:
        figure.legend(loc="outside lower center", ncols=3)
    say_if_cut(figure, curves, run["curves"], "curves")
    return figure


def negentropy(result: Record) -> Figure:
    runs, (figure, (axes,)) = result.document["runs"], panels(1)
    names = {
        "negentropy": "whole, on a grid",
        "edgeworth": "Edgeworth",
        "marginal_2": "pairs",
        "marginal_1": "single values",
    }
    for key, label in names.items():
        axes.plot(
            [run["time"] for run in runs],
            floats([run[key] for run in runs]),
            marker=".",
            label=label,
        )
    axes.set(xlabel="model time", ylabel="negentropy (nats)")
    axes.legend()
    return figure


def spectra(result: Record) -> Figure:
    (run,), (figure, (axes,)) = result.document["runs"], panels(1, height=4.4)
    own = run["spectra"]
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(own["times"])))
    for time, energy, shade in zip(own["times"], own["energy"], shades, strict=True):
        energy = floats(energy)[1:]
        shown = np.where(energy > 1e-8 * energy.max(), energy, np.nan)
        axes.loglog(np.arange(len(energy)) + 1, shown, "-", color=shade, label=f"{time:g}")
    axes.set(xlabel="wavenumber", ylabel="energy of the error")
    plain_log_axis(axes.xaxis)
    plain_log_axis(axes.yaxis)
    figure.legend(loc="outside right center", title=run["time_unit"])
    return figure


def influence(result: Record) -> Figure:
    runs = result.document["runs"]
    cases = list(dict.fromkeys(run["case"] for run in runs))[:12]
    figure, all_axes = panels(len(cases), 3, height=2.4)
    filters = _filters(runs)
    for case, axes in zip(cases, all_axes, strict=True):
        for run in (run for run in runs if run["case"] == case and run["filter"] in filters):
            axes.plot(*run["influence"].values(), label=run["filter"])
        axes.set(title=whole(case, 26), xlabel="place of the outliers", ylabel="third moment")
    make_room(figure, (axes.get_title("left") for axes in all_axes))
    legend_below(figure, all_axes[0], 3)
    figure.suptitle("Influence functions", x=0.01, ha="left")
    _say_what_is_shown(figure, runs, cases, filters)
    return figure


def oscillator_skill(result: Record) -> Figure:
    runs, (figure, (axes,)) = result.document["runs"], panels(1)
    factors = list(dict.fromkeys(run["inflation"] for run in runs))
    for factor, colour in zip(factors, COLOURS, strict=False):
        own = sorted((run for run in runs if run["inflation"] == factor), key=itemgetter("gamma_y"))
        for key, style, name in (
            ("skill", ".-", "exact"),
            ("skill_by_paper", "--", "eq. 19 over 23"),
        ):
            x, y = (floats([run[name] for run in own]) for name in ("gamma_y", key))
            axes.plot(x, y, style, color=colour, label=f"inflation {factor:g}, {name}")
    axes.set(xlabel="damping of the unobserved oscillator", ylabel="squared error, ETKF over VLKF")
    legend_below(figure, axes)
    say_if_cut(figure, factors[: len(COLOURS)], factors, "inflations")
    return figure
