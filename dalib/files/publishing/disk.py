"""What is done alike to a file and to a folder of files, such as a Zarr store."""

import errno
import os
import shutil
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_ATTRIBUTES = ("system.", "security.selinux", "user.")  # ACLs are among the first

State = list[tuple[int, int]]


def tree(path: Path) -> list[Path]:
    """A file; or all that a folder holds, and then the folder."""
    return [*sorted(path.rglob("*")), path] if path.is_dir() else [path]


def is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def remove(path: Path) -> None:
    """Remove it if it is there. No link is followed."""
    if is_folder(path):
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the disk has a file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def state_of(path: Path) -> State:
    """What changes when a file or a store is written to."""
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, tree(path))]


def _attributes(path: Path) -> dict[str, bytes]:
    with suppress(OSError, AttributeError):  # the file system, or the system, has none
        names = (name for name in os.listxattr(path) if name.startswith(_ATTRIBUTES))
        return {name: os.getxattr(path, name) for name in names}
    return {}


def copy_permissions(original: Path, copy: Path) -> bool:
    """Give `copy` the owner, group, mode and ACL of `original`. False if some could not be given."""
    status, wanted, inherited = original.stat(), _attributes(original), _attributes(copy)
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.chown(copy, owner, status.st_gid)
    for name in inherited.keys() - wanted.keys():
        with suppress(OSError):
            os.removexattr(copy, name)
    for name, value in wanted.items() - inherited.items():
        with suppress(OSError):
            os.setxattr(copy, name, value)
    made = copy.stat()
    mode = status.st_mode & 0o3777 | 0o700 if copy.is_dir() else status.st_mode & 0o777
    if made.st_gid != status.st_gid:  # another group gets no more than anybody
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(PermissionError):  # some file systems have no modes
        copy.chmod(mode)
    is_owned_alike = (made.st_uid, made.st_gid) == (status.st_uid, status.st_gid)
    return is_owned_alike and _attributes(copy) == wanted


def keep_as_private(originals: Iterable[Path], copies: Iterable[Path]) -> None:
    """Close the copies to their group, or to all others, if an original is closed to them."""
    modes, barred = {original.stat().st_mode for original in originals}, 0
    for reading, everything in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not all(mode & reading for mode in modes):
            barred |= everything
    for copy in copies if barred else ():
        with suppress(PermissionError):
            copy.chmod(stat.S_IMODE(copy.stat().st_mode) & ~barred)


def copy_all_permissions(original: Path, copy: Path) -> bool:
    """As `copy_permissions`, also for each file of a store that both have."""
    pairs = [(original / path.relative_to(copy), path) for path in tree(copy)]
    copied = [copy_permissions(*pair) for pair in pairs if pair[0].exists()]
    return all(copied)
