"""Observations by the CF conventions: a table, discrete sampling geometries, or a gridded product."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from dalib.core.types import ALL, Array, Ints, Mask, Some
from dalib.formats.raw import RawFile, attr, decoded, dims_of, reading, texts
from dalib.formats.tables import columns as naming
from dalib.formats.tables.columns import FormatDefaults, Role, role_of
from dalib.formats.tables.flags import flagged_bad, flags_of, meanings_of
from dalib.formats.tables.table import (
    Categorical,
    Column,
    Context,
    Instants,
    Table,
    as_labels,
    taken,
)
from dalib.formats.tables.wide import Cells, Measure, Records, Wide
from dalib.formats.times import TimeAxis
from dalib.formats.units import quantity
from dalib.observations.table import LevelKind

Load = Callable[[xr.Variable, str], Column]  # of a variable and its name

_KINDS: dict[str, LevelKind] = {
    "depth": "depth",
    "altitude": "altitude",
    "height": "height",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
}
_COORDINATES: tuple[Role, ...] = (
    "lon", "lat", "time", "date", "level", "station", "x", "y", "station_height",
)  # fmt: skip
_OF_POSITION: dict[Role, tuple[str, str]] = {
    "lon": ("longitude", "e(ast)?"),
    "lat": ("latitude", "n(orth)?"),
}
_OF_GROUND = ("surface_altitude", "station_altitude", "ground_level_altitude")
_ABOVE_SEA = ("altitude", "height_above_mean_sea_level")
_OF_STRUCTURE = {"sample_dimension", "instance_dimension", "flag_meanings"}


def column_of(variable: xr.Variable, name: str) -> Column:
    """A variable as a flat column of text, times or physical values."""
    if variable.dtype.kind in "SUO":
        return as_labels([text.strip(" \0") for text in texts(variable)])
    values = decoded(variable, name).reshape(-1)
    if axis := TimeAxis.of(variable.attrs):
        return Instants(axis.to_hours(values.astype(np.float64), strictly=False), axis.calendar)
    return values


def named_by_flags(variable: xr.Variable, name: str) -> Categorical:
    """A variable of numbers as a flat column of labels: the meanings of its CF flags."""
    labels, meanings = as_labels(column_of(variable, name)), meanings_of(variable)
    return Categorical(labels.codes, [meanings.get(float(n or "nan"), n) for n in labels.names])


class Samples:
    """The positions along some dimensions, flat, and along those that a ragged array ties to them."""

    def __init__(self, raw: RawFile, dims: tuple[str, ...]) -> None:
        self._dims, self._sizes, self._variables = dims, raw.sizes, raw.variables
        self.lines = range(1, math.prod(self._sizes[dim] for dim in dims) + 1)  # for messages
        self._tied: dict[str, tuple[str, Ints]] = {}  # by instance dimension
        for _ in range(2):  # samples belong to profiles, and those to stations
            for name, variable in raw.variables.items():
                if variable.ndim == 1 and variable.dtype.kind in "iuf":
                    self._tie(name, variable)

    def _tie(self, name: str, variable: xr.Variable) -> None:
        """Follow a ragged array's counts of samples, or its index of each sample's instance."""
        dim, sizes = str(variable.dims[0]), self._sizes
        samples = attr(variable, "sample_dimension")
        if self.has((samples,)) and not self.has((dim,)):
            ends = np.cumsum(np.nan_to_num(decoded(variable, name)).clip(0))
            if len(ends) and ends[-1] > sizes[samples]:
                raise ValueError(f"{name} counts more samples than there are")
            self._tied[dim] = samples, np.searchsorted(ends, np.arange(sizes[samples]), "right")
        instances = attr(variable, "instance_dimension")
        if instances in sizes and self.has((dim,)) and not self.has((instances,)):
            index = np.nan_to_num(decoded(variable, name), nan=-1).clip(-1, sizes[instances])
            self._tied[instances] = dim, np.where(index < 0, sizes[instances], index).astype(int)

    def has(self, dims: tuple[str, ...]) -> bool:
        return all(dim in self._dims or dim in self._tied for dim in dims)

    def positions(self, rows: Some) -> Ints:
        return np.arange(len(self.lines))[rows] if isinstance(rows, slice) else rows

    def _along(self, dim: str, rows: Ints) -> Ints:
        """A sample that belongs to no instance gets the dimension's length."""
        if dim in self._dims:
            later = self._dims[self._dims.index(dim) + 1 :]
            return rows // max(math.prod(self._sizes[d] for d in later), 1) % self._sizes[dim]
        below, instance = self._tied[dim]
        return np.append(instance, self._sizes[dim])[self._along(below, rows)]

    def _cells(self, key: str, load: Load, rows: Some) -> Column:
        dims, column = dims_of(self._variables[key]), load(self._variables[key], key)
        if dims == self._dims:
            return column if rows is ALL else taken(column, rows)
        samples = self.positions(rows)
        position, is_lost = np.zeros(len(samples), np.int64), np.zeros(len(samples), np.bool_)
        for dim in dims:
            along = self._along(dim, samples)
            position = position * self._sizes[dim] + along
            is_lost |= along == self._sizes[dim]
        return taken(_with_a_gap(column), np.where(is_lost, -1, position))

    def column(self, key: str, load: Load = column_of) -> tuple[Cells, str]:
        """A variable's cell for each sample, made when it is needed, and its units."""
        return partial(self._cells, key, load), attr(self._variables[key], "units")

    def numbers(self, key: str, rows: Some, load: Load = column_of) -> Array:
        return np.asarray(self._cells(key, load, rows))


