"""The result of a split analysis on disk, where each block lies in one piece: a tile.

Writing a block into its places in a whole array would take five times as long.
"""

import threading
import weakref
from collections.abc import Iterator, Mapping
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from dalib.analysis.blocks import Block, Blocks
from dalib.core import mapped
from dalib.core.layout import Layout
from dalib.core.result import FIELDS
from dalib.core.types import ALL, Array, Floats

_AT_ONCE = 1 << 22  # values


class TileSink:
    """Appends to a file each block's members, and then its FIELDS."""

    def __init__(self, layout: Layout, file: IO[bytes]) -> None:
        self._layout, self._file, self._lock = layout, file, threading.Lock()
        self.places: dict[int, tuple[IO[bytes], int]] = {}  # by block

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        arrays = self._layout.rounded(members), np.stack([fields[name] for name in FIELDS])
        with self._lock:
            self.places[block.index] = self._file, self._file.tell()
            for array in arrays:
                mapped.write_values(self._file, array)
            self._file.flush()


class Tiles:
    """`places` has each block's file and offset."""

    def __init__(
        self, layout: Layout, blocks: Blocks, places: Mapping[int, tuple[IO[bytes], int]]
    ) -> None:
        self.layout, self._blocks, self._places = layout, blocks, places
        self._widths = blocks.widths().tolist()

    def __len__(self) -> int:
        return self.layout.members

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.members().reshape(self.layout.given), dtype)

    def _in_order(self, row: int) -> Iterator[Array]:
        """A member, or past the last of them a field."""
        k, own = len(self), self.layout.dtype
        dtype = own if row < k else np.dtype(np.float64)
        before = min(row, k) * own.itemsize + max(row - k, 0) * 8  # bytes for each column

        def fill(index: int, start: int, rows: Array) -> None:
            file, offset = self._places[index]
            offset += before * self._widths[index] + start * dtype.itemsize
            mapped.read_rows(rows, file.fileno(), offset)

        return self._blocks.joined(fill, dtype, _AT_ONCE)

    def pieces(self, rows: slice = ALL) -> Iterator[Array]:
        """Some members' values, in C order."""
        for row in range(len(self))[rows]:
            yield from self._in_order(row)

    def field_pieces(self, name: str) -> Iterator[Floats]:
        return self._in_order(len(self) + FIELDS.index(name))

    def members(self, rows: slice = ALL) -> Array:
        """(rows, n). Many values are mapped from a temporary file."""
        shape = len(range(len(self))[rows]), self.layout.size
        return mapped.gathered(shape, self.layout.dtype, self.pieces(rows))

    def fields(self) -> dict[str, Array]:
        return mapped.shelved({n: (self.layout.shape, self.field_pieces(n)) for n in FIELDS})


class TemporaryTiles(TileSink):
    """In a file with no name, which goes with the result."""

    def __init__(self, layout: Layout, blocks: Blocks) -> None:
        super().__init__(layout, TemporaryFile())  # noqa: SIM115
        self._tiles = Tiles(layout, blocks, self.places)
        weakref.finalize(self._tiles, self._file.close)

    def arrays(self) -> dict[str, Any]:
        return {"analysis": self._tiles} | self._tiles.fields()


def flat_members(analysis: Array | Tiles, rows: slice) -> Array:
    if isinstance(analysis, Tiles):
        return analysis.members(rows)
    return analysis.reshape(len(analysis), -1)[rows]
