"""A copy of a classic NetCDF file with other values, written in one pass.

libnetcdf would move all values of the copy to make room for a longer history, and then write the
analysed ones again, one thread at a time.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import IO

from dalib.core.mapped import in_slabs, write_values
from dalib.core.types import Array
from dalib.formats.members.classic import Header, padded

_ATTRIBUTES, _CHARACTERS = 12, 2  # the list's tag, and the type


def _text(data: bytes, header: Header) -> bytes:
    return len(data).to_bytes(header.count_bytes) + data.ljust(padded(len(data)), b"\0")


def _new_header(header: Header, old: bytes, attrs: Mapping[str, str]) -> tuple[bytes, int] | None:
    """And by how much the values move. None if their offsets then overflow."""
    entries = {name: old[span] for name, span in header.attributes.items()}
    for name, text in attrs.items():
        value = _CHARACTERS.to_bytes(4) + _text(text.encode(errors="surrogateescape"), header)
        entries[name] = _text(name.encode(), header) + value
    listed = _ATTRIBUTES.to_bytes(4) + len(entries).to_bytes(header.count_bytes)
    listed += b"".join(entries.values())
    growth = len(listed) - len(old[header.attribute_list])
    shift = max(len(old) + growth - min(own.offset for own in header.variables.values()), 0)
    new, size = bytearray(old), header.offset_bytes
    for own in header.variables.values():
        if own.offset + shift >= 1 << (8 * size - 1):
            return None
        new[own.stated_at : own.stated_at + size] = (own.offset + shift).to_bytes(size)
    new[header.attribute_list] = listed
    return bytes(new), shift


def _copy_up_to(source: IO[bytes], stop: int, target: IO[bytes]) -> None:
    while (left := stop - source.tell()) > 0:
        if not target.write(source.read(min(left, 1 << 20))):
            raise OSError(f"{Path(source.name).name} was cut short while it was copied")


def rewrite(
    source: Path, changes: Mapping[str, Array], attrs: Mapping[str, str], target: Path
) -> bool:
    """`changes` have the stored shapes. False, with nothing written, if the format has no room."""
    header = Header.of(source)
    pieces = [
        (offset, header.variables[name].dtype, part)
        for name, values in changes.items()
        for offset, part in header.contiguous_parts(name, values)
    ]
    with source.open("rb") as old:
        if (found := _new_header(header, old.read(header.size), attrs)) is None:
            return False
        first = min(own.offset for own in header.variables.values())
        with target.open("wb") as new:
            new.write(found[0].ljust(first + found[1], b"\0"))
            old.seek(first)
            for offset, dtype, part in sorted(pieces, key=lambda piece: piece[0]):
                _copy_up_to(old, offset, new)
                for slab in in_slabs(part):
                    write_values(new, slab.astype(dtype, order="C"))
                old.seek(part.size * dtype.itemsize, 1)
            _copy_up_to(old, header.file_bytes, new)
    return True
