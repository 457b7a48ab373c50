"""H of a request's tables, from the operators of its grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.analysis.observe import observed_members
from dalib.analysis.problem import Ensemble, ObservationOperator
from dalib.analysis.system import needs_linear_H
from dalib.core.errors import UnsupportedError, quoted
from dalib.core.types import Mask
from dalib.files.options import RequestOptions
from dalib.grids.field import Field
from dalib.grids.interpolation.horizontal import Locator
from dalib.grids.matching.locations import locate_by_index
from dalib.grids.operators import OPERATORS, find_equivalents
from dalib.grids.operators.base import Cells, Equivalents, Interpolator, linear_H
from dalib.observations.operators import Matrix
from dalib.observations.table import Observations, ObsStatus


@dataclass(frozen=True)
class ModelEquivalents:
    """Where the request brings its own H, these only serve to locate the observations."""

    observations: Observations  # after the checks on the table
    fields: Sequence[Field]
    members: int
    locator: Locator
    options: RequestOptions
    notices: dict[str, str]
    makes_H: bool
    cells: dict[int, Cells]

    @cached_property
    def parts(self) -> list[Equivalents]:
        options, adaptive = self.options, self.options.inflation.adaptive
        # An adaptive field of inflation passes exactly through a linear H.
        wants_linear = needs_linear_H(options) or (adaptive and adaptive.kind == "field")
        must_be_linear = bool(wants_linear and self.makes_H)
        # An offset cannot be taken from the observations if their errors multiply them.
        by_member = bool(options.operators) and options.obs_error.name == "lognormal"
        interpolator = Interpolator(
            self.observations,
            self.members,
            max(each.columns.stop for each in self.fields if not each.parts),
            self.locator,
            OPERATORS,
            self.notices,
            must_be_linear,
            by_member and not must_be_linear,
        )
        locate_by_index(self.observations, self.fields)
        parts = find_equivalents(self.fields, interpolator, self.cells)
        if shifted := [part for part in parts if np.any(part.offset)]:
            self._correct(shifted)
        return parts

    def _correct(self, parts: list[Equivalents]) -> None:
        """H stays linear, and what it would add is taken from the observations."""
        observations, options = self.observations, self.options
        observations.correction = observations.correction.copy()
        for part in parts:
            if part.field.operator and (
                options.obs_operator or options.obs_error.name == "lognormal"
            ):
                cause = (
                    "obs_operator" if options.obs_operator else "lognormal errors and a linear H"
                )
                detail = (
                    f"H of {quoted(part.field.name)} has an offset, which does not suit {cause}."
                )
                raise UnsupportedError(detail, field="operators")
            observations.correction[part.rows] += part.offset

    def inside(self) -> Mask:
        if not self.makes_H:
            return self.observations.is_open
        inside = np.zeros(len(self.observations), np.bool_)
        for part in self.parts:
            inside[part.rows] = part.stencil.inside
        return inside

    def reject_outside(self) -> None:
        is_outside = self.observations.is_open & ~self.inside()
        reason = "It lies outside the model's domain."
        self.observations.reject(is_outside, ObsStatus.OUTSIDE_DOMAIN, reason)

    def operator(self, ensemble: Ensemble) -> ObservationOperator:
        """Return a matrix if all of H is linear, and else H as applied to the members."""
        H = Matrix(linear_H(self.parts, (len(self.observations), ensemble.layout.size)))
        if not (nonlinear := [part for part in self.parts if part.by_member is not None]):
            return ObservationOperator(H)
        if cause := needs_linear_H(self.options):
            name = quoted(next(part.field.name for part in nonlinear if part.field.parts))
            detail = f"{name} is derived from the state, but {cause} needs a linear H."
            raise UnsupportedError(detail, field="observations")
        applied = np.stack(list(observed_members(ensemble, H)))
        for part in nonlinear:
            applied[:, part.rows] = part.by_member
        self.reject_outside()
        applied[:, ~self.inside()] = np.nan
        return ObservationOperator(applied=applied)
