"""The analysis time, and the times of the background and the observations beside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Mask
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.columns import Role
from dalib.formats.tables.dates import hours_in
from dalib.formats.tables.table import Table
from dalib.formats.times import hours_of, text_of
from dalib.grids.field import Field
from dalib.observations.table import Observations, constant, hashes_of

WINDOW = (3.0, 3.0)  # hours before and after the analysis time, unless the request says otherwise
_SAME_TIME = 1 / 60  # hours
_NO_WINDOW = "To use observations whatever their time, set time_window to null."


def _stated(text: str, calendar: str) -> float:
    try:
        return hours_of(read_times([text], None)[0] or (), calendar)
    except (Unclear, ValueError, TypeError, IndexError):
        detail = f"analysis_time is {quoted(text)}, but a time such as 2024-03-01T06:00 is needed."
        raise InputError(detail, field="analysis_time") from None


@dataclass(frozen=True)
class Clock:
    """The background's time, against which the times of a table are read. All are in hours."""

    calendar: str
    origin: float | None  # the analysis time
    span: tuple[float, float] | None  # the background's first and last time
    has_axis: bool  # whether the background has several times
    needed_by: str | None  # an option that needs every observation's time
    is_default: bool  # whether the request leaves it to the defaults which times count

    @classmethod
    def of(
        cls, fields: Sequence[Field], stated: str | None, needed_by: str | None, is_default: bool
    ) -> "Clock":
        times = [field.coordinates["time"] for field in fields if "time" in field.coordinates]
        calendar, span = times[0].units if times else "standard", None
        if times:
            every = np.concatenate([time.values for time in times], axis=None)
            span = float(np.nanmin(every)), float(np.nanmax(every))
        origin = _stated(stated, calendar) if stated is not None else span[1] if span else None
        return cls(calendar, origin, span, any(time.axes for time in times), needed_by, is_default)

    @property
    def has_window(self) -> bool:
        """Whether WINDOW applies. A background of several times is its own window."""
        return self.is_default and self.origin is not None and not self.has_axis

    def in_words(self, *hours: float) -> str:
        """Return a time, or the span of several."""
        ends = sorted({min(hours), max(hours)})
        return " to ".join(text_of(end, self.calendar) for end in ends)

    def check_background(self, notices: dict[str, str]) -> None:
        """Note a background that is not of the analysis time."""
        if self.span is None or self.origin is None:
            return
        if not self.span[0] - _SAME_TIME <= self.origin <= self.span[1] + _SAME_TIME:
            notices["background_time_differs"] = (
                f"The members are of {self.in_words(*self.span)}, but the analysis is of "
                f"{self.in_words(self.origin)}. Check that the model has run."
            )

    def check_undated_background(self, observations: Observations, notices: dict[str, str]) -> None:
        """Note observations that span more than a window, where no time says which of them count."""
        if self.origin is not None or not self.is_default:
            return
        hours = observations.location["time"]
        rows = np.flatnonzero(observations.is_open & ~np.isnan(hours))
        if not len(rows) or np.ptp(hours := hours[rows]) <= sum(WINDOW):
            return
        columns = (observations.variable, observations.location["level"], *observations.place())
        keys = hashes_of(len(observations), columns)[rows]
        _, first, station = np.unique(keys, return_index=True, return_inverse=True)
        # A station's reports over days are no reports of one state. Those of different places may be.
        is_series = (np.abs(hours - hours[first][station]) > sum(WINDOW)).any()
        notices["times_not_checked" if is_series else "no_analysis_time"] = (
            f"The observations are of {self.in_words(hours.min(), hours.max())}"
            f"{', with several times at one place' * bool(is_series)}. The background states no time, "
            f"so all count as of one moment. Set analysis_time (--time). {_NO_WINDOW}"
        )

    def _reject_undated(self, table: Table, undated: Mask) -> None:
        need = f"a time of the {self.calendar} calendar, such as 2024-03-01T06:00, is needed."
        need += f" {_NO_WINDOW}" * (self.has_window and not self.needed_by)
        role: Role = "date" if "date" in table else "time"
        if role not in table:
            table.faults.add(undated, lambda row: f"{table.where(row)}: {need}")
            return
        if not undated.any():
            return
        is_empty = table.labels(role).mapped(lambda cell: not cell, bool)
        table.reject(undated & ~is_empty, role, need)
        # A column that is empty throughout is as none.
        is_needed = self.needed_by or (self.has_window and not is_empty.all())
        table.reject(undated & is_empty & bool(is_needed), role, need, is_gap=True)

    def hours(self, table: Table, is_open: Mask, notices: dict[str, str]) -> Floats:
        """Return the rows' times in hours since 1970, and NaN for those that are not known."""
        if self.needed_by and not table.has_times and len(table):
            detail = f"{self.needed_by} is set, but {table.name} has no times."
            raise InputError(detail, field=self.needed_by)
        if not table.has_times:
            return constant(np.nan, len(table))
        try:
            hours = hours_in(table, self.calendar)
        except InputError as error:
            if self.needed_by or self.has_axis:
                raise
            if self.has_window:
                cause = "Its times cannot be compared with the background's."
                notices["times_not_checked"] = f"{error.detail} {cause} {_NO_WINDOW}"
            return constant(np.nan, len(table))
        if self.needed_by or self.has_axis or self.has_window:
            self._reject_undated(table, np.isnan(hours) & is_open)
        return hours
