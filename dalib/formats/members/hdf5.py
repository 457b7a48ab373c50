"""HDF5 through h5py: whether a file is NetCDF-4, and reading and writing one that is not.

libnetcdf lacks some of HDF5's types and filters, and adds dimensions to a plain file that it writes.
"""

import math
import re
import shutil
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.chunks import Chunked, Stored
from dalib.core.errors import refers_outside
from dalib.core.limits import CHUNK_BYTES
from dalib.core.types import Array
from dalib.formats.raw import CODING, RawFile, base_name, in_order, put

_ONLY_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_HIDDEN = re.compile(r"CLASS|NAME|(DIMENSION|REFERENCE)_LIST|_Netcdf4\w+|_NCProperties|_nc3_strict")
_MOST_FIXED = 60_000  # bytes of text that an attribute can hold in itself


@dataclass
class Survey:
    declared_bytes: int = 0
    variables: int = 0  # datasets, less those that only stand for a dimension
    is_netcdf: bool = True  # whether libnetcdf can read it, and write to it without adding to it
    # By variable or group, its attributes of the type NC_STRING. The others' text is NC_CHAR.
    strings: dict[str, set[str]] = field(default_factory=dict)
    # Of the large variables that can be read where they lie: what makes one of the file's bytes.
    places: dict[str, Callable[[Array], Stored]] = field(default_factory=dict)

    def arrays_in(self, path: Path) -> dict[str, Stored]:
        """Those variables, mapped where they lie."""
        data = mapped.map_bytes(path)
        return {name: place(data) for name, place in self.places.items()}


def _strings(item: Any) -> set[str]:
    kinds = {key: h5py.check_string_dtype(item.attrs.get_id(key).dtype) for key in item.attrs}
    return {key for key, kind in kinds.items() if kind and kind.length is None}


