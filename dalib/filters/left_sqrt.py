"""The square-root filter that multiplies from the left."""

from typing import ClassVar, Literal

import numpy as np

from dalib.core.arrays import as_floats
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.numbers import Table
from dalib.ensembles.prior import Prior
from dalib.filters.base import LINEAR, Method, Report
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains
from dalib.solvers.kalman import etkf_transform
from dalib.solvers.rotation import column_span, nearest_orthogonal


class LeftSqrt(Method):
    """Deterministic filter that multiplies each perturbation by Pa^(1/2) U Pf^(-1/2).

    With fewer members than values it works on the ensemble's principal components.
    """

    name: Literal["left_sqrt"] = "left_sqrt"
    citation: ClassVar[str] = (
        "Lei, Bickel and Snyder (2010), Monthly Weather Review 138, equation 3"
    )
    features = LINEAR

    U: Table | None = None
    """An orthogonal n x n matrix. By default the identity, which is the most robust."""

    def check_problem(
        self, network: Network, features: set[str], localization: Localization | None
    ) -> None:
        if self.U is not None:
            U, n = as_floats(self.U, "method.U"), network.size
            if U.shape != (n, n) or not np.allclose(U @ U.T, np.eye(n), atol=1e-6):
                raise InputError(
                    f"method.U must be an orthogonal {n} x {n} matrix.", field="method.U"
                )

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        # In a basis of the ensemble's span, the result is the ETKF's times an orthogonal matrix.
        # Built that way, it keeps the covariance exact even where units differ widely.
        X, basis = prior.X, column_span(prior.X)
        whitened = nearest_orthogonal(basis.T @ X)
        if self.U is not None:
            if len(whitened) < X.shape[1]:
                raise UnsupportedError(
                    "method.U needs a background covariance of full rank.", field="method.U"
                )
            whitened = whitened @ np.array(self.U).T
        domains.solve(X, obs, etkf_transform)
        analysed = basis.T @ X
        turn = nearest_orthogonal(whitened @ nearest_orthogonal(analysed).T)
        X += basis @ (turn @ analysed - analysed)
        return Report()
