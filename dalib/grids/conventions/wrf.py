"""WRF's input, output and restart files, and those of its metgrid."""

from typing import Any

import numpy as np

from dalib.formats.moisture import VAPOUR_FACTOR
from dalib.grids.field import Quantity
from dalib.grids.reading.describing import derive_winds
from dalib.grids.reading.model_file import AT_SURFACE, ModelFile

_GRAVITY, _BASE_THETA = 9.81, 300.0  # as WRF has them
_LAYERS, _INTERFACES, _METGRID = "bottom_top", "bottom_top_stag", "num_metgrid_levels"
_LAMBERT, _POLAR, _MERCATOR, _LAT_LON = 1, 2, 3, 6


def recognises(file: ModelFile) -> bool:
    is_marked = bool(file.attrs.keys() & {"MAP_PROJ", "WEST-EAST_GRID_DIMENSION"})
    return file.has_dim("west_east.*") and (is_marked or bool(file.first("XLAT", "XLAT_M")))


def _present(file: ModelFile, name: str) -> str:
    """A restart file has two time levels of some variables, and the second is the present."""
    return file.first(name, f"{name}_2")


def _cone(attrs: dict[str, Any]) -> float | None:
    """How far the grid turns for each degree of longitude; None where that does not describe it."""
    projection = attrs.get("MAP_PROJ")
    if projection == _MERCATOR or (projection == _LAT_LON and attrs.get("POLE_LAT", 90) == 90):
        return 0.0
    if projection not in (_LAMBERT, _POLAR) or not attrs.keys() >= {"TRUELAT1", "STAND_LON"}:
        return None
    parallels = attrs["TRUELAT1"], attrs.get("TRUELAT2", attrs["TRUELAT1"])
    one, two = np.radians(np.abs(parallels, dtype=float))
    cone = 1.0 if projection == _POLAR else np.sin(one)
    if projection == _LAMBERT and abs(one - two) > np.radians(0.1):
        stretch = np.tan(np.pi / 4 - one / 2) / np.tan(np.pi / 4 - two / 2)
        cone = np.log(np.cos(one) / np.cos(two)) / np.log(stretch)
    return float(np.copysign(cone, attrs["TRUELAT1"]))


def _angle(file: ModelFile) -> Quantity | None:
    """The angle from east to the grid's x axis, anticlockwise."""
    if file.has("SINALPHA", "COSALPHA"):
        return file.formula(np.arctan2, "SINALPHA", "COSALPHA")
    cone, lon = _cone(file.attrs), file.first("XLONG", "XLONG_M")
    if cone is None or lon not in file.positions:
        return None
    middle = float(file.attrs.get("STAND_LON", 0))
    file.add("angle", -cone * np.pi / 180 * ((file.values(lon) - middle + 180) % 360 - 180))
    file.positions["angle"] = file.positions[lon]
    return file.term("angle")


def _levels(file: ModelFile) -> None:
    pressure = file.formula(np.add, "P", "PB") if file.has("P", "PB") else None
    is_staggered = {_LAYERS, _INTERFACES} <= file.sizes.keys()
    if pressure:
        file.levels(_LAYERS, "pressure", pressure, "P + PB")
        if is_staggered:
            on_interfaces = file.between(pressure, _LAYERS, _INTERFACES)
            file.levels(_INTERFACES, "pressure", on_interfaces, "P + PB")
    if file.has(geopotential := _present(file, "PH"), "PHB"):
        altitude = file.formula(lambda a, b: (a + b) / _GRAVITY, geopotential, "PHB")
        file.levels(_INTERFACES, "altitude", altitude, "(PH + PHB) / g")
        if is_staggered:
            on_layers = file.between(altitude, _INTERFACES, _LAYERS)
            file.levels(_LAYERS, "altitude", on_layers, "(PH + PHB) / g")
            if pressure:
                file.derive("geopotential_height", "m", "(PH + PHB) / g", {"P": on_layers})
    elif not pressure:
        reason = "WRF's levels follow from P and PB, or from PH and PHB, and the file lacks them."
        file.refuse("vertical", file.on(_LAYERS) + file.on(_INTERFACES), reason)
    if file.has("PRES"):
        file.levels(_METGRID, "pressure", "PRES", "PRES")


def _thermodynamics(file: ModelFile) -> None:
    """Since version 4 the state is THM, and T is only written out."""
    dry, moist = _present(file, "T"), _present(file, "THM")
    for name in filter(None, (dry, moist)):
        caution = "is a potential temperature less 300 K. A thermometer observes air_temperature."
        file.mark(name, caution=caution)
    if dry and moist:
        file.mark(dry, restarts_from=moist)
    theta, is_moist = None, file.attrs.get("USE_THETA_M", 1) == 1
    if moist and is_moist and file.has("QVAPOR"):
        theta = file.formula(
            lambda t, r: (t + _BASE_THETA) / (1 + VAPOUR_FACTOR * r), moist, "QVAPOR"
        )
    elif stored := (not is_moist and moist) or dry:
        theta = file.formula(lambda t: t + _BASE_THETA, stored)
    if theta:
        file.derive("air_potential_temperature", "K", moist or dry, {moist or dry: theta})
    for name in ("QVAPOR", "Q2"):
        file.mark(name, standard_name="humidity_mixing_ratio", units="kg kg-1")


def explain(file: ModelFile) -> None:
    for suffix in ("", "_M", "_U", "_V", "_C"):
        file.place(f"XLONG{suffix}", f"XLAT{suffix}")
    if file.has("Times"):
        file.mark("XTIME", units="minutes")
        file.times("Times")
    file.name_all(PSFC="surface_air_pressure", HGT="surface_altitude", HGT_M="surface_altitude")
    file.name_all(T2="air_temperature")
    file.name_all(TT="air_temperature", GHT="geopotential_height", RH="relative_humidity")
    file.mark("HGT_M", units="m")
    _levels(file)
    _thermodynamics(file)
    u, v = (_present(file, name) or file.first(name * 2) for name in "UV")
    angle = _angle(file)
    for along, across, suffix in ((u, v, ""), ("U10", "V10", AT_SURFACE)):
        if angle and file.has(along, across):
            derive_winds(file, {along: along, across: across}, angle, angle, suffix)
    if _cone(file.attrs) != 0:
        for name in (u, v, "U10", "V10"):
            caution = "points along the grid. A vane observes eastward_wind and northward_wind."
            file.mark(name, caution=caution)
