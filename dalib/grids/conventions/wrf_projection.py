"""The geometry of WRF's grid: where its cells lie, and how its winds are turned."""

from typing import Any

import numpy as np
import xarray as xr

from dalib.grids.field import Quantity
from dalib.grids.reading.deriving import derive_winds
from dalib.grids.reading.model_file import AT_SURFACE, ModelFile

_LAMBERT, _POLAR, _MERCATOR, _LAT_LON = 1, 2, 3, 6


def _cone(attrs: dict[str, Any]) -> float | None:
    """Return how far the grid turns for each degree of longitude, or None if that varies."""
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
    """Return the angle from east to the grid's x axis, anticlockwise."""
    if file.has("SINALPHA", "COSALPHA"):
        return file.formula(np.arctan2, "SINALPHA", "COSALPHA")
    cone, lon = _cone(file.attrs), file.first("XLONG", "XLONG_M")
    if cone is None or lon not in file.positions:
        return None
    middle = float(file.attrs.get("STAND_LON", 0))
    file.add("angle", -cone * np.pi / 180 * ((file.values(lon) - middle + 180) % 360 - 180))
    file.positions["angle"] = file.positions[lon]
    return file.term("angle")


def explain_winds(file: ModelFile, u: str, v: str) -> None:
    """Derive the true winds from those along the grid, aloft and at 10 m."""
    angle = _angle(file)
    for along, across, suffix in ((u, v, ""), ("U10", "V10", AT_SURFACE)):
        if angle and file.has(along, across):
            derive_winds(file, {along: along, across: across}, angle, angle, suffix)
    if _cone(file.attrs) != 0:
        for name in (u, v, "U10", "V10"):
            caution = "points along the grid. A vane observes eastward_wind and northward_wind."
            file.mark(name, caution=caution)


def _on_faces(centres: xr.Variable, dim: str) -> xr.Variable:
    """Return degrees halfway between the cells along `dim`, and half a cell beyond the ends."""
    unwrapped = centres.copy(data=np.unwrap(centres, period=360, axis=centres.dims.index(dim)))
    wider = unwrapped.pad({dim: 1}, mode="reflect", reflect_type="odd")
    faces = (wider.isel({dim: slice(1, None)}) + wider.isel({dim: slice(-1)})) / 2
    return xr.Variable([f"{dim}_stag" if each == dim else each for each in faces.dims], faces.data)


def explain_cells(file: ModelFile) -> None:
    """Locate and weigh the cells. A file that was cut down may lack the positions of their faces."""
    for suffix, dim in (("_U", "west_east"), ("_V", "south_north")):
        is_staggered = file.sizes.get(f"{dim}_stag") == file.sizes.get(dim, 0) + 1
        for name in {"XLONG", "XLAT"}.intersection(file.on(dim)):
            if is_staggered and not file.has(name + suffix):
                file.add(name + suffix, _on_faces(file.values(name), dim))
    for suffix in ("", "_M", "_U", "_V", "_C"):
        file.place(f"XLONG{suffix}", f"XLAT{suffix}")
    factors = file.first("MAPFAC_MX", "MAPFAC_M"), file.first("MAPFAC_MY", "MAPFAC_M")
    if all(factors):
        area = file.formula(lambda x, y: 1 / (x * y), *factors)
        file.weigh(area, file.on("south_north", "west_east"))
