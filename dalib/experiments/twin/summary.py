"""From the sums of a run's repeats to its scores."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats
from dalib.experiments.study import Unit, standard_error
from dalib.experiments.twin import pressure_levels
from dalib.experiments.twin.nature import Stations
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scorer import WEIGHT_BINS, series_width, traced_positions
from dalib.experiments.twin.tracks import scores_of_tracks
from dalib.models.base import Scoring

_ENOUGH_REPEATS = 5  # for a standard error; with fewer, stretches of each repeat stand in
_BY_REPEAT = ("batches", "groups", "trace")


def _lost_the_truth(unit: Unit) -> bool:
    """For a tenth of the run, the error was near the climate's and far above the spread."""
    count, square, _, variance, _ = unit["batches"].T
    return bool(
        ((square > 0.75**2 * unit["climate_spread"] ** 2 * count) & ~(square < 4 * variance)).any()
    )


def _with_error(sums: Floats, counts: Floats, root: bool) -> tuple[Any, Any]:
    """The mean, or its root, of sums (repeats, batches, ...), and the standard error of that."""
    if len(sums) >= _ENOUGH_REPEATS:
        sums, counts = sums.sum(axis=1, keepdims=True), counts.sum(axis=1, keepdims=True)
    mean, error = (
        sums.sum(axis=(0, 1)) / counts.sum(),
        standard_error((sums[counts > 0].T / counts[counts > 0]).T),
    )
    return (np.sqrt(mean), error / (2 * np.sqrt(mean))) if root else (mean, error)


def _of_errors(errors: Floats, scoring: Scoring, observed: Array) -> dict[str, Any]:
    """From the means over time (3, n) of the squared, absolute and background's squared errors."""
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


def _forecast(run: Run, leads: Floats, scores: dict[str, Any]) -> dict[str, Any]:
    if not run.leads:
        steps, rmse, variability = (
            [0, run.cycle_steps],
            [scores["rmse"], scores["background_rmse"]],
            [scores["variability"], None],
        )
    else:
        square, absolute = leads[:, 1:].T / leads[:, 0]
        steps, rmse, variability = (
            [0, *run.leads],
            list(np.sqrt(square)),
            list(np.sqrt(square - absolute**2)),
        )
    return {
        "lead_steps": steps,
        "lead_time": np.array(steps) * run.model.dt,
        "rmse": rmse,
        "variability": variability,
    }


def summarise_run(run: Run, units: Iterable[Unit]) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The scores, and maps of mean squared errors by period. Repeats that blew up are only counted."""
    kept, total, failures, lost = (
        list[dict[str, Array]](),
        dict[str, Array](),
        list[dict[str, Any]](),
        0,
    )
    for repeat, unit in enumerate(units):
        if reason := str(unit["failure"]):
            failures.append({"repeat": repeat, "cycle": int(unit["cycles"]), "reason": reason})
            example = unit
            continue
        kept.append({name: unit[name] for name in _BY_REPEAT[: 2 if kept else 3]})
        total |= {
            name: total.get(name, 0) + unit[name] for name in unit.keys() - {"failure", *_BY_REPEAT}
        }
        lost += _lost_the_truth(unit)
    repeats = len(kept) + len(failures)
    if not kept:  # no scores, but the series shows how it went
        total = {
            name: values * (name == "series")
            for name, values in example.items()
            if name != "failure"
        }
        kept = [
            {
                "batches": total["batches"],
                "groups": total["groups"],
                "trace": example["trace"] * np.nan,
            }
        ]

    scoring, index = run.model.scoring(), Stations.of(run.observations, run.model).index
    observed = np.isin(np.arange(run.model.state_size), index)
    errors = total["errors"] / total["count"][:, None, None]
    batches, groups = (np.array([unit[name] for unit in kept]) for name in ("batches", "groups"))
    counts, scores = batches[:, :, 0], _of_errors(errors[0], scoring, observed)
    for name, column, root in (
        ("rmse", 1, True),
        ("rmse_time_mean", 2, False),
        ("spread", 3, True),
        ("crps", 4, False),
    ):
        scores[name], scores[f"{name}_se"] = _with_error(batches[:, :, column], counts, root)
    scores["rmse_by_variable_se"] = _with_error(
        groups / np.bincount(scoring.group, scoring.area), counts, True
    )[1]

    interval, width, trace = (
        run.cycle_steps * run.model.dt,
        series_width(run.cycles),
        kept[0]["trace"],
    )
    ends = np.minimum(np.arange(1, len(total["series"]) + 1) * width, run.cycles)
    series = np.sqrt(total["series"][:, 1:] / total["series"][:, :1])
    figures = {
        name.removeprefix("figure "): sums
        for name, sums in sorted(total.items())
        if name.startswith("figure ")
    }
    by_repeat = np.sqrt(batches[:, :, 1].sum(axis=1) / counts.sum(axis=1))
    scores |= {
        "spread_over_error": scores["spread"] / scores["rmse"],
        "repeats": repeats,
        "blow_ups": len(failures),
        "blow_up_share": len(failures) / repeats,
        "lost_truth": lost,
        "failures": failures[:20],
        "rmse_by_repeat": by_repeat[: repeats - len(failures)],
        "rmse_median": np.median(by_repeat),
        "rmse_time_mean_median": np.median(batches[:, :, 2].sum(axis=1) / counts.sum(axis=1)),
        "variables": scoring.names,
        "method_figures": {
            name: {"mean": s[1] / s[0], "share_nonzero": s[2] / s[0]} for name, s in figures.items()
        },
        "rank_histogram": total["ranks"].astype(np.int64),
        "forecast": _forecast(run, total["leads"], scores),
        "series": {
            "cycle": ends,
            "time": ends * interval,
            "rmse": series[:, 0],
            "spread": series[:, 1],
        },
        "trace": {
            "position": (traced := traced_positions(index, run.model.state_size)),
            "observed": observed[traced],
            "time": np.arange(run.cycles - len(trace) + 1, run.cycles + 1) * interval,
            "truth": trace[:, 0].T,
            "analysis": trace[:, 1].T,
            "spread": np.sqrt(trace[:, 2].T),
        },
        "periods": {
            name: _of_errors(e, scoring, observed)
            for name, e in zip(run.periods, errors[1:], strict=True)
        },
    }
    scores |= scores_of_tracks(run, total)
    if total["largest_weights"].any():
        scores["largest_weight_histogram"] = total["largest_weights"].astype(np.int64)
        scores["largest_weight_mode"] = (total["largest_weights"].argmax() + 0.5) / WEIGHT_BINS
    squares = {"rmse_map": errors[:, 0]}
    if "pressure" in total:
        scores["pressure_levels"], both = pressure_levels.summarise(run, total)
        squares |= {"pressure_map": both[:, 0], "background_pressure_map": both[:, 1]}
    return scores, squares
