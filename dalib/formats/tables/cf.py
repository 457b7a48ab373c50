"""NetCDF by the CF conventions: a table, discrete sampling geometries, or a gridded product."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.types import ALL, Mask, Some
from dalib.formats.raw import RawFile, reading, said
from dalib.formats.tables.column import Column, Instants
from dalib.formats.tables.columns import find_roles, has_values, level_kind_of, role_of
from dalib.formats.tables.options import LevelKind, Role
from dalib.formats.tables.reader import Context, Records
from dalib.formats.tables.table import Habits, Table
from dalib.formats.tables.variables import Samples, column_of, dims_of, flagged_bad, named_by_flags
from dalib.formats.tables.wide import Cells, Measure, Wide
from dalib.formats.times import TimeAxis

_KINDS: dict[str, LevelKind] = {
    "depth": "depth",
    "altitude": "altitude",
    "height": "height",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
}
_COORDINATES: tuple[Role, ...] = ("lon", "lat", "time", "date", "level", "station", "x", "y")
_OF_POSITION: dict[Role, tuple[str, str]] = {
    "lon": ("longitude", "e(ast)?"),
    "lat": ("latitude", "n(orth)?"),
}
# GHRSST's, which belong to the temperature without its saying so.
_OF_SST = ("quality_level", "sses_standard_deviation", "analysis_error")


def recognises(raw: RawFile) -> bool:
    return True


def _sureness(role: Role, name: str, variable: xr.Variable, has_profiles: bool) -> int:
    standard, units = said(variable, "standard_name"), said(variable, "units").lower()
    is_named = role_of(name) == role
    if role in _OF_POSITION:
        word, side = _OF_POSITION[role]
        return 2 * (standard == word or bool(re.fullmatch(f"degrees?_?{side}", units))) + is_named
    if role == "time":
        return 2 * (standard == "time") + 2 * is_named + bool(TimeAxis.of(variable.attrs))
    if role == "level":
        is_marked = said(variable, "axis").upper() == "Z" or "positive" in variable.attrs
        is_axis = variable.dims == (name,) or has_profiles
        return 4 * is_marked + is_axis * (2 * (standard in _KINDS) + is_named)
    if role == "station":
        return 2 * (said(variable, "cf_role") == "timeseries_id") + is_named
    return is_named


def _coordinates(variables: dict[str, xr.Variable], has_profiles: bool) -> dict[Role, str]:
    found: dict[Role, str] = {}
    for role in _COORDINATES:
        ranked = {name: _sureness(role, name, v, has_profiles) for name, v in variables.items()}
        best = max(ranked, key=ranked.__getitem__, default="")
        if ranked.get(best) and best not in found.values():
            found[role] = best
    return found


def _level_kind(name: str, variable: xr.Variable) -> LevelKind | None:
    kind = _KINDS.get(said(variable, "standard_name")) or level_kind_of(name)
    points = said(variable, "positive").lower()
    if said(variable, "units").startswith("m") and kind is None and points:
        return "depth" if points == "down" else "altitude"
    # A depth that counts upwards is an altitude, unless its values show the label to be a mistake.
    counts_up = kind == "depth" and variable.dtype.kind in "fi" and points == "up"
    if counts_up and np.nanmean(np.asarray(column_of(variable, name))) < 0:
        return "altitude"
    return kind


class _Group:
    """The variables on one set of dimensions, with the coordinates that apply to them."""

    def __init__(self, raw: RawFile, dims: tuple[str, ...], name: str, context: Context) -> None:
        self._raw, self._dims, self._name, self._options = raw, dims, name, context.options
        self._samples = Samples(raw, dims)
        self.variables = {k: v for k, v in raw.variables.items() if self._samples.has(dims_of(v))}
        feature = str(raw.attrs.get("featureType", "")).lower()
        self.roles = _coordinates(self.variables, "profile" in feature)

    def _cells(self, key: str, load: Any = column_of) -> Cells:
        variable = self.variables[key]
        return self._samples.cells(dims_of(variable), partial(load, variable, key))

    def _column(self, key: str) -> tuple[Cells, str]:
        load = named_by_flags if role_of(key) == "variable" else column_of
        return self._cells(key, load), said(self.variables[key], "units")

    def _habits(self, is_typed: bool) -> Habits:
        level = self.roles.get("level")
        kind = _level_kind(level, self.variables[level]) if level else None
        return Habits("record", level_kind=kind, is_typed=is_typed)

    def companions(self, key: str) -> list[str]:
        variable = self.variables[key]
        is_sst = "sst" in key or "sea_surface" in said(variable, "standard_name") + key
        usual = [f"{key}{ending}" for ending in ("_QC", "_qc", "_flag", "_quality_flag")]
        names = [*said(variable, "ancillary_variables").split(), *usual, *_OF_SST * is_sst]
        return [name for name in dict.fromkeys(names) if name in self.variables and name != key]

    def _flagged(self, key: str, rows: Some) -> Mask:
        """By its own flags, or by those of its position, level or time."""
        owners = [key, *self.roles.values()]
        flags = dict.fromkeys(name for owner in owners for name in self.companions(owner))
        bad = np.zeros(len(self._samples.positions(rows)), np.bool_)
        for name in (name for name in flags if "flag_meanings" in self.variables[name].attrs):
            bad |= np.asarray(self._cells(name, lambda v, _: flagged_bad(v))(rows))
        return bad

    def table(self) -> Table:
        """With a variable for each column, and one of values."""
        columns = {key: self._column(key) for key in self.variables}
        known = find_roles(list(columns), self._options, self._name)
        known = {role: list(columns).index(key) for role, key in self.roles.items()} | known
        self.roles = {role: list(columns)[at] for role, at in known.items() if role in _COORDINATES}
        return Table(
            self._name,
            list(columns),
            [cells(ALL) for cells, _ in columns.values()],
            range(1, self._samples.count + 1),
            self._options,
            self._habits(is_typed=True),
            dict(enumerate(units for _, units in columns.values())),
            known,
            self._flagged(list(columns)[known["value"]], ALL),
        )

    def _measure(self, key: str) -> Measure:
        variable, beside = self.variables[key], dict[Role, tuple[Cells, str]]()
        for name in self.companions(key):
            if (
                said(self.variables[name], "standard_name").endswith(" standard_error")
                or name in _OF_SST[1:]
            ):
                beside["error_std"] = self._column(name)
            elif name.lower().endswith("_qc") and "flag_meanings" not in self.variables[name].attrs:
                beside["qc"] = self._column(name)
        meanings = tuple(filter(None, [said(variable, "standard_name")]))
        is_padded = len(self._dims) > 1
        return Measure(
            key, *self._column(key), meanings, beside, partial(self._flagged, key), is_padded
        )

    def _times(self, rows: Some) -> Column:
        times = self._cells(self.roles["time"])(rows)
        if "sst_dtime" not in self.variables or not isinstance(times, Instants):
            return times
        seconds = np.nan_to_num(np.asarray(self._cells("sst_dtime")(rows)))  # of each pixel
        return Instants(times.hours + seconds / 3600, times.calendar)

    def wide(self, keys: list[str]) -> Wide:
        shown = [key for key, v in self.variables.items() if "cf_role" in v.attrs]
        shown += [key for key in self._options.columns.values() if key in self.variables]
        columns = {key: self._column(key) for key in (*shown, *self.roles.values())}
        if "time" in self.roles:
            columns[self.roles["time"]] = self._times, ""
        helpers = {*columns, *(name for key in keys for name in self.companions(key))}
        measures = [
            self._measure(key)
            for key in keys
            if key not in helpers or self._options.for_header(self._options.values, key)
        ]
        lines = range(1, self._samples.count + 1)
        return Wide(
            self._name, measures, columns, lines, self._options, self._habits(False), self.roles
        )


def _groups(raw: RawFile) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    found: dict[tuple[str, ...], list[str]] = {}
    bounds = {said(variable, "bounds") for variable in raw.variables.values()}
    for key, variable in raw.variables.items():
        is_structure = variable.attrs.keys() & {
            "sample_dimension",
            "instance_dimension",
            "flag_meanings",
        }
        if (
            variable.dtype.kind in "fiu"
            and variable.dims != (key,)
            and not (is_structure or key in bounds)
        ):
            found.setdefault(dims_of(variable), []).append(key)
    yield from found.items()


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    names, options = list(raw.variables), context.options
    with reading(name):
        if has_values(names, options):
            values = raw.variables[names[find_roles(names, options, name)["value"]]]
            return [_Group(raw, dims_of(values), name, context).table()]
        groups = [(_Group(raw, dims, name, context), keys) for dims, keys in _groups(raw)]
        placed = [(g, keys) for g, keys in groups if g.roles.keys() & {"lon", "x", "station"}]
        return [group.wide(keys) for group, keys in placed or groups]
