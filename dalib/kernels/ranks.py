"""The rank of an observation among members that carry its error as noise.

Only with that noise are the two alike, and the ranks flat. It is not drawn: each observation gives
every rank its chance. Y (k, p) and d (p,) are the members and the observations less the same mean.
"""

import math

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.lanes import LANES, lane_table, load, muladd, splat, store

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
    chances, total, below = lane_table(k + 2), lane_table(k + 1), lane_table(k * _GROUPS)
    total[:] = 0.0
    for first in range(0, len(counted), _GROUPS * LANES):
        some = counted[first : first + _GROUPS * LANES]
        scale, gap = _PER_UNIT / std[some], d[some]
        for i in range(k):
            row = below[i * _GROUPS : (i + 1) * _GROUPS].reshape(-1)
            for j in range(len(some)):
                row[j] = _chance_below(gap[j] - Y[i, np.uint64(some[j])], scale[j])
            row[len(some) :] = 0.0
        for group in range((len(some) + LANES - 1) // LANES):
            chances[:] = _NO_CHANCE  # row r + 1 is for rank r
            chances[1, : len(some) - group * LANES] = 1.0
            _count(chances, below, group, k, total)
    return total.sum(axis=1)


@kernel
def weighted_rank_chances(
    Y: Floats, d: Floats, std: Floats, counted: Ints, weights: Floats
) -> Floats:
    """The same where the weight below an observation is taken as Gaussian, as for many members."""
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
