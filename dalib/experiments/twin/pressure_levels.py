"""The scores of a global model on pressure levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats
from dalib.experiments.twin.estimate import Estimate
from dalib.experiments.twin.options import Run
from dalib.models.globe import Globe


def empty_sums(run: Run) -> dict[str, Array]:
    """By period: the squared and absolute errors of the analysis and the background."""
    if not (isinstance(model := run.model, Globe) and model.pressure_layers):
        return {}
    periods, shape = 1 + len(run.periods), (len(model.pressure_layers), 2 * model.rows**2)
    return {"pressure": np.zeros((periods, 2, 2, *shape)), "pressure_count": np.zeros(periods)}


def add(run: Run, sums: Mapping[str, Array], cycle: int, truth: Floats, estimate: Estimate) -> None:
    assert isinstance(run.model, Globe)
    fields = run.model.on_pressure_levels(np.array([truth, estimate.mean, estimate.background]))
    errors = np.abs(fields[1:] - fields[0])
    for period, (first, stop) in enumerate(run.spans):
        if first <= cycle < stop:
            sums["pressure"][period] += [errors**2, errors]
            sums["pressure_count"][period] += 1


def summarise(run: Run, total: Mapping[str, Array]) -> tuple[dict[str, Any], Floats]:
    """The scores by period and variable, and the mean squares (periods, 2, layers, points)."""
    assert isinstance(run.model, Globe)
    means = (total["pressure"].T / total["pressure_count"]).T
    area = run.model.scoring().area[: means.shape[-1]]
    names = np.array([layer.variable for layer in run.model.pressure_layers])

    def of(square: Floats, absolute: Floats) -> dict[str, Any]:
        """Of one variable, (2, levels)."""
        figures = {"rmse": square, "variability": square - absolute**2}
        return {
            key: value
            for name, both in figures.items()
            for prefix, own in zip(("", "background_"), both, strict=True)
            for key, value in [
                (prefix + name, own.mean() ** 0.5),
                (f"{prefix}{name}_by_level", own**0.5),
            ]
        }

    scores = {
        period: {str(name): of(*own[:, :, names == name]) for name in dict.fromkeys(names)}
        for period, own in zip(["all", *run.periods], means @ area / area.sum(), strict=True)
    }
    return scores, means[:, 0]
