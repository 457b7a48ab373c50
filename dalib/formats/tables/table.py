"""A table of observations with a row for each, as any reader delivers it."""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.core.report import add_warning
from dalib.core.types import Array, Floats, Mask, Some
from dalib.ensembles.prior import is_fill
from dalib.formats.tables import columns as naming
from dalib.formats.tables.cells import Unclear, decimal_mark, is_percentage, read_flag, read_numbers
from dalib.formats.tables.columns import FormatDefaults, Role, TableOptions, find_roles, split_units
from dalib.formats.tables.faults import Describe, Faults
from dalib.formats.times import texts_of
from dalib.formats.units import conversion, spelt


@dataclass(frozen=True)
class Categorical:
    """A column of text that repeats: row i holds names[codes[i]]."""

    codes: Array
    names: list[str]

    def __len__(self) -> int:
        return len(self.codes)

    def each(self) -> list[str]:
        return self.mapped(str, object).tolist()

    def mapped(self, function: Callable[[str], Any], dtype: Any = None) -> Array:
        """A function of each row's text, which is called once for each name."""
        return np.array([function(name) for name in self.names], dtype)[self.codes]

    @classmethod
    def same(cls, name: str, count: int) -> "Categorical":
        return cls(np.broadcast_to(np.int8(0), count), [name])


@dataclass(frozen=True)
class Instants:
    hours: Floats  # since 1970
    calendar: str = "proleptic_gregorian"

    def __len__(self) -> int:
        return len(self.hours)


Column = list[str] | Array | Categorical | Instants


def as_labels(column: Column) -> Categorical:
    if isinstance(column, Categorical):
        return column
    if isinstance(column, list):
        known = {cell: code for code, cell in enumerate(dict.fromkeys(column))}
        codes = np.fromiter(map(known.__getitem__, column), np.int32, len(column))
        return Categorical(codes, list(known))
    numbers = column.hours if isinstance(column, Instants) else column
    distinct, inverse = np.unique(numbers, return_inverse=True)
    if isinstance(column, Instants):
        return Categorical(inverse.astype(np.int32), texts_of(distinct, column.calendar))
    names = ["" if np.isnan(number) else str(number).removesuffix(".0") for number in distinct]
    return Categorical(inverse.astype(np.int32), names)


def taken(column: Column, rows: Some) -> Column:
    if isinstance(column, Instants):
        return Instants(column.hours[rows], column.calendar)
    if isinstance(column, np.ndarray):
        return column[rows]
    labels = as_labels(column)
    return Categorical(labels.codes[rows], labels.names)


def joined(parts: Sequence[Column]) -> Column:
    """Put columns one below the other: as text, unless all are numbers."""
    if len(parts) == 1:
        return parts[0]
    if len(numbers := [part for part in parts if isinstance(part, np.ndarray)]) == len(parts):
        return np.concatenate(numbers)
    known: dict[str, int] = {}
    codes = []
    for labels in map(as_labels, parts):
        new = np.array([known.setdefault(name, len(known)) for name in labels.names], np.int32)
        codes.append(new[labels.codes])
    return Categorical(np.concatenate(codes), list(known))


def cells_of(column: Column) -> list[Any]:
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        is_single = column.dtype == np.float32  # in which 0.1 stands for 0.1
        return (column.astype(str).astype(np.float64) if is_single else column).tolist()
    return as_labels(column).each()


NUMERIC: list[Role] = ["lat", "lon", "x", "y", "level", "value", "error_std", "error_variance"]
_NEGATIVE = {  # the hemispheres, as units or cells name them
    "lat": re.compile(r"\s*(°|deg(rees?)?)?[ _]?s(outh)?\s*", re.IGNORECASE),
    "lon": re.compile(r"\s*(°|deg(rees?)?)?[ _]?w(est)?\s*", re.IGNORECASE),
}
_OF_HEMISPHERES = re.compile(
    r"|(lat|lon|long|latitude|longitude)?(ns|ew|we|hem\w*)|(lat|lon)\w*dir"
)
_LETTERED = re.compile(r"^\s*[nsew]|[nsew]\s*$", re.IGNORECASE)


