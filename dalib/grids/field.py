"""One variable of a member: where it lies in the flat state, and its coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from dalib.core.types import Floats


@dataclass(frozen=True)
class Coordinate:
    values: Floats  # has the field's axes, with length 1 on those that it does not vary along
    units: str  # for time: the calendar, and the values are hours since 1970

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, length in enumerate(self.values.shape) if length > 1)


@dataclass(frozen=True)
class Field:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    start: int
    coordinates: dict[str, Coordinate]  # by role: lon, lat, x, y, level, time
    units: str = ""
    standard_name: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def horizontal(self) -> tuple[str, ...]:
        """The roles of its horizontal coordinates."""
        if {"lon", "lat"} <= self.coordinates.keys():
            return "lon", "lat"
        return tuple(role for role in ("x", "y") if role in self.coordinates)

    def everywhere(self, role: str) -> Floats:
        return np.broadcast_to(self.coordinates[role].values, self.shape).reshape(-1)
