"""Least squares for parameters that the innovations hold beside the background's error.

With d = A b + H x + e, the estimate of b jointly with x is that of generalised least squares under
S = H P H' + R. The Kalman update of x from d - A b then completes the joint analysis (Dee, 2005,
QJRMS 131). A is sparse, since each observation has the coefficients of one group.

An ensemble gives P only over short distances. So S is taken to be block diagonal, over patches of
neighbouring observations. Their size, and a factor on P, are those that make the innovations likeliest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from dalib.core.types import Floats, Ints

_SMALLEST = 16  # observations in a patch
_FACTORS = 4.0 ** np.arange(6)  # on P
_TOLERANCE, _MOST_STEPS = 1e-10, 500


def sums(values: Floats, labels: Ints, count: int) -> Floats:
    """Add up the rows (n, m) that have each label."""
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def products(A: Floats, labels: Ints, count: int) -> Floats:
    """Return A'A (count, m, m) of the rows that have each label."""
    return np.stack([sums(A * column[:, None], labels, count) for column in A.T], axis=1)


@dataclass(frozen=True)
class Term:
    """m parameters for each of some groups, which act on some of the n observations."""

    rows: Ints
    group: Ints  # of each of `rows`
    A: Floats  # (rows, m)
    prior: Floats  # (groups, m, m): the inverse of their covariance

    @classmethod
    def of_constants(cls, rows: Ints, group: Ints, precision: Floats) -> "Term":
        return cls(rows, group, np.ones((len(rows), 1)), precision.reshape(-1, 1, 1))

    def design(self, n: int) -> Any:
        count, m = self.prior.shape[:2]
        where = self.rows.repeat(m), (m * self.group[:, None] + np.arange(m)).ravel()
        return sparse.csr_array((self.A.ravel(), where), (n, count * m))


def _padded(values: Floats, slots: Ints, shape: tuple[int, ...]) -> Floats:
    padded = np.zeros((shape[0] * shape[1], *values.shape[1:]))
    padded[slots] = values
    return padded.reshape(shape[0], shape[1], -1)


@dataclass(frozen=True)
class Patches:
    """S for n observations. In units of their errors, each patch has I + factor U diag(signal) U'."""

    std: Floats  # (n,): of the errors
    slots: Ints  # (n,): each observation's row, among those of all patches
    U: Floats  # (patches, size, rank)
    signal: Floats  # (patches, rank)
    factor: float = 1.0

    @classmethod
    def of(cls, Y: Floats, std: Floats, rank: Ints, count: int) -> "Patches":
        """Cut the observations into equal parts by their `rank`. Y (n, k) is a root of H P H'."""
        n = len(std)
        patch, size = rank * count // n, -(-n // count)
        slots = patch * size + rank + (-patch * n // count)
        rows = _padded(Y / std[:, None], slots, (count, size))
        U, sigma, _ = np.linalg.svd(rows, full_matrices=False)
        return cls(std, slots, U, sigma**2)

    @cached_property
    def _fitted(self) -> Floats:
        """The share of each direction that the background's error takes."""
        return self.factor * self.signal / (1 + self.factor * self.signal)

    def solve(self, d: Floats) -> Floats:
        """Return S^-1 d."""
        d = _padded(d / self.std, self.slots, self.U.shape)
        d -= self.U @ (self._fitted[:, :, None] * (self.U.mT @ d))
        return np.asarray(d.ravel()[self.slots] / self.std)

    def cost(self, d: Floats) -> float:
        """Return twice the negative log-likelihood of unbiased innovations, less a constant."""
        return float(d @ self.solve(d) + np.log1p(self.factor * self.signal).sum())

    def information(self, term: Term) -> Floats:
        """Return A' S^-1 A (groups, m, m) of each group by itself."""
        count, A, slots = len(term.prior), term.A / self.std[term.rows, None], self.slots[term.rows]
        pairs, pair = np.unique(slots // self.U.shape[1] * count + term.group, return_inverse=True)
        information = products(A, term.group, count)
        for j, share in enumerate(self._fitted.T):
            direction = self.U[:, :, j] * np.sqrt(share)[:, None]
            along = sums(A * direction.ravel()[slots, None], pair, len(pairs))
            information = information - products(along, pairs % count, count)
        return information


def _block_diagonal(blocks: Sequence[Floats]) -> Any:
    counts = (np.arange(len(each) + 1) for each in blocks)
    matrices = (
        sparse.bsr_array((each, starts[:-1], starts), (len(each) * each.shape[1],) * 2)
        for each, starts in zip(blocks, counts, strict=True)
    )
    return sparse.block_diag(list(matrices), "csr")


def fit(terms: Sequence[Term], S: Patches, d: Floats) -> tuple[list[Floats], Floats]:
    """Return each term's parameters (groups, m), and what they leave of d.

    Conjugate gradients never form the matrix between all groups.
    """
    A = sparse.hstack([term.design(len(d)) for term in terms], "csr")
    prior = _block_diagonal([term.prior for term in terms])
    blocks: list[Any] = [np.linalg.inv(term.prior + S.information(term)) for term in terms]
    hessian = scipy.sparse.linalg.LinearOperator(
        prior.shape, lambda b: prior @ b + A.T @ S.solve(A @ b), dtype=float
    )
    settings = {"rtol": _TOLERANCE, "maxiter": _MOST_STEPS, "M": _block_diagonal(blocks)}
    b, _ = scipy.sparse.linalg.cg(hessian, A.T @ S.solve(d), **settings)
    shapes = [term.prior.shape[:2] for term in terms]
    parts = np.split(b, np.cumsum(np.prod(shapes, axis=1))[:-1])
    return list(map(np.reshape, parts, shapes)), d - A @ b


def likeliest_patches(
    terms: Sequence[Term], Y: Floats, std: Floats, d: Floats, points: Floats
) -> Patches:
    """Double the patches' size for as long as that makes the innovations likelier."""
    # The tree halves its points again and again, so equal parts of this order are compact.
    rank = np.argsort(scipy.spatial.KDTree(points, leafsize=_SMALLEST // 2).indices)
    best, least = None, np.inf
    for count in 2 ** np.arange(max(len(d) // _SMALLEST, 1).bit_length())[::-1]:
        S = replace(Patches.of(Y, std, rank, count), factor=best.factor if best else 1.0)
        _, unbiased = fit(terms, S, d)
        S = min((replace(S, factor=f) for f in _FACTORS), key=methodcaller("cost", unbiased))
        if (cost := S.cost(unbiased)) > least:
            break
        best, least = S, cost
    assert best is not None
    return best
