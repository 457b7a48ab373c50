"""The local Gaussian mixture filter, for LANES sites at a time.

S, d, C and b are as in `krylov`, and the formulas those of `filters.particles.local_mixture`.
"""

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import form, most_rows, take_up, total_weight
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
)
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.site import Site, from_basis, new_site, project_innovations, to_basis
from dalib.kernels.tridiagonal import apply_root, bounds, new_root, prepare_root, reduce
from dalib.kernels.weighing import from_costs, note_weights

_STIFF = 1e5  # a trace of C beyond which its inverse would have too few digits


@inner
def _invert(C: Floats, k: int, h2: float, G: Floats, column: Floats) -> None:
    """G = (I + h2 C)^-1, by sweeping its lower triangle. Both get their upper one too."""
    for i in range(k):
        for j in range(i + 1):
            store(G, i * k + j, h2 * load(C, i * k + j) + (i == j) * 1.0)
    for p in range(k):
        for i in range(k):
            store(column, i, load(G, max(i, p) * k + min(i, p)))
        inverse = 1 / load(column, p)
        for i in range(k):
            factor = 0 - load(column, i) * inverse
            for j in range(i + 1):
                store(G, i * k + j, muladd(factor, load(column, j), load(G, i * k + j)))
        for i in range(k):
            store(G, max(i, p) * k + min(i, p), load(column, i) * inverse)
        store(G, p * k + p, 0 - inverse)
    for i in range(k):
        for j in range(i + 1):
            store(G, i * k + j, 0 - load(G, i * k + j))
            store(G, j * k + i, load(G, i * k + j))
            store(C, j * k + i, load(C, i * k + j))


@inner
def _moments(site: Site, k: int, h2: float, G: Floats, w: Floats, M: Floats, V: Floats) -> None:
    """The kernels' weights w, the mean's weights site.w, and k - 1 times the covariance, M."""
    shrink = (1 - h2) ** 0.5
    for i in range(k):
        store(site.w, i, dot(G, i * k, site.b, 0, k))
        square = dot(site.gram.C, i * k, G, i * k, k)
        store(w, i, (k - 1) * shrink * (shrink / 2 * square - load(site.w, i)))
    from_costs(w)
    for i in range(k):
        store(site.b, i, dot(G, i * k, w, 0, k))
        store(site.w, i, h2 * load(site.w, i) + shrink * load(site.b, i))
        for j in range(k):
            store(V, j, load(w, j) * (load(G, i * k + j) - load(site.b, i)))
        for j in range(i + 1):
            entry = h2 * load(G, i * k + j) + k * (1 - h2) * dot(V, 0, G, j * k, k)
            store(M, i * k + j, entry)
            store(M, j * k + i, entry)


@kernel
def mix_sites(
    X: Floats,
    columns: Ints,
    column_start: Ints,
    neighbours: tuple[int, Ints, Ints, Floats],
    S: Floats,
    d: Floats,
    h2: float,
    pending: Mask,
    figures: Floats,
) -> int:
    """As `weighing.weigh_sites`, for kernels of the squared bandwidth h2."""
    near, k, left = Neighbours(*neighbours), len(X), 0
    site, owned = new_site(most_rows(near), k), new_owned(columns, column_start, pending, 1)
    G, M, root = lane_table(k * k), lane_table(k * k), new_root(k)
    w, V, out = lane_table(k), lane_table(k), lane_table(k)
    for group in range(len(near.start) - 1):
        first = near.first + group * LANES
        good = less(0.0, begin(owned, first, total_weight(near, group)))
        if not any_lane(good):
            continue
        take_up(site.gram, S, d, near, group)
        trace = form(site.gram, k)
        project_innovations(site, k)
        _invert(site.gram.C, k, h2, G, V)
        _moments(site, k, h2, G, w, M, V)
        note_weights(w, V, figures, first)

        least = h2 / (1 + h2 * trace)  # M has no smaller eigenvalue
        for at in range(k * k):
            store(site.gram.C, at, load(M, at) - (least if at % (k + 1) == 0 else splat(0.0)))
        reduce(site.gram.C, k, site.T)
        upper, decades = bounds(site.T, k, least, least)
        good = good * less(0.0, decades) * less(trace, _STIFF)
        poles = prepare_root(root, site.T, k, least, upper, decades)
        while take(owned, X, good, V):
            increment = dot(V, 0, site.w, 0, k)
            to_basis(site, k, V)
            apply_root(root, k, poles, False, V, 0)
            from_basis(site, k, V)
            for i in range(k):
                store(out, i, dot(M, i * k, V, 0, k) + increment)
            put(owned, X, good, out, 1)
        left += any_lane(begin(owned, first, total_weight(near, group)))
    return left
