"""The stochastic ensemble Kalman filter."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.filters.base import Among, BlockProblem, Method, MethodReport, Needs, Setup, Update
from dalib.kernels.direct import PERTURBED
from dalib.observations.network import Innovations
from dalib.solvers.draws import Perturbations, whitened_noise
from dalib.solvers.equations import Equations
from dalib.solvers.influence import DfsProblem
from dalib.solvers.spectrum import Problems, Spectrum, Transform


@dataclass
class PerturbedObservations(Update):
    """The update in which each member has its own noise on the observations."""

    noise: Floats | None  # (k, p), whitened; None if it is to be uncorrelated with the state

    def update(self, block: BlockProblem) -> MethodReport:
        X, obs = block.prior.X, block.obs
        if self.noise is None:
            noise = whitened_noise("decorrelated", X, obs.Y, block.rng)
        else:
            noise = block.nearby(self.noise)

        def transform(problems: Problems) -> Transform:
            # Local noise is whitened by the tapered R, which is the R that the local gain assumes.
            k = problems.members
            C = Spectrum(problems.S, floor=k - 1)
            pull = C.project(problems.d[:, None] + noise[:, problems.obs].transpose(1, 0, 2))
            left = (pull - C.U * C.values[:, None]) / (k - 1 + C.values[:, None])
            return Transform(np.zeros((len(left), k)), left, C.U.mT)

        equations = Equations(transform, PERTURBED, noise=noise)
        return block.solve(equations)

    def dfs(self, block: DfsProblem) -> Floats | None:
        return super().dfs(block.without_spread())


class EnKF(Method):
    """Stochastic ensemble Kalman filter: each member assimilates its own perturbed observations.

    The noise mixes the members, so outlying ones do less harm than in a deterministic filter.
    """

    name: Literal["enkf"] = "enkf"
    citation = "Lei, Bickel and Snyder (2010), Monthly Weather Review 138, section 2b"
    kalman = "sampling"

    perturbations: Perturbations = "centred"
    """Plain draws; with mean zero; also with covariance R exactly; also uncorrelated with the ensemble."""

    @property
    def needs(self) -> Needs:
        is_decorrelated = self.perturbations == "decorrelated"
        return replace(super().needs, whole_state=is_decorrelated, weights_only=True)

    def check(self, setup: Setup) -> None:
        if "global_values" in setup.features and self.needs.whole_state:
            detail = "Global values beside a localized state need other than 'decorrelated' perturbations."
            raise UnsupportedError(detail, field="method.perturbations")

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        if self.perturbations == "decorrelated":
            return PerturbedObservations(None)
        return PerturbedObservations(whitened_noise(self.perturbations, obs.Y[:, :0], obs.Y, rng))
