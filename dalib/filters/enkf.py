"""The stochastic ensemble Kalman filter."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import Prior
from dalib.filters.base import Method, Report
from dalib.kernels.site import PERTURBED
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains
from dalib.solvers.equations import Equations
from dalib.solvers.influence import Reads, Updated
from dalib.solvers.rotation import column_span, nearest_orthogonal
from dalib.solvers.spectrum import Problems, Spectrum, Transform


class EnKF(Method):
    """Stochastic ensemble Kalman filter: each member assimilates its own perturbed observations.

    The noise mixes the members, so outlying ones do less harm than in a deterministic filter.
    """

    name: Literal["enkf"] = "enkf"
    citation: ClassVar[str] = (
        "Lei, Bickel and Snyder (2010), Monthly Weather Review 138, section 2b"
    )
    kalman = "sampling"
    sitewise = transforms_alone = True

    perturbations: Literal["plain", "centred", "exact", "decorrelated"] = "centred"
    """Plain draws; with mean zero; also with covariance R exactly; also uncorrelated with the ensemble."""

    @property
    def is_sitewise(self) -> bool:
        return self.perturbations != "decorrelated"

    def prepare(
        self, obs: Innovations, among: Callable[[], Domains], rng: np.random.Generator
    ) -> Floats | None:
        return self._whitened_noise(obs.Y[:, :0], obs.Y, rng) if self.is_sitewise else None

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        noise = self._whitened_noise(prior.X, obs.Y, rng) if obs.prepared is None else obs.prepared

        def transform(problems: Problems) -> Transform:
            # Local noise is whitened by the tapered R, which is the R that the local gain assumes.
            k = problems.members
            C = Spectrum(problems.S, floor=k - 1)
            pull = C.project(problems.d[:, None] + noise[:, problems.obs].transpose(1, 0, 2))
            left = (pull - C.U * C.values[:, None]) / (k - 1 + C.values[:, None])
            return Transform(np.zeros((len(left), k)), left, C.U.mT)

        return Report(domains.update(prior.X, obs, Equations(transform, PERTURBED, noise=noise)))

    def influence(self, obs: Innovations, reads: Reads, updated: Updated | None) -> float | None:
        return super().influence(obs, reads, None)

    def _whitened_noise(self, X: Floats, Y: Floats, rng: np.random.Generator) -> Floats:
        k, p = Y.shape
        noise = rng.standard_normal((k, p))
        if self.perturbations == "plain":
            return noise
        noise -= noise.mean(axis=0)
        if self.perturbations == "centred":
            return noise
        taken = np.empty((k, 0))
        if self.perturbations == "decorrelated":
            taken = column_span(np.hstack([X, Y]))
        if k <= p + taken.shape[1]:
            beside = (
                f" beside the {taken.shape[1]} that the ensemble spans" if taken.shape[1] else ""
            )
            raise UnsupportedError(
                f"{self.perturbations!r} perturbations of {p} observations need as many directions"
                f"{beside}, but {k} members give {k - 1}. Use 'centred'.",
                field="method.perturbations",
            )
        return (k - 1) ** 0.5 * nearest_orthogonal(noise - taken @ (taken.T @ noise))
