"""The coordinates of the state and the observations, for their localization."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.formats.units import conversion, quantity, to_si
from dalib.grids.field import Field, Quantity, Shifted, StoredVariable
from dalib.grids.operators.base import Equivalents
from dalib.localization.geometry import angles_of, unit_vectors
from dalib.observations.table import LEVEL_KINDS, LevelKind, Observations

_ANYWHERE = StoredVariable.of(np.nan)
MakeH = Callable[[], Sequence[Equivalents]]  # which is costly, and called only if it is needed


def _main(fields: Sequence[Field]) -> Field:
    """The field with most levels, among those that are a pressure or a length if any is."""
    known = [field for field in fields if "level" in field.coordinates and not field.parts]
    if not known:
        raise InputError(
            "A vertical_radius or distance is set, but no analysed variable has a vertical coordinate. "
            + max(field.problems.get("vertical", "") for field in fields),
            field="localization.vertical_radius",
        )
    layered = [field for field in known if field.level_axes]
    with_scales = [field for field in layered if field.scales]
    aloft = [field for field in layered if not (field.vertical and field.vertical.is_at_surface)]
    return max(
        with_scales or aloft or known, key=lambda field: field.coordinates["level"].values.size
    )


class VerticalCoordinate:
    """The one coordinate in which vertical distances are measured.

    `fields` ends with the derived ones. The last four arguments are the options vertical_coordinate,
    vertical_units, surface_variables and vertical_scale, where None leaves one to the files.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        observations: Observations,
        notices: dict[str, str],
        kind: LevelKind | None,
        units: str | None,
        surface: str | None,
        is_log: bool,
    ) -> None:
        self._fields, self._observations, self._notices = fields, observations, notices
        self._main, self._is_log = _main(fields), is_log
        vertical, scales = self._main.vertical, self._main.scales
        native = vertical.kind if vertical else None
        self.kind: LevelKind = kind or native or self._usual_kind()
        if self.kind == "level" and native is not None:
            self.kind = native
        if self.kind != "level" and self.kind not in scales:
            raise InputError(
                f"vertical_coordinate is {self.kind!r}, but {quoted(self._main.name)} has only "
                f"{list(scales) or 'its own levels'}. {self._main.problems.get('vertical', '')}",
                field="vertical_coordinate",
            )
        self.units = self._units(units)
        scale = scales.get(self.kind)
        follows_terrain = scale and vertical and scale.levels.dims - {vertical.dim}
        usual = "at_surface" if follows_terrain else "at_all_levels"
        self._is_at_surface = (surface or usual) == "at_surface"
        if self._is_at_surface and self.kind == "level":
            detail = "surface_variables needs levels that are a pressure or a length."
            raise InputError(detail, field="surface_variables")

        has_others = "pressure" in scales and len(scales) > 1 and kind is None
        is_unclear = self.kind == "pressure" and self.units != self._main.coordinates["level"].units
        is_settled = native or units or self._is_log
        if (has_others or is_unclear) and not is_settled:
            notices["vertical_radius_units"] = (
                "A vertical radius or distance could be in several units, and by the observations is "
                f"{self._measure}. Say which it is with vertical_coordinate and vertical_units."
            )

    def _usual_kind(self) -> LevelKind:
        """The kind of the observations' levels, if they agree."""
        observations, scales = self._observations, self._main.scales
        layered = [position for position, field in enumerate(self._fields) if field.level_axes]
        levels = observations.location["level"]
        has_level = np.isin(observations.variable, layered) & ~np.isnan(levels)
        kinds = [LEVEL_KINDS[code] for code in np.unique(observations.level_kind[has_level])]
        if not scales or kinds == ["level"]:
            return "level"
        if self._is_log and "pressure" in scales:
            return "pressure"
        return kinds[0] if len(kinds) == 1 and kinds[0] in scales else next(iter(scales))

    def _units(self, stated: str | None) -> str:
        native = self._main.coordinates["level"].units
        needed = "pressure" if self.kind == "pressure" else "length"
        if stated is None:
            usual = "m" if needed == "length" else self._observations.pressure_units or "hPa"
            return native if self.kind == "level" or quantity(native) == needed else usual
        suits = conversion(native, stated) if self.kind == "level" else quantity(stated) == needed
        if not suits:
            detail = f"vertical_units is {quoted(stated)}, which does not suit the coordinate {self.kind!r}."
            raise InputError(detail, field="vertical_units")
        return stated

    @cached_property
    def _surface(self) -> Quantity:
        """The ground, or where that is not known, the level next to it."""
        scale, vertical = self._main.scales[self.kind], self._main.vertical
        if scale.surface is not None or vertical is None or vertical.dim is None:
            return scale.surface or scale.levels
        levels = np.broadcast_to(self._main.compact(scale.levels), self._main.shape)
        levels = np.moveaxis(levels, self._main.dims.index(vertical.dim), 0)
        typical = np.nanmean(levels.reshape(len(levels), -1), axis=1)
        nearest = np.nanargmax(typical) if self.kind == "pressure" else np.nanargmin(typical)
        return Shifted(scale.levels, vertical.dim, len(levels), None, int(nearest))

    def _levels(self, field: Field) -> Quantity:
        """A field's levels in Pa or m."""
        vertical, scale = field.vertical, field.scales.get(self.kind)
        is_aloft = vertical is not None and vertical.scales and not vertical.is_at_surface
        is_surface = not (field.level_axes or is_aloft) or bool(vertical and vertical.is_at_surface)
        if is_surface and not field.horizontal:  # a parameter
            return _ANYWHERE
        if is_surface and not (vertical and vertical.kind == self.kind):
            return self._surface if self._is_at_surface else _ANYWHERE
        if scale is None and field.level_axes:
            self._notices["not_localized_vertically"] = (
                f"The levels of {quoted(field.name)} are not known as {self.kind}, so it is reached "
                "from any height."
            )
        return scale.levels if scale else _ANYWHERE

    def _model_levels(self, field: Field) -> tuple[Floats, float]:
        """A field's own levels, and their factor to `units`, which is NaN for another kind."""
        level, main = field.coordinates.get("level"), self._main.coordinates["level"]
        is_ground = field.level_axes and field.vertical and field.vertical.is_at_surface
        is_apart = is_ground and field.dims[field.level_axes[0]] not in self._main.dims
        if level is None or is_apart or bool(level.units) != bool(main.units):
            return np.zeros(()), np.nan
        return level.values, (conversion(level.units, self.units) or (np.nan,))[0]

    def _of_state(self) -> list[Floats]:
        by_grid: dict[object, Floats] = {}  # variables on one grid have the same
        parts = []
        for field in (field for field in self._fields if not field.parts):
            if self.kind == "level":
                parts.append(np.asarray(np.multiply(*self._model_levels(field))))
                continue
            key = (levels := self._levels(field)), field.dims, field.mesh.names
            if key not in by_grid:
                by_grid[key] = field.compact(levels) / (to_si(self.units) or 1)
            parts.append(by_grid[key])
        return parts

    def _of_observations(self, equivalents: MakeH) -> Floats:
        """A level of another kind is read off the grid, as is the surface."""
        observations, given = self._observations, self._observations.location["level"]
        factor: Floats | float = 1 / (to_si(self.units) or 1)
        is_alike = observations.level_kind == LEVEL_KINDS.index(self.kind)
        if self.kind == "level":
            factors = np.array([self._model_levels(field)[1] for field in self._fields])
            factor = factors[observations.variable]
        levels = np.where(is_alike, given * factor, np.nan)
        unknown = np.isnan(levels) & (self._is_at_surface | (~is_alike & ~np.isnan(given)))
        for part in equivalents() if (unknown & observations.is_open).any() else ():
            if self.kind == "level":
                on_grid = part.of(np.multiply(*self._model_levels(part.field)))
            else:
                on_grid = part.of_quantity(self._levels(part.field)) * factor
            # An observation of a whole column is at any height, unless it states one.
            is_read = unknown[part.rows] & ~(part.field.is_column & np.isnan(given[part.rows]))
            levels[part.rows] = np.where(is_read, on_grid, levels[part.rows])
        return levels

    def of_observations(self, equivalents: MakeH) -> Floats:
        levels = self._of_observations(equivalents)
        return np.log(np.where(levels > 0, levels, np.nan)) if self._is_log else levels

    def coordinates(self, equivalents: MakeH) -> tuple[list[Floats], Floats]:
        """Return those of each variable, and of the observations. NaN is at any height."""
        state, obs = self._of_state(), self._of_observations(equivalents)
        if not self._is_log:
            return state, obs
        least = min(np.min(levels, where=levels > 0, initial=np.inf) for levels in state)
        may_be_surface = self._is_at_surface and least < np.inf
        if any((levels <= 0).any() for levels in state) and not may_be_surface:
            detail = "vertical_scale is 'log', but some levels are not positive."
            raise InputError(detail, field="vertical_scale")
        # The surface is at 0 m, which has no logarithm. It counts as the level next to it.
        logs = [np.asarray(np.log(np.where(at <= 0, least, at))) for at in (*state, obs)]
        return logs[:-1], logs[-1]

    @property
    def _measure(self) -> str:
        what = "the model's own levels" if self.kind == "level" else str(self.kind)
        if self._is_log:
            return f"the logarithm of {what}"
        return f"{what}, in {self.units}" if self.units else what

    def describe(self) -> str:
        where = "at the surface" if self._is_at_surface else "at all levels"
        return f"{self._measure}; surface variables {where}"


