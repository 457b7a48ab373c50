"""The Kalman analysis under linear inequalities."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.arrays import as_floats
from dalib.core.errors import InputError
from dalib.core.numbers import Table
from dalib.ensembles.prior import Prior
from dalib.ensembles.weights import compact_root
from dalib.filters.base import Method, Report
from dalib.filters.etkf import etkf_transform
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains
from dalib.solvers.polytope import sample_inside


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
    keeps_bounds: ClassVar[bool] = True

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
        X, k, n = prior.X, len(prior.X), prior.size
        domains.solve(X, obs, etkf_transform)
        shift = X.mean(axis=0)
        F, mean = compact_root((X - shift) / (k - 1) ** 0.5), prior.mean + shift
        # The state is mean + z F with z standard normal, and the inequalities are G z <= h.
        A = np.reshape(self.A or [], (-1, n))
        G, h = [A @ F[:, :n].T], [np.array(self.b or []) - A @ mean[:n]]
        if prior.missing is not None and A[:, prior.missing[:n]].any():
            raise InputError(
                "method.A constrains a value that the background lacks.", field="method.A"
            )
        for columns, lower, upper in prior.bounds:
            columns = columns if prior.missing is None else columns[~prior.missing[columns]]
            G += [-F[:, columns].T, F[:, columns].T]
            h += [mean[columns] - lower, upper - mean[columns]]
        z, accepted = sample_inside(np.vstack(G), np.concatenate(h), k, self.sweeps, rng)
        X[:] = shift + z @ F
        return Report({"share_inside": accepted})
