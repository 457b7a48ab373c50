"""The cell that holds each of some points, and the weights of its corners."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from dalib.core.types import Floats, Ints, Mask
from dalib.localization.geometry import unit_vectors
from dalib.observations.interpolation import SLACK, Stencil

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
    """The same among four corners in order, by Newton's method on a + b s + c t + d s t = 0."""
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
        sizes = np.ceil(np.log2(np.maximum(radius, 1e-12)))
        groups = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [
            (
                cells,
                scipy.spatial.cKDTree(self._centres[cells], balanced_tree=False),
                1.2 * radius[cells].max(),
            )
            for cells in groups
        ]

    def _in_degrees(self, cells: Ints, at: Floats) -> Floats:
        corners = self._nodes[self._corners[cells]] - at[:, None]
        if self._on_sphere:
            corners[..., 0] = (corners[..., 0] + 180) % 360 - 180
        return corners

    def _in_tangent_plane(self, cells: Ints, at: Floats) -> Floats:
        """Projected from the Earth's centre, so that edges are great circles. Also in degrees."""
        lon, lat = np.radians(at.T)
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
        up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        local = self._points[self._corners[cells]] @ np.stack(
            [east, np.cross(up, east), up], axis=2
        )
        return np.degrees(local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan))

    def _weights(self, corners: Floats) -> tuple[Floats, Mask]:
        weight = (_bilinear if corners.shape[1] == 4 else _barycentric)(corners)
        miss = np.abs(np.einsum("pc,pcd->pd", weight, corners)).max(axis=1)
        return weight, miss <= self._slack

    def _candidates(self, points: Floats, found: Mask) -> Iterator[tuple[Ints, Ints]]:
        """Pairs of a point and a cell. Most points lie in the cell whose centre is nearest."""
        for cells, tree, radius in self._by_size:
            rows = np.flatnonzero(~found)
            nearest = tree.query(points[rows], distance_upper_bound=radius)[1]
            yield rows[nearest < len(cells)], cells[nearest[nearest < len(cells)]]
        for cells, tree, radius in self._by_size:
            left = np.flatnonzero(~found)
            for start in range(0, len(left), _AT_ONCE // 16):
                rows = left[start : start + _AT_ONCE // 16]
                pairs = scipy.spatial.cKDTree(points[rows]).sparse_distance_matrix(
                    tree, radius, output_type="ndarray"
                )
                pairs = np.sort(pairs, order=("v", "j"))
                yield rows[pairs["i"]], cells[pairs["j"]]

    def _locate(self, at: Floats) -> Stencil:
        index = np.zeros((len(at), self._corners.shape[1]), np.int64)
        weight, found = np.zeros(index.shape), ~np.isfinite(at.sum(axis=1))
        for rows, cells in self._candidates(embedded(at, self._on_sphere), found):
            corners = self._in_degrees(cells, at[rows])
            shares, inside = self._weights(corners)
            if self._on_sphere:
                # An edge is a straight line in degrees, or a great circle. Either one counts.
                is_polar = np.abs(at[rows, 1]) > _POLAR
                curved, is_within = self._weights(self._in_tangent_plane(cells, at[rows]))
                inside &= np.ptp(corners[..., 0], axis=1) < 90
                shares = np.where((is_within & (~inside | is_polar))[:, None], curved, shares)
                inside |= is_within
            rows, first = np.unique(rows[inside], return_index=True)
            index[rows], weight[rows] = self._corners[cells[inside][first]], shares[inside][first]
            found[rows] = True
        return Stencil(index, np.where(weight > 1e-9, weight, 0))

    def locate(self, at: Floats) -> Stencil:
        with np.errstate(all="ignore"):
            parts = [self._locate(at[i : i + _AT_ONCE]) for i in range(0, len(at), _AT_ONCE)]
        return Stencil.stacked(parts)
