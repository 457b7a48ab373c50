"""The background's layout, and what stands for its members and coordinates where files hold them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.errors import InputError, NumericalError
from dalib.core.types import ALL, Array, Floats, Ints, Mask, Some

GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and follow no grid's period


def positions_of(columns: Some, size: int) -> Ints:
    return np.arange(*columns.indices(size)) if isinstance(columns, slice) else columns


def by_part(positions: Ints, sizes: Sequence[int]) -> Iterator[tuple[int, slice, Ints]]:
    """Split ascending positions over parts side by side: yield each part, those in it, and where."""
    starts = np.cumsum([0, *sizes])
    bounds = np.searchsorted(positions, starts).tolist()
    for part in range(len(sizes)):
        if len(inside := positions[bounds[part] : bounds[part + 1]]):
            yield part, slice(bounds[part], bounds[part + 1]), inside - starts[part]


def _unique(values: Ints) -> tuple[Ints, Ints]:
    """Return `np.unique` with its inverse, without sorting where the values lie close together."""
    least, span = values.min(), np.ptp(values) + 1
    if span > 4 * len(values):
        return np.unique(values, return_inverse=True)
    present = np.zeros(span, np.bool_)
    present[values - least] = True
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[values - least]


@dataclass(frozen=True)
class Coast:
    """Which of m columns are kept, and what all members hold in the others, which are land."""

    is_kept: Mask
    values: Array  # (m,): those of the first member
    stored: Array  # (m,): the same as its file has them, with fill values for NaN

    def with_land(self, kept: Array) -> Array:
        """Return a member's values in all columns, from those in the kept ones."""
        whole = self.values.copy()
        whole[self.is_kept] = kept
        return whole

    def widened(self, field: Floats) -> Floats:
        """Return a field with NaN on land."""
        whole = np.full(len(self.is_kept), np.nan)
        whole[self.is_kept] = field
        return whole


class Members(ABC):
    """An ensemble whose values are read from files when they are asked for."""

    shape: tuple[int, ...]  # with the members first
    dtype: np.dtype[Any]

    @abstractmethod
    def take(self, columns: Some, members: slice = ALL) -> Array:
        """(members, columns) of the flat state, in C order. The columns ascend."""

    @abstractmethod
    def take_sea(
        self, columns: Ints, find_land: Callable[[Array, slice], Mask]
    ) -> tuple[Array, Coast]:
        """Take all members, without the columns of land in which they store the very same.

        `find_land` is given the first member's values in a span of the columns, and that span.
        """


