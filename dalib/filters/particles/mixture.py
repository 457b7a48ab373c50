"""The Gaussian mixture filters, global and local.

Among the k members, let C = S S' / (k - 1), b = S d / (k - 1), G = (I + h^2 C)^-1 and s^2 = 1 - h^2.
Kernel i moves from s e_i to G (s e_i + h^2 b), and its covariance becomes h^2 G / (k - 1). The log
of its weight is (k - 1) (s (G b)_i - s^2 (C G)_ii / 2).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import BlockProblem, MethodReport
from dalib.filters.particles.base import WEIGHING, Weighing, weigh
from dalib.filters.particles.lnetf import Transforming, record_weights
from dalib.kernels.columns import Batch
from dalib.kernels.direct import Distribution
from dalib.kernels.gram import FORM_UP_TO
from dalib.kernels.weighing import mix_domains
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains
from dalib.solvers.spectrum import Problems, Spectrum, Transform, accurate_spectrum


class GaussianMixture(Weighing):
    """Each member is the centre of a Gaussian kernel. Kernels are weighed, moved and drawn from.

    The bandwidth runs from a particle filter at 0 to a Kalman filter at 1. The centres are drawn
    towards their mean, so that the mixture has the ensemble's covariance.
    """

    name: Literal["gaussian_mixture"] = "gaussian_mixture"
    citation = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 5d"
    features = WEIGHING - {"robust_errors"}

    bandwidth: float | None = Field(None, gt=0, le=1)
    """The kernels' spread over the ensemble's. By default Scott's rule."""

    rank: int | None = Field(None, ge=1)
    """Give the kernels only this many leading directions of the ensemble, in the state's own units."""

    def _split(self, prior: PriorEnsemble, Y: Floats) -> tuple[Floats, Floats]:
        """A root of the covariance of [X, Y] in the kernels' directions, and its part in those."""
        both = np.hstack([prior.X, Y])
        A = weights.scaled_perturbations(both, prior.weights)[1]
        if self.rank is None:
            return weights.compact_root(A), both
        U, sigma, Vt = np.linalg.svd(A[:, : prior.size], full_matrices=False)
        rank = min(self.rank, max(int((sigma > 1e-12 * sigma[0]).sum()), 1))
        root = U[:, :rank].T @ A
        return root, both[:, : prior.size] @ Vt[:rank].T / np.maximum(sigma[:rank], 1e-300) @ root

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs = block.prior, block.obs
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
        w, report = weigh(block, -distance / 2)
        parents = weights.resample(w, "systematic", block.rng)
        draws = block.rng.standard_normal((k, len(F)))
        along = draws @ U
        moved = pull[parents] + along / np.sqrt(1 + values) - along
        X -= moved_in[:, : X.shape[1]]
        X[:], report.log_weights = X[parents] + (draws + moved @ U.T) @ F, None
        report.figures["bandwidth"] = float(h)
        return report


@dataclass(frozen=True)
class _Kernels:
    h2: float
    figures: Floats  # for each local domain, the effective sample size and the largest weight

    def rule(self, problems: Problems) -> Transform:
        k, h2, s = problems.members, self.h2, (1 - self.h2) ** 0.5
        C = Spectrum(problems.S, floor=k - 1)
        U, g, identity = C.U, 1 / (1 + h2 * C.values / (k - 1)), np.eye(k)
        pull = ((C.project(problems.d[:, None]) * g[:, None]) @ U.mT)[:, 0]  # (k - 1) G b
        square = (U * U * (C.values * g)[:, None]).sum(axis=2)
        w = scipy.special.softmax(s * pull - s * s / 2 * square, axis=1)
        record_weights(self.figures, problems, w)

        G, half = (identity + (U * (g**power - 1)[:, None]) @ U.mT for power in (1, 0.5))
        centre = G @ w[:, :, None]
        apart = (G - centre) * np.sqrt(k * w)[:, None]
        V, sigma, _ = np.linalg.svd(np.concatenate([h2**0.5 * half, s * apart], 2), False)
        return Transform(s * centre[:, :, 0] + h2 / (k - 1) * pull, V * sigma[:, None], V.mT, 0.0)

    def kernel(self, batch: Batch, S: Floats, d: Floats, errors: Distribution) -> int:
        return S.shape[1] > FORM_UP_TO or mix_domains(batch, S, d, self.h2, self.figures)


class LocalMixture(Transforming):
    """The Gaussian mixture filter at each point. Members are transformed to its mean and covariance.

    The bandwidth runs from `lnetf` near 0 to `letkf` at 1.
    """

    name: Literal["local_mixture"] = "local_mixture"
    citation = "After Bocquet, Pires and Wu (2010), Monthly Weather Review 138, sections 5c and 5d"
    reach = 0.8

    bandwidth: float = Field(0.7, ge=0.01, le=1)
    """The kernels' spread over the ensemble's."""

    def _transform(self, X: Floats, obs: Innovations, domains: Domains, figures: Floats) -> None:
        domains.update(X, obs, _Kernels(self.bandwidth**2, figures))
