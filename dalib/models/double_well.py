"""A noisy particle between two wells."""

from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Floats
from dalib.models.base import Differentiable


class DoubleWell(Differentiable):
    """dx/dt = linear x - cubic x^3, by Euler's steps. Its noise throws it from one well to the other.

    With `size` 2, a second value follows the first. With `cubic` 0 and `linear` below 0 it is linear.
    """

    name: Literal["double_well"] = "double_well"
    dt: float = Field(0.02, ge=1e-6)
    noise_variance: float = Field(0.01, ge=0)
    size: int = Field(1, ge=1, le=2)
    linear: float = 4.0
    cubic: float = Field(4.0, ge=0)

    following: float = Field(2.0, gt=0)
    """The rate at which the second value nears the first."""

    @property
    def state_size(self) -> int:
        return self.size

    def _propagator(self, rate: float) -> Floats:
        drift = np.array([[rate, 0], [self.following, -self.following]])
        return (np.eye(2) + self.dt * drift)[: self.size, : self.size]

    def step(self, states: Floats, steps: int) -> Floats:
        states, L = states.copy(), self._propagator(self.linear)
        for _ in range(steps):
            x, states = states[:, 0], states @ L.T
            states[:, 0] -= self.dt * self.cubic * x * x * x
        return states

    def tangent(self, state: Floats, vectors: Floats) -> Floats:
        return vectors @ self._propagator(self.linear - 3 * self.cubic * state[0] ** 2).T

    def adjoint(self, state: Floats, vectors: Floats) -> Floats:
        return vectors @ self._propagator(self.linear - 3 * self.cubic * state[0] ** 2)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return 0.1 * rng.standard_normal((count, self.size))
