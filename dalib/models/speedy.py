"""SPEEDY as a model for twin experiments. Importing this loads no JAX."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import InputError, UnsupportedError
from dalib.core.types import Floats
from dalib.models.base import ModelClimate, ModelRun, power_by_wave
from dalib.models.globe import Globe, Layer

if TYPE_CHECKING:
    from dalib.models.speedy_jcm import Atmosphere

_METRES_PER_KELVIN = 287.05 / 9.80665  # of dry air, for each factor of e in pressure
_SIGMA = (0.07, 0.2, 0.34, 0.51, 0.685, 0.835, 0.95)
_VARIABLES = (("u", "m/s", 1.0), ("v", "m/s", 1.0), ("t", "K", 1.0), ("q", "kg/kg", 1e-4))
_HECTOPASCALS = (100, 200, 300, 500, 700, 850, 925)
_ON_PRESSURES = (("u", "m/s"), ("t", "K"), ("z", "m"))
WINTER_STATES = 40


def at_pressures(field: Floats, sigma: Floats, surface: Floats, pressures: Floats) -> Floats:
    """Interpolate a field (..., level, point), top first, linearly in the logarithm of pressure.

    The outermost levels hold beyond them.
    """
    index = np.interp(np.log(pressures[:, None] / surface), np.log(sigma), np.arange(len(sigma)))
    above = np.minimum(index.astype(np.int64), len(sigma) - 2)
    upper, lower = (np.take_along_axis(field, level, axis=-2) for level in (above, above + 1))
    return upper + (index - above) * (lower - upper)


def heights(temperature: Floats, sigma: Floats, surface: Floats, pressures: Floats) -> Floats:
    """Geopotential metres above the ground: the hydrostatic integral of that same temperature."""
    depth = np.log(sigma)[:, None]
    wanted = np.log(pressures[:, None] / surface)
    total = temperature[..., -1:, :] * -np.maximum(wanted, depth[-1])
    total += temperature[..., :1, :] * np.maximum(depth[0] - wanted, 0)
    for level in range(len(sigma) - 1):
        upper, lower = temperature[..., level, None, :], temperature[..., level + 1, None, :]
        thickness = depth[level + 1] - depth[level]
        share = np.clip((depth[level + 1] - wanted) / thickness, 0, 1)
        total += share * thickness * (lower + share / 2 * (upper - lower))
    return _METRES_PER_KELVIN * total


def _atmosphere() -> "Atmosphere":
    from dalib.models.speedy_jcm import atmosphere

    return atmosphere(WINTER_STATES)


class Speedy(Globe):
    """SPEEDY's physics on the dynamical core of the package jcm: 96 x 48 x 7, from 1 January.

    A step is one day. Scores leave out the three rows nearest each pole; `rmse` pools the variables
    in units of 1 m/s, 1 K, 0.1 g/kg and 1 hPa. It needs the extra `speedy`.
    """

    name: Literal["speedy"] = "speedy"
    dt: float = Field(1.0, ge=1, le=1)
    noise_variance: float = Field(0.0, ge=0, le=0)

    layers = (
        *(
            Layer(name, level, f"{name} sigma {sigma:g}", units, scale)
            for name, units, scale in _VARIABLES
            for level, sigma in enumerate(_SIGMA)
        ),
        Layer("ps", len(_SIGMA) - 1, "ps", "Pa", 100.0),
    )
    pressure_layers = tuple(
        Layer(name, level, f"{name} {pressure} hPa", units, 1.0)
        for name, units in _ON_PRESSURES
        for level, pressure in enumerate(_HECTOPASCALS)
    )
    rows: ClassVar[int] = 48
    scored_rows: ClassVar[slice] = slice(3, -3)
    spin_up: ClassVar[float] = 0.0
    days_per_unit: ClassVar[float] = 1.0
    autonomous: ClassVar[bool] = False
    resolution: ClassVar[float] = 1e-2  # it computes in float32, and convection switches on and off
    step_cost: ClassVar[float] = 3000.0

    def check_available(self) -> None:
        if find_spec("jcm") is None:
            raise UnsupportedError(
                "The model 'speedy' needs the package jcm (1.6 GB) on the server and its workers. In "
                "a checkout of assimd, run: pip install '.[speedy]'",
                field="model",
                code="extra_not_installed",
            )

    def true_start(self, rng: np.random.Generator) -> Floats:
        return _atmosphere().library_states[-1:]

    def settled_states(self, count: int, rng: np.random.Generator) -> Floats:
        if count > WINTER_STATES:
            detail = f"'speedy' has {WINTER_STATES} winter states to draw members from."
            raise InputError(detail, field="ensemble_size")
        return _atmosphere().library_states[rng.permutation(WINTER_STATES)[:count]]

    def measure_climate(self) -> ModelClimate:
        return ModelClimate.of(_atmosphere().library_states)

    def on_pressure_levels(self, states: Floats) -> Floats:
        """Heights lack the ground's own, which no error depends on."""
        fields = states.reshape(len(states), len(self.layers), -1)
        u, _, t, _ = np.split(fields[:, :-1], len(_VARIABLES), axis=1)
        levels = np.array(_SIGMA), fields[:, -1:], 100.0 * np.array(_HECTOPASCALS)
        return np.hstack([at_pressures(u, *levels), at_pressures(t, *levels), heights(t, *levels)])

    def spectrum(self, errors: Floats) -> Floats:
        """Kinetic energy by zonal wavenumber, in the middle latitudes at half the surface pressure."""
        _, latitude, area = self.axes()
        area = area * (np.abs(latitude) > 22.5) * (np.abs(latitude) < 70)
        winds = errors.reshape(-1, *self.grid_shape)[:, [3, 3 + len(_SIGMA)]]
        return area @ power_by_wave(winds).sum(axis=1) / (2 * area.sum())

    def start(self, states: Floats) -> ModelRun:
        return _atmosphere().members(self, states)
