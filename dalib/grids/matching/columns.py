"""The tables' further columns, such as `footprint`, which only an operator or a bias has use for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.report import add_warning
from dalib.core.types import Floats, Ints, Mask
from dalib.formats.tables.columns import named_twice, split_units
from dalib.formats.tables.table import Categorical, Table, as_labels, joined
from dalib.formats.units import conversion
from dalib.grids.matching.variables import Batch
from dalib.observations.table import Observations, ObsStatus

_DESCRIBED = 1000  # rows of each fault that get a reason of their own


def reject_bad_records(
    table: Table, observations: Observations, present: Mask, notices: dict[str, str], start: int = 0
) -> None:
    """Settle a table's faults among its `present` rows, which begin at `start` in `observations`."""
    here = slice(start, start + len(table))
    is_dismissed = (observations.status[here] != 0) | observations.flagged[here]
    bad, warning = table.faults.settle(present & ~is_dismissed, is_dismissed)
    if not warning:
        return
    add_warning(notices, "bad_records", warning)
    reasons: dict[int, str] = {}
    for fault in reversed(table.faults.listed):
        rows = fault.rows[bad[fault.rows]].tolist()
        if len(rows) > _DESCRIBED:
            like_first = f"It is bad as this is: {fault.describe(rows[0])}"
            reasons |= dict.fromkeys((start + row for row in rows), like_first)
        reasons |= {start + row: fault.describe(row) for row in rows[:_DESCRIBED]}
    failed = np.zeros(len(observations), np.bool_)
    failed[here] = bad
    observations.reject(failed, ObsStatus.BAD_RECORD, "{}", reasons)


def _position(table: Table, name: str) -> int | None:
    """Find a header in any case and spelling, with or without its units."""
    wanted = split_units(name)[0]
    found = [i for i, header in enumerate(table.headers) if split_units(header)[0] == wanted]
    if len(found) > 1:
        raise named_twice(table.name, table.headers[found[0]])
    return found[0] if found else None


def channels_of(table: Table) -> Categorical:
    """Return each row's channel, or "". A whole number is the same however it is written."""
    if (position := _position(table, "channel")) is None:
        return Categorical.same("", len(table))
    labels = as_labels(table.columns[position])
    return Categorical(labels.codes, [name.strip().removesuffix(".0") for name in labels.names])


@dataclass(frozen=True)
class Columns:
    """It reads a column of all tables, for the `rows` (p,) of their `observations` that need it.

    A row whose cell is of no use becomes a bad record. `needed_by` is for the message about a table
    that lacks the column. Without it, the column may be absent and its cells empty.
    """

    tables: Sequence[Table]
    observations: Observations
    notices: dict[str, str]
    batches: Sequence[Batch] = ()
    read: list[Floats] = field(default_factory=list)  # all so far, which tell rows from each other

    def names(self, rows: Mask) -> set[str]:
        """Return the headers of these rows' tables, as `split_units` spells them."""
        tables = (table for table, here in self._tables() if rows[here].any())
        return {split_units(header)[0] for table in tables for header in table.headers}

    def _tables(self) -> Iterator[tuple[Table, slice]]:
        start = 0
        for table in self.tables:
            yield table.lenient(), slice(start, start := start + len(table))

    def _having(self, name: str, rows: Mask, needed_by: str) -> Iterator[tuple[Table, slice, int]]:
        """Yield each table of the rows with the column's position, and then settle its faults."""
        for table, here in self._tables():
            if rows[here].any() and (position := _position(table, name)) is not None:
                yield table, here, position
                reject_bad_records(table, self.observations, rows[here], self.notices, here.start)
            elif needed_by and (rows & self.observations.is_open)[here].any():
                detail = f"{table.name} has no column {quoted(name)}, which {needed_by} needs."
                raise InputError(detail, field="observations")

    def having(self, name: str) -> Mask:
        """Return the rows of the tables that have a column."""
        has = [_position(table, name) is not None for table in self.tables]
        return np.repeat(has, list(map(len, self.tables)))

    def reject(self, name: str, bad: Mask, need: str, is_gap: bool = False) -> None:
        """Make rows bad records because of their cell in a column, or that of their value."""
        for table, here in self._tables() if bad.any() else ():
            position = _position(table, name)
            position = table.roles["value"] if position is None else position
            table.reject_at(bad[here], position, need, is_gap)
            is_open = self.observations.is_open[here]
            reject_bad_records(table, self.observations, is_open, self.notices, here.start)

    def by_units(
        self, name: str, rows: Mask, needed_by: str = ""
    ) -> Iterator[tuple[Table, Ints, Floats, str]]:
        """Yield the rows that have a number in a column and share a table and units, with all three."""
        for table, here, position in self._having(name, rows, needed_by):
            numbers, stated = table.numbers_at(position), table.units_at(position)
            for code, units in enumerate(stated.names):
                if len(
                    some := np.flatnonzero(rows[here] & (stated.codes == code) & ~np.isnan(numbers))
                ):
                    yield table, here.start + some, numbers[some].astype(np.float64), units

    def numbers(
        self,
        name: str,
        rows: Mask,
        needed_by: str = "",
        units: str = "",
        within: tuple[float, float] = (-np.inf, np.inf),
        may_be_empty: bool = False,
        is_difference: bool = False,
    ) -> Floats:
        """Return a column (p,) with NaN in other rows. It is in `units`, if any are asked for."""
        values = np.full(len(rows), np.nan)
        for table, some, numbers, stated in self.by_units(name, rows, needed_by):
            if (known := conversion(stated, units)) is None:
                raise InputError(
                    f"The column {quoted(name)} of {table.name} is in {quoted(stated)}, which cannot "
                    f"be converted to {quoted(units)}. If that is misstated, set table.units.",
                    field="observations",
                )
            values[some] = numbers * known[0] + known[1] * (not is_difference)
        need = f"it must lie between {within[0]:g} and {within[1]:g} {units}".rstrip()
        self.reject(name, (values < within[0]) | (values > within[1]), f"{need}.")
        if needed_by and not may_be_empty:
            self.reject(name, rows & np.isnan(values), f"{needed_by} needs it.", is_gap=True)
        self.read.append(values)
        return values

    def labels(self, name: str, rows: Mask, needed_by: str = "") -> Categorical:
        """Return a column (p,) as text, which is "" in the tables that none of the rows is of."""
        parts = {here.start: Categorical.same("", len(table)) for table, here in self._tables()}
        for table, here, position in self._having(name, rows, needed_by):
            cells = as_labels(table.columns[position])
            parts[here.start] = labels = Categorical(cells.codes, [n.strip() for n in cells.names])
            if needed_by:
                is_empty = ~labels.mapped(bool, bool)
                table.reject_at(is_empty, position, f"{needed_by} needs it.", is_gap=True)
        # Joining gives equal names one code.
        labels = as_labels(joined([*parts.values(), Categorical.same("", 0)]))
        self.read.append(labels.codes.astype(np.float64))
        return labels
