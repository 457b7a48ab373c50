"""ROMS and its kin. Older files and CROCO's lack the CF attributes of the s-coordinate."""

import xarray as xr

from dalib.formats.raw import attr
from dalib.grids.reading.model_file import ModelFile


def recognises(file: ModelFile) -> bool:
    return file.has_dim("xi_rho|xi_u|eta_v")


def _constant(file: ModelFile, name: str, *dims: str) -> bool:
    """Whether it is there, as a variable or else as a global attribute."""
    if not file.has(name) and name in file.attrs:
        file.add(name, xr.Variable(dims, file.attrs[name]))
    return file.has(name)


def _s_coordinate(file: ModelFile, level: str, stretching: str, s: str) -> None:
    if level not in file.sizes:
        return
    if not file.has(level) and _constant(file, s, level):
        file.add(level, file.values(s))
    is_stated = file.has(level) and "formula_terms" in file.variables[level].attrs
    has_scalars = _constant(file, "Vtransform") and _constant(file, "hc")
    if has_scalars and _constant(file, stretching, level):
        form = int(file.values("Vtransform").values.flat[0])
        terms = f"s: {level} C: {stretching} eta: zeta depth: h depth_c: hc"
        file.mark(level, standard_name=f"ocean_s_coordinate_g{form}", formula_terms=terms)
    elif not is_stated:
        reason = f"its s-coordinate needs Vtransform, {stretching} and hc. Send a file that has them as grid."
        file.refuse("vertical", file.on(level), reason)


def explain(file: ModelFile) -> None:
    for point in ("rho", "u", "v", "psi"):
        lon, lat = f"lon_{point}", f"lat_{point}"
        file.place(lon, lat)
        if not file.has(lon, lat):
            file.mark(f"x_{point}", axis="X")
            file.mark(f"y_{point}", axis="Y")
        if file.has(mask := f"mask_{point}"):
            file.mask(mask, file.on(*map(str, file.variables[mask].dims)))
    for name in ("h", "zeta", "hc"):
        if file.has(name) and not attr(file.variables[name], "units"):
            file.mark(name, units="m")
    file.name_all(temp="sea_water_potential_temperature", salt="sea_water_salinity")
    _s_coordinate(file, "s_rho", "Cs_r", "sc_r")
    _s_coordinate(file, "s_w", "Cs_w", "sc_w")
    if file.has("angle") and file.values("angle").values.any():
        for name in ("u", "v", "ubar", "vbar"):
            file.mark(name, caution="points along the grid, which is turned from east by 'angle'.")
