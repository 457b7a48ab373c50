"""Where an analysis's values and observations lie, for drawing.

A variable is shown as a map or a line, which is a `Plane`, at one position along each other axis.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.plots.chart import with_units

MOST_LEVELS = 60  # that are listed, or that points of many heights are sorted into
TITLES = {
    "increment": "Increment",
    "background": "Background mean",
    "analysis": "Analysis mean",
    "spread": "Analysis spread",
}
_LABELS = {"lon": "longitude (°E)", "lat": "latitude (°N)", "x": "x", "y": "y"}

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


@dataclass(frozen=True)
class Located:
    """Some observations of one variable, with their locations."""

    rows: Ints
    location: dict[str, Floats]  # by role, or by an axis's number

    def some(self, chosen: Mask) -> "Located":
        return Located(self.rows[chosen], {key: x[chosen] for key, x in self.location.items()})


def _by_index(indices: Sequence[Array]) -> dict[str, Array]:
    """The last axis runs across the page, and the first of three or more is the level."""
    across = dict(zip("xy", indices[::-1], strict=False))
    return across | ({"level": indices[0]} if len(indices) > 2 else {})


def _index_axes(dims: Sequence[str], shape: tuple[int, ...]) -> tuple[Any, Any, dict[str, str]]:
    """The `coordinates`, `across` and `labels` of a variable that has no coordinates of its own."""
    labels = {role: f"index along {dim}" for role, dim in zip("xy", dims[::-1], strict=False)}
    return _by_index(np.indices(shape, np.float64, sparse=True)), tuple(labels), labels


def _across(coordinates: Mapping[str, Array], has_gauges: bool) -> tuple[str, ...]:
    pairs = (pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= coordinates.keys())
    spread = [role for role, values in coordinates.items() if values.size > 1]
    roles = next(pairs, None) or tuple(role for role in _LABELS if role in coordinates)[:1]
    roles = roles if set(roles) & set(spread) else ()
    if "time" in spread and (has_gauges or not roles):
        return ("time",)
    return roles or (("level",) if "level" in spread else ())


def _of_file(field: Mapping[str, Any], coordinates: dict[str, Array]) -> Variable:
    units, shape = field["coordinates"], tuple(field["shape"]) or (1,)
    coordinates = {role: np.atleast_1d(values) for role, values in coordinates.items()}
    level_units = units.get("level", "")
    if level_units in ("1", "level") or len(level_units) > 9:  # such as hybrid_sigma_pressure
        level_units = ""
    vertical, is_downward = field.get("vertical") or ("level", level_units.endswith(("Pa", "bar")))
    labels = _LABELS | {role: with_units(role, units.get(role)) for role in "xy"}
    labels |= {str(axis): dim for axis, dim in enumerate(field["dims"])}
    across = _across(coordinates, bool(gauges := field.get("gauges")))
    labels["level"] = with_units(vertical, level_units)
    if not across:
        dims = field["dims"] if len(field["dims"]) == len(shape) else ["the values"]
        coordinates, across, index_labels = _index_axes(dims, shape)
        labels |= index_labels
    return Variable(
        field["name"] or "state",
        slice(field["start"], field["start"] + math.prod(shape)),
        shape,
        coordinates,
        across,
        labels,
        units=field["units"],
        standard_name=field.get("standard_name", ""),
        level_units=level_units,
        is_downward=is_downward,
        calendar=units.get("time", "standard"),
        gauges=gauges and tuple(gauges),
        is_one_number=not field["shape"],
        derived_from=tuple(field.get("parts", ())),
    )


class Scene:
    """The variables and observations of an analysis's record, with their locations."""

    def __init__(self, record: Record) -> None:
        self.record, self.options = record, record.document["provenance"]["options"]
        self.status: Array = record.arrays["obs_status"]

    @cached_property
    def variables(self) -> list[Variable]:
        """The variables of the state. One that is derived from others has no values."""
        if (view := self.record.view) is None:
            return self._of_arrays()
        return [
            _of_file(f, {role: view.arrays[f"field_{i}_{role}"] for role in f["coordinates"]})
            for i, f in enumerate(view.fields)
        ]

    def _by_role(self, points: Array) -> dict[str, Array]:
        local = self.options["localization"] or {}
        roles = ("lon", "lat") if local.get("geometry") == "sphere" else ("x", "y")
        flat = min(points.shape[1] - bool(local.get("vertical_radius")), 2)
        horizontal = dict(zip(roles[:flat], points.T, strict=False))
        return horizontal | ({"level": points[:, -1]} if points.shape[1] > flat else {})

    def _of_arrays(self) -> list[Variable]:
        inputs, shape = self.record.inputs, self.record.arrays["analysis_mean"].shape or (1,)
        size = math.prod(shape)
        dims = [f"axis {i}" for i in range(len(shape))]
        coordinates, across, axis_labels = _index_axes(dims, shape)
        if "state_coords" in inputs:
            coordinates = self._by_role(inputs["state_coords"].reshape(size, -1))
            across = tuple(role for role in coordinates if role != "level") or ("level",)
            shape, axis_labels = (size,), _LABELS
        whole = Variable("state", slice(0, size), shape, coordinates, across, axis_labels)
        is_located = ~np.isnan(whole.broadcast(whole.across[0]).reshape(-1))
        if "state_variable" not in inputs:
            return [whole if is_located.all() else whole.subset("state", is_located)]
        labels, names = inputs["state_variable"].reshape(-1), self.options["variable_names"]
        return [whole.subset(name, (labels == i) & is_located) for i, name in enumerate(names)]

    def values(self, quantity: str, columns: Ints) -> Floats:
        if quantity == "background":
            return self.values("analysis", columns) - self.values("increment", columns)
        name = {"analysis": "analysis_mean", "spread": "analysis_spread"}.get(quantity, quantity)
        return np.asarray(self.record.arrays[name]).reshape(-1)[columns]

    @cached_property
    def observations(self) -> Floats:
        """The observed values less their bias, in the background's units. A superob has its mean."""
        return observed_values(self.record) - np.asarray(self.record.arrays.get("obs_bias", 0))

    @cached_property
    def _locations(self) -> dict[str, Floats]:
        """The coordinates of all observations by role, where those were given."""
        view, inputs, p = self.record.view, self.record.inputs, len(self.status)
        if view is not None:
            roles = ("lon", "lat", "x", "y", "level", "time", "node")
            given = {r: view.arrays[f"obs_{r}"] for r in roles if f"obs_{r}" in view.arrays}
            return {role: x for role, x in given.items() if not np.isnan(x).all()}
        if "obs_coords" not in inputs or not p:
            return {}
        points = inputs["obs_coords"].reshape(p, -1)
        return self._by_role(points) if "state_coords" in inputs else _by_index(list(points.T))

    @cached_property
    def picked(self) -> Ints | None:
        """The value of the state that each observation is of, where H only picks."""
        inputs, view = self.record.inputs, self.record.view
        if "obs_index" in inputs:
            return inputs["obs_index"].reshape(-1).astype(np.int64)
        has_operator = inputs.keys() & {"H", "H_data", "obs_ensemble", "obs_coords"}
        return None if view or has_operator else np.arange(len(self.status))

    @cached_property
    def obs_variable(self) -> Ints:
        """Each observation's position among the variables, or -1."""
        inputs, view, p = self.record.inputs, self.record.view, len(self.status)
        if self.picked is not None:
            owner = np.full(self.record.arrays["analysis_mean"].size, -1, np.int16)
            for position, variable in enumerate(self.variables):
                owner[variable.columns] = position
            return owner[self.picked].astype(np.int64)
        if view is not None:
            return np.asarray(view.arrays["obs_field"], np.int64)
        if "obs_variable" in inputs:
            return inputs["obs_variable"].reshape(-1).astype(np.int64)
        return np.full(p, 0 if len(self.variables) == 1 else -1)

    def observed(self, position: int) -> Located:
        variable, rows = self.variables[position], np.flatnonzero(self.obs_variable == position)
        location = {role: np.asarray(x)[rows] for role, x in self._locations.items()}
        if self.picked is not None:
            held, columns = variable.columns, self.picked[rows]
            at = columns - held.start if isinstance(held, slice) else np.searchsorted(held, columns)
            index = np.unravel_index(at, variable.shape)
            exact = {role: variable.broadcast(role)[index] for role in variable.coordinates}
            exact |= {str(axis): i.astype(np.float64) for axis, i in enumerate(index)}
            return Located(rows, exact | location)
        if variable.gauges is not None:
            location[str(variable.gauges[0])] = _gauge_of(variable, location, len(rows))
        return Located(rows, location)

    @cached_property
    def counts(self) -> Ints:
        """The number of observations of each variable."""
        return np.bincount(self.obs_variable + 1, minlength=len(self.variables) + 1)[1:]

    def bearing_on(self, position: int) -> Ints:
        """The counts of the variable itself and of those that are derived from it; 0 for others."""
        name = self.variables[position].name
        return self.counts * [v.name == name or name in v.derived_from for v in self.variables]

    def shown_with(self, position: int) -> int:
        """Whose observations go on a variable's map: its own, or else the most that bear on it."""
        if self.counts[position] or not self.counts.any():
            return position
        bearing = self.bearing_on(position)
        return int((bearing if bearing.any() else self.counts).argmax())

    def busiest(self, position: int) -> list[int]:
        """The plane with the largest increments, by a sample, among those that have observations."""
        variable, of = self.variables[position], self.shown_with(position)
        sample = np.arange(0, variable.size if variable.steps else 0, 1 + variable.size // 300_007)
        squares = np.nan_to_num(self.values("increment", variable.in_state(sample))) ** 2
        index, at = np.unravel_index(sample, variable.shape), []
        for step in variable.steps:
            levels = variable.coordinates["level"][sample] if step.axis is None else None
            along = index[step.axis or 0] if levels is None else step.nearest(levels)
            sizes = np.bincount(along, squares, len(step.values))
            observed = self._along(step, position, of, self.observed(of))
            if len(known := observed[~np.isnan(observed)]):
                sizes[np.unique(step.nearest(known))] += 1 + sizes.max()
            at.append(int(sizes.argmax()))
        return at

    def _along(self, step: Step, position: int, of: int, observed: Located) -> Floats:
        """Where observations of the variable `of` lie along another's step, or NaN if unknown."""
        one, two = (self.variables[i].labels.get("level") for i in (position, of))
        is_common = position == of or step.key == "time" or (step.key == "level" and one == two)
        unknown = np.full(len(observed.rows), np.nan)
        return observed.location.get(step.key, unknown) if is_common else unknown

    def observed_at(self, position: int, at: At, of: int) -> Located:
        """The observations of the variable `of` that lie nearer to a plane than to its neighbours."""
        variable, observed = self.variables[position], self.observed(of)
        here = np.full(len(observed.rows), set(variable.across) <= observed.location.keys())
        for step, chosen in zip(variable.steps, at, strict=True):
            values = self._along(step, position, of, observed)
            here &= (step.nearest(values) == chosen) | np.isnan(values)
        return observed.some(here)


def _gauge_of(variable: Variable, location: Mapping[str, Floats], count: int) -> Floats:
    """Each observation's gauge: the one with its id, or else the nearest."""
    gauge = np.array(location.get("node", np.full(count, np.nan)))
    roles = [role for role in _LABELS if role in location and role in variable.coordinates]
    if roles and len({variable.coordinates[role].shape for role in roles}) == 1:
        from scipy.spatial import KDTree

        points = np.column_stack([location[role] for role in roles])
        gauges = np.column_stack([variable.coordinates[role].reshape(-1) for role in roles])
        lacking = np.isnan(gauge) & np.isfinite(points).all(axis=1)
        gauge[lacking] = KDTree(np.nan_to_num(gauges, nan=1e30)).query(points[lacking])[1]
    return gauge


def observed_values(record: Record) -> Floats:
    """The values (p,) that an analysis was given. A superob has its merged value."""
    given = (record.view.arrays if record.view else record.inputs)["observations"]
    values, merged = np.ravel(given).astype(np.float64), record.arrays.get("merged_value")
    return values if merged is None else np.where(np.isnan(merged), values, merged)
