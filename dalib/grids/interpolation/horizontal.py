"""Interpolation across a field and in time: all but the vertical."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.grids.field import SUBDOMAIN, Field
from dalib.grids.interpolation.cells import Cells, curvilinear, embedded, tiled, triangulated
from dalib.localization.channel import into_channel, middle_of
from dalib.localization.geometry import Localization
from dalib.observations import interpolation
from dalib.observations.interpolation import SLACK, Stencil

Interpolation = Literal["linear", "nearest"]
Location = dict[str, Floats]  # by role
Roles = tuple[str, ...]
_EARTH = ("lon", "lat")


def flattened(stencil: Stencil, field: Field, axes: Sequence[int]) -> Stencil:
    """Turn positions over some axes of a field into positions in all of it."""
    along = np.unravel_index(stencil.index, [field.shape[axis] for axis in axes] or (1,))
    strides = [math.prod(field.shape[axis + 1 :]) for axis in axes] or [0]
    return Stencil(np.tensordot(strides, along, 1), stencil.weight)


def _axes_of(field: Field, roles: Sequence[str]) -> list[list[int]]:
    """The axes of each coordinate, less that of time where the grid moves."""
    moving = field.axes_of("time")
    return [[axis for axis in field.coordinates[role].axes if axis not in moving] for role in roles]


def _is_rectilinear(axes: list[list[int]]) -> bool:
    every = [axis for of_role in axes for axis in of_role]
    return all(len(of_role) < 2 for of_role in axes) and len(set(every)) == len(every)


def _roles(field: Field) -> Roles:
    return field.plane if field.mesh.projection else field.horizontal


def horizontal_axes(field: Field) -> list[int]:
    return sorted({axis for of_role in _axes_of(field, field.horizontal) for axis in of_role})


def _has_rows(field: Field) -> bool:
    """Whether its points form one grid, which a stack of meshes does not."""
    dims = [field.dims[axis] for axis in horizontal_axes(field)]
    return len(dims) == 2 and SUBDOMAIN not in dims


def interpolation_of(field: Field, chosen: Interpolation) -> str:
    """Name the horizontal interpolation of a field, for the user."""
    axes = _axes_of(field, _roles(field))
    if not axes:
        return "none"
    if chosen == "nearest":
        return "nearest point"
    if _is_rectilinear(axes):
        return "bilinear" if len(axes) == 2 else "linear"
    if len(horizontal_axes(field)) == 3:
        return "bilinear within the cell, and linear between tiles"
    if _has_rows(field):
        return "bilinear within the cell"
    whose = "Delaunay's" if field.mesh.triangles is None else "the mesh's"
    return f"linear within {whose} triangles"


def _along_axes(
    field: Field, roles: Roles, nodes: list[Floats], at: list[Floats], period: float | None
) -> list[Stencil]:
    projection = field.mesh.projection
    is_rotated = projection is not None and projection.is_angular
    if projection is not None and is_rotated:  # in degrees, also where the file has radians
        nodes = list(map(np.multiply, nodes, projection.factors))
        at = list(map(np.multiply, at, projection.factors))
    if roles == _EARTH or is_rotated:
        is_global = interpolation.circles_the_globe(nodes[0])
        return [
            interpolation.along_longitude(nodes[0], at[0], period),
            interpolation.along_latitude(nodes[1], at[1], is_global),
        ]
    stencils = [interpolation.linear(*pair) for pair in zip(nodes, at, strict=True)]
    if period:
        stencils[0] = interpolation.along_channel(nodes[0], at[0], period)
    return stencils


def _cells_of(field: Field, nodes: Floats, shape: tuple[int, ...], on_sphere: bool) -> list[Cells]:
    points, triangles = embedded(nodes, on_sphere), field.mesh.triangles
    if len(shape) == 3:
        meshes = tiled(points, shape)
    elif _has_rows(field):
        meshes = curvilinear(points, shape)
    elif triangles is not None and len(shape) == 1:
        meshes = [triangles[np.isfinite(points.sum(axis=1))[triangles].all(axis=1)]]
    else:
        meshes = [triangulated(points)]
    return [Cells(nodes, corners, on_sphere) for corners in meshes if len(corners)]


class Locator:
    """It finds observations on grids, and keeps each grid's cells for all the variables on it."""

    def __init__(
        self,
        interpolation: Interpolation,
        notices: dict[str, str],
        local: Localization | None = None,
    ) -> None:
        self.interpolation, self.notices = interpolation, notices
        self._period = local.zonal_period if local and local.geometry in (None, "sphere") else None
        self._cells: dict[tuple[object, ...], list[Cells]] = {}
        self._trees: dict[int, scipy.spatial.cKDTree] = {}  # of the nodes of those

    def _in_cells(self, cells: list[Cells], nodes: Floats, at: Floats, on_sphere: bool) -> Stencil:
        points, wanted = embedded(nodes, on_sphere), embedded(at, on_sphere)
        stencil = Stencil.nowhere(len(at))
        for some in cells:
            if len(rows := np.flatnonzero(~stencil.inside)):
                stencil = stencil.with_rows(rows, some.locate(at[rows]))
        if self.interpolation == "nearest" or not cells:  # as on a line, which has none
            nearest = interpolation.nearest(points, wanted)
            return Stencil.of_points(nearest.index[:, 0]).where(nearest.inside | stencil.inside)
        if len(rows := np.flatnonzero(~stencil.inside)):  # a node among unknown ones has no cell
            known = np.flatnonzero(np.isfinite(points).all(axis=1))
            slack = SLACK * (np.pi if on_sphere else np.abs(points[known]).max())
            if id(cells) not in self._trees:
                self._trees[id(cells)] = scipy.spatial.cKDTree(points[known], balanced_tree=False)
            tree = self._trees[id(cells)]
            node = tree.query(np.nan_to_num(wanted[rows], nan=1e30), distance_upper_bound=slack)[1]
            hit = node < len(known)
            stencil = stencil.with_rows(rows[hit], Stencil.of_points(known[node[hit]]))
        return stencil

    def _period_of(self, field: Field, roles: Roles) -> float | None:
        """The period of the first role. For a longitude, the request's counts before the file's."""
        if roles == _EARTH:
            return self._period or field.mesh.period
        return field.mesh.period if roles == field.horizontal else None

    def _at_one_time(self, field: Field, roles: Roles, at: list[Floats], time: int) -> Stencil:
        axes, grids = _axes_of(field, roles), [field.coordinates[role].values for role in roles]
        for axis in field.axes_of("time"):
            grids = [values.take([min(time, values.shape[axis] - 1)], axis) for values in grids]
        period = self._period_of(field, roles)
        if _is_rectilinear(axes):
            stencil = Stencil.of_points(np.zeros(len(at[0]), np.int64))
            nodes = [values.reshape(-1) for values in grids]
            parts = _along_axes(field, roles, nodes, at, period)
            for part, of_role in zip(parts, axes, strict=True):
                part = part.nearest() if self.interpolation == "nearest" else part
                stencil = stencil.times(flattened(part, field, of_role))
            return stencil
        if period and roles == _EARTH:
            at = [into_channel(at[0], middle_of(grids[0], period), period), at[1]]
        every = sorted({axis for of_role in axes for axis in of_role})
        points = np.stack(np.broadcast_arrays(*grids), axis=-1).reshape(-1, len(roles))
        if len(roles) < 2:
            detail = f"{roles[0]} on several dimensions, and no other coordinate"
            raise InputError(f"{quoted(field.name)} has {detail}.")
        key = field.mesh.names, roles, tuple(field.dims[axis] for axis in every), time
        if key not in self._cells:
            shape = tuple(field.shape[axis] for axis in every)
            self._cells[key] = _cells_of(field, points, shape, roles == _EARTH)
        if not self._cells[key] and self.interpolation != "nearest":
            self.notices["nearest_point"] = (
                f"The points of {quoted(field.name)} enclose no area, so H takes the nearest."
            )
        in_cells = self._in_cells(self._cells[key], points, np.column_stack(at), roles == _EARTH)
        return flattened(in_cells, field, every)

    def _horizontal(self, field: Field, location: Location, time: int = 0) -> Stencil:
        """Locate by a station's id, or else by longitude and latitude, or else by x and y."""
        count = len(location["level"])
        if not (field.horizontal or field.gauges):
            return Stencil.of_points(np.zeros(count, np.int64))
        stencil, by_id = Stencil.nowhere(count), ~np.isnan(location["node"])
        on_earth = ~by_id & ~np.isnan(location["lon"]) & (field.horizontal == _EARTH)
        if field.gauges and len(rows := np.flatnonzero(by_id)):
            nodes = Stencil.of_points(location["node"][rows].astype(np.int64))
            stencil = stencil.with_rows(rows, flattened(nodes, field, [field.gauges.axis]))
        if len(rows := np.flatnonzero(on_earth)):
            at = [location[role][rows] for role in _EARTH]
            at = field.mesh.projection.to_plane(*at) if field.mesh.projection else at
            stencil = stencil.with_rows(rows, self._at_one_time(field, _roles(field), at, time))
        if field.plane and len(rows := np.flatnonzero(~on_earth & ~by_id)):
            at = [location[role][rows] for role in field.plane]
            stencil = stencil.with_rows(rows, self._at_one_time(field, field.plane, at, time))
        return stencil

    def columns(self, field: Field, location: Location) -> Stencil:
        """Positions in the flattened field, on its first level."""
        stencil = self._across_and_in_time(field, location)
        return Stencil(stencil.index + field.selection_start, stencil.weight)

    def _across_and_in_time(self, field: Field, location: Location) -> Stencil:
        if not (axes := field.axes_of("time")):
            return self._horizontal(field, location)
        hours = field.coordinates["time"].values.ravel()
        when = interpolation.linear(hours, location["time"], 1e-6)
        if not any(set(axes) & set(field.coordinates[role].axes) for role in field.horizontal):
            return self._horizontal(field, location).times(flattened(when, field, axes))
        sides = []
        for times, share in zip(when.index.T, when.weight.T, strict=True):
            side = Stencil.nowhere(len(times))
            for time in np.unique(times[share > 0]).tolist():
                rows = np.flatnonzero((times == time) & (share > 0))
                there = {role: at[rows] for role, at in location.items()}
                side = side.with_rows(rows, self._horizontal(field, there, time))
            in_time = Stencil(times[:, None], share[:, None])
            sides.append(side.times(flattened(in_time, field, axes)))
        weight = np.hstack([side.weight for side in sides])
        is_inside = weight.sum(axis=1, keepdims=True) > 1 - 1e-6  # of the moving grid at both times
        return Stencil(np.hstack([side.index for side in sides]), weight * is_inside)
