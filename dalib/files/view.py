"""What a request's files showed, as the plots and the feedback table need it."""

from collections.abc import Sequence

import numpy as np

from dalib.core.result import View
from dalib.core.types import Floats
from dalib.formats.tables.column import Column, joined
from dalib.formats.tables.table import Table
from dalib.grids.field import Field, Vertical
from dalib.grids.placing.heights import OWN_LEVELS
from dalib.grids.placing.operator import Group
from dalib.grids.stations import Stations

_DOWNWARD = ("pressure", "depth")
_PROBES = 20  # columns, of which some may be land
_SHOWN = ("name", "dims", "shape", "start", "units", "standard_name")


def _own_levels(stations: Stations, groups: Sequence[Group]) -> Floats:
    """In their fields' own coordinate, as the plots are."""
    levels = np.where(stations.level_kind == OWN_LEVELS, stations.place["level"], np.nan)
    for group in groups:
        own = group.field.coordinates.get("level")
        if own and stations.level_kind[group.rows[0]] != OWN_LEVELS:
            levels[group.rows] = group.of(own.values)
    return levels


def _vertical(field: Field, vertical: Vertical) -> tuple[str, bool]:
    """What its levels are, and whether larger ones lie lower."""
    levels = field.coordinates["level"].values.reshape(-1)
    if vertical.own is not None:
        return vertical.own, (vertical.own in _DOWNWARD) == (vertical.to_own > 0)
    kind, scale = next(iter(vertical.scales.items()), (None, None))
    if scale is None or vertical.dim not in field.dims:
        return "model level", False
    index = field.index_of(np.linspace(0, field.size - 1, _PROBES).astype(np.int64))
    elsewhere = scale.levels.dims - {*field.dims, field.member_dim}  # on a staggered grid
    index |= dict.fromkeys(elsewhere, np.zeros(_PROBES, np.int64))
    first, last = (
        scale.levels.at(index | {vertical.dim: np.full(_PROBES, end)})
        for end in (levels.argmin(), levels.argmax())
    )
    return "model level", bool(np.nansum(last - first) > 0) == (kind in _DOWNWARD)


def view_of(fields: Sequence[Field], stations: Stations, groups: Sequence[Group]) -> View:
    arrays = {"observations": stations.value, "obs_field": stations.field}
    arrays |= {f"obs_{role}": values for role, values in stations.place.items()}
    if not any(field.gauges for field in fields):
        del arrays["obs_node"]
    arrays["obs_level"] = _own_levels(stations, groups)
    described = []
    for position, field in enumerate(fields):
        coordinates = {} if field.parts else field.coordinates
        arrays |= {f"field_{position}_{role}": c.values for role, c in coordinates.items()}
        about = {key: getattr(field, key) for key in _SHOWN}
        about["shape"] = (0,) if field.parts else field.shape
        if field.vertical is not None and "level" in field.coordinates:
            about["vertical"] = _vertical(field, field.vertical)
        if field.parts:
            about["parts"] = [part.name for part in field.parts]
        if field.gauges is not None:
            about["gauges"] = field.gauges.axis, field.gauges.ids
        described.append(about | {"coordinates": {r: c.units for r, c in coordinates.items()}})
    return View(described, arrays)


def columns_of(tables: Sequence[Table]) -> dict[str, Column]:
    """The tables as they came, one below the other."""
    parts: dict[str, dict[int, Column]] = {}
    for position, table in enumerate(tables):
        for header, cells in zip(table.headers, table.columns, strict=True):
            while position in parts.setdefault(header, {}):
                header += "_"  # the table has two columns of this name
            parts[header][position] = cells
    return {
        header: joined(
            [own.get(i, np.broadcast_to(np.nan, len(table))) for i, table in enumerate(tables)]
        )
        for header, own in parts.items()
    }
