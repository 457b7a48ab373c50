"""A field at some observations: across and in time, then between levels, from unmasked values."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.formats.units import is_sea_pressure
from dalib.grids.field import Field, Index, Quantity
from dalib.grids.interpolation.horizontal import horizontal_axes
from dalib.grids.interpolation.subgrid import over_cells
from dalib.observations import interpolation
from dalib.observations.checks.table import NEAR_SURFACE
from dalib.observations.interpolation import SLACK, Stencil
from dalib.observations.table import LevelKind

# Pressures of the air are logarithms here, so their figures are shares. The others are in m.
_JUST_BEYOND = {True: 0.015, False: 50.0}
_ON_THE_GROUND = {True: 0.001, False: 1.0}
_NEAR_SURFACE: dict[LevelKind, float] = {
    "height": NEAR_SURFACE,
    "depth": 5.0,
    "altitude": 500.0,
    "pressure": 0.06,
}


@dataclass(frozen=True)
class Column:
    """The levels (p, L) at some observations, or (1, L) if they are the same at all."""

    levels: Floats
    kind: LevelKind
    is_log: bool
    follows_terrain: bool
    surface: Floats  # (p,), NaN where it is not known
    floor: Floats

    @property
    def _inwards(self) -> int:
        """The way from the surface into the air or the sea."""
        return -1 if self.kind == "pressure" and self.is_log else 1

    def _reach(self, outer: Floats, inner: Floats, ends: list[Floats], outwards: int) -> Floats:
        """How far beyond an outermost level: a little, or up to an end that is within one more step."""
        step, little = np.nan_to_num(np.abs(outer - inner)), _JUST_BEYOND[self.is_log]
        reach = np.minimum(step / 2, little)
        near = 0 if self.is_log else NEAR_SURFACE
        limit = np.maximum(step if self.follows_terrain else np.minimum(step, little), near)
        for end in ends:
            gap = (end - outer) * outwards
            reach = np.where(gap <= limit, np.fmax(reach, gap + _ON_THE_GROUND[self.is_log]), reach)
        return reach

    def holds(self, at: Floats) -> Mask:
        ordered = np.sort(self.levels, axis=1)  # NaN comes last
        count, rows = np.isfinite(ordered).sum(axis=1), np.arange(len(ordered))
        low, second = ordered[:, 0], ordered[:, min(1, ordered.shape[1] - 1)]
        high, before = ordered[rows, count - 1], ordered[rows, np.maximum(count - 2, 0)]
        ends, slack = [self.surface, self.floor], SLACK * np.fmax(np.abs(low), np.abs(high))
        inside = at >= low - slack - self._reach(low, second, ends, -1)
        inside &= at <= high + slack + self._reach(high, before, ends, 1)
        margin = _ON_THE_GROUND[self.is_log]
        if self.kind == "depth":  # the sea may stand higher than its rest, and the levels with it
            return inside & (at >= np.minimum(low, 0) - slack) & ~(at > self.floor + margin)
        return inside & ~((at - self.surface) * self._inwards < -margin)

    def holds_at_surface(self, at: Floats) -> Mask:
        """Stations are never quite on the one level of a variable such as the 2 m temperature."""
        is_near = np.abs(at - self.levels[:, 0]) <= _NEAR_SURFACE[self.kind]
        return is_near & (at >= 0) if self.kind in ("height", "depth") else is_near


def bracket(levels: Floats, at: Floats) -> Stencil:
    """The two levels (p, L) around each of `at`, in whatever order. Beyond them, the outermost alone."""
    gap = levels - at[:, None]
    below, above = np.where(gap <= 0, -gap, np.inf), np.where(gap >= 0, gap, np.inf)
    index = np.column_stack([below.argmin(axis=1), above.argmin(axis=1)])
    under, over = below.min(axis=1), above.min(axis=1)
    with np.errstate(invalid="ignore"):
        share = np.where(np.isinf(under), 1, np.nan_to_num(under / (under + over)))
    return Stencil(index, np.column_stack([1 - share, share]))


_AT_ONCE = 1 << 20  # values of the columns around some observations
_LEAST_SHARE = 1e-3  # of the weight, that the unmasked corners must have


def check_coordinates(field: Field) -> None:
    if problem := field.problems.get("horizontal"):
        raise InputError(f"{quoted(field.name)} has no position: {problem}", field="background")
    across = horizontal_axes(field) or ([field.gauges.axis] if field.gauges else [])
    across = sorted({*across, *map(field.dims.index, field.shares)})
    covered = [*across, *field.level_axes, *field.axes_of("time")]
    for axis, (dim, length) in enumerate(zip(field.dims, field.shape, strict=True)):
        varies = length > 1 if field.values is None else dim in field.values.dims
        if varies and covered.count(axis) != 1:
            advice = field.problems.get("vertical") or (
                "it needs exactly one coordinate that is horizontal, vertical or time. Send a file "
                "that has it as grid, or say what a variable is with the option attributes. If it "
                "counts time levels, categories or tiles, say with the option select which one is "
                f'observed, as in {{"{dim}": 0}} for the first.'
            )
            caution = f" {quoted(field.name)} {field.caution}" if field.caution else ""
            raise InputError(
                f"Observations of {quoted(field.name)} cannot be placed along its dimension "
                f"{quoted(dim)}: {advice}{caution}",
                field="background",
            )


def weighted(weight: Floats, values: Floats) -> Floats:
    """The weighted sum along the last axis, where a value without weight may be NaN."""
    return np.where(weight > 0, weight * values, 0).sum(axis=-1)


def averaged(weight: Floats, values: Floats) -> Floats:
    """The weighted mean of the known values along the last axis."""
    weight = weight * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return weighted(weight, values) / weight.sum(axis=-1)


def has_value(values: Quantity, index: Index, member_dim: str, members: int) -> Mask:
    """Return where any member has a value. One that only some lack is a fault, and no land."""
    shape = np.broadcast_shapes(*map(np.shape, index.values()))
    has = np.broadcast_to(~np.isnan(values.at({**index, member_dim: 0})), shape).copy()
    if not has.all():
        doubtful = {key: np.broadcast_to(at, shape)[~has] for key, at in index.items()}
        known = (~np.isnan(values.at(doubtful | {member_dim: j})) for j in range(1, members))
        has[~has] = sum(known) > 0
    return has


class Sampler:
    """It interpolates a field to observations whose levels are of one kind.

    In its methods, `columns` is their horizontal stencil and `at` their levels.
    """

    def __init__(self, field: Field, kind: LevelKind, members: int) -> None:
        self._field, self._kind, self._members = field, kind, members
        self._scale = field.scales.get(kind)
        self._axis = next(iter(field.level_axes), None)
        self._count = 1 if self._axis is None else field.shape[self._axis]
        self._stride = 0 if self._axis is None else math.prod(field.shape[self._axis + 1 :])
        self._is_log = kind == "pressure" and not is_sea_pressure(field.coordinates["level"].units)
        varies_along = self._levels.dims if self._scale else frozenset()
        self._follows_terrain = bool(varies_along - {field.vertical and field.vertical.dim})
        self.has_moving_levels = self._count > 1 and field.member_dim in varies_along

    @cached_property
    def _levels(self) -> Quantity:
        assert self._scale is not None
        return self._field.here(self._scale.levels)

    def _scaled(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 1e-9)) if self._is_log else values

    def _index(self, columns: Stencil, levels: Ints) -> Index:
        """The index of levels (p or 1, l) at the corners: arrays that broadcast to (p, l, corners)."""
        index = self._field.index_of(columns.index[:, None])
        if self._axis is not None:
            index[self._field.dims[self._axis]] = levels[..., None]
        return index

    def _weights(self, columns: Stencil, index: Index) -> tuple[Floats, Mask]:
        """On each level the unmasked corners share the weight, and whether there are any."""
        values, dim = self._field.values, self._field.member_dim
        shape = np.broadcast_shapes(columns.weight[:, None].shape, *map(np.shape, index.values()))
        is_wet = np.ones(shape, np.bool_)
        is_wet &= values is None or has_value(values, index, dim, self._members)
        wet = columns.weight[:, None] * is_wet
        total = wet.sum(axis=2, keepdims=True)
        has_water = total >= _LEAST_SHARE
        shared = wet / np.maximum(total, _LEAST_SHARE)
        return np.where(has_water, shared, columns.weight[:, None]), has_water

    def _spread(self, columns: Stencil, levels: Stencil) -> tuple[Stencil, Mask]:
        """The stencil on the corners of two levels, and where it must read masked ones."""
        corners, has_water = self._weights(columns, self._index(columns, levels.index))
        shares = levels.weight[..., None]
        if self._kind == "depth":  # below the last level of water, but still in its cell
            in_water = (shares * has_water).sum(axis=1, keepdims=True)
            of_water = shares * has_water / np.maximum(in_water, 0.5)
            shares = np.where(in_water >= 0.5, of_water, shares)
        index = levels.index[..., None] * self._stride + columns.index[:, None]
        stencil = Stencil(index.reshape(len(index), -1), (shares * corners).reshape(len(index), -1))
        return stencil, np.asarray((shares * ~has_water).any(axis=(1, 2)))

    def _profile(self, columns: Stencil, levels: Ints, member: dict[str, int]) -> Floats:
        """Where some levels lie at the observations; with no member, those of the mean."""
        index = self._index(columns, levels)
        values = self._levels.at({**index, **member})
        if not self._follows_terrain:
            return self._scaled(values.reshape(1, -1))
        return self._scaled(averaged(self._weights(columns, index)[0], values))

    def _end(self, columns: Stencil, end: Quantity | None) -> Floats:
        with suppress(InputError):  # the ground is known only on an unrelated grid
            if end is not None:
                values = self._field.here(end).at(self._field.index_of(columns.index))
                return self._scaled(averaged(columns.weight, values))
        return np.full(len(columns.index), np.nan)

    def _in_model_levels(self, at: Floats) -> Stencil:
        level = self._field.coordinates.get("level")
        if level is None:
            return Stencil.of_points(np.zeros(len(at), np.int64))
        nodes = level.values.reshape(-1)
        at = at if level.axes else np.where(np.isnan(at), nodes[0], at)
        return interpolation.linear(nodes, at)

    def _of_mean(self, columns: Stencil, at: Floats) -> Stencil:
        """The mean's levels decide what is inside, so that an observation is for all members or none."""
        scale, vertical = self._scale, self._field.vertical
        if scale is None or vertical is None:
            return self._in_model_levels(at)
        levels = self._profile(columns, np.arange(self._count)[None], {})
        ends = self._end(columns, scale.surface), self._end(columns, scale.floor)
        column = Column(levels, self._kind, self._is_log, self._follows_terrain, *ends)
        inside = column.holds_at_surface(at) if vertical.is_at_surface else column.holds(at)
        if self._count == 1:
            return Stencil.of_points(np.zeros(len(at), np.int64)).where(inside | np.isnan(at))
        if self._follows_terrain:
            on_land = np.isnan(levels).all(axis=1) & ~np.isnan(at)  # as H will find
            return bracket(levels, at).where(inside | on_land)
        within = np.clip(at, np.nanmin(levels), np.nanmax(levels))
        return interpolation.linear(levels[0], within).where(inside)

    def _of_member(self, columns: Stencil, at: Floats, mean: Stencil, member: int) -> Stencil:
        """A member's two levels are mostly the mean's, so its whole column is seldom needed."""
        this_member = {self._field.member_dim: member}
        pair = self._profile(columns, mean.index, this_member)
        near = bracket(pair, at)
        index, weight = np.take_along_axis(mean.index, near.index, axis=1), near.weight
        is_between = (pair.min(axis=1) <= at) & (at <= pair.max(axis=1))
        if len(rows := np.flatnonzero(mean.inside & ~is_between)):
            levels = self._profile(columns.rows(rows), np.arange(self._count)[None], this_member)
            far = bracket(levels, at[rows])
            index[rows], weight[rows] = far.index, far.weight
        return Stencil(index, weight)

    def _observed(self, columns: Stencil, at: Floats, mean: Stencil, stencil: Stencil) -> Floats:
        field, observed = self._field, np.empty((self._members, len(at)))
        assert field.values is not None
        for member in range(self._members):
            of_member = stencil
            if self.has_moving_levels:
                of_member = self._spread(columns, self._of_member(columns, at, mean, member))[0]
            values = field.values.at(field.index_of(of_member.index) | {field.member_dim: member})
            observed[member] = weighted(of_member.weight, values)
        return np.where(stencil.inside, observed, np.nan)

    def sample(
        self, columns: Stencil, at: Floats, by_member: bool
    ) -> tuple[Stencil, Mask, Array | None]:
        """Return the stencil on the mean's levels, where it is dry, and perhaps the members (k, p)."""
        stencils, dry, observed, at = [], [], [], self._scaled(at)
        columns = over_cells(self._field, columns)
        values_each = columns.index.shape[1] * (self._count if self._follows_terrain else 2)
        size = max(_AT_ONCE // values_each, 1)
        for rows in (slice(start, start + size) for start in range(0, len(at), size)):
            some = columns.rows(rows)
            mean = self._of_mean(some, at[rows])
            stencil, is_dry = self._spread(some, mean)
            stencils.append(stencil)
            dry.append(is_dry)
            if by_member:
                observed.append(self._observed(some, at[rows], mean, stencil))
        values = np.hstack(observed) if by_member else None
        return Stencil.stacked(stencils), np.concatenate(dry), values
