"""A new NetCDF file, with the format, types and storage that the variables were read with."""

import errno
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dalib.formats.chunks import put
from dalib.formats.raw import RawFile

LOCK = threading.Lock()  # libnetcdf is not safe for threads


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        with LOCK:
            yield
    except RuntimeError as error:  # HDF5 does not pass on the cause
        raise OSError(
            errno.EIO, f"{path.name} was not written; is the disk full? {error}"
        ) from None


def set_attributes(item: Any, attrs: Mapping[str, Any], strings: set[str]) -> None:
    """Text is NC_CHAR, which is what models read, unless it is among `strings`."""
    plain: dict[str, Any] = {}
    for key, value in attrs.items():
        if key in strings:
            item.setncatts(plain)
            item.setncattr_string(
                key, value.encode(errors="surrogateescape") if isinstance(value, str) else value
            )
            plain = {}
        elif isinstance(value, str):
            plain[key] = value.encode(errors="surrogateescape")
        else:
            # Zarr's may be any JSON.
            is_flat = all(np.isscalar(item) for item in np.atleast_1d(np.asarray(value, object)))
            is_storable = is_flat and np.asarray(value).dtype.kind in "fiuSU"
            plain[key] = value if is_storable else str(value).encode()
    item.setncatts(plain)  # a classic file moves its data once for each call


def chunks_of(stored: Any) -> list[int] | None:
    return chunks if isinstance(chunks := stored.chunking(), list) else None


def _place(file: Any, path: object) -> tuple[Any, str]:
    group, _, name = str(path).rpartition("/")
    return (file.createGroup(group) if group else file), name


def _datatype(group: Any, variable: xr.Variable) -> Any:
    if not (user_type := variable.encoding.get("datatype")):
        return str if variable.dtype.kind in "OU" else variable.dtype
    name, dtype, members = user_type
    if known := (group.enumtypes | group.cmptypes | group.vltypes).get(name):
        return known
    if members:
        return group.createEnumType(dtype, name, members)
    return (group.createCompoundType if dtype.names else group.createVLType)(dtype, name)


def _create(file: Any, path: str, variable: xr.Variable) -> Any:
    group, name = _place(file, path)
    storage, attrs = dict(variable.encoding.get("storage", {})), dict(variable.attrs)
    datatype = _datatype(group, variable)
    if isinstance(datatype, np.dtype):
        datatype = datatype.newbyteorder(">" if storage.get("endian") == "big" else "=")
    dims = [home.dimensions[dim] for home, dim in (_place(file, dim) for dim in variable.dims)]
    if (chunks := storage.pop("chunksizes", None)) and dims:
        wanted = zip((chunks.get(dim, 1) for dim in variable.dims), dims, strict=True)
        storage["chunksizes"] = [n if dim.isunlimited() else min(n, len(dim)) for n, dim in wanted]
    created = group.createVariable(
        name, datatype, dims, fill_value=attrs.pop("_FillValue", None), **storage
    )
    set_attributes(created, attrs, variable.encoding.get("strings", set()))
    created.set_auto_maskandscale(False)
    created.set_auto_chartostring(False)
    return created


def _dimensions(raw: RawFile, data_model: str) -> dict[str, int | None]:
    """In the order that they had, with those that no variable ever used. None is unlimited."""
    known, sizes = raw.encoding.get("dims", {}), raw.sizes
    kept = {dim: size for dim, size in known.items() if size is not None or dim in sizes} | sizes
    unlimited = set(raw.encoding.get("unlimited", ()))
    if data_model.startswith("NETCDF3"):  # where it must come first
        unlimited -= {dim for variable in raw.variables.values() for dim in variable.dims[1:]}
    return {dim: None if dim in unlimited else size for dim, size in kept.items()}


def write(raw: RawFile, target: Path) -> None:
    data_model, strings = raw.encoding.get("format", "NETCDF4"), raw.encoding.get("strings", {})
    variables = {
        name: variable.astype(np.int8) if variable.dtype == bool else variable
        for name, variable in raw.variables.items()
    }
    with writing(target), netCDF4.Dataset(target.absolute(), "w", format=data_model) as file:
        for path, attrs in ({"": raw.attrs} | raw.groups).items():
            set_attributes(
                file.createGroup(path) if path else file, attrs, strings.get(path, set())
            )
        for path, size in _dimensions(raw, data_model).items():
            group, name = _place(file, path)
            group.createDimension(name, size)
        created = {path: _create(file, path, variable) for path, variable in variables.items()}
        for path, variable in variables.items():
            if variable.size:
                put(created[path], variable, chunks_of(created[path]))
