"""Lorenz's models of 1963 and 1996."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Floats, Ints
from dalib.kernels.lorenz import integrate
from dalib.models.base import Differentiable, Scoring
from dalib.models.ring import Ring

Linear = Callable[[Floats], Floats]


def _implicit(vectors: Floats, J: Linear, dt: float) -> Floats:
    """(I - dt J / 2)^-1 (I + dt J / 2) on vectors, by the iteration that the step itself uses."""
    middle = vectors
    for _ in range(100):
        middle, before = vectors + dt / 2 * J(middle), middle
        if np.abs(middle - before).max() <= 1e-15 * np.abs(middle).max():
            break
    return 2 * middle - vectors


class Lorenz(Differentiable):
    integrator: Literal["rk4", "implicit_midpoint"] = "rk4"

    @property
    def parameters(self) -> Floats:
        raise NotImplementedError

    def linearised(self, x: Floats) -> tuple[Floats, Linear, Linear]:
        """The tendency at x, its derivative there, and the transpose of that."""
        raise NotImplementedError

    def step(self, states: Floats, steps: int) -> Floats:
        return integrate(
            np.ascontiguousarray(states), self.parameters, self.dt, steps, self.integrator != "rk4"
        )

    def _stages(self, x: Floats) -> list[tuple[Floats, Linear, Linear]]:
        if self.integrator != "rk4":
            return [self.linearised((x + self.step(x[None], 1)[0]) / 2)]
        stages = [self.linearised(x)]
        for ahead in (0.5, 0.5, 1.0):
            stages.append(self.linearised(x + ahead * self.dt * stages[-1][0]))
        return stages

    def tangent(self, state: Floats, vectors: Floats) -> Floats:
        J, dt = [stage[1] for stage in self._stages(state)], self.dt
        if len(J) == 1:
            return _implicit(vectors, J[0], dt)
        a = J[0](vectors)
        b = J[1](vectors + dt / 2 * a)
        c = J[2](vectors + dt / 2 * b)
        return vectors + dt / 6 * (a + 2 * b + 2 * c + J[3](vectors + dt * c))

    def adjoint(self, state: Floats, vectors: Floats) -> Floats:
        Jt, dt = [stage[2] for stage in self._stages(state)], self.dt
        if len(Jt) == 1:
            return _implicit(vectors, Jt[0], dt)
        d = Jt[3](dt / 6 * vectors)
        c = Jt[2](dt / 3 * vectors + dt * d)
        b = Jt[1](dt / 3 * vectors + dt / 2 * c)
        return vectors + d + c + b + Jt[0](dt / 6 * vectors + dt / 2 * b)


class Lorenz63(Lorenz):
    """Lorenz's (1963) three-variable model of convection."""

    name: Literal["lorenz63"] = "lorenz63"
    dt: float = Field(0.01, ge=1e-6)
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    @property
    def state_size(self) -> int:
        return 3

    @cached_property
    def parameters(self) -> Floats:
        return np.array([self.sigma, self.rho, self.beta])

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return np.array([0, 0, self.rho - 3]) + 5 * rng.standard_normal((count, 3))

    def linearised(self, x: Floats) -> tuple[Floats, Linear, Linear]:
        (a, b, c), sigma = x, self.sigma
        J = np.array([[-sigma, sigma, 0], [self.rho - c, -1, -a], [b, a, -self.beta]])
        tendency = np.array([sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c])
        return tendency, lambda v: v @ J.T, lambda v: v @ J

    def scoring(self) -> Scoring:
        return replace(super().scoring(), names=["x", "y", "z"])


class Lorenz96(Lorenz, Ring):
    """Lorenz's (1996) model of a quantity around a circle of latitude. A time unit is 5 days."""

    name: Literal["lorenz96"] = "lorenz96"
    dt: float = Field(0.05, ge=1e-6)
    size: int = Field(40, ge=4, le=10**8)
    forcing: float = 8.0

    days_per_unit: ClassVar[float] = 5.0

    @property
    def state_size(self) -> int:
        return self.size

    @cached_property
    def parameters(self) -> Floats:
        return np.array([self.forcing])

    @cached_property
    def _around(self) -> Ints:
        return (np.arange(self.size) + np.array([[-2], [-1], [1], [2]])) % self.size

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return self.forcing / 4 + rng.standard_normal((count, self.size))

    def linearised(self, x: Floats) -> tuple[Floats, Linear, Linear]:
        back2, back, on, on2 = self._around
        speed, gradient = x[back], x[on] - x[back2]

        def J(v: Floats) -> Floats:
            return (v[..., on] - v[..., back2]) * speed + gradient * v[..., back] - v

        def Jt(v: Floats) -> Floats:
            carried = speed * v
            return carried[..., back] - carried[..., on2] + (gradient * v)[..., on] - v

        return gradient * speed - x + self.forcing, J, Jt