def _with_a_gap(column: Column) -> Column:
    """The column with one more cell, which is empty."""
    if isinstance(column, Instants):
        return Instants(np.append(column.hours, np.nan), column.calendar)
    if isinstance(column, np.ndarray):
        return np.append(column, False if column.dtype == bool else np.float32(np.nan))
    labels = as_labels(column)
    return Categorical(np.append(labels.codes, len(labels.names)), [*labels.names, ""])


def _sureness(role: Role, name: str, variable: xr.Variable, has_profiles: bool) -> int:
    standard, units = attr(variable, "standard_name"), attr(variable, "units").lower()
    is_named = role_of(name) == role
    if role in _OF_POSITION:
        word, side = _OF_POSITION[role]
        return 2 * (standard == word or bool(re.fullmatch(f"degrees?_?{side}", units))) + is_named
    if role == "time":
        return 2 * (standard == "time") + 2 * is_named + bool(TimeAxis.of(variable.attrs))
    if role == "level":
        is_marked = attr(variable, "axis").upper() == "Z" or "positive" in variable.attrs
        is_axis = variable.dims == (name,) or has_profiles
        return 4 * is_marked + is_axis * (2 * (standard in _KINDS) + is_named)
    if role == "station":
        return 2 * (attr(variable, "cf_role") == "timeseries_id") + is_named
    if role == "station_height":
        return _height_sureness(name, variable)
    return is_named


def _height_sureness(name: str, variable: xr.Variable) -> int:
    """An elevation may also be an angle, or that of the sea's surface."""
    standard, units = attr(variable, "standard_name"), attr(variable, "units")
    if units and quantity(units) != "length":
        return 0
    if standard in _OF_GROUND:
        return 3
    if role_of(name) == "station_height" and standard in ("", "elevation", "height", *_ABOVE_SEA):
        return 2
    return standard in _ABOVE_SEA or (not standard and naming.level_kind_of(name) == "altitude")


def _coordinates(variables: dict[str, xr.Variable], feature: str) -> dict[Role, str]:
    roles: dict[Role, str] = {}
    for role in _COORDINATES:
        ranked = {
            name: _sureness(role, name, v, "profile" in feature) for name, v in variables.items()
        }
        best = max(ranked, key=ranked.__getitem__, default="")
        # The one altitude of a station's time series is its level, and also its height.
        may_share = role == "station_height" and feature == "timeseries"
        if ranked.get(best) and (may_share or best not in roles.values()):
            roles[role] = best
    if "trajectory" in feature:  # which is no station's
        roles.pop("station_height", None)
    return roles


def _level_kind(name: str, variable: xr.Variable) -> LevelKind | None:
    kind = _KINDS.get(attr(variable, "standard_name")) or naming.level_kind_of(name)
    points = attr(variable, "positive").lower()
    if attr(variable, "units").startswith("m") and kind is None and points:
        return "depth" if points == "down" else "altitude"
    # A depth that counts upwards is an altitude, unless its values show the label to be a mistake.
    counts_up = kind == "depth" and variable.dtype.kind in "fi" and points == "up"
    if counts_up and np.nanmean(np.asarray(column_of(variable, name))) < 0:
        return "altitude"
    return kind


