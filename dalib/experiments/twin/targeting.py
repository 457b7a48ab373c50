"""Which of the network's observations are made in a cycle."""

from functools import cached_property
from typing import Any

import numpy as np

from dalib.analysis.system import System
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats, Ints
from dalib.experiments.twin.options import Targeting
from dalib.models.base import Model
from dalib.solvers.gain import refuse_large
from dalib.targeting.selection import choose, weights_of


def check_targeting(targeting: Targeting, model: Model) -> None:
    if targeting.strategy.endswith("vectors") and not model.autonomous:
        detail = f"{targeting.strategy} need runs from any state, which {model.name!r} cannot make."
        raise UnsupportedError(detail, field="observations.targeting")
    if targeting.strategy == "singular_vectors":
        refuse_large(targeting.strategy, model.state_size, "values of the state")


class Targeter:
    def __init__(
        self, targeting: Targeting, system: System, model: Model, index: Ints, steps: int
    ) -> None:
        self._targeting, self._system, self._model = targeting, system, model
        self._index, self._steps, self._count = index, steps, targeting.vectors or targeting.count
        self.bred: Floats | None = None

    @cached_property
    def _weights(self) -> Any:
        geometry = self._system.geometry
        return geometry and weights_of(geometry, self._targeting.count)

    def _grown(self, state: Floats, vectors: Floats, steps: int) -> Floats:
        moved = self._model.step(state + np.vstack([0 * state, vectors]), steps)
        if not np.isfinite(moved).all():
            raise FloatingPointError("the runs for the targeting are not finite")
        return moved[1:] - moved[0]

    def _singular_vectors(self, members: Floats) -> Floats:
        """Each times its growth, by finite differences."""
        size = self._model.resolution * max(float(np.abs(members).max()), 1.0)
        lead, n = self._targeting.lead or self._steps, members.shape[1]
        U, growth, _ = np.linalg.svd(self._grown(members.mean(axis=0), size * np.eye(n), lead))
        return (U * growth).T[: self._count]

    def breed(self, members: Floats, rng: np.random.Generator) -> None:
        """Run through the next cycle from the analysis, with vectors of the size of its spread."""
        if self._targeting.strategy == "bred_vectors":
            if self.bred is None:
                self.bred = rng.standard_normal((self._count, members.shape[1]))
            size = np.linalg.norm(members.std(axis=0)) + self._model.resolution
            scaled = self.bred * (size / np.linalg.norm(self.bred, axis=1))[:, None]
            self.bred = self._grown(members.mean(axis=0), scaled, self._steps)

    def chosen(self, members: Floats, observed: Floats, rng: np.random.Generator) -> Ints:
        """Among the stations, from the background and H of it."""
        strategy, count = self._targeting.strategy, self._targeting.count
        variance = self._system.network.error.variance
        if strategy == "random":
            return rng.permutation(len(variance))[:count]
        if strategy == "variance":
            X, Y = (a - a.mean(axis=0) for a in (members, observed))
            return choose(X, Y, variance, count, self._weights)[0]
        vectors = self._singular_vectors(members) if self.bred is None else self.bred
        return np.argsort(-np.square(vectors[:, self._index]).sum(axis=0) / variance)[:count]
