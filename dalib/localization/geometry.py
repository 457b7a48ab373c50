"""Coordinates, checked and put into the form in which the kernels measure distance."""

from dataclasses import dataclass, field, replace

import numpy as np

from dalib.core.arrays import refuse_where
from dalib.core.errors import InputError, UnsupportedError, unknown_name
from dalib.core.types import Floats, Ints
from dalib.kernels.neighbours import TAPERS, Metric
from dalib.localization.options import Localization

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Variables:
    """Which variable each state value and each observation belongs to."""

    names: tuple[str, ...] = ()
    state: Ints | None = None  # (n,), positions in names
    obs: Ints | None = None  # (p,)

    def position(self, name: str, option: str) -> int:
        if name not in self.names:
            detail = f"{option}: {unknown_name('variable', name, self.names)}"
            raise InputError(detail, field=option, code="unknown_name")
        return self.names.index(name)


@dataclass(frozen=True)
class Positions:
    """Coordinates as the caller gave them."""

    shape: tuple[int, ...]  # of a member, for the `grid` geometry
    state: Floats | None = None  # (n, d)
    obs: Floats | None = None  # (p, d)
    obs_index: Ints | None = None  # supplies `obs` where that is absent
    obs_time: Floats | None = None  # (p,), from the analysis time
    variables: Variables = field(default_factory=Variables)


@dataclass(frozen=True)
class Geometry:
    """The state and the observations as points under one metric."""

    metric: Metric
    state: Floats  # (n, axes)
    obs: Floats  # (p, axes)
    obs_age: Floats  # (p,): distance in time, in radii
    state_kind: Ints  # (n,): column of `allowed`
    obs_kind: Ints  # (p,): row of `allowed`
    own_kind: Ints  # (p,): the column of `allowed` for a state value like the observation
    allowed: Floats
    real: int  # state points from here on stand for `obs_ensemble`

    def with_observed_points(self) -> "Geometry":
        """Append a state point at each observation, so that `obs_ensemble` is analysed too."""
        return replace(
            self,
            state=np.concatenate([self.state, self.obs]),
            state_kind=np.concatenate([self.state_kind, self.own_kind]),
        )

    def with_idle_points(self) -> "Geometry":
        """The same columns, all at one site that no observation reaches."""
        count = len(self.obs)
        return replace(
            self,
            state=np.concatenate([self.state, np.repeat(self.state[:1], count, axis=0)]),
            state_kind=np.concatenate([self.state_kind, np.full(count, self.allowed.shape[1])]),
            allowed=np.pad(self.allowed, ((0, 0), (0, 1))),
        )


def geometry_name(options: Localization, has_coords: bool) -> str:
    return options.geometry or ("cartesian" if has_coords else "grid")


def _state_points(options: Localization, positions: Positions, name: str) -> Floats:
    if name == "grid" and positions.state is not None:
        raise UnsupportedError(
            "localization.geometry is 'grid', which measures in index units and would ignore "
            "state_coords. Leave state_coords out, or choose 'cartesian' or 'sphere'.",
            field="localization.geometry",
        )
    if name == "grid" and options.vertical_radius is not None:
        raise UnsupportedError(
            "localization.vertical_radius needs state_coords with the height as the last column: "
            "the 'grid' geometry does not know which axis is vertical.",
            field="localization.vertical_radius",
        )
    if name == "grid":
        shape = positions.shape or (1,)
        points = np.empty((*shape, len(shape)))
        for axis, steps in enumerate(np.indices(shape, sparse=True)):
            points[..., axis] = steps
        return points.reshape(-1, len(shape))
    if positions.state is None:
        raise InputError(f"The {name!r} geometry needs state_coords.", field="state_coords")
    return positions.state


