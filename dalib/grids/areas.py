"""The areas of a grid's cells, from the positions of its nodes. Only their ratios have a meaning.

Each node stands for the cell around it, also at the grid's edge. A node with no position has none.
"""

import numpy as np
import scipy

from dalib.core.types import Floats, Ints
from dalib.grids.interpolation.cells import triangulated
from dalib.localization.geometry import unit_vectors
from dalib.observations.interpolation import circles_the_globe

_AT_ONCE = 1 << 14  # nodes or triangles
_MOST_SITES = 20_000  # that are triangulated, which is slow
_CAP = 0.9  # steps from a pole, within which a row reaches it. A Gaussian grid ends at 0.77.


def _edges(nodes: Floats, role: str, period: float | None) -> Floats:
    """Return the edges midway between ascending nodes."""
    before, after = 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]
    if period:
        before, after = nodes[-1] - period, nodes[0] + period
    edges = (np.append(before, nodes) + np.append(nodes, after)) / 2
    for end, inner, pole in ((0, 1, -90), (-1, -2, 90)) if role == "lat" else ():
        if abs(pole - nodes[end]) < _CAP * abs(nodes[end] - nodes[inner]):
            edges[end] = pole
    return edges


def _measure(edges: Floats, role: str) -> Floats:
    along = np.sin(np.radians(np.clip(edges, -90, 90))) if role == "lat" else edges
    return np.abs(np.diff(along))


def along_axis(axis: Floats, role: str, period: float | None = None) -> Floats:
    """Return the cells' widths, or for "lat" their bands. Nodes that repeat share their cell."""
    is_known, widths = np.isfinite(axis), np.zeros(len(axis))
    axis = axis[is_known] % period if period else axis[is_known]
    if role == "lon" and len(axis):
        around = np.sort(axis % 360)
        west = np.roll(around, -1)[np.diff(around, append=around[0] + 360).argmax()]
        axis, period = (axis % 360 - west) % 360, 360 if circles_the_globe(axis) else None
    nodes, node, repeats = np.unique(axis, return_inverse=True, return_counts=True)
    cells = _measure(_edges(nodes, role, period), role) if len(nodes) > 1 else 1
    widths[is_known] = (cells / repeats)[node]
    return widths


def between_bounds(axis: Floats, bounds: Floats, role: str) -> Floats | None:
    """Return the same from CF's bounds (n, 2), unless they fail to enclose their nodes."""
    offsets = bounds - axis[:, None]
    offsets = (offsets + 180) % 360 - 180 if role == "lon" else offsets
    if not (np.abs(offsets.sum(axis=1)) < 1.01 * np.ptp(offsets, axis=1)).all():
        return None
    return _measure(axis[:, None] + offsets, role)[:, 0]


def _points(x: Floats, y: Floats, on_sphere: bool) -> Floats:
    if on_sphere:
        return unit_vectors(x.ravel(), y.ravel()).reshape(*x.shape, 3)
    return np.stack([x, y, np.zeros(x.shape)], axis=-1)


def _completed(areas: Floats, x: Floats, y: Floats) -> Floats:
    """Give the usual area to the nodes that have a position, and no neighbours to tell theirs."""
    is_lacking = np.isnan(areas)
    if is_lacking.any():
        usual = np.median(areas[~is_lacking]) if not is_lacking.all() else 1
        areas[is_lacking] = np.where(np.isfinite(x[is_lacking] + y[is_lacking]), usual, 0)
    return areas


def _steps(points: Floats) -> Floats:
    """Return the mean step to the two neighbours along the first axis, or to the one that is known."""
    steps = np.diff(points, axis=0, prepend=np.nan, append=np.nan)
    return (np.fmin(steps[:-1], steps[1:]) + np.fmax(steps[:-1], steps[1:])) / 2


