"""How a model turns a Gaussian into something else (Bocquet, Pires and Wu, 2010, figures 3 and 4)."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.covariance import Vector, per_value
from dalib.core.errors import InputError
from dalib.core.types import Floats
from dalib.experiments.study import Cost, Monitor, Study, Summarised, Unit
from dalib.models import AnyModel
from dalib.tools import normality

_MEASURES = ("negentropy", "edgeworth", "gram_charlier", "marginal_1", "marginal_2")


class Negentropy(Study):
    """A Gaussian cloud is carried by a model, and its departure from a Gaussian is measured."""

    kind: Literal["negentropy"] = "negentropy"
    model: AnyModel
    mean: Vector
    std: float = Field(0.2, gt=0)
    ensemble_size: int = Field(100_000, ge=100, le=10**8)
    every_steps: int = Field(10, ge=1, le=10**9)
    outputs: int = Field(20, ge=1, le=10_000)

    positions: list[int] = Field([0, 1, 2], min_length=2, max_length=3)
    """The values whose joint distribution is measured."""

    resolution: float = Field(0.1, gt=0)
    """The size of the cells on which the density is taken, since a thin cloud has none."""

    smoothing: float = Field(0.5, ge=0)
    """The variance of noise that does the same for the two expansions."""

    def cost(self) -> Cost:
        values = self.ensemble_size * self.model.state_size
        forecast = values * self.every_steps * self.model.step_cost
        return Cost(self.outputs * (forecast + 5e3 * self.ensemble_size), values)

    def check(self) -> None:
        self.model.check_available()
        per_value(self.mean, "mean", n := self.model.state_size)
        if len({j for j in self.positions if 0 <= j < n}) < len(self.positions):
            raise InputError(f"positions must be distinct, from 0 to {n - 1}.", field="positions")

    def _measures(self, sample: Floats, rng: np.random.Generator) -> list[float]:
        z = normality.whitened(sample + self.smoothing**0.5 * rng.standard_normal(sample.shape))
        return [
            normality.histogram_negentropy(sample, self.resolution),
            *((np.inf, np.inf) if z is None else normality.expansions(z)),
            *(normality.mean_marginal_negentropy(sample, n, self.resolution) for n in (1, 2)),
        ]

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        rng, n, rows = self.generator(0), self.model.state_size, []
        draws = self.std * rng.standard_normal((self.ensemble_size, n))
        members = self.model.start(per_value(self.mean, "mean", n) + draws)
        alone = 0.0  # the largest share of members that have a cell to themselves
        for output in range(self.outputs + 1):
            sample = self.model.finite(members.states[:, self.positions])
            rows.append(self._measures(sample, rng))
            counts = normality.cell_counts(sample, self.resolution)
            alone = max(alone, (counts == 1).sum() / self.ensemble_size)
            members.advance(self.every_steps, rng)
            monitor.progress(output / self.outputs)
        return {"measures": np.array(rows), "alone": np.array(alone)}

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        times = np.arange(self.outputs + 1) * self.every_steps * self.model.dt
        unit, warnings = next(units), []
        runs = [
            {"label": f"t={time:g}", "time": time, **dict(zip(_MEASURES, row, strict=True))}
            for time, row in zip(times, unit["measures"], strict=True)
        ]
        if (alone := float(unit.get("alone", 0))) > 0.1:
            message = (
                f"Up to {alone:.0%} of the members have a cell to themselves, so the negentropy is "
                "overstated. Raise ensemble_size or resolution."
            )
            warnings.append({"code": "cells_undersampled", "message": message})
        return {"runs": runs, "warnings": warnings}, {}
