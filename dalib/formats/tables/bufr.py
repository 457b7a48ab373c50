"""WMO's BUFR: reports from the surface, on land and at sea, and from balloons."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dalib.core.errors import InputError, unreadable
from dalib.core.types import Floats
from dalib.formats.codes import CodesError, eccodes
from dalib.formats.raw import reading
from dalib.formats.tables import feeds
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Column, Context, as_labels, taken
from dalib.formats.tables.wide import Measure, Wide

Report = dict[str, Floats]  # by our name, a value for each subset

_SOUNDINGS = 2  # the category; 0 and 1 are of the surface
_TABLES = 11  # the category of the messages in which NCEP's files bring their own tables
_GRAVITY = 9.80665  # m s-2
_OF_TIME = ("year", "month", "day", "hour")
_OF_REPORT = {
    **{element: element for element in (*_OF_TIME, "minute", "latitude", "longitude")},
    "blockNumber": "block",
    "stationNumber": "number",
    "heightOfStation": "ground",
    "heightOfStationGroundAboveMeanSeaLevel": "ground",
    "heightOfBarometerAboveMeanSeaLevel": "barometer",
}
_ROLES: tuple[Role, ...] = ("station", "lat", "lon", "station_height")
_SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_LOWEST_SCREEN = 1  # m: a thermometer below it measures the air in the grass
_COORDINATES = ("pressure", "geopotentialHeight", "geopotential")  # each begins a sounding's level
_OF_LEVEL = {
    "pressure": "pressure",
    "nonCoordinatePressure": "pressure",
    "pressureReducedToMeanSeaLevel": "sea level",
    "airTemperature": "t",
    "airTemperatureAt2M": "t",
    "temperature": "t",
    "dewpointTemperature": "dew",
    "dewpointTemperatureAt2M": "dew",
    "windDirection": "from",
    "windDirectionAt10M": "from",
    "windSpeed": "speed",
    "windSpeedAt10M": "speed",
    "oceanographicWaterTemperature": "sea",
    "seaSurfaceTemperature": "sea",
    "geopotentialHeight": "height",
    "geopotential": "geopotential",
    "nonCoordinateGeopotentialHeight": "height",
    "nonCoordinateGeopotential": "geopotential",
    "latitudeDisplacement": "north",
    "longitudeDisplacement": "east",
}


def _messages(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            try:
                yield handle
            finally:
                eccodes.codes_release(handle)


def _elements(handle: Any) -> Iterator[tuple[str, Floats]]:
    """The elements that are read, in order. "subsetNumber" begins an uncompressed subset."""
    keys = eccodes.codes_bufr_keys_iterator_new(handle)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            element = key.rpartition("#")[2]
            if key == "subsetNumber":
                yield key, np.zeros(0)
            elif key[0] == "#" and (
                element in _OF_REPORT or element in _OF_LEVEL or element == _SENSOR
            ):
                values = eccodes.codes_get_double_array(handle, key)
                yield element, np.where((values < -1e99) | (values == 2**31 - 1), np.nan, values)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)


def _reports(handle: Any, is_sounding: bool) -> Iterator[Report]:
    """A report for each level. Of a repeated element, as the wind is for gusts, the first counts."""
    about: Report = {}
    level: Report = {}
    is_in_grass = False
    for element, values in _elements(handle):
        if level and (element == "subsetNumber" or (is_sounding and element in _COORDINATES)):
            yield about | level
            level = {}
        if element == "subsetNumber":
            about, is_in_grass = {}, False
        elif element == _SENSOR:
            is_in_grass = bool((values < _LOWEST_SCREEN).all())
        elif element in _OF_REPORT:
            about.setdefault(_OF_REPORT[element], values)
        elif not (is_in_grass and _OF_LEVEL[element] in ("t", "dew")):
            level.setdefault(_OF_LEVEL[element], values)
    if level:
        yield about | level


def _joined(reports: list[Report]) -> Report:
    """All reports as one, with a value for each of their subsets."""
    sizes = [max(map(len, report.values())) for report in reports]
    at: Report = {}
    for key in {*_OF_REPORT.values(), *_OF_LEVEL.values()}:
        values = (report.get(key, np.nan) for report in reports)
        at[key] = np.concatenate(list(map(np.broadcast_to, values, sizes)))
    at["record"] = np.arange(1, sum(sizes) + 1, dtype=np.float64)
    for key in ("t", "dew"):  # a METAR has elements in degrees Celsius, one under the same name
        at[key][at[key] < 100] += 273.15
    at["from"][at["from"] == 0] = np.nan  # a variable wind, or a calm: north is 360
    at["height"] = np.where(np.isnan(at["height"]), at["geopotential"] / _GRAVITY, at["height"])
    return at


def _latitude(at: Report) -> Floats:
    """Where the balloon has drifted to, short of a pole. ecCodes has that at -90.00000000000001."""
    start = at["latitude"].round(10)
    drifted = (start + np.nan_to_num(at["north"])).clip(-90, 90)
    return np.where(np.abs(start) <= 90, drifted, start)


def _wide(at: Report, measures: list[Measure], level: str, name: str, context: Context) -> Wide:
    """The reports at the surface, or by the `level` "pressure" or "altitude"."""
    stations = as_labels(1000 * at["block"] + at["number"])
    stations.names[:] = [station and station.zfill(5) for station in stations.names]
    cells: dict[str, tuple[Column, str]] = {
        "station": (stations, ""),
        "lat": (_latitude(at), ""),
        "lon": (at["longitude"] + np.nan_to_num(at["east"]), ""),
        **{part: (at[part], "") for part in _OF_TIME},
        "minute": (np.nan_to_num(at["minute"]), ""),
        "station_height": (at["ground"], "m"),
    }
    known: dict[Role, str] = {role: role for role in _ROLES}
    if level:
        cells[level] = (at["pressure"], "Pa") if level == "pressure" else (at["height"], "m")
        known["level"] = level
    columns = {key: (partial(taken, column), units) for key, (column, units) in cells.items()}
    defaults = FormatDefaults("record", is_typed=False, at_surface=not level)
    lines = at["record"].astype(int)
    return Wide(name, measures, dict(columns), lines, context.options, defaults, known)


def _of_surface(at: Report, name: str, context: Context) -> list[Wide]:
    """A station's pressure is that at its barometer, which may be well above its ground."""
    weather = feeds.Weather(at)
    sea = weather.measure("sea_surface_temperature", at["sea"], "K", ["sea"])
    barometer = np.where(np.isnan(at["barometer"]), at["ground"], at["barometer"])
    return [
        _wide(at, [*weather.of_air(), sea], "", name, context),
        _wide(at | {"ground": barometer}, weather.of_barometer(at["sea level"]), "", name, context),
    ]


