"""The mean over an instrument's footprint: a disc, whose diameter is the table's `footprint`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from dalib.core.errors import InputError, quoted
from dalib.core.layout import GOLDEN
from dalib.core.types import Floats, Ints, Mask
from dalib.formats.units import conversion, spelt
from dalib.grids.field import Field
from dalib.grids.interpolation.horizontal import Location
from dalib.grids.matching.columns import Columns
from dalib.grids.operators.base import Cells, Equivalents, GridOperator, Interpolator, weighted_sum
from dalib.localization.geometry import EARTH_RADIUS, angles_of, unit_vectors
from dalib.observations.table import LEVEL_KINDS

_WIDEST = 5000.0  # km
_PER_CELL, _FEWEST, _MOST = 4, 16, 4096  # points of a disc
_NEIGHBOURS = 12  # nodes, which show how fine the grid is there
_POINTS_AT_ONCE = 1 << 15
_EARTH, _PLANE = ("lon", "lat"), ("x", "y")


def _disc(count: int) -> tuple[Floats, Floats]:
    """Return the radii and angles of points that share the unit disc evenly.

    They lie on a sunflower's spiral and its three quarter turns. So their mean is exact for a
    quadratic field.
    """
    step, turn = np.divmod(np.arange(count), 4)
    return np.sqrt(4 * (step + 0.5) / count), (step * GOLDEN % 1 + turn) * np.pi / 2


def _km(field: Field) -> Floats:
    """Return a kilometre in the units of x and of y, or NaN where those are no stated length."""
    units = (field.coordinates[role].units if role in field.plane else "" for role in _PLANE)
    return np.array([((spelt(u) and conversion("km", u)) or (np.nan,))[0] for u in units])


def _in_km(field: Field, roles: tuple[str, str], one: Floats, other: Floats) -> Floats:
    if roles == _EARTH:
        return EARTH_RADIUS * unit_vectors(one, other)
    return np.column_stack([one, other]) / _km(field)


def _counts(field: Field, roles: tuple[str, str], centres: Location, radius: Floats) -> Ints:
    """Return how many points each disc needs on this grid, as a power of two."""
    one, other = np.broadcast_arrays(*(field.coordinates[role].values for role in roles))
    nodes = _in_km(field, roles, one.ravel(), other.ravel())
    tree = scipy.spatial.cKDTree(nodes[np.isfinite(nodes).all(axis=1)], balanced_tree=False)
    near = tree.query(_in_km(field, roles, *(centres[r] for r in roles)), k=[_NEIGHBOURS])[0][:, 0]
    cells = _NEIGHBOURS * (radius / np.maximum(near, 1e-9)) ** 2
    return 2 ** np.ceil(np.log2(np.clip(_PER_CELL * cells, _FEWEST, _MOST))).astype(np.int64)


def _points(
    field: Field, roles: tuple[str, str], centres: Location, radius: Floats, count: int
) -> Location:
    """Return the points of all discs, one disc after the other."""
    radii, angles = _disc(count)
    distance = radius[:, None] * radii
    if roles == _PLANE:
        steps = distance * np.cos(angles), distance * np.sin(angles)
        along = zip(roles, steps, _km(field), strict=True)
        return {role: (centres[role][:, None] + step * km).ravel() for role, step, km in along}
    lon, lat = centres["lon"], centres["lat"]
    up, east = unit_vectors(lon, lat), unit_vectors(lon + 90, np.zeros(len(lon)))
    arc = distance / EARTH_RADIUS
    shares = np.cos(arc), np.sin(arc) * np.cos(angles), np.sin(arc) * np.sin(angles)
    vectors = np.einsum("arq,ari->rqi", shares, [up, east, np.cross(up, east)])
    return dict(zip(roles, angles_of(vectors.reshape(-1, 3)), strict=True))


def _mean(
    field: Field, rows: Ints, plain: Interpolator, points: Location, count: int
) -> Equivalents:
    each, owner = np.arange(len(rows)), np.repeat(np.arange(len(rows)), count)
    (centre,) = plain.at(rows).evaluated(field)
    (around,) = plain.at(rows[owner], **points).evaluated(field)
    is_dry = np.asarray(centre.is_dry)
    is_read = around.stencil.inside & ~np.asarray(around.is_dry) & ~is_dry[owner]
    read = np.bincount(owner, is_read)
    where = replace(centre, rows=rows, stencil=centre.stencil.where((2 * read >= count) | is_dry))
    # On land the centre stands in, so that H reads a missing value.
    terms = (around, owner, is_read / np.maximum(read, 1)[owner]), (centre, each, 1.0 * is_dry)
    return weighted_sum(where, *terms)


def _on_earth(field: Field, location: Location) -> Mask:
    return ~np.isnan(location["lon"]) & (field.horizontal == _EARTH)


class Footprint(GridOperator):
    """H is the mean of any other operator's H over the disc, less what is land or outside.

    The centre and half of the disc must lie in the model's water or air.
    """

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        if "footprint" not in columns.names(rows):
            return {}
        diameter = columns.numbers("footprint", rows, units="km", within=(0, _WIDEST))
        observations = columns.observations
        is_placed = _on_earth(field, observations.location)
        is_placed |= ~np.isnan(observations.location["x"]) & np.isfinite(_km(field)).all()
        is_placed &= np.isnan(observations.index) & np.isnan(observations.location["node"])
        if ((diameter > 0) & observations.is_open & ~is_placed).any():
            raise InputError(
                f"A footprint of {quoted(field.name or 'state')} is a disc in km. It needs lon and lat, "
                "or x and y on a grid that states their units of length, and no obs_index or station. "
                "Give the grid units with the option attributes, or rename the column.",
                field="observations",
            )
        return {"footprint": diameter}

    def takes(self, field: Field, interpolator: Interpolator) -> Mask | bool:
        return "footprint" in interpolator.cells and interpolator.cells["footprint"] > 0

    def serve(self, field: Field, taken: Mask, interpolator: Interpolator) -> Iterator[Equivalents]:
        on_earth = _on_earth(field, interpolator.observations.location)
        cells = dict(interpolator.cells)
        radius, plain = cells.pop("footprint") / 2, replace(interpolator, cells=cells)
        for roles, chosen in ((_EARTH, taken & on_earth), (_PLANE, taken & ~on_earth)):
            if not len(rows := np.flatnonzero(chosen)):
                continue
            counts = _counts(field, roles, plain.location(rows), radius[rows])
            groups = counts * len(LEVEL_KINDS) + plain.observations.level_kind[rows]
            for group in np.unique(groups).tolist():
                alike, count = rows[groups == group], group // len(LEVEL_KINDS)
                for some in np.array_split(alike, -(-len(alike) * count // _POINTS_AT_ONCE)):
                    points = _points(field, roles, plain.location(some), radius[some], count)
                    yield _mean(field, some, plain, points, count)
