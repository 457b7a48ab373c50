"""NEMO's output and restart files, with `mesh_mask.nc` or `domain_cfg.nc` as their grid."""

import re

import numpy as np

from dalib.formats.raw import attr, base_name
from dalib.grids.conventions.nemo_restart import explain_restart
from dalib.grids.conventions.sea import dry_where_zero, mask_levels, name_water
from dalib.grids.reading.cf import data_names
from dalib.grids.reading.model_file import ModelFile

_ON_POINT = {
    "u": r"u[nbo]|uu_n|uoce|vozocrtx|u_ice|ss?u_m",
    "v": r"v[nbo]|vv_n|voce|vomecrty|v_ice|ss?v_m",
}
_TURNED = "points along the grid. That turns away from east, which a current meter observes."
_LEVELS = ("deptht", "depthu", "depthv", "depthw", "nav_lev")
# What is never 0 in the sea in all members, by name or standard name, the surest first.
_TRACERS = (
    r"s[nbo]|soce\w*|so_\w+|vosaline|sos|sss(_m)?|sosaline|sea_(water|surface)_(\w+_)?salinity",
    r"t[nb]|toce\w*|(big)?thetao\w*|votemper|tos|sst(_m)?|sosstsst|sea_(water|surface)_(\w+_)?temperature",
    r"ssh[nb]?|zos|sossheig|sea_surface_height\w*|(mole|mass)_concentration_of_\w+_in_sea_water",
)


def recognises(file: ModelFile) -> bool:
    is_placed = any(re.fullmatch(r"nav_lon(_grid_[TUVW])?|glamt", name) for name in file.variables)
    return is_placed or file.has_dim("nav_lev|numcat") or file.has("tn", "tb")


def _point(file: ModelFile, name: str) -> str:
    """A restart file has all its variables on the same dimensions, so only their names tell."""
    for point, pattern in _ON_POINT.items():
        if re.fullmatch(pattern, name) or f"depth{point}" in file.variables[name].dims:
            return point
    return "t"


def _is_turned(file: ModelFile) -> bool:
    """Whether any of the grid's rows leaves its parallel. A latitude of 0 or -1 may be skipped land."""
    if not (name := file.first("gphit", "nav_lat", "nav_lat_grid_U", "nav_lat_grid_V")):
        return False
    lat = file.values(name).values
    lat = np.where(np.isin(lat, (0, -1)), np.nan, lat)
    return bool((np.fmax.reduce(lat, -1) - np.fmin.reduce(lat, -1) > 1e-3).any())


def _tracer(file: ModelFile, names: list[str], dim: str) -> str:
    """Return the variable whose zeros best show the land. One with levels also shows the floor."""
    ranked = []
    for name in names:
        variable = file.variables[name]
        words = base_name(name), attr(variable, "standard_name")
        for rank, pattern in enumerate(_TRACERS):
            if any(re.fullmatch(pattern, word) for word in words):
                ranked.append((dim not in variable.dims, rank, name))
    return min(ranked)[-1] if ranked else ""


def _name_water(file: ModelFile) -> None:
    """NEMO has no default equation of state. Some restarts have `neos`, which is -1 for TEOS-10."""
    is_teos10 = bool((file.values("neos") == -1).all()) if file.has("neos") else None
    temperature = file.first(
        "tn", "bigthetao", "thetao_con", "toce_con", "thetao", "toce", "votemper"
    )
    salinity = file.first("sn", "so_abs", "soce_abs", "so", "soce", "vosaline")
    name_water(file, temperature, salinity, is_teos10)


def explain(file: ModelFile) -> None:
    for name in _LEVELS:
        if file.has(name) and attr(file.variables[name], "units") in ("", "model_levels"):
            file.mark(name, units="m", positive="down", axis="Z")
            file.remarks.append(f"{name} was taken as a depth in m.")
    file.step_counters += ["kt"] if file.has("kt") else []
    level = file.first(*_LEVELS)
    dim = str(file.variables[level].dims[-1]) if level and file.variables[level].ndim else ""
    points = {name: _point(file, name) for name in data_names(file.variables)}
    is_output = any("nav_model" in variable.attrs for variable in file.variables.values())
    for point in "tuv":
        names = [name for name in points if points[name] == point]
        file.place(f"glam{point}", f"gphi{point}", names)
        if file.has(*(widths := (f"e1{point}", f"e2{point}"))):
            area = file.formula(np.multiply, *widths)
            file.weigh(area, set(names).intersection(file.on(*area.dims)))
        if file.has(f"{point}mask"):
            mask_levels(file, f"{point}mask", dim, names)
        elif point == "t":
            dry_where_zero(file, _tracer(file, names, dim), dim, names)
        if point != "t" and names and not is_output and not file.has(f"glam{point}"):
            remark = f"{', '.join(names)}: placed at nav_lon and nav_lat for want of grid."
            file.remarks.append(remark)
        for name in names if point != "t" and _is_turned(file) else ():
            file.mark(name, caution=_TURNED)
    for suffix in ("_grid_T", "_grid_U", "_grid_V", "_grid_W", ""):
        file.place(f"nav_lon{suffix}", f"nav_lat{suffix}")
    explain_restart(file)
    _name_water(file)
