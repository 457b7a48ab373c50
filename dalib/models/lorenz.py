"""Lorenz's models: those of 1963 and 1996, one that carries a tracer, and those with two scales."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dalib.core.types import Floats, Ints
from dalib.kernels.lorenz import integrate, integrate_two_scales
from dalib.localization.geometry import Localization, Positions, Variables
from dalib.models.base import Differentiable, Model, Ring, Scoring, with_period

Linear = Callable[[Floats], Floats]

_WIND_AND_TRACER, _SLOW_AND_FAST = ("wind", "tracer"), ("slow", "fast")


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
        states, is_implicit = np.ascontiguousarray(states), self.integrator != "rk4"
        return integrate(states, self.parameters, self.dt, steps, is_implicit)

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

    state_size: ClassVar[int] = 3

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


class Lorenz96(Ring, Lorenz):
    """Lorenz's (1996) model of a quantity around a circle of latitude. A time unit is 5 days."""

    name: Literal["lorenz96"] = "lorenz96"
    dt: float = Field(0.05, ge=1e-6)
    size: int = Field(40, ge=4, le=10**8)
    forcing: float = 8.0

    days_per_unit: ClassVar[float] = 5.0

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


class Tracer(Model):
    """A tracer that the values of Lorenz's 1996 model carry around their circle, as a wind.

    The state is `size` winds, and then as many concentrations.
    """

    name: Literal["lorenz96_tracer"] = "lorenz96_tracer"
    dt: float = Field(0.05, ge=1e-6)
    size: int = Field(40, ge=4, le=10**8)
    forcing: float = 8.0

    speed: float = 5.0
    """The points that the tracer moves in unit time, for each unit of wind."""

    source: float = Field(100.0, ge=0)
    """What the first point gains in unit time."""

    decay: float = Field(0.25, ge=0)
    """The rate at which a concentration falls in proportion to itself."""

    sink: float = Field(1.0, ge=0)
    """What every point loses beside that in unit time, until it has none."""

    days_per_unit: ClassVar[float] = 5.0

    @property
    def state_size(self) -> int:
        return 2 * self.size

    @cached_property
    def _wind(self) -> Lorenz96:
        return Lorenz96(dt=self.dt, size=self.size, forcing=self.forcing)

    def step(self, states: Floats, steps: int) -> Floats:
        (wind, tracer), n = np.hsplit(states, 2), self.size
        rows = np.arange(len(states))[:, None]
        for _ in range(steps):
            origin = np.nan_to_num(np.arange(n) - self.speed * self.dt * wind) % n
            left, share = origin.astype(np.int64), origin % 1
            tracer = (1 - share) * tracer[rows, left % n] + share * tracer[rows, (left + 1) % n]
            tracer[:, 0] += self.source * self.dt
            tracer = np.maximum(tracer * np.exp(-self.decay * self.dt) - self.sink * self.dt, 0)
            wind = self._wind.step(wind, 1)
        return np.hstack([wind, tracer])

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return np.hstack([self._wind.random_states(count, rng), np.zeros((count, self.size))])

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        variables = Variables(_WIND_AND_TRACER, np.repeat([0, 1], self.size))
        points = None if localization is None else np.tile(np.arange(float(self.size)), 2)[:, None]
        positions = Positions((self.state_size,), points, variables=variables)
        return positions, self._wind.positions(localization)[1]

    def scoring(self) -> Scoring:
        return Scoring.by_group(_WIND_AND_TRACER, np.repeat([0, 1], self.size))


class TwoScale(Model):
    """Lorenz's (1996) slow values, each coupled to some fast ones, which follow them in the state."""

    name: Literal["lorenz96_two_scale"] = "lorenz96_two_scale"
    dt: float = Field(0.005, ge=1e-6)

    size: int = Field(8, ge=4, le=10**6)
    """The slow values."""

    fast: int = Field(32, ge=1, le=1000)
    """The fast values for each slow one."""

    forcing: float = 20.0
    h: float = 1.0
    """The coupling."""
    b: float = Field(10.0, gt=0)
    """How many times smaller the fast values are."""
    c: float = Field(10.0, gt=0)
    """How many times faster they are."""

    days_per_unit: ClassVar[float] = 5.0

    @property
    def state_size(self) -> int:
        return self.size * (1 + self.fast)

    @property
    def _variable(self) -> Ints:
        return np.repeat([0, 1], [self.size, self.size * self.fast])

    def step(self, states: Floats, steps: int) -> Floats:
        parameters = np.array([self.size, self.forcing, self.h, self.b, self.c])
        return integrate_two_scales(np.ascontiguousarray(states), parameters, self.dt, steps, False)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, self.state_size)) / self.b**self._variable

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        """Distances count slow values."""
        fast = (np.arange(self.size * self.fast) + 0.5) / self.fast - 0.5
        points = None if localization is None else np.r_[: self.size, fast][:, None]
        variables = Variables(_SLOW_AND_FAST, self._variable)
        positions = Positions((self.state_size,), points, variables=variables)
        return positions, with_period(localization, self.size)

    def scoring(self) -> Scoring:
        return Scoring.by_group(_SLOW_AND_FAST, self._variable)


class Lorenz05(Ring):
    """Lorenz's (2005) model III: long, smooth waves, with short and fast ones in the same values."""

    name: Literal["lorenz05"] = "lorenz05"
    dt: float = Field(0.002, ge=1e-6)
    size: int = Field(960, ge=4, le=10**7)

    width: int = Field(32, ge=1)
    """His K: the points that are averaged, which sets the length of the long waves."""

    smoothing: int = Field(12, ge=1)
    """His I: the reach of the filter that parts the two scales. With 1, this is his model II."""

    forcing: float = 15.0
    b: float = 10.0
    """How many times smaller and faster the short waves are."""
    c: float = 2.5
    """The coupling."""

    days_per_unit: ClassVar[float] = 5.0
    spin_up: ClassVar[float] = 8.0
    step_cost: ClassVar[float] = 6.0
    climate_runs: ClassVar[int] = 8

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if max(4 * self.width, 2 * self.smoothing + 1) > self.size:
            raise ValueError("size must be at least four times width, and over twice smoothing")
        return self

    @cached_property
    def _parameters(self) -> Floats:
        reach = self.smoothing
        alpha = (3 * reach**2 + 3) / (2 * reach**3 + 4 * reach)
        beta = (2 * reach**2 + 1) / (reach**4 + 2 * reach**2)
        weights = alpha - beta * np.arange(reach + 1)
        weights[-1] /= 2
        return np.array([self.width, self.forcing, self.b, self.c, *weights])

    def step(self, states: Floats, steps: int) -> Floats:
        states = np.ascontiguousarray(states)
        return integrate_two_scales(states, self._parameters, self.dt, steps, True)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        waves = np.fft.rfft(rng.standard_normal((count, self.size)) * self.width**0.5)
        return self.forcing / 4 + np.fft.irfft(waves[:, : self.size // self.width // 2], self.size)
