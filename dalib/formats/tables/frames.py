"""Tables' columns with their types, for a DataFrame."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from dalib.core.errors import InputError
from dalib.core.types import Array
from dalib.formats.tables.table import NUMERIC, Table, as_labels, cells_of

_IS_A_NAME = re.compile(r"\s*(0\d|\d{16})")  # as a number, it would lose its zeros or its digits


def typed(table: Table, position: int) -> Array:
    """Return a column as numbers if that is what all its cells are, and else as text."""
    column, table = table.columns[position], table.lenient()
    role = next((role for role, at in table.roles.items() if at == position), "")
    if isinstance(column, np.ndarray):
        numbers = np.array(cells_of(column))
    else:
        labels = as_labels(column)
        is_text = role not in NUMERIC and (role or any(map(_IS_A_NAME.match, labels.names)))
        try:
            numbers = labels.codes if is_text else table.numbers_at(position, role)
        except InputError:  # its decimal mark is unclear
            is_text = True
        if is_text or table.faults.listed or np.isnan(numbers).all():
            return labels.mapped(str, object)
    is_whole = role not in NUMERIC and (numbers % 1 == 0).all() and (abs(numbers) < 2**53).all()
    return numbers.astype(np.int64) if is_whole else numbers


def stacked(by_table: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """Put the columns of tables one below the other, with NaN where a table lacks one."""
    pairs = [(each, np.full(len(next(iter(each.values()))), np.nan)) for each in by_table]
    headers = dict.fromkeys(header for columns in by_table for header in columns)
    return {h: np.concatenate([columns.get(h, gap) for columns, gap in pairs]) for h in headers}


def typed_columns(tables: Sequence[Table]) -> dict[str, Array]:
    return stacked([{h: typed(table, i) for i, h in enumerate(table.headers)} for table in tables])
