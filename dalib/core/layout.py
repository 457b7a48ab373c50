"""The background's layout: from the caller's shape and type to (k, n) and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.deferred import Members
from dalib.core.errors import InputError, NumericalError
from dalib.core.types import Array, Floats


@dataclass(frozen=True)
class Layout:
    given: tuple[int, ...]
    axis: int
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
