"""The positions of a staggered grid's centres and edges, from whichever of its points a file has."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dalib.core.types import Floats
from dalib.formats.raw import attr, decoded
from dalib.grids.reading.cf import role_of
from dalib.localization.geometry import unit_vectors


def _midway(points: Floats, axis: int) -> Floats:
    return (np.delete(points, 0, axis) + np.delete(points, -1, axis)) / 2


def _widened(points: Floats, axis: int) -> Floats:
    """Add a point at each end, in a straight line."""
    widths = [(1, 1) if other == axis % points.ndim else (0, 0) for other in range(points.ndim)]
    return np.pad(points, widths, "reflect", reflect_type="odd")


def _points(variables: Mapping[str, xr.Variable], shape: tuple[int, int]) -> Floats | None:
    """Return the vectors (tiles, rows, columns, 3) of a longitude and a latitude of this shape."""
    angles: dict[str, Floats] = {}
    for name, variable in variables.items():
        role = role_of(name.rpartition("grid_")[2], variable)[0]
        if role in ("lon", "lat") and variable.shape[-2:] == shape:
            values = decoded(variable, name).astype(np.float64)
            is_in_radians = attr(variable, "units").lower().startswith("rad")
            angles.setdefault(role, np.degrees(values) if is_in_radians else values)
    if len(angles) < 2 or angles["lon"].size != angles["lat"].size:
        return None
    return unit_vectors(angles["lon"].ravel(), angles["lat"].ravel()).reshape(-1, *shape, 3)


@dataclass(frozen=True)
class StaggeredPoints:
    """Vectors from the Earth's centre, as (tiles, rows, columns, 3)."""

    centres: Floats
    corners: Floats

    @classmethod
    def of(cls, variables: Mapping[str, xr.Variable], ny: int, nx: int) -> "StaggeredPoints | None":
        """Find them from the centres, the corners, or a supergrid, which has all points."""
        if (every := _points(variables, (2 * ny + 1, 2 * nx + 1))) is not None:
            return cls(every[:, 1::2, 1::2], every[:, ::2, ::2])
        centres, corners = _points(variables, (ny, nx)), _points(variables, (ny + 1, nx + 1))
        if corners is None and centres is not None:
            corners = _midway(_midway(_widened(_widened(centres, 1), 2), 1), 2)
        if corners is None:
            return None
        return cls(_midway(_midway(corners, 1), 2) if centres is None else centres, corners)

    @property
    def south_edges(self) -> Floats:
        """The middles of the edges that run along the rows."""
        return _midway(self.corners, 2)

    @property
    def west_edges(self) -> Floats:
        return _midway(self.corners, 1)

    def directions(self) -> tuple[Floats, Floats]:
        """Return at the centres the angles from east to the grid's two axes, anticlockwise."""
        east = np.cross([0, 0, 1], self.centres)
        north = np.cross(self.centres / np.linalg.norm(self.centres, axis=-1, keepdims=True), east)
        x, y = np.diff(self.west_edges, axis=2), np.diff(self.south_edges, axis=1)
        of_x, of_y = (np.arctan2((a * north).sum(axis=-1), (a * east).sum(axis=-1)) for a in (x, y))
        return of_x, of_y
