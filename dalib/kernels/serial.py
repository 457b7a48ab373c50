"""One observation at a time.

Take an observation's whitened perturbations y (k,), its innovation d, and s = 1 + y . y / (k - 1).
The mean of a column with perturbations x moves by d (y . x) / ((k - 1) s), and the part of x along y
shrinks by the root of s. Means are kept apart from perturbations: a very accurate observation
leaves perturbations far smaller than the rounding of a mean.
"""

from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, inner, kernel

_ACCURATE = 1e6  # s from which rounding in what is left of x matters
_UNCORRELATED = 1e-3
_ROUNDING = 16 * np.finfo(float).eps

# A sparse matrix by rows: where each starts, and the observation and the weight of each entry.
Lists = tuple[Ints, Ints, Floats]
# Domain s owns columns[column_start[s] : column_start[s + 1]], and row s of the lists reaches it.
DomainLists = tuple[Ints, Ints, Lists]


class Steps(NamedTuple):
    """Each observation as it acts, once those before it have."""

    y: Floats  # (p, k)
    d: Floats  # (p,)
    s: Floats


@inner
def inner_product(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def correlation(x: Floats, y: Floats) -> float:
    """The correlation of x with a y that sums to zero. It is 0 where either has no spread."""
    total = xy = xx = yy = 0.0
    for i in range(len(x)):
        shifted = x[i] - x[0]
        total, xy = total + shifted, xy + shifted * y[i]
        xx, yy = xx + shifted * shifted, yy + y[i] * y[i]
    xx -= total * total / len(x)
    return xy / np.sqrt(xx) / np.sqrt(yy) if xx > 0 and yy > 0 else 0.0


@inner
def corrected(weight: float, table: Floats, x: Floats, y: Floats) -> float:
    """The weight of a regression of x on y, under a table of `solvers.sampling_error`, if any."""
    steps = table.shape[1] - 1
    if steps < 0:
        return weight
    r = min(abs(correlation(x, y)), 1.0)
    if not r > _UNCORRELATED:
        return 0.0
    below = min(int(r * steps), steps - 1)
    share = r * steps - below
    expected = table[0, below] + share * (table[0, below + 1] - table[0, below])
    kept = table[1, below] + share * (table[1, below + 1] - table[1, below])
    return float(weight * kept * min(expected / r, 1.0))


@inner
def regress(x: Floats, y: Floats, s: float, weight: float, k: int) -> float:
    """Shrink x in place. Returns the gain of its mean."""
    along = inner_product(x, y) / ((k - 1) * s)
    if s < _ACCURATE:
        shrink = weight * along / (1 + 1 / np.sqrt(s))
        for i in range(len(x)):
            x[i] -= shrink * y[i]
        return weight * along
    slope, before = along * s / (s - 1), inner_product(x, x)
    for i in range(len(x)):
        x[i] -= slope * y[i]
    # Of a column that is y itself, rounding would be left, which later observations would follow.
    other = 1.0 if inner_product(x, x) > _ROUNDING**2 * before else 0.0
    kept = slope * (1 - weight + weight / np.sqrt(s))
    for i in range(len(x)):
        x[i] = other * x[i] + kept * y[i]
    return weight * along


@helper
def _centre(y: Floats, ones: Floats, k: int) -> float:
    """Take the rounding out of the mean of y. Returns s."""
    mean = inner_product(y, ones) / k
    for i in range(len(y)):
        y[i] -= mean * ones[i]
    return 1 + inner_product(y, y) / (k - 1)


@kernel
def serial_root(S: Floats, ones: Floats, k: int) -> Floats:
    """How all observations shrink each vector of a basis in which S (p, r) and 1 are given."""
    rank = len(ones)
    images, y = np.eye(rank), np.empty(rank)
    for o in range(len(S)):
        y[:] = 0.0
        for a in range(rank):
            for i in range(rank):
                y[i] += S[o, a] * images[a, i]
        s = _centre(y, ones, k)
        for a in range(rank):
            regress(images[a], y, s, 1.0, k)
    return images


@kernel
def serial_steps(first: int, lists: Lists, y: Floats, D: Floats, s: Floats, table: Floats) -> None:
    """The observations from `first` on follow those before them among their neighbours.

    In place, their perturbations y (p, k), sets of innovations D (p, q) and s become their `Steps`.
    """
    (start, obs, weight), k = lists, y.shape[1]
    ones = np.ones(k)
    for o in range(first, first + len(start) - 1):
        for row in range(start[o - first], start[o - first + 1]):
            j = obs[row]
            if j >= o:
                break
            gain = regress(y[o], y[j], s[j], corrected(weight[row], table, y[o], y[j]), k)
            for i in range(D.shape[1]):
                D[o, i] -= gain * D[j, i]
        s[o] = _centre(y[o], ones, k)


@kernel
def serial_gains(S: Floats, steps: Steps, table: Floats, lists: Lists) -> Floats:
    """For each row of S, which holds perturbations, the gain with which each neighbour acts on it."""
    start, obs, weight = lists
    gains = np.empty(len(obs))
    for o in range(len(S)):
        x = S[o].copy()
        for row in range(start[o], start[o + 1]):
            j = obs[row]
            share = corrected(weight[row], table, x, steps.y[j])
            gains[row] = regress(x, steps.y[j], steps.s[j], share, len(x))
    return gains


@kernel
def serial_state(domains: DomainLists, X: Floats, steps: Steps, table: Floats) -> None:
    """Each domain's neighbours act on its columns of X, in order."""
    columns, column_start, (start, obs, weight) = domains
    k = len(X)
    x, y, d, s = np.empty(k), steps.y, steps.d, steps.s
    for domain in range(len(start) - 1):
        for column in columns[column_start[domain] : column_start[domain + 1]]:
            shift = 0.0
            for i in range(k):
                x[i] = X[i, column]
            for row in range(start[domain], start[domain + 1]):
                j = obs[row]
                shift += d[j] * regress(x, y[j], s[j], corrected(weight[row], table, x, y[j]), k)
            for i in range(k):
                X[i, column] = x[i] + shift
