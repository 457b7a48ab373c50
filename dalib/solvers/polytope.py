"""Standard normal vectors z that satisfy G z <= h."""

import numpy as np
import scipy

from dalib.core.errors import InputError
from dalib.core.types import Floats

_ROUNDS = 30  # of plain draws, before turning to Gibbs sampling
_FAR = 9  # standard deviations beyond which no draw falls


def _infeasible() -> InputError:
    return InputError(
        "No state that the ensemble can form satisfies the inequalities and bounds with room to spare.",
        field="method",
        code="infeasible",
    )


def _between(low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    """Normal draws in intervals, by logarithms and in the lower tail, where they are accurate."""
    sign = np.where(low > 0, -1, 1)
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    u = rng.random(len(a))
    return sign * np.clip(
        scipy.special.ndtri_exp(
            np.logaddexp(
                np.log1p(-u) + scipy.special.log_ndtr(a), np.log(u) + scipy.special.log_ndtr(b)
            )
        ),
        a,
        b,
    )


def _start(G: Floats, h: Floats) -> Floats:
    """A point just inside, next to the one of highest density."""
    rank = G.shape[1]
    ball = scipy.optimize.linprog(
        -np.eye(rank + 1)[-1],
        np.column_stack([G, np.ones(len(G))]),
        h,
        bounds=[(None, None)] * rank + [(0, 1)],
    )
    if not ball.success or ball.x[-1] < 1e-9:
        raise _infeasible()
    # Lawson and Hanson's least distance programming, on the region shrunk a little.
    E, last = -np.vstack([G.T, h - 0.01 * ball.x[-1]]), np.eye(rank + 1)[-1]
    residual = E @ scipy.optimize.nnls(E, last, maxiter=100 * len(G))[0] - last
    nearest = -residual[:-1] / residual[-1]
    return nearest if (G @ nearest < h).all() else ball.x[:-1]


def sample_inside(
    G: Floats, h: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """`count` draws, and the share of plain draws that fell inside."""
    length, rank = np.linalg.norm(G, axis=1), G.shape[1]
    if (h[length == 0] < 0).any():
        raise _infeasible()
    kept = (length > 0) & np.isfinite(h)
    G, h = G[kept] / length[kept, None], h[kept] / length[kept]

    z, rounds = np.empty((0, rank)), 0
    while len(z) < count and rounds < _ROUNDS:
        draws, near = rng.standard_normal((count, rank)), h < _FAR
        z, rounds = np.vstack([z, draws[(draws @ G[near].T <= h[near]).all(axis=1)]]), rounds + 1
    share = len(z) / (rounds * count)
    if len(z) >= count:
        return z[:count], share

    z = z[np.arange(count) % len(z)] if len(z) else np.tile(_start(G, h), (count, 1))
    for _ in range(sweeps):
        # Directions that begin with the tightest walls' normals run along those walls afterwards.
        walls = G[np.argsort(h - G @ z.mean(axis=0))[:rank]]
        frame = np.linalg.qr(
            np.vstack([rng.permutation(walls), rng.standard_normal((rank, rank))]).T
        )[0]
        slack = np.maximum(h - z @ G.T, 0)
        for direction in frame.T:
            rate, now = G @ direction, z @ direction
            ahead = (slack[:, rate > 1e-12] / rate[rate > 1e-12]).min(axis=1, initial=np.inf)
            behind = (slack[:, rate < -1e-12] / rate[rate < -1e-12]).max(axis=1, initial=-np.inf)
            step = _between(now + behind, now + ahead, rng) - now
            z += np.outer(step, direction)
            slack = np.maximum(slack - np.outer(step, rate), 0)
    return z, share
