"""Eigenvalues and vectors of a tridiagonal matrix in each lane."""

from dalib.core.types import Floats
from dalib.kernels.compiler import inner
from dalib.kernels.lanes import (
    Lanes,
    absolute,
    any_lane,
    less,
    load,
    muladd,
    splat,
    sqrt,
    store,
    where,
)
from dalib.kernels.tridiagonal import Tridiagonal


@inner
def _qr_step(T: Tridiagonal, U: Floats, k: int, last: int, active: Lanes) -> None:
    """On rows 0 to `last`, with Wilkinson's shift. The shift is explicit, so it passes zeros."""
    d, e = T.diagonal, T.beside
    half, square = 0.5 * (load(d, last - 1) - load(d, last)), load(e, last) * load(e, last)
    root = where(less(half, 0.0), -1.0, 1.0) * sqrt(muladd(half, half, square))
    shift = load(d, last) - square / (half + root)
    pivot, c, s = load(d, 0) - shift, splat(1.0), splat(0.0)
    for i in range(last):
        below, next_one = load(e, i + 1), load(d, i + 1) - shift
        length = sqrt(muladd(pivot, pivot, below * below))
        store(e, i, where(active, s * length, load(e, i)))
        g, h, turns = c * below, c * pivot, active * less(1e-140, length)
        c, s = where(turns, pivot / length, 1.0), where(turns, below / length, 0.0)
        pivot = c * next_one - s * g
        store(d, i, where(active, h + s * (c * g + s * next_one) + shift, load(d, i)))
        for at in range(i * k, (i + 1) * k):
            x, y = load(U, at), load(U, at + k)
            store(U, at, muladd(c, x, s * y))
            store(U, at + k, c * y - s * x)
    store(e, last, where(active, s * pivot, load(e, last)))
    store(d, last, where(active, c * pivot + shift, load(d, last)))


@inner
def diagonalise(T: Tridiagonal, U: Floats, k: int, size: Lanes, wanted: Lanes) -> Lanes:
    """Leaves the eigenvalues on T's diagonal, and the vectors in U. Returns the lanes that converged."""
    for at in range(k * k):
        store(U, at, splat(1.0 if at % (k + 1) == 0 else 0.0))
    for last in range(k - 1, 0, -1):
        active = wanted
        for _ in range(30):
            active = active * less(1e-16 * size, absolute(load(T.beside, last)))
            if not any_lane(active):
                break
            _qr_step(T, U, k, last, active)
        wanted = wanted * (1 - active)
    return wanted
