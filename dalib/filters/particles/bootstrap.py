"""Particle filters that weigh the background as it is, and differ in how they draw anew."""

from dataclasses import replace
from typing import Literal

from dalib.ensembles import weights
from dalib.filters.base import BlockProblem, MethodReport, Needs
from dalib.filters.particles.base import REVIEW, ParticleFilter, Weighing, log_likelihood, weigh

# They sum to 1 and so do their squares, which keeps the mean and the covariance.
_MERGING = (3 / 4, (13**0.5 + 1) / 8, -(13**0.5 - 1) / 8)


class BootstrapPF(ParticleFilter):
    """Bootstrap particle filter: exact for any prior as the members grow, but it needs very many."""

    name: Literal["bootstrap_pf"] = "bootstrap_pf"
    citation = f"{REVIEW}, section 2c"

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=self.jitter > 0)


class MergingPF(Weighing):
    """Merging particle filter: each new member blends three resampled ones, so none is a copy.

    It keeps the posterior's mean and covariance, but not its shape.
    """

    name: Literal["merging_pf"] = "merging_pf"
    citation = f"Nakano, Ueno and Higuchi (2007), as in {REVIEW}, section 6d"

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=False)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs, rng = block.prior, block.obs, block.rng
        w, report = weigh(block, log_likelihood(obs, obs.d - obs.Y))
        parents = [rng.permutation(weights.resample(w, "systematic", rng)) for _ in _MERGING]
        blended = sum(share * prior.X[rows] for share, rows in zip(_MERGING, parents, strict=True))
        prior.X[:], report.log_weights = blended, None
        return report


class GaussianResamplingPF(Weighing):
    """Particle weights give the posterior's mean and covariance; members are drawn from that Gaussian."""

    name: Literal["gaussian_resampling_pf"] = "gaussian_resampling_pf"
    citation = f"Xiong, Navon and Uzunoglu (2006), as in {REVIEW}, section 6d"

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs, rng = block.prior, block.obs, block.rng
        w, report = weigh(block, log_likelihood(obs, obs.d - obs.Y))
        mean, A = weights.scaled_perturbations(prior.X, w)
        root = weights.compact_root(A)
        draws = rng.standard_normal((len(w), len(root)))
        prior.X[:], report.log_weights = mean + (draws - draws.mean(axis=0)) @ root, None
        return report
