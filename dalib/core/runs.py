"""Read and write some positions of arrays that lie in files, a run of consecutive ones at a time."""

import mmap
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np

from dalib.core.chunks import Chunked, Place, Stored, at_every_byte
from dalib.core.mapped import bytes_of, mapping_of, read_into, taken, write_at
from dalib.core.types import ALL, Array, Ints

# A mapping is quicker than a call for each run if they are shorter and closer than so many values.
_SHORT, _APART = 64, 4096
_MAPPED = 1 << 22  # values of an array that are looked into at a time
_Addresses = Callable[[Ints], Ints]  # from positions to where their values start in a file


def _in_one_piece(offset: int, itemsize: int, positions: Ints) -> Ints:
    return offset + itemsize * positions


class Runs:
    """Positions in a flat array."""

    def __init__(self, positions: Ints) -> None:
        self.positions = positions
        self._starts = np.append(0, np.flatnonzero(np.diff(positions) != 1) + 1)
        extent = positions[-1] - positions[0] if len(positions) else 0
        self._are_few = len(self._starts) <= max(len(positions) / _SHORT, extent / _APART)
        self._runs: dict[int, list[slice]] = {}  # in bytes, by the size of a value
        self._in_chunks: dict[tuple[Any, ...], tuple[Ints, Runs]] = {}

    @cached_property
    def _spans(self) -> list[slice]:
        """Ascending positions by the part of the array that they lie in. Others stay together."""
        steps = np.diff(self.positions // _MAPPED)
        cuts = [] if (steps < 0).any() else (np.flatnonzero(steps) + 1).tolist()
        return list(starmap(slice, pairwise([0, *cuts, len(self.positions)])))

    def _slots(self, array: Chunked) -> tuple[Ints, "Runs"]:
        """Return the order in which an array's chunks hold these positions, and their slots."""
        if array.arrangement not in self._in_chunks:
            order = np.argsort(slots := array.slots(self.positions), kind="stable")
            # Only the last is kept, since each member in one file has an arrangement of its own.
            self._in_chunks = {array.arrangement: (order, Runs(slots[order]))}
        return self._in_chunks[array.arrangement]

    def _each(
        self,
        call: Callable[..., int],
        rest: Callable[..., None],
        descriptor: int,
        values: Array,
        addresses: _Addresses,
    ) -> None:
        """Make a call for each run. `rest` takes over what it has not moved at once."""
        if not len(values):
            return
        data, size = bytes_of(values), values.itemsize
        if size not in self._runs:
            ends = np.append(self._starts, len(self.positions)) * size
            self._runs[size] = list(starmap(slice, pairwise(ends.tolist())))
        places = addresses(self.positions[self._starts]).tolist()
        for some, place in zip(self._runs[size], places, strict=True):
            if (moved := call(descriptor, [piece := data[some]], place)) < len(piece):
                rest(piece[moved:], descriptor, place + moved)

    def read(self, array: Stored, out: Array) -> None:
        """Fill a row with an array's values at these positions."""
        is_direct = isinstance(array, np.ndarray) and out.dtype == array.dtype
        values = out if is_direct else np.empty(len(out), array.dtype)
        if isinstance(array, Chunked):
            order, slots = self._slots(array)
            slots._read(values, mapping_of(array.base)[0], array.addresses, array.in_slots)
            out[order] = values
            return
        mapping, offset = mapping_of(array)
        addresses = partial(_in_one_piece, offset, array.itemsize)
        take = partial(taken, array)
        self._read(values, mapping, addresses if array.flags.c_contiguous else None, take)
        if not is_direct:
            out[:] = values

    def _read(
        self, out: Array, mapping: Any, addresses: _Addresses | None, take: Callable[[Ints], Array]
    ) -> None:
        if addresses and self._are_few and hasattr(mapping, "descriptor"):
            self._each(os.preadv, read_into, mapping.descriptor, out, addresses)
            return
        # Pages that are touched count as this process's memory, until `take` releases them.
        for some in [ALL] if mapping is None else self._spans:
            out[some] = take(self.positions[some])

    def write(self, values: Array, file: Path | int, place: Place) -> None:
        """Put values at these positions of an array in a file.

        Other processes may be writing other positions. Where the file is not opened for reading,
        NFS sends only the bytes that were written, and not the whole pages around them.
        """
        if isinstance(place, Chunked):
            order, slots = self._slots(place)
            slots._write(values.take(order), file, place.addresses)
        else:
            self._write(values, file, partial(_in_one_piece, place, values.itemsize))

    def _write(self, values: Array, file: Path | int, addresses: _Addresses) -> None:
        is_mapped = not self._are_few and len(self._starts) > _SHORT
        with ExitStack() as stack:
            if isinstance(file, Path):
                file = os.open(file, (os.O_RDWR if is_mapped else os.O_WRONLY) | os.O_NOFOLLOW)
                stack.callback(os.close, file)
            if is_mapped:
                data = stack.enter_context(mmap.mmap(file, 0))
                at_every_byte(data, values.dtype)[addresses(self.positions)] = values
            else:
                self._each(os.pwritev, write_at, file, values, addresses)


def take_each(arrays: Sequence[Stored], positions: Ints, out: Array) -> None:
    """Fill a row of `out` from each of some arrays of one shape, at positions in the flat array."""
    runs = Runs(positions)
    for array, row in zip(arrays, out, strict=True):
        runs.read(array, row)
