"""Observations of variables at the surface: which lie on it, and how their stations stand to it.

A model's ground is smoother than the Earth's. Screen-level temperature is moved to a station's height
at the standard lapse rate, and surface pressure by the hydrostatic equation.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints, Mask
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

# What a variable is, by its standard name or a usual name of its own.
_SCREEN_TEMPERATURE = r"t_?2m?|2t|tas|te?mp_?2m|trefht"
_SURFACE_PRESSURE = r"surface_(air_)?pressure|sp|ps|psfc|p_?surf"
_OF_SEA = r"sea_(surface|ice)_.+|ss[hst]|[stz]os|sos(stsst|saline|sheig)|zeta"
_AT_SEA_LEVEL = r".+_sea_level|(pr|p)?msl|m?slp|psl"
_ON_LAND = r"surface_.+|[tdqruv]h?_?(2|10)m?|[uv]as|hu[sr]s|sfcwind|skt|tsk|ts"


def _is(field: Field, *patterns: str) -> bool:
    names = field.standard_name, field.name.rpartition("/")[2].lower()
    return any(re.fullmatch(pattern, name) for pattern in patterns for name in names)


def _is_screen_temperature(field: Field) -> bool:
    return _is(field, _SCREEN_TEMPERATURE, "air_temperature")


def _has_one_level(field: Field) -> bool:
    """Whether it lies at the surface, or does not say where."""
    return field.vertical.is_at_surface if field.vertical else "level" not in field.coordinates


@dataclass(frozen=True)
class Heights:
    """A table's levels, as far as it plainly says what they measure. Other rows are NaN."""

    from_surface: Floats  # m, up or down
    pressure: Floats  # Pa, of the air
    altitude: Floats  # m
    on_surface: Mask  # plainly so, or with no level

    @classmethod
    def of(cls, table: Table) -> "Heights":
        levels = table.numbers("level")
        if "level" not in table:
            return cls(levels, levels, levels, constant(True, len(table)))
        kind, units = stated_levels(table)
        # Only hPa and Pa are in use, and no level of a table in Pa would be below 30 km.
        usual = "m" if kind != "pressure" else "hPa" if not (levels > 1100).any() else "Pa"
        units = Categorical(units.codes, [spelt(name) or usual for name in units.names])
        in_sea = units.mapped(is_sea_pressure, bool)  # 1 dbar is about 1 m
        is_length = units.mapped(lambda name: quantity(name) == "length", bool)
        in_air = ~in_sea & units.mapped(lambda name: quantity(name) == "pressure", bool)
        si = np.where(in_sea, levels, levels * units.mapped(lambda name: to_si(name) or 1))
        from_surface = np.where(in_sea | (is_length & (kind in ("height", "depth"))), si, np.nan)
        is_altitude = kind == "altitude" or (kind is None and table.defaults.from_sea_level)
        return cls(
            np.abs(from_surface),
            np.where(in_air, si, np.nan),
            np.where(is_length & is_altitude, si, np.nan),
            np.isnan(levels) | (np.abs(from_surface) <= NEAR_SURFACE),
        )


def _station_heights(table: Table) -> Floats:
    heights = table.numbers("station_height")
    if "station_height" not in table:
        return heights
    units = table.units_of("station_height")
    factor = units.mapped(lambda name: (conversion(name, "m") or (np.nan,))[0], np.float64)
    if (unclear := np.isnan(factor) & ~np.isnan(heights)).any():
        advice = "Give it units of length with table.units, or another name."
        raise table.error(unclear, "station_height", f"its units are no length. {advice}")
    heights = heights * factor
    return np.where((heights > -500) & (heights < 9000), heights, np.nan)  # others are fills


