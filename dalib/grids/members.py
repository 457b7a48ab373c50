"""The members' values, read where they lie in their files."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.chunks import Stored
from dalib.core.errors import InputError, quoted
from dalib.core.layout import GOLDEN, Coast, Members, by_part, positions_of
from dalib.core.runs import Runs, take_each
from dalib.core.types import ALL, Array, Floats, Ints, Mask, Some
from dalib.ensembles.prior import looks_like_fill
from dalib.formats.raw import CODING, decoded, valid_limits
from dalib.grids.fills import UndeclaredFills
from dalib.kernels.coast import SeaRuns

_AT_ONCE = 1 << 19  # values, which stay in the processor's cache while they are decoded
_SAMPLE, _ENOUGH = 512, 16  # points of a sample, and those of them that should have values
_MOST_SAMPLED = 1 << 19  # values of all members together
_NAMED = 5  # members in one message


def _scattered(size: int, count: int) -> Ints:
    """Return positions that cover a field evenly, and do not fall in step with its rows."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(count) * GOLDEN % 1 * size).astype(np.int64))


def _typed(value: Any) -> Any:
    """As an array, a number keeps its type when it is packed."""
    return np.asarray(value) if np.asarray(value).dtype.kind in "fiu" else value


@dataclass(frozen=True)
class MemberNames:
    """The members as their sender knows them."""

    files: list[str]
    counts: list[int]  # of members in each
    dim: str

    def __getitem__(self, member: int) -> str:
        file = int(np.searchsorted(np.cumsum(self.counts), member, side="right"))
        name = quoted(self.files[file])
        if self.files.count(self.files[file]) > 1:
            name += f" (file {file + 1} of {len(self.files)})"
        if self.counts[file] > 1:
            name += f" at index {member - sum(self.counts[:file])} of {quoted(self.dim)}"
        return name

    def listed(self, members: Sequence[int]) -> str:
        *others, last = (self[member] for member in members[:_NAMED])
        if len(members) > _NAMED:
            others, last = [*others, last], f"{len(members) - _NAMED:,} more"
        return f"{', '.join(others)} and {last}" if others else last


