"""Three-dimensional variational analysis."""

from dataclasses import dataclass
from functools import partial
from operator import matmul
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dalib.core.covariance import Covariance, VectorOrTable, as_covariance
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import variance_of
from dalib.filters import base
from dalib.filters.base import Among, BlockProblem, MethodReport, Needs, Setup, Update
from dalib.kernels.neighbours import Neighbours
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.equations import KALMAN_ROOT
from dalib.solvers.gain import Gain, lost_in_rounding, refuse_large, static_blocks
from dalib.solvers.influence import DfsProblem, diagonal_by_domain, diagonal_of, entries, probes_of
from dalib.solvers.spectrum import Problems


class Var3D(base.Method):
    """3D-Var with a static B, or a hybrid of it and the ensemble's covariance.

    H is linear, so the minimum is solved for directly. With a static B each member is analysed on
    its own, and one is enough. A hybrid analyses the mean, and takes its perturbations from the
    ETKF. Localization tapers the ensemble's covariance; where its weights are not those of a
    covariance, they multiply the inverse of R in an analysis at each point.
    """

    name: Literal["3dvar"] = "3dvar"
    citation = "Lorenc (1986), QJRMS 112; the hybrid as in Hamill and Snyder (2000)"
    features = base.LINEAR | {"localization"}
    kalman = "no"
    reach = 1.6

    B: VectorOrTable | None = None
    """The static covariance: one variance, one for each value, or the matrix. It may be singular."""

    scale: float = Field(1.0, gt=0)
    """A factor on B."""

    ensemble_weight: float = Field(0.0, ge=0, le=1)
    """The share of the ensemble's covariance, which localization tapers."""

    @property
    def needs(self) -> Needs:
        is_matrix = bool(isinstance(self.B, list) and self.B and isinstance(self.B[0], list))
        return Needs(
            members=2 if self.ensemble_weight else 1,
            whole_state=is_matrix,  # which reaches beyond any radius
            rows_of_H=True,
            among_observations=True,
            from_model=(("B", "covariance"),),
        )

    @property
    def covariance(self) -> base.CovarianceTerms:
        return base.CovarianceTerms(self.ensemble_weight, added=self._static)

    def _static(self, size: int) -> Covariance:
        B = as_covariance(self.B, "method.B", size, definite=False)
        if B.matrix is not None:
            _ = B.factor
        return B.times(self.scale * (1 - self.ensemble_weight))

    def check(self, setup: Setup) -> None:
        as_covariance(self.B, "method.B", setup.network.size, definite=False)
        if setup.localization and not self.ensemble_weight:
            raise UnsupportedError(
                "In '3dvar', localization tapers the ensemble's covariance, but "
                "method.ensemble_weight is 0.",
                field="localization",
            )
        if self.ensemble_weight and (not setup.localization or "global_values" in setup.features):
            refuse_large(self.name, len(setup.network.error.variance), "observations")

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        update = _Variational(self.ensemble_weight)
        if self.ensemble_weight and update.has_one_gain(obs, domains := among()):
            update.pull = update.gain(obs, domains).pull(obs.d)[None]
        return update


