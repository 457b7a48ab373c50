"""NetCDF: classic, 64-bit offset, CDF-5 and NetCDF-4 with its groups."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.errors import quoted
from dalib.core.types import Array
from dalib.formats.chunks import in_order, put
from dalib.formats.limits import Limits
from dalib.formats.members import classic, classic_writer
from dalib.formats.members.netcdf_writer import LOCK, chunks_of, set_attributes, write, writing
from dalib.formats.raw import RawFile, is_packed, reading, shelve

_READ_AHEAD = 1 << 20  # bytes

Mapped = tuple[classic.Header, Array]  # a classic file, with its bytes


def _tree(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _tree(child)


def _path(item: Any) -> str:
    return f"{item.group().path}/{item.name}".lstrip("/")


def _storage(variable: Any) -> dict[str, Any]:
    """Keywords for `createVariable`."""
    filters, chunks = variable.filters() or {}, chunks_of(variable)
    storage = {
        key: filters[key] for key in ("shuffle", "fletcher32", "complevel") if key in filters
    }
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


def _is_large(variable: Any) -> bool:
    is_plain = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"
    return is_plain and math.prod(variable.shape) >= mapped.LARGE


def _unpacked(variable: Any) -> Iterator[Array]:
    yield from in_order(variable, chunks := chunks_of(variable))
    if chunks is not None:
        variable.set_var_chunk_cache(0)  # or each variable would keep its own


def _left_on_disk(variables: dict[str, Any], lying: Mapped | None) -> dict[str, Array]:
    """Those of a classic file where they lie, and others unpacked once into a temporary file."""
    large = {key: variable for key, variable in variables.items() if _is_large(variable)}
    if lying is None:
        return mapped.shelved({key: (v.shape, _unpacked(v)) for key, v in large.items()})
    left = {key: lying[0].view(key, lying[1]) for key in large}
    for key, variable in variables.items():  # netCDF4 takes far longer over a small one
        if key not in left and variable.dtype.kind in "fiu" and math.prod(variable.shape):
            left[key] = lying[0].view(key, lying[1]).astype(variable.dtype)
    return left


def _variable(variable: Any, values: Array | None, strings: set[str]) -> xr.Variable:
    if values is None:
        values = np.asarray(variable[...], object if variable.dtype is str else None)
    encoding = {"storage": _storage(variable), "datatype": _user_type(variable), "strings": strings}
    return xr.Variable(tuple(map(_path, variable.get_dims())), values, variable.__dict__, encoding)


def _exact_history(file: Any) -> dict[str, str]:
    """It is written again, so bytes that are no UTF-8 must survive."""
    if not isinstance(file.__dict__.get("history"), str):
        return {}
    stored = file.getncattr("history", encoding="latin-1").encode("latin-1")
    return {"history": stored.decode(errors="surrogateescape")}


def _read(
    path: Path,
    name: str,
    limits: Limits,
    strings: dict[str, set[str]],
    on_disk: bool,
    lying: Mapped | None = None,
) -> RawFile:
    # libnetcdf opens mapped bytes ten times as fast, but reads somewhat beyond the header.
    data: Any = lying[1] if lying and len(lying[1]) > lying[0].size + _READ_AHEAD else None
    # It would fetch a name that looks like a URL, which an absolute path does not.
    with LOCK, netCDF4.Dataset(path.absolute(), memory=data) as file:
        groups = list(_tree(file))
        variables = {_path(v): v for group in groups for v in group.variables.values()}
        dims = {_path(dim): dim for group in groups for dim in group.dimensions.values()}
        sizes = (math.prod(v.shape) * (np.dtype(v.dtype).itemsize or 8) for v in variables.values())
        limits.check_unpacked(sum(sizes), f"{name} declares")
        used = {_path(dim) for v in variables.values() for dim in v.get_dims()}
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        left = _left_on_disk(variables, lying) if on_disk else {}
        return RawFile(
            {k: _variable(v, left.get(k), strings.get(k, set())) for k, v in variables.items()},
            file.__dict__ | _exact_history(file),
            {group.path[1:]: group.__dict__ for group in groups[1:]},
            {
                "format": file.data_model,
                "dims": {key: None if key in used else len(dim) for key, dim in dims.items()},
                "unlimited": {key for key, dim in dims.items() if dim.isunlimited()},
                "strings": strings,
            },
        )


def _read_as_hdf5(path: Path) -> RawFile:
    """For what h5py writes and libnetcdf cannot read, such as LZF compression."""
    options: dict[str, Any] = {"phony_dims": "sort", "driver_kwds": {"locking": False}}
    raw, homes = RawFile({}), dict[str, set[object]]()
    groups = xr.open_groups(path, engine="h5netcdf", decode_cf=False, **options)
    for path_inside, dataset in groups.items():
        prefix = f"{path_inside.strip('/')}/".lstrip("/")
        homes[prefix] = set(dataset.dims)
        above = [home for home in sorted(homes) if prefix.startswith(home)]
        with dataset:
            for key, variable in dataset.variables.items():
                dims = [
                    next(h for h in above if dim in homes[h]) + str(dim) for dim in variable.dims
                ]
                raw.variables[f"{prefix}{key}"] = xr.Variable(dims, variable.values, variable.attrs)
        raw.groups[prefix[:-1]] = dict(dataset.attrs)
    return replace(raw, attrs=raw.groups.pop(""))


def read(path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
    name = quoted(name)
    with reading(name):
        if classic.is_classic(path):
            header = classic.Header.of(path)
            declared = header.declared_bytes
            limits.check_unpacked(declared, f"{name} declares")
            if not header.is_whole:
                raise ValueError(f"its header calls for {declared:,} bytes")
            is_large = on_disk and header.file_bytes >= mapped.LARGE
            lying = (header, mapped.map_bytes(path)) if is_large else None
            raw = _read(path, name, limits, {}, on_disk, lying)
            mapped.let_go(lying and lying[1])
            return raw
        from dalib.formats.members.hdf5 import survey

        found = survey(path, name)
        limits.check_unpacked(found.declared_bytes, f"{name} declares")
        try:
            raw = _read(path, name, limits, found.strings, on_disk)
        except RuntimeError:
            return shelve(_read_as_hdf5(path)) if on_disk else _read_as_hdf5(path)
        # netCDF4 passes over variables of some types, which a new file would then lack.
        is_netcdf = found.is_netcdf and found.variables == len(raw.variables)
        return replace(raw, encoding=raw.encoding | {"is_netcdf": is_netcdf})


def _overwrite(
    raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], path: Path
) -> None:
    with writing(path), netCDF4.Dataset(path.absolute(), "r+") as file:
        set_attributes(file, attrs, raw.encoding["strings"].get("", set()))
        file.set_auto_maskandscale(False)
        for name, variable in changes.items():
            put(file[name], variable, chunks_of(file[name]))


def rewrite(
    source: Path, raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], target: Path
) -> None:
    """A copy is overwritten, so all else stays as it was. Only unpacking needs a new NetCDF file."""
    is_classic = classic.is_classic(source)
    unpacked = {k for k, v in changes.items() if is_packed(raw.variables[k]) and not is_packed(v)}
    if not (is_classic or raw.encoding.get("is_netcdf")):  # libnetcdf would add dimensions to it
        from dalib.formats.members import hdf5

        shutil.copyfile(source, target)
        with writing(target):
            hdf5.overwrite(target, changes, unpacked, attrs)
    elif unpacked:
        write(replace(raw.with_variables(changes), attrs=raw.attrs | attrs), target)
    else:
        values = {key: variable.values for key, variable in changes.items()}
        if not (is_classic and classic_writer.rewrite(source, values, attrs, target)):
            shutil.copyfile(source, target)
            _overwrite(raw, changes, attrs, target)


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    write(replace(raw.at(dim, index), attrs=raw.attrs | attrs), target)
