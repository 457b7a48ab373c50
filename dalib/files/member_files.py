"""An analysis in the background's own files, each with its members' new values."""

import math
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.tiles import flat_members
from dalib.core.errors import UnsupportedError
from dalib.core.result import Record
from dalib.core.threads import of_files
from dalib.core.types import Array
from dalib.files.contents import Contents, Read
from dalib.files.history import with_history
from dalib.files.publishing.disk import remove
from dalib.formats.members import member_format
from dalib.formats.members.archive import add_member, safe_names
from dalib.formats.raw import RawFile, decoded, restored


def background_files(record: Record, contents: Contents | None, what: str) -> list[Read]:
    if contents is None or "layout" not in record.document:
        raise UnsupportedError(
            f"{what} needs a background in NetCDF, GRIB or Zarr.", field="format"
        )
    return contents.files["background"]


def by_variable(layout: Mapping[str, Any], flat: Array) -> Iterator[tuple[str, xr.Variable]]:
    """From members (k, n), or from one state (n,)."""
    lead = [layout["member_dim"]] * (flat.ndim - 1)
    for variable in layout["variables"]:
        shape, start = variable["shape"], variable["start"]
        values = flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
        yield variable["name"], xr.Variable([*lead, *variable["dims"]], values)


def changes_to(raw: RawFile, record: Record, rows: slice) -> dict[str, xr.Variable]:
    """The analysed variables as a file stores them that holds these members."""
    layout, analysis = record.document["layout"], record.arrays["analysis"]
    keeps = record.document["provenance"]["options"].get("keep_packing", False)
    changes = {}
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
    return changes


def background_at(record: Record, contents: Contents | None, column: int) -> Array:
    """Each member's value at one position of the flat state."""
    layout, found = record.document["layout"], []
    own = [variable for variable in layout["variables"] if variable["start"] <= column][-1]
    index = dict(
        zip(own["dims"], np.unravel_index(column - own["start"], own["shape"]), strict=True)
    )
    for _, raw in background_files(record, contents, "This"):
        values = decoded(raw.variables[own["name"]].isel(index, missing_dims="ignore"), own["name"])
        found.append(np.broadcast_to(values, raw.sizes.get(layout["member_dim"], 1)))
    return np.concatenate(found)


def with_rows(record: Record, files: Sequence[Read]) -> list[tuple[Read, slice]]:
    """Each file, and the members that it holds."""
    counts = (raw.sizes.get(record.document["layout"]["member_dim"], 1) for _, raw in files)
    return list(zip(files, starmap(slice, pairwise(accumulate(counts, initial=0))), strict=True))


def _rewrite(record: Record, file: Read, rows: slice, target: Path) -> None:
    source, raw = file
    changes = changes_to(raw, record, rows)
    attrs = with_history(raw.with_variables(changes), record.document)
    member_format(source.format).rewrite(source.content, raw, changes, attrs, target)


def write_members(record: Record, contents: Contents | None, targets: Sequence[Path]) -> None:
    """One target for each of the background's files."""
    files = background_files(record, contents, "Writing members")
    assert len(files) == len(targets)
    parts = with_rows(record, files)
    if all(source.format == "netcdf" for source, _ in files):  # whose writers suit threads
        of_files(lambda i: _rewrite(record, *parts[i], targets[i]), range(len(files)))
    else:
        for part, target in zip(parts, targets, strict=True):
            _rewrite(record, *part, target)
    if contents is not None:
        contents.refuse_changed()


def write_each(
    record: Record,
    named: Iterable[tuple[tuple[Read, slice], str]],
    write: Callable[[Record, Read, slice, Path], None],
    target: Path,
) -> None:
    """A zip archive of what `write` makes of each file and its members."""
    with (
        TemporaryDirectory(dir=target.parent, prefix=f".{target.name}") as scratch,
        zipfile.ZipFile(target, "w") as archive,
    ):
        for (file, rows), name in named:
            write(record, file, rows, path := Path(scratch, "member"))
            add_member(archive, path, name, file[0].format == "zarr" and zipfile.is_zipfile(path))
            remove(path)


def write_archive(record: Record, contents: Contents | None, target: Path) -> None:
    files = background_files(record, contents, "The format members")
    names = safe_names(source.name for source, _ in files)
    write_each(record, zip(with_rows(record, files), names, strict=True), _rewrite, target)
