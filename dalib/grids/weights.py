"""What each value weighs in its variable's budget: its cell's area, in the selected slice."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from dalib.core.errors import InputError
from dalib.core.layout import Factor, Weights
from dalib.core.types import ALL, Floats
from dalib.formats.raw import attr, decoded
from dalib.grids import areas
from dalib.grids.field import SUBDOMAIN, Coordinate, Field, Quantity
from dalib.grids.reading.cf import listed, resolved
from dalib.grids.reading.model_file import ModelFile

_ROLES = ("lon", "lat", "x", "y")  # in the order of a mesh's names


def _at_first(field: Field, role: str) -> Coordinate:
    """Return a coordinate at the first time, since a grid that moves keeps its cells."""
    coordinate, moving = field.coordinates[role], field.axes_of("time")
    index = tuple(slice(1) if axis in moving else ALL for axis in range(len(field.shape)))
    return Coordinate(coordinate.values[(*index, ...)], coordinate.units)


class _Cells:
    """It finds the areas of each grid once, and the variables on that grid share the array."""

    def __init__(self, file: ModelFile) -> None:
        self._file = file
        self._known: dict[tuple[object, ...], Floats] = {}

    def _stated(self, field: Field) -> Iterator[Quantity]:
        """Yield the convention's areas, and then those of `cell_measures`."""
        file, variables = self._file, self._file.variables
        if field.name in file.areas:
            with suppress(InputError):  # they lie on another grid, whose positions are not known
                yield field.here(file.areas[field.name])
        for name in re.findall(r"\barea:\s*(\S+)", attr(variables[field.name], "cell_measures")):
            name = resolved(variables, field.name, name)
            is_numeric = file.has(name) and variables[name].dtype.kind in "fiu"
            if is_numeric and file.term(name).dims <= {*field.dims, file.member_dim}:
                yield file.term(name)

    def _evaluated(self, field: Field, area: Quantity) -> Factor:
        axes = tuple(axis for axis, dim in enumerate(field.dims) if dim in area.dims)
        dims, shape = [field.dims[axis] for axis in axes], [field.shape[axis] for axis in axes]
        if (key := (area, *dims)) not in self._known:
            index = dict.fromkeys(field.dims, 0)
            values = area.at(index | dict(zip(dims, np.indices(shape, sparse=True), strict=True)))
            values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
            self._known[key] = np.broadcast_to(values, shape)
        return axes, self._known[key]

    def _along(self, field: Field, role: str, axis: Floats) -> Floats:
        file, name = self._file, dict(zip(_ROLES, field.mesh.names, strict=False)).get(role, "")
        if bounds := file.has(name) and file.first(*listed(file.variables, name, "bounds")):
            stored = file.first_member(bounds)
            if stored.shape == (len(axis), 2) and stored.dtype.kind in "fiu":
                widths = areas.between_bounds(axis, decoded(stored, bounds), role)
                if widths is not None:
                    return widths
        return areas.along_axis(axis, role, field.mesh.period if role == "x" else None)

    def _by_geometry(self, field: Field) -> list[Factor]:
        roles = field.horizontal or [role for role in _ROLES if role in field.coordinates]
        nodes = {role: _at_first(field, role) for role in roles}
        every = [axis for coordinate in nodes.values() for axis in coordinate.axes]
        if field.gauges and field.gauges.axis in every:  # stations have no cells
            return []
        axes = tuple(sorted(set(every)))
        if len(axes) == len(every) and all(len(each.axes) < 2 for each in nodes.values()):
            along = ((role, each) for role, each in nodes.items() if each.axes)
            return [(c.axes, self._along(field, role, c.values.ravel())) for role, c in along]
        if len(nodes) < 2:
            return []
        dims, on_sphere = [field.dims[axis] for axis in axes], "lon" in nodes
        if (key := (field.mesh.names, field.mesh.projection, *dims)) not in self._known:
            x, y = map(np.squeeze, np.broadcast_arrays(*(each.values for each in nodes.values())))
            if len(dims) == 1 or dims[:-1] == [SUBDOMAIN]:
                triangles = field.mesh.triangles if len(dims) == 1 else None
                flat = areas.of_mesh(x.ravel(), y.ravel(), on_sphere, triangles)
                self._known[key] = flat.reshape(x.shape)
            else:
                self._known[key] = areas.of_curvilinear(x, y, on_sphere)
        return [(axes, self._known[key])]

    def of(self, field: Field) -> list[Factor]:
        """Return the factors of the first areas that are not all 0, or none if values weigh alike."""
        for area in self._stated(field):
            if (factor := self._evaluated(field, area))[1].any():
                return [factor]
        return [factor for factor in self._by_geometry(field) if factor[1].any()]


def budget_weights(file: ModelFile, fields: Sequence[Field]) -> dict[str, Weights]:
    """Return the weights of each of these variables, by its name."""
    cells, weights = _Cells(file), {}
    for field in fields:
        factors = cells.of(field)
        for dim, index in field.selected.items():
            axis = field.dims.index(dim)
            factors.append(((axis,), np.eye(1, field.shape[axis], index % field.shape[axis])[0]))
        weights[field.name] = Weights(field.start, field.shape, factors)
    return weights
