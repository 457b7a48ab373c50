"""Which variable each observation is of, and its value in that variable's units."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Array, Floats, Mask
from dalib.formats.tables.columns import Role, TableOptions, split_units
from dalib.formats.tables.table import Categorical, Table
from dalib.formats.tables.wide import Measure, Wide
from dalib.formats.units import conversion, spelt
from dalib.grids.field import TURNED, Field, sole_field
from dalib.grids.standard_names import (
    ABSOLUTE,
    CONSERVATIVE,
    IN_SITU,
    POTENTIAL,
    PRACTICAL,
    SALINITY,
)
from dalib.observations.table import UNKNOWN

_OF_SEA = ("sea_surface_temperature", POTENTIAL, IN_SITU)
_OF_SALT = (SALINITY, PRACTICAL)
_SYNONYMS: dict[str, tuple[str, ...]] = dict.fromkeys(_OF_SALT, _OF_SALT)
_STAND_INS = {  # which count only where nothing has the name itself
    "sea_surface_temperature": _OF_SEA,
    "sea_surface_foundation_temperature": _OF_SEA,
    "sea_surface_subskin_temperature": _OF_SEA,
    "sea_surface_salinity": _OF_SALT,
}
_OF_WATER = {IN_SITU, POTENTIAL, CONSERVATIVE, ABSOLUTE, *_OF_SALT}
# Where a background only derives one of these, a feed's plainer measure of the same counts instead.
_FOLLOWS_FROM = {
    "dew_point_temperature": {"specific_humidity", "relative_humidity", "humidity_mixing_ratio"},
    "virtual_temperature": {"air_temperature"},
}
_ALONG_GRID = re.compile(r"(^|_)[xy]_(wind|velocity)$")  # standard names
_FEWEST_VALUES, _MOST_DIGITS = 5, 4  # for a table to show how it was rounded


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
    names = [other for name in names for other in (name, *_SYNONYMS.get(name, ()))]
    stand_ins = [other for name in names for other in _STAND_INS.get(name, ())]
    return list(dict.fromkeys(names + stand_ins))


def answering(names: Sequence[str], fields: Sequence[Field]) -> list[int]:
    """Return the positions of the fields that the likeliest name stands for."""
    lowered = set(map(str.lower, names))
    if made := [i for i, f in enumerate(fields) if f.operator and f.aliases[0].lower() in lowered]:
        return made[:1]
    # A derived variable's alias is the name of its source, which only options may use for it.
    fields = [replace(field, aliases=()) if field.parts else field for field in fields]
    for name in names:
        exact = [i for i, field in enumerate(fields) if field.name == name and not field.parts]
        if named := exact or [i for i, field in enumerate(fields) if field.answers_to(name)]:
            turned = {f.name: i for i, f in enumerate(fields) if not _ALONG_GRID.search(name)}
            return sorted({turned.get(fields[i].name + TURNED, i) for i in named})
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
    matched, with_error, meant = {}, {}, {}
    for measure in wide.measures:
        found = answering(names_for(measure.name, measure.meanings, options), fields)
        if found or _mapped(measure.name, options):
            matched[measure.name], meant[measure.name] = measure, [fields[i] for i in found]
            if _has_error(measure, wide, [fields[i] for i in found]):
                with_error[measure.name] = measure
    if options.errors and not has_default_error:  # which then say what is wanted
        matched = with_error or matched
    observed = {field.standard_name for name in matched for field in meant[name]}
    for name in [name for name in matched if not _mapped(name, options)]:
        derived = (field.standard_name for field in meant[name] if field.parts)
        if any(observed & _FOLLOWS_FROM.get(each, set()) for each in derived):
            del matched[name]
    return [m for k, m in matched.items() if not matched.keys() & m.unless or _mapped(k, options)]


_SALINITY = ("so", "sn", "sos", "sss", "salt", "psal")


def is_salinity(field: Field) -> bool:
    return "salin" in (field.standard_name + field.name).lower() or field.name.lower() in _SALINITY


def _or_else(first: Categorical, second: Categorical) -> Categorical:
    """The units of `first` in the rows where it states any, and elsewhere those of `second`."""
    is_stated = first.mapped(spelt, bool)
    if is_stated.all() or not is_stated.any():
        return first if is_stated.all() else second
    codes = np.where(is_stated, first.codes, second.codes.astype(np.int32) + len(first.names))
    return Categorical(codes, first.names + second.names)


@dataclass(frozen=True)
class MatchedTable:
    """A table, with the field that each of its rows observes."""

    table: Table
    fields: Sequence[Field]
    notices: dict[str, str]
    present: Mask  # the rows that have a value
    variable: Array  # positions in `fields`, or UNKNOWN
    at_surface: Mask
    by_meaning: Mask  # the rows that give a standard name, and not their field's own

    @cached_property
    def units(self) -> Categorical:
        """Those of the values."""
        table = self.table
        named = table.options.for_header(table.options.units, table.headers[table.roles["value"]])
        of_column = table.units_of("value")
        return of_column if named else _or_else(table.labels("units"), of_column)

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

    def converting(
        self, role: Role, units: Categorical, among: Mask, how: Callable[..., Any]
    ) -> Iterator[tuple[Mask, str, Field, Any]]:
        """Yield those with what `how` gives for the two units. Where that is None, the rows are bad."""
        for rows, unit, field in self.by_units(units, among):
            if (converting := how(unit, field.units, is_salinity(field))) is None:
                need = f"its units, {quoted(unit)}, cannot be converted to {quoted(field.units)}, those of"
                advice = "If they are misstated, set table.units."
                self.table.reject(rows, role, f"{need} {quoted(field.name)}. {advice}")
            else:
                yield rows, unit, field, converting


def _doubt(field: Field, names: Sequence[str], meanings: Sequence[str]) -> str:
    """Say why a field may not be what a table's variable means, or return ""."""
    meant = [name for name in meanings if name in _OF_WATER]
    own_names = meanings if meant else names  # by which it is asked for as stored
    if not field.parts and field.name.lower() in map(str.lower, own_names):
        return ""
    if doubt := field.notes.get("doubt"):
        return doubt
    alike = {other for name in meant for other in _SYNONYMS.get(name, (name,))}
    if meant and field.standard_name in _OF_WATER - alike:
        return (
            f"it is {meant[0]}, and {quoted(field.name)} is {field.standard_name}, from which that "
            "cannot be computed here. If it lacks units, give them with the option attributes."
        )
    return ""


