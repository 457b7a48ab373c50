"""ROMS and its kin. Older files and CROCO's lack the CF attributes of the s-coordinate."""

import re

import numpy as np
import xarray as xr

from dalib.core.errors import InputError
from dalib.core.types import Floats
from dalib.formats.raw import attr
from dalib.grids.conventions.sea import name_water
from dalib.grids.reading.model_file import ModelFile

_STATE = ("temp", "salt", "u", "v", "ubar", "vbar", "zeta")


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


def _is_restart(file: ModelFile, times: Floats) -> bool:
    """A file with no label is one unless it has several records in order, as a history has."""
    label = str(file.attrs.get("type") or file.attrs.get("file", "")).lower()
    is_labelled = bool(re.search(r"restart|(\b|_)rst", label)) if label else len(times) < 2
    return is_labelled or bool((np.diff(times) < 0).any())


def _select_level(file: ModelFile, dim: str, counter: str, record: dict[str, int]) -> None:
    """PERFECT_RESTART writes all time levels, and the number of the current one (wrt_rst.F)."""
    if not file.on(dim) or dim in file.selected:
        return
    numbers = {1}
    if file.has(counter):
        of_record = (each.isel(record, missing_dims="ignore") for each in file.each_member(counter))
        numbers = {each.values.item() for each in of_record}
    else:
        file.remarks.append(f"The first time level along {dim} was taken as the current one.")
    if len(numbers) > 1 or not 1 <= min(numbers) <= file.sizes[dim]:
        raise InputError(
            f"{counter} does not name one time level along {dim!r} for all members. Run each for "
            "the same number of steps, or say which level is current with the option select.",
            field="background",
        )
    file.select(dim, int(min(numbers)) - 1)


def _restart(file: ModelFile) -> None:
    clock = file.first("ocean_time", "scrum_time")
    times = next(file.each_member(clock)) if clock else xr.Variable((), 0)
    is_perfect = not set(_STATE).isdisjoint(file.on("two") + file.on("three"))
    if not (is_perfect or _is_restart(file, times.values.ravel())):
        return
    record = {}
    for dim in map(str, times.dims if times.size > 1 else ()):
        # They are written in turn, and with NRREC = -1 the latest is read (get_state.F).
        file.select(dim, int(times.fillna(-np.inf).values.argmax()))
        record[dim] = file.selected[dim] % times.size
    file.restart.analyse(*_STATE)
    if is_perfect:  # the current levels are NOUT and KOUT in globaldefs.h
        _select_level(file, "two", file.first("nrhs", "nstp"), record)
        _select_level(file, "three", "kstp" if file.has_dim("s_rho") else "knew", record)
        file.mark("u", restarts_from="ubar")  # which ini_fields.F then does not compute from u
        file.mark("v", restarts_from="vbar")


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
    name_water(file, "temp", "salt", is_teos10=False)
    if file.has("pm", "pn"):
        area = file.formula(lambda pm, pn: 1 / (pm * pn), "pm", "pn")
        file.weigh(area, file.on(*area.dims))
    _restart(file)
    _s_coordinate(file, "s_rho", "Cs_r", "sc_r")
    _s_coordinate(file, "s_w", "Cs_w", "sc_w")
    if file.has("angle") and file.values("angle").values.any():
        for name in ("u", "v", "ubar", "vbar"):
            file.mark(name, caution="points along the grid, which is turned from east by 'angle'.")
