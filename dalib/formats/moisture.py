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


def vapour_pressure(specific: Any, pressure: Any) -> Any:
    return pressure * specific * VAPOUR_FACTOR / (1 + (VAPOUR_FACTOR - 1) * specific)


def relative_of_specific(specific: Any, temperature: Any, pressure: Any) -> Any:
    return 100 * vapour_pressure(specific, pressure) / saturation_pressure(temperature)


def _dew_point(vapour: Any) -> Any:
    """The inverse of `saturation_pressure`. Air with no vapour counts as very dry."""
    share = np.log(np.maximum(vapour, 1e-4) / 611.2) / 17.67
    return (273.15 - 29.65 * share) / (1 - share)


def dew_point(specific: Any, pressure: Any) -> Any:
    return _dew_point(vapour_pressure(specific, pressure))


def dew_point_of_relative(relative: Any, temperature: Any) -> Any:
    return _dew_point(relative / 100 * saturation_pressure(temperature))


def virtual_temperature(temperature: Any, specific: Any) -> Any:
    return temperature * (1 + (VAPOUR_FACTOR - 1) * specific)


def refractivity(temperature: Any, specific: Any, pressure: Any) -> Any:
    """In N units: 77.6 p / T + 3.73e5 e / T^2, with the pressures p and e in hPa."""
    vapour = vapour_pressure(specific, pressure)
    return (77.6 * pressure / temperature + 3.73e5 * vapour / temperature**2) / 100
