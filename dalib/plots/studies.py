"""Plots of the experiments that do not cycle, and then of the tools, each named after its job."""

from collections.abc import Sized
from operator import itemgetter
from typing import Any

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.figure import Figure

from dalib.core.result import Record
from dalib.plots import drawing
from dalib.plots.chart import column, floats, short, whole
from dalib.plots.drawing import COLOURS, guide, ink, one_panel, panels, say_if_cut, titled

Runs = list[dict[str, Any]]

_MOST_TYPES = 20
_CHANGE = "change of the forecast's squared error: below 0 is a gain"
_BELOW: Any = {"loc": "outside lower center", "ncols": 3}
_NEGENTROPIES = {
    "negentropy": "whole, on a grid",
    "edgeworth": "Edgeworth",
    "marginal_2": "pairs",
    "marginal_1": "single values",
}
_SKILLS = {
    "skill": (".-", "exact"),
    "skill_by_paper": ("--", "eq. 19 over 23"),
    "finite_skill_by_paper": (":", "eq. 19 over 21"),
}


def _filters(runs: Runs) -> list[str]:
    """The first filters, as many as there are colours."""
    return list(dict.fromkeys(run["filter"] for run in runs))[: len(COLOURS)]


def _with_what_is_shown(figure: Figure, runs: Runs, cases: Sized) -> Figure:
    say_if_cut(figure, cases, {run["case"] for run in runs}, "cases")
    say_if_cut(figure, _filters(runs), {run["filter"] for run in runs}, "filters")
    return figure


def distances(result: Record) -> Figure:
    runs, cases = result.document["runs"], [case["label"] for case in result.document["cases"]][:40]
    figure, axes = one_panel(height=1.5 + 0.35 * len(cases))
    for name in _filters(runs):
        shown = [run for run in runs if run["filter"] == name and run["case"] in cases]
        rows, error = [cases.index(run["case"]) for run in shown], 2 * column(shown, "l2_se")
        axes.errorbar(column(shown, "l2"), rows, xerr=error, fmt="o", capsize=3, label=name)
    axes.set_yticks(range(len(cases)), [whole(case) for case in cases])
    axes.set_xlabel("mean squared L2 distance from the exact posterior")
    axes.set(xlim=(0, None), ylim=(len(cases) - 0.5, -0.5))
    figure.legend(**_BELOW)
    return _with_what_is_shown(figure, runs, cases)


def third_moment(result: Record) -> Figure:
    runs, cases = result.document["runs"], [case["label"] for case in result.document["cases"]][:12]
    figure, all_axes = panels(len(cases), 3, height=2.4)
    for case, axes in zip(cases, all_axes, strict=True):
        curves = [(run["filter"], run["third_moment"]) for run in runs if run["case"] == case]
        y, exact = itemgetter("y", "exact")(curves[0][1])
        axes.plot(y, exact, color=ink(), label="exact")
        for (name, curve), colour in zip(curves, COLOURS, strict=False):
            axes.plot(y, curve["limit"], color=colour, label=f"{name}, limit")
            axes.plot(y, curve["sampled"], ".", color=colour, label=f"{name}, real filter")
        axes.set(title=whole(case, 26), xlabel="observation", ylabel="third moment")
    figure.legend(*all_axes[0].get_legend_handles_labels(), **_BELOW)
    return _with_what_is_shown(figure, runs, cases)


def density(result: Record, number: int) -> Figure:
    case = result.document["cases"][number]
    grid, densities = result.arrays[f"axes_{number}"], result.arrays[f"densities_{number}"]
    filters = case["filters"][: len(COLOURS)]
    names = ["exact posterior", *filters]
    if len(grid) == 1:
        figure, axes = one_panel()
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
    titled(figure, f"{whole(case['label'])}: after observing 0.5")
    say_if_cut(figure, filters, case["filters"], "filters")
    return figure


