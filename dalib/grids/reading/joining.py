"""The files of an ensemble as one, and the coordinates of a separate grid file beside them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.chunks import Stored
from dalib.core.errors import InputError, quoted
from dalib.formats.raw import (
    CODING,
    RawFile,
    Stack,
    are_equal,
    attr,
    decoded,
    dims_of,
    members_of,
    unpacked,
)
from dalib.formats.times import HOURS, TimeAxis
from dalib.formats.units import conversion
from dalib.grids.reading.cf import find_member_dim, is_realization
from dalib.grids.reading.clocks import is_clock

Named = tuple[str, RawFile]
_NEW_DIM = "member"
SEVERAL_FILES = (
    "If a member is several files, put each member's in a folder of its own under the same names, "
    "or give each file its member's number with the option member_of."
)


@dataclass(frozen=True)
class Joined:
    raw: RawFile  # what is the same in all files stands once, without the members' dimension
    member_dim: str
    counts: list[int]  # of members in each file
    times: dict[str, xr.Variable]  # those that differ between files: every member's, in one unit


def not_one_grid(name: str, between: str) -> InputError:
    detail = f"{quoted(name)} differs between {between}, but all members must be on one grid."
    return InputError(f"{detail} {SEVERAL_FILES}", field="background")


def _encoding(variable: xr.Variable) -> list[str]:
    return [variable.dtype.str[1:], *(str(variable.attrs.get(key)) for key in CODING)]


def encodings(files: list[Named], name: str) -> list[xr.Variable]:
    """Return a variable once for each way in which the files store it."""
    copies = (raw.variables[name] for _, raw in files)
    return list({tuple(_encoding(copy)): copy for copy in copies}.values())


def are_same(one: xr.Variable, other: xr.Variable) -> bool:
    if _encoding(one) == _encoding(other):
        return one.dims == other.dims and are_equal(one.data, other.data)
    is_numeric = {one.dtype.kind, other.dtype.kind} <= set("fiu")
    return is_numeric and np.array_equal(decoded(one), decoded(other), equal_nan=True)


def _stacked(name: str, copies: list[xr.Variable], dim: str, counts: list[int]) -> xr.Variable:
    first = copies[0]
    members: list[Stored] = []
    repacks = first.dtype.kind in "fiu" and any(_encoding(v) != _encoding(first) for v in copies)
    if repacks and mapped.is_large(first):
        # `map` decodes a copy only when it is spilled, so that one at a time is in memory.
        physical = {str(i): (v.shape, map(decoded, [v], [name])) for i, v in enumerate(copies)}
        arrays = mapped.spilled(physical).values()
        copies = [xr.Variable(v.dims, array) for v, array in zip(copies, arrays, strict=True)]
    elif repacks:
        copies = [xr.Variable(copy.dims, decoded(copy, name)) for copy in copies]
    for copy, count in zip(copies, counts, strict=True):
        members += members_of(copy, dim) if dim in copy.dims else [copy.data] * count
    dims = (dim, *(other for other in first.dims if other != dim))
    values: Any = Stack(members) if mapped.is_large(members[0]) else np.stack(members)
    stacked = xr.Variable(dims, values, first.attrs, first.encoding)
    return unpacked(first, stacked) if repacks else stacked


def _in_hours(copies: list[xr.Variable]) -> list[xr.Variable] | None:
    """Times from any epochs in one unit, to the second. None if they are no readable times."""
    axes = [axis for copy in copies if (axis := TimeAxis.of(copy.attrs))]
    if len(axes) < len(copies):
        return None
    attrs = {key: text for key, text in copies[0].attrs.items() if key not in CODING}
    with suppress(InputError):
        hours = []
        for axis, copy in zip(axes, copies, strict=True):
            seconds = np.rint(3600 * axis.to_hours(decoded(copy), axes[0].calendar))
            hours.append(xr.Variable(copy.dims, seconds / 3600, attrs | {"units": HOURS}))
        return hours
    return None


def _member_dim(files: list[Named], named: str | None) -> str:
    for _, raw in files:
        if dim := find_member_dim(raw, named if named in raw.sizes else None):
            return dim
    scalars = {key: v for key, v in files[0][1].variables.items() if v.ndim == 0}
    return named or next((key for key, v in scalars.items() if is_realization(key, v)), _NEW_DIM)


def _in_all(files: list[Named], wanted: tuple[str, ...] | None) -> list[str]:
    first_name, first = files[0]
    for name, raw in files:
        for odd in sorted(raw.variables.keys() ^ first.variables.keys()):
            if wanted is None or odd in wanted:
                raise InputError(
                    f"Of {quoted(first_name)} and {quoted(name)}, only one has {quoted(odd)}. To "
                    f"analyse others all the same, name them with the option variables. {SEVERAL_FILES}",
                    field="background",
                )
    return [key for key in first.variables if all(key in raw.variables for _, raw in files)]


def _check_alike(key: str, files: list[Named], dim: str) -> None:
    def extent(variable: xr.Variable) -> list[tuple[object, int]]:
        return [(other, size) for other, size in variable.sizes.items() if other != dim]

    first_name, first = files[0][0], files[0][1].variables[key]
    is_time = TimeAxis.of(first.attrs) is not None
    is_axis = first.dims == (key,) and key != dim and first.size > 1
    is_axis &= not (is_time or is_clock(key, first, dim))
    for name, raw in files[1:]:
        copy, between = raw.variables[key], f"{quoted(first_name)} and {quoted(name)}"
        if extent(copy) != extent(first) or (is_axis and not are_same(copy, first)):
            raise not_one_grid(key, between)
        units = attr(first, "units"), attr(copy, "units")
        if not is_time and conversion(*units) != (1, 0):
            detail = f"{quoted(key)} is in {' and '.join(map(quoted, units))} in {between}."
            raise InputError(f"{detail} All members need the same units.", field="background")


def join(files: list[Named], named: str | None, wanted: tuple[str, ...] | None) -> Joined:
    """Join files of one member or several each. `wanted` are the variables that all must have."""
    dim, first = _member_dim(files, named), files[0][1]
    counts = [raw.sizes.get(dim, 1) for _, raw in files]
    if len(files) == 1 and dim in first.sizes:
        return Joined(first, dim, counts, {})
    variables, times = {}, {}
    for key in _in_all(files, wanted):
        _check_alike(key, files, dim)
        copies = [raw.variables[key] for _, raw in files]
        hours = _in_hours(copies)
        has_members = key == dim or any(dim in copy.dims for copy in copies)
        compared = hours or copies
        differs = has_members or not all(are_same(copy, compared[0]) for copy in compared[1:])
        if hours and differs:
            times[key] = _stacked(key, hours, dim, counts)
            if len({attr(copy, "units") for copy in copies}) > 1:
                copies = hours
        elif differs and key in first.sizes and key != dim and is_clock(key, copies[0], dim):
            times[key] = _stacked(key, copies, dim, counts)
        # An axis cannot have members, so the first file's stands.
        is_axis = key in first.sizes and key != dim
        is_shared = is_axis or not differs
        variables[key] = copies[0] if is_shared else _stacked(key, copies, dim, counts)
    return Joined(replace(first, variables=variables), dim, counts, times)


def _matching_dims(members: RawFile, grid: RawFile, member_dim: str) -> dict[str, str]:
    """Match dimensions of different names by their coordinates, or else by a unique length."""
    ours, theirs = members.sizes, grid.sizes
    free = [dim for dim in ours if dim not in theirs and dim != member_dim and ours[dim] > 1]
    matched: dict[str, str] = {}
    for dim in (dim for dim in theirs if dim not in ours):
        alike = [name for name in free if ours[name] == theirs[dim]]
        if dim in grid.variables and all(name in members.variables for name in alike):
            axis = decoded(grid.variables[dim], dim)
            alike = [name for name in alike if np.allclose(decoded(members.variables[name]), axis)]
        elif sum(theirs[name] == theirs[dim] for name in theirs.keys() - ours.keys()) > 1:
            continue
        if len(alike) == 1 and alike[0] not in matched.values():
            matched[dim] = alike[0]
    return matched


def _undated_dims(members: RawFile, member_dim: str) -> set[tuple[str, ...]]:
    """The dimensions, each alone, along which no variable of the members could tell the time."""
    undated: set[tuple[str, ...]] = {(dim,) for dim in members.sizes if dim != member_dim}
    for key, v in members.variables.items():
        if TimeAxis.of(v.attrs) or is_clock(key, v, member_dim) or v.dtype.kind in "SUO":
            undated.discard(tuple(dim for dim in dims_of(v) if dim != member_dim))
    return undated


def _is_of_records(raw: RawFile, dim: str) -> bool:
    along = (v for v in raw.variables.values() if v.dims == (dim,))
    return dim.lower() == "time" or any(TimeAxis.of(v.attrs) for v in along)


def _is_steady(variable: xr.Variable, dim: str) -> bool:
    records = members_of(variable, dim) if dim in variable.dims else ()
    return all(are_equal(record, records[0]) for record in records[1:])


def with_grid(members: RawFile, grid: Named, member_dim: str) -> RawFile:
    """Add the grid file's variables that the members lack.

    Its times count only for the members' own records. A single one may be of any snapshot. Of
    other records, only what they all agree in is taken.
    """
    name, raw = grid
    sizes = members.sizes
    for dim, size in raw.sizes.items():
        if size == 1:
            raw = raw.at(dim, 0)
        elif sizes.get(dim, size) != size and _is_of_records(raw, dim):
            kept = {k: v for k, v in raw.variables.items() if _is_steady(v, dim)}
            raw = replace(raw, variables=kept).at(dim, 0)
        elif sizes.get(dim, size) != size:
            detail = f"{quoted(dim)} has length {size} in the grid file {quoted(name)}"
            raise InputError(f"{detail}, and {sizes[dim]} in the members.", field="grid")
    renamed, undated = _matching_dims(members, raw, member_dim), _undated_dims(members, member_dim)
    added = {
        key: xr.Variable([renamed.get(str(dim), dim) for dim in v.dims], v.data, v.attrs)
        for key, v in raw.variables.items()
        if key not in members.variables and (v.dims in undated or not TimeAxis.of(v.attrs))
    }
    if not any(dim in sizes for variable in added.values() for dim in variable.dims):
        raise InputError(
            f"The grid file {quoted(name)} adds nothing on the members' dimensions, "
            f"{quoted(sizes, 200)}. Its own are {quoted(raw.sizes, 200)}.",
            field="grid",
        )
    return replace(members, variables=members.variables | added, attrs=raw.attrs | members.attrs)
