"""Observations of variables at the surface: which lie on it, and how their stations stand to it.

A model's ground is smoother than the Earth's. Screen-level temperature is moved to a station's height
at the standard lapse rate, and surface pressure by the hydrostatic equation.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.ensembles.prior import looks_like_fill
from dalib.formats.tables.columns import Role
from dalib.formats.tables.table import Categorical, Table
from dalib.formats.units import conversion, is_sea_pressure, quantity, spelt, to_si
from dalib.grids.field import Field, Quantity
from dalib.grids.interpolation.horizontal import Locator
from dalib.grids.interpolation.vertical import averaged
from dalib.grids.matching.locations import stated_levels
from dalib.grids.matching.variables import MatchedTable
from dalib.grids.reading.vertical import GRAVITY
from dalib.observations.checks.table import FURTHEST_STATION, NEAR_SURFACE
from dalib.observations.interpolation import Stencil
from dalib.observations.table import Observations, constant, hashes_of

# The standard atmosphere of the ICAO: K/m, K, Pa, and the gas constant of dry air in J/kg/K.
LAPSE_RATE, _SEA_LEVEL_T, _SEA_LEVEL_P, _GAS_CONSTANT = 0.0065, 288.15, 101325.0, 287.05
_SCALE_HEIGHT = _GAS_CONSTANT * _SEA_LEVEL_T / GRAVITY  # m
_BY_WEATHER, _HIGHEST_STATION = 1000.0, 6000.0  # m, by which stations' pressures may seem to differ

# What a variable is, by its standard name or a usual name of its own.
_SCREEN_TEMPERATURE = r"t_?2m?|2t|tas|te?mp_?2m|trefht"
_SURFACE_PRESSURE = r"surface_(air_)?pressure|sp|ps|psfc|p_?surf"
_OF_SEA = r"sea_(surface|ice)_.+|ss[hst]|[stz]os|sos(stsst|saline|sheig)|zeta"
_AT_SEA_LEVEL = r".+_sea_level|(pr|p)?msl|m?slp|psl"
_ON_LAND = r"surface_.+|[tdqruv]h?_?(2|10)m?|[uv]as|hu[sr]s|sfcwind|skt|tsk|ts"
_AT_SURFACE = _SCREEN_TEMPERATURE, _SURFACE_PRESSURE, _OF_SEA, _AT_SEA_LEVEL, _ON_LAND
_ALOFT = r"[a-z]+_?([1-9]\d\d|1000)_?(hpa|mb)?"  # as t850 is


def _is(field: Field, *patterns: str) -> bool:
    names = field.standard_name, field.name.rpartition("/")[2].lower()
    return any(re.fullmatch(pattern, name) for pattern in patterns for name in names)


def _is_screen_temperature(field: Field) -> bool:
    return _is(field, _SCREEN_TEMPERATURE, "air_temperature")


def _has_one_level(field: Field) -> bool:
    """Whether it lies at the surface, or does not say where."""
    if field.vertical:
        return field.vertical.is_at_surface and not field.level_axes
    return "level" not in field.coordinates and not _is(field, _ALOFT)


@dataclass(frozen=True)
class Heights:
    """A table's levels, as far as it plainly says what they measure. Other rows are NaN."""

    from_surface: Floats  # m, up or down
    pressure: Floats  # Pa, of the air
    altitude: Floats  # m
    on_surface: Mask  # plainly so, or with no level

    @classmethod
    def of(cls, table: Table, of_sea: Mask | bool = False) -> "Heights":
        """Any length is a depth in the rows `of_sea`, and a pressure with no units may be in dbar."""
        levels = table.numbers("level")
        if "level" not in table:
            return cls(levels, levels, levels, constant(True, len(table)))
        kind, stated = stated_levels(table)
        has_units = stated.mapped(spelt, bool)
        # Only hPa and Pa are in use, and no level of a table in Pa would be below 30 km.
        usual = "m" if kind != "pressure" else "hPa" if not (levels > 1100).any() else "Pa"
        units = Categorical(stated.codes, [spelt(name) or usual for name in stated.names])
        in_decibars = units.mapped(is_sea_pressure, bool)  # 1 dbar is about 1 m
        is_length = units.mapped(lambda name: quantity(name) == "length", bool)
        is_pressure = units.mapped(lambda name: quantity(name) == "pressure", bool)
        si = np.where(in_decibars, levels, levels * units.mapped(lambda name: to_si(name) or 1))
        is_altitude = kind == "altitude" or (kind is None and table.defaults.from_sea_level)
        is_distance = (kind in ("height", "depth")) | (has_units & of_sea & (not is_altitude))
        from_surface = np.where(in_decibars | (is_length & is_distance), np.abs(si), np.nan)
        in_air = is_pressure & ~in_decibars & ~(~has_units & of_sea)
        return cls(
            from_surface,
            np.where(in_air, si, np.nan),
            np.where(is_length & is_altitude, si, np.nan),
            np.isnan(levels) | (from_surface <= NEAR_SURFACE),
        )


