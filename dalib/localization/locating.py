"""Coordinates, checked and put into the form in which the kernels measure distance."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dalib.core.arrays import refuse_where
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Points, positions_of
from dalib.core.types import ALL, Floats, Ints, Mask, Some
from dalib.kernels.neighbours import TAPERS, Metric
from dalib.kernels.tree import on_sphere
from dalib.localization.channel import into_channel
from dalib.localization.geometry import EARTH_RADIUS, Geometry, Localization, Positions, Variables


def geometry_name(options: Localization, has_coords: bool) -> str:
    return options.geometry or ("cartesian" if has_coords else "grid")


def _check_state(options: Localization, positions: Positions, name: str) -> None:
    if name == "grid" and positions.state is not None:
        raise UnsupportedError(
            "localization.geometry is 'grid', which measures in index units and would ignore "
            "state_coords. Leave state_coords out, or choose 'cartesian' or 'sphere'.",
            field="localization.geometry",
        )
    if name == "grid" and options.is_vertical:
        raise UnsupportedError(
            "localization.vertical_radius needs state_coords with the height as the last column: "
            "the 'grid' geometry does not know which axis is vertical.",
            field="localization.vertical_radius",
        )
    if name != "grid" and positions.state is None:
        raise InputError(f"The {name!r} geometry needs state_coords.", field="state_coords")


def _state_points(positions: Positions, columns: Some) -> Floats:
    if positions.state is not None:
        return np.require(positions.state[columns], requirements="W")  # as the kernels expect
    shape = positions.shape or (1,)
    if columns is ALL:
        points = np.empty((*shape, len(shape)))
        for axis, steps in enumerate(np.indices(shape, sparse=True)):
            points[..., axis] = steps
        return points.reshape(-1, len(shape))
    columns = positions_of(columns, math.prod(shape))
    return np.column_stack(np.unravel_index(columns, shape)).astype(np.float64)


def observed_points(positions: Positions) -> Floats:
    """The observations' positions, or else those of the values that they observe."""
    if positions.obs is None and positions.obs_index is not None:
        return _state_points(positions, positions.obs_index)
    assert positions.obs is not None
    return positions.obs


def _obs_points(positions: Positions, axes: int, name: str) -> Floats:
    if positions.obs is None:
        if positions.obs_index is None:
            raise InputError(
                "Localization needs obs_coords when H or obs_ensemble is given: the positions of "
                "the observations cannot be known otherwise.",
                field="obs_coords",
            )
        return observed_points(positions)
    obs = positions.obs
    if len(obs) and obs.shape[1] != axes:
        has = "a member has" if name == "grid" else "state_coords has"
        raise InputError(
            f"obs_coords has {obs.shape[1]} coordinates for each observation, but {has} "
            f"{axes}. Use NaN or null for an unknown height.",
            field="obs_coords",
        )
    return obs.reshape(len(obs), axes)


def _horizontal_axes(options: Localization, name: str, axes: int) -> int:
    vertical = options.is_vertical
    if name == "sphere" and axes not in (2, 3):
        raise InputError(
            f"state_coords has {axes} columns, but the sphere needs longitude, latitude and "
            "optionally a vertical coordinate.",
            field="state_coords",
        )
    if vertical and axes < (3 if name == "sphere" else 2):
        raise InputError(
            "localization.vertical_radius needs a vertical coordinate after the horizontal ones, "
            f"but state_coords has only {axes} columns.",
            field="localization.vertical_radius",
        )
    return 2 if name == "sphere" else axes - vertical


def _check_channel(options: Localization) -> None:
    others = options.period[1:] if isinstance(options.period, tuple) else ()
    if (options.zonal_period or 0) > 360 or any(others) or len(others) > 2:
        raise InputError(
            "On the sphere only the longitude wraps: localization.period is one number, or [period, "
            "null], in degrees and at most 360.",
            field="localization.period",
        )


def _in_channel(points: Floats, middle: float, period: float) -> Floats:
    """Longitudes become those of the images in the channel, counted from its middle."""
    return np.column_stack([into_channel(points[:, 0], middle, period) - middle, points[:, 1:]])


