"""DART's observation sequence, in its ASCII and binary forms."""

import math
import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dalib.core.errors import quoted, unreadable
from dalib.core.types import Floats
from dalib.formats.tables.columns import FormatDefaults, TableOptions
from dalib.formats.tables.feeds import salinity_units, sea_temperature_units
from dalib.formats.tables.table import Categorical, Column, Context, Instants, Table, as_labels

_EPOCH_DAYS = 134774  # from its epoch, 1601, to 1970
_MISSING = -888888.0
_LEVEL_UNITS = {1: "model level", 2: "Pa", 3: "m", 4: "scale height"}
_RECORD = re.compile(r"OBS\s+\d+")
_SURFACE = -1  # the kind of level whose value is the station's height
_OF_AIR = re.compile(
    r"(?:RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|SAT|LAND_SFC|MARINE_SFC|METAR)_(.+)"
)
_AIR_QUANTITIES = {
    "TEMPERATURE": ("air_temperature", "K"),
    "TEMPERATURE_2_METER": ("air_temperature", "K"),
    "U_WIND_COMPONENT": ("eastward_wind", "m s-1"),
    "V_WIND_COMPONENT": ("northward_wind", "m s-1"),
    "U_10_METER_WIND": ("eastward_wind", "m s-1"),
    "V_10_METER_WIND": ("northward_wind", "m s-1"),
    "SPECIFIC_HUMIDITY": ("specific_humidity", "kg kg-1"),
    "SPECIFIC_HUMIDITY_2_METER": ("specific_humidity", "kg kg-1"),
    "DEWPOINT": ("dew_point_temperature", "K"),
    "DEWPOINT_2_METER": ("dew_point_temperature", "K"),
    "PRESSURE": ("surface_air_pressure", "Pa"),
    "SURFACE_PRESSURE": ("surface_air_pressure", "Pa"),
}
_OF_SEA = re.compile(
    r"(?:ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|ADCP|HFRADAR|FERRYBOX"
    r"|SATELLITE(?:_MICROWAVE|_INFRARED|_BLENDED)?)_(.+)"
)
# DART's converters differ in the units of the sea, so the values tell them.
_SEA_QUANTITIES: dict[str, tuple[str, Callable[[Floats], str]]] = {
    "TEMPERATURE": ("sea_water_temperature", sea_temperature_units),
    "SST": ("sea_surface_temperature", sea_temperature_units),
    "SALINITY": ("sea_water_salinity", salinity_units),
    "SSS": ("sea_surface_salinity", salinity_units),
    "U_CURRENT_COMPONENT": ("eastward_sea_water_velocity", lambda _: "m s-1"),
    "V_CURRENT_COMPONENT": ("northward_sea_water_velocity", lambda _: "m s-1"),
}
_MAX_INCOMING_QC = 3  # DART's default input_qc_threshold
_ONLY_EVALUATED, _FIRST_UNUSED = (1, 3), 4  # of DART's own quality control

Line = tuple[int, str]


class Malformed(Exception):
    pass


@dataclass(frozen=True)
class SequenceHeader:
    kinds: dict[int, str]
    copies: list[str]
    qcs: list[str]
    count: int


@dataclass(frozen=True)
class ObsRecord:
    number: int  # of its first line, or in a binary file of the observation
    values: Sequence[float]  # the copies, and then the QC values
    location: Sequence[float]  # x; or longitude and latitude in radians, level and its kind
    kind: int  # a negative one observes that 1-based position of the state
    seconds: float
    days: float
    variance: float


def _number(text: str) -> float:
    """What is no number becomes infinite, and so makes a bad record if it is used."""
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        return math.inf


def _numbers(lines: list[Line], count: int, what: str, after: Line) -> list[float]:
    values = [_number(word) for _, line in lines for word in line.replace(",", " ").split()]
    if len(values) != count or not all(map(math.isfinite, values)):
        number, line = lines[0] if lines else after
        raise Malformed(f"line {number} is {quoted(line)}, but {what} is needed")
    return values


def _read_header(lines: list[Line]) -> SequenceHeader:
    counts = {}
    for name in ("num_copies", "num_qc", "num_obs"):
        match = re.search(rf"\b{name}:\s*(\d{{1,9}})", "\n".join(line for _, line in lines))
        if match is None:
            raise Malformed(f"its header has no {name}")
        counts[name] = int(match[1])
    copies_at = next(i for i, (_, line) in enumerate(lines) if "num_obs:" in line) + 1
    definitions = (re.fullmatch(r"(\d{1,9})\s+(\S+)", line) for _, line in lines[:copies_at])
    kinds = {int(match[1]): match[2] for match in definitions if match}
    copies, width = counts["num_copies"], counts["num_copies"] + counts["num_qc"]
    labels = [line for _, line in lines[copies_at : copies_at + width]]
    if len(labels) < width:
        raise Malformed("its header does not name every copy")
    return SequenceHeader(kinds, labels[:copies], labels[copies:], counts["num_obs"])


