"""JEDI's IODA: groups for values, errors, flags and positions, or in version 1 `name@Group`."""

import re
from functools import partial

import numpy as np
import xarray as xr

from dalib.core.errors import unreadable
from dalib.core.types import ALL, Mask, Some
from dalib.formats.raw import RawFile, base_name, dims_of, reading
from dalib.formats.tables import cf, feeds
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Column, Context
from dalib.formats.tables.wide import Cells, Measure, Records, Wide
from dalib.formats.units import spelt
from dalib.observations.table import LevelKind

_STANDARD_NAMES = {
    "wind_eastward": "eastward_wind",
    "wind_northward": "northward_wind",
    "station_pressure": feeds.PRESSURE,
    "surface_pressure": feeds.PRESSURE,
    "pressure_reduced_to_mean_sea_level": feeds.SEA_LEVEL_PRESSURE[0],
    "dewpoint_temperature": "dew_point_temperature",
    "water_temperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
    "water_zonal_velocity": "eastward_sea_water_velocity",
    "water_meridional_velocity": "northward_sea_water_velocity",
    "atmospheric_refractivity": "refractivity",
    "sea_ice_fraction": "sea_ice_area_fraction",
}
# Where a file states none, by IODA's conventions (its ObsSpace.yaml).
_UNITS = {
    "K": "(air|virtual|dew_point|brightness)_temperature",
    "m s-1": r"(east|north)ward_(wind|sea_water_velocity)|wind_speed",
    "Pa": "surface_air_pressure|air_pressure_at_mean_sea_level",
    "kg kg-1": "specific_humidity",
    "m": "absolute_dynamic_topography|sea_surface_height_anomaly",
    "psu": r"sea_\w+_salinity",
}
_NEAR_GROUND = re.compile("_at(2|10)_m$")
_OF_SURFACE = re.compile("surface_|sea_surface_|sea_ice_|air_pressure_at_mean|absolute_dynamic")
_ROLES: dict[Role, tuple[str, ...]] = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "time": ("dateTime", "datetime"),
    "station": ("stationIdentification", "station_id"),
    "station_height": ("stationElevation", "station_elevation"),
}
_LEVELS: dict[str, LevelKind] = {
    "depth": "depth",
    "depthBelowWaterSurface": "depth",
    "pressure": "pressure",
    "air_pressure": "pressure",
    "height": "altitude",
    "geopotentialHeight": "altitude",
}
_CHANNELS = re.compile(r"(?i)channels?|nchans")
_MAX_PRE_QC = 3  # above it, NCEP's quality marks reject a value
_NO_FLAG = 1e8  # and beyond: what some writers leave where they have no flag
_NO_ELEVATION = 9999  # in files made from GSI's


def _by_group(raw: RawFile) -> RawFile:
    return RawFile({re.sub(r"^(.*)@(\w+)$", r"\2/\1", key): v for key, v in raw.variables.items()})


def recognises(raw: RawFile) -> bool:
    return any(key.startswith("ObsValue/") for key in _by_group(raw).variables)


def _column(variable: xr.Variable, key: str) -> Column:
    """A column without JEDI's marks of missing values, which a file need not declare."""
    column = cf.column_of(variable, key)
    if not isinstance(column, np.ndarray):
        return column
    is_missing = column < -2e9  # they lie near the lowest number of their type
    if key.startswith("PreQC/"):
        is_missing |= column >= _NO_FLAG
    if base_name(key) in _ROLES["station_height"]:
        is_missing |= column == _NO_ELEVATION
    return np.where(is_missing, np.nan, column) if is_missing.any() else column


def _words(label: str) -> str:
    return re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", label).lower()


def _is_at_surface(measure: Measure) -> bool:
    return bool(_NEAR_GROUND.search(_words(measure.name)) or _OF_SURFACE.match(measure.meanings[0]))


