"""An analysis that lies in the drafts of its members' files, for the outputs that are made of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.writers import Target
from dalib.core import mapped
from dalib.core.chunks import moved
from dalib.core.layout import Layout
from dalib.core.types import Array
from dalib.grids.members import FileMembers, VariableMembers


class DraftedAnalysis:
    """`targets` has one for each variable, in the bytes `data`. NumPy can make an array of it."""

    def __init__(
        self,
        background: FileMembers,
        layout: Layout,
        targets: Sequence[Target],
        shifts: Sequence[int | None],
        data: Mapping[int, Array],
    ) -> None:
        self._shifts, self._layout, self._data = shifts, layout, data
        self._variables: dict[str, VariableMembers] = {}
        self.drafted: set[str] = set()
        for variable, target in zip(background.variables, targets, strict=True):
            if target.kept is None:
                variable = VariableMembers(variable.name, variable.sizes, [], {}, ())
            else:
                self.drafted.add(variable.name)
            self._variables[variable.name] = replace(variable, members=list(target.rows(data)))

    def _spans(self, names: Sequence[str], members: range) -> Iterator[Array]:
        for member in members:
            for name in names:
                for values in self._variables[name].of_member(member):
                    yield values.astype(self._layout.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        spans = self._spans(list(self._variables), range(self._layout.members))
        return np.asarray(mapped.gathered(self._layout.given, self._layout.dtype, spans), dtype)

    def values(self, name: str, members: range) -> Array:
        """Return a variable's physical values (members, size). Those of one member are in memory."""
        shape, spans = (len(members), self._variables[name].size), self._spans([name], members)
        if len(members) == 1:
            return np.concatenate(list(spans)).reshape(shape)
        return mapped.gathered(shape, self._layout.dtype, spans)

    def is_in(self, paths: Sequence[Path]) -> bool:
        """Whether these files are its drafts."""
        drafts = (number for number, shift in enumerate(self._shifts) if shift is not None)
        return all(mapped.lies_in(self._data[number], paths[number]) for number in drafts)

    def as_stored(self, position: int, variable: xr.Variable) -> xr.Variable:
        """Return a drafted variable of one of the background's files, with its draft's values."""
        shift = self._shifts[position]
        assert shift is not None
        return variable.copy(False, moved(variable.data, self._data[position], shift))
