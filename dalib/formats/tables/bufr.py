"""WMO's BUFR: reports from the surface, on land and at sea, and from radiosondes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dalib.core.errors import unreadable
from dalib.core.types import Floats
from dalib.formats.codes import CodesError, eccodes
from dalib.formats.moisture import relative_humidity, saturation_pressure, specific_humidity
from dalib.formats.raw import reading
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Column, Context, Measure, Wide, as_labels, taken

Report = dict[str, Floats]  # by our name, a value for each subset

_SOUNDINGS = 2  # the category; 0 and 1 are of the surface
_OF_TIME = ("year", "month", "day", "hour")
_OF_REPORT = (*_OF_TIME, "minute", "latitude", "longitude", "blockNumber", "stationNumber")
_OF_LEVEL = {
    "pressure": "pressure",
    "nonCoordinatePressure": "pressure",
    "pressureReducedToMeanSeaLevel": "sea level",
    "airTemperature": "t",
    "airTemperatureAt2M": "t",
    "dewpointTemperature": "dew",
    "dewpointTemperatureAt2M": "dew",
    "windDirection": "from",
    "windDirectionAt10M": "from",
    "windSpeed": "speed",
    "windSpeedAt10M": "speed",
    "oceanographicWaterTemperature": "sea",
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
            elif key[0] == "#" and (element in _OF_REPORT or element in _OF_LEVEL):
                values = eccodes.codes_get_double_array(handle, key)
                yield element, np.where((values < -1e99) | (values == 2**31 - 1), np.nan, values)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)


def _reports(handle: Any, is_sounding: bool) -> Iterator[Report]:
    """A report for each level. Of a repeated element, as the wind is for gusts, the first counts."""
    about: Report = {}
    level: Report = {}
    for element, values in _elements(handle):
        if level and (element == "subsetNumber" or (is_sounding and element == "pressure")):
            yield about | level
            level = {}
        if element == "subsetNumber":
            about = {}
        elif element in _OF_REPORT:
            about.setdefault(element, values)
        else:
            level.setdefault(_OF_LEVEL[element], values)
    if level:
        yield about | level


def _measures(at: Report, is_sounding: bool) -> list[Measure]:
    def measure(name: str, values: Floats, units: str, *unless: str) -> Measure:
        return Measure(name, partial(taken, values), units, (name,), is_padded=True, unless=unless)

    speed, towards = at["speed"], np.radians(np.where(at["speed"] == 0, 0, at["from"]))
    is_variable = (at["from"] == 0) & (speed > 0)  # north is 360
    along = np.where(is_variable, np.nan, -speed)
    specific = specific_humidity(saturation_pressure(at["dew"]), at["pressure"])
    relative = relative_humidity(at["dew"], at["t"])
    measures = [
        measure("air_temperature", at["t"], "K"),
        measure("eastward_wind", along * np.sin(towards), "m s-1"),
        measure("northward_wind", along * np.cos(towards), "m s-1"),
        measure("wind_speed", speed, "m s-1", "eastward_wind", "northward_wind"),
        measure("dew_point_temperature", at["dew"], "K"),
        measure("specific_humidity", specific, "1", "dew_point_temperature"),
        measure("relative_humidity", relative, "%", "dew_point_temperature", "specific_humidity"),
    ]
    if is_sounding:
        height = np.where(np.isnan(at["height"]), at["geopotential"] / 9.80665, at["height"])
        return [*measures, measure("geopotential_height", height, "m")]
    return [
        *measures,
        measure("surface_air_pressure", at["pressure"], "Pa"),
        measure("air_pressure_at_mean_sea_level", at["sea level"], "Pa", "surface_air_pressure"),
        measure("sea_surface_temperature", at["sea"], "K"),
    ]


def _wide(reports: list[Report], is_sounding: bool, name: str, context: Context) -> Wide:
    sizes = [max(map(len, report.values())) for report in reports]
    at: Report = {}
    for key in {*_OF_REPORT, *_OF_LEVEL.values()}:
        values = (report.get(key, np.nan) for report in reports)
        at[key] = np.concatenate(list(map(np.broadcast_to, values, sizes)))
    stations = as_labels(1000 * at["blockNumber"] + at["stationNumber"])
    stations.names[:] = [station and station.zfill(5) for station in stations.names]
    cells: dict[str, Column] = {
        "station": stations,
        "lat": at["latitude"] + np.nan_to_num(at["north"]),  # where the balloon has drifted to
        "lon": at["longitude"] + np.nan_to_num(at["east"]),
        **{part: at[part] for part in _OF_TIME},
        "minute": np.nan_to_num(at["minute"]),
    }
    columns = {key: (partial(taken, column), "") for key, column in cells.items()}
    known: dict[Role, str] = {"station": "station", "lat": "lat", "lon": "lon"}
    if is_sounding:
        columns["pressure"], known["level"] = (partial(taken, at["pressure"]), "Pa"), "pressure"
    defaults = FormatDefaults("record", is_typed=False, at_surface=not is_sounding)
    measures, lines = _measures(at, is_sounding), range(1, sum(sizes) + 1)
    return Wide(name, measures, dict(columns), lines, context.options, defaults, known)


def read(path: Path, name: str, context: Context) -> list[Wide]:
    reports, others, size = {True: list[Report](), False: list[Report]()}, set(), 0
    with reading(name, "BUFR", CodesError):
        for handle in _messages(path):
            if (category := eccodes.codes_get(handle, "dataCategory")) > _SOUNDINGS:
                others.add(category)
                continue
            is_compressed = eccodes.codes_get(handle, "compressedData")
            subsets = eccodes.codes_get(handle, "numberOfSubsets") if is_compressed else 1
            eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(handle, "unpack", 1)
            for report in _reports(handle, category == _SOUNDINGS):
                size += 8 * subsets * (len(_OF_REPORT) + len(_OF_LEVEL))
                context.limits.check_unpacked(size, f"{name} unpacks to at least")
                reports[category == _SOUNDINGS].append({"subsets": np.zeros(subsets)} | report)
    unread = f"the categories {sorted(others)}. Convert those to IODA, as bufr2ioda does."
    if others:
        context.notices["bufr_not_read"] = f"{name} has messages of {unread}"
    if not any(reports.values()):
        detail = f"{name} has no BUFR reports from the surface or from radiosondes"
        raise unreadable(f"{detail}, only of {unread}")
    return [_wide(reports[aloft], aloft, name, context) for aloft in reports if reports[aloft]]
