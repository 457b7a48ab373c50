"""The ensemble transform Kalman filter, global and local."""

from typing import ClassVar, Literal

import numpy as np

from dalib.ensembles.prior import Prior
from dalib.filters.base import KALMAN, Report, Rotating
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import refuse_large
from dalib.solvers.spectrum import Problems, Spectrum, Transform

GAUSSIAN = (0.0, 0.5, 1.0)  # as alpha, beta and gamma of the non-Gaussian prior


def etkf_transform(problems: Problems) -> Transform:
    """A = (k-1) I + C, w = A^-1 b and W = ((k-1) A^-1)^(1/2), in the eigenbasis of C."""
    k = problems.members
    C = Spectrum(problems.S, floor=k - 1)
    A = k - 1 + C.values
    w = (C.project(problems.d[:, None]) / A[:, None]) @ C.U.mT
    return Transform.symmetric(w[:, 0], C.U, np.sqrt((k - 1) / A), np.ones((len(A), 1)))


def _nonsymmetric_transform(problems: Problems) -> Transform:
    """Member i takes the i-th eigenvector of W, times its eigenvalue (Bishop et al., 2001)."""
    symmetric = etkf_transform(problems)
    identity = np.broadcast_to(np.eye(problems.members), (len(problems.d), *[problems.members] * 2))
    roots, U = np.linalg.eigh(identity + symmetric.left @ symmetric.right)
    return Transform(symmetric.weights, roots[:, :, None] * identity, U.mT, 0.0)


class ETKF(Rotating):
    """Ensemble transform Kalman filter: the Kalman mean and covariance, with no random draws.

    It is local when localization is given.
    """

    name: Literal["etkf"] = "etkf"
    citation: ClassVar[str] = "Harlim (2006), dissertation, University of Maryland, chapter 3"
    features = KALMAN | {"robust_errors"}
    sitewise = True

    square_root: Literal["symmetric", "nonsymmetric"] = "symmetric"
    """The non-symmetric root is here to show why it is worse: it shifts the mean."""

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        if self.square_root == "nonsymmetric":
            refuse_large(self.name, len(prior.X), "members")
            domains.solve(prior.X, obs, _nonsymmetric_transform)
            warning = "The non-symmetric root biases the ensemble, and is not continuous in space."
            return Report(warnings={"nonsymmetric_root": warning})
        if isinstance(domains, Local):
            return Report(domains.solve_symmetric(prior.X, obs, etkf_transform, GAUSSIAN))
        domains.solve(prior.X, obs, etkf_transform)
        return Report()


class LETKF(ETKF):
    """Local ensemble transform Kalman filter: the ETKF, with localization required."""

    name: Literal["letkf"] = "letkf"  # type: ignore[assignment]
    needs_localization: ClassVar[bool] = True