@dataclass(frozen=True)
class VariableMembers:
    """One variable of all members, as their files have it."""

    name: str
    sizes: dict[str, int]
    members: list[Stored]
    attrs: dict[str, Any]  # those that decode it
    dropped: tuple[int, ...]  # members that have failed, and may hold anything
    fills: UndeclaredFills | None = None
    dry: Mask | None = None  # where the model has no value, whatever is stored

    @classmethod
    def of(
        cls,
        name: str,
        sizes: dict[str, int],
        members: Sequence[Stored],
        attrs: dict[Any, Any],
        dropped: tuple[int, ...],
    ) -> "VariableMembers":
        coding = {key: _typed(value) for key, value in attrs.items() if key in CODING}
        return cls(name, sizes, list(members), coding, dropped)

    def with_undeclared_fills(self, known: tuple[float, ...]) -> "VariableMembers":
        """Return it with them masked, unless a valid range says which values are data."""
        if all(end is not None for end in valid_limits(xr.Variable((), 0, self.attrs))):
            return self
        sample = np.delete(self.sample(), self.dropped, axis=0)
        return replace(self, fills=UndeclaredFills.of(sample, known))

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def _widest(self) -> np.dtype[Any]:
        return np.result_type(*{member.dtype.newbyteorder("=") for member in self.members})

    def _decoded(self, positions: Ints, members: slice = ALL) -> Array:
        chosen = self.members[members]
        raw = np.empty((len(chosen), len(positions)), self._widest)
        take_each(chosen, positions, raw)
        return self._physical(raw)

    def _physical(self, raw: Array) -> Array:
        return decoded(xr.Variable(("member", "point"), raw, self.attrs), self.name, spend=True)

    def _of_kept(self, positions: Ints) -> Array:
        return np.delete(self._decoded(positions), self.dropped, axis=0)

    def mask_fills(self, values: Array, positions: Ints) -> None:
        """Put NaN in the place of undeclared fills, among values that lie at these positions."""
        if self.fills and (found := self.fills.among(values, positions, self._of_kept)).any():
            np.copyto(values, np.nan, where=found)

    def at(self, positions: Ints, members: slice = ALL) -> Array:
        return self._masked(self._decoded(positions, members), positions)

    def _masked(self, values: Array, positions: Ints) -> Array:
        self.mask_fills(values, positions)
        if self.dry is not None:
            np.copyto(values, np.nan, where=self.dry[positions])
        return values

    def at_sea(self, positions: Ints, find_land: Callable[[Array], Mask]) -> tuple[Array, Coast]:
        """As `Members.take_sea`. Land is read to be compared, and is neither held nor decoded."""
        runs, (first, row) = Runs(positions), np.empty((2, len(positions)), self._widest)
        runs.read(self.members[0], first)
        (values,) = self._masked(self._physical(first[None].copy()), positions)
        is_kept, bits = ~find_land(values), f"u{first.itemsize}"
        while True:  # twice, if the members differ on land
            raw = np.empty((len(self.members), np.count_nonzero(is_kept)), first.dtype)
            differs, sea_runs = is_kept.copy(), SeaRuns(is_kept, first.itemsize)
            for kept, member in zip(raw, self.members, strict=True):
                runs.read(member, row)
                if not sea_runs.take(row, first, kept):
                    differs |= row.view(bits) != first.view(bits)
            if np.array_equal(differs, is_kept):
                sea = self._masked(self._physical(raw), positions[is_kept])
                return sea, Coast(is_kept, values, first)
            is_kept = differs

    def sample(self) -> Floats:
        """Return all members at a few points. Where nearly all is land, more points are tried."""
        most = max(_MOST_SAMPLED // len(self.members), _ENOUGH)
        for count in (min(_SAMPLE, most), most):
            values = self.at(_scattered(self.size, count)).astype(np.float64)
            has_values = (~np.isnan(values) & ~looks_like_fill(values)).any(axis=0)
            if has_values.sum() >= _ENOUGH or self.size <= count:
                break
        return values[:, np.argsort(~has_values, kind="stable")[:_SAMPLE]]

    def spans(self) -> Iterator[Ints]:
        """Yield all positions, a few at first, for a search that mostly ends early."""
        start, width = 0, _SAMPLE
        while start < self.size:
            yield np.arange(start, min(start + width, self.size))
            start, width = start + width, min(8 * width, _AT_ONCE)

    def of_member(self, member: int) -> Iterator[Array]:
        """Yield all values of a member, span by span."""
        return (self.at(span, slice(member, member + 1))[0] for span in self.spans())


@dataclass
class FileMembers(Members):
    """All members, of shape (k, ...) for one variable and (k, n) for several."""

    names: MemberNames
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
                variable, chosen = self.variables[part], numbers[some := slice(first, first + step)]
                read = variable.at(within, slice(chosen.start, chosen.stop, chosen.step))
                values[some, rows] = self._finite(variable, read, within, chosen)
        return values

    def take_sea(
        self, columns: Ints, find_land: Callable[[Array, slice], Mask]
    ) -> tuple[Array, Coast]:
        seas, coasts = [], []
        for part, span, within in by_part(columns, self._sizes):
            variable = self.variables[part]
            sea, coast = variable.at_sea(within, lambda first: find_land(first, span))  # noqa: B023
            seas.append(self._finite(variable, sea, within[coast.is_kept], range(len(sea))))
            coasts.append(coast)
        is_kept = np.concatenate([coast.is_kept for coast in coasts])
        values = np.concatenate([coast.values for coast in coasts], dtype=self.dtype)
        stored = np.concatenate(
            [coast.stored for coast in coasts], dtype=self.dtype, casting="unsafe"
        )
        return np.concatenate(seas, axis=1, dtype=self.dtype), Coast(is_kept, values, stored)

    def _finite(
        self, variable: VariableMembers, values: Array, positions: Ints, numbers: range
    ) -> Array:
        if not (is_infinite := np.isinf(values)).any():
            return values
        values[is_infinite] = np.nan
        is_infinite[np.isin(numbers, variable.dropped)] = False
        if is_infinite.any():
            row, column = np.argwhere(is_infinite)[0]
            index = map(int, np.unravel_index(positions[column], (*variable.sizes.values(),)))
            where = {self.names.dim: numbers[row]}
            where |= zip(variable.sizes, index, strict=True)
            detail = f"{quoted(variable.name)} is infinite at {quoted(where, 200)}"
            raise InputError(f"{detail}, in {self.names[numbers[row]]}.", field="background")
        return values
