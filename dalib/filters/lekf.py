"""The local ensemble Kalman filter."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Floats
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report, Rotating
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.influence import Reads, Updated
from dalib.solvers.kalman import etkf_transform
from dalib.solvers.spectrum import Problems, Transform


def _in_patch(domains: Local) -> Floats:
    """Kinds of value by kinds of site: a site's own kind, and those observed for it."""
    geometry = domains.neighbourhoods.geometry
    included = np.eye(geometry.allowed.shape[1])
    np.maximum.at(included, geometry.own_kind, geometry.allowed[geometry.obs_kind])
    return included


class LEKF(Rotating):
    """Local analysis in the eigenbasis of the background covariance around each point.

    With all eigenvectors it gives the LETKF's analysis. It is here to compare.
    """

    name: Literal["lekf"] = "lekf"
    citation: ClassVar[str] = "Ott et al. (2004), Tellus 56A, as in Harlim (2006), section 3.1"
    needs_localization: ClassVar[bool] = True
    sitewise = transforms_alone = True

    rank: int | None = Field(None, ge=1)
    """Keep only this many leading eigenvectors."""

    @property
    def is_sitewise(self) -> bool:
        return self.rank is None

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        assert isinstance(domains, Local)
        if self.rank is None:
            return Report(domains.update(prior.X, obs, self.root))
        before, k = np.ascontiguousarray(prior.X[:, : prior.size].T), len(prior.X)
        patches = domains.towards(np.arange(prior.size), _in_patch(domains)).site_weights

        def transform(problems: Problems) -> Transform:
            # The patch is E diag(sigma) V'. In the basis V its covariance is sigma^2 / (k - 1), and
            # H is S' E / sigma; scaled by sigma, the analysis precision is k - 1 + E' S S' E.
            rows = patches[problems.sites]
            counts = np.diff(rows.indptr)
            slots = np.arange(max(counts.max(), 1)) < counts[:, None]
            patch = np.zeros((*slots.shape, k))
            patch[slots] = before[rows.indices]
            E, sigma, _ = np.linalg.svd(patch.mT, full_matrices=False)
            # With all eigenvectors nothing is cut, also of an observation that reads beyond the patch.
            cuts = (sigma > 1e-14 * sigma[:, :1])[:, self.rank :].any(axis=1)
            E = E[:, :, : self.rank]
            S = np.where(cuts[:, None, None], E @ (E.mT @ problems.S), problems.S)
            return etkf_transform(replace(problems, S=S))

        domains.solve(prior.X, obs, transform)
        return Report()

    def influence(self, obs: Innovations, reads: Reads, updated: Updated | None) -> float | None:
        """Not known where each point's patch cuts the gain in its own way."""
        is_whole = self.rank is None or self.rank >= len(obs.Y) - 1
        return super().influence(obs, reads, updated) if is_whole else None
