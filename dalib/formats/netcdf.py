"""NetCDF, classic and 4. A server calls this only in a child process: the libraries trust the file."""

import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray import conventions

from dalib.core.errors import DalibError, InputError, quoted
from dalib.core.types import Array
from dalib.formats.limits import Limits, unreadable

PACKING = ("scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_DEFAULT_FILLS = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}
_DAMAGE = (
    OSError,
    ValueError,
    TypeError,
    LookupError,
    RuntimeError,
    OverflowError,
    AttributeError,
    struct.error,
)


def is_classic(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"CDF"


def _inspect_hdf5(path: Path, name: str) -> tuple[int, bool]:
    """The bytes that the file declares, and whether it has groups. Follows no link."""

    def refuse(link: str, how: str) -> InputError:
        detail = f"{name} refers to other files or places: {quoted(link)} is {how}."
        return InputError(f"{detail} Send one self-contained file.", code="external_reference")

    declared, groups = 0, False
    with h5py.File(path, "r", locking=False) as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda link, kind: links.append((link, kind)))
        for link, kind in links:
            if not isinstance(kind, h5py.HardLink):
                raise refuse(link, "a link")
        for link, _ in links:
            item = file[link]
            groups |= isinstance(item, h5py.Group)
            if isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    raise refuse(link, "a virtual dataset" if item.is_virtual else "stored outside")
                declared += (
                    max(math.prod(item.shape or ()), math.prod(item.chunks or ()))
                    * item.dtype.itemsize
                )
    return declared, groups


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DalibError:
        raise
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        shown = (
            type(error).__name__ if "/" in reason else quoted(reason, 120)
        )  # no path of the server
        raise unreadable(f"{name} is damaged, cut short or not NetCDF: {shown}.") from None


def load_raw(path: Path, name: str, limits: Limits) -> xr.Dataset:
    """The root group as it is stored: nothing unpacked, masked or converted."""
    name, groups = quoted(name), False
    with path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise unreadable(f"{name} is CDF-5, which is not read. Convert it: nccopy -k nc4.")

    with _reading(name):
        options: dict[str, Any] = {"engine": "scipy", "mmap": True}
        if not is_classic(path):
            declared, groups = _inspect_hdf5(path, name)
            limits.check_unpacked(declared, f"{name} declares")
            options = {
                "engine": "h5netcdf",
                "phony_dims": "sort",
                "driver_kwds": {"locking": False},
            }
        with xr.open_dataset(
            path, decode_cf=False, create_default_indexes=False, **options
        ) as dataset:
            limits.check_unpacked(dataset.nbytes, f"{name} declares")
            dataset.encoding["had_groups"] = groups
            return dataset.load()


def as_stored(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """A dataset in memory as `load_raw` would give it, had it been written to a file."""
    with _reading(quoted(name)):
        encoded = conventions.cf_encoder(*conventions.encode_dataset_coordinates(dataset))
        stored = xr.Dataset(encoded[0], attrs=encoded[1]).load()
    stored.encoding["had_groups"] = False
    return stored


def decoded(variable: xr.Variable, name: str = "The file") -> Array:
    """A variable's values as floats in physical units, with NaN for what is masked."""
    raw, attrs = variable.values, variable.attrs
    if raw.dtype.kind not in "fiub":
        raise unreadable(f"{quoted(name)} holds {raw.dtype}, but numbers are needed.")
    with _reading(f"The attributes of {quoted(name)}"), np.errstate(over="ignore"):
        default: Any = _DEFAULT_FILLS.get(raw.dtype.kind, _DEFAULT_FILLS.get(raw.dtype.str[1:], []))
        fills = [attrs.get("_FillValue", default), attrs.get("missing_value", [])]
        marks = np.concatenate([np.ravel(fill).astype(np.float64) for fill in fills])
        masked = np.isin(raw, marks.astype(raw.dtype) if raw.dtype.kind == "f" else marks)
        limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
        unsigned = str(attrs.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i"
        if unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        scale, offset = attrs.get("scale_factor"), attrs.get("add_offset")
        packed = scale is not None or offset is not None
        values = raw.astype(
            raw.dtype.newbyteorder("=") if raw.dtype.kind == "f" and not packed else np.float64
        )
        if packed:
            values = values * float(1 if scale is None else scale) + float(offset or 0)
        for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
            if limit is not None:
                # CF gives limits in the stored type. Files that give floats mean physical values.
                physical = packed and raw.dtype.kind != "f" and np.asarray(limit).dtype.kind == "f"
                limit = int(limit) % 256**raw.itemsize if unsigned and not physical else limit
                masked |= beyond(values if physical else raw, limit)
    return np.where(masked, values.dtype.type(np.nan), values)


def texts(variable: xr.Variable) -> list[str]:
    """Strings, also where they are stored as rows of characters."""
    values = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    items = values.ravel().tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def save_raw(dataset: xr.Dataset, path: Path, classic: bool) -> None:
    """Write a dataset like those of `load_raw`, adding nothing to it."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        kept = ("zlib", "complevel", "shuffle") if not classic else ()
        variable.encoding = {
            key: variable.encoding[key] for key in kept if variable.encoding.get(key)
        }
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None
    unlimited = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    if classic and any(dim in v.dims[1:] for v in dataset.variables.values() for dim in unlimited):
        unlimited = []  # the classic format wants it first
    # Rows of characters are joined first, or xarray would give each character an axis of its own.
    joined = xr.decode_cf(
        dataset,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    )
    with warnings.catch_warnings(action="ignore"):
        joined.to_netcdf(path, engine="scipy" if classic else "h5netcdf", unlimited_dims=unlimited)
