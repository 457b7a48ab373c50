"""Times in a CF calendar."""

import functools
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.machine import no_warnings
from dalib.core.types import Floats

HOURS = "hours since 1970-01-01"
_PER_SECOND = {"nanoseconds": 1e9, "microseconds": 1e6, "milliseconds": 1e3}
# CDO's and ICON's absolute times, such as 19790131.75 in "day as %Y%m%d.%f".
_AS_DIGITS = re.compile(r"\s*\w+ as %Y(?P<month>%m(?P<day>%d)?)?(\.%f)?\s*", re.IGNORECASE)
_LONGEST = 8766e5  # hours, 100,000 years: beyond this a number is no time


def text_of(hours: float, calendar: str) -> str:
    return texts_of(np.array([hours]), calendar)[0][:-3]


def texts_of(hours: Floats, calendar: str) -> list[str]:
    """Write hours since 1970 as ISO 8601 to the second, or as "" if they are no time."""
    known, texts = np.abs(hours) < _LONGEST, np.full(len(hours), "", object)
    seconds = np.rint(3600 * hours[known]).astype(np.int64)
    if _is_gregorian(calendar, hours[known]):
        texts[known] = np.datetime_as_string(seconds.astype("M8[s]"))
    else:
        dates = cftime.num2date(seconds, "seconds since 1970-01-01", calendar)
        texts[known] = [date.isoformat() for date in dates]
    return texts.tolist()


def hours_of(moment: tuple[float, ...], calendar: str) -> float:
    """Year, month, day and seconds as hours since 1970. Raises ValueError for no such day."""
    return _midnight(*map(int, moment[:3]), calendar) + moment[3] / 3600


@functools.lru_cache(4096)
def _midnight(year: int, month: int, day: int, calendar: str) -> float:
    with no_warnings():  # of the year 0
        date = cftime.datetime(year, month, day, calendar=calendar)
        return float(cftime.date2num(date, HOURS, calendar))


def _period(digits: int, has_month: bool, has_day: bool, calendar: str) -> tuple[float, float]:
    """The start and the length in hours of the day, month or year that these digits name."""
    if has_day:
        return _midnight(digits // 10000, digits // 100 % 100, digits % 100, calendar), 24
    year, month = divmod(digits, 100) if has_month else (digits, 1)
    following = (year, month + 1) if has_month and month < 12 else (year + 1, 1)
    start = _midnight(year, month, 1, calendar)
    return start, _midnight(*following, 1, calendar) - start


def _of_digits(values: Floats, has_month: bool, has_day: bool, calendar: str) -> Floats:
    """Hours since 1970, to the second, of dates that are numbers. What is no date gives NaN."""
    whole, codes = np.unique(np.floor(values), return_inverse=True)
    periods = np.full((len(whole), 2), np.nan)
    for i, digits in enumerate(whole):
        with suppress(ValueError, OverflowError):
            periods[i] = _period(int(digits), has_month, has_day, calendar)
    start, length = periods[codes.ravel()].T.reshape(2, *values.shape)
    return start + np.rint(3600 * length * np.modf(values)[0]) / 3600


def _is_gregorian(calendar: str, hours: Floats) -> bool:
    """The standard calendar is the Julian before October 1582."""
    is_standard = calendar.lower() in ("standard", "gregorian") and not (hours < -3.39e6).any()
    return is_standard or calendar.lower() == "proleptic_gregorian"


@dataclass(frozen=True)
class TimeAxis:
    units: str
    calendar: str

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "TimeAxis | None":
        units = str(attrs.get("units", ""))
        is_time = " since " in units or _AS_DIGITS.fullmatch(units)
        return cls(units, str(attrs.get("calendar", "standard"))) if is_time else None

    def _as_hours(self, values: Floats) -> Floats:
        if form := _AS_DIGITS.fullmatch(self.units):
            return _of_digits(values, bool(form["month"]), bool(form["day"]), self.calendar)
        step, _, epoch = self.units.partition(" since ")
        epoch, per_second = epoch.strip("() "), _PER_SECOND.get(step.strip())  # MADIS has brackets
        try:
            units = f"{'seconds' if per_second else step} since {epoch}"
            origin, later = cftime.num2date([0, 1], units, self.calendar)
            start = float(cftime.date2num(origin, HOURS, self.calendar))
        except (ValueError, OverflowError, TypeError, KeyError) as error:
            detail = f"Times in {quoted(self.units)} cannot be read: {quoted(str(error), 120)}."
            raise InputError(detail) from None
        with np.errstate(over="ignore"):
            return start + values * ((later - origin).total_seconds() / (per_second or 1)) / 3600

    def _in_calendar(self, hours: Floats, calendar: str) -> Floats:
        days, codes = np.unique(hours // 24, return_inverse=True)
        moved = np.full(len(days), np.nan)
        for i in np.flatnonzero(~np.isnan(days)):
            date = cftime.num2date(24 * days[i], HOURS, self.calendar)
            with suppress(ValueError):
                moved[i] = _midnight(date.year, date.month, date.day, calendar)
        return moved[codes].reshape(hours.shape) + hours % 24

    def to_hours(self, values: Floats, calendar: str = "", strictly: bool = True) -> Floats:
        """Convert to hours since 1970: in another calendar, to those of the same dates.

        What is no date there is an error, or if not `strictly`, NaN.
        """
        hours = values if self.units == HOURS else self._as_hours(np.asarray(values, np.float64))
        if (is_wild := np.abs(hours) >= _LONGEST).any():
            hours = np.where(is_wild, np.nan, hours)
        calendar = calendar or self.calendar
        both = {calendar, self.calendar}
        if len(both) > 1 and not all(_is_gregorian(name, hours) for name in both):
            hours = self._in_calendar(hours, calendar)
        if strictly and (np.isnan(hours) & np.isfinite(values)).any():
            detail = f"Some times in {quoted(self.units)} are no dates of the {quoted(calendar)} calendar."
            raise InputError(detail)
        return hours
