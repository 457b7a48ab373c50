"""What a run must not write to, and what it must not read yet."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from dalib.core.errors import InputError, quoted
from dalib.formats.members.zarr_store import is_store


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
            own, above = identity(real), list(map(identity, real.parents))
            clashes = {
                "is": taken.get(own),
                "holds": holding.get(own),
                "lies in": next((taken[folder] for folder in above if folder in taken), None),
            }
            for relation, other in clashes.items():
                if other and role == output:
                    detail = f"{role.capitalize()} {shown(path)} {relation} {other}, {advice}"
                    raise InputError(detail, code="output_overlaps")
            taken[own] = f"{role} {shown(path)}"
            holding |= dict.fromkeys(above, taken[own])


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