def _observed_copy(labels: list[str], options: TableOptions) -> int:
    wanted = options.columns.get("value", "").lower()
    lowered = enumerate(map(str.lower, labels))
    copies = [i for i, label in lowered if (label == wanted if wanted else "observation" in label)]
    if len(copies) != 1 and (wanted or len(labels) != 1):
        advice = "Name the observed one with table.columns.value"
        raise Malformed(f"its copies are {quoted(labels, 200)}. {advice}")
    return copies[0] if copies else 0


def _read_record(lines: list[Line], width: int) -> ObsRecord:
    words, at = [line.lower() for _, line in lines], 2 + width
    if words[at : at + 1] != ["obdef"] or "kind" not in words[at + 2 : -3]:
        raise Malformed(f"the record at line {lines[0][0]} is cut short, or lacks obdef or kind")
    kind_at = words.index("kind", at + 2)
    if words[at + 1] not in ("loc3d", "loc1d"):
        raise Malformed(f"line {lines[at + 1][0]}: only loc3d and loc1d locations are read")
    values = [_number(line) for _, line in lines[1 : at - 1]]
    count = 4 if words[at + 1] == "loc3d" else 1
    location = _numbers(lines[at + 2 : kind_at], count, "a location", lines[at])
    kind = int(_numbers([lines[kind_at + 1]], 1, "a kind", lines[0])[0])
    # Some kinds put lines of their own here, so the last two are counted from the end.
    seconds, days = _numbers([lines[-2]], 2, "a time in seconds and days", lines[0])
    return ObsRecord(lines[0][0], values, location, kind, seconds, days, _number(lines[-1][1]))


def _positions(records: list[ObsRecord]) -> tuple[dict[str, Column], Categorical]:
    """The columns of the locations, and the units of the levels."""
    sizes = {len(record.location) for record in records}
    if len(sizes) > 1:
        raise Malformed("it has locations of two kinds")
    at = np.reshape([record.location for record in records], (-1, max(sizes, default=4))).T
    if sizes == {1}:
        return {"x": at[0]}, Categorical.same("", len(records))
    units = as_labels([_LEVEL_UNITS.get(code, "") for code in at[3].tolist()])
    level = np.where(units.mapped(bool, bool), at[2], np.nan)
    with np.errstate(all="ignore"):
        latitude = np.degrees(at[1]).round(10)  # so that pi / 2 in 16 digits is the pole
        columns: dict[str, Column] = {"lon": np.degrees(at[0]), "lat": latitude, "level": level}
    if (at_surface := at[3] == _SURFACE).any():
        columns["station_height"] = np.where(at_surface, at[2], np.nan)
    return columns, units


def _quantity(kind: str, values: Floats) -> tuple[str, str]:
    """The standard name and the units of one of DART's kinds, which are "" if it is not known."""
    if match := _OF_AIR.fullmatch(kind):
        return _AIR_QUANTITIES.get(match[1], ("", ""))
    if (match := _OF_SEA.fullmatch(kind)) and match[1] in _SEA_QUANTITIES:
        standard_name, units_of = _SEA_QUANTITIES[match[1]]
        return standard_name, units_of(values)
    return "", ""


def _table(
    header: SequenceHeader, records: list[ObsRecord], name: str, word: str, options: TableOptions
) -> Table:
    if header.count != (count := len(records)):
        raise Malformed(f"its header counts {header.count} observations, but it holds {count}")
    for odd in (r for r in records if r.kind >= 0 and r.kind not in header.kinds):
        raise Malformed(f"{word} {odd.number}: the header does not define the kind {odd.kind}")
    copy = _observed_copy(header.copies, options)
    positions, level_units = _positions(records)
    kinds = np.array([r.kind for r in records], np.float64)
    values = np.reshape([r.values for r in records], (count, len(header.copies + header.qcs))).T
    variables = as_labels([header.kinds.get(r.kind, "") for r in records])
    columns: dict[str, Column] = {"variable": variables} if (kinds >= 0).any() else {}
    columns |= positions
    if (kinds < 0).any():
        columns["obs_index"] = np.where(kinds < 0, -kinds - 1, np.nan)
    hours = [24 * (r.days - _EPOCH_DAYS) + r.seconds / 3600 for r in records]
    columns |= {"time": Instants(np.array(hours)), "value": values[copy]}
    columns["error_variance"] = np.array([r.variance for r in records])
    qcs = dict(zip(header.qcs, values[len(header.copies) :], strict=True))
    columns |= {"qc": qcs[header.qcs[0]]} if qcs else {}

    defaults = FormatDefaults(
        word, (_MISSING,), from_sea_level=True, is_typed=False, max_qc=_MAX_INCOMING_QC
    )
    units = []
    for code, kind in enumerate(variables.names):
        standard_name, unit = _quantity(kind, values[copy][variables.codes == code])
        units.append(unit)
        if standard_name:
            defaults.meanings[kind] = (standard_name,)
    options, headers = options.model_copy(update={"columns": {}}), list(columns)
    lines = [r.number for r in records]
    table = Table(name, headers, list(columns.values()), lines, options, defaults)
    table.units[headers.index("value")] = Categorical(variables.codes, units)
    if "level" in headers:
        table.units[headers.index("level")] = level_units
    if "station_height" in headers:
        table.units[headers.index("station_height")] = "m"
    if (verdict := qcs.get("DART quality control")) is not None:
        table.flagged, table.withheld = verdict >= _FIRST_UNUSED, np.isin(verdict, _ONLY_EVALUATED)
    return table


