"""Coordinates, checked and put into the form in which the kernels measure distance."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dalib.core.arrays import refuse_where
from dalib.core.deferred import Points
from dalib.core.errors import InputError, UnsupportedError, unknown_name
from dalib.core.types import ALL, Floats, Ints, Mask, Some
from dalib.kernels.neighbours import EDGE, TAPERS, Metric, tapered
from dalib.kernels.sphere import on_sphere
from dalib.localization.options import Localization

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Variables:
    """Which variable each state value and each observation belongs to."""

    names: tuple[str, ...] = ()
    state: Ints | None = None  # (n,), positions in names
    obs: Ints | None = None  # (p,)
    units: tuple[str, ...] = ()  # for each name, where a file states them

    def in_one_unit(self, positions: Iterable[int]) -> bool:
        """Whether figures of these variables may be added up."""
        units = [self.units[i] if self.units else "" for i in positions]
        return len(units) < 2 or (all(units) and len(set(units)) == 1)

    def position(self, name: str, option: str) -> int:
        if name not in self.names:
            detail = f"{option}: {unknown_name('variable', name, self.names)}"
            raise InputError(detail, field=option, code="unknown_name")
        return self.names.index(name)


@dataclass(frozen=True)
class Positions:
    """Coordinates as the caller gave them."""

    shape: tuple[int, ...]  # of a member, for the `grid` geometry
    state: Floats | Points | None = None  # (n, d)
    obs: Floats | None = None  # (p, d)
    obs_index: Ints | None = None  # supplies `obs` where that is absent
    obs_time: Floats | None = None  # (p,), from the analysis time
    variables: Variables = field(default_factory=Variables)
    obs_radius: Floats | None = None  # (p,), NaN for the usual one

    @property
    def lacks_heights(self) -> bool:
        """Where the last of the state's coordinates is a height."""
        if isinstance(self.state, Points):
            return any(np.isnan(own[-1]).any() for own in self.state.coordinates)
        return self.state is not None and bool(np.isnan(self.state[:, -1]).any())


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
    # Where radii differ, the metric has the largest, and these are as `Sources.stretch`.
    stretch: Floats  # (p or 0, 3)
    usual_stretch: Floats  # (3,): of the request's own radius
    lacks_heights: bool = False  # somewhere in the state; known only among the observations

    def of_state(self, columns: Some) -> "Geometry":
        return replace(self, state=self.state[columns], state_kind=self.state_kind[columns])

    def with_state(self, other: "Geometry") -> "Geometry":
        return replace(self, state=other.state, state_kind=other.state_kind)

    def of_observations(self, kept: Mask | Ints) -> "Geometry":
        return replace(
            self,
            obs=self.obs[kept],
            obs_age=self.obs_age[kept],
            obs_kind=self.obs_kind[kept],
            own_kind=self.own_kind[kept],
            stretch=self.stretch[kept] if len(self.stretch) else self.stretch,
        )

    def among_observations(self, lacks_heights: bool) -> "Geometry":
        """The observations in the place of the state."""
        return replace(self, state=self.obs, state_kind=self.own_kind, lacks_heights=lacks_heights)

    def followed_by(self, other: "Geometry") -> "Geometry":
        """With another's state after its own."""
        kinds = np.concatenate([self.state_kind, other.state_kind])
        return replace(self, state=np.concatenate([self.state, other.state]), state_kind=kinds)

    def with_observed_points(self, chosen: Some) -> "Geometry":
        """Append a state point at some observations, so that `obs_ensemble` is analysed too."""
        return self.followed_by(
            replace(self, state=self.obs[chosen], state_kind=self.own_kind[chosen])
        )

    @property
    def age_weights(self) -> Floats:
        age = self.obs_age
        return tapered(self.metric.taper, age) if age.any() else np.ones(len(age))

    @property
    def own_weights(self) -> Floats:
        """Each observation's weight at its own position, unless max_obs displaces it."""
        return self.age_weights * self.allowed[self.obs_kind, self.own_kind]

    def gaps(self) -> Floats:
        """How far each observation is from the box around the state, in radii along the worst axis."""
        low, high = self.state.min(axis=0), self.state.max(axis=0)  # NaN: could be anywhere
        gap = np.maximum(low - self.obs, self.obs - high)
        around = self.metric.period - (np.maximum(high, self.obs) - np.minimum(low, self.obs))
        gap = np.minimum(gap, around) / self.metric.reach
        if len(self.stretch):
            gap *= self.stretch[:, 1 * (np.arange(gap.shape[1]) >= self.metric.flat)]
        return np.fmax.reduce(gap, axis=1, initial=0.0)

    def may_reach(self) -> Mask:
        return self.gaps() <= EDGE**2

    def is_covariance(self, signal: float) -> bool:
        """Whether a covariance is still one once it is multiplied by the weights.

        `signal` is the largest ratio of a background variance to an observation's error variance.
        """
        metric = self.metric
        positive = {
            "gaspari_cohn": metric.flat <= 3,
            "linear": metric.flat == 1,
            "gaussian": signal < 100,  # it is cut off at 1e-3, which a larger R makes up for
            "boxcar": False,
        }
        half_way_round = metric.angle > np.pi or (2 * metric.reach > metric.period).any()
        apart_or_together = (self.allowed.sum(axis=1) == 1).all()
        return bool(
            positive[TAPERS[metric.taper]]
            and not (half_way_round or metric.max_obs or len(self.stretch))
            and not (self.lacks_heights or np.isnan(self.obs).any())
            and apart_or_together
            and (self.own_weights == 1).all()
        )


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
    if isinstance(columns, slice):
        columns = np.arange(*columns.indices(math.prod(shape)))
    return np.column_stack(np.unravel_index(columns, shape)).astype(np.float64)


