"""From sigma levels to pressure levels. Fields are (..., level, point), with the top level first."""

import numpy as np

from dalib.core.types import Floats

_METRES_PER_KELVIN = 287.05 / 9.80665  # of dry air, for each factor of e in pressure


def at_pressures(field: Floats, sigma: Floats, surface: Floats, pressures: Floats) -> Floats:
    """Linear in the logarithm of pressure, and constant beyond the outermost levels."""
    place = np.interp(np.log(pressures[:, None] / surface), np.log(sigma), np.arange(len(sigma)))
    above = np.minimum(place.astype(np.int64), len(sigma) - 2)
    upper, lower = (np.take_along_axis(field, level, axis=-2) for level in (above, above + 1))
    return upper + (place - above) * (lower - upper)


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
