"""The local Gaussian mixture filter.

Among the k members, let C = S S' / (k - 1), b = S d / (k - 1), G = (I + h^2 C)^-1 and s^2 = 1 - h^2.
Kernel i moves from s e_i to G (s e_i + h^2 b), and its covariance becomes h^2 G / (k - 1). The log
of its weight is (k - 1) (s (G b)_i - s^2 (C G)_ii / 2).
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from dalib.core.types import Floats, Mask
from dalib.filters.base import Report
from dalib.filters.particles.base import weight_report
from dalib.filters.particles.lnetf import Transforming, report_of_sites
from dalib.kernels.gram import FORM_UP_TO
from dalib.kernels.mixing import mix_sites
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.equations import Batch, Kernel, scaled
from dalib.solvers.gain import refuse_large
from dalib.solvers.spectrum import Problems, Spectrum, Transform


@dataclass(frozen=True)
class _Kernels:
    h2: float
    figures: Floats  # for each site, the effective sample size and the largest weight

    def rule(self, problems: Problems) -> Transform:
        k, h2, s = problems.members, self.h2, (1 - self.h2) ** 0.5
        C = Spectrum(problems.S, floor=k - 1)
        U, g, identity = C.U, 1 / (1 + h2 * C.values / (k - 1)), np.eye(k)
        pull = ((C.project(problems.d[:, None]) * g[:, None]) @ U.mT)[:, 0]  # (k - 1) G b
        square = (U * U * (C.values * g)[:, None]).sum(axis=2)
        w = scipy.special.softmax(s * pull - s * s / 2 * square, axis=1)
        sites = slice(None) if problems.sites is None else problems.sites
        self.figures[sites] = np.column_stack([1 / (w * w).sum(axis=1), w.max(axis=1)])

        G, half = (identity + (U * (g**power - 1)[:, None]) @ U.mT for power in (1, 0.5))
        centre = G @ w[:, :, None]
        apart = (G - centre) * np.sqrt(k * w)[:, None]
        V, sigma, _ = np.linalg.svd(np.concatenate([h2**0.5 * half, s * apart], 2), False)
        return Transform(s * centre[:, :, 0] + h2 / (k - 1) * pull, V * sigma[:, None], V.mT, 0.0)

    def compiled(self, obs: Innovations) -> Kernel:
        S, d = scaled(obs)

        def kernel(batch: Batch, pending: Mask) -> int:
            return len(obs.Y) > FORM_UP_TO or mix_sites(
                *batch, S, d, self.h2, pending, self.figures
            )

        return kernel


class LocalMixture(Transforming):
    """The Gaussian mixture filter at each point. Members are transformed to its mean and covariance.

    The bandwidth runs from `lnetf` near 0 to `letkf` at 1.
    """

    name: Literal["local_mixture"] = "local_mixture"
    citation: ClassVar[str] = (
        "After Bocquet, Pires and Wu (2010), Monthly Weather Review 138, sections 5c and 5d"
    )

    bandwidth: float = Field(0.7, ge=0.01, le=1)
    """The kernels' spread over the ensemble's."""

    def _solve(self, X: Floats, obs: Innovations, domains: Domains) -> Report:
        refuse_large(self.name, len(X), "members")
        sites = len(domains.neighbourhoods.sites.points) if isinstance(domains, Local) else 1
        domains.update(X, obs, _Kernels(self.bandwidth**2, figures := np.empty((sites, 2))))
        if isinstance(domains, Local):
            return report_of_sites(figures, domains.neighbourhoods, len(X))
        return weight_report(figures[:, 0], float(figures[0, 1]), len(X))
