"""Arrays that lie in files, of which only the part in use takes memory."""

import ctypes
import math
import mmap
import os
import resource
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from os.path import samestat
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from dalib.core.errors import InputError
from dalib.core.types import Array

# The values of a variable from which it stays on disk. This is low, since a state may have
# hundreds of variables in each of hundreds of files.
LARGE = 1 << 12
BLOCK = 1 << 19  # values that are handled at a time
_HELD = 16  # times that: the values that an array may have and be made in memory
_MOST_DESCRIPTORS = 256  # that mappings may hold

_LIBC = ctypes.PyDLL(None, use_errno=True)
_LIBC.mmap.restype = ctypes.c_void_p

Index = tuple[slice, ...]


class _Mapping:
    """A file's bytes, mapped for reading.

    Before Python 3.13 each `mmap.mmap` holds a descriptor, and an ensemble may have more files than
    a process may open.
    """

    offset = 0

    def __init__(self, file: IO[bytes], filename: Path | None) -> None:
        size = (status := os.fstat(file.fileno())).st_size
        length, start = ctypes.c_size_t(size), ctypes.c_long(0)
        address = _LIBC.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), start)
        if address == ctypes.c_void_p(-1).value:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self.filename, self.status, self.span = filename, status, (ctypes.c_void_p(address), length)
        self.__array_interface__ = {"data": (address, True), "shape": (size,), "typestr": "|u1"}
        weakref.finalize(self, _LIBC.munmap, *self.span).atexit = False
        if (descriptor := os.dup(file.fileno())) < _MOST_DESCRIPTORS:
            self.descriptor = descriptor  # a read of a file cut short fails; its map would crash
            weakref.finalize(self, os.close, descriptor)
        else:
            os.close(descriptor)


def map_bytes(file: Path | IO[bytes]) -> Array:
    """A file as a read-only array of bytes. It may be closed or unlinked afterwards."""
    if isinstance(file, Path):
        with file.open("rb") as opened:
            return np.asarray(_Mapping(opened, file.absolute()))
    return np.asarray(_Mapping(file, None))


def mapping_of(array: Any) -> tuple[Any, int]:
    """The mapping that an array lies in, or None, and the offset of its first value in the file."""
    base = array
    while isinstance(base, np.ndarray) and not isinstance(base.base, mmap.mmap):
        base = base.base
    if not isinstance(base, _Mapping | np.memmap):
        return None, 0
    return base, base.offset + array.ctypes.data - base.__array_interface__["data"][0]


def lies_in(array: Any, path: Path) -> bool:
    """Whether an array is mapped from this file, under whatever name."""
    array = array if isinstance(array, np.ndarray) else getattr(array, "base", None)
    mapping, _ = mapping_of(array)
    return hasattr(mapping, "status") and path.exists() and samestat(mapping.status, path.stat())


def release(array: Any) -> None:
    """Give back the pages of a mapped array that were used. They return if they are used again."""
    while hasattr(array, "base"):
        if isinstance(array, np.memmap) and array.mode != "c" and isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)
        array = array.base
    if isinstance(array, _Mapping):
        _LIBC.madvise(*array.span, mmap.MADV_DONTNEED)


def is_large(array: Any) -> bool:
    """Whether it holds enough numbers to stay on disk. Only its shape and type are looked at."""
    return array.dtype.kind in "fiu" and math.prod(array.shape) >= LARGE


def fits_in_memory(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= _HELD * BLOCK


def block_indices(shape: tuple[int, ...]) -> Iterator[Index]:
    """Indices that go through an array in C order, a few megabytes at a time."""
    if not shape or not math.prod(shape):
        yield ()
        return
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= BLOCK)
    step = BLOCK // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            stop = min(start + step, shape[axis])
            yield (*(slice(i, i + 1) for i in outer), slice(start, stop))


def in_blocks(array: Any) -> Iterator[Array]:
    for index in block_indices(array.shape):
        try:
            yield np.asarray(array[index])
        finally:
            release(array)


def allow_many_files() -> None:
    """Raise the limit on descriptors, which an ensemble's files or tiles may exceed."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def view_at(data: Array, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.asarray(data)[offset : offset + size].view(dtype).reshape(shape)


def read_into(buffer: memoryview, descriptor: int, offset: int) -> None:
    while (size := os.preadv(descriptor, (buffer,), offset)) < len(buffer):
        if not size:
            raise InputError("A file was cut short during the analysis.", code="file_changed")
        buffer, offset = buffer[size:], offset + size


def bytes_of(array: Array) -> memoryview:
    """An array's bytes, in C order."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def write_values(file: IO[bytes], array: Array) -> None:
    file.write(bytes_of(array))


def write_at(buffer: memoryview, descriptor: int, offset: int) -> None:
    while (size := os.pwrite(descriptor, buffer, offset)) < len(buffer):
        buffer, offset = buffer[size:], offset + size


def reserve(file: IO[bytes], size: int) -> None:
    """Give a file its size and its space, so that a full disk shows now and not in a mapping."""
    file.truncate(size)
    if size and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)


def seek_aligned(file: IO[bytes]) -> int:
    """Move on to the next offset at which an array may start."""
    return file.seek(-(-file.tell() // 64) * 64)


def spilled(arrays: Mapping[str, tuple[tuple[int, ...], Iterable[Array]]]) -> dict[str, Array]:
    """Write arrays to one temporary file and map them. Each is a shape and blocks in C order."""
    if not arrays:
        return {}
    with TemporaryFile() as file:
        places = {}
        for name, (shape, blocks) in arrays.items():
            offset = seek_aligned(file)
            for block in blocks:
                write_values(file, block)
                places[name] = offset, shape, block.dtype
        file.flush()
        data = map_bytes(file)
    return {name: view_at(data, *place) for name, place in places.items()}


def gathered(shape: tuple[int, ...], dtype: Any, blocks: Iterable[Array]) -> Array:
    """Make an array from blocks of its flat values. A very large one is spilled."""
    if not fits_in_memory(shape):
        return spilled({"": (shape, blocks)})[""]
    whole, start = np.empty(math.prod(shape), dtype), 0
    for block in blocks:
        whole[start : start + len(block)], start = block, start + len(block)
    return whole.reshape(shape)


def taken(array: Any, positions: Any) -> Array:
    """The values at positions in the flattened array, however it lies in memory."""
    if isinstance(array, np.ndarray) and array.flags.c_contiguous:
        values = array.reshape(-1)[positions]  # `take` would copy all of one that is not aligned
    else:
        values = array[np.unravel_index(positions, array.shape)]
    release(array)
    return np.asarray(values)
