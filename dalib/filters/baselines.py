"""What a filter must beat."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dalib.core.covariance import Covariance, Vector, VectorOrTable, as_covariance, per_value
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.filters import base
from dalib.filters.base import BlockProblem, Method, MethodReport, Needs, Setup, Update
from dalib.observations.operators import Picks
from dalib.solvers.influence import DfsProblem


class Baseline(Method, Update):
    kalman = "no"

    def dfs(self, block: DfsProblem) -> Floats | None:
        return None


class DirectInsertion(Baseline):
    """Baseline: every member takes the observed values, and the rest is left alone."""

    name: Literal["direct_insertion"] = "direct_insertion"
    citation = "As in Harlim and Hunt (2007), Tellus 59A, section 4.1"
    features = frozenset()

    def check(self, setup: Setup) -> None:
        if not isinstance(setup.network.operator, Picks):
            detail = "The method 'direct_insertion' needs obs_index, not H."
            raise UnsupportedError(detail, field="H")

    def update(self, block: BlockProblem) -> MethodReport:
        X, obs = block.prior.X, block.obs
        assert isinstance(obs.linear, Picks)
        index, which = np.unique(obs.linear.index, return_inverse=True)
        precision = 1 / obs.error.variance  # of several at one position, the weighted mean
        X[:, index] = np.bincount(which, precision * obs.d) / np.bincount(which, precision)
        return MethodReport()


class Climatology(Baseline):
    """Baseline: members drawn from the climate, whatever the background and the observations say."""

    name: Literal["climatology"] = "climatology"
    citation = "As in Harlim and Hunt (2007), Tellus 59A, section 4.1"
    features = frozenset({"correlated_R"})

    climate_mean: Vector | None = None
    """The climate's mean: one number, or one for each value of the state."""

    climate_variance: VectorOrTable | None = None
    """The climate's variance: one number, one for each value of the state, or the covariance matrix."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, observations=False, from_model=base.CLIMATE_MOMENTS)

    def _climate(self, n: int) -> tuple[Floats, Covariance]:
        mean = per_value(self.climate_mean, "method.climate_mean", n)
        name = "method.climate_variance"
        return mean, as_covariance(self.climate_variance, name, n, definite=False)

    def check(self, setup: Setup) -> None:
        self._climate(setup.network.size)

    def update(self, block: BlockProblem) -> MethodReport:
        prior = block.prior
        mean, climate = self._climate(prior.size)
        draws = climate.draw(len(prior.X), block.rng)
        prior.X[:] = mean - prior.mean + draws - draws.mean(axis=0)
        return MethodReport(changed=np.ones(prior.size, np.bool_))


class FreeRun(Baseline):
    """Baseline: the background, whatever the observations say."""

    name: Literal["free_run"] = "free_run"
    citation = "The control of any twin experiment"
    features = frozenset({"correlated_R", "obs_ensemble", "nonlinear_H", "robust_errors"})

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=False)

    def update(self, block: BlockProblem) -> MethodReport:
        return MethodReport()
