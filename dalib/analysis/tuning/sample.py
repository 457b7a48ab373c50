"""The values of the state on which radii are tried.

A place is a horizontal position, with all levels and variables there. A few hundred are drawn, and
more of them near the observations, which a sparse network would otherwise leave unseen. The draw
follows from the coordinates alone, so it needs no seed and does not depend on how files are laid out.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from dalib.analysis.localizing import BlockGeometry
from dalib.core.layout import GOLDEN, Points
from dalib.core.types import ALL, Floats, Ints, Mask
from dalib.kernels.grouping import by_label, mix_into
from dalib.kernels.tree import label_equal_rows
from dalib.localization.geometry import EARTH_RADIUS

_MOST_PLACES = 1 << 20  # that are looked at, of each grid

_Grid = tuple[Ints, Callable[[int], Ints]]  # one column at each place, and all columns at a place


def _offsets(shape: tuple[int, ...], axes: Mask) -> Ints:
    """The flat positions in a variable at which all but some axes have the index 0."""
    index = np.indices(np.where(axes, shape, 1).tolist(), sparse=True)
    return np.ravel(np.ravel_multi_index(index, shape))


def _grid(variables: list[tuple[int, tuple[int, ...], Mask]]) -> _Grid:
    """The places of variables that share them. Each has a start, a shape and its horizontal axes."""
    in_column = [start + _offsets(shape, ~axes) for start, shape, axes in variables]

    def columns(place: int) -> Ints:
        parts = []
        for (_, shape, axes), offsets in zip(variables, in_column, strict=True):
            index = np.unravel_index(place, np.where(axes, shape, 1))
            parts.append(offsets + np.ravel_multi_index(index, shape))
        return np.concatenate(parts)

    start, shape, axes = variables[0]
    return start + _offsets(shape, axes), columns


def _grids_in_files(points: Points) -> Iterator[_Grid]:
    grids, start = list[tuple[list[Floats], list[tuple[int, tuple[int, ...], Mask]]]](), 0
    for shape, coordinates in zip(points.shapes, points.coordinates, strict=True):
        shape, across = shape or (1,), coordinates[: points.across]
        axes = np.array(np.broadcast_shapes((1,) * len(shape), *(c.shape for c in across))) > 1
        across = list(map(np.squeeze, across))
        if not (same := [v for known, v in grids if all(map(np.array_equal, known, across))]):
            grids.append((across, []))
        (same[0] if same else grids[-1][1]).append((start, shape, axes))
        start += math.prod(shape)
    return (_grid(variables) for _, variables in grids)


def _grid_of_array(geometry: BlockGeometry) -> _Grid:
    whole = geometry.of(ALL)
    across = np.array(whole.state[:, : whole.metric.flat].view(np.int64), order="C")
    labels, firsts = label_equal_rows(across)
    order, start = by_label(labels, len(firsts))
    return firsts, lambda place: order[start[place] : start[place + 1]]


def _draws(points: Floats) -> Floats:
    """A number between 0 and 1 for each point, as if at random."""
    hashes = np.zeros(len(points), np.int64)
    for axis in points.T:
        mix_into(hashes, axis.astype(np.float32).astype(np.float64))
    return hashes / 2.0**64 + 0.5


def spacing_of(tree: "scipy.spatial.KDTree", observed: Floats) -> float:
    """The distance within which nine in ten of the observations have two of a tree's points."""
    distances = tree.query(observed, [min(2, tree.n)])[0]
    return float(np.quantile(distances, 0.9))


class Places:
    """The places of a state. `points` has their positions, in the units of a radius."""

    def __init__(self, geometry: BlockGeometry) -> None:
        self._geometry, state = geometry, geometry.positions.state
        grids = _grids_in_files(state) if isinstance(state, Points) else [_grid_of_array(geometry)]
        self._columns_at, listed, points = [], [], []
        for number, (firsts, columns_at) in enumerate(grids):
            some = np.arange(len(firsts))
            some = some[some * GOLDEN % 1 < _MOST_PLACES / len(some)]
            if isinstance(state, Points):  # in an array, global values lie at the others' places
                some = np.delete(some, geometry.global_among(firsts[some]))
            self._columns_at.append(columns_at)
            listed.append(np.column_stack([np.full(len(some), number), some]))
            points.append(self.across(geometry.of(firsts[some]).state))
        self._listed, self.points = np.concatenate(listed), np.concatenate(points)
        self.tree = scipy.spatial.KDTree(self.points, balanced_tree=False)
        self.extent = float(np.linalg.norm(np.ptp(self.points, axis=0)))

    def across(self, points: Floats) -> Floats:
        """The horizontal part of a geometry's points. On the sphere, their distances are chords."""
        metric = self._geometry.of_observations.metric
        return points[:, : metric.flat] * (EARTH_RADIUS if metric.angle else 1.0)

    def columns_at(self, place: int) -> Ints:
        grid, index = self._listed[place]
        return self._columns_at[grid](index)

    def drawn(self, count: int, shares: Floats | None = None) -> tuple[Ints, Floats]:
        """About so many places, by their `shares`, with how many of all each one stands for."""
        shares = np.ones(len(self.points)) if shares is None or len(shares) <= count else shares
        chances = np.minimum(shares * (count / shares.sum()), 1)
        chosen = np.flatnonzero(_draws(self.points) < chances)
        return chosen, 1 / chances[chosen]

    def shares(self, observed: Floats, spacing: float) -> Floats:
        """Half go evenly to all places, and half evenly to the logarithm of the area around observations."""
        distances = scipy.spatial.KDTree(observed, balanced_tree=False).query(self.points)[0]
        rings = np.log2(np.maximum(distances / spacing, 2)).astype(np.int64)
        counts = np.bincount(rings)
        return 1 / len(rings) + 1 / (counts[rings] * np.count_nonzero(counts))


@dataclass(frozen=True)
class Sample:
    """Some columns of the state, in ascending order."""

    columns: Ints
    weights: Floats  # how many of all each one stands for, up to a factor for each variable
    variables: Ints

    @classmethod
    def of(
        cls, places: Places, drawn: tuple[Ints, Floats], geometry: BlockGeometry, most: Floats
    ) -> "Sample":
        """The values at some places that have a position: about so many at `most` of each variable."""
        at_places = list(map(places.columns_at, drawn[0]))
        columns, labels = np.concatenate(at_places), geometry.positions.variables.state
        order = np.delete(np.argsort(columns), geometry.global_among(np.sort(columns)))
        columns, weights = columns[order], np.repeat(drawn[1], list(map(len, at_places)))[order]
        variables = 0 * columns if labels is None else labels[columns].astype(np.int64)
        shares = most[variables] / np.bincount(variables)[variables]
        kept = np.arange(len(columns)) * GOLDEN % 1 < shares
        return cls(columns[kept], weights[kept], variables[kept])
