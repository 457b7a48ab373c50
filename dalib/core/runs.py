"""Read and write some positions of arrays that lie in files, a run of consecutive ones at a time."""

import mmap
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise, starmap
from pathlib import Path

import numpy as np

from dalib.core.mapped import bytes_of, mapping_of, read_into, taken, write_at
from dalib.core.types import ALL, Array, Ints

# A mapping is quicker than a call for each run if they are shorter and closer than so many values.
_SHORT, _APART = 64, 4096
_MAPPED = 1 << 22  # values of an array that are looked into at a time


class Runs:
    """Positions in a flat array."""

    def __init__(self, positions: Ints) -> None:
        self.positions = positions
        self._starts = np.append(0, np.flatnonzero(np.diff(positions) != 1) + 1)
        extent = positions[-1] - positions[0] if len(positions) else 0
        self._are_few = len(self._starts) <= max(len(positions) / _SHORT, extent / _APART)
        self._runs: dict[int, list[tuple[slice, int]]] = {}  # in bytes, by the size of a value

    @cached_property
    def _spans(self) -> list[slice]:
        """Ascending positions by the part of the array that they lie in. Others stay together."""
        steps = np.diff(self.positions // _MAPPED)
        cuts = [] if (steps < 0).any() else (np.flatnonzero(steps) + 1).tolist()
        return list(starmap(slice, pairwise([0, *cuts, len(self.positions)])))

    def _each(
        self,
        call: Callable[..., int],
        rest: Callable[..., None],
        descriptor: int,
        values: Array,
        offset: int,
    ) -> None:
        """Make a call for each run. `rest` takes over what it has not moved at once."""
        data, size = bytes_of(values), values.itemsize
        if size not in self._runs:
            ends = np.append(self._starts, len(self.positions)) * size
            places = (self.positions[self._starts] * size).tolist()
            self._runs[size] = list(
                zip(starmap(slice, pairwise(ends.tolist())), places, strict=True)
            )
        for some, place in self._runs[size]:
            if (moved := call(descriptor, [piece := data[some]], offset + place)) < len(piece):
                rest(piece[moved:], descriptor, offset + place + moved)

    def read(self, array: Array, out: Array) -> None:
        """Fill a row with an array's values at these positions."""
        mapping, offset = mapping_of(array)
        if not (self._are_few and array.flags.c_contiguous and hasattr(mapping, "descriptor")):
            # Pages that are touched count as this process's memory, until `taken` releases them.
            for some in [ALL] if mapping is None else self._spans:
                out[some] = taken(array, self.positions[some])
            return
        stored = out if out.dtype == array.dtype else np.empty(len(out), array.dtype)
        self._each(os.preadv, read_into, mapping.descriptor, stored, offset)
        if stored is not out:
            out[:] = stored

    def write(self, values: Array, file: Path | int, offset: int) -> None:
        """Put values at these positions of the array that starts at `offset` in a file.

        Other processes may be writing other positions. Where the file is not opened for reading,
        NFS sends only the bytes that were written, and not the whole pages around them.
        """
        is_mapped = not self._are_few and len(self._starts) > _SHORT
        with ExitStack() as stack:
            if isinstance(file, Path):
                file = os.open(file, (os.O_RDWR if is_mapped else os.O_WRONLY) | os.O_NOFOLLOW)
                stack.callback(os.close, file)
            if is_mapped:
                size, data = self.positions.max() + 1, stack.enter_context(mmap.mmap(file, 0))
                np.ndarray(size, values.dtype, data, offset)[self.positions] = values
            else:
                self._each(os.pwritev, write_at, file, values, offset)


def take_each(arrays: Sequence[Array], positions: Ints, out: Array) -> None:
    """Fill a row of `out` from each of some arrays of one shape, at positions in the flat array."""
    runs = Runs(positions)
    for array, row in zip(arrays, out, strict=True):
        runs.read(array, row)
