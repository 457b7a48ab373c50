"""Water vapour in the air. Temperatures are in K and pressures in Pa."""

from typing import Any

import numpy as np

VAPOUR_FACTOR = 461.6 / 287.0  # the gas constant of vapour over that of dry air


def saturation_pressure(temperature: Any) -> Any:
    """The saturation vapour pressure over liquid water, by Bolton's formula."""
    return 611.2 * np.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))


def relative_humidity(dew_point: Any, temperature: Any) -> Any:
    return 100 * saturation_pressure(dew_point) / saturation_pressure(temperature)


def specific_humidity(vapour: Any, pressure: Any) -> Any:
    return vapour / (VAPOUR_FACTOR * (pressure - vapour) + vapour)


def specific_of_relative(relative: Any, temperature: Any, pressure: Any) -> Any:
    return specific_humidity(relative / 100 * saturation_pressure(temperature), pressure)


def relative_of_specific(specific: Any, temperature: Any, pressure: Any) -> Any:
    vapour = pressure * specific * VAPOUR_FACTOR / (1 + (VAPOUR_FACTOR - 1) * specific)
    return 100 * vapour / saturation_pressure(temperature)
