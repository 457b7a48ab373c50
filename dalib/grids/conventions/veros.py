"""Veros's output, and its restart files, which have no coordinates and need its snapshot as `grid`."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.errors import InputError
from dalib.core.types import Mask
from dalib.formats.raw import RawFile, attr, base_name, decoded
from dalib.grids.conventions.rigid_lid import keep_continuity
from dalib.grids.reading.cf import Variables
from dalib.grids.reading.halos import continued, copy_halos, zero_in_halos
from dalib.grids.reading.model_file import ModelFile

_HALO, _INNER = 2, slice(2, -2)
_SEND = "Send the snapshot of the same run, such as acc.snapshot.nc, as grid."
# The variables' points and meanings are those of variables.py.
_STAGGERED = {"xu": "d?u|d?psi", "yu": "d?v|d?psi", "zw": "w|Nsqr|d?[te]ke|d?E_iw"}
_MEANINGS = {
    "temp": {"standard_name": "sea_water_conservative_temperature", "units": "degC"},
    "salt": {"standard_name": "sea_water_absolute_salinity", "units": "g kg-1"},
    "u": {"standard_name": "eastward_sea_water_velocity", "units": "m s-1"},
    "v": {"standard_name": "northward_sea_water_velocity", "units": "m s-1"},
}


def recognises(file: ModelFile) -> bool:
    has_snapshot = file.grid.raw is not None and "xt" in file.grid.raw.variables
    is_restart = file.has("core/tau") or (has_snapshot and file.has("core/temp"))
    return is_restart or "veros_version" in file.attrs


def _settings(attrs: Mapping[str, Any]) -> dict[str, Any]:
    with suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(attrs["setup_settings"]))
    return {}


def _period(grid: Variables) -> float:
    """The sum of the cells' widths, in the units of x. Each cell ends at its xu."""
    east = decoded(grid.get("xu", grid["xt"])).astype(np.float64)
    widths = decoded(grid["dxt"]).astype(np.float64) if "dxt" in grid else np.ones(len(east))
    period = round(float((east[-1] - east[0]) * widths.sum() / widths[1:].sum()), 9)
    return min(period, 360) if attr(grid["xt"], "units").startswith("deg") else period


def _name_dims(file: ModelFile) -> None:
    """Name those of the model's fields, which have three time levels on their last axis."""
    for name in list(file.variables):
        short, shape = base_name(name), file.first_member(name).shape
        dims = [dim if re.fullmatch(of, short) else f"{dim[0]}t" for dim, of in _STAGGERED.items()]
        if name not in (short, f"core/{short}"):  # a diagnostic's sums, such as averages/temp
            del file.variables[name]
        elif len(shape) in (3, 4) and shape[-1] == 3 and short != "K_diss_v":
            file.rename_dims(name, [*dims[: len(shape) - 1], "timesteps"])


def _select_current(file: ModelFile) -> None:
    stored = file.each_member("core/tau") if file.has("core/tau") else ()
    taus = {tau.values.item() for tau in stored}
    if len(taus) > 1:
        detail = f"The members' current time levels differ: core/tau is {sorted(map(int, taus))}."
        raise InputError(f"{detail} Run each for the same number of steps.", field="background")
    if taus & {0, 1, 2}:
        file.select("timesteps", int(taus.pop()))
    elif "timesteps" not in file.selected:
        detail = 'No core/tau says which time level is current. Set select to {"timesteps": N}.'
        raise InputError(detail, field="select")


def _add_axis(file: ModelFile, grid: Variables, dim: str, is_cyclic: bool) -> None:
    if not {"xt", dim} <= grid.keys():
        reason = f"a restart file of Veros has no coordinates. {_SEND}"
        file.refuse("vertical" if dim[0] == "z" else "horizontal", file.on(dim), reason)
        return
    nodes, halo = decoded(grid[dim]).astype(np.float64), _HALO * (dim[0] != "z")
    if len(nodes) != (size := file.sizes[dim] - 2 * halo):
        detail = f"{dim!r} has length {len(nodes)} in the grid file, and {size} in the members"
        raise InputError(f"{detail} without their halos. {_SEND}", field="grid")
    attrs: dict[str, Any] = {"units": attr(grid[dim], "units"), "axis": dim[0].upper()}
    attrs |= {"period": _period(grid)} if dim[0] == "x" and is_cyclic and size > 1 else {}
    attrs |= {"positive": "up"} if dim[0] == "z" else {}
    axis = continued(nodes, halo, attrs.get("period"))
    is_latitude = dim[0] == "y" and attrs["units"].startswith("deg")
    file.add(dim, xr.Variable(dim, axis.clip(-90, 90) if is_latitude else axis), **attrs)


