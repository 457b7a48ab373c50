"""Zarr, versions 2 and 3, as xarray lays it out: in a folder, or in a zip archive."""

import base64
import json
import math
import shutil
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray import conventions
from zarr.storage import LocalStore, ZipStore

from dalib.core import mapped
from dalib.core.errors import quoted, unreadable
from dalib.core.limits import CHUNK_BYTES, Limits
from dalib.core.machine import no_warnings
from dalib.core.types import Array
from dalib.formats.descriptions import member_of, redescription
from dalib.formats.members.archive import entries_of, files_of, root_in
from dalib.formats.raw import (
    RawFile,
    base_name,
    in_order,
    is_packed,
    put,
    reading,
)

# Only codecs that turn bytes into values. Others that zarr knows, such as pickle, run code.
_CODECS = frozenset(
    "adler32 astype bitround blosc bytes bz2 crc32 crc32c delta fixedscaleoffset fletcher32 gzip "  # noqa: SIM905
    "lz4 lzma packbits quantize sharding_indexed shuffle transpose vlen-utf8 zlib zstd".split()
)
_MOST_METADATA = 1 << 24  # bytes of one document
_DIMS = "_ARRAY_DIMENSIONS"
_DOCUMENTS = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")


def _codecs(listed: Any) -> Iterator[str]:
    for codec in filter(None, listed or ()):
        yield str(codec.get("id") or codec.get("name")).removeprefix("numcodecs.")
        for key in ("codecs", "index_codecs"):
            yield from _codecs(codec.get("configuration", {}).get(key))


def _nodes(sizes: dict[str, int], fetch: Callable[[str], bytes], name: str) -> dict[str, bool]:
    """The path of each group and array, and whether it is an array.

    Only these are opened, one by one: consolidated metadata could say other things.
    """
    nodes = {}
    for key in sorted(sizes):
        path, _, document = key.rpartition("/")
        if document in _DOCUMENTS and sizes[key] > _MOST_METADATA:
            raise ValueError(f"{document} has {sizes[key]:,} bytes")
        if document in (".zarray", ".zgroup", "zarr.json"):
            node = json.loads(fetch(key))
            listed = [node.get("compressor"), *(node.get("filters") or ()), *node.get("codecs", ())]
            for codec in set(_codecs(listed)) - _CODECS:
                raise unreadable(f"{name} uses the codec {quoted(codec)}, which is not read.")
            nodes[path] = "shape" in node
    return nodes


@contextmanager
def _opened(path: Path, name: str, limits: Limits) -> Iterator[dict[str, Any]]:
    store: Any
    if path.is_dir():
        files, root, store = dict(files_of(path, name)), "", LocalStore(path, read_only=True)
        sizes = {key: file.stat().st_size for key, file in files.items()}
        nodes = _nodes(sizes, lambda key: files[key].read_bytes(), name)
    else:
        with zipfile.ZipFile(path) as archive:
            entries, root = entries_of(archive, name), root_in(archive) or ""
            sizes = {key: entry.file_size for key, entry in entries.items()}
            limits.check_unpacked(sum(sizes.values()), f"{name} unpacks to")
            nodes = _nodes(sizes, lambda key: archive.read(entries[key]), name)
        store = ZipStore(path, mode="r")
    with store:
        yield {
            key: zarr.open_array(store, path=root + key, mode="r")
            if is_array
            else zarr.open_group(store, path=root + key, mode="r", use_consolidated=False)
            for key, is_array in nodes.items()
        }


def _declared(array: Any) -> int:
    values = max(array.size, math.prod(array.shards or array.chunks)) * array.dtype.itemsize
    return max(values, array.nchunks * CHUNK_BYTES)


def _dims(key: str, array: Any, arrays: dict[str, Any]) -> list[str]:
    """Zarr's dimensions are only names. Each belongs to the nearest group with its coordinate."""
    names = array.attrs.get(_DIMS) or getattr(array.metadata, "dimension_names", None) or ()
    if len(names) != array.ndim or not all(names):
        raise ValueError(f"the array {base_name(key)} does not name its dimensions")
    groups = [f"{group}/".removeprefix("./") for group in PurePosixPath(key).parents]
    return [next((g for g in groups if g + dim in arrays), groups[0]) + dim for dim in names]


def _variable(dims: list[str], array: Any, values: Array | None) -> xr.Variable:
    attrs = {key: value for key, value in array.attrs.items() if key != _DIMS}
    values, fill = np.asarray(array[...]) if values is None else values, attrs.get("_FillValue")
    if array.metadata.zarr_format == 2:
        fill = array.fill_value
    elif isinstance(fill, str) and values.dtype.kind == "f":  # as xarray writes it
        (fill,) = struct.unpack("<d", base64.b64decode(fill))
    attrs.pop("_FillValue", None)
    if fill is not None and values.dtype.kind in "fiu":
        attrs["_FillValue"] = values.dtype.type(fill)
    if values.dtype.kind in "Mm":
        return conventions.encode_cf_variable(xr.Variable(dims, values, attrs))
    return xr.Variable(dims, values.astype(object) if values.dtype.kind == "T" else values, attrs)