def _declared(dataset: h5py.Dataset) -> int:
    shape, chunks = dataset.shape or (), dataset.chunks or ()
    values = max(math.prod(shape), math.prod(chunks)) * dataset.dtype.itemsize
    number = math.prod(-(-length // chunk) for length, chunk in zip(shape, chunks, strict=False))
    return max(values, number * CHUNK_BYTES if chunks else 0)


def _place(dataset: h5py.Dataset) -> Callable[[Array], Stored] | None:
    """Return None unless all its values lie in the file as NumPy holds them."""
    shape, chunks, dtype, identifier = dataset.shape, dataset.chunks, dataset.dtype, dataset.id
    if identifier.get_type() != h5py.h5t.py_create(dtype) or dataset.file.userblock_size:
        return None
    in_one_piece = partial(mapped.view_at, shape=shape, dtype=dtype)
    if chunks is None:
        offset = identifier.get_offset()
        return None if offset is None else partial(in_one_piece, offset=offset)
    grid = [-(-length // chunk) for length, chunk in zip(shape, chunks, strict=True)]
    is_filtered = identifier.get_create_plist().get_nfilters()
    after = next((axis + 1 for axis, length in enumerate(chunks) if length > 1), len(shape))
    are_rows = chunks[after:] == shape[after:]
    # A draft would lack the fill values that a chunk holds for records yet to be written.
    axes = zip(shape, chunks, dataset.maxshape, strict=True)
    is_growing = any(n % chunk and most != n for n, chunk, most in axes)
    may_scatter = math.prod(chunks) >= mapped.LARGE and not is_growing
    if is_filtered or not (are_rows or may_scatter):
        return None
    if identifier.get_num_chunks() != math.prod(grid):
        return None
    found = array("q")
    identifier.chunk_iter(lambda chunk: found.extend((*chunk.chunk_offset, chunk.byte_offset)))
    *corners, starts = np.reshape(found, (-1, len(shape) + 1)).T
    origins = starts - np.ravel_multi_index(corners, shape) * dtype.itemsize
    if are_rows and not np.ptp(origins):  # the chunks follow each other
        return partial(in_one_piece, offset=int(origins[0]))
    if not may_scatter:
        return None
    offsets = np.empty(grid, np.int64)
    offsets[tuple(corner // chunk for corner, chunk in zip(corners, chunks, strict=True))] = starts
    return partial(Chunked.of, dtype=dtype, shape=shape, chunks=chunks, offsets=offsets)


def _is_ordered(group: h5py.Group) -> bool:
    """libnetcdf writes only where the order of creation is kept."""
    return bool(group.id.get_create_plist().get_link_creation_order())


def _path(item: Any) -> str:
    """An item's path, less NetCDF's mark on a variable that only shares a dimension's name."""
    return item.name[1:].replace("_nc4_non_coord_", "")


def _is_variable(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and _ONLY_DIMENSION not in str(item.attrs.get("NAME"))


def survey(path: Path, name: str) -> Survey:
    """Look a file over without following any link, and refuse it if it refers to others."""
    result = Survey()
    with h5py.File(path, "r", locking=False) as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda link, kind: links.append((link, kind)))
        for link, kind in links:
            if not isinstance(kind, h5py.HardLink):
                raise refers_outside(name, link, "a link")
        result.strings[""] = _strings(file)
        seen, has_dimensions = {file.id}, False
        result.is_netcdf = _is_ordered(file["/"])
        for link, _ in links:
            item = file[link]
            result.strings[_path(item)] = _strings(item)
            if isinstance(item, h5py.Group):
                if item.id in seen:  # libnetcdf would go round for ever
                    raise refers_outside(name, link, "a second name of a group")
                seen.add(item.id)
                result.is_netcdf &= _is_ordered(item)
            elif isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    how = "a virtual dataset" if item.is_virtual else "stored outside"
                    raise refers_outside(name, link, how)
                result.declared_bytes += _declared(item)
                result.is_netcdf &= item.is_scale or all(map(len, item.dims if item.shape else ()))
                result.is_netcdf &= item.compression != "lzf"
                result.variables += _is_variable(item)
                if item.shape and mapped.is_large(item) and (place := _place(item)):
                    result.places[_path(item)] = place
                has_dimensions |= "_Netcdf4Dimid" in item.attrs
        result.is_netcdf &= has_dimensions or "_NCProperties" in file.attrs
    return result


def shapes_in(path: Path) -> dict[str, tuple[int, ...]]:
    """Return the shapes of all but the coordinates, without a look into any other file."""
    with h5py.File(path, "r", locking=False) as file:
        items: list[Any] = []
        file.visititems(lambda _, item: items.append(item))
        datasets = (
            item for item in items if isinstance(item, h5py.Dataset) and not item.is_virtual
        )
        return {_path(dataset): dataset.shape or () for dataset in datasets if not dataset.is_scale}


def _suits_netcdf(dtype: Any) -> bool:
    if dtype.names:
        return all(dtype[name].kind in "fiu" for name in dtype.names)
    return (dtype.kind in "fiub" and dtype.itemsize <= 8) or bool(h5py.check_string_dtype(dtype))


def _attributes(item: Any) -> dict[str, Any]:
    """The attributes that hold text or numbers, in the forms that netCDF4 gives."""
    attrs = {}
    for key in (key for key in item.attrs if not _HIDDEN.fullmatch(key)):
        if (stored := item.attrs.get_id(key)).dtype.names or not _suits_netcdf(stored.dtype):
            continue
        values: Any = np.ravel([] if stored.shape is None else item.attrs[key])
        if h5py.check_string_dtype(stored.dtype):
            errors = "surrogateescape" if key == "history" else "replace"  # it is written again
            if values.dtype.kind != "S":
                values = [text.encode(errors="surrogateescape") for text in values]
            values = [text.decode(errors=errors) for text in values] or [""]
        elif stored.dtype.kind == "b":
            values = values.astype(np.int8)
        attrs[key] = values[0] if len(values) == 1 else values
    return attrs


def _dimensions(group: h5py.Group, numbers: Iterator[int]) -> dict[str, list[str]]:
    """Name the axes of all variables in and below a group, as libnetcdf does.

    An axis with no scale takes a dimension of its length in the group, or else a new `phony_dim`.
    """
    items, named = list(group.values()), dict[str, list[str]]()
    for child in (item for item in items if isinstance(item, h5py.Group)):
        named |= _dimensions(child, numbers)
    scales = [item for item in items if isinstance(item, h5py.Dataset) and item.is_scale]
    known = {_path(scale): (len(scale), scale.maxshape[0] is None) for scale in scales}
    for dataset in (item for item in items if _is_variable(item) and item.shape is not None):
        dims = named[dataset.name] = [_path(dataset)] * dataset.is_scale
        for axis in range(len(dims), dataset.ndim):
            extent = dataset.shape[axis], dataset.maxshape[axis] is None
            fitting = [_path(s) for s in dataset.dims[axis].values() if s.shape[:1] == extent[:1]]
            fitting += [dim for dim in known if known[dim] == extent and dim not in dims]
            if not fitting:
                fitting = [f"{group.name}/phony_dim_{next(numbers)}".lstrip("/")]
                known[fitting[0]] = extent
            dims.append(fitting[0])
    return named


def _variable(dataset: h5py.Dataset, dims: list[str], values: Stored | None) -> xr.Variable:
    if h5py.check_string_dtype(dataset.dtype) and dataset.dtype != "S1":
        values = np.asarray(dataset.asstr("utf-8", "replace")[...], object)
    storage: dict[str, Any] = {"chunksizes": dict(zip(dims, dataset.chunks or (), strict=False))}
    if dataset.compression == "gzip":
        storage |= {"compression": "zlib", "complevel": dataset.compression_opts}
    compound = dataset.dtype.names and (f"{base_name(dataset.name)}_t", dataset.dtype, None)
    encoding = {"storage": storage, "strings": _strings(dataset), "datatype": compound}
    values = dataset[...] if values is None else values
    return xr.Variable(dims, values, _attributes(dataset), encoding)


def read(path: Path, surveyed: Survey, on_disk: bool) -> RawFile:
    """Read the datasets that NetCDF could hold. With `on_disk`, the large ones stay on disk."""
    with h5py.File(path, "r", locking=False, rdcc_nbytes=0) as file:
        items = [file]
        file.visititems(lambda _, item: items.append(item))
        groups = {_path(item): _attributes(item) for item in items if isinstance(item, h5py.Group)}
        scales = sum(item.is_scale for item in items if isinstance(item, h5py.Dataset))
        dims = _dimensions(file, count(scales))
        listed = (file[name] for name in sorted(dims, key=lambda name: name.count("/")))
        datasets = {_path(dataset): dataset for dataset in listed if _suits_netcdf(dataset.dtype)}
        left = surveyed.arrays_in(path) if on_disk else {}
        large = {
            k: d for k, d in datasets.items() if on_disk and mapped.is_large(d) and k not in left
        }
        left |= mapped.spilled({key: (d.shape, in_order(d, d.chunks)) for key, d in large.items()})
        variables = {key: _variable(d, dims[d.name], left.get(key)) for key, d in datasets.items()}
        axes = (zip(dims[d.name], d.maxshape, strict=True) for d in datasets.values())
        unlimited = {dim for of_dataset in axes for dim, most in of_dataset if most is None}
    encoding = {"needs_h5py": True, "strings": surveyed.strings, "unlimited": unlimited}
    return RawFile(variables, groups.pop(""), groups, encoding)


def _set_text(item: Any, key: str, text: str | list[str]) -> None:
    """Text gets a fixed length, which models read, unless it had another or is too long."""
    if isinstance(text, list):
        item.attrs[key] = text
        return
    data = text.encode(errors="surrogateescape")
    if key in _strings(item):
        item.attrs.create(key, data, dtype=item.attrs.get_id(key).dtype)
    else:
        item.attrs[key] = np.bytes_(data) if len(data) < _MOST_FIXED else data


def _edit(dataset: h5py.Dataset, key: str, value: Any) -> None:
    if value is None:
        del dataset.attrs[key]
    elif isinstance(value, str):
        _set_text(dataset, key, value)
    else:
        dataset.attrs[key] = value


def _unpacked(file: h5py.File, name: str, variable: xr.Variable) -> h5py.Dataset:
    """A dataset of floats in the place of a packed one, stored and described as that was."""
    old = file[name]
    scales = [list(axis.values()) for axis in old.dims]
    for axis, attached in zip(old.dims, scales, strict=True):
        for scale in attached:
            axis.detach_scale(scale)
    del file[name]
    fill = variable.attrs["_FillValue"]
    storage = {"dtype": variable.dtype, "fillvalue": fill, "scaleoffset": None}
    new = file.create_dataset_like(name, old, **storage)
    for key in old.attrs:
        if key not in CODING:
            new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    new.attrs["_FillValue"] = fill
    for axis, attached in zip(new.dims, scales, strict=True):
        for scale in attached:
            axis.attach_scale(scale)
    return new


def rewrite(
    source: Path,
    changes: dict[str, xr.Variable],
    unpacked: set[str],
    edits: dict[str, Any],
    attrs: Any,
    target: Path,
) -> None:
    """Copy a file with new values and text attributes. The `unpacked` datasets change their type.

    `edits` has, by dataset, the attributes to set, or with None to remove. A draft that some
    of the changes are mapped from is the copy already.
    """
    drafted = {name for name, variable in changes.items() if mapped.lies_in(variable.data, target)}
    if not drafted:
        shutil.copyfile(source, target)
    with h5py.File(target, "r+", locking=False) as file:
        for key, text in attrs.items():
            _set_text(file, key, text)
        for name, variable in changes.items():
            dataset = _unpacked(file, name, variable) if name in unpacked else file[name]
            if name not in drafted:
                put(dataset, variable, dataset.chunks)
            for key, value in edits.get(name, {}).items():
                _edit(dataset, key, value)
