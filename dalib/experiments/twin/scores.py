"""A twin experiment's scores, from the sums of all its repeats."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats
from dalib.experiments.study import Unit, standard_error
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.sums import WEIGHT_BINS, series_length, series_width, traced_positions
from dalib.models.base import Scoring
from dalib.models.globe import Globe

_ENOUGH_REPEATS = 5  # for a standard error; with fewer, stretches of each repeat stand in
_BY_REPEAT = ("batches", "groups")


def _optional_scores(run: Run, total: Mapping[str, Array]) -> dict[str, Any]:
    """The scores of an `OptionalScorer`, from the sums of all repeats."""
    scores: dict[str, Any] = {}
    if run.lag:
        square, root, variance = total["smoothed"][1:] / total["smoothed"][0]
        scores["smoothed_rmse"], scores["smoothed_rmse_time_mean"] = square**0.5, root
        scores["smoothed_spread"] = variance**0.5
    if run.largest_variance:
        scores["largest_variance"] = np.divide(*total["largest_variance"])
    if run.impacts:
        *each, change = total["impacts"][:-1] / total["impacts"][-1]
        scores["impacts"] = {"position": run.network.index, "impact": each, "error_change": change}
    for column, name in enumerate(run.estimate):
        sums, series = total["parameters"][:, column], total["parameter_series"][:, :, column].T
        (mean, square, variance), truth = sums[1:] / sums[0], getattr(run.model, name)
        scores.setdefault("parameters", {})[name] = {
            "truth": truth,
            "mean": mean,
            "rmse": np.sqrt(np.maximum(square - mean**2, 0) + (mean - truth) ** 2),
            "spread": variance**0.5,
            "series": {"mean": series[1] / series[0], "spread": np.sqrt(series[3] / series[0])},
        }
    return scores


def _pressure_scores(run: Run, total: Mapping[str, Array]) -> tuple[dict[str, Any], Floats]:
    """The scores by period and variable, and the mean squares (periods, 2, layers, points)."""
    assert isinstance(run.model, Globe)
    means = (total["pressure"].T / total["pressure_count"]).T
    area = run.scoring.area[: means.shape[-1]]
    names = np.array([layer.variable for layer in run.model.pressure_layers])

    def of(square: Floats, absolute: Floats) -> dict[str, Any]:
        """The scores of one variable, from its means (2, levels)."""
        figures: dict[str, Any] = {}
        for name, both in (("rmse", square), ("variability", square - absolute**2)):
            for key, by_level in zip((name, f"background_{name}"), both, strict=True):
                figures |= {key: by_level.mean() ** 0.5, f"{key}_by_level": by_level**0.5}
        return figures

    scores = {
        period: {str(name): of(*pooled[:, :, names == name]) for name in dict.fromkeys(names)}
        for period, pooled in zip(["all", *run.periods], means @ area / area.sum(), strict=True)
    }
    return scores, means[:, 0]


def _lost_the_truth(unit: Unit) -> bool:
    """For a tenth of the run, the error was near the climate's and far above the spread."""
    count, square, _, variance, _ = unit["batches"].T
    is_large = square > 0.75**2 * unit["climate_spread"] ** 2 * count
    return bool((is_large & ~(square < 4 * variance)).any())


def _with_error(sums: Floats, counts: Floats, root: bool) -> tuple[Any, Any]:
    """The mean, or its root, of sums (repeats, batches, ...), and the standard error of that."""
    if len(sums) >= _ENOUGH_REPEATS:
        sums, counts = sums.sum(axis=1, keepdims=True), counts.sum(axis=1, keepdims=True)
    mean = sums.sum(axis=(0, 1)) / counts.sum()
    error = standard_error((sums[counts > 0].T / counts[counts > 0]).T)
    return (np.sqrt(mean), error / (2 * np.sqrt(mean))) if root else (mean, error)


def _of_errors(errors: Floats, scoring: Scoring, observed: Array) -> dict[str, Any]:
    """Scores from the time means (3, n) of the squared, absolute and background's squared errors."""
    area, scale = scoring.area, scoring.scale

    def pooled(values: Floats, chosen: Any = slice(None)) -> Any:
        return (values * area)[chosen].sum() / area[chosen].sum()

    square, absolute, background = (
        np.bincount(scoring.group, e * area) / np.bincount(scoring.group, area) for e in errors
    )
    scaled = errors[0] * scale**2
    return {
        "rmse": np.sqrt(pooled(scaled)),
        "rmse_observed": np.sqrt(pooled(scaled, observed)),
        "rmse_unobserved": np.sqrt(pooled(scaled, ~observed)),
        "background_rmse": np.sqrt(pooled(errors[2] * scale**2)),
        "variability": np.sqrt(pooled(scaled) - pooled(errors[1] * scale) ** 2),
        "rmse_by_variable": np.sqrt(square),
        "background_rmse_by_variable": np.sqrt(background),
        "variability_by_variable": np.sqrt(square - absolute**2),
    }


def _by_lead(sums: Floats) -> tuple[list[Any], list[Any]]:
    """The RMS and the standard deviation, from rows of a count, squares and the values themselves."""
    square, mean = sums[:, 1:].T / sums[:, 0]
    return list(np.sqrt(square)), list(np.sqrt(square - mean**2))