def read(path: Path, name: str, limits: Limits, on_disk: bool = False) -> RawFile:
    name = quoted(name)
    damage = zipfile.BadZipFile, zlib.error
    with reading(name, "Zarr", *damage), _opened(path, name, limits) as nodes:
        arrays = {key: node for key, node in nodes.items() if isinstance(node, zarr.Array)}
        limits.check_declared(sum(map(_declared, arrays.values())), name, on_disk)
        groups = {key: dict(node.attrs) for key, node in nodes.items() if key not in arrays}
        large = {key: array for key, array in arrays.items() if on_disk and mapped.is_large(array)}
        blocks = {key: (a.shape, in_order(a, a.shards or a.chunks)) for key, a in large.items()}
        left = mapped.spilled(blocks)
        variables = {k: _variable(_dims(k, a, arrays), a, left.get(k)) for k, a in arrays.items()}
        return RawFile(variables, groups.pop(""), groups)


def _repack(source: Path, unpacked: Path, target: Path) -> None:
    """Write an archive like `source`, with the files of the folder that it was unpacked into.

    It keeps the order and compression of the entries, and all that lies beside the store.
    """
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        root, new.comment = root_in(old) or "", old.comment
        files = {root + key: path for key, path in files_of(unpacked / root, target.name)}
        for entry in {entry.filename: entry for entry in old.infolist()}.values():
            is_folder = entry.is_dir() and (unpacked / entry.filename).is_dir()
            if is_folder or not entry.filename.startswith(root):
                new.writestr(copy(entry), old.read(entry))
            elif entry.filename in files:
                new.writestr(copy(entry), files.pop(entry.filename).read_bytes())
        for name, path in files.items():
            new.writestr(zipfile.ZipInfo(name), path.read_bytes())


@contextmanager
def _copy(source: Path, target: Path) -> Iterator[zarr.Group]:
    """Open a copy of a store to change it. It becomes a folder or an archive, as its source is."""
    with TemporaryDirectory(dir=target.parent, prefix=target.name) as scratch:
        folder = unpacked = Path(scratch, "store")
        if source.is_dir():
            shutil.copytree(source, folder, copy_function=shutil.copyfile)
        else:
            with zipfile.ZipFile(source) as archive:
                archive.extractall(folder)
                folder /= root_in(archive) or ""
        is_consolidated = (folder / ".zmetadata").exists()
        if (document := folder / "zarr.json").exists():
            is_consolidated = bool(json.loads(document.read_bytes()).get("consolidated_metadata"))
        with no_warnings():
            yield zarr.open_group(folder, mode="r+", use_consolidated=False)
            if is_consolidated:
                zarr.consolidate_metadata(folder)
        if source.is_dir():
            folder.rename(target)
        else:
            _repack(source, unpacked, target)


def _recreate(root: zarr.Group, key: str, variable: xr.Variable, axes: list[int]) -> None:
    """Make an array anew, stored as it was: on some of its axes, or on all and unpacked."""
    old: Any = root[key]
    names = list(map(base_name, variable.dims))
    attrs = {name: value for name, value in variable.attrs.items() if name != "_FillValue"}
    storage: dict[str, Any] = {"dtype": old.metadata.dtype, "fill_value": old.fill_value}
    if len(axes) == old.ndim:
        storage = {"dtype": variable.dtype, "fill_value": np.nan, "filters": None}
    elif "_FillValue" in old.attrs:
        attrs["_FillValue"] = old.attrs["_FillValue"]
    if old.metadata.zarr_format == 2:
        attrs[_DIMS] = names
    else:
        storage["dimension_names"] = names
    created = root.create_array(
        key,
        shape=variable.shape,
        chunks=tuple(old.chunks[axis] for axis in axes),
        shards=(old.shards and tuple(old.shards[axis] for axis in axes)) or None,
        compressors=old.compressors,
        attributes=attrs,
        overwrite=True,
        **storage,
    )
    put(created, variable, created.shards or created.chunks)


def rewrite(
    source: Path, raw: RawFile, changes: dict[str, xr.Variable], attrs: dict[str, Any], target: Path
) -> None:
    with _copy(source, target) as root:
        root.attrs.update(attrs)
        for key, variable in changes.items():
            if is_packed(raw.variables[key]) and not is_packed(variable):
                _recreate(root, key, variable, list(range(variable.ndim)))
            else:
                stored: Any = root[key]
                put(stored, variable, stored.shards or stored.chunks)
                for name, value in redescription(raw.variables[key], variable).items():
                    if value is None:
                        del stored.attrs[name]
                    else:
                        stored.attrs[name] = value


def write_member(
    source: Path, raw: RawFile, dim: str, index: int, attrs: dict[str, Any], target: Path
) -> None:
    with _copy(source, target) as root:
        root.attrs.update(attrs)
        for key, variable in member_of(raw, dim, index).variables.items():
            if dim in (dims := raw.variables[key].dims):
                _recreate(root, key, variable, [i for i, other in enumerate(dims) if other != dim])
