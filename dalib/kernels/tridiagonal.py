"""A symmetric matrix in each lane as Q T Q', with T tridiagonal, and functions of it.

Once T is known, a solve with any shift costs a few operations for each row. No eigenvector is needed.
"""

from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats
from dalib.kernels import lanes
from dalib.kernels.compiler import helper, inner
from dalib.kernels.lanes import LANES, Lanes, dot, less, load, muladd, splat, store, where


def inverse_root_poles(condition: float) -> tuple[Floats, Floats]:
    """Shifts s and weights w with sum w / (x + s) = x^(-1/2) on [1, condition], to 1e-11.

    This is method 3 of Hale, Higham and Trefethen (2008). Jacobi's functions are found by the
    arithmetic-geometric mean, since scipy.special is slow to load.
    """
    count = int(np.ceil(1.36 * (np.log(condition) + 3)))
    a, b, ratios = 1.0, condition**-0.5, []
    for _ in range(10):
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, (a * b) ** 0.5
    angle = 2.0**10 * np.pi / 2 * (np.arange(count) + 0.5) / count
    for ratio in reversed(ratios):
        angle = (angle + np.arcsin(ratio * np.sin(angle))) / 2
    sn, cn = np.sin(angle), np.cos(angle)
    dn = np.sqrt(cn**2 + sn**2 / condition)
    return (sn / cn) ** 2, dn / (a * count * cn**2)


_DECADES = 6  # of the condition: rounding is about 1e-16 times it
_POLES = [inverse_root_poles(10.0**decades) for decades in range(1, _DECADES + 1)]
_COUNTS = np.array([len(shifts) for shifts, _ in _POLES])
_MOST_POLES = int(_COUNTS.max())
_SHIFTS, _WEIGHTS = (
    np.array([np.pad(pair[part], (0, _MOST_POLES - len(pair[part]))) for pair in _POLES])
    for part in (0, 1)
)


class Tridiagonal(NamedTuple):
    diagonal: Floats
    beside: Floats  # row i has the entry between i - 1 and i; the first and one more are 0
    pivots: Floats  # reciprocal, for the shift last given to `factor`
    spare: Floats


class Root(NamedTuple):
    """(T + shift + rank_one w w')^(-1/2). Each table has a row for each of T's and each pole."""

    multipliers: Floats
    pivots: Floats  # reciprocal, and times the pole's weight
    sweeps: Floats
    solved: Floats  # for w
    poles: Floats  # shifts, then weights, then the factors of the terms of rank one


@helper
def new_tridiagonal(k: int) -> Tridiagonal:
    return Tridiagonal(lanes.zeros(k), lanes.zeros(k + 1), lanes.zeros(k), lanes.zeros(k))


@helper
def new_root(k: int) -> Root:
    size = (k + 1) * _MOST_POLES
    tables = lanes.zeros(size), lanes.zeros(size), lanes.zeros(size), lanes.zeros(size)
    return Root(*tables, lanes.zeros(3 * _MOST_POLES))


@inner
def _times_lower(A: Floats, k: int, size: int, v: int, out: Floats) -> None:
    """The leading rows of A, from their lower triangle, times the vector that starts at A[v]."""
    if size % 2:
        store(out, 0, load(A, 0) * load(A, v))
    for r in range(size % 2, size, 2):  # two rows share their loads, and fill the pipeline
        one, two = r * k, (r + 1) * k
        x, y, first, second = load(A, v + r), load(A, v + r + 1), splat(0.0), splat(0.0)
        for c in range(r):
            a, b, z = load(A, one + c), load(A, two + c), load(A, v + c)
            first, second = muladd(a, z, first), muladd(b, z, second)
            store(out, c, muladd(b, y, muladd(a, x, load(out, c))))
        corner = load(A, two + r)
        store(out, r, muladd(corner, y, muladd(load(A, one + r), x, first)))
        store(out, r + 1, muladd(corner, x, muladd(load(A, two + r + 1), y, second)))


