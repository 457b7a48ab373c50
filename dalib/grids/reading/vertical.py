"""A variable's levels, as each kind of coordinate that an observation may come in."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats
from dalib.formats.raw import attr, base_name, decoded
from dalib.formats.units import conversion, quantity, to_si
from dalib.grids.field import LevelScale, Quantity, StoredVariable, Vertical, scaled
from dalib.grids.reading.cf import Candidates, units_in_words
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.parametric import DEFINITIONS, parametric_scale
from dalib.observations.checks.table import NEAR_SURFACE
from dalib.observations.table import LevelKind

GRAVITY = 9.80665  # m s-2, by which a geopotential is a height

_STANDARD: dict[str, LevelKind] = {
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
    "altitude": "altitude",
    "height_above_mean_sea_level": "altitude",
    "height_above_geopotential_datum": "altitude",
    "geopotential_height": "altitude",
    "geopotential": "altitude",
    "height": "height",
    "depth": "depth",
    "depth_below_geoid": "depth",
}
_BY_NAME: dict[str, LevelKind] = {
    r"(air_)?pres(s|sure)?|pfull|pmid": "pressure",
    r"alt(itude)?": "altitude",
    r"height": "height",
    r"depth\w*": "depth",
}
# The names of dimensions that plainly count layers: of soil or snow, and of anything.
_OF_GROUND = re.compile(
    r"(n|l|num_)?(soil|snow)s?(_?(layer|lyr|lev|level)s?(_stag)?)?|n?lev(soi|grnd|sno|lak|dcmp)"
)
_OF_LAYERS = re.compile(r"(?!.*time)(\w+_)?n?(vert|ice)?(layer|lyr|lev|level)s?|n?z|depth")


@dataclass(frozen=True)
class LevelMeaning:
    """What a coordinate measures: the first kind in `factors`. It may also serve as the others."""

    factors: dict[LevelKind, float]  # take its values to Pa or m
    doubts: dict[LevelKind, str] = field(default_factory=dict)


def _stated_kind(variable: xr.Variable) -> LevelKind | None:
    return _STANDARD.get(attr(variable, "standard_name"))


def _named_kind(name: str) -> LevelKind | None:
    word = base_name(name).lower()
    return next((kind for pattern, kind in _BY_NAME.items() if re.fullmatch(pattern, word)), None)


def _as_depth(name: str, positive: str, values: Floats, factor: float) -> LevelMeaning:
    """Some models label a depth "up" or a height "down" by mistake. The values tell."""
    low, high = np.nanmin(values), np.nanmax(values)
    points_down = high > -low if low < high or low else positive != "up"
    doubt = ""
    if positive and points_down != (positive == "down"):
        doubt = (
            f"{quoted(name)} is labelled positive={quoted(positive)}, but its values run from "
            f"{low:g} to {high:g}, so they were taken to count {'down' if points_down else 'up'}."
        )
    return LevelMeaning({"depth": factor if points_down else -factor}, {"depth": doubt})


def _meaning_of(name: str, variable: xr.Variable, values: Floats) -> LevelMeaning | None:
    units, positive = attr(variable, "units"), attr(variable, "positive").lower()
    stated, factor = _stated_kind(variable), to_si(units)
    if attr(variable, "standard_name") == "geopotential":
        return LevelMeaning({"altitude": 1 / GRAVITY})
    if factor is None or np.isnan(values).all():
        return None
    if quantity(units) == "pressure":
        return LevelMeaning({"pressure": factor})
    is_above_ground = re.search(r"above (the )?(ground|surface)", attr(variable, "long_name"))
    kind = stated or ("height" if is_above_ground else _named_kind(name))
    lies_below = np.nanmax(values) < -np.nanmin(values) and stated is None
    if kind == "depth" or (positive == "down" and stated is None) or lies_below:
        return _as_depth(name, positive, values, factor)
    if stated is not None:
        return LevelMeaning({stated: factor})
    if kind is None:
        depth = _as_depth(name, positive, values, factor)
        return LevelMeaning({"height": factor, "altitude": factor, **depth.factors}, depth.doubts)
    other: LevelKind = "height" if kind == "altitude" else "altitude"
    doubt = (
        f"The levels {quoted(name)} measure {kind} by their name, and the observations give {other}. "
        "The background does not say how high its ground is, so one is taken for the other. Send its "
        "surface_altitude as grid, or give the levels a standard_name with the option attributes."
    )
    return LevelMeaning({kind: factor, other: factor}, {other: doubt})


# By "altitude", "depth", "pressure" and "temperature" (of the air at screen level), in m, Pa and K.
Ground = dict[str, Quantity]
Scales = dict[LevelKind, LevelScale]

_GROUND_NAMES: dict[str, LevelKind] = {
    "surface_air_pressure": "pressure",
    "surface_altitude": "altitude",
    "surface_height_above_geopotential_datum": "altitude",
    "surface_geopotential": "altitude",
    "sea_floor_depth_below_geoid": "depth",
    "sea_floor_depth_below_mean_sea_level": "depth",
    "sea_floor_depth_below_sea_surface": "depth",
}
_ZERO = StoredVariable.of(0)
_OROGRAPHY = re.compile(
    r"oro(g|graphy)?|topo(graphy)?|hsurf|hgt(_m)?|ter|terrain(_height)?|zs|elevation"
    r"|surface_(altitude|height|elevation)"
)
_EITHER = (
    "The levels {} could be heights above the ground or altitudes. Give them the standard_name "
    "height or altitude with the option attributes."
)


def _ground_name(candidates: Candidates, name: str) -> str:
    """Return the standard name of a variable with no levels, or that which it evidently should have."""
    variable = candidates.file.variables[name]
    standard, units = attr(variable, "standard_name"), attr(variable, "units")
    if not standard and base_name(name).lower() in ("z", "phis") and units:
        standard = "geopotential" if conversion(units, "m2 s-2") == (1, 0) else ""
    if standard == "geopotential" and not candidates.ranked(name, "level"):
        return "surface_geopotential" if candidates.is_constant(name) else standard
    is_orography = standard in ("", "unknown") and _OROGRAPHY.fullmatch(base_name(name).lower())
    if not (is_orography and candidates.is_constant(name)):
        return standard
    has_sea_floor = (decoded(candidates.file.first_member(name), name) < -500).any()
    return standard if has_sea_floor else "surface_altitude"


def _find_ground(candidates: Candidates, names: Iterable[str]) -> Ground:
    file, ground = candidates.file, Ground()
    for name in names:
        standard, units = _ground_name(candidates, name), attr(file.variables[name], "units")
        factor = 1 / GRAVITY if standard == "surface_geopotential" else to_si(units)
        if standard in _GROUND_NAMES and factor:
            ground.setdefault(_GROUND_NAMES[standard], scaled(file.term(name), factor))
        elif standard == "air_temperature" and units and (in_kelvin := conversion(units, "K")):
            ground.setdefault("temperature", scaled(file.term(name), *in_kelvin))
    return ground


def _with_ground(file: ModelFile, scales: Scales, ground: Ground) -> Scales:
    scales, altitude, height = dict(scales), scales.get("altitude"), scales.get("height")
    orography = (altitude and altitude.surface) or ground.get("altitude")
    if orography and altitude and height and altitude.source == height.source:  # one axis for both
        if altitude.doubt or height.doubt:
            altitude, height = (None, height) if altitude.doubt else (altitude, None)
        else:
            doubt, orography = _EITHER.format(height.source), None
            scales |= {"altitude": replace(altitude, doubt=doubt)}
            scales |= {"height": replace(height, doubt=doubt)}
    if orography and altitude and not height:
        heights = file.formula(np.subtract, altitude.levels, orography)
        scales["height"] = LevelScale(heights, "that less the ground's")
    if orography and height and not altitude:
        altitudes = file.formula(np.add, height.levels, orography)
        scales["altitude"] = LevelScale(altitudes, "that and the ground's")
    surfaces = {"pressure": ground.get("pressure"), "altitude": orography}
    for kind, scale in scales.items():
        floor = ground.get("depth") if kind == "depth" else None
        surface = scale.surface or surfaces.get(kind, _ZERO)
        scales[kind] = replace(scale, surface=surface, floor=scale.floor or floor)
    return scales


DimScale = tuple[str | None, LevelKind, LevelScale]  # first, the dimension of the levels


@dataclass(frozen=True)
class Levels:
    vertical: Vertical | None = None
    labels: xr.Variable | None = None  # the coordinate `level`
    note: str = "none"
    problem: str = ""


def _looks_parametric(file: ModelFile, name: str) -> bool:
    """Whether a coordinate's own values are only labels, whatever units they claim."""
    variable = file.variables[name]
    words = " ".join(attr(variable, key) for key in ("standard_name", "long_name", "units"))
    is_defined = attr(variable, "standard_name") in DEFINITIONS
    return is_defined or "formula_terms" in variable.attrs or "hybrid" in words.lower()


