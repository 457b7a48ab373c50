"""Thinning and superobs: observations that lie close together form a group, which has one leader.

The order of the rows plays no part.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dalib.core.errors import InputError, UnsupportedError, unknown_name
from dalib.core.types import Array, Floats, Ints
from dalib.kernels.grouping import find_leaders
from dalib.localization.channel import beside, rolled_up
from dalib.localization.geometry import EARTH_RADIUS, unit_vectors
from dalib.localization.locating import observed_points
from dalib.observations.checks.base import Check, Evidence, QualityControl, Spacing, Stage, Superobs
from dalib.observations.table import Observations, ObsStatus, hashes_of

_AT_ONCE = 1 << 13  # observations, which stay in the cache
_FAR = 1e12  # spacings: where an unknown level or time is put, beside the other unknown ones


@dataclass(frozen=True)
class _Locations:
    across: tuple[Floats, ...]  # each (p,); longitude and latitude on the sphere
    on_sphere: bool
    level: Floats | None  # in the units of `vertical_distance`
    level_kind: Array | None = None  # where the levels are not all of one kind


def _locations(observations: Observations, evidence: Evidence, spacing: Spacing) -> _Locations:
    """Return those that the files give, or for arrays those that localization measures."""
    if roles := observations.horizontal:
        location = observations.location
        across, on_sphere = tuple(location[role] for role in roles), roles == ("lon", "lat")
        if observations.height is not None:
            return _Locations(across, on_sphere, observations.height)
        return _Locations(across, on_sphere, location["level"], observations.level_kind)
    local, positions = evidence.localization, evidence.positions
    if positions is None or (positions.obs is None and positions.obs_index is None):
        detail = "qc.thinning or qc.superobs needs obs_coords or obs_index."
        raise InputError(detail, field="obs_coords")
    columns = tuple(observed_points(positions).T)
    on_sphere = local is not None and local.geometry == "sphere"
    is_vertical = spacing.vertical_distance or (local is not None and local.is_vertical)
    has_level = len(columns) > 2 if on_sphere else bool(is_vertical) and len(columns) > 1
    if has_level:
        return _Locations(columns[:-1], on_sphere, columns[-1])
    return _Locations(columns, on_sphere, None)


def _variables(evidence: Evidence) -> Ints | None:
    return None if evidence.positions is None else evidence.positions.variables.obs


def by_accuracy(observations: Observations, evidence: Evidence, rows: Ints) -> Ints:
    """Sort rows with the most accurate first, and otherwise by a hash of all that is known of each."""
    where = _locations(observations, evidence, evidence.qc.spacings[0])
    variance = observations.error.variance
    known = (*where.across, where.level, observations.hours, _variables(evidence), variance)
    keys = hashes_of(len(variance), [*known, observations.value])
    keys &= (1 << 43) - 1
    keys |= variance.view(np.int64) >> 43 << 43  # the exponent and nine more bits
    return rows[np.argsort(keys[rows])]


def _on_sphere(across: list[Floats], evidence: Evidence) -> Floats:
    (longitude, latitude), local, positions = across, evidence.localization, evidence.positions
    if local is None or positions is None or not local.channel:
        return unit_vectors(longitude, latitude)
    return rolled_up(beside(longitude, positions.middle(local.channel)), latitude, local.channel)


def _leaders(observations: Observations, evidence: Evidence, spacing: Spacing, rows: Ints) -> Ints:
    """Return the leader of each of `rows`, in which earlier ones are preferred."""
    where = _locations(observations, evidence, spacing)
    alike: list[Array | None] = [_variables(evidence), observations.channel]
    if not spacing.vertical_distance:
        alike += [where.level, where.level_kind]
    kinds = hashes_of(len(observations), alike)[rows]

    along = [(observations.hours, spacing.hours), (where.level, spacing.vertical_distance)]
    scaled = [(column, step) for column, step in along if column is not None and step]
    flat, distance = len(where.across), spacing.distance
    if where.on_sphere:
        flat, distance = 3, 2 * np.sin(min(distance / EARTH_RADIUS, np.pi) / 2)
    points = np.empty((len(rows), flat + len(scaled)))
    for start in range(0, len(rows), _AT_ONCE):
        some = rows[start : start + _AT_ONCE]
        across = [column[some] for column in where.across]
        horizontal = _on_sphere(across, evidence) if where.on_sphere else np.column_stack(across)
        parts = [horizontal / distance, *(column[some, None] / step for column, step in scaled)]
        points[start : start + len(some)] = np.nan_to_num(np.hstack(parts), nan=_FAR)
    return rows[find_leaders(points, kinds, flat)]


def _rules(
    qc: QualityControl, option: str, observations: Observations
) -> Iterator[tuple[int | None, Spacing]]:
    """Yield each spacing of `qc.thinning` or `qc.superobs`, with its variable or None for all."""
    field, given = f"qc.{option}", getattr(qc, option)
    if isinstance(given, Spacing):
        yield None, given
        return
    for name, spacing in (given or {}).items():
        if not observations.has_variables:
            detail = f"{field} by variable needs variable_names and obs_variable."
            raise InputError(detail, field=field)
        if name not in observations.names:
            detail = f"{field}: {unknown_name('variable', name, observations.names)}"
            raise InputError(detail, field=field, code="unknown_name")
        yield observations.names.index(name), spacing


def check_spacings(observations: Observations, evidence: Evidence) -> None:
    """Raise if the observations cannot be grouped as the options ask. This reads no members."""
    variables = []
    for option in ("thinning", "superobs"):
        for variable, spacing in _rules(evidence.qc, option, observations):
            variables.append(variable)
            field, level = f"qc.{option}", _locations(observations, evidence, spacing).level
            if spacing.hours and observations.hours is None:
                raise InputError(f"{field}.hours needs the observations' times.", field=field)
            if spacing.vertical_distance and level is None:
                detail = f"{field}.vertical_distance needs the observations' levels."
                raise InputError(detail, field=field)
    if len(set(variables)) < len(variables) or (None in variables and len(variables) > 1):
        detail = "qc.thinning and qc.superobs both apply to one variable. Give each by variable."
        raise UnsupportedError(detail, field="qc")


class Thinning(Check):
    """Keep the most accurate observation of each group."""

    stage = Stage.GROUPS
    option: ClassVar[str] = "thinning"
    outcome: ClassVar[str] = "It was thinned out"

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        leader, shares = observations.leader, observations.correlated_share
        assert leader is not None and shares is not None and evidence.ranked is not None
        for variable, spacing in _rules(evidence.qc, self.option, observations):
            applies = observations.is_open
            applies &= ~np.isnan(_locations(observations, evidence, spacing).across[0])
            if variable is not None:
                applies &= observations.variable == variable
            rows = evidence.ranked[applies[evidence.ranked]]
            leader[rows] = _leaders(observations, evidence, spacing, rows)
            if isinstance(spacing, Superobs):
                shares[rows] = spacing.correlated_share
            applies[rows] = leader[rows] != rows
            reason = f"{self.outcome}: the leader of its group lies within {spacing.distance:g}."
            observations.reject(applies, ObsStatus.THINNED, reason)


class Superobbing(Thinning):
    """Mark each group to be replaced by its mean, which takes the row of its leader."""

    option = "superobs"
    outcome = "It was merged into a superob"
