"""Hashing and sorting by labels, and groups of points around leaders that keep a distance."""

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.kernels.compiler import inner, kernel

_MIX = np.uint64(0x9E3779B97F4A7C15)
_NEXT, _KIND, _ROW = range(3)  # of a leader: the next in its slot, its kind, and which point it is


@inner
def _mixed(state: np.uint64, bits: np.uint64) -> np.uint64:
    state = (state ^ bits) * _MIX
    return (state ^ (state >> np.uint64(29))) * _MIX


@kernel
def mix_into(hashes: Ints, values: Floats) -> None:
    """Let each hash depend on one more value. All NaNs are alike, and so are the two zeros."""
    one = np.empty(1)
    bits = one.view(np.uint64)
    for i in range(len(hashes)):
        one[0] = np.inf if np.isnan(values[i]) else values[i] + 0.0
        hashes[i] = np.int64(_mixed(np.uint64(hashes[i]) + _MIX, bits[0]))


@kernel
def split_mix(seed: int, rows: int, columns: Ints) -> Array:
    """(2, rows, m): the halves of SplitMix64's 64 bits, at a place of its own for each entry."""
    halves = np.empty((2, rows, len(columns)), np.uint32)
    for i in range(rows):
        for j in range(len(columns)):
            z = np.uint64(columns[j] * rows + i) * _MIX + np.uint64(seed)
            z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            halves[0, i, j], halves[1, i, j] = z >> np.uint64(32), z
    return halves


@kernel
def by_label(labels: Ints, count: int) -> tuple[Ints, Ints]:
    """The stable order by labels from 0 to count - 1, and where each label starts in it."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(labels), np.int64)
    for label in labels:
        starts[label + 2] += 1
    for label in range(count):
        starts[label + 2] += starts[label + 1]
    for i, label in enumerate(labels):
        order[starts[label + 1]] = i
        starts[label + 1] += 1
    return order, starts[:-1]


@inner
def _slot(points: Floats, i: int, axes: int, corner: int, kind: int, mask: int) -> int:
    """The slot of the cell of width 2 that holds a point, or by the bits of `corner` a neighbour."""
    state = _mixed(_MIX, np.uint64(kind))
    for a in range(axes):
        cell = np.floor(points[i, a] / 2)
        if corner >> a & 1:
            cell += 1 if points[i, a] - 2 * cell >= 1 else -1
        state = _mixed(state, np.uint64(np.int64(cell)))
    return int(np.int64(state >> np.uint64(16)) & mask)


@inner
def _square(points: Floats, i: int, held: Floats, j: int, flat: int) -> float:
    """The squared distance, or infinity if they are 1 or more apart across or along any other axis."""
    across = along = 0.0
    for a in range(points.shape[1]):
        square = (points[i, a] - held[j, a]) ** 2
        if a < flat:
            across += square
        elif square >= 1:
            return np.inf
        else:
            along += square
    return across + along if across < 1 else np.inf


@kernel
def find_leaders(points: Floats, kinds: Ints, flat: int) -> Ints:
    """For each point (p, axes), the nearest leader of its kind. Distances are in units of the spacing.

    In the order given, a point leads unless an earlier leader is within 1 of it.
    """
    axes, count, leaders = min(flat, 3), 0, np.full(len(points), -1, np.int64)
    # The leaders are copied together, and their table grows with them, so as to stay in the cache.
    held, links = np.empty_like(points), np.empty((len(points), 3), np.int64)
    heads = np.full(64, -1, np.int64)
    for is_choosing in (True, False):
        for i in range(len(points)):
            if leaders[i] >= 0:
                continue
            best, least = -1, np.inf
            for corner in range(1 << axes):
                j = heads[_slot(points, i, axes, corner, kinds[i], len(heads) - 1)]
                while j >= 0:
                    square = _square(points, i, held, j, flat)
                    if square < least and links[j, _KIND] == kinds[i]:
                        best, least = j, square
                    j = links[j, _NEXT]
                if is_choosing and best >= 0:
                    break
            if best >= 0:
                leaders[i] = -1 if is_choosing else links[best, _ROW]
                continue
            leaders[i], links[count, _ROW], links[count, _KIND] = i, i, kinds[i]
            for a in range(points.shape[1]):
                held[count, a] = points[i, a]
            first, count = count, count + 1
            if 2 * count > len(heads):
                heads, first = np.full(2 * len(heads), -1, np.int64), 0
            for j in range(first, count):
                slot = _slot(held, j, axes, 0, links[j, _KIND], len(heads) - 1)
                links[j, _NEXT], heads[slot] = heads[slot], j
    return leaders
