"""MOM6. Its axes are only nominal where the grid is tripolar; the static file has the true positions."""

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.conventions.sea import follow_alike, name_water
from dalib.grids.reading.layers import DENSITY, is_mass, stacked_depths
from dalib.grids.reading.model_file import ModelFile

_AXES = {"xh": "yh", "xq": "yq", "lonh": "lath", "lonq": "latq"}
_CAP = 65.0  # degrees north, where the usual tripolar grids leave the parallels


def recognises(file: ModelFile) -> bool:
    return file.has_dim("(x|lon)[hq]") and file.has_dim("(y|lat)[hq]")


def _refuse_nominal(file: ModelFile) -> None:
    for x, y in _AXES.items():
        if not file.has(x, y) or not attr(file.variables[x], "units").startswith("deg"):
            continue
        if np.ptp(file.values(x).values) > 330 and file.values(y).values.max() > _CAP:
            reason = (
                f"{x} and {y} of a global MOM6 grid are only nominal. Send the static or the "
                'geometry file as grid. If the grid is regular, set convention to "cf".'
            )
            on_grid = file.on(x) + file.on(y)
            file.refuse("horizontal", [n for n in on_grid if n not in file.positions], reason)


def _layers(file: ModelFile, thickness: str, dim: str) -> None:
    stacked_depths(file, thickness, dim)
    if file.has(floor := f"floor from {thickness}"):
        file.mask(file.formula(np.isfinite, floor), file.on(*file.term(floor).dims))
    # A negative thickness is fatal (regridding_main, MOM_regridding.F90).
    file.restart.tie_layers(thickness, dim)


def _restart(file: ModelFile, dim: str) -> None:
    """The state is what set_restart_fields (MOM.F90) requires.

    The others follow it as in initialize_dyn_split_RK2 (MOM_dynamics_split_RK2.F90).
    """
    file.restart.analyse("Temp", "Salt", "h", "u", "v")
    for name in ("u", "v", "h"):
        follow_alike(file, name, f"{name}2")
    file.restart.limit("h2")
    if "h" in file.on(dim):
        per_metre = DENSITY if is_mass(file, "h") else 1
        file.restart.follow("sfc", lambda h: h.sum(dim), "h")
        file.restart.follow("p_bot", lambda h: h.sum(dim), "h")  # which is in the units of h
        file.restart.follow("ave_ssh", lambda h: h.sum(dim) / per_metre, "h")


def explain(file: ModelFile) -> None:
    for suffix in ("", "_u", "_v", "_c", "u", "v", "b"):
        file.place(f"geolon{suffix}", f"geolat{suffix}")
        if file.has(wet := f"wet{suffix}"):
            file.mask(wet, file.on(*map(str, file.variables[wet].dims)))
    _refuse_nominal(file)
    file.name_all(deptho="sea_floor_depth_below_geoid", D="sea_floor_depth_below_geoid")
    if area := file.first("areacello", "area_t", "Ah"):
        file.weigh(area, file.on(*file.term(area).dims))
    # A restart is labelled alike with USE_CONTEMP_ABSSAL, which is off by default.
    name_water(file, file.first("Temp", "temp"), file.first("Salt", "salt"), is_teos10=False)
    name_water(file, "contemp", "abssalt", is_teos10=True)
    thickness = file.first("h", "thkcello")
    dim = "Layer" if thickness in file.on("Layer") else "zl"
    if thickness in file.on(dim):
        _layers(file, thickness, dim)
    if file.has_dim("Layer") or file.first("Temp", "Salt"):
        _restart(file, dim)