@dataclass
class Table:
    """A file's columns, with one row for each observation."""

    name: str  # quoted, for messages
    headers: list[str]
    columns: list[Column]
    lines: Sequence[int] | Array  # where each row stands in the file
    options: TableOptions
    defaults: FormatDefaults = field(default_factory=FormatDefaults)
    units: dict[int, str | Categorical] = field(default_factory=dict)  # by column, or row by row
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
        return self.known is None and not naming.has_values(self.headers, self.options)

    @property
    def date_parts(self) -> dict[str, int]:
        """The columns of the year, the month and so on, unless they have another role."""
        parts = naming.date_parts(self.headers)
        return {part: at for part, at in parts.items() if at not in self.roles.values()}

    @property
    def has_times(self) -> bool:
        return "time" in self or "date" in self or {"year", "month", "day"} <= {*self.date_parts}

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: Role) -> bool:
        return role in self.roles

    def lenient(self) -> "Table":
        """Return a copy, in which a cell that cannot be read makes no record of this one bad."""
        other = copy.copy(self)  # which keeps the roles that were found
        other.faults, other._numbers = Faults(), {}
        return other

    def where(self, row: int) -> str:
        return f"{self.name}, {self.defaults.row_word} {self.lines[row]}"

    def _about(self, position: int, need: str | Describe) -> Describe:
        def describe(row: int) -> str:
            column = self.columns[position]
            one = slice(row, row + 1)
            (cell,) = column[one] if isinstance(column, list) else cells_of(taken(column, one))
            shown = quoted(cell) if isinstance(cell, str) else f"{cell:g}"
            shown = "empty" if shown.strip("' ") in ("", "nan") else shown
            cause = need if isinstance(need, str) else need(row)
            return f"{self.where(row)}: {quoted(self.headers[position])} is {shown}, but {cause}"

        return describe

    def error(self, bad: Mask, role: Role, need: str) -> InputError:
        """Refuse the table because of the first of the `bad` cells in a column."""
        detail = self._about(self.roles[role], need)(int(np.argmax(bad)))
        return InputError(detail, field="observations")

    def reject(self, bad: Mask, role: Role, need: str | Describe, is_gap: bool = False) -> None:
        """Mark records as bad because of their cell in a column. See `Faults.settle`."""
        if bad.any():
            self.reject_at(bad, self.roles[role], need, is_gap)

    def reject_at(
        self, bad: Mask, position: int, need: str | Describe, is_gap: bool = False
    ) -> None:
        self.faults.add(bad, self._about(position, need), is_gap)

    @cached_property
    def _decimal(self) -> str | None:
        columns = (self.columns[self.roles[role]] for role in NUMERIC if role in self)
        cells = (column.names if isinstance(column, Categorical) else column for column in columns)
        texts = [column for column in cells if isinstance(column, list)]
        return decimal_mark(texts, self.defaults.semicolons)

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
            detail = self._about(position, unclear.need)(row)
            raise InputError(detail, field="observations") from None
        if needs:
            cell_of = np.arange(len(cells))[codes]
            describe = self._about(position, lambda row: needs[cell_of[row]])
            self.faults.add(np.isin(cell_of, list(needs)), describe, hides_value=role == "value")
        numbers = numbers[codes]
        if "%" in "".join(cells):
            in_percent = np.array(list(map(is_percentage, cells)))[codes] & ~np.isnan(numbers)
            numbers = np.where(in_percent, numbers * self._percent(position, role), numbers)
            need = "its units are not stated as % or 1. State them, or give a plain number."
            describe = self._about(position, need)
            self.faults.add(in_percent & np.isnan(numbers), describe, hides_value=role == "value")
        return numbers

    def _percent(self, position: int, role: str) -> Floats:
        """What 1 % is in the units of each row of a column, or NaN."""
        sources = [] if role == "value" else [self.units_at(position)]
        if role in ("value", "error_std"):
            sources += [self.labels("units"), self.units_of("value")]
        scale, is_open = np.full(len(self), np.nan), np.ones(len(self), np.bool_)
        for units in sources:
            stated = is_open & units.mapped(spelt, bool)
            scale[stated] = units.mapped(lambda to: (conversion("%", to) or (np.nan,))[0])[stated]
            is_open &= ~stated
        return scale

    def _signed(self, degrees: Floats, role: Role) -> Floats:
        """Apply a hemisphere that stands in the next column, or in this one's units."""
        position, is_negative = self.roles[role], _NEGATIVE[role].fullmatch
        after = self.headers[position + 1 : position + 2]
        if after and _OF_HEMISPHERES.fullmatch(split_units(after[0])[0]):
            in_column = as_labels(self.columns[position + 1]).mapped(is_negative, bool)
            if in_column.any():
                return np.where(in_column, -np.abs(degrees), degrees)
        if not any(map(is_negative, self.units_of(role).names)):
            return degrees
        turned = ~as_labels(self.columns[position]).mapped(_LETTERED.search, bool)
        if (degrees[turned] < 0).any() and not (degrees[turned] > 0).any():
            need = (
                "its units count to the south or west, and so would turn every sign. If the signs "
                "are right, set table.units to degrees."
            )
            raise self.error(turned & (degrees < 0), role, need)
        return np.where(turned, -degrees, degrees)

    def numbers_at(self, position: int, role: str = "") -> Array:
        """A column's numbers, not to be changed. Empty cells, fill values and text are NaN."""
        if position not in self._numbers:
            numbers = self._parsed(position, role)
            numbers = numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)
            infinite, describe = np.isinf(numbers), self._about(position, "it must be finite.")
            self.faults.add(infinite, describe, hides_value=role == "value")
            if (unknown := infinite | is_fill(numbers, self.defaults.fills)).any():
                numbers = np.where(unknown, np.nan, numbers)
            self._numbers[position] = numbers
        return self._numbers[position]

    def numbers(self, role: Role) -> Floats:
        """The numbers of the column with a role. They are all NaN if there is none."""
        if role not in self:
            return np.broadcast_to(np.nan, len(self))
        numbers = self.numbers_at(self.roles[role], role).astype(np.float64, copy=False)
        return self._signed(numbers, role) if role in _NEGATIVE else numbers

    def labels(self, role: Role) -> Categorical:
        if role not in self:
            return Categorical.same("", len(self))
        labels = as_labels(self.columns[self.roles[role]])
        return Categorical(labels.codes, [name.strip() for name in labels.names])

    def flags(self, role: Role) -> Mask:
        flags = self.labels(role).mapped(read_flag, np.int8)
        self.reject(flags < 0, role, "it must be true or false, 1 or 0, or empty.")
        return flags > 0

    def units_of(self, role: Role) -> Categorical:
        """The units that the request or the file gives a column in each row, or ""."""
        if role not in self:
            return Categorical.same("", len(self))
        return self.units_at(self.roles[role])

    def units_at(self, position: int) -> Categorical:
        units = stated_units(self.headers[position], self.options, self.units.get(position))
        return Categorical.same(units, len(self)) if isinstance(units, str) else units


def stated_units(header: str, options: TableOptions, of_file: str | Categorical | None) -> Any:
    given = options.for_header(options.units, header)
    if given is None and isinstance(of_file, Categorical):
        return of_file
    stated = (given, of_file, split_units(header)[1])
    return next((units.strip() for units in stated if isinstance(units, str) and spelt(units)), "")


def refuse_unknown_headers(options: TableOptions, headers: Sequence[str]) -> None:
    """Refuse a header that the request names and none of its files has."""
    named = {"values": options.values, "units": options.units, "columns": options.columns.values()}
    for option, keys in named.items():
        for key in keys:
            if not any(options.for_header({key: key}, header) for header in headers):
                detail = f"table.{option}: {unknown_name('column', key, headers)}"
                raise InputError(detail, field=f"table.{option}")


@dataclass(frozen=True)
class Context:
    options: TableOptions
    limits: Limits
    notices: dict[str, str]
    # Of a feed's further columns, whether an operator or a bias has use for one.
    wants: Callable[[str], bool] = lambda header: False

    def warn(self, code: str, message: str) -> None:
        add_warning(self.notices, code, message)
