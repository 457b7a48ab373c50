"""What an observation operator is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dalib.core.types import Array, Floats, Ints, Mask
from dalib.grids.field import Field, Quantity
from dalib.grids.interpolation.horizontal import Locator
from dalib.grids.interpolation.vertical import Sampler, weighted
from dalib.grids.reading.describing import Describer
from dalib.observations.interpolation import Stencil
from dalib.observations.table import LEVEL_KINDS, Observations


@dataclass(frozen=True)
class Equivalents:
    """The model's equivalents of r observations of one variable.

    The stencil says which values of the field each one reads, and with which weights. That is all
    of H unless `by_member` is given, and the stencil then only says where they lie.
    """

    field: Field
    rows: Ints
    stencil: Stencil  # positions in the field, or in the first part of a derived one
    by_member: Floats | None = None  # (k, r)
    terms: int = 1  # of a sum, which the stencil's weights then add up to

    def of(self, values: Floats) -> Floats:
        """Return, at the observations, values that broadcast to the field's shape; NaN outside."""
        index = tuple(self.field.index_of(self.stencil.index).values())
        return self._weighted(np.broadcast_to(values, self.field.shape)[index])

    def of_quantity(self, quantity: Quantity) -> Floats:
        return self._weighted(self.field.here(quantity).at(self.field.index_of(self.stencil.index)))

    def _weighted(self, values: Floats) -> Floats:
        mean = weighted(self.stencil.weight, values) / self.terms
        return np.where(self.stencil.inside, mean, np.nan)


@dataclass(frozen=True)
class Interpolator:
    """What an operator works with: the observations, and the means to bring a field to them."""

    observations: Observations
    members: int
    locator: Locator
    must_be_linear: bool  # as some methods and kinds of inflation need H to be
    notices: dict[str, str]

    def interpolate(self, field: Field, rows: Ints, by_member: bool = False) -> Equivalents:
        """Interpolate a stored field to rows whose levels are of one kind.

        Each member's values are found if `by_member`, or if members have levels of their own.
        """
        location = {role: column[rows] for role, column in self.observations.location.items()}
        sampler = Sampler(field, LEVEL_KINDS[self.observations.level_kind[rows[0]]], self.members)
        if sampler.has_moving_levels and self.must_be_linear and not by_member:
            self.notices["mean_levels"] = (
                "The method or the inflation needs a linear H, so the levels of the ensemble's "
                "mean were used for all members."
            )
        by_member |= sampler.has_moving_levels and not self.must_be_linear
        columns = self.locator.columns(field, location)
        stencil, values = sampler.sample(columns, location["level"], by_member)
        index: Array = stencil.index.astype(np.int32 if field.size < 2**31 else np.int64)
        return Equivalents(field, rows, Stencil(index, stencil.weight), values)


class GridOperator:
    """One way to find the model's equivalent of an observation. `OPERATORS` lists them."""

    def variables(
        self, stored: Sequence[Field], describer: Describer, wanted: set[str]
    ) -> list[Field]:
        """Return the further variables that it makes observable, each with the stored `parts`.

        `wanted` has, in lower case, all names in the request that may be a variable's.
        """
        return []

    def takes(self, field: Field, observations: Observations) -> Mask | bool:
        """Return which rows it serves, if they are of this variable."""
        raise NotImplementedError

    def equivalents(self, field: Field, rows: Ints, interpolator: Interpolator) -> Equivalents:
        """Return H for some of the rows that it takes. Their levels are of one kind."""
        raise NotImplementedError