def has_profiles(table: Table) -> bool:
    """Return whether a table's pressures are in the sea, or differ more than those of stations do."""
    table = table.lenient()
    if stated_levels(table)[1].mapped(is_sea_pressure, bool).any():
        return True
    pressure = table.numbers("level")
    rows = np.flatnonzero((pressure > 0) & ~looks_like_fill(pressure))
    places: list[Role] = ["lat", "lon", "x", "y", "obs_index"]
    columns = [*map(table.numbers, places), table.labels("station").codes]
    height = -_SCALE_HEIGHT * np.log(pressure[rows])
    at_one_place = _Soundings(columns, rows).above_lowest(height, 2)
    return bool(
        len(rows) and (at_one_place.max() > _BY_WEATHER or np.ptp(height) > _HIGHEST_STATION)
    )


def _station_heights(table: Table, is_needed: bool) -> Floats:
    """Return them in m. A cell that cannot be read is a fault only where they are needed."""
    if "station_height" not in table:
        return table.numbers("station_height")
    heights = (table if is_needed else table.lenient()).numbers("station_height")
    units = table.units_of("station_height")
    factor = units.mapped(lambda name: (conversion(name, "m") or (np.nan,))[0], np.float64)
    if is_needed and (unclear := np.isnan(factor) & ~np.isnan(heights)).any():
        advice = "Give it units of length with table.units, or another name."
        raise table.error(unclear, "station_height", f"its units are no length. {advice}")
    heights = heights * factor
    return np.where((heights > -500) & (heights < 9000), heights, np.nan)  # others are fills


class _Soundings:
    """Some rows, grouped by the columns that give their place and time."""

    def __init__(self, columns: Iterable[Array], rows: Ints) -> None:
        keys = hashes_of(len(rows), (column[rows] for column in columns))
        self._group = np.unique(keys, return_inverse=True)[1]

    def above_lowest(self, heights: Floats, fewest: int | Ints) -> Floats:
        """Return how far each lies above the lowest of its group, or 0 in one of under `fewest`."""
        group, lowest = self._group, np.full(len(heights), np.inf)
        np.fmin.at(lowest, group, heights)
        return (heights - lowest[group]) * (np.bincount(group)[group] >= fewest)


class _Ground:
    """The model's ground under some observations of a field. What is not known is NaN."""

    def __init__(self, field: Field, columns: Stencil) -> None:
        self._field, self._columns = field, columns
        self.altitude = self._at(field.ground.get("altitude"))

    def _at(self, values: Quantity | None) -> Floats:
        field, columns = self._field, self._columns
        with suppress(InputError):  # it is known only on an unrelated grid
            if values is not None:
                return averaged(
                    columns.weight, field.here(values).at(field.index_of(columns.index))
                )
        return np.full(len(columns.index), np.nan)

    def height_of(self, pressure: Floats, stations: Floats) -> Floats:
        """Return roughly how many metres a pressure lies above it, or else above the stations."""
        altitude = np.where(np.isnan(self.altitude), np.nan_to_num(stations), self.altitude)
        standard = _SEA_LEVEL_P * np.exp(-altitude / _SCALE_HEIGHT)
        ground = self._at(self._field.ground.get("pressure"))
        with np.errstate(all="ignore"):
            return _SCALE_HEIGHT * np.log(np.where(np.isnan(ground), standard, ground) / pressure)

    def change(self, rise: Floats) -> Floats:
        """Return what the field's mean gains, in its units, at `rise` metres above the ground."""
        field = self._field
        if _is_screen_temperature(field) and (kelvin := conversion("K", field.units)):
            return -LAPSE_RATE * rise * kelvin[0]
        if not _is(field, _SURFACE_PRESSURE):
            return np.zeros(len(rise))
        screen = self._at(field.ground.get("temperature"))
        screen = np.where(np.isnan(screen), _SEA_LEVEL_T - LAPSE_RATE * self.altitude, screen)
        layer = screen - LAPSE_RATE * rise / 2
        return self._at(field.values) * np.expm1(-GRAVITY * rise / (_GAS_CONSTANT * layer))


