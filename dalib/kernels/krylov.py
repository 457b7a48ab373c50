"""The local transform filter without a decomposition, for LANES domains at a time.

S (p, k) holds the perturbations in observation space and d (p,) the innovations, both whitened by
R, and S also divided by sqrt(k - 1), as d is. With a domain's weights in T, C = S'TS and b = S'Td.
A state column x (k,) needs only x'A^-1 b and A^(-1/2) x, where A = I + C for a Gaussian prior.
Lanczos from x gives a small tridiagonal matrix, whose inverse root is a short sum of shifted
solves.

A domain whose answer would not be good to about 1e-10 of the spread is left untouched and reported.
"""

from typing import NamedTuple

from dalib.core.types import Floats
from dalib.kernels import lanes
from dalib.kernels.columns import Batch, begin_group, put, take, unpack
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import Gram, add_product, new_gram, project, row_squares, take_up
from dalib.kernels.lanes import Lanes, dot, less, load, muladd, splat, store, where
from dalib.kernels.neighbours import most_rows
from dalib.kernels.problem import Prior, prior_curvatures
from dalib.kernels.tridiagonal import inverse_root_poles

CONDITION = 1e5  # rounding in a product with C is about 1e-16 times this
_TOLERANCE = 1e-11
_MAX_STEPS = 128
_SHIFTS, _WEIGHTS = inverse_root_poles(CONDITION)


class _Work(NamedTuple):
    """Tables of lanes, allocated once for a call."""

    V: Floats  # Lanczos vectors, k rows each
    alpha: Floats  # the tridiagonal matrix: its diagonal,
    beta: Floats  # and what lies beside it
    pivots: Floats  # reciprocal pivots of the shifted solves
    y: Floats  # a vector in the Lanczos basis
    b: Floats
    w: Floats  # the weights of the mean


@inner
def _orthogonalise(V: Floats, k: int, j: int, beta: Floats) -> tuple[Lanes, Lanes]:
    """Take vectors 0 to j out of vector j + 1. Returns its part along j, and the length left."""
    new, last = (j + 1) * k, max(j - 1, 0)
    along = dot(V, new, V, j * k, k)
    before = load(beta, last) if j else splat(0.0)
    for i in range(k):
        known = muladd(along, load(V, j * k + i), before * load(V, last * k + i))
        store(V, new + i, load(V, new + i) - known)
    square = splat(0.0)
    for m in range(0, j + 1, 4):  # four at a time; beyond j, vector j stands in with no weight
        a, b, c, e = m * k, min(m + 1, j) * k, min(m + 2, j) * k, min(m + 3, j) * k
        pa = pb = pc = pe = splat(0.0)
        for i in range(k):
            x = load(V, new + i)
            pa, pb = muladd(x, load(V, a + i), pa), muladd(x, load(V, b + i), pb)
            pc, pe = muladd(x, load(V, c + i), pc), muladd(x, load(V, e + i), pe)
        pa, pb = pa * -1.0, pb * (-1.0 * (m + 1 <= j))
        pc, pe = pc * (-1.0 * (m + 2 <= j)), pe * (-1.0 * (m + 3 <= j))
        square = splat(0.0)  # on its own this sum would wait for each of its terms
        for i in range(k):
            x = muladd(pb, load(V, b + i), muladd(pa, load(V, a + i), load(V, new + i)))
            x = muladd(pe, load(V, e + i), muladd(pc, load(V, c + i), x))
            store(V, new + i, x)
            square = muladd(x, x, square)
    return along, lanes.sqrt(square)


@inner
def _normalise(V: Floats, start: int, k: int, length: Lanes, active: Lanes) -> None:
    """Give a vector unit length. A finished lane gets zeros, so further steps add nothing to it."""
    inverse = 1 / length
    for i in range(k):
        store(V, start + i, where(active, load(V, start + i) * inverse, 0.0))


@inner
def _combine(V: Floats, k: int, size: int, y: Floats, scale: Lanes, out: Floats) -> None:
    """out = scale V y."""
    for i in range(k):
        total = splat(0.0)
        for j in range(size):
            total = muladd(load(y, j), load(V, j * k + i), total)
        store(out, i, total * scale)