@dataclass
class _Variational(base.ProbedUpdate):
    ensemble_weight: float
    # (1, p): (H B H' + R)^-1 d, unless B is static or each local domain has its own.
    pull: Floats | None = None
    probes: Floats | None = None

    def update(self, block: BlockProblem) -> MethodReport:
        X, obs, domains = block.prior.X, block.obs, block.domains
        columns = domains.subdomain.columns if domains.subdomain else None
        cross, static = self._static_blocks(obs, columns)
        if not self.ensemble_weight:
            X += Gain(cross, static, obs.error)(obs.d - obs.Y)
            return MethodReport()
        if self.pull is None:
            assert isinstance(domains, Local)
            increment = self._by_domain(X, cross, static, obs, domains)
        elif isinstance(domains, Local):
            increment = self._blended_times(cross, X, obs, domains, block.nearby(self.pull)[0])
        else:
            (pull,) = block.nearby(self.pull)
            increment = cross @ pull + (self.ensemble_weight / (len(X) - 1) * obs.Y @ pull) @ X
        domains.update(X, obs, KALMAN_ROOT)
        X += increment - X.mean(axis=0)
        return MethodReport({"by_site": True} if self.pull is None else {}, changed=increment != 0)

    def find_probes(self, obs: Innovations, among: Domains) -> Floats | None:
        if self.ensemble_weight and self.pull is None:
            return None
        gain, std = self.gain(obs, among), obs.error.std
        return probes_of(lambda rows: gain.pull(rows * std), len(std))

    def dfs(self, block: DfsProblem) -> Floats:
        obs, domains = block.obs, block.domains
        cross, static = self._static_blocks(obs, block.columns)
        cross = static if block.columns is None else cross
        if not isinstance(domains, Local):
            gain = partial(matmul, self._among(static, obs, domains))
        elif self.pull is None:
            return diagonal_by_domain(block, partial(self._domain_gains, block.X, cross, static))
        else:
            gain = partial(self._blended_times, cross, block.X, obs, domains)
        return diagonal_of(block, gain, self.probes_for(block))

    def _blended_times(
        self, cross: Any, X: Floats, obs: Innovations, domains: Local, pulls: Floats
    ) -> Floats:
        """The blended B H' times pulls (p, ...), where `cross` is its static part."""
        return cross @ pulls + self.ensemble_weight * domains.covariance_times(X, obs.Y, pulls)

    def _static_blocks(self, obs: Innovations, columns: Ints | None) -> tuple[Any, Any]:
        assert obs.added is not None and obs.linear is not None
        return static_blocks(obs.added, obs.linear, len(obs.d), columns)

    def gain(self, obs: Innovations, among: Domains) -> Gain:
        _, static = self._static_blocks(obs, np.zeros(0, np.int64))
        return Gain(None, self._among(static, obs, among), obs.error)

    def _among(self, static: Any, obs: Innovations, among: Domains) -> Any:
        """The blended H B H'."""
        Y, share = obs.Y, self.ensemble_weight
        if isinstance(among, Local):
            return static + share * among.covariance_to_factor(Y)
        return static + share / (len(Y) - 1) * (Y.T @ Y) if share else static

    def has_one_gain(self, obs: Innovations, domains: Domains) -> bool:
        """Whether the localization, if any, leaves a covariance."""
        if not isinstance(domains, Local):
            return True
        signal = self.ensemble_weight * variance_of(obs.Y, None) / obs.error.variance
        return domains.neighbourhoods.geometry.is_covariance(float(signal.max()))

    def _by_domain(
        self, X: Floats, cross: Any, static: Any, obs: Innovations, domains: Local
    ) -> Floats:
        increment = np.zeros(X.shape[1])

        def work(near: Neighbours) -> None:
            for problems, columns in domains.stacks(obs, near):
                gains = self._domain_gains(X, cross, static, problems, columns)
                increment[columns] = (gains @ problems.d[:, :, None])[:, :, 0]

        domains.neighbourhoods.visit(work, domains.threads)
        return increment

    def _domain_gains(
        self, X: Floats, cross: Any, static: Any, problems: Problems, columns: Ints
    ) -> Floats:
        """(B, m, p): the gains of these columns on their local domains' whitened innovations."""
        S, whiten, near = problems.S, problems.whiten, problems.obs
        share = self.ensemble_weight / (len(X) - 1)
        total = whiten(whiten(entries(static, near, near)).mT) + share * S.mT @ S
        total += np.eye(S.shape[2])
        std = np.sqrt(np.diagonal(total, axis1=1, axis2=2))[:, None]
        total = total / std / std.mT
        if std.max() > 1e5 and np.linalg.cond(total).max() > 1e12:
            raise lost_in_rounding()
        perturbations = X[:, columns].transpose(1, 2, 0)
        whitened = whiten(entries(cross, columns, near)) + share * perturbations @ S
        return np.asarray(np.linalg.solve(total, (whitened / std).mT).mT / std)
