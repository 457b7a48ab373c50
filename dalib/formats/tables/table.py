"""A table of observations as any reader delivers it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import is_fill
from dalib.formats.tables.cells import Unclear, decimal_mark, read_flags, read_numbers
from dalib.formats.tables.column import Column, Labels, as_labels, cells_of, taken
from dalib.formats.tables.columns import find_roles, has_values, split_units
from dalib.formats.tables.faults import Faults
from dalib.formats.tables.options import LevelKind, Role, TableOptions
from dalib.formats.units import spelt


@dataclass(frozen=True)
class Habits:
    """What a format says of its observations, beside their columns."""

    place: str = "line"  # what a row is called
    fills: tuple[float, ...] = ()
    semicolons: bool = False  # then a point in a number may well separate thousands
    level_kind: LevelKind | None = None
    from_sea_level: bool = False  # so metres are an altitude in the air, and a depth in the sea
    is_typed: bool = True  # by a person, for whom a name that is not known is a slip
    at_surface: bool = False
    is_sheet: bool = False
    meanings: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of its variables' names


@dataclass
class Table:
    """One row for each observation."""

    name: str  # quoted, for messages
    headers: list[str]
    columns: list[Column]
    lines: Sequence[int] | Array  # where each row stands in the file
    options: TableOptions
    habits: Habits = field(default_factory=Habits)
    units: dict[int, str | Labels] = field(default_factory=dict)  # by column, or row by row
    known: dict[Role, int] | None = None  # the roles, where the headers are not to be guessed from
    flagged: Mask | None = None  # by the file's own quality control
    withheld: Mask | None = None  # and by that for comparison only
    faults: Faults = field(default_factory=Faults)
    _numbers: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def roles(self) -> dict[Role, int]:
        return find_roles(self.headers, self.options, self.name, self.known)

    @property
    def is_wide(self) -> bool:
        return self.known is None and not has_values(self.headers, self.options)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: Role) -> bool:
        return role in self.roles

    def where(self, row: int) -> str:
        return f"{self.name}, {self.habits.place} {self.lines[row]}"

    def _about(self, position: int, need: str | Callable[[int], str]) -> Callable[[int], str]:
        def describe(row: int) -> str:
            column = self.columns[position]
            one = slice(row, row + 1)
            (cell,) = column[one] if isinstance(column, list) else cells_of(taken(column, one))
            shown = quoted(cell) if isinstance(cell, str) else f"{cell:g}"
            shown = "empty" if shown.strip("' ") in ("", "nan") else shown
            cause = need if isinstance(need, str) else need(row)
            return f"{self.where(row)}: {quoted(self.headers[position])} is {shown}, but {cause}"

        return describe

    def error(self, row: int, role: Role, need: str) -> InputError:
        return InputError(self._about(self.roles[role], need)(row), field="observations")

    def reject(
        self, bad: Mask, role: Role, need: str | Callable[[int], str], is_gap: bool = False
    ) -> None:
        """These records are bad. See `Faults.settle`."""
        if bad.any():
            self.faults.add(bad, self._about(self.roles[role], need), is_gap)

    @cached_property
    def _decimal(self) -> str | None:
        numeric: tuple[Role, ...] = (
            "lat",
            "lon",
            "x",
            "y",
            "level",
            "value",
            "error_std",
            "error_variance",
        )
        columns = (self.columns[self.roles[role]] for role in numeric if role in self)
        texts = [
            c.names if isinstance(c, Labels) else c for c in columns if isinstance(c, list | Labels)
        ]
        return decimal_mark(texts, self.habits.semicolons)

    def _parsed(self, position: int, role: str) -> Array:
        column, stated = self.columns[position], self.options.decimal
        if isinstance(column, np.ndarray):
            return column
        labels = None if isinstance(column, list) else as_labels(column)
        cells = column if isinstance(column, list) else as_labels(column).names
        codes: Any = slice(None) if labels is None else labels.codes
        try:
            numbers, needs = read_numbers(cells, stated or self._decimal, stated is not None, role)
        except Unclear as unclear:
            row = unclear.row if labels is None else int(np.argmax(codes == unclear.row))
            raise InputError(
                self._about(position, unclear.need)(row), field="observations"
            ) from None
        if needs:
            cell_of = np.arange(len(cells))[codes]
            describe = self._about(position, lambda row: needs[cell_of[row]])
            self.faults.add(np.isin(cell_of, list(needs)), describe, hides_value=role == "value")
        return numbers[codes]

    def numbers_at(self, position: int, role: str = "") -> Array:
        """NaN where a cell is empty, a declared fill value or no number. They are not to be changed."""
        if position not in self._numbers:
            numbers = self._parsed(position, role)
            numbers = numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)
            infinite = np.isinf(numbers)
            self.faults.add(
                infinite, self._about(position, "it must be finite."), hides_value=role == "value"
            )
            unknown = infinite | is_fill(numbers, self.habits.fills)
            self._numbers[position] = (
                np.where(unknown, np.nan, numbers) if unknown.any() else numbers
            )
        return self._numbers[position]

    def numbers(self, role: Role) -> Floats:
        """All NaN if the column is absent."""
        if role not in self:
            return np.broadcast_to(np.nan, len(self))
        return self.numbers_at(self.roles[role], role).astype(np.float64, copy=False)

    def labels(self, role: Role) -> Labels:
        if role not in self:
            return Labels.same("", len(self))
        labels = as_labels(self.columns[self.roles[role]])
        return Labels(labels.codes, [name.strip() for name in labels.names])

    def flags(self, role: Role) -> Mask:
        labels = self.labels(role)
        flags = read_flags(labels.names)[labels.codes]
        self.reject(flags < 0, role, "it must be true or false, 1 or 0, or empty.")
        return flags > 0

    def units_of(self, role: Role) -> Labels:
        """For each row, the units that the request or the file gives to a column; "" where neither does."""
        if role not in self:
            return Labels.same("", len(self))
        position = self.roles[role]
        units = stated_units(self.headers[position], self.options, self.units.get(position))
        return Labels.same(units, len(self)) if isinstance(units, str) else units


def stated_units(header: str, options: TableOptions, of_file: str | Labels | None) -> Any:
    given = options.for_header(options.units, header)
    if given is None and isinstance(of_file, Labels):
        return of_file
    found = next(
        (u for u in (given, of_file, split_units(header)[1]) if isinstance(u, str) and spelt(u)), ""
    )
    return found.strip()
