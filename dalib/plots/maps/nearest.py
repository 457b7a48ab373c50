"""Which node of a grid of any kind each pixel shows."""

import numpy as np
from scipy.spatial import KDTree

from dalib.core.types import Array, Floats, Ints, Mask
from dalib.plots.maps.viewport import Viewport, longitudes
from dalib.plots.variables import Plane, wrapped

_MOST = 100_000  # nodes, beyond which they are thinned to the viewport's pixels


def _cells(centres: Array, values: Array, is_longitude: bool) -> Ints:
    """The cell along one axis that each value lies in, or -1."""
    centres = centres.reshape(-1).astype(np.float64)
    known = np.flatnonzero(np.isfinite(centres))
    if is_longitude:
        centres = wrapped(centres, sum(longitudes(centres[known]) or (0, 0)) / 2)
    distinct, first = np.unique(centres[known], return_index=True)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    edges = np.append(distinct - np.append(gaps[0], gaps)[: len(distinct)] / 2, distinct[-1])
    edges[-1] += gaps[-1] / 2
    if is_longitude:
        values = (values - edges[0]) % 360 + edges[0]
    return np.concatenate([[-1], known[first], [-1]])[np.searchsorted(edges, values, "right")]


def _as_lattice(plane: Plane) -> tuple[Array, Array, Ints] | None:
    """The values of x and of y, and the node at each pair, if the nodes are mostly such pairs."""
    (x, y), size = plane.locations, plane.columns.size
    if x.shape != y.shape and x.size * y.size == size:
        order = np.indices(x.shape, sparse=True), np.indices(y.shape, sparse=True)
        across, up = (np.ravel_multi_index(i, plane.columns.shape).reshape(-1) for i in order)
        return x, y, up[:, None] + across
    if plane.columns.ndim > 1 or x.shape != y.shape or len(np.unique(x[:_MOST])) > 0.5 * _MOST:
        return None
    (xs, column), (ys, row) = (np.unique(c, return_inverse=True) for c in (x, y))
    if len(xs) * len(ys) > 2 * size:
        return None
    nodes = np.full((len(ys), len(xs)), -1)
    nodes[row, column] = np.arange(size)
    return xs, ys, nodes


def _in_space(x: Array, y: Array, viewport: Viewport) -> Floats:
    if viewport.projection == "flat":
        return np.stack(viewport.in_pixels(x, y), axis=-1)
    lon, lat = np.radians(x), np.radians(y)
    on_sphere = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.stack(on_sphere, axis=-1) / np.radians(max(viewport.pixel))  # in pixels, too


def _near(x: Array, y: Array, viewport: Viewport, fewest: int) -> Ints:
    """The nodes in and around a viewport, or else the few that are nearest to it."""
    across, up = viewport.in_pixels(*viewport.project(x.reshape(-1), y.reshape(-1)))
    across, up = np.abs(across - viewport.width / 2), np.abs(up - viewport.height / 2)
    away = np.maximum(across / (viewport.width + 20), up / (viewport.height + 20))
    if len(near := np.flatnonzero(away < 0.6)) < fewest < len(away):
        near = np.argpartition(away, fewest)[:fewest]
    return near[np.isfinite(away[near])]


def _one_per_pixel(x: Array, y: Array, viewport: Viewport) -> Ints:
    if len(near := _near(x, y, viewport, 1000)) <= 1000:
        return near
    across, up = viewport.in_pixels(*viewport.project(x[near], y[near]))
    kept = np.full((side := max(viewport.width, viewport.height) + 40, side), -1)
    kept[(up / 1.5).astype(np.int64), (across / 1.5).astype(np.int64)] = near  # below 0 wraps
    return kept[kept >= 0]


def _rows_and_columns(x: Array, y: Array, viewport: Viewport) -> tuple[Ints, ...]:
    """The lines of a curvilinear grid that pass the viewport, and no more than it can show."""
    stride = int((x.size / _MOST) ** 0.5) + 1
    coarse = x[::stride, ::stride], y[::stride, ::stride]
    index, lines = np.unravel_index(_near(*coarse, viewport, 16), coarse[0].shape), []
    for near, length in zip(index, x.shape, strict=True):
        nearby = stride * np.unique(near)[:, None] + np.arange(-2 * stride, 2 * stride + 1)
        lines.append(np.unique(nearby.clip(0, length - 1)))
    every = int((2 * len(lines[0]) * len(lines[1]) / (viewport.width * viewport.height)) ** 0.5) + 1
    return np.ix_(*(kept[::every] for kept in lines))


