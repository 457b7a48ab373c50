"""The baseline that knows the model's climate and nothing of its dynamics."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.types import Array, Floats
from dalib.experiments.twin.estimate import Assimilation, Estimate
from dalib.experiments.twin.scheme import Scheme, System
from dalib.solvers.gain import Gain, refuse_large


class ClimateOI(Scheme):
    """Baseline: optimal interpolation of each time's observations into the climate, with no forecast.

    A filter that does not beat it gains nothing from the model's dynamics.
    """

    name: Literal["climate_oi"] = "climate_oi"
    citation: ClassVar[str] = "Gandin (1963), Objective Analysis of Meteorological Fields"
    forecasts = False

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        refuse_large(self.name, len(system.index), "observations")
        return _Interpolation(system)


class _Interpolation:
    def __init__(self, system: System) -> None:
        climate, self._index = system.model.climate(), system.index
        self._mean, anomalies = climate.mean, climate.samples - climate.samples.mean(axis=0)
        root = anomalies * (system.inflation / (len(anomalies) - 1)) ** 0.5
        cross = root.T @ root[:, self._index]
        self._gain = Gain(cross, cross[self._index], Covariance(system.variance))
        self._variance = np.maximum(np.square(root).sum(axis=0) - self._gain.distance(cross), 0)

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        increment = self._gain(observations[-1] - self._mean[self._index])
        return Estimate(self._mean, self._mean + increment, self._variance)

    def saved(self) -> dict[str, Array]:
        return {}

    def restore(self, saved: Mapping[str, Array]) -> None:
        """It carries nothing from one cycle to the next."""
