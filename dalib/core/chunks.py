"""Arrays that are not in one piece, and are put together only where all of one is asked for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from dalib.core import mapped
from dalib.core.types import Array, Ints


def _whole(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_whole, value))
    return np.asarray(value) if isinstance(value, InPieces) else value


class InPieces(np.lib.mixins.NDArrayOperatorsMixin):
    """To xarray it is a duck array. A subclass gives `dtype`, `__array__` and `__getitem__`."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*_whole(inputs), **options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return function(*_whole(inputs), **options)

    def __deepcopy__(self, _: Any) -> Array:
        return np.array(self)

    def __getattr__(self, name: str) -> Any:
        if name not in ("astype", "reshape", "transpose", "real", "imag"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def in_memory(array: Any) -> Array:
    """As `np.asarray`, for one that is let go again: it does not pass through a temporary file."""
    return np.array(array) if isinstance(array, InPieces) else np.asarray(array)


def at_every_byte(data: Any, dtype: Any) -> Array:
    """View bytes so that item i is the value that starts at byte i."""
    return np.ndarray(len(data) - np.dtype(dtype).itemsize + 1, dtype, data, strides=(1,))


def _overlaps(start: int, stop: int, length: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk that a span meets, the part of the chunk, and that of the span."""
    overlaps = []
    for chunk in range(start // length, -(-stop // length)):
        origin = chunk * length
        low, high = max(start, origin), min(stop, origin + length)
        of_chunk, of_span = slice(low - origin, high - origin), slice(low - start, high - start)
        overlaps.append((chunk, of_chunk, of_span))
    return overlaps


@dataclass(frozen=True, eq=False)
class Chunked(InPieces):
    """A box in an array whose uncompressed chunks lie anywhere in a file, as HDF5's do.

    A value's *slot* is its place in the chunks, taken in order and with one slot between two. So
    consecutive slots are consecutive in the file, and arrays with one `arrangement` share them.
    """

    base: Array  # the file's bytes
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]  # their shape
    offsets: Ints  # where each starts, with an axis for each of the array's
    box: tuple[tuple[int, int], ...]  # the start and the stop along each axis
    axes: tuple[int, ...]  # those that an integer has not removed

    @classmethod
    def of(cls, base: Array, dtype: Any, shape: Any, chunks: Any, offsets: Ints) -> "Chunked":
        if offsets.min() < 0 or offsets.max() > len(base) - math.prod(chunks) * dtype.itemsize:
            raise ValueError("a chunk lies outside the file")
        box = tuple((0, length) for length in shape)
        return cls(base, dtype, tuple(chunks), offsets, box, tuple(range(len(box))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._lengths[axis] for axis in self.axes)

    @cached_property
    def _lengths(self) -> list[int]:
        return [stop - start for start, stop in self.box]

    @property
    def arrangement(self) -> tuple[Any, ...]:
        return self.chunks, self.offsets.shape, self.box

    def slots(self, positions: Ints) -> Ints:
        """Return those of positions in the flattened box."""
        slots, chunk_step, step = np.zeros_like(positions), math.prod(self.chunks) + 1, 1
        for axis in reversed(range(len(self.box))):
            length, width = self._lengths[axis], self.chunks[axis]
            outer = positions // length
            along = positions - outer * length + self.box[axis][0]
            slots += along * step + along // width * (chunk_step - width * step)
            positions, chunk_step, step = outer, chunk_step * self.offsets.shape[axis], step * width
        return slots

    def addresses(self, slots: Ints) -> Ints:
        """Return where the values in some slots start in the file."""
        chunk = slots // (period := math.prod(self.chunks) + 1)
        return self.offsets.ravel()[chunk] + (slots - chunk * period) * self.dtype.itemsize

    def in_slots(self, slots: Ints) -> Array:
        values = at_every_byte(self.base, self.dtype)[self.addresses(slots)]
        mapped.release(self.base)
        return values

    def __getitem__(self, key: Any) -> Any:
        """Integers and plain slices give a smaller box, and an array for each axis gives values."""
        items = list(key) if isinstance(key, tuple) else [key]
        are_points = (isinstance(i, np.ndarray | np.integer) and i.dtype.kind == "i" for i in items)
        if len(items) == self.ndim and all(are_points):
            index = [i + n * (i < 0) for i, n in zip(items, self.shape, strict=True)]
            return self.in_slots(self.slots(np.ravel_multi_index(index, self.shape)))
        items = items[:-1] if items and items[-1] is ... else items
        box, axes = list(self.box), list(self.axes)
        for axis, item in zip(self.axes, items, strict=False):
            if not isinstance(item, int | np.integer | slice):
                return np.asarray(self)[key]
            if isinstance(chosen := range(*box[axis])[item], int):
                box[axis] = chosen, chosen + 1
                axes.remove(axis)
            elif chosen.step == 1:
                box[axis] = chosen.start, chosen.start + len(chosen)
            else:
                return np.asarray(self)[key]
        return replace(self, box=tuple(box), axes=tuple(axes))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Unless a copy is asked for, a large one is made once, in a temporary file."""
        if not copy and self.size > mapped.BLOCK:
            return np.asarray(self._spilled, dtype)
        whole = np.empty(self._lengths, dtype or self.dtype)
        along = (_overlaps(*span, n) for span, n in zip(self.box, self.chunks, strict=True))
        for overlap in product(*along):
            number, of_chunk, of_box = zip(*overlap, strict=True)
            chunk = np.ndarray(self.chunks, self.dtype, self.base, self.offsets[number])
            whole[of_box] = chunk[of_chunk]
        mapped.release(self.base)
        return whole.reshape(self.shape)

    @cached_property
    def _spilled(self) -> Array:
        return mapped.spilled({"": (self.shape, mapped.in_blocks(self))})[""]


Stored = Array | Chunked
Place = int | Chunked  # where an array starts in a file, or its chunks there


def place_of(array: Stored, shift: int) -> Place:
    """Return where an array lies in its file, `shift` further on."""
    if isinstance(array, Chunked):
        return replace(array, offsets=array.offsets + shift)
    return mapped.mapping_of(array)[1] + shift


def moved(array: Stored, data: Array, shift: int) -> Stored:
    """Return the array that lies in some bytes as this one does in its file, `shift` further on."""
    if isinstance(place := place_of(array, shift), Chunked):
        return replace(place, base=data)
    return np.ndarray(array.shape, array.dtype, data, place, np.asarray(array).strides)


def extents(array: Stored) -> list[tuple[int, int]]:
    """Return the bytes of its file that hold an array in C order, or any chunk of a `Chunked`."""
    if isinstance(array, Chunked):
        starts, size = array.offsets.ravel().tolist(), math.prod(array.chunks)
    else:
        starts, size = [mapped.mapping_of(array)[1]], array.size
    return [(start, start + size * array.dtype.itemsize) for start in starts]