@inner
def reduce(A: Floats, k: int, T: Tridiagonal) -> None:
    """Householder's method on the lower triangle, whose row i becomes v of the reflection I - v v'."""
    q = T.spare
    for i in range(k - 1, 1, -1):
        v = i * k
        square, last = dot(A, v, A, v, i), load(A, v + i - 1)
        length = where(less(last, 0.0), -1.0, 1.0) * lanes.sqrt(square)
        store(T.diagonal, i, load(A, v + i))
        store(T.beside, i, 0.0 - length)
        store(A, v + i - 1, last + length)
        scale = where(less(1e-280, square), 1 / lanes.sqrt(muladd(last, length, square)), 0.0)
        for c in range(i):
            store(A, v + c, load(A, v + c) * scale)
        _times_lower(A, k, i, v, q)
        half = 0.5 * dot(A, v, q, 0, i)
        for c in range(i):
            store(q, c, half * load(A, v + c) - load(q, c))
        for r in range(i):
            x, y, row = load(A, v + r), load(q, r), r * k
            for c in range(r + 1):
                entry = muladd(x, load(q, c), load(A, row + c))
                store(A, row + c, muladd(y, load(A, v + c), entry))
    store(T.diagonal, 0, load(A, 0))
    store(T.diagonal, 1, load(A, k + 1))
    store(T.beside, 1, load(A, k))


@inner
def turn(A: Floats, k: int, V: Floats, back: bool) -> None:
    """Multiply a vector by Q', or with `back` by Q."""
    for step in range(2, k):
        i = step if back else k + 1 - step
        v, even, odd = i * k, splat(0.0), splat(0.0)
        for c in range(0, i - 1, 2):
            even = muladd(load(A, v + c), load(V, c), even)
            odd = muladd(load(A, v + c + 1), load(V, c + 1), odd)
        if i % 2:
            even = muladd(load(A, v + i - 1), load(V, i - 1), even)
        along = (0.0 - even) - odd
        for c in range(i):
            store(V, c, muladd(along, load(A, v + c), load(V, c)))


@inner
def turn_two(A: Floats, k: int, V: Floats, x: int, back: bool) -> None:
    """`turn` for the two vectors from V[x] on. Each pass applies one reflection and measures the next.

    With more vectors, the sums would not stay in the registers of AVX2.
    """
    last, y, s0, s1 = 0, x + k, splat(0.0), splat(0.0)
    for step in range(2, k + 1):
        i = 0 if step == k else step if back else k + 1 - step
        t0 = t1 = splat(0.0)
        for c in range(min(last, i)):
            old, new = load(A, last * k + c), load(A, i * k + c)
            x0, x1 = muladd(s0, old, load(V, x + c)), muladd(s1, old, load(V, y + c))
            store(V, x + c, x0)
            store(V, y + c, x1)
            t0, t1 = muladd(new, x0, t0), muladd(new, x1, t1)
        for c in range(i, last):
            store(V, x + c, muladd(s0, load(A, last * k + c), load(V, x + c)))
            store(V, y + c, muladd(s1, load(A, last * k + c), load(V, y + c)))
        for c in range(last, i):
            new = load(A, i * k + c)
            t0, t1 = muladd(new, load(V, x + c), t0), muladd(new, load(V, y + c), t1)
        last, s0, s1 = i, 0.0 - t0, 0.0 - t1


@inner
def factor(T: Tridiagonal, k: int, shift: Lanes) -> Lanes:
    """Get ready to solve with T + shift. Returns the lanes in which that is positive definite."""
    inverse, definite = splat(0.0), splat(1.0)
    for i in range(k):
        pivot = load(T.diagonal, i) + shift - load(T.beside, i) * load(T.beside, i) * inverse
        inverse, definite = 1 / pivot, definite * less(0.0, pivot)
        store(T.pivots, i, inverse)
    return definite


@inner
def solve(T: Tridiagonal, k: int, V: Floats, x: int, out: Floats, y: int) -> None:
    """From the vector at V[x] to that at out[y], which may be the same."""
    entry = splat(0.0)
    for i in range(k):
        entry = (load(V, x + i) - load(T.beside, i) * entry) * load(T.pivots, i)
        store(out, y + i, entry)
    for i in range(k - 2, -1, -1):
        entry = load(out, y + i) - load(T.beside, i + 1) * load(T.pivots, i) * entry
        store(out, y + i, entry)


