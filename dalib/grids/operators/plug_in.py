"""What a `dalib.Operator` is given, and what becomes of its answer."""

from dataclasses import replace

import numpy as np

from dalib.core.errors import DalibError, quoted
from dalib.core.types import Floats, Ints, Mask
from dalib.formats.tables.frames import typed_columns
from dalib.formats.units import spelt
from dalib.grids.field import Field
from dalib.grids.matching.columns import Columns
from dalib.grids.operator_options import Operator
from dalib.grids.operators.base import Cells, Equivalents, GridOperator, Interpolator
from dalib.grids.operators.sources import Sources, refusal
from dalib.observations.table import LEVEL_KINDS, MODEL_LEVEL


def _levels(kind: str, layered: Field | None, name: str) -> Field:
    """Return a variable's levels as a variable of their own."""
    scale = next((s for k, s in layered.scales.items() if k == kind), None) if layered else None
    if layered is None or scale is None:
        cause = (
            f"those of {quoted(layered.name)} are not known as that" if layered else "none has any"
        )
        raise refusal(name, f"reads the {kind} of its variables' levels, but {cause}.")
    part, units = (*layered.parts, layered)[0], "Pa" if kind == "pressure" else "m"
    return replace(part, name=kind, start=-1, values=part.here(scale.levels), units=units)


def _observed(name: str, how: Operator, sources: Sources) -> Field:
    if not how.reads:
        raise refusal(name, "reads no variable. Give its class `reads`.")
    found = {key: sources.find(key, name) for key in how.reads if key not in LEVEL_KINDS}
    layered = next((source for source in found.values() if source.level_axes), None)
    inputs = [found.get(key) or _levels(key, layered, name) for key in how.reads]
    pairs = zip(inputs, how.reads.values(), strict=True)
    conversions = tuple(sources.conversion(source, units, name) for source, units in pairs)
    observed = sources.observed(name, how, [layered or inputs[0], *inputs], units=how.units)
    return replace(observed, inputs=tuple(inputs), conversions=conversions, is_column=bool(layered))


def _column(source: Field, rows: Ints, interpolator: Interpolator) -> tuple[Floats, Mask]:
    """Return the members' values (k, r) or (k, r, levels), and which rows are on the grid."""
    levels = source.coordinates["level"].values.ravel() if source.level_axes else np.full(1, np.nan)
    owner, kinds = np.repeat(rows, len(levels)), np.full(len(rows) * len(levels), MODEL_LEVEL)
    points = interpolator.at(owner, kinds, level=np.tile(levels, len(rows)))
    (found,) = points.evaluated(source)
    values = np.reshape(np.asarray(found.by_member), (-1, len(rows), len(levels)))
    inside = np.asarray(found.stencil.inside.reshape(len(rows), -1).any(axis=1))
    return values if source.level_axes else values[..., 0], inside


def _called(field: Field, columns: dict[str, Floats], cells: Cells) -> Floats:
    import pandas as pd

    shape = next(iter(columns.values())).shape[:2]
    try:
        values = np.asarray(field.operator(columns, pd.DataFrame(dict(cells))), np.float64)
    except DalibError:
        raise
    except (Exception, SystemExit) as error:
        raise refusal(field.aliases[0], f"failed with {quoted(repr(error), 500)}.") from error
    if values.shape != shape:
        need = f"{shape}: a row for each member, and a column for each observation"
        raise refusal(field.aliases[0], f"gave the shape {values.shape}, and not {need}.")
    return np.where(np.isfinite(values), values, np.nan)


class PlugIn(GridOperator):
    """It calls an operator for the rows that lie on the grid and off land, with the members in use."""

    at_once = 1 << 10

    def variables(self, sources: Sources) -> list[Field]:
        return [_observed(name, how, sources) for name, how in sources.requested(Operator)]

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        if not isinstance(how := field.operator, Operator):
            return {}
        by = f"the operator {how.name}"
        needed = {name: columns.numbers(name, rows, by, units) for name, units in how.needs.items()}
        for name, units in how.needs.items():
            if spelt(units) not in ("", "1") and any(
                not u for *_, u in columns.by_units(name, rows)
            ):
                columns.notices["units_assumed"] = (
                    f"The column {quoted(name)} states no units, so it was taken to be in "
                    f"{quoted(units)}. State them in its header's brackets, or with table.units."
                )
        return {f"table {k}": v for k, v in (typed_columns(columns.tables) | needed).items()}

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.operator, Operator)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        where, columns = interpolator.column(field, rows), {}
        inside, reader = where.stencil.inside, replace(interpolator, by_member=True, cells={})
        is_known = np.ones((interpolator.members, len(rows)), np.bool_)
        inputs = zip(field.operator.reads, field.inputs, field.conversions, strict=True)
        for name, source, (scale, offset) in inputs:
            values, on_grid = _column(source, rows, reader)
            columns[name], inside = values * scale + offset, inside & on_grid
            is_known &= ~np.isnan(values).reshape(*is_known.shape, -1).all(axis=2)
        members = np.flatnonzero(is_known.any(axis=1))
        given = np.flatnonzero(inside & is_known[members].all(axis=0))
        by_member, some = np.full(is_known.shape, np.nan), np.ix_(members, given)
        if len(members) and len(given):
            table = ((k, v) for k, v in interpolator.cells.items() if k.startswith("table "))
            cells = {key.removeprefix("table "): column[rows[given]] for key, column in table}
            by_member[some] = _called(field, {k: v[some] for k, v in columns.items()}, cells)
        is_dry = np.isnan(by_member).all(axis=0)
        return Equivalents(field, rows, where.stencil.where(inside), by_member, is_dry=is_dry)
