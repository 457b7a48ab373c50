"""The nonlinear ensemble transform filter, for LANES sites at a time.

With weights w it needs the root of A = diag(w) - w w'. That is the integral over t > 0 of
2 / pi A (A + t^2)^-1, and A (A + t^2)^-1 x = f (x - sum f x / sum f) with f = w / (w + t^2).
"""

import numpy as np

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import total_weight
from dalib.kernels.lanes import (
    LANES,
    dot,
    exp,
    lane_table,
    less,
    load,
    minimum,
    muladd,
    splat,
    store,
    where,
)
from dalib.kernels.neighbours import Neighbours

_STEP = 0.4  # of the trapezoid rule in the logarithm of t, which is then good to 1e-10
_NODES = np.exp(_STEP * np.arange(-60, 61))


@inner
def _sum_costs(costs: Floats, near: Neighbours, group: int, w: Floats) -> None:
    k = len(w)
    for i in range(k):
        store(w, i, splat(0.0))
    for row in range(near.start[group], near.start[group + 1]):
        taper, o = load(near.weight, row), np.uint64(near.obs[row])
        for i in range(k):
            store(w, i, load(w, i) + where(taper, taper * costs[o, np.uint64(i)], 0.0))


@inner
def from_costs(w: Floats) -> None:
    """Each member's cost becomes its weight."""
    k, least, total = len(w), splat(np.inf), splat(0.0)
    for i in range(k):
        least = minimum(load(w, i), least)
    for i in range(k):
        store(w, i, exp(least - load(w, i)))
        total = total + load(w, i)
    for i in range(k):
        store(w, i, load(w, i) / total)


@inner
def note_weights(w: Floats, room: Floats, figures: Floats, first: int) -> None:
    """Each site's row of `figures` gets its effective sample size and its largest weight."""
    store(room, 0, dot(w, 0, w, 0, len(w)))
    for lane in range(min(LANES, len(figures) - first)):
        largest = w[0, lane]
        for i in range(1, len(w)):
            largest = max(largest, w[i, lane])
        figures[first + lane, 0], figures[first + lane, 1] = 1 / room[0, lane], largest


@kernel
def weigh_sites(
    X: Floats,
    columns: Ints,
    column_start: Ints,
    neighbours: tuple[int, Ints, Ints, Floats],
    costs: Floats,
    pending: Mask,
    figures: Floats,
) -> None:
    """As `krylov.transform_sites`, from each observation's cost (p, k) for each member."""
    near, k, nodes = Neighbours(*neighbours), len(X), len(_NODES)
    owned, w = new_owned(columns, column_start, pending, 1), lane_table(k)
    V, out, f, totals = lane_table(k), lane_table(k), lane_table(nodes * k), lane_table(nodes)
    for group in range(len(near.start) - 1):
        first = near.first + group * LANES
        reached = less(0.0, begin(owned, first, total_weight(near, group)))
        _sum_costs(costs, near, group, w)
        from_costs(w)
        note_weights(w, out, figures, first)
        for q in range(nodes):
            total = splat(0.0)
            for i in range(k):
                store(f, q * k + i, load(w, i) / (load(w, i) + _NODES[q] ** 2))
                total = total + load(f, q * k + i)
            store(totals, q, 1 / total)

        while take(owned, X, reached, V):
            increment = dot(w, 0, V, 0, k)
            for i in range(k):
                store(out, i, increment)
            for q in range(nodes):
                mean = dot(f, q * k, V, 0, k) * load(totals, q)
                weight = k**0.5 * 2 / np.pi * _STEP * _NODES[q]
                for i in range(k):
                    term = weight * load(f, q * k + i)
                    store(out, i, muladd(term, load(V, i) - mean, load(out, i)))
            put(owned, X, reached, out, 1)
