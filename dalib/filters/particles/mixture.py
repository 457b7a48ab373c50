"""The Gaussian mixture filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report
from dalib.filters.particles.base import (
    WEIGHING,
    Weighing,
    weigh,
)
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains
from dalib.solvers.spectrum import accurate_spectrum


class GaussianMixture(Weighing):
    """Each member is the centre of a Gaussian kernel. Kernels are weighed, moved and drawn from.

    The bandwidth runs from a particle filter at 0 to a Kalman filter at 1. The centres are drawn
    towards their mean, so that the mixture has the ensemble's covariance.
    """

    name: Literal["gaussian_mixture"] = "gaussian_mixture"
    citation: ClassVar[str] = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 5d"
    features = WEIGHING - {"robust_errors"}

    bandwidth: float | None = Field(None, gt=0, le=1)
    """The kernels' spread over the ensemble's. By default Scott's rule."""

    rank: int | None = Field(None, ge=1)
    """Give the kernels only this many leading directions of the ensemble, in the state's own units."""

    def _split(self, prior: Prior, Y: Floats) -> tuple[Floats, Floats]:
        """Of [X, Y]: a root of its covariance in the kernels' directions, and its part in those."""
        both = np.hstack([prior.X, Y])
        A = weights.scaled_perturbations(both, prior.weights)[1]
        if self.rank is None:
            return weights.compact_root(A), both
        U, sigma, Vt = np.linalg.svd(A[:, : prior.size], full_matrices=False)
        rank = min(self.rank, max(int((sigma > 1e-12 * sigma[0]).sum()), 1))
        root = U[:, :rank].T @ A
        return root, both[:, : prior.size] @ Vt[:rank].T / np.maximum(sigma[:rank], 1e-300) @ root

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        X, k = prior.X, len(prior.X)
        h = self.bandwidth or k ** (-1 / (min(prior.size, k - 1, self.rank or k) + 4))
        # The kernel is F'F, and HF'HF in the space of the observations.
        root, within = self._split(prior, obs.Y)
        F, HF = np.hsplit(h * root, [X.shape[1]])
        S = obs.error.whiten(HF)
        values, U, SU = (part[0] for part in accurate_spectrum(S[None], min(S.shape), 1.0))
        shrink = (1 - h * h) ** 0.5
        moved_in = (1 - shrink) * within
        misfit = obs.error.whiten(obs.d - (obs.Y - moved_in[:, X.shape[1] :]))
        pull, is_seen = misfit @ SU / (1 + values), values > 1e-12
        distance = np.where(is_seen, pull**2 * (1 + 1 / values), 0).sum(axis=1)
        if self.rank is not None:  # only then do the members' misfits differ outside the span of S
            basis = (SU / np.sqrt(values))[:, is_seen]
            distance += np.square(misfit - misfit @ basis @ basis.T).sum(axis=1)
        w, report = weigh(prior, obs, -distance / 2)
        parents, draws = weights.resample(w, "systematic", rng), rng.standard_normal((k, len(F)))
        along = draws @ U
        moved = pull[parents] + along / np.sqrt(1 + values) - along
        X -= moved_in[:, : X.shape[1]]
        X[:], report.log_weights = X[parents] + (draws + moved @ U.T) @ F, None
        report.figures["bandwidth"] = float(h)
        return report
