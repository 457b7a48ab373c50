"""Records that each hold several variables, as a table with one row for each observation."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dalib.core.errors import InputError, unknown_name
from dalib.core.types import ALL, Array, Mask, Some
from dalib.formats.tables.column import Column, Labels, joined, taken
from dalib.formats.tables.columns import find_roles, split_units
from dalib.formats.tables.faults import Fault, Faults
from dalib.formats.tables.options import Role, TableOptions
from dalib.formats.tables.table import Habits, Table, stated_units

Cells = Callable[[Some], Column]  # of some records: a large file's are made only for those in use
_COMPANIONS: dict[Role, str] = {
    "error_std": "errorstd|std|sd|stddev|sigma",
    "error_variance": "errorvariance|variance",
    "qc": "qc|qcflag",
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
    name: str
    measures: list[Measure]
    columns: dict[str, tuple[Cells, str]]  # the others, by header, with their units
    lines: Sequence[int] | Array
    options: TableOptions
    habits: Habits
    known: dict[Role, str] | None = None  # headers, as in a Table
    faults: Faults = field(default_factory=Faults)

    @property
    def headers(self) -> list[str]:
        return [*self.columns, *(measure.name for measure in self.measures)]

    @cached_property
    def roles(self) -> dict[Role, str]:
        """By header. A column that the request reads as a variable has no other part."""
        options, headers = self.options, list(self.columns)
        free = ["" if options.for_header(options.values, header) else header for header in headers]
        known = (
            None if self.known is None else {r: headers.index(key) for r, key in self.known.items()}
        )
        found = find_roles(free, options, self.name, known, is_wide=True)
        return {role: headers[at] for role, at in found.items() if free[at]}

    @classmethod
    def of(cls, table: Table) -> "Wide":
        """From a table that has no column of values. Any other column may be a measure."""
        options, headers = table.options, table.headers
        columns: dict[str, tuple[Cells, str]] = {}
        for i, header in enumerate(headers):
            while header in columns:
                header += "_"
            units = stated_units(header, options, table.units.get(i))
            columns[header] = partial(taken, table.columns[i]), units
        plain = {split_units(header)[0]: header for header in columns}
        wide = cls(table.name, [], columns, table.lines, options, table.habits, None, table.faults)
        for header in (header for header in columns if header not in wide.roles.values()):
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

    def _own_columns(
        self, chosen: Sequence[Measure], rows: Sequence[Some], values: Sequence[Column]
    ) -> dict[Role, tuple[Column, Any]]:
        codes = np.repeat(np.arange(len(chosen), dtype=np.int16), list(map(len, values)))
        units = [stated_units(m.name, self.options, m.units) for m in chosen]
        own: dict[Role, tuple[Column, Any]] = {
            "variable": (Labels(codes, [measure.name for measure in chosen]), ""),
            "value": (joined(values), ""),
            "units": (Labels(codes, units), ""),
        }
        if "units" in self.roles and not any(units):  # those of each record
            stated = self.columns[self.roles["units"]][0]
            own["units"] = joined([stated(some) for some in rows]), ""
        for role in (role for role in _COMPANIONS if any(role in m.beside for m in chosen)):
            parts = [
                m.beside[role][0](some) if role in m.beside else np.full(len(cells), np.nan)
                for m, some, cells in zip(chosen, rows, values, strict=True)
            ]
            own[role] = (
                joined(parts),
                Labels(codes, [m.beside.get(role, (None, ""))[1] for m in chosen]),
            )
        return own

    def melted(self, chosen: Sequence[Measure]) -> Table:
        """All records of the first measure, and then those of the next."""
        rows, values = zip(*map(self._rows_of, chosen), strict=True)
        records: Some = rows[0]
        every = np.arange(len(self.lines))
        if len(chosen) > 1:
            records = np.concatenate([every[some] for some in rows])
        own = self._own_columns(chosen, rows, values)
        left_out = {*own, *(measure.name for measure in chosen)}
        shared = {
            header: column for header, column in self.columns.items() if header not in left_out
        }
        headers = [*shared, *own]
        known = {role: headers.index(key) for role, key in self.roles.items() if key in shared}
        flags = [
            m.flagged(r) if m.flagged else np.zeros(len(v), np.bool_)
            for m, r, v in zip(chosen, rows, values, strict=True)
        ]
        lines = self.lines if records is ALL else np.asarray(self.lines)[records]
        return Table(
            self.name,
            headers,
            [
                *(cells(records) for cells, _ in shared.values()),
                *(cells for cells, _ in own.values()),
            ],
            lines,
            self.options,
            replace(self.habits, meanings={measure.name: measure.meanings for measure in chosen}),
            dict(enumerate(units for _, units in (*shared.values(), *own.values()))),
            known | {role: headers.index(role) for role in own},
            np.concatenate(flags),
            faults=Faults([_repeated(f, every[records]) for f in self.faults.found]),
        )


def _repeated(fault: Fault, records: Array) -> Fault:
    rows = np.flatnonzero(np.isin(records, fault.rows))
    return replace(fault, rows=rows, describe=lambda row: fault.describe(int(records[row])))


def refuse_unknown_headers(options: TableOptions, headers: Sequence[str]) -> None:
    """Each that the request names must be in one of its files."""
    named = {"values": options.values, "units": options.units, "columns": options.columns.values()}
    for option, keys in named.items():
        for key in keys:
            if not any(options.for_header({key: key}, header) for header in headers):
                detail = f"table.{option}: {unknown_name('column', key, headers)}"
                raise InputError(detail, field=f"table.{option}")
