"""Where the variables and observations of a request's files lie: for localization, and for plots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.core.errors import InputError
from dalib.core.layout import Points
from dalib.core.result import View
from dalib.core.types import Floats
from dalib.files.options import RequestOptions
from dalib.formats.units import conversion
from dalib.grids import localizing
from dalib.grids.field import Field, Vertical, variables_of
from dalib.grids.localizing import VerticalCoordinate
from dalib.grids.operators.base import Equivalents
from dalib.localization.geometry import Localization
from dalib.observations.table import MODEL_LEVEL, Observations

_DOWNWARD = ("pressure", "depth")
_PROBES = 20  # columns, of which some may be land
_SHOWN = ("name", "dims", "shape", "start", "units", "standard_name")


def default_localization(
    fields: Sequence[Field], members: int, notices: dict[str, str]
) -> Localization | None:
    """Return that of a request which names none, or None unless it has more positions than members."""
    fields = [field for field in fields if not field.parts]
    shapes = (
        [field.coordinates[role].values.shape for role in field.horizontal] for field in fields
    )
    if all(math.prod(np.broadcast_shapes(*each)) <= members for each in shapes):
        return None
    unlocated = [field for field in fields if not field.horizontal]
    localizing.note_as_global([field.name for field in unlocated if field.size > 1], notices)
    return Localization(radius="auto", global_variables=tuple(field.name for field in unlocated))


@dataclass(frozen=True)
class Coordinates:
    """`equivalents` gives H, from which a location is read that an observation does not state."""

    options: RequestOptions
    fields: Sequence[Field]
    observations: Observations
    equivalents: Callable[[], Sequence[Equivalents]]
    notices: dict[str, str]

    @cached_property
    def _stored(self) -> list[Field]:
        return [field for field in self.fields if not field.parts]

    @cached_property
    def localization(self) -> Localization:
        """The request's localization, in which variables with no horizontal dimension are global."""
        local = self.options.localization
        assert local is not None
        more = localizing.without_position(self._stored, local.global_variables, self.notices)
        return local.model_copy(update={"global_variables": (*local.global_variables, *more)})

    @cached_property
    def _local_fields(self) -> list[Field]:
        names = self.localization.global_variables
        return [field for field in self._stored if field.name not in names] or self._stored

    @cached_property
    def _vertical(self) -> VerticalCoordinate:
        options = self.options
        return VerticalCoordinate(
            self.fields,
            self.observations,
            self.notices,
            options.vertical_coordinate,
            options.vertical_units,
            options.surface_variables,
            options.vertical_scale == "log",
        )

    @property
    def are_indices(self) -> bool:
        """Whether distances count grid steps, since that is asked for or the files give no others."""
        first, *others = self._local_fields
        is_alone = len(self.fields) == 1 or (not others and len(first.shape) == 1)
        has_none = is_alone and not (first.horizontal or first.problems.get("horizontal"))
        return self.localization.geometry == "grid" or has_none

    def _radius_units(self, geometry: str, role: str) -> str:
        first = self._local_fields[0]
        if geometry == "sphere":
            return "km on the sphere"
        units = first.coordinates[role].units or f"the units of {role}"
        is_unclear = self.localization.geometry is None and conversion(units, "km") != (1, 0)
        if first.mesh.lacks_projection and is_unclear and self.localization.states("radius"):
            self.notices["radius_in_grid_units"] = (
                f"The file does not say where its grid lies on the Earth, so the radius counts in "
                f"{units}, not in km. Send a grid_mapping, or set localization.geometry to 'cartesian' "
                "and give the radius in those units."
            )
        return units

    def for_localization(self, members: int) -> tuple[Points | None, Localization, dict[str, str]]:
        """Fill the table's `coords`. Return the state's, their geometry, and both in words."""
        observations, local, first = self.observations, self.localization, self._local_fields[0]
        in_plane = local.geometry == "cartesian" and first.mesh.projection is not None
        roles = localizing.horizontal_roles(self._local_fields, in_plane)
        localizing.locate_on_grid(observations, roles, self.equivalents)
        if in_plane:
            localizing.locate_in_plane(observations, first)
        state = localizing.state_points(self._stored, roles, members, local.global_variables)
        observed = [observations.location[role] for role in roles]
        geometry = local.geometry or ("sphere" if roles == ("lon", "lat") else "cartesian")
        words = {"radius": self._radius_units(geometry, roles[0])}
        if local.is_vertical:
            of_state, of_observations = self._vertical.coordinates(self.equivalents)
            state = [[*across, levels] for across, levels in zip(state, of_state, strict=True)]
            observed.append(of_observations)
            words["vertical_radius"] = self._vertical.describe()
            distances = (spacing.vertical_distance for spacing in self.options.qc.spacings)
            if not (local.states("vertical_radius") or any(distances)):  # no number can be misread
                self.notices.pop("vertical_radius_units", None)
        observations.coords = np.column_stack(observed)
        points = Points([field.shape for field in self._stored], state, len(roles))
        period = None if in_plane else first.mesh.period
        of_file = (period, None) if period and len(roles) == 2 else period  # only x wraps
        changes = {"geometry": geometry, "period": local.period or of_file}
        return None if geometry == "grid" else points, local.model_copy(update=changes), words

    def for_thinning(self) -> None:
        """Fill the table's `horizontal`, and its `height` if a vertical distance is set."""
        observations = self.observations
        observations.horizontal = next((f.horizontal for f in self.fields if f.horizontal), ())
        if not observations.horizontal:
            detail = "Thinning and superobs need the background's horizontal coordinates."
            raise InputError(detail, field="qc")
        localizing.locate_on_grid(observations, observations.horizontal, self.equivalents)
        if any(spacing.vertical_distance for spacing in self.options.qc.spacings):
            observations.height = self._vertical.of_observations(self.equivalents)


def _model_levels(observations: Observations, equivalents: Sequence[Equivalents]) -> Floats:
    """Return the observations' levels in their variables' coordinate, as the plots have them."""
    is_native = observations.level_kind == MODEL_LEVEL
    levels = np.where(is_native, observations.location["level"], np.nan)
    for part in equivalents:
        level = part.field.coordinates.get("level")
        if level and not is_native[part.rows[0]]:
            levels[part.rows] = part.of(level.values)
    return levels


def _vertical(field: Field, vertical: Vertical) -> tuple[str, bool]:
    """What its levels are, and whether larger ones lie lower."""
    levels = field.coordinates["level"].values.reshape(-1)
    if vertical.kind is not None:
        return vertical.kind, (vertical.kind in _DOWNWARD) == (vertical.level_factor > 0)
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


def view_of(
    fields: Sequence[Field], observations: Observations, equivalents: Sequence[Equivalents]
) -> View:
    arrays = {"observations": observations.value, "obs_field": variables_of(observations, fields)}
    arrays |= {f"obs_{role}": values for role, values in observations.location.items()}
    if not any(field.gauges for field in fields):
        del arrays["obs_node"]
    arrays["obs_level"] = _model_levels(observations, equivalents)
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
