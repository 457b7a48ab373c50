"""The ETKF's mean with each member in turn left out, and taken as the truth.

That mean is a ridge regression of the state on the observations, with the members as its cases. So
the fit without one member follows from the fit to all (Allen, 1974, Technometrics 16), and the
observations' noise enters by its expectation. Nothing is drawn, and no analysis is repeated.
"""

from dataclasses import replace

import numpy as np

from dalib.core.types import Floats
from dalib.ensembles.prior import variance_of
from dalib.observations.network import Innovations

_MOST_SIGNAL = 1e3  # spread over error. Beyond it, rounding would spoil the leverages.


def within_precision(obs: Innovations) -> Innovations:
    """Return them with nearly exact observations taken as merely very accurate."""
    signal = np.sqrt(variance_of(obs.Y, None)) / obs.error.std
    if signal.max() <= _MOST_SIGNAL:
        return obs
    share = np.minimum(_MOST_SIGNAL / signal, 1)
    return replace(obs, Y=obs.Y * share, d=obs.d * share)


class LeftOut:
    """B local analyses of the perturbations X (B, k, m), from the whitened observed ones S (B, k, p).

    Without member j, the slopes (B, p, m) of the regression are less by gain[:, :, j] misses[:, j].
    """

    def __init__(self, S: Floats, X: Floats) -> None:
        k, p = S.shape[1:]
        ridge = (k - 2) * np.eye(min(k, p))
        if p < k:
            self.gain = np.linalg.inv(S.mT @ S + ridge) @ S.mT
        else:
            self.gain = S.mT @ np.linalg.inv(S @ S.mT + ridge)
        self.slopes, leverage = self.gain @ X, 1 / k + np.einsum("bkp,bpk->bk", S, self.gain)
        # (B, k, m): each member less the others' analysis, if the observations had no noise.
        self.misses = (X - S @ self.slopes) / (1 - leverage)[:, :, None]

    def squared_errors(self, noise: Floats) -> Floats:
        """Return (B, m), summed over the members. `noise` (B, p) is the observations' variance."""
        slopes, misses, noisy = self.slopes, self.misses, self.gain * noise[:, :, None]
        own = np.einsum("bpk,bpk->bk", noisy, self.gain)[:, :, None]
        by_member = misses * ((1 + own) * misses - 2 * noisy.mT @ slopes)
        shared = np.einsum("bp,bpm->bm", noise, slopes**2)
        return np.asarray(by_member.sum(axis=1) + misses.shape[1] * shared)

    def mean_slopes(self) -> Floats:
        """Return (B, p, m), averaged over the members that are left out."""
        return np.asarray(self.slopes - self.gain @ self.misses / self.misses.shape[1])
