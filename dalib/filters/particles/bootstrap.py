"""Particle filters that weigh the background as it is, and differ in how they draw anew."""

from typing import ClassVar, Literal

import numpy as np

from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report
from dalib.filters.particles.base import (
    ParticleFilter,
    Weighing,
    log_likelihood,
    weigh,
)
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains

_REVIEW = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138"
# They sum to 1 and so do their squares, which keeps the mean and the covariance.
_MERGING = (3 / 4, (13**0.5 + 1) / 8, -(13**0.5 - 1) / 8)


class BootstrapPF(ParticleFilter):
    """Bootstrap particle filter: exact for any prior as the members grow, but it needs very many."""

    name: Literal["bootstrap_pf"] = "bootstrap_pf"
    citation: ClassVar[str] = f"{_REVIEW}, section 2c"

    def propose(self, prior: Prior, obs: Innovations, rng: np.random.Generator) -> Floats:
        return log_likelihood(obs, obs.d - obs.Y)


class MergingPF(Weighing):
    """Merging particle filter: each new member blends three resampled ones, so none is a copy.

    It keeps the posterior's mean and covariance, but not its shape.
    """

    name: Literal["merging_pf"] = "merging_pf"
    citation: ClassVar[str] = f"Nakano, Ueno and Higuchi (2007), as in {_REVIEW}, section 6d"

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        w, report = weigh(prior, obs, log_likelihood(obs, obs.d - obs.Y))
        parents = [rng.permutation(weights.resample(w, "systematic", rng)) for _ in _MERGING]
        prior.X[:] = sum(
            share * prior.X[chosen] for share, chosen in zip(_MERGING, parents, strict=True)
        )
        report.log_weights = None
        return report


class GaussianResamplingPF(Weighing):
    """Particle weights give the posterior's mean and covariance; members are drawn from that Gaussian."""

    name: Literal["gaussian_resampling_pf"] = "gaussian_resampling_pf"
    citation: ClassVar[str] = f"Xiong, Navon and Uzunoglu (2006), as in {_REVIEW}, section 6d"

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        w, report = weigh(prior, obs, log_likelihood(obs, obs.d - obs.Y))
        mean, A = weights.scaled_perturbations(prior.X, w)
        root = weights.compact_root(A)
        draws = rng.standard_normal((len(w), len(root)))
        prior.X[:], report.log_weights = mean + (draws - draws.mean(axis=0)) @ root, None
        return report
