"""The observation operators of a model's grid. The first in the list that takes a row serves it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Ints, Mask
from dalib.grids.field import Field, Summed
from dalib.grids.interpolation.vertical import check_coordinates
from dalib.grids.operators.base import Equivalents, GridOperator, Interpolator
from dalib.grids.operators.sea_water import SeaWater
from dalib.grids.operators.turned import turned_components
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.model_file import AT_SURFACE, add_parts
from dalib.observations.interpolation import Stencil
from dalib.observations.table import Observations


class GridPoint(GridOperator):
    """H picks the value of the state that the column `obs_index` names."""

    def takes(self, field: Field, observations: Observations) -> Mask:
        return ~np.isnan(observations.index)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        index = interpolator.observations.index[rows].astype(np.int64) - field.start
        return Equivalents(field, rows, Stencil.of_points(index))


class Interpolated(GridOperator):
    """H interpolates horizontally, in time, and between levels."""

    def takes(self, field: Field, observations: Observations) -> bool:
        return not field.parts

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        return interpolator.interpolate(field, rows)


def _as_total(field: Field, starts: dict[str, int]) -> Field:
    """Let the plain sum of an analysed variable read that variable's place in the state."""
    total, is_plain = field.values, len(field.parts) == 1 and field.combine is add_parts
    if is_plain and isinstance(total, Summed) and total.of == field.parts[0].name in starts:
        return replace(field, start=starts[total.of], combine=None)
    return field


class Total(GridOperator):
    """H is linear: it interpolates each term of a sum along a dimension, such as the ice's categories."""

    def takes(self, field: Field, observations: Observations) -> bool:
        return isinstance(field.values, Summed) and field.combine is None

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        total = field.values
        assert isinstance(total, Summed)
        first = interpolator.interpolate(field, rows)
        stride = math.prod(field.shape[field.dims.index(total.dim) + 1 :])
        steps = stride * (np.arange(total.size) - field.selected.get(total.dim, 0))
        along = Stencil(np.tile(steps, (len(rows), 1)), np.ones((len(rows), total.size)))
        return replace(first, stencil=first.stencil.times(along), terms=total.size)


class Derived(GridOperator):
    """H interpolates the variable's parts in each member, and then combines them."""

    def variables(
        self, stored: Sequence[Field], describer: Describer, wanted: set[str]
    ) -> list[Field]:
        names = (n for n in describer.file.derived if n.removesuffix(AT_SURFACE).lower() in wanted)
        starts = {field.name: field.start for field in stored}
        derived = [_as_total(describer.derived(name), starts) for name in names]
        return [*derived, *turned_components(stored, describer, wanted)]

    def takes(self, field: Field, observations: Observations) -> bool:
        return field.combine is not None

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        assert field.combine is not None
        parts = [interpolator.interpolate(part, rows, by_member=True) for part in field.parts]
        inside = np.all([part.stencil.inside for part in parts], axis=0)
        values = field.combine(*(part.by_member for part in parts))
        return Equivalents(field, rows, parts[0].stencil.where(inside), values)


OPERATORS: list[GridOperator] = [GridPoint(), Total(), Derived(), SeaWater(), Interpolated()]

_AT_ONCE = 1 << 17  # observations


def _check_locations(field: Field, rows: Ints, interpolator: Interpolator) -> None:
    """Raise if the rows cannot be found on the field's grid, and warn of what is not used."""
    observations, notices = interpolator.observations, interpolator.notices
    for part in field.parts or (field,):
        check_coordinates(part)
    usable = [set(roles) for roles in (field.horizontal, field.plane) if roles]
    known = {r for r in set().union(*usable) if np.isfinite(observations.location[r][rows]).any()}
    if usable and not (field.gauges or any(roles <= known for roles in usable)):
        lies = f"{quoted(field.name)} lies on {' and '.join(field.horizontal)}"
        detail = f"{lies}, but its observations give no such position."
        raise InputError(detail, field="observations")
    levels = observations.location["level"][rows]
    if "level" not in field.coordinates and np.fmax.reduce(levels) > np.fmin.reduce(levels):
        notices.setdefault(
            "level_ignored",
            f"{quoted(field.name)} has no vertical coordinate, but its observations lie on several "
            "levels, which are all compared with it. Send those of one level, or say what the levels "
            "measure, as in 'height (m)'.",
        )


def _of_field(field: Field, left: Mask, interpolator: Interpolator) -> Iterator[Equivalents]:
    observations = interpolator.observations
    if len(by_location := np.flatnonzero(left & np.isnan(observations.index))):
        _check_locations(field, by_location, interpolator)
    for operator in OPERATORS:
        taken = left & operator.takes(field, observations)
        left = left & ~taken
        for kind in np.unique(observations.level_kind[taken]):
            rows: Array = np.flatnonzero(taken & (observations.level_kind == kind)).astype(np.int32)
            for start in range(0, len(rows), _AT_ONCE):
                yield operator.equivalents(field, rows[start : start + _AT_ONCE], interpolator)


def find_equivalents(fields: Sequence[Field], interpolator: Interpolator) -> list[Equivalents]:
    """Return H, in parts, for all rows that are not rejected."""
    variable, is_open = interpolator.observations.variable, interpolator.observations.is_open
    equivalents: list[Equivalents] = []
    for position, field in enumerate(fields):
        equivalents += _of_field(field, is_open & (variable == position), interpolator)
    return equivalents
