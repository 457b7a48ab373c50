"""The observing network, and the observations in use as a filter sees them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.layout import Layout, Members
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.localization.geometry import Positions
from dalib.observations.operators import Operator, Picks
from dalib.observations.options import ErrorDistribution, Gaussian, Lognormal, NonlinearOperator

_GAUSSIAN = Gaussian()


@dataclass
class Innovations:
    """What a method is given, and must leave as it is. Lognormal errors come as logarithms."""

    values: Floats  # (p,): the observations
    d: Floats  # (p,): the observations less the mean of H(state)
    Y: Floats  # (k, p): the perturbations of H(state), inflated
    error: Covariance
    distribution: ErrorDistribution = _GAUSSIAN
    impossible: Mask | None = None  # (k, p): inflation took that member to where H has no value
    added: Covariance | None = None  # the term of the method's `covariance`
    linear: Operator | None = None  # the caller's linear H, if there is one
    function: NonlinearOperator | None = None  # applied after `linear`
    # (1 + k, p): `linear` of the mean and the inflated perturbations, for a method that `evaluates_H`
    arguments: Floats | None = None
    observe: Callable[[Floats], Floats] | None = None  # states (q, n) to (q, p), where H is known
    bounds: Floats | None = None  # (2, p): of what is observed, for a method that reads them

    @cached_property
    def whitened(self) -> tuple[Floats, Floats]:
        return self.error.whiten(self.Y), self.error.whiten(self.d)

    @cached_property
    def rows(self) -> Floats:
        """(p, k + 1): each observation's Y and then its d, side by side for gathering."""
        return np.ascontiguousarray(np.vstack([self.Y, self.d]).T)

    def some(self, chosen: Ints, linear: Operator | None = None) -> "Innovations":
        """The `chosen` observations, which ascend, with their rows of `linear`."""
        tables = {name: getattr(self, name) for name in ("Y", "impossible", "bounds", "arguments")}
        return replace(
            self.without_operator(),
            values=self.values[chosen],
            d=self.d[chosen],
            error=self.error.rows(chosen),
            linear=linear and linear.rows(np.isin(np.arange(len(self.d)), chosen)),
            **{name: table.take(chosen, 1) for name, table in tables.items() if table is not None},
        )

    def moderated(self, f: Floats, K: float) -> "Innovations":
        """Under the K-factor, where the background has the variance f (p,).

        Each error variance r becomes sqrt((f + r)² + f d² / K²) - f, in a form that does not cancel.
        """
        r, pull = self.error.variance, np.sqrt(f) * np.abs(self.d) / K
        return replace(self, error=Covariance(r + pull * (pull / (np.hypot(f + r, pull) + f + r))))

    def without_operator(self) -> "Innovations":
        return replace(self, linear=None, observe=None)


_AT_ONCE = 1 << 22  # values


@dataclass(frozen=True)
class Static:
    """A static ensemble, as it was given."""

    members: Array | Members
    layout: Layout
    fill_value: float | None = None
    observed: Floats | None = None  # (members, p), where the caller applies H


@dataclass(frozen=True)
class Network:
    """All about the observations that stays the same from one cycle to the next."""

    operator: Operator | None  # None for `function`, or where the caller gives `obs_ensemble`
    error: Covariance
    positions: Positions
    function: Callable[[Floats], Floats] | None = None  # H as code, from states (q, n) to (q, p)
    static: Static | None = None

    @property
    def size(self) -> int:
        return math.prod(self.positions.shape)


@dataclass(frozen=True, eq=False)
class InUse:
    """The observations that passed screening, with their rows of H and R."""

    status: bytes
    used: Mask  # (p,)
    count: int
    linear: Operator | None
    error: Covariance


class ObservationModel:
    """y = H(x) + e. Under lognormal errors the filter sees the logarithms of both sides."""

    def __init__(
        self, network: Network, function: NonlinearOperator | None, distribution: ErrorDistribution
    ) -> None:
        """`function` is the option obs_operator, which follows the network's linear H."""
        self.network, self.linear, self.function = network, network.operator, function
        self.is_lognormal = isinstance(distribution, Lognormal)
        self.is_nonlinear = self.is_lognormal or not (function is network.function is None)
        # Whether each observation is of one value of the state, and lies where that does.
        self.is_in_place = isinstance(self.linear, Picks) and network.positions.obs is None
        self.bias: Floats | None = None  # the mean of e, where that is not zero
        self.error = network.error  # the covariance of e
        if isinstance(distribution, Lognormal):
            self.bias, self.error = distribution.of_logarithm(network.error)
        self._in_use: InUse | None = None

    def __call__(self, states: Floats) -> Floats:
        """H of whole states (q, n), where the caller did not apply it."""
        if self.network.function is not None:
            return self.network.function(states)
        assert self.linear is not None
        return self.after_linear(self.linear(states))

    def after_linear(self, values: Floats) -> Floats:
        """H, from what its linear part gives."""
        return values if self.function is None else self.function(values)

    def linear_of(self, count: int, states_at: Callable[[Ints], Floats]) -> Floats:
        """(count, p): the linear H of states, which are made for a few of its columns at a time."""
        (columns, H), step = self._compact, max(_AT_ONCE // count, 1)
        if 0 < len(columns) <= step:
            return H(states_at(columns))
        total = np.zeros((count, len(self.outside)))
        for start in range(0, len(columns), step):
            some = slice(start, min(start + step, len(columns)))
            rows, part = H.within(some)
            total[:, rows] += part(states_at(columns[some]))
        return total

    @cached_property
    def _compact(self) -> tuple[Ints, Operator]:
        assert self.linear is not None
        return self.linear.compact()

    @cached_property
    def outside(self) -> Mask:
        """The observations whose row of H is empty."""
        H = self.linear
        return np.zeros(len(self.error.variance), np.bool_) if H is None else H.empty_rows

    def in_use(self, status: Array) -> InUse:
        """The observations of status 0. The same status gives the same object again."""
        if self._in_use is None or self._in_use.status != status.tobytes():
            used, linear, error = status == 0, self.linear, self.error
            if error.matrix is not None:
                _ = error.factor  # all of R must be a covariance, also if only blocks are used
            if not used.all():
                linear, error = linear and linear.rows(used), error.rows(used)
            self._in_use = InUse(status.tobytes(), used, int(used.sum()), linear, error)
        return self._in_use
