"""From the outcome of the pipeline to the arrays and diagnostics of a result."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dalib.analysis.diagnostics.warnings import find_warnings
from dalib.analysis.inputs.problem import Problem
from dalib.analysis.pipeline import Outcome, Pipeline
from dalib.core.options import plain
from dalib.core.report import Desroziers, Diagnostics, Fit
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import variance_of
from dalib.ensembles.scores import crps, mean_of, rank_histogram, rms, root_mean
from dalib.observations.screening import ObsStatus


@dataclass(frozen=True)
class _Departures:
    """Each of shape (p,). The variances are those of `additive`."""

    innovation: Floats
    residual: Floats
    additive: Floats  # the innovation, or with lognormal errors that of the logarithms
    background_variance: Floats
    error_variance: Floats
    lognormal: bool

    def fit(self, chosen: Mask) -> Fit:
        d = self.innovation[chosen]
        expected = self.background_variance[chosen] + self.error_variance[chosen]
        return {
            "n_obs_used": len(d),
            "innovation_mean": mean_of(d),
            "innovation_rms": rms(d),
            "residual_rms": rms(self.residual[chosen]),
            "chi2_per_obs": mean_of(self.additive[chosen] ** 2 / expected),
        }

    def desroziers(self, used: Mask) -> Desroziers:
        used = used & (not self.lognormal)
        d, residual = self.innovation[used], self.residual[used]
        return {
            "obs_variance": mean_of(residual * d),
            "assumed_obs_variance": mean_of(self.error_variance[used]),
            "background_variance": mean_of((d - residual) * d),
            "assumed_background_variance": mean_of(self.background_variance[used]),
        }


def _summary(
    problem: Problem, members: Array, outcome: Outcome, seen: _Departures, columns: Mask, obs: Mask
) -> dict[str, Any]:
    n, used = len(columns), obs & (outcome.status == ObsStatus.USED)
    chosen = slice(None) if columns.all() else columns
    summary: dict[str, Any] = {
        "n_obs": int(obs.sum()),
        **seen.fit(used),
        "background_spread": root_mean(outcome.background.variance[:n][chosen]),
        "analysis_spread": root_mean(outcome.variance[:n][chosen]),
        "desroziers": seen.desroziers(used),
    }
    withheld = obs & (outcome.status == ObsStatus.EVALUATE_ONLY)
    if withheld.any():
        summary["evaluated"] = seen.fit(withheld)
    if problem.truth is not None:
        truth, scored = problem.truth, columns & ~np.isnan(problem.truth)
        summary["background_rmse"] = rms((outcome.background.mean[:n] - truth)[scored])
        summary["analysis_rmse"] = rms((outcome.mean[:n] - truth)[scored])
        summary["background_crps"] = crps(members, truth, scored, problem.carried.log_weights)
        summary["analysis_crps"] = crps(outcome.members, truth, scored, outcome.carried.log_weights)
    return summary


def _extras(
    problem: Problem, pipeline: Pipeline, outcome: Outcome, residual: Floats
) -> dict[str, Array]:
    """What a cycling caller sends again, and the weights of a robust error law."""
    extras, carried, k = {}, outcome.carried, problem.layout.members
    if "weights" in pipeline.options.method.features:
        extras["log_weights"] = (
            np.full(k, -np.log(k)) if carried.log_weights is None else carried.log_weights
        )
        extras["weights"] = np.exp(extras["log_weights"])
    if (factor := carried.inflation_factor) is not None:
        extras["inflation_factor"] = factor.reshape(problem.layout.shape if factor.ndim else ())
    if (law := pipeline.options.obs_error).name != "gaussian":
        weight = law.weight(residual / problem.network.error.std)
        extras["obs_weight"] = np.where(outcome.status == ObsStatus.USED, weight, 0.0)
    return extras


def report(
    problem: Problem, pipeline: Pipeline, members: Array, outcome: Outcome
) -> tuple[dict[str, Array], Diagnostics]:
    """Every array of the result but the analysis itself, and the diagnostics."""
    setup, prior, status, obs = pipeline.setup, outcome.background, outcome.status, outcome.seen
    n, variables = setup.size, problem.positions.variables
    valid = np.ones(n, np.bool_) if prior.missing is None else ~prior.missing[:n]
    unknown = (status == ObsStatus.BACKGROUND_MISSING) | (
        False if setup.outside is None else setup.outside
    )
    observed = np.where(unknown, np.nan, problem.observations)
    seen = _Departures(
        observed - setup.operator(prior.mean),
        observed - setup.operator(outcome.mean),
        obs.d,
        variance_of(obs.Y, prior.log_weights),
        obs.error.variance,
        "lognormal" in setup.features,
    )
    used = status == ObsStatus.USED
    diagnostics = {
        **_summary(problem, members, outcome, seen, valid, np.ones(len(status), np.bool_)),
        "dfs": outcome.dfs,
        "rank_histogram": rank_histogram(obs.Y, obs.d, obs.error.std, prior.weights, used).tolist(),
        "obs_counts": {code.name.lower(): int((status == code).sum()) for code in ObsStatus},
        "n_unreached": 0 if outcome.unreached is None else int(outcome.unreached[:n].sum()),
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
    return arrays | _extras(problem, pipeline, outcome, seen.residual), cast(
        Diagnostics, plain(diagnostics)
    )
