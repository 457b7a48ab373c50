"""Numbers, flags and times as people type them. What could mean two things is refused."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dalib.core.types import Floats

_DASHES = ("-", "--", "\u2013", "\u2014")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "missing", "m", "mm", *_DASHES}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: one thousand, or one
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_WITH_FLAG = re.compile(r"[+-]?\d{4,5},\w")  # as NOAA's ISD writes tenths and their quality
_HEMISPHERES = {"lat": "ns", "lon": "ew"}
_FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n", ""), False)
_PLAIN_SIGNS = str.maketrans("\u2212\u2019", "-'", "\u200b")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?:[t\s_]*(?P<hour>\d\d?)(?:[:_]?(?P<minute>\d\d)(?:[:_]?(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt|(?P<zone>[+-]\d\d)(?::?(?P<zone_minutes>\d\d))?)?"
)
_DATES = [
    re.compile(date + _CLOCK, re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/._ ])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<day>\d\d?)[- ](?P<name>[a-z]{3})[a-z]*[- ](?P<year>\d{4})",
        r"(?P<name>[a-z]{3})[a-z]* (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
    )
]


class Unclear(Exception):
    """A cell could mean two things, and so may every other of its column."""

    def __init__(self, row: int, need: str) -> None:
        self.row, self.need = row, need


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).strip().lower()
    return cell.translate(_PLAIN_SIGNS).removeprefix("'")


def _mark_shown(cell: str) -> str | None:
    marks = [sign for sign in cell if sign in ".,"]
    if not marks or _EITHER.fullmatch(cell) or not any(map(str.isdigit, cell)):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else None


def decimal_mark(columns: Sequence[list[str]], semicolons: bool) -> str | None:
    """The decimal mark that a file's numbers show, or None if they show neither or both."""
    if not semicolons and not any("," in "".join(column) for column in columns):
        return "."
    shown = {_mark_shown(_tidy(cell)) for column in columns for cell in set(column)} - {None}
    return shown.pop() if len(shown) == 1 else None


def _doubt(cell: str, decimal: str | None, groups_thousands: bool, stated: bool) -> str:
    if _EITHER.fullmatch(cell) and cell[-4] != decimal and not (decimal and groups_thousands):
        return "its mark could separate decimals or thousands. Set table.decimal."
    if _WITH_FLAG.fullmatch(cell) and not stated and (decimal != "," or re.match(r"\+|-?0", cell)):
        return (
            "that looks like a scaled value and its flag, as in NOAA's ISD. Put the value, scaled, in a "
            "column of its own; or if the comma is the decimal mark, set table.decimal."
        )
    return ""


def _number(cell: str, decimal: str | None) -> float:
    mark = decimal or _mark_shown(cell) or "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-\d{mark}]", "", cell)
    elif mark == "," and "." in cell:
        raise ValueError("the file's decimal mark is the comma.")
    cell = cell.replace(mark, ".").replace("d", "e")  # Fortran writes 1.5D+02
    if not _PLAIN.fullmatch(cell):
        raise ValueError("a number is needed, or an empty cell for a missing one.")
    return float(cell)


def read_numbers(
    cells: list[str], decimal: str | None, stated: bool, role: str
) -> tuple[Floats, dict[int, str]]:
    """The cells' numbers, and for each cell that is no number, what is needed instead."""
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, np.float64), {}
    tidy = [_tidy(cell) for cell in cells]
    # 1,234 means a thousand where the caller stated the mark, or the column also has 1,234.5.
    thousands = stated or any("," in cell and "." in cell for cell in tidy)
    numbers, needs, sides = np.full(len(cells), np.nan), {}, _HEMISPHERES.get(role, "")
    for row, cell in enumerate(tidy):
        if cell in MISSING:
            continue
        sign = 1
        if sides and cell[-1] in sides and cell[0] not in "+-":
            sign, cell = 1 - 2 * sides.index(cell[-1]), cell[:-1]
        cell = cell.rstrip("° ") if sides else cell
        if doubt := _doubt(cell, decimal, thousands, stated):
            raise Unclear(row, doubt)
        try:
            numbers[row] = sign * _number(cell, decimal)
        except ValueError as error:
            needs[row] = str(error)
    return numbers, needs


def read_flag(cell: str) -> int:
    """A cell as 1 or 0, or as -1 if it is neither true nor false."""
    return _FLAGS.get(cell.lower(), -1)


def _moment(parts: dict[str, str], order: str | None) -> tuple[float, ...] | None:
    if "first" in parts:
        names = ("day", "month") if order == "dmy" else ("month", "day")
        parts |= dict(zip(names, (parts["first"], parts["other"]), strict=True))
    named = _MONTHS.index(parts["name"]) + 1 if parts.get("name") in _MONTHS else 0
    month, day, hour = int(parts.get("month", named)), int(parts["day"]), int(parts.get("hour", 0))
    minute, second = int(parts.get("minute", 0)), float(parts.get("second", "0").replace(",", "."))
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60 and second < 61):
        return None
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    zone = parts.get("zone", "+00")
    ahead = int(zone) * 60 + int(zone[0] + parts.get("zone_minutes", "0"))
    return int(parts["year"]), month, day, 60 * (60 * hour + minute - ahead) + second


def read_times(cells: list[str], order: str | None) -> list[tuple[float, ...] | None]:
    """Each cell as year, month, day and seconds in UTC, which suits any calendar, or as None."""
    dates: dict[int, dict[str, str]] = {}
    for row, cell in enumerate(cells):
        tidy = _tidy(cell)[:100]
        if match := next(filter(None, (pattern.fullmatch(tidy) for pattern in _DATES)), None):
            dates[row] = {name: part for name, part in match.groupdict().items() if part}
    if order is None:  # one 25/03/2024 settles it for the whole column
        days = {"dmy": "first", "mdy": "other"}
        shown = {way for way in days for at in dates.values() if int(at.get(days[way], 0)) > 12}
        order = shown.pop() if len(shown) == 1 else None
    for row, parts in dates.items():
        if order is None and int(parts.get("first", 0)) != int(parts.get("other", 0)):
            raise Unclear(row, "day and month could be either way round. Set table.date_order.")
    return [_moment(dates[row], order) if row in dates else None for row in range(len(cells))]