def _of_soundings(at: Report, name: str, context: Context) -> Iterator[Wide]:
    """The levels that have a pressure, and those that have only a height, as a PILOT's may."""
    has_pressure = ~np.isnan(at["pressure"])
    kinds = {"pressure": has_pressure, "altitude": ~has_pressure & ~np.isnan(at["height"])}
    for level, rows in kinds.items():
        some = {key: values[rows] for key, values in at.items()}
        weather = feeds.Weather(some)
        measures = weather.of_air()
        if level == "pressure":
            measures.append(weather.measure("geopotential_height", some["height"], "m", ["height"]))
        if rows.any():
            yield _wide(some, measures, level, name, context)


def _unpacked(handle: Any, is_sounding: bool) -> Iterator[Report]:
    """A message's reports. What a sounding has at no pressure or height cannot be placed."""
    is_compressed = eccodes.codes_get(handle, "compressedData")
    subsets = eccodes.codes_get(handle, "numberOfSubsets") if is_compressed else 1
    eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(handle, "unpack", 1)
    for report in _reports(handle, is_sounding):
        if not is_sounding or report.keys() & {"pressure", "height", "geopotential"}:
            yield {"subsets": np.zeros(subsets)} | report


def _own_tables(name: str) -> InputError:
    return unreadable(
        f"{name} is PREPBUFR, or other BUFR with NCEP's own tables, which ecCodes cannot read. Convert "
        "it to IODA with JEDI's bufr2ioda, or to obs_seq with DART's prepbufr and create_real_obs.",
        "observations",
    )


def read(path: Path, name: str, context: Context) -> list[Wide]:
    surface, soundings, unread, size = list[Report](), list[Report](), Counter[int](), 0
    with reading(name, "BUFR", CodesError):
        for position, handle in enumerate(_messages(path)):
            category = eccodes.codes_get(handle, "dataCategory")
            if category == _TABLES and position == 0:
                raise _own_tables(name)
            reports = soundings if category == _SOUNDINGS else surface
            before = len(reports)
            for report in _unpacked(handle, reports is soundings) if category <= _SOUNDINGS else ():
                size += 8 * len(report["subsets"]) * (len(_OF_REPORT) + len(_OF_LEVEL))
                context.limits.check_unpacked(size, f"{name} unpacks to at least")
                context.limits.check_memory(size, f"The first {position + 1:,} messages of {name}")
                reports.append(report)
            if len(reports) == before:
                unread[category] += 1
    others = (
        f"{unread.total():,} messages, of the categories {sorted(unread)}, that are not read. Convert "
        "those to IODA, as bufr2ioda does."
    )
    if not (surface or soundings):
        detail = f"{name} has no BUFR reports from the surface or from balloons"
        raise unreadable(f"{detail}, only {others}")
    if unread:
        context.warn("bufr_not_read", f"{name} has {others}")
    parts = list(_of_soundings(_joined(soundings), name, context)) if soundings else []
    parts += _of_surface(_joined(surface), name, context) if surface else []
    return parts
