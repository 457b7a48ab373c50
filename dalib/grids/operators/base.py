"""What an observation operator is, and how one is built from others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from dalib.core.covariance import Covariance
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.grids.field import Field, Quantity
from dalib.grids.interpolation.horizontal import Location, Locator
from dalib.grids.interpolation.vertical import Sampler, weighted
from dalib.grids.matching.columns import Columns
from dalib.grids.operators.sources import Sources
from dalib.observations.interpolation import Stencil, as_matrix
from dalib.observations.table import LEVEL_KINDS, Observations, constant

Cells = Mapping[str, Array]  # what operators have read from the tables' columns, each (p,)


@dataclass(frozen=True)
class Equivalents:
    """The model's equivalents of r observations of one variable.

    The stencil says which values of the field each one reads, and with which weights. If `by_member`
    or `matrix` is given, that is H, and the stencil only says where they lie.
    """

    field: Field
    rows: Ints
    stencil: Stencil  # positions in the field, or in the first part of a derived one
    by_member: Floats | None = None  # (k, r)
    matrix: Any = None  # (r, n), sparse
    offset: Floats | float = 0.0  # which is added to a linear H
    is_dry: Mask | bool = False  # H reads a value that no member has, as on land

    def of(self, values: Floats) -> Floats:
        """Return, at the observations, values that broadcast to the field's shape; NaN outside."""
        index = tuple(self.field.index_of(self.stencil.index).values())
        return self._weighted(np.broadcast_to(values, self.field.shape)[index])

    def of_quantity(self, quantity: Quantity) -> Floats:
        return self._weighted(self.field.here(quantity).at(self.field.index_of(self.stencil.index)))

    def _weighted(self, values: Floats) -> Floats:
        return np.where(self.stencil.inside, weighted(self.stencil.weight, values), np.nan)

    def plus(self, offset: Floats | float) -> "Equivalents":
        if self.by_member is None:
            return replace(self, offset=self.offset + offset)
        return replace(self, by_member=self.by_member + offset)


def _added(pieces: Sequence[tuple[Any, Ints, Floats]], shape: tuple[int, int]) -> csr_array:
    """Add up matrices, each of whose rows has a row of the sum and a factor.

    A product of sparse matrices would take memory in proportion to the state.
    """
    entries = [(matrix.tocoo(), rows, factors) for matrix, rows, factors in pieces]
    weights = np.concatenate([each.data * factors[each.row] for each, _, factors in entries])
    rows = np.concatenate([rows[each.row] for each, rows, _ in entries])
    total = csr_array((weights, (rows, np.concatenate([each.col for each, *_ in entries]))), shape)
    total.eliminate_zeros()
    return total


def linear_H(parts: Sequence[Equivalents], shape: tuple[int, int]) -> csr_array:
    """Return the rows of H that are linear. All others are empty."""
    parts = [part for part in parts if part.by_member is None]
    H = as_matrix([(e.rows, e.stencil, e.field.start) for e in parts if e.matrix is None], shape)
    wide = [(e.matrix, e.rows, np.ones(len(e.rows))) for e in parts if e.matrix is not None]
    return H + _added(wide, shape) if wide else H


Term = tuple[Equivalents, Ints, Floats]  # at q points, each with its observation and its weight


def weighted_sum(where: Equivalents, *terms: Term) -> Equivalents:
    """Return H as a sum of terms from `evaluated`. It is outside where any term with a weight is."""
    r, first = len(where.rows), terms[0][0]

    def by_row(values: Any, owner: Ints, weight: Floats) -> Array:
        return np.bincount(owner, np.where(weight != 0, weight * values, 0), r)

    inside = where.stencil.inside & ~np.any(
        [by_row(~e.stencil.inside, owner, abs(weight)) for e, owner, weight in terms], axis=0
    )
    is_dry = np.any([by_row(e.is_dry, owner, abs(weight)) for e, owner, weight in terms], axis=0)
    total = Equivalents(where.field, where.rows, where.stencil.where(inside), is_dry=is_dry)
    if first.by_member is not None:
        of_terms = [[by_row(x, owner, w) for x in np.asarray(e.by_member)] for e, owner, w in terms]
        return replace(total, by_member=np.where(inside, np.sum(of_terms, axis=0), np.nan))
    pieces = [(e.matrix, owner, weight * inside[owner]) for e, owner, weight in terms]
    offset = np.sum([by_row(e.offset, owner, weight) for e, owner, weight in terms], axis=0)
    return replace(total, matrix=_added(pieces, (r, first.matrix.shape[1])), offset=offset)


