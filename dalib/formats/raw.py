"""A file's variables as they are stored, and the way between those and physical values."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from xarray import conventions

from dalib.core import mapped
from dalib.core.errors import DalibError, InputError, quoted
from dalib.core.mapped import Index
from dalib.core.process_wide import no_warnings
from dalib.core.types import Array
from dalib.formats.limits import unreadable
from dalib.formats.stack import piece_of

PACKING = ("scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_DEFAULT_FILLS = {
    "f": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
_IN_MEMORY = 16  # times `mapped.LARGE`
_DAMAGE = (
    OSError,
    ValueError,
    TypeError,
    LookupError,
    RuntimeError,
    OverflowError,
    AttributeError,
    struct.error,
)


@dataclass
class RawFile:
    """Nothing is unpacked, masked or converted. What lies in a group is named `group/name`."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)  # their attributes
    encoding: dict[str, Any] = field(default_factory=dict)  # what only its format's writer needs

    @property
    def sizes(self) -> dict[str, int]:
        return {str(dim): n for v in self.variables.values() for dim, n in v.sizes.items()}

    @property
    def data_names(self) -> list[str]:
        """All but the coordinates of the dimensions."""
        sizes = self.sizes
        return [name for name in self.variables if name not in sizes]

    def with_variables(self, variables: dict[str, xr.Variable]) -> "RawFile":
        return replace(self, variables=self.variables | variables)

    def at(self, dim: str, position: int) -> "RawFile":
        """One position along a dimension, whose coordinate stays as a single number."""
        taken = {}
        for name, variable in self.variables.items():
            if dim in variable.dims:
                taken[name] = variable.isel({dim: position})
                if dim in self.variables and name != dim:
                    listed = f"{variable.attrs.get('coordinates', '')} {base_name(dim)}"
                    taken[name].attrs = variable.attrs | {"coordinates": listed.strip()}
        return self.with_variables(taken)


def base_name(name: object) -> str:
    """Without its group."""
    return str(name).rpartition("/")[2]


@contextmanager
def reading(name: str, what: str = "NetCDF", *more: type[Exception]) -> Iterator[None]:
    """Turn what a library raises for a bad file into an InputError."""
    try:
        with no_warnings():
            yield
    except DalibError:
        raise
    except _DAMAGE + more as error:
        reason = str(getattr(error, "strerror", None) or error).partition("\n")[0]
        # No path of a server may show.
        shown = type(error).__name__ if "/" in reason else quoted(reason, 120)
        raise unreadable(f"{name} is damaged, cut short or not {what}: {shown}.") from None


def as_stored(dataset: xr.Dataset, name: str) -> RawFile:
    """A dataset in memory as it would be read, had it been written to a file."""
    with reading(quoted(name)):
        encoded, attrs = conventions.cf_encoder(*conventions.encode_dataset_coordinates(dataset))
        variables = {str(key): xr.Variable(v.dims, v.values, v.attrs) for key, v in encoded.items()}
    return RawFile(variables, dict(attrs))


def shelve(raw: RawFile) -> RawFile:
    """The same, with its large variables moved from memory to a temporary file."""
    large = {
        name: (variable.shape, mapped.in_slabs(variable.values))
        for name, variable in raw.variables.items()
        if variable.size >= mapped.LARGE and variable.dtype.kind in "fiu"
    }
    moved = mapped.shelved(large).items()
    return raw.with_variables({k: raw.variables[k].copy(deep=False, data=v) for k, v in moved})


def in_pieces(variable: xr.Variable, change: Callable[[xr.Variable, Index], Array]) -> Array:
    """A function of a variable's values and their index. A large result goes to a temporary file."""
    if variable.size < _IN_MEMORY * mapped.LARGE or not variable.ndim:
        return change(variable, ())
    pieces = (
        change(xr.Variable(variable.dims, piece_of(variable.data, index), variable.attrs), index)
        for index in mapped.slabs(variable.shape)
    )
    return mapped.shelved({"": (variable.shape, pieces)})[""]


