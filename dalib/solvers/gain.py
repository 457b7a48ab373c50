"""The Kalman gain for a covariance that is given, and not only the ensemble's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg import cho_solve_banded, lapack, lu_solve, solve_triangular

from dalib.core.covariance import Covariance
from dalib.core.errors import NumericalError, UnsupportedError
from dalib.core.limits import Limits
from dalib.core.types import Floats, Ints
from dalib.kernels.moments import tapered_covariance
from dalib.observations.operators import Matrix, Operator
from dalib.solvers.spectrum import graded_spectrum

_DENSE = 250_000  # entries of H up to which dense algebra is the faster
LARGEST_DENSE = 5_000  # rows of a square matrix that a method may build
_WIDEST = 30  # the entries of a band, over those that are not zero
_LOST = 1e-9  # a pivot this far below its diagonal entry has too few digits left
_FEW_PAIRS = 1 << 20  # of observations, which always fit in memory
_DENSE_BYTES, _SPARSE_BYTES = 32, 100  # for each entry of H B H', while it is built and factored


def refuse_large(method: str, size: int, what: str) -> None:
    if size > LARGEST_DENSE:
        raise UnsupportedError(
            f"The method {method!r} builds a square matrix over the {what}, so it takes at most "
            f"{LARGEST_DENSE:,}, but there are {size:,}.",
            field="method",
        )


def refuse_many_pairs(pairs: int, is_dense: bool = False) -> None:
    """Raise if a `Gain` with so many entries of H B H' would not fit in memory."""
    if pairs > _FEW_PAIRS:
        Limits.of_this_process().check_memory(
            pairs * (_DENSE_BYTES if is_dense else _SPARSE_BYTES),
            f"This method holds the covariances of {pairs:,} pairs of observations. Thin them, "
            "shorten any radius, or use 'letkf' or 'enoi'. The analysis",
        )


def lost_in_rounding() -> NumericalError:
    return NumericalError(
        "Some observations repeat each other, with errors so far below the background's that they "
        "are lost in rounding. Average those observations first, or use 'letkf'."
    )


def static_blocks(
    B: Covariance, operator: Operator, count: int, columns: Ints | None = None
) -> tuple[Any, Any]:
    """B H' at some ascending columns or all, and H B H', for `count` observations.

    They are sparse where B is diagonal and the problem large.
    """
    n = len(B.variance)
    if B.matrix is not None or n * count <= _DENSE:
        refuse_many_pairs(count**2, is_dense=True)
        H = operator.dense(n)
        cross = B.variance[:, None] * H.T if B.matrix is None else B.matrix @ H.T
        return cross if columns is None else cross[columns], H @ cross
    H = operator.sparse(n)
    if count**2 > _FEW_PAIRS:  # a pair counts for each value that both read, so this is the least
        readers = np.unique_counts(H.indices).counts
        refuse_many_pairs(int(readers @ readers) // max(int(np.diff(H.indptr).max()), 1))
    HB = sparse.csr_array((H.data * B.variance[H.indices], H.indices, H.indptr), H.shape)
    if columns is None:
        return HB.T.tocsr(), HB @ H.T
    rows, part = Matrix(HB).within(columns)
    cross = part.H.T.tocsr()
    lists = cross.data, rows[cross.indices], cross.indptr
    return sparse.csr_array(lists, shape=(len(columns), count)), HB @ H.T


def observed_variance(B: Covariance, operator: Operator) -> Floats:
    """The diagonal of H B H'."""
    H = operator.sparse(len(B.variance))
    if B.matrix is None:
        return H.power(2) @ B.variance
    return H.multiply(H @ B.matrix).sum(axis=1)


class _SquareRoot:
    """The solve through Z with Z'Z = H B H', which never adds R to that and so never loses it."""

    def __init__(self, among: Floats, error: Covariance) -> None:
        scale = np.sqrt(np.where(among.diagonal() > 0, among.diagonal(), 1.0))
        factor, pivots, rank, _ = lapack.dpstrf(among / scale / scale[:, None], tol=1e-13)
        Z = np.zeros((rank, len(among)))
        Z[:, pivots - 1] = np.triu(factor[:rank])
        Z *= scale
        self._error, self._basis, self._S = error, pivots[:rank] - 1, error.whiten(Z)
        values, U, SU = (part[0] for part in graded_spectrum(self._S[None], rank, 1.0))
        self._to_weights, self._triangle = (SU / (1 + values)) @ U.T, Z[:, self._basis]

    def pull(self, innovations: Floats) -> Floats:
        """A pull that is not the true one, but has the same product with B H'."""
        w, pull = self._error.whiten(innovations) @ self._to_weights, np.zeros_like(innovations)
        pull[..., self._basis] = solve_triangular(self._triangle, w.T).T
        return pull

    def distance(self, innovations: Floats) -> Floats:
        d = self._error.whiten(innovations)
        w = d @ self._to_weights
        return np.square(w).sum(axis=-1) + np.square(d - w @ self._S).sum(axis=-1)


def _banded(matrix: Any) -> tuple[Callable[[Floats], Floats], Floats] | None:
    """The solve and the pivots of Cholesky's method, if the entries can be put into a narrow band.

    Tapered covariances mostly can, and it is then ten times faster than SuperLU.
    """
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    rank, entries = np.argsort(order), matrix.tocoo()
    rows, columns = rank[entries.row], rank[entries.col]
    width, lower = int((rows - columns).max()) + 1, rows >= columns
    if width * len(order) > _WIDEST * matrix.nnz:
        return None
    band = np.zeros((width, len(order)), order="F")
    band[(rows - columns)[lower], columns[lower]] = entries.data[lower]
    factor, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)

    def solve(sides: Floats) -> Floats:
        return cho_solve_banded((factor, True), sides[order], check_finite=False)[rank]

    return None if failed else (solve, factor[0] ** 2)


