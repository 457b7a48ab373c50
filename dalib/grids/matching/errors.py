"""The observations' errors in their variables' units: from the request, or else from their table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.options import number_and_units
from dalib.core.types import Floats, Mask
from dalib.formats.tables.columns import Role, TableOptions
from dalib.formats.tables.table import Categorical
from dalib.formats.units import conversion, spelt, variance_scale
from dalib.grids.field import Field
from dalib.grids.matching.variables import Batch, MatchedTable, is_salinity
from dalib.observations.table import constant

_PROBES = 200  # values of a field, from which its spread is estimated
_RELATIVE = "Lognormal errors are relative, so they have no units, or are in %."


def error_scale(units: str, field: Field, of_values: str, is_relative: bool, option: str) -> float:
    """Return the factor on an error that the request states in `units`.

    A field that states no units has those `of_values`, in which its observations came.
    """
    target = "1" if is_relative else field.units if spelt(field.units) else of_values
    name = quoted(field.name or "state")
    if not spelt(target):
        cause = f"Nothing states the units of {name}. Give it some with attributes, or send a bare number."
    elif known := conversion(units, target, is_salinity(field)):
        return known[0]
    elif is_relative:
        cause = _RELATIVE
    else:
        cause = f"{name} is in {quoted(target)}. Give each variable its own with table.errors."
    raise InputError(f"{option} is in {quoted(units)}. {cause}", field=option)


def in_either_units(option: str, batch: Batch) -> str:
    """Return the message for an error that could be in a table's units or in the background's."""
    field = batch.field
    return (
        f"{batch.table} gives {quoted(field.name)} in {quoted(batch.units)}, and the background in "
        f"{quoted(field.units)}, in which {option} is taken. State the error's own units, as in "
        f"{quoted('1 ' + batch.units)}, with obs_std or table.errors."
    )


def _spread(field: Field, members: int) -> float:
    """Return the typical spread of a field, or NaN if it has none."""
    assert field.values is not None
    index = field.index_of(np.linspace(0, field.size - 1, _PROBES).astype(np.int64))
    spreads = np.std([field.values.at(index | {field.member_dim: j}) for j in range(members)], 0)
    return float(np.median(spreads[spreads > 0])) if (spreads > 0).any() else np.nan


def _called(name: str, fields: Sequence[Field], labels: Sequence[str]) -> list[list[int]]:
    """The positions of the fields, and of a table's labels, that a key of `errors` stands for."""
    answering = [i for i, field in enumerate(fields) if field.answers_to(name) or not field.name]
    called = [i for i, label in enumerate(labels) if TableOptions.for_header({name: name}, label)]
    return [answering, called]


def check_error_names(options: TableOptions, fields: Sequence[Field], labels: list[str]) -> None:
    for name in options.errors:
        if not any(_called(name, fields, labels)):
            detail = unknown_name("variable", name, [field.name for field in fields])
            raise InputError(f"table.errors: {detail}", field="table.errors")


def _squared(source: str, target: str, of_salinity: bool) -> float | None:
    known = conversion(source, target, of_salinity)
    return None if known is None else known[0] ** 2


@dataclass(frozen=True)
class TableErrors:
    """It finds the error variances of one table's rows."""

    matched: MatchedTable
    batches: Sequence[tuple[Mask, Batch]]  # with the rows of each
    members: int
    is_relative: bool  # as lognormal errors are

    def _is_likelier_in_table_units(self, std: float, batch: Batch) -> bool:
        """Whether an error is of the ensemble's size in the table's units, and far from it as it is."""
        if batch.scale == 1 or self.is_relative:
            return False
        ratio = std / _spread(batch.field, self.members)
        return bool(abs(np.log(ratio)) > abs(np.log(ratio * batch.scale)) + np.log(3))

    def requested(self) -> Floats:
        """Return those of `table.errors`, and NaN for the other rows."""
        matched, table = self.matched, self.matched.table
        variance, labels = constant(np.nan, len(table)), table.labels("variable")
        for name, given in table.options.errors.items():
            answering, called = _called(name, matched.fields, labels.names)
            named = np.isin(matched.variable, answering) | np.isin(labels.codes, called)
            std, units = number_and_units(given, "table.errors")
            variance = np.where(named, std**2, variance)
            for rows, batch in self.batches:
                if not (rows := rows & named).any():
                    continue
                if units:
                    target = batch.field, batch.units, self.is_relative
                    variance[rows] *= error_scale(units, *target, "table.errors") ** 2
                elif self._is_likelier_in_table_units(std, batch):
                    matched.notices["error_units"] = in_either_units("table.errors", batch)
        return variance

    def _of_column(
        self, role: Role, how: Callable[..., Any], among: Mask, of_values: Categorical
    ) -> Floats:
        """Return a column of errors as variances. One that states no units has those of its value."""
        matched, table = self.matched, self.matched.table
        if role not in table:
            return table.numbers(role)
        given, of_column = table.numbers(role), table.units_of(role)
        table.reject(given <= 0, role, "it must be positive.")
        variance = given**2 if role == "error_std" else given.copy()
        has_error, is_stated = among & (given > 0), of_column.mapped(spelt, bool)
        if self.is_relative:
            for rows, units, _ in matched.by_units(of_column, has_error & is_stated):
                if (factor := how(units, "1", False)) is None:
                    raise table.error(rows, role, f"it is in {quoted(units)}. {_RELATIVE}")
                variance[rows] *= factor
        else:
            own = matched.converting(role, of_column, has_error & is_stated, how)
            shared = matched.converting(role, of_values, has_error & ~is_stated, _squared)
            for rows, _, _, factor in (*own, *shared):
                variance[rows] *= factor
        table.reject((variance < 1e-300) | (variance > 1e300), role, "it is beyond all use.")
        return variance

    def with_table(self, variance: Floats) -> Floats:
        """Fill the gaps among the `requested` variances with the table's own, where it has any."""
        table, units = self.matched.table, self.matched.units
        left = self.matched.present & np.isnan(variance)
        of_std = self._of_column("error_std", _squared, left, units)
        stated = self._of_column("error_variance", variance_scale, left, units)
        if "error_std" in table and "error_variance" in table:
            need = "that is not the square of the error_std beside it."
            table.reject(left & (np.abs(of_std - stated) > 0.02 * stated), "error_variance", need)
        for column in (of_std, stated):
            if column.strides != (0,):  # as an absent one has
                variance = np.where(np.isnan(variance), column, variance)
        return variance
