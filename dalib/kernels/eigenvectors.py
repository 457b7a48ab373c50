"""The local filters that are no smooth function of C, and so need eigenvectors: the VLKF and LEKF.

S, d and C are as in `krylov`. The LEKF's vectors E are in the space of the members.
"""

from dalib.core.types import Floats, Ints
from dalib.kernels import lanes, tridiagonal
from dalib.kernels.columns import Batch, begin_group, put, take, unpack
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import form, project, row_count, take_up
from dalib.kernels.lanes import Lanes, dot, less, load, muladd, splat, store, where
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.problem import from_basis, new_problem, to_basis
from dalib.kernels.tridiagonal import Tridiagonal

_LARGEST = 1e6  # trace: rounding is about 1e-16 times it
_GAP = 1e-5  # of the trace, between the eigenvalues kept and cut: rounding is 1e-16 over it
_SMALLEST_CUT = 1e-12  # of the trace: below it, only an SVD can tell whether anything is cut


@inner
def _qr_step(T: Tridiagonal, U: Floats, k: int, last: int, active: Lanes) -> None:
    """On rows 0 to `last`, with Wilkinson's shift. The shift is explicit, so it passes zeros."""
    d, e = T.diagonal, T.beside
    half, square = 0.5 * (load(d, last - 1) - load(d, last)), load(e, last) * load(e, last)
    root = where(less(half, 0.0), -1.0, 1.0) * lanes.sqrt(muladd(half, half, square))
    shift = load(d, last) - square / (half + root)
    pivot, c, s = load(d, 0) - shift, splat(1.0), splat(0.0)
    for i in range(last):
        below, next_one = load(e, i + 1), load(d, i + 1) - shift
        length = lanes.sqrt(muladd(pivot, pivot, below * below))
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
def _diagonalise(T: Tridiagonal, U: Floats, k: int, size: Lanes, wanted: Lanes) -> Lanes:
    """Leaves the eigenvalues on T's diagonal, and the vectors in U. Returns the lanes that converged."""
    for at in range(k * k):
        store(U, at, splat(1.0 if at % (k + 1) == 0 else 0.0))
    for last in range(k - 1, 0, -1):
        active = wanted
        for _ in range(30):
            active = active * less(1e-16 * size, lanes.absolute(load(T.beside, last)))
            if not lanes.any(active):
                break
            _qr_step(T, U, k, last, active)
        wanted = wanted * (1 - active)
    return wanted


@kernel
def limit_domains(batch: Batch, S: Floats, d: Floats) -> tuple[int, int]:
    """The VLKF's limit, as `krylov.transform_domains`. Also returns the most directions limited in one."""
    X, near, owned = unpack(batch, 1)
    k, local = len(X), new_problem(near, len(X))
    U, V, change, most, left = lanes.zeros(k * k), lanes.zeros(k), lanes.zeros(k), lanes.zeros(1), 0
    for group in range(len(near.start) - 1):
        good = less(0.0, begin_group(owned, near, group))
        if not lanes.any(good):
            continue
        take_up(local.gram, S, d, near, group)
        trace = form(local.gram, k)
        tridiagonal.reduce(local.gram.C, k, local.T)
        project(local.gram, k, local.rows, local.b)
        to_basis(local, k, local.b)
        good = _diagonalise(local.T, U, k, lanes.maximum(trace, 1.0), good * less(trace, _LARGEST))
        limited = splat(0.0)
        for j in range(k):
            v = lanes.maximum(load(local.T.diagonal, j), 1.0)
            store(local.T.diagonal, j, 1 / lanes.sqrt(v) - 1)
            store(local.w, j, dot(U, j * k, local.b, 0, k) * (1 - 1 / v) / v)
            limited = limited + good * less(1.0, v)
        store(most, 0, lanes.maximum(load(most, 0), limited))

        while take(owned, X, good, V):
            for i in range(k):
                store(change, i, load(V, i))
            to_basis(local, k, change)
            for j in range(k):
                store(local.b, j, dot(U, j * k, change, 0, k))
            for i in range(k):
                total = splat(0.0)
                for j in range(k):
                    along = load(local.b, j) * load(local.T.diagonal, j)
                    total = muladd(along, load(U, j * k + i), total)
                store(change, i, total)
            from_basis(local, k, change)
            increment = dot(local.b, 0, local.w, 0, k)
            for i in range(k):
                store(V, i, load(V, i) + load(change, i) + increment)
            put(owned, X, good, V, 1)
        left += lanes.any(begin_group(owned, near, group))
    return left, int(most.max())


