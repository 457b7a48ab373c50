"""Apply transforms that are blends of others."""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import kernel


@kernel
def apply_blends(
    X: Floats, columns: Ints, start: Ints, transforms: Floats, anchors: Ints, shares: Floats
) -> None:
    """The columns[start[s] : start[s + 1]] of X get the sum of shares[s] times transforms[anchors[s]]."""
    k, blend = len(X), np.empty((len(X), len(X)))
    flat = blend.reshape(-1)
    for site in range(len(anchors)):
        flat[:] = 0.0
        for corner in range(anchors.shape[1]):
            share, source = shares[site, corner], transforms[anchors[site, corner]].reshape(-1)
            for at in range(k * k if share else 0):
                flat[at] += share * source[at]
        own = columns[start[site] : start[site + 1]]
        part = np.empty((k, len(own)))
        for i in range(k):
            for j in range(len(own)):
                part[i, j] = X[i, np.uint64(own[j])]
        part = blend @ part
        for i in range(k):
            for j in range(len(own)):
                X[i, np.uint64(own[j])] = part[i, j]
