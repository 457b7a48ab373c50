"""Sums that look at every member of every column."""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import kernel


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
