"""Arrays that lie in files, of which only the part in use takes memory."""

import math
import mmap
import os
import resource
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from dalib.core.errors import InputError
from dalib.core.types import Array

LARGE = 1 << 17  # values of a variable from which it stays on disk
_SLAB = 1 << 19  # values
_WRITE = 1 << 18  # bytes
_MOST_ROOMS = 1024  # that one read can fill
_HELD = 256  # times LARGE: the values that `gathered` keeps in memory

Index = tuple[slice, ...]


def let_go(array: Any) -> None:
    """Give back the pages of a mapped array that were used. They return if they are used again."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.mode != "c" and isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)
        array = array.base


def slabs(shape: tuple[int, ...]) -> Iterator[Index]:
    """Indices that go through an array in C order, a few megabytes at a time."""
    if not shape or not math.prod(shape):
        yield ()
        return
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= _SLAB)
    step = _SLAB // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            stop = min(start + step, shape[axis])
            yield (*(slice(i, i + 1) for i in outer), slice(start, stop))


def in_slabs(array: Array) -> Iterator[Array]:
    for index in slabs(array.shape):
        yield np.asarray(array[index])
        let_go(array)


def allow_many_files() -> None:
    """An ensemble may have more files, or tiles, than the usual limit on descriptors."""
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
        )


def map_bytes(file: Path | IO[bytes]) -> Array:
    allow_many_files()  # each mapping holds two
    data: Any
    if isinstance(file, Path):
        data = np.memmap(str(file), np.uint8, "r")  # it would resolve a Path, which is slow
        data.descriptor = os.open(file, os.O_RDONLY)
    else:
        data = np.memmap(file, np.uint8, "r")
        data.descriptor = os.dup(file.fileno())
    weakref.finalize(data.base, os.close, data.descriptor)
    return data


def view_at(data: Array, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.asarray(data)[offset : offset + size].view(dtype).reshape(shape)


def mapping_of(array: Array) -> tuple[Any, int]:
    """The `np.memmap` that an array lies in, or None, and the offset of its first value in the file."""
    base: Any = array
    while isinstance(base, np.ndarray) and not isinstance(base.base, mmap.mmap):
        base = base.base
    if not isinstance(base, np.memmap):
        return None, 0
    return base, base.offset + array.ctypes.data - base.ctypes.data


def read_into(room: memoryview, descriptor: int, offset: int) -> None:
    while (size := os.preadv(descriptor, (room,), offset)) < len(room):
        if not size:
            raise InputError("A file was cut short during the analysis.", code="file_changed")
        room, offset = room[size:], offset + size


def read_rows(rows: Array, descriptor: int, offset: int) -> None:
    """Rows that follow each other in the file, and lie apart in memory."""
    if len(rows) > _MOST_ROOMS or os.preadv(descriptor, list(rows), offset) < rows.nbytes:
        together = np.empty(rows.size, rows.dtype)
        read_into(together.view(np.uint8).data, descriptor, offset)
        rows[:] = together.reshape(rows.shape)


def bytes_of(array: Array) -> memoryview:
    """In C order."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def write_values(file: IO[bytes], array: Array) -> None:
    """For a larger write Linux wants huge pages, which a virtual machine is slow to give."""
    data = bytes_of(array)
    for start in range(0, len(data), _WRITE):
        file.write(data[start : start + _WRITE])


def write_values_at(descriptor: int, array: Array, offset: int) -> None:
    """Likewise, where several threads share a file."""
    data, done = bytes_of(array), 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done : done + _WRITE], offset + done)


def seek_aligned(file: IO[bytes]) -> int:
    """On to where an array may start."""
    return file.seek(-(-file.tell() // 64) * 64)


def shelved(arrays: Mapping[str, tuple[tuple[int, ...], Iterable[Array]]]) -> dict[str, Array]:
    """Arrays, each from its shape and its values in C order, in one temporary file with no name."""
    if not arrays:
        return {}
    with TemporaryFile() as file:
        places = {}
        for name, (shape, pieces) in arrays.items():
            offset = seek_aligned(file)
            for piece in pieces:
                write_values(file, piece)
                places[name] = offset, shape, piece.dtype
        file.flush()
        data = map_bytes(file)
    return {name: view_at(data, *place) for name, place in places.items()}


def gathered(shape: tuple[int, ...], dtype: Any, pieces: Iterable[Array]) -> Array:
    """An array from its flat values. A very large one goes to a temporary file."""
    if math.prod(shape) > _HELD * LARGE:
        return shelved({"": (shape, pieces)})[""]
    whole, start = np.empty(math.prod(shape), dtype), 0
    for piece in pieces:
        whole[start : start + len(piece)], start = piece, start + len(piece)
    return whole.reshape(shape)


def taken(array: Array, positions: Any) -> Array:
    """At positions in the flattened array, however it lies."""
    if array.flags.c_contiguous:
        values = array.reshape(-1).take(positions)
    else:
        values = array[np.unravel_index(positions, array.shape)]
    let_go(array)
    return np.asarray(values)
