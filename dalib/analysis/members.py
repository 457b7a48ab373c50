"""Where members come from and where they go, block by block."""

from typing import Protocol

import numpy as np

from dalib.analysis.blocks import Block
from dalib.core.arrays import let_go
from dalib.core.layout import Layout
from dalib.core.types import Array, Floats


class Source(Protocol):
    def read(self, block: Block) -> Array:
        """(k, m) in C order, as float32 or float64. The caller leaves them as they are."""


class Sink(Protocol):
    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        """The analysis (k, m), whose buffer it may keep, and each of the result's FIELDS (m,)."""


class FlatSource:
    """Members that are (k, n) already, and are read whole."""

    def __init__(self, members: Array) -> None:
        self._members = members

    def read(self, block: Block) -> Array:
        return self._members


class ArraySource:
    """An array of any shape and type, in memory or mapped from a file."""

    def __init__(self, background: Array, layout: Layout) -> None:
        self._background, self._layout = background, layout

    def read(self, block: Block) -> Array:
        layout = self._layout
        if block.is_whole:
            return layout.flatten(self._background)
        members, positions = (
            np.moveaxis(self._background, layout.axis, 0),
            block.positions(layout.size),
        )
        read = np.empty((layout.members, len(positions)), layout.read_as)
        is_flat = members.flags.c_contiguous
        places = block.columns if is_flat else np.unravel_index(positions, layout.shape)
        for row, member in zip(read, members, strict=True):
            row[:] = (member.reshape(-1) if is_flat else member)[places]
            if is_flat:
                let_go(self._background)  # the system maps more than is read
        let_go(self._background)
        return read


class ArraySink:
    """Gathers the result in memory."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._flat: dict[str, Array] = {}

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        for name, values in ({"analysis": self._layout.rounded(members)} | fields).items():
            if block.is_whole:
                self._flat[name] = values
                continue
            if name not in self._flat:
                self._flat[name] = np.empty((*values.shape[:-1], self._layout.size), values.dtype)
            self._flat[name][..., block.columns] = values

    def arrays(self) -> dict[str, Array]:
        """In the caller's shapes."""
        layout = self._layout
        return {
            name: layout.restore(values) if name == "analysis" else values.reshape(layout.shape)
            for name, values in self._flat.items()
        }
