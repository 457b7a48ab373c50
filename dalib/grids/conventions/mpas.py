"""MPAS, of the atmosphere and of the ocean."""

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.conventions import air
from dalib.grids.conventions.mpas_equations import OF_OCEAN, Equations, of_atmosphere
from dalib.grids.conventions.mpas_mesh import INTERFACES, LAYERS, explain_mesh
from dalib.grids.conventions.sea import wet_above
from dalib.grids.reading.layers import stacked_depths
from dalib.grids.reading.model_file import ModelFile

_WINDS, _CURRENTS = "uReconstructZonal uReconstructMeridional", "velocityZonal velocityMeridional"
_STATE_OF_AIR = f"u w theta rho {_WINDS} pressure surface_pressure t2m th2m q2 u10 v10"
_SCALARS = r"q[vcrisgh]|n([crisgh]|ifa|wfa|ccn)|vol[gh]"
_STATE_OF_SEA = f"temperature salinity layerThickness normalVelocity {_CURRENTS}"
# The model overwrites each of these from the others, or would leave them at odds with it.
_RESTARTS_FROM = {
    **dict.fromkeys([*_WINDS.split(), "ru"], "u"),
    **dict.fromkeys([*_CURRENTS.split(), "normalBarotropicVelocity"], "normalVelocity"),
    "theta_m": "theta qv",
    "rho_zz": "rho",
    "rw": "w",
    "ssh": "layerThickness",
}


def recognises(file: ModelFile) -> bool:
    return file.has("lonCell", "latCell") or file.has_dim("nCells|nEdges")


def _name(file: ModelFile, units: str, **standard_names: str) -> None:
    for name in filter(file.has, standard_names):
        file.mark(name, units=attr(file.variables[name], "units") or units)
    file.name_all(**standard_names)


def _state(file: ModelFile, state: list[str], equations: Equations) -> None:
    """Where a file lacks a term of an equation, the variable is analysed with the other terms."""
    for name, needed in _RESTARTS_FROM.items():
        file.mark(name, restarts_from=needed)
    for name, (function, arguments) in equations.items():
        if file.has(*(terms := arguments.split())):
            file.restart.follow(name, function, *terms)
            continue
        state.append(name)
        for term in filter(file.has, terms):
            file.mark(term, restarts_from=f"{attr(file.variables[term], 'restarts_from')} {name}")
    # Sea ice, land ice and shallow water have the same mesh, and files of diagnostics no layers.
    if file.attrs.get("core_name", "ocean") in ("atmosphere", "init_atmosphere", "ocean"):
        air.declare_state(file, state if file.on(LAYERS) else [], "nCells|nEdges|nVertices")


def _atmosphere(file: ModelFile) -> None:
    if file.has("pressure"):
        file.levels(LAYERS, "pressure", "pressure", "the model's pressure")
    elif file.has("pressure_p", "pressure_base"):
        pressure = file.formula(np.add, "pressure_p", "pressure_base")
        file.levels(LAYERS, "pressure", pressure, "the model's pressure")
    if file.has("zgrid"):
        file.levels(INTERFACES, "altitude", "zgrid", "zgrid")
        if LAYERS in file.sizes:
            file.levels(LAYERS, "altitude", file.between("zgrid", INTERFACES, LAYERS), "zgrid")
        if not file.has("ter"):
            file.add("ter", file.values("zgrid").isel({INTERFACES: 0}), units="m")
    if "dzs" in file.on("nSoilLevels"):
        file.add("soil depth", (dzs := file.values("dzs")).cumsum("nSoilLevels") - dzs / 2)
    air.explain_soil(file, "nSoilLevels", "soil depth", "surface_pressure", "ter")
    file.name_all(surface_pressure="surface_air_pressure", ter="surface_altitude")
    _name(file, "m s-1", uReconstructZonal="eastward_wind", uReconstructMeridional="northward_wind")
    _name(file, "m s-1", w="upward_air_velocity")
    _name(file, "K", theta="air_potential_temperature")
    _name(file, "kg kg-1", qv="humidity_mixing_ratio")
    if "nEdges" in file.sizes:
        file.mark("u", caution="is the wind across an edge. Observe uReconstructZonal.")
    file.restart.limit(*(scalars := air.matching(file, _SCALARS)), "q2")
    air.limit_physics(file)
    _state(file, _STATE_OF_AIR.split() + scalars, of_atmosphere(file.attrs))


def _ocean(file: ModelFile) -> None:
    floor = file.first("bottomDepth") or None
    if file.has("zMid"):
        file.levels(LAYERS, "depth", file.formula(np.negative, "zMid"), "zMid", floor)
    elif file.has("layerThickness"):
        stacked_depths(file, "layerThickness", LAYERS)
    if file.has("maxLevelCell") and LAYERS in file.sizes:
        file.mask(wet_above(file, "maxLevelCell", LAYERS), file.on("nCells", LAYERS))
    if file.attrs.get("core_name", "ocean") == "ocean":
        _name(file, "degC", temperature="sea_water_potential_temperature")
        _name(file, "psu", salinity="sea_water_practical_salinity")
        _name(file, "m", ssh="sea_surface_height_above_geoid")
        _name(file, "m s-1", velocityZonal="eastward_sea_water_velocity")
        _name(file, "m s-1", velocityMeridional="northward_sea_water_velocity")
        file.restart.tie_layers("layerThickness", LAYERS)
        _state(file, _STATE_OF_SEA.split(), OF_OCEAN)


def explain(file: ModelFile) -> None:
    explain_mesh(file)
    calendar = str(file.attrs.get("config_calendar_type", ""))
    file.times("xtime", "noleap" if "noleap" in calendar else "proleptic_gregorian")
    of_sea = file.first("layerThickness", "zMid", "maxLevelCell", "salinity", "normalVelocity")
    if of_sea or file.attrs.get("core_name") == "ocean":
        _ocean(file)
    else:
        _atmosphere(file)
