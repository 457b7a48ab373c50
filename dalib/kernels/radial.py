"""The weights w of the mean, where the background's cost depends on their length alone.

They solve (C + shift) w = b, and the Hessian there is C + shift + rank_one w w'. C and b are as in
`krylov`, but in the basis in which C is tridiagonal.
"""

from typing import Any

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, inner
from dalib.kernels.lanes import Lanes, absolute, any_lane, dot, less, splat, sqrt, where
from dalib.kernels.tridiagonal import Tridiagonal, factor, solve

SCAN = np.logspace(-10, 0, 81)  # of the finite-size filter's dual, in shares of its largest value
_SETTLED = 1e-13


@helper
def prior_curvatures(u: Any, beta: float, gamma: float) -> tuple[Any, Any]:
    """g'(r) / r and g''(r) - g'(r) / r, over k - 1, of Harlim and Hunt's prior at u = alpha r^(2 beta).

    They are its curvature across w, and what is added to that along w.
    """
    inverse = 1 / (gamma + u)
    across = (gamma + (1 - beta) * u) * inverse * inverse
    along = -2 * beta * u * ((1 + beta) * gamma + (1 - beta) * u) * inverse * inverse * inverse
    return across, along


@inner
def _weights(T: Tridiagonal, k: int, shift: Lanes, b: Floats, w: Floats) -> tuple[Lanes, Lanes]:
    """Fills w. Returns w'w and w'(C + shift)^-1 w."""
    factor(T, k, shift)
    solve(T, k, b, 0, w, 0)
    solve(T, k, w, 0, T.spare, 0)
    return dot(w, 0, w, 0, k), dot(w, 0, T.spare, 0, k)


@inner
def heavy_tailed(
    T: Tridiagonal, k: int, prior: tuple[float, float, float], b: Floats, w: Floats
) -> tuple[Lanes, Lanes, Lanes]:
    """Returns shift, rank_one, and the Hessian's least share of C + shift, or 0 if none was found.

    r / |w| is concave in r, so Newton's steps from 0 rise to the root and never pass it.
    """
    alpha, beta, gamma = prior
    r = shift = rank_one = slope = splat(0.0)
    moving = splat(1.0 if alpha else 0.0)
    for _ in range(100):
        u = alpha * (r if beta == 0.5 else r ** (2 * beta))
        shift, along = prior_curvatures(u, beta, gamma)
        square, bend = _weights(T, k, shift, b, w)
        rank_one = where(less(0.0, square), along / square, 0.0)
        slope, gap = 1 + rank_one * bend, sqrt(square) - r
        moving = moving * less(_SETTLED * r, gap)
        if not any_lane(moving):
            break
        r = where(moving, r + gap / slope, r)
    return shift, rank_one, where(moving, 0.0, slope)


@inner
def finite_size(
    T: Tridiagonal, k: int, misfit: Lanes, b: Floats, w: Floats
) -> tuple[Lanes, Lanes, Lanes]:
    """Likewise for Bocquet's prior, whose dual is scanned. `misfit` is d'Td.

    That bounds b'(C + shift)^-1 b, so the scan ends where nothing further down can be lower.
    """
    epsilon, share = 1 + 1 / k, k / (k - 1)
    top, least, shift = share / epsilon, splat(np.inf), splat(share / epsilon)
    for step in range(len(SCAN) - 1, -1, -1):
        trial = top * SCAN[step]
        own = epsilon * trial - share * np.log(trial)
        may_be_lower = less(own - misfit, least)
        if not any_lane(may_be_lower):
            break
        factor(T, k, splat(trial))
        solve(T, k, b, 0, w, 0)
        dual = own - dot(b, 0, w, 0, k)
        is_lower = may_be_lower * less(dual, least)
        least, shift = where(is_lower, dual, least), where(is_lower, trial, shift)

    low, high, moving = shift * SCAN[-2], shift / SCAN[-2], splat(1.0)
    bend = splat(0.0)
    for _ in range(60):  # Newton's steps, kept inside the bracket
        square, bend = _weights(T, k, shift, b, w)
        gap = shift * (epsilon + square) - share
        moving = moving * less(_SETTLED, absolute(gap)) * less(_SETTLED * low, high - low)
        if not any_lane(moving):
            break
        low, high = where(less(gap, 0.0), shift, low), where(less(gap, 0.0), high, shift)
        trial = shift - gap / (epsilon + square - 2 * shift * bend)
        trial = where(less(low, trial) * less(trial, high), trial, 0.5 * (low + high))
        shift = where(moving, trial, shift)
    rank_one = -2 / share * shift * shift
    return shift, rank_one, where(moving, 0.0, 1 + rank_one * bend)
