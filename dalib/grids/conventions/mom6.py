"""MOM6. Its axes are only nominal where the grid is tripolar; the static file has the true positions."""

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.conventions.sea import stacked_depths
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


def explain(file: ModelFile) -> None:
    for suffix in ("", "_u", "_v", "_c", "u", "v", "b"):
        file.place(f"geolon{suffix}", f"geolat{suffix}")
        if file.has(wet := f"wet{suffix}"):
            file.mask(wet, file.on(*map(str, file.variables[wet].dims)))
    _refuse_nominal(file)
    file.name_all(deptho="sea_floor_depth_below_geoid", D="sea_floor_depth_below_geoid")
    thickness = file.first("h", "thkcello")
    for dim in ("zl", "Layer"):
        if thickness and dim in file.variables[thickness].dims:
            stacked_depths(file, thickness, dim)
            floor = file.term(f"floor from {thickness}")
            file.mask(file.formula(np.isfinite, floor), file.on(*floor.dims - {file.member_dim}))
