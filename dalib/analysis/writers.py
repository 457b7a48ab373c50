"""Where the blocks of an analysis go as they are updated: into memory, or into tiles on disk.

In a tile, a member's values in a block lie together. Writing them into their places in a whole
array on disk would take five times as long.
"""

import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise
from tempfile import TemporaryFile
from typing import IO, Any, Protocol

import numpy as np

from dalib.analysis.blocks import Block, Blocks
from dalib.core import mapped
from dalib.core.layout import Layout
from dalib.core.result import FIELDS
from dalib.core.types import ALL, Array, Floats

_AT_ONCE = 1 << 22  # values
_MOST_FILES = 64  # temporary ones, over which the members are spread


class MemberWriter(Protocol):
    """It may put each block straight into the outputs. Several threads call `write` at once."""

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        """Take the analysis (k, m), whose buffer it may keep, and each of the FIELDS (m,)."""

    def arrays(self, others: dict[str, Array]) -> Mapping[str, Any]:
        """Return the result's arrays: what was written, and the `others`."""


class ArrayWriter:
    """Gathers the result in memory."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._lock = layout, threading.Lock()
        self._flat: dict[str, Array] = {}

    def write(self, block: Block, members: Array, fields: dict[str, Floats]) -> None:
        named = {"analysis": self._layout.rounded(members)} | fields
        if block.is_whole:
            self._flat = named
            return
        for name, values in named.items():
            with self._lock:
                if name not in self._flat:
                    shape = (*values.shape[:-1], self._layout.size)
                    self._flat[name] = np.empty(shape, values.dtype)
            for row, of_block in zip(*np.atleast_2d(self._flat[name], values), strict=True):
                row[block.columns] = of_block

    def arrays(self, others: dict[str, Array]) -> dict[str, Array]:
        layout = self._layout
        return {
            name: layout.restore(values) if name == "analysis" else values.reshape(layout.shape)
            for name, values in self._flat.items()
        } | others


def _rows(layout: Layout, members: Floats, fields: dict[str, Floats]) -> Iterator[Array]:
    yield from map(layout.rounded, members)
    yield from (np.asarray(fields[name], np.float64) for name in FIELDS)


class TileWriter:
    """Writes one block's tile for another worker: its members, and then its FIELDS."""

    def __init__(self, layout: Layout, file: IO[bytes]) -> None:
        self._layout, self._file = layout, file

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        for row in _rows(self._layout, members, fields):
            mapped.write_values(self._file, row)

    def arrays(self, others: dict[str, Array]) -> dict[str, Array]:
        return others


class Tiles:
    """`files` has each block's tile. A row is a member, or past the last of them a field."""

    def __init__(self, layout: Layout, blocks: Blocks, files: Sequence[IO[bytes]]) -> None:
        self.layout, self._blocks, self._files = layout, blocks, files
        self._starts = [0, *np.cumsum(blocks.widths()).tolist()]

    def __len__(self) -> int:
        return self.layout.members

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.members().reshape(self.layout.given), dtype)

    def _dtype(self, row: int) -> np.dtype[Any]:
        return self.layout.dtype if row < len(self) else np.dtype(np.float64)

    def _place(self, row: int, index: int) -> tuple[IO[bytes], int]:
        """The file and the offset of a row's values in a block."""
        before = min(row, len(self)) * self.layout.dtype.itemsize + max(row - len(self), 0) * 8
        return self._files[index], before * (self._starts[index + 1] - self._starts[index])

    def _in_order(self, row: int) -> Iterator[Array]:
        dtype = self._dtype(row)

        def fill(index: int, start: int, rows: Array) -> None:
            file, offset = self._place(row, index)
            mapped.read_rows(rows, file.fileno(), offset + start * dtype.itemsize)

        return self._blocks.joined(fill, dtype, _AT_ONCE)

    def spans(self, rows: slice = ALL) -> Iterator[Array]:
        """Some members' values, in C order."""
        for row in range(len(self))[rows]:
            yield from self._in_order(row)

    def field_spans(self, name: str) -> Iterator[Floats]:
        return self._in_order(len(self) + FIELDS.index(name))

    def members(self, rows: slice = ALL) -> Array:
        """(rows, n). Many values are mapped from a temporary file."""
        shape = len(range(len(self))[rows]), self.layout.size
        return mapped.gathered(shape, self.layout.dtype, self.spans(rows))


class TemporaryTiles(Tiles):
    """Tiles that are their own writer, in files with no name. Each has a few members, or one of the FIELDS.

    With `is_read_once`, a file goes as soon as its members have been read. What is made of them
    then takes its space, on disk and in the page cache.
    """

    def __init__(self, layout: Layout, blocks: Blocks, is_read_once: bool) -> None:
        mapped.allow_many_files()
        weakref.finalize(self, (stack := ExitStack()).close)
        k, together = layout.members, -(-layout.members // _MOST_FILES)
        firsts = [*range(0, k, together), *range(k, k + len(FIELDS) + 1)]
        self._is_read_once = is_read_once
        self._unread: dict[IO[bytes], set[int]] = {
            stack.enter_context(TemporaryFile()): set(range(*ends))  # noqa: SIM115
            for ends in pairwise(firsts)
        }
        self._rows_in = [(file, i) for file, rows in self._unread.items() for i in range(len(rows))]
        super().__init__(layout, blocks, ())

    def _place(self, row: int, index: int) -> tuple[IO[bytes], int]:
        file, before = self._rows_in[row]
        return file, (before * self.layout.size + self._starts[index]) * self._dtype(row).itemsize

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        for row, values in enumerate(_rows(self.layout, members, fields)):
            file, offset = self._place(row, block.index)
            mapped.write_values_at(file.fileno(), values, offset)

    def _in_order(self, row: int) -> Iterator[Array]:
        yield from super()._in_order(row)
        if self._is_read_once or row >= len(self):
            file, _ = self._place(row, 0)
            self._unread[file].discard(row)
            if not self._unread[file]:
                file.close()

    def arrays(self, others: dict[str, Array]) -> Mapping[str, Any]:
        return _WithFields({"analysis": self} | others)


class _WithFields(Mapping[str, Any]):
    """The arrays of a result in tiles. Its FIELDS are put together once one of them is asked for."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays, self._names = arrays, [*arrays, *FIELDS]

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __getitem__(self, name: str) -> Any:
        return self._fields[name] if name in FIELDS else self._arrays[name]

    @cached_property
    def _fields(self) -> dict[str, Array]:
        tiles = self._arrays["analysis"]
        shape = tiles.layout.shape
        return mapped.spilled({name: (shape, tiles.field_spans(name)) for name in FIELDS})


def flat_members(analysis: Array | Tiles, rows: slice) -> Array:
    if isinstance(analysis, Tiles):
        return analysis.members(rows)
    return analysis.reshape(len(analysis), -1)[rows]