def of_curvilinear(x: Floats, y: Floats, on_sphere: bool) -> Floats:
    """Return the areas of nodes (..., rows, columns). Any leading axes count tiles."""
    areas, count = np.empty(x.shape), max(_AT_ONCE // x.shape[-1], 8)
    for tile in np.ndindex(x.shape[:-2]):
        for start in range(0, x.shape[-2], count):
            rows = slice(max(start - 1, 0), start + count + 1)  # with their neighbours
            points = _points(x[tile][rows], y[tile][rows], on_sphere)
            spanned = np.cross(_steps(points), _steps(points.swapaxes(0, 1)).swapaxes(0, 1))
            inner = spanned[start - rows.start :][:count]
            areas[tile][start : start + count] = np.linalg.norm(inner, axis=-1)
    return _completed(areas, x, y)


def _of_rows(lon: Floats, lat: Floats) -> Floats | None:
    """Return the areas of a reduced grid, or None unless each parallel has evenly spaced nodes."""
    starts, steps = np.append(0, np.flatnonzero(np.diff(lat)) + 1), []
    if 2 * len(starts) > len(lat):
        return None
    for row in np.split(lon, starts[1:]):
        gaps = np.abs((np.diff(row) + 180) % 360 - 180)
        if not len(gaps) or not np.ptp(gaps) < 0.01 * gaps.min():
            return None
        steps.append(gaps.mean())
    if len(np.unique(lat[starts])) < len(starts):  # a parallel comes in several pieces
        return None
    return np.repeat(along_axis(lat[starts], "lat") * steps, np.diff(starts, append=len(lat)))


def _voronoi(points: Floats, triangles: Ints) -> tuple[Floats, Floats]:
    """Return the part of the triangles that is nearest to each point, and their angle at it."""
    areas, angles = np.zeros((2, len(points)))
    for start in range(0, len(triangles), _AT_ONCE):
        corners = triangles[start : start + _AT_ONCE]
        sides = points[np.roll(corners, 1, axis=1)] - points[np.roll(corners, -1, axis=1)]
        area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1, keepdims=True) / 2
        corners, sides, area = (each[area[:, 0] > 0] for each in (corners, sides, area))
        squares = np.square(sides).sum(axis=2)  # of the side opposite each corner
        cosines = squares.sum(axis=1, keepdims=True) - 2 * squares  # times twice the other sides
        # The circumcentre in barycentric coordinates, moved onto the edge of an obtuse triangle.
        centre = squares * np.maximum(cosines, 0)
        np.add.at(areas, corners, area * (1 - centre / centre.sum(axis=1, keepdims=True)) / 2)
        np.add.at(angles, corners, np.arctan2(4 * area, cosines))
    return areas, angles


def _of_scattered(points: Floats, on_sphere: bool) -> Floats:
    """Return Voronoi's areas. Of very many points, a sample's are shared out among all."""
    sample = np.random.default_rng(0).choice(len(points), min(len(points), _MOST_SITES), False)
    sites = np.unique(points[sample], axis=0)
    areas, angles = _voronoi(sites, triangulated(sites if on_sphere else sites[:, :2]))
    areas /= np.where(angles > 0, angles, np.nan)  # which completes the cells at an edge
    nearest = scipy.spatial.cKDTree(sites).query(points)[1]
    return areas[nearest] / np.bincount(nearest)[nearest]


def of_mesh(x: Floats, y: Floats, on_sphere: bool, triangles: Ints | None) -> Floats:
    """Return the areas of nodes (n,). Where a mesh has its own triangles, it ends with them."""
    areas, is_known = np.full(len(x), np.nan), np.isfinite(x + y)
    if triangles is not None and len(triangles):
        areas, angles = _voronoi(_points(x, y, on_sphere), triangles)
        areas[angles == 0] = np.nan
    elif is_known.sum() > 2:
        known = x[is_known], y[is_known]
        found = _of_rows(*known) if on_sphere else None
        if found is None:
            found = _of_scattered(_points(*known, on_sphere), on_sphere)
        areas[is_known] = found
    return _completed(areas, x, y)
