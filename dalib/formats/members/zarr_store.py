"""A Zarr store as a folder or as a zip archive of one. This does not load the zarr package."""

import os
import stat
import zipfile
from collections.abc import Iterator
from copy import copy
from pathlib import Path, PurePosixPath
from typing import IO

from dalib.formats.limits import refers_outside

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
    """By key. Refuses links and devices, which would make it read what lies elsewhere."""
    for parent, folders, files in os.walk(folder):
        folders.sort()
        for path in (Path(parent, entry) for entry in folders + sorted(files)):
            key = path.relative_to(folder).as_posix()
            if path.is_symlink() or not (path.is_file() or path.is_dir()):
                raise refers_outside(name, key, "a link or a device")
            if path.is_file():
                yield key, path


def entries_of(archive: zipfile.ZipFile, name: str) -> dict[str, zipfile.ZipInfo]:
    """By key. Refuses one that would land outside the folder that it is unpacked in."""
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


def repack(source: Path, unpacked: Path, target: Path) -> None:
    """An archive like `source`, with the files of the folder that it was unpacked into.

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
