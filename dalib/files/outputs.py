"""An analysis as files: the background's own with new values or increments, or one for all."""

import json
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.machine import of_files
from dalib.core.result import FIELDS, Record
from dalib.core.types import Array
from dalib.files.changes import Changes, Variables, by_variable
from dalib.files.contents import Contents, MemberFile
from dalib.files.history import with_history
from dalib.files.publishing.disk import remove
from dalib.formats.members import member_format, netcdf
from dalib.formats.members.archive import add_member, increment_names, safe_names
from dalib.formats.raw import RawFile, decoded
from dalib.grids.reading.assembling import without_groups
from dalib.grids.reading.cf import data_names, listed

_KEPT = ("units", "coordinates", "grid_mapping", "mesh", "location", "stagger")  # by increments


def background_at(record: Record, contents: Contents | None, column: int) -> Array:
    """Return each member's value at one position of the flat state."""
    layout, by_file = record.document["layout"], []
    *_, variable = (variable for variable in layout["variables"] if variable["start"] <= column)
    position = np.unravel_index(column - variable["start"], variable["shape"])
    name, index = variable["name"], dict(zip(variable["dims"], position, strict=True))
    for raw in (whole.raw for whole in Changes(record, contents, "This").wholes):
        values = decoded(raw.variables[name].isel(index, missing_dims="ignore"), name)
        by_file.append(np.broadcast_to(values, raw.sizes.get(layout["member_dim"], 1)))
    return np.concatenate(by_file)


def _write_analysis(
    changes: Changes,
    file: MemberFile,
    values: Variables,
    target: Path,
    drafted: Variables | None = None,
) -> None:
    source, raw = file
    new = changes.encoded(raw, values) | (drafted or {})
    attrs = with_history(raw.with_variables(new), changes.record.document) if new else {}
    member_format(source.format).rewrite(source.content, raw, new, attrs, target)


def _increment(name: str, new: xr.Variable, stored: xr.Variable) -> xr.Variable:
    before = decoded(stored, name)
    attrs = {key: stored.attrs[key] for key in _KEPT if key in stored.attrs}
    attrs["long_name"] = f"analysis less background of {name}"
    return xr.Variable(
        stored.dims, np.nan_to_num((new.values - before).astype(before.dtype)), attrs
    )


def _write_increments(changes: Changes, file: MemberFile, values: Variables, target: Path) -> None:
    """Write them with the file's coordinates, and none of the variables that were not analysed."""
    source, raw = file
    terms = {key for name in raw.variables for key in listed(raw.variables, name, "formula_terms")}
    others = set(data_names(raw.variables)) - terms
    variables = {name: variable for name, variable in raw.variables.items() if name not in others}
    for name, new in values.items():
        variables[name] = _increment(name, new, raw.variables[name])
    increments = replace(raw, variables=variables)
    increments.attrs = raw.attrs | {"title": "Increments: analysis less background"}
    increments.encoding = raw.encoding if source.format == "netcdf" else {}
    netcdf.write(increments, target)


def write_members(
    record: Record, contents: Contents | None, targets: Sequence[Path], increments: bool = False
) -> None:
    """Write one target for each of the background's files: its members, or their increments."""
    changes = Changes(record, contents, "Writing a file for each member")
    drafted = set() if increments else changes.drafted_in(targets)

    def write_group(group: int) -> None:
        for position, values in changes.by_file(group, but=drafted):
            file, target = changes.files[position], targets[position]
            if increments:
                _write_increments(changes, file, values, target)
            else:
                in_draft = changes.as_drafted(group, position, drafted)
                _write_analysis(changes, file, values, target, in_draft)

    groups = range(len(changes.groups))
    # NetCDF's writers suit threads. Increments are left out, as each is held in memory.
    if not increments and all(source.format == "netcdf" for source, _ in changes.files):
        of_files(write_group, groups)
    else:
        for group in groups:
            write_group(group)
    changes.contents.refuse_changed()


def write_archive(
    record: Record, contents: Contents | None, target: Path, increments: bool = False
) -> None:
    """Write those files as a zip archive."""
    result_format = "increments" if increments else "members"
    changes = Changes(record, contents, f"The format {result_format}")
    files = changes.files
    names = safe_names(source.name for source, _ in files)
    if increments:
        names = increment_names(record.document["layout"]["files"])
    write = _write_increments if increments else _write_analysis
    with (
        TemporaryDirectory(dir=target.parent, prefix=f".{target.name}") as scratch,
        zipfile.ZipFile(target, "w") as archive,
    ):
        for position, values in chain.from_iterable(
            map(changes.by_file, range(len(changes.groups)))
        ):
            write(changes, file := files[position], values, path := Path(scratch, "member"))
            is_store = file[0].format == "zarr" and zipfile.is_zipfile(path)
            add_member(archive, path, names[position], is_store)
            remove(path)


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
    by_observation = ["innovation", "residual", "obs_status", "obs_weight", "obs_dfs"]
    by_observation += ["obs_bias", "moderated_std"]
    dims = dict.fromkeys(FIELDS, space) | {name: ["obs"] for name in by_observation}
    dims["analysis"] = members
    variables = {
        name: xr.Variable(dims.get(name, [f"{name}_{i}" for i in range(values.ndim)]), values)
        for name, values in arrays.items()
    }
    return RawFile(variables, _described(record))


def _write_new(raw: RawFile, record: Record, target: Path) -> None:
    raw = without_groups(raw) if len(raw.components) > 1 else raw
    data_model = raw.encoding.get("format", "NETCDF4")
    encoding = raw.encoding | {"format": _ROOMIER.get(data_model, data_model)}
    attrs = raw.attrs | with_history(raw, record.document) | _described(record)
    netcdf.write(replace(raw, attrs=attrs, encoding=encoding), target)


def write_netcdf(record: Record, contents: Contents | None, target: Path) -> None:
    """Write all members in one file."""
    if contents is None or "layout" not in record.document:
        netcdf.write(_plain(record), target)
        return
    changes = Changes(record, contents, "")
    (source, first), joined = changes.files[0], changes.joined
    raw, count = joined.raw, sum(joined.counts)
    if raw is first and source.format == "netcdf":
        new = changes.encoded(raw, changes.values(raw, range(count)))
        attrs = with_history(raw.with_variables(new), record.document) | _described(record)
        netcdf.rewrite(source.content, raw, new, attrs, target)
        return
    analysed = (variable["name"] for variable in changes.layout["variables"])
    for name in (*analysed, *changes.layout.get("recomputed", ())):
        if joined.member_dim not in (constant := raw.variables[name]).dims:
            sizes = {joined.member_dim: count, **constant.sizes}
            raw = raw.with_variables({name: constant.set_dims(sizes)})
    new = changes.encoded(raw, changes.values(raw, range(count)))
    _write_new(raw.with_variables(new), record, target)


def write_summary(record: Record, contents: Contents | None, target: Path) -> None:
    """Write the mean, spread and increment, with the coordinates as they were understood."""
    changes = Changes(record, contents, "A summary")
    joined, file = changes.joined, changes.model_file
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
            dims = [dim for dim in file.variables[name].dims if dim != joined.member_dim]
            variables[f"{name}_{suffix}"] = xr.Variable(dims, values, attrs)
    _write_new(replace(joined.raw, variables=variables, encoding={}), record, target)


# Beside JSON, npz and the feedback table. Each needs the request's files again.
WRITERS: dict[str, Callable[[Record, Contents | None, Path], None]] = {
    "netcdf": write_netcdf,
    "summary": write_summary,
    "members": write_archive,
    "increments": partial(write_archive, increments=True),
}
