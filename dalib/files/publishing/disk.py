"""Files on disk: their state and permissions, and what a run must not write to or read yet."""

import errno
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from dalib.core.errors import InputError, quoted
from dalib.formats.members.archive import is_store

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


def shown(path: object) -> str:
    return quoted(str(path), 300)


def refuse_overlap(inputs: Iterable[Path], outputs: Iterable[Path], in_place: bool = False) -> None:
    """No output may be an input or another output, hold one, or lie in one, under whatever name."""

    @cache
    def identity(real: Path) -> object:
        try:
            status = real.stat()
        except OSError:
            return real
        return status.st_dev, status.st_ino

    output, advice = "the output", "which would be overwritten. Give each output a name of its own."
    if in_place:
        output, advice = "the member", "but a file that is analysed in place cannot be given twice."
    taken: dict[object, str] = {}
    holding: dict[object, str] = {}
    for role, paths in (("the input", inputs), (output, outputs)):
        for path in paths:
            real = Path(os.path.realpath(path))
            itself, above = identity(real), list(map(identity, real.parents))
            clashes = {
                "is": taken.get(itself),
                "holds": holding.get(itself),
                "lies in": next((taken[folder] for folder in above if folder in taken), None),
            }
            for relation, other in clashes.items():
                if other and role == output:
                    detail = f"{role.capitalize()} {shown(path)} {relation} {other}, {advice}"
                    raise InputError(detail, code="output_overlaps")
            taken[itself] = f"{role} {shown(path)}"
            holding |= dict.fromkeys(above, taken[itself])


def refuse_irreplaceable(target: Path) -> None:
    """Only a file, a link or a Zarr store gives way to an output."""
    if target.exists() and not (target.is_file() or is_store(target)):
        what = "a folder" if target.is_dir() else "a device or a pipe"
        raise InputError(f"The output {shown(target)} is {what}. Name a file.")


def refuse_unwritable(member: Path) -> None:
    if not (os.access(member, os.W_OK) and os.access(member.parent, os.W_OK)):
        raise InputError(f"{shown(member)} or its folder cannot be written to.")


def _open_for_writing() -> Iterator[tuple[int, str]]:
    """Each process and file, as far as Linux shows other processes to this one."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError), os.scandir(process / "fd") as links:
            for link in links:
                with suppress(OSError):
                    if link.stat(follow_symlinks=False).st_mode & stat.S_IWUSR:
                        yield int(process.name), os.readlink(link)  # noqa: PTH115


def refuse_in_use(members: Iterable[Path]) -> None:
    """A member that a model is still writing has zeros where its values will be."""
    if not (named := {os.path.realpath(path): path for path in members}):
        return
    stores = tuple(f"{real}/" for real, path in named.items() if path.is_dir())
    for process, file in _open_for_writing():
        if process != os.getpid() and (file in named or file.startswith(stores)):
            raise InputError(
                f"{shown(file)} is still open for writing, in process {process}. Wait until the "
                "model has closed it.",
                field="background",
                code="file_in_use",
            )
