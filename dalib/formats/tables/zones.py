"""The time zone that a table states in a header, or in a column of its own."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Mask
from dalib.formats.tables.columns import LOCAL_ZONES, split_units
from dalib.formats.tables.table import Categorical, Table, as_labels

_REGION = "(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)"
ZONE = re.compile(
    rf"\b(?:{_REGION}(?:/[\w+-]+)+|(?:UTC|GMT)(?: ?[+\u2212-] ?[\d:.]+)?|{LOCAL_ZONES})\b"
    r"|^[+-]\d\d:?\d\d$",
    re.IGNORECASE,
)
_OFFSET = re.compile(  # 120 could be hours and minutes, or minutes
    r"(?!\D*\d{3}$)(?:utc|gmt|z)?(?P<sign>[+-]?)"
    r"(?:(?P<hours>(?:1[0-4]|0?\d)(?:\.\d+)?)(?::?(?P<minutes>[0-5]\d))?)?"
)
_HEADERS = ("tz", "tzcd", "timezone", "utcoffset", "gmtoffset")
_YEARS = -1.7e7, 7e7  # hours since 1970, within which Python has dates


def stated_zones(table: Table) -> Categorical | None:
    """Each row's zone as the table names it, or None if it names none but UTC."""
    roles, parts = table.roles, table.date_parts
    for position in (roles.get("time"), parts.get("hour"), roles.get("date")):
        units = "" if position is None else " ".join(table.units_at(position).names)
        if " since " in units:
            return None
        if named := ZONE.findall(units):
            zone = max(named, key=lambda name: bool(re.search(r"[\d/]", name)))  # local, UTC+1
            return None if zone.lower() in ("utc", "gmt") else Categorical.same(zone, len(table))
    for header, column in zip(table.headers, table.columns, strict=True):
        if split_units(header)[0] in _HEADERS and any((zones := as_labels(column)).names):
            return zones
    return None


def _zone(name: str) -> tzinfo | None:
    plain = name.lower().replace(" ", "").replace("\u2212", "-")
    if plain and (offset := _OFFSET.fullmatch(plain)):
        ahead = timedelta(hours=float(offset["hours"] or 0), minutes=int(offset["minutes"] or 0))
        return timezone(-ahead if offset["sign"] == "-" else ahead)
    if re.fullmatch(rf"{_REGION}(/[\w+-]{{1,40}}){{1,2}}", name := name.strip(), re.ASCII):
        with suppress(ZoneInfoNotFoundError, OSError):
            return ZoneInfo(name)
    return None


def _hours_ahead(zone: tzinfo, hours: float) -> float:
    """A zone's offset at a local time, or NaN in the hour that its clocks skip or repeat."""
    local = datetime(1970, 1, 1, tzinfo=zone) + timedelta(hours=float(np.clip(hours, *_YEARS)))
    offset = local.utcoffset()
    assert offset is not None
    return offset / timedelta(hours=1) if offset == local.replace(fold=1).utcoffset() else np.nan


def to_utc(table: Table, hours: Floats, zones: Categorical, is_local: Mask) -> Floats:
    hours = hours.copy()
    for code in np.unique(zones.codes[is_local]):
        rows, name = is_local & (zones.codes == code), zones.names[code]
        if (zone := _zone(name)) is None:
            raise InputError(
                f"{table.where(int(np.argmax(rows)))}: the time is in {quoted(name)}, which does not "
                "settle its offset from UTC. Give the column of times units such as 'UTC+1' or "
                "'Europe/Zurich', in its header or with table.units.",
                field="table.units",
            )
        distinct, codes = np.unique(hours[rows], return_inverse=True)
        hours[rows] -= np.array([_hours_ahead(zone, local) for local in distinct])[codes]
    need = "the clocks of its zone skip or repeat that hour. Give the time with its offset."
    table.faults.add(is_local & np.isnan(hours), lambda row: f"{table.where(row)}: {need}")
    return hours