def _state(field: Field, role: str, members: int) -> Floats:
    """Land may have no position. It has no spread either, so any position will do for it."""
    values = field.coordinates[role].values
    if not (unknown := np.isnan(values)).any() or field.values is None:
        return values
    index = field.index_of(np.flatnonzero(np.broadcast_to(unknown, field.shape)))
    low = high = np.full((), np.nan)
    for member in range(members):
        there = field.values.at(index | {field.member_dim: member})
        low, high = np.fmin(low, there), np.fmax(high, there)
    if (high > low).any() or unknown.all():
        raise InputError(
            f"{quoted(field.name)} has values where its {role} is missing, so they cannot be "
            "localized. Mask them, or send the positions as grid.",
            field="background",
        )
    return np.where(unknown, values.flat[np.argmin(unknown)], values)


def _on_grid(part: Equivalents, roles: Sequence[str]) -> list[Floats]:
    grids = [part.field.coordinates[role].values for role in roles]
    if tuple(roles) != ("lon", "lat"):
        return [part.of(values) for values in grids]
    lon, lat = np.broadcast_arrays(*grids)
    vectors = unit_vectors(lon.reshape(-1), lat.reshape(-1)).T.reshape(3, *lon.shape)
    return list(angles_of(np.column_stack([part.of(component) for component in vectors])))