@dataclass(frozen=True)
class Points:
    """The positions (n, d) of some variables' values, from coordinates that broadcast to their shapes."""

    shapes: list[tuple[int, ...]]
    coordinates: list[list[Floats]]  # for each variable, those across and then any height
    across: int

    def __len__(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __getitem__(self, columns: Some) -> Floats:
        points, repeats = self.distinct(columns)
        return points[repeats]

    def distinct(self, columns: Some) -> tuple[Floats, Ints]:
        """Their points, with fewer of those that repeat along a first axis, and which each column has."""
        positions, order = positions_of(columns, len(self)), ALL
        if (positions[1:] < positions[:-1]).any():
            positions, order = np.unique(positions, return_inverse=True)  # type: ignore[assignment]
        points = [np.empty((0, len(self.coordinates[0])))]
        repeats = np.empty(len(positions), np.int64)
        for part, rows, within in by_part(positions, list(map(math.prod, self.shapes))):
            shape, coordinates = self.shapes[part] or (1,), self.coordinates[part]
            lengths = np.broadcast_shapes((1,) * len(shape), *(v.shape for v in coordinates))
            first = next((axis for axis, n in enumerate(lengths) if n > 1), len(shape))
            within, repeats[rows] = _unique(within % math.prod(shape[first:]))
            repeats[rows] += sum(map(len, points))
            index = np.unravel_index(within, shape)
            points.append(np.column_stack([np.broadcast_to(v, shape)[index] for v in coordinates]))
        return np.concatenate(points).astype(np.float64, copy=False), repeats[order]

    def extents(self) -> Ints:
        """Each variable's shape as (outer, places, inner): the position across changes with `places`.

        Where it changes along axes that are not neighbours, only the first of them count.
        """
        extents = []
        for shape, coordinates in zip(self.shapes, self.coordinates, strict=True):
            lengths = np.broadcast_shapes(*(v.shape for v in coordinates[: self.across]))
            varies = [length > 1 for length in lengths] + [False]
            first = varies.index(True) if any(varies) else 0
            stop = varies.index(False, first)
            extents.append([math.prod(s) for s in (shape[:first], shape[first:stop], shape[stop:])])
        return np.array(extents, np.int64)


Factor = tuple[tuple[int, ...], Floats]
"""Some axes of a variable, and an array that has just those."""


@dataclass(frozen=True)
class Weights:
    """What each value of one variable weighs: the product of some factors, or 1 with none."""

    start: int  # of the variable, in the flat state
    shape: tuple[int, ...]
    factors: list[Factor]

    def at(self, positions: Ints) -> Floats:
        within, shape, weights = positions - self.start, self.shape, np.ones(len(positions))
        for axes, values in self.factors:
            weights *= values[tuple(within // math.prod(shape[a + 1 :]) % shape[a] for a in axes)]
        return weights


@dataclass(frozen=True)
class Layout:
    given: tuple[int, ...]  # the shape of the background
    axis: int  # of its members
    dtype: np.dtype[Any]  # of the analysis

    @classmethod
    def of(cls, background: Array | Members, member_axis: int, fewest: int = 2) -> "Layout":
        shape = background.shape
        if not -len(shape) <= member_axis < len(shape):
            raise InputError(
                f"background has shape {shape}, which has no axis {member_axis} for the members.",
                field="member_axis" if shape else "background",
            )
        floats = background.dtype.kind == "f"
        dtype = background.dtype.newbyteorder("=") if floats else np.dtype(np.float64)
        layout = cls(shape, member_axis % len(shape), dtype)
        if layout.members < fewest:
            raise InputError(
                f"background has shape {shape}, so {layout.members} member along axis "
                f"{member_axis}, but an ensemble needs at least {fewest}. Members go along the first "
                "axis; set member_axis to -1 if they are columns.",
                field="background",
            )
        if layout.size == 0:
            raise InputError(f"background has shape {shape}: no values.", field="background")
        return layout

    @property
    def members(self) -> int:
        return self.given[self.axis]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return self.given[: self.axis] + self.given[self.axis + 1 :]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def read_as(self) -> type[np.floating[Any]]:
        return np.float32 if self.dtype.itemsize <= 4 else np.float64

    def mismatch(self, field: str, what: str, size: int, hint: str = "") -> InputError:
        """The error for an array that calls for members of `size` values."""
        detail = (
            f"background has shape {self.given} and {what}, but a member has {self.size} values."
        )
        other = len(self.given) - 1 if self.axis == 0 else 0
        turned = math.prod(self.given) // self.given[other]  # a member's size along that axis
        if size == turned or self.size < size < turned:
            detail += (
                " Members go along the first axis; set member_axis to -1 if they are columns."
                if other
                else " Leave member_axis out if the members go along the first axis."
            )
        return InputError(f"{detail} {hint}".strip(), field=field)

    def flatten(self, background: Array) -> Array:
        """(k, n) in C order, as float32 or float64. Copies only where it must."""
        members = np.ascontiguousarray(np.moveaxis(background, self.axis, 0), self.read_as)
        return members.reshape(self.members, self.size)

    def rounded(self, members: Floats) -> Array:
        """In the caller's float type again, and in C order."""
        try:
            with np.errstate(over="raise"):
                return np.ascontiguousarray(members, self.dtype)
        except FloatingPointError:
            raise NumericalError(
                f"The analysis has values beyond the range of {self.dtype}. Check the units of the "
                "observations, or send the background as float64."
            ) from None

    def restore(self, members: Array) -> Array:
        """From (k, n) to the caller's shape."""
        shaped = members.reshape(self.members, *self.shape)
        return np.ascontiguousarray(np.moveaxis(shaped, 0, self.axis))
