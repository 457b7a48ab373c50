"""The cell that holds each of some points, and the weights of its corners."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from dalib.core.types import Floats, Ints, Mask
from dalib.localization.geometry import unit_vectors
from dalib.observations.interpolation import SLACK, Stencil

_SEAM = 1.6  # steps of the grid, up to which its two sides are neighbours
_FOLD = 2.2  # and up to which a last row faces itself, as it does one step short of a pole
_SLIVER = 0.02  # of its length: if no triangle is wider, the points lie on a line
_HOLE = 2.5  # steps of a mesh, beyond which a triangle spans land or lies outside


def _apart(points: Floats, one: Ints, other: Ints) -> Floats:
    return np.linalg.norm(points[one] - points[other], axis=-1)


def _mostly_within(gap: Floats, step: Floats, ratio: float) -> bool:
    known = np.isfinite(gap + step)
    return bool(known.any()) and (gap[known] <= ratio * step[known] + 1e-7).mean() > 0.9


def _between(lower: Ints, upper: Ints) -> Ints:
    """The cells between rows of nodes."""
    corners = lower[..., :-1], lower[..., 1:], upper[..., 1:], upper[..., :-1]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _ring(points: Floats, grid: Ints) -> Ints | None:
    """If the rows close, the grid without the columns that only repeat others."""
    for repeated in range(4):
        distinct = grid[:, : grid.shape[1] - repeated]
        if distinct.shape[1] < 4:
            break
        first, second, before, last = (distinct[:, i] for i in (0, 1, -2, -1))
        gap = _apart(points, last, first)
        step = np.fmax(_apart(points, last, before), _apart(points, first, second))
        goes_on = _mostly_within(gap, _apart(points, last, second), 0.9)
        if _mostly_within(gap, step, _SEAM) and goes_on and not _mostly_within(gap, step, 0.1):
            return distinct
    return None


def _across_the_end(points: Floats, last: Ints, before: Ints) -> Ints:
    """The cells over a tripolar grid's fold or over a pole, where node i faces node s - i."""
    n, i = len(last), np.arange(len(last) + 1)
    some = np.linspace(0, n, 24, endpoint=False).astype(np.int64)
    gaps = _apart(points, last[some], last[(np.arange(n)[:, None] - some) % n])
    known = np.isfinite(gaps)
    mean_gap = np.where(known, gaps, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1e-9)
    s = np.argmin(np.where(known.any(axis=1), mean_gap, 9))
    row, facing = last[i % n], last[(s - i) % n]
    if not _mostly_within(_apart(points, row, facing), _apart(points, row, before[i % n]), _FOLD):
        return np.empty((0, 4), np.int64)
    return _between(row, facing)


def curvilinear(points: Floats, shape: tuple[int, ...]) -> list[Ints]:
    """Quadrilaterals, and the triangles that are left of those with one unknown corner."""
    grid = np.arange(len(points)).reshape(shape)
    cells = [_between(grid[:-1], grid[1:])]
    for turned in (grid, grid.T):
        if len(turned) > 1 and (ring := _ring(points, turned)) is not None:
            cells.append(_between(ring[:, -1], ring[:, 0]))
            cells += [_across_the_end(points, ring[a], ring[b]) for a, b in ((0, 1), (-1, -2))]
    quadrilaterals = np.concatenate(cells)
    known = np.isfinite(points.sum(axis=1))[quadrilaterals]
    count = known.sum(axis=1)
    triangles = quadrilaterals[count == 3][known[count == 3]].reshape(-1, 3)
    return [quadrilaterals[count == 4], triangles]


def _delaunay(points: Floats) -> Ints:
    if points.shape[1] == 2:
        return scipy.spatial.Delaunay(points - points.mean(axis=0)).simplices
    middle = points.mean(axis=0)
    middle /= np.linalg.norm(middle) or 1
    if (height := points @ middle).min() > 0.1:
        # The stereographic projection keeps circles, and the precision that a fine mesh needs.
        plane = np.linalg.svd(middle[None])[2][1:]
        return _delaunay(points @ plane.T / (1 + height[:, None]))
    hull = scipy.spatial.ConvexHull(points)
    return hull.simplices[hull.equations[:, 3] < -1e-6]


