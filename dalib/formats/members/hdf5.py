"""HDF5 through h5py: what must be known before libnetcdf opens a file, and changes to a plain one."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from dalib.formats.chunks import put
from dalib.formats.limits import CHUNK_BYTES, refers_outside
from dalib.formats.raw import PACKING, VALIDITY

_ONLY_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_MOST_FIXED = 60_000  # bytes of text that an attribute can hold in itself


@dataclass
class Survey:
    declared_bytes: int = 0
    variables: int = 0  # datasets, less those that only stand for a dimension
    is_netcdf: bool = True  # whether libnetcdf can write to it, and would add nothing of its own
    # By variable or group, its attributes of the type NC_STRING. The others' text is NC_CHAR.
    strings: dict[str, set[str]] = field(default_factory=dict)


def _strings(item: Any) -> set[str]:
    kinds = {key: h5py.check_string_dtype(item.attrs.get_id(key).dtype) for key in item.attrs}
    return {key for key, kind in kinds.items() if kind and kind.length is None}


def _declared(dataset: h5py.Dataset) -> int:
    shape, chunks = dataset.shape or (), dataset.chunks or ()
    values = max(math.prod(shape), math.prod(chunks)) * dataset.dtype.itemsize
    count = math.prod(-(-length // chunk) for length, chunk in zip(shape, chunks, strict=False))
    return max(values, count * CHUNK_BYTES if chunks else 0)


def _is_ordered(group: h5py.Group) -> bool:
    """libnetcdf writes only where the order of creation is kept."""
    return bool(group.id.get_create_plist().get_link_creation_order())


def survey(path: Path, name: str) -> Survey:
    """Follows no link, and refuses a file that has any."""
    found = Survey()
    with h5py.File(path, "r", locking=False) as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda link, kind: links.append((link, kind)))
        for link, kind in links:
            if not isinstance(kind, h5py.HardLink):
                raise refers_outside(name, link, "a link")
        found.strings[""] = _strings(file)
        seen, has_dimensions = {file.id}, False
        found.is_netcdf = _is_ordered(file["/"])
        for link, _ in links:
            item = file[link]
            found.strings[link.replace("_nc4_non_coord_", "")] = _strings(item)
            if isinstance(item, h5py.Group):
                if item.id in seen:  # libnetcdf would go round for ever
                    raise refers_outside(name, link, "a second name of a group")
                seen.add(item.id)
                found.is_netcdf &= _is_ordered(item)
            elif isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    how = "a virtual dataset" if item.is_virtual else "stored outside"
                    raise refers_outside(name, link, how)
                found.declared_bytes += _declared(item)
                found.is_netcdf &= item.is_scale or all(map(len, item.dims if item.shape else ()))
                found.variables += not (
                    item.is_scale and _ONLY_DIMENSION in str(item.attrs.get("NAME"))
                )
                has_dimensions |= "_Netcdf4Dimid" in item.attrs
        found.is_netcdf &= has_dimensions or "_NCProperties" in file.attrs
    return found


def _set_text(item: Any, key: str, text: str | list[str]) -> None:
    """Of a fixed length, which is what models read, unless it had another or is too long for that."""
    if isinstance(text, list):
        item.attrs[key] = text
        return
    data = text.encode(errors="surrogateescape")
    if key in _strings(item):
        item.attrs.create(key, data, dtype=item.attrs.get_id(key).dtype)
    else:
        item.attrs[key] = np.bytes_(data) if len(data) < _MOST_FIXED else data


def _unpacked(file: h5py.File, name: str, variable: xr.Variable) -> h5py.Dataset:
    """A dataset of floats in the place of a packed one, stored and described as that was."""
    old = file[name]
    scales = [list(axis.values()) for axis in old.dims]
    for axis, attached in zip(old.dims, scales, strict=True):
        for scale in attached:
            axis.detach_scale(scale)
    del file[name]
    fill = variable.attrs["_FillValue"]
    new = file.create_dataset_like(
        name, old, dtype=variable.dtype, fillvalue=fill, scaleoffset=None
    )
    for key in old.attrs:
        if key not in PACKING + VALIDITY:
            new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    new.attrs["_FillValue"] = fill
    for axis, attached in zip(new.dims, scales, strict=True):
        for scale in attached:
            axis.attach_scale(scale)
    return new


def overwrite(
    path: Path,
    changes: Mapping[str, xr.Variable],
    unpacked: Collection[str],
    attrs: Mapping[str, Any],
) -> None:
    """Give datasets new values, and the file some text attributes. `unpacked` ones change type."""
    with h5py.File(path, "r+", locking=False) as file:
        for key, text in attrs.items():
            _set_text(file, key, text)
        for name, variable in changes.items():
            dataset = _unpacked(file, name, variable) if name in unpacked else file[name]
            put(dataset, variable, dataset.chunks)