def _obs_points(positions: Positions, state: Floats, name: str) -> Floats:
    if positions.obs is None and positions.obs_index is None:
        raise InputError(
            "Localization needs obs_coords when H or obs_ensemble is given: the positions of the "
            "observations cannot be known otherwise.",
            field="obs_coords",
        )
    obs = state[positions.obs_index] if positions.obs is None else positions.obs
    if len(obs) and obs.shape[1] != state.shape[1]:
        has = "a member has" if name == "grid" else "state_coords has"
        raise InputError(
            f"obs_coords has {obs.shape[1]} coordinates for each observation, but {has} "
            f"{state.shape[1]}. Use NaN or null for an unknown height.",
            field="obs_coords",
        )
    return obs.reshape(len(obs), state.shape[1])


def _horizontal_axes(options: Localization, name: str, axes: int) -> int:
    vertical = options.vertical_radius is not None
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


def _periods(options: Localization, name: str, flat: int) -> Floats:
    if options.period is None:
        return np.full(3 if name == "sphere" else flat, np.inf)
    if name == "sphere":
        raise UnsupportedError(
            "localization.period has no meaning on the sphere, which wraps by itself.",
            field="localization.period",
        )
    period = options.period if isinstance(options.period, tuple) else (options.period,) * flat
    if options.vertical_radius is not None and period[flat:] == (None,):
        period = period[:flat]
    if len(period) != flat:
        raise InputError(
            f"localization.period has {len(period)} entries, but there are {flat} horizontal "
            "axes. Use null for an axis that does not wrap.",
            field="localization.period",
        )
    return np.array([np.inf if length is None else length for length in period])


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    lon, lat = np.radians(longitude % 360), np.radians(latitude)
    ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(lat))  # a pole is one point
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def _embed(
    points: Floats, name: str, flat: int, period: Floats, sphere: bool, vertical: bool
) -> Floats:
    columns = np.arange(points.shape[1])
    if np.isnan(points).any():
        need = "only a height under localization.vertical_radius, or on the sphere, may be unknown."
        refuse_where(np.isnan(points) & (columns < flat), points, name, need)
    if sphere:
        need = "a latitude lies between -90 and 90. The order is longitude, latitude."
        refuse_where((np.abs(points) > 90) & (columns == 1), points, name, need)
        vectors = unit_vectors(points[:, 0], points[:, 1])
        return np.column_stack([vectors, points[:, 2]]) if vertical else vectors
    wrapping = np.flatnonzero(np.isfinite(period))
    if len(wrapping):
        points = points.copy()
        points[:, wrapping] %= period[wrapping]
    return points


def _kinds(
    options: Localization, variables: Variables, n: int, p: int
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
    # Variables that the same observations may update can share a site.
    allowed, kind = np.unique(allowed, axis=1, return_inverse=True)
    kind = kind.reshape(-1).astype(np.int64)
    return kind[variables.state], variables.obs, kind[variables.obs], np.ascontiguousarray(allowed)


def locate(options: Localization, positions: Positions) -> Geometry:
    name = geometry_name(options, positions.state is not None)
    state = _state_points(options, positions, name)
    obs = _obs_points(positions, state, name)
    flat = _horizontal_axes(options, name, state.shape[1])
    period = _periods(options, name, flat)
    sphere, vertical = name == "sphere", options.vertical_radius is not None

    angle = options.radius / EARTH_RADIUS if sphere else 0.0
    reach = [2 * np.sin(min(angle, np.pi) / 2) if sphere else options.radius] * len(period)
    metric = Metric(
        flat=len(period),
        period=np.append(period, [np.inf] * vertical),
        reach=np.array(reach + [options.vertical_radius] * vertical, np.float64),
        angle=angle,
        taper=TAPERS.index(options.taper),
        max_obs=options.max_obs or 0,
    )
    age = np.zeros(len(obs))
    if options.time_radius is not None:
        if positions.obs_time is None:
            raise InputError("localization.time_radius needs obs_time.", field="obs_time")
        age = np.nan_to_num(np.abs(positions.obs_time)) / options.time_radius
    return Geometry(
        metric,
        _embed(state, "state_coords", flat, period, sphere, vertical),
        _embed(obs, "obs_coords", flat, period, sphere, vertical),
        age,
        *_kinds(options, positions.variables, len(state), len(obs)),
        real=len(state),
    )
