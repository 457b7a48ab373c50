"""The depths of an ocean's layers, from their thickness."""

import numpy as np
import xarray as xr

from dalib.core.errors import quoted
from dalib.core.types import Floats
from dalib.formats.raw import attr
from dalib.formats.units import conversion
from dalib.grids.reading.model_file import ModelFile

_VANISHED = 1e-2  # m: a thinner layer holds no water to speak of
DENSITY = 1035.0  # kg m-3: the default of MOM6's RHO_0 (MOM_verticalGrid.F90)


def _middle(base: Floats, thickness: Floats) -> Floats:
    return np.where(thickness > _VANISHED, base - thickness / 2, np.nan)


def is_mass(file: ModelFile, thickness: str) -> bool:
    """Whether layers are measured by their mass, as they are without the Boussinesq approximation."""
    return conversion(attr(file.variables[thickness], "units"), "m") is None


def stacked_depths(file: ModelFile, thickness: str, dim: str) -> None:
    """Give each member depths below its surface, from the thickness or the mass of its layers."""
    units = attr(file.variables[thickness], "units")
    if length := conversion(units, "m"):
        to_metres = length[0]
    elif mass := conversion(units, "kg m-2"):
        to_metres = mass[0] / DENSITY
        file.remarks.append(f"{thickness} is a mass, and gave depths at {DENSITY:g} kg m-3.")
    else:
        reason = (
            f"{thickness} is in {quoted(units)}, and neither in m nor in kg m-2. Mend that with the "
            "option attributes."
        )
        file.refuse("vertical", file.on(dim), reason)
        return
    layers = file.formula(lambda h: np.fmax(h, 0) * to_metres, thickness)
    depths = file.formula(_middle, file.accumulated(layers, dim), layers)
    columns = file.sliced(file.first_member(thickness)).isel({dim: 0})
    index = dict(zip(map(str, columns.dims), np.indices(columns.shape, sparse=True), strict=True))
    total = xr.Variable(
        columns.dims, np.broadcast_to(file.total(layers, dim).at(index), columns.shape)
    )
    file.add(floor := f"floor from {thickness}", total.where(total > _VANISHED))
    if thickness in file.positions:
        file.positions[floor] = file.positions[thickness]
    file.levels(dim, "depth", depths, f"the layers' thickness {thickness}", floor)
