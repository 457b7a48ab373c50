"""The observations in use, set against the background."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.observations.covariance import Covariance
from dalib.observations.operators import Operator
from dalib.types import Floats


@dataclass(frozen=True)
class Innovations:
    values: Floats  # (p,): the observations
    d: Floats  # (p,): the observations less the mean of H(state)
    Y: Floats  # (k, p): the perturbations of H(state), inflated
    error: Covariance
    operator: Operator

    @cached_property
    def whitened(self) -> tuple[Floats, Floats]:
        return self.error.whiten(self.Y), self.error.whiten(self.d)

    @cached_property
    def rows(self) -> Floats:
        """(p, k + 1): each observation's Y and then its d, side by side for gathering."""
        return np.ascontiguousarray(np.vstack([self.Y, self.d]).T)
