"""The Gaussian mixture filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.ensembles import weights
from dalib.ensembles.prior import Prior
from dalib.filters.base import Method, Report
from dalib.filters.particles.base import (
    WEIGHING,
    weigh,
)
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains


class GaussianMixture(Method):
    """Each member is the centre of a Gaussian kernel. Kernels are weighed, moved and drawn from.

    The bandwidth runs from a particle filter at 0 to a Kalman filter at 1. The centres are drawn
    towards their mean, so that the mixture has the ensemble's covariance.
    """

    name: Literal["gaussian_mixture"] = "gaussian_mixture"
    citation: ClassVar[str] = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 5d"
    features = WEIGHING - {"robust_errors"}
    kalman = "sampling"

    bandwidth: float | None = Field(None, gt=0, le=1)
    """The kernels' spread over the ensemble's. By default Scott's rule."""

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        X, k = prior.X, len(prior.X)
        h = self.bandwidth or k ** (-1 / (min(prior.size, k - 1) + 4))
        F = h * weights.compact_root(
            weights.scaled_perturbations(X, prior.weights)[1]
        )  # the kernel is F'F
        U, sigma, Vt = np.linalg.svd(obs.error.whiten(obs.operator(F)), full_matrices=False)
        shrink = (1 - h * h) ** 0.5
        # Misfits differ between members only within the span of V.
        misfit = obs.error.whiten(obs.d - shrink * obs.Y) @ Vt.T
        w, report = weigh(prior, -(misfit**2 / (1 + sigma**2)).sum(axis=1) / 2)
        parents, draws = weights.resample(w, "systematic", rng), rng.standard_normal((k, len(F)))
        along = draws @ U
        moved = misfit[parents] * sigma / (1 + sigma**2) + along / np.sqrt(1 + sigma**2) - along
        X[:], report.log_weights = shrink * X[parents] + (draws + moved @ U.T) @ F, None
        report.figures["bandwidth"] = float(h)
        return report
