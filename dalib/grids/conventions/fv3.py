"""FV3's restart files (`fv_io.F90`): tiles with no units and no positions, and winds on a D grid."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dalib.formats.raw import base_name, decoded
from dalib.grids.field import SUBDOMAIN
from dalib.grids.reading.corners import StaggeredPoints
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.subdomains import tile_number
from dalib.localization.geometry import angles_of

_GRAVITY, _GAS_CONSTANT, _VIRTUAL = 9.80665, 287.05, 0.608
_WATER = ("sphum", "liq_wat", "rainwat", "ice_wat", "snowwat", "graupel", "hailwat")
_TRACERS = (*_WATER, "o3mr", "water_nc", "ice_nc", "rain_nc")
_UNITS = {"T": "K", "delp": "Pa", "DZ": "m", "phis": "m2 s-2"}
_UNITS |= dict.fromkeys(("u", "v", "ua", "va", "W"), "m s-1")
_UNITS |= dict.fromkeys((*_WATER, "o3mr"), "kg kg-1")


def recognises(file: ModelFile) -> bool:
    signs = ("delp", "T", "u", "ak", "sphum", "u_srf", "slmsk", "phy_f2d_01")
    return file.has_dim(r"(.*/)?xaxis_\d") and bool(file.first(*signs))


def _name_dims(file: ModelFile) -> None:
    """Each kind of file numbers its axes anew, so only their lengths tell centres from edges."""
    across = {}
    for name, variable in file.variables.items():
        if [base_name(dim)[:5] for dim in variable.dims[-2:]] == ["yaxis", "xaxis"]:
            across[name] = np.subtract(variable.shape[-2:], (name == "u", name == "v"))
    for name, (rows, columns) in across.items():
        ny, nx = np.min(list(across.values()), axis=0)
        *outer, _, _ = (str(dim) for dim in file.variables[name].dims if dim != file.member_dim)
        is_aloft = name in _UNITS or name in _TRACERS
        outer = ["layer" if is_aloft and "zaxis" in dim else dim for dim in outer]
        y, x = (
            "j_edge" if rows > ny or name == "u" else "j",
            "i_edge" if columns > nx or name == "v" else "i",
        )
        file.rename_dims(name, [*outer, y, x])
        file.sizes |= {"j": int(ny), "i": int(nx)}


def _tiles(file: ModelFile, count: int, numbers: xr.Variable | None) -> list[int] | None:
    """Return where the members' tiles are among the `count` of the grid, if they all are."""
    own = tile_number("", file.attrs)
    wanted = file.values(SUBDOMAIN).values.tolist() if file.has(SUBDOMAIN) else [own]
    if numbers is None and count == len(wanted):
        return list(range(count))
    known = list(range(1, count + 1)) if numbers is None else numbers.values.tolist()
    return [known.index(tile) for tile in wanted] if set(wanted) <= set(known) else None


def _place(file: ModelFile) -> None:
    grid, tiles = file.take_grid(), None
    variables = grid.variables if grid else {n: file.first_member(n) for n in file.on("j", "i")}
    if points := StaggeredPoints.of(variables, file.sizes["j"], file.sizes["i"]):
        tiles = _tiles(file, len(points.centres), variables.get(SUBDOMAIN))
    if points is None or tiles is None:
        reason = (
            "FV3's restart files have no positions. Send grid_spec.tileN.nc, or the supergrid such as "
            "C96_grid.tileN.nc, of each of the members' tiles as grid."
        )
        file.refuse("horizontal", file.on("j") + file.on("i"), reason)
        return

    def add(name: str, values: np.ndarray, y: str = "j", x: str = "i") -> None:
        variable = xr.Variable((SUBDOMAIN, y, x), values[tiles])
        file.add(name, variable if file.has(SUBDOMAIN) else variable[0])

    staggered = {"": ("j", "i"), "_u": ("j_edge", "i"), "_v": ("j", "i_edge")}
    vectors = points.centres, points.south_edges, points.west_edges
    for (suffix, dims), where in zip(staggered.items(), vectors, strict=True):
        for name, angles in zip(("lon", "lat"), angles_of(where.reshape(-1, 3)), strict=True):
            add(name + suffix, angles.reshape(where.shape[:-1]), *dims)
        file.place(f"lon{suffix}", f"lat{suffix}")
    for name, angles in zip(("angle of x", "angle of y"), points.directions(), strict=True):
        add(name, angles)
    if (like := file.first("T", "delp")) and file.has("u", "v") and not file.has("ua", "va"):
        _derive_winds(file, like)


def _derive_winds(file: ModelFile, like: str) -> None:
    """`u` and `v` are the wind along a cell's edges, which do not meet at right angles."""
    u, v = (file.between(replace(file.term(n), name=""), f"{d}_edge", d) for n, d in ("uj", "vi"))
    angles = "angle of x", "angle of y"
    east = file.formula(
        lambda u, v, a, b: (u * np.sin(b) - v * np.sin(a)) / np.sin(b - a), u, v, *angles
    )
    north = file.formula(
        lambda u, v, a, b: (v * np.cos(a) - u * np.cos(b)) / np.sin(b - a), u, v, *angles
    )
    source = "u and v, turned to true north"
    file.derive("eastward_wind", "m s-1", source, {like: east})
    file.derive("northward_wind", "m s-1", source, {like: north})


def _top_pressure(file: ModelFile) -> float | None:
    """Without `ak`, it follows from the thickness and the weight of the top layer, which is dry."""
    if file.has("ak"):
        return float(file.values("ak").values.flat[0])
    if not file.has("T", "DZ"):
        return None
    T, dz, delp = (decoded(file.first_member(n).isel(layer=0), n) for n in ("T", "DZ", "delp"))
    return float(np.nanmedian(delp / np.expm1(-_GRAVITY * dz / (_GAS_CONSTANT * T))))


def _levels(file: ModelFile, top: float) -> None:
    def log_mean(below: np.ndarray, delp: np.ndarray) -> np.ndarray:
        return delp / np.log((top + below) / (top + below - delp))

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
        altitude = file.formula(
            lambda phis, whole, above, dz: phis / _GRAVITY - whole + above - dz / 2, *terms
        )
        file.levels("layer", "altitude", altitude, "phis and DZ")
    # The model finds its pressure from DZ (`fv_dynamics.F90`), so a stale one sets off sound waves.
    file.restart.follow("DZ", thickness, "T", "delp", *["sphum"] * file.has("sphum"))


def explain(file: ModelFile) -> None:
    _name_dims(file)
    for name, units in _UNITS.items():
        file.mark(name, units=units)
    file.name_all(T="air_temperature", sphum="specific_humidity", phis="surface_geopotential")
    file.name_all(ua="eastward_wind", va="northward_wind", W="upward_air_velocity")
    for name in "uv":
        file.mark(
            name, caution="points along the grid. A vane observes eastward_wind and northward_wind."
        )
    for name in ("ua", "va"):
        file.mark(name, restarts_from="u v")
    file.restart.analyse("u", "v", "ua", "va", "W", "T", "delp", *_TRACERS)
    file.restart.limit("delp", *_TRACERS)
    if "j" in file.sizes:
        _place(file)
    if file.has("delp") and "layer" in file.sizes and (top := _top_pressure(file)) is not None:
        _levels(file, top)
    else:
        reason = "FV3's pressure needs delp of fv_core.res.tileN.nc, and ak of fv_core.res.nc."
        file.refuse("vertical", file.on("layer"), reason)
