"""NOAA's MADIS: reports from the surface (METAR, SAO, mesonet, maritime) and from radiosondes."""

from dataclasses import replace
from functools import partial

import numpy as np

from dalib.core.errors import quoted, unreadable
from dalib.core.types import ALL, Floats, Mask, Some
from dalib.formats.raw import RawFile, attr, dims_of, reading
from dalib.formats.tables import cf, feeds
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Context, taken
from dalib.formats.tables.wide import Measure, Records, Wide
from dalib.formats.units import conversion

_RECORDS = "recNum"
# Of the letters in a variable's companion `DD`: it failed stage 1, 2 or 3, or 4, or is on the reject list.
_REJECTED = ("X", "Q", "k", "B")
_ROLES: dict[Role, tuple[str, ...]] = {
    "station": ("stationId", "stationName", "wmoStaNum"),
    "lat": ("latitude", "staLat"),
    "lon": ("longitude", "staLon"),
    "station_height": ("elevation", "staElev"),
    "time": ("timeObs", "observationTime", "synTime"),
}
_UNITS = {"t": "K", "dew": "K", "speed": "m/s", "from": "degree", "pressure": "Pa"}
_OF_SURFACE = {"t": "temperature", "dew": "dewpoint", "speed": "windSpeed", "from": "windDir"}
_LABELS = {
    "air_temperature": "temperature",
    "dew_point_temperature": "dewpoint",
    "wind_speed": "windSpeed",
    feeds.SEA_LEVEL_PRESSURE[0]: "seaLevelPress",
}
_STATION_PRESSURES = ("stationPressure", "stationPress")
# A sounding's kinds of levels, by the variable that places them, with the ending of the others.
_LEVELS = {
    "prMan": "Man",
    "prSigT": "SigT",
    "prSigW": "SigPrW",
    "htSigW": "SigW",
    "prTrop": "Trop",
    "prMaxW": "MaxW",
}
_OF_LEVEL = {"t": "tp", "dew": "td", "speed": "ws", "from": "wd"}


def recognises(raw: RawFile) -> bool:
    names = raw.variables.keys()
    has_letters = any(f"{key}DD" in names for key in names)
    is_declared = any("MADIS" in str(raw.attrs.get(key)) for key in ("title", "Conventions", "id"))
    return _RECORDS in raw.sizes and (has_letters or is_declared or "prMan" in names)


class _Reports:
    """The records of a file, or their levels of one kind."""

    def __init__(self, raw: RawFile, dims: tuple[str, ...]) -> None:
        self._variables, self.samples = raw.variables, cf.Samples(raw, dims)
        self._shape = raw.sizes[_RECORDS], raw.sizes[dims[-1]] if len(dims) > 1 else 1
        self.known = {
            role: key for role, keys in _ROLES.items() for key in keys[::-1] if key in raw.variables
        }

    def numbers(self, key: str, units: str) -> Floats:
        if key not in self._variables:
            return np.full(len(self.samples.lines), np.nan)
        stated = attr(self._variables[key], "units")
        if (known := conversion(stated, units)) is None:
            raise ValueError(f"{key} is in {stated}")
        return self.samples.numbers(key, ALL).astype(np.float64) * known[0] + known[1]

    def bad(self, key: str, rows: Some = ALL) -> Mask:
        """Which values are rejected, themselves or for their report's position or time."""
        bad = np.zeros(self._shape, np.bool_)
        for owner in (key, *self.known.values()):
            if (letters := self._variables.get(f"{owner}DD")) is not None:
                is_rejected = np.isin(letters.values.astype("U1"), _REJECTED)
                bad |= is_rejected.reshape(len(bad), -1)
        return bad.reshape(-1)[rows]

    def weather(self, keys: dict[str, str]) -> tuple[dict[str, Floats], dict[str, Mask]]:
        values = {ours: self.numbers(key, _UNITS[ours]) for ours, key in keys.items()}
        return values, {ours: self.bad(key) for ours, key in keys.items()}

    def measure(self, key: str) -> Measure:
        meanings = tuple(filter(None, [attr(self._variables[key], "standard_name")]))
        return Measure(key, *self.samples.column(key), meanings, flagged=partial(self.bad, key))

    def wide(self, measures: list[Measure], name: str, context: Context) -> Wide:
        options, defaults = context.options, FormatDefaults("record", is_typed=False)
        named = (key for key in options.columns.values() if key in self._variables)
        columns = {key: self.samples.column(key) for key in (*self.known.values(), *named)}
        records = np.repeat(np.arange(self._shape[0]) + 1, self._shape[1])
        return Wide(name, measures, columns, records, options, defaults, dict(self.known))


def _of_altimeter(setting: Floats, elevation: Floats) -> Floats:
    """The station's pressure, by the inverse of the formula that defines the altimeter setting."""
    exponent = 0.190284
    hectopascals = ((setting / 100) ** exponent - 8.4228807e-5 * elevation) ** (1 / exponent) + 0.3
    return 100 * hectopascals


