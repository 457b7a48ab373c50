"""A variable as it is drawn: a map or a line, which is a `Plane`, at one position along each other axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dalib.core.types import Array, Floats, Ints, Mask

MOST_LEVELS = 60  # that are listed, or that points of many heights are sorted into


At = Sequence[int]  # a position along each of a variable's steps


@dataclass(frozen=True)
class Step:
    """An axis to step along, or the levels of a list of points."""

    key: str  # "level", "time", or the axis's number
    axis: int | None
    label: str
    values: Floats
    texts: list[str]

    def nearest(self, values: Floats) -> Ints:
        order = np.argsort(self.values)
        return order[np.searchsorted(np.convolve(self.values[order], [0.5, 0.5])[1:-1], values)]


@dataclass(frozen=True)
class Plane:
    columns: Ints  # of the flat state
    locations: list[Array]  # one or two coordinates, which broadcast to the columns

    def columns_at(self, nodes: Ints) -> Ints:
        """The columns of nodes of the flattened plane. A node of -1 gives -1."""
        return np.where(nodes < 0, -1, self.columns.reshape(-1)[nodes] if self.columns.size else -1)


def _varying(values: Array) -> list[int]:
    return [axis for axis, length in enumerate(values.shape) if length > 1]


def wrapped(longitude: Array, centre: float) -> Floats:
    return (longitude - centre + 180) % 360 - 180 + centre


def degrees(value: float, role: str) -> str:
    value = round(float(wrapped(np.array(value), 0) if role == "lon" else value), 6)
    side = "" if abs(value) in (0, 180) else ("WE" if role == "lon" else "SN")[value > 0]
    return f"{abs(value):.9g}°{side}"


def _time_texts(hours: Floats, calendar: str) -> list[str]:
    from dalib.formats.times import texts_of

    return [text[:-3].replace("T", " ") + " UTC" for text in texts_of(hours, calendar)]


@dataclass(frozen=True)
class Variable:
    name: str
    columns: slice | Ints  # of the flat state
    shape: tuple[int, ...]
    coordinates: dict[str, Array]  # by role. Each has all axes, and broadcasts to the shape.
    across: tuple[str, ...]  # the roles that span a map, or the one along a line
    labels: dict[str, str] = field(default_factory=dict)  # by role, or by an axis's number
    units: str = ""
    standard_name: str = ""
    level_units: str = ""
    is_downward: bool = False  # whether larger levels lie lower
    calendar: str = "standard"
    gauges: tuple[int, list[str]] | None = None  # an axis of stations, and their ids
    is_one_number: bool = False  # it has no axis in its file
    derived_from: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def keywords(self) -> str:
        """The words by which its colours are chosen."""
        return f"{self.name} {self.standard_name} {self.units}".lower()

    @property
    def is_geographic(self) -> bool:
        return self.across == ("lon", "lat")

    @cached_property
    def _plane_axes(self) -> set[int]:
        """The axes that a plane spans. A nest that moves has other positions at each time."""
        axes = {axis for role in self.across for axis in _varying(self.coordinates[role])}
        return axes - set(_varying(self.coordinates.get("time", np.empty(0)))) or axes

    def _level_step(self, axis: int | None, values: Floats) -> Step:
        label, units = self.labels.get("level", "level"), self.level_units
        texts = [f"{value:.6g} {units}" if units else f"level {value:.6g}" for value in values]
        return Step("level", axis, label, values, texts)

    def _step(self, axis: int) -> Step:
        for role in ("time", "level"):
            coordinate = self.coordinates.get(role, np.empty(0))
            others = [other for other in _varying(coordinate) if other not in self._plane_axes]
            if others[:1] == [axis]:
                values = np.moveaxis(coordinate, axis, 0).reshape(self.shape[axis], -1).mean(axis=1)
                if role == "level":
                    return self._level_step(axis, values)
                return Step(role, axis, "time", values, _time_texts(values, self.calendar))
        label, count = self.labels.get(str(axis), f"axis {axis}"), self.shape[axis]
        names = self.gauges[1] if self.gauges and self.gauges[0] == axis else range(count)
        texts = [f"{label} {name}" for name in names]
        return Step(str(axis), axis, label, np.arange(float(count)), texts)

    @cached_property
    def steps(self) -> list[Step]:
        others = (a for a, n in enumerate(self.shape) if n > 1 and a not in self._plane_axes)
        steps, level = list(map(self._step, others)), self.coordinates.get("level")
        if len(self.shape) == 1 and level is not None and "level" not in self.across:
            values = np.unique(level[~np.isnan(level)])
            if len(values) > 1 and not steps and self.gauges is None:
                return [self._level_step(None, values[:: 1 + (len(values) - 1) // MOST_LEVELS])]
        return steps

    @property
    def level(self) -> int | None:
        """Which of the steps is the vertical."""
        return next((i for i, step in enumerate(self.steps) if step.key == "level"), None)

    def broadcast(self, role: str) -> Array:
        return np.broadcast_to(self.coordinates[role], self.shape)

    def subset(self, name: str, chosen: Mask) -> "Variable":
        """Some columns of this variable, which must be the whole state."""
        columns = np.flatnonzero(chosen)
        taken = {role: self.broadcast(role).reshape(-1)[columns] for role in self.coordinates}
        return replace(self, name=name, columns=columns, shape=columns.shape, coordinates=taken)

    def in_state(self, positions: Ints) -> Ints:
        columns = self.columns
        return positions + columns.start if isinstance(columns, slice) else columns[positions]

    def plane(self, at: At) -> Plane:
        if self.steps and self.steps[0].axis is None:
            here = np.flatnonzero(self.steps[0].nearest(self.coordinates["level"]) == at[0])
            return Plane(self.in_state(here), [self.broadcast(r)[here] for r in self.across])
        fixed = {step.axis: position for step, position in zip(self.steps, at, strict=True)}

        def cut(values: Array) -> Array:
            chosen = (
                slice(None) if axis in self._plane_axes else min(fixed.get(axis, 0), length - 1)
                for axis, length in enumerate(values.shape)
            )
            return np.atleast_1d(values[tuple(chosen)])

        indices = map(cut, np.indices(self.shape, sparse=True))
        positions = sum(i * math.prod(self.shape[axis + 1 :]) for axis, i in enumerate(indices))
        locations = [cut(self.coordinates[role]) for role in self.across]
        return Plane(self.in_state(np.asarray(positions)), locations)

    def described(self, at: At, without: str = "") -> str:
        """The plane in words, such as ", 850 hPa, 2024-03-01 06:00 UTC"."""
        pairs = zip(self.steps, at, strict=True)
        texts = [step.texts[position] for step, position in pairs if step.key != without]
        if (time := self.coordinates.get("time")) is not None and time.size == 1:
            texts += _time_texts(time.reshape(1), self.calendar) if np.isfinite(time).all() else []
        return "".join(f", {text}" for text in texts)