@inner
def _solve(work: _Work, size: int, shift: Lanes) -> None:
    """y = (tridiagonal + shift)^-1 e1, eliminating from the last row up."""
    alpha, beta, pivots, y = work.alpha, work.beta, work.pivots, work.y
    inverse = splat(0.0)
    for j in range(size - 1, -1, -1):
        inverse = 1 / (load(alpha, j) + shift - load(beta, j) * load(beta, j) * inverse)
        store(pivots, j, inverse)
    entry = splat(1.0)
    for j in range(size):
        entry = entry * load(pivots, j)
        store(y, j, entry)
        entry = entry * (0.0 - load(beta, j))


@inner
def _inverse_root(work: _Work, size: int, floor: Lanes) -> None:
    """y = tridiagonal^(-1/2) e1, for eigenvalues between floor and CONDITION floor."""
    alpha, beta, pivots, y, poles = work.alpha, work.beta, work.pivots, work.y, len(_SHIFTS)
    for q in range(poles):
        store(pivots, size * poles + q, splat(0.0))
    for j in range(size - 1, -1, -1):
        diagonal, square = load(alpha, j), load(beta, j) * load(beta, j)
        for q in range(poles):
            pivot = muladd(floor, _SHIFTS[q], diagonal) - square * load(pivots, (j + 1) * poles + q)
            store(pivots, j * poles + q, 1 / pivot)
    root = lanes.sqrt(floor)
    for j in range(size):
        total = splat(0.0)
        for q in range(poles):
            entry = load(pivots, j * poles + q)
            if j:
                entry = entry * load(pivots, (j - 1) * poles + q) * (0.0 - load(beta, j - 1))
                store(pivots, j * poles + q, entry)
            total = muladd(entry, _WEIGHTS[q], total)
        store(y, j, total * root)


@inner
def _lanczos(
    work: _Work, gram: Gram, k: int, shift: Lanes, rank_one: Lanes, active: Lanes
) -> tuple[int, Lanes]:
    """Tridiagonalise C + shift I + rank_one w w' from the unit vector V[:k].

    Returns the number of steps and the lanes that did not converge.
    """
    V, alpha, beta, w = work.V, work.alpha, work.beta, work.w
    residual, carried, j = splat(1.0), splat(0.0), 0
    while j < len(alpha) and lanes.any(active):
        v, new = j * k, (j + 1) * k
        along_w = rank_one * dot(w, 0, V, v, k) if lanes.any(rank_one) else splat(0.0)
        for i in range(k):
            store(V, new + i, muladd(along_w, load(w, i), shift * load(V, v + i)))
        add_product(gram, k, V, v, new)
        diagonal, length = _orthogonalise(V, k, j, beta)
        ratio = length / (diagonal - carried)
        residual, carried = residual * ratio, length * ratio
        store(alpha, j, where(active, diagonal, 1.0))
        active = active * (1 - less(lanes.absolute(residual), _TOLERANCE))
        store(beta, j, where(active, length, 0.0))
        _normalise(V, new, k, length, active)
        j += 1
    return j, active


