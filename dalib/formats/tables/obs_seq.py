"""DART's observation sequence, and its ASCII form."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import quoted
from dalib.formats.limits import unreadable
from dalib.formats.tables.column import Column, Instants, Labels, as_labels
from dalib.formats.tables.options import TableOptions
from dalib.formats.tables.table import Habits, Table

_EPOCH_DAYS = 134774  # from its epoch, 1601, to 1970
_MISSING = -888888.0
_LEVEL_UNITS = {1: "model level", 2: "Pa", 3: "m", 4: "scale height"}  # -1 is the surface, -2 none
_RECORD = re.compile(r"OBS\s+\d+")
_OF_AIR = re.compile(
    r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|SAT|LAND_SFC|MARINE_SFC|METAR)_(.+)"
)
_QUANTITIES = {
    "TEMPERATURE": ("air_temperature", "K"),
    "TEMPERATURE_2_METER": ("air_temperature", "K"),
    "U_WIND_COMPONENT": ("eastward_wind", "m s-1"),
    "V_WIND_COMPONENT": ("northward_wind", "m s-1"),
    "U_10_METER_WIND": ("eastward_wind", "m s-1"),
    "V_10_METER_WIND": ("northward_wind", "m s-1"),
    "SPECIFIC_HUMIDITY": ("specific_humidity", "kg kg-1"),
}
_ONLY_EVALUATED, _FIRST_UNUSED = (1, 3), 4  # of DART's own quality control

Line = tuple[int, str]


class Malformed(Exception):
    pass


@dataclass(frozen=True)
class Header:
    kinds: dict[int, str]
    copies: list[str]
    qcs: list[str]
    count: int


@dataclass(frozen=True)
class Observation:
    place: int
    values: Sequence[float]  # the copies, and then the QC values
    location: Sequence[float]  # x; or longitude and latitude in radians, level and its kind
    kind: int  # a negative one observes that 1-based position of the state
    seconds: float
    days: float
    variance: float


def is_obs_seq(text: str) -> bool:
    return text[:200].lstrip().lower().startswith("obs_sequence")


def _numbers(lines: list[Line], count: int, what: str, after: Line) -> list[float]:
    try:
        values = [
            float(word.lower().replace("d", "e"))
            for _, line in lines
            for word in line.replace(",", " ").split()
        ]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        number, line = lines[0] if lines else after
        raise Malformed(f"line {number} is {quoted(line)}, but {what} is needed")
    return values


def _read_header(lines: list[Line]) -> Header:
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
    return Header(kinds, labels[:copies], labels[copies:], counts["num_obs"])


def _observed_copy(labels: list[str], options: TableOptions) -> int:
    wanted = options.columns.get("value", "").lower()
    found = [
        i
        for i, label in enumerate(labels)
        if label.lower() == wanted or (not wanted and "observation" in label.lower())
    ]
    if len(found) != 1 and (wanted or len(labels) != 1):
        raise Malformed(
            f"its copies are {quoted(labels, 200)}. Name the observed one with table.columns.value"
        )
    return found[0] if found else 0


def _read_record(lines: list[Line], width: int) -> Observation:
    words, at = [line.lower() for _, line in lines], 2 + width
    if words[at : at + 1] != ["obdef"] or "kind" not in words[at + 2 : -3]:
        raise Malformed(
            f"the observation at line {lines[0][0]} is cut short, or lacks obdef or kind"
        )
    kind_at = words.index("kind", at + 2)
    if words[at + 1] not in ("loc3d", "loc1d"):
        raise Malformed(f"line {lines[at + 1][0]}: only loc3d and loc1d locations are read")
    values = [_number(line) for _, line in lines[1 : at - 1]]
    count = 4 if words[at + 1] == "loc3d" else 1
    location = _numbers(lines[at + 2 : kind_at], count, "a location", lines[at])
    kind = int(_numbers([lines[kind_at + 1]], 1, "a kind", lines[0])[0])
    # Some kinds put lines of their own here, so the last two are counted from the end.
    seconds, days = _numbers([lines[-2]], 2, "a time in seconds and days", lines[0])
    return Observation(lines[0][0], values, location, kind, seconds, days, _number(lines[-1][1]))


def _number(text: str) -> float:
    """What is no number becomes infinite, and so makes a bad record if it is used."""
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        return math.inf


def _positions(observations: list[Observation]) -> tuple[dict[str, Column], Labels]:
    """And the units of the levels."""
    sizes = {len(observation.location) for observation in observations}
    if len(sizes) > 1:
        raise Malformed("it has locations of two kinds")
    at = np.reshape(
        [observation.location for observation in observations], (-1, max(sizes, default=4))
    ).T
    if sizes == {1}:
        return {"x": at[0]}, Labels.same("", len(observations))
    units = as_labels([_LEVEL_UNITS.get(code, "") for code in at[3].tolist()])
    has_level = np.array(units.names, np.bool_)[units.codes]
    with np.errstate(all="ignore"):
        latitude = np.degrees(at[1]).round(10)  # so that pi / 2 in 16 digits is the pole
        return {
            "lon": np.degrees(at[0]),
            "lat": latitude,
            "level": np.where(has_level, at[2], np.nan),
        }, units


def table_of(
    header: Header, observations: list[Observation], name: str, place: str, options: TableOptions
) -> Table:
    if header.count != len(observations):
        raise Malformed(
            f"its header counts {header.count} observations, but it holds {len(observations)}"
        )
    for own in (own for own in observations if own.kind >= 0 and own.kind not in header.kinds):
        raise Malformed(f"{place} {own.place}: the header does not define the kind {own.kind}")
    copy = _observed_copy(header.copies, options)
    positions, level_units = _positions(observations)
    kinds = np.array([own.kind for own in observations], np.float64)
    values = np.reshape(
        [own.values for own in observations], (len(kinds), len(header.copies + header.qcs))
    ).T
    variables = as_labels([header.kinds.get(own.kind, "") for own in observations])
    columns: dict[str, Column] = {"variable": variables} if (kinds >= 0).any() else {}
    columns |= positions | (
        {"obs_index": np.where(kinds < 0, -kinds - 1, np.nan)} if (kinds < 0).any() else {}
    )
    columns["time"] = Instants(
        np.array([24 * (own.days - _EPOCH_DAYS) + own.seconds / 3600 for own in observations])
    )
    columns |= {
        "value": values[copy],
        "error_variance": np.array([own.variance for own in observations]),
    }
    qcs = dict(zip(header.qcs, values[len(header.copies) :], strict=True))
    columns |= {"qc": qcs[header.qcs[0]]} if qcs else {}

    of_air = {
        match[0]: _QUANTITIES.get(match[2])
        for kind in variables.names
        if (match := _OF_AIR.fullmatch(kind))
    }
    known = {kind: quantity for kind, quantity in of_air.items() if quantity}
    meanings: dict[str, tuple[str, ...]] = {kind: quantity[:1] for kind, quantity in known.items()}
    habits = Habits(place, (_MISSING,), from_sea_level=True, is_typed=False, meanings=meanings)
    options, headers = options.model_copy(update={"columns": {}}), list(columns)
    table = Table(
        name, headers, list(columns.values()), [own.place for own in observations], options, habits
    )
    table.units[headers.index("value")] = Labels(
        variables.codes, [known.get(k, ("", ""))[1] for k in variables.names]
    )
    if "level" in headers:
        table.units[headers.index("level")] = level_units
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
        return table_of(
            header, [_read_record(lines[a:b], width) for a, b in bounds], name, "line", options
        )
    except Malformed as error:
        raise unreadable(f"{name} cannot be read as an obs_seq: {error}.", "observations") from None
