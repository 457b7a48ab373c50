"""The folders in which the model runs: the members', the truth's, and those of a free ensemble."""

import glob
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from assimd.cycling.settings import Cycling
from dalib.core.errors import InputError
from dalib.files.publishing.disk import shown
from dalib.formats.members.archive import natural_order

_FREE = "free-"


def matches(pattern: str) -> list[Path]:
    """Return the files of a pattern in the order of their numbers."""
    names = [pattern] if os.path.lexists(pattern) else glob.glob(pattern)  # noqa: PTH207
    return [Path(os.path.normpath(name)) for name in sorted(names, key=natural_order)]


def _folder_pattern(pattern: str) -> Path:
    """A member's folder is the first that has a wildcard, or else that of its file."""
    path = Path(os.path.normpath(pattern))
    return next((p for p in reversed(path.parents) if glob.has_magic(p.name)), path.parent)


def free_of(folder: Path) -> Path:
    """It lies beside the member's folder, so that the model's relative paths hold in both."""
    return folder.with_name(_FREE + folder.name)


def find(cycling: Cycling) -> dict[Path, list[str]]:
    """Return each member's folder in order, with the names of its restart files."""
    found: dict[Path, set[str]] = {}
    for pattern in cycling.members:
        for path in matches(pattern):
            folder = Path(*path.parts[: len(_folder_pattern(pattern).parts)])
            found.setdefault(folder, set()).add(str(path.relative_to(folder)))
    others = {free_of(folder).resolve() for folder in found if folder.name}
    others |= {Path(cycling.truth).resolve()} if cycling.truth else set()
    folders = sorted((f for f in found if f.resolve() not in others), key=natural_order)
    return {folder: sorted(found[folder], key=natural_order) for folder in folders}


def _unnumbered(path: Path) -> str:
    return re.sub(r"\d+", "0", str(path))


def checked(cycling: Cycling) -> tuple[list[Path], list[str]]:
    """Return the members' folders, and the names of the restart files that each of them holds."""
    for pattern in (pattern for pattern in cycling.members if not matches(pattern)):
        raise InputError(f"members: no file matches {shown(pattern)} in {shown(Path.cwd())}.")
    found, truth = find(cycling), [Path(cycling.truth)] if cycling.truth else []
    if not found or any(Path.cwd().is_relative_to(f.resolve()) for f in (*found, *truth)):
        raise InputError("Members and the truth must have a folder each, as in 'mem*/restart.nc'.")
    names = sorted({name for some in found.values() for name in some}, key=natural_order)
    # A folder that is named like the others is a member, even if it has lost its restart.
    beside = (
        path for pattern in cycling.members for path in matches(str(_folder_pattern(pattern)))
    )
    alike = set(map(_unnumbered, found))
    folders = [*found, *(path for path in beside if path.is_dir() and _unnumbered(path) in alike)]
    for folder in folders + truth:
        for name in (name for name in names if not (folder / name).exists()):
            need = (
                "Each member, and the truth, needs a folder with restart files of the same names."
            )
            raise InputError(f"{shown(folder / name)} is missing. {need}")
    return list(found), names


def copy_folder(folder: Path, restarts: Iterable[str], copy: Path) -> None:
    """Links stay links, but for those through which the model would write to the same restart."""
    shutil.copytree(folder, copy, symlinks=True, ignore=shutil.ignore_patterns(".*.assimd-*"))
    for name in map(Path, restarts):
        for part in (
            part for part in (*reversed(name.parents), name) if (copy / part).is_symlink()
        ):
            (copy / part).unlink()
            (shutil.copytree if (folder / part).is_dir() else shutil.copy2)(
                folder / part, copy / part
            )
