"""The members' variables side by side as a flat background, which is read where it lies."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.deferred import Members, by_part, positions_of
from dalib.core.errors import InputError, quoted
from dalib.core.mapped import slabs
from dalib.core.types import ALL, Array, Ints, Mask, Some
from dalib.ensembles.taking import take_each
from dalib.formats.raw import PACKING, VALIDITY, decoded
from dalib.formats.stack import Stack, members_of
from dalib.grids.field import Field
from dalib.grids.reading.model_file import ModelFile

_AT_ONCE = 1 << 19  # values, which stay in the processor's cache while they are decoded


def _dry(file: ModelFile, field: Field) -> Mask | None:
    if not (mask := file.masks.get(field.name)):
        return None
    dry, here = np.empty(field.size, np.bool_), field.here(mask)
    for (some,) in slabs(dry.shape):
        dry[some] = ~(here.at(field.index_of(positions_of(some, field.size))) > 0)
    return dry


def _typed(value: Any) -> Any:
    """As an array, a number keeps its type when it is packed."""
    return np.asarray(value) if np.asarray(value).dtype.kind in "fiu" else value


@dataclass(frozen=True)
class Stored:
    """One variable of all members, as their files have it."""

    name: str
    sizes: dict[str, int]
    members: list[Array]
    attrs: dict[str, Any]  # those that decode it
    dry: Mask | None  # where the model has no value, whatever is stored

    @classmethod
    def of(cls, file: ModelFile, field: Field, count: int) -> "Stored":
        variable, dim = file.variables[field.name], file.member_dim
        members = members_of(variable, dim) if dim in variable.dims else [variable.values] * count
        attrs = {k: _typed(v) for k, v in variable.attrs.items() if k in PACKING + VALIDITY}
        sizes = dict(zip(field.dims, field.shape, strict=True))
        return cls(field.name, sizes, list(members), attrs, _dry(file, field))

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def _widest(self) -> np.dtype[Any]:
        return Stack(self.members).dtype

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
    """Of shape (k, ...) for one variable, and (k, n) for several."""

    member_dim: str
    variables: list[Stored]

    def __post_init__(self) -> None:
        first, nothing = self.variables[0], np.zeros(0, np.int64)
        self._sizes = [variable.size for variable in self.variables]
        is_one = len(self.variables) == 1
        self.shape = (len(first.members), *(first.sizes.values() if is_one else [sum(self._sizes)]))
        self.dtype = np.result_type(*(v.at(nothing, slice(1)) for v in self.variables))

    def take(self, columns: Some, members: slice = ALL) -> Array:
        positions, numbers = positions_of(columns, sum(self._sizes)), range(self.shape[0])[members]
        found = np.empty((len(numbers), len(positions)), self.dtype)
        for part, rows, own in by_part(positions, self._sizes):
            step = max(_AT_ONCE // len(own), 1)
            for first in range(0, len(numbers), step):
                some = slice(first, first + step)
                found[some, rows] = self._finite(self.variables[part], own, numbers[some])
        return found

    def _finite(self, variable: Stored, positions: Ints, numbers: range) -> Array:
        values = variable.at(positions, slice(numbers.start, numbers.stop, numbers.step))
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            index = map(int, np.unravel_index(positions[column], (*variable.sizes.values(),)))
            where = {self.member_dim: numbers[row]}
            where |= zip(variable.sizes, index, strict=True)
            detail = f"{quoted(variable.name)} is infinite at {quoted(where, 200)}."
            raise InputError(detail, field="background")
        return values
