"""The score of a localization: how well the other members' analysis finds each member in turn.

That member is observed by the real network with the real errors, so no observed value is needed.
"""

from dataclasses import dataclass

import numpy as np

from dalib.analysis.tuning.sample import Sample
from dalib.core.types import Floats, Mask
from dalib.kernels.neighbours import Neighbours
from dalib.localization.geometry import Localization, Positions
from dalib.localization.index import Neighbourhoods
from dalib.localization.locating import locate
from dalib.observations.network import Innovations
from dalib.solvers.domains import Local
from dalib.solvers.left_out import LeftOut, within_precision

_TWINS = 0.9  # a correlation of two members over the whole state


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
        k, self.obs = len(self.X), within_precision(self.obs)
        self._before = np.square(self.X).sum(axis=0) / (1 - 1 / k) ** 2

    def _by_variable(self, squares: Floats) -> Floats:
        sums = np.bincount(self.sample.variables, self.sample.weights * squares, len(self.shares))
        return np.asarray(sums, np.float64)

    def _globally(self) -> Floats:
        """Any S with the same products has the same errors, so one of k columns stands for all."""
        S = self.obs.error.whiten(self.obs.Y)
        values, vectors = np.linalg.eigh(S @ S.T)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return LeftOut(root[None], self.X[None]).squared_errors(np.ones((1, len(root))))[0]

    def _locally(self, local: Localization) -> Floats:
        geometry = locate(local, self.positions, len(self.used), self.sample.columns)
        domains = Local(Neighbourhoods(geometry.of_observations(self.used)), self.threads)
        squares = self._before.copy()

        def work(near: Neighbours) -> None:
            for problems, columns in domains.stacks(self.obs, near):
                X = np.ascontiguousarray(self.X[:, columns].transpose(1, 0, 2))
                # Whitened under a taper, the observations' noise has that as its variance.
                squares[columns] = LeftOut(problems.S, X).squared_errors(problems.taper)

        domains.neighbourhoods.visit(work, self.threads)
        return squares

    def score(self, local: Localization | None) -> float:
        squares = self._globally() if local is None else self._locally(local)
        before = self._by_variable(self._before)
        varies = before > 0
        change = self._by_variable(squares - self._before)[varies] / before[varies]
        return float(np.sqrt(max(1 + np.average(change, weights=self.shares[varies]), 0)))
