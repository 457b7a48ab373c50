"""The observations in use, set against the background."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.types import Floats
from dalib.observations.laws import ErrorLaw, Gaussian
from dalib.observations.nonlinear import Function
from dalib.observations.operators import Operator

_GAUSSIAN = Gaussian()


@dataclass(frozen=True)
class Innovations:
    values: Floats  # (p,): the observations
    d: Floats  # (p,): the observations less the mean of H(state)
    Y: Floats  # (k, p): the perturbations of H(state), inflated
    error: Covariance
    operator: Operator  # takes the prior's columns to Y
    law: ErrorLaw = _GAUSSIAN
    linear: Operator | None = None  # the caller's linear H, if there is one
    function: Function | None = None  # applied after `linear`
    observe: Callable[[Floats], Floats] | None = None  # states (q, n) to (q, p), where H is known

    @cached_property
    def whitened(self) -> tuple[Floats, Floats]:
        return self.error.whiten(self.Y), self.error.whiten(self.d)

    @cached_property
    def rows(self) -> Floats:
        """(p, k + 1): each observation's Y and then its d, side by side for gathering."""
        return np.ascontiguousarray(np.vstack([self.Y, self.d]).T)