def _by_label(
    table: Table, fields: Sequence[Field], present: Mask
) -> Iterator[tuple[Mask, list[int], list[str], bool]]:
    """Each name's rows, the fields that answer to it, its other names, and whether it is mapped."""
    labels, known = table.labels("variable"), [field.name for field in fields]
    in_use = np.flatnonzero(np.bincount(labels.codes, minlength=len(labels.names)))
    for code in (code for code in in_use if labels.names[code]):
        label, rows = labels.names[code], labels.codes == code
        meanings = table.defaults.meanings.get(label, ())
        names = names_for(label, meanings, table.options)
        found = answering(names, fields)
        is_ambiguous = len(found) > len({bool(fields[i].level_axes) for i in found})
        is_meant = table.defaults.is_typed or _mapped(label, table.options)
        if is_ambiguous or (names and not found and is_meant and (rows & present).any()):
            choice = f"It could be any of {quoted([known[i] for i in found], 200)}."
            cause = choice if found else unknown_name("variable", names[0], known)
            need = f"it is not one analysed variable. {cause} Map it, or set it aside, with table.variables."
            raise table.error(rows, "variable", need)
        mapped = _mapped(label, table.options)
        for field in (fields[i] for i in found if (rows & present).any()):
            if doubt := _doubt(field, names, () if mapped else meanings):
                advice = "To compare it with a variable as stored, map it with table.variables."
                raise table.error(rows, "variable", f"{doubt} {advice}")
        yield rows, found, [*names, *meanings], bool(mapped)


