"""An analysis as files: the background's own with new values or increments, or one for all."""

import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.writers import flat_members
from dalib.core.errors import UnsupportedError
from dalib.core.machine import of_files
from dalib.core.result import FIELDS, Record
from dalib.core.types import Array
from dalib.files.background import Contents, MemberFile, reading_of
from dalib.files.history import with_history
from dalib.files.options import FileOptions
from dalib.files.publishing.disk import remove
from dalib.formats.members import member_format, netcdf
from dalib.formats.members.archive import add_member, increment_names, safe_names
from dalib.formats.raw import RawFile, decoded, restored
from dalib.grids.ensemble import understood
from dalib.grids.reading.cf import data_names, listed
from dalib.grids.reading.joining import Joined, join

_KEPT = ("units", "coordinates", "grid_mapping", "mesh", "location", "stagger")  # by increments


def background_files(record: Record, contents: Contents | None, what: str) -> list[MemberFile]:
    if contents is None or "layout" not in record.document:
        detail = f"{what} needs a background in NetCDF, GRIB or Zarr."
        raise UnsupportedError(detail, field="format")
    return contents.files["background"]


def by_variable(layout: Mapping[str, Any], flat: Array) -> Iterator[tuple[str, xr.Variable]]:
    """Yield each variable with its name, from members (k, n) or from one state (n,)."""
    lead = [layout["member_dim"]] * (flat.ndim - 1)
    for variable in layout["variables"]:
        shape, start = variable["shape"], variable["start"]
        values = flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
        yield variable["name"], xr.Variable([*lead, *variable["dims"]], values)


def changes_to(raw: RawFile, record: Record, rows: slice) -> dict[str, xr.Variable]:
    """Return the analysed variables as a file stores them that holds these members."""
    layout, analysis = record.document["layout"], record.arrays["analysis"]
    keeps = record.document["provenance"]["options"].get("keep_packing", False)
    limits, changes = record.document["diagnostics"].get("limits", {}), {}
    for name, members in by_variable(layout, flat_members(analysis, rows)):
        stored = raw.variables[name]
        if layout["member_dim"] not in stored.dims:
            if not all(member.equals(members[0]) for member in members[1:]):
                raise UnsupportedError(
                    f"The members now differ in {name!r}, which a file holds once for several of "
                    "them. Leave it out with the option variables.",
                    field="variables",
                )
            members = members[0]
        values = np.asarray(members.transpose(*stored.dims).values)
        changes[name] = restored(stored, values, name, keeps)
        if name in limits:  # for GRIB, whose writer rounds the values once more
            changes[name].encoding["limits"] = limits[name]["lower"], limits[name]["upper"]
    return changes


def background_at(record: Record, contents: Contents | None, column: int) -> Array:
    """Return each member's value at one position of the flat state."""
    layout, by_file = record.document["layout"], []
    *_, variable = (variable for variable in layout["variables"] if variable["start"] <= column)
    position = np.unravel_index(column - variable["start"], variable["shape"])
    name, index = variable["name"], dict(zip(variable["dims"], position, strict=True))
    for _, raw in background_files(record, contents, "This"):
        values = decoded(raw.variables[name].isel(index, missing_dims="ignore"), name)
        by_file.append(np.broadcast_to(values, raw.sizes.get(layout["member_dim"], 1)))
    return np.concatenate(by_file)


def _write_analysis(record: Record, file: MemberFile, rows: slice, target: Path) -> None:
    source, raw = file
    changes = changes_to(raw, record, rows)
    attrs = with_history(raw.with_variables(changes), record.document)
    member_format(source.format).rewrite(source.content, raw, changes, attrs, target)


def _increments(raw: RawFile, record: Record, rows: slice) -> dict[str, xr.Variable]:
    layout, increments = record.document["layout"], {}
    dim = layout["member_dim"]
    for name, analysed in by_variable(layout, flat_members(record.arrays["analysis"], rows)):
        stored = raw.variables[name]
        before = xr.Variable(stored.dims, decoded(stored, name))
        is_single = dim not in stored.dims and analysed.sizes[dim] == 1
        change = (analysed[0] if is_single else analysed) - before
        change = change.transpose(..., *stored.dims).astype(before.dtype)
        attrs = {key: stored.attrs[key] for key in _KEPT if key in stored.attrs}
        attrs["long_name"] = f"analysis less background of {name}"
        increments[name] = xr.Variable(change.dims, np.nan_to_num(change.values), attrs)
    return increments


