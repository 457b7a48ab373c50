"""Where a GRIB file's fields lie, and their keys and values through ecCodes."""

import math
import mmap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.core.types import Floats
from dalib.formats.codes import eccodes

_MISSING = 9.0e37  # no field comes near it, as one may near ecCodes' own 9999
_BITS = 24  # for a field that was constant, and so had none
_START, _END = 16, b"7777"  # in edition 2, the bytes before section 1, and after the last
_PACKING, _BITMAP, _DATA = 5, 6, 7  # its sections that hold a field's values
_AS_BEFORE = 254  # in the place of a bitmap: the message's last one holds


class Message:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def get(self, key: str, default: Any = None, kind: type | None = None) -> Any:
        if not eccodes.codes_is_defined(self._handle, key):
            return default
        return eccodes.codes_get(self._handle, key, kind)

    def array(self, key: str) -> Floats:
        return eccodes.codes_get_double_array(self._handle, key)

    def _alternated(self, values: Floats) -> Floats:
        """Reverse every other row if the message does. ecCodes' coordinates never do so."""
        if not self.get("alternativeRowScanning"):
            return values
        if self.get("PLPresent"):
            starts = np.cumsum(self.array("pl").astype(np.int64))[:-1]
        else:
            length = self.get("Nj" if self.get("jPointsAreConsecutive") else "Ni")
            starts = np.arange(length, len(values), max(length, 1))
        rows = np.split(values, starts)
        return np.concatenate([row[::-1] if i % 2 else row for i, row in enumerate(rows)])

    def values(self) -> Floats:
        """The values in the order of ecCodes' coordinates, with NaN where they are missing."""
        eccodes.codes_set(self._handle, "missingValue", _MISSING)
        values = self.array("values")
        return self._alternated(np.where(values == _MISSING, np.nan, values))

    @property
    def step(self) -> float:
        """The difference between two packed values, or 0 where they are constant or floats."""
        if not self.get("bitsPerValue") or "ieee" in self.get("packingType"):
            return 0.0
        return float(2.0 ** self.get("binaryScaleFactor") * 10.0 ** -self.get("decimalScaleFactor"))

    def _keep_resolution(self, values: Floats) -> None:
        """Complex packing states only the bits of its groups' minima, which ecCodes takes for all."""
        step = 2.0 ** self.get("binaryScaleFactor") * 10.0 ** -self.get("decimalScaleFactor")
        steps = (np.nanmax(values) - np.nanmin(values)) / step
        # One more, since ecCodes rounds its own step up to a power of two.
        bits = min(math.ceil(math.log2(steps + 1)) + 1, _BITS)
        if bits > self.get("bitsPerValue") > 0:
            eccodes.codes_set(self._handle, "bitsPerValue", bits)

    def with_values(self, values: Floats) -> bytes:
        """The message with new values, packed as it was, over the range that they now have."""
        eccodes.codes_set(self._handle, "missingValue", _MISSING)
        if self.get("bitsPerValue") == 0:
            eccodes.codes_set(self._handle, "bitsPerValue", _BITS)
        stored = self._alternated(np.where(np.isnan(values), _MISSING, values))
        eccodes.codes_set_values(self._handle, stored)
        return eccodes.codes_get_message(self._handle)

    def within(self, values: Floats, lower: float | None, upper: float | None) -> bytes:
        """As `with_values`, but what the packing would round past a limit is set just inside it."""
        if self.get("packingType").startswith("grid_complex"):
            self._keep_resolution(values)
        content = self.with_values(values)
        for limit, inwards in ((lower, 1), (upper, -1)):
            if limit is None:
                continue
            inside, margin = inwards * (values - limit), 0.0
            while ((inside >= 0) & (inwards * ((packed := self.values()) - limit) < 0)).any():
                margin = 2 * max(margin, np.nanmax(np.abs(packed - values)))
                is_near = (inside >= 0) & (inside < margin)
                values = np.where(is_near, limit + inwards * margin, values)
                content = self.with_values(values)
        return content


