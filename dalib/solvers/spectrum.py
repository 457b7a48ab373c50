"""Stacks of analysis problems in ensemble space, and the transforms that answer them.

The first axis always counts problems: one for a global analysis, many local domains for a local one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dalib.core.errors import NumericalError
from dalib.core.types import Floats, Ints
from dalib.kernels.direct import MOST_PASSES, SETTLED
from dalib.kernels.krylov import CONDITION
from dalib.observations.options import ErrorDistribution

_ROUNDING = 32 * np.finfo(float).eps
_GRADED = 1e9  # an eigenvalue beside which those near the floor have too few digits


def _pivoted_qr(S: Floats, rank: int) -> tuple[Floats, Floats]:
    """S = Q R, longest column first. Directions that S lacks have zeros in both.

    What is left of a column is dropped once it is rounding: it would pass for an observation of
    something else.
    """
    count, k, p = S.shape
    Q, R, every = np.zeros((count, k, rank)), np.zeros((count, rank, p)), np.arange(count)
    rest, lengths = S.copy(), np.linalg.norm(S, axis=1)
    negligible = _ROUNDING * lengths
    for step in range(rank):
        q = rest[every, :, lengths.argmax(axis=1), None]
        q = q - Q @ (Q.mT @ q)
        q /= np.maximum(np.linalg.norm(q, axis=1, keepdims=True), np.finfo(float).tiny)
        row = q.mT @ rest
        rest -= q @ row
        Q[:, :, step], R[:, step] = q[:, :, 0], row[:, 0]
        lengths = np.linalg.norm(rest, axis=1)
        kept = lengths > negligible
        rest, lengths = rest * kept[:, None], lengths * kept
    return Q, R


def graded_spectrum(S: Floats, rank: int, floor: float) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues (B, r) and eigenvectors U (B, k, r) of S S', and S'U (B, p, r).

    They are accurate for use in functions of S S' + floor I. An ordinary decomposition is accurate
    relative to the longest column, so one nearly exact observation drowns all others. Here every
    column keeps the accuracy of its own length.
    """
    Q, R = _pivoted_qr(S, rank)
    # The rows of R are graded, which a Cholesky factor follows without loss.
    G = np.linalg.inv(np.linalg.cholesky(R @ R.mT + floor * np.eye(rank)).mT).mT
    _, inverse_roots, Vt = np.linalg.svd(G)
    raised = np.maximum(inverse_roots, 1e-150) ** -2.0
    gain = R.mT @ (G.mT @ G)
    return np.maximum(raised - floor, 0), Q @ Vt.mT, (gain @ Vt.mT) * raised[:, None]


@dataclass(frozen=True)
class Problems:
    """S is Y R^(-1/2) and d is R^(-1/2) times the innovation, with the taper inside R."""

    S: Floats  # (B, k, p)
    d: Floats  # (B, p)
    obs: Ints  # (B, p): which observations these are
    taper: Floats  # (B, p)
    domains: Ints | None = None  # (B,), for a local analysis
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
            accurate = accurate_spectrum(S[self._stiff], self.values.shape[1], k - 1)
            self.values[self._stiff], self.U[self._stiff], self._SU = accurate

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


def etkf_transform(problems: Problems) -> Transform:
    """A = (k-1) I + C, w = A^-1 b and W = ((k-1) A^-1)^(1/2), in the eigenbasis of C."""
    k = problems.members
    C = Spectrum(problems.S, floor=k - 1)
    A = k - 1 + C.values
    w = (C.project(problems.d[:, None]) / A[:, None]) @ C.U.mT
    return Transform.symmetric(w[:, 0], C.U, np.sqrt((k - 1) / A), np.ones((len(A), 1)))


def _weighted(problems: Problems, weight: Floats) -> Problems:
    root = np.sqrt(weight)
    return replace(problems, S=problems.S * root[:, None], d=problems.d * root)


def reweighted(rule: Rule, distribution: ErrorDistribution, problems: Problems) -> Transform:
    """Each pass lowers the cost. The spread follows from the last weights, as in variational QC."""
    S, d, root = problems.S, problems.d, np.sqrt(problems.taper)
    # Starting from the background's own surprise keeps a gross error from vouching for itself.
    spread = (S * S).sum(axis=1) / (problems.members - 1) / problems.taper
    weight, moving = distribution.weight(d / root / np.sqrt(1 + spread)), np.arange(len(d))
    for _ in range(MOST_PASSES):
        w = rule(_weighted(problems.some(moving), weight[moving])).weights
        new = distribution.weight((d[moving] - (w[:, None] @ S[moving])[:, 0]) / root[moving])
        change = np.abs(new - weight[moving]).max(axis=1)
        weight[moving], moving = new, moving[change > SETTLED]
        if not len(moving):
            break
    # Between two observations that contradict each other the cost is all but flat, and so is slow.
    if not change.max() < 1e-4:
        detail = "The weights of the robust obs_error did not settle."
        raise NumericalError(detail, field="obs_error")
    return rule(_weighted(problems, weight))
