"""Zarr stores as folders or zip archives, and zip archives of members under their own names.

The client uses these too, so they do not load the zarr package.
"""

import os
import re
import shutil
import stat
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dalib.core.errors import InputError, quoted, refers_outside

METADATA = (".zgroup", "zarr.json")


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in METADATA)


def root_in(archive: zipfile.ZipFile) -> str | None:
    """The store's folder in an archive, which is "" or ends in a slash; None if it holds none."""
    marks = [name for name in archive.namelist() if name.rpartition("/")[2] in METADATA]
    if not marks:
        return None
    top = min(marks, key=lambda name: name.count("/"))
    return top[: top.rfind("/") + 1]


def files_of(folder: Path, name: str) -> Iterator[tuple[str, Path]]:
    """A store's files by key. It refuses links and devices, which lead elsewhere."""
    for parent, folders, files in os.walk(folder):
        folders.sort()
        for path in (Path(parent, entry) for entry in folders + sorted(files)):
            key = path.relative_to(folder).as_posix()
            if path.is_symlink() or not (path.is_file() or path.is_dir()):
                raise refers_outside(name, key, "a link or a device")
            if path.is_file():
                yield key, path


def entries_of(archive: zipfile.ZipFile, name: str) -> dict[str, zipfile.ZipInfo]:
    """A zipped store's entries by key. It refuses one that would land outside its folder."""
    root = root_in(archive) or ""
    for entry in archive.infolist():
        path = PurePosixPath(entry.filename.removeprefix(root))
        if path.is_absolute() or ".." in path.parts or stat.S_ISLNK(entry.external_attr >> 16):
            raise refers_outside(name, entry.filename, "a link, or outside the store")
    inside = [e for e in archive.infolist() if e.filename.startswith(root) and not e.is_dir()]
    return {entry.filename.removeprefix(root): entry for entry in inside}


def write_archive(folder: Path, target: Path | IO[bytes], name: str) -> None:
    with zipfile.ZipFile(target, "w", strict_timestamps=False) as archive:
        for key, path in files_of(folder, name):
            archive.write(path, key)


def natural_order(name: object) -> list[str | int]:
    """A key that puts r_2 before r_10, as a shell does not."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, with as many of its folders as it takes to tell them apart."""
    parts = [path.absolute().parts[1:] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        if len({path[-depth:] for path in parts}) == len(set(parts)):
            break
    return ["/".join(path[-depth:]) for path in parts]


def safe_names(sent: Iterable[str]) -> list[str]:
    """Names less what could lead out of a folder. If any clash, each gets a numbered folder."""
    names = []
    for name in sent:
        parts = (re.sub(r"[\x00-\x1f\x7f]|^(\w):", "_", part) for part in re.split(r"[/\\]", name))
        names.append("/".join(part for part in parts if part.strip(". ")) or "member")
    folders = {str(folder) for name in names for folder in PurePosixPath(name).parents}
    if len(set(names) - folders) == len(names):
        return names
    return [f"{number:03d}/{name}" for number, name in enumerate(names, 1)]


def increment_names(files: Iterable[Mapping[str, Any]]) -> list[str]:
    """Name the increments of the `files` of a result's layout. They are always NetCDF."""
    return [file["name"] + ".nc" * (file["format"] != "netcdf") for file in files]


def _add_file(archive: zipfile.ZipFile, path: Path, name: str) -> None:
    """`ZipFile.write` copies 8 kB at a time, which takes three times as long."""
    entry = zipfile.ZipInfo.from_file(path, name, strict_timestamps=False)
    with path.open("rb") as file, archive.open(entry, "w") as packed:
        shutil.copyfileobj(file, packed)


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


def _destination_of(entry: str, targets: Mapping[str, Path]) -> tuple[str, Path]:
    """The member that an entry is, or belongs to as a file of its Zarr store, and the entry's path."""
    path = PurePosixPath(entry)
    for name in (path, *path.parents):
        if str(name) in targets and ".." not in path.parts:
            return str(name), targets[str(name)] / path.relative_to(name)
    raise ValueError(f"{quoted(entry)} is none of them")


def extract_members(packed: Iterable[bytes], targets: Mapping[str, Path]) -> None:
    """Unpack an archive of members as it arrives, so that it never lies on disk itself."""
    from stream_unzip import stream_unzip

    missing = set(targets)
    try:
        for entry, _, chunks in stream_unzip(packed):
            name, path = _destination_of(entry.decode(), targets)
            missing.discard(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(chunks)
        if missing:
            raise ValueError(f"{quoted(min(missing))} is missing")
    except ValueError as error:
        detail = f"The archive of the members is damaged: {str(error) or type(error).__name__}."
        raise InputError(detail, code="unreadable_file") from None