def _note_as_stored(matched: MatchedTable, rows: Mask) -> None:
    """Note variables that no instrument observes as the model stores them."""
    for _, field in matched.by_field(rows & np.isnan(matched.table.numbers("obs_index"))):
        if field.caution:
            name = quoted(field.name)
            matched.notices["observed_as_stored"] = (
                f"{matched.table.name} observes {name}, which {field.caution} If it means {name} as "
                "stored, map its variable to that with table.variables."
            )


def match(
    table: Table, fields: Sequence[Field], notices: dict[str, str], on_surface: Mask, is_alone: bool
) -> MatchedTable:
    """Find each row's field. Its level decides between one at the surface and one with levels.

    A table that `is_alone` in its request need not name the variable of a sole operator.
    """
    present, variable = ~np.isnan(table.numbers("value")), np.full(len(table), UNKNOWN, np.int16)
    at_surface = np.full(len(table), table.defaults.at_surface)
    by_meaning, stored = np.zeros(len(table), np.bool_), [f.name for f in fields if not f.parts]
    matched = MatchedTable(table, fields, notices, present, variable, at_surface, by_meaning)
    if "variable" not in table or stored == [""]:
        sole = sole_field(fields)
        if made := [i for i, field in enumerate(fields) if field.operator]:
            sole = made[0] if len(made) == 1 and is_alone else None
            stored += [fields[i].name for i in made]
        if sole is None and "obs_index" not in table and len(table):
            raise InputError(
                f"{table.name} has no column 'variable', but the background has {quoted(stored, 200)}. "
                "Add the column, or analyse one variable with the option variables.",
                field="observations",
            )
        variable[:] = sole or 0
        _note_as_stored(matched, present)
        return matched
    named = ~np.isnan(table.numbers("obs_index"))
    for rows, found, names, is_mapped in _by_label(table, fields, present):
        named |= rows
        at_surface |= rows & any(name.startswith("sea_surface") for name in names)
        for position in sorted(found, key=lambda i: not fields[i].level_axes):
            field = fields[position]
            takes_all = bool(field.level_axes) or len(found) == 1
            variable[rows & (takes_all | at_surface | on_surface)] = position
            by_meaning |= rows & bool(
                field.parts or field.name.lower() not in map(str.lower, names)
            )
        if not (is_mapped or any(map(_ALONG_GRID.search, names))):
            _note_as_stored(matched, rows & present)
    table.reject(~named, "variable", "an observation needs a variable.", is_gap=True)
    return matched


@dataclass(frozen=True)
class Batch:
    """The observations of one variable that came in one table, and in the same units."""

    table: str  # its name, quoted
    field: Field
    units: str
    scale: float  # of a difference, from those to the field's
    rounding: float  # half of the last digit of their values, in the field's units


def _rounding(values: Floats) -> float:
    """Return half of the last digit that any of the values has, or 0 if that cannot be told."""
    values = values[np.abs(values) < 1e19]  # which leaves out the largest fills
    for digits in range(_MOST_DIGITS + 1) if len(values) >= _FEWEST_VALUES else ():
        if np.allclose(np.round(values, digits), values, rtol=2e-7, atol=0):
            return 0.5 * 10.0**-digits
    return 0.0


def _note_unstated(matched: MatchedTable, unit: str, field: Field) -> None:
    table, notices = matched.table, matched.notices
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


def converted_values(matched: MatchedTable) -> tuple[Floats, list[tuple[Mask, Batch]]]:
    """Return a table's values in the units of their fields, and each batch with its rows."""
    table, batches = matched.table, []
    values = given = table.numbers("value")
    conversions = matched.converting("value", matched.units, matched.present, conversion)
    for rows, unit, field, (scale, offset) in conversions:
        _note_unstated(matched, unit, field)
        offset = 0 if field.is_difference else offset
        of_rows = given[rows]
        rounding = abs(scale) * _rounding(of_rows[:1000])
        batches.append((rows, Batch(table.name, field, unit, scale, rounding)))
        if (scale, offset) != (1, 0):
            values = values.copy() if values is given else values
            values[rows] = of_rows * scale + offset
    return values, batches
