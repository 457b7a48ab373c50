"""The Gaussian mixture filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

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

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        X, k = prior.X, len(prior.X)
        h = self.bandwidth or k ** (-1 / (min(prior.size, k - 1) + 4))
        # The kernel is F'F, and HF'HF in the space of the observations.
        A = h * weights.scaled_perturbations(np.hstack([X, obs.Y]), prior.weights)[1]
        F, HF = np.hsplit(weights.compact_root(A), [X.shape[1]])
        S = obs.error.whiten(HF)
        values, U, SU = (part[0] for part in accurate_spectrum(S[None], min(S.shape), 1.0))
        shrink = (1 - h * h) ** 0.5
        # Misfits differ between members only within the span of S.
        pull = obs.error.whiten(obs.d - shrink * obs.Y) @ SU / (1 + values)
        distance = np.where(values > 1e-12, pull**2 * (1 + 1 / values), 0).sum(axis=1)
        w, report = weigh(prior, obs, -distance / 2)
        parents, draws = weights.resample(w, "systematic", rng), rng.standard_normal((k, len(F)))
        along = draws @ U
        moved = pull[parents] + along / np.sqrt(1 + values) - along
        X[:], report.log_weights = shrink * X[parents] + (draws + moved @ U.T) @ F, None
        report.figures["bandwidth"] = float(h)
        return report