def read_obs_seq(text: str, name: str, options: TableOptions) -> Table:
    numbered = enumerate((line.strip() for line in text.rstrip("\x1a\0").splitlines()), 1)
    lines = [(number, line) for number, line in numbered if line]
    starts = [i for i, (_, line) in enumerate(lines) if _RECORD.fullmatch(line)]
    try:
        header = _read_header(lines[: starts[0]] if starts else lines)
        bounds = zip(starts, [*starts[1:], len(lines)], strict=False)
        width = len(header.copies + header.qcs)
        records = [_read_record(lines[start:stop], width) for start, stop in bounds]
        return _table(header, records, name, "line", options)
    except Malformed as error:
        raise unreadable(f"{name} cannot be read as an obs_seq: {error}.", "observations") from None


_LOCATIONS = {28: "dddi", 8: "d"}  # by their bytes: loc3d and loc1d
_MEMORY_PER_BYTE = 5  # of a binary file, each of whose records becomes an object


def _split(data: bytes, order: str) -> list[bytes]:
    records, at = [], 0
    while at < len(data):
        (length,) = struct.unpack_from(f"{order}I", data, at)
        if data[at + 4 + length : at + 8 + length] != data[at : at + 4]:
            raise Malformed(f"the record at byte {at:,} is cut short")
        records.append(data[at + 4 : at + 4 + length])
        at += length + 8
    return records


def _text(record: bytes) -> str:
    return record.decode(errors="replace").strip(" \0")


def _read(data: bytes) -> tuple[SequenceHeader, list[ObsRecord]]:
    order = "<" if data[0] else ">"
    records = _split(data, order)
    (defined,) = struct.unpack(f"{order}I", records[2])
    kinds = {struct.unpack(f"{order}i", r[:4])[0]: _text(r[4:]) for r in records[3 : 3 + defined]}
    copies, qcs, count, _ = struct.unpack(f"{order}4I", records[3 + defined])
    labels = [_text(record) for record in records[4 + defined : 4 + defined + copies + qcs]]
    body, width = records[5 + defined + copies + qcs :], copies + qcs

    # Some kinds put records of their own before the time, so each observation is found by its links.
    sizes, links = list(map(len, body)), list[int]()
    for at in range(width, len(body) - 4):
        is_next = not links or at >= links[-1] + 5 + width
        if is_next and sizes[at] == 12 and sizes[at + 1] in _LOCATIONS and sizes[at + 2] == 4:
            links.append(at)
    if links[:1] not in ([], [width]):
        raise Malformed("only loc3d and loc1d locations in double precision are read")
    observations: list[ObsRecord] = []
    for at, end in zip(links, [*(at - width for at in links[1:]), len(body)], strict=False):
        values = struct.unpack(f"{order}{width}d", b"".join(body[at - width : at]))
        location = struct.unpack(order + _LOCATIONS[sizes[at + 1]], body[at + 1])
        # The kind, the time in seconds and days, and the error variance.
        rest = struct.unpack(f"{order}iiid", b"".join([body[at + 2], *body[end - 2 : end]]))
        observations.append(ObsRecord(len(observations) + 1, values, location, *rest))
    return SequenceHeader(kinds, labels[:copies], labels[copies:], count), observations


def read(path: Path, name: str, context: Context) -> list[Table]:
    context.limits.check_text(size := path.stat().st_size, name)
    context.limits.check_memory(_MEMORY_PER_BYTE * size, f"The records of {name}")
    try:
        return [_table(*_read(path.read_bytes()), name, "observation", context.options)]
    except (Malformed, struct.error, IndexError) as error:
        cause = error if isinstance(error, Malformed) else "a record has the wrong length"
        detail = f"{name} cannot be read as a binary obs_seq: {cause}."
        raise unreadable(detail, "observations") from None