@dataclass(frozen=True)
class Interpolator:
    """What an operator works with: the observations, and the means to bring a field to them."""

    observations: Observations
    members: int
    size: int  # of the state
    locator: Locator
    operators: Sequence["GridOperator"]
    notices: dict[str, str]
    must_be_linear: bool = False  # as some methods and kinds of inflation need H to be
    by_member: bool = False  # H is wanted of each member, also where it is linear
    cells: Cells = field(default_factory=dict)

    def location(self, rows: Ints) -> Location:
        return {role: column[rows] for role, column in self.observations.location.items()}

    def _sampler(self, field: Field, rows: Ints) -> Sampler:
        return Sampler(field, LEVEL_KINDS[self.observations.level_kind[rows[0]]], self.members)

    def interpolate(self, field: Field, rows: Ints, by_member: bool = False) -> Equivalents:
        """Interpolate a stored field to rows whose levels are of one kind.

        Each member's values are found if `by_member`, if members have levels of their own, or if
        the field is not in the state.
        """
        location, sampler = self.location(rows), self._sampler(field, rows)
        by_member |= self.by_member or field.start < 0
        if sampler.has_moving_levels and self.must_be_linear and not by_member:
            self.notices["mean_levels"] = (
                "The method or the inflation needs a linear H, so the levels of the ensemble's "
                "mean were used for all members."
            )
        by_member |= sampler.has_moving_levels and not self.must_be_linear
        columns = self.locator.columns(field, location)
        stencil, is_dry, values = sampler.sample(columns, location["level"], by_member)
        index: Array = stencil.index.astype(np.int32 if field.size < 2**31 else np.int64)
        return Equivalents(field, rows, Stencil(index, stencil.weight), values, is_dry=is_dry)

    def column(self, field: Field, rows: Ints) -> Equivalents:
        """Return where rows lie that observe whole columns: across, and on a level if they state one."""
        location = self.location(rows)
        stencil, has_level = self.locator.columns(field, location), ~np.isnan(location["level"])
        if len(some := np.flatnonzero(has_level)):
            levels = location["level"][some]
            on_level = self._sampler(field, rows).sample(stencil.rows(some), levels, False)[0]
            stencil = stencil.where(~has_level).with_rows(some, on_level)
        return Equivalents(field, rows, stencil)

    def equivalents(self, field: Field, left: Mask) -> Iterator[Equivalents]:
        """Yield H in parts, for rows of one variable. The first operator that takes a row serves it."""
        for operator in self.operators:
            taken = left & operator.takes(field, self)
            left = left & ~taken
            if taken.any():
                yield from operator.serve(field, taken, self)

    def at(self, rows: Ints, level_kind: Array | None = None, **moved: Floats) -> "Interpolator":
        """Return it for points that are copies of these rows, but for what is `moved` of them."""
        points = Observations.of(
            self.observations.value[rows],
            Covariance(constant(1.0, len(rows))),
            location=self.location(rows) | moved,
            level_kind=self.observations.level_kind[rows] if level_kind is None else level_kind,
        )
        cells = {name: column[rows] for name, column in self.cells.items()}
        return replace(self, observations=points, cells=cells)

    def _joined(self, parts: Sequence[Equivalents]) -> Equivalents:
        q = len(self.observations)
        stencil, offset, is_dry = Stencil.nowhere(q), np.zeros(q), np.zeros(q, np.bool_)
        values = None if parts[0].by_member is None else np.empty((self.members, q))
        for part in parts:
            stencil = stencil.with_rows(part.rows, part.stencil)
            offset[part.rows], is_dry[part.rows] = part.offset, part.is_dry
            if values is not None:
                values[:, part.rows] = part.by_member
        matrix = linear_H(parts, (q, self.size)) if values is None else None
        return Equivalents(parts[0].field, np.arange(q), stencil, values, matrix, offset, is_dry)

    def evaluated(self, *fields: Field) -> list[Equivalents]:
        """Return H of each field at all points: all as matrices, or else all by member."""
        every = np.ones(len(self.observations), np.bool_)
        by_field = [list(self.equivalents(field, every)) for field in fields]
        if len({part.by_member is None for parts in by_field for part in parts}) > 1:
            return replace(self, by_member=True).evaluated(*fields)
        return list(map(self._joined, by_field))


class GridOperator:
    """One way to find the model's equivalent of an observation. `OPERATORS` lists them."""

    at_once: ClassVar[int] = 1 << 17  # observations

    def variables(self, sources: Sources) -> list[Field]:
        """Return the further variables that it makes observable, each with the stored `parts`."""
        return []

    def read(self, field: Field, rows: Mask, columns: Columns) -> Cells:
        """Return what it needs of the tables' further columns, for the rows of this variable."""
        return {}

    def takes(self, field: Field, interpolator: Interpolator) -> Mask | bool:
        """Return which rows it serves, if they are of this variable."""
        raise NotImplementedError

    def serve(self, field: Field, taken: Mask, interpolator: Interpolator) -> Iterator[Equivalents]:
        """Yield H for the rows that it takes, a few at a time."""
        kinds = interpolator.observations.level_kind
        for kind in np.unique(kinds[taken]):
            rows: Array = np.flatnonzero(taken & (kinds == kind)).astype(np.int32)
            for start in range(0, len(rows), self.at_once):
                yield self.equivalents(field, rows[start : start + self.at_once], interpolator)

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        """Return H for some of those rows. Their levels are of one kind."""
        raise NotImplementedError
