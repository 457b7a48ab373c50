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
def _times(M: Floats, k: int, V: Floats, out: Floats, count: int) -> None:
    """Two rows times two vectors at a time, whose sums stay in the registers of AVX2."""
    for i in range(0, k, 2):
        below = min(i + 1, k - 1)
        for x in range(0, count * k, 2 * k):
            t0 = t1 = t2 = t3 = splat(0.0)
            for j in range(k):
                a, b = load(M, i * k + j), load(M, below * k + j)
                t0, t1 = muladd(a, load(V, x + j), t0), muladd(a, load(V, x + k + j), t1)
                t2, t3 = muladd(b, load(V, x + j), t2), muladd(b, load(V, x + k + j), t3)
            for at, total in ((i, t0), (k + i, t1), (below, t2), (k + below, t3)):
                store(out, x + at, total)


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
            _times(M, k, V, out, count)
            put(owned, X, everywhere, out, count)
