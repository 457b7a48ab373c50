"""Carry an ensemble and its observations into the space where they are more Gaussian, and back."""

from dataclasses import dataclass

import numpy as np

from dalib.anamorphosis.maps import Map, domain, fit
from dalib.anamorphosis.options import (
    AnyAnamorphosis,
    AnyBounds,
    Bounds,
    Empirical,
    Logit,
    Transform,
)
from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.types import Floats, Ints, Mask
from dalib.localization.geometry import Variables
from dalib.observations.operators import Operator

_NODES = np.linspace(-7, 7, 113)[:, None]  # standard deviations, for quadrature


@dataclass(frozen=True)
class Part:
    """The columns of one variable, or of the whole state, and what is asked for them."""

    name: str  # for messages
    columns: Ints
    transform: Transform | None
    bounds: Bounds
    covariate: Ints  # the column that holds each one's covariate

    def refuse(self, values: Floats, outside: Mask, cause: str, way_out: str) -> None:
        if outside.any():
            member, column = np.argwhere(outside)[0]
            raise InputError(
                f"Member {member} of {self.name} is {values[member, column]:.6g} at position {column}, "
                f"{cause}, as are {outside.sum() - 1} other values. {way_out}",
                field="background",
                code="out_of_bounds",
            )


def find_parts(
    anamorphosis: AnyAnamorphosis | None, bounds: AnyBounds | None, variables: Variables, size: int
) -> list[Part]:
    def columns_of(name: str, option: str) -> Ints:
        return np.flatnonzero(variables.state == variables.position(name, option))

    for option, given in (("anamorphosis", anamorphosis), ("bounds", bounds)):
        for name in given if isinstance(given, dict) else ():
            columns_of(name, option)
    parts = []
    for name in variables.names or ("",):
        transform = anamorphosis.get(name) if isinstance(anamorphosis, dict) else anamorphosis
        limits = bounds.get(name) if isinstance(bounds, dict) else bounds
        if transform is None and limits is None:
            continue
        limits, shown = (
            limits or Bounds(),
            f"the variable {quoted(name)}" if name else "the background",
        )
        if isinstance(transform, Logit) and not np.isfinite(limits.range).all():
            raise UnsupportedError(
                f"The logit of {shown} needs bounds, lower and upper.", field="anamorphosis"
            )
        columns = covariate = columns_of(name, "bounds") if name else np.arange(size)
        if isinstance(transform, Empirical) and transform.covariate is not None:
            covariate = columns_of(transform.covariate, "anamorphosis")
            if len(covariate) != len(columns):
                raise InputError(
                    f"The covariate of {shown} must lie on the same grid.", field="anamorphosis"
                )
        parts.append(Part(shown, columns, transform, limits, covariate))
    return parts


def within_bounds(parts: list[Part], members: Floats, valid: Mask) -> Floats:
    """A float64 copy of the members, checked against their bounds and transforms."""
    members = np.array(members, np.float64)
    for part in parts:
        values, counted, (lower, upper) = (
            members[:, part.columns],
            valid[part.columns],
            part.bounds.range,
        )
        if part.bounds.clip_background:
            values = members[:, part.columns] = np.where(
                counted, np.clip(values, lower, upper), values
            )
        # float32 cannot hold a bound such as 0.1 exactly, so its nearest value counts as on it.
        lowest, highest = min(lower, float(np.float32(lower))), max(upper, float(np.float32(upper)))
        way_out = "Set bounds.clip_background to move them to the bound."
        part.refuse(
            values, counted & ((values < lowest) | (values > highest)), "beyond its bounds", way_out
        )
        if part.transform is not None:
            lower, upper = domain(part.transform, part.bounds.range)
            way_out = (
                "Give log an offset, widen the bounds of logit, or use the 'empirical' transform."
            )
            outside = counted & ((values <= lower) | (values >= upper))
            part.refuse(values, outside, f"where {part.transform.name} has no value", way_out)
    return members