@kernel
def leading_vectors(
    patches: tuple[int, Ints, Ints, Floats], values: Floats, zeros: Floats, rank: int, E: Floats
) -> None:
    """For each group, E has `rank` vectors and then a row with the lanes in which they are good.

    `values` (n, k) are the perturbations, and count alike wherever they have any weight.
    """
    near, k = Neighbours(*patches), values.shape[1]
    local, U, V = new_problem(near, k), lanes.zeros(k * k), lanes.zeros(k)
    gram, eigenvalues, ranks = local.gram, local.T.diagonal, local.w
    for group in range(len(near.start) - 1):
        take_up(gram, values, zeros, near, group)
        for row in range(row_count(gram)):
            store(gram.T, row, less(0.0, load(gram.T, row)))
        trace = form(gram, k)
        tridiagonal.reduce(gram.C, k, local.T)
        good = _diagonalise(local.T, U, k, trace, less(1e-60, trace) * less(trace, 1e60))
        kept = cut = splat(0.0)
        for j in range(k):
            value, above = load(eigenvalues, j), splat(0.0)
            for i in range(k):
                other = load(eigenvalues, i)
                above = above + (1 - less(other, value) if i < j else less(value, other))
            store(ranks, j, above)
            kept = where(less(rank - 1.5, above) * less(above, rank - 0.5), value, kept)
            cut = where(less(rank - 0.5, above) * less(above, rank + 0.5), value, cut)
        first = group * (rank * k + 1)
        for q in range(rank):
            for i in range(k):
                store(V, i, splat(0.0))
            for j in range(k):
                chosen = less(q - 0.5, load(ranks, j)) * less(load(ranks, j), q + 0.5)
                for i in range(k if lanes.any(chosen) else 0):
                    store(V, i, where(chosen, load(U, j * k + i), load(V, i)))
            from_basis(local, k, V)
            for i in range(k):
                store(E, first + q * k + i, load(V, i))
        is_clear = less(_GAP * trace, kept - cut) * less(_SMALLEST_CUT * trace, cut)
        store(E, first + rank * k, good * is_clear)


@inner
def _restrict(
    C: Floats, k: int, E: Floats, first: int, rank: int, size: int, spare: Floats
) -> None:
    """C becomes E'CE, in `size` rows of that many. Beyond `rank` it is zero."""
    for i in range(k):
        for j in range(i):
            store(C, j * k + i, load(C, i * k + j))
    for q in range(rank):
        for i in range(k):
            store(spare, q * k + i, dot(C, i * k, E, first + q * k, k))
    for q in range(size):
        for r in range(q + 1):
            entry = dot(spare, q * k, E, first + r * k, k) if q < rank else splat(0.0)
            store(C, q * size + r, entry)


@inner
def _coordinates(E: Floats, first: int, k: int, rank: int, V: Floats, out: Floats) -> None:
    store(out, 1, splat(0.0))
    for q in range(rank):
        store(out, q, dot(E, first + q * k, V, 0, k))


@kernel
def truncate_domains(batch: Batch, S: Floats, d: Floats, rank: int, E: Floats) -> int:
    """This is `krylov.transform_domains` within the E that `leading_vectors` gave for the same domains."""
    X, near, owned = unpack(batch, 1)
    k, size, left = len(X), max(rank, 2), 0
    local = new_problem(near, k)
    gram, root, spare = local.gram, tridiagonal.new_root(size), lanes.zeros(rank * k)
    V, old, new, one = lanes.zeros(k), lanes.zeros(size), lanes.zeros(size), splat(1.0)
    for group in range(len(near.start) - 1):
        at = group * (rank * k + 1)
        good = less(0.0, begin_group(owned, near, group)) * load(E, at + rank * k)
        if lanes.any(good):
            take_up(gram, S, d, near, group)
            good = good * less(form(gram, k), 1e100)
            project(gram, k, local.rows, local.b)
            _coordinates(E, at, k, rank, local.b, local.w)
            _restrict(gram.C, k, E, at, rank, size, spare)
            tridiagonal.reduce(gram.C, size, local.T)
            upper, decades = tridiagonal.bounds(local.T, size, one, one)
            good = good * less(0.0, decades)
            to_basis(local, size, local.w)
            tridiagonal.factor(local.T, size, one)
            tridiagonal.solve(local.T, size, local.w, 0, local.w, 0)
            poles = tridiagonal.prepare_root(root, local.T, size, one, upper, decades)
            while take(owned, X, good, V):
                _coordinates(E, at, k, rank, V, old)
                for q in range(size):
                    store(new, q, load(old, q))
                to_basis(local, size, new)
                increment = dot(new, 0, local.w, 0, size)
                tridiagonal.apply_root(root, size, poles, False, new, 0)
                from_basis(local, size, new)
                for i in range(k):
                    value = load(V, i) + increment
                    for q in range(rank):
                        value = muladd(load(new, q) - load(old, q), load(E, at + q * k + i), value)
                    store(V, i, value)
                put(owned, X, good, V, 1)
        left += lanes.any(begin_group(owned, near, group))
    return left
