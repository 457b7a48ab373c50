"""Go through a variable that is stored in chunks, with each chunk once and only a few in memory."""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import product
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.mapped import Index
from dalib.core.types import Array
from dalib.formats.stack import piece_of

_BOX = 16  # times `mapped.LARGE`: the values at a time, unless one chunk has more


def _extents(shape: tuple[int, ...], chunks: Sequence[int] | None) -> list[int]:
    extents = list(map(min, shape, chunks or [1] * len(shape)))
    for axis in reversed(range(len(shape))):
        times = max(_BOX * mapped.LARGE // math.prod(extents), 1)
        extents[axis] = min(extents[axis] * times, shape[axis])
    return extents


def _boxes(shape: tuple[int, ...], chunks: Sequence[int] | None) -> Iterator[Index]:
    """Of an array that is not empty."""
    axes = zip(shape, _extents(shape, chunks), strict=True)
    return product(*([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in axes))


def in_order(stored: Any, chunks: Sequence[int] | None) -> Iterator[Array]:
    """Its values in C order. Where chunks cut across that, they are sorted in a temporary file."""
    shape, extents = stored.shape, _extents(stored.shape, chunks)
    after = next((axis + 1 for axis, n in enumerate(extents) if n > 1), len(shape))
    if tuple(extents[after:]) == shape[after:]:
        yield from (np.asarray(stored[box]) for box in _boxes(shape, chunks))
        return
    with TemporaryFile() as file:
        # A full disk shows now, and not as a fault in the mapping.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * stored.dtype.itemsize)
        whole = np.memmap(file, stored.dtype, "r+" if file.seek(0, 2) else "w+", shape=shape)
        for box in _boxes(shape, chunks):
            whole[box] = stored[box]
            mapped.let_go(whole)
        yield from mapped.in_slabs(whole)


def put(stored: Any, variable: xr.Variable, chunks: Sequence[int] | None) -> None:
    """Write it: a large one piece by piece, and each of its chunks at once."""
    if variable.size < mapped.LARGE or variable.dtype.kind not in "fiu":
        stored[...] = variable.values
        return
    for box in _boxes(variable.shape, chunks):
        stored[box] = piece_of(variable.data, box)