def _only_counts(variable: xr.Variable, labels: xr.Variable) -> bool:
    steps = np.sort(labels.values.reshape(-1))
    counts = len(steps) > 1 and steps[0] in (0, 1) and (np.diff(steps) == 1).all()
    return bool(counts) or attr(variable, "standard_name") == "model_level_number"


def _scales(dim: str | None, name: str, levels: Quantity, how: LevelMeaning) -> Iterator[DimScale]:
    for kind, factor in how.factors.items():
        doubt = how.doubts.get(kind, "")
        yield dim, kind, LevelScale(scaled(levels, factor), quoted(name), doubt=doubt)


def _note(vertical: Vertical, axis: str | None, labels: xr.Variable) -> str:
    sources: dict[str, list[str]] = {}
    for kind, scale in vertical.scales.items():
        sources.setdefault(scale.source, []).append(kind)
    notes = [f"{' or '.join(kinds)} from {source}" for source, kinds in sources.items()]
    if axis is not None:
        what = "level numbers" if vertical.is_numbered else units_in_words(labels)
        notes.insert(0, f"{quoted(axis)}, {what}")
    return "; ".join(notes) or f"{quoted(vertical.dim)}, level numbers from 1"


class Verticals:
    """It finds each variable's levels."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._file = candidates, candidates.file
        across = candidates.dims_of("lon", "lat", "x", "y")
        self._flat_dims = (
            across | candidates.time_dims | {self._file.member_dim, *self._file.selected}
        )
        self._parametric: dict[str, DimScale | str] = {}  # or why it cannot be read
        self._in_fields: dict[str, list[DimScale]] = {}
        stated = (key for key, v in self._file.variables.items() if "formula_terms" in v.attrs)
        self._with_formulas = [key for key in stated if key not in candidates.bounds]
        flat = (name for name in self._file.variables if not self._level_dims(name))
        self.ground = _find_ground(candidates, flat)

    def _level_dims(self, name: str) -> list[str]:
        sizes = self._file.variables[name].sizes
        return [str(dim) for dim, size in sizes.items() if dim not in self._flat_dims and size > 1]

    def _of_formula(self, name: str) -> DimScale | str:
        if name not in self._parametric:
            dim = next(iter(self._level_dims(name)), None)
            try:
                self._parametric[name] = dim, *parametric_scale(self._file, name, dim)
            except InputError as error:
                self._parametric[name] = (
                    f"{quoted(name)} is a parametric coordinate, but {error.detail}. Send what it "
                    "lacks as grid, or mend it with the option attributes."
                )
        return self._parametric[name]

    def _of_field(self, key: str) -> list[DimScale]:
        """A pressure, height or depth that varies from column to column."""
        if key not in self._in_fields:
            variable = self._file.variables[key]
            meaning = _meaning_of(key, variable, decoded(self._file.first_member(key), key))
            dim, levels = self._level_dims(key)[0], self._file.term(key)
            self._in_fields[key] = list(_scales(dim, key, levels, meaning)) if meaning else []
        return self._in_fields[key]

    def _from_fields(self, name: str) -> Iterator[DimScale]:
        file, candidates = self._file, self._candidates
        its_dims = file.variables[name].dims
        for key in sorted(file.variables, key=lambda key: not candidates.lists(name, key)):
            variable, dims = file.variables[key], self._level_dims(key)
            is_meant = candidates.lists(name, key) or _stated_kind(variable) or _named_kind(key)
            varies = file.term(key).dims - set(dims)
            is_label = "formula_terms" in variable.attrs or key in candidates.bounds
            if is_meant and varies and len(dims) == 1 and dims[0] in its_dims and not is_label:
                yield from self._of_field(key)

    def _layers(self, name: str, across: tuple[str, ...]) -> str | None:
        """Return a variable's one dimension whose name shows that it counts layers."""
        words = {dim: base_name(dim).lower() for dim in self._level_dims(name) if dim not in across}
        dims = [d for d, w in words.items() if _OF_GROUND.fullmatch(w) or _OF_LAYERS.fullmatch(w)]
        return dims[0] if len(dims) == 1 else None

    def of(self, name: str, across: tuple[str, ...]) -> Levels:
        """The levels of a variable whose horizontal dimensions are `across`."""
        file, candidates = self._file, self._candidates
        dims = file.variables[name].dims
        axes = [
            key
            for _, key in candidates.ranked(name, "level")
            if len(candidates.numbers(key).dims) <= 1
            and file.selected.keys().isdisjoint(candidates.numbers(key).dims)
            and (candidates.lists(name, key) or set(across).isdisjoint(file.term(key).dims))
        ]
        layers = self._layers(name, across)
        if layers and layers not in axes and file.has(layers):
            axes += [layers] if file.variables[layers].dtype.kind in "fiu" else []
        formulas = [key for key in self._with_formulas if candidates.may_belong(name, key)]
        formulas += [key for key in axes if key not in formulas and _looks_parametric(file, key)]
        possible: list[DimScale] = [
            s for s in file.scales if s[0] in set(dims) - file.selected.keys()
        ]
        problems = [file.problems.get((name, "vertical"), "")]
        for outcome in map(self._of_formula, formulas):
            if isinstance(outcome, str):
                problems.append(outcome)
            else:
                possible.append(outcome)
        possible += self._from_fields(name)

        meanings = {}
        for key in (key for key in axes if key not in formulas and not any(problems)):
            labels = candidates.numbers(key)
            if meaning := _meaning_of(key, file.variables[key], labels.values):
                meanings[key] = meaning
                dim = str(labels.dims[0]) if labels.size > 1 else None
                possible += _scales(dim, key, StoredVariable("", labels), meaning)
        axis, problem = axes[0] if axes else None, max(problems)
        dim = next((dim for dim, _, _ in possible if dim), None if problem else layers)
        if not (axes or possible or dim):
            return Levels(problem=problem)
        return self._levels(axis, dim, possible, meanings.get(axis or ""), problem)

    def _levels(
        self,
        axis: str | None,
        dim: str | None,
        possible: list[DimScale],
        meaning: LevelMeaning | None,
        problem: str,
    ) -> Levels:
        file, labels = self._file, None if axis is None else self._candidates.numbers(axis)
        if labels is not None and labels.size > 1:
            dim = str(labels.dims[0])
        elif dim is not None:
            axis, labels = None, xr.Variable(dim, np.arange(file.sizes[dim]) + 1.0)
        elif labels is None:
            labels = xr.Variable((), 1.0)
        scales: Scales = {}
        for other_dim, kind, scale in possible:
            if other_dim == dim:
                scales.setdefault(kind, scale)
        measured, factor = None, 1.0
        if axis is not None and meaning is not None:
            measured, factor = next(iter(meaning.factors.items()))
        is_near = dim is None and abs(labels.values.item() * factor) <= NEAR_SURFACE
        if is_near and measured == "height" and "pressure" in self.ground:
            scales["pressure"] = LevelScale(self.ground["pressure"], "the surface pressure")
        scales = _with_ground(file, scales, self.ground)
        is_numbered = not measured and (axis is None or _only_counts(file.variables[axis], labels))
        is_at_surface = is_near and measured in ("height", "depth")
        is_at_surface |= not scales and bool(dim and _OF_GROUND.fullmatch(base_name(dim).lower()))
        vertical = Vertical(dim, scales, measured, factor, is_numbered, is_at_surface)
        return Levels(vertical, labels, _note(vertical, axis, labels), problem)
