"""Rank candidate observations by the variance that they would remove (Bishop et al., 2001)."""

from typing import Any

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import tapered_product


def _reductions(X: Floats, Y: Floats, variance: Floats, taper: Any) -> Floats:
    """The total variance of the columns of X that each candidate, alone, would remove."""
    k = len(X)
    if taper is not None:
        removed = tapered_product(taper, X, Y).power(2).sum(axis=0)
    elif k <= Y.shape[1]:
        removed = np.einsum("ij,ij->j", (X @ X.T) @ Y, Y) / (k - 1) ** 2
    else:
        removed = np.square(X.T @ Y).sum(axis=0) / (k - 1) ** 2
    return removed / (np.einsum("ij,ij->j", Y, Y) / (k - 1) + variance)


def choose(
    X: Floats,
    Y: Floats,
    variance: Floats,
    count: int,
    domains: Domains | None = None,
    scale: Floats | None = None,
) -> tuple[Ints, Floats, Floats]:
    """Pick candidates one by one, each given those before it.

    X (k, n) and Y (k, p) are perturbations, and `scale` (n,) multiplies X's for the total. Returns
    the picks, what each removes in its turn, and what every candidate would remove alone.
    """
    X, Y, k = X * (1.0 if scale is None else scale), Y.copy(), len(X)
    to_state = domains.weights[: X.shape[1]] if isinstance(domains, Local) else None
    to_obs = domains.among_observations.weights if isinstance(domains, Local) else None
    alone = now = _reductions(X, Y, variance, to_state)
    picks, gains = list[int](), []
    for _ in range(min(count, len(variance))):
        if picks:
            now = _reductions(X, Y, variance, to_state)
            now[picks] = -1
        picks.append(best := int(np.argmax(now)))
        gains.append(now[best])
        y = Y[:, best].copy()
        total = y @ y / (k - 1) + variance[best]
        pull = y / ((k - 1) * total * (1 + np.sqrt(variance[best] / total)))
        for A, taper in ((X, to_state), (Y, to_obs)):
            A -= np.outer(
                pull, (y @ A) * (taper[:, [best]].toarray()[:, 0] if taper is not None else 1)
            )
    return np.array(picks, np.int64), np.array(gains), alone
