"""A variable's horizontal coordinates."""

import re
from dataclasses import dataclass, field

import numpy as np
import scipy
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.formats.raw import said
from dalib.formats.units import quantity
from dalib.grids.field import Mesh, thinned
from dalib.grids.projections import Projection
from dalib.grids.quantities import Moved, Quantity, Stored
from dalib.grids.reading.candidates import Candidates
from dalib.grids.reading.cf import PROJECTED, listed
from dalib.localization.geometry import unit_vectors

SETTLE = "Say what they are with the option attributes, or send a file that has them as grid."
_EQUALLY_FAR = 1.3  # a ratio of distances, up to which a node lies between two others


@dataclass(frozen=True)
class Horizontal:
    nodes: dict[str, xr.Variable] = field(default_factory=dict)  # by role, with their units
    mesh: Mesh = field(default_factory=Mesh)
    note: str = "none"
    problem: str = ""
    doubt: str = ""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(str(dim) for v in self.nodes.values() for dim in v.dims))


def _in_degrees(lon: xr.Variable, lat: xr.Variable, shown: str) -> tuple[list[Floats], str]:
    """Also a doubt. Raises where they cannot be longitude and latitude, or may well be radians."""
    units = [said(v, "units").lower() for v in (lon, lat)]
    if any(quantity(own) for own in units):
        raise InputError(f"{shown} are in {quoted(units[0])}, and so are no angles. {SETTLE}")
    east, north = (
        np.degrees(v.values) if own.startswith("rad") else v.values
        for v, own in zip((lon, lat), units, strict=True)
    )
    doubt = ""
    if not any(units) and np.nanmax(np.abs(east)) < 6.3 and np.nanmax(np.abs(north)) < 1.571:
        doubt = f"{shown} state no units, and their values would also suit radians."
        if np.nanmax(east) - np.nanmin(east) > 5.5 and np.nanmax(north) - np.nanmin(north) > 2.5:
            raise InputError(f"{doubt} Give their units with the option attributes.")
        doubt += " They were taken as degrees."
    if lon.dims == lat.dims:
        # Ocean models leave 0 or -1, or a fill that they do not declare, where land was skipped.
        holes = (east == north) & np.isin(east, (0, -1))
        holes = (holes & (holes.sum() > 2 and lon.ndim > 1)) | (np.abs(north) >= 999)
        east, north = np.where(holes, np.nan, east), np.where(holes, np.nan, north)
    if (np.abs(north) > 90.001).any():
        raise InputError(f"of {shown}, the latitude reaches {np.nanmax(np.abs(north)):g}. {SETTLE}")
    return [east, np.clip(north, -90, 90)], doubt


