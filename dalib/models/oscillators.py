"""Two noisy linear oscillators, one driving the other."""

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.linalg import expm, solve_continuous_lyapunov

from dalib.core.covariance import Covariance
from dalib.core.types import Floats
from dalib.models.base import Climate, Differentiable, Scoring

_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class Oscillators(Differentiable):
    """The linear model of Gottwald, Mitchell and Reich (2011), section 4: y drives x.

    It is stepped exactly, noise included, so `ekf` on it is the exact Kalman filter.
    """

    name: Literal["oscillators"] = "oscillators"
    dt: float = Field(0.1, ge=1e-6)
    gamma_x: float = Field(1.0, gt=0)
    """The damping of x."""
    gamma_y: float = Field(1.0, gt=0)
    sigma_x: float = Field(1.0, gt=0)
    """The strength of the noise on x."""
    sigma_y: float = Field(1.0, gt=0)
    omega_x: float = 1.0
    """The frequency of x."""
    omega_y: float = 1.0
    coupling: float = 0.2

    @property
    def state_size(self) -> int:
        return 4

    @cached_property
    def _drift(self) -> Floats:
        turning = np.kron([[self.omega_x, self.coupling], [0, self.omega_y]], _TURN)
        return turning - np.diag(np.repeat([self.gamma_x, self.gamma_y], 2))

    @cached_property
    def _propagator(self) -> Floats:
        return expm(self._drift * self.dt)

    @cached_property
    def stationary(self) -> Floats:
        """The covariance of the climate."""
        return solve_continuous_lyapunov(
            self._drift, -np.diag(np.repeat([self.sigma_x, self.sigma_y], 2) ** 2)
        )

    @cached_property
    def noise(self) -> Covariance:
        L = self._propagator
        Q = self.stationary - L @ self.stationary @ L.T + self.noise_variance * np.eye(4)
        return Covariance(np.diag(Q), (Q + Q.T) / 2, "the model's noise")

    def step(self, states: Floats, steps: int) -> Floats:
        return states @ np.linalg.matrix_power(self._propagator, steps).T

    def tangent(self, state: Floats, vectors: Floats) -> Floats:
        return vectors @ self._propagator.T

    def adjoint(self, state: Floats, vectors: Floats) -> Floats:
        return vectors @ self._propagator

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, 4)) @ np.linalg.cholesky(self.stationary).T

    def settled_states(self, count: int, rng: np.random.Generator) -> Floats:
        return (
            super().settled_states(count, rng)
            if self.noise_variance
            else self.random_states(count, rng)
        )

    def measure_climate(self) -> Climate:
        if self.noise_variance:
            return super().measure_climate()
        return Climate(
            np.zeros(4),
            np.diag(self.stationary),
            self.random_states(4000, np.random.default_rng(0)),
        )

    def scoring(self) -> Scoring:
        return replace(super().scoring(), names=["x1", "x2", "y1", "y2"])
