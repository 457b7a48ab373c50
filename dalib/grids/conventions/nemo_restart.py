"""What NEMO (restart.F90) and its sea ice, SI3 (icerst.F90), need at a restart."""

import re
from functools import partial

import xarray as xr

from dalib.formats.raw import attr
from dalib.grids.conventions.ice import derive_ice
from dalib.grids.conventions.sea import follow_alike, stretch_layers
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember

# The leapfrog step goes on from both time levels, so each that is "now" has those that follow it.
_FOLLOWERS = {"tn": "tb", "sn": "sb", "un": "ub", "vn": "vb", "sshn": "sshb ssha"}
_MEANINGS = {
    "un": ("sea_water_x_velocity", "m s-1"),
    "vn": ("sea_water_y_velocity", "m s-1"),
    "sshn": ("sea_surface_height_above_geoid", "m"),
}
_FRESHEST = 1e-3  # a salinity of 0 in the sea is fatal (stp_ctl, stpctl.F90)
# The salt, heat, age and ponds are amounts per unit area of the cell, like what they belong to.
_CONTENTS = {"v_i": r"sv_i|e_i_l\d+|szv_i_l\d+", "v_s": r"e_s_l\d+", "a_i": "oa_i|a_ip|v_ip|v_il"}
_CATEGORIES = "numcat"


def _ocean(file: ModelFile) -> None:
    file.restart.analyse(*_FOLLOWERS, "uu_n", "vv_n")
    file.restart.limit("sn", "sb", lower=_FRESHEST)
    for now, others in _FOLLOWERS.items():
        follow_alike(file, now, *others.split())
    for name, (standard_name, units) in _MEANINGS.items():
        if file.has(name):
            stated = attr(file.variables[name], "units")
            file.mark(name, standard_name=standard_name, units=stated or units)
    # With the Runge-Kutta step, the depth means are stored too.
    file.mark("un", restarts_from="uu_n")
    file.mark("vn", restarts_from="vv_n")
    # In z*, the wet cells stretch with the surface (dom_vvl_rst, domvvl.F90).
    for thickness, surface in (("e3t_n", "sshn"), ("e3t_b", "sshb")):
        if file.has(thickness) and file.variables[thickness].ndim > 2:
            dim, wet = str(file.variables[thickness].dims[-3]), file.first("sn", "tn", "tmask")
            stretch_layers(file, thickness, surface, dim, wet or thickness)


def _in_proportion(content: str, holder: str, member: AnalysedMember) -> xr.Variable:
    """Keep a content's ratio to what holds it. New ice is like the member's other ice."""
    amount, before, after = member.before(content), member.before(holder), member.after(holder)
    ratio = (amount / before).where(before > 0, amount.sum() / before.sum())
    return (ratio * after).where(after != before)


def _ice(file: ModelFile) -> None:
    file.restart.analyse("a_i", "v_i", "v_s")
    file.restart.tie_areas("a_i", ("v_i", "v_s"), _CATEGORIES)
    for holder, pattern in _CONTENTS.items():
        for name in (name for name in file.variables if re.fullmatch(pattern, name)):
            file.restart.recompute(name, partial(_in_proportion, name, holder), holder)
    derive_ice(file, "a_i", "v_i", "v_s", _CATEGORIES)


def explain_restart(file: ModelFile) -> None:
    _ocean(file)
    if "a_i" in file.on(_CATEGORIES):
        _ice(file)