@inner
def bounds(T: Tridiagonal, k: int, shift: Lanes, slope: Lanes) -> tuple[Lanes, Lanes]:
    """A bound above the eigenvalues of T + shift, and the decades down to `slope` times the least.

    With too many decades, there are none. The bound is Gershgorin's.
    """
    upper = decades = splat(0.0)
    for i in range(k):
        radius = lanes.absolute(load(T.beside, i)) + lanes.absolute(load(T.beside, i + 1))
        upper = lanes.maximum(upper, load(T.diagonal, i) + shift + radius)
    lower = upper / slope
    for count in range(1, _DECADES + 1):
        lower = lower * 0.1
        is_open = less(decades, 1.0) * less(0.0, slope)
        decades = where(is_open * factor(T, k, shift - lower), count, decades)
        if not lanes.any(less(decades, 1.0)):
            break
    return upper, decades


@inner
def _sweep(root: Root, k: int, poles: int, V: Floats, x: int) -> None:
    """Leave each pole's weighted solve for the vector at V[x] in root.sweeps."""
    L, z = root.multipliers, root.sweeps
    for q in range(poles):
        store(z, q, load(V, x))
        store(z, k * poles + q, splat(0.0))
    for i in range(1, k):
        entry = load(V, x + i)
        for at in range(i * poles, (i + 1) * poles):
            store(z, at, muladd(load(L, at), load(z, at - poles), entry))
    for at in range(k * poles - 1, -1, -1):
        later = load(L, at + poles) * load(z, at + poles)
        store(z, at, muladd(load(z, at), load(root.pivots, at), later))


@inner
def prepare_root(
    root: Root, T: Tridiagonal, k: int, shift: Lanes, upper: Lanes, decades: Lanes
) -> int:
    """Returns the number of poles. Those that a lane does not need have no weight there."""
    table, poles = root.poles, 0
    store(T.spare, 0, decades)
    store(T.spare, 1, upper)
    for lane in range(LANES):
        row = max(int(T.spare[0, lane]), 1) - 1
        floor, poles = T.spare[1, lane] / 10.0 ** (row + 1), max(poles, _COUNTS[row])
        for q in range(_MOST_POLES):
            table[q, lane] = floor * _SHIFTS[row, q]
            table[_MOST_POLES + q, lane] = np.sqrt(floor) * _WEIGHTS[row, q]
    for i in range(k):
        diagonal, beside = load(T.diagonal, i) + shift, load(T.beside, i)
        for q in range(poles):
            at = i * poles + q
            multiplier = (0.0 - beside) * load(root.pivots, at - poles) if i else splat(0.0)
            store(root.multipliers, at, multiplier)
            store(root.pivots, at, 1 / muladd(multiplier, beside, diagonal + load(table, q)))
    for q in range(poles):
        store(root.multipliers, k * poles + q, splat(0.0))
        for at in range(q, k * poles, poles):
            store(root.pivots, at, load(root.pivots, at) * load(table, _MOST_POLES + q))
    return poles


@inner
def add_rank_one(root: Root, k: int, poles: int, rank_one: Lanes, w: Floats) -> None:
    """By Sherman and Morrison's formula at each pole."""
    _sweep(root, k, poles, w, 0)
    for q in range(poles):
        weight, along = load(root.poles, _MOST_POLES + q), splat(0.0)
        for i in range(k):
            store(root.solved, q * k + i, load(root.sweeps, i * poles + q))
            along = muladd(load(w, i), load(root.sweeps, i * poles + q), along)
        share = where(weight, (0.0 - rank_one) / muladd(rank_one, along, weight), 0.0)
        store(root.poles, 2 * _MOST_POLES + q, share)


@inner
def apply_root(root: Root, k: int, poles: int, has_rank_one: bool, V: Floats, x: int) -> None:
    """In place, on the vector at V[x]."""
    z = root.sweeps
    _sweep(root, k, poles, V, x)
    for q in range(poles * has_rank_one):
        along = dot(root.solved, q * k, V, x, k) * load(root.poles, 2 * _MOST_POLES + q)
        for i in range(k):
            at = i * poles + q
            store(z, at, muladd(along, load(root.solved, q * k + i), load(z, at)))
    for i in range(k):
        total = splat(0.0)
        for at in range(i * poles, (i + 1) * poles):
            total = total + load(z, at)
        store(V, x + i, total)
