"""A table with a column for each variable, and how it is melted into one with a row for each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dalib.core.limits import Limits
from dalib.core.types import ALL, Array, Mask, Some
from dalib.formats.tables import columns as naming
from dalib.formats.tables.columns import FormatDefaults, Role, TableOptions, find_roles, split_units
from dalib.formats.tables.faults import BadRecords, Faults
from dalib.formats.tables.table import Categorical, Column, Table, joined, stated_units, taken

Cells = Callable[[Some], Column]  # of some records: a large file's are made only for those in use
_COMPANIONS: dict[Role, str] = {
    "error_std": "errorstd|std|sd|stddev|sigma",
    "error_variance": "errorvariance|variance",
    "qc": "qc|qcflag|flag|quality|qualityflag",
}


@dataclass(frozen=True)
class Measure:
    """One variable of the records."""

    name: str
    values: Cells
    units: str = ""
    meanings: tuple[str, ...] = ()  # standard names, the likeliest first
    beside: dict[Role, tuple[Cells, str]] = field(default_factory=dict)  # errors and qc
    flagged: Callable[[Some], Mask] | None = None
    is_padded: bool = False  # so that a missing value is no observation at all
    unless: tuple[str, ...] = ()  # the measures that say the same, and are better


@dataclass
class Wide:
    """A table with a column for each variable, whose cells are made when they are needed."""

    name: str
    measures: list[Measure]
    columns: dict[str, tuple[Cells, str]]  # the others, by header, with their units
    lines: Sequence[int] | Array
    options: TableOptions
    defaults: FormatDefaults
    known: dict[Role, str] | None = None  # headers, as in a Table
    faults: Faults = field(default_factory=Faults)
    repeated: set[str] = field(default_factory=set)  # the headers that several columns have
    limits: Limits = field(default_factory=Limits)  # on the observations that it is melted into

    @property
    def headers(self) -> list[str]:
        return [*self.columns, *(measure.name for measure in self.measures)]

    @cached_property
    def roles(self) -> dict[Role, str]:
        """The header of each role. A column that the request reads as a variable has none."""
        options, headers = self.options, list(self.columns)
        free = ["" if options.for_header(options.values, header) else header for header in headers]
        known = None
        if self.known is not None:
            known = {role: headers.index(header) for role, header in self.known.items()}
        positions = find_roles(free, options, self.name, known, is_wide=True)
        return {role: headers[at] for role, at in positions.items() if free[at]}

    @classmethod
    def of(cls, table: Table) -> "Wide":
        """Read a table that has no column of values. Any other column may be a measure."""
        options, headers, repeated = table.options, table.headers, set[str]()
        columns: dict[str, tuple[Cells, str]] = {}
        for i, header in enumerate(headers):
            if header in columns:
                repeated.add(header)
            while header in columns:
                header += "_"
            units = stated_units(header, options, table.units.get(i))
            columns[header] = partial(taken, table.columns[i]), units
        plain = {split_units(header)[0]: header for header in columns}
        wide = cls(table.name, [], columns, table.lines, options, table.defaults)
        wide.faults, wide.repeated = table.faults, repeated
        # An elevation may also be what is measured, as by a gauge.
        placing = {header for role, header in wide.roles.items() if role != "station_height"}
        for header in (header for header in columns if header not in placing):
            stem = re.escape(split_units(header)[0])
            beside = {
                role: columns[other]
                for role, endings in _COMPANIONS.items()
                for key, other in plain.items()
                if re.fullmatch(f"{stem}({endings})", key)
            }
            wide.measures.append(Measure(header, *columns[header], beside=beside))
        return wide

    def _rows_of(self, measure: Measure) -> tuple[Some, Column]:
        values = measure.values(ALL)
        if not (measure.is_padded and isinstance(values, np.ndarray)) or not np.isnan(values).any():
            return ALL, values
        return (rows := np.flatnonzero(~np.isnan(values))), values[rows]

    def _measured_columns(
        self, chosen: Sequence[Measure], rows: Sequence[Some], values: Sequence[Column]
    ) -> dict[Role, tuple[Column, Any]]:
        codes = np.repeat(np.arange(len(chosen), dtype=np.int16), list(map(len, values)))
        units = [stated_units(m.name, self.options, m.units) for m in chosen]
        columns: dict[Role, tuple[Column, Any]] = {
            "variable": (Categorical(codes, [measure.name for measure in chosen]), ""),
            "value": (joined(values), ""),
            "units": (Categorical(codes, units), ""),
        }
        if "units" in self.roles and not any(units):  # those of each record
            stated = self.columns[self.roles["units"]][0]
            columns["units"] = joined([stated(some) for some in rows]), ""
        for role in (role for role in _COMPANIONS if any(role in m.beside for m in chosen)):
            parts = [
                m.beside[role][0](some) if role in m.beside else np.full(len(cells), np.nan)
                for m, some, cells in zip(chosen, rows, values, strict=True)
            ]
            units = [m.beside.get(role, (None, ""))[1] for m in chosen]
            columns[role] = joined(parts), Categorical(codes, units)
        return columns

    def melted(self, chosen: Sequence[Measure]) -> Table:
        """One row for each observation: all records of the first measure, then of the next."""
        if twice := [measure.name for measure in chosen if measure.name in self.repeated]:
            raise naming.named_twice(self.name, twice[0])
        rows, values = zip(*map(self._rows_of, chosen), strict=True)
        self.limits.check_observations(sum(map(len, values)), self.name)
        every = np.arange(len(self.lines))
        records = rows[0] if len(rows) == 1 else np.concatenate([every[some] for some in rows])
        measured = self._measured_columns(chosen, rows, values)
        left_out = {*measured, *(measure.name for measure in chosen)}
        shared = {key: column for key, column in self.columns.items() if key not in left_out}
        headers = [*shared, *measured]
        known = {role: headers.index(key) for role, key in self.roles.items() if key in shared}
        known |= {role: headers.index(role) for role in measured}
        lines = self.lines if records is ALL else np.asarray(self.lines)[records]
        every_column = [(cells(records), units) for cells, units in shared.values()]
        columns, units = zip(*every_column, *measured.values(), strict=True)
        defaults = replace(self.defaults, meanings={m.name: m.meanings for m in chosen})
        table = Table(self.name, headers, list(columns), lines, self.options, defaults, known=known)
        table.units.update(enumerate(units))
        table.flagged = np.concatenate(list(map(_flagged, chosen, rows, map(len, values))))
        table.faults = Faults([_repeated(fault, every[records]) for fault in self.faults.listed])
        return table


def _flagged(measure: Measure, rows: Some, count: int) -> Mask:
    return measure.flagged(rows) if measure.flagged else np.zeros(count, np.bool_)


def _repeated(fault: BadRecords, records: Array) -> BadRecords:
    rows = np.flatnonzero(np.isin(records, fault.rows))
    return replace(fault, rows=rows, describe=lambda row: fault.describe(int(records[row])))


Records = Table | Wide
