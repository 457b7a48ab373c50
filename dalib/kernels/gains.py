"""Single entries of the Kalman gain, from a local problem that has been solved anyway."""

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels import lanes, tridiagonal
from dalib.kernels.compiler import inner
from dalib.kernels.lanes import LANES, Lanes, dot, store
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.problem import Hessian, LocalProblem

# Domain s is asked for the entries start[s] : start[s + 1]. Each has a row of the perturbations
# (q, k) of some values, and an observation or -1. The last array takes the answers.
Asked = tuple[Ints, Floats, Ints, Ints, Floats]
NOTHING_ASKED: Asked = (
    np.zeros(0, np.int64),
    np.zeros((0, 0)),
    np.zeros(0, np.int64),
    np.zeros(0, np.int64),
    np.zeros(0),
)


@inner
def _entry(start: Ints, domain: int, number: int) -> int:
    """The position of a domain's entry of this number, or -1 if it has fewer."""
    has_it = domain < len(start) - 1 and start[domain] + number < start[domain + 1]
    return start[domain] + number if has_it else -1


@inner
def _weight(local: LocalProblem, near: Neighbours, group: int, obs: int, lane: int) -> float:
    low, high = near.start[group], near.start[group + 1]
    while low < high:
        middle = (low + high) // 2
        if near.obs[middle] == obs:
            return float(local.gram.T[middle - near.start[group], lane])
        low, high = (middle + 1, high) if near.obs[middle] < obs else (low, middle)
    return 0.0


@inner
def answer(
    asked: Asked,
    local: LocalProblem,
    hessian: Hessian,
    S: Floats,
    near: Neighbours,
    group: int,
    good: Lanes,
    V: Floats,
) -> None:
    """Find t x' A^-1 s for a value x, and an observation's row s and weight t, where A is the Hessian.

    V is room for two vectors. The rank one of A is met by Sherman and Morrison's formula.
    """
    (start, X, values, readers, answers), k, T = asked, S.shape[1], local.T
    first, most = near.first + group * LANES, 0
    for domain in range(first, min(first + LANES, len(start) - 1)):
        most = max(most, start[domain + 1] - start[domain])
    if not most:
        return
    tridiagonal.factor(T, k, hessian.shift)
    tridiagonal.solve(T, k, local.w, 0, T.spare, 0)
    share = hessian.rank_one / (1 + hessian.rank_one * dot(local.w, 0, T.spare, 0, k))
    for number in range(most):
        for lane in range(LANES):
            at = max(_entry(start, first + lane, number), 0)
            for i in range(k):
                V[i, lane], V[k + i, lane] = X[values[at], i], S[max(readers[at], 0), i]
        tridiagonal.turn_two(local.gram.C, k, V, 0, False)
        along = dot(V, 0, T.spare, 0, k) * dot(V, k, T.spare, 0, k)
        tridiagonal.solve(T, k, V, k, V, k)
        store(V, 0, lanes.where(good, dot(V, 0, V, k, k) - share * along, np.nan))
        for lane in range(LANES):
            at = _entry(start, first + lane, number)
            if at >= 0:
                answers[at] = V[0, lane] * _weight(local, near, group, readers[at], lane)
