"""What the readers of several providers' formats share."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np

from dalib.core.types import Array, Floats, Mask
from dalib.formats.moisture import relative_humidity, saturation_pressure, specific_humidity
from dalib.formats.tables.table import taken
from dalib.formats.tables.wide import Measure

PRESSURE = "surface_air_pressure"
SEA_LEVEL_PRESSURE = ("air_pressure_at_mean_sea_level", "air_pressure_at_sea_level")


class Weather:
    """Weather reports, and the measures that follow from them.

    `values` has a number for each record, by the keys t, dew, speed, from and pressure, in SI units
    and degrees. `bad` says which of those the provider rejects, and `labels` what it calls them.
    """

    def __init__(
        self,
        values: Mapping[str, Floats],
        bad: Mapping[str, Mask] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._values, self._labels = values, labels or {}
        none = np.zeros(len(values["t"]), np.bool_)
        self._bad = defaultdict(lambda: none, bad or {})

    def measure(
        self, name: str, values: Floats, units: str, of: list[str], unless: tuple[str, ...] = ()
    ) -> Measure:
        """The measure with a standard name. It is as bad as the worst that it is made `of`."""
        bad = np.logical_or.reduce([self._bad[key] for key in of])
        return Measure(
            self._labels.get(name, name),
            partial(taken, values),
            units,
            meanings=SEA_LEVEL_PRESSURE if name in SEA_LEVEL_PRESSURE else (name,),
            flagged=bad.__getitem__,
            is_padded=True,
            unless=tuple(self._labels.get(better, better) for better in unless),
        )

    def of_air(self) -> list[Measure]:
        """Temperature, wind and humidity, each in the forms that a background may have it in."""
        t, dew, speed = (self._values[key] for key in ("t", "dew", "speed"))
        direction = np.radians(np.where(speed == 0, 0, self._values["from"]))
        specific = specific_humidity(saturation_pressure(dew), self._values["pressure"])
        relative = relative_humidity(dew, t)
        winds = "eastward_wind", "northward_wind"
        humidities = "dew_point_temperature", "specific_humidity"
        return [
            self.measure("air_temperature", t, "K", ["t"]),
            self.measure(winds[0], -speed * np.sin(direction), "m s-1", ["speed", "from"]),
            self.measure(winds[1], -speed * np.cos(direction), "m s-1", ["speed", "from"]),
            self.measure("wind_speed", speed, "m s-1", ["speed"], unless=winds),
            self.measure(humidities[0], dew, "K", ["dew"]),
            self.measure(humidities[1], specific, "1", ["dew", "pressure"], unless=humidities[:1]),
            self.measure("relative_humidity", relative, "%", ["dew", "t"], unless=humidities),
        ]

    def of_barometer(self, at_sea_level: Floats) -> list[Measure]:
        """The station's pressure, and that reduced to sea level, whose key in `bad` is "sea level"."""
        return [
            self.measure(PRESSURE, self._values["pressure"], "Pa", ["pressure"]),
            self.measure(SEA_LEVEL_PRESSURE[0], at_sea_level, "Pa", ["sea level"], (PRESSURE,)),
        ]


def _median(values: Array) -> float:
    known = values[np.abs(values) < 900]  # which no fill value is
    return float(np.median(known)) if len(known) else np.nan


def sea_temperature_units(values: Array) -> str:
    """Writers of one format differ in these units, but liquid water leaves no doubt."""
    return "K" if _median(values) > 150 else "degC"


def salinity_units(values: Array) -> str:
    """Sea water has about 35 psu, which is 0.035 kg/kg."""
    return "kg/kg" if _median(values) < 0.05 else "psu"