def error_growth(result: Record) -> Figure:
    (run,), (figure, (over_time, by_size)) = result.document["runs"], panels(2, 2, height=4.2)
    curves, blue = run["curves"][:20], COLOURS[0]
    for curve in curves:
        E = floats(curve["errors"]) / run["saturation"]
        over_time.semilogy(curve["times"], E, color=blue, linewidth=1)
        by_size.semilogx(curve["relative_error"], curve["rate"], ".", color=blue, markersize=3)
    if (a := run["logistic"]["a"]) and run["regimes"]:
        E, exponent = np.geomspace(run["regimes"][0]["from"], 1, 200), run["logistic"]["exponent"]
        label = f"modified logistic: {a:.3g}, {exponent:.3g}"
        by_size.plot(E, a * (1 - E ** (-exponent / a)), color=ink(), label=label)
    for regime, colour in zip(run["regimes"], COLOURS[1:], strict=False):
        E, slope = np.array([regime["from"], regime["to"]]), regime["exponent"]
        rate = regime["intercept"] + slope * np.log(E)
        by_size.plot(E, rate, "--", color=colour, label=f"regime of slope {slope:.2g}")
    over_time.set(xlabel=f"time ({run['time_unit']})", ylabel="error over saturation")
    by_size.set(xlabel="error over saturation", ylabel="growth rate per unit of time")
    drawing.plain_log_axis(over_time.yaxis, by_size.xaxis)
    if run["regimes"]:
        figure.legend(**_BELOW)
    say_if_cut(figure, curves, run["curves"], "curves")
    return figure


def negentropy(result: Record) -> Figure:
    runs, (figure, axes) = result.document["runs"], one_panel()
    for key, label in _NEGENTROPIES.items():
        axes.plot(column(runs, "time"), column(runs, key), marker=".", label=label)
    axes.set(xlabel="model time", ylabel="negentropy (nats)")
    axes.legend()
    return figure


def spectra(result: Record) -> Figure:
    (run,), (figure, axes) = result.document["runs"], one_panel(height=4.4)
    times, energies = run["spectra"]["times"], floats(run["spectra"]["energy"])[:, 1:]
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(times)))
    for time, energy, shade in zip(times, energies, shades, strict=True):
        shown = np.where(energy > 1e-8 * energy.max(), energy, np.nan)
        axes.loglog(np.arange(len(energy)) + 1, shown, "-", color=shade, label=f"{time:g}")
    axes.set(xlabel="wavenumber", ylabel="energy of the error")
    drawing.plain_log_axis(axes.xaxis, axes.yaxis)
    figure.legend(loc="outside right center", title=run["time_unit"])
    return figure


def influence(result: Record) -> Figure:
    runs = result.document["runs"]
    cases, filters = list(dict.fromkeys(run["case"] for run in runs))[:12], _filters(runs)
    figure, all_axes = panels(len(cases), 3, height=2.4)
    for case, axes in zip(cases, all_axes, strict=True):
        for run in (run for run in runs if run["case"] == case and run["filter"] in filters):
            axes.plot(*run["influence"].values(), label=run["filter"])
        axes.set(title=whole(case, 26), xlabel="position of the outliers", ylabel="third moment")
    drawing.grow_for_titles(figure)
    drawing.legend_below(figure, 3)
    return _with_what_is_shown(titled(figure, "Influence functions"), runs, cases)


def oscillator_skill(result: Record) -> Figure:
    runs, (figure, axes) = sorted(result.document["runs"], key=itemgetter("gamma_y")), one_panel()
    factors = list(dict.fromkeys(run["inflation"] for run in runs))
    for factor, colour in zip(factors, COLOURS, strict=False):
        shown = [run for run in runs if run["inflation"] == factor]
        for key, (style, name) in _SKILLS.items():
            if key in shown[0]:
                x, y = column(shown, "gamma_y"), column(shown, key)
                axes.plot(x, y, style, color=colour, label=f"inflation {factor:g}, {name}")
    axes.set(xlabel="damping of the unobserved oscillator", ylabel="squared error, ETKF over VLKF")
    drawing.legend_below(figure)
    say_if_cut(figure, factors[: len(COLOURS)], factors, "inflations")
    return figure


