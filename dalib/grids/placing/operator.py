"""H for observations of gridded variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dalib.core.deferred import Members
from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints, Mask
from dalib.formats.tables.options import LEVEL_KINDS
from dalib.grids.field import Field
from dalib.grids.placing.across import Interpolation, Locator
from dalib.grids.placing.sampling import Sampler, check_placeable, weighted
from dalib.grids.quantities import Quantity
from dalib.grids.stations import Stations
from dalib.observations import interpolation
from dalib.observations.interpolation import Stencil
from dalib.observations.operators import Matrix

_AT_ONCE = 1 << 17  # observations


@dataclass(frozen=True)
class Group:
    """Some observations of one field, and its values that they read on the mean's levels."""

    field: Field
    rows: Ints
    stencil: Stencil  # positions in the field, or in the first part of a derived one
    observed: Floats | None = None  # (k, rows), where the stencil is not all of H

    def of(self, values: Floats) -> Floats:
        """Values that broadcast to the field's shape, at the observations; NaN outside."""
        index = tuple(self.field.index_of(self.stencil.index).values())
        return self._weighted(np.broadcast_to(values, self.field.shape)[index])

    def of_quantity(self, quantity: Quantity) -> Floats:
        return self._weighted(self.field.here(quantity).at(self.field.index_of(self.stencil.index)))

    def _weighted(self, values: Floats) -> Floats:
        return np.where(self.stencil.inside, weighted(self.stencil.weight, values), np.nan)


def _check_positions(field: Field, stations: Stations, rows: Ints) -> None:
    for part in field.parts or (field,):
        check_placeable(part)
    given = [roles for roles in (field.horizontal, field.plane) if roles]
    is_placed = any(
        all(np.isfinite(stations.place[r][rows]).any() for r in roles) for roles in given
    )
    if given and not (is_placed or field.gauges):
        raise InputError(
            f"{quoted(field.name)} lies on {' and '.join(field.horizontal)}, but its observations "
            "give no such position.",
            field="observations",
        )


class Placement:
    """With `own_levels`, H uses each member's where they depend on the state, and is then not linear."""

    def __init__(
        self,
        fields: Sequence[Field],
        stations: Stations,
        members: int,
        chosen: Interpolation,
        own_levels: bool,
        notices: dict[str, str],
    ) -> None:
        self._stations, self._members, self._own_levels = stations, members, own_levels
        self._locator, self._notices = Locator(chosen, notices), notices
        self._size = max(field.columns.stop for field in fields if not field.parts)
        self.groups = [g for i, field in enumerate(fields) for g in self._groups(i, field)]

    def _groups(self, position: int, field: Field) -> Iterator[Group]:
        stations = self._stations
        index, own = stations.index, (stations.field == position) & stations.is_open
        if len(rows := np.flatnonzero(own & (index >= field.start) & (index < field.columns.stop))):
            yield Group(field, rows, Stencil.of_points(index[rows].astype(np.int64) - field.start))
        own &= np.isnan(index)
        levels = stations.place["level"][own]
        spread = np.fmax.reduce(levels, initial=-np.inf) - np.fmin.reduce(levels, initial=np.inf)
        if "level" not in field.coordinates and spread > 0:
            self._notices["level_ignored"] = (
                f"{quoted(field.name)} has no vertical coordinate, so the levels of its observations "
                "were not used."
            )
        if field.caution and own.any():
            self._notices["observed_as_stored"] = f"{quoted(field.name)} {field.caution}"
        for kind in np.unique(stations.level_kind[own]):
            rows = np.flatnonzero(own & (stations.level_kind == kind))
            _check_positions(field, stations, rows)
            for start in range(0, len(rows), _AT_ONCE):
                yield self._group(field, rows[start : start + _AT_ONCE].astype(np.int32), kind)

    def _group(self, field: Field, rows: Ints, kind: int) -> Group:
        place = {role: at[rows] for role, at in self._stations.place.items()}
        stencils, values = [], []
        for part in field.parts or (field,):
            sampler = Sampler(part, LEVEL_KINDS[kind], self._members)
            if sampler.has_own_levels and not (self._own_levels or field.parts):
                self._notices["mean_levels"] = (
                    "The method or the inflation needs a linear H, so the levels of the ensemble's "
                    "mean were used for all members."
                )
            by_member = bool(field.parts) or (sampler.has_own_levels and self._own_levels)
            stencil, observed = sampler.sample(
                self._locator.columns(part, place), place["level"], by_member
            )
            stencils.append(stencil)
            values.append(observed)
        inside = np.all([stencil.inside for stencil in stencils], axis=0)
        first = stencils[0].where(inside)
        first = Stencil(
            first.index.astype(np.int32 if field.size < 2**31 else np.int64), first.weight
        )
        return Group(field, rows, first, field.combine(*values) if field.combine else values[0])

    @property
    def is_linear(self) -> bool:
        return all(group.observed is None for group in self.groups)

    @property
    def inside(self) -> Mask:
        inside = np.zeros(len(self._stations.value), np.bool_)
        for group in self.groups:
            inside[group.rows] = group.stencil.inside
        return inside

    def matrix(self) -> csr_array:
        """Of the linear groups. An observation outside the domain has an empty row."""
        stencils = [(g.rows, g.stencil, g.field.start) for g in self.groups if g.observed is None]
        return interpolation.as_matrix(stencils, (len(self._stations.value), self._size))

    def observed(self, background: Members) -> Floats:
        """H of each member (k, p), with NaN where it has no value."""
        H = self.matrix()
        columns, part = Matrix(H).compact()
        observed = part(background.take(columns))
        for group in self.groups:
            if group.observed is not None:
                observed[:, group.rows] = group.observed
        return np.where(self.inside, observed, np.nan)
