"""From the outcome of the pipeline to the arrays and diagnostics of a result."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dalib.diagnostics.fields import Diagnostics, Fit
from dalib.diagnostics.scores import crps, mean_of, rank_histogram, rms, root_mean
from dalib.diagnostics.warnings import find_warnings
from dalib.inputs.problem import Problem
from dalib.observations.screening import ObsStatus
from dalib.pipeline import Outcome, Pipeline
from dalib.types import Array, Floats, Mask


@dataclass(frozen=True)
class _Departures:
    """Each of shape (p,)."""

    innovation: Floats
    residual: Floats
    background_variance: Floats
    error_variance: Floats

    def fit(self, chosen: Mask) -> Fit:
        d = self.innovation[chosen]
        expected = self.background_variance[chosen] + self.error_variance[chosen]
        return {
            "n_obs_used": len(d),
            "innovation_mean": mean_of(d),
            "innovation_rms": rms(d),
            "residual_rms": rms(self.residual[chosen]),
            "chi2_per_obs": mean_of(d * d / expected),
        }


def _summary(
    problem: Problem, members: Array, outcome: Outcome, seen: _Departures, columns: Mask, obs: Mask
) -> dict[str, Any]:
    n, used = len(columns), obs & (outcome.status == ObsStatus.USED)
    d, residual = seen.innovation[used], seen.residual[used]
    chosen = slice(None) if columns.all() else columns
    summary: dict[str, Any] = {
        "n_obs": int(obs.sum()),
        **seen.fit(used),
        "background_spread": root_mean(outcome.prior.variance[:n][chosen]),
        "analysis_spread": root_mean(outcome.variance[:n][chosen]),
        "desroziers": {
            "obs_variance": mean_of(residual * d),
            "assumed_obs_variance": mean_of(seen.error_variance[used]),
            "background_variance": mean_of((d - residual) * d),
            "assumed_background_variance": mean_of(seen.background_variance[used]),
        },
    }
    withheld = obs & (outcome.status == ObsStatus.EVALUATE_ONLY)
    if withheld.any():
        summary["evaluated"] = seen.fit(withheld)
    if problem.truth is not None:
        truth, scored = problem.truth, columns & ~np.isnan(problem.truth)
        summary["background_rmse"] = rms((outcome.prior.mean[:n] - truth)[scored])
        summary["analysis_rmse"] = rms((outcome.mean[:n] - truth)[scored])
        summary["background_crps"] = crps(members, truth, scored)
        summary["analysis_crps"] = crps(outcome.members, truth, scored)
    return summary


def _finite(value: Any) -> Any:
    """JSON has no infinity, so a figure that overflowed has no value."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not np.isfinite(value) else value


def report(
    problem: Problem, pipeline: Pipeline, members: Array, outcome: Outcome
) -> tuple[dict[str, Array], Diagnostics]:
    """Every array of the result but the analysis itself, and the diagnostics."""
    n, prior, status, Y = pipeline.size, outcome.prior, outcome.status, outcome.Y
    error, variables = problem.network.error, problem.positions.variables
    valid = np.ones(n, np.bool_) if prior.missing is None else ~prior.missing[:n]
    unknown = (status == ObsStatus.BACKGROUND_MISSING) | pipeline.operator.empty_rows
    seen = _Departures(
        np.where(unknown, np.nan, outcome.innovation),
        np.where(unknown, np.nan, problem.observations - pipeline.operator(outcome.mean)),
        np.einsum("ij,ij->j", Y, Y) / (len(Y) - 1),
        error.variance,
    )
    used = status == ObsStatus.USED
    diagnostics = {
        **_summary(problem, members, outcome, seen, valid, np.ones(len(status), np.bool_)),
        "dfs": outcome.dfs,
        "rank_histogram": rank_histogram(Y, seen.innovation, error.std, used).tolist(),
        "obs_counts": {code.name.lower(): int((status == code).sum()) for code in ObsStatus},
        "n_unreached": outcome.n_unreached,
        "method": outcome.report.figures,
        "warnings": find_warnings(problem, pipeline.options, outcome, seen.background_variance),
    }
    if variables.state is not None:
        obs_variable = np.full(len(status), -1) if variables.obs is None else variables.obs
        diagnostics["variables"] = {
            name: _summary(
                problem, members, outcome, seen, valid & (variables.state == i), obs_variable == i
            )
            for i, name in enumerate(variables.names)
        }

    fields = {
        "analysis_mean": outcome.mean[:n],
        "analysis_spread": np.sqrt(outcome.variance[:n]),
        "increment": outcome.mean[:n] - prior.mean[:n],
    }
    if prior.missing is not None:
        fields = {name: np.where(valid, values, np.nan) for name, values in fields.items()}
    arrays: dict[str, Array] = {
        name: values.reshape(problem.layout.shape) for name, values in fields.items()
    }
    arrays |= {"innovation": seen.innovation, "residual": seen.residual, "obs_status": status}
    return arrays | outcome.report.arrays, cast(Diagnostics, _finite(diagnostics))