class Gain:
    """K = cross (among + R)^-1, for cross = B H' and among = H B H'. Vectors are rows."""

    def __init__(self, cross: Any, among: Any, error: Covariance) -> None:
        self._cross, self._root = cross, None
        diagonal = among.diagonal() + error.variance
        try:
            pivots = self._factor(among, error)
        except RuntimeError:  # SuperLU's word for a singular matrix
            pivots = np.zeros(1)
        could_be_lost = (error.variance < _LOST * diagonal).any()
        if could_be_lost and not (np.abs(pivots) > _LOST * diagonal.max()).all():
            if len(diagonal) > LARGEST_DENSE:
                raise lost_in_rounding()
            self._root = _SquareRoot(among.toarray() if sparse.issparse(among) else among, error)

    def _factor(self, among: Any, error: Covariance) -> Floats:
        """Factor H B H' + R, and return the pivots."""
        if sparse.issparse(among) and error.matrix is None:
            total = sparse.csr_array(among + sparse.diags_array(error.variance))
            if banded := _banded(total):
                self._solve, pivots = banded
                return pivots
            lu = scipy.sparse.linalg.splu(sparse.csc_array(total))
            self._solve = lu.solve
            return lu.U.diagonal()
        packed, order, _ = lapack.dgetrf(among + error.dense())
        self._solve = lambda columns: lu_solve((packed, order), columns, check_finite=False)
        return packed.diagonal()

    def __call__(self, innovations: Floats) -> Floats:
        return (self._cross @ self.pull(innovations).T).T

    def pull(self, innovations: Floats) -> Floats:
        """(H B H' + R)^-1 d, for each row."""
        return self._root.pull(innovations) if self._root else self._solve(innovations.T).T

    def distance(self, innovations: Floats) -> Floats:
        """d' (H B H' + R)^-1 d, for each row."""
        if self._root:
            return self._root.distance(innovations)
        return (innovations * self.pull(innovations)).sum(axis=-1)


def csr_lists(weights: Any) -> tuple[Ints, Ints, Floats]:
    """A sparse matrix as the kernels take it."""
    return weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data


def tapered_product(weights: Any, A: Floats, Y: Floats) -> Any:
    """The covariance of the columns of A and Y, times the weights, only where those are not zero."""
    lists = csr_lists(weights)
    data = tapered_covariance(np.array(A.T, order="C"), np.array(Y.T, order="C"), *lists)
    return sparse.csr_array((data, weights.indices, weights.indptr), shape=weights.shape)
