"""The times of a table's rows: from text, from numbers with an epoch, or from several columns."""

from contextlib import suppress

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.columns import Role, split_units
from dalib.formats.tables.table import Categorical, Instants, Table
from dalib.formats.times import HOURS, TimeAxis, hours_of

_UNIX = {"unixtime": "seconds since 1970-01-01", "epoch": "seconds since 1970-01-01"}
_WITHIN_A_DAY = {"hour": (1, 24), "minute": (1 / 60, 59), "second": (1 / 3600, 61)}  # hours, most


def _from_epoch(table: Table, role: Role, calendar: str) -> Floats | None:
    position = table.roles[role]
    if isinstance(column := table.columns[position], Instants):
        return TimeAxis(HOURS, column.calendar).to_hours(column.hours, calendar, strictly=False)
    name = split_units(table.headers[position])[0]
    axis = TimeAxis.of({"units": table.units_of(role).names[0] or _UNIX.get(name, "")})
    return axis.to_hours(table.numbers(role), calendar, strictly=False) if axis else None


def _from_text(table: Table, cells: Categorical, calendar: str) -> Floats:
    try:
        moments = read_times(cells.names, table.options.date_order)
    except Unclear as unclear:
        role: Role = "date" if "date" in table else "time"
        raise table.error(cells.codes == unclear.row, role, unclear.need) from None
    hours = np.full(len(moments), np.nan)
    for i, moment in enumerate(moments):
        with suppress(ValueError):
            hours[i] = np.nan if moment is None else hours_of(moment, calendar)
    return hours[cells.codes]


def _side_by_side(one: Categorical, other: Categorical) -> Categorical:
    combined = one.codes.astype(np.int64) * len(other.names) + other.codes
    pairs, codes = np.unique(combined, return_inverse=True)
    both = (divmod(pair, len(other.names)) for pair in pairs.tolist())
    return Categorical(codes, [f"{one.names[a]} {other.names[b]}".strip() for a, b in both])


def _from_parts(table: Table, parts: dict[str, int], calendar: str) -> Floats:
    year, month, day = (table.numbers_at(parts[part]) for part in ("year", "month", "day"))
    if (short := (year >= 0) & (year < 100)).any():
        where, header = table.where(int(np.argmax(short))), quoted(table.headers[parts["year"]])
        detail = f"{where}: {header} has two digits, and so no century."
        raise InputError(detail, field="observations")
    is_sound = (year < 1e4) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    dates = np.where(is_sound, year * 1e4 + month * 100 + day, 0)
    days, codes = np.unique(dates, return_inverse=True)
    return _from_text(table, Categorical(codes, [f"{number:08.0f}" for number in days]), calendar)


def _days(table: Table, parts: dict[str, int], calendar: str) -> Floats | None:
    """The rows' days in hours, or None if they are given as text."""
    if "date" in table:
        return _from_epoch(table, "date", calendar)
    return _from_parts(table, parts, calendar) if {"year", "month", "day"} <= parts.keys() else None


def hours_in(table: Table, calendar: str) -> Floats:
    """The rows' times in hours since 1970, and NaN for what is no time in this calendar."""
    if "time" in table and (hours := _from_epoch(table, "time", calendar)) is not None:
        return hours
    parts = table.date_parts
    if (hours := _days(table, parts, calendar)) is None:
        cells = _side_by_side(table.labels("date"), table.labels("time"))
        hours = _from_text(table, cells, calendar)
        if "time" in table:
            return hours
    elif "time" in table and "hour" not in parts:  # which may be whole, or only the time of day
        whole = _from_text(table, table.labels("time"), calendar)
        first_day = Categorical.same("1970-01-01", len(table))
        of_day = _from_text(table, _side_by_side(first_day, table.labels("time")), "standard")
        return np.where(np.isnan(whole), np.floor(hours / 24) * 24 + of_day, whole)
    if "hour" in parts:
        hours = np.floor(hours / 24) * 24
    for part in (part for part in _WITHIN_A_DAY if part in parts):
        (length, most), count = _WITHIN_A_DAY[part], table.numbers_at(parts[part])
        hours = hours + length * np.where((count >= 0) & (count <= most), count, np.nan)
    return hours
