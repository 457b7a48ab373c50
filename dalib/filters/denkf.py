"""The deterministic ensemble Kalman filter."""

from typing import Literal

import numpy as np

from dalib.core.types import Floats
from dalib.filters.base import BlockProblem, MethodReport, Rotating, TransformFilter
from dalib.kernels.direct import HALF_GAIN
from dalib.solvers.equations import Equations
from dalib.solvers.influence import DfsProblem
from dalib.solvers.spectrum import Problems, Spectrum, Transform


def _half_gain(problems: Problems) -> Transform:
    k = problems.members
    C = Spectrum(problems.S, floor=k - 1)
    A = k - 1 + C.values
    w = (C.project(problems.d[:, None]) / A[:, None]) @ C.U.mT
    return Transform.symmetric(w[:, 0], C.U, 1 - C.values / (2 * A), np.ones((len(A), 1)))


class DEnKF(Rotating, TransformFilter):
    """Deterministic EnKF: the Kalman mean, with half the gain on the perturbations.

    Its spread is a little wider than the Kalman filter's, so it needs little inflation.
    """

    name: Literal["denkf"] = "denkf"
    citation = "Sakov and Oke (2008), Tellus 60A"
    kalman = "mean"

    def update(self, block: BlockProblem) -> MethodReport:
        return block.solve(Equations(_half_gain, HALF_GAIN))

    def dfs(self, block: DfsProblem) -> Floats | None:
        return super().dfs(block.without_spread())
