"""The observation operators of a model's grid. The first in the list that takes a row serves it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Ints, Mask
from dalib.grids.field import Field
from dalib.grids.interpolation.vertical import check_coordinates
from dalib.grids.matching.columns import Columns
from dalib.grids.operators import radial
from dalib.grids.operators.anomaly import Anomaly, MeanRemoved
from dalib.grids.operators.base import Cells, Equivalents, GridOperator, Interpolator
from dalib.grids.operators.derived import Derived
from dalib.grids.operators.footprint import Footprint
from dalib.grids.operators.kernel import Kernel
from dalib.grids.operators.plug_in import PlugIn
from dalib.grids.operators.sea_water import SeaWater
from dalib.grids.operators.sources import Sources, refusal
from dalib.grids.operators.sums import Sum, Total
from dalib.observations.interpolation import Stencil


class GridPoint(GridOperator):
    """H picks the value of the state that the column `obs_index` names."""

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        if field.operator is not None and not np.isnan(columns.observations.index[rows]).all():
            raise refusal(field.aliases[0], "needs the observations' positions, and no obs_index.")
        return {}

    def takes(self, field: Field, interpolator: Interpolator) -> Mask:
        return ~np.isnan(interpolator.observations.index)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        index = interpolator.observations.index[rows].astype(np.int64) - field.start
        return Equivalents(field, rows, Stencil.of_points(index))


class Interpolated(GridOperator):
    """H interpolates horizontally, in time, and between levels."""

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return not field.parts

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        return interpolator.interpolate(field, rows)


# An operator computes from the variables that those after it make.
OPERATORS: list[GridOperator] = [
    MeanRemoved(), Footprint(), GridPoint(), Sum(), Anomaly(), Kernel(), PlugIn(),
    radial.RadialVelocity(), Total(), SeaWater(), Derived(), Interpolated(),
]  # fmt: skip


def observable(sources: Sources) -> list[Field]:
    """Return the variables that are not stored, and that the request may observe."""
    if not sources.wanted.isdisjoint(radial.NAMES):
        sources.wanted.update(*radial.COMPONENTS)
    for operator in reversed(OPERATORS):
        sources.derived += operator.variables(sources)
    return [each for each in sources.derived if each.operator or each.name not in sources.operators]


def read_cells(fields: Sequence[Field], columns: Columns) -> dict[int, Cells]:
    """Return what the operators need of the tables' further columns, by position in `fields`."""
    observations, by_field = columns.observations, dict[int, Cells]()
    for position, field in enumerate(fields):
        rows, cells = observations.variable == position, dict[str, Array]()
        if field.operator is not None and not rows.any():
            message = f"No observation is of {quoted(field.aliases[0])}, which has an operator."
            columns.notices["operator_unused"] = message
        for operator in OPERATORS if (rows := rows & observations.is_open).any() else ():
            cells |= operator.read(field, rows, columns)
        by_field[position] = cells
    return by_field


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


def find_equivalents(
    fields: Sequence[Field], interpolator: Interpolator, cells: Mapping[int, Cells]
) -> list[Equivalents]:
    """Return H, in parts, for all rows that are not rejected."""
    observations = interpolator.observations
    is_open, equivalents = observations.is_open, list[Equivalents]()
    for position, field in enumerate(fields):
        rows = is_open & (observations.variable == position)
        if len(by_location := np.flatnonzero(rows & np.isnan(observations.index))):
            _check_locations(field, by_location, interpolator)
        if rows.any():
            equivalents += replace(interpolator, cells=cells.get(position, {})).equivalents(
                field, rows
            )
    return equivalents