def observed_points(positions: Positions) -> Floats:
    """Their own, or else those of the values that they observe."""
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


def _periods(options: Localization, name: str, flat: int) -> Floats:
    if options.period is None:
        return np.full(3 if name == "sphere" else flat, np.inf)
    if name == "sphere":
        raise UnsupportedError(
            "localization.period has no meaning on the sphere, which wraps by itself.",
            field="localization.period",
        )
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


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    return on_sphere(np.column_stack([longitude, latitude]).astype(np.float64, copy=False), False)


def angles_of(vectors: Floats) -> tuple[Floats, Floats]:
    """Longitude and latitude, from vectors (n, 3) of any length."""
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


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
    # Variables that the same observations may update can share a site.
    allowed, kind = np.unique(allowed, axis=1, return_inverse=True)
    kind = kind.reshape(-1).astype(np.int64)
    return (
        kind[variables.state[columns]],
        variables.obs,
        kind[variables.obs],
        np.ascontiguousarray(allowed),
    )


def _radii(options: Localization, positions: Positions, p: int, sphere: bool) -> Floats:
    """Rows of reach, vertical radius and radius: the request's, and if any differ, each observation's."""
    differ = bool(options.by_observation) or positions.obs_radius is not None
    radii = np.empty((1 + p * differ, 3))
    radii[:, 1:] = options.vertical_radius or np.inf, options.radius
    for name, own in (options.by_observation or {}).items():
        if positions.variables.obs is None:
            raise InputError(
                "localization.by_observation needs the variable of each observation: give "
                "variable_names, state_variable and obs_variable.",
                field="localization.by_observation",
            )
        chosen = positions.variables.obs == positions.variables.position(
            name, "localization.by_observation"
        )
        radii[1:][chosen, 1:] = own.vertical_radius or radii[0, 1], own.radius or options.radius
    if positions.obs_radius is not None:
        np.copyto(radii[1:, 2], positions.obs_radius, where=~np.isnan(positions.obs_radius))
    chord = 2 * np.sin(np.minimum(radii[:, 2] / EARTH_RADIUS, np.pi) / 2)
    radii[:, 0] = chord if sphere else radii[:, 2]
    return radii


def locate_state(options: Localization, positions: Positions, columns: Some) -> Geometry:
    """With no observations, and so in a time that does not depend on them."""
    none = np.zeros(0, np.int64)
    variables = replace(positions.variables, obs=none)
    alone = Positions(positions.shape, positions.state, None, none, np.zeros(0), variables)
    return locate(options, alone, columns)


def locate(options: Localization, positions: Positions, columns: Some = ALL) -> Geometry:
    """Some columns of the state, and all observations."""
    name = geometry_name(options, positions.state is not None)
    _check_state(options, positions, name)
    if isinstance(positions.state, Points):
        state, repeats = positions.state.distinct(columns)
    else:
        state, repeats = _state_points(positions, columns), None
    obs = _obs_points(positions, state.shape[1], name)
    flat = _horizontal_axes(options, name, state.shape[1])
    period = _periods(options, name, flat)
    sphere, vertical = name == "sphere", options.is_vertical

    radii = _radii(options, positions, len(obs), sphere)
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
    age = np.zeros(len(obs))
    if options.time_radius is not None:
        if positions.obs_time is None:
            raise InputError("localization.time_radius needs obs_time.", field="obs_time")
        age = np.nan_to_num(np.abs(positions.obs_time)) / options.time_radius
    state = _embed(state, "state_coords", flat, period, sphere, vertical)
    state = state if repeats is None else state.take(repeats, axis=0)
    return Geometry(
        metric,
        state,
        _embed(obs, "obs_coords", flat, period, sphere, vertical),
        age,
        *_kinds(options, positions.variables, columns, len(state), len(obs)),
        stretch[1:],
        stretch[0],
    )