def _surface(raw: RawFile, name: str, context: Context) -> Wide:
    reports = _Reports(raw, (_RECORDS,))
    barometer = next((key for key in _STATION_PRESSURES if key in raw.variables), feeds.PRESSURE)
    values, bad = reports.weather(_OF_SURFACE | {"pressure": barometer})
    # Airports give an altimeter setting in place of their pressure, and ships that at sea level.
    elevation, sea_level = reports.numbers("elevation", "m"), reports.numbers("seaLevelPress", "Pa")
    stand_ins = {
        "altimeter": _of_altimeter(reports.numbers("altimeter", "Pa"), elevation),
        "seaLevelPress": np.where(elevation == 0, sea_level, np.nan),
    }
    for key, pressure in stand_ins.items():
        is_needed = np.isnan(values["pressure"]) & ~np.isnan(pressure)
        values["pressure"] = np.where(is_needed, pressure, values["pressure"])
        bad["pressure"] = np.where(is_needed, reports.bad(key), bad["pressure"])
    bad["sea level"] = reports.bad("seaLevelPress")

    weather = feeds.Weather(values, bad, _LABELS | {feeds.PRESSURE: barometer})
    measures = [*weather.of_air(), *weather.of_barometer(sea_level)]
    done = {*reports.known.values(), *(measure.name for measure in measures)}
    for key, variable in raw.variables.items():
        if variable.dims == (_RECORDS,) and variable.dtype.kind == "f" and key not in done:
            measures.append(reports.measure(key))
    wide = reports.wide(measures, name, context)
    wide.defaults = replace(wide.defaults, at_surface=True)
    return wide


def _pressure_at(heights: Floats, raw: RawFile) -> Floats:
    """The pressure at each sounding's heights, by the heights of its mandatory levels."""
    mandatory, shape = _Reports(raw, dims_of(raw.variables["prMan"])), raw.variables["prMan"].shape
    known = mandatory.numbers("htMan", "m").reshape(shape)
    log_pressure = np.log(mandatory.numbers("prMan", "Pa")).reshape(shape)
    is_bad = (mandatory.bad("htMan") | mandatory.bad("prMan")).reshape(shape)
    is_sound = np.isfinite(known + log_pressure) & ~is_bad
    heights = heights.reshape(len(known), -1)
    found = np.full(heights.shape, np.nan)
    for sounding in np.flatnonzero(is_sound.any(axis=1)):
        z, log_p = (levels[sounding, is_sound[sounding]] for levels in (known, log_pressure))
        order = np.argsort(z)
        found[sounding] = np.interp(heights[sounding], z[order], log_p[order], np.nan, np.nan)
    return np.exp(found).reshape(-1)


def _levels(raw: RawFile, level: str, name: str, context: Context) -> Wide:
    reports = _Reports(raw, dims_of(raw.variables[level]))
    values, bad = reports.weather({ours: key + _LEVELS[level] for ours, key in _OF_LEVEL.items()})
    values["dew"], bad["dew"] = values["t"] - values["dew"], bad["t"] | bad["dew"]  # a depression
    if level == "htSigW":
        values["pressure"] = pressure = _pressure_at(reports.numbers(level, "m"), raw)
    else:
        values["pressure"] = pressure = reports.numbers(level, "Pa")
    bad["height"] = reports.bad(f"ht{_LEVELS[level]}")
    misplaced = reports.bad(level)
    weather = feeds.Weather(values, {key: mask | misplaced for key, mask in bad.items()})
    measures = weather.of_air()
    if level == "prMan":
        height = reports.numbers("htMan", "m")
        measures.append(weather.measure("geopotential_height", height, "m", ["height"]))
    wide = reports.wide(measures, name, context)
    wide.columns["pressure"] = partial(taken, pressure), "Pa"
    wide.known = reports.known | {"level": "pressure"}

    def describe(row: int) -> str:
        return f"{name}, record {wide.lines[row]}: the sounding gives no pressure for this level."

    wide.faults.add(np.isnan(pressure), describe, is_gap=True)
    return wide


def _without_ranges(raw: RawFile) -> RawFile:
    """Files of the whole world's soundings give North America as their stations' valid range."""
    positions = {
        key: raw.variables[key].copy(deep=False) for key in ("staLat", "staLon", "staElev")
    }
    for variable in positions.values():
        variable.attrs.pop("valid_range", None)
    return raw.with_variables(positions)


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    names = raw.variables.keys()
    if not raw.sizes[_RECORDS]:
        return []
    with reading(name, "a MADIS file"):
        if "prMan" in names:
            raw = _without_ranges(raw)
            return [_levels(raw, level, name, context) for level in _LEVELS if level in names]
        if names >= {"latitude", "longitude"} and not names & {"altitude", "levels", "pressure"}:
            return [_surface(raw, name, context)]
    title = quoted(str(raw.attrs.get("title", "with no title")))
    raise unreadable(
        f"{name} is a MADIS file ({title}) of neither surface reports nor radiosondes. "
        "Convert aircraft, profilers and satellite winds to obs_seq, as "
        "DART's convert_madis programs do.",
        "observations",
    )
