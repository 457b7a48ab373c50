"""Attributes that describe a variable's values, and so go stale: `checksum` and `actual_range`."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dalib.core import mapped
from dalib.core.types import Array
from dalib.formats.raw import RawFile, block_of, decoded


def _blocks(variable: xr.Variable) -> Iterator[xr.Variable]:
    for index in mapped.block_indices(variable.shape):
        yield xr.Variable(variable.dims, block_of(variable.data, index), variable.attrs)


def _bit_sums(variable: xr.Variable) -> Array:
    """The sum of its values' bits: with the fills, as MOM6 has it, and without, as FMS has."""
    sums = np.zeros(2, np.int64)
    for block in _blocks(variable):
        bits = block.values.view(f"i{block.dtype.itemsize}")
        fill = np.array(variable.attrs.get("_FillValue", []), block.dtype).view(bits.dtype)
        sums += [bits.sum(dtype=np.int64), bits[~np.isin(bits, fill)].sum(dtype=np.int64)]
    return sums


def _checksums(variable: xr.Variable) -> list[str]:
    """Each checksum that FMS's `mpp_chksum` could have given a file that holds the whole domain.

    MOM6 may leave out the western or the southern edge (`get_checksum_loop_ranges`).
    """
    sums = [whole := _bit_sums(variable)]
    if variable.ndim > 1:
        edges = []
        for edge in np.s_[:, :1], np.s_[:1, :], np.s_[:1, :1]:
            values = block_of(variable.data, (slice(None),) * (variable.ndim - 2) + edge)
            edges.append(_bit_sums(xr.Variable(variable.dims, values, variable.attrs)))
        west, south, corner = edges
        sums += [whole - west, whole - south, whole - west - south + corner]
    return [f"{total:X}" for total in np.concatenate(sums).view(np.uint64)]


def _checksum(old: xr.Variable, new: xr.Variable, is_changed: bool) -> str | None:
    """Return the new checksum, or None if it cannot be known.

    A wrong one is fatal, and an absent one is accepted (`restore_state` in MOM6's MOM_restart.F90,
    `restore_domain_state` in FMS). One that the old values do not give is that of all tiles or
    subdomains. It goes even if nothing changed in this file, since something may have in another.
    """
    text = old.attrs["checksum"]
    if not (match := re.fullmatch(r"\s*0*([0-9A-F]{1,16})\s*", str(text).upper())):
        return None if is_changed else text
    pairs = list(zip(_checksums(old), _checksums(new), strict=True))
    renewed = {after for before, after in pairs if before == match[1]}
    is_right_already = not renewed and match[1] == pairs[0][1]  # as in a member that is split off
    if renewed == {match[1]} or is_right_already:
        return text
    return renewed.pop().rjust(16).ljust(len(str(text))) if len(renewed) == 1 else None


def _actual_range(old: xr.Variable, new: xr.Variable) -> Any:
    """CF gives it in physical values, and some packed files in the stored ones."""
    stated = np.asarray(old.attrs["actual_range"])
    is_as_stored = stated.dtype == new.dtype.newbyteorder("=") and stated.dtype.kind in "iu"
    ends: list[Any] = []
    for block in _blocks(new):
        values = decoded(block)
        if (known := (block.values if is_as_stored else values)[~np.isnan(values)]).size:
            ends += [known.min(), known.max()]
    if not ends:
        return None
    renewed = np.array([min(ends), max(ends)], stated.dtype if stated.dtype.kind == "f" else None)
    if stated.dtype.kind == "U":
        return " ".join(map(str, renewed))
    return renewed if isinstance(old.attrs["actual_range"], np.ndarray) else renewed.tolist()


_DESCRIBING = ("checksum", "actual_range")


def described(old: xr.Variable, new: xr.Variable) -> xr.Variable:
    """Return `new`, with the attributes that describe the values of `old` renewed or removed."""
    if old.attrs.keys().isdisjoint(_DESCRIBING) or old.dtype.kind not in "fiu" or not new.size:
        return new
    pairs = zip(_blocks(old), _blocks(new), strict=True)
    is_changed = old.shape != new.shape or not all(
        np.array_equal(decoded(one), decoded(other), equal_nan=True) for one, other in pairs
    )
    renewed = {}
    if "checksum" in old.attrs:
        renewed["checksum"] = _checksum(old, new, is_changed)
    if "actual_range" in old.attrs and is_changed:
        renewed["actual_range"] = _actual_range(old, new)
    new, gone = new.copy(deep=False), {key for key, value in renewed.items() if value is None}
    new.attrs = {key: value for key, value in (new.attrs | renewed).items() if key not in gone}
    return new


def redescription(old: xr.Variable, new: xr.Variable) -> dict[str, Any]:
    """The attributes that `described` has changed, for a writer. None is one that is gone."""
    now: dict[str, Any] = {key: new.attrs.get(key) for key in _DESCRIBING if key in old.attrs}
    return {key: value for key, value in now.items() if not np.array_equal(old.attrs[key], value)}


def member_of(raw: RawFile, dim: str, index: int) -> RawFile:
    """One of a file's members, with attributes that describe its own values."""
    member = raw.at(dim, index)
    for key, whole in raw.variables.items():
        if dim in whole.dims:
            member.variables[key] = described(whole, member.variables[key])
    return member
