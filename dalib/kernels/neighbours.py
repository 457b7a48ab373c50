"""Which observations reach a group of LANES domains, and with what weight."""

from math import comb
from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels import lanes
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.lanes import LANES, Lanes, less, load, muladd, splat, store, where
from dalib.kernels.tree import Tree, near_box, sort_positions, widen

TAPERS = ("gaspari_cohn", "boxcar", "linear", "gaussian", "gaspari_cohn_squared")
EDGE = 1 + 1e-10  # a point at exactly the radius stays inside it after a change of units
BLOCK = 8 * LANES  # domains that share one query of the tree
_BUDGET = 1 << 16  # rows of weights after which a search returns what it has
_SHORT_CHORD = 0.5  # up to which the series below is good to rounding
_ARC_SERIES = np.array([comb(2 * n, n) / (16**n * (2 * n + 1)) for n in range(13)][::-1])


class Metric(NamedTuple):
    """How distances become weights. Axes are the horizontal ones, then at most one vertical."""

    flat: int  # the number of horizontal axes
    period: Floats  # per axis; infinite where the axis does not wrap
    reach: Floats  # per axis: the radius, which on the sphere is a chord of the unit sphere
    angle: float  # the radius in radians on the sphere, else 0
    taper: int  # position in TAPERS
    max_obs: int  # 0 for no limit


class Sources(NamedTuple):
    """The observations as the search sees them."""

    points: Floats  # (p, axes)
    factor: Floats  # (p,): the part of the weight that is the same at every domain
    kind: Ints  # (p,): the row of `allowed`
    allowed: Floats  # (observation kinds, domain kinds), 0 or 1
    stretch: Floats  # (p or 0, 3): the metric's reach, vertical reach and radius over its own
    location: Ints  # (p,): below p, and the same where the point and the stretch are
    tree: Tree


class Neighbours(NamedTuple):
    """Group g holds the domains from first + g LANES on, and the rows start[g] : start[g + 1]."""

    first: int
    start: Ints
    obs: Ints  # (rows,), ascending within a group, so that sums have one order everywhere
    weight: Floats  # (rows, LANES); 0 where the observation does not reach that lane's domain


class _Shared(NamedTuple):
    """The weights of the candidates' distinct locations, for one group of domains."""

    weights: Floats  # where `is_near`
    is_near: Mask
    near: Ints  # those locations, and later their observations


@inner
def most_rows(near: Neighbours) -> int:
    most = 0
    for group in range(len(near.start) - 1):
        most = max(most, near.start[group + 1] - near.start[group])
    return most


@helper
def taper(kind: int, z: Lanes) -> Lanes:
    """The weight at distance z, in radii."""
    if kind == 1:
        return less(z, EDGE)
    if kind == 2:
        return where(less(z, 2 - EDGE), 1 - z, 0.0)
    if kind == 3:
        return where(less(z, EDGE), lanes.exp(-0.5 * 3.64**2 * z * z), 0.0)
    # Gaspari and Cohn (1999), equation 4.10. The outer piece is factored so that it stays positive.
    s = 2 * z
    inner = 1 + s * s * (-5 / 3 + s * (5 / 8 + s * (1 / 2 - s * 0.25)))
    rest = (2 - s) * (2 - s)
    outer = rest * rest * (s * (s + 2) - 0.5) / (12 * s)
    weight = where(less(s, 1.0), inner, where(less(z, 2 - EDGE), outer, 0.0))
    return weight * weight if kind == 4 else weight


@helper
def _angle(square: Lanes, reach: float) -> Lanes:
    """The angle under a chord of this square, exact up to `reach` and still rising beyond it."""
    if reach > _SHORT_CHORD:
        return 2 * lanes.asin(lanes.minimum(0.5 * lanes.sqrt(square), 1.0))
    total = splat(0.0)  # asin has no vector instruction, and its series is several times faster
    for term in _ARC_SERIES:
        total = muladd(total, square, term)
    return total * lanes.sqrt(square)


@kernel
def keep_heaviest(start: Ints, weight: Floats, most: int) -> None:
    """For each domain, zero all but the largest weights. Of equal ones, the earlier stay.

    It is no part of `search`, since a sort takes seconds to compile and few jobs need it.
    """
    for group in range(len(start) - 1):
        rows = weight[start[group] : start[group + 1]]
        for lane in range(LANES if len(rows) > most else 0):
            for row in np.argsort(-rows[:, lane], kind="mergesort")[most:]:
                rows[row, lane] = 0.0


