"""A file's variables as they are stored, in memory or on disk, and their physical values."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, product
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import xarray as xr
from xarray import conventions

from dalib.core import mapped
from dalib.core.chunks import InPieces, Stored, in_memory
from dalib.core.errors import DalibError, quoted, unreadable
from dalib.core.machine import no_warnings
from dalib.core.mapped import Index, in_blocks, release, taken
from dalib.core.types import ALL, Array


class Stack(InPieces):
    """The members' arrays along a first axis."""

    def __init__(self, members: Sequence[Stored]) -> None:
        self.members = members
        self.dtype = np.result_type(*{member.dtype.newbyteorder("=") for member in members})

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.members), *self.members[0].shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty(self.shape, dtype or self.dtype)
        for position, member in enumerate(self.members):
            whole[position] = in_memory(member)
            release(member)
        return whole

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            return self.members[int(first)][tuple(rest)]
        return np.asarray(self)[key]


def members_of(variable: xr.Variable, dim: str) -> Sequence[Stored]:
    """Each member's values as they are stored, with no copy."""
    if isinstance(data := variable.data, Stack):
        return data.members
    before = (ALL,) * variable.get_axis_num(dim)
    return [data[(*before, position, ...)] for position in range(variable.sizes[dim])]


def block_of(data: Any, index: Index) -> Array:
    """A copy of a block of an array or a stack, in the machine's byte order."""
    if isinstance(data, Stack):
        members = data.members[index[0]] if index else data.members
        return np.stack([block_of(member, index[1:]) for member in members])
    block = np.array(data[index], data.dtype.newbyteorder("="), order="C")
    release(data)
    return block


def are_equal(one: Stored, other: Stored) -> bool:
    """Compare two arrays, reading no further than their first difference."""
    if one.dtype.kind not in "fiu" or one.shape != other.shape:
        dims = [str(axis) for axis in range(one.ndim)]
        return one.shape == other.shape and xr.Variable(dims, one).equals(xr.Variable(dims, other))
    head = np.arange(min(one.size, 64))
    pairs = chain(
        [(taken(one, head), taken(other, head))], zip(in_blocks(one), in_blocks(other), strict=True)
    )
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


_BOX = 512  # times `mapped.LARGE`: the values at a time, unless one chunk has more


