"""Small models with noise, on which the exact filter is known: a double well, and two oscillators."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import expm, solve_continuous_lyapunov

from dalib.core.covariance import Covariance
from dalib.core.types import Floats
from dalib.models.base import Differentiable, ModelClimate, Scoring

_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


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

    state_size: ClassVar[int] = 4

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
        forcing = np.diag(np.repeat([self.sigma_x, self.sigma_y], 2) ** 2)
        return solve_continuous_lyapunov(self._drift, -forcing)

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
        if self.noise_variance:
            return super().settled_states(count, rng)
        return self.random_states(count, rng)

    def measure_climate(self) -> ModelClimate:
        if self.noise_variance:
            return super().measure_climate()
        samples = self.random_states(4000, np.random.default_rng(0))
        return ModelClimate(np.zeros(4), np.diag(self.stationary), samples)

    def scoring(self) -> Scoring:
        return replace(super().scoring(), names=["x1", "x2", "y1", "y2"])
