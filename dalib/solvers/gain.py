"""The Kalman gain for a covariance that is given, and not only the ensemble's."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from dalib.core.covariance import Covariance
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.kernels.scores import tapered_covariance
from dalib.observations.innovations import Innovations

_DENSE = 250_000  # entries of H up to which dense algebra is the faster
LARGEST_DENSE = 5_000  # rows of a square matrix that a method may build


def refuse_large(method: str, size: int, what: str) -> None:
    if size > LARGEST_DENSE:
        raise UnsupportedError(
            f"The method {method!r} builds a square matrix over the {what}, so it takes at most "
            f"{LARGEST_DENSE:,}, but there are {size:,}.",
            field="method",
        )


def static_blocks(B: Covariance, obs: Innovations) -> tuple[Any, Any]:
    """B H' and H B H', sparse where B is diagonal and the problem large."""
    n = len(B.variance)
    if B.matrix is not None or n * len(obs.d) <= _DENSE:
        H = obs.operator.dense(n)
        cross = B.variance[:, None] * H.T if B.matrix is None else B.matrix @ H.T
    else:
        H = obs.operator.sparse(n)
        cross = sparse.diags_array(B.variance) @ H.T
    return cross, H @ cross


class Gain:
    """K = cross (among + R)^-1, for cross = B H' and among = H B H'. Vectors are rows."""

    def __init__(self, cross: Any, among: Any, error: Covariance) -> None:
        self._cross = cross
        if sparse.issparse(among) and error.matrix is None:
            self._solve = splu(sparse.csc_array(among + sparse.diags_array(error.variance))).solve
        else:
            factors = lu_factor(among + error.dense(), check_finite=False)
            self._solve = lambda columns: lu_solve(factors, columns, check_finite=False)

    def __call__(self, innovations: Floats) -> Floats:
        return (self._cross @ self.pull(innovations).T).T

    def pull(self, innovations: Floats) -> Floats:
        """(H B H' + R)^-1 d, for each row."""
        return self._solve(innovations.T).T

    def distance(self, innovations: Floats) -> Floats:
        """d' (H B H' + R)^-1 d, for each row."""
        return (innovations * self.pull(innovations)).sum(axis=-1)


def tapered_product(weights: Any, A: Floats, Y: Floats) -> Any:
    """The covariance of the columns of A and Y, times the weights, only where those are not zero."""
    lists = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
    data = tapered_covariance(np.ascontiguousarray(A.T), np.ascontiguousarray(Y.T), *lists)
    return sparse.csr_array((data, weights.indices, weights.indptr), shape=weights.shape)
