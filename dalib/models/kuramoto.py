"""The Kuramoto-Sivashinsky equation."""

from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from dalib.core.types import Floats
from dalib.kernels.kuramoto import integrate
from dalib.models.base import Ring


class KuramotoSivashinsky(Ring):
    """The flame front u_t = -u u_x - u_xx - u_xxxx around a circle, by ETD-RK4 on its waves."""

    name: Literal["kuramoto_sivashinsky"] = "kuramoto_sivashinsky"
    dt: float = Field(0.5, ge=1e-6)

    size: int = Field(128, ge=8, le=2**20)
    """A power of two."""

    length: float = Field(32 * np.pi, gt=0)

    spin_up: ClassVar[float] = 400.0
    step_cost: ClassVar[float] = 8.0

    @field_validator("size")
    @classmethod
    def _is_a_power_of_two(cls, size: int) -> int:
        if size & (size - 1):
            raise ValueError("must be a power of two")
        return size

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """Cox and Matthews's factors, as Kassam and Trefethen's means around a circle."""
        waves, dt = np.arange(self.size // 2 + 1), self.dt
        k = 2 * np.pi / self.length * waves * (waves < waves[-1])  # the shortest has no slope
        growth = dt * (k**2 - k**4)
        z = growth[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
        e = np.exp(z)
        middle = 2 * (2 + z + e * (z - 2)) / z**3
        first, last = -4 - z + e * (4 - 3 * z + z * z), -4 - 3 * z - z * z + e * (4 - z)
        stages = [(np.exp(z / 2) - 1) / z, first / z**3, middle, middle, last / z**3]
        factors = [k, np.exp(growth), np.exp(growth / 2), *dt * np.mean(stages, axis=2).real]
        angle = 2 * np.pi * waves / self.size
        return np.repeat(factors, 2, axis=1), np.column_stack([np.cos(angle), np.sin(angle)])

    def step(self, states: Floats, steps: int) -> Floats:
        return integrate(np.ascontiguousarray(states), *self._tables, steps)

    def representable(self, perturbations: Floats) -> Floats:
        """The mean and the shortest wave never change, so they are kept at zero."""
        waves = np.fft.rfft(perturbations)
        waves[:, [0, -1]] = 0
        return np.fft.irfft(waves)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return self.representable(0.1 * rng.standard_normal((count, self.size)))
