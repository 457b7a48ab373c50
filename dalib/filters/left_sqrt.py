"""The square-root filter that multiplies from the left."""

from typing import Literal

import numpy as np

from dalib.core.arrays import as_floats
from dalib.core.covariance import Table
from dalib.core.errors import InputError, UnsupportedError
from dalib.filters.base import LINEAR, BlockProblem, Method, MethodReport, Setup, Update
from dalib.solvers.draws import column_span, nearest_orthogonal
from dalib.solvers.spectrum import etkf_transform


class LeftSqrt(Method, Update):
    """Deterministic filter that multiplies each perturbation by Pa^(1/2) U Pf^(-1/2).

    With fewer members than values it works on the ensemble's principal components.
    """

    name: Literal["left_sqrt"] = "left_sqrt"
    citation = "Lei, Bickel and Snyder (2010), Monthly Weather Review 138, equation 3"
    features = LINEAR

    U: Table | None = None
    """An orthogonal n x n matrix. By default the identity, which is the most robust."""

    def check(self, setup: Setup) -> None:
        if self.U is not None:
            U, n = as_floats(self.U, "method.U"), setup.network.size
            if U.shape != (n, n) or not np.allclose(U @ U.T, np.eye(n), atol=1e-6):
                detail = f"method.U must be an orthogonal {n} x {n} matrix."
                raise InputError(detail, field="method.U")

    def update(self, block: BlockProblem) -> MethodReport:
        # In a basis of the ensemble's span, the result is the ETKF's times an orthogonal matrix.
        # Built that way, it keeps the covariance exact even where units differ widely.
        X, basis = block.prior.X, column_span(block.prior.X)
        whitened = nearest_orthogonal(basis.T @ X)
        if self.U is not None:
            if len(whitened) < X.shape[1]:
                detail = "method.U needs a background covariance of full rank."
                raise UnsupportedError(detail, field="method.U")
            whitened = whitened @ np.array(self.U).T
        block.domains.solve(X, block.obs, etkf_transform)
        analysed = basis.T @ X
        turn = nearest_orthogonal(whitened @ nearest_orthogonal(analysed).T)
        X += basis @ (turn @ analysed - analysed)
        return MethodReport()
