"""Sums that look at every member of every column."""

import numpy as np
from scipy.special import ndtr

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import kernel

_LIMIT, _PER_UNIT = 6.0, 256
_NORMAL_CDF = ndtr(np.linspace(-_LIMIT, _LIMIT, int(2 * _LIMIT * _PER_UNIT) + 1))


@kernel
def noisy_ranks(Y: Floats, d: Floats, std: Floats, weights: Floats) -> Ints:
    """The rank, 0 to k, of each d (p,) among the members Y (k, p) once they carry noise of `std`.

    The noise is averaged out and not drawn, so the ranks need no seed.
    """
    k, p = Y.shape
    below, scale = np.zeros(p), _PER_UNIT / std
    for i in range(k):
        for o in range(p):
            position = (d[o] - Y[i, o]) * scale[o] + (_LIMIT * _PER_UNIT + 0.5)
            inside = min(position, 2 * _LIMIT * _PER_UNIT) if position > 0 else 0.0
            below[o] += weights[i] * _NORMAL_CDF[np.uint32(inside)]
    return np.minimum(below * (k + 1), k).astype(np.int64)


@kernel
def crps_sum(ordered: Floats, truth: Floats) -> float:
    """The continuous ranked probability score, summed over rows of sorted members (n, k)."""
    k, total = ordered.shape[1], 0.0
    for j in range(len(ordered)):
        for i in range(k):
            error = ordered[j, i] - truth[j]
            total += abs(error) - error * (2 * i + 1 - k) / k
    return total / k


@kernel
def tapered_covariance(A: Floats, Y: Floats, start: Ints, obs: Ints, weight: Floats) -> Floats:
    """For each entry of a sparse matrix of weights, that times the covariance of two rows."""
    tapered = np.zeros(len(obs))
    for j in range(len(A)):
        for row in range(start[j], start[j + 1]):
            for i in range(A.shape[1]):
                tapered[row] += A[j, i] * Y[obs[row], i]
            tapered[row] *= weight[row] / (A.shape[1] - 1)
    return tapered