def clip(parts: list[Part], members: Floats, valid: Mask) -> int:
    """Hold members to their bounds, in place. Returns how many values that moved."""
    moved = 0
    for part in parts:
        columns = part.columns[valid[part.columns]]
        values = members[:, columns]
        members[:, columns] = held = np.clip(values, *part.bounds.range)
        moved += int((held != values).sum())
    return moved


def averages_of(part: Part, operator: Operator, size: int) -> Mask:
    """The observations that are a value of this part, or an average of some."""
    inside = np.zeros(size)
    inside[part.columns] = 1
    return operator.averages & (np.abs(operator(inside) - 1) < 1e-9)


class Warp:
    """The maps for one ensemble whose n columns are followed by one for each observation.

    An observation that averages a transformed variable is transformed with it.
    """

    def __init__(
        self, parts: list[Part], members: Floats, valid: Mask, size: int, operator: Operator | None
    ) -> None:
        self._size, self._maps = size, list[tuple[Ints, Map]]()
        mean = np.where(valid, members.mean(axis=0), 0.0)
        for part in parts:
            if part.transform is None:
                continue
            columns, covariate = part.columns, np.zeros(len(mean))
            covariate[columns] = mean[part.covariate]
            if operator is not None:
                columns = np.append(
                    columns, size + np.flatnonzero(averages_of(part, operator, size))
                )
                covariate[size:] = operator(covariate[:size])
            columns = columns[valid[columns]]
            self._maps.append(
                (
                    columns,
                    fit(part.transform, part.bounds.range, members[:, columns], covariate[columns]),
                )
            )

    def forward(self, members: Floats) -> None:
        for columns, mapping in self._maps:
            members[:, columns] = mapping.forward(members[:, columns], np.arange(len(columns)))

    def inverse(self, members: Floats) -> None:
        for columns, mapping in self._maps:
            members[:, columns] = mapping.inverse(members[:, columns], np.arange(len(columns)))

    def observations(
        self, values: Floats, variance: Floats, mean: Floats, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Gaussian observations in the transformed space that do there what the real ones would.

        `mean` and `spread` are the transformed background's, at the observations. Each observation
        is replaced by the one that gives the true posterior mean and variance of its own column. So
        it may lie beyond the bounds, and its error need not be small.
        """
        values, variance = values.copy(), variance.copy()
        for columns, mapping in self._maps:
            at = np.flatnonzero(columns >= self._size)
            at = at[
                (spread[columns[at] - self._size] > 0) & ~np.isnan(values[columns[at] - self._size])
            ]
            for piece in np.array_split(at, 1 + len(at) // 2048):
                o = columns[piece] - self._size
                values[o], variance[o] = _matched(
                    mapping, piece, values[o], variance[o] ** 0.5, mean[o], spread[o]
                )
        return values, variance


def _matched(
    mapping: Map, at: Ints, y: Floats, std: Floats, mean: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    def moments(*nodes: Floats) -> tuple[Floats, Floats]:
        z = np.sort(np.vstack(nodes), axis=0)
        cost = ((z - mean) / spread) ** 2 + ((mapping.inverse(z, at) - y) / std) ** 2
        mass = np.exp((cost.min(axis=0) - cost) / 2) * np.gradient(z, axis=0)
        centre = (mass * z).sum(axis=0) / mass.sum(axis=0)
        return centre, np.sqrt((mass * (z - centre) ** 2).sum(axis=0) / mass.sum(axis=0))

    # The posterior lies near the prior, near the observation, or on the way between them.
    likely = mapping.forward(y + std * _NODES, at)
    likely = np.where(np.isfinite(likely), likely, mean)
    between = mean + (likely[len(likely) // 2] - mean) * (_NODES + 7) / 14
    centre, width = moments(mean + spread * _NODES, likely, between)
    for _ in range(2):
        width = np.maximum(width, 1e-12 * (spread + np.abs(centre)))
        centre, width = moments(centre + 1.5 * width * _NODES)
    # A Gaussian observation can only narrow the ensemble.
    kept = np.clip((width / spread) ** 2, 1e-24, 1 - 1e-6)
    return mean + (centre - mean) / (1 - kept), spread**2 * kept / (1 - kept)
