"""What ocean models have in common."""

import operator
from functools import reduce

import numpy as np

from dalib.grids.quantities import Quantity, Stored
from dalib.grids.reading.model_file import ModelFile

_VANISHED = 1e-2  # m: a thinner layer holds no water to speak of


def wet_above(file: ModelFile, counts: str, dim: str, spare: int = 0) -> Quantity:
    """From the number of levels that each column has, of which `spare` hold no value."""
    level = Stored.of(np.arange(file.sizes[dim]), dim)
    return file.formula(lambda count, k: k < count - spare, counts, level)


def stacked_depths(file: ModelFile, thickness: str, dim: str) -> None:
    """Each member's own depths below its surface, from the thickness of its layers."""
    layers = file.values(thickness)
    layers = layers.where(layers > 0, 0)
    depths, floor = f"depth from {thickness}", f"floor from {thickness}"
    file.add(depths, (layers.cumsum(dim) - layers / 2).where(layers > _VANISHED))
    file.add(floor, (total := layers.sum(dim)).where(total > _VANISHED))
    if thickness in file.positions:
        file.positions |= dict.fromkeys((depths, floor), file.positions[thickness])
    file.levels(dim, "depth", depths, f"the layers' thickness {thickness}", floor)


def dry_where_zero(file: ModelFile, tracer: str, dim: str, names: list[str]) -> None:
    """A restart file has zeros on land and below the floor, and no mask."""
    if not file.has(tracer) or dim not in file.variables[tracer].dims:
        return
    wet = reduce(operator.or_, (member != 0 for member in file.each_member(tracer)))
    if not wet.all():
        file.remarks.append(f"Where {tracer} is 0 in all members was taken as land.")
        file.add(f"wet {tracer}", wet)
        mask_levels(file, f"wet {tracer}", dim, names)


def mask_levels(file: ModelFile, wet: str, dim: str, names: list[str]) -> None:
    """The top level's mask serves the variables that have no levels."""
    dims = file.term(wet).dims
    file.mask(wet, [name for name in names if dims <= set(file.variables[name].dims)])
    if dim in dims:
        file.add(f"top of {wet}", file.values(wet).isel({dim: 0}))
        file.mask(
            f"top of {wet}", [n for n in names if dims - {dim} <= set(file.variables[n].dims)]
        )