def triangulated(points: Floats) -> Ints:
    """Delaunay's triangles, less those that are far larger than the mesh around them."""
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    points, first = np.unique(points[known], axis=0, return_index=True)
    try:
        triangles = _delaunay(points)
    except (scipy.spatial.QhullError, ValueError):  # too few, or on a line
        return np.empty((0, 3), np.int64)
    longest = _apart(points, triangles, np.roll(triangles, 1, axis=1)).max(axis=1)
    sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
    areas = np.sqrt(np.abs(np.linalg.det(sides @ sides.transpose(0, 2, 1))))
    if (areas < _SLIVER * longest**2).all():
        return np.empty((0, 3), np.int64)
    smallest = np.full(len(points), np.inf)
    np.minimum.at(smallest, triangles, longest[:, None])
    sixth = scipy.spatial.cKDTree(points).query(points, k=[min(7, len(points))])[0][:, 0]
    step = np.maximum(smallest, sixth)[triangles].max(axis=1)
    return known[first][triangles[longest <= _HOLE * step]]


def tiled(points: Floats, shape: tuple[int, ...]) -> list[Ints]:
    """The cells within each of a stack of grids, and the triangles that join their edges."""
    by_tile = points.reshape(shape[0], -1, points.shape[1])
    within = [
        [cells + tile * len(own) for cells in curvilinear(own, shape[1:])]
        for tile, own in enumerate(by_tile)
    ]
    is_known = np.isfinite(points.sum(axis=1)).reshape(shape)
    is_inner = scipy.ndimage.binary_erosion(is_known, np.ones((1, 5, 5))).reshape(-1, 1)
    across = triangulated(np.where(is_inner, np.nan, points))
    return [*map(np.concatenate, zip(*within, strict=True)), across]


_POLAR = 60.0  # degrees of latitude, beyond which longitude and latitude make a poor plane
_AT_ONCE = 1 << 15  # points


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _barycentric(corners: Floats) -> Floats:
    """The weights (p, 3) that put the origin among corners (p, 3, 2), or on their edge."""
    areas = _cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    weight = np.maximum(areas / areas.sum(axis=1, keepdims=True), 0)
    return weight / weight.sum(axis=1, keepdims=True)


def _bilinear(corners: Floats) -> Floats:
    """The weights (p, 4) of corners in order, by Newton's method on a + b s + c t + d s t = 0."""
    a, second, third, fourth = corners.transpose(1, 0, 2)
    b, c, d = second - a, fourth - a, third - second - fourth + a
    s, t = np.full((2, len(a), 1), 0.5)
    for _ in range(8):
        miss, by_s, by_t = a + b * s + c * t + d * s * t, b + d * t, c + d * s
        area = _cross(by_s, by_t)
        s, t = s - (_cross(miss, by_t) / area)[:, None], t - (_cross(by_s, miss) / area)[:, None]
    s, t = np.clip(s, 0, 1), np.clip(t, 0, 1)
    return np.hstack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])


def embedded(points: Floats, on_sphere: bool) -> Floats:
    return unit_vectors(*points.T) if on_sphere else points


