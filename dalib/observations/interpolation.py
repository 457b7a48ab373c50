"""H by interpolation, built one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.sparse import csr_array

from dalib.core.types import Floats, Ints, Mask, Some

SLACK = 2e-7  # relative: what a coordinate loses in float32


@dataclass(frozen=True)
class Stencil:
    """For each of p points, the positions that it reads and their weights: all 0 if it is outside."""

    index: Ints  # (p, m)
    weight: Floats  # (p, m)

    @classmethod
    def of_points(cls, index: Ints) -> "Stencil":
        return cls(index[:, None], np.ones((len(index), 1)))

    @classmethod
    def nowhere(cls, count: int) -> "Stencil":
        return cls(np.zeros((count, 1), np.int64), np.zeros((count, 1)))

    @classmethod
    def stacked(cls, parts: Sequence["Stencil"]) -> "Stencil":
        return cls(
            np.vstack([part.index for part in parts]), np.vstack([part.weight for part in parts])
        )

    @property
    def inside(self) -> Mask:
        return np.asarray(self.weight.any(axis=1))

    def rows(self, chosen: Some) -> "Stencil":
        return Stencil(self.index[chosen], self.weight[chosen])

    def where(self, inside: Mask) -> "Stencil":
        return Stencil(self.index, self.weight * inside[:, None])

    def nearest(self) -> "Stencil":
        """Only the position of most weight."""
        heaviest = np.take_along_axis(self.index, self.weight.argmax(axis=1)[:, None], axis=1)
        return Stencil.of_points(heaviest[:, 0]).where(self.inside)

    def with_rows(self, rows: Ints, other: "Stencil") -> "Stencil":
        """With `other` in the place of some rows that are outside."""
        width = other.index.shape[1]
        padding = (0, 0), (0, max(width - self.index.shape[1], 0))
        index, weight = np.pad(self.index, padding), np.pad(self.weight, padding)
        index[rows, :width], weight[rows, :width] = other.index, other.weight
        return Stencil(index, weight)

    def times(self, other: "Stencil") -> "Stencil":
        """The product over two axes, both of which count positions in the flattened array."""
        shape = len(self.index), self.index.shape[1] * other.index.shape[1]
        index = self.index[:, :, None] + other.index[:, None]
        weight = self.weight[:, :, None] * other.weight[:, None]
        return Stencil(index.reshape(shape), weight.reshape(shape))


def as_matrix(stencils: Sequence[tuple[Ints, Stencil, int]], shape: tuple[int, int]) -> csr_array:
    """H from some of its rows, their stencils, and the column that those count from.

    All other rows are empty.
    """
    starts = np.zeros(shape[0] + 1, np.int64)
    for rows, stencil, _ in stencils:
        starts[rows + 1] = (stencil.weight > 0).sum(axis=1)
    starts = starts.cumsum().astype(np.int32 if max(starts.sum(), *shape) < 2**31 else np.int64)
    weights, columns = np.empty(starts[-1]), np.empty(starts[-1], starts.dtype)
    for rows, stencil, first in stencils:
        is_read = stencil.weight > 0
        places = (starts[rows, None] + is_read.cumsum(axis=1) - 1)[is_read]
        weights[places], columns[places] = (
            stencil.weight[is_read],
            stencil.index[is_read] + np.int64(first),
        )
    H = csr_array((weights, columns, starts), shape=shape)
    H.sum_duplicates()
    return H


def linear(axis: Floats, at: Floats, slack: float | None = None) -> Stencil:
    """Along an axis in any order. Of points that repeat, the first is read."""
    nodes, first = np.unique(axis, return_index=True)
    slack = SLACK * np.abs(nodes).max() if slack is None else slack
    inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
    at = np.clip(np.where(inside, at, nodes[0]), nodes[0], nodes[-1])
    right = np.minimum(np.searchsorted(nodes, at, side="right"), len(nodes) - 1)
    left = np.maximum(right - 1, 0)
    past, short = at - nodes[left], nodes[right] - at
    # A point on a node reads that node alone, so that land beside it does not matter.
    share = np.where(
        past <= slack, 0, np.where(short <= slack, 1, past / (past + short + (past <= slack)))
    )
    weight = np.column_stack([1 - share, share]) * inside[:, None]
    return Stencil(first[np.column_stack([left, right])], weight)


def periodic(axis: Floats, at: Floats, period: float, slack: float | None = None) -> Stencil:
    """Along an axis that wraps, whose values lie in a span of less than the period."""
    first = int(np.argmin(axis))
    slack = SLACK * (abs(axis[first]) + period) if slack is None else slack
    at = axis[first] + (at - axis[first] + slack) % period - slack
    stencil = linear(np.append(axis, axis[first] + period), at, slack)
    return Stencil(np.where(stencil.index == len(axis), first, stencil.index), stencil.weight)


def _gaps(longitudes: Floats) -> tuple[Floats, Floats]:
    nodes = np.unique(longitudes % 360)
    return nodes, np.diff(nodes, append=nodes[0] + 360)


def circles_the_globe(longitudes: Floats) -> bool:
    gaps = np.sort(_gaps(longitudes)[1])
    return len(gaps) > 2 and bool(gaps[-1] < 1.5 * gaps[-2])


def along_longitude(axis: Floats, at: Floats) -> Stencil:
    """In any convention for either, and across the seam where the axis circles the globe."""
    nodes, gaps = _gaps(axis)
    west, slack = nodes[(np.argmax(gaps) + 1) % len(nodes)], 360 * SLACK
    axis, at = (axis % 360 - west) % 360, (at - west + slack) % 360 - slack
    return periodic(axis, at, 360, slack) if circles_the_globe(axis) else linear(axis, at, slack)


def along_latitude(axis: Floats, at: Floats, is_global: bool) -> Stencil:
    """On a global grid that stops just short of a pole, the last row stands for the cap."""
    if is_global and len(axis) > 1:
        step, south, north = np.diff(np.sort(axis)).max(), axis.min(), axis.max()
        at = np.clip(at, south if south - step <= -90 else -90, north if north + step >= 90 else 90)
    return linear(axis, at)


def within_simplices(points: Floats, at: Floats) -> Stencil:
    """Linear within the triangles, or tetrahedra, among scattered points (n, d)."""
    mesh, d = scipy.spatial.Delaunay(points), points.shape[1]
    at = np.where(np.isfinite(at), at, 2 * np.abs(points).max() + 1)
    simplex = mesh.find_simplex(at, tol=SLACK)
    maps = mesh.transform[simplex]
    shares = np.einsum("pij,pj->pi", maps[:, :d], at - maps[:, d])
    weight = np.column_stack([shares, 1 - shares.sum(axis=1)])
    weight = np.where(weight > SLACK, weight, 0)  # a point on a node reads that node alone
    weight /= weight.sum(axis=1, keepdims=True)
    return Stencil(
        mesh.simplices[simplex].astype(np.int64), np.where(simplex[:, None] < 0, 0, weight)
    )


def nearest(points: Floats, at: Floats) -> Stencil:
    """The nearest of scattered points (n, d), unless it is further than its own neighbours are."""
    known, asked = np.flatnonzero(np.isfinite(points).all(axis=1)), np.isfinite(at).all(axis=1)
    index, weight = np.zeros((len(at), 1), np.int64), np.zeros((len(at), 1))
    if len(known) and asked.any():
        distinct, first = np.unique(points[known], axis=0, return_index=True)
        tree = scipy.spatial.cKDTree(distinct)
        distance, found = tree.query(at[asked])
        spacing = tree.query(distinct[found], k=[min(5, len(distinct))])[0][:, 0]
        index[asked, 0] = known[first[found]]
        weight[asked, 0] = distance <= spacing + SLACK * np.abs(distinct).max()
    return Stencil(index, weight)
