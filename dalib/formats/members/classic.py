"""Classic NetCDF (CDF-1, 2 and 5): its header, and a copy with other values.

libnetcdf reads zeros beyond the end of a file that was cut short, and allocates by the counts in a
header. So the header is walked first, as the NetCDF User's Guide gives it.

libnetcdf would move all values of the copy to make room for a longer history, and then write the
analysed ones again, one thread at a time.
"""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from dalib.core import mapped
from dalib.core.types import Array

if TYPE_CHECKING:
    import xarray as xr

_DTYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_TYPES = dict(enumerate(map(np.dtype, _DTYPES), 1))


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

    def attributes(self) -> tuple[slice, dict[str, slice]]:
        """Walk over a list of attributes. Returns the bytes that it takes up, and that each does."""
        first, spans = self.at, {}
        for _ in self.items():
            start, name = self.at, self.name()
            size = padded(_TYPES[self.number(4)].itemsize * self.number())
            self._file.seek(self._advance(size), os.SEEK_CUR)
            spans[name] = slice(start, self.at)
        return slice(first, self.at), spans


@dataclass(frozen=True)
class Extent:
    """Where a variable's values lie in the file."""

    shape: tuple[int, ...]  # of one record, if it has records
    has_records: bool
    dtype: np.dtype[Any]
    offset: int
    stated_at: int  # where the header has the offset

    @property
    def bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)


class Header:
    """What a classic file declares, and where its parts lie."""

    def __init__(self, walk: _Walk) -> None:
        self.file_bytes = walk.file_bytes
        self.count_bytes, self.offset_bytes = walk.count_bytes, walk.offset_bytes
        self.records = walk.number()
        dims = [(walk.name(), walk.number()) for _ in walk.items()]
        self.dimensions = [name for name, _ in dims]
        self.attributes = {"": walk.attributes()}  # the global ones, and then each variable's
        self.variables: dict[str, Extent] = {}
        for _ in walk.items():
            name = walk.name()
            shape = [dims[walk.number()][1] for _ in range(walk.count())]
            self.attributes[name] = walk.attributes()
            dtype = _TYPES[walk.number(4)]
            walk.number()  # its size, which overflows for a large variable
            stated_at, offset = walk.at, walk.number(walk.offset_bytes)
            if name in self.variables or not name:
                raise ValueError(
                    "two variables have one name" if name else "a variable has no name"
                )
            fixed = tuple(filter(None, shape))
            self.variables[name] = Extent(fixed, shape[:1] == [0], dtype, offset, stated_at)
        self.size = walk.at

    @classmethod
    def of(cls, path: Path) -> "Header":
        with path.open("rb") as file:
            return cls(_Walk(file))

    @property
    def _record_bytes(self) -> int:
        sizes = [extent.bytes for extent in self.variables.values() if extent.has_records]
        return sizes[0] if len(sizes) == 1 else sum(map(padded, sizes))

    def holds(self, extent: Extent) -> bool:
        return bool(self.records) or not extent.has_records

    @property
    def declared_bytes(self) -> int:
        """How far the file's values reach."""
        last = (self.records - 1) * self._record_bytes
        held = filter(self.holds, self.variables.values())
        return max((v.offset + v.bytes + last * v.has_records for v in held), default=0)

    @property
    def is_whole(self) -> bool:
        return self.declared_bytes <= self.file_bytes

    def view(self, name: str, data: Array) -> Array:
        """A variable in the file's bytes."""
        extent = self.variables[name]
        first = mapped.view_at(data, extent.offset, extent.shape, extent.dtype)
        if not extent.has_records:
            return first
        shape, strides = (self.records, *extent.shape), (self._record_bytes, *first.strides)
        return np.ndarray(shape, extent.dtype, data, extent.offset, strides)

    def contiguous_parts(self, name: str, values: Array) -> Iterator[tuple[int, Array]]:
        """A variable's records, or all of it, each with its offset."""
        extent, step = self.variables[name], self._record_bytes
        if extent.has_records:
            yield from ((extent.offset + i * step, values[i, ...]) for i in range(self.records))
        else:
            yield extent.offset, values


def arrays_of(path: Path) -> dict[str, Array]:
    """The large variables of a whole file, mapped where they lie."""
    header, data = Header.of(path), mapped.map_bytes(path)
    names = (name for name, extent in header.variables.items() if header.holds(extent))
    views = {name: header.view(name, data) for name in names}
    return {name: view for name, view in views.items() if mapped.is_large(view)}