@inner
def _distinct(
    location: Ints, candidates: Ints, count: int, slots: Ints, firsts: Ints, twins: Ints
) -> int:
    """List one candidate for each location in `firsts`, and point each to its entry in `twins`.

    A station's variables then share their weights. `slots` may hold anything at first.
    """
    distinct = 0
    for i in range(count):
        label = location[candidates[i]]
        if not (0 <= slots[label] < distinct and location[firsts[slots[label]]] == label):
            slots[label], firsts[distinct] = distinct, candidates[i]
            distinct += 1
        twins[i] = slots[label]
    return distinct


@inner
def _within_reach(
    here: Floats, sources: Sources, metric: Metric, firsts: Ints, count: int, out: _Shared
) -> int:
    """List the locations that may reach some of LANES points, with their squared distances.

    It has no branch on the data, which the processor would often guess wrong.
    """
    points, stretch, flat, reach = sources.points, sources.stretch, metric.flat, metric.reach
    limit, near = (reach[0] * EDGE) ** 2 * EDGE, 0
    for i in range(count):
        o, square = np.uint64(firsts[i]), splat(0.0)
        for a in range(flat):
            gap = lanes.absolute(load(here, a) - points[o, a])
            gap = lanes.minimum(gap, metric.period[a] - gap)
            square = muladd(gap, gap, square)
        is_near = lanes.any(less(square, limit / stretch[o, 0] ** 2 if len(stretch) else limit))
        if len(here) > flat:
            is_near &= lanes.any(1 - less(EDGE, _height(here, sources, metric, o)))
        store(out.weights, i, square)
        out.near[np.uint64(near)], out.is_near[i] = i, is_near
        near += is_near
    return near


@inner
def _height(here: Floats, sources: Sources, metric: Metric, o: np.uint64) -> Lanes:
    """The vertical distance, in radii."""
    per_height = 1 / metric.reach[-1] * (sources.stretch[o, 1] if len(sources.stretch) else 1.0)
    return lanes.absolute(load(here, metric.flat) - sources.points[o, metric.flat]) * per_height


@inner
def _by_distance(
    here: Floats, sources: Sources, metric: Metric, firsts: Ints, count: int, out: _Shared
) -> None:
    """The weights of some locations at LANES points, as far as distance decides them."""
    stretch, reach = sources.stretch, metric.reach[0]
    to_radii = 1 / (metric.angle if metric.angle > 0 else reach)
    for i in out.near[: _within_reach(here, sources, metric, firsts, count, out)]:
        o, square = np.uint64(firsts[i]), load(out.weights, i)
        z = _angle(square, reach) if metric.angle > 0 else lanes.sqrt(square)
        w = taper(metric.taper, z * (to_radii * stretch[o, 2] if len(stretch) else to_radii))
        if len(here) > metric.flat:
            height = _height(here, sources, metric, o)
            if lanes.any(height):
                w = w * where(less(height, np.inf), taper(metric.taper, height), 1.0)
        store(out.weights, i, w)


