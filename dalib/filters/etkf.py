"""The ensemble transform Kalman filter, global and local."""

from typing import ClassVar, Literal

import numpy as np

from dalib.ensemble import Prior
from dalib.filters.base import Report, Rotating
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.spectrum import Problems, Spectrum, Transform

GAUSSIAN = (0.0, 0.5, 1.0)  # as alpha, beta and gamma of the non-Gaussian prior


def etkf_transform(problems: Problems) -> Transform:
    """A = (k-1) I + C, w = A^-1 b and W = ((k-1) A^-1)^(1/2), in the eigenbasis of C."""
    k = problems.members
    C = Spectrum(problems.S, floor=k - 1)
    A = k - 1 + C.values
    w = (C.project(problems.d[:, None]) / A[:, None]) @ C.U.mT
    return Transform.symmetric(w[:, 0], C.U, np.sqrt((k - 1) / A), np.ones((len(A), 1)))


class ETKF(Rotating):
    """Ensemble transform Kalman filter: the Kalman mean and covariance, with no random draws.

    It is local when localization is given.
    """

    name: Literal["etkf"] = "etkf"
    citation: ClassVar[str] = "Harlim (2006), dissertation, University of Maryland, chapter 3"

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        if isinstance(domains, Local):
            return Report(domains.solve_symmetric(prior.X, obs, etkf_transform, GAUSSIAN))
        domains.solve(prior.X, obs, etkf_transform)
        return Report()


class LETKF(ETKF):
    """Local ensemble transform Kalman filter: the ETKF, with localization required."""

    name: Literal["letkf"] = "letkf"  # type: ignore[assignment]
    needs_localization: ClassVar[bool] = True
