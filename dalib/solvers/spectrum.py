"""Stacks of analysis problems in ensemble space, and the transforms that answer them.

The first axis always counts problems: one for a global analysis, many sites for a local one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.krylov import CONDITION
from dalib.solvers.graded import graded_spectrum

_GRADED = 1e9  # an eigenvalue beside which those near the floor have too few digits


@dataclass(frozen=True)
class Problems:
    """S is Y R^(-1/2) and d is R^(-1/2) times the innovation, with the taper inside R."""

    S: Floats  # (B, k, p)
    d: Floats  # (B, p)
    obs: Ints  # (B, p): which observations these are
    taper: Floats  # (B, p)
    sites: Ints | None = None  # (B,), for a local analysis
    whiten: Callable[[Floats], Floats] = np.asarray  # what made S of Y, for any (B, q, p)

    def some(self, chosen: Ints) -> "Problems":
        return Problems(self.S[chosen], self.d[chosen], self.obs[chosen], self.taper[chosen])

    @property
    def members(self) -> int:
        return self.S.shape[1]


def accurate_spectrum(S: Floats, rank: int, floor: float) -> tuple[Floats, Floats, Floats]:
    """The leading eigenvalues and eigenvectors U of S S', and S'U, without forming S S'."""
    U, sigma, Vt = np.linalg.svd(S, full_matrices=False)
    sigma[sigma <= 8 * np.finfo(float).eps * sigma[:, :1]] = 0
    values, U, SU = sigma[:, :rank] ** 2, U[:, :, :rank], Vt[:, :rank].mT * sigma[:, None, :rank]
    if (graded := values[:, 0] > _GRADED * floor).any():
        values[graded], U[graded], SU[graded] = graded_spectrum(S[graded], rank, floor)
    return values, U, SU


class Spectrum:
    """C = S S' as U diag(values) U', with U of shape (B, k, r). C is zero outside the span of U.

    Forming C loses its small eigenvalues when observations are very accurate, and is wasteful when
    there are fewer of them than members. Those problems get an `accurate_spectrum`.
    `floor` is what the caller will add to every eigenvalue, at least.
    """

    def __init__(self, S: Floats, floor: float = 0.0) -> None:
        count, k, p = S.shape
        self._S = S
        if p >= k:
            values, U = np.linalg.eigh(S @ S.mT)
            # The smallest belongs to the vector of ones, since perturbations sum to zero.
            self.values, self.U = np.maximum(values[:, 1:], 0), U[:, :, 1:]
            self._stiff = ~(self.values[:, -1] < CONDITION * (floor + self.values[:, 0]))
        else:
            self.values, self.U = np.empty((count, p)), np.empty((count, k, p))
            self._stiff = np.ones(count, np.bool_)
        if self._stiff.any():
            found = accurate_spectrum(S[self._stiff], self.values.shape[1], k - 1)
            self.values[self._stiff], self.U[self._stiff], self._SU = found

    def project(self, D: Floats) -> Floats:
        """Rows D (B, q, p) of whitened innovations as D S' U, (B, q, r)."""
        if self._stiff.all():
            return D @ self._SU
        projected = (D @ self._S.mT) @ self.U
        if self._stiff.any():
            projected[self._stiff] = D[self._stiff] @ self._SU
        return projected


@dataclass(frozen=True)
class Transform:
    """The k x k matrix scale I + left right + 1 weights', which takes X to analysis less mean.

    It stays in factors, so that many members and few observations need no k x k array.
    """

    weights: Floats  # (B, k)
    left: Floats  # (B, k, r)
    right: Floats  # (B, r, k)
    scale: Floats | float = 1.0  # (B, 1, 1)

    @classmethod
    def symmetric(cls, weights: Floats, U: Floats, factors: Floats, scale: Floats) -> "Transform":
        """Scale the directions U (B, k, r) by factors (B, r) and all others by scale (B, 1)."""
        return cls(weights, U * (factors - scale)[:, None], U.mT, scale[:, :, None])

    @cached_property
    def matrix(self) -> Floats:
        identity = np.eye(self.left.shape[1])
        return self.scale * identity + self.left @ self.right + self.weights[:, None]

    def __call__(self, X: Floats) -> Floats:
        """Apply to perturbations (B, k, m)."""
        _, k, rank = self.left.shape
        if k <= 2 * rank + 32 and k <= X.shape[2]:
            return self.matrix @ X
        return self.scale * X + self.left @ (self.right @ X) + self.weights[:, None] @ X


Rule = Callable[[Problems], Transform]