class Horizontals:
    """Variables on one grid share what is found of it."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._file = candidates, candidates.file
        self._grids: dict[tuple[tuple[str, ...], str], Horizontal] = {}
        self._beside: dict[
            tuple[tuple[str, ...], ...], tuple[tuple[str, ...], dict[str, Ints]]
        ] = {}

    def of(self, name: str) -> Horizontal:
        file = self._file
        if problem := file.problems.get((name, "horizontal")):
            return Horizontal(problem=problem)
        try:
            names = tuple(self._best(name, role) for role in ("lon", "lat", "x", "y"))
        except InputError as error:
            return Horizontal(problem=error.detail)
        for key in filter(None, names):
            if not self._candidates.is_constant(key):
                return Horizontal(problem=f"{quoted(key)} differs between the members.")
        mapping = next(iter(listed(file.variables, name, "grid_mapping")), "")
        if (names, mapping) not in self._grids:
            try:
                self._grids[names, mapping] = self._grid(names, mapping)
            except InputError as error:
                self._grids[names, mapping] = Horizontal(problem=error.detail)
        return self._grids[names, mapping]

    def _best(self, name: str, role: str) -> str:
        if name in self._file.positions and role in ("lon", "lat"):
            return self._file.positions[name][role == "lat"]
        ranked = self._candidates.ranked(name, role)
        tied = [key for rank, key in ranked if rank == ranked[0][0]]
        numbers = self._candidates.numbers
        for other in tied[1:]:
            if not numbers(other).broadcast_equals(numbers(tied[0])):
                raise InputError(
                    f"either {quoted(tied[0])} or {quoted(other)} could be its {role}. Say which by "
                    'giving it "coordinates" with the option attributes.'
                )
        return tied[0] if tied else ""

    def _grid(self, names: tuple[str, ...], mapping: str) -> Horizontal:
        lon, lat, x, y = names
        variables, numbers = self._file.variables, self._candidates.numbers
        nodes = {role: numbers(key) for role, key in (("x", x), ("y", y)) if key}
        attrs = variables[mapping].attrs if mapping in variables else {}
        is_plain = attrs.get("grid_mapping_name") == "latitude_longitude"
        is_mapped = bool(attrs.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"})
        if lon and lat:
            are_axes = numbers(lon).dims == (lon,) and numbers(lat).dims == (lat,)
            if are_axes and re.match("rotated", str(attrs.get("grid_mapping_name"))):
                raise InputError(
                    f"its grid_mapping is rotated, but {quoted(lon)} and {quoted(lat)} claim to be "
                    'true ones. If they are not, give them the standard names "grid_longitude" and '
                    '"grid_latitude" with the option attributes.'
                )
            return self._on_earth(lon, lat, nodes, names)
        plane = " and ".join(quoted(key) for key in (x, y) if key)
        if x and y and is_plain:
            return self._on_earth(x, y, nodes, names)
        if x and y and is_mapped:
            units = said(nodes["x"], "units"), said(nodes["y"], "units")
            projection = Projection(mapping, attrs, units)
            dims = tuple(dict.fromkeys(nodes["y"].dims + nodes["x"].dims))
            earth = projection.to_earth(*(nodes[role].set_dims(dims).values for role in "xy"))
            nodes |= {"lon": xr.Variable(dims, earth[0]), "lat": xr.Variable(dims, earth[1])}
            return Horizontal(nodes, Mesh(names, projection), f"{plane}, by {projection.name}")
        if not nodes:
            return Horizontal(
                {role: numbers(key) for role, key in (("lon", lon), ("lat", lat)) if key}
            )
        first = variables[x or y]
        period = float(first.attrs["period"]) if "period" in first.attrs else None
        is_projected = bool(mapping) or said(first, "standard_name") in PROJECTED
        note = f"{plane}, " + (
            f"in {said(first, 'units')}" if said(first, "units") else "with no units"
        )
        note += f", which wraps after {period:g}" if period else ""
        triangles = self._triangles(nodes["x" if x else "y"])
        return Horizontal(nodes, Mesh(names, None, triangles, period, is_projected), note)

    def _triangles(self, nodes: xr.Variable) -> Ints | None:
        return next(
            (self._file.triangles[d] for d in map(str, nodes.dims) if d in self._file.triangles),
            None,
        )

    def _on_earth(
        self, lon: str, lat: str, plane: dict[str, xr.Variable], names: tuple[str, ...]
    ) -> Horizontal:
        east, north = self._candidates.numbers(lon), self._candidates.numbers(lat)
        shown = f"{quoted(lon)} and {quoted(lat)}"
        degrees, doubt = _in_degrees(east, north, shown)
        nodes = {
            role: xr.Variable(like.dims, thinned(values), {"units": "degrees"})
            for role, like, values in zip(("lon", "lat"), (east, north), degrees, strict=True)
        }
        units = "radians" if said(east, "units").lower().startswith("rad") else "degrees"
        mesh = Mesh(names, triangles=self._triangles(east))
        return Horizontal(plane | nodes, mesh, f"{shown}, in {units}", doubt=doubt)

    def _points(self, grid: Horizontal) -> tuple[dict[str, int], Floats]:
        """Of a grid that moves, where it is at first."""
        on_earth = {"lon", "lat"} <= grid.nodes.keys()
        nodes = [grid.nodes[role] for role in (("lon", "lat") if on_earth else grid.nodes)]
        dims = {d: self._file.sizes[d] for d in grid.dims if any(d in v.dims for v in nodes)}
        moving = self._candidates.time_dims
        sizes = {d: n for d, n in dims.items() if d not in moving and n > 1}
        first = dict.fromkeys(dims.keys() - sizes.keys(), 0)
        whole = (v.isel(first, missing_dims="ignore").set_dims(tuple(sizes)).values for v in nodes)
        flat = [np.broadcast_to(values, tuple(sizes.values())).reshape(-1) for values in whole]
        points = unit_vectors(*flat) if on_earth else np.column_stack(flat)
        return sizes, np.nan_to_num(points, nan=1e30)

    def _moved(self, term: Stored, source: Horizontal, target: Horizontal) -> Moved:
        key = source.mesh.names, target.mesh.names
        if key not in self._beside:
            (sizes, points), (own, wanted) = self._points(source), self._points(target)
            distance, found = scipy.spatial.cKDTree(points).query(wanted, k=2)
            is_between = distance[:, 1] < _EQUALLY_FAR * distance[:, 0]
            pair = np.array([found[:, 0], np.where(is_between, found[:, 1], found[:, 0])])
            beside = np.unravel_index(pair.reshape(2, *own.values()), tuple(sizes.values()))
            self._beside[key] = tuple(own), dict(zip(sizes, beside, strict=True))
        return Moved(term, *self._beside[key])

    def onto(self, name: str, quantity: Quantity) -> Quantity:
        """With each of its terms on the nodes of the variable `name`."""
        file, target = self._file, self.of(name)
        own = {*map(str, file.variables[name].dims), file.member_dim}

        def move(term: Stored) -> Quantity:
            if term.dims <= own or term.name not in file.variables:
                return term
            source = self.of(term.name)
            is_foreign = bool(term.dims.intersection(source.dims) - own)
            is_comparable = ("lon" in source.nodes) == ("lon" in target.nodes) and target.nodes
            return self._moved(term, source, target) if is_foreign and is_comparable else term

        moved = quantity.with_terms(move)
        if foreign := moved.dims - own:
            raise InputError(
                f"The levels or the formula of {quoted(name)} need values along {quoted(min(foreign))}, "
                f"which it does not have, and their positions are not known. {SETTLE}",
                field="background",
            )
        return moved