def _extents(shape: tuple[int, ...], chunks: Sequence[int] | None) -> list[int]:
    extents = list(map(min, shape, chunks or [1] * len(shape)))
    for axis in reversed(range(len(shape))):
        times = max(_BOX * mapped.LARGE // math.prod(extents), 1)
        extents[axis] = min(extents[axis] * times, shape[axis])
    return extents


def _boxes(shape: tuple[int, ...], chunks: Sequence[int] | None) -> Iterator[Index]:
    """Blocks of whole chunks that cover an array that is not empty."""
    axes = zip(shape, _extents(shape, chunks), strict=True)
    return product(*([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in axes))


def in_order(stored: Any, chunks: Sequence[int] | None) -> Iterator[Array]:
    """A stored array in blocks in C order. Chunks that cut across that are sorted on disk."""
    shape, extents = stored.shape, _extents(stored.shape, chunks)
    after = next((axis + 1 for axis, n in enumerate(extents) if n > 1), len(shape))
    if tuple(extents[after:]) == shape[after:]:
        yield from (np.asarray(stored[box]) for box in _boxes(shape, chunks))
        return
    with TemporaryFile() as file:
        mapped.reserve(file, math.prod(shape) * stored.dtype.itemsize)
        whole = np.memmap(file, stored.dtype, "r+", shape=shape)
        for box in _boxes(shape, chunks):
            whole[box] = stored[box]
            mapped.release(whole)
        yield from mapped.in_blocks(whole)


def put(stored: Any, variable: xr.Variable, chunks: Sequence[int] | None) -> None:
    """Write a variable into a stored array: a large one by blocks of whole chunks."""
    if not mapped.is_large(variable):
        stored[...] = variable.values
        return
    for box in _boxes(variable.shape, chunks):
        stored[box] = block_of(variable.data, box)


PACKING = ("scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
CODING = PACKING + VALIDITY  # the attributes by which stored values are decoded
# What libnetcdf leaves where nothing was written. Bytes have no such value.
_DEFAULT_FILLS = {"f": 9.969209968386869e36}
_DEFAULT_FILLS |= {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806}
_DEFAULT_FILLS |= {"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614}
_DAMAGE = (OSError, ValueError, TypeError, LookupError, RuntimeError, OverflowError, AttributeError)


@dataclass(frozen=True)
class Component:
    """One kind of file among a member's, such as its ice's: the variables, and the global attributes."""

    names: set[str]
    attrs: dict[str, Any]


@dataclass
class RawFile:
    """A file's variables, not unpacked, masked or converted. One in a group is `group/name`."""

    variables: dict[str, xr.Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)  # their attributes
    encoding: dict[str, Any] = field(default_factory=dict)  # what only its format's writer needs
    components: tuple[Component, ...] = ()  # where it stands for several kinds of file

    @property
    def sizes(self) -> dict[str, int]:
        return {str(dim): n for v in self.variables.values() for dim, n in v.sizes.items()}

    @property
    def data_names(self) -> list[str]:
        """The names of all variables but the dimensions' coordinates."""
        sizes = self.sizes
        return [name for name in self.variables if name not in sizes]

    def with_variables(self, variables: dict[str, xr.Variable]) -> "RawFile":
        return replace(self, variables=self.variables | variables)

    def at(self, dim: str, position: int) -> "RawFile":
        """The file at one position along a dimension, whose coordinate becomes a scalar."""
        there = {}
        for name, variable in self.variables.items():
            if dim in variable.dims:
                there[name] = variable.isel({dim: position})
                if dim in self.variables and name != dim:
                    listed = f"{variable.attrs.get('coordinates', '')} {base_name(dim)}"
                    there[name].attrs = variable.attrs | {"coordinates": listed.strip()}
        return self.with_variables(there)


def base_name(name: object) -> str:
    """A name without its group."""
    return str(name).rpartition("/")[2]


@contextmanager
def reading(name: str, what: str = "NetCDF", *more: type[Exception]) -> Iterator[None]:
    """Turn what a library raises for a bad file into an InputError."""
    damage: tuple[type[Exception], ...] = (*_DAMAGE, struct.error, *more)
    try:
        with no_warnings():
            yield
    except DalibError:
        raise
    except damage as error:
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


def dims_of(variable: xr.Variable) -> tuple[str, ...]:
    """A variable's dimensions, without that of a text's characters."""
    return tuple(map(str, variable.dims[:-1] if variable.dtype == "S1" else variable.dims))


def attr(variable: xr.Variable, key: str) -> str:
    """An attribute as text, or "" if it is absent."""
    return str(variable.attrs.get(key, "")).strip()


def valid_limits(variable: xr.Variable) -> list[Any]:
    """The lower and the upper valid limit, each a number or None. Some files give them as text."""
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

    With `spend`, they may overwrite the stored ones.
    """
    raw, attrs = in_memory(variable.data), variable.attrs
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
    mapped.release(raw)
    return values


def texts(variable: xr.Variable) -> list[str]:
    """A variable's strings, also where they are stored as rows of characters."""
    values = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    items = values.ravel().tolist()
    return [t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in items]


def unpacked(like: xr.Variable, values: xr.Variable) -> xr.Variable:
    """A variable of physical values with the attributes of `like`, less those of its packing."""
    attrs = {key: value for key, value in like.attrs.items() if key not in CODING}
    attrs["_FillValue"] = values.dtype.type(np.nan)
    encoding = {key: value for key, value in like.encoding.items() if key != "datatype"}
    return xr.Variable(values.dims, values.data, attrs, encoding)
