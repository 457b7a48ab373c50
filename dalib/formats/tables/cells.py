"""Numbers, flags and times as people type them. What could mean two things is refused."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dalib.core.errors import quoted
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
_ANGLE = re.compile(  # degrees and minutes, and perhaps seconds
    r"(?P<sign>[+-]?)(?P<degrees>\d{1,3})(?: ?° ?|[: ])(?P<minutes>[0-5]?\d(?:[.,]\d+)?)"
    r"(?:(?: ?' ?|[: ])(?P<seconds>[0-5]?\d(?:[.,]\d+)?))? ?['\"]*",
    re.ASCII,
)
_FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n", ""), False)
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u2019\u2032\u00b4", "'")
    | dict.fromkeys("\u201d\u2033", '"')
    | dict.fromkeys("º˚", "°")
    | dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹", "^")  # the mark of a footnote is no digit
    | {"\u200b": ""}
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:[t\s_,-]*(?P<hour>\d\d?)(?:[:_]?(?P<minute>\d\d)(?:[:_]?(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<zone>[+-](?:1[0-4]|0?\d))(?::?(?P<zone_minutes>[0-5]\d))?)?"
)
_DATES = [
    re.compile(_WEEKDAY + date + _CLOCK, re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/._ ])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[- ]?(?P<name>[a-z]{3})[a-z]*[- ]?(?P<year>\d{4})",
        r"(?P<name>[a-z]{3})[a-z]* (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)[-/.](?P<year>\d{4})",
    )
]
_TURNED = (
    "other dates of its column are text, such as {}. A spreadsheet that did not understand those has "
    "probably turned day for month in this one. Import the column again, as text or in the right order."
)


class Unclear(Exception):
    """A cell could mean two things, and so may every other of its column."""

    def __init__(self, row: int, need: str) -> None:
        self.row, self.need = row, need


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell.translate(_PLAIN_SIGNS))
    return cell.strip().lower().removeprefix("'")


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
    if cell.startswith("="):
        raise ValueError(
            "that formula has no stored result. Save the file in a spreadsheet program."
        )
    mark = decimal or _mark_shown(cell) or "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-\d{mark}]", "", cell)
    elif mark == "," and "." in cell:
        raise ValueError("the file's decimal mark is the comma.")
    cell = cell.replace(mark, ".").replace("d", "e")  # Fortran writes 1.5D+02
    if not _PLAIN.fullmatch(cell):
        raise ValueError("a number is needed, or an empty cell for a missing one.")
    return float(cell)


def _hemisphere(cell: str, sides: str) -> tuple[int, str]:
    """The sign that a letter before or after an angle gives, and the angle without it."""
    for letter, rest in ((cell[-1], cell[:-1]), (cell[0], cell[1:])):
        if letter in sides and "-" not in rest and "+" not in rest:
            return 1 - 2 * sides.index(letter), rest.strip("° ")
    return 1, cell.rstrip("° ")


def _degrees(angle: re.Match[str]) -> float:
    parts = (angle[part] or "0" for part in ("degrees", "minutes", "seconds"))
    degrees, minutes, seconds = (float(part.replace(",", ".")) for part in parts)
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if angle["sign"] == "-" else 1)


def is_percentage(cell: str) -> bool:
    return cell.rstrip().endswith("%")


def read_numbers(
    cells: list[str], decimal: str | None, stated: bool, role: str
) -> tuple[Floats, dict[int, str]]:
    """The cells' numbers, and for each cell that is no number, what is needed instead.

    Of a percentage it is the number before the sign.
    """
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
        sign, cell = _hemisphere(cell, sides) if sides else (1, cell.removesuffix("%").rstrip())
        if sides and (angle := _ANGLE.fullmatch(cell)):
            numbers[row] = sign * _degrees(angle)
            continue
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


def _parts(cell: str) -> dict[str, str]:
    """The named parts of a date and time, or none if the cell is no date."""
    tidy = _tidy(cell)[:100]
    match = next(filter(None, (pattern.fullmatch(tidy) for pattern in _DATES)), None)
    return {name: part for name, part in match.groupdict().items() if part} if match else {}


def states_zone(cell: str) -> bool:
    return bool(_parts(cell).keys() & {"utc", "zone"})


def _moment(parts: dict[str, str]) -> tuple[float, ...] | None:
    named = _MONTHS.index(parts["name"]) + 1 if parts.get("name") in _MONTHS else 0
    month, day, hour = int(parts.get("month", named)), int(parts["day"]), int(parts.get("hour", 0))
    minute, second = int(parts.get("minute", 0)), float(parts.get("second", "0").replace(",", "."))
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60 and second < 61):
        return None
    if "half" in parts:
        if hour > 12 and parts["half"] == "a":
            return None
        hour = hour % 12 + 12 * (parts["half"] == "p")
    zone = parts.get("zone", "+00")
    ahead = int(zone) * 60 + int(zone[0] + parts.get("zone_minutes", "0"))
    return int(parts["year"]), month, day, 60 * (60 * hour + minute - ahead) + second


def _settle_order(dates: list[dict[str, str]], order: str | None) -> None:
    """Give dates such as 01/03/2024 their day and month. One 25/03/2024 settles it for all."""
    days = {"dmy": "first", "mdy": "other"}
    shown = {way for way in days for parts in dates if int(parts.get(days[way], 0)) > 12}
    order = order or (min(shown) if len(shown) == 1 else None)
    for row, parts in enumerate(dates):
        if "first" in parts:
            is_dotted = (
                parts["mark"] == "." and not shown
            )  # as only those write who put the day first
            if not (order or is_dotted) and int(parts["first"]) != int(parts["other"]):
                raise Unclear(row, "day and month could be either way round. Set table.date_order.")
            names = ("month", "day") if order == "mdy" else ("day", "month")
            parts[names[0]], parts[names[1]] = parts["first"], parts["other"]


def _refuse_turned(cells: list[str], dates: list[dict[str, str]]) -> None:
    """A spreadsheet that expects the month first makes 3 May of 05/03, and leaves 25/03 as text."""
    typed = [row for row, parts in enumerate(dates) if "first" in parts]
    stored = [row for row, parts in enumerate(dates) if "month" in parts and "first" not in parts]
    if not (typed and stored) or any(int(dates[row]["day"]) > 12 for row in stored):
        return
    if any(int(dates[row]["day"]) <= 12 for row in typed):
        return

    def days(row: int, month: str = "month", day: str = "day") -> int:
        return 372 * int(dates[row]["year"]) + 31 * int(dates[row][month]) + int(dates[row][day])

    middle = np.median([days(row) for row in typed])
    gains = [abs(days(row) - middle) - abs(days(row, "day", "month") - middle) for row in stored]
    if sum(gains) > 0:  # turned back, they lie nearer to the others
        raise Unclear(stored[np.argmax(gains)], _TURNED.format(quoted(cells[typed[0]])))


def read_times(cells: list[str], order: str | None) -> list[tuple[float, ...] | None]:
    """Each cell as year, month, day and seconds in UTC, which suits any calendar, or as None."""
    dates = list(map(_parts, cells))
    _settle_order(dates, order)
    _refuse_turned(cells, dates)
    return [_moment(parts) if parts else None for parts in dates]