class SurfaceRows:
    """The rows of a table whose variable has one level: at the surface, or at no stated height.

    `judged` are those whose level is compared with the surface here, and is none of their field's.
    """

    def __init__(self, matched: MatchedTable, heights: Heights) -> None:
        self._matched, self._table, self._heights = matched, matched.table, heights
        self.judged, self._is_aloft = np.zeros((2, len(self._table)), np.bool_)
        by_field = list(self._by_field(matched.present))
        self._stations = _station_heights(
            self._table, is_needed=any("altitude" in field.ground for _, field in by_field)
        )
        if "level" not in self._table:
            return
        if of_sea := [rows for rows, field in by_field if _is(field, _OF_SEA)]:
            self._heights = Heights.of(self._table, np.any(of_sea, axis=0))
        for rows, field in by_field:
            self._sort(rows, field)

    def _by_field(self, among: Mask) -> Iterator[tuple[Mask, Field]]:
        return (pair for pair in self._matched.by_field(among) if _has_one_level(pair[1]))

    def _sort(self, rows: Mask, field: Field) -> None:
        """Settle which of a field's rows are `judged`."""
        heights, states_level = self._heights, field.vertical is not None
        # H itself takes what is near the level of a field that states one.
        reach = 2 * NEAR_SURFACE if states_level else NEAR_SURFACE
        may_be_off = rows & ((heights.from_surface > reach) | ~np.isnan(heights.pressure))
        # Any other field may be that of the very level which its rows have.
        is_surface = self._matched.by_meaning | (states_level or _is(field, *_AT_SURFACE))
        self._is_aloft |= may_be_off & ~is_surface
        self.judged |= (may_be_off & is_surface) | (rows & ~np.isnan(heights.altitude))
        if states_level:
            return
        self.judged |= rows & heights.on_surface
        is_far = np.abs(self._table.numbers("level")) > NEAR_SURFACE
        is_checked = "level" not in self._table.options.skip_checks
        if is_checked and (unclear := rows & is_surface & is_far & ~self.judged).any():
            self._matched.notices["level_ignored"] = (
                f"{quoted(field.name)} lies at the surface, and nothing says how far from it the level "
                f"of {self._table.where(int(np.argmax(unclear)))} is. Say what the levels measure, as "
                "in 'pressure (hPa)', 'pressure (dbar)', 'depth (m)' or 'elevation (m)'."
            )

    def relate(self, observations: Observations, locator: Locator) -> None:
        """Fill the columns `off_surface`, `above_ground` and `correction`."""
        table, heights = self._table, self._heights
        if not self.judged.any() and np.isnan(self._stations).all():
            return
        # An anemometer is 10 m above its station, and a balloon soon far more.
        mast = heights.altitude - self._stations
        off = np.fmax(heights.from_surface, np.where(mast > 2 * NEAR_SURFACE, mast, 0))
        off[~self.judged] = np.nan
        above, correction = np.full(len(table), np.nan), np.zeros(len(table))
        stations = np.where(np.isnan(self._stations), heights.altitude, self._stations)
        needs_ground = ~np.isnan(stations) | ~np.isnan(heights.pressure)
        is_located = observations.is_open & np.isnan(observations.index)
        for of_field, field in self._by_field(needs_ground & is_located & ~self._is_aloft):
            if _is(field, _AT_SEA_LEVEL):
                continue
            rows = np.flatnonzero(of_field)
            location = {role: column[rows] for role, column in observations.location.items()}
            ground = _Ground(field, locator.columns(field, location))
            soundings = _Soundings((*observations.place(), observations.location["time"]), rows)
            altitude = heights.altitude[rows]
            by_pressure = ground.height_of(heights.pressure[rows], stations[rows])
            off[rows] = np.fmax(off[rows], self._off_by_pressure(rows, by_pressure, soundings))
            if _is(field, "sea_.+", _OF_SEA):
                depth = altitude if table.defaults.from_sea_level else -altitude
                off[rows] = np.fmax(off[rows], depth)
                continue
            above[rows] = stations[rows] - ground.altitude
            correction[rows] = np.nan_to_num(ground.change(above[rows]))
            # A few altitudes at one place may be stations in a valley and on its rim.
            fewest = np.where(np.abs(above[rows]) <= FURTHEST_STATION, 5, 3)
            off[rows] = np.fmax(off[rows], soundings.above_lowest(altitude, fewest))
            self._note_unknown_ground(field, stations[rows])
        if "level" not in table.options.skip_checks:
            observations.off_surface = off
        if "station_height" not in table.options.skip_checks:
            observations.above_ground, observations.correction = above, correction

    def _off_by_pressure(self, rows: Ints, height: Floats, soundings: _Soundings) -> Floats:
        """A row that names the surface variable itself may give its station's pressure."""
        if self._table.defaults.at_surface:
            return np.zeros(len(rows))
        is_station = ~self._matched.by_meaning[rows] & (np.abs(height) <= FURTHEST_STATION)
        return np.where(is_station, soundings.above_lowest(height, 2), np.abs(height))

    def _note_unknown_ground(self, field: Field, stations: Floats) -> None:
        is_moved = _is_screen_temperature(field) or _is(field, _SURFACE_PRESSURE)
        if is_moved and "altitude" not in field.ground and not np.isnan(stations).all():
            self._matched.notices["ground_unknown"] = (
                f"The background does not say how high its ground is, so {quoted(field.name)} was "
                "compared with stations at whatever height. Send its surface_altitude as grid."
            )
