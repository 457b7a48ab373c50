"""A member's values with and without land, copied as runs of bytes whatever their type."""

import numpy as np

from dalib.core.types import Array, Ints, Mask
from dalib.kernels.compiler import inner, kernel


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _take(whole: Array, edges: Ints, like: Array, sea: Array) -> bool:
    taken, shore, differs = 0, 0, np.uint8(0)
    for i in range(0, len(edges) + 1, 2):
        start = edges[i] if i < len(edges) else len(whole)
        land, other = whole[shore:start], like[shore:start]
        for j in range(len(land)):
            differs = np.uint8(differs | (land[j] ^ other[j]))
        shore = edges[i + 1] if i < len(edges) else start
        _copy(whole[start:shore], sea[taken:])
        taken += shore - start
    return not differs


@kernel
def _put(sea: Array, edges: Ints, whole: Array) -> None:
    taken = 0
    for i in range(0, len(edges), 2):
        length = edges[i + 1] - edges[i]
        _copy(sea[taken : taken + length], whole[edges[i] :])
        taken += length


class SeaRuns:
    """The values that a mask keeps, in contiguous rows whose values have `itemsize` bytes."""

    def __init__(self, is_kept: Mask, itemsize: int) -> None:
        # The first run is edges[0]:edges[1], and so on.
        self._edges = itemsize * np.flatnonzero(np.diff(is_kept, prepend=False, append=False))

    def take(self, whole: Array, like: Array, sea: Array) -> bool:
        """Fill `sea`. Returns whether the land holds the very same as that of `like`."""
        return _take(whole.view(np.uint8), self._edges, like.view(np.uint8), sea.view(np.uint8))

    def put(self, sea: Array, whole: Array) -> None:
        _put(sea.view(np.uint8), self._edges, whole.view(np.uint8))
