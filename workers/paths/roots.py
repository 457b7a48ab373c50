"""Find and open what lies under a user's allowed roots, and nothing else.

The user may own those folders, and put a link in the place of anything at any time. So a file is
opened first and checked then, and from there on it is known only by its descriptor.
"""

import glob
import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import xxhash

from dalib import InputError
from dalib.core.errors import quoted
from dalib.files.publishing.disk import shown
from dalib.formats.members.archive import is_store, natural_order
from workers.faults import Fault
from workers.store.directory import DataDirectory
from workers.store.users import Roots

MOST_FILES = 2000
_DESCRIPTORS = Path("/proc/self/fd")


def _not_opened(named: object, field: str | None, error: OSError) -> InputError:
    detail = f"The server cannot open {shown(named)}: {error.strerror}."
    return InputError(detail, field=field, code="no_such_file")


@contextmanager
def pinned(real: Path, named: object, field: str | None) -> Iterator[Path]:
    """Open a path that has no links, and yield a name that stays with that file or folder."""
    try:
        # Opening a pipe would wait, and opening a device can act on it.
        if stat.S_IFMT(real.lstat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
            raise InputError(f"{shown(named)} is not a file.", field=field, code="no_such_file")
        descriptor = os.open(real, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError as error:
        raise _not_opened(named, field, error) from None
    try:
        if _DESCRIPTORS.is_dir():
            opened = (held := _DESCRIPTORS / str(descriptor)).readlink()  # which has no links
        else:
            opened = Path(os.path.realpath(held := real))
        if opened != real:
            raise changed(named, field)
        yield held
    except PermissionError as error:
        if not str(error.filename).startswith(f"{held}/"):  # what lies in a folder
            raise
        raise _not_opened(named, field, error) from None
    finally:
        os.close(descriptor)


def changed(named: object, field: str | None) -> InputError:
    detail = f"{shown(named)} has changed since the job was submitted."
    return InputError(detail, field=field, code="file_changed")


def state_of(held: Path) -> tuple[str, int]:
    """A mark that differs once a file or a Zarr store was touched, and its size.

    Anyone can put a time of modification back, but not the time of the last change.
    """
    stats = [held.stat(), *map(Path.lstat, sorted(held.rglob("*")) if held.is_dir() else ())]
    marks = [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]
    return xxhash.xxh3_128_hexdigest(repr(marks).encode()), sum(s.st_size for s in stats)


@dataclass(frozen=True)
class AllowedRoots:
    roots: list[Path]
    data_dir: Path  # which is never allowed, though a root may hold it

    @classmethod
    def of_user(cls, directory: DataDirectory, user: str, field: str | None) -> "AllowedRoots":
        if not (roots := Roots(directory).of(user)):
            detail = (
                "You may name no files by path. An admin allows that with `assimd roots grant`."
            )
            raise Fault(403, "no_roots", detail, field)
        return cls(roots, directory.root)

    def resolved(self, path: Path, named: object, field: str | None) -> Path:
        """The path with no links and no `..`. A refusal tells nothing of what lies outside."""
        real = Path(os.path.realpath(path))
        is_inside = any(map(real.is_relative_to, self.roots))
        is_inside &= not real.is_relative_to(self.data_dir)
        # At a loop of links, realpath gives up, and leaves the links after it as they are.
        if not is_inside or (real != path and os.path.realpath(real) != str(real)):
            raise self.refusal(named, field)
        return real

    def refusal(self, named: object, field: str | None) -> Fault:
        listed = ", ".join(map(shown, self.roots))
        detail = f"{shown(named)} leads outside the folders that you may use: {listed}."
        return Fault(403, "outside_roots", detail, field)


def _texts(reference: dict[str, Any], role: str) -> list[str]:
    texts = reference["path"] if isinstance(reference["path"], list) else [reference["path"]]
    are_texts = all(isinstance(text, str) for text in (*texts, reference.get("array", "")))
    if not (texts and are_texts and reference.keys() <= {"path", "array"}):
        detail = f'{role} must be {{"path": PATH}} with one path or a list, but it is {quoted(reference)}.'
        raise InputError(detail, field=role)
    for text in texts:
        if not text.startswith("/") or "\0" in text or len(text) > 4096:
            raise InputError(f"{role}: {shown(text)} is not an absolute path.", field=role)
    return texts


def _too_many(text: str, role: str) -> InputError:
    return InputError(f"With {shown(text)}, {role} has over {MOST_FILES} files.", field=role)


def _entries(folder: Path, pattern: str) -> list[str]:
    """The names that a shell would find, in the order of their numbers. A literal name wins."""
    if not glob.has_magic(pattern) or os.path.lexists(folder / pattern):
        return [pattern]
    with suppress(FileNotFoundError, NotADirectoryError):
        names = (name for name in os.listdir(folder) if name[0] != "." or pattern[0] == ".")  # noqa: PTH208
        return sorted((name for name in names if fnmatchcase(name, pattern)), key=natural_order)
    return []


def _matches(text: str, allowed: AllowedRoots, role: str) -> list[Path]:
    """Expand wildcards. No folder is looked into before it is known to be allowed."""
    parts = Path(text).parts
    fixed = next((i for i, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    if fixed == len(parts):
        return [Path(text)]
    # A root's own name may have a bracket in it.
    depths = [len(root.parts) for root in allowed.roots if Path(text).is_relative_to(root)]
    paths = [Path(*parts[: max(fixed, *depths, 1)])]
    for part in parts[len(paths[0].parts) :]:
        folders, paths = paths, []
        for folder in folders:
            names = _entries(allowed.resolved(folder, text, role), part)
            paths += [folder / name for name in names]
            if len(paths) > MOST_FILES:
                raise _too_many(text, role)
    paths = [path for path in paths if _is_wanted(path, text, allowed, role)]
    if not paths:
        raise InputError(f"No file matches {shown(text)}.", field=role, code="no_such_file")
    return paths


def _is_wanted(path: Path, text: str, allowed: AllowedRoots, role: str) -> bool:
    real = allowed.resolved(path, text, role)
    return is_store(real) if real.is_dir() else os.path.lexists(path)


def _in_real_folder(path: Path, text: str, allowed: AllowedRoots, role: str) -> Path:
    if allowed.data_dir.is_relative_to(real := allowed.resolved(path, text, role)):
        raise allowed.refusal(text, role)  # a store is copied with all that it holds
    path = real if path.name == ".." else allowed.resolved(path.parent, text, role) / path.name
    if any("\ud800" <= letter <= "\udfff" for letter in f"{path}{real}"):
        raise InputError(f"{shown(text)} finds a name that is not UTF-8.", field=role)
    return path


def find(
    references: list[dict[str, Any]], allowed: AllowedRoots, role: str
) -> list[tuple[Path, str | None]]:
    """Each file under its own name in a folder without links, and the array wanted from it."""
    files: list[tuple[Path, str | None]] = []
    for reference in references:
        for text in _texts(reference, role):
            try:
                paths = _matches(text, allowed, role)
            except OSError as error:
                detail = f"The server cannot look for {shown(text)}: {error.strerror}."
                raise InputError(detail, field=role, code="no_such_file") from None
            array = reference.get("array")
            files += [(_in_real_folder(path, text, allowed, role), array) for path in paths]
            if len(files) > MOST_FILES:
                raise _too_many(text, role)
    for path, count in Counter(path for path, _ in files).items():
        if count > 1:
            raise InputError(f"{role} names {shown(path)} twice.", field=role)
    return files
