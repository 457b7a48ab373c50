"""Where an analysis's values and observations lie, for drawing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.plots.chart import with_units
from dalib.plots.variables import At, Step, Variable

TITLES = {
    "increment": "Increment",
    "background": "Background mean",
    "analysis": "Analysis mean",
    "spread": "Analysis spread",
}
_LABELS = {"lon": "longitude (°E)", "lat": "latitude (°N)", "x": "x", "y": "y"}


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
