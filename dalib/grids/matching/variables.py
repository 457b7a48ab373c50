"""Which variable each observation is of, and its value and error in that variable's units."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Array, Floats, Mask
from dalib.formats.tables.columns import Role, TableOptions, split_units
from dalib.formats.tables.table import Categorical, Measure, Table, Wide
from dalib.formats.units import conversion, spelt, variance_scale
from dalib.grids.field import Field, sole_field
from dalib.observations.table import UNKNOWN, constant

_OF_SEA = ("sea_surface_temperature", "sea_water_potential_temperature", "sea_water_temperature")
_OF_SALT = ("sea_water_salinity", "sea_water_practical_salinity")
_STAND_INS = {
    "sea_surface_temperature": _OF_SEA,
    "sea_surface_foundation_temperature": _OF_SEA,
    "sea_surface_subskin_temperature": _OF_SEA,
    "sea_surface_salinity": _OF_SALT,
    **dict.fromkeys(_OF_SALT, _OF_SALT),
}


def _mapped(label: str, options: TableOptions) -> str | None:
    """The request's name for a table's variable: None if it is set aside, and "" for no name."""
    if named := options.for_header(options.values, label):
        return named
    lowered = {name.lower(): target for name, target in options.variables.items()}
    return options.variables.get(label, lowered.get(label.lower(), ""))


def names_for(label: str, meanings: Sequence[str], options: TableOptions) -> list[str]:
    """What the background may call a table's variable, the likeliest first."""
    mapped = _mapped(label, options)
    if mapped is None:
        return []
    bare = re.split(r"[(\[\uff08\uff3b]", label)[0].strip() if split_units(label)[1] else label
    names = [mapped] if mapped else [*meanings, label, bare]
    stand_ins = [other for name in names for other in _STAND_INS.get(name, ())]
    return list(dict.fromkeys(names + stand_ins))


def _answering(names: Sequence[str], fields: Sequence[Field]) -> list[int]:
    for name in names:
        exact = [i for i, field in enumerate(fields) if field.name == name and not field.parts]
        if answering := exact or [i for i, field in enumerate(fields) if field.answers_to(name)]:
            return answering
    return []


def _has_error(measure: Measure, wide: Wide, fields: Sequence[Field]) -> bool:
    in_file = (measure.beside.keys() | wide.roles.keys()) & {"error_std", "error_variance"}
    named = [key for key in wide.options.errors for field in fields if field.answers_to(key)]
    by_header = wide.options.for_header(dict.fromkeys(wide.options.errors, "y"), measure.name)
    return bool(in_file or named or by_header)


def chosen_measures(wide: Wide, fields: Sequence[Field], has_default_error: bool) -> list[Measure]:
    """Return the measures that the request names, or else those that the background has."""
    options = wide.options
    if named := [m for m in wide.measures if options.for_header(options.values, m.name)]:
        return named
    matched, with_error = {}, {}
    for measure in wide.measures:
        answering = _answering(names_for(measure.name, measure.meanings, options), fields)
        if answering or _mapped(measure.name, options):
            matched[measure.name] = measure
            if _has_error(measure, wide, [fields[i] for i in answering]):
                with_error[measure.name] = measure
    if options.errors and not has_default_error:  # which then say what is wanted
        matched = with_error or matched
    return [m for k, m in matched.items() if not matched.keys() & m.unless or _mapped(k, options)]


