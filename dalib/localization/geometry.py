"""The `localization` option, and where the state and the observations lie under it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from dalib.core.errors import InputError, UnsupportedError, quoted, unknown_name
from dalib.core.layout import Points, positions_of
from dalib.core.options import Options
from dalib.core.types import Floats, Ints, Mask, Some
from dalib.kernels.neighbours import EDGE, TAPERS, Metric, tapered
from dalib.kernels.tree import on_sphere
from dalib.localization.channel import images_of, middle_of

Length = Annotated[float, Field(gt=0)]
Taper = Literal["gaspari_cohn", "boxcar", "linear", "gaussian", "gaspari_cohn_squared"]
EARTH_RADIUS = 6371.0  # km
UNLIMITED = 1e30  # a radius under which every weight is 1
RADII = ("radius", "vertical_radius")
_OF_DISTANCE = ("geometry", "period", "vertical_radius", "max_obs", "stride", "by_observation")


class Radii(Options):
    """The radii of one observed variable. A radius that is absent is the general one."""

    radius: Length | None = None
    vertical_radius: Length | None = None


class Localization(Options):
    """Let each state value be analysed from the observations near it."""

    radius: Length | Literal["auto"] | None = None
    """Where the weight reaches zero: index units, the units of the coordinates, or km on the sphere.

    `auto` chooses it from the ensemble and the observing network.
    """

    taper: Taper = "gaspari_cohn"
    """The weight by distance. It multiplies the inverse of R. `boxcar` includes the radius itself."""

    geometry: Literal["grid", "cartesian", "sphere"] | None = None
    """By default `cartesian` when `state_coords` is given, and otherwise `grid`."""

    period: tuple[Length | None, ...] | Length | None = None
    """For each axis, the distance after which it wraps, or null. One number serves all axes.

    On the sphere it is the length of a channel that wraps, in degrees of longitude.
    """

    vertical_radius: Length | Literal["auto"] | None = None
    """A second taper over the last coordinate, in its units; or `auto`."""

    time_radius: Length | None = None
    """A further taper over `obs_time`, in its units."""

    max_obs: int | None = Field(None, ge=1, le=2**62)
    """Use at most this many observations at a point: those of the largest weight."""

    stride: int = Field(1, ge=1, le=1000)
    """Find the weights at every n-th column each way, and interpolate them between those."""

    variables: dict[str, tuple[str, ...]] | None = None
    """For an observed variable, the state variables that it may update. Others update all."""

    by_observation: dict[str, Radii] | None = None
    """For an observed variable, its own radii. The array `obs_radius` gives one to each observation."""

    global_variables: tuple[str, ...] = ()
    """Variables with no position, such as parameters. Every observation reaches them."""

    correlation_threshold: Annotated[float, Field(ge=0, lt=1)] | Literal["auto"] | None = None
    """A value is updated only by the observations that it correlates with more strongly than this.

    `auto` is 3 / sqrt(members). `radius` may then be left out.
    """

    @field_validator(*RADII, mode="before")
    @classmethod
    def _is_no_other_word(cls, given: object) -> object:
        if isinstance(given, str) and given.isalpha() and given != "auto":
            raise ValueError(f"{quoted(given)} is neither a number nor 'auto'")
        return given

    @model_validator(mode="after")
    def _has_a_measure(self) -> Self:
        if self.radius is not None or self.correlation_threshold is None:
            return self
        for name in _OF_DISTANCE if self.time_radius else (*_OF_DISTANCE, "taper"):
            if getattr(self, name) != type(self).model_fields[name].default:
                detail = f"localization.{name} needs localization.radius."
                raise UnsupportedError(detail, field=f"localization.{name}")
        return self

    @property
    def lacks_measure(self) -> bool:
        return self.radius is None and self.correlation_threshold is None

    @property
    def automatic(self) -> list[str]:
        """The names of the radii that are yet to be chosen."""
        return [name for name in RADII if getattr(self, name) == "auto"]

    def states(self, name: str) -> bool:
        """Whether a number is given for one of the RADII, so that its units matter."""
        levels = self, *(self.by_observation or {}).values()
        return any(getattr(level, name) not in (None, "auto") for level in levels)

    def with_radii(self, radii: Mapping[str, float], variable: str | None = None) -> Self:
        """These options with other radii: the general ones, or those of one observed variable."""
        if variable is None:
            return self.model_copy(update=radii)
        own = dict(self.by_observation or {})
        own[variable] = own.get(variable, Radii()).model_copy(update=radii)
        return self.model_copy(update={"by_observation": own})

    def with_given_radii(self) -> Self:
        """These options, checked for a request that chooses no radius."""
        if self.lacks_measure or self.automatic:
            raise ValueError("needs a number as its radius: only an analysis can choose one")
        return self

    def by_distance_alone(self) -> Self:
        """These options, checked for a request that is no analysis."""
        for name in ("stride", "global_variables", "correlation_threshold"):
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} applies only to an analysis")
        return self.with_given_radii()

    def threshold_for(self, members: int) -> float:
        if self.correlation_threshold != "auto":
            return self.correlation_threshold or 0.0
        if members <= 9:
            raise InputError(
                f"With {members} members, localization.correlation_threshold 'auto' is "
                f"{3 / members**0.5:.2f}, which no correlation exceeds. Give a number below 1.",
                field="localization.correlation_threshold",
            )
        return float(3 / members**0.5)

    @property
    def zonal_period(self) -> float | None:
        """The period of the first axis, which on the sphere is the longitude."""
        return next(iter(self.period), None) if isinstance(self.period, tuple) else self.period

    @property
    def channel(self) -> float:
        """The period of the longitude where that is less than the sphere's own, and otherwise 0."""
        period = self.zonal_period or 360
        return period if self.geometry == "sphere" and period < 360 else 0.0

    @property
    def is_vertical(self) -> bool:
        others = (radii.vertical_radius for radii in (self.by_observation or {}).values())
        return bool(self.vertical_radius) or any(others)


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
    global_rows: Ints | None = None  # the rows of `state` that are NaN throughout
    _middles: dict[float, float] = field(default_factory=dict)  # by period; copies share it

    def global_variables(self, local: Localization | None) -> list[int]:
        names = local.global_variables if local else ()
        return [self.variables.position(name, "localization.global_variables") for name in names]

    def are_global(self, local: Localization | None, columns: Some) -> Mask | None:
        """Which of some columns have no position. None if the whole state has no such."""
        named = self.global_variables(local)
        if not named and self.global_rows is None:
            return None
        columns = positions_of(columns, math.prod(self.shape))
        is_global = np.isin(columns, () if self.global_rows is None else self.global_rows)
        if self.variables.state is not None:
            is_global |= np.isin(self.variables.state[columns], named)
        return is_global

    def middle(self, period: float) -> float:
        """The longitude halfway along the channel that the state lies in."""
        if period not in self._middles:
            if isinstance(self.state, Points):
                located = (axes[0].ravel() for axes in self.state.coordinates if axes[0].ndim)
                longitudes = np.concatenate([np.zeros(0), *located])
            else:
                longitudes = np.zeros(0) if self.state is None else self.state[:, 0]
            self._middles[period] = middle_of(longitudes, period)
        return self._middles[period]

    @property
    def lacks_heights(self) -> bool:
        """Whether the last of the state's coordinates, taken as a height, is anywhere unknown."""
        if isinstance(self.state, Points):
            return any(np.isnan(axes[-1]).any() for axes in self.state.coordinates)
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
    # With global values, `allowed` has a second half for their kinds. It holds zeros, since they
    # are updated apart, and their points mean nothing.
    has_globals: bool = False
    channel: float = 0.0  # as `Localization.channel`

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

    def with_images(self) -> "Geometry":
        """A channel on the plain sphere, with each observation followed by its image."""
        twice = self.of_observations(np.arange(2 * len(self.obs)) // 2)
        twice.obs[1::2] = images_of(self.obs, self.channel)
        return replace(twice, channel=0.0)

    def among_observations(self, lacks_heights: bool) -> "Geometry":
        """The observations in the place of the state."""
        return replace(self, state=self.obs, state_kind=self.own_kind, lacks_heights=lacks_heights)

    def followed_by(self, other: "Geometry") -> "Geometry":
        """This geometry with another's state after its own."""
        kinds = np.concatenate([self.state_kind, other.state_kind])
        return replace(self, state=np.concatenate([self.state, other.state]), state_kind=kinds)

    def with_observed_points(self, chosen: Some) -> "Geometry":
        """Append a state point at some observations, so that `obs_ensemble` is analysed too."""
        kinds = self.own_kind + self._located_kinds * self.of_globals
        return self.followed_by(replace(self, state=self.obs[chosen], state_kind=kinds[chosen]))

    @property
    def _located_kinds(self) -> int:
        return self.allowed.shape[1] // (1 + self.has_globals)

    @property
    def of_globals(self) -> Mask:
        """The observations that are of a global value, and so have no limit to their radius."""
        return self.stretch[:, 0] == 0 if len(self.stretch) else np.zeros(len(self.obs), np.bool_)

    def without_heights(self) -> "Geometry":
        flat, metric = self.metric.flat, self.metric
        state, obs = (np.ascontiguousarray(points[:, :flat]) for points in (self.state, self.obs))
        metric = metric._replace(period=metric.period[:flat], reach=metric.reach[:flat])
        return replace(self, metric=metric, state=state, obs=obs)

    @classmethod
    def of_one_point(cls, n: int, p: int) -> "Geometry":
        """All of p observations reach all of n values, with weight 1."""
        metric = Metric(1, np.full(1, np.inf), np.ones(1), 0.0, 0, 0)
        points = np.zeros((n, 1)), np.zeros((p, 1))
        kinds = np.zeros(n, np.int64), np.zeros(p, np.int64), np.zeros(p, np.int64)
        stretches = np.zeros((0, 3)), np.ones(3)
        return cls(metric, *points, np.zeros(p), *kinds, np.ones((1, 1)), *stretches)

    def at_one_point(self) -> "Geometry":
        """The geometry with no distance in space or time, as global values see the observations."""
        return replace(
            self.of_one_point(len(self.state), len(self.obs)),
            state_kind=self.state_kind % self._located_kinds,
            obs_kind=self.obs_kind,
            own_kind=self.own_kind,
            allowed=np.ascontiguousarray(self.allowed[:, : self._located_kinds]),
            lacks_heights=self.lacks_heights,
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
        if self.channel:
            plain = replace(self, channel=0.0)
            images = replace(plain, obs=images_of(self.obs, self.channel))
            return np.minimum(plain.gaps(), images.gaps())
        worst, metric = np.zeros(len(self.obs)), self.metric
        for axis, obs in enumerate(self.obs.T):  # NumPy is slow along rows this short
            low, high = self.state[:, axis].min(), self.state[:, axis].max()  # NaN: anywhere
            gap = np.maximum(low - obs, obs - high)
            if np.isfinite(period := metric.period[axis]):
                gap = np.minimum(gap, period - (np.maximum(high, obs) - np.minimum(low, obs)))
            gap /= metric.reach[axis]
            if len(self.stretch):
                gap *= self.stretch[:, int(axis >= metric.flat)]
            np.fmax(worst, gap, out=worst)
        return worst

    def may_reach(self) -> Mask:
        """The observations that are near enough to the box around the state."""
        if not self.metric.angle or len(self.stretch):
            return self.gaps() <= EDGE**2
        # Near a pole the box is wide, and each block asks this of all observations. Latitudes settle most.
        ends, margin = (
            np.arcsin([self.state[:, 2].min(), self.state[:, 2].max()]),
            self.metric.angle * EDGE**2,
        )
        south, north = np.sin(np.clip(ends + np.array([-margin, margin]), -np.pi / 2, np.pi / 2))
        near = np.abs(self.obs[:, 2] - (south + north) / 2) <= (north - south) / 2 + 1e-9
        near[near] = replace(self, obs=self.obs[near]).gaps() <= EDGE**2
        return near

    def is_covariance(self, signal: float) -> bool:
        """Whether a covariance is still one once it is multiplied by the weights.

        `signal` is the largest ratio of a background variance to an observation's error variance.
        """
        metric = self.metric
        positive = {
            "gaspari_cohn": metric.flat <= 3,
            "gaspari_cohn_squared": metric.flat <= 3,
            "linear": metric.flat == 1,
            "gaussian": signal < 100,  # it is cut off at 1e-3, which a larger R makes up for
            "boxcar": False,
        }
        half_way_round = metric.angle > np.pi or (2 * metric.reach > metric.period).any()
        if self.channel:  # which is shortest where it is nearest to a pole
            rings = (np.hypot(*points.T[:2]).min(initial=1) for points in (self.state, self.obs))
            half = np.arcsin(min(rings) * np.sin(np.radians(min(self.channel, 180)) / 2))
            half_way_round |= metric.angle > half
        apart_or_together = (self.allowed.sum(axis=1) == 1).all()
        return bool(
            positive[TAPERS[metric.taper]]
            and not (half_way_round or metric.max_obs or len(self.stretch))
            and not (self.lacks_heights or np.isnan(self.obs).any())
            and apart_or_together
            and (self.own_weights == 1).all()
        )


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    return on_sphere(np.column_stack([longitude, latitude]).astype(np.float64, copy=False), False)


def angles_of(vectors: Floats) -> tuple[Floats, Floats]:
    """Longitude and latitude, from vectors (n, 3) of any length."""
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
