"""A variable's horizontal coordinates."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.formats.raw import attr
from dalib.formats.units import quantity
from dalib.grids.field import Mesh, Moved, Quantity, StoredVariable, thinned
from dalib.grids.reading.cf import PROJECTED, Candidates, listed, role_of, units_in_words
from dalib.grids.reading.model_file import ModelFile
from dalib.localization.geometry import angles_of, unit_vectors

_ADVICE = "Say what they are with the option attributes, or send a file that has them as grid."
_EQUALLY_FAR = 1.3  # a ratio of distances, up to which a node lies between two others

Names = tuple[str, ...]
Nodes = dict[str, xr.Variable]  # by role, with their units


def add_centres(file: ModelFile, lon: str, lat: str, corners: str, first: int, dim: str) -> None:
    """Locate what lies on the cells or edges along `dim`, from the positions of their corners."""
    if not file.has(lon, lat, corners) or dim not in file.variables[corners].dims:
        return
    cells = file.values(corners).transpose(dim, ...).values - first
    points = unit_vectors(file.values(lon).values, file.values(lat).values)
    known = (cells >= 0) & (cells < len(points))
    total = (points[np.where(known, cells, 0).astype(np.int64)] * known[..., None]).sum(axis=1)
    for name, values in zip((lon, lat), angles_of(total), strict=True):
        file.add(f"{name}_{dim}", xr.Variable(dim, values))
    file.place(f"{lon}_{dim}", f"{lat}_{dim}")


def explain_meshes(file: ModelFile) -> None:
    """Apply the UGRID conventions to each mesh in the file."""
    variables = file.variables
    for mesh in [name for name, v in variables.items() if attr(v, "cf_role") == "mesh_topology"]:
        nodes = listed(variables, mesh, "node_coordinates")[:2]
        if len(nodes) < 2 or not file.has(*nodes):
            continue
        by_role = {role_of(name, variables[name])[0]: name for name in nodes}
        for element in ("node", "face", "edge"):
            named = listed(variables, mesh, f"{element}_coordinates")
            centres = [key for key in named if file.has(key)]
            corners = file.first(*listed(variables, mesh, f"{element}_node_connectivity"))
            first = int(variables[corners].attrs.get("start_index", 0)) if corners else 0
            if element == "face" and corners:
                file.connect(str(variables[nodes[0]].dims[0]), corners, first)
            for name in file.on(*map(str, variables[centres[0]].dims)) if centres else ():
                stated = attr(variables[name], "coordinates")
                file.mark(name, coordinates=" ".join([stated, *centres]))
            if corners and not centres and {"lon", "lat"} <= by_role.keys():
                dim = attr(variables[mesh], f"{element}_dimension")
                dim = dim or str(variables[corners].dims[0])
                add_centres(file, by_role["lon"], by_role["lat"], corners, first, dim)


@dataclass(frozen=True)
class Horizontal:
    nodes: Nodes = field(default_factory=dict)
    mesh: Mesh = field(default_factory=Mesh)
    note: str = "none"
    problem: str = ""
    doubt: str = ""

    @property
    def dims(self) -> Names:
        return tuple(dict.fromkeys(str(dim) for v in self.nodes.values() for dim in v.dims))


def _in_degrees(lon: xr.Variable, lat: xr.Variable, shown: str) -> tuple[list[Floats], str]:
    """Longitude and latitude in degrees, and any doubt. What may well be radians is refused."""
    units = [attr(v, "units").lower() for v in (lon, lat)]
    if any(quantity(unit) for unit in units):
        raise InputError(f"{shown} are in {quoted(units[0])}, and so are no angles. {_ADVICE}")
    east = np.degrees(lon.values) if units[0].startswith("rad") else lon.values
    north = np.degrees(lat.values) if units[1].startswith("rad") else lat.values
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
        furthest = np.nanmax(np.abs(north))
        raise InputError(f"of {shown}, the latitude reaches {furthest:g}. {_ADVICE}")
    return [east, np.clip(north, -90, 90)], doubt


def _period_of(name: str, variable: xr.Variable) -> tuple[float | None, str]:
    """The attribute `period` of a coordinate that wraps, and that in words."""
    if "period" not in variable.attrs:
        return None, ""
    with suppress(TypeError, ValueError):
        if 0 < (period := float(variable.attrs["period"])) < np.inf:
            return period, f", which wraps after {period:g}"
    raise InputError(f"the period of {quoted(name)} is no positive number. {_ADVICE}")


class Horizontals:
    """It finds each variable's horizontal grid. Variables on one grid share it."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._file = candidates, candidates.file
        self._grids: dict[tuple[Names, str], Horizontal] = {}
        self._beside: dict[tuple[Names, Names], tuple[Names, dict[str, Ints]]] = {}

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

    def _grid(self, names: Names, mapping: str) -> Horizontal:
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
            from dalib.grids.projections import Projection  # pyproj is slow to load

            units = attr(nodes["x"], "units"), attr(nodes["y"], "units")
            projection = Projection(mapping, attrs, units)
            dims = tuple(dict.fromkeys(nodes["y"].dims + nodes["x"].dims))
            earth = projection.to_earth(*(nodes[role].set_dims(dims).values for role in "xy"))
            nodes |= {"lon": xr.Variable(dims, earth[0]), "lat": xr.Variable(dims, earth[1])}
            return Horizontal(nodes, Mesh(names, projection), f"{plane}, by {projection.name}")
        if not nodes:
            alone = {role: numbers(key) for role, key in (("lon", lon), ("lat", lat)) if key}
            return Horizontal(alone)
        first = variables[x or y]
        period, wraps = _period_of(x or y, first)
        is_projected = bool(mapping) or attr(first, "standard_name") in PROJECTED
        note = f"{plane}, {units_in_words(first)}{wraps}"
        triangles = self._triangles(nodes["x" if x else "y"])
        return Horizontal(nodes, Mesh(names, None, triangles, period, is_projected), note)

    def _triangles(self, nodes: xr.Variable) -> Ints | None:
        triangles = self._file.triangles
        return next((triangles[dim] for dim in map(str, nodes.dims) if dim in triangles), None)

    def _on_earth(self, lon: str, lat: str, plane: Nodes, names: Names) -> Horizontal:
        east, north = self._candidates.numbers(lon), self._candidates.numbers(lat)
        shown = f"{quoted(lon)} and {quoted(lat)}"
        (lons, lats), doubt = _in_degrees(east, north, shown)
        nodes = {"lon": xr.Variable(east.dims, thinned(lons), {"units": "degrees"})}
        nodes["lat"] = xr.Variable(north.dims, thinned(lats), {"units": "degrees"})
        units = "radians" if attr(east, "units").lower().startswith("rad") else "degrees"
        period, wraps = _period_of(lon, self._file.variables[lon])
        period = float(np.degrees(period)) if period and units == "radians" else period
        mesh = Mesh(names, triangles=self._triangles(east), period=period)
        return Horizontal(plane | nodes, mesh, f"{shown}, in {units}{wraps}", doubt=doubt)

    def _points(self, grid: Horizontal) -> tuple[dict[str, int], Floats]:
        """A grid's dimensions and points (n, d). One that moves is taken where it is at first."""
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

    def _moved(self, term: StoredVariable, source: Horizontal, target: Horizontal) -> Moved:
        key = source.mesh.names, target.mesh.names
        if key not in self._beside:
            (sizes, points), (target_sizes, wanted) = self._points(source), self._points(target)
            distance, nearest = scipy.spatial.cKDTree(points).query(wanted, k=2)
            is_between = distance[:, 1] < _EQUALLY_FAR * distance[:, 0]
            pair = np.array([nearest[:, 0], np.where(is_between, nearest[:, 1], nearest[:, 0])])
            pair = pair.reshape(2, *target_sizes.values())
            beside = np.unravel_index(pair, tuple(sizes.values()))
            self._beside[key] = tuple(target_sizes), dict(zip(sizes, beside, strict=True))
        return Moved(term, *self._beside[key])

    def onto(self, name: str, quantity: Quantity) -> Quantity:
        """The quantity with each of its terms on the nodes of the variable `name`."""
        file, target = self._file, self.of(name)
        dims = {*map(str, file.variables[name].dims), file.member_dim}

        def move(term: StoredVariable) -> Quantity:
            if term.dims <= dims or term.name not in file.variables:
                return term
            source = self.of(term.name)
            is_foreign = bool(term.dims.intersection(source.dims) - dims)
            is_comparable = ("lon" in source.nodes) == ("lon" in target.nodes) and target.nodes
            return self._moved(term, source, target) if is_foreign and is_comparable else term

        moved = quantity.with_terms(move)
        if foreign := moved.dims - dims:
            raise InputError(
                f"The levels or the formula of {quoted(name)} need values along {quoted(min(foreign))}, "
                f"which it does not have, and their positions are not known. {_ADVICE}",
                field="background",
            )
        return moved
