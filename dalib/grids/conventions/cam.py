"""CAM and its forerunners, whose hybrid levels are described by `A_var` and the like, or not at all."""

import numpy as np
import xarray as xr

from dalib.core.errors import InputError
from dalib.formats.raw import attr
from dalib.formats.units import spelt
from dalib.grids.conventions import air
from dalib.grids.reading.model_file import ModelFile

_REFERENCE = 1e5  # Pa, in every version
_DYNAMICS = ("T", "U", "V", "US", "VS", "Q")
_DIAGNOSED = ("Z3", "PSL", "TREFHT", "QREFHT")  # which only history files have
_CONSTITUENTS = r"Q|CLD(LIQ|ICE)|NUM(LIQ|ICE|RAI|SNO|GRA)|(RAIN|SNOW|GRAU)QM|\w+_a\d"
_MIXING_RATIOS = ("kg/kg", "1/kg", "mol/mol")  # the units of all others
_REMEMBERED = r"\w+WAT"  # the water of the last step, as the cloud scheme keeps it


def recognises(file: ModelFile) -> bool:
    is_described = any("A_var" in variable.attrs for variable in file.variables.values())
    is_staggered = "US" in file.on("slat") or "VS" in file.on("slon")
    return is_described or is_staggered or file.has("hyam", "hybm", "PS")


def _hybrid(file: ModelFile, level: str, a: str, b: str) -> None:
    variable = file.variables[level]
    usual = {"A_var": a, "B_var": b, "P0_var": "P0", "PS_var": "PS"}
    a, b, p0, ps = (attr(variable, key) or name for key, name in usual.items())
    if not file.has(p0):
        file.add(p0, _REFERENCE, units="Pa")
        file.remarks.append(f"The file lacks {p0}, which was taken as {_REFERENCE:g} Pa.")
    standard = "atmosphere_hybrid_sigma_pressure_coordinate"
    file.mark(level, standard_name=standard, formula_terms=f"a: {a} b: {b} p0: {p0} ps: {ps}")
    file.mark(ps, standard_name="surface_air_pressure")


def _levels(file: ModelFile) -> None:
    described = (name for name, variable in file.variables.items() if "A_var" in variable.attrs)
    levels = dict.fromkeys(described, ("hyam", "hybm"))
    for a, b in (("hyam", "hybm"), ("hyai", "hybi")):
        if file.has(a, b):
            levels[str(file.variables[a].dims[-1])] = a, b
    for level, (a, b) in levels.items():
        if not file.has(level):
            file.add(level, file.values(a) + file.values(b), axis="Z")
        stated = attr(file.variables[level], "formula_terms")
        if not stated or ("P0" in stated and not file.has("P0")):
            _hybrid(file, level, a, b)


def _winds(file: ModelFile) -> None:
    """The finite-volume core reads only US and VS, which lie on the cells' faces."""
    if file.has("lat", "lon") and file.has_dim("slat|slon"):
        lat, lon = file.values("lat").values, file.values("lon").values
        faces = {"slat": (lat[:-1] + lat[1:]) / 2, "slon": lon - np.ptp(lon[:2]) / 2}
        for dim, values in faces.items():
            if not file.has(dim) and values.shape == (file.sizes.get(dim),):
                file.add(dim, xr.Variable(dim, values))
    file.place("lon", "slat")
    file.place("slon", "lat")
    for name, standard_name in (("U", "eastward_wind"), ("V", "northward_wind")):
        file.mark(file.first(name, f"{name}S"), standard_name=standard_name, aliases=name)
        file.mark(name, restarts_from=f"{name}S")


def _state(file: ModelFile) -> None:
    constituents = air.matching(file, _CONSTITUENTS)
    constituents += air.in_units(file, "lev", lambda units: spelt(units) in _MIXING_RATIOS)
    file.restart.limit(*constituents, "QREFHT")
    if file.first(*_DYNAMICS):  # for other models have hybrid levels and PS too
        advected = set(constituents).difference(air.matching(file, _REMEMBERED))
        air.declare_state(file, [*_DYNAMICS, "PS", *_DIAGNOSED, *advected], "s?lat|s?lon|ncol")
    for weights, dim in (("gw", "lat"), ("w_stag", "slat"), ("area", "ncol"), ("area_d", "ncol_d")):
        if file.has(weights):
            file.weigh(weights, file.on(dim))


def explain(file: ModelFile) -> None:
    if file.has("PT", "DELP") or file.has("dpQ"):  # restart_dynamics.F90 of either core
        raise InputError(
            "The members are CAM's restart files, from which it would not take up an analysis. Have "
            "it write initial files, with inithist = 'ENDOFRUN', and start it from those.",
            field="background",
        )
    _levels(file)
    file.place("lon_d", "lat_d")  # the spectral elements' own grid
    file.name_all(T="air_temperature", Q="specific_humidity")
    file.name_all(Z3="geopotential_height", PHIS="surface_geopotential")
    _winds(file)
    _state(file)
