"""H for observations of gridded variables, and the coordinates for their localization."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.grids.field import Field
from dalib.grids.stations import Stations
from dalib.grids.units import conversion, quantity
from dalib.localization.geometry import unit_vectors
from dalib.observations import interpolation
from dalib.observations.interpolation import Stencil


def _flattened(stencil: Stencil, field: Field, axes: Sequence[int]) -> Stencil:
    """From positions over some axes of a field to positions in all of it."""
    offsets: Ints = np.zeros((), np.int64)
    for axis in axes:
        offsets = offsets[..., None] + np.arange(field.shape[axis]) * math.prod(
            field.shape[axis + 1 :]
        )
    return Stencil(offsets.reshape(-1)[stencil.index], stencil.weight)


def _horizontal(field: Field, place: dict[str, Floats]) -> list[tuple[Stencil, Sequence[int]]]:
    roles = field.horizontal
    grid, at = [field.coordinates[role] for role in roles], [place[role] for role in roles]
    axes = [axis for coordinate in grid for axis in coordinate.axes]
    if any(len(coordinate.axes) > 1 for coordinate in grid) or len(set(axes)) < len(axes):
        points = [values.reshape(-1) for values in np.broadcast_arrays(*(c.values for c in grid))]
        embed = (lambda parts: unit_vectors(*parts)) if roles == ("lon", "lat") else np.column_stack
        return [(interpolation.nearest(embed(points), embed(at)), sorted(set(axes)))]
    nodes = [coordinate.values.reshape(-1) for coordinate in grid]
    if roles == ("lon", "lat"):
        stencils = [
            interpolation.along_longitude(nodes[0], at[0]),
            interpolation.along_latitude(
                nodes[1], at[1], interpolation.circles_the_globe(nodes[0])
            ),
        ]
    else:
        stencils = [interpolation.linear(*pair) for pair in zip(nodes, at, strict=True)]
    return [(stencil, coordinate.axes) for stencil, coordinate in zip(stencils, grid, strict=True)]


def _stencil(field: Field, place: dict[str, Floats], notices: dict[str, str]) -> Stencil:
    name, parts, count = quoted(field.name), _horizontal(field, place), len(place["level"])
    for role in field.horizontal:
        if np.isnan(place[role]).all():
            raise InputError(
                f"{name} lies on {' and '.join(field.horizontal)}, but its observations give no {role}.",
                field="observations",
            )
    level, time = field.coordinates.get("level"), field.coordinates.get("time")
    if level is not None:
        nodes, at = level.values.reshape(-1), place["level"]
        at = at if level.axes else np.where(np.isnan(at), nodes[0], at)
        if (
            quantity(level.units) == "pressure"
            and nodes.min() > 0
            and level.units.lower()[0] != "d"
        ):
            with np.errstate(all="ignore"):  # of the air; the sea's decibars are linear in depth
                nodes, at = np.log(nodes), np.log(at)
        parts.append((interpolation.linear(nodes, at), level.axes))
    elif len(np.unique(place["level"][~np.isnan(place["level"])])) > 1:
        notices["level_ignored"] = (
            f"{name} has no vertical coordinate, so the levels of its observations were not used."
        )
    if time is not None and time.axes:
        parts.append(
            (interpolation.linear(time.values.reshape(-1), place["time"], 1e-6), time.axes)
        )

    covered = [axis for _, axes in parts for axis in axes]
    for axis, length in enumerate(field.shape):
        if length > 1 and covered.count(axis) != 1:
            raise InputError(
                f"Observations of {name} cannot be placed along its dimension {quoted(field.dims[axis])}: "
                "it needs exactly one coordinate that CF marks as horizontal, vertical or time. Or "
                "give obs_index, H or obs_ensemble.",
                field="background",
            )
    stencil = Stencil(np.full((count, 1), field.start), np.ones((count, 1)))
    for part, axes in parts:
        stencil = stencil.times(_flattened(part, field, axes))
    return stencil


def observation_operator(
    fields: Sequence[Field], stations: Stations, notices: dict[str, str]
) -> csr_array:
    """An observation outside the domain has an empty row."""
    p, n, present = len(stations.value), fields[-1].columns.stop, ~np.isnan(stations.value)
    index = np.full(p, np.nan) if stations.index is None else stations.index
    picked = np.flatnonzero(~np.isnan(index) & present)
    on_points = Stencil(index[picked, None].astype(np.int64), np.ones((len(picked), 1)))
    stencils = [(picked, on_points)]
    for position, field in enumerate(fields):
        chosen = np.flatnonzero((stations.field == position) & np.isnan(index) & present)
        if len(chosen):
            place = {role: at[chosen] for role, at in stations.place.items()}
            stencils.append((chosen, _stencil(field, place, notices)))
    return interpolation.as_matrix(stencils, (p, n))


def _level_scales(fields: Sequence[Field]) -> Floats:
    """What takes each field's levels to those of the field with most; NaN for another kind."""
    levels = [field.coordinates.get("level") for field in fields]
    main = max(filter(None, levels), key=lambda level: level.values.size, default=None)
    if main is None:
        raise InputError(
            "localization.vertical_radius is set, but no analysed variable has a vertical coordinate.",
            field="localization.vertical_radius",
        )
    return np.array(
        [((level and conversion(level.units, main.units)) or (np.nan,))[0] for level in levels]
    )


def coordinates(
    fields: Sequence[Field], stations: Stations, vertical: str | None
) -> tuple[Floats, Floats]:
    """state_coords and obs_coords. `vertical` is the vertical scale, or None to leave levels out."""
    roles = fields[0].horizontal
    for field in fields:
        if not roles or field.horizontal != roles:
            raise InputError(
                f"Localization needs one kind of horizontal coordinates for all variables, but "
                f"{quoted(field.name)} has {list(field.horizontal) or 'none'}. Leave it out with the "
                "option variables, or give state_coords.",
                field="localization",
            )
    state = [np.concatenate([field.everywhere(role) for field in fields]) for role in roles]
    obs = [stations.place[role] for role in roles]
    if vertical is not None:
        scales = _level_scales(fields)
        levels = [
            f.everywhere("level") * scale if "level" in f.coordinates else np.full(f.size, np.nan)
            for f, scale in zip(fields, scales, strict=True)
        ]
        state.append(np.concatenate(levels))
        obs.append(stations.place["level"] * scales[stations.field])
        if vertical == "log":
            if (state[-1] <= 0).any():
                raise InputError(
                    "vertical_scale is 'log', but some levels are not positive.",
                    field="vertical_scale",
                )
            state[-1], obs[-1] = np.log(state[-1]), np.log(np.where(obs[-1] > 0, obs[-1], np.nan))
    return np.column_stack(state), np.column_stack(obs)
