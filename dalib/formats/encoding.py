"""New physical values as a file stores them."""

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.errors import InputError, quoted
from dalib.core.mapped import Index
from dalib.core.types import Array
from dalib.formats.descriptions import described
from dalib.formats.raw import block_of, decoded, is_packed, unpacked


def _packed(variable: xr.Variable, values: Array, name: str) -> Array:
    attrs, dtype = variable.attrs, variable.dtype.newbyteorder("=")
    scale = float(attrs.get("scale_factor", 1))
    stored = (values.astype(np.float64) - float(attrs.get("add_offset", 0))) / scale
    if dtype.kind == "f":
        return stored.astype(dtype)
    unsigned = str(attrs.get("_Unsigned")).lower() == "true"
    span = np.iinfo(dtype.str.replace("i", "u") if unsigned else dtype)
    packed = np.clip(np.nan_to_num(np.rint(stored)), span.min, span.max).astype(span.dtype)
    again = decoded(xr.Variable(variable.dims, packed.view(dtype), attrs), name)
    misfit = ~np.isnan(values) & ~(np.abs(again - values) <= 0.51 * abs(scale))
    if misfit.any():
        raise InputError(
            f"{misfit.sum():,} analysed values of {quoted(name)}, such as {values[misfit][0]:.7g}, do "
            f"not fit its packing as {dtype.name}. Write new files, where it is unpacked, or set bounds.",
            field="keep_packing",
            code="beyond_packing",
        )
    return packed.view(dtype)


def _encoded(variable: xr.Variable, values: Array, name: str, keep_packing: bool) -> xr.Variable:
    if is_packed(variable) and not keep_packing:  # an analysis can outgrow the packing
        return unpacked(variable, xr.Variable(variable.dims, values))
    dtype = variable.dtype.newbyteorder("=")

    def stored_at(index: Index) -> Array:
        old = xr.Variable(variable.dims, block_of(variable.data, index), variable.attrs)
        new = block_of(values, index)
        stored = _packed(old, new, name) if is_packed(old) else new.astype(dtype, copy=False)
        return np.where(np.isnan(new), old.values, stored)

    is_ready = not is_packed(variable) and values.dtype == dtype
    if not is_ready or any(np.isnan(block).any() for block in mapped.in_blocks(values)):
        # Values that were too many for memory may be those of many middling variables.
        is_spilled = mapped.mapping_of(values)[0] is not None and mapped.is_large(values)
        if is_spilled or not mapped.fits_in_memory(values.shape):
            blocks = map(stored_at, mapped.block_indices(values.shape))
            return variable.copy(False, mapped.spilled({name: (values.shape, blocks)})[name])
        return variable.copy(False, stored_at(()))
    return variable.copy(False, values)


def restored(variable: xr.Variable, values: Array, name: str, keep_packing: bool) -> xr.Variable:
    """Encode new physical values as `variable` is stored. Where they are NaN, the old stay."""
    return described(variable, _encoded(variable, values, name, keep_packing))
