"""Plots of a twin experiment."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dalib.core.result import Record
from dalib.plots.chart import floats, whole
from dalib.plots.style import COLOURS, ink, legend_below, make_room, panels, say_if_cut, width

_MOST_LINES = 8


def shown_runs(result: Record, most: int = _MOST_LINES) -> list[dict[str, Any]]:
    """All runs if they fit, or else each filter's best and then the best of the rest."""
    runs = result.document["runs"]
    best = {entry["label"] for entry in result.document["best_by_filter"].values() if entry}
    ranked = sorted(
        range(len(runs)), key=lambda i: (runs[i]["label"] not in best, runs[i]["rmse"] or np.inf)
    )
    return [runs[i] for i in sorted(ranked[:most])]


def _titled(figure: Figure, result: Record, runs: list[dict[str, Any]], title: str) -> Figure:
    total = len(result.document["runs"])
    figure.suptitle(
        title + f" ({len(runs)} of {total} runs)" * (len(runs) < total), x=0.01, ha="left"
    )
    return figure


def scores(result: Record) -> Figure:
    runs = shown_runs(result, 40)
    labels = [
        whole(run["label"] + f" ({run['blow_ups']} blew up)" * bool(run["blow_ups"]), width(0.5))
        for run in runs
    ]
    lines = max(label.count("\n") for label in labels)
    figure, (axes,) = panels(1, height=1.2 + (0.3 + 0.16 * lines) * len(runs))
    rmse, error = (floats([run[name] for run in runs]) for name in ("rmse", "rmse_se"))
    rows = np.arange(len(runs))
    axes.errorbar(
        rmse,
        rows,
        xerr=2 * np.nan_to_num(error),
        fmt="o",
        capsize=3,
        label="RMSE, with two standard errors",
    )
    axes.plot(
        floats([run["spread"] for run in runs]), rows, "|", markersize=12, mew=2, label="spread"
    )
    axes.set_yticks(rows, labels)
    axes.set(xlabel="analysis error", ylim=(len(runs) - 0.5, -0.5), xlim=(0, None))
    axes.grid(axis="x", alpha=0.3)
    legend_below(figure, axes)
    return _titled(figure, result, runs, "Analysis error")


def series(result: Record) -> Figure:
    runs = shown_runs(result, 6)
    figure, all_axes = panels(len(runs), 2 if len(runs) > 3 else 1, height=2.1, share_y=True)
    for run, axes in zip(runs, all_axes, strict=True):
        for name, label in (("rmse", "RMSE"), ("spread", "spread")):
            axes.plot(
                run["series"]["time"], floats(run["series"][name]), linewidth=0.8, label=label
            )
        title = whole(run["label"], width(0.4 if len(runs) > 3 else 0.8))
        axes.set(title=title, xlabel="model time", ylabel="error")
    make_room(figure, (axes.get_title("left") for axes in all_axes))
    legend_below(figure, all_axes[0])
    return _titled(figure, result, runs, "Error and spread over time")


def parameters(result: Record) -> Figure:
    runs = [run for run in shown_runs(result, 1000) if "parameters" in run][:_MOST_LINES]
    estimated = list(dict.fromkeys(name for run in runs for name in run["parameters"]))
    names = estimated[:6]
    figure, all_axes = panels(len(names), height=3)
    for name, axes in zip(names, all_axes, strict=True):
        for run in (run for run in runs if name in run["parameters"]):
            own, time = run["parameters"][name], run["series"]["time"]
            mean, spread = floats(own["series"]["mean"]), floats(own["series"]["spread"])
            (line,) = axes.plot(time, mean, linewidth=1, label=whole(run["label"], 40))
            axes.fill_between(
                time, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, lw=0
            )
            axes.axhline(own["truth"], color=ink(), linewidth=0.8, linestyle="--")
        axes.set(xlabel="model time", ylabel=whole(name, 30))
    legend_below(figure, all_axes[0])
    _titled(figure, result, runs, "Estimated options with their spread; the truth is dashed")
    say_if_cut(figure, names, estimated, "options")
    return figure


def forecast(result: Record) -> Figure:
    runs = shown_runs(result)
    figure, all_axes = panels(2, 2, height=4.2)
    for axes, name, label in zip(
        all_axes, ("rmse", "variability"), ("RMSE", "variability of the error"), strict=True
    ):
        for run in runs:
            axes.plot(
                run["forecast"]["lead_time"],
                floats(run["forecast"][name]),
                marker=".",
                label=whole(run["label"], 40),
            )
        axes.set(xlabel="lead, in model time", ylabel=label, ylim=(0, None))
    legend_below(figure, all_axes[0])
    return _titled(figure, result, runs, "Forecast error by lead")


