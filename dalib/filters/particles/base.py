"""What the particle filters share: weighing, resampling, and the warning of collapse."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import BlockProblem, Method, MethodReport, Needs, Update
from dalib.observations.network import Innovations

REVIEW = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138"
WEIGHING = frozenset(
    {"correlated_R", "obs_ensemble", "nonlinear_H", "lognormal", "robust_errors", "weights"}
)


def log_likelihood(obs: Innovations, misfit: Floats) -> Floats:
    """The log-likelihood of each member, from the observations less H of it, (k, p)."""
    return -obs.distribution.cost(obs.error.whiten(misfit)).sum(axis=-1)


@dataclass
class WeightReport(MethodReport):
    """The effective sample size, as a mean over some values of the state, and the largest weight."""

    values: int = 1
    members: int = 0
    collapse: str = ""  # the warning that these figures gave, and not one about global values

    def merged(self, other: MethodReport) -> MethodReport:
        both = super().merged(other)
        if not isinstance(other, WeightReport):
            return both
        values = self.values + other.values
        size = sum(r.values / values * r.figures["effective_sample_size"] for r in (self, other))
        mean = weight_report(np.array([size]), both.figures["largest_weight"], self.members)
        for r in (self, other):
            mean.warnings |= {code: text for code, text in r.warnings.items() if text != r.collapse}
        figures = both.figures | mean.figures
        return replace(mean, figures=figures, log_weights=self.log_weights, values=values)


def weight_report(sizes: Floats, largest: float, members: int) -> WeightReport:
    """`sizes` holds the effective sample size: one, or one for each value of the state."""
    figures = {"effective_sample_size": float(sizes.mean()), "largest_weight": largest}
    report = WeightReport(figures, values=len(sizes), members=members)
    if sizes.mean() < max(2, 0.01 * members):
        report.collapse = report.warnings["weight_collapse"] = (
            f"The weights have collapsed: {members} members count as {sizes.mean():.1f}. The spread "
            "means little. Use more members, fewer observations at a time, 'lnetf', or a Kalman filter."
        )
    return report


def weigh(block: BlockProblem, log_factor: Floats) -> tuple[Floats, MethodReport]:
    """The posterior weights, and the report that carries their logarithms."""
    prior, obs = block.prior, block.obs
    if obs.impossible is not None:
        log_factor = np.where(obs.impossible.any(axis=1), -np.inf, log_factor)
    before = 0 if prior.log_weights is None else prior.log_weights
    log_weights = weights.normalised(log_factor + before)
    w = np.exp(log_weights)
    report = weight_report(np.array([weights.effective_size(w)]), float(w.max()), len(w))
    report.log_weights = log_weights
    return w, report


def _jitter_root(X: Floats, w: Floats) -> Floats:
    # With all weight on one member the posterior has no width, and its copies would never part.
    shares = np.full(len(w), 1 / len(w)) if w.max() > 1 - 1e-10 else w
    return weights.compact_root(weights.scaled_perturbations(X, shares)[1])


class Weighing(Method, Update):
    """A filter that weighs each member by its likelihood."""

    features = WEIGHING
    kalman = "sampling"

    @property
    def needs(self) -> Needs:
        return replace(super().needs, exact_H=True)


class ParticleFilter(Weighing):
    """A filter that may move its members, weighs them, and resamples when the weights are uneven."""

    resampling: Literal["residual", "systematic", "multinomial"] = "residual"

    resample_below: float = Field(1.0, ge=0, le=1)
    """Resample when the effective share of members is below this. Otherwise `weights` are uneven."""

    jitter: float = Field(0.0, ge=0)
    """Noise on the copies that resampling makes, shaped like the posterior, in Scott's bandwidths."""

    def propose(self, prior: PriorEnsemble, obs: Innovations, rng: np.random.Generator) -> Floats:
        """Move prior.X, if the filter does, and return the log of the factor on each weight."""
        return log_likelihood(obs, obs.d - obs.Y)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, rng = block.prior, block.rng
        w, report = weigh(block, self.propose(prior, block.obs, rng))
        X, k = prior.X, len(w)
        resamples = self.resample_below == 1 or weights.effective_size(w) < self.resample_below * k
        report.figures["resampled"] = resamples
        if resamples:
            parents = weights.resample(w, self.resampling, rng)
            root = _jitter_root(X, w) if self.jitter else None
            X[:], report.log_weights = X[parents], None
            if root is not None:
                copies = np.flatnonzero(np.bincount(parents)[parents] > 1)
                bandwidth = self.jitter * k ** (-1 / (prior.size + 4))
                X[copies] += bandwidth * rng.standard_normal((len(copies), len(root))) @ root
        return report
