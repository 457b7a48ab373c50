"""Sums along a dimension: over the categories of sea ice, or the layers of snow, air or water."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Ints
from dalib.formats.units import spelt
from dalib.grids import operator_options as options
from dalib.grids.field import Field, Formula, Quantity, Summed
from dalib.grids.interpolation.horizontal import horizontal_axes
from dalib.grids.interpolation.vertical import has_value
from dalib.grids.operators.base import Equivalents, GridOperator, Interpolator, weighted_sum
from dalib.grids.operators.sources import Sources, refusal


class Total(GridOperator):
    """H interpolates a field whose values are `Summed`. Of a variable of the state, it is linear."""

    at_once = 1 << 13

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.values, Summed) and field.combine is None

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        total, first = field.values, interpolator.interpolate(field, rows)
        assert isinstance(total, Summed)
        if first.by_member is not None:
            return first
        stride = math.prod(field.shape[field.dims.index(total.dim) + 1 :])
        steps = stride * (np.arange(total.size) - field.selected.get(total.dim, 0))
        positions = first.stencil.index[..., None] + steps  # (r, corners, terms)
        index, weight = field.index_of(positions), first.stencil.weight[..., None]
        if total.weights is not None:
            counts = has_value(total.quantity, index, field.member_dim, interpolator.members)
            factors = total.weights.at(index | {field.member_dim: 0}) * counts
            # On land it must read a missing value.
            weight = weight * np.where(counts.any(axis=2, keepdims=True), np.nan_to_num(factors), 1)
        weight = np.broadcast_to(weight, positions.shape)
        is_read = weight != 0
        entries = np.nonzero(is_read)[0], positions[is_read] + field.start
        matrix = csr_array((weight[is_read], entries), (len(rows), interpolator.size))
        return replace(first, matrix=matrix)


def _at_nodes(source: Field, name: str) -> Quantity:
    """Return a variable's values at the points of its grid, which a derived one must have."""
    if not source.parts and source.values is not None:
        return source.values
    terms = [part.values for part in source.parts if part.dims == source.dims and part.values]
    if source.combine is None or len(terms) < len(source.parts):
        advice = "Name a variable as it is stored."
        raise refusal(name, f"cannot add up {quoted(source.name)} on one grid. {advice}")
    return Formula(source.combine, tuple(terms))


def _check_dimension(source: Field, dim: str, name: str) -> None:
    if dim not in source.dims:
        cause = unknown_name("dimension", dim, source.dims)
        raise refusal(name, f"sums over what {quoted(source.name)} does not have. {cause}")
    if source.dims.index(dim) in horizontal_axes(source):
        advice = "For a mean over an area, give the table a column footprint."
        raise refusal(name, f"sums over {quoted(dim)}, which is horizontal. {advice}")
    if dim in source.selected:
        raise refusal(name, f"sums over {quoted(dim)}, of which one slice is selected.")


def _product(units: str, other: str) -> str:
    one, another = spelt(units), spelt(other)
    if "1" in (one, another):
        return units if another == "1" else other
    return " ".join(f"({u})" if "/" in u else u for u in (one, another)) if one and another else ""


def _summed(name: str, how: options.Sum, sources: Sources) -> Field:
    source, dim = sources.find(how.of, name), how.over
    _check_dimension(source, dim, name)
    units, weights, is_linear = source.units, sources.describer.file.term(1.0), not source.parts
    if how.weights is not None:
        factor = sources.find(how.weights, name)
        try:
            weights = source.here(_at_nodes(factor, name))
        except InputError:
            cause = f"{quoted(factor.name)} lies on {quoted(factor.dims)}"
            raise refusal(name, f"needs weights on {quoted(source.dims)}, but {cause}.") from None
        units, is_linear = _product(units, factor.units), is_linear and not sources.varies(factor)
    axis = source.dims.index(dim)
    is_column = axis in source.level_axes
    total = replace(
        source,
        start=source.start if is_linear else -1,
        values=Summed(_at_nodes(source, name), dim, source.shape[axis], weights=weights),
        coordinates={role: c for role, c in source.coordinates.items() if axis not in c.axes},
        vertical=None if is_column else source.vertical,
        parts=(),
        combine=None,
    )
    whole = {
        "coordinates": source.coordinates,
        "vertical": source.vertical,
        "values": source.values,
    }
    changes = whole if is_column else {}
    return sources.observed(name, how, [total], units=units, is_column=is_column, **changes)


class Sum(GridOperator):
    """The operator `sum`. A masked term, as one under the sea's floor, is left out."""

    def variables(self, sources: Sources) -> list[Field]:
        return [_summed(name, how, sources) for name, how in sources.requested(options.Sum)]

    def takes(self, field: Field, interpolator: Interpolator) -> bool:
        return isinstance(field.operator, options.Sum)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        (total,) = interpolator.at(rows).evaluated(*field.inputs)
        if not field.is_column:
            return replace(total, field=field, rows=rows)
        term = total, np.arange(len(rows)), np.ones(len(rows))
        return weighted_sum(interpolator.column(field, rows), term)