@contextmanager
def opened(content: bytes) -> Iterator[Message]:
    handle = eccodes.codes_new_from_message(content)
    try:
        yield Message(handle)
    finally:
        eccodes.codes_release(handle)


def _sections(data: Any, start: int, stop: int) -> Iterator[tuple[int, slice]]:
    """The number and the bytes of each section in a message of edition 2."""
    at, end = start + _START, stop - len(_END)
    while at < end:
        length = int.from_bytes(data[at : at + 4])
        if not 5 <= length <= end - at:
            raise ValueError(f"the section at byte {at:,} has a wrong length")
        yield data[at + 4], slice(at, at + length)
        at += length


def _as_message(start: bytes, sections: Iterable[bytes]) -> bytes:
    """A message of edition 2 that begins as `start` does."""
    body = b"".join(sections) + _END
    return start[:8] + (_START + len(body)).to_bytes(8) + body


def _end(data: Any, start: int) -> int:
    if data[start + 7] == 2:
        return start + int.from_bytes(data[start + 8 : start + 16])
    length = int.from_bytes(data[start + 4 : start + 7])
    if length & 0x800000 and data[start + length - 4 : start + length] != b"7777":
        # ECMWF's way to a message of edition 1 over 8 MB: the length counts blocks of 120 bytes.
        rounded = start + (length & 0x7FFFFF) * 120
        return data.rfind(b"7777", max(rounded - 124, start), rounded + 4) + 4
    return start + length


@dataclass(frozen=True)
class Place:
    """Where a field lies. In a message of several, it shares the sections that are not repeated."""

    message: slice
    sections: dict[int, slice]  # by number; none if the message is all its own


def _fields_of(data: Any, message: slice) -> list[Place]:
    fields, latest = [], dict[int, slice]()
    if data[message.start + 7] == 2:
        for number, span in _sections(data, message.start, message.stop):
            if not (number == _BITMAP and data[span.start + 5] == _AS_BEFORE and number in latest):
                latest[number] = span
            if number == _DATA:
                fields.append(Place(message, dict(sorted(latest.items()))))
    return fields if len(fields) > 1 else [Place(message, {})]


def places_in(path: Path) -> list[Place]:
    """Find all fields. ecCodes would pass over a damaged message, and over a second field in one."""
    places: list[Place] = []
    stop = count = 0
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (start := data.find(b"GRIB", stop)) >= 0:
            stop, count = _end(data, start), count + 1
            if stop < start + _START or data[stop - 4 : stop] != _END:
                raise ValueError(f"message {count} has no end")
            places += _fields_of(data, slice(start, stop))
    return places


def bytes_at(file: IO[bytes], span: slice) -> bytes:
    file.seek(span.start)
    return file.read(span.stop - span.start)


def alone(file: IO[bytes], place: Place) -> bytes:
    """A field as a message of its own."""
    if not place.sections:
        return bytes_at(file, place.message)
    start = bytes_at(file, slice(place.message.start, place.message.start + _START))
    return _as_message(start, (bytes_at(file, span) for span in place.sections.values()))


def each_opened(path: Path, places: Sequence[Place]) -> Iterator[Message]:
    with path.open("rb") as file:
        for place in places:
            with opened(alone(file, place)) as message:
                yield message


def with_fields(content: bytes, fields: Mapping[int, bytes]) -> bytes:
    """Give some of a message's fields, by their position in it, the values of these messages.

    The bitmaps stay, since an analysis leaves the same points missing.
    """
    sections, position = [], 0
    for number, span in _sections(content, 0, len(content)):
        if number in (_PACKING, _DATA) and (new := fields.get(position)):
            sections.append(new[dict(_sections(new, 0, len(new)))[number]])
        else:
            sections.append(content[span])
        position += number == _DATA
    return _as_message(content, sections)
