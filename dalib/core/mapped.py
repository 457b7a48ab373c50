"""Arrays that lie in files, of which only the part in use takes memory."""

import ctypes
import math
import mmap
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
_SLAB = 1 << 19  # values
_WRITE = 1 << 18  # bytes
_HELD = 256  # times LARGE: the values that `gathered` keeps in memory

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


def allow_many_files() -> None:
    """An ensemble may have more files, or tiles, than the usual limit on descriptors."""
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
        )


def map_bytes(file: Path | IO[bytes]) -> Array:
    allow_many_files()  # each mapping holds one
    return np.memmap(file, np.uint8, "r")


def view_at(data: Array, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.asarray(data)[offset : offset + size].view(dtype).reshape(shape)


def place_of(array: Array) -> tuple[Path, int] | None:
    """The file that an array is mapped from, and the offset of its first value."""
    base: Any = array
    while isinstance(base, np.ndarray) and not isinstance(base.base, mmap.mmap):
        base = base.base
    if not isinstance(base, np.memmap) or not base.filename:
        return None
    return Path(base.filename), base.offset + array.ctypes.data - base.ctypes.data


def write_values(file: IO[bytes], array: Array) -> None:
    """In C order. For a larger write Linux wants huge pages, which a virtual machine is slow to give."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    for start in range(0, len(data), _WRITE):
        file.write(data[start : start + _WRITE])


def shelved(arrays: Mapping[str, tuple[tuple[int, ...], Iterable[Array]]]) -> dict[str, Array]:
    """Arrays, each from its shape and its values in C order, in one temporary file with no name."""
    if not arrays:
        return {}
    with TemporaryFile() as file:
        places = {}
        for name, (shape, pieces) in arrays.items():
            offset = file.seek(-(-file.tell() // 64) * 64)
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
