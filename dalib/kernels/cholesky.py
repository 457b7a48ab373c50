"""A positive definite matrix in each lane as L'DL, with L unit lower triangular, and solves with it.

A solve takes half the operations of one through `tridiagonal`, but serves only one shift.
"""

from dalib.core.types import Floats
from dalib.kernels.compiler import inner
from dalib.kernels.lanes import Lanes, load, muladd, store

VECTORS = 4  # that are solved for at a time, and share each load of L


@inner
def factor(A: Floats, k: int, shift: Lanes) -> None:
    """Replace the lower triangle of A by that of -L for A + shift, with 1 / D on the diagonal."""
    for i in range(k - 1, -1, -1):
        pivot = 1 / (load(A, i * k + i) + shift)
        store(A, i * k + i, pivot)
        for row in range(i - 1, -1, -1):
            multiplier = 0.0 - pivot * load(A, i * k + row)
            for c in range(row + 1):
                store(A, row * k + c, muladd(multiplier, load(A, i * k + c), load(A, row * k + c)))
            store(A, i * k + row, multiplier)


@inner
def solve(A: Floats, k: int, V: Floats, out: Floats) -> None:
    """From the VECTORS vectors of V to those of `out`, which may be the same."""
    for i in range(k - 1, -1, -1):
        t0, t1, t2, t3 = load(V, i), load(V, k + i), load(V, 2 * k + i), load(V, 3 * k + i)
        for j in range(k - 1, i, -1):
            a = load(A, j * k + i)
            t0, t1 = muladd(a, load(out, j), t0), muladd(a, load(out, k + j), t1)
            t2, t3 = muladd(a, load(out, 2 * k + j), t2), muladd(a, load(out, 3 * k + j), t3)
        for vector, total in enumerate((t0, t1, t2, t3)):
            store(out, vector * k + i, total)
    for i in range(k):
        a = load(A, i * k + i)
        t0, t1 = a * load(out, i), a * load(out, k + i)
        t2, t3 = a * load(out, 2 * k + i), a * load(out, 3 * k + i)
        for j in range(i):
            a = load(A, i * k + j)
            t0, t1 = muladd(a, load(out, j), t0), muladd(a, load(out, k + j), t1)
            t2, t3 = muladd(a, load(out, 2 * k + j), t2), muladd(a, load(out, 3 * k + j), t3)
        for vector, total in enumerate((t0, t1, t2, t3)):
            store(out, vector * k + i, total)