def inversion(record: Record) -> Figure:
    estimate = record.arrays["estimate"]
    fields = {"estimate": estimate}
    if "truth" in record.inputs:
        fields["truth"] = record.inputs["truth"].reshape(estimate.shape)
    figure, all_axes = panels(len(fields), 2 if estimate.ndim > 1 else 1, height=3.4)
    for axes, (name, values) in zip(all_axes, fields.items(), strict=True):
        if values.ndim < 2:
            axes.plot(np.atleast_1d(values))
            axes.set(xlabel="position", ylabel=name)
            continue
        plane = values.sum(axis=tuple(range(values.ndim - 2)))
        top, signed = np.abs(plane).max() or 1, plane.min() < 0
        palette = "RdBu_r" if signed else "cividis"
        image = axes.imshow(plane, palette, origin="lower", vmin=-top * signed, vmax=top)
        figure.colorbar(image, ax=axes, shrink=0.8)
        title = name + ", summed over the leading axes" * (values.ndim > 2)
        axes.set(title=title, xlabel="last axis", ylabel="the axis before")
    return figure


def diagnosis(record: Record) -> Figure:
    arrays, inputs = record.arrays, record.inputs
    figure, all_axes = panels(1 + ("obs_error_density" in arrays), 2)
    axes = all_axes[0]
    if "innovations" in inputs:
        values = inputs["innovations"][np.abs(inputs["innovations"]) < 1e19]
        edges = axes.hist(values, min(60, len(values)), density=True, label="innovations")[1]
        x = np.linspace(edges[0], edges[-1], 200)
        gaussian = scipy.stats.norm.pdf(x, values.mean(), values.std())
        axes.plot(x, gaussian, color=ink(), label="Gaussian")
        axes.set(xlabel="innovation", ylabel="density")
    else:
        moments = np.array([arrays["skewness"].ravel(), arrays["kurtosis"].ravel()])
        p = arrays["p_shapiro_wilk"].ravel()
        level = record.document["provenance"]["options"]["level"]
        style: Any = {"markersize": 4, "rasterized": True}
        axes.plot(*moments[:, p > level], ".", label="not rejected", **style)
        axes.plot(*moments[:, p <= level], "x", label="rejected by Shapiro and Wilk", **style)
        axes.plot(0, 0, "+", color=ink(), markersize=14, label="Gaussian")
        axes.set(xlabel="skewness", ylabel="excess kurtosis")
    axes.legend()
    for axes in all_axes[1:]:
        for name, label in (("obs_error", "observation"), ("background_error", "background")):
            axes.plot(arrays[f"{name}_values"], arrays[f"{name}_density"], label=label)
        axes.set(xlabel="error", ylabel="density", title="Error distributions of maximum entropy")
        axes.legend()
    return figure


def targeting(record: Record) -> Figure:
    (figure, axes), arrays = one_panel(), record.arrays
    axes.plot(arrays["reduction"], label="alone")
    chosen = arrays["chosen"], arrays["chosen_reduction"]
    axes.plot(*chosen, "o", color=COLOURS[1], label="chosen, in its turn")
    axes.set(xlabel="candidate", ylabel="variance removed", ylim=(0, None))
    axes.legend()
    return figure


def impacts(record: Record) -> Figure:
    types, each = record.document["diagnostics"]["types"], record.arrays["impact"]
    largest = sorted(types, key=lambda name: -abs(types[name]["impact"]))[:_MOST_TYPES]
    names = sorted(largest, key=lambda name: -types[name]["impact"])
    totals = [types[name]["impact"] for name in names]
    figure, (by_type, by_row) = panels(2, height=max(0.24 * len(names), 2.6))
    labels = [f"{short(name, 24)} ({types[name]['n_obs_used']})" for name in names]
    by_type.barh(range(len(names)), totals, color=[COLOURS[total > 0] for total in totals])
    by_type.set_yticks(range(len(names)), labels)
    title = "By type" if len(names) == len(types) else f"The {len(names)} types of most effect"
    by_type.set(title=f"{title}, with the observations used", xlabel=_CHANGE)
    by_type.axvline(0, **guide("-"))
    for chosen, colour in zip((each < 0, each > 0), COLOURS, strict=False):
        by_row.plot(np.flatnonzero(chosen), each[chosen], ".", color=colour, rasterized=True)
    by_row.axhline(0, **guide("-"))
    by_row.set(title="By observation", xlabel="observation", ylabel="change of the squared error")
    return figure
