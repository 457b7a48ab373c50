"""The members' files as one ensemble, whose variables are read where they lie."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.problem import Ensemble, StateVariable
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.layout import Layout, Members, by_part, positions_of
from dalib.core.mapped import block_indices, take_each
from dalib.core.types import ALL, Array, Floats, Ints, Mask, Some
from dalib.ensembles.prior import fills_with
from dalib.formats.raw import CODING, RawFile, attr, decoded, is_packed, members_of, valid_limits
from dalib.grids.conventions import PLAIN, explain
from dalib.grids.field import Field
from dalib.grids.interpolation.horizontal import Interpolation, interpolation_of
from dalib.grids.operators import OPERATORS
from dalib.grids.reading.cf import data_names, find_member_dim
from dalib.grids.reading.describing import Describer, derive_all, name_ecmwf_variables
from dalib.grids.reading.horizontal import explain_meshes
from dalib.grids.reading.joining import Joined, Named, join, not_one_grid, with_grid
from dalib.grids.reading.model_file import ModelFile

_AT_ONCE = 1 << 19  # values, which stay in the processor's cache while they are decoded


def _dry(file: ModelFile, field: Field) -> Mask | None:
    if not (mask := file.masks.get(field.name)):
        return None
    dry, here = np.empty(field.size, np.bool_), field.here(mask)
    for (some,) in block_indices(dry.shape):
        dry[some] = ~(here.at(field.index_of(positions_of(some, field.size))) > 0)
    return dry


def _typed(value: Any) -> Any:
    """As an array, a number keeps its type when it is packed."""
    return np.asarray(value) if np.asarray(value).dtype.kind in "fiu" else value


@dataclass(frozen=True)
class VariableMembers:
    """One variable of all members, as their files have it."""

    name: str
    sizes: dict[str, int]
    members: list[Array]
    attrs: dict[str, Any]  # those that decode it
    dry: Mask | None  # where the model has no value, whatever is stored

    @classmethod
    def of(cls, file: ModelFile, field: Field, count: int) -> "VariableMembers":
        variable, dim = file.variables[field.name], file.member_dim
        members = members_of(variable, dim) if dim in variable.dims else [variable.values] * count
        attrs = {key: _typed(value) for key, value in variable.attrs.items() if key in CODING}
        sizes = dict(zip(field.dims, field.shape, strict=True))
        return cls(field.name, sizes, list(members), attrs, _dry(file, field))

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def _widest(self) -> np.dtype[Any]:
        return np.result_type(*{member.dtype.newbyteorder("=") for member in self.members})

    def at(self, positions: Ints, members: slice) -> Array:
        chosen = self.members[members]
        raw = np.empty((len(chosen), len(positions)), self._widest)
        take_each(chosen, positions, raw)
        values = decoded(xr.Variable(("member", "point"), raw, self.attrs), self.name, spend=True)
        if self.dry is not None:
            np.copyto(values, np.nan, where=self.dry[positions])
        return values


@dataclass
class FileMembers(Members):
    """All members, of shape (k, ...) for one variable and (k, n) for several."""

    member_dim: str
    variables: list[VariableMembers]

    def __post_init__(self) -> None:
        first, nothing = self.variables[0], np.zeros(0, np.int64)
        self._sizes = [variable.size for variable in self.variables]
        is_one = len(self.variables) == 1
        self.shape = (len(first.members), *(first.sizes.values() if is_one else [sum(self._sizes)]))
        self.dtype = np.result_type(*(v.at(nothing, slice(1)) for v in self.variables))

    def take(self, columns: Some, members: slice = ALL) -> Array:
        positions, numbers = positions_of(columns, sum(self._sizes)), range(self.shape[0])[members]
        values = np.empty((len(numbers), len(positions)), self.dtype)
        for part, rows, within in by_part(positions, self._sizes):
            step = max(_AT_ONCE // len(within), 1)
            for first in range(0, len(numbers), step):
                some = slice(first, first + step)
                values[some, rows] = self._finite(self.variables[part], within, numbers[some])
        return values

    def _finite(self, variable: VariableMembers, positions: Ints, numbers: range) -> Array:
        values = variable.at(positions, slice(numbers.start, numbers.stop, numbers.step))
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            index = map(int, np.unravel_index(positions[column], (*variable.sizes.values(),)))
            where = {self.member_dim: numbers[row]}
            where |= zip(variable.sizes, index, strict=True)
            detail = f"{quoted(variable.name)} is infinite at {quoted(where, 200)}."
            raise InputError(detail, field="background")
        return values


@dataclass(frozen=True)
class ReadOptions:
    """How a request wants its files understood."""

    member_dim: str | None = None
    variables: tuple[str, ...] | None = None
    convention: str | None = None
    attributes: Mapping[str, Mapping[str, Any]] | None = None
    grid: Named | None = None
    fill_value: float | None = None
    one_will_do: bool = True  # member
    mentioned: Collection[str] = ()  # the names in its tables and options, which may be variables
    keeps_constants: bool = False  # because it counts on every variable's place in the state
    needs_positions: bool = False
    global_variables: Collection[str] = ()


def _with_attributes(file: ModelFile, attributes: Mapping[str, Mapping[str, Any]]) -> None:
    for name, attrs in attributes.items():
        if not file.has(name):
            detail = f"attributes: {unknown_name('variable', name, file.variables)}"
            raise InputError(detail, field="attributes", code="unknown_name")
        given = file.variables[name].attrs | dict(attrs)
        file.variables[name].attrs = {key: v for key, v in given.items() if v is not None}
        if "coordinates" in attrs:
            file.positions.pop(name, None)


def understood(joined: Joined, reading: ReadOptions) -> tuple[ModelFile, str]:
    """Return the file and its convention's name. The user's attributes have the last word."""
    raw = joined.raw.with_variables(joined.times)
    if reading.grid is not None:
        raw = with_grid(raw, reading.grid, joined.member_dim)
    file = ModelFile(raw, joined.member_dim, fills_with(reading.fill_value))
    _with_attributes(file, reading.attributes or {})
    explain_meshes(file)
    convention = explain(file, reading.convention)
    name_ecmwf_variables(file)
    _with_attributes(file, {k: v for k, v in (reading.attributes or {}).items() if file.has(k)})
    return file, convention


def _valid_range(variable: xr.Variable | None) -> tuple[float | None, float | None]:
    if variable is None:
        return None, None
    lower, upper = (None if limit is None else float(limit) for limit in valid_limits(variable))
    return lower, upper


class GriddedEnsemble:
    """`fields` are the analysed variables, and `derived` those that are observed and not stored."""

    def __init__(self, files: list[Named], reading: ReadOptions, notices: dict[str, str]) -> None:
        (name, first), self.fill_value = files[0], reading.fill_value
        self._is_one_file = len(files) == 1 and bool(find_member_dim(first, reading.member_dim))
        if len(files) == 1 and not (self._is_one_file or reading.one_will_do):
            raise InputError(
                f"{quoted(name)} has no members: none of its dimensions, {quoted(first.sizes, 200)}, "
                "is known to hold them. Set member_dim, or send one file for each member.",
                field="member_dim",
            )
        self.joined = join(files, reading.member_dim, reading.variables)
        self.member_dim, self.members = self.joined.member_dim, sum(self.joined.counts)
        self.file, self.convention = understood(self.joined, reading)
        self.describer = Describer(self.file, notices)
        candidates = self.describer.candidates
        for key, (role, _) in candidates.roles.items() if len(files) > 1 else ():
            if role in ("lon", "lat") and not candidates.is_constant(key):
                raise not_one_grid(key, "the members")
        stored = self.joined.raw.variables
        self._data = [key for key in data_names(self.file.variables) if key in stored]

        derive_all(self.describer, self._data)
        self.fields: list[Field] = []
        for field in self._chosen(reading, notices):
            start = self.fields[-1].columns.stop if self.fields else 0
            self.fields.append(replace(field, start=start))
        if not self.fields:
            detail = f"No real-valued variable of {quoted(name)} is to be analysed along"
            raise InputError(f"{detail} {quoted(self.member_dim)}.", field="variables")
        for field in self.fields:
            state = attr(self.file.variables[field.name], "restarts_from")
            if state and all(other.name != state for other in self.fields):
                notices["not_the_state"] = (
                    f"The model restarts from {quoted(state)}, which was not analysed, and not from "
                    f"{quoted(field.name)}."
                )
        wanted = set(map(str.lower, reading.mentioned))
        self.derived: list[Field] = []
        for operator in OPERATORS:
            self.derived += operator.variables(self.fields, self.describer, wanted)

    @property
    def carried(self) -> list[str]:
        """The real-valued variables that are returned as they came."""
        return sorted(set(self._data) - {field.name for field in self.fields})

    def _chosen(self, reading: ReadOptions, notices: dict[str, str]) -> list[Field]:
        dim, stored = self.member_dim, self.joined.raw.variables
        with_members = (key for key, v in stored.items() if dim in v.dims or not self._is_one_file)
        possible = [key for key in with_members if key != dim]
        if reading.variables is not None:
            for key in set(reading.variables) - set(possible):
                detail = unknown_name("variable with members", key, possible)
                raise InputError(f"variables: {detail}", field="variables")
            return [self.describer.field(key) for key in dict.fromkeys(reading.variables)]
        fields = [self.describer.field(key) for key in self._data if key in possible]
        varying = {f.name for f in fields if not self.describer.candidates.is_constant(f.name)}
        if varying and not (self._is_one_file or reading.keeps_constants):
            mentioned = {f.name for f in fields if any(map(f.answers_to, reading.mentioned))}
            fields = [f for f in fields if f.name in varying or f.name in mentioned]
        located = {f.name for f in fields if f.horizontal or "horizontal" in f.problems}
        if not (reading.needs_positions and located):
            return fields
        # Some models keep counters and profiles beside their state. Elsewhere these may be parameters.
        named = set(reading.global_variables)
        if self.convention != PLAIN and (left := sorted(varying - located - named)):
            notices["not_analysed"] = (
                f"{quoted(left, 200)} have no position, and were returned as they came. "
                "List parameters in localization.global_variables."
            )
            varying &= named
        return [field for field in fields if field.name in located | varying | named]

    def file_members(self) -> FileMembers:
        stored = [VariableMembers.of(self.file, field, self.members) for field in self.fields]
        return FileMembers(self.file.member_dim, stored)

    def as_ensemble(self, fewest: int) -> Ensemble:
        """Return it with the meaning of its variables, the derived ones last."""
        raw = self.joined.raw.variables
        # A packed variable is written with another type and other limits than it has.
        floats = {f.name: raw[f.name] for f in self.fields if not is_packed(raw[f.name])}
        variables = tuple(
            StateVariable(f.name, f.units, f.standard_name, _valid_range(floats.get(f.name)))
            for f in (*self.fields, *self.derived)
        )
        labels = np.arange(len(self.fields), dtype=np.min_scalar_type(-len(variables)))
        labels = np.repeat(labels, [field.size for field in self.fields])
        narrowest = np.dtype(f"f{min((v.dtype.itemsize for v in floats.values()), default=8)}")
        layout = Layout.of(members := self.file_members(), 0, fewest)
        return Ensemble(members, layout, self.fill_value, variables, labels, stored_as=narrowest)

    def one_state(self, role: str, name: str, raw: RawFile) -> Floats:
        """A single state on the same grid, flat. Variables that it lacks are NaN."""
        state, stored = np.full(self.fields[-1].columns.stop, np.nan), self.joined.raw.variables
        shared = [field for field in self.fields if field.name in raw.variables]
        if not shared:
            raise InputError(f"{quoted(name)} has none of the background's variables.", field=role)
        for field in shared:
            variable = raw.variables[field.name]
            single = [d for d, size in variable.sizes.items() if d not in field.dims and size == 1]
            variable = variable.squeeze(single)
            sizes = dict(zip(field.dims, field.shape, strict=True))
            axes = [d for d in field.dims if d in raw.variables and d in stored and sizes[d] > 1]
            numeric = (d for d in axes if raw.variables[d].dtype.kind in "fiu")
            pairs = ((decoded(raw.variables[d], d), decoded(stored[d], d)) for d in numeric)
            if dict(variable.sizes) != sizes or not all(np.allclose(*pair) for pair in pairs):
                detail = f"{quoted(field.name)} in {quoted(name)} is not on the background's grid."
                raise InputError(detail, field=role)
            state[field.columns] = decoded(variable.transpose(*field.dims), field.name).reshape(-1)
        return state


def understanding(ensemble: GriddedEnsemble, interpolation: Interpolation) -> dict[str, Any]:
    """Say how the coordinates of each variable were understood, for the user."""
    variables = {}
    for field in (*ensemble.fields, *ensemble.derived):
        problems = {key: f"not understood: {text}" for key, text in field.problems.items()}
        method = {"interpolation": interpolation_of(field, interpolation)}
        variables[field.name] = field.notes | problems | method
    return {
        "convention": ensemble.convention,
        "members": ensemble.members,
        "variables": variables,
        "carried": ensemble.carried,
        "derivable": {name: how.source for name, how in ensemble.file.derived.items()},
        "remarks": ensemble.file.remarks,
    }
