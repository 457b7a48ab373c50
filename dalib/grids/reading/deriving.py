"""The variables of the air that instruments observe, from those that a file stores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dalib.formats.moisture import (
    dew_point,
    dew_point_of_relative,
    refractivity,
    relative_humidity,
    relative_of_specific,
    specific_of_relative,
    virtual_temperature,
)
from dalib.formats.raw import attr
from dalib.formats.units import conversion, spelt
from dalib.grids.field import Field, Quantity, StoredVariable, scaled
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.model_file import AT_SURFACE, ModelFile, Term, add_parts
from dalib.grids.reading.vertical import GRAVITY
from dalib.localization.geometry import unit_vectors


def derive_winds(
    file: ModelFile, components: dict[str, Term], at_u: Quantity, at_v: Quantity, suffix: str = ""
) -> None:
    """Derive true winds from a grid's. The angles are from east to its x axis, anticlockwise."""
    (u, along), (v, across) = components.items()
    source = f"{u} and {v}, turned to true north"
    east, north = dict[str, Term](), dict[str, Term]()
    east[u] = file.formula(lambda wind, angle: wind * np.cos(angle), along, at_u)
    east[v] = file.formula(lambda wind, angle: -wind * np.sin(angle), across, at_v)
    north[u] = file.formula(lambda wind, angle: wind * np.sin(angle), along, at_u)
    north[v] = file.formula(lambda wind, angle: wind * np.cos(angle), across, at_v)
    file.derive(f"eastward_wind{suffix}", "m s-1", source, east)
    file.derive(f"northward_wind{suffix}", "m s-1", source, north)
    file.derive(f"wind_speed{suffix}", "m s-1", f"{u} and {v}", components, np.hypot)


_KAPPA, _REFERENCE = 2 / 7, 1e5  # R / cp, and Pa
_UNITS = {
    "air_temperature": "K",
    "air_potential_temperature": "K",
    "dew_point_temperature": "K",
    "virtual_temperature": "K",
    "specific_humidity": "kg kg-1",
    "humidity_mixing_ratio": "kg kg-1",
    "relative_humidity": "%",
    "geopotential": "m2 s-2",
    "geopotential_height": "m",
    "surface_air_pressure": "Pa",
    **dict.fromkeys(("eastward_wind", "northward_wind", "x_wind", "y_wind", "wind_speed"), "m s-1"),
}
_ECMWF_NAMES = {
    "t2m": "air_temperature",
    "d2m": "dew_point_temperature",
    "u10": "eastward_wind",
    "v10": "northward_wind",
    "sp": "surface_air_pressure",
    "msl": "air_pressure_at_mean_sea_level",
    "sst": "sea_surface_temperature",
}


def _temperature(theta: Any, pressure: Any) -> Any:
    return theta * (pressure / _REFERENCE) ** _KAPPA


# Each may use those before it. The first input gives the grid; the last may be a kind of level.
_RECIPES: list[tuple[str, str, Callable[..., Any]]] = [
    ("air_temperature", "air_potential_temperature pressure", _temperature),
    ("specific_humidity", "humidity_mixing_ratio", lambda r: r / (1 + r)),
    ("specific_humidity", "dew_point_temperature pressure", partial(specific_of_relative, 100)),
    ("specific_humidity", "relative_humidity air_temperature pressure", specific_of_relative),
    ("relative_humidity", "dew_point_temperature air_temperature", relative_humidity),
    ("relative_humidity", "specific_humidity air_temperature pressure", relative_of_specific),
    ("dew_point_temperature", "relative_humidity air_temperature", dew_point_of_relative),
    ("dew_point_temperature", "specific_humidity pressure", dew_point),
    ("virtual_temperature", "air_temperature specific_humidity", virtual_temperature),
    ("geopotential_height", "geopotential", lambda z: z / GRAVITY),
    ("geopotential_height", "air_temperature altitude", lambda _, z: z),
]


def name_ecmwf_variables(file: ModelFile) -> None:
    """Give ECMWF's variables the standard names that their files often lack."""
    for name, standard in _ECMWF_NAMES.items():
        if file.has(name) and attr(file.variables[name], "standard_name") in ("", "unknown"):
            file.mark(name, standard_name=standard)


