"""How a model turns a Gaussian into something else (Bocquet, Pires and Wu, 2010, figures 3 and 4)."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import InputError
from dalib.core.numbers import Vector, per_value
from dalib.core.types import Array
from dalib.experiments.study import Monitor, Size, Study, Unit
from dalib.gaussianity import normality
from dalib.models import AnyModel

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

    def count_units(self) -> int:
        return 1

    def size(self) -> Size:
        values = self.ensemble_size * self.model.state_size
        return Size(
            1,
            self.outputs
            * (values * self.every_steps * self.model.step_cost + 5e3 * self.ensemble_size),
            values,
        )

    def check(self) -> None:
        self.model.check_available()
        per_value(self.mean, "mean", n := self.model.state_size)
        if len({j for j in self.positions if 0 <= j < n}) < len(self.positions):
            raise InputError(f"positions must be distinct, from 0 to {n - 1}.", field="positions")

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        rng, n, rows = self.generator(0), self.model.state_size, []
        members = self.model.start(
            per_value(self.mean, "mean", n)
            + self.std * rng.standard_normal((self.ensemble_size, n))
        )
        loneliest = 0.0  # the largest share of members that have a cell to themselves
        for output in range(self.outputs + 1):
            sample = members.states[:, self.positions]
            if not np.isfinite(sample).all():
                raise InputError(
                    f"The model {self.model.name!r} blows up. Lower model.dt.", field="model.dt"
                )
            z = normality.whitened(sample + self.smoothing**0.5 * rng.standard_normal(sample.shape))
            expanded = (np.inf, np.inf) if z is None else normality.expansions(z)
            marginals = [
                normality.mean_marginal_negentropy(sample, width, self.resolution)
                for width in (1, 2)
            ]
            rows.append(
                [normality.histogram_negentropy(sample, self.resolution), *expanded, *marginals]
            )
            alone = normality.cell_counts(sample, self.resolution) == 1
            loneliest = max(loneliest, alone.sum() / self.ensemble_size)
            members.advance(self.every_steps, rng)
            monitor.progress(output / self.outputs)
        return {"measures": np.array(rows), "alone": np.array(loneliest)}

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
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