def _above_lowest(observations: Observations, rows: Ints, heights: Floats, fewest: int) -> Floats:
    """Return how far each row lies above the lowest of its sounding, or 0 if it is in none.

    A sounding has at least `fewest` heights at one place and time.
    """
    columns = [column[rows] for column in (*observations.place(), observations.location["time"])]
    _, sounding = np.unique(hashes_of(len(rows), columns), return_inverse=True)
    lowest = np.full(len(rows), np.inf)
    np.fmin.at(lowest, sounding, heights)
    return (heights - lowest[sounding]) * (np.bincount(sounding)[sounding] >= fewest)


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

    def height_of(self, pressure: Floats) -> Floats:
        """Return roughly how far above it a pressure lies, in m."""
        standard = _SEA_LEVEL_P * np.exp(-np.nan_to_num(self.altitude) / _SCALE_HEIGHT)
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
        self._matched, self._heights = matched, heights
        self.judged = np.zeros(len(matched.table), np.bool_)
        known = _SCREEN_TEMPERATURE, _SURFACE_PRESSURE, _OF_SEA, _AT_SEA_LEVEL, _ON_LAND
        for rows, field in self._by_field(matched.present & ("level" in matched.table)):
            # Any other field may be that of the very level which its rows have, as t850 is.
            is_surface = matched.by_meaning | (field.vertical is not None or _is(field, *known))
            # H itself takes what is near the level of a field that has one.
            reach = NEAR_SURFACE if field.vertical is None else 2 * NEAR_SURFACE
            is_off = (heights.from_surface > reach) | ~np.isnan(heights.pressure)
            is_on = heights.on_surface & (field.vertical is None)
            self.judged |= rows & ((is_surface & is_off) | is_on | ~np.isnan(heights.altitude))

    def _by_field(self, among: Mask) -> Iterator[tuple[Mask, Field]]:
        return (pair for pair in self._matched.by_field(among) if _has_one_level(pair[1]))

    def _off_by_pressure(self, observations: Observations, rows: Ints, ground: _Ground) -> Floats:
        """A row that names the surface variable itself may give its station's pressure."""
        height = ground.height_of(np.where(self.judged[rows], self._heights.pressure[rows], np.nan))
        is_station = ~self._matched.by_meaning[rows] & (np.abs(height) <= FURTHEST_STATION)
        off = np.where(is_station, _above_lowest(observations, rows, height, 2), np.abs(height))
        return off * (not self._matched.table.defaults.at_surface)

    def relate(self, observations: Observations, locator: Locator) -> None:
        """Fill the columns `off_surface`, `above_ground` and `correction`."""
        table, heights = self._matched.table, self._heights
        has_stations = "station_height" in table and any(self._by_field(observations.is_open))
        if not (self.judged.any() or has_stations):
            return
        stations = _station_heights(table)
        # An anemometer is 10 m above its station, and a balloon soon far more.
        mast = np.where(
            heights.altitude - stations > 2 * NEAR_SURFACE, heights.altitude - stations, 0
        )
        off = np.where(self.judged, np.fmax(heights.from_surface, mast), np.nan)
        stations = np.where(np.isnan(stations), heights.altitude, stations)
        above, correction = np.full(len(table), np.nan), np.zeros(len(table))
        needs_ground = ~np.isnan(stations) | (self.judged & ~np.isnan(heights.pressure))
        is_located = observations.is_open & np.isnan(observations.index)
        for of_field, field in self._by_field(needs_ground & is_located):
            rows = np.flatnonzero(of_field)
            location = {role: column[rows] for role, column in observations.location.items()}
            ground, altitude = (
                _Ground(field, locator.columns(field, location)),
                heights.altitude[rows],
            )
            off[rows] = np.fmax(off[rows], self._off_by_pressure(observations, rows, ground))
            if _is(field, "sea_.+", _OF_SEA):
                off[rows] = np.fmax(
                    off[rows], altitude if table.defaults.from_sea_level else -altitude
                )
            elif not _is(field, _AT_SEA_LEVEL):
                above[rows] = stations[rows] - ground.altitude
                # A few altitudes at one place may be stations in a valley and on its rim.
                few, many = (_above_lowest(observations, rows, altitude, n) for n in (3, 5))
                aloft = np.where(np.abs(above[rows]) <= FURTHEST_STATION, many, few)
                off[rows] = np.fmax(off[rows], aloft)
                correction[rows] = np.nan_to_num(ground.change(above[rows]))
                self._note_unknown_ground(field, stations[rows])
        if "level" not in table.options.skip_checks:
            observations.off_surface = off
        if "station_height" not in table.options.skip_checks:
            observations.above_ground, observations.correction = above, correction

    def _note_unknown_ground(self, field: Field, stations: Floats) -> None:
        is_moved = _is_screen_temperature(field) or _is(field, _SURFACE_PRESSURE)
        if is_moved and "altitude" not in field.ground and not np.isnan(stations).all():
            self._matched.notices["ground_unknown"] = (
                f"The background does not say how high its ground is, so {quoted(field.name)} was "
                "compared with stations at whatever height. Send its surface_altitude as grid."
            )
