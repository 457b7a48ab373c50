"""A file's table as observations of the background's variables, in their units and coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Floats, Mask
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.columns import Role
from dalib.formats.tables.dates import hours_in
from dalib.formats.tables.table import Table, as_labels, taken
from dalib.formats.times import hours_of, text_of
from dalib.grids.field import Field
from dalib.grids.matching import locations
from dalib.grids.matching.variables import Converter, match
from dalib.observations.table import MODEL_LEVEL, UNKNOWN, Observations, ObsStatus, constant

_LATE = 24  # hours


def _stated(text: str, calendar: str) -> float:
    try:
        return hours_of(read_times([text], None)[0] or (), calendar)
    except (Unclear, ValueError, TypeError, IndexError):
        detail = f"analysis_time is {quoted(text)}, but a time such as 2024-03-01T06:00 is needed."
        raise InputError(detail, field="analysis_time") from None


@dataclass(frozen=True)
class Clock:
    """The background's time, against which the times of a table are read."""

    calendar: str
    origin: float | None  # the analysis time, in hours
    has_axis: bool  # whether the background has several times
    needed_by: str | None  # an option that needs every observation's time
    warns_if_late: bool

    @classmethod
    def of(
        cls, fields: Sequence[Field], stated: str | None, needed_by: str | None, warns: bool
    ) -> "Clock":
        times = [field.coordinates["time"] for field in fields if "time" in field.coordinates]
        calendar = times[0].units if times else "standard"
        origin = max((float(np.nanmax(time.values)) for time in times), default=None)
        origin = origin if stated is None else _stated(stated, calendar)
        has_axis = any(time.axes for time in times)
        warns = warns and origin is not None and not has_axis
        return cls(calendar, origin, has_axis, needed_by, warns)

    def check_background(self, fields: Sequence[Field], notices: dict[str, str]) -> None:
        """Warns if a background of one time is not of the analysis time."""
        valid_at = Clock.of(fields, None, None, False).origin
        if valid_at is None or self.origin is None or self.has_axis:
            return
        if abs(valid_at - self.origin) > 1 / 60:
            notices["background_time_differs"] = (
                f"The members are of {text_of(valid_at, self.calendar)}, but this cycle is of "
                f"{text_of(self.origin, self.calendar)}. Check that the model has run."
            )

    def _warn_if_late(self, table: Table, hours: Floats, notices: dict[str, str]) -> None:
        assert self.origin is not None
        gap = np.abs(hours - self.origin)
        if (late := gap > _LATE).any():
            notices["far_in_time"] = (
                f"{late.sum():,} observations are more than {_LATE} hours, and up to "
                f"{gap[late].max() / 24:,.1f} days, from the background's time, "
                f"{text_of(self.origin, self.calendar)}. They were used all the same: see time_window. "
                f"The first is {table.where(int(np.argmax(late)))}."
            )

    def _of_undated(self, table: Table, undated: Mask, notices: dict[str, str]) -> None:
        need = f"a time of the {self.calendar} calendar, such as 2024-03-01T06:00, is needed."
        role: Role = "date" if "date" in table else "time"
        is_empty = np.zeros(len(table), np.bool_)
        if role in table and isinstance(table.columns[table.roles[role]], list):
            is_empty = table.labels(role).mapped(lambda cell: not cell, bool)
        if not (self.needed_by or self.has_axis):
            if (unread := undated & ~is_empty).any():
                notices["times_not_checked"] = (
                    f"{unread.sum():,} times were not understood, and so not compared with the "
                    f"background's. The first is {table.where(int(np.argmax(unread)))}."
                )
        elif role in table:
            table.reject(undated & ~is_empty, role, need)
            table.reject(undated & is_empty & bool(self.needed_by), role, need, is_gap=True)
        else:
            table.faults.add(undated, lambda row: f"{table.where(row)}: {need}")

    def hours(self, table: Table, is_open: Mask, notices: dict[str, str]) -> Floats:
        """Return the rows' times in hours since 1970, and NaN for those that are not known."""
        if self.needed_by and not table.has_times:
            detail = f"{self.needed_by} is set, but {table.name} has no times."
            raise InputError(detail, field=self.needed_by)
        if not table.has_times:
            return constant(np.nan, len(table))
        try:
            hours = hours_in(table, self.calendar)
        except InputError as error:
            if self.needed_by or self.has_axis:
                raise
            warning = f"Times were not compared with the background's. {error.detail}"
            notices["times_not_checked"] = warning
            return constant(np.nan, len(table))
        self._of_undated(table, np.isnan(hours) & is_open, notices)
        if self.warns_if_late:
            self._warn_if_late(table, np.where(is_open, hours, np.nan), notices)
        return hours


_DESCRIBED = 1000  # rows of each fault that get a reason of their own
_TOO_FAR = "It lies aloft or at depth, and the background has its variable only at the surface."


