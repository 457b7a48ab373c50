"""MPAS, of the atmosphere and of the ocean. Its positions are in radians, and do not say so."""

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.conventions.sea import stacked_depths, wet_above
from dalib.grids.field import Quantity
from dalib.grids.reading.model_file import ModelFile

_LAYERS, _INTERFACES = "nVertLevels", "nVertLevelsP1"


def recognises(file: ModelFile) -> bool:
    return file.has("lonCell", "latCell") or file.has_dim("nCells|nEdges")


def _positions(file: ModelFile) -> None:
    is_plane = str(file.attrs.get("on_a_sphere", "YES")).strip() == "NO"
    for element in ("Cell", "Edge", "Vertex"):
        lon, lat = f"lon{element}", f"lat{element}"
        if is_plane:
            for name in (lon, lat):
                file.variables.pop(name, None)
            file.mark(f"x{element}", axis="X", units="m")
            file.mark(f"y{element}", axis="Y", units="m")
        elif file.has(lon, lat):
            in_degrees = attr(file.variables[lat], "units").startswith("deg")
            in_degrees |= bool(np.abs(file.values(lat).values).max() > 1.571)
            file.place(lon, lat, radians=not in_degrees)
    if not is_plane:  # whose cells may wrap around
        file.connect("nCells", "cellsOnVertex", first=1)


def _atmosphere(file: ModelFile) -> None:
    pressure: Quantity | None = None
    if file.has("pressure"):
        pressure = file.term("pressure")
    elif file.has("pressure_p", "pressure_base"):
        pressure = file.formula(np.add, "pressure_p", "pressure_base")
    if pressure:
        file.levels(_LAYERS, "pressure", pressure, "the model's pressure")
    if file.has("zgrid"):
        file.levels(_INTERFACES, "altitude", "zgrid", "zgrid")
        if _LAYERS in file.sizes:
            file.levels(_LAYERS, "altitude", file.between("zgrid", _INTERFACES, _LAYERS), "zgrid")
        if not file.has("ter"):
            file.add("ter", file.values("zgrid").isel({_INTERFACES: 0}), units="m")
    file.name_all(surface_pressure="surface_air_pressure", ter="surface_altitude")
    file.name_all(uReconstructZonal="eastward_wind", uReconstructMeridional="northward_wind")
    if "nEdges" in file.sizes:
        file.mark("u", caution="is the wind across an edge. Observe uReconstructZonal.")
    file.mark("theta", standard_name="air_potential_temperature", units="K")
    file.mark("qv", standard_name="humidity_mixing_ratio", units="kg kg-1")


def _ocean(file: ModelFile) -> None:
    floor = file.first("bottomDepth") or None
    if file.has("zMid"):
        file.levels(_LAYERS, "depth", file.formula(np.negative, "zMid"), "zMid", floor)
    elif file.has("layerThickness"):
        stacked_depths(file, "layerThickness", _LAYERS)
    if file.has("maxLevelCell") and _LAYERS in file.sizes:
        file.mask(wet_above(file, "maxLevelCell", _LAYERS), file.on("nCells", _LAYERS))


def explain(file: ModelFile) -> None:
    _positions(file)
    calendar = str(file.attrs.get("config_calendar_type", ""))
    file.times("xtime", "noleap" if "noleap" in calendar else "proleptic_gregorian")
    _atmosphere(file)
    _ocean(file)
