"""The transform filter with a heavy-tailed background term."""

from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import NumericalError
from dalib.core.types import Floats
from dalib.filters import base
from dalib.filters.base import BlockProblem, CovarianceTerms, MethodReport
from dalib.kernels.problem import prior_curvatures
from dalib.solvers.domains import Local
from dalib.solvers.equations import Equations, global_problem, with_robust_weights
from dalib.solvers.spectrum import Problems, Spectrum, Transform


def radial_transform(C: Spectrum, w: Floats, across: Floats, along: Floats) -> Transform:
    """The transform for the Hessian C + across I + along w w' / |w|^2, with w in C's eigenbasis.

    Its inverse is G G' with G = D^(-1/2) (I + c u u'). The symmetric root is taken from the
    singular values of G, which keeps it accurate however large C is.
    """
    k, root_d = C.U.shape[1], np.sqrt(C.values + across)
    length = np.linalg.norm(w, axis=1, keepdims=True)
    u = w / np.where(length > 0, length, 1) / root_d
    stretch = np.sqrt(1 + along * (u * u).sum(axis=1, keepdims=True))
    c = -along / (stretch * (1 + stretch))
    G = (np.eye(w.shape[1]) + (c * u)[:, :, None] * u[:, None]) / root_d[:, :, None]
    directions, roots, _ = np.linalg.svd(G)
    weights = (C.U @ w[:, :, None])[:, :, 0]
    factors, scale = (k - 1) ** 0.5 * roots, np.sqrt((k - 1) / across)
    return Transform.symmetric(weights, C.U @ directions, factors, scale)


class HeavyTailed(base.Rotating, base.TransformFilter):
    """A method with Harlim and Hunt's background term."""

    alpha: float = Field(1.0, ge=0)
    """How heavy the tails are. 0 gives the ETKF."""

    beta: float = Field(0.5, ge=0, le=0.5)
    """The shape of the tails: 0.5 is exponential, 0 Gaussian."""

    gamma: float = Field(1.0, gt=0)
    """Acts near the mean as a factor on the background covariance."""

    @property
    def covariance(self) -> CovarianceTerms:
        return CovarianceTerms(ensemble_share=self.gamma)

    @property
    def root(self) -> Equations:
        return Equations(self.transform, prior=(self.alpha, self.beta, self.gamma))

    def background_cost(self, r: Floats, members: int) -> Floats:
        return (members - 1) * r**2 / (2 * (self.gamma + self.alpha * r ** (2 * self.beta)))

    def transform(self, problems: Problems) -> Transform:
        """The minimum solves (C + g'(r)/r) w = b with |w| = r: one scalar root for each problem.

        r / |w| is concave in r, so Newton's steps from 0 rise to the root and never pass it.
        """
        C, k = Spectrum(problems.S), problems.members
        b = C.project(problems.d[:, None])[:, 0]
        r, moving = np.zeros((len(b), 1)), np.ones((len(b), 1), np.bool_)
        for _ in range(200):
            curvatures = prior_curvatures(self.alpha * r ** (2 * self.beta), self.beta, self.gamma)
            across, along = (k - 1) * curvatures[0], (k - 1) * curvatures[1]
            w = b / (C.values + across)
            length = np.sqrt((w * w).sum(axis=1, keepdims=True))
            moving &= length - r > 1e-15 * r
            if not moving.any():
                return radial_transform(C, w, across, along)
            bend = (w * w / (C.values + across)).sum(axis=1, keepdims=True) / length**2
            r = np.where(moving, r + (length - r) / (1 + along * bend), r)
        raise NumericalError(
            "The minimum of the non-Gaussian cost was not found. The innovations are far beyond "
            "the ensemble's spread; check the units of the observations, or lower method.alpha."
        )


class NonGaussianETKF(HeavyTailed):
    """Transform filter whose background term grows more slowly than a Gaussian's far from the mean.

    It follows observations that surprise the ensemble, and so needs little or no inflation. The
    term is (k-1) r^2 / (2 (gamma + alpha r^(2 beta))), with r the length of the weight vector.
    """

    name: Literal["nongaussian_etkf"] = "nongaussian_etkf"
    citation = "Harlim and Hunt (2007), Tellus 59A, equations 18 and 21"
    kalman = "near"

    def update(self, block: BlockProblem) -> MethodReport:
        obs, domains = block.obs, block.domains
        if isinstance(domains, Local):
            return super().update(block)
        transform = with_robust_weights(self.transform, obs)(global_problem(obs))
        domains.apply(block.prior.X, transform)
        norm, factor = np.linalg.norm(transform.weights), np.square(transform.scale).item()
        return MethodReport({"weight_norm": float(norm), "effective_inflation": float(factor)})
