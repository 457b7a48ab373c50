"""The depths of an ocean's layers, from their thickness."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import xarray as xr

from dalib.core.errors import quoted
from dalib.core.types import Floats
from dalib.formats.raw import attr
from dalib.formats.units import conversion
from dalib.grids.field import Index, StoredVariable
from dalib.grids.reading.model_file import ModelFile

_VANISHED = 1e-2  # m: a thinner layer holds no water to speak of
DENSITY = 1035.0  # kg m-3: the default of MOM6's RHO_0 (MOM_verticalGrid.F90)


@dataclass(frozen=True, eq=False)
class _Middles(StoredVariable):
    """The depths of the layers' middles, from the variable that has their thickness along `dim`."""

    dim: str = ""
    to_metres: float = 1.0

    def _depths(self, thickness: Floats, axis: int) -> Floats:
        layers = np.fmax(thickness, 0) * self.to_metres
        return np.where(layers > _VANISHED, layers.cumsum(axis) - layers / 2, np.nan)

    @cached_property
    def _of_mean(self) -> StoredVariable:
        mean = self._mean.variable
        depths = mean.copy(data=self._depths(mean.values, mean.dims.index(self.dim)))
        return StoredVariable(self.name, depths, selected=self.selected)

    @property
    def floor(self) -> xr.Variable:
        """The mean depth of each column, or NaN on land."""
        total = self._mean.variable.clip(min=0).sum(self.dim) * self.to_metres
        return total.where(total > _VANISHED)

    def at(self, index: Index) -> Floats:
        if self.member_dim not in self.dims.intersection(index):
            return self._of_mean.at(index)
        layers = [
            StoredVariable.at(self, {**index, self.dim: k}) for k in range(self._sizes[self.dim])
        ]
        level, columns = np.asarray(index[self.dim]), np.stack(layers, axis=-1)
        shape = np.broadcast_shapes(level.shape, columns.shape[:-1])
        depths = np.broadcast_to(self._depths(columns, -1), (*shape, len(layers)))
        return np.take_along_axis(depths, np.broadcast_to(level, shape)[..., None], -1)[..., 0]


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
    stored = file.term(thickness)
    assert isinstance(stored, StoredVariable)
    reading = {field.name: getattr(stored, field.name) for field in fields(stored)}
    depths = _Middles(**reading, dim=dim, to_metres=to_metres)
    file.add(floor := f"floor from {thickness}", depths.floor)
    if thickness in file.positions:
        file.positions[floor] = file.positions[thickness]
    file.levels(dim, "depth", depths, f"the layers' thickness {thickness}", floor)
