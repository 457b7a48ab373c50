"""Lorenz's models with a large, slow scale and a small, fast one."""

from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dalib.core.types import Floats, Ints
from dalib.kernels.two_scales import integrate
from dalib.localization.geometry import Positions, Variables
from dalib.localization.options import Localization
from dalib.models.base import Model, Scoring
from dalib.models.ring import Ring, with_period

_NAMES = ("slow", "fast")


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
        return integrate(np.ascontiguousarray(states), parameters, self.dt, steps, False)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, self.state_size)) / self.b**self._variable

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        """Distances count slow values."""
        fast = (np.arange(self.size * self.fast) + 0.5) / self.fast - 0.5
        points = None if localization is None else np.r_[: self.size, fast][:, None]
        variables = Variables(_NAMES, self._variable)
        positions = Positions((self.state_size,), points, variables=variables)
        return positions, with_period(localization, self.size)

    def scoring(self) -> Scoring:
        ones = np.ones(self.state_size)
        return Scoring(list(_NAMES), self._variable, ones, ones)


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

    @property
    def state_size(self) -> int:
        return self.size

    @cached_property
    def _parameters(self) -> Floats:
        reach = self.smoothing
        alpha = (3 * reach**2 + 3) / (2 * reach**3 + 4 * reach)
        beta = (2 * reach**2 + 1) / (reach**4 + 2 * reach**2)
        weights = alpha - beta * np.arange(reach + 1)
        weights[-1] /= 2
        return np.array([self.width, self.forcing, self.b, self.c, *weights])

    def step(self, states: Floats, steps: int) -> Floats:
        return integrate(np.ascontiguousarray(states), self._parameters, self.dt, steps, True)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        waves = np.fft.rfft(rng.standard_normal((count, self.size)) * self.width**0.5)
        return self.forcing / 4 + np.fft.irfft(waves[:, : self.size // self.width // 2], self.size)
