"""The local particle filters (NETF and Gaussian mixture), for LANES domains at a time.

With weights w it needs the root of A = diag(w) - w w'. That is the integral over t > 0 of
2 / pi A (A + t^2)^-1, and A (A + t^2)^-1 x = f (x - sum f x / sum f) with f = w / (w + t^2).

S, d, C and b are as in `krylov`, and the formulas those of `filters.particles.mixture`.
"""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels import lanes
from dalib.kernels.columns import Batch, begin_group, put, take, unpack
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import form, project, take_up
from dalib.kernels.lanes import LANES, dot, less, load, muladd, splat, store, where
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.problem import LocalProblem, from_basis, new_problem, to_basis
from dalib.kernels.tridiagonal import apply_root, bounds, new_root, prepare_root, reduce

_STEP = 0.4  # of the trapezoid rule in the logarithm of t, which is then good to 1e-10
_NODES = np.exp(_STEP * np.arange(-60, 61))
_STIFF = 1e5  # a trace of C beyond which its inverse would have too few digits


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
        least = lanes.minimum(load(w, i), least)
    for i in range(k):
        store(w, i, lanes.exp(least - load(w, i)))
        total = total + load(w, i)
    for i in range(k):
        store(w, i, load(w, i) / total)


@inner
def note_weights(w: Floats, spare: Floats, figures: Floats, first: int) -> None:
    """Each domain's row of `figures` gets its effective sample size and its largest weight."""
    store(spare, 0, dot(w, 0, w, 0, len(w)))
    for lane in range(min(LANES, len(figures) - first)):
        largest = w[0, lane]
        for i in range(1, len(w)):
            largest = max(largest, w[i, lane])
        figures[first + lane, 0], figures[first + lane, 1] = 1 / spare[0, lane], largest


@kernel
def weigh_domains(batch: Batch, costs: Floats, figures: Floats) -> None:
    """As `krylov.transform_domains`, from each observation's cost (p, k) for each member."""
    X, near, owned = unpack(batch, 1)
    k, nodes, w = len(X), len(_NODES), lanes.zeros(len(X))
    V, out, f, totals = lanes.zeros(k), lanes.zeros(k), lanes.zeros(nodes * k), lanes.zeros(nodes)
    for group in range(len(near.start) - 1):
        reached = less(0.0, begin_group(owned, near, group))
        _sum_costs(costs, near, group, w)
        from_costs(w)
        note_weights(w, out, figures, near.first + group * LANES)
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
def _moments(
    local: LocalProblem, k: int, h2: float, G: Floats, w: Floats, M: Floats, V: Floats
) -> None:
    """The kernels' weights w, the mean's weights local.w, and k - 1 times the covariance, M."""
    shrink = (1 - h2) ** 0.5
    for i in range(k):
        store(local.w, i, dot(G, i * k, local.b, 0, k))
        square = dot(local.gram.C, i * k, G, i * k, k)
        store(w, i, (k - 1) * shrink * (shrink / 2 * square - load(local.w, i)))
    from_costs(w)
    for i in range(k):
        store(local.b, i, dot(G, i * k, w, 0, k))
        store(local.w, i, h2 * load(local.w, i) + shrink * load(local.b, i))
        for j in range(k):
            store(V, j, load(w, j) * (load(G, i * k + j) - load(local.b, i)))
        for j in range(i + 1):
            entry = h2 * load(G, i * k + j) + k * (1 - h2) * dot(V, 0, G, j * k, k)
            store(M, i * k + j, entry)
            store(M, j * k + i, entry)


@kernel
def mix_domains(batch: Batch, S: Floats, d: Floats, h2: float, figures: Floats) -> int:
    """As `weigh_domains`, for kernels of the squared bandwidth h2."""
    X, near, owned = unpack(batch, 1)
    k, left = len(X), 0
    local, root, G, M = new_problem(near, k), new_root(k), lanes.zeros(k * k), lanes.zeros(k * k)
    w, V, out = lanes.zeros(k), lanes.zeros(k), lanes.zeros(k)
    for group in range(len(near.start) - 1):
        good = less(0.0, begin_group(owned, near, group))
        if not lanes.any(good):
            continue
        take_up(local.gram, S, d, near, group)
        trace = form(local.gram, k)
        project(local.gram, k, local.rows, local.b)
        _invert(local.gram.C, k, h2, G, V)
        _moments(local, k, h2, G, w, M, V)
        note_weights(w, V, figures, near.first + group * LANES)

        least = h2 / (1 + h2 * trace)  # M has no smaller eigenvalue
        for at in range(k * k):
            store(local.gram.C, at, load(M, at) - (least if at % (k + 1) == 0 else splat(0.0)))
        reduce(local.gram.C, k, local.T)
        upper, decades = bounds(local.T, k, least, least)
        good = good * less(0.0, decades) * less(trace, _STIFF)
        poles = prepare_root(root, local.T, k, least, upper, decades)
        while take(owned, X, good, V):
            increment = dot(V, 0, local.w, 0, k)
            to_basis(local, k, V)
            apply_root(root, k, poles, False, V, 0)
            from_basis(local, k, V)
            for i in range(k):
                store(out, i, dot(M, i * k, V, 0, k) + increment)
            put(owned, X, good, out, 1)
        left += lanes.any(begin_group(owned, near, group))
    return left