def grid_angle(field: Field) -> Quantity | None:
    """The angle from east to the way in which x grows, anticlockwise."""
    if field.horizontal != ("lon", "lat") or not (axes := field.coordinates["lon"].axes):
        return None
    x = field.coordinates.get("x")
    along = x.axes[0] if x and len(x.axes) == 1 else axes[-1]
    lon, lat = np.broadcast_arrays(*(field.coordinates[role].values for role in ("lon", "lat")))
    points = unit_vectors(lon.ravel(), lat.ravel()).T.reshape(3, *lon.shape)
    step = np.gradient(points, axis=along + 1, edge_order=min(2, lon.shape[along] - 1))
    step *= -1 if x and x.values.flat[-1] < x.values.flat[0] else 1
    east = np.cos(np.radians(lon)) * step[1] - np.sin(np.radians(lon)) * step[0]
    return StoredVariable.of(np.arctan2(step[2] / np.cos(np.radians(lat)), east), *field.dims)


class _Deriver:
    """It derives from the variables with levels, or those at the surface, in `_UNITS`."""

    def __init__(self, describer: Describer, fields: list[Field], suffix: str) -> None:
        self._file, self._suffix = describer.file, suffix
        self._known: dict[str, tuple[Field, Quantity]] = {}
        for field in fields:
            is_only = sum(other.standard_name == field.standard_name for other in fields) == 1
            known = spelt(field.units) and conversion(field.units, _UNITS[field.standard_name])
            if is_only and known and field.values is not None:
                self._known[field.standard_name] = field, scaled(field.values, *known)
        self._stored = {field.standard_name for field in fields}
        for name in _UNITS:
            if (how := self._file.derived.get(name + suffix)) and len(how.parts) == 1:
                self._known[name] = describer.field(how.parts[0][0]), how.parts[0][1]

    def _lacks(self, name: str) -> bool:
        return name not in self._stored and name + self._suffix not in self._file.derived

    def _term(self, name: str, like: Field) -> Quantity | None:
        scales: Any = {} if self._suffix else like.scales
        if name in scales:
            return scales[name].levels
        known = self._known.get("surface_air_pressure" if name == "pressure" else name)
        return known and known[1]

    def follow(
        self,
        name: str,
        inputs: list[str],
        function: Callable[..., Any],
        units: str,
        combine: Any = add_parts,
    ) -> None:
        if not self._lacks(name) or inputs[0] not in self._known:
            return
        like = self._known[inputs[0]][0]
        terms = [term for key in inputs if (term := self._term(key, like)) is not None]
        if len(terms) == len(inputs):
            self._known[name] = like, self._file.formula(function, *terms)
            parts: Any = {like.name: self._known[name][1]}
            self._file.derive(name + self._suffix, units, " and ".join(inputs), parts, combine)

    def refractivity(self) -> None:
        """It falls exponentially with height, so its logarithm is what is interpolated."""
        name, inputs = "refractivity", ["air_temperature", "specific_humidity", "pressure"]
        self.follow(name, inputs, lambda *values: np.log(refractivity(*values)), "1", np.exp)

    def winds(self) -> None:
        if {"x_wind", "y_wind"} <= self._known.keys() and self._lacks("eastward_wind"):
            u, v = self._known["x_wind"], self._known["y_wind"]
            if (at_u := grid_angle(u[0])) and (at_v := grid_angle(v[0])):
                components: Any = {u[0].name: u[1], v[0].name: v[1]}
                derive_winds(self._file, components, at_u, at_v, self._suffix)
        for pair in (("eastward_wind", "northward_wind"), ("x_wind", "y_wind")):
            if self._known.keys() >= set(pair) and self._lacks("wind_speed"):
                parts: Any = {self._known[name][0].name: self._known[name][1] for name in pair}
                speed = f"wind_speed{self._suffix}"
                self._file.derive(speed, "m s-1", " and ".join(parts), parts, np.hypot)


def derive_all(describer: Describer, names: list[str]) -> None:
    """Add to the file's derivations whatever these variables give."""
    named = (n for n in names if attr(describer.file.variables[n], "standard_name") in _UNITS)
    fields = list(map(describer.field, named))
    for suffix in ("", AT_SURFACE):
        chosen = [f for f in fields if (not f.vertical or f.vertical.is_at_surface) == bool(suffix)]
        deriver = _Deriver(describer, chosen, suffix)
        for name, inputs, function in _RECIPES:
            deriver.follow(name, inputs.split(), function, _UNITS[name])
        deriver.refractivity()
        deriver.winds()