def _in_cells(x: Array, y: Array, nodes: Ints, points: Floats, viewport: Viewport) -> Mask:
    """Whether points lie in the cells of their nearest nodes of a curvilinear grid.

    Along each axis the nearer neighbour counts, since the other may lie over a seam.
    """
    nodes, which = np.unique(nodes, return_inverse=True)
    index = np.array(np.unravel_index(nodes, x.shape))
    centres, squares = _in_space(x[*index], y[*index], viewport), np.zeros(len(nodes))
    offsets, is_inside = points - centres[which], np.ones(len(points), np.bool_)
    for axis, length in enumerate(x.shape):
        gaps = np.full(len(nodes), np.inf)
        for shift, edge in ((1, 0), (-1, length - 1)):
            other = index.copy()
            other[axis] = np.clip(index[axis] + shift, 0, length - 1)
            inward = _in_space(x[*other], y[*other], viewport) - centres
            gap = np.vecdot(inward, inward)
            gaps = np.where(gap > 0, np.minimum(gaps, gap), gaps)
            rim = np.flatnonzero((index[axis] == edge)[which])
            inwards = np.vecdot(offsets[rim], inward[which[rim]])
            is_inside[rim[inwards < -0.55 * gap[which[rim]]]] = False
        squares += np.where(np.isinf(gaps), 0, gaps)
    return is_inside & (np.vecdot(offsets, offsets) <= 0.5 * squares[which])


def _in_mesh(tree: KDTree, best: Ints, points: Floats) -> Mask:
    """Whether points lie close to their nearest nodes, or else between those and others nearby."""
    ranks = list(range(1, min(7, tree.n) + 1))  # a node, and its ring of hexagons or triangles
    gaps, neighbours = tree.query(tree.data, ranks)
    ring = np.median(gaps[neighbours, -1], axis=1)  # a node on a coast has only half a ring
    distance = np.linalg.norm(tree.data[best] - points, axis=1)
    is_inside = distance <= 0.5 * gaps[best, min(1, tree.n - 1)]
    doubted = np.flatnonzero(~is_inside & (distance <= 0.75 * ring[best]))
    towards = tree.data[tree.query(points[doubted], ranks)[1]] - points[doubted, None]
    towards /= np.linalg.norm(towards, axis=2, keepdims=True)
    is_inside[doubted] = np.vecdot(towards, towards[:, :1]).min(axis=1) < -0.3
    return is_inside


def _by_tree(plane: Plane, viewport: Viewport, x: Array, y: Array) -> Ints:
    lon, lat = np.broadcast_arrays(*plane.locations, plane.columns)[:2]
    subgrid = _rows_and_columns(lon, lat, viewport) if lon.ndim == 2 and lon.size > _MOST else None
    if subgrid is not None:
        lon, lat = lon[subgrid], lat[subgrid]
    flat, is_thinned = (lon.reshape(-1), lat.reshape(-1)), lon.ndim != 2 and lon.size > _MOST
    nodes = (
        _one_per_pixel(*flat, viewport) if is_thinned else np.flatnonzero(np.isfinite(lon + lat))
    )
    nearest, asked = np.full(x.shape, -1), np.isfinite(x + y)
    if not len(nodes):
        return nearest
    locations = _in_space(flat[0][nodes], flat[1][nodes], viewport)
    tree = KDTree(locations, balanced_tree=False, compact_nodes=False)
    distance, best = tree.query(points := _in_space(x[asked], y[asked], viewport))
    if len(far := np.flatnonzero(distance > (2 if is_thinned else 1))):
        if lon.ndim == 2:
            is_inside = _in_cells(lon, lat, nodes[best[far]], points[far], viewport)
        else:
            is_inside = _in_mesh(tree, best[far], points[far])
        best[far[~is_inside]] = -1
    if subgrid is not None:
        nodes = np.ravel_multi_index(subgrid, plane.columns.shape).reshape(-1)[nodes]
    nearest[asked] = np.append(nodes, -1)[best]
    return nearest


def nodes_at(plane: Plane, viewport: Viewport, x: Array, y: Array) -> Ints:
    """Positions in the flattened plane, or -1, for points of a viewport in the map's coordinates."""
    x, y = viewport.unproject(x, y)
    if not plane.columns.size or (lattice := _as_lattice(plane)) is None:
        return _by_tree(plane, viewport, *np.broadcast_arrays(x, y))
    column, row = _cells(lattice[0], x, viewport.projection != "flat"), _cells(lattice[1], y, False)
    return np.where((column < 0) | (row < 0), -1, lattice[2][row, column])
