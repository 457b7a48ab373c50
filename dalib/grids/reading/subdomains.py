"""Files that hold the same variables in different places, as one: a decomposed domain, or tiles.

Subdomains whose axes or attributes say where they lie are set into one grid. Any others, such as the
tiles of a cubed sphere, are stacked along a new dimension. What no file covers is missing.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.arrays import checksums
from dalib.core.chunks import in_memory
from dalib.core.errors import InputError, quoted
from dalib.core.types import Array, Ints
from dalib.formats.raw import PACKING, RawFile, attr, decoded, unpacked
from dalib.formats.times import TimeAxis
from dalib.formats.units import conversion
from dalib.grids.field import SUBDOMAIN
from dalib.grids.reading.cf import role_of
from dalib.grids.reading.clocks import is_clock
from dalib.grids.reading.joining import Named, are_same, encodings

Index = tuple[int | slice, ...]  # of a file's variable within the whole one
_SPARSEST = 20  # times the values of the files, that the whole may have
_GAP = 2.5  # steps of an axis, beyond which two subdomains are no neighbours


def tile_number(name: str, attrs: Mapping[str, Any]) -> int | None:
    """Return the number in a name such as fv_core.res.tile3.nc, which FMS also keeps as an attribute."""
    names = name.rpartition("/")[2], str(attrs.get("filename", ""))
    found = re.search(r"(?<![a-z])tile(\d{1,6})", " ".join(names))
    return int(found[1]) if found else None


def tile_numbers(files: Sequence[Named]) -> list[int | None]:
    return [tile_number(name, raw.attrs) for name, raw in files]


def _is_time(name: str, variable: xr.Variable) -> bool:
    return is_clock(name, variable, "") or TimeAxis.of(variable.attrs) is not None


def _stated_starts(raw: RawFile) -> dict[str, tuple[int, int]]:
    """Return by dimension where NEMO or WRF says that a file begins, and the whole length if it says."""
    stated = {}
    if raw.attrs.keys() >= {"DOMAIN_position_first", "DOMAIN_size_global"}:
        firsts, sizes = (
            np.ravel(raw.attrs[f"DOMAIN_{key}"]) for key in ("position_first", "size_global")
        )
        stated = dict(zip("xy", zip(firsts, sizes, strict=False), strict=False))
    for dim in ("west_east", "south_north"):
        if (key := f"{dim.upper().replace('_', '-')}_PATCH_START_UNSTAG") in raw.attrs:
            stated |= dict.fromkeys((dim, f"{dim}_stag"), (raw.attrs[key], 0))
    return {dim: (int(first) - 1, int(n)) for dim, (first, n) in stated.items() if dim in raw.sizes}


def _starts_on_axis(copies: list[xr.Variable]) -> Ints | None:
    """Return where each axis begins in their union, or None if they do not run on from each other."""
    sign = -1 if any(copy.values[0] > copy.values[-1] for copy in copies) else 1
    axes = [sign * decoded(copy).astype(np.float64) for copy in copies]
    union = np.unique(np.concatenate(axes))
    starts = np.searchsorted(union, [axis[0] for axis in axes])
    is_within = np.zeros(len(union) - 1, np.bool_)  # for each step, whether some file has it
    for start, axis in zip(starts, axes, strict=True):
        if not np.array_equal(union[start : start + len(axis)], axis):
            return None
        is_within[start : start + len(axis) - 1] = True
    steps = np.diff(union)
    has_gap = (steps > _GAP * steps[is_within].max()).any() if is_within.any() else False
    return None if has_gap else starts


@dataclass(frozen=True)
class _Arrangement:
    starts: dict[str, Ints]  # by each dimension that is cut, where each file begins
    sizes: dict[str, int]
    layers: Ints | None  # each file's index along SUBDOMAIN
    halos: dict[str, int]  # the cells at a file's edge that its neighbour has in its interior


def _axes(raws: list[RawFile], dim: str) -> list[xr.Variable]:
    """Return each file's coordinate of a dimension, if all have one that may tell where they lie."""
    axes = [raw.variables[dim] for raw in raws if dim in raw.variables]
    are_numbers = all(axis.ndim == 1 and axis.size and axis.dtype.kind in "fiu" for axis in axes)
    return axes if len(axes) == len(raws) and are_numbers and not _is_time(dim, axes[0]) else []