def _wet_cells(file: ModelFile, grid: Variables, tracer: str) -> Mask:
    """They lie above the floor. Without that, they are where the tracer is not 0."""
    if {"xt", "yt", "zt", "ht"} <= grid.keys():
        return decoded(grid["ht"].transpose("xt", "yt"))[..., None] > -decoded(grid["zt"])
    members = (file.sliced(member).values[_INNER, _INNER] for member in file.each_member(tracer))
    return reduce(np.logical_or, (np.abs(member) > 0 for member in members))


def _mask(file: ModelFile, grid: Variables, name: str, wet: Mask, is_cyclic: bool) -> Mask:
    """A staggered point is wet between wet cells (numerics.py, calc_topo)."""
    dims = [str(dim) for dim in file.sliced(file.first_member(name)).dims]
    if "xu" in dims:
        wet = wet & np.concatenate([wet[1:], wet[:1] & is_cyclic])
    if "yu" in dims:
        wet = wet & np.pad(wet[:, 1:], ((0, 0), (0, 1), (0, 0)))
    file.mask(zero_in_halos(wet if len(dims) == 3 else wet[..., -1], _HALO, *dims), [name])
    for area in grid.keys() & {"area_t", "area_u", "area_v"}:
        if set(grid[area].dims) == set(dims[:2]) and file.has(*dims[:2]):
            areas = decoded(grid[area].transpose(*dims[:2]))
            file.weigh(zero_in_halos(areas, _HALO, *dims[:2]), [name])
    return wet


def _tie_currents(file: ModelFile, grid: Variables, wet: dict[str, Mask]) -> None:
    """Add the currents to the state, where the grid has what keeps their continuity.

    The first step moves the tracers by the stored u, v and w, and then gives the currents the depth
    mean of psi (solve_stream.py). An analysis of psi would vary along the walls.
    """
    metrics = ("dzt", "dyt", "dyu", "area_t", "area_v")
    if {"core/u", "core/v", "core/w"} <= wet.keys() and {"xt", *metrics} <= grid.keys():
        dz, dy, dyu, area, area_v = (
            decoded(grid[k].transpose(*sorted(map(str, grid[k].dims)))) for k in metrics
        )
        east, north = dy[:, None] * dz, np.nan_to_num(area_v / dyu)[..., None] * dz
        sides = {"core/u": wet["core/u"] * east, "core/v": wet["core/v"] * north}
        file.restart.analyse(*sides)
        keep_continuity(file, sides, "core/w", area, _HALO)


def _explain_restart(file: ModelFile, snapshot: RawFile) -> None:
    _name_dims(file)
    if not (tracer := file.first("core/temp", "core/salt", *file.on("zt", "timesteps"))):
        return
    _select_current(file)
    # The first step takes its pressure from the stored rho (solve_stream.py).
    file.restart.analyse("core/temp", "core/salt", "core/rho")
    file.restart.limit("core/salt", "core/eke", "core/tke", "core/E_iw")
    grid, stored = snapshot.variables, next(file.each_member(tracer)).values
    has_copies = stored[:2].any() and np.array_equal(stored[:2], stored[-4:-2])
    is_cyclic = bool(_settings(snapshot.attrs).get("enable_cyclic_x", has_copies))
    for dim in filter(file.on, ("xt", "xu", "yt", "yu", "zt", "zw")):
        _add_axis(file, grid, dim, is_cyclic)
    cells = _wet_cells(file, grid, tracer)
    wet = {name: _mask(file, grid, name, cells, is_cyclic) for name in file.on("timesteps")}
    _tie_currents(file, grid, wet)
    for name in wet if is_cyclic else ():  # Veros takes the halos as they are stored (restart.py)
        copy_halos(file, name, str(file.first_member(name).dims[0]), _HALO)


def explain(file: ModelFile) -> None:
    for name, attrs in _MEANINGS.items():
        if key := file.first(f"core/{name}", name):
            file.mark(key, **attrs | file.variables[key].attrs)
    if any(name.startswith("core/") for name in file.variables):
        _explain_restart(file, file.take_grid() or RawFile({}))
        return
    settings = _settings(file.attrs)
    is_whole = file.has("xt") and 1 < file.variables["xt"].size == settings.get("nx")
    for axis in ("xt", "xu", "yt", "yu"):
        file.mark(axis, axis=axis[0].upper())
        if axis[0] == "x" and is_whole and settings.get("enable_cyclic_x"):
            file.mark(axis, period=_period(file.variables))
