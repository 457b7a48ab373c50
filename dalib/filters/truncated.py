"""The Kalman analysis under linear inequalities."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.arrays import as_floats
from dalib.core.errors import InputError
from dalib.core.numbers import Table
from dalib.core.types import Floats
from dalib.ensembles.prior import Prior
from dalib.ensembles.weights import compact_root
from dalib.filters.base import Limits, Method, Report
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains
from dalib.solvers.kalman import etkf_transform
from dalib.solvers.polytope import sample_inside


def _is_inside(members: Floats, A: Floats, b: Floats, limits: Limits) -> bool:
    state = members[:, : limits.size]
    return bool((state @ A.T <= b).all()) and all(
        ((state[:, columns] >= lower) & (state[:, columns] <= upper)).all()
        for columns, lower, upper in limits.bounds
    )


class TruncatedGaussian(Method):
    """The Gaussian posterior, cut off by A x <= b and by `bounds`. Members are drawn from it."""

    name: Literal["truncated_gaussian"] = "truncated_gaussian"
    citation: ClassVar[str] = (
        "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 6b(4)"
    )
    features = frozenset(
        {"correlated_R", "obs_ensemble", "nonlinear_H", "lognormal", "robust_errors"}
    )
    kalman = "sampling"
    constrains = True

    A: Table | None = None
    """(m, n): one row for each inequality."""

    b: list[float] | None = None
    """(m,)"""

    sweeps: int = Field(50, ge=1, le=100_000)
    """Gibbs sweeps for each member, where too few plain draws fall inside."""

    def check_problem(
        self, network: Network, features: set[str], localization: Localization | None
    ) -> None:
        shape, need = as_floats(self.A or [], "method.A").shape, (len(self.b or ()), network.size)
        if (self.A or self.b) and shape != need:
            raise InputError(
                f"method.A has shape {shape}, but method.b and the state call for {need}.",
                field="method.A",
            )

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        domains.solve(prior.X, obs, etkf_transform)
        return Report()

    def constrain(self, members: Floats, limits: Limits, rng: np.random.Generator) -> Report | None:
        """Draw from the members' Gaussian, which is the posterior with any inflation, cut off."""
        k, n = len(members), limits.size
        A, b = np.reshape(self.A or [], (-1, n)), np.array(self.b or [])
        if limits.missing is not None and A[:, limits.missing[:n]].any():
            raise InputError(
                "method.A constrains a value that the background lacks.", field="method.A"
            )
        if not limits.updated and _is_inside(members, A, b, limits):
            return None
        mean = members.mean(axis=0)
        F = compact_root((members - mean) / (k - 1) ** 0.5)
        # The state is mean + z F with z standard normal, and the inequalities are G z <= h.
        G = [A @ F[:, :n].T]
        largest = np.abs(mean[:n]) + 10 * np.linalg.norm(F[:, :n], axis=0)
        rounding = limits.resolution * (np.abs(A) @ largest + np.abs(b))
        h = [b - A @ mean[:n] - np.minimum(rounding, 0.1 * np.linalg.norm(G[0], axis=1))]
        for columns, lower, upper in limits.bounds:
            G += [-F[:, columns].T, F[:, columns].T]
            h += [mean[columns] - lower, upper - mean[columns]]
        z, accepted = sample_inside(np.vstack(G), np.concatenate(h), k, self.sweeps, rng)
        members[:] = mean + z @ F
        return Report({"share_inside": accepted})
