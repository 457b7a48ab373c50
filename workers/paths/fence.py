"""Open what lies under a user's roots, and nothing else.

The user may own those folders, and put a link in the place of anything at any time. So a file is
opened first and checked then, and from there on it is known only by its descriptor.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import xxhash

from dalib import InputError
from dalib.files.publishing.guards import shown
from workers.faults import Fault
from workers.store.directory import DataDirectory
from workers.store.roots import Roots

_DESCRIPTORS = Path("/proc/self/fd")


def _not_opened(named: object, field: str | None, error: OSError) -> InputError:
    detail = f"The server cannot open {shown(named)}: {error.strerror}."
    return InputError(detail, field=field, code="no_such_file")


@contextmanager
def pinned(real: Path, named: object, field: str | None) -> Iterator[Path]:
    """A name for the file or folder that is at a path without links now."""
    try:
        # Opening a pipe would wait, and opening a device can act on it.
        if stat.S_IFMT(real.lstat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
            raise InputError(f"{shown(named)} is not a file.", field=field, code="no_such_file")
        descriptor = os.open(real, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError as error:
        raise _not_opened(named, field, error) from None
    try:
        if _DESCRIPTORS.is_dir():
            place = (held := _DESCRIPTORS / str(descriptor)).readlink()  # which has no links
        else:
            place = Path(os.path.realpath(held := real))
        if place != real:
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
    found = [held.stat(), *map(Path.lstat, sorted(held.rglob("*")) if held.is_dir() else ())]
    marks = [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in found]
    return xxhash.xxh3_128_hexdigest(repr(marks).encode()), sum(s.st_size for s in found)


@dataclass(frozen=True)
class Fence:
    roots: list[Path]
    barred: Path  # the data directory, which a root may hold

    @classmethod
    def around(cls, directory: DataDirectory, user: str, field: str | None) -> "Fence":
        if not (roots := Roots(directory).of(user)):
            detail = (
                "You may name no files by path. An admin allows that with `assimd roots grant`."
            )
            raise Fault(403, "no_roots", detail, field)
        return cls(roots, directory.root)

    def resolved(self, path: Path, named: object, field: str | None) -> Path:
        """With no links and no `..`. A refusal tells nothing of what lies outside."""
        real = Path(os.path.realpath(path))
        is_inside = any(map(real.is_relative_to, self.roots)) and not real.is_relative_to(
            self.barred
        )
        # At a loop of links, realpath gives up, and leaves the links after it as they are.
        if not is_inside or (real != path and os.path.realpath(real) != str(real)):
            raise self.refusal(named, field)
        return real

    def refusal(self, named: object, field: str | None) -> Fault:
        listed = ", ".join(map(shown, self.roots))
        detail = f"{shown(named)} leads outside the folders that you may use: {listed}."
        return Fault(403, "outside_roots", detail, field)