@kernel
def search(
    domains: Floats,
    kinds: Ints,
    first: int,
    stop: int,
    sources: Sources,
    metric: Metric,
    reached: Mask,
    in_range: Mask,
) -> tuple[Ints, Ints, Floats]:
    """The neighbours of domains from `first` on: up to `stop`, or fewer when they take much memory.

    Marks in `reached` the domains that have any, and in `in_range` the observations that reach any.
    Returns the last three fields of Neighbours.
    """
    axes, flat, period, reach = domains.shape[1], metric.flat, metric.period, metric.reach
    points, factor, kind, allowed = sources.points, sources.factor, sources.kind, sources.allowed
    start = np.zeros((stop - first + LANES - 1) // LANES + 1, np.int64)
    obs, weight = np.empty(0, np.int64), np.empty((0, LANES))
    candidates, spare = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    here, may, counts = lanes.zeros(axes), lanes.zeros(len(allowed)), lanes.zeros(1)
    slots, firsts = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    shared = _Shared(lanes.zeros(0), np.empty(0, np.bool_), np.empty(0, np.int64))
    groups = rows = 0

    for block in range(first, stop, BLOCK):
        end = min(block + BLOCK, stop)
        low, high = np.full((1, axes), np.inf), np.full((1, axes), -np.inf)
        for domain in range(block, end):
            widen(low, high, 0, domains, domain)
        count = near_box(sources.tree, low, high, period, reach * EDGE**2, flat, candidates)
        sort_positions(candidates, count, spare)
        distinct = _distinct(sources.location, candidates, count, slots, firsts, spare)
        if count > len(shared.near):
            size = 2 * count
            shared = _Shared(lanes.zeros(size), np.empty(size, np.bool_), np.empty(size, np.int64))
        if rows + count * (BLOCK // LANES) > len(obs):
            size = max(rows + count * (BLOCK // LANES), min(count * len(start), 2 * _BUDGET))
            old_obs, old_weight = obs, weight
            obs, weight = np.empty(size, np.int64), np.empty((size, LANES))
            for row in range(rows):
                obs[row] = old_obs[row]
                store(weight, row, load(old_weight, row))

        for group in range(block, end, LANES):
            for lane in range(LANES):
                domain = min(group + lane, end - 1)
                for a in range(axes):
                    here[a, lane] = domains[domain, a]
                for i in range(len(allowed)):
                    may[i, lane] = allowed[i, kinds[domain]] if group + lane < end else 0.0
            total = splat(0.0)
            _by_distance(here, sources, metric, firsts, distinct, shared)
            near = 0
            for i in range(count):
                shared.near[np.uint64(near)] = i
                near += shared.is_near[np.uint64(spare[i])]
            for i in shared.near[:near]:
                o = np.uint64(candidates[np.uint64(i)])
                w = load(shared.weights, spare[np.uint64(i)]) * load(may, kind[o]) * factor[o]
                obs[np.uint64(rows)], total, reaches = o, total + w, lanes.any(w)
                store(weight, rows, w)
                rows += reaches
                if reaches & ~in_range[o]:
                    in_range[o] = True
            store(counts, 0, total)
            for domain in range(group, min(group + LANES, end)):
                reached[domain] = counts[0, domain - group] > 0
            groups += 1
            start[groups] = rows
        if rows >= _BUDGET:
            break
    return start[: groups + 1], obs[:rows], weight[:rows]


@kernel
def by_domain(near: Neighbours, domains: Ints) -> tuple[Ints, Ints, Floats]:
    """The same neighbours as one list for each given domain: its start, observations and weights."""
    start = np.zeros(len(domains) + 1, np.int64)
    most = len(near.obs) * LANES
    obs, weight, count = np.empty(most, np.int64), np.empty(most), 0
    for i in range(len(domains)):
        group, lane = divmod(domains[i] - near.first, LANES)
        for row in range(near.start[group], near.start[group + 1]):
            if near.weight[row, lane] > 0:
                obs[count], weight[count] = near.obs[row], near.weight[row, lane]
                count += 1
        start[i + 1] = count
    return start, obs[:count], weight[:count]


@kernel
def tapered(kind: int, distances: Floats) -> Floats:
    """The weights at distances given in radii."""
    weights, table = np.empty(len(distances)), lanes.zeros(1)
    for i in range(len(distances)):
        store(table, 0, taper(kind, splat(distances[i])))
        weights[i] = table[0, 0]
    return weights


@kernel
def keep_correlated(
    near: Neighbours, columns: Ints, X: Floats, Y: Floats, threshold: float, reached: Mask
) -> None:
    """In place. Domain s has the value columns[s]. X (n, k) and Y (p, k) have rows of length 1 or 0."""
    members, totals, kept, first = lanes.zeros(X.shape[1]), lanes.zeros(1), 0, 0
    for group in range(len(near.start) - 1):
        domain, stop, total = near.first + group * LANES, near.start[group + 1], splat(0.0)
        for lane in range(LANES):
            for i in range(len(members)):
                members[i, lane] = X[columns[min(domain + lane, len(columns) - 1)], i]
        for row in range(first, stop):
            o, correlation = near.obs[row], splat(0.0)
            for i in range(len(members)):
                correlation = muladd(load(members, i), Y[o, i], correlation)
            is_kept = less(threshold, lanes.absolute(correlation))
            weight = where(is_kept, load(near.weight, row), 0.0)
            store(near.weight, kept, weight)
            near.obs[kept], total = o, total + weight
            kept += lanes.any(weight)
        first, near.start[group + 1] = stop, kept
        store(totals, 0, total)
        for lane in range(min(LANES, len(columns) - domain)):
            reached[domain + lane] = totals[0, lane] > 0
