"""FV3's restart files (`fv_io.F90`): tiles with no units and no positions, and winds on a D grid."""

from typing import Any

import numpy as np
import xarray as xr

from dalib.formats.raw import base_name, decoded
from dalib.grids.reading.cubed_sphere import derive_from_edges, place_tiles
from dalib.grids.reading.model_file import ModelFile

_GRAVITY, _GAS_CONSTANT, _VIRTUAL = 9.80665, 287.05, 0.608
_WATER = ("sphum", "liq_wat", "rainwat", "ice_wat", "snowwat", "graupel", "hailwat")
_TRACERS = (*_WATER, "o3mr", "water_nc", "ice_nc", "rain_nc")
_UNITS = {"T": "K", "delp": "Pa", "DZ": "m", "phis": "m2 s-2"}
_UNITS |= dict.fromkeys(("u", "v", "ua", "va", "W"), "m s-1")
_UNITS |= dict.fromkeys((*_WATER, "o3mr"), "kg kg-1")
_NO_GRID = (
    "FV3's restart files have no positions. Send grid_spec.tileN.nc, or the supergrid such as "
    "C96_grid.tileN.nc, of each of the members' tiles as grid."
)


def recognises(file: ModelFile) -> bool:
    signs = ("delp", "T", "u", "ak", "sphum", "u_srf", "slmsk", "phy_f2d_01")
    return file.has_dim(r"(.*/)?xaxis_\d") and bool(file.first(*signs))


def _name_dims(file: ModelFile) -> None:
    """Each kind of file numbers its axes anew. Only `u` and `v`, and their kin, lie on edges."""
    for name, variable in file.variables.items():
        dims = [str(dim) for dim in variable.dims if dim != file.member_dim]
        if [base_name(dim)[:5] for dim in dims[-2:]] == ["yaxis", "xaxis"]:
            is_aloft = name in _UNITS or name in _TRACERS
            outer = ["layer" if is_aloft and "zaxis" in dim else dim for dim in dims[:-2]]
            y, x = "j" + "_edge" * (name in ("u", "u0")), "i" + "_edge" * (name in ("v", "v0"))
            file.rename_dims(name, [*outer, y, x])


def _top_pressure(file: ModelFile) -> float | None:
    """Without `ak`, it follows from the thickness and the weight of the top layer, which is dry."""
    if file.has("ak"):
        return float(file.values("ak").values.flat[0])
    if not file.has("T", "DZ"):
        return None
    T, dz, delp = (decoded(file.first_member(n).isel(layer=0), n) for n in ("T", "DZ", "delp"))
    return float(np.nanmedian(delp / np.expm1(-_GRAVITY * dz / (_GAS_CONSTANT * T))))


def _levels(file: ModelFile, top: float) -> None:
    def log_mean(below: Any, delp: Any) -> Any:
        return delp / np.log((top + below) / (top + below - delp))

    def of_middle(phis: Any, whole: Any, down_to_base: Any, dz: Any) -> Any:
        return phis / _GRAVITY - (whole - down_to_base) - dz / 2  # DZ is negative

    def thickness(T: xr.Variable, delp: xr.Variable, q: xr.Variable | None = None) -> xr.Variable:
        virtual = T if q is None else T * (1 + _VIRTUAL * q.fillna(0))
        return -_GAS_CONSTANT / _GRAVITY * virtual * delp / log_mean(delp.cumsum("layer"), delp)

    pressure = file.formula(log_mean, file.accumulated("delp", "layer"), "delp")
    file.levels("layer", "pressure", pressure, "delp")
    if file.has("phis"):
        surface = file.formula(lambda weight: top + weight, file.total("delp", "layer"))
        file.derive("surface_air_pressure", "Pa", "delp", {"phis": surface})
    if file.has("DZ", "phis"):
        terms = "phis", file.total("DZ", "layer"), file.accumulated("DZ", "layer"), "DZ"
        altitude = file.formula(of_middle, *terms)
        file.levels("layer", "altitude", altitude, "phis and DZ")
    # The model finds its pressure from DZ (`fv_dynamics.F90`), so a stale one sets off sound waves.
    file.restart.follow("DZ", thickness, "T", "delp", *["sphum"] * file.has("sphum"))


def explain(file: ModelFile) -> None:
    _name_dims(file)
    for name, units in _UNITS.items():
        file.mark(name, units=units)
    file.name_all(T="air_temperature", sphum="specific_humidity", phis="surface_geopotential")
    file.name_all(ua="eastward_wind", va="northward_wind", W="upward_air_velocity")
    for along, true in (("u", "ua"), ("v", "va")):
        caution = "points along the grid. A vane observes eastward_wind and northward_wind."
        file.mark(along, caution=caution)
        file.mark(true, restarts_from="u v")
    file.restart.analyse("u", "v", "ua", "va", "W", "T", "delp", *_TRACERS)
    file.restart.limit("delp", *_TRACERS)
    if not ({"j", "i"} <= file.sizes.keys() and place_tiles(file)):
        file.refuse("horizontal", file.on("j") + file.on("i"), _NO_GRID)
    elif (like := file.first("T", "delp")) and file.has("u", "v") and not file.has("ua", "va"):
        derive_from_edges(file, "u", "v", like)
    if file.has("delp") and "layer" in file.sizes and (top := _top_pressure(file)) is not None:
        _levels(file, top)
    else:
        reason = "FV3's pressure needs delp of fv_core.res.tileN.nc, and ak of fv_core.res.nc."
        file.refuse("vertical", file.on("layer"), reason)
