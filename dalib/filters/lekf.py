"""The local ensemble Kalman filter."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from dalib.core.types import Floats
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import KALMAN, BlockProblem, MethodReport, Needs, Rotating, TransformFilter
from dalib.kernels import lanes
from dalib.kernels.columns import Batch
from dalib.kernels.direct import Distribution
from dalib.kernels.eigenvectors import leading_vectors, truncate_domains
from dalib.kernels.gram import FORM_UP_TO
from dalib.kernels.lanes import LANES
from dalib.kernels.neighbours import Neighbours
from dalib.localization.index import Neighbourhoods
from dalib.solvers.domains import Local
from dalib.solvers.equations import Solvable
from dalib.solvers.influence import DfsProblem
from dalib.solvers.spectrum import Problems, Transform, etkf_transform


def _in_patch(domains: Local) -> Floats:
    """Kinds of value by kinds of local domain: 1 for its own kind, and those observed for it."""
    geometry = domains.neighbourhoods.geometry
    included = np.eye(geometry.allowed.shape[1])
    np.maximum.at(included, geometry.own_kind, geometry.allowed[geometry.obs_kind])
    return included


@dataclass(frozen=True)
class _Truncated:
    rank: int
    before: Floats  # (n, k): the perturbations
    zeros: Floats  # (n,): in the place of innovations
    patches: Neighbourhoods  # of the same local domains, among those

    def rule(self, problems: Problems) -> Transform:
        # The patch is E diag(sigma) V'. In the basis V its covariance is sigma^2 / (k - 1), and
        # H is S' E / sigma; scaled by sigma, the analysis precision is k - 1 + E' S S' E.
        assert problems.domains is not None
        first = int(problems.domains.min())
        batches = self.patches.between(first, int(problems.domains.max()) + 1)
        rows = sparse.vstack(list(map(self.patches.rows_of, batches)), "csr")
        rows = rows[problems.domains - first]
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

    def kernel(self, batch: Batch, S: Floats, d: Floats, errors: Distribution) -> int:
        k, near = S.shape[1], Neighbours(*batch[-1])
        if k > FORM_UP_TO:
            return 1
        each = self.rank * k + 1  # rows for a group of local domains
        E = lanes.zeros((len(near.start) - 1) * each)
        for patch in self.patches.between(near.first, int(self.patches.domains_of(near)[-1]) + 1):
            vectors = E[(patch.first - near.first) // LANES * each :]
            leading_vectors(patch[:], self.before, self.zeros, self.rank, vectors)
        return truncate_domains(batch, S, d, self.rank, E)


class LEKF(Rotating, TransformFilter):
    """Local analysis in the eigenbasis of the background covariance around each point.

    With all eigenvectors and no `average` it gives the LETKF's analysis. It is here to compare.
    """

    name: Literal["lekf"] = "lekf"
    citation = "Ott et al. (2004), Tellus 56A, as in Harlim (2006), section 3.1"
    features = KALMAN

    rank: int | None = Field(None, ge=1)
    """Keep only this many leading eigenvectors."""

    average: float | None = Field(None, gt=0, le=1)
    """Give each value the mean of its analyses at the points within this share of the radius."""

    @property
    def needs(self) -> Needs:
        averages = self.average is not None
        halo = averages or self.rank is not None
        return replace(super().needs, localization=True, whole_state=averages, halo=halo)

    def _equations(self, prior: PriorEnsemble, domains: Local) -> Solvable:
        if self.rank is None or self.rank >= len(prior.X) - 1:
            return self.root
        known, at = domains.with_halo(prior)
        patches = domains.neighbourhoods.towards(at, _in_patch(domains))
        _ = patches.sources, patches.reached  # before threads share them
        return _Truncated(self.rank, np.array(known.X.T, order="C"), np.zeros(len(at)), patches)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs, domains = block.prior, block.obs, block.domains
        if not isinstance(domains, Local):
            return super().update(block)
        equations = self._equations(prior, domains)
        if self.average is None:
            return MethodReport(counts=domains.update(prior.X, obs, equations))
        changed = domains.averaged(prior.X, obs, equations, self.average, prior.size)
        return MethodReport(changed=changed)

    def dfs(self, block: DfsProblem) -> Floats | None:
        """It is not known where each point's patch cuts the gain in its own way, or gains are averaged."""
        is_whole = self.average is None and (self.rank is None or self.rank >= len(block.X) - 1)
        return super().dfs(block) if is_whole else None
