"""CAM and its forerunners, whose hybrid levels are described by `A_var` and the like, or not at all."""

from dalib.formats.raw import attr
from dalib.grids.reading.model_file import ModelFile

_REFERENCE = 1e5  # Pa, in every version


def recognises(file: ModelFile) -> bool:
    is_described = any("A_var" in variable.attrs for variable in file.variables.values())
    return is_described or file.has("hyam", "hybm", "PS")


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


def explain(file: ModelFile) -> None:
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
    file.place("lon_d", "lat_d")  # the spectral elements' own grid
    file.name_all(T="air_temperature", Q="specific_humidity", U="eastward_wind", V="northward_wind")
    file.name_all(Z3="geopotential_height", PHIS="surface_geopotential")
