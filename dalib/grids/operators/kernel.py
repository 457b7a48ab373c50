"""A retrieval, whose averaging kernel and prior come with each row of the table."""

import re
from dataclasses import replace

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.ensembles.prior import looks_like_fill
from dalib.formats.units import conversion
from dalib.grids import operator_options as options
from dalib.grids.field import Field
from dalib.grids.matching.columns import Columns
from dalib.grids.matching.locations import StatedLevels, UnknownLevel, converted_levels
from dalib.grids.matching.variables import is_salinity
from dalib.grids.operators.base import Cells, Equivalents, GridOperator, Interpolator, weighted_sum
from dalib.grids.operators.sources import Sources, refusal
from dalib.observations.table import LEVEL_KINDS, MODEL_LEVEL

COLUMN = re.compile(r"(?:weight|level)(\d+)|offset")  # as `split_units` spells them
_NEEDED_BY = "the operator kernel"


def _levels(
    field: Field, name: str, rows: Mask, columns: Columns, weight: Floats
) -> tuple[Floats, Array]:
    """Return a column of levels and their kinds, read as the column `level` would be.

    Where both the level and its `weight` are fills such as -999, both become NaN.
    """
    is_padding = looks_like_fill(weight)
    levels, kinds = np.full(len(rows), np.nan), np.full(len(rows), MODEL_LEVEL, np.int8)
    lat = columns.observations.location["lat"]
    for table, some, given, units in columns.by_units(name, rows, _NEEDED_BY):
        is_padding[some] &= looks_like_fill(given)
        some, given = some[~is_padding[some]], given[~is_padding[some]]
        if not len(some):
            continue
        stated = StatedLevels(table.options.level_kind, table.options.level_units or units)
        try:
            kind, levels[some] = converted_levels(field, stated, given, lat[some], columns.notices)
        except UnknownLevel as cause:
            raise InputError(
                f"{table.name} has a column {quoted(name)}, but {cause} A kernel's levels keep their "
                f"names: write '{name} (hPa)', or set table.level_kind and table.level_units.",
                field="observations",
            ) from None
        kinds[some] = LEVEL_KINDS.index(kind)
    weight[is_padding] = np.nan
    columns.read.append(levels)
    return levels, kinds


def _offsets(field: Field, rows: Mask, columns: Columns, weights: Floats) -> Floats:
    """Return them in the field's units.

    The kernel is applied in the units of the table, which matters for degrees Celsius. There the
    sum of the `weights` decides what the change of origin adds.
    """
    offsets = np.zeros(len(rows))
    for number, batch in enumerate(columns.batches):
        of_batch = rows & (columns.observations.batch == number)
        origin = (conversion(batch.units, field.units, is_salinity(field)) or (1, 0))[1]
        offsets[of_batch] = origin * (1 - weights[of_batch] * (field.operator.units is None))
        if "offset" in columns.names(of_batch):
            units = batch.units or field.units
            given = columns.numbers("offset", of_batch, _NEEDED_BY, units, is_difference=True)
            offsets[of_batch] += batch.scale * given[of_batch]
    return offsets


class Kernel(GridOperator):
    """The operator `kernel`. A row may leave the cells of levels empty that it does not have."""

    at_once = 1 << 11

    def variables(self, sources: Sources) -> list[Field]:
        fields = []
        for name, how in sources.requested(options.Kernel):
            source = sources.find(how.of, name)
            if not source.level_axes:
                raise refusal(name, f"needs levels, and {quoted(source.name)} has none.")
            units = how.units or source.units
            fields.append(sources.observed(name, how, [source], units=units, is_column=True))
        return fields

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        if not isinstance(field.operator, options.Kernel):
            return {}
        matches = filter(None, map(COLUMN.fullmatch, columns.names(rows)))
        cells, total, has_any = {}, np.zeros(len(rows)), np.zeros(len(rows), np.bool_)
        for i in sorted({match[1] for match in matches if match[1]} or {"1"}):
            has_pair = columns.having(f"weight_{i}") | columns.having(f"level_{i}")
            some = rows & has_pair if (rows & has_pair).any() else rows
            weight = columns.numbers(f"weight_{i}", some, _NEEDED_BY, may_be_empty=True)
            level, cells[f"kind {i}"] = _levels(field, f"level_{i}", some, columns, weight)
            is_read = np.nan_to_num(weight) != 0
            columns.reject(f"level_{i}", is_read & np.isnan(level), "its weight needs a level.")
            need = "its level needs a weight. Write 0 for one that does not count."
            columns.reject(f"weight_{i}", np.isnan(weight) & ~np.isnan(level), need)
            cells[f"weight {i}"], cells[f"level {i}"] = np.where(is_read, weight, 0), level
            total, has_any = total + cells[f"weight {i}"], has_any | is_read
        columns.reject("weight_1", rows & ~has_any, "a kernel needs a weight that is not 0.")
        return cells | {"offset": _offsets(field, rows, columns, total)}

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.operator, options.Kernel)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        cells = interpolator.cells
        weight, level, kind = (
            np.column_stack([cells[name][rows] for name in cells if name.startswith(f"{what} ")])
            for what in ("weight", "level", "kind")
        )
        owner, i = np.nonzero(weight)
        plain = replace(interpolator, cells={})
        points = plain.at(rows[owner], kind[owner, i], level=level[owner, i])
        (on_levels,) = points.evaluated(*field.inputs)
        total = weighted_sum(interpolator.column(field, rows), (on_levels, owner, weight[owner, i]))
        return total.plus(cells["offset"][rows])