def _write_increments(record: Record, file: MemberFile, rows: slice, target: Path) -> None:
    """Write them with the file's coordinates, and none of the variables that were not analysed."""
    source, raw = file
    terms = {key for name in raw.variables for key in listed(raw.variables, name, "formula_terms")}
    others = set(data_names(raw.variables)) - terms
    variables = {name: variable for name, variable in raw.variables.items() if name not in others}
    increments = replace(raw, variables=variables | _increments(raw, record, rows))
    increments.attrs = raw.attrs | {"title": "Increments: analysis less background"}
    increments.encoding = raw.encoding if source.format == "netcdf" else {}
    netcdf.write(increments, target)


def _writers(
    record: Record, files: Sequence[MemberFile], increments: bool
) -> list[Callable[[Path], None]]:
    """Return for each file what writes its members, or their increments, to a path."""
    counts = (raw.sizes.get(record.document["layout"]["member_dim"], 1) for _, raw in files)
    rows = starmap(slice, pairwise(accumulate(counts, initial=0)))
    write = _write_increments if increments else _write_analysis
    return [partial(write, record, *pair) for pair in zip(files, rows, strict=True)]


def write_members(
    record: Record, contents: Contents | None, targets: Sequence[Path], increments: bool = False
) -> None:
    """Write one target for each of the background's files: its members, or their increments."""
    files = background_files(record, contents, "Writing a file for each member")
    jobs = list(zip(_writers(record, files, increments), targets, strict=True))
    # NetCDF's writers suit threads. Increments are left out, as each is held in memory.
    if not increments and all(source.format == "netcdf" for source, _ in files):
        of_files(lambda job: job[0](job[1]), jobs)
    else:
        for write_to, target in jobs:
            write_to(target)
    if contents is not None:
        contents.refuse_changed()


def write_archive(
    record: Record, contents: Contents | None, target: Path, increments: bool = False
) -> None:
    """Write those files as a zip archive."""
    result_format = "increments" if increments else "members"
    files = background_files(record, contents, f"The format {result_format}")
    names = safe_names(source.name for source, _ in files)
    if increments:
        names = increment_names(record.document["layout"]["files"])
    writers = _writers(record, files, increments)
    with (
        TemporaryDirectory(dir=target.parent, prefix=f".{target.name}") as scratch,
        zipfile.ZipFile(target, "w") as archive,
    ):
        for (source, _), write_to, name in zip(files, writers, names, strict=True):
            write_to(path := Path(scratch, "member"))
            add_member(archive, path, name, source.format == "zarr" and zipfile.is_zipfile(path))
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
    by_observation = ("innovation", "residual", "obs_status", "obs_weight", "obs_dfs")
    dims = dict.fromkeys(FIELDS, space) | {name: ["obs"] for name in by_observation}
    dims["analysis"] = members
    variables = {
        name: xr.Variable(dims.get(name, [f"{name}_{i}" for i in range(values.ndim)]), values)
        for name, values in arrays.items()
    }
    return RawFile(variables, _described(record))


def _joined(record: Record, files: list[MemberFile]) -> Joined:
    layout = record.document["layout"]
    names = tuple(variable["name"] for variable in layout["variables"])
    return join([(source.name, raw) for source, raw in files], layout["member_dim"], names)


def _write_new(raw: RawFile, record: Record, target: Path) -> None:
    data_model = raw.encoding.get("format", "NETCDF4")
    encoding = raw.encoding | {"format": _ROOMIER.get(data_model, data_model)}
    attrs = raw.attrs | with_history(raw, record.document) | _described(record)
    netcdf.write(replace(raw, attrs=attrs, encoding=encoding), target)


def write_netcdf(record: Record, contents: Contents | None, target: Path) -> None:
    """Write all members in one file."""
    if contents is None or "layout" not in record.document:
        netcdf.write(_plain(record), target)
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
    """Write the mean, spread and increment, with the coordinates as they were understood."""
    joined = _joined(record, background_files(record, contents, "A summary"))
    assert contents is not None
    options = record.document["provenance"]["options"]
    given = {key: options[key] for key in FileOptions.model_fields if key in options}
    file, _ = understood(joined, reading_of(contents, FileOptions.parse(given)))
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
    "increments": partial(write_archive, increments=True),
}
