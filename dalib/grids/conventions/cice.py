"""CICE 5 and 6, and Icepack. A restart file has no units, and at most its positions in radians."""

import re

import numpy as np
import xarray as xr

from dalib.formats.raw import attr
from dalib.grids.conventions.ice import derive_ice
from dalib.grids.conventions.icepack import mend_tracers
from dalib.grids.reading.model_file import ModelFile
from dalib.localization.geometry import angles_of, unit_vectors

_STATE = ("aicen", "vicen", "vsnon")
_CLOCK = ("time", "myear", "nyr", "mmonth", "month", "mday", "msec", "sec")
_AT_CORNERS = re.compile(r"[uv]vel|stress(p|m|12)_\d|iceumask")


def recognises(file: ModelFile) -> bool:
    is_history = file.has_dim("ni") and file.has_dim("nj") and file.has("aice")
    return is_history or bool(file.first(*_STATE)) or "istep1" in file.attrs


def _fit_grid(file: ModelFile, dims: tuple[str, ...]) -> None:
    """A grid file names its dimensions as it likes, and their lengths may not tell them apart."""
    shape, grid = tuple(file.sizes[dim] for dim in dims), file.grid.raw
    fitting = {k: v for k, v in grid.variables.items() if v.shape == shape} if grid else {}
    lat = next((name for name in fitting if name.lower() in ("tlat", "ulat")), "")
    if lat and lat not in file.on(*dims):
        file.take_grid()
        for name in fitting.keys() - file.variables.keys():
            file.add(name, xr.Variable(dims, fitting[name].values), **fitting[name].attrs)


def _centres(file: ModelFile, lon: str, lat: str) -> None:
    """Each cell lies amid its four corners, and has the north-eastern (Tlatlon in ice_grid.F90)."""
    east, north = next(file.each_member(lon)), next(file.each_member(lat))
    if east.ndim != 2 or min(east.shape) < 2:
        return
    factor = np.degrees(1) if attr(file.variables[lat], "units") == "radians" else 1
    corners = unit_vectors(*(factor * v.values.ravel() for v in (east, north)))
    corners = corners.reshape(*east.shape, 3)
    seam, step = (np.linalg.norm(corners[:, 0] - corners[:, i]) for i in (-1, 1))
    wraps = seam < 1.5 * step and east.shape[1] > 2
    west = corners[:, -1:] if wraps else 2 * corners[:, :1] - corners[:, 1:2]
    corners = np.hstack([west, corners])
    corners = np.vstack([2 * corners[:1] - corners[1:2], corners])
    centres = corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]
    for name, angles in zip(("tlon", "tlat"), angles_of(centres.reshape(-1, 3)), strict=True):
        file.add(name, xr.Variable(east.dims, angles.reshape(east.shape)), units="degrees")


def _place(file: ModelFile, point: str, names: list[str]) -> tuple[str, str]:
    lon, lat = (file.first(point + axis, (point + axis).upper()) for axis in ("lon", "lat"))
    if lon and lat:
        units, angles = attr(file.variables[lat], "units").lower(), abs(file.values(lat).values)
        is_small = not ((angles > 1.571) & (angles <= 90)).any()
        file.place(lon, lat, names, radians=units.startswith("rad") if units else is_small)
    return lon, lat


def _restart(file: ModelFile, dim: str) -> None:
    across = tuple(str(d) for d in file.first_member(file.first(*_STATE)).dims if d != dim)
    _fit_grid(file, across[-2:])
    file.restart.analyse(*_STATE)
    mend_tracers(file, dim)
    if wet := file.first("tmask", "kmt", "mask"):
        names = [name for name in file.on(dim) if file.term(wet).dims <= file.term(name).dims]
        file.mask(wet, names)


def explain(file: ModelFile) -> None:
    file.time_attrs += _CLOCK
    dims = file.first_member(state).dims if (state := file.first(*_STATE)) else ()
    dim = next((str(d) for d in dims if re.fullmatch(r"nc|n?cat\w*", str(d))), "")
    is_history = dim == "nc" or (file.has("aice") and not file.has("qice001"))
    if dim and not is_history:
        _restart(file, dim)
    # A history file says itself where each variable lies.
    names = [key for key, v in file.variables.items() if "coordinates" not in v.attrs]
    lon, lat = _place(file, "u", list(filter(_AT_CORNERS.fullmatch, names)))
    if lon and lat and not file.first("tlat", "TLAT"):
        _centres(file, lon, lat)
    _place(file, "t", names)
    for name, units in {"aicen": "1", "vicen": "m", "vsnon": "m", "Tsfcn": "degC"}.items():
        if file.has(name) and not attr(file.variables[name], "units"):
            file.mark(name, units=units)
    file.restart.tie_areas("aicen", _STATE[1:], dim)
    derive_ice(file, *_STATE, dim)
    if file.has("tarea"):
        file.weigh("tarea", file.on(*file.term("tarea").dims))
