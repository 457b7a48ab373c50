"""A variable of several files as one array, which is put together only if all of it is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.mapped import Index, in_slabs, let_go
from dalib.core.types import Array


def _whole(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_whole, value))
    return np.asarray(value) if isinstance(value, Stack) else value


class Stack(np.lib.mixins.NDArrayOperatorsMixin):
    """The members lie along the first axis. To xarray it is a duck array."""

    def __init__(self, members: Sequence[Array]) -> None:
        self.members, first = members, members[0]
        self.shape, self.ndim = (len(members), *first.shape), first.ndim + 1
        self.dtype = np.result_type(*{member.dtype.newbyteorder("=") for member in members})
        self.size = len(members) * first.size

    def __len__(self) -> int:
        return len(self.members)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty(self.shape, dtype or self.dtype)
        for position, member in enumerate(self.members):
            whole[position] = member
            let_go(member)
        return whole

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            return self.members[int(first)][tuple(rest)]
        return np.asarray(self)[key]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*_whole(inputs), **options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return function(*_whole(inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name not in ("astype", "reshape", "transpose", "real", "imag"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def members_of(variable: xr.Variable, dim: str) -> Sequence[Array]:
    """Each member's values as they are stored, with no copy."""
    if isinstance(data := variable.data, Stack):
        return data.members
    members = np.moveaxis(variable.values, variable.get_axis_num(dim), 0)
    return [members[position, ...] for position in range(len(members))]


def piece_of(data: Any, index: Index) -> Array:
    """A copy in the machine's byte order, of an array or a stack."""
    if isinstance(data, Stack):
        return np.stack([piece_of(member, index[1:]) for member in data.members[index[0]]])
    piece = np.array(data[index], data.dtype.newbyteorder("="), order="C")
    let_go(data)
    return piece


def are_equal(one: Array, other: Array) -> bool:
    """It reads no further than the first difference."""
    if one.dtype.kind not in "fiu" or one.shape != other.shape:
        dims = [str(axis) for axis in range(one.ndim)]
        return one.shape == other.shape and xr.Variable(dims, one).equals(xr.Variable(dims, other))
    pairs = zip(in_slabs(one), in_slabs(other), strict=True)
    equal = np.array_equal(one.flat[:64], other.flat[:64], equal_nan=True) and all(
        np.array_equal(*pair, equal_nan=True) for pair in pairs
    )
    let_go(one)
    let_go(other)
    return equal
