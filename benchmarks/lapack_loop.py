"""The baseline: the LETKF as it is usually written, with one eigendecomposition per location.

It is compiled, is given its neighbour lists, and never forms the transform matrix.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.workloads import Request, neighbours


@numba.njit(fastmath=True)
def _loop(X: Any, Y: Any, d: Any, starts: Any, columns: Any, roots: Any) -> Any:
    """X (locations, rows, k) and Y (p, k) are perturbations; Y and d are divided by the errors."""
    k, out = X.shape[2], np.empty_like(X)
    scratch = np.empty((np.diff(starts).max(), k))
    for location in range(len(X)):
        first, last = starts[location], starts[location + 1]
        if first == last:
            out[location] = X[location]
            continue
        S, b = scratch[: last - first], np.zeros(k)
        for i in range(first, last):
            for m in range(k):
                S[i - first, m] = roots[i] * Y[columns[i], m]
                b[m] += S[i - first, m] * roots[i] * d[columns[i]]
        values, V = np.linalg.eigh(S.T @ S)
        values += k - 1
        Z = X[location] @ V
        shift = Z @ ((b @ V) / values)
        out[location] = (Z * np.sqrt((k - 1) / values)) @ V.T + shift.reshape(-1, 1)
    return out


def lapack_loop(request: Request) -> Callable[[], Any]:
    weights, background = neighbours(request), request["background"]
    roots, index, std = np.sqrt(weights.data), request["obs_index"], request["obs_std"]

    def run() -> Any:
        members = background.reshape(len(background), -1)
        mean = members.mean(axis=0)
        X, d = members - mean, (request["observations"] - mean[index]) / std
        Y = np.ascontiguousarray(X[:, index].T / std)
        X = np.ascontiguousarray(X.reshape(len(X), -1, weights.shape[0]).T)
        moved = _loop(X, Y, d, weights.indptr, weights.indices, roots)
        return (moved.T.reshape(members.shape) + mean).reshape(background.shape)

    return run
