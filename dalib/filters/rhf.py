"""The rank histogram filter."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dalib.anamorphosis.transforms import bounds_table
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters import base
from dalib.filters.base import Among, BlockProblem, Constraints, MethodReport, Needs, Update
from dalib.filters.serial import Serial
from dalib.kernels.histogram import ON_BOUND, Likelihoods, Moves, quantile_moves, quantile_state
from dalib.observations.network import Innovations
from dalib.solvers.domains import Global, Local

_BEYOND = (
    "Some observations lie beyond their variable's bounds, which errors that stop at the bounds "
    "cannot give. If theirs are Gaussian, set method.truncated_errors to false."
)


def _bounds(given: Floats | None, count: int) -> Floats:
    return bounds_table((), count) if given is None else np.array(given, order="C")


class RHF(Serial):
    """Rank histogram filter: serial, with the members' own distribution as the prior.

    It suits skewed and bounded quantities, also where members lie on a bound.
    """

    name: Literal["rhf"] = "rhf"
    citation = "Anderson (2010, 2023), Monthly Weather Review 138 and 151"
    features = base.KALMAN - {"correlated_R", "anamorphosis"} | {"robust_errors"}
    kalman = "sampling"

    regression: Literal["linear", "probit"] = "linear"
    """With `probit`, all values keep to `bounds`. With `linear` unobserved ones may be clipped."""

    truncated_errors: bool = True
    """Gaussian errors of a bounded variable stop at its bounds, as DART takes them to."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, bounds=True)

    def check(self, setup: base.Setup) -> None:
        super().check(setup)
        if self.rotate and "bounds" in setup.features:
            detail = "A rotation mixes the members, so 'rhf' could not keep them to their bounds."
            raise UnsupportedError(detail, field="method.rotate")

    def truncates(self, obs: Innovations) -> bool:
        """Whether the errors of these observations stop at their bounds."""
        return self.truncated_errors and obs.bounds is not None and not obs.distribution.robust

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        (k, p), Y = obs.Y.shape, np.array(obs.Y.T, order="C")
        values, std, bounds = np.array(obs.values), np.array(obs.error.std), _bounds(obs.bounds, p)
        given = Likelihoods(values, std, bounds, obs.distribution.compiled, self.truncates(obs))
        moves = Moves(np.zeros((p, k)), np.zeros((p, k)), self.regression == "probit")
        domains = self.as_local(among(), p, p)
        domains.in_turn(quantile_moves, Y, obs.values - obs.d, given, moves, self.table(k))
        return _QuantileRegression(self, np.hstack([moves.slopes, moves.increments]).T)

    def finish(self, members: Floats, constraints: Constraints, rng: np.random.Generator) -> None:
        """Members that were left on a bound get its very value, whatever their mean has rounded."""
        for columns, lower, upper in constraints.bounds:
            values, mean = members[:, columns], constraints.mean[columns]
            near = ON_BOUND * np.maximum(np.abs(values).max(axis=0), np.abs(mean))
            for bound in (lower, upper):
                values[np.abs(values - bound) <= near] = bound
            members[:, columns] = values


@dataclass
class _QuantileRegression(Update):
    method: RHF
    moves: Floats  # (q, p): the two tables of `Moves`, one below the other
    has_gain = False

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs, domains = block.prior, block.obs, block.domains
        (k, n), p = prior.X.shape, len(obs.d)
        moves = block.nearby(self.moves)
        is_linear = self.method.regression == "linear" and not self.method.sampling_error_correction
        if is_linear and isinstance(domains, Global) and n > k:  # one matrix serves all columns
            identity = PriorEnsemble(np.eye(k), np.zeros(k), np.ones(k), None)
            self._follow(identity, moves, self.method.as_local(domains, k, p))
            prior.X[:] = identity.X @ prior.X
        else:
            self._follow(prior, moves, self.method.as_local(domains, n, p))
        lower, upper = _bounds(obs.bounds, p)
        is_outside = (obs.values < lower) | (obs.values > upper)
        is_beyond = self.method.truncates(obs) and is_outside.any()
        return MethodReport(warnings={"observations_beyond_bounds": _BEYOND} if is_beyond else {})

    def _follow(self, prior: PriorEnsemble, rows: Floats, domains: Local) -> None:
        X, bounds = prior.X, _bounds(prior.bounds, prior.X.shape[1])
        slopes, increments = (np.array(half.T, order="C") for half in np.split(rows, 2))
        moves = Moves(slopes, increments, self.method.regression == "probit")
        domains.by_lists(quantile_state, X, prior.mean, bounds, moves, self.method.table(len(X)))
