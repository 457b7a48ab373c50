"""Where an analysis's values and observations lie, for drawing. This loads no matplotlib."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dalib.core.result import Record
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.plots.chart import with_units
from dalib.plots.variable import At, Step, Variable

TITLES = {
    "increment": "Increment",
    "background": "Background mean",
    "analysis": "Analysis mean",
    "spread": "Analysis spread",
}
_LABELS = {"lon": "longitude (°E)", "lat": "latitude (°N)", "x": "x", "y": "y"}


@dataclass(frozen=True)
class Observed:
    """Some observations of one variable."""

    rows: Ints
    place: dict[str, Floats]  # by role, or by an axis's number

    def some(self, chosen: Mask) -> "Observed":
        return Observed(self.rows[chosen], {key: own[chosen] for key, own in self.place.items()})


def _by_index(indices: Sequence[Array]) -> dict[str, Array]:
    """The last axis runs across the page, and the first of three or more is the level."""
    found = dict(zip("xy", indices[::-1], strict=False))
    return found | ({"level": indices[0]} if len(indices) > 2 else {})


def _index_axes(dims: Sequence[str], shape: tuple[int, ...]) -> dict[str, Any]:
    coordinates = _by_index(np.indices(shape, np.float64, sparse=True))
    labels = {role: f"index along {dim}" for role, dim in zip("xy", dims[::-1], strict=False)}
    return {"coordinates": coordinates, "across": tuple(labels), "labels": labels}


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
    placed: dict[str, Any] = {"coordinates": coordinates, "across": across, "labels": {}}
    if not across:
        dims = field["dims"] if len(field["dims"]) == len(shape) else ["the values"]
        placed = _index_axes(dims, shape)
    return Variable(
        field["name"] or "state",
        slice(field["start"], field["start"] + math.prod(shape)),
        shape,
        placed["coordinates"],
        placed["across"],
        labels | {"level": with_units(vertical, level_units)} | placed["labels"],
        field["units"],
        field.get("standard_name", ""),
        level_units,
        is_downward,
        units.get("time", "standard"),
        gauges and tuple(gauges),
        not field["shape"],
        tuple(field.get("parts", ())),
    )


class Scene:
    def __init__(self, record: Record) -> None:
        self.record, self.options = record, record.document["provenance"]["options"]
        self.status: Array = record.arrays["obs_status"]

    @cached_property
    def variables(self) -> list[Variable]:
        """One that is derived from others has no values."""
        if (view := self.record.view) is None:
            return self._of_arrays()
        return [
            _of_file(own, {role: view.arrays[f"field_{i}_{role}"] for role in own["coordinates"]})
            for i, own in enumerate(view.fields)
        ]

    def _by_role(self, points: Array) -> dict[str, Array]:
        local = self.options["localization"] or {}
        roles = ("lon", "lat") if local.get("geometry") == "sphere" else ("x", "y")
        flat = min(points.shape[1] - bool(local.get("vertical_radius")), 2)
        found = dict(zip(roles[:flat], points.T, strict=False))
        return found | ({"level": points[:, -1]} if points.shape[1] > flat else {})

    def _of_arrays(self) -> list[Variable]:
        inputs, shape = self.record.inputs, self.record.arrays["analysis_mean"].shape or (1,)
        size = math.prod(shape)
        placed = _index_axes([f"axis {axis}" for axis in range(len(shape))], shape)
        if "state_coords" in inputs:
            found, shape = self._by_role(inputs["state_coords"].reshape(size, -1)), (size,)
            across = tuple(role for role in found if role != "level") or ("level",)
            placed = {"coordinates": found, "across": across, "labels": _LABELS}
        whole = Variable("state", slice(0, size), shape, **placed)
        is_placed = ~np.isnan(whole.spread_out(whole.across[0]).reshape(-1))
        if "state_variable" not in inputs:
            return [whole if is_placed.all() else whole.part("state", np.flatnonzero(is_placed))]
        labels, names = inputs["state_variable"].reshape(-1), self.options["variable_names"]
        return [
            whole.part(name, np.flatnonzero((labels == i) & is_placed))
            for i, name in enumerate(names)
        ]

    def values(self, quantity: str, columns: Ints) -> Floats:
        if quantity == "background":
            return self.values("analysis", columns) - self.values("increment", columns)
        name = {"analysis": "analysis_mean", "spread": "analysis_spread"}.get(quantity, quantity)
        return np.asarray(self.record.arrays[name]).reshape(-1)[columns]

    @cached_property
    def observations(self) -> Floats:
        """In the background's units, and of a superob its merged value."""
        return observed_values(self.record)

    @cached_property
    def _places(self) -> dict[str, Floats]:
        """Of all observations, where those were given."""
        view, inputs, p = self.record.view, self.record.inputs, len(self.status)
        if view is not None:
            roles = ("lon", "lat", "x", "y", "level", "time", "node")
            found = {r: view.arrays[f"obs_{r}"] for r in roles if f"obs_{r}" in view.arrays}
            return {role: own for role, own in found.items() if not np.isnan(own).all()}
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

    def observed(self, position: int) -> Observed:
        variable, rows = self.variables[position], np.flatnonzero(self.obs_variable == position)
        place = {role: np.asarray(own)[rows] for role, own in self._places.items()}
        if self.picked is not None:
            own, columns = variable.columns, self.picked[rows]
            at = columns - own.start if isinstance(own, slice) else np.searchsorted(own, columns)
            index = np.unravel_index(at, variable.shape)
            exact = {role: variable.spread_out(role)[index] for role in variable.coordinates}
            exact |= {str(axis): own.astype(np.float64) for axis, own in enumerate(index)}
            return Observed(rows, exact | place)
        if variable.gauges is not None:
            place[str(variable.gauges[0])] = _gauge_of(variable, place, len(rows))
        return Observed(rows, place)

    @cached_property
    def counts(self) -> Ints:
        """Of each variable's observations."""
        return np.bincount(self.obs_variable + 1, minlength=len(self.variables) + 1)[1:]

    def bearing_on(self, position: int) -> Ints:
        """The counts of the variable itself and of those that are derived from it; 0 for others."""
        name = self.variables[position].name
        return self.counts * [own.name == name or name in own.parts for own in self.variables]

    def shown_with(self, position: int) -> int:
        """Whose observations go on a variable's map: its own, or else the most that bear on it."""
        if self.counts[position] or not self.counts.any():
            return position
        return int((own if (own := self.bearing_on(position)).any() else self.counts).argmax())

    def busiest(self, position: int) -> list[int]:
        """The plane with the largest increments, by a sample, among those that have observations."""
        variable, of = self.variables[position], self.shown_with(position)
        sample = np.arange(0, variable.size if variable.steps else 0, 1 + variable.size // 300_007)
        squares = np.nan_to_num(self.values("increment", variable.in_state(sample))) ** 2
        index, found = np.unravel_index(sample, variable.shape), []
        for step in variable.steps:
            levels = variable.coordinates["level"][sample] if step.axis is None else None
            along = index[step.axis or 0] if levels is None else step.nearest(levels)
            sizes = np.bincount(along, squares, len(step.values))
            places = (
                self.observed(of).place.get(step.key) if self._share(position, of, step) else None
            )
            if places is not None and not np.isnan(places).all():
                sizes[np.unique(step.nearest(places[~np.isnan(places)]))] += 1 + sizes.max()
            found.append(int(sizes.argmax()))
        return found

    def _share(self, position: int, other: int, step: Step) -> bool:
        """Whether a place along a step of one variable means the same for the other."""
        one, two = (self.variables[own].labels.get("level") for own in (position, other))
        return position == other or step.key == "time" or (step.key == "level" and one == two)

    def observed_at(self, position: int, at: At, of: int) -> Observed:
        """Those of the variable `of` that lie nearer to a plane than to its neighbours."""
        variable, observed = self.variables[position], self.observed(of)
        here = np.full(len(observed.rows), set(variable.across) <= observed.place.keys())
        for step, chosen in zip(variable.steps, at, strict=True):
            if (
                self._share(position, of, step)
                and (values := observed.place.get(step.key)) is not None
            ):
                here &= (step.nearest(values) == chosen) | np.isnan(values)
        return observed.some(here)


def _gauge_of(variable: Variable, place: Mapping[str, Floats], count: int) -> Floats:
    """By its id, or else the nearest."""
    found = np.array(place.get("node", np.full(count, np.nan)))
    roles = [role for role in _LABELS if role in place and role in variable.coordinates]
    if roles and len({variable.coordinates[role].shape for role in roles}) == 1:
        from scipy.spatial import KDTree

        points = np.column_stack([place[role] for role in roles])
        gauges = np.column_stack([variable.coordinates[role].reshape(-1) for role in roles])
        lacking = np.isnan(found) & np.isfinite(points).all(axis=1)
        found[lacking] = KDTree(np.nan_to_num(gauges, nan=1e30)).query(points[lacking])[1]
    return found


def observed_values(record: Record) -> Floats:
    given = (record.view.arrays if record.view else record.inputs)["observations"]
    values, merged = np.ravel(given).astype(np.float64), record.arrays.get("merged_value")
    return values if merged is None else np.where(np.isnan(merged), values, merged)
