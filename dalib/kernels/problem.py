"""The local analysis problem of LANES domains, with C formed and made tridiagonal.

S, d, T, C and b are as in `krylov`. The rows of S sum to zero. The background's cost depends on the
length of the mean's weights w alone. So they solve (C + shift) w = b, and the Hessian there is
C + shift + rank_one w w'.
"""

from typing import Any, NamedTuple

import numpy as np

from dalib.core.types import Floats
from dalib.kernels import lanes, tridiagonal
from dalib.kernels.compiler import helper, inner
from dalib.kernels.gram import Gram, form, new_gram, project
from dalib.kernels.lanes import Lanes, dot, less, load, splat, store, where
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.tridiagonal import Tridiagonal, new_tridiagonal

SCAN = np.logspace(-10, 0, 81)  # of the finite-size filter's dual, in shares of its largest value
_SETTLED = 1e-13

Prior = tuple[float, float, float]  # alpha, beta and gamma of Harlim and Hunt's background term


class LocalProblem(NamedTuple):
    gram: Gram
    T: Tridiagonal
    b: Floats
    w: Floats  # the weights of the mean, in the tridiagonal basis
    rows: Floats  # a spare number for each observation
    C: Floats  # if it has any rows, a copy of gram.C before that is made tridiagonal


class Hessian(NamedTuple):
    """C + shift + rank_one w w', and its `bounds`."""

    shift: Lanes
    rank_one: Lanes
    upper: Lanes
    decades: Lanes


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
    tridiagonal.factor(T, k, shift)
    tridiagonal.solve(T, k, b, 0, w, 0)
    tridiagonal.solve(T, k, w, 0, T.spare, 0)
    return dot(w, 0, w, 0, k), dot(w, 0, T.spare, 0, k)


@inner
def _heavy_tailed(
    T: Tridiagonal, k: int, prior: Prior, b: Floats, w: Floats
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
        slope, gap = 1 + rank_one * bend, lanes.sqrt(square) - r
        moving = moving * less(_SETTLED * r, gap)
        if not lanes.any(moving):
            break
        r = where(moving, r + gap / slope, r)
    return shift, rank_one, where(moving, 0.0, slope)


@inner
def _finite_size(
    T: Tridiagonal, k: int, misfit: Lanes, b: Floats, w: Floats
) -> tuple[Lanes, Lanes, Lanes]:
    """This is `_heavy_tailed` for Bocquet's prior, whose dual is scanned. `misfit` is d'Td.

    That bounds b'(C + shift)^-1 b, so the scan ends where nothing further down can be lower.
    """
    epsilon, share = 1 + 1 / k, k / (k - 1)
    top, least, shift = share / epsilon, splat(np.inf), splat(share / epsilon)
    for step in range(len(SCAN) - 1, -1, -1):
        trial = top * SCAN[step]
        prior_cost = epsilon * trial - share * np.log(trial)
        may_be_lower = less(prior_cost - misfit, least)
        if not lanes.any(may_be_lower):
            break
        tridiagonal.factor(T, k, splat(trial))
        tridiagonal.solve(T, k, b, 0, w, 0)
        dual = prior_cost - dot(b, 0, w, 0, k)
        is_lower = may_be_lower * less(dual, least)
        least, shift = where(is_lower, dual, least), where(is_lower, trial, shift)

    low, high, moving = shift * SCAN[-2], shift / SCAN[-2], splat(1.0)
    bend = splat(0.0)
    for _ in range(60):  # Newton's steps, kept inside the bracket
        square, bend = _weights(T, k, shift, b, w)
        gap = shift * (epsilon + square) - share
        moving = moving * less(_SETTLED, lanes.absolute(gap)) * less(_SETTLED * low, high - low)
        if not lanes.any(moving):
            break
        low, high = where(less(gap, 0.0), shift, low), where(less(gap, 0.0), high, shift)
        trial = shift - gap / (epsilon + square - 2 * shift * bend)
        trial = where(less(low, trial) * less(trial, high), trial, 0.5 * (low + high))
        shift = where(moving, trial, shift)
    rank_one = -2 / share * shift * shift
    return shift, rank_one, where(moving, 0.0, 1 + rank_one * bend)


@helper
def new_problem(near: Neighbours, k: int, keeps_C: bool = False) -> LocalProblem:
    gram, T, C = new_gram(near, k), new_tridiagonal(k), lanes.zeros(k * k * keeps_C)
    return LocalProblem(gram, T, lanes.zeros(k), lanes.zeros(k), lanes.zeros(len(gram.T)), C)


@inner
def to_basis(local: LocalProblem, k: int, V: Floats) -> None:
    tridiagonal.turn(local.gram.C, k, V, False)


@inner
def from_basis(local: LocalProblem, k: int, V: Floats) -> None:
    tridiagonal.turn(local.gram.C, k, V, True)


@inner
def minimise(local: LocalProblem, k: int, is_finite_size: bool, prior: Prior) -> Hessian:
    """Put the minimiser of the cost into local.w, for the observations' weights in gram.T."""
    gram = local.gram
    trace = form(gram, k)
    # No perturbation has a part along the vector of ones. Its eigenvalue of 0 would only spoil the
    # condition, so it gets the mean of the others.
    lift = trace / (k * (k - 1))
    for i in range(k):
        for at in range(i * k, i * k + i + 1):
            store(gram.C, at, load(gram.C, at) + lift)
            if len(local.C):
                store(local.C, at, load(gram.C, at))
    tridiagonal.reduce(gram.C, k, local.T)
    misfit = project(gram, k, local.rows, local.b)
    to_basis(local, k, local.b)
    if is_finite_size:
        shift, rank_one, slope = _finite_size(local.T, k, misfit, local.b, local.w)
    else:
        shift, rank_one, slope = _heavy_tailed(local.T, k, prior, local.b, local.w)
    upper, decades = tridiagonal.bounds(local.T, k, shift, slope * less(trace, 1e100))
    return Hessian(shift, rank_one, upper, decades)
