"""The ensemble transform Kalman filter, global and local.

>>> import dalib
>>> members = [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]]  # (k, n), with variance 1
>>> given = {"observations": [3.0], "obs_index": [0], "R": 1.0}
>>> dalib.analyse(members, **given, method=dalib.ETKF()).analysis_mean.round(2)
array([2., 2.])
>>> local = {"localization": dalib.Localization(radius=1), "inflation": dalib.Inflation(prior=3)}
>>> dalib.analyse(members, **given, **local, method=dalib.LETKF()).analysis_mean.round(2)
array([2.5, 1. ])
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.filters.base import BlockProblem, MethodReport, Needs, Rotating, Setup, TransformFilter
from dalib.solvers.gain import refuse_large
from dalib.solvers.influence import DfsProblem
from dalib.solvers.spectrum import Problems, Transform, etkf_transform


def _nonsymmetric_transform(problems: Problems) -> Transform:
    """Member i takes the i-th eigenvector of W, times its eigenvalue (Bishop et al., 2001)."""
    symmetric = etkf_transform(problems)
    identity = np.broadcast_to(np.eye(problems.members), (len(problems.d), *[problems.members] * 2))
    roots, U = np.linalg.eigh(identity + symmetric.left @ symmetric.right)
    return Transform(symmetric.weights, roots[:, :, None] * identity, U.mT, 0.0)


class ETKF(Rotating, TransformFilter):
    """Ensemble transform Kalman filter: the Kalman mean and covariance, with no random draws.

    It is local when localization is given.
    """

    name: Literal["etkf"] = "etkf"
    citation = "Harlim (2006), dissertation, University of Maryland, chapter 3"

    square_root: Literal["symmetric", "nonsymmetric"] = "symmetric"
    """The non-symmetric root is here to show why it is worse: it shifts the mean."""

    def check(self, setup: Setup) -> None:
        local = setup.localization
        if local and local.stride > 1 and self.square_root == "nonsymmetric":
            detail = (
                "The non-symmetric root is not continuous in space, so it cannot have a stride."
            )
            raise UnsupportedError(detail, field="localization.stride")

    def update(self, block: BlockProblem) -> MethodReport:
        if self.square_root == "nonsymmetric":
            refuse_large(self.name, len(block.prior.X), "members")
            block.domains.solve(block.prior.X, block.obs, _nonsymmetric_transform)
            warning = "The non-symmetric root biases the ensemble, and is not continuous in space."
            return MethodReport(warnings={"nonsymmetric_root": warning})
        return super().update(block)

    def dfs(self, block: DfsProblem) -> Floats | None:
        return super().dfs(block if self.square_root == "symmetric" else block.without_spread())


class LETKF(ETKF):
    """Local ensemble transform Kalman filter: the ETKF, with localization required."""

    name: Literal["letkf"] = "letkf"  # type: ignore[assignment]

    @property
    def needs(self) -> Needs:
        return replace(super().needs, localization=True)
