"""What the models of one quantity around a circle share."""

import numpy as np

from dalib.core.types import Floats
from dalib.localization.geometry import Positions
from dalib.localization.options import Localization
from dalib.models.base import Climate, Model


def with_period(localization: Localization | None, period: int) -> Localization | None:
    if localization is None or localization.period is not None:
        return localization
    return localization.model_copy(update={"period": float(period)})


class Ring(Model):
    """All its points are alike."""

    def measure_climate(self) -> Climate:
        samples, n = super().measure_climate().samples, self.state_size
        return Climate(np.full(n, samples.mean()), np.full(n, samples.var()), samples)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        return super().positions(with_period(localization, self.state_size))

    def spectrum(self, errors: Floats) -> Floats:
        return power_by_wave(errors)


def power_by_wave(values: Floats) -> Floats:
    """Along the last axis, which is a circle. Its sum is the mean square."""
    n = values.shape[-1]
    has_mirror = 2 * np.arange(n // 2 + 1) % n > 0
    return np.abs(np.fft.rfft(values) / n) ** 2 * (1 + has_mirror)
