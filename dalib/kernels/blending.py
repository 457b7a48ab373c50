"""Apply transforms that are blends of others, for LANES domains at a time."""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels import lanes
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.lanes import LANES, load, muladd, repeat, splat, store

_SLOTS = 8  # columns of each domain at a time


@inner
def _blend(
    transforms: Floats, anchors: Ints, shares: Floats, first: int, weights: Floats, M: Floats
) -> None:
    """Neighbours have most anchors in common, and each is added to all lanes at once.

    They are taken in ascending order, so the other lanes do not change a domain's bytes.
    """
    last, domains = -1, range(first, min(first + LANES, len(anchors)))
    for at in range(len(M)):
        store(M, at, splat(0.0))
    while True:
        anchor = len(transforms)
        for domain in domains:
            for corner in range(anchors.shape[1]):
                if last < anchors[domain, corner] < anchor:
                    anchor = anchors[domain, corner]
        if anchor == len(transforms):
            return
        store(weights, 0, splat(0.0))
        for domain in domains:
            for corner in range(anchors.shape[1]):
                is_there = anchors[domain, corner] == anchor
                weights[0, domain - first] += shares[domain, corner] * is_there
        last, share = anchor, load(weights, 0)
        for at in range(len(M)):
            store(M, at, muladd(share, repeat(transforms, anchor * len(M) + at), load(M, at)))


@inner
def _times(M: Floats, k: int, V: Floats, out: Floats) -> None:
    for i in range(k):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = splat(0.0)
        for j in range(k):
            m = load(M, i * k + j)
            t0, t1 = muladd(m, load(V, j), t0), muladd(m, load(V, k + j), t1)
            t2, t3 = muladd(m, load(V, 2 * k + j), t2), muladd(m, load(V, 3 * k + j), t3)
            t4, t5 = muladd(m, load(V, 4 * k + j), t4), muladd(m, load(V, 5 * k + j), t5)
            t6, t7 = muladd(m, load(V, 6 * k + j), t6), muladd(m, load(V, 7 * k + j), t7)
        for slot, total in enumerate((t0, t1, t2, t3, t4, t5, t6, t7)):
            store(out, slot * k + i, total)


@kernel
def apply_blends(
    X: Floats, columns: Ints, start: Ints, transforms: Floats, anchors: Ints, shares: Floats
) -> None:
    """The columns[start[s] : start[s + 1]] of X get the sum of shares[s] times transforms[anchors[s]].

    Each transform is a row of k x k values. It is fastest where the domains follow the order of X.
    """
    k, everywhere = len(X), splat(1.0)
    owned = new_owned(columns, start, np.ones(X.shape[1], np.bool_), _SLOTS)
    M, weights = lanes.zeros(k * k), lanes.zeros(1)
    V, out = lanes.zeros(_SLOTS * k), lanes.zeros(_SLOTS * k)
    for first in range(0, len(anchors), LANES):
        begin(owned, first, everywhere)
        _blend(transforms, anchors, shares, first, weights, M)
        while True:
            count = take(owned, X, everywhere, V)
            if not count:
                break
            _times(M, k, V, out)
            put(owned, X, everywhere, out, count)