def said(variable: xr.Variable, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip()


def valid_limits(variable: xr.Variable) -> list[Any]:
    """The lower and the upper, or None. Some files give them as text."""
    attrs = variable.attrs
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    limits = limits.replace(",", " ").split() if isinstance(limits, str) else limits
    return [_as_number(limit) if isinstance(limit, str) else limit for limit in limits]


def _as_number(text: str) -> float | None:
    try:
        return float(text.strip().rstrip("fF"))
    except ValueError:
        return None


def is_packed(variable: xr.Variable) -> bool:
    """Whether its stored type cannot hold any physical value."""
    return variable.dtype.kind != "f" or bool(variable.attrs.keys() & set(PACKING))


def decoded(variable: xr.Variable, name: str = "The file", spend: bool = False) -> Array:
    """A variable's values as floats in physical units, with NaN for what is masked.

    With `spend`, they may take the place of the stored ones.
    """
    raw, attrs = variable.values, variable.attrs
    if raw.dtype.kind not in "fiub":
        raise unreadable(f"{quoted(name)} holds {raw.dtype}, but numbers are needed.")
    with reading(f"The attributes of {quoted(name)}"), np.errstate(over="ignore"):
        default: Any = _DEFAULT_FILLS.get(raw.dtype.kind, _DEFAULT_FILLS.get(raw.dtype.str[1:], []))
        fills = [attrs.get("_FillValue", default), attrs.get("missing_value", [])]
        marks = np.concatenate([np.ravel(fill).astype(np.float64) for fill in fills])
        masked = np.isin(raw, marks.astype(raw.dtype) if raw.dtype.kind == "f" else marks)
        limits = valid_limits(variable)
        unsigned = str(attrs.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i"
        if unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        scale, offset = attrs.get("scale_factor"), attrs.get("add_offset")
        packed = scale is not None or offset is not None
        dtype = raw.dtype.newbyteorder("=") if raw.dtype.kind == "f" and not packed else np.float64
        values = raw.astype(dtype, copy=not spend)
        if packed:
            values = values * float(1 if scale is None else scale) + float(offset or 0)
        for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
            if limit is not None:
                # CF gives limits in the stored type. Files that give floats mean physical values.
                physical = packed and raw.dtype.kind != "f" and np.asarray(limit).dtype.kind == "f"
                limit = int(limit) % 256**raw.itemsize if unsigned and not physical else limit
                masked |= beyond(values if physical else raw, limit)
    values = np.asarray(values)
    if masked.any():
        np.copyto(values, np.nan, where=masked)
    mapped.let_go(raw)
    return values


def texts(variable: xr.Variable) -> list[str]:
    """Strings, also where they are stored as rows of characters."""
    values = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    items = values.ravel().tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def unpacked(like: xr.Variable, values: xr.Variable) -> xr.Variable:
    """Physical values under a variable's attributes, less those of its packing."""
    attrs = {key: value for key, value in like.attrs.items() if key not in PACKING + VALIDITY}
    attrs["_FillValue"] = values.dtype.type(np.nan)
    encoding = {key: value for key, value in like.encoding.items() if key != "datatype"}
    return xr.Variable(values.dims, values.data, attrs, encoding)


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


def restored(variable: xr.Variable, values: Array, name: str, keep_packing: bool) -> xr.Variable:
    """A variable with new physical values. Where those are NaN, it keeps what it has."""
    if is_packed(variable) and not keep_packing:  # an analysis can outgrow the packing
        return unpacked(variable, xr.Variable(variable.dims, values))
    dtype = variable.dtype.newbyteorder("=")

    def change(old: xr.Variable, index: Index) -> Array:
        new = piece_of(values, index)
        stored = _packed(old, new, name) if is_packed(old) else new.astype(dtype, copy=False)
        stored = np.where(np.isnan(new), old.values, stored)
        mapped.let_go(old.data)
        return stored

    is_ready = not is_packed(variable) and values.dtype == dtype
    if not is_ready or any(np.isnan(slab).any() for slab in mapped.in_slabs(values)):
        values = in_pieces(variable, change)
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
