"""Halos: cells around a domain that belong to no analysis, and copy its far side where it wraps."""

import numpy as np
import xarray as xr

from dalib.core.types import Array, Floats
from dalib.grids.field import Quantity, StoredVariable
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import AnalysedMember


def continued(axis: Floats, width: int, period: float | None = None) -> Floats:
    """Return an ascending axis with the positions of its halos. H reads none of one that wraps."""
    if not period:
        return np.pad(axis, width, "reflect", reflect_type="odd")
    return np.concatenate([axis[-width:] - period, axis, axis[:width] + period])


def zero_in_halos(inner: Array, width: int, *dims: str) -> Quantity:
    """Make a mask or the cells' areas of values that lack the halos along their first two axes."""
    widths = [(width, width)] * 2 + [(0, 0)] * (inner.ndim - 2)
    return StoredVariable.of(np.pad(np.nan_to_num(inner), widths), *dims)


def copy_halos(file: ModelFile, name: str, dim: str, width: int) -> None:
    """Fill the halos along `dim` from the domain's far side whenever the variable is analysed."""

    def wrapped(member: AnalysedMember) -> xr.Variable:
        return member.after(name).isel({dim: slice(width, -width)}).pad({dim: width}, "wrap")

    file.restart.mend(name, wrapped, name)
