"""Where members come from and where they go, block by block."""

import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dalib.analysis.blocks import Block
from dalib.core.deferred import Members
from dalib.core.layout import Layout
from dalib.core.types import ALL, Array, Floats, Ints
from dalib.ensembles.taking import take_each


class Source(Protocol):
    def read(self, block: Block) -> Array:
        """(k, m) in C order, as float32 or float64. The caller leaves them as they are."""


class MemberSource(Protocol):
    def read(self, block: Block, members: slice = ALL) -> Array:
        """Likewise, of some members."""


class Sink(Protocol):
    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        """The analysis (k, m), whose buffer it may keep, and each of the result's FIELDS (m,)."""


class FlatSource:
    """Members that are (k, n) already, and are read whole."""

    def __init__(self, members: Array) -> None:
        self._members = members

    def read(self, block: Block) -> Array:
        return self._members


class _ArraySource:
    """An array of any shape and type, in memory or mapped from a file."""

    def __init__(self, background: Array, layout: Layout) -> None:
        self._background, self._layout = background, layout

    def read(self, block: Block, members: slice = ALL) -> Array:
        layout = self._layout
        if block.is_whole and members is ALL:
            return layout.flatten(self._background)
        chosen = np.moveaxis(self._background, layout.axis, 0)[members]
        positions = block.positions(layout.size)
        read = np.empty((len(chosen), len(positions)), layout.read_as)
        take_each([chosen[i, ...] for i in range(len(chosen))], positions, read)
        return read


class _FileSource:
    def __init__(self, background: Members) -> None:
        self._background = background

    def read(self, block: Block, members: slice = ALL) -> Array:
        return self._background.take(block.columns, members)


class _Survivors:
    def __init__(self, source: MemberSource, kept: Ints) -> None:
        self._source, self._kept = source, kept

    def read(self, block: Block, members: slice = ALL) -> Array:
        kept = self._kept[members]
        return self._source.read(block, slice(kept[0], kept[-1] + 1))[kept - kept[0]]


def source_of(
    background: Array | Members, layout: Layout, dropped: Sequence[int] = ()
) -> MemberSource:
    if dropped:
        kept = np.delete(np.arange(layout.members), dropped)
        return _Survivors(source_of(background, layout), kept)
    if isinstance(background, Members):
        return _FileSource(background)
    return _ArraySource(background, layout)


class ArraySink:
    """Gathers the result in memory."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._lock = layout, threading.Lock()
        self._flat: dict[str, Array] = {}

    def write(self, block: Block, members: Array, fields: dict[str, Floats]) -> None:
        named = {"analysis": self._layout.rounded(members)} | fields
        if block.is_whole:
            self._flat = named
            return
        for name, values in named.items():
            with self._lock:
                if name not in self._flat:
                    shape = (*values.shape[:-1], self._layout.size)
                    self._flat[name] = np.empty(shape, values.dtype)
            for row, own in zip(*np.atleast_2d(self._flat[name], values), strict=True):
                row[block.columns] = own

    def arrays(self) -> dict[str, Array]:
        """In the caller's shapes."""
        layout = self._layout
        return {
            name: layout.restore(values) if name == "analysis" else values.reshape(layout.shape)
            for name, values in self._flat.items()
        }