@dataclass(frozen=True)
class Matcher:
    """It turns each table of a request into observations of the background's `fields`."""

    fields: Sequence[Field]
    clock: Clock
    needs_positions: bool
    default_error: str | None  # the array that gives it, where a table does not
    notices: dict[str, str]

    def _warn(self, code: str, message: str) -> None:
        """Add to a warning, which may already speak of other files."""
        self.notices[code] = f"{self.notices.get(code, '')} {message}".strip()

    def _read_flags(self, table: Table, observations: Observations) -> None:
        """Fill the columns `evaluate_only` and `flagged`."""
        options, withheld = table.options, table.flags("evaluate_only")
        for name in options.evaluate_only:
            if not (named := [i for i, field in enumerate(self.fields) if field.answers_to(name)]):
                detail = unknown_name("variable", name, [field.name for field in self.fields])
                raise InputError(f"table.evaluate_only: {detail}", field="table.evaluate_only")
            withheld |= np.isin(observations.variable, named)
        if options.max_qc is not None and "qc" in table:
            observations.evaluate_only = withheld | (table.numbers("qc") > options.max_qc)
            return
        if table.withheld is not None:
            withheld |= table.withheld
        observations.evaluate_only = withheld
        flagged = np.zeros(len(table), np.bool_) if table.flagged is None else table.flagged
        if table.defaults.max_qc is not None:
            flagged = flagged | (table.numbers("qc") > table.defaults.max_qc)
        if (flagged := flagged & observations.is_open).any():
            observations.flagged = flagged
            self._warn(
                "flagged_by_file",
                f"{flagged.sum():,} observations have status 8, because the file's own flags reject "
                f"them. The first is {table.where(int(np.argmax(flagged)))}.",
            )
        elif "qc" in table and table.withheld is None and table.defaults.max_qc is None:
            rows = np.flatnonzero(observations.is_open)
            flags = as_labels(taken(table.columns[table.roles["qc"]], rows))
            if len({flags.names[code].strip() for code in np.unique(flags.codes)} - {""}) > 1:
                differ = f"The qc flags of {table.name} differ, but all observations were used."
                self._warn("qc_not_applied", f"{differ} See table.max_qc.")

    def _check_errors(self, table: Table, observations: Observations, converter: Converter) -> None:
        lacking = observations.is_open & np.isnan(observations.error.variance)
        roles: list[Role] = [role for role in ("error_std", "error_variance") if role in table]
        if not lacking.any():
            return
        if self.default_error is not None:
            for units, field in converter.scaled[:1]:
                self.notices["error_units"] = (
                    f"{table.name} gives {quoted(field.name)} in {quoted(units)}, but {self.default_error} "
                    f"is taken in the background's units, {quoted(field.units)}."
                )
        elif roles:
            table.reject(lacking, roles[0], "an observation needs an error.", is_gap=True)
        else:
            name = self.fields[observations.variable[np.argmax(lacking)]].name or "its observations"
            raise InputError(
                f"{table.name} gives no error for {quoted(name)}, and neither R nor obs_std was given. "
                "Add a column error_std, or set table.errors or obs_std.",
                field="R",
            )

    def _set_aside(self, table: Table, observations: Observations) -> None:
        """Reject the rows of variables that the background lacks."""
        unmatched = (observations.variable == UNKNOWN) & np.isnan(observations.index)
        labels = table.labels("variable")
        for code in np.unique(labels.codes[unmatched]):
            if name := labels.names[code]:
                earlier = observations.unknown_names.get(name, np.zeros(0, np.int64))
                rows = unmatched & (labels.codes == code)
                observations.unknown_names[name] = np.append(earlier, np.flatnonzero(rows))
                reason = "The background lacks its variable, or table.variables sets that aside."
                observations.reject(rows, ObsStatus.SET_ASIDE, reason)
        asked = {name.lower() for name, target in table.options.variables.items() if target is None}
        if strange := [name for name in observations.unknown_names if name.lower() not in asked]:
            message = (
                f"{table.name} has {quoted(strange, 200)}, which the background lacks. Map or set aside "
                "each with table.variables."
            )
            if unmatched.all():
                raise InputError(message, field="observations")
            self._warn("variables_set_aside", f"{message} They have status 9.")

    def _reject_bad_records(self, table: Table, observations: Observations, present: Mask) -> None:
        is_dismissed = (observations.status != 0) | observations.flagged
        bad, warning = table.faults.settle(present & ~is_dismissed, is_dismissed)
        if not warning:
            return
        self._warn("bad_records", warning)
        reasons: dict[int, str] = {}
        for fault in reversed(table.faults.listed):
            rows = fault.rows[bad[fault.rows]].tolist()
            if len(rows) > _DESCRIBED:
                reasons |= dict.fromkeys(rows, f"It is bad as this is: {fault.describe(rows[0])}")
            reasons |= {row: fault.describe(row) for row in rows[:_DESCRIBED]}
        observations.reject(bad, ObsStatus.BAD_RECORD, "{}", reasons)

    def observations(self, table: Table) -> Observations:
        matched = match(table, self.fields, self.notices, *locations.heights_told(table))
        converter, location = Converter(matched), locations.horizontal_location(matched)
        observations = Observations.of(
            converter.values(),
            Covariance(converter.variance()),
            variable=matched.variable,
            location=location,
            level_kind=np.full(len(table), MODEL_LEVEL, np.int8),
            index=table.numbers("obs_index"),
        )
        self._set_aside(table, observations)
        observations.reject(matched.too_far & matched.present, ObsStatus.OUTSIDE_DOMAIN, _TOO_FAR)
        self._read_flags(table, observations)
        locations.set_levels(matched, observations)
        if self.needs_positions:
            locations.require_positions(matched, observations)
        self._check_errors(table, observations, converter)
        location["time"] = self.clock.hours(table, observations.is_open, self.notices)
        self._reject_bad_records(table, observations, matched.present)
        return observations
