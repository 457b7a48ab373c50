"""The limit that the VLKF puts on the variance, for LANES sites at a time.

It is no smooth function of C, so it needs the eigenvectors. S, d and C are as in `krylov`.
"""

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import kernel
from dalib.kernels.eigen import diagonalise
from dalib.kernels.gram import form, most_rows, take_up, total_weight
from dalib.kernels.lanes import (
    LANES,
    any_lane,
    dot,
    lane_table,
    less,
    load,
    maximum,
    muladd,
    splat,
    sqrt,
    store,
)
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.site import from_basis, new_site, project_innovations, to_basis
from dalib.kernels.tridiagonal import reduce

_LARGEST = 1e6  # trace: rounding is about 1e-16 times it


@kernel
def limit_sites(
    X: Floats,
    columns: Ints,
    column_start: Ints,
    neighbours: tuple[int, Ints, Ints, Floats],
    S: Floats,
    d: Floats,
    pending: Mask,
) -> tuple[int, int]:
    """As `krylov.transform_sites`. Also returns the most directions that were limited at a site."""
    near, k = Neighbours(*neighbours), len(X)
    site, owned = new_site(most_rows(near), k), new_owned(columns, column_start, pending, 1)
    U, V, change, most, left = lane_table(k * k), lane_table(k), lane_table(k), lane_table(1), 0
    for group in range(len(near.start) - 1):
        first = near.first + group * LANES
        good = less(0.0, begin(owned, first, total_weight(near, group)))
        if not any_lane(good):
            continue
        take_up(site.gram, S, d, near, group)
        trace = form(site.gram, k)
        reduce(site.gram.C, k, site.T)
        project_innovations(site, k)
        to_basis(site, k, site.b)
        good = diagonalise(site.T, U, k, maximum(trace, 1.0), good * less(trace, _LARGEST))
        limited = splat(0.0)
        for j in range(k):
            v = maximum(load(site.T.diagonal, j), 1.0)
            store(site.T.diagonal, j, 1 / sqrt(v) - 1)
            store(site.w, j, dot(U, j * k, site.b, 0, k) * (1 - 1 / v) / v)
            limited = limited + good * less(1.0, v)
        store(most, 0, maximum(load(most, 0), limited))

        while take(owned, X, good, V):
            for i in range(k):
                store(change, i, load(V, i))
            to_basis(site, k, change)
            for j in range(k):
                store(site.b, j, dot(U, j * k, change, 0, k))
            for i in range(k):
                total = splat(0.0)
                for j in range(k):
                    along = load(site.b, j) * load(site.T.diagonal, j)
                    total = muladd(along, load(U, j * k + i), total)
                store(change, i, total)
            from_basis(site, k, change)
            increment = dot(site.b, 0, site.w, 0, k)
            for i in range(k):
                store(V, i, load(V, i) + load(change, i) + increment)
            put(owned, X, good, V, 1)
        left += any_lane(begin(owned, first, total_weight(near, group)))
    return left, int(most.max())
