"""Passes over an ensemble (k, n): its moments, scores and ranks, and maps of its columns.

A rank is that of an observation among members with the observation's noise added, since only then
are the ranks flat. The noise is not drawn: each observation gives every rank its chance.
Y (k, p) and d (p,) are the members and the observations less the same mean.
"""

import math

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.kernels import lanes
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.lanes import LANES, load, muladd, splat, store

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
    k, moments = len(X), np.zeros((2, len(columns)))
    part = np.empty((k, min(_WIDTH // 4, len(columns) + 1)))
    for left in range(0, len(columns), part.shape[1]):
        right = min(left + part.shape[1], len(columns))
        some, total = columns[left:right], moments[0, left:right]
        for i in range(k):
            source, row = X[i], part[i]
            for j in range(len(some)):
                row[j] = source[np.uint64(some[j])]
                total[j] += row[j]
        _centre(part, 0, len(some), total, moments[1, left:right])
    return moments


_LIMIT, _PER_UNIT = 6.0, 256
_GAPS = np.linspace(-_LIMIT, _LIMIT, int(2 * _LIMIT * _PER_UNIT) + 1)
_NORMAL_CDF = np.array([math.erfc(-gap / 2**0.5) / 2 for gap in _GAPS.tolist()])
_GROUPS = 16  # of LANES observations, whose values are read from each member together
_NO_CHANCE = 1e-200  # a zero would let chances sink to denormal numbers, which are slow


@helper
def _chance_below(gap: float, scale: float) -> float:
    position = gap * scale + (_LIMIT * _PER_UNIT + 0.5)
    return _NORMAL_CDF[np.uint32(min(position, 2 * _LIMIT * _PER_UNIT) if position > 0 else 0.0)]


@inner
def _count(chances: Floats, below: Floats, group: int, k: int, total: Floats) -> None:
    """Member by member, a rank stays or rises by one."""
    for i in range(k):
        chance, lower = load(below, i * _GROUPS + group), splat(_NO_CHANCE)
        for row in range(1, i + 3):
            here = load(chances, row)
            store(chances, row, muladd(chance, lower - here, here))
            lower = here
    for rank in range(k + 1):
        store(total, rank, load(total, rank) + load(chances, rank + 1))


@kernel
def rank_chances(Y: Floats, d: Floats, std: Floats, counted: Ints) -> Floats:
    """(k + 1,): the chance of each rank, summed over some observations. It costs k^2 / 2 for each."""
    k = len(Y)
    chances, total, below = lanes.zeros(k + 2), lanes.zeros(k + 1), lanes.zeros(k * _GROUPS)
    scale, gap, sums = np.empty(_GROUPS * LANES), np.empty(_GROUPS * LANES), np.zeros(k + 1)
    total[:] = 0.0
    for first in range(0, len(counted), _GROUPS * LANES):
        some = counted[first : first + _GROUPS * LANES]
        for j, o in enumerate(some):
            scale[j], gap[j] = _PER_UNIT / std[o], d[o]
        for i in range(k):
            row = below[i * _GROUPS : (i + 1) * _GROUPS].reshape(-1)
            for j in range(len(some)):
                row[j] = _chance_below(gap[j] - Y[i, np.uint64(some[j])], scale[j])
            row[len(some) :] = 0.0
        for group in range((len(some) + LANES - 1) // LANES):
            chances[:] = _NO_CHANCE  # row r + 1 is for rank r
            chances[1, : len(some) - group * LANES] = 1.0
            _count(chances, below, group, k, total)
    for rank in range(k + 1):  # `sum(axis=1)` takes seconds to compile
        for lane in range(LANES):
            sums[rank] += total[rank, lane]
    return sums


@kernel
def weighted_rank_chances(
    Y: Floats, d: Floats, std: Floats, counted: Ints, weights: Floats
) -> Floats:
    """`rank_chances` for weighted members. The weight below an observation is taken as Gaussian."""
    k = len(Y)
    total = np.zeros(k + 1)
    for o in counted:
        mean, variance, scale = 0.0, 1e-20, _PER_UNIT / std[o]
        for i in range(k):
            chance = _chance_below(d[o] - Y[i, o], scale)
            mean += k * weights[i] * chance
            variance += (k * weights[i]) ** 2 * chance * (1 - chance)
        spread, before = np.sqrt(variance), 0.0
        last = min(int(mean + _LIMIT * spread + 1), k)
        for rank in range(max(int(mean - _LIMIT * spread - 1), 0), last):
            up_to = 0.5 * math.erfc((mean - rank - 0.5) / (spread * 2**0.5))
            total[rank] += up_to - before
            before = up_to
        total[last] += 1 - before
    return total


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


@kernel
def piecewise(values: Floats, table: Ints, source: Floats, target: Floats, slope: Floats) -> Floats:
    """Map column j of values through the knots in row table[j], with that row's slope beyond them."""
    mapped = np.empty_like(values)
    for j in range(values.shape[1]):
        x, y, last = source[table[j]], target[table[j]], source.shape[1] - 1
        for i in range(len(values)):
            value = values[i, j]
            above = np.searchsorted(x, value, side="right")
            if above == 0 or above > last:
                end = min(above, last)
                mapped[i, j] = y[end] + slope[table[j]] * (value - x[end])
            else:
                share = (value - x[above - 1]) / (x[above] - x[above - 1])
                mapped[i, j] = y[above - 1] + share * (y[above] - y[above - 1])
    return mapped