class Group:
    """The variables on one set of dimensions, with the coordinates that apply to them."""

    def __init__(self, raw: RawFile, dims: tuple[str, ...], name: str, context: Context) -> None:
        self._dims, self._name, self._options = dims, name, context.options
        self.samples, self._wants = Samples(raw, dims), context.wants
        self.variables = {k: v for k, v in raw.variables.items() if self.samples.has(dims_of(v))}
        feature = str(raw.attrs.get("featureType", "")).lower()
        self.roles = _coordinates(self.variables, feature)

    def _column(self, key: str) -> tuple[Cells, str]:
        variable = self.variables[key]
        has_flags = variable.dtype.kind in "fiub" and meanings_of(variable)
        is_coded = has_flags and role_of(key) == "variable"
        return self.samples.column(key, named_by_flags if is_coded else column_of)

    def _defaults(self, is_typed: bool) -> FormatDefaults:
        level = self.roles.get("level")
        kind = _level_kind(level, self.variables[level]) if level else None
        return FormatDefaults("record", level_kind=kind, is_typed=is_typed)

    def companions(self, key: str) -> list[str]:
        listed = attr(self.variables[key], "ancillary_variables").split()
        usual = [f"{key}{ending}" for ending in ("_QC", "_qc", "_flag", "_quality_flag")]
        names = [*listed, *usual, *flags_of(key, self.variables)]
        return [name for name in dict.fromkeys(names) if name in self.variables and name != key]

    def flagged(self, key: str, rows: Some) -> Mask:
        """Which rows are bad by the variable's flags, or by those of its coordinates."""
        owners = [key, *self.roles.values()]
        flags = dict.fromkeys(name for owner in owners for name in self.companions(owner))
        bad = np.zeros(len(self.samples.positions(rows)), np.bool_)
        for name in (name for name in flags if "flag_meanings" in self.variables[name].attrs):
            bad |= self.samples.numbers(name, rows, lambda variable, _: flagged_bad(variable))
        return bad

    def table(self) -> Table:
        """The table of a file that has a variable for each column, and one of values."""
        columns = {key: self._column(key) for key in self.variables}
        known = naming.find_roles(list(columns), self._options, self._name)
        known = {role: list(columns).index(key) for role, key in self.roles.items()} | known
        self.roles = {role: list(columns)[at] for role, at in known.items() if role in _COORDINATES}
        headers, defaults = list(columns), self._defaults(is_typed=True)
        values = [cells(ALL) for cells, _ in columns.values()]
        table = Table(self._name, headers, values, self.samples.lines, self._options, defaults)
        table.units.update(enumerate(units for _, units in columns.values()))
        table.known, table.flagged = known, self.flagged(headers[known["value"]], ALL)
        return table

    def measure(self, key: str) -> Measure:
        variable, beside = self.variables[key], dict[Role, tuple[Cells, str]]()
        for name in self.companions(key):
            if attr(self.variables[name], "standard_name").endswith(" standard_error"):
                beside["error_std"] = self._column(name)
            elif name.lower().endswith("_qc") and "flag_meanings" not in self.variables[name].attrs:
                beside["qc"] = self._column(name)
        meanings = tuple(filter(None, [attr(variable, "standard_name")]))
        flagged, is_padded = partial(self.flagged, key), len(self._dims) > 1
        return Measure(key, *self._column(key), meanings, beside, flagged, is_padded)

    def wide(self, keys: list[str]) -> Wide:
        shown = [key for key, v in self.variables.items() if "cf_role" in v.attrs]
        shown += [key for key in self._options.columns.values() if key in self.variables]
        columns = {key: self._column(key) for key in (*shown, *self.roles.values())}
        helpers = {*columns, *(name for key in keys for name in self.companions(key))}
        named = (key for key in keys if self._options.for_header(self._options.values, key))
        helpers.difference_update(named)
        height = self.roles.get("station_height", "")
        if height in keys and role_of(height) == "station_height":
            helpers.discard(height)  # a tide gauge's `elevation` is what it measures
        measures = [self.measure(key) for key in keys if key not in helpers]
        columns |= {key: self._column(key) for key in filter(self._wants, self.variables)}
        lines, defaults = self.samples.lines, self._defaults(is_typed=False)
        return Wide(self._name, measures, columns, lines, self._options, defaults, self.roles)


def _groups(raw: RawFile) -> dict[tuple[str, ...], list[str]]:
    """The variables that may hold measurements, by their dimensions."""
    groups: dict[tuple[str, ...], list[str]] = {}
    bounds = {attr(variable, "bounds") for variable in raw.variables.values()}
    for key, variable in raw.variables.items():
        is_structure = key in bounds or variable.attrs.keys() & _OF_STRUCTURE
        if variable.dtype.kind in "fiu" and variable.dims != (key,) and not is_structure:
            groups.setdefault(dims_of(variable), []).append(key)
    return groups


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    names, options = list(raw.variables), context.options
    with reading(name):
        if naming.has_values(names, options):
            values = raw.variables[names[naming.find_roles(names, options, name)["value"]]]
            context.limits.check_observations(values.size, name)
            return [Group(raw, dims_of(values), name, context).table()]
        groups = [(Group(raw, dims, name, context), keys) for dims, keys in _groups(raw).items()]
        located = [(g, keys) for g, keys in groups if g.roles.keys() & {"lon", "x", "station"}]
        return [group.wide(keys) for group, keys in located or groups]
