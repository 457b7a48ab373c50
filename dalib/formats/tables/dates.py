"""The times of a table's rows: from text, from numbers with an epoch, or from several columns."""

import re
from contextlib import suppress

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Mask
from dalib.formats.tables.cells import Unclear, read_times, states_zone
from dalib.formats.tables.columns import Role, split_units
from dalib.formats.tables.table import Categorical, Instants, Table, as_labels
from dalib.formats.tables.zones import stated_zones, to_utc
from dalib.formats.times import HOURS, TimeAxis, hours_of
from dalib.formats.units import conversion, spelt

_UNIX = {"unixtime": "seconds since 1970-01-01", "epoch": "seconds since 1970-01-01"}
_WITHIN_A_DAY = {"hour": (1, 24), "minute": (1 / 60, 59), "second": (1 / 3600, 61)}  # hours, most
_ORDERS = {"dmy": r"dd?[-/.]mm?[-/.]yy", "mdy": r"mm?[-/.]dd?[-/.]yy"}  # as a header shows them
_HALF_DAYS = {"am": 0, "pm": 12}
_NOT_UNDERSTOOD = {
    r"\d{5}([.,]\d*)?": "a number is no time without its units. Set table.units, to "
    "'days since 1899-12-30' if it is a spreadsheet's serial date.",
    r"\d{10}(\.\d*)?": "a number is no time without its units. Set table.units, to "
    "'seconds since 1970-01-01' if it is Unix time.",
    r"\d\d?[-/. ]\w+[-/. ]\d\d( .*)?": "its year has two digits, and so no century. Write all four.",
    r".*\d ?(?!GMT)[A-Z]{2,4}[TZ]": "the name of a zone does not settle its offset. Write that, as in "
    "2024-03-01T06:00+01:00.",
}


def _from_epoch(table: Table, role: Role, calendar: str) -> Floats | None:
    position = table.roles[role]
    if isinstance(column := table.columns[position], Instants):
        return TimeAxis(HOURS, column.calendar).to_hours(column.hours, calendar, strictly=False)
    name = split_units(table.headers[position])[0]
    axis = TimeAxis.of({"units": table.units_of(role).names[0] or _UNIX.get(name, "")})
    return axis.to_hours(table.numbers(role), calendar, strictly=False) if axis else None


def _from_text(table: Table, cells: Categorical, role: Role, calendar: str) -> Floats:
    pattern = " ".join(table.units_of(role).names).lower()
    shown = next((order for order, form in _ORDERS.items() if re.match(form, pattern)), None)
    try:
        moments = read_times(cells.names, table.options.date_order or shown)
    except Unclear as unclear:
        raise table.error(cells.codes == unclear.row, role, unclear.need) from None
    hours = np.full(len(moments), np.nan)
    for i, moment in enumerate(moments):
        with suppress(ValueError):
            hours[i] = np.nan if moment is None else hours_of(moment, calendar)
    return hours[cells.codes]


def _from_parts(table: Table, parts: dict[str, int], calendar: str) -> Floats:
    year, month, day = (table.numbers_at(parts[part]) for part in ("year", "month", "day"))
    if (short := (year >= 0) & (year < 100)).any():
        where, header = table.where(int(np.argmax(short))), quoted(table.headers[parts["year"]])
        detail = f"{where}: {header} has two digits, and so no century."
        raise InputError(detail, field="observations")
    is_sound = (year < 1e4) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    dates = np.where(is_sound, year * 1e4 + month * 100 + day, 0)
    days, codes = np.unique(dates, return_inverse=True)
    cells = Categorical(codes, [f"{number:08.0f}" for number in days])
    return _from_text(table, cells, "date", calendar)


def _from_column(table: Table, role: Role, calendar: str) -> Floats:
    if role not in table:
        return np.full(len(table), np.nan)
    hours = _from_epoch(table, role, calendar)
    return _from_text(table, table.labels(role), role, calendar) if hours is None else hours


