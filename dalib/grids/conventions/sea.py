"""What the conventions of ocean models have in common."""

import numpy as np
import xarray as xr

from dalib.grids.field import Quantity, StoredVariable
from dalib.grids.reading.model_file import ModelFile

_VANISHED = 1e-2  # m: a thinner layer holds no water to speak of


def wet_above(file: ModelFile, counts: str, dim: str, spare: int = 0) -> Quantity:
    """A mask from the number of levels in each column, of which `spare` hold no value."""
    level = StoredVariable.of(np.arange(file.sizes[dim]), dim)
    return file.formula(lambda count, k: k < count - spare, counts, level)


def stacked_depths(file: ModelFile, thickness: str, dim: str) -> None:
    """Give each member depths below its surface, from the thickness of its layers."""
    layers = file.values(thickness)
    layers = layers.where(layers > 0, 0)
    depths, floor = f"depth from {thickness}", f"floor from {thickness}"
    file.add(depths, (layers.cumsum(dim) - layers / 2).where(layers > _VANISHED))
    file.add(floor, (total := layers.sum(dim)).where(total > _VANISHED))
    if thickness in file.positions:
        file.positions |= dict.fromkeys((depths, floor), file.positions[thickness])
    file.levels(dim, "depth", depths, f"the layers' thickness {thickness}", floor)


def _zero_in_all(file: ModelFile, tracer: str) -> xr.Variable | None:
    """A member that is all zeros or missing has failed, and has no say. None if there is no such point."""
    is_zero = None
    for member in file.each_member(tracer):
        if (has_value := abs(member) > 0).any():
            is_zero = ~has_value & (member == 0 if is_zero is None else is_zero)
            if not is_zero.any():
                return None
    return is_zero


def dry_where_zero(file: ModelFile, tracer: str, dim: str, names: list[str]) -> None:
    """A restart file has zeros on land and below the floor, and no mask."""
    if names and file.has(tracer) and (dry := _zero_in_all(file, tracer)) is not None:
        file.remarks.append(f"Where {tracer} is 0 in all members was taken as land.")
        file.add(f"wet {tracer}", ~dry)
        mask_levels(file, f"wet {tracer}", dim, names)


def mask_levels(file: ModelFile, wet: str, dim: str, names: list[str]) -> None:
    """The top level's mask serves the variables that have no levels."""
    dims = file.term(wet).dims
    file.mask(wet, [name for name in names if dims <= set(file.variables[name].dims)])
    if dim in dims:
        file.add(f"top of {wet}", file.values(wet).isel({dim: 0}))
        flat = [name for name in names if dims - {dim} <= set(file.variables[name].dims)]
        file.mask(f"top of {wet}", flat)
