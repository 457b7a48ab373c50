"""The cells of curvilinear and unstructured grids, from the positions of their nodes."""

import numpy as np
import scipy

from dalib.core.types import Floats, Ints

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
        own = grid[:, : grid.shape[1] - repeated]
        if own.shape[1] < 4:
            break
        gap = _apart(points, own[:, -1], own[:, 0])
        step = np.fmax(_apart(points, own[:, -1], own[:, -2]), _apart(points, own[:, 0], own[:, 1]))
        goes_on = _mostly_within(gap, _apart(points, own[:, -1], own[:, 1]), 0.9)
        if _mostly_within(gap, step, _SEAM) and goes_on and not _mostly_within(gap, step, 0.1):
            return own
    return None


def _across_the_end(points: Floats, last: Ints, before: Ints) -> Ints:
    """The cells over a tripolar grid's fold or over a pole, where node i faces node s - i."""
    n, i = len(last), np.arange(len(last) + 1)
    some = np.linspace(0, n, 24, endpoint=False).astype(np.int64)
    gaps = _apart(points, last[some], last[(np.arange(n)[:, None] - some) % n])
    known = np.isfinite(gaps)
    s = np.argmin(
        np.where(known, gaps, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1e-9)
        + 9 * ~known.any(axis=1)
    )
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
    return [
        quadrilaterals[count == 4],
        quadrilaterals[count == 3][known[count == 3]].reshape(-1, 3),
    ]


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
