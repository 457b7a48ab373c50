"""Member files under their own names, and a zip archive of them."""

import re
import shutil
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from dalib.core.errors import InputError, quoted
from dalib.formats.members.zarr_store import entries_of, files_of

_AT_ONCE = 1 << 20  # bytes


def natural_order(name: object) -> list[str | int]:
    """A key that puts r_2 before r_10, as a shell does not."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, with as many of its folders as it takes to tell them apart."""
    parts = [path.absolute().parts[1:] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        if len({own[-depth:] for own in parts}) == len(set(parts)):
            break
    return ["/".join(own[-depth:]) for own in parts]


def safe_names(sent: Iterable[str]) -> list[str]:
    """As they came, less what could lead outside a folder. If any clash, each gets a numbered folder."""
    names = []
    for name in sent:
        parts = (re.sub(r"[\x00-\x1f\x7f]|^(\w):", "_", part) for part in re.split(r"[/\\]", name))
        names.append("/".join(part for part in parts if part.strip(". ")) or "member")
    folders = {str(folder) for name in names for folder in PurePosixPath(name).parents}
    if len(set(names) - folders) == len(names):
        return names
    return [f"{number:03d}/{name}" for number, name in enumerate(names, 1)]


def increment_names(files: Iterable[Mapping[str, Any]]) -> list[str]:
    """For the `files` of a result's layout. Increments are NetCDF, whatever the members are."""
    return [file["name"] + ".nc" * (file["format"] != "netcdf") for file in files]


def _add_file(archive: zipfile.ZipFile, path: Path, name: str) -> None:
    """`ZipFile.write` copies 8 kB at a time, which takes three times as long."""
    entry = zipfile.ZipInfo.from_file(path, name, strict_timestamps=False)
    with path.open("rb") as file, archive.open(entry, "w") as packed:
        shutil.copyfileobj(file, packed, _AT_ONCE)


def add_member(archive: zipfile.ZipFile, path: Path, name: str, is_store: bool) -> None:
    """A Zarr store becomes a folder, unless its name says that it is an archive."""
    if path.is_dir():
        for key, file in files_of(path, name):
            _add_file(archive, file, f"{name}/{key}")
    elif is_store and not name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as store:
            for key, entry in entries_of(store, name).items():
                archive.writestr(f"{name}/{key}", store.read(entry))
    else:
        _add_file(archive, path, name)


def _place_of(entry: str, targets: Mapping[str, Path]) -> tuple[str, Path]:
    """The member that an entry is, or belongs to as a file of its Zarr store, and the entry's path."""
    path = PurePosixPath(entry)
    for name in (path, *path.parents):
        if str(name) in targets and ".." not in path.parts:
            return str(name), targets[str(name)] / path.relative_to(name)
    raise ValueError(f"{quoted(entry)} is none of them")


def extract_members(packed: Iterable[bytes], targets: Mapping[str, Path]) -> None:
    """As the archive arrives, so that it never lies on disk itself."""
    from stream_unzip import stream_unzip

    missing = set(targets)
    try:
        for entry, _, pieces in stream_unzip(packed):
            name, path = _place_of(entry.decode(), targets)
            missing.discard(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(pieces)
        if missing:
            raise ValueError(f"{quoted(min(missing))} is missing")
    except ValueError as error:
        detail = f"The archive of the members is damaged: {str(error) or type(error).__name__}."
        raise InputError(detail, code="unreadable_file") from None