def locate_on_grid(observations: Observations, roles: Sequence[str], equivalents: MakeH) -> None:
    """Give positions to the observations that came with a station's id, or with x and y."""
    node, wanted, x = (observations.location[role] for role in ("node", roles[0], "x"))
    lacking = ~np.isnan(node) | (np.isnan(wanted) & ~np.isnan(x))
    for part in equivalents() if lacking.any() else ():
        if part.field.coordinates.keys() >= set(roles) and (lacks := lacking[part.rows]).any():
            for role, values in zip(roles, _on_grid(part, roles), strict=True):
                observations.put(role, part.rows[lacks], values[lacks])


def locate_in_plane(observations: Observations, field: Field) -> None:
    location = observations.location
    assert field.mesh.projection is not None
    rows = np.isnan(location["x"]) & ~np.isnan(location["lon"])
    plane = field.mesh.projection.to_plane(location["lon"][rows], location["lat"][rows])
    for role, values in zip("xy", plane, strict=True):
        observations.put(role, np.flatnonzero(rows), values)


def horizontal_roles(fields: Sequence[Field], in_plane: bool) -> tuple[str, ...]:
    """The coordinates that all fields have. `in_plane` prefers x and y to longitude and latitude."""
    roles = (in_plane and fields[0].plane) or fields[0].horizontal
    for field in fields:
        if problem := field.problems.get("horizontal"):
            raise InputError(f"{quoted(field.name)} has no position: {problem}", field="background")
        if not roles or roles not in (field.horizontal, field.plane):
            raise InputError(
                f"Localization needs one kind of horizontal coordinates for all variables, but "
                f"{quoted(field.name)} has {list(field.horizontal) or 'none'}. Leave it out with the "
                "option variables, list it in localization.global_variables, send its coordinates as "
                "grid, or give state_coords.",
                field="localization",
            )
    return roles


def _across(field: Field) -> set[str]:
    """Its dimensions, but for those of levels and times."""
    known = {axes[0] for axes in (field.level_axes, field.axes_of("time")) if len(axes) == 1}
    return {dim for i, dim in enumerate(field.dims) if field.shape[i] > 1 and i not in known}


def without_position(
    fields: Sequence[Field], stated: Collection[str], notices: dict[str, str]
) -> list[str]:
    """The further variables that have no horizontal dimension, beside some that have."""
    horizontal = {dim for field in fields if field.horizontal for dim in _across(field)}
    most, bare = int(any(field.horizontal for field in fields)), {}
    for field in fields:
        is_bare = not (field.horizontal or "horizontal" in field.problems or field.name in stated)
        if is_bare and len(dims := _across(field)) <= most and not dims & horizontal:
            bare[field.name] = dims
    if len(bare) == len(fields):
        return []
    note_as_global([name for name, dims in bare.items() if dims], notices)
    return list(bare)


def note_as_global(names: list[str], notices: dict[str, str]) -> None:
    if names:
        notices["taken_as_global"] = (
            f"{quoted(names, 200)} have no horizontal coordinates, so every observation reached them. "
            "List them in localization.global_variables, or send their coordinates as grid."
        )


def state_points(
    fields: Sequence[Field], roles: Sequence[str], members: int, skipped: Collection[str]
) -> list[list[Floats]]:
    """Return each field's coordinates in `roles`. Those of the `skipped` ones mean nothing."""
    return [
        [np.zeros(()) if field.name in skipped else _state(field, role, members) for role in roles]
        for field in fields
    ]
