"""One observation at a time.

For whitened perturbations y (k,) and innovation d, every column x of the ensemble changes by
c (y . x), with c = (d - y / (1 + sqrt(1 / s))) / ((k - 1) s) and s = 1 + y . y / (k - 1).
"""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, kernel


@helper
def _record(h: Floats, ones: Floats, k: int, value: float, y: Floats, c: Floats) -> None:
    """y and c for one observation. h is H(state) and `value` the observation, less the first mean."""
    mean, square = 0.0, 0.0
    for i in range(len(h)):
        mean += h[i] * ones[i] / k
    for i in range(len(h)):
        y[i] = h[i] - mean * ones[i]
        square += y[i] * y[i]
    s = 1 + square / (k - 1)
    for i in range(len(h)):
        c[i] = ((value - mean) * ones[i] - y[i] / (1 + 1 / np.sqrt(s))) / ((k - 1) * s)


@helper
def _regress(x: Floats, y: Floats, c: Floats, weight: float) -> None:
    total = 0.0
    for i in range(len(x)):
        total += y[i] * x[i]
    for i in range(len(x)):
        x[i] += weight * total * c[i]


@kernel
def serial_transform(S: Floats, d: Floats, ones: Floats, k: int) -> Floats:
    """What all observations do to each vector of a basis in which S (p, r) and 1 are given."""
    rank = len(ones)
    images, h, y, c = np.eye(rank), np.empty(rank), np.empty(rank), np.empty(rank)
    for o in range(len(d)):
        h[:] = 0.0
        for a in range(rank):
            for i in range(rank):
                h[i] += S[o, a] * images[a, i]
        _record(h, ones, k, d[o], y, c)
        for a in range(rank):
            _regress(images[a], y, c, 1.0)
    return images


@kernel
def serial_observations(
    S: Floats, d: Floats, start: Ints, obs: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """y and c (p, k) of each observation, after those before it among its neighbours have acted."""
    Y, C, ones = np.empty_like(S), np.empty_like(S), np.ones(S.shape[1])
    for o in range(len(d)):
        h = S[o].copy()
        for row in range(start[o], start[o + 1]):
            if obs[row] < o:
                _regress(h, Y[obs[row]], C[obs[row]], weight[row])
        _record(h, ones, len(ones), d[o], Y[o], C[o])
    return Y, C


@kernel
def serial_state(
    X: Floats,
    columns: Ints,
    bounds: Ints,
    Y: Floats,
    C: Floats,
    start: Ints,
    obs: Ints,
    weight: Floats,
) -> None:
    """Site s owns columns[bounds[s] : bounds[s + 1]]. Its neighbours act on them in order."""
    x = np.empty(len(X))
    for site in range(len(start) - 1):
        for column in columns[bounds[site] : bounds[site + 1]]:
            for i in range(len(x)):
                x[i] = X[i, column]
            for row in range(start[site], start[site + 1]):
                _regress(x, Y[obs[row]], C[obs[row]], weight[row])
            for i in range(len(x)):
                X[i, column] = x[i]