class _File:
    """The values along some dimensions: the locations, and for radiances also the channels."""

    def __init__(self, raw: RawFile, dims: tuple[str, ...], name: str, context: Context) -> None:
        self._name, self._options, self._wants = name, context.options, context.wants
        self._samples, self._channels = cf.Samples(raw, dims), dims[1:]
        self._keys = [key for key, v in raw.variables.items() if self._samples.has(dims_of(v))]

    def _channel(self) -> tuple[Cells, str]:
        """The instrument's own numbers, which a file with some of its channels does not count from 1."""
        names = "MetaData/sensorChannelNumber", "VarMetaData/sensor_channel", *self._channels
        if (key := next((key for key in names if key in self._keys), None)) is None:
            detail = f"{self._name} has values by channel, but no MetaData/sensorChannelNumber."
            raise unreadable(detail, "observations")
        return self._samples.column(key, _column)[0], ""

    def names_in(self, group: str) -> list[str]:
        return [base_name(key) for key in self._keys if key.startswith(f"{group}/")]

    def _verdict(self, label: str) -> str | None:
        """An earlier run's last flags. It writes EffectiveQC0, 1 and so on for its iterations."""
        pattern = re.compile(rf"EffectiveQC(\d*)/{re.escape(label)}")
        matches = filter(None, map(pattern.fullmatch, self._keys))
        last = max(matches, key=lambda match: int(match[1] or -1), default=None)
        return last and last[0]

    def _rejected(self, key: str, rows: Some) -> Mask:
        return self._samples.numbers(key, rows) > 0

    def _implied_units(self, key: str, meaning: str) -> str:
        if re.fullmatch(r"sea_(water|surface)\w*_temperature", meaning):
            return feeds.sea_temperature_units(self._samples.numbers(key, ALL))
        return next((units for units, names in _UNITS.items() if re.fullmatch(names, meaning)), "")

    def measure(self, label: str) -> Measure:
        key, words = f"ObsValue/{label}", _NEAR_GROUND.sub("", _words(label))
        meaning = _STANDARD_NAMES.get(words, words)
        values, units = self._samples.column(key, _column)
        units = units if spelt(units) else self._implied_units(key, meaning)
        companions: dict[Role, str] = {"error_std": f"ObsError/{label}", "qc": f"PreQC/{label}"}
        beside = {
            role: self._samples.column(other, _column)
            for role, other in companions.items()
            if other in self._keys
        }
        verdict = self._verdict(label)
        flagged = partial(self._rejected, verdict) if verdict else None
        return Measure(label, values, units, (meaning,), beside, flagged)

    def _metadata(self, key: str) -> tuple[Cells, str]:
        cells, units = self._samples.column(f"MetaData/{key}", _column)
        if not spelt(units) and (key in _LEVELS or key in _ROLES["station_height"]):
            units = "Pa" if _LEVELS.get(key) == "pressure" else "m"
        return cells, units

    def wide(self, measures: list[Measure], at_surface: bool) -> Wide:
        """At the surface, the file's pressure or height is no level. Nor is a satellite's."""
        metadata, named = self.names_in("MetaData"), self._options.columns
        level = (
            ""
            if at_surface or self._channels
            else next((key for key in _LEVELS if key in metadata), "")
        )
        level = named.get("level", level)
        choices: dict[Role, tuple[str, ...]] = {**_ROLES, "level": (level,)}
        known = {
            role: key for role, keys in choices.items() for key in keys[::-1] if key in metadata
        }
        shown = [*known.values(), *(key for key in named.values() if key in metadata)]
        columns = {key: self._metadata(key) for key in (*shown, *filter(self._wants, metadata))}
        columns |= {"channel": self._channel()} if self._channels else {}
        defaults = FormatDefaults(
            "value" if self._channels else "location",
            level_kind=_LEVELS.get(level),
            is_typed=False,
            at_surface=at_surface,
            max_qc=_MAX_PRE_QC,
        )
        return Wide(
            self._name, measures, columns, self._samples.lines, self._options, defaults, known
        )


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    raw, records = _by_group(raw), list[Records]()
    with reading(name, "IODA"):
        shapes = {k: dims_of(v) for k, v in raw.variables.items() if k.startswith("ObsValue/")}
        latitude = raw.variables.get("MetaData/latitude")
        locations = (next(iter(shapes.values())) if latitude is None else dims_of(latitude))[:1]
        for dims in dict.fromkeys(shapes.values()):
            if dims[:1] != locations or not all(map(_CHANNELS.fullmatch, dims[1:])):
                continue
            file, parts = _File(raw, dims, name, context), dict[bool, list[Measure]]()
            for measure in (file.measure(base_name(key)) for key in shapes if shapes[key] == dims):
                parts.setdefault(_is_at_surface(measure), []).append(measure)
            records += [file.wide(measures, at_surface) for at_surface, measures in parts.items()]
    if not records:
        detail = f"{name} is an IODA file with no values by location, or by location and channel."
        raise unreadable(detail, "observations")
    return records
