"""An analysis as one file: NetCDF, its summary, or its members."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.result import FIELDS, Record
from dalib.files.contents import Contents, Read
from dalib.files.history import with_history
from dalib.files.increments import write_increments
from dalib.files.member_files import background_files, by_variable, changes_to, write_archive
from dalib.files.options import FileOptions
from dalib.files.reading import reading_of
from dalib.formats.members import netcdf
from dalib.formats.members.netcdf_writer import write
from dalib.formats.raw import RawFile
from dalib.grids.ensemble import understood
from dalib.grids.reading.cf import data_names, listed
from dalib.grids.reading.joining import Joined, join

_ROOMIER = {"NETCDF3_CLASSIC": "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC": "NETCDF4"}
_STATISTICS = {
    "analysis_mean": ("mean", "analysis mean"),
    "analysis_spread": ("spread", "analysis standard deviation"),
    "increment": ("increment", "analysis mean less background mean"),
}


def _described(record: Record) -> dict[str, Any]:
    return {name: json.dumps(record.document[name]) for name in ("diagnostics", "provenance")}


def _plain(record: Record) -> RawFile:
    arrays = {name: np.asarray(values) for name, values in record.arrays.items()}
    axis = record.document["provenance"]["options"]["member_axis"]
    space = [f"axis_{i}" for i in range(arrays["analysis_mean"].ndim)]
    members = space.copy()
    members.insert(axis % (len(space) + 1), "member")
    dims = dict.fromkeys(FIELDS, space)
    dims |= {
        name: ["obs"] for name in ("innovation", "residual", "obs_status", "obs_weight", "obs_dfs")
    }
    dims["analysis"] = members
    variables = {
        name: xr.Variable(dims.get(name, [f"{name}_{i}" for i in range(values.ndim)]), values)
        for name, values in arrays.items()
    }
    return RawFile(variables, _described(record))


def _joined(record: Record, files: list[Read]) -> Joined:
    layout = record.document["layout"]
    names = tuple(variable["name"] for variable in layout["variables"])
    return join([(source.name, raw) for source, raw in files], layout["member_dim"], names)


def _write_new(raw: RawFile, record: Record, target: Path) -> None:
    data_model = raw.encoding.get("format", "NETCDF4")
    encoding = raw.encoding | {"format": _ROOMIER.get(data_model, data_model)}
    attrs = raw.attrs | with_history(raw, record.document) | _described(record)
    write(replace(raw, attrs=attrs, encoding=encoding), target)


def write_netcdf(record: Record, contents: Contents | None, target: Path) -> None:
    """All members in one file."""
    if contents is None or "layout" not in record.document:
        write(_plain(record), target)
        return
    files = contents.files["background"]
    (source, first), joined = files[0], _joined(record, files)
    raw, lead = joined.raw, {joined.member_dim: sum(joined.counts)}
    if raw is first and source.format == "netcdf":
        changes = changes_to(raw, record, slice(None))
        attrs = with_history(raw.with_variables(changes), record.document) | _described(record)
        netcdf.rewrite(source.content, raw, changes, attrs, target)
        return
    for name in (variable["name"] for variable in record.document["layout"]["variables"]):
        if joined.member_dim not in (constant := raw.variables[name]).dims:
            raw = raw.with_variables({name: constant.set_dims(lead | dict(constant.sizes))})
    _write_new(raw.with_variables(changes_to(raw, record, slice(None))), record, target)


def write_summary(record: Record, contents: Contents | None, target: Path) -> None:
    """Mean, spread and increment, with the coordinates as they were understood."""
    joined = _joined(record, background_files(record, contents, "A summary"))
    assert contents is not None
    options = record.document["provenance"]["options"]
    own = FileOptions.parse(
        {key: options[key] for key in FileOptions.model_fields if key in options}
    )
    file, _ = understood(joined, reading_of(contents, own))
    known = {name: v for name, v in file.variables.items() if joined.member_dim not in v.dims}
    needed = {key for name in known for key in listed(file.variables, name, "formula_terms")}
    unneeded = set(data_names(file.variables)) - needed
    variables = {name: v for name, v in known.items() if name not in unneeded}
    for array, (suffix, words) in _STATISTICS.items():
        flat = record.arrays[array].reshape(-1)
        for name, values in by_variable(record.document["layout"], flat):
            source = file.variables[name].attrs
            listing = [*listed(file.variables, name, "coordinates"), *file.positions.get(name, ())]
            attrs = {key: source[key] for key in ("units", "grid_mapping") if key in source}
            attrs |= {"long_name": f"{words} of {name}", "_FillValue": np.nan}
            if present := [key for key in dict.fromkeys(listing) if key in variables]:
                attrs["coordinates"] = " ".join(f"/{key}" if "/" in key else key for key in present)
            variables[f"{name}_{suffix}"] = xr.Variable(values.dims, values.values, attrs)
    _write_new(replace(joined.raw, variables=variables, encoding={}), record, target)


# Beside JSON, npz and the feedback table. Each needs the request's files again.
WRITERS: dict[str, Callable[[Record, Contents | None, Path], None]] = {
    "netcdf": write_netcdf,
    "summary": write_summary,
    "members": write_archive,
    "increments": write_increments,
}
