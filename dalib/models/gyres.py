"""The quasi-geostrophic ocean of Sakov and Oke (2008).

In a unit square, dq/dt = -psi_x - epsilon J(psi, q) - viscosity del^6 psi - 2 pi sin(2 pi y), with
q = (del^2 - froude) psi. At the coast psi, del^2 psi and del^4 psi are zero.
"""

from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import InputError
from dalib.core.types import Floats
from dalib.kernels.gyres import integrate
from dalib.localization.geometry import Localization, Positions
from dalib.models.base import Model, ModelClimate, Scoring

_CELLS = 128
_SHAPE = (_CELLS + 1, _CELLS + 1)
_FROM_REST, _STATES, _APART = 3500.0, 150, 50.0  # the climate's run: times, and how many states


class SakovQG(Model):
    """Two wind-driven ocean gyres with eddies. The state is the stream function on 129 x 129 points.

    Its first use in a process runs the climate, for some seconds.
    """

    name: Literal["sakov_qg"] = "sakov_qg"
    dt: float = Field(1.25, ge=1e-3)
    froude: float = Field(1600.0, ge=0)

    epsilon: float = 1e-5
    """The strength of the advection."""

    viscosity: float = Field(2e-12, ge=0)
    """The coefficient of the biharmonic friction."""

    spin_up: ClassVar[float] = 500.0  # in which a run forgets a state of the climate
    step_cost: ClassVar[float] = 20.0

    @property
    def state_size(self) -> int:
        return _SHAPE[0] * _SHAPE[1]

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        waves = np.arange(1, _CELLS + 1).reshape(-1, 2).T[:, None] * np.pi / _CELLS
        sines = np.sin(waves * np.arange(1, _CELLS // 2 + 1)[:, None]) * (2 / _CELLS) ** 0.5
        diagonal = 2 * np.cos(waves[:, 0]) - 4 - self.froude / _CELLS**2
        pivots = np.zeros((2, _CELLS - 1, _CELLS // 2))  # the inverses of Thomas's
        for y in range(_CELLS - 1):
            pivots[:, y] = 1 / (diagonal - pivots[:, y - 1])
        parameters = np.array([self.froude, self.epsilon, self.viscosity])
        return parameters, np.ascontiguousarray(sines), pivots

    def step(self, states: Floats, steps: int) -> Floats:
        fields = np.ascontiguousarray(states).reshape(-1, *_SHAPE)
        return integrate(fields, *self._tables, self.dt, steps).reshape(states.shape)

    def representable(self, perturbations: Floats) -> Floats:
        return self.step(perturbations, 0)

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        return self.representable(1e-3 * rng.standard_normal((count, self.state_size)))

    def measure_climate(self) -> ModelClimate:
        rng = np.random.default_rng(0)
        samples = [self.settle(self.random_states(1, rng), _FROM_REST, rng)]
        while len(samples) < _STATES:
            samples.append(self.settle(samples[-1], _APART, rng))
        return ModelClimate.of(np.concatenate(samples))

    def settled_states(self, count: int, rng: np.random.Generator) -> Floats:
        if count > _STATES:
            detail = f"'sakov_qg' has {_STATES} states of its climate to draw members from."
            raise InputError(detail, field="ensemble_size")
        return self.climate().samples[rng.permutation(_STATES)[:count]]

    def true_start(self, rng: np.random.Generator) -> Floats:
        last = self.climate().samples[-1:]
        return self.settle(last + 100 * self.random_states(1, rng), 2 * self.spin_up, rng)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        return Positions(_SHAPE), localization

    def scoring(self) -> Scoring:
        return Scoring.by_group(["psi"], np.zeros(self.state_size, np.int64))
