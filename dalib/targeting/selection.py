"""Rank candidate observations by the variance that they would remove (Bishop et al., 2001).

X (k, n) and Y (k, p) are perturbations, here divided by the root of k - 1.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats, Ints
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods
from dalib.solvers.domains import Local
from dalib.solvers.gain import tapered_product


def weights_of(geometry: Geometry, count: int) -> Any:
    """(n, p): each candidate's weight at each value, in an analysis of `count` of them."""
    if 0 < geometry.metric.max_obs < count:
        raise UnsupportedError(
            f"Targeting cannot tell which of {count} observations localization.max_obs would drop. "
            "Raise it, or leave it out.",
            field="localization.max_obs",
        )
    geometry = replace(geometry, metric=geometry.metric._replace(max_obs=0))
    return Local(Neighbourhoods(geometry), 1).weights


class _Global:
    def __init__(self, X: Floats, Y: Floats, variance: Floats) -> None:
        self._X, self._Y, self._variance = X, Y, variance

    def reductions(self) -> Floats:
        X, Y = self._X, self._Y
        if len(X) <= Y.shape[1]:
            removed = np.einsum("ij,ij->j", (X @ X.T) @ Y, Y)
        else:
            removed = np.square(X.T @ Y).sum(axis=0)
        return removed / (np.einsum("ij,ij->j", Y, Y) + self._variance)

    def observe(self, pick: int) -> None:
        y, variance = self._Y[:, pick].copy(), self._variance[pick]
        total = y @ y + variance
        pull = y / (total * (1 + np.sqrt(variance / total)))
        for A in (self._X, self._Y):
            A -= np.outer(pull, y @ A)


class _Local:
    """The LETKF: each value has an analysis of its own, in which a weight divides R.

    For each pair of a value and a candidate that reaches it, this keeps their covariance and the
    innovation's variance in that analysis. A pick takes q q' from the covariance of its weights.
    """

    def __init__(self, X: Floats, Y: Floats, variance: Floats, weights: Any) -> None:
        self._X, self._Y, self._candidate = X, Y, weights.indices
        self._value = np.repeat(np.arange(X.shape[1]), np.diff(weights.indptr))
        self._covariance = (len(X) - 1) * tapered_product(weights, X, Y).data / weights.data
        self._spread = np.einsum("ij,ij->j", Y, Y)[self._candidate]
        self._error = variance[self._candidate] / weights.data
        self._taken: list[tuple[Ints, Floats]] = []  # of each pick, the values and their q

    def reductions(self) -> Floats:
        removed = self._covariance**2 / (self._spread + self._error)
        return np.bincount(self._candidate, removed, self._Y.shape[1]).astype(np.float64)

    def observe(self, pick: int) -> None:
        pairs, y = self._candidate == pick, self._Y[:, pick]
        values = self._value[pairs]
        q = np.tile(y, (len(values), 1))
        for earlier, their_q in self._taken:
            _, here, there = np.intersect1d(values, earlier, True, True)
            q[here] -= their_q[there] * (their_q[there] @ y)[:, None]
        q /= np.sqrt(self._spread[pairs] + self._error[pairs])[:, None]
        self._taken.append((values, q))

        touched = np.flatnonzero(np.isin(self._value, values))
        own = np.searchsorted(values, self._value[touched])
        along_x = np.einsum("ij,ji->i", q, self._X[:, values])[own]
        along_y = np.einsum("ij,ji->i", q[own], self._Y[:, self._candidate[touched]])
        self._covariance[touched] -= along_x * along_y
        self._spread[touched] = np.maximum(self._spread[touched] - along_y**2, 0)


def choose(
    X: Floats, Y: Floats, variance: Floats, count: int, weights: Any = None
) -> tuple[Ints, Floats, Floats]:
    """Pick candidates one by one, each given those before it.

    Returns the picks, what each removes in its turn, and what every candidate would remove alone.
    """
    X, Y = (A / (len(A) - 1) ** 0.5 for A in (X, Y))
    analysis = _Global(X, Y, variance) if weights is None else _Local(X, Y, variance, weights)
    alone = now = analysis.reductions()
    picks, gains = list[int](), []
    for _ in range(min(count, len(variance))):
        if picks:
            analysis.observe(picks[-1])
            now = analysis.reductions()
            now[picks] = -1
        picks.append(int(np.argmax(now)))
        gains.append(now[picks[-1]])
    return np.array(picks, np.int64), np.array(gains), alone