def _periods(options: Localization, name: str, flat: int) -> Floats:
    if name == "sphere":
        _check_channel(options)
        return np.full(3, np.inf)
    if options.period is None or options.radius is None:
        return np.full(flat, np.inf)
    period = options.period if isinstance(options.period, tuple) else (options.period,) * flat
    if options.is_vertical and period[flat:] == (None,):
        period = period[:flat]
    if len(period) != flat:
        raise InputError(
            f"localization.period has {len(period)} entries, but there are {flat} horizontal "
            "axes. Use null for an axis that does not wrap.",
            field="localization.period",
        )
    return np.array([np.inf if length is None else length for length in period])


def _embed(
    points: Floats, name: str, flat: int, period: Floats, sphere: bool, vertical: bool
) -> Floats:
    columns = np.arange(points.shape[1])
    if np.isnan(points).any():
        need = "only a height under localization.vertical_radius, or on the sphere, may be unknown."
        refuse_where(np.isnan(points) & (columns < flat), points, name, need)
    if sphere:
        need = "a latitude lies between -90 and 90. The order is longitude, latitude."
        if (np.abs(points[:, 1]) > 90).any():
            refuse_where((np.abs(points) > 90) & (columns == 1), points, name, need)
        return on_sphere(np.require(points, np.float64, ["C", "W"]), vertical)
    wrapping = np.flatnonzero(np.isfinite(period))
    if len(wrapping):
        points = points.copy()
        points[:, wrapping] %= period[wrapping]
    return points


def _kinds(
    options: Localization, variables: Variables, columns: Some, n: int, p: int
) -> tuple[Ints, Ints, Ints, Floats]:
    if options.variables is None:
        return np.zeros(n, np.int64), np.zeros(p, np.int64), np.zeros(p, np.int64), np.ones((1, 1))
    if variables.state is None or variables.obs is None:
        raise InputError(
            "localization.variables needs to know the variable of each value and observation: "
            "give variable_names, state_variable and obs_variable.",
            field="localization.variables",
        )
    allowed = np.ones((len(variables.names),) * 2)
    for observed, updated in options.variables.items():
        row = variables.position(observed, "localization.variables")
        allowed[row] = 0
        allowed[row, [variables.position(name, "localization.variables") for name in updated]] = 1
    # Variables that the same observations may update can share a local domain.
    allowed, kind = np.unique(allowed, axis=1, return_inverse=True)
    kind = kind.reshape(-1).astype(np.int64)
    allowed = np.ascontiguousarray(allowed)
    return kind[variables.state[columns]], variables.obs, kind[variables.obs], allowed


def _radii(options: Localization, positions: Positions, of_globals: Mask, sphere: bool) -> Floats:
    """Rows of reach, vertical radius and radius: the request's, and if any differ, each observation's."""
    differ = bool(options.by_observation) or positions.obs_radius is not None or of_globals.any()
    radii = np.empty((1 + len(of_globals) * differ, 3))
    radii[:, 1:] = options.vertical_radius or np.inf, options.radius or 1.0
    variables = positions.variables
    for name, given in (options.by_observation or {}).items():
        if variables.obs is None:
            raise InputError(
                "localization.by_observation needs the variable of each observation: give "
                "variable_names, state_variable and obs_variable.",
                field="localization.by_observation",
            )
        chosen = variables.obs == variables.position(name, "localization.by_observation")
        radii[1:][chosen, 1:] = given.vertical_radius or radii[0, 1], given.radius or options.radius
    if positions.obs_radius is not None:
        np.copyto(radii[1:, 2], positions.obs_radius, where=~np.isnan(positions.obs_radius))
    chord = 2 * np.sin(np.minimum(radii[:, 2] / EARTH_RADIUS, np.pi) / 2)
    radii[:, 0] = chord if sphere else radii[:, 2]
    radii[1 + np.flatnonzero(of_globals)] = np.inf
    return radii


