"""The nonlinear ensemble transform filter."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import scipy

from dalib.core.types import Floats
from dalib.filters.base import KALMAN, BlockProblem, MethodReport, Needs, Rotating, Update
from dalib.filters.particles.base import weight_report
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.weighing import weigh_domains
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import refuse_large
from dalib.solvers.influence import DfsProblem, Updated
from dalib.solvers.spectrum import Problems, Transform


def _by_kernel(X: Floats, obs: Innovations, domains: Local, figures: Floats) -> None:
    costs = obs.distribution.cost(obs.error.whiten(obs.d - obs.Y))
    if obs.impossible is not None:
        costs[obs.impossible] = np.inf
    costs, partition = np.ascontiguousarray(costs.T), domains.neighbourhoods.partition
    pending = np.ones(X.shape[1], np.bool_)

    def work(near: Neighbours) -> None:
        weigh_domains((X, partition.columns, partition.start, pending, near[:]), costs, figures)

    domains.neighbourhoods.visit(work, domains.threads)


def record_weights(figures: Floats, problems: Problems, w: Floats) -> None:
    """Note the effective sample size and the largest of the weights (B, k) in each domain."""
    rows = slice(None) if problems.domains is None else problems.domains
    figures[rows] = np.column_stack([1 / (w * w).sum(axis=1), w.max(axis=1)])


class Transforming(Rotating, Update):
    """A filter that weighs the members in each local domain, and transforms them to match."""

    kalman = "sampling"
    reach = 0.5
    has_gain: ClassVar[bool] = False

    rotate: bool = True
    """Rotate the analysis members at random. Without it, cycling soon leaves a few outliers."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=False)

    def update(self, block: BlockProblem) -> MethodReport:
        return self._solve(block.prior.X, block.obs, block.domains)

    def dfs(self, block: DfsProblem) -> Floats | None:
        """It has no gain, so its spread at each observation's own position stands for one."""
        obs, updated = block.obs, block.updated
        if updated is None:
            self._solve(Y := obs.Y.copy(), obs, block.domains)
            updated = Updated.of(Y, None, obs.error)
        # The members have k / (k - 1) times the weighted covariance.
        weighted = Updated(updated.mean, updated.variance * (1 - 1 / len(obs.Y)))
        return super().dfs(replace(block, updated=weighted))

    def _solve(self, X: Floats, obs: Innovations, domains: Domains) -> MethodReport:
        refuse_large(self.name, len(X), "members")
        near = domains.neighbourhoods if isinstance(domains, Local) else None
        figures = np.empty((len(near.partition.points) if near else 1, 2))
        self._transform(X, obs, domains, figures)
        if near:  # each value counts, however the blocks are cut
            figures = np.repeat(figures, np.diff(near.partition.start) * near.reached, axis=0)
        sizes, largest = figures.T
        return weight_report(sizes, float(largest.max()), len(X)) if len(sizes) else MethodReport()

    def _transform(self, X: Floats, obs: Innovations, domains: Domains, figures: Floats) -> None:
        """Update X in place, and fill in `figures` as `record_weights` does."""
        raise NotImplementedError


class LNETF(Transforming):
    """Local nonlinear ensemble transform filter: particle weights at each point, and no resampling.

    The members are transformed to the weighted mean and covariance, so it serves large states.
    """

    name: Literal["lnetf"] = "lnetf"
    citation = "Tödter and Ahrens (2015), Monthly Weather Review 143"
    features = KALMAN | {"robust_errors"}

    @property
    def needs(self) -> Needs:
        return replace(super().needs, exact_H=True)

    def _transform(self, X: Floats, obs: Innovations, domains: Domains, figures: Floats) -> None:
        if isinstance(domains, Local) and obs.error.matrix is None:
            return _by_kernel(X, obs, domains, figures)
        k = len(X)

        def transform(problems: Problems) -> Transform:
            misfit = (problems.d[:, None] - problems.S) / np.sqrt(problems.taper)[:, None]
            cost = obs.distribution.cost(misfit) * problems.taper[:, None]
            if obs.impossible is not None:
                cost[obs.impossible[:, problems.obs].transpose(1, 0, 2)] = np.inf
            w = scipy.special.softmax(-cost.sum(axis=2), axis=1)
            record_weights(figures, problems, w)
            values, U = np.linalg.eigh(w[:, :, None] * np.eye(k) - w[:, :, None] * w[:, None])
            root = (U * np.sqrt(k * np.maximum(values, 0))[:, None]) @ U.mT
            root -= root.mean(axis=1, keepdims=True)
            return Transform(w, root, np.broadcast_to(np.eye(k), root.shape), 0.0)

        domains.solve(X, obs, transform, reweigh=False)
