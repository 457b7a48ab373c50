"""The header of a classic NetCDF file: CDF-1, 2 and 5.

libnetcdf reads zeros beyond the end of a file that was cut short, and allocates by the counts in a
header. So the header is walked first, as the NetCDF User's Guide gives it.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.core.mapped import view_at
from dalib.core.types import Array

_TYPES = dict(
    enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1)
)


def padded(size: int) -> int:
    return -(-size // 4) * 4


def is_classic(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"CDF"


class _Walk:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.file_bytes = file, os.fstat(file.fileno()).st_size
        version, self.at = file.read(4)[3], 4  # `tell` would ask the system each time
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def _require(self, size: int) -> None:
        if self.at + size > self.file_bytes:
            raise ValueError("the header runs past its end")

    def _advance(self, size: int) -> int:
        self._require(size)
        self.at += size
        return size

    def number(self, size: int | None = None) -> int:
        return int.from_bytes(self._file.read(self._advance(size or self.count_bytes)))

    def skip(self, item_bytes: int) -> None:
        """An attribute's values."""
        self._file.seek(self._advance(padded(self.number() * item_bytes)), os.SEEK_CUR)

    def name(self) -> str:
        size = self.number()
        return self._file.read(self._advance(padded(size)))[:size].decode(errors="surrogateescape")

    def count(self) -> int:
        count = self.number()
        self._require(4 * count)
        return count

    def items(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def attributes(self) -> dict[str, slice]:
        """The bytes of each."""
        found = {}
        for _ in self.items():
            start, name = self.at, self.name()
            self.skip(np.dtype(_TYPES[self.number(4)]).itemsize)
            found[name] = slice(start, self.at)
        return found


@dataclass(frozen=True)
class Place:
    """Of a variable's values."""

    shape: tuple[int, ...]  # of one record, if it has records
    has_records: bool
    dtype: np.dtype[Any]
    offset: int
    stated_at: int  # where the header has the offset

    @property
    def bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)


@dataclass(frozen=True)
class Header:
    variables: dict[str, Place]
    dimensions: list[str]
    records: int
    attributes: dict[str, slice]  # the file's own
    attribute_list: slice
    size: int
    file_bytes: int
    count_bytes: int
    offset_bytes: int

    @classmethod
    def of(cls, path: Path) -> "Header":
        with path.open("rb") as file:
            walk, variables = _Walk(file), {}
            records = walk.number()
            dims = [(walk.name(), walk.number()) for _ in walk.items()]
            start, attributes = walk.at, walk.attributes()
            listed = slice(start, walk.at)
            for _ in walk.items():
                name = walk.name()
                shape = [dims[walk.number()][1] for _ in range(walk.count())]
                walk.attributes()
                dtype = np.dtype(_TYPES[walk.number(4)])
                walk.number()  # its size, which overflows for a large variable
                stated_at, offset = walk.at, walk.number(walk.offset_bytes)
                if name in variables:
                    raise ValueError("two variables have one name")
                own = tuple(filter(None, shape))
                variables[name] = Place(own, shape[:1] == [0], dtype, offset, stated_at)
            sizes = walk.at, walk.file_bytes, walk.count_bytes, walk.offset_bytes
        return cls(variables, [name for name, _ in dims], records, attributes, listed, *sizes)

    @property
    def _record_bytes(self) -> int:
        sizes = [own.bytes for own in self.variables.values() if own.has_records]
        return sizes[0] if len(sizes) == 1 else sum(map(padded, sizes))

    @property
    def declared_bytes(self) -> int:
        """How far the file's values reach."""
        last = (self.records - 1) * self._record_bytes
        held = (own for own in self.variables.values() if self.records or not own.has_records)
        return max((own.offset + own.bytes + last * own.has_records for own in held), default=0)

    @property
    def is_whole(self) -> bool:
        return self.declared_bytes <= self.file_bytes

    def view(self, name: str, data: Array) -> Array:
        """A variable in the file's bytes."""
        own = self.variables[name]
        first = view_at(data, own.offset, own.shape, own.dtype)
        if not own.has_records:
            return first
        shape, strides = (self.records, *own.shape), (self._record_bytes, *first.strides)
        return np.ndarray(shape, own.dtype, data, own.offset, strides)

    def contiguous_parts(self, name: str, values: Array) -> Iterator[tuple[int, Array]]:
        """A variable's records, or all of it, each with its offset."""
        own, step = self.variables[name], self._record_bytes
        if own.has_records:
            yield from ((own.offset + i * step, values[i, ...]) for i in range(self.records))
        else:
            yield own.offset, values