_ATTRIBUTES = 12  # the list's tag
_CODES = {dtype: code for code, dtype in _TYPES.items()}
Edits = Mapping[str, Mapping[str, Any]]  # by variable, the attributes to set; None removes one


def _counted(values: Array, header: Header) -> bytes:
    data = values.tobytes()
    return values.size.to_bytes(header.count_bytes) + data.ljust(padded(len(data)), b"\0")


def _as_array(value: Any) -> Array:
    if isinstance(value, str):
        return np.frombuffer(value.encode(errors="surrogateescape"), "S1")
    return np.asarray(value, np.asarray(value).dtype.newbyteorder(">"))


def _listed(header: Header, entries: dict[str, bytes], edit: Mapping[str, Any]) -> bytes:
    """A list of attributes: these entries, with some set or removed."""
    for key, value in edit.items():
        if value is None:
            del entries[key]
        else:
            values = _as_array(value)
            typed = _CODES[values.dtype].to_bytes(4) + _counted(values, header)
            entries[key] = _counted(_as_array(key), header) + typed
    tag = _ATTRIBUTES if entries else 0
    return tag.to_bytes(4) + len(entries).to_bytes(header.count_bytes) + b"".join(entries.values())


def _new_header(header: Header, old: bytes, edits: Edits) -> tuple[bytes, int] | None:
    """The header with these edits, and how far the values move. None if offsets overflow."""
    lists = []
    for owner, (whole, spans) in header.attributes.items():
        if edit := edits.get(owner):
            entries = {key: old[span] for key, span in spans.items()}
            lists.append((whole, _listed(header, entries, edit)))
    growth = sum(len(listed) - len(old[whole]) for whole, listed in lists)
    shift = max(len(old) + growth - min(extent.offset for extent in header.variables.values()), 0)
    new, size = bytearray(old), header.offset_bytes
    for extent in header.variables.values():
        if extent.offset + shift >= 1 << (8 * size - 1):
            return None
        new[extent.stated_at : extent.stated_at + size] = (extent.offset + shift).to_bytes(size)
    for whole, listed in reversed(lists):
        new[whole] = listed
    return bytes(new), shift


def copy_up_to(source: IO[bytes], stop: int, target: IO[bytes]) -> None:
    while (left := stop - source.tell()) > 0:
        if not target.write(source.read(min(left, 1 << 20))):
            raise OSError(f"{Path(source.name).name} was cut short while it was copied")


def shift_for(source: Path, attrs: Mapping[str, Any]) -> int:
    """How far `rewrite` will move a file's values to make room for these global attributes."""
    if not is_classic(source):
        return 0
    header = Header.of(source)
    with source.open("rb") as old:
        changed = _new_header(header, old.read(header.size), {"": attrs})
    return 0 if changed is None else changed[1]


def rewrite(
    source: Path, changes: Mapping[str, "xr.Variable"], edits: Edits, attrs: Any, target: Path
) -> bool:
    """Copy a file with other values and attributes. If they do not fit, it only returns False."""
    header = Header.of(source)
    with source.open("rb") as old:
        if (changed := _new_header(header, old.read(header.size), {"": attrs, **edits})) is None:
            return False
        new_header, shift = changed
        if target.exists() and target.stat().st_size != header.file_bytes + shift:
            target.unlink()  # a draft's values stay in their mapping
        parts, is_draft = [], False
        for name, variable in changes.items():
            is_draft |= (is_there := mapped.lies_in(variable.data, target))
            for offset, part in () if is_there else header.contiguous_parts(name, variable.values):
                parts.append((offset, header.variables[name].dtype, part))
        first = min(extent.offset for extent in header.variables.values())
        with target.open("r+b" if is_draft else "wb") as new:
            new.write(new_header.ljust(first + shift, b"\0"))
            old.seek(first)
            for offset, dtype, part in sorted(parts, key=lambda entry: entry[0]):
                if is_draft:
                    new.seek(offset + shift)
                else:
                    copy_up_to(old, offset, new)
                for block in mapped.in_blocks(part):
                    mapped.write_values(new, block.astype(dtype, order="C"))
                old.seek(part.size * dtype.itemsize, 1)
            if not is_draft:
                copy_up_to(old, header.file_bytes, new)
    return True
