"""The Kalman analysis under linear inequalities."""

from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from dalib.core.arrays import as_floats
from dalib.core.covariance import Table
from dalib.core.errors import InputError
from dalib.core.types import Floats
from dalib.ensembles.weights import compact_root
from dalib.filters.base import BlockProblem, Constraints, Method, MethodReport, Setup, Update
from dalib.solvers.spectrum import etkf_transform

_ROUNDS = 30  # of plain draws, before turning to Gibbs sampling
_FAR = 9  # standard deviations beyond which no draw falls


def _infeasible() -> InputError:
    detail = "No state that the ensemble can form satisfies the inequalities and bounds"
    return InputError(f"{detail} with room to spare.", field="method", code="infeasible")


def _between(low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    """Normal draws in intervals, by logarithms and in the lower tail, where they are accurate."""
    sign = np.where(low > 0, -1, 1)
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    u = rng.random(len(a))
    log_cdf = scipy.special.log_ndtr
    quantile = np.logaddexp(np.log1p(-u) + log_cdf(a), np.log(u) + log_cdf(b))
    return sign * np.clip(scipy.special.ndtri_exp(quantile), a, b)


def _start(G: Floats, h: Floats) -> Floats:
    """A point just inside, next to the one of highest density."""
    last, limits = np.eye(G.shape[1] + 1)[-1], [(None, None)] * G.shape[1] + [(0, 1)]
    ball = scipy.optimize.linprog(-last, np.column_stack([G, np.ones(len(G))]), h, bounds=limits)
    if not ball.success or ball.x[-1] < 1e-9:
        raise _infeasible()
    # Lawson and Hanson's least distance programming, on the region shrunk a little.
    E = -np.vstack([G.T, h - 0.01 * ball.x[-1]])
    residual = E @ scipy.optimize.nnls(E, last, maxiter=100 * len(G))[0] - last
    nearest = -residual[:-1] / residual[-1]
    return nearest if (G @ nearest < h).all() else ball.x[:-1]


def sample_inside(
    G: Floats, h: Floats, count: int, sweeps: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """`count` standard normal draws with G z <= h, and the share of plain draws that fell inside."""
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
        directions = np.vstack([rng.permutation(walls), rng.standard_normal((rank, rank))])
        frame = np.linalg.qr(directions.T)[0]
        slack = np.maximum(h - z @ G.T, 0)
        for direction in frame.T:
            rate, now = G @ direction, z @ direction
            ahead = (slack[:, rate > 1e-12] / rate[rate > 1e-12]).min(axis=1, initial=np.inf)
            behind = (slack[:, rate < -1e-12] / rate[rate < -1e-12]).max(axis=1, initial=-np.inf)
            step = _between(now + behind, now + ahead, rng) - now
            z += np.outer(step, direction)
            slack = np.maximum(slack - np.outer(step, rate), 0)
    return z, share


def _is_inside(members: Floats, A: Floats, b: Floats, constraints: Constraints) -> bool:
    state = members[:, : constraints.size]
    return bool((state @ A.T <= b).all()) and all(
        ((state[:, columns] >= lower) & (state[:, columns] <= upper)).all()
        for columns, lower, upper in constraints.bounds
    )


class TruncatedGaussian(Method, Update):
    """The Gaussian posterior, cut off by A x <= b and by `bounds`. Members are drawn from it."""

    name: Literal["truncated_gaussian"] = "truncated_gaussian"
    citation = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 6b(4)"
    features = frozenset(
        {"correlated_R", "obs_ensemble", "nonlinear_H", "lognormal", "robust_errors"}
    )
    kalman = "sampling"

    A: Table | None = None
    """(m, n): one row for each inequality."""

    b: list[float] | None = None
    """(m,)"""

    sweeps: int = Field(50, ge=1, le=100_000)
    """Gibbs sweeps for each member, where too few plain draws fall inside."""

    def check(self, setup: Setup) -> None:
        shape = as_floats(self.A or [], "method.A").shape
        need = len(self.b or ()), setup.network.size
        if (self.A or self.b) and shape != need:
            detail = f"method.A has shape {shape}, but method.b and the state call for {need}."
            raise InputError(detail, field="method.A")

    def update(self, block: BlockProblem) -> MethodReport:
        block.domains.solve(block.prior.X, block.obs, etkf_transform)
        return MethodReport()

    def finish(
        self, members: Floats, constraints: Constraints, rng: np.random.Generator
    ) -> MethodReport | None:
        """Draw from the members' Gaussian, which is the posterior with any inflation, cut off."""
        k, n = len(members), constraints.size
        A, b = np.reshape(self.A or [], (-1, n)), np.array(self.b or [])
        if constraints.missing is not None and A[:, constraints.missing[:n]].any():
            detail = "method.A constrains a value that the background lacks."
            raise InputError(detail, field="method.A")
        if not constraints.updated and _is_inside(members, A, b, constraints):
            return None
        mean = members.mean(axis=0)
        F = compact_root((members - mean) / (k - 1) ** 0.5)
        # The state is mean + z F with z standard normal, and the inequalities are G z <= h.
        G = [A @ F[:, :n].T]
        largest = np.abs(mean[:n]) + 10 * np.linalg.norm(F[:, :n], axis=0)
        rounding = float(np.finfo(constraints.precision).eps) * (np.abs(A) @ largest + np.abs(b))
        h = [b - A @ mean[:n] - np.minimum(rounding, 0.1 * np.linalg.norm(G[0], axis=1))]
        for columns, lower, upper in constraints.bounds:
            G += [-F[:, columns].T, F[:, columns].T]
            h += [mean[columns] - lower, upper - mean[columns]]
        z, accepted = sample_inside(np.vstack(G), np.concatenate(h), k, self.sweeps, rng)
        members[:] = mean + z @ F
        return MethodReport({"share_inside": accepted})