def by_variable(result: Record) -> Figure:
    runs = shown_runs(result)
    figure, (axes,) = panels(1)
    for run in runs:
        axes.plot(floats(run["rmse_by_variable"]), marker=".", label=whole(run["label"], 40))
    if len(names := runs[0]["variables"]) <= 8:
        axes.set_xticks(range(len(names)), [whole(name, 12) for name in names])
    axes.set(xlabel="variable", ylabel="RMSE", ylim=(0, None))
    legend_below(figure, axes)
    return _titled(figure, result, runs, "Analysis error by variable")


def trace(result: Record) -> Figure:
    (run,) = shown_runs(result, 1)
    traced = run["trace"]
    figure, all_axes = panels(len(traced["position"]), height=2.1)
    for i, axes in enumerate(all_axes):
        truth, mean, spread = (floats(traced[name][i]) for name in ("truth", "analysis", "spread"))
        axes.plot(traced["time"], truth, color=ink(), linewidth=1, label="truth")
        axes.plot(traced["time"], mean, color=COLOURS[1], linewidth=1, label="analysis mean")
        axes.fill_between(
            traced["time"],
            mean - 2 * spread,
            mean + 2 * spread,
            color=COLOURS[1],
            alpha=0.2,
            lw=0,
            label="two spreads",
        )
        axes.set(
            ylabel=f"value {traced['position'][i]}\n({'' if traced['observed'][i] else 'un'}observed)"
        )
    all_axes[-1].set_xlabel("model time")
    legend_below(figure, all_axes[0], 3)
    title = whole(f"Truth and analysis: {run['label']}", width(0.8))
    figure.suptitle(title, x=0.01, ha="left")
    make_room(figure, [title])
    return figure


def _histograms(
    result: Record, key: str, xlabel: str, title: str, top: float | None = None
) -> Figure:
    runs = [run for run in shown_runs(result, 6) if key in run] or [
        run for run in result.document["runs"] if key in run
    ][:6]
    figure, all_axes = panels(len(runs), 2, height=2.3)
    for run, axes in zip(runs, all_axes, strict=True):
        counts = np.array(run[key], np.float64)
        edges = (
            np.arange(len(counts) + 1) - 0.5
            if top is None
            else np.linspace(0, top, len(counts) + 1)
        )
        axes.stairs(counts / max(counts.sum(), 1), edges, fill=True)
        if top is None:
            axes.axhline(1 / len(counts), color=ink(), linewidth=0.8, linestyle="--")
        axes.set(title=whole(run["label"], width(0.4)), xlabel=xlabel, ylabel="share")
    make_room(figure, (axes.get_title("left") for axes in all_axes))
    return _titled(figure, result, runs, title)


def rank_histogram(result: Record) -> Figure:
    return _histograms(
        result,
        "rank_histogram",
        "rank of the truth among the members",
        "Rank histogram: flat is calibrated",
    )


def largest_weights(result: Record) -> Figure:
    return _histograms(
        result, "largest_weight_histogram", "largest weight", "Collapse of the weights", top=1
    )


def spread_error(result: Record) -> Figure:
    runs = shown_runs(result)
    figure, (axes,) = panels(1, height=4.6)
    for run in runs:
        spread, rmse = (floats(run["series"][name]) for name in ("spread", "rmse"))
        order = np.argsort(spread)[: np.isfinite(spread).sum()]
        groups = [group for group in np.array_split(order, 10) if len(group)]
        x, y = (
            [np.sqrt(np.mean(values[group] ** 2)) for group in groups] for values in (spread, rmse)
        )
        axes.plot(x, y, marker="o", markersize=4, label=whole(run["label"], 40))
    axes.axline((0, 0), slope=1, color=ink(), linewidth=0.8, linestyle="--")
    axes.set(xlabel="spread, in tenths of the cycles", ylabel="RMSE")
    legend_below(figure, axes)
    return _titled(figure, result, runs, "Error against spread: the diagonal is calibrated")


def impacts(result: Record) -> Figure:
    runs = [run for run in result.document["runs"] if "impacts" in run][:6]
    figure, (axes,) = panels(1)
    for run in runs:
        own = run["impacts"]
        axes.plot(
            own["position"], floats(own["impact"]), "o", markersize=4, label=whole(run["label"], 40)
        )
    axes.axhline(0, color=ink(), linewidth=0.8)
    axes.set(xlabel="observed position", ylabel="change of the mean squared error")
    legend_below(figure, axes)
    return _titled(figure, result, runs, "Impact of each station: below 0 is a gain")