def _forecast(run: Run, total: Mapping[str, Array], scores: dict[str, Any]) -> dict[str, Any]:
    steps = np.array([0, *(run.leads or [run.cycle_steps])])
    if run.leads:
        rmse, variability = _by_lead(total["leads"])
        # Repeats that an earlier release ran have no norms.
        of_norm = _by_lead(total.get("norms", 0 * total["leads"]))[1]
    else:
        rmse = [scores["rmse"], scores["background_rmse"]]
        variability = [scores["variability"], None]
        of_norm = [np.sqrt(scores["rmse"] ** 2 - scores["rmse_time_mean"] ** 2), None]
    by_lead = {"rmse": rmse, "variability": variability, "norm_variability": of_norm}
    return {"lead_steps": steps, "lead_time": steps * run.model.dt} | by_lead


def _added_up(units: Iterable[Unit]) -> tuple[dict[str, Array], list[dict[str, Any]], list[bool]]:
    """The sums over the repeats; those that blew up; and for the others, whether they lost the truth.

    `batches` and `groups` stay by repeat, and `trace` is the first repeat's.
    """
    total: dict[str, Any] = {"batches": [], "groups": []}
    failures, lost = [], []
    for repeat, unit in enumerate(units):
        sums = dict(unit)
        if reason := str(sums.pop("failure")):
            failures.append({"repeat": repeat, "cycle": int(unit["cycles"]), "reason": reason})
            continue
        lost.append(_lost_the_truth(unit))
        total.setdefault("trace", sums.pop("trace"))
        for name in _BY_REPEAT:
            total[name].append(sums.pop(name))
        total |= {name: total.get(name, 0) + values for name, values in sums.items()}
    if not lost:  # there are no scores, but the last repeat's series shows how it went
        total = {name: values * (name == "series") for name, values in sums.items()}
        total |= {name: [total[name]] for name in _BY_REPEAT} | {"trace": sums["trace"] * np.nan}
    return total | {name: np.array(total[name]) for name in _BY_REPEAT}, failures, lost


def _over_time(run: Run, total: Mapping[str, Array]) -> dict[str, Any]:
    interval, trace = run.cycle_steps * run.model.dt, total["trace"]
    ends = np.minimum(np.arange(1, series_length(run) + 1) * series_width(run.cycles), run.cycles)
    rmse, spread = np.sqrt(total["series"][:, 1:] / total["series"][:, :1]).T
    return {
        "series": {"cycle": ends, "time": ends * interval, "rmse": rmse, "spread": spread},
        "trace": {
            "position": (traced := traced_positions(run)),
            "observed": np.isin(traced, run.network.index),
            "time": np.arange(run.cycles - len(trace) + 1, run.cycles + 1) * interval,
            "truth": trace[:, 0].T,
            "analysis": trace[:, 1].T,
            "spread": np.sqrt(trace[:, 2].T),
        },
    }


def summarise_run(run: Run, units: Iterable[Unit]) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The scores, and maps of mean squared errors by period. Repeats that blew up are only counted."""
    total, failures, lost = _added_up(units)
    scoring, observed = run.scoring, np.isin(np.arange(run.model.state_size), run.network.index)
    errors = total["errors"] / total["count"][:, None, None]
    scores, *by_period = (_of_errors(means, scoring, observed) for means in errors)
    counts, *batches = np.moveaxis(total["batches"], 2, 0)
    for name, sums in zip(("rmse", "rmse_time_mean", "spread", "crps"), batches, strict=True):
        scores[name], scores[f"{name}_se"] = _with_error(sums, counts, name in ("rmse", "spread"))
    groups = total["groups"] / np.bincount(scoring.group, scoring.area)
    square, time_mean = (sums.sum(axis=1) / counts.sum(axis=1) for sums in batches[:2])
    figures = {}
    for name in sorted(name for name in total if name.startswith("figure ")):
        mean, nonzero = total[name][1:] / total[name][0]
        figures[name.removeprefix("figure ")] = {"mean": mean, "share_nonzero": nonzero}
    scores |= {
        "rmse_by_variable_se": _with_error(groups, counts, root=True)[1],
        "spread_over_error": scores["spread"] / scores["rmse"],
        "repeats": (repeats := len(lost) + len(failures)),
        "blow_ups": len(failures),
        "blow_up_share": len(failures) / repeats,
        "lost_truth": sum(lost),
        "failures": failures[:20],
        "rmse_by_repeat": np.sqrt(square)[: len(lost)],
        "rmse_median": np.median(np.sqrt(square)),
        "rmse_time_mean_median": np.median(time_mean),
        "variables": scoring.names,
        "method_figures": figures,
        "rank_histogram": total["ranks"].astype(np.int64),
        "forecast": _forecast(run, total, scores),
        **_over_time(run, total),
        "periods": dict(zip(run.periods, by_period, strict=True)),
        **_optional_scores(run, total),
    }
    if total["largest_weights"].any():
        scores["largest_weight_histogram"] = total["largest_weights"].astype(np.int64)
        scores["largest_weight_mode"] = (total["largest_weights"].argmax() + 0.5) / WEIGHT_BINS
    squares = {"rmse_map": errors[:, 0]}
    if "pressure" in total:
        scores["pressure_levels"], both = _pressure_scores(run, total)
        squares |= {"pressure_map": both[:, 0], "background_pressure_map": both[:, 1]}
    return scores, squares
