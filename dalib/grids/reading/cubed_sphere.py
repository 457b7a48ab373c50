"""The tiles of a cubed sphere: where their cells and edges lie, and the winds of their D grid.

Cells lie along the dimensions `j` and `i`, and edges along `j_edge` or `i_edge` and one of those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dalib.core.types import Floats
from dalib.formats.raw import attr, decoded
from dalib.grids.field import SUBDOMAIN
from dalib.grids.reading.cf import role_of
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.subdomains import tile_number
from dalib.localization.geometry import angles_of, unit_vectors

_ANGLES = "angle of i", "angle of j"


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
class _Tiles:
    """Vectors from the Earth's centre, as (tiles, rows, columns, 3)."""

    centres: Floats
    corners: Floats

    @classmethod
    def of(cls, variables: Mapping[str, xr.Variable], ny: int, nx: int) -> "_Tiles | None":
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


def _wanted(file: ModelFile, count: int, numbers: xr.Variable | None) -> list[int] | None:
    """Return where the members' tiles are among the `count` of the grid, if they all are."""
    own = tile_number("", file.attrs)
    wanted = file.values(SUBDOMAIN).values.tolist() if file.has(SUBDOMAIN) else [own]
    if numbers is None and count == len(wanted):
        return list(range(count))
    known = list(range(1, count + 1)) if numbers is None else numbers.values.tolist()
    return [known.index(tile) for tile in wanted] if set(wanted) <= set(known) else None


def place_tiles(file: ModelFile) -> bool:
    """Locate all variables by the grid file, or else by the members' own. Returns whether it could."""
    grid = file.take_grid()
    variables = grid.variables if grid else {n: file.first_member(n) for n in file.on("j", "i")}
    tiles = _Tiles.of(variables, file.sizes["j"], file.sizes["i"])
    if not (tiles and (wanted := _wanted(file, len(tiles.centres), variables.get(SUBDOMAIN)))):
        return False

    def add(name: str, values: Floats, y: str = "j", x: str = "i") -> None:
        variable = xr.Variable((SUBDOMAIN, y, x), values[wanted])
        file.add(name, variable if file.has(SUBDOMAIN) else variable[0])

    for suffix, points, dims in (
        ("", tiles.centres, ("j", "i")),
        ("_u", tiles.south_edges, ("j_edge", "i")),
        ("_v", tiles.west_edges, ("j", "i_edge")),
    ):
        for name, angles in zip(("lon", "lat"), angles_of(points.reshape(-1, 3)), strict=True):
            add(name + suffix, angles.reshape(points.shape[:-1]), *dims)
        file.place(f"lon{suffix}", f"lat{suffix}")
    for name, angles in zip(_ANGLES, tiles.directions(), strict=True):
        add(name, angles)
    return True


def derive_from_edges(file: ModelFile, u: str, v: str, like: str) -> None:
    """Derive true winds in the cells of `like` from those along their edges, which meet askew."""

    def eastward(u: Floats, v: Floats, a: Floats, b: Floats) -> Floats:
        return (u * np.sin(b) - v * np.sin(a)) / np.sin(b - a)

    def northward(u: Floats, v: Floats, a: Floats, b: Floats) -> Floats:
        return (v * np.cos(a) - u * np.cos(b)) / np.sin(b - a)

    # With no name, a term is not moved to the nearest edges, which may be another tile's.
    along = (replace(file.stored(name), name="") for name in (u, v))
    at_centres = list(map(file.between, along, ("j_edge", "i_edge"), ("j", "i")))
    for name, function in (("eastward_wind", eastward), ("northward_wind", northward)):
        source = f"{u} and {v}, turned to true north"
        file.derive(name, "m s-1", source, {like: file.formula(function, *at_centres, *_ANGLES)})