def _of_globals(options: Localization, positions: Positions, p: int) -> Mask:
    """The observations that are of a global value."""
    of_globals, labels = np.zeros(p, np.bool_), positions.variables.obs
    if labels is not None and options.global_variables:
        of_globals |= np.isin(labels, positions.global_variables(options))
    if positions.obs_index is not None and positions.global_rows is not None:
        of_globals |= np.isin(positions.obs_index, positions.global_rows)
    if positions.obs is not None and positions.global_rows is not None:
        of_globals |= np.isnan(positions.obs).all(axis=1)
    return of_globals


def _among_the_others(points: Floats, lacking: Mask) -> Floats:
    """What has no position takes one that widens no bounding box."""
    if not lacking.any():
        return points
    return np.where(lacking[:, None], 0.0 if lacking.all() else points[lacking.argmin()], points)


def _points(
    options: Localization, positions: Positions, columns: Some, p: int
) -> tuple[str, Floats, Ints | None, Floats]:
    """The geometry's name; the state's distinct points and which each column has; the observations'."""
    if options.radius is None:
        repeats = 0 * positions_of(columns, math.prod(positions.shape))
        return "cartesian", np.zeros((1, 1)), repeats, np.zeros((p, 1))
    name = geometry_name(options, positions.state is not None)
    _check_state(options, positions, name)
    if isinstance(positions.state, Points):
        state, repeats = positions.state.distinct(columns)
        return name, state, repeats, _obs_points(positions, state.shape[1], name)
    state = _state_points(positions, columns)
    return name, state, None, _obs_points(positions, state.shape[1], name)


def locate_state(options: Localization, positions: Positions, columns: Some) -> Geometry:
    """The geometry of some columns with no observations, in a time that does not depend on those."""
    none = np.zeros(0, np.int64)
    variables = replace(positions.variables, obs=none)
    alone = replace(positions, obs=None, obs_index=none, obs_time=np.zeros(0), obs_radius=None)
    return locate(options, replace(alone, variables=variables), 0, columns)


def locate(options: Localization, positions: Positions, p: int, columns: Some = ALL) -> Geometry:
    """The geometry of some columns of the state, and of all p observations."""
    name, state, repeats, obs = _points(options, positions, columns, p)
    is_global, of_globals = positions.are_global(options, columns), np.zeros(p, np.bool_)
    if options.radius is None:
        is_global = None  # as all are
    if is_global is not None:
        state = _among_the_others(state if repeats is None else state[repeats], is_global)
        repeats = None
        obs = _among_the_others(obs, of_globals := _of_globals(options, positions, p))
    flat = _horizontal_axes(options, name, state.shape[1])
    period = _periods(options, name, flat)
    sphere, vertical = name == "sphere", options.is_vertical

    radii = _radii(options, positions, of_globals, sphere)
    reach, vertical_reach, radius = np.max(radii, axis=0, where=np.isfinite(radii), initial=1e-300)
    stretch = np.array([reach, vertical_reach, radius]) / radii
    metric = Metric(
        flat=len(period),
        period=np.append(period, [np.inf] * vertical),
        reach=np.array([reach] * len(period) + [vertical_reach] * vertical),
        angle=radius / EARTH_RADIUS if sphere else 0.0,
        taper=TAPERS.index(options.taper),
        max_obs=options.max_obs or 0,
    )
    age = np.zeros(p)
    if options.time_radius is not None:
        if positions.obs_time is None:
            raise InputError("localization.time_radius needs obs_time.", field="obs_time")
        age = np.nan_to_num(np.abs(positions.obs_time)) / options.time_radius
    if channel := options.channel:
        state, obs = (_in_channel(at, positions.middle(channel), channel) for at in (state, obs))
    state = _embed(state, "state_coords", flat, period, sphere, vertical)
    state = state if repeats is None else state.take(repeats, axis=0)
    kind, obs_kind, own_kind, allowed = _kinds(options, positions.variables, columns, len(state), p)
    if is_global is not None:
        kind, allowed = kind + allowed.shape[1] * is_global, np.hstack([allowed, 0 * allowed])
    obs = _embed(obs, "obs_coords", flat, period, sphere, vertical)
    kinds, stretches = (kind, obs_kind, own_kind, allowed), (stretch[1:], stretch[0])
    more: dict[str, Any] = {"has_globals": is_global is not None, "channel": channel}
    return Geometry(metric, state, obs, age, *kinds, *stretches, **more)
