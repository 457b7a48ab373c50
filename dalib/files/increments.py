"""Each member's analysis less its background, as files for a model to add gradually."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from dalib.analysis.tiles import flat_members
from dalib.core.result import Record
from dalib.files.contents import Contents, Read
from dalib.files.member_files import background_files, by_variable, with_rows, write_each
from dalib.formats.members.archive import increment_names
from dalib.formats.members.netcdf_writer import write
from dalib.formats.raw import RawFile, decoded
from dalib.grids.reading.cf import data_names, listed

_KEPT = ("units", "coordinates", "grid_mapping", "mesh", "location", "stagger")


def _increments(raw: RawFile, record: Record, rows: slice) -> dict[str, xr.Variable]:
    layout, found = record.document["layout"], {}
    dim = layout["member_dim"]
    for name, analysed in by_variable(layout, flat_members(record.arrays["analysis"], rows)):
        stored = raw.variables[name]
        before = xr.Variable(stored.dims, decoded(stored, name))
        is_single = dim not in stored.dims and analysed.sizes[dim] == 1
        change = (analysed[0] if is_single else analysed) - before
        change = change.transpose(..., *stored.dims).astype(before.dtype)
        attrs = {key: stored.attrs[key] for key in _KEPT if key in stored.attrs}
        attrs["long_name"] = f"analysis less background of {name}"
        found[name] = xr.Variable(change.dims, np.nan_to_num(change.values), attrs)
    return found


def _write(record: Record, file: Read, rows: slice, target: Path) -> None:
    """With the file's coordinates, and none of the variables that were not analysed."""
    source, raw = file
    terms = {key for name in raw.variables for key in listed(raw.variables, name, "formula_terms")}
    others = set(data_names(raw.variables)) - terms
    variables = {name: own for name, own in raw.variables.items() if name not in others}
    own = replace(raw, variables=variables | _increments(raw, record, rows))
    own.attrs = raw.attrs | {"title": "Increments: analysis less background"}
    write(own if source.format == "netcdf" else replace(own, encoding={}), target)


def write_increment_files(
    record: Record, contents: Contents | None, targets: Sequence[Path]
) -> None:
    """One target for each of the background's files."""
    files = background_files(record, contents, "Writing increments")
    for part, target in zip(with_rows(record, files), targets, strict=True):
        _write(record, *part, target)
    if contents is not None:
        contents.refuse_changed()


def write_increments(record: Record, contents: Contents | None, target: Path) -> None:
    """A zip archive, with a NetCDF file for each of the background's."""
    files = background_files(record, contents, "The format increments")
    names = increment_names(record.document["layout"]["files"])
    write_each(record, zip(with_rows(record, files), names, strict=True), _write, target)
