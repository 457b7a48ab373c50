"""Plots of the jobs that are neither an analysis nor an experiment."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from dalib.core.result import Record
from dalib.plots.chart import short
from dalib.plots.style import COLOURS, ink, panels

_MOST_TYPES = 20
_CHANGE = "change of the forecast's squared error: below 0 is a gain"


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
        image = axes.imshow(
            plane,
            origin="lower",
            cmap="RdBu_r" if signed else "cividis",
            vmin=-top * signed,
            vmax=top,
        )
        figure.colorbar(image, ax=axes, shrink=0.8)
        axes.set(
            title=name + ", summed over the leading axes" * (values.ndim > 2),
            xlabel="last axis",
            ylabel="the axis before",
        )
    return figure


def diagnosis(record: Record) -> Figure:
    arrays, inputs = record.arrays, record.inputs
    figure, all_axes = panels(1 + ("obs_error_density" in arrays), 2)
    axes = all_axes[0]
    if "innovations" in inputs:
        values = inputs["innovations"][np.abs(inputs["innovations"]) < 1e19]
        edges = axes.hist(values, min(60, len(values)), density=True, label="innovations")[1]
        x = np.linspace(edges[0], edges[-1], 200)
        axes.plot(x, norm.pdf(x, values.mean(), values.std()), color=ink(), label="Gaussian")
        axes.set(xlabel="innovation", ylabel="density")
    else:
        skewness, kurtosis, p = (
            arrays[name].ravel() for name in ("skewness", "kurtosis", "p_shapiro_wilk")
        )
        level = record.document["provenance"]["options"]["level"]
        for chosen, marker, label in (
            (p > level, ".", "not rejected"),
            (p <= level, "x", "rejected by Shapiro and Wilk"),
        ):
            axes.plot(
                skewness[chosen],
                kurtosis[chosen],
                marker,
                markersize=4,
                label=label,
                rasterized=True,
            )
        axes.plot(0, 0, "+", color=ink(), markersize=14, label="Gaussian")
        axes.set(xlabel="skewness", ylabel="excess kurtosis")
    axes.legend()
    for axes in all_axes[1:]:
        for name, label in (("obs_error", "observation"), ("background_error", "background")):
            axes.plot(arrays[f"{name}_values"], arrays[f"{name}_density"], label=label)
        axes.set(xlabel="error", ylabel="density", title="Error laws of most entropy")
        axes.legend()
    return figure


def targeting(record: Record) -> Figure:
    arrays, (figure, (axes,)) = record.arrays, panels(1)
    axes.plot(arrays["reduction"], label="alone")
    axes.plot(
        arrays["chosen"],
        arrays["chosen_reduction"],
        "o",
        color=COLOURS[1],
        label="chosen, in its turn",
    )
    axes.set(xlabel="candidate", ylabel="variance removed", ylim=(0, None))
    axes.legend()
    return figure


def impacts(record: Record) -> Figure:
    types, each = record.document["diagnostics"]["types"], record.arrays["impact"]
    largest = sorted(types, key=lambda name: -abs(types[name]["impact"]))[:_MOST_TYPES]
    names = sorted(largest, key=lambda name: -types[name]["impact"])
    totals = [types[name]["impact"] for name in names]
    figure, (by_type, by_observation) = panels(2, height=max(0.24 * len(names), 2.6))
    by_type.barh(range(len(names)), totals, color=[COLOURS[total > 0] for total in totals])
    by_type.set_yticks(
        range(len(names)), [f"{short(n, 24)} ({types[n]['n_obs_used']})" for n in names]
    )
    title = "By type" if len(names) == len(types) else f"The {len(names)} types of most effect"
    by_type.set(title=f"{title}, with the observations used", xlabel=_CHANGE)
    by_type.axvline(0, color=ink(), linewidth=0.8)
    for chosen, colour in zip((each < 0, each > 0), COLOURS, strict=False):
        by_observation.plot(
            np.flatnonzero(chosen), each[chosen], ".", color=colour, rasterized=True
        )
    by_observation.axhline(0, color=ink(), linewidth=0.8)
    by_observation.set(
        title="By observation", xlabel="observation", ylabel="change of the squared error"
    )
    return figure
