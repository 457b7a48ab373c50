"""Arrays that lie in files, of which only the part in use takes memory."""

import ctypes
import math
import mmap
import os
import resource
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dalib.core.types import Array, Ints

LARGE = 1 << 17  # values of a variable from which it stays on disk
_SLAB, _RUN = 1 << 19, 64  # values

Index = tuple[slice, ...]


def let_go(array: Any) -> None:
    """Give back the pages of a mapped array that were used. They return if they are used again."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.mode != "c" and isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)
        array = array.base


def keep_freed_memory() -> None:
    """For a process of our own: glibc would hand each block's arrays back, and then fault them in anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-1, 1 << 27)  # M_TRIM_THRESHOLD
        mallopt(-3, 1 << 25)  # M_MMAP_THRESHOLD


def slabs(shape: tuple[int, ...], chunks: Sequence[int] | None = None) -> Iterator[Index]:
    """Indices that go through an array in C order, a few megabytes at a time, and split no chunk."""
    if not shape or not math.prod(shape):
        yield ()
        return
    chunks = chunks or [1] * len(shape)
    axis = next(i for i, n in enumerate(chunks) if n > 1 or math.prod(shape[i + 1 :]) <= _SLAB)
    step = max(_SLAB // math.prod(shape[axis + 1 :]) // chunks[axis], 1) * chunks[axis]
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            stop = min(start + step, shape[axis])
            yield (*(slice(i, i + 1) for i in outer), slice(start, stop))


def in_slabs(array: Array) -> Iterator[Array]:
    for index in slabs(array.shape):
        yield np.asarray(array[index])
        let_go(array)


def map_bytes(file: Path | IO[bytes], writable: bool = False) -> Array:
    # Each mapping holds a descriptor, and an ensemble may have more files than the usual limit.
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
        )
    return np.memmap(file, np.uint8, "r+" if writable else "r")


def view_at(data: Array, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.asarray(data)[offset : offset + size].view(dtype).reshape(shape)


class OnDisk:
    """An array (rows, n) in a file from its position on, which is filled a few columns at a time."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> None:
        self._file, self._offset = file, file.tell()
        size = math.prod(shape) * np.dtype(dtype).itemsize
        file.truncate(self._offset + size)
        # A full disk shows now, and not as a fault in the mapping.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), self._offset, size)
        self.array = view_at(map_bytes(file, writable=True), self._offset, shape, dtype)

    def put(self, columns: Ints, values: Array) -> None:
        """Long runs of columns are written, which is faster than through the mapping."""
        rows, values, size = np.atleast_2d(self.array), np.atleast_2d(values), values.itemsize
        starts = np.append(0, np.flatnonzero(np.diff(columns) != 1) + 1)
        if len(columns) < _RUN * len(starts):
            for row, own in zip(rows, values, strict=True):
                row[columns] = own
                let_go(row)
            return
        ends = np.append(starts[1:], len(columns))
        runs = (size * np.column_stack([columns[starts], starts, ends])).tolist()
        for row, own in enumerate(values):
            data, first = own.view(np.uint8).data, self._offset + row * rows.strides[0]
            for offset, start, stop in runs:
                place = first + offset - start
                while start < stop:
                    start += os.pwrite(self._file.fileno(), data[start:stop], place + start)


def shelved(arrays: Mapping[str, tuple[tuple[int, ...], Iterable[Array]]]) -> dict[str, Array]:
    """Arrays, each from its shape and its values in C order, in one temporary file with no name."""
    if not arrays:
        return {}
    with TemporaryFile() as file:
        places = {}
        for name, (shape, pieces) in arrays.items():
            offset = file.seek(-(-file.tell() // 64) * 64)
            for piece in pieces:
                file.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
                places[name] = offset, shape, piece.dtype
        file.flush()
        data = map_bytes(file)
    return {name: view_at(data, *place) for name, place in places.items()}


def take_each(arrays: Sequence[Array], positions: Ints, out: Array) -> None:
    """`taken` from arrays of one shape. Equal runs at equal steps, as blocks have, are copied."""
    if not len(positions):
        return
    breaks = np.flatnonzero(np.diff(positions) != 1)
    run = int(breaks[0]) + 1 if len(breaks) else len(positions)
    steps = np.diff(positions[::run])
    is_regular = len(positions) == run * (len(breaks) + 1) and not ((breaks + 1) % run).any()
    is_regular = bool(is_regular and (steps == steps[:1]).all() and (steps > 0).all())
    for array, row in zip(arrays, out, strict=True):
        if is_regular and array.flags.c_contiguous:
            windows = sliding_window_view(array.reshape(-1)[positions[0] : positions[-1] + 1], run)
            row.reshape(-1, run)[:] = windows[:: steps[0] if len(steps) else 1]
            let_go(array)
        else:
            row[:] = taken(array, positions)


def taken(array: Array, positions: Any) -> Array:
    """At positions in the flattened array, however it lies."""
    if array.flags.c_contiguous:
        values = array.reshape(-1).take(positions)
    else:
        values = array[np.unravel_index(positions, array.shape)]
    let_go(array)
    return np.asarray(values)