def _halos(first: Ints, length: Ints, layers: Ints | None) -> Ints | None:
    """Return the halo's width along each of d dimensions, or None if one file hides another.

    `first` and `length` are (d, files).
    """
    first, stop = first[:, :, None], (first + length)[:, :, None]
    shared = np.minimum(stop, stop.swapaxes(1, 2)) - np.maximum(first, first.swapaxes(1, 2))
    meet = (shared > 0).all(axis=0) & ~np.eye(first.shape[1], dtype=np.bool_)
    meet &= True if layers is None else layers == layers[:, None]
    is_within = shared == length[:, :, None]
    if (meet & is_within.all(axis=0)).any():
        return None
    are_neighbours = meet & ~is_within & ~is_within.swapaxes(1, 2)
    least = np.min(shared, axis=(1, 2), where=are_neighbours, initial=shared.max(initial=0))
    return least // 2 * are_neighbours.any(axis=(1, 2))


def _side_by_side(raws: list[RawFile], layers: Ints | None) -> _Arrangement | None:
    """Return it if the files, or those of each layer, fit into one grid."""
    stated, sizes_of_files = list(map(_stated_starts, raws)), [raw.sizes for raw in raws]
    starts, lengths, sizes = dict[str, Ints](), dict[str, Ints](), dict[str, int]()
    for dim in dict.fromkeys(chain.from_iterable(sizes_of_files)):
        lengths[dim], axes = np.array([own.get(dim, 0) for own in sizes_of_files]), _axes(raws, dim)
        if all(dim in own and own[dim][0] >= 0 for own in stated):
            starts[dim] = np.array([own[dim][0] for own in stated])
        elif not all(are_same(axis, axes[0]) for axis in axes):
            if (on_axis := _starts_on_axis(axes)) is None:
                return None
            starts[dim] = on_axis
        elif len(set(lengths[dim]) - {0}) > 1:
            return None
        end = int((starts.get(dim, 0) + lengths[dim]).max())
        sizes[dim] = max(end, stated[0].get(dim, (0, 0))[1])
    first = np.array(list(starts.values()), np.int64).reshape(-1, len(raws))
    length = np.array([lengths[dim] for dim in starts], np.int64).reshape(first.shape)
    is_sparse = math.prod(sizes[dim] for dim in starts) > _SPARSEST * length.prod(axis=0).sum()
    if is_sparse or (halos := _halos(first, length, layers)) is None:
        return None
    wide = {dim: width for dim, width in zip(starts, halos.tolist(), strict=True) if width}
    return _Arrangement(starts, sizes, layers, wide)


def _positions(raw: RawFile) -> list[str]:
    roles = ("lon", "lat", "x", "y")
    return [name for name, v in raw.variables.items() if role_of(name, v)[0] in roles and v.ndim]


class SamePlace(InputError):
    """Two files cannot be told apart by where they lie."""


def _refuse_same_place(files: list[Named], are_grouped_by_user: bool) -> None:
    seen: dict[str, int] = {}
    for number, (name, raw) in enumerate(files):
        positions = checksums({key: raw.variables[key].values for key in _positions(raw)})
        first = seen.setdefault(repr([positions, raw.sizes]), number)
        if first != number and (positions or not are_grouped_by_user):
            raise SamePlace(
                f"{quoted(files[first][0])} and {quoted(name)} hold the same variables, and nothing shows "
                "that they lie in different places, as the parts of one state do."
            )


def _arrangement(files: list[Named], tiles: list[int], are_grouped_by_user: bool) -> _Arrangement:
    raws, numbers = [raw for _, raw in files], tile_numbers(files)
    layers = None if None in numbers else np.searchsorted(tiles, np.array(numbers))
    is_alone = len(files) == 1 and layers is not None and len(tiles) > 1
    if not is_alone and (found := _side_by_side(raws, None)):
        return found
    if layers is not None and (found := _side_by_side(raws, layers)):
        return found
    if layers is None or len(set(numbers)) < len(files):
        _refuse_same_place(files, are_grouped_by_user)
        layers = np.arange(len(files))
    lengths = [raw.sizes for raw in raws]
    sizes = {dim: max(own.get(dim, 0) for own in lengths) for dim in set().union(*lengths)}
    shares = [math.prod(n / sizes[dim] for dim, n in own.items() if n) for own in lengths]
    if np.mean(shares) < 1 / _SPARSEST:
        names = quoted([name for name, _ in files], 200)
        raise InputError(f"The files {names} differ too much in size to be tiles of one domain.")
    return _Arrangement({}, sizes, layers, {})


def _refuse_unlike(name: str, holders: Sequence[Named]) -> None:
    (first_name, first), *others = ((file, raw.variables[name]) for file, raw in holders)
    for other_name, other in others:
        has_same_units = conversion(attr(first, "units"), attr(other, "units")) == (1, 0)
        if other.dims != first.dims or not has_same_units:
            between = f"{quoted(first_name)} and {quoted(other_name)}"
            raise InputError(f"{quoted(name)} has other dimensions or units in {between}.")