class Cells:
    """Triangles or quadrilaterals (c, 3 or 4) among nodes (n, 2): longitude and latitude, or x and y."""

    def __init__(self, nodes: Floats, corners: Ints, on_sphere: bool) -> None:
        self._nodes, self._corners, self._on_sphere = nodes, corners, on_sphere
        self._points = embedded(nodes, on_sphere)
        self._slack = SLACK * np.nanmax(np.abs(nodes))
        self._centres = sum(self._points[corner] for corner in corners.T) / corners.shape[1]

    @cached_property
    def _by_size(self) -> list[tuple[Ints, "scipy.spatial.cKDTree", float]]:
        """Cells of like size, so that a few large ones do not widen the search among all."""
        reach = [np.linalg.norm(self._points[c] - self._centres, axis=1) for c in self._corners.T]
        radius = np.max(reach, axis=0)
        sizes, groups = np.ceil(np.log2(np.maximum(radius, 1e-12))), []
        for size in np.unique(sizes):
            cells = np.flatnonzero(sizes == size)
            tree = scipy.spatial.cKDTree(self._centres[cells], balanced_tree=False)
            groups.append((cells, tree, 1.2 * radius[cells].max()))
        return groups

    def _in_degrees(self, cells: Ints, at: Floats) -> Floats:
        corners = self._nodes[self._corners[cells]] - at[:, None]
        if self._on_sphere:
            corners[..., 0] = (corners[..., 0] + 180) % 360 - 180
        return corners

    def _in_tangent_plane(self, cells: Ints, at: Floats) -> Floats:
        """The corners in degrees, projected from the Earth's centre so that edges are great circles."""
        lon, up = np.radians(at[:, 0]), unit_vectors(*at.T)
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
        frame = np.stack([east, np.cross(up, east), up], axis=2)
        local = self._points[self._corners[cells]] @ frame
        return np.degrees(local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan))

    def _weights(self, corners: Floats) -> tuple[Floats, Mask]:
        weight = (_bilinear if corners.shape[1] == 4 else _barycentric)(corners)
        miss = np.abs(np.einsum("pc,pcd->pd", weight, corners)).max(axis=1)
        return weight, miss <= self._slack

    def _candidates(self, points: Floats, is_located: Mask) -> Iterator[tuple[Ints, Ints]]:
        """Pairs of a point and a cell. Most points lie in the cell whose centre is nearest."""
        for cells, tree, radius in self._by_size:
            rows = np.flatnonzero(~is_located)
            nearest = tree.query(points[rows], distance_upper_bound=radius)[1]
            yield rows[nearest < len(cells)], cells[nearest[nearest < len(cells)]]
        for cells, tree, radius in self._by_size:
            left = np.flatnonzero(~is_located)
            for start in range(0, len(left), _AT_ONCE // 16):
                rows = left[start : start + _AT_ONCE // 16]
                of_points = scipy.spatial.cKDTree(points[rows])
                pairs = of_points.sparse_distance_matrix(tree, radius, output_type="ndarray")
                pairs = np.sort(pairs, order=("v", "j"))
                yield rows[pairs["i"]], cells[pairs["j"]]

    def _locate(self, at: Floats) -> Stencil:
        index = np.zeros((len(at), self._corners.shape[1]), np.int64)
        weight, is_located = np.zeros(index.shape), ~np.isfinite(at.sum(axis=1))
        for rows, cells in self._candidates(embedded(at, self._on_sphere), is_located):
            corners = self._in_degrees(cells, at[rows])
            shares, inside = self._weights(corners)
            if self._on_sphere:
                # An edge is a straight line in degrees, or a great circle. Either one counts.
                inside &= np.ptp(corners[..., 0], axis=1) < 90
                again = np.flatnonzero(~inside | (np.abs(at[rows, 1]) > _POLAR))
                plane = self._in_tangent_plane(cells[again], at[rows[again]])
                curved, is_within = self._weights(plane)
                shares[again[is_within]], inside[again[is_within]] = curved[is_within], True
            rows, first = np.unique(rows[inside], return_index=True)
            index[rows], weight[rows] = self._corners[cells[inside][first]], shares[inside][first]
            is_located[rows] = True
        return Stencil(index, np.where(weight > 1e-9, weight, 0))

    def locate(self, at: Floats) -> Stencil:
        with np.errstate(all="ignore"):
            parts = [self._locate(at[i : i + _AT_ONCE]) for i in range(0, len(at), _AT_ONCE)]
        return Stencil.stacked(parts)
