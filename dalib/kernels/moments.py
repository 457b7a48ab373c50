"""One pass over an ensemble (k, n) each way: members to perturbations, and back."""

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.kernels.compiler import helper, kernel

_WIDTH = 512  # columns at a time, so that the later sweeps over them hit the cache


@helper
def _centre(X: Floats, start: int, stop: int, total: Floats, square: Floats) -> None:
    """Take total / k, which replaces total, from these columns; square gets their variance."""
    k = len(X)
    for j in range(stop - start):
        total[j] /= k
        square[j] = 0.0
    for i in range(k):
        row = X[i, start:stop]
        for j in range(len(row)):
            row[j] -= total[j]
            square[j] += row[j] * row[j]
    for j in range(stop - start):
        square[j] /= max(k - 1, 1)


@kernel
def split(members: Array, start: int, stop: int, X: Floats, mean: Floats, variance: Floats) -> None:
    """Write the perturbations, mean and variance of some columns.

    Sums run over differences from the first member, so equal members give exactly zero.
    """
    for left in range(start, stop, _WIDTH):
        right = min(left + _WIDTH, stop)
        first, total = members[0, left:right], mean[left:right]
        total[:] = 0.0
        for i in range(len(X)):
            source, row = members[i, left:right], X[i, left:right]
            for j in range(len(row)):
                row[j] = np.float64(source[j]) - np.float64(first[j])
                total[j] += row[j]
        _centre(X, left, right, total, variance[left:right])
        for j in range(len(total)):
            total[j] += first[j]


@kernel
def join(
    X: Floats, start: int, stop: int, origin: Floats, scale: float, mean: Floats, variance: Floats
) -> None:
    """Turn departures from `origin` into members, in place, scaled about their own mean."""
    for left in range(start, stop, _WIDTH):
        right = min(left + _WIDTH, stop)
        base, total, square = origin[left:right], mean[left:right], variance[left:right]
        total[:] = 0.0
        for i in range(len(X)):
            row = X[i, left:right]
            for j in range(len(row)):
                total[j] += row[j]
        _centre(X, left, right, total, square)
        for j in range(len(total)):
            total[j] += base[j]
            square[j] *= scale * scale
        for i in range(len(X)):
            row = X[i, left:right]
            for j in range(len(row)):
                row[j] = total[j] + scale * row[j]


@kernel
def of_columns(X: Floats, columns: Ints) -> Floats:
    """(2, m): the mean and the variance of some columns, with no copy of them all."""
    k, found = len(X), np.zeros((2, len(columns)))
    part = np.empty((k, min(_WIDTH // 4, len(columns) + 1)))
    for left in range(0, len(columns), part.shape[1]):
        right = min(left + part.shape[1], len(columns))
        some, total = columns[left:right], found[0, left:right]
        for i in range(k):
            source, row = X[i], part[i]
            for j in range(len(some)):
                row[j] = source[np.uint64(some[j])]
                total[j] += row[j]
        _centre(part, 0, len(some), total, found[1, left:right])
    return found
