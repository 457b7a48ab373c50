"""What stands for `background` and `state_coords` where files hold them, and memory need not."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.types import ALL, Array, Floats, Ints, Some


def positions_of(columns: Some, size: int) -> Ints:
    return np.arange(*columns.indices(size)) if isinstance(columns, slice) else columns


def by_part(positions: Ints, sizes: Sequence[int]) -> Iterator[tuple[int, slice, Ints]]:
    """Of ascending positions in parts side by side: each part, those in it, and where in it."""
    starts = np.cumsum([0, *sizes])
    bounds = np.searchsorted(positions, starts).tolist()
    for part in range(len(sizes)):
        if len(own := positions[bounds[part] : bounds[part + 1]]):
            yield part, slice(bounds[part], bounds[part + 1]), own - starts[part]


def _unique(values: Ints) -> tuple[Ints, Ints]:
    """As NumPy's with the inverse, but with no sorting where they lie close together."""
    least, span = values.min(), np.ptp(values) + 1
    if span > 4 * len(values):
        return np.unique(values, return_inverse=True)
    present = np.zeros(span, np.bool_)
    present[values - least] = True
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[values - least]


class Members(ABC):
    shape: tuple[int, ...]  # with the members first
    dtype: np.dtype[Any]

    @abstractmethod
    def take(self, columns: Some, members: slice = ALL) -> Array:
        """(members, columns) of the flat state, in C order. The columns ascend."""


@dataclass(frozen=True)
class Points:
    """The positions (n, d) of some variables' values, from coordinates that broadcast to their shapes."""

    shapes: list[tuple[int, ...]]
    coordinates: list[list[Floats]]  # for each variable, those across and then any height
    across: int

    def __len__(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __getitem__(self, columns: Some) -> Floats:
        points, repeats = self.distinct(columns)
        return points[repeats]

    def distinct(self, columns: Some) -> tuple[Floats, Ints]:
        """Their points, with fewer of those that repeat along a first axis, and which each column has."""
        positions, order = positions_of(columns, len(self)), ALL
        if (positions[1:] < positions[:-1]).any():
            positions, order = np.unique(positions, return_inverse=True)  # type: ignore[assignment]
        found = [np.empty((0, len(self.coordinates[0])))]
        repeats = np.empty(len(positions), np.int64)
        for part, rows, own in by_part(positions, list(map(math.prod, self.shapes))):
            shape, coordinates = self.shapes[part] or (1,), self.coordinates[part]
            lengths = np.broadcast_shapes((1,) * len(shape), *(v.shape for v in coordinates))
            first = next((axis for axis, n in enumerate(lengths) if n > 1), len(shape))
            own, repeats[rows] = _unique(own % math.prod(shape[first:]))
            repeats[rows] += sum(map(len, found))
            index = np.unravel_index(own, shape)
            found.append(np.column_stack([np.broadcast_to(v, shape)[index] for v in coordinates]))
        return np.concatenate(found).astype(np.float64, copy=False), repeats[order]

    def strips(self) -> Ints:
        """Each variable's shape as (outer, places, inner): the position across changes with `places`.

        Where it changes along axes that are not neighbours, only the first of them count.
        """
        found = []
        for shape, coordinates in zip(self.shapes, self.coordinates, strict=True):
            lengths = np.broadcast_shapes(*(v.shape for v in coordinates[: self.across]))
            varies = [length > 1 for length in lengths] + [False]
            first = varies.index(True) if any(varies) else 0
            stop = varies.index(False, first)
            found.append([math.prod(s) for s in (shape[:first], shape[first:stop], shape[stop:])])
        return np.array(found, np.int64)
