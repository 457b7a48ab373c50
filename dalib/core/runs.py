"""Read and write some positions of arrays that lie in files, a run of consecutive ones at a time."""

import mmap
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from dalib.core.mapped import bytes_of, mapping_of, read_into, taken, write_at
from dalib.core.types import Array, Ints

_SHORT = 64  # values in a run, on average, below which a mapping is quicker than a call for each


class Runs:
    """Positions in a flat array."""

    def __init__(self, positions: Ints) -> None:
        self.positions = positions
        self._starts = np.append(0, np.flatnonzero(np.diff(positions) != 1) + 1)
        self._are_long = len(positions) >= _SHORT * len(self._starts)

    @cached_property
    def _runs(self) -> list[tuple[tuple[int, int], int]]:
        """Each one's ends among the positions, and its first position."""
        ends = pairwise([*self._starts.tolist(), len(self.positions)])
        return list(zip(ends, self.positions[self._starts].tolist(), strict=True))

    def _pieces(self, values: Array, offset: int) -> Iterator[tuple[memoryview, int]]:
        data, size = bytes_of(values), values.itemsize
        for (start, stop), position in self._runs:
            yield data[start * size : stop * size], offset + position * size

    def read(self, array: Array, out: Array) -> None:
        """Fill a row with an array's values at these positions."""
        mapping, offset = mapping_of(array)
        if not (self._are_long and array.flags.c_contiguous and hasattr(mapping, "descriptor")):
            out[:] = taken(array, self.positions)
            return
        stored = out if out.dtype == array.dtype else np.empty(len(out), array.dtype)
        for piece, at in self._pieces(stored, offset):
            read_into(piece, mapping.descriptor, at)
        if stored is not out:
            out[:] = stored

    def write(self, values: Array, file: Path | int, offset: int) -> None:
        """Put values at these positions of the array that starts at `offset` in a file.

        Other processes may be writing other positions. Where the file is not opened for reading,
        NFS sends only the bytes that were written, and not the whole pages around them.
        """
        is_mapped = not self._are_long and len(self._starts) > _SHORT
        with ExitStack() as stack:
            if isinstance(file, Path):
                file = os.open(file, (os.O_RDWR if is_mapped else os.O_WRONLY) | os.O_NOFOLLOW)
                stack.callback(os.close, file)
            if is_mapped:
                size, data = self.positions.max() + 1, stack.enter_context(mmap.mmap(file, 0))
                np.ndarray(size, values.dtype, data, offset)[self.positions] = values
            else:
                for piece, at in self._pieces(values, offset):
                    write_at(piece, file, at)


def take_each(arrays: Sequence[Array], positions: Ints, out: Array) -> None:
    """Fill a row of `out` from each of some arrays of one shape, at positions in the flat array."""
    runs = Runs(positions)
    for array, row in zip(arrays, out, strict=True):
        runs.read(array, row)