@dataclass(frozen=True)
class MatchedTable:
    """A table, with the field that each of its rows observes."""

    table: Table
    fields: Sequence[Field]
    notices: dict[str, str]
    present: Mask  # the rows that have a value
    variable: Array  # positions in `fields`, or UNKNOWN
    at_surface: Mask
    too_far: Mask  # from the surface, for a field that has no levels

    def by_field(self, among: Mask) -> Iterator[tuple[Mask, Field]]:
        for position, field in enumerate(self.fields):
            if (rows := among & (self.variable == position)).any():
                yield rows, field

    def by_units(self, units: Categorical, among: Mask) -> Iterator[tuple[Mask, str, Field]]:
        """The rows of each pair of units and field."""
        variable, count = self.variable, len(self.fields)
        pairs = units.codes.astype(np.int32) * count + variable
        among = among & (variable >= 0)
        for pair in np.flatnonzero(np.bincount(pairs[among])).tolist():
            yield among & (pairs == pair), units.names[pair // count], self.fields[pair % count]


def _by_label(
    table: Table, fields: Sequence[Field], present: Mask
) -> Iterator[tuple[Mask, list[int], list[str]]]:
    """The rows of each name, the fields that answer to it, and the names that it goes by."""
    labels, known = table.labels("variable"), [field.name for field in fields]
    in_use = np.flatnonzero(np.bincount(labels.codes, minlength=len(labels.names)))
    for code in (code for code in in_use if labels.names[code]):
        label, rows = labels.names[code], labels.codes == code
        meanings = table.defaults.meanings.get(label, ())
        names = names_for(label, meanings, table.options)
        answering = _answering(names, fields)
        is_ambiguous = len(answering) > len({bool(fields[i].level_axes) for i in answering})
        is_meant = table.defaults.is_typed or _mapped(label, table.options)
        if is_ambiguous or (names and not answering and is_meant and (rows & present).any()):
            choice = f"It could be any of {quoted([known[i] for i in answering], 200)}."
            cause = choice if answering else unknown_name("variable", names[0], known)
            need = f"it is not one analysed variable. {cause} Map it, or set it aside, with table.variables."
            raise table.error(rows, "variable", need)
        yield rows, answering, [*names, *meanings]


def match(
    table: Table, fields: Sequence[Field], notices: dict[str, str], on_ground: Mask, aloft: Mask
) -> MatchedTable:
    """Find each row's field. Its level decides between one at the surface and one with levels."""
    present, variable = ~np.isnan(table.numbers("value")), np.full(len(table), UNKNOWN, np.int16)
    at_surface = np.full(len(table), table.defaults.at_surface)
    too_far, stored = np.zeros(len(table), np.bool_), [f.name for f in fields if not f.parts]
    if "variable" not in table or stored == [""]:
        if (sole := sole_field(fields)) is None and "obs_index" not in table:
            raise InputError(
                f"{table.name} has no column 'variable', but the background has {quoted(stored, 200)}. "
                "Add the column, or analyse one variable with the option variables.",
                field="observations",
            )
        variable[:] = sole or 0
        return MatchedTable(table, fields, notices, present, variable, at_surface, too_far)
    named = ~np.isnan(table.numbers("obs_index"))
    for rows, answering, names in _by_label(table, fields, present):
        named |= rows
        at_surface |= rows & any(name.startswith("sea_surface") for name in names)
        for position in sorted(answering, key=lambda i: not fields[i].level_axes):
            field = fields[position]
            takes_all = bool(field.level_axes) or len(answering) == 1
            variable[rows & (takes_all | at_surface | on_ground)] = position
            # A standard name does not say that a variable is at the surface.
            is_by_name = field.name.lower() in map(str.lower, names) and not field.parts
            is_one_level = field.vertical is not None and not field.vertical.is_at_surface
            if len(answering) == 1 and not (field.level_axes or is_by_name or is_one_level):
                too_far |= rows & aloft & ~at_surface
    table.reject(~named, "variable", "an observation needs a variable.", is_gap=True)
    return MatchedTable(table, fields, notices, present, variable, at_surface, too_far)


_SALINITY = ("so", "sn", "sos", "sss", "salt", "psal")


def _is_salinity(field: Field) -> bool:
    return "salin" in (field.standard_name + field.name).lower() or field.name.lower() in _SALINITY


def _or_else(first: Categorical, second: Categorical) -> Categorical:
    """The units of `first` in the rows where it states any, and elsewhere those of `second`."""
    is_stated = first.mapped(spelt, bool)
    if is_stated.all() or not is_stated.any():
        return first if is_stated.all() else second
    codes = np.where(is_stated, first.codes, second.codes.astype(np.int32) + len(first.names))
    return Categorical(codes, first.names + second.names)


class Converter:
    """It takes a table's values and errors to the units of their fields.

    `scaled` gains the pairs of units between which a difference changes its size.
    """

    def __init__(self, matched: MatchedTable) -> None:
        self._matched, self._table, table = matched, matched.table, matched.table
        self.scaled: list[tuple[str, Field]] = []
        named = table.options.for_header(table.options.units, table.headers[table.roles["value"]])
        of_column = table.units_of("value")
        self._units = of_column if named else _or_else(table.labels("units"), of_column)

    def _each(
        self, role: Role, units: Categorical, among: Mask, how: Callable[..., Any]
    ) -> Iterator[tuple[Mask, str, Field, Any]]:
        for rows, unit, field in self._matched.by_units(units, among):
            if (converting := how(unit, field.units, _is_salinity(field))) is None:
                need = f"its units, {quoted(unit)}, cannot be converted to {quoted(field.units)}, those of"
                advice = "If they are misstated, set table.units."
                self._table.reject(rows, role, f"{need} {quoted(field.name)}. {advice}")
            else:
                yield rows, unit, field, converting

    def _note_unstated(self, unit: str, field: Field) -> None:
        table, notices = self._table, self._matched.notices
        could_state = table.known is not None and "units" in table
        if spelt(unit) and not spelt(field.units) and field.name:
            notices["units_assumed"] = (
                f"The background states no units for {quoted(field.name)}, so it was taken to be in "
                f"{quoted(unit)}, as in {table.name}. Give it units with the option attributes."
            )
        elif could_state and not spelt(unit) and spelt(field.units) not in ("", "1"):
            notices["units_assumed"] = (
                f"{table.name} states no units for its {quoted(field.name)}, so they were taken to be "
                f"the background's, {quoted(field.units)}. State them with table.units."
            )

    def values(self) -> Floats:
        values = given = self._table.numbers("value")
        conversions = self._each("value", self._units, self._matched.present, conversion)
        for rows, unit, field, (scale, offset) in conversions:
            self._note_unstated(unit, field)
            self.scaled += [(unit, field)] * (scale != 1)
            if (scale, offset) != (1, 0):
                values = values.copy() if values is given else values
                values[rows] = given[rows] * scale + offset
        return values

    def _error(self, role: Role, how: Callable[..., float | None], among: Mask) -> Floats:
        """A column of errors as variances. One that states no units has those of its value."""
        table, given = self._table, self._table.numbers(role)
        if role not in table:
            return given
        table.reject(given <= 0, role, "it must be positive.")
        variance = given**2 if role == "error_std" else given.copy()
        has_error, of_column = among & (given > 0), table.units_of(role)
        is_stated = of_column.mapped(spelt, bool)
        for rows, _, _, factor in self._each(role, of_column, has_error & is_stated, how):
            variance[rows] *= factor
        for rows, _, _, factor in self._each(role, self._units, has_error & ~is_stated, _squared):
            variance[rows] *= factor
        table.reject((variance < 1e-300) | (variance > 1e300), role, "it is beyond all use.")
        return variance

    def _requested_variance(self) -> Floats:
        table, variable = self._table, self._matched.variable
        variance, labels = constant(np.nan, len(table)), table.labels("variable")
        for name, std in table.options.errors.items():
            answering, called = _called(name, self._matched.fields, labels.names)
            rows = np.isin(variable, answering) | np.isin(labels.codes, called)
            variance = np.where(rows, std**2, variance)
        return variance

    def variance(self) -> Floats:
        """The error variances: NaN for a row to which neither the request nor the table gives one."""
        table, variance = self._table, self._requested_variance()
        left = self._matched.present & np.isnan(variance)
        of_std = self._error("error_std", _squared, left)
        stated = self._error("error_variance", variance_scale, left)
        if "error_std" in table and "error_variance" in table:
            need = "that is not the square of the error_std beside it."
            table.reject(left & (np.abs(of_std - stated) > 0.02 * stated), "error_variance", need)
        for column in (of_std, stated):
            if column.strides != (0,):  # as an absent one has
                variance = np.where(np.isnan(variance), column, variance)
        return variance


def _squared(source: str, target: str, of_salinity: bool) -> float | None:
    known = conversion(source, target, of_salinity)
    return None if known is None else known[0] ** 2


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