def _filled(
    like: xr.Variable, parts: list[tuple[Index, xr.Variable]], decodes: bool
) -> Iterator[Array]:
    """Yield the whole variable. It is made only when it is asked for, so one at a time is in memory."""
    whole = np.array(like.data, order="C")
    for index, part in parts:
        whole[index] = decoded(part) if decodes else in_memory(part.data)
        mapped.release(part.data)
    yield whole


class Domain:
    """Files of one kind as one. `tiles` are the numbers of all tiles among their member's files."""

    def __init__(self, files: list[Named], tiles: list[int], are_grouped_by_user: bool) -> None:
        self._files, first = files, files[0][1]
        self._how = _arrangement(files, tiles, are_grouped_by_user)
        layers = self._how.layers
        self._count = 0 if layers is None else max(int(layers.max()) + 1, len(tiles))
        positions = (first.variables[name] for name in _positions(first))
        self._across = {dim for v in positions for dim in v.dims[-2:] if v.sizes[dim] > 1}
        self.indices: list[dict[str, Index]] = [{} for _ in files]  # of each file's variables
        self._blocks: dict[str, Iterator[Array]] = {}
        names = dict.fromkeys(name for _, raw in files for name in raw.variables)
        variables = {name: self._variable(name) for name in names}

        large = (name for name in self._blocks if mapped.is_large(variables[name]))
        spilled = mapped.spilled(
            {name: (variables[name].shape, self._blocks[name]) for name in large}
        )
        for name, blocks in self._blocks.items():
            variables[name].data = spilled[name] if name in spilled else next(blocks)
        if self._count:
            numbers = tiles if len(tiles) == self._count else range(1, self._count + 1)
            variables[SUBDOMAIN] = xr.Variable(SUBDOMAIN, np.array(numbers, np.int32))
        self.raw = RawFile(variables, first.attrs, first.groups)

    def _stacked_at(self, name: str, copies: list[xr.Variable]) -> int | None:
        """Return the axis for SUBDOMAIN, just before the horizontal ones; None if the tiles share it."""
        first = copies[0]
        is_field = sum(size > 1 for size in first.shape) > 1 and first.shape[-1] > 2
        is_across = first.dims != (name,) and not self._across.isdisjoint(first.dims)
        if not (is_field or is_across) and all(are_same(copy, first) for copy in copies):
            return None
        usual = max(first.ndim - 1 - is_field, 0)
        return next((axis for axis, dim in enumerate(first.dims) if dim in self._across), usual)

    def _part(
        self, file: int, copy: xr.Variable, axis: int | None, halos: dict[str, int]
    ) -> tuple[Index, xr.Variable]:
        """Return a file's variable less these halos, and its index in the whole."""
        starts, layers = self._how.starts, self._how.layers
        copy = copy.isel({dim: slice(n, -n) for dim, n in halos.items()}, missing_dims="ignore")
        index: list[int | slice] = []
        for dim, size in zip(map(str, copy.dims), copy.shape, strict=True):
            start = int(starts[dim][file]) + halos.get(dim, 0) if dim in starts else 0
            index.append(slice(start, start + size))
        if axis is not None and layers is not None:
            index.insert(axis, int(layers[file]))
        return tuple(index), copy

    def _variable(self, name: str) -> xr.Variable:
        """Return the first file's if all share it, and else one that is yet to be filled."""
        how, files = self._how, self._files
        copies = {
            i: raw.variables[name] for i, (_, raw) in enumerate(files) if name in raw.variables
        }
        first = next(iter(copies.values()))
        is_numeric = first.dtype.kind in "fiu" and not _is_time(name, first)
        axis = self._stacked_at(name, list(copies.values())) if self._count and is_numeric else None
        if not is_numeric or (axis is None and how.starts.keys().isdisjoint(first.dims)):
            for i in copies:
                self.indices[i][name] = ()
            return first
        _refuse_unlike(name, holders := [files[i] for i in copies])
        parts = [self._part(i, copy, axis, {}) for i, copy in copies.items()]
        for i, (index, _) in zip(copies, parts, strict=True):
            self.indices[i][name] = index
        if how.halos:  # which may be stale, so the interiors come last
            parts += [self._part(i, copy, axis, how.halos) for i, copy in copies.items()]

        sizes = [(dim, how.sizes[str(dim)]) for dim in first.dims]
        if axis is not None:
            sizes.insert(axis, (SUBDOMAIN, self._count))
        dims, shape = zip(*sizes, strict=True)
        decodes = len(encodings(holders, name)) > 1 or not first.attrs.keys().isdisjoint(PACKING)
        dtype = np.dtype(np.float64) if decodes else first.dtype.newbyteorder("=")
        missing = np.array(np.nan if dtype.kind == "f" else 0, dtype)
        whole = xr.Variable(dims, np.broadcast_to(missing, shape), first.attrs)
        self._blocks[name] = _filled(whole.copy(deep=False), parts, decodes)
        return unpacked(first, whole) if decodes else whole