def _clocks(table: Table) -> Categorical:
    """The times of day, as times of 1 January 1970."""
    cells = table.labels("time")
    # A spreadsheet makes 15 of 0015, beside 1230.
    digits = max((len(cell) for cell in cells.names if cell.isdecimal()), default=0)
    width = min(digits + digits % 2, 6)
    clocks = [cell.zfill(width) if cell.isdecimal() else cell for cell in cells.names]
    return Categorical(cells.codes, [clock and f"1970-01-01 {clock}" for clock in clocks])


def _of_day(table: Table) -> Floats:
    """The hours since midnight in the column of times."""
    units = table.units_of("time").names[0]
    scale = conversion(units, "hour") if spelt(units) else None
    if scale and ":" not in "".join(table.labels("time").names):
        hours = table.numbers("time") * scale[0]
        if not (hours > 24).any():  # or else 1230 is a clock's reading
            return hours
    return _from_text(table, _clocks(table), "time", "standard")


def _from_clock_parts(table: Table, parts: dict[str, int]) -> Floats:
    hours = np.zeros(len(table))
    for part in (part for part in _WITHIN_A_DAY if part in parts):
        (length, most), count = _WITHIN_A_DAY[part], table.numbers_at(parts[part])
        hours += length * np.where((count >= 0) & (count <= most), count, np.nan)
    return hours


def _by_half_days(table: Table, hours: Floats) -> Floats:
    """Apply a column that says AM or PM."""
    for header, column in zip(table.headers, table.columns, strict=True):
        if split_units(header)[0] in ("ampm", "meridiem"):
            halves = as_labels(column)
            start = halves.mapped(lambda half: _HALF_DAYS.get(half.strip().lower(), np.nan), float)
            return np.where(np.isnan(start), hours, hours // 24 * 24 + start + hours % 12)
    return hours


def _days(table: Table, parts: dict[str, int], calendar: str) -> Floats | None:
    if "date" in table:
        return _from_column(table, "date", calendar)
    return _from_parts(table, parts, calendar) if {"year", "month", "day"} <= parts.keys() else None


def _as_written(table: Table, calendar: str) -> Floats:
    """The rows' times, before any zone that the table states apart from them."""
    parts, whole = table.date_parts, _from_column(table, "time", calendar)
    if not np.isnan(whole).any() or (days := _days(table, parts, calendar)) is None:
        return whole
    has_clocks = any(table.labels("time").names)
    if "hour" in parts and not ("date" in table and has_clocks):
        days = days // 24 * 24 + _from_clock_parts(table, parts)
    elif has_clocks:
        days = days // 24 * 24 + _of_day(table)
    return np.where(np.isnan(whole), days, whole)


def _explain_unread(table: Table) -> None:
    """Refuse a table none of whose times is understood, if the cause is a usual one."""
    for role in ("date", "time"):
        cells = table.labels(role)
        for form, need in _NOT_UNDERSTOOD.items():
            if (fits := cells.mapped(re.compile(form).fullmatch, bool)).any():
                raise table.error(fits, role, need)


def _with_zone(table: Table) -> Mask:
    """The rows whose time has an offset or is Unix time, and so is in UTC once it is read."""
    if "time" in table and split_units(table.headers[table.roles["time"]])[0] in _UNIX:
        return np.ones(len(table), np.bool_)
    columns = table.labels("time" if "time" in table else "date"), _clocks(table)
    return np.any([cells.mapped(states_zone, bool) for cells in columns], axis=0)


def hours_in(table: Table, calendar: str) -> Floats:
    """The rows' times in hours since 1970, and NaN for what is no time in this calendar."""
    hours = _by_half_days(table, _as_written(table, calendar))
    if np.isnan(hours).all():
        _explain_unread(table)
    if (zones := stated_zones(table)) is None:
        return hours
    return to_utc(table, hours, zones, ~_with_zone(table) & ~np.isnan(hours))
