"""The exact filter for a noisy model of one or two values: its density on a grid.

Each step carries every cell along the model and spreads it by the noise. That solves the
Fokker-Planck equation for the model as it is stepped, with no error from a time step of its own.
Sums over cells no wider than a Gaussian's standard deviation give its integral to 1e-8.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import InputError, UnsupportedError
from dalib.core.types import Array, Floats
from dalib.ensembles.weights import normalised, resample
from dalib.experiments.twin.estimate import Assimilation, Estimate
from dalib.experiments.twin.scheme import Scheme, System
from dalib.models.base import Model

_MOST_POINTS = {1: 4000, 2: 200}  # along an axis, by the number of axes
_NEGLIGIBLE = 1e-4  # of the probability


class FokkerPlanck(Scheme):
    """The density itself on a grid, for a noisy model of one or two values. It is the reference."""

    name: Literal["fokker_planck"] = "fokker_planck"
    citation: ClassVar[str] = (
        "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, equations 8 and 9"
    )
    is_bayesian = True

    limits: list[tuple[float, float]] | None = None
    """Of the grid, for each value. By default the climate's range, and twice its spread beyond."""

    spacing: float | None = Field(None, gt=0)
    """By default the least standard deviation of the noise and the errors; for one value, half of it."""

    def check(self, model: Model) -> None:
        n, noise = model.state_size, model.noise
        if n > 2 or (noise is not None and noise.matrix is not None):
            detail = "'fokker_planck' needs a model of one or two values, with independent noise."
            raise UnsupportedError(detail, field="model")
        if self.limits is not None and [low < high for low, high in self.limits] != [True] * n:
            detail = f"method.limits needs a lower and an upper one for each of {n} values."
            raise InputError(detail, field="method.limits")

    def values(self, model: Model, members: int) -> int:
        return 500 if model.state_size == 1 else 20_000

    def axes(self, system: System, noise: Floats) -> list[Floats]:
        climate, n = system.model.climate(), len(noise)
        margin = 2 * np.sqrt(climate.variance)
        limits = self.limits or np.column_stack(
            [climate.samples.min(axis=0) - margin, climate.samples.max(axis=0) + margin]
        )
        if self.spacing and self.spacing > noise.min():
            detail = (
                f"method.spacing must be at most {noise.min():.3g}, the spread of a step's noise."
            )
            raise InputError(detail, field="method.spacing")
        spacing = self.spacing or min(noise.min(), system.variance.min() ** 0.5) * n / 2
        counts = np.ceil(np.ptp(limits, axis=1) / spacing) + 1
        if counts.max() > _MOST_POINTS[n]:
            raise InputError(
                f"The grid would have {counts.max():,.0f} points along an axis, and may have "
                f"{_MOST_POINTS[n]:,}. Narrow method.limits, or take longer steps with more noise.",
                field="method.limits",
            )
        return [
            np.linspace(own[0], own[1], int(count))
            for own, count in zip(limits, counts, strict=True)
        ]

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        assert system.model.noise is not None
        return _Density(system, self.axes(system, system.model.noise.std), rng)


class _Density:
    def __init__(self, system: System, axes: list[Floats], rng: np.random.Generator) -> None:
        self._system, self._rng, noise = system, rng, system.model.noise
        assert noise is not None
        self._points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        self._cell = np.array([axis[1] - axis[0] for axis in axes])
        moved = np.nan_to_num(system.model.step(self._points, 1), nan=np.inf)
        self._spread = [  # (points, points of the axis): where each point's probability goes
            np.exp(-np.minimum(np.square((axis - centre[:, None]) / std) / 2, 200)) * (cell / std)
            / (2 * np.pi) ** 0.5
            for axis, centre, std, cell in zip(axes, moved.T, noise.std, self._cell, strict=True)
        ]  # fmt: skip
        distance = np.square((self._points - system.mean) / system.std).sum(axis=1)
        self._mass = np.exp(normalised(-distance / 2))
        ends = [np.isin(np.arange(len(axis)), (0, len(axis) - 1)) for axis in axes]
        self._rim = functools.reduce(np.logical_or.outer, ends).ravel()

    def _forecast(self, mass: Floats) -> Floats:
        first, *second = self._spread
        for _ in range(self._system.steps):
            mass = np.maximum(mass, 1e-100)  # smaller numbers would only slow the products
            mass = (first.T @ (mass[:, None] * second[0])).ravel() if second else mass @ first
        return mass

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        system, points, free = self._system, self._points, self._mass
        for time, y in enumerate(observations, 1):
            mass, was_free = self._forecast(self._mass), free is self._mass
            free, lost = mass if was_free else self._forecast(free), 1 - mass.sum()
            if system.use_all or time == len(observations):
                mass = np.exp(normalised(np.log(mass) + system.log_likelihood(points, y)))
            if lost > _NEGLIGIBLE or mass[self._rim].sum() > _NEGLIGIBLE:
                raise FloatingPointError("the density left its grid: widen method.limits")
            self._mass = mass
        if self._mass.max() > 0.9:
            raise FloatingPointError("the density fell into one cell: lower method.spacing")
        mean = self._mass @ points
        members = points[resample(self._mass, "systematic", self._rng, system.members)]
        members += self._cell * self._rng.uniform(-0.5, 0.5, members.shape)
        return Estimate(free @ points, mean, self._mass @ (points - mean) ** 2, members)

    def saved(self) -> dict[str, Array]:
        return {"mass": self._mass}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._mass = saved["mass"]
