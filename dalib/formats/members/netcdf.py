"""NetCDF: classic, 64-bit offset, CDF-5 and NetCDF-4 with its groups.

Plain HDF5 begins with the same bytes as NetCDF-4, so it comes here too and is handed to `hdf5.py`.
"""

import errno
import math
import re
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.chunks import Stored
from dalib.core.errors import quoted
from dalib.core.limits import Limits
from dalib.core.types import Array
from dalib.formats.descriptions import member_of, redescription
from dalib.formats.members import classic
from dalib.formats.raw import RawFile, in_order, is_packed, put, reading

_WIDER: dict[Any, type] = {np.dtype(bool): np.int8, np.dtype("f2"): np.float32}  # NetCDF lacks them
_LOCK = threading.Lock()  # libnetcdf is not safe for threads
_READ_AHEAD = 1 << 20  # the bytes beyond a header that it may ask for
# The libraries round what is written to a variable that had one of these when its file was opened.
_ROUNDING = re.compile(r"least_significant_digit|_Quantize\w+")
_Strings = dict[str, set[str]]  # by variable or group, the attributes that are NC_STRING


def _chunks_of(stored: Any) -> list[int] | None:
    return chunks if isinstance(chunks := stored.chunking(), list) else None


def _tree(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _tree(child)


def _path(item: Any) -> str:
    return f"{item.group().path}/{item.name}".lstrip("/")


def _storage(variable: Any) -> dict[str, Any]:
    """A variable's chunks and compression, as keywords for `createVariable`."""
    filters, chunks = variable.filters() or {}, _chunks_of(variable)
    storage = {key: filters[key] for key in filters.keys() & {"shuffle", "fletcher32", "complevel"}}
    for codec in ("zlib", "zstd", "bzip2"):
        if filters.get(codec):
            storage["compression"] = codec
    if blosc := filters.get("blosc"):
        storage |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if szip := filters.get("szip"):
        storage |= {"compression": "szip", "complevel": 1}
        storage |= {f"szip_{key}": value for key, value in szip.items()}
    if chunks is not None:
        storage["chunksizes"] = dict(zip(map(_path, variable.get_dims()), chunks, strict=True))
    return storage | ({"endian": "big"} if variable.endian() == "big" else {})


def _user_type(variable: Any) -> tuple[str, Any, Any] | None:
    kind = variable.datatype
    if isinstance(kind, np.dtype) or variable.dtype is str:
        return None
    return kind.name, kind.dtype, getattr(kind, "enum_dict", None)


def _decompressed(variable: Any) -> Iterator[Array]:
    yield from in_order(variable, chunks := _chunks_of(variable))
    if chunks is not None:
        variable.set_var_chunk_cache(0)  # or each variable would keep its own


def _spilled(variables: dict[str, Any]) -> dict[str, Array]:
    """Those of some variables that are large, decompressed once into a temporary file."""
    plain = {key: v for key, v in variables.items() if isinstance(v.datatype, np.dtype)}
    large = {key: variable for key, variable in plain.items() if mapped.is_large(variable)}
    return mapped.spilled({key: (v.shape, _decompressed(v)) for key, v in large.items()})


def _variable(variable: Any, values: Stored | None, strings: set[str]) -> xr.Variable:
    if values is None:
        values = np.asarray(variable[...], object if variable.dtype is str else None)
    encoding = {"storage": _storage(variable), "datatype": _user_type(variable), "strings": strings}
    return xr.Variable(tuple(map(_path, variable.get_dims())), values, variable.__dict__, encoding)


def _exact_history(file: Any) -> dict[str, str]:
    """The history is written again, so bytes in it that are no UTF-8 must survive."""
    if not isinstance(file.__dict__.get("history"), str):
        return {}
    stored = file.getncattr("history", encoding="latin-1").encode("latin-1")
    return {"history": stored.decode(errors="surrogateescape")}


def _read(
    path: Path,
    name: str,
    limits: Limits,
    strings: _Strings,
    in_place: Mapping[str, Stored] | None,
    data: Any = None,
) -> RawFile:
    """Unless `in_place` is None, large variables stay on disk: those where they lie, and others unpacked.

    `data` are the file's bytes, which libnetcdf opens ten times as fast as the file.
    """
    # libnetcdf would fetch a name that looks like a URL, which an absolute path does not.
    with _LOCK, netCDF4.Dataset(path.absolute(), memory=data) as file:
        groups = list(_tree(file))
        variables = {_path(v): v for group in groups for v in group.variables.values()}
        dims = {_path(dim): dim for group in groups for dim in group.dimensions.values()}
        sizes = (math.prod(v.shape) * (np.dtype(v.dtype).itemsize or 8) for v in variables.values())
        limits.check_declared(sum(sizes), name, on_disk=in_place is not None)
        used = {_path(dim) for v in variables.values() for dim in v.get_dims()}
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        left = {}
        if in_place is not None:
            # A variable that was written for only some records is shorter than its dimension.
            shapes = {key: variable.shape for key, variable in variables.items()}
            left = {key: array for key, array in in_place.items() if array.shape == shapes.get(key)}
            left |= _spilled({key: v for key, v in variables.items() if key not in left})
        stored = {k: _variable(v, left.get(k), strings.get(k, set())) for k, v in variables.items()}
        encoding: dict[str, Any] = {"format": file.data_model, "strings": strings}
        encoding["dims"] = {key: None if key in used else len(dim) for key, dim in dims.items()}
        encoding["unlimited"] = {key for key, dim in dims.items() if dim.isunlimited()}
        of_groups = {group.path[1:]: group.__dict__ for group in groups[1:]}
        return RawFile(stored, file.__dict__ | _exact_history(file), of_groups, encoding)


def read(path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
    name = quoted(name)
    with reading(name):
        if classic.is_classic(path):
            header = classic.Header.of(path)
            limits.check_unpacked(header.declared_bytes, f"{name} declares")
            if not header.is_whole:
                raise ValueError(f"its header calls for {header.declared_bytes:,} bytes")
            is_large = on_disk and header.file_bytes > header.size + _READ_AHEAD
            data = mapped.map_bytes(path) if is_large else None
            return _read(path, name, limits, {}, classic.arrays_of(path) if on_disk else None, data)
        from dalib.formats.members import hdf5

        survey = hdf5.survey(path, name)
        limits.check_declared(survey.declared_bytes, name, on_disk)
        if not survey.is_netcdf:
            return hdf5.read(path, survey, on_disk)
        raw = _read(path, name, limits, survey.strings, survey.arrays_in(path) if on_disk else None)
        # netCDF4 passes over variables of some types, which a new file would then lack.
        raw.encoding["needs_h5py"] = survey.variables != len(raw.variables)
        return raw


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        with _LOCK:
            yield
    except RuntimeError as error:  # HDF5 does not pass on the cause
        detail = f"{path.name} was not written; is the disk full? {error}"
        raise OSError(errno.EIO, detail) from None


def _set_attributes(item: Any, attrs: Mapping[str, Any], strings: set[str]) -> None:
    """Text is NC_CHAR, which is what models read, unless it is among `strings`."""
    plain: dict[str, Any] = {}
    for key, value in attrs.items():
        value = value.encode(errors="surrogateescape") if isinstance(value, str) else value
        if key in strings:
            item.setncatts(plain)
            item.setncattr_string(key, value)
            plain = {}
        else:
            # Zarr's may be any JSON.
            is_flat = all(np.isscalar(item) for item in np.atleast_1d(np.asarray(value, object)))
            is_storable = is_flat and np.asarray(value).dtype.kind in "fiuSU"
            plain[key] = value if is_storable else str(value).encode()
    item.setncatts(plain)  # a classic file moves its data once for each call


def _split(file: Any, path: object) -> tuple[Any, str]:
    """The group of a path, which is made if need be, and the name in it."""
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
    group, name = _split(file, path)
    storage, attrs = dict(variable.encoding.get("storage", {})), dict(variable.attrs)
    datatype = _datatype(group, variable)
    if isinstance(datatype, np.dtype):
        datatype = datatype.newbyteorder(">" if storage.get("endian") == "big" else "=")
    dims = [owner.dimensions[dim] for owner, dim in (_split(file, dim) for dim in variable.dims)]
    if (chunks := storage.pop("chunksizes", None)) and dims:
        wanted = zip((chunks.get(dim, 1) for dim in variable.dims), dims, strict=True)
        storage["chunksizes"] = [n if dim.isunlimited() else min(n, len(dim)) for n, dim in wanted]
    fill = attrs.pop("_FillValue", None)
    created = group.createVariable(name, datatype, dims, fill_value=fill, **storage)
    _set_attributes(created, attrs, variable.encoding.get("strings", set()))
    created.set_auto_maskandscale(False)
    created.set_auto_chartostring(False)
    return created


def _dimensions(raw: RawFile, data_model: str) -> dict[str, int | None]:
    """The dimensions' lengths in the order that they had, with unused ones. None is unlimited."""
    known, sizes = raw.encoding.get("dims", {}), raw.sizes
    kept = {dim: size for dim, size in known.items() if size is not None or dim in sizes} | sizes
    unlimited = set(raw.encoding.get("unlimited", ()))
    if data_model.startswith("NETCDF3"):  # where it must come first
        unlimited -= {dim for variable in raw.variables.values() for dim in variable.dims[1:]}
    return {dim: None if dim in unlimited else size for dim, size in kept.items()}


def write(raw: RawFile, target: Path) -> None:
    """Write a new file, with the format, types and storage that the variables were read with."""
    data_model, strings = raw.encoding.get("format", "NETCDF4"), raw.encoding.get("strings", {})
    widened = {k: v.astype(_WIDER[v.dtype]) for k, v in raw.variables.items() if v.dtype in _WIDER}
    variables = raw.variables | widened
    with _writing(target), netCDF4.Dataset(target.absolute(), "w", format=data_model) as file:
        for path, attrs in ({"": raw.attrs} | raw.groups).items():
            group = file.createGroup(path) if path else file
            _set_attributes(group, attrs, strings.get(path, set()))
        for path, size in _dimensions(raw, data_model).items():
            group, name = _split(file, path)
            group.createDimension(name, size)
        created = {path: _create(file, path, variable) for path, variable in variables.items()}
        for path, variable in variables.items():
            if variable.size:
                put(created[path], variable, _chunks_of(created[path]))


def rewrite(
    source: Path, raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], target: Path
) -> None:
    """A copy is overwritten, so all else stays as it was. If some of the changes are mapped from
    `target`, it is that copy already.

    A new NetCDF file is needed only to unpack a variable, or to keep it from being rounded.
    """
    unpacked = {k for k, v in changes.items() if is_packed(raw.variables[k]) and not is_packed(v)}
    edits = {k: edit for k, v in changes.items() if (edit := redescription(raw.variables[k], v))}
    if raw.encoding.get("needs_h5py"):
        from dalib.formats.members import hdf5

        with _writing(target):
            hdf5.rewrite(source, changes, unpacked, edits, attrs, target)
        return
    is_classic = classic.is_classic(source)
    if is_classic and not unpacked and classic.rewrite(source, changes, edits, attrs, target):
        return
    # libnetcdf would move the values of a classic draft while they are mapped.
    left = {k: v for k, v in changes.items() if is_classic or not mapped.lies_in(v.data, target)}
    if unpacked or any(_ROUNDING.fullmatch(key) for v in left.values() for key in v.attrs):
        target.unlink(missing_ok=True)  # a draft's values stay in their mapping
        write(replace(raw.with_variables(changes), attrs=raw.attrs | attrs), target)
        return
    if len(left) == len(changes):
        target.unlink(missing_ok=True)
        shutil.copyfile(source, target)
    with _writing(target), netCDF4.Dataset(target.absolute(), "r+") as file:
        strings = raw.encoding["strings"]
        _set_attributes(file, attrs, strings.get("", set()))
        file.set_auto_maskandscale(False)
        for name, variable in changes.items():
            for key, value in edits.get(name, {}).items():
                if value is None:
                    file[name].delncattr(key)
                else:
                    _set_attributes(file[name], {key: value}, strings.get(name, set()))
            if name in left:
                put(file[name], variable, _chunks_of(file[name]))


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    write(replace(member_of(raw, dim, index), attrs=raw.attrs | attrs), target)
