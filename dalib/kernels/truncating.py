"""The LETKF within the leading eigenvectors of the background around each site, for LANES at a time.

S, d and C are as in `krylov`. The vectors E are in the space of the members.
"""

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.eigen import diagonalise
from dalib.kernels.gram import (
    Gram,
    form,
    most_rows,
    row_count,
    take_up,
    total_weight,
)
from dalib.kernels.lanes import (
    LANES,
    any_lane,
    dot,
    lane_table,
    less,
    load,
    muladd,
    splat,
    store,
    where,
)
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.site import from_basis, new_site, project_innovations, to_basis
from dalib.kernels.tridiagonal import (
    apply_root,
    bounds,
    factor,
    new_root,
    prepare_root,
    reduce,
    solve,
)

_GAP = 1e-5  # of the trace, between the eigenvalues kept and cut: rounding is 1e-16 over it
_SMALLEST_CUT = 1e-12  # of the trace: below it, only an SVD can tell whether anything is cut


@kernel
def leading_vectors(
    patches: tuple[int, Ints, Ints, Floats], values: Floats, nothing: Floats, rank: int, E: Floats
) -> None:
    """For each group, E has `rank` vectors and then a row with the lanes in which they are good.

    `values` (n, k) are the perturbations, and count alike wherever they have any weight.
    """
    near, k = Neighbours(*patches), values.shape[1]
    site, U, V = new_site(most_rows(near), k), lane_table(k * k), lane_table(k)
    gram, eigenvalues, ranks = site.gram, site.T.diagonal, site.w
    for group in range(len(near.start) - 1):
        take_up(gram, values, nothing, near, group)
        for row in range(row_count(gram)):
            store(gram.T, row, less(0.0, load(gram.T, row)))
        trace = form(gram, k)
        reduce(gram.C, k, site.T)
        good = diagonalise(site.T, U, k, trace, less(1e-60, trace) * less(trace, 1e60))
        kept = cut = splat(0.0)
        for j in range(k):
            own, above = load(eigenvalues, j), splat(0.0)
            for i in range(k):
                other = load(eigenvalues, i)
                above = above + (1 - less(other, own) if i < j else less(own, other))
            store(ranks, j, above)
            kept = where(less(rank - 1.5, above) * less(above, rank - 0.5), own, kept)
            cut = where(less(rank - 0.5, above) * less(above, rank + 0.5), own, cut)
        first = group * (rank * k + 1)
        for q in range(rank):
            for i in range(k):
                store(V, i, splat(0.0))
            for j in range(k):
                chosen = less(q - 0.5, load(ranks, j)) * less(load(ranks, j), q + 0.5)
                for i in range(k if any_lane(chosen) else 0):
                    store(V, i, where(chosen, load(U, j * k + i), load(V, i)))
            from_basis(site, k, V)
            for i in range(k):
                store(E, first + q * k + i, load(V, i))
        is_clear = less(_GAP * trace, kept - cut) * less(_SMALLEST_CUT * trace, cut)
        store(E, first + rank * k, good * is_clear)


@inner
def _project(
    gram: Gram, k: int, E: Floats, first: int, rank: int, size: int, spare: Floats
) -> None:
    """C becomes E'CE, in `size` rows of that many. Beyond `rank` it is zero."""
    C = gram.C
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
def truncate_sites(
    X: Floats,
    columns: Ints,
    column_start: Ints,
    neighbours: tuple[int, Ints, Ints, Floats],
    S: Floats,
    d: Floats,
    rank: int,
    E: Floats,
    pending: Mask,
) -> int:
    """As `krylov.transform_sites`, with E from `leading_vectors` for the same sites."""
    near, k, size, left = Neighbours(*neighbours), len(X), max(rank, 2), 0
    site, owned = new_site(most_rows(near), k), new_owned(columns, column_start, pending, 1)
    gram, root, spare = site.gram, new_root(size), lane_table(rank * k)
    V, own, new, one = lane_table(k), lane_table(size), lane_table(size), splat(1.0)
    for group in range(len(near.start) - 1):
        first, at = near.first + group * LANES, group * (rank * k + 1)
        good = less(0.0, begin(owned, first, total_weight(near, group))) * load(E, at + rank * k)
        if any_lane(good):
            take_up(gram, S, d, near, group)
            good = good * less(form(gram, k), 1e100)
            project_innovations(site, k)
            _coordinates(E, at, k, rank, site.b, site.w)
            _project(gram, k, E, at, rank, size, spare)
            reduce(gram.C, size, site.T)
            upper, decades = bounds(site.T, size, one, one)
            good = good * less(0.0, decades)
            to_basis(site, size, site.w)
            factor(site.T, size, one)
            solve(site.T, size, site.w, 0, site.w, 0)
            poles = prepare_root(root, site.T, size, one, upper, decades)
            while take(owned, X, good, V):
                _coordinates(E, at, k, rank, V, own)
                for q in range(size):
                    store(new, q, load(own, q))
                to_basis(site, size, new)
                increment = dot(new, 0, site.w, 0, size)
                apply_root(root, size, poles, False, new, 0)
                from_basis(site, size, new)
                for i in range(k):
                    value = load(V, i) + increment
                    for q in range(rank):
                        value = muladd(load(new, q) - load(own, q), load(E, at + q * k + i), value)
                    store(V, i, value)
                put(owned, X, good, V, 1)
        left += any_lane(begin(owned, first, total_weight(near, group)))
    return left
