"""The Kalman update in the space of the members."""

import numpy as np

from dalib.core.types import Floats
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains
from dalib.solvers.equations import Equations
from dalib.solvers.spectrum import Problems, Spectrum, Transform


def etkf_transform(problems: Problems) -> Transform:
    """A = (k-1) I + C, w = A^-1 b and W = ((k-1) A^-1)^(1/2), in the eigenbasis of C."""
    k = problems.members
    C = Spectrum(problems.S, floor=k - 1)
    A = k - 1 + C.values
    w = (C.project(problems.d[:, None]) / A[:, None]) @ C.U.mT
    return Transform.symmetric(w[:, 0], C.U, np.sqrt((k - 1) / A), np.ones((len(A), 1)))


KALMAN_ROOT = Equations(etkf_transform)


def posterior_at_observations(obs: Innovations, among: Domains) -> tuple[Floats, Floats]:
    """The Kalman analysis of each observed value, less its background mean, and its variance."""
    analysed = obs.Y.copy()
    among.update(analysed, obs, KALMAN_ROOT)
    return analysed.mean(axis=0), analysed.var(axis=0, ddof=1)
