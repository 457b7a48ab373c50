"""Where the blocks of an analysis go as they are updated: into memory, or to their places in files."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dalib.analysis.blocks import Block
from dalib.core import mapped
from dalib.core.chunks import Place, Stored, moved, place_of
from dalib.core.layout import Coast, Layout
from dalib.core.machine import of_files
from dalib.core.runs import Runs
from dalib.core.types import Array, Floats, Ints
from dalib.kernels.coast import SeaRuns

SUM_MODULUS = 1 << 63


class MemberWriter(Protocol):
    """Several threads call `write` at once."""

    def write(
        self, block: Block, members: Iterable[Array], fields: dict[str, Floats], coast: Coast | None
    ) -> None:
        """Take the analysis of each member, and each of the FIELDS. It may keep or spend them.

        With a `coast`, they have only the columns of the block that this keeps.
        """


class ResultWriter(MemberWriter, Protocol):
    def arrays(self) -> Mapping[str, Any]:
        """Return what was written, once that is all blocks."""


class ArrayWriter:
    """Gathers the result in memory."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._lock = layout, threading.Lock()
        self._flat: dict[str, Array] = {}

    def write(
        self, block: Block, members: Iterable[Array], fields: dict[str, Floats], coast: Coast | None
    ) -> None:
        layout = self._layout
        if block.is_whole and coast is None and isinstance(members, np.ndarray):
            self._flat = {"analysis": layout.rounded(members)} | fields
            return
        with self._lock:
            if not self._flat:
                self._flat["analysis"] = np.empty((layout.members, layout.size), layout.dtype)
                self._flat |= {name: np.empty(layout.size) for name in fields}
        for row, member in zip(self._flat["analysis"], members, strict=True):
            rounded = layout.rounded(member)
            row[block.columns] = coast.with_land(rounded) if coast else rounded
        for name, values in fields.items():
            self._flat[name][block.columns] = coast.widened(values) if coast else values

    def arrays(self) -> dict[str, Array]:
        layout = self._layout
        return {
            name: layout.restore(values) if name == "analysis" else values.reshape(layout.shape)
            for name, values in self._flat.items()
        }


@dataclass(frozen=True)
class Target:
    """Where `size` columns from `start` on are stored: row i in the file files[i], at offsets[i].

    With `kept`, each lies as that array does in its own file, and offsets[i] further on.
    """

    start: int
    size: int
    dtype: np.dtype[Any]
    files: Ints
    offsets: Ints
    kept: list[Stored] | None = None  # for each row, the stored values that stand in for NaN

    @cached_property
    def places(self) -> list[Place]:
        offsets = self.offsets.tolist()
        return offsets if self.kept is None else list(map(place_of, self.kept, offsets))

    def rows(self, data: Mapping[int, Array]) -> Iterator[Stored]:
        """Yield its rows as they lie in the bytes of those files."""
        for row, (file, offset) in enumerate(zip(self.files, self.offsets.tolist(), strict=True)):
            if self.kept is None:
                yield mapped.view_at(data[file], offset, (self.size,), self.dtype)
            else:
                yield moved(self.kept[row], data[file], offset)


Targets = dict[str, list[Target]]  # of "analysis", and of any of the FIELDS


def _bit_sum(values: Array) -> int:
    return int(values.view(f"u{values.itemsize}").sum(dtype=np.uint64))


def bit_sum_of(targets: Targets, data: Mapping[int, Array]) -> int:
    """Return what the `bit_sum` of all blocks' writers add up to, if nothing was lost."""
    rows = [row for some in targets.values() for target in some for row in target.rows(data)]
    return sum(of_files(lambda row: sum(map(_bit_sum, mapped.in_blocks(row))), rows)) % SUM_MODULUS


@dataclass(frozen=True)
class _Share:
    """The part of a block that goes to one target."""

    target: Target
    runs: Runs
    given: slice  # of each row that the writer is given
    sea: SeaRuns | None = None  # where there is land: the positions that those values go to,
    land: Array | None = None  # and what is stored at the others

    @classmethod
    def of(cls, target: Target, positions: Ints, coast: Coast | None) -> "_Share | None":
        first, stop = np.searchsorted(positions, [target.start, target.start + target.size])
        if first == stop:
            return None
        runs = Runs(positions[first:stop] - target.start)
        if coast is None:
            return cls(target, runs, slice(first, stop))
        before, is_kept = np.count_nonzero(coast.is_kept[:first]), coast.is_kept[first:stop]
        land = (coast.values if target.kept is None else coast.stored)[first:stop]
        given = slice(before, before + np.count_nonzero(is_kept))
        sea = SeaRuns(is_kept, target.dtype.itemsize)
        return cls(target, runs, given, sea, land.astype(target.dtype))

    def stored(self, row: int, values: Array) -> Array:
        """Return a row as the target stores it. The next call may overwrite that."""
        stored = values = values[self.given].astype(self.target.dtype, copy=False)
        if self.sea and self.land is not None:
            self.sea.put(values, stored := self.land)
        if self.target.kept is not None and np.isnan(values).any():
            self.runs.read(self.target.kept[row], old := np.empty_like(stored))
            return np.where(np.isnan(stored), old, stored).astype(stored.dtype, copy=False)
        return stored


class FileWriter:
    """Puts each block at its targets, in files that other processes may be writing to as well.

    With `adds_up`, `bit_sum` is the sum of all that it has written, read as integers.
    """

    def __init__(
        self, layout: Layout, targets: Targets, files: Sequence[Path | int], adds_up: bool = False
    ) -> None:
        self._layout, self._targets, self._files = layout, targets, files
        self._sums: list[int] | None = [] if adds_up else None

    @property
    def bit_sum(self) -> int:
        return sum(self._sums or ()) % SUM_MODULUS

    def write(
        self, block: Block, members: Iterable[Array], fields: dict[str, Floats], coast: Coast | None
    ) -> None:
        positions = block.positions(self._layout.size)
        for name, targets in self._targets.items():
            if name == "analysis":
                shares = [_Share.of(target, positions, coast) for target in targets]
                rows: Iterable[Array] = map(self._layout.rounded, members)
            else:
                shares = [_Share.of(target, positions, None) for target in targets]
                rows = [coast.widened(fields[name]) if coast else fields[name]]
            for row, values in enumerate(rows):
                for share in filter(None, shares):
                    target, stored = share.target, share.stored(row, values)
                    share.runs.write(stored, self._files[target.files[row]], target.places[row])
                    if self._sums is not None:
                        self._sums.append(_bit_sum(stored))
