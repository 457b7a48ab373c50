"""The local ensemble Kalman filter."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report, Rotating
from dalib.kernels.gram import FORM_UP_TO
from dalib.kernels.lanes import LANES, lane_table
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.truncating import leading_vectors, truncate_sites
from dalib.localization.index import Neighbourhoods
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.equations import Batch, Kernel, Solvable, scaled
from dalib.solvers.influence import Reads, Updated
from dalib.solvers.kalman import etkf_transform
from dalib.solvers.spectrum import Problems, Transform


def _in_patch(domains: Local) -> Floats:
    """Kinds of value by kinds of site: a site's own kind, and those observed for it."""
    geometry = domains.neighbourhoods.geometry
    included = np.eye(geometry.allowed.shape[1])
    np.maximum.at(included, geometry.own_kind, geometry.allowed[geometry.obs_kind])
    return included


@dataclass(frozen=True)
class _Truncated:
    rank: int
    before: Floats  # (n, k): the perturbations
    patches: Neighbourhoods  # of the same sites, among those

    def rule(self, problems: Problems) -> Transform:
        # The patch is E diag(sigma) V'. In the basis V its covariance is sigma^2 / (k - 1), and
        # H is S' E / sigma; scaled by sigma, the analysis precision is k - 1 + E' S S' E.
        assert problems.sites is not None
        first = int(problems.sites.min())
        found = self.patches.between(first, int(problems.sites.max()) + 1)
        rows = sparse.vstack(list(map(self.patches.rows_of, found)), "csr")[problems.sites - first]
        counts = np.diff(rows.indptr)
        slots = np.arange(max(counts.max(), 1)) < counts[:, None]
        patch = np.zeros((*slots.shape, problems.members))
        patch[slots] = self.before[rows.indices]
        E, sigma, _ = np.linalg.svd(patch.mT, full_matrices=False)
        # With all eigenvectors nothing is cut, also of an observation that reads beyond the patch.
        cuts = (sigma > 1e-14 * sigma[:, :1])[:, self.rank :].any(axis=1)
        E = E[:, :, : self.rank]
        S = np.where(cuts[:, None, None], E @ (E.mT @ problems.S), problems.S)
        return etkf_transform(replace(problems, S=S))

    def compiled(self, obs: Innovations) -> Kernel:
        (S, d), k, nothing = scaled(obs), len(obs.Y), np.zeros(len(self.before))
        each = self.rank * k + 1  # rows for a group of sites

        def kernel(batch: Batch, pending: Mask) -> int:
            if k > FORM_UP_TO:
                return 1
            near = Neighbours(*batch[3])
            E = lane_table((len(near.start) - 1) * each)
            for patch in self.patches.between(near.first, int(self.patches.sites_of(near)[-1]) + 1):
                own = E[(patch.first - near.first) // LANES * each :]
                leading_vectors(patch[:], self.before, nothing, self.rank, own)
            return truncate_sites(*batch, S, d, self.rank, E, pending)

        return kernel


class LEKF(Rotating):
    """Local analysis in the eigenbasis of the background covariance around each point.

    With all eigenvectors and no `average` it gives the LETKF's analysis. It is here to compare.
    """

    name: Literal["lekf"] = "lekf"
    citation: ClassVar[str] = "Ott et al. (2004), Tellus 56A, as in Harlim (2006), section 3.1"
    needs_localization: ClassVar[bool] = True
    sitewise = transforms_alone = True

    rank: int | None = Field(None, ge=1)
    """Keep only this many leading eigenvectors."""

    average: float | None = Field(None, gt=0, le=1)
    """Give each value the mean of its analyses at the points within this share of the radius."""

    @property
    def is_sitewise(self) -> bool:
        return self.average is None

    @property
    def looks_around(self) -> bool:
        return self.rank is not None or self.average is not None

    def _equations(self, prior: Prior, domains: Local) -> Solvable:
        if self.rank is None or self.rank >= len(prior.X) - 1:
            return self.root
        known, places = domains.with_around(prior)
        patches = domains.neighbourhoods.towards(places, _in_patch(domains))
        _ = patches.sources, patches.reached  # before threads share them
        return _Truncated(self.rank, np.array(known.X.T, order="C"), patches)

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        if not isinstance(domains, Local):
            return Report(domains.update(prior.X, obs, self.root))
        equations = self._equations(prior, domains)
        if self.average is None:
            return Report(domains.update(prior.X, obs, equations))
        return Report(changed=domains.averaged(prior.X, obs, equations, self.average, prior.size))

    def influence(self, obs: Innovations, reads: Reads, updated: Updated | None) -> Floats | None:
        """Not known where each point's patch cuts the gain in its own way, or gains are averaged."""
        is_whole = self.average is None and (self.rank is None or self.rank >= len(obs.Y) - 1)
        return super().influence(obs, reads, updated) if is_whole else None
