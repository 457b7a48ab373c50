"""The score of a localization: how well the other members' analysis finds each member in turn.

A member is taken as the truth, and is observed by the real network with the real errors. The ETKF's
mean is a ridge regression of the state on the observations, with the members as its cases. So the
error with one member left out follows from the regression on all (Allen, 1974, Technometrics 16), and
the observations' noise enters by its expected square. Nothing is drawn, and no analysis is repeated.
"""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.tuning.sample import Sample
from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import variance_of
from dalib.kernels.neighbours import Neighbours
from dalib.localization.geometry import Localization, Positions
from dalib.localization.index import Neighbourhoods
from dalib.localization.locating import locate
from dalib.observations.network import Innovations
from dalib.solvers.domains import Local

_MOST_SIGNAL = 1e3  # spread over error. Beyond it, rounding would spoil the leverages.
_TWINS = 0.9  # a correlation of two members over the whole state


def squared_errors(S: Floats, taper: Floats, X: Floats) -> Floats:
    """Return (B, m): the squared errors of B local analyses, summed over the k members as truths.

    X (B, k, m) are the state's perturbations. S (B, k, p) are the observed ones, divided by the errors
    and multiplied by the root of the `taper` (B, p), which is then the variance of their noise.
    """
    k, p = S.shape[1:]
    ridge = (k - 2) * np.eye(min(k, p))
    gain = (
        np.linalg.inv(S.mT @ S + ridge) @ S.mT if p < k else S.mT @ np.linalg.inv(S @ S.mT + ridge)
    )
    slopes, leverage = gain @ X, 1 / k + np.einsum("bkp,bpk->bk", S, gain)
    misses = (X - S @ slopes) / (1 - leverage)[:, :, None]
    # Without member j the slopes are less by gain[:, j] misses[j].
    noisy = gain * taper[:, :, None]
    own = np.einsum("bpk,bpk->bk", noisy, gain)[:, :, None]
    by_member = misses * ((1 + own) * misses - 2 * noisy.mT @ slopes)
    return np.asarray(by_member.sum(axis=1) + k * np.einsum("bp,bpm->bm", taper, slopes**2))


def independent_members(X: Floats) -> Mask:
    """All but the second of each pair of copies or mirror images, which would give each other away."""
    spread = np.linalg.norm(X, axis=0)
    Z = X[:, spread > 0] / spread[spread > 0]
    Z /= np.linalg.norm(Z, axis=1, keepdims=True)
    is_twin = (np.abs(Z @ Z.T) > _TWINS) & ~np.eye(len(Z), dtype=np.bool_)
    is_paired = is_twin.sum(axis=1) == 1
    return np.asarray(~np.tril(is_twin & is_paired & is_paired[:, None]).any(axis=1))


@dataclass
class Trials:
    """X (k, m) are the perturbations of a sample, and `obs` those of the observations that are `used`.

    A score is the RMS error of the analysis over that of the background. It is found for each
    variable, and these count by their `shares`.
    """

    sample: Sample
    X: Floats
    obs: Innovations
    used: Mask
    positions: Positions
    shares: Floats
    threads: int

    def __post_init__(self) -> None:
        k, Y = len(self.X), self.obs.Y
        signal = np.sqrt(variance_of(Y, None)) / self.obs.error.std
        if signal.max() > _MOST_SIGNAL:
            self.obs = replace(self.obs, Y=Y * np.minimum(_MOST_SIGNAL / signal, 1))
        self._before = np.square(self.X).sum(axis=0) / (1 - 1 / k) ** 2

    def _by_variable(self, squares: Floats) -> Floats:
        sums = np.bincount(self.sample.variables, self.sample.weights * squares, len(self.shares))
        return np.asarray(sums, np.float64)

    def _globally(self) -> Floats:
        """Any S with the same products has the same errors, so one of k columns stands for all."""
        S = self.obs.error.whiten(self.obs.Y)
        values, vectors = np.linalg.eigh(S @ S.T)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return squared_errors(root[None], np.ones((1, len(root))), self.X[None])[0]

    def _locally(self, local: Localization) -> Floats:
        geometry = locate(local, self.positions, len(self.used), self.sample.columns)
        domains = Local(Neighbourhoods(geometry.of_observations(self.used)), self.threads)
        squares = self._before.copy()

        def work(near: Neighbours) -> None:
            for problems, columns in domains.stacks(self.obs, near):
                X = np.ascontiguousarray(self.X[:, columns].transpose(1, 0, 2))
                squares[columns] = squared_errors(problems.S, problems.taper, X)

        domains.neighbourhoods.visit(work, self.threads)
        return squares

    def score(self, local: Localization | None) -> float:
        squares = self._globally() if local is None else self._locally(local)
        before = self._by_variable(self._before)
        varies = before > 0
        change = self._by_variable(squares - self._before)[varies] / before[varies]
        return float(np.sqrt(max(1 + np.average(change, weights=self.shares[varies]), 0)))
