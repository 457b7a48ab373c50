"""The tracers of CICE's categories, where an analysis makes ice or snow, or removes it.

An empty category holds zeros. For ice or snow those are temperatures or salinities at which the model
stops (init_vertical_profile in icepack_therm_vertical.F90).
"""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember

# From icepack_parameters.F90, in SI units. Temperatures are in degrees Celsius.
_RHO_ICE, _RHO_SNOW, _C_ICE, _C_SEA, _LATENT = 917, 330, 2106, 4218, 3.34e5
_NO_AREA, _NO_SNOW, _LEAST_SALT = 1e-11, 1e-4, 0.1
_FREEZING, _COLDEST = -1.8, -80

Value = xr.Variable | float


def _salinity(top: Value, depth: float) -> float:
    """This is the fixed profile of the older thermodynamics, with which the mushy one also starts."""
    return max(1.6 * (1 - np.cos(np.pi * depth ** (0.407 / (0.573 + depth)))), _LEAST_SALT)


def _ice_enthalpy(top: Value, depth: float) -> Value:
    """The temperature is linear down to the water (icepack_init_enthalpy in icepack_therm_shared.F90)."""
    melting, t = -0.054 * _salinity(top, depth), top + (_FREEZING - top) * depth
    return -_RHO_ICE * (_C_ICE * (melting - t) + _LATENT * (1 - melting / t) - _C_SEA * melting)


def _snow_enthalpy(top: Value, depth: float = 0) -> Value:
    return -_RHO_SNOW * (_LATENT - _C_ICE * top)


class Tracer(NamedTuple):
    new: float | Callable[[Value, float], Value]  # of the top's temperature, and a depth up to 1
    empty: float = 0
    limits: tuple[Value, Value] = (0, np.inf)  # for a request that has it analysed


# After add_new_ice in icepack_therm_itd.F90, and zap_small_areas in icepack_itd.F90.
_TRACERS = {
    r"Tsfcn": Tracer(lambda top, depth: top, _FREEZING, (_COLDEST, 0)),
    r"sice\d{3}": Tracer(_salinity, 0, (_LEAST_SALT, np.inf)),
    r"qice\d{3}": Tracer(_ice_enthalpy, 0, (_ice_enthalpy(_COLDEST, 0), 0)),
    r"qsno\d{3}": Tracer(_snow_enthalpy, 0, (_snow_enthalpy(_COLDEST), _snow_enthalpy(0))),
    r"FY|[av]lvl|fsd001": Tracer(1, 0, (0, 1)),
    r"apnd|fsd\d{3}": Tracer(0, 0, (0, 1)),
    r"iage|[hi]pnd|(smliq|aero\w+|iso\w+)\d{3}": Tracer(0),
    r"fbri|fbrn|first_ice": Tracer(1, 1),
    r"(smice|rhos)\d{3}": Tracer(_RHO_SNOW, _RHO_SNOW),
    r"rsnw\d{3}": Tracer(100, 100),
}


def _top(file: ModelFile, member: AnalysedMember, dim: str) -> Value:
    """What is new is as cold at its top as the cell's other ice, and no warmer than freezing water."""
    if not file.has("Tsfcn"):
        return _FREEZING
    area = member.before("aicen")
    mean: xr.Variable = (area * member.before("Tsfcn")).sum(dim) / area.sum(dim)
    return mean.copy(data=np.clip(np.fmin(mean.values, _FREEZING), _COLDEST, None))


def _mended(
    file: ModelFile, dim: str, name: str, tracer: Tracer, member: AnalysedMember
) -> xr.Variable:
    holder = "vsnon" if name.startswith("qsno") and file.has("vsnon") else "aicen"
    area, old, now = member.before("aicen"), member.before(holder), member.after(holder)
    is_changed = (now != old) | (member.after("aicen") != area)
    was_there = (area > _NO_AREA) & (old > _NO_SNOW * area)
    if callable(tracer.new):
        layers = [int(key[4:]) for key in file.variables if re.fullmatch(r"[sq]ice\d{3}", key)]
        depth = (int(name[4:]) - 0.5) / max(layers) if name[1:4] == "ice" else 0
        new = tracer.new(_top(file, member, dim), depth)
    else:
        new = tracer.new
    before, after = member.before(name), member.after(name)
    kept = before.where((after == before) | (now <= 0), after.clip(*tracer.limits))
    kept = kept.where(~(is_changed & (now > 0) & ~was_there), new)
    return kept.where(~((now <= 0) & (old > 0)), tracer.empty)


def mend_tracers(file: ModelFile, dim: str) -> None:
    """Have those on the categories `dim` suit the analysed ice when a member is written."""
    for name in file.on(dim):
        if pattern := next((each for each in _TRACERS if re.fullmatch(each, name)), None):
            mended = partial(_mended, file, dim, name, _TRACERS[pattern])
            file.restart.mend(name, mended, "aicen", name)