@inner
def _minimise(
    work: _Work, gram: Gram, k: int, prior: Prior, wanted: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Put the minimiser of the non-Gaussian cost in work.w, by Lanczos from b.

    Newton's steps on r / |w(r)| - 1 rise to the root from below, since that function is concave
    and a longer Lanczos run only lengthens w. Returns shift and rank_one of the Hessian, a lower
    bound on its eigenvalues, and the lanes that did not converge.
    """
    V, alpha, beta, y = work.V, work.alpha, work.beta, work.y
    length_b = lanes.sqrt(dot(work.b, 0, work.b, 0, k))
    moved = wanted * less(0.0, length_b)
    for i in range(k):
        store(V, i, load(work.b, i))
    _normalise(V, 0, k, length_b, moved)
    active, r, size = moved, splat(0.0), 0
    across, along = prior_curvatures(prior[0] * r ** (2 * prior[1]), prior[1], prior[2])
    slope = splat(1.0)
    while size < len(alpha) and lanes.any(active):
        j, size = size, size + 1
        for i in range(k):
            store(V, size * k + i, splat(0.0))
        add_product(gram, k, V, j * k, size * k)
        diagonal, length = _orthogonalise(V, k, j, beta)
        store(alpha, j, where(active, diagonal, 1.0))
        store(beta, j, splat(0.0))
        stepping = active
        for _ in range(60):
            _solve(work, size, across)
            square, entry, curvature = dot(y, 0, y, 0, size), splat(0.0), splat(0.0)
            for m in range(size - 1, -1, -1):
                entry = load(y, m) - load(beta, m) * entry
                curvature = muladd(entry * entry, load(work.pivots, m), curvature)
                entry = entry * load(work.pivots, m)
            slope = where(stepping, 1 + along * curvature / square, slope)
            norm, allowed = lanes.sqrt(square), _TOLERANCE * slope * lanes.sqrt(square)
            solved = less(length * lanes.absolute(load(y, j)), allowed * across)
            settled = solved * less(lanes.absolute(norm - r / length_b), allowed)
            active = active * (1 - stepping * settled)
            stepping = stepping * active
            r = where(stepping, r + (norm * length_b - r) / slope, r)
            u = prior[0] * (r if prior[1] == 0.5 else r ** (2 * prior[1]))
            across, along = prior_curvatures(u, prior[1], prior[2])
            stepping = stepping * solved  # where Lanczos is done, only the root is left to find
            if not lanes.any(stepping):
                break
        store(beta, j, where(active, length, 0.0))
        _normalise(V, size * k, k, length, active)
    _solve(work, size, across)
    _combine(V, k, size, y, where(moved, length_b, 0.0), work.w)
    return across, where(moved, along / (r * r), 0.0), across * slope, active


@kernel
def transform_domains(batch: Batch, S: Floats, d: Floats, prior: Prior, most_columns: int) -> int:
    """Replace the pending perturbations X (k, n) by the analysis less the background mean.

    Returns 0 if none of these domains' columns is still pending, as are those of a domain with too many.
    """
    X, near, owned = unpack(batch, 1)
    k = len(X)
    gram, steps = new_gram(near, k), min(k + 1, most_rows(near) + 10, _MAX_STEPS)
    V, pivots = lanes.zeros((steps + 1) * k), lanes.zeros((steps + 1) * len(_SHIFTS))
    alpha, beta, y = lanes.zeros(steps), lanes.zeros(steps), lanes.zeros(steps)
    work = _Work(V, alpha, beta, pivots, y, lanes.zeros(k), lanes.zeros(k))
    out, rows, gaussian, left = lanes.zeros(k), lanes.zeros(len(gram.T)), prior[0] == 0, 0

    for group in range(len(near.start) - 1):
        counts = begin_group(owned, near, group)
        usable = less(0.0, counts) * less(counts, most_columns + 1)
        if not lanes.any(usable):
            left += lanes.any(counts)
            continue
        take_up(gram, S, d, near, group)
        trace = row_squares(gram, k, rows)
        project(gram, k, rows, work.b)
        usable = usable * less(trace, CONDITION)
        shift, rank_one, floor = splat(1 / prior[2]), splat(0.0), splat(1 / prior[2])
        if not gaussian:
            shift, rank_one, floor, failed = _minimise(work, gram, k, prior, usable)
            usable = usable * (1 - failed)
        usable = usable * less(trace + shift, CONDITION * floor)

        while take(owned, X, usable, V):
            length = lanes.sqrt(dot(V, 0, V, 0, k))
            wanted = usable * less(0.0, length)
            _normalise(V, 0, k, length, wanted)
            size, failed = _lanczos(work, gram, k, shift, rank_one, wanted)
            if gaussian:
                _solve(work, size, splat(0.0))
                _combine(V, k, size, y, length, out)
                increment = dot(out, 0, work.b, 0, k)
            else:
                increment = dot(V, 0, work.w, 0, k) * length
            _inverse_root(work, size, floor)
            _combine(V, k, size, y, length, out)
            for i in range(k):
                store(out, i, load(out, i) + increment)
            put(owned, X, usable * (1 - failed), out, 1)
        left += lanes.any(begin_group(owned, near, group))
    return left
