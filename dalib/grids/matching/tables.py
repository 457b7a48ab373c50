"""A file's table as observations of the background's variables, in their units and coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.report import add_warning
from dalib.core.types import Mask
from dalib.ensembles.prior import looks_like_fill
from dalib.formats.tables.columns import Role
from dalib.formats.tables.table import Table
from dalib.grids.field import Field
from dalib.grids.interpolation.horizontal import Locator
from dalib.grids.matching import locations
from dalib.grids.matching.clock import Clock
from dalib.grids.matching.columns import channels_of, reject_bad_records
from dalib.grids.matching.errors import TableErrors
from dalib.grids.matching.flags import read_flags
from dalib.grids.matching.surface import Heights, SurfaceRows
from dalib.grids.matching.variables import Batch, MatchedTable, converted_values, match
from dalib.observations.table import MODEL_LEVEL, UNKNOWN, Observations, ObsStatus

_SWAPPED = "The latitudes and longitudes of its table seem to be swapped."


def _choose_channels(table: Table, observations: Observations) -> None:
    if (chosen := table.options.channels) is not None:
        names = {"", *map(str, chosen)}
        is_other = channels_of(table).mapped(lambda name: name not in names, bool)
        observations.reject(is_other, ObsStatus.SET_ASIDE, "Its channel is not in table.channels.")


@dataclass(frozen=True)
class Matcher:
    """It turns each table of a request into observations of the background's `fields`."""

    fields: Sequence[Field]
    members: int
    clock: Clock
    locator: Locator | None  # if H is made from the observations' positions
    has_default_error: bool  # in `obs_std` or `R`, which count before a table's own
    is_lognormal: bool
    has_one_table: bool
    notices: dict[str, str]
    batches: list[Batch] = field(default_factory=list)  # that the column `batch` counts

    def _withheld(self, matched: MatchedTable) -> Mask:
        """Return the rows that their table or the request has only compared."""
        table, withheld = matched.table, matched.table.flags("evaluate_only")
        for name in table.options.evaluate_only:
            if not (named := [i for i, field in enumerate(self.fields) if field.answers_to(name)]):
                detail = unknown_name("variable", name, [field.name for field in self.fields])
                raise InputError(f"table.evaluate_only: {detail}", field="table.evaluate_only")
            withheld |= np.isin(matched.variable, named)
        return withheld

    def _read_flags(self, matched: MatchedTable, observations: Observations) -> None:
        """Fill the columns `evaluate_only` and `flagged`."""
        table = matched.table
        flagged, withheld = read_flags(table, observations.is_open, self.notices)
        observations.evaluate_only = withheld | self._withheld(matched)
        if flagged.any():
            observations.flagged = flagged
            add_warning(
                self.notices,
                "flagged_by_file",
                f"{flagged.sum():,} observations have status 8, because the file's own flags reject "
                f"them. The first is {table.where(int(np.argmax(flagged)))}.",
            )

    def _check_errors(self, table: Table, observations: Observations) -> None:
        lacking = observations.is_open & np.isnan(observations.error.variance)
        roles: list[Role] = [role for role in ("error_std", "error_variance") if role in table]
        if self.has_default_error or not lacking.any():
            return
        if not roles:
            name = self.fields[observations.variable[np.argmax(lacking)]].name or "its observations"
            raise InputError(
                f"{table.name} gives no error for {quoted(name)}, and neither R nor obs_std was given. "
                "Add a column error_std, or set table.errors or obs_std.",
                field="R",
            )
        table.reject(lacking, roles[0], "an observation needs an error.", is_gap=True)

    def _mark_fills(self, table: Table, observations: Observations) -> None:
        """Fill the column `like_fill`. Where the rest of a row shows it to be one, it is missing."""
        like_fill = looks_like_fill(table.numbers("value"))
        if "fills" in table.options.skip_checks or not like_fill.any():
            return
        value, is_shown = table.numbers("value"), self.is_lognormal & (observations.value <= 0)
        is_shown |= (table.numbers("error_std") == value) | (
            table.numbers("error_variance") == value
        )
        for fault in table.faults.listed:
            is_shown[fault.rows] = True
        reason = "Its value, {:g}, is a usual fill."
        observations.reject(like_fill & is_shown, ObsStatus.MISSING, reason, value)
        observations.like_fill = like_fill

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
            add_warning(self.notices, "variables_set_aside", f"{message} They have status 9.")

    def _reject_if_swapped(self, table: Table, observations: Observations) -> None:
        if locations.are_swapped(observations.location):
            observations.reject(observations.is_open, ObsStatus.BAD_RECORD, _SWAPPED)
            self.notices["no_observations"] = (
                f"No observation of {table.name} is used: too many latitudes pass 90 degrees, and no "
                "longitude does. If they are swapped, mend its header or set table.columns."
            )

    def _with_values(self, matched: MatchedTable) -> Observations:
        """Return the rows with their values, errors and horizontal positions."""
        table, (values, batches) = matched.table, converted_values(matched)
        errors = TableErrors(matched, batches, self.members, self.is_lognormal)
        variance = errors.requested()
        if isinstance(by_channel := table.options.channels, dict):
            of_channel = channels_of(table).mapped(lambda name: by_channel.get(name, np.nan))
            variance = np.where(np.isnan(of_channel), variance, of_channel**2)
        numbers = np.zeros(len(table), np.int16)
        for rows, batch in batches:
            numbers[rows] = len(self.batches)
            self.batches.append(batch)
        return Observations.of(
            values,
            Covariance(variance if self.has_default_error else errors.with_table(variance)),
            variable=matched.variable,
            location=locations.horizontal_location(matched),
            level_kind=np.full(len(table), MODEL_LEVEL, np.int8),
            index=table.numbers("obs_index"),
            batch=numbers,
        )

    def observations(self, table: Table) -> Observations:
        heights = Heights.of(table)
        matched = match(table, self.fields, self.notices, heights.on_surface, self.has_one_table)
        observations, surface = self._with_values(matched), SurfaceRows(matched, heights)
        self._set_aside(table, observations)
        _choose_channels(table, observations)
        self._reject_if_swapped(table, observations)
        self._read_flags(matched, observations)
        locations.set_levels(matched, observations, without=surface.judged)
        if self.locator is not None:
            locations.require_positions(matched, observations)
        self._check_errors(table, observations)
        observations.location["time"] = self.clock.hours(table, observations.is_open, self.notices)
        self._mark_fills(table, observations)
        reject_bad_records(table, observations, matched.present, self.notices)
        if self.locator is not None:
            surface.relate(observations, self.locator)
        return observations
