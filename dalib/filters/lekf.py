"""The local ensemble Kalman filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.ensembles.prior import Prior
from dalib.filters.base import Report, Rotating
from dalib.filters.etkf import etkf_transform
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.spectrum import Problems, Transform


class LEKF(Rotating):
    """Local analysis in the eigenbasis of the background covariance around each point.

    With all eigenvectors it gives the LETKF's analysis, at a higher cost. It is here to compare.
    """

    name: Literal["lekf"] = "lekf"
    citation: ClassVar[str] = "Ott et al. (2004), Tellus 56A, as in Harlim (2006), section 3.1"
    needs_localization: ClassVar[bool] = True

    rank: int | None = Field(None, ge=1)
    """Keep only this many leading eigenvectors."""

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        assert isinstance(domains, Local)
        before, (k, n) = np.ascontiguousarray(prior.X.T), prior.X.shape
        patches = domains.towards(np.arange(n)).site_weights

        def transform(problems: Problems) -> Transform:
            # The patch is E diag(sigma) V'. In the basis V its covariance is sigma^2 / (k - 1), and
            # H is S' E / sigma; scaled by sigma, the analysis precision is k - 1 + E' S S' E.
            rows = patches[problems.sites]
            counts = np.diff(rows.indptr)
            slots = np.arange(counts.max()) < counts[:, None]
            patch = np.zeros((*slots.shape, k))
            patch[slots] = before[rows.indices]
            E, sigma, _ = np.linalg.svd(patch.mT, full_matrices=False)
            E = (E * (sigma > 1e-14 * sigma[:, :1])[:, None])[:, :, : self.rank]
            projected = Problems(E @ (E.mT @ problems.S), problems.d, problems.obs, problems.taper)
            return etkf_transform(projected)

        domains.solve(prior.X, obs, transform)
        return Report()
