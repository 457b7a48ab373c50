"""The members' variables side by side as a flat background, which is read where it lies."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dalib.core.deferred import Members, by_part, positions_of
from dalib.core.errors import InputError, quoted
from dalib.core.mapped import take_each
from dalib.core.types import ALL, Array, Ints, Some
from dalib.formats.raw import decoded
from dalib.formats.stack import members_of
from dalib.grids.field import Field
from dalib.grids.reading.model_file import ModelFile


def _stored(file: ModelFile, field: Field, count: int) -> Sequence[Array]:
    variable = file.variables[field.name]
    if file.member_dim in variable.dims:
        return members_of(variable, file.member_dim)
    return [variable.values] * count


class FileMembers(Members):
    """Of shape (k, ...) for one variable, and (k, n) for several."""

    def __init__(self, file: ModelFile, fields: Sequence[Field], count: int) -> None:
        self._file, self._fields, self._size = file, fields, fields[-1].columns.stop
        self._stored = [_stored(file, field, count) for field in fields]
        self.shape = (count, *(fields[0].shape if len(fields) == 1 else [self._size]))
        nothing = np.zeros(0, np.int64)
        self.dtype = np.result_type(*(self._decoded(i, nothing, ALL) for i in range(len(fields))))

    def _decoded(self, part: int, positions: Ints, members: slice) -> Array:
        name, stored = self._fields[part].name, self._stored[part][members]
        variable = self._file.variables[name]
        raw = np.empty((len(stored), len(positions)), variable.dtype.newbyteorder("="))
        take_each(stored, positions, raw)
        return decoded(xr.Variable(("member", "point"), raw, variable.attrs), name, spend=True)

    def take(self, columns: Some, members: slice = ALL) -> Array:
        positions, numbers = positions_of(columns, self._size), range(self.shape[0])[members]
        found = np.empty((len(numbers), len(positions)), self.dtype)
        for part, rows, own in by_part(positions, [field.size for field in self._fields]):
            field, values = self._fields[part], self._decoded(part, own, members)
            if mask := self._file.masks.get(field.name):
                np.copyto(values, np.nan, where=~(field.here(mask).at(field.index_of(own)) > 0))
            if np.isinf(values).any():
                row, column = np.argwhere(np.isinf(values))[0]
                where = {self._file.member_dim: numbers[row]}
                where |= {dim: int(at) for dim, at in field.index_of(own[column]).items()}
                detail = f"{quoted(field.name)} is infinite at {quoted(where, 200)}."
                raise InputError(detail, field="background")
            found[:, rows] = values
        return found
