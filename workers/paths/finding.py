"""From {"path": ...} to the files that it names."""

import glob
import os
from collections import Counter
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from dalib import InputError
from dalib.core.errors import quoted
from dalib.files.publishing.guards import shown
from dalib.formats.members.archive import natural_order
from dalib.formats.members.zarr_store import is_store
from workers.paths.fence import Fence

MOST_FILES = 2000


def _texts(reference: dict[str, Any], role: str) -> list[str]:
    texts = reference["path"] if isinstance(reference["path"], list) else [reference["path"]]
    is_wellformed = reference.keys() <= {"path", "array"} and texts
    if not is_wellformed or not all(
        isinstance(v, str) for v in (*texts, reference.get("array", ""))
    ):
        detail = f'{role} must be {{"path": PATH}} with one path or a list, but it is {quoted(reference)}.'
        raise InputError(detail, field=role)
    for text in texts:
        if not text.startswith("/") or "\0" in text or len(text) > 4096:
            raise InputError(f"{role}: {shown(text)} is not an absolute path.", field=role)
    return texts


def _too_many(text: str, role: str) -> InputError:
    return InputError(f"With {shown(text)}, {role} has over {MOST_FILES} files.", field=role)


def _entries(folder: Path, pattern: str) -> list[str]:
    """As a shell would find them, but in the order of their numbers. The name itself comes first."""
    if not glob.has_magic(pattern) or os.path.lexists(folder / pattern):
        return [pattern]
    with suppress(FileNotFoundError, NotADirectoryError):
        names = (name for name in os.listdir(folder) if name[0] != "." or pattern[0] == ".")  # noqa: PTH208
        return sorted((name for name in names if fnmatchcase(name, pattern)), key=natural_order)
    return []


def _matches(text: str, fence: Fence, role: str) -> list[Path]:
    """No folder is looked into before it is known to be inside."""
    parts = Path(text).parts
    fixed = next((i for i, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    if fixed == len(parts):
        return [Path(text)]
    # A root's own name may have a bracket in it.
    own = [len(root.parts) for root in fence.roots if Path(text).is_relative_to(root)]
    found = [Path(*parts[: max(fixed, *own, 1)])]
    for part in parts[len(found[0].parts) :]:
        folders, found = found, []
        for folder in folders:
            found += [folder / name for name in _entries(fence.resolved(folder, text, role), part)]
            if len(found) > MOST_FILES:
                raise _too_many(text, role)
    found = [path for path in found if _is_wanted(path, text, fence, role)]
    if not found:
        raise InputError(f"No file matches {shown(text)}.", field=role, code="no_such_file")
    return found


def _is_wanted(path: Path, text: str, fence: Fence, role: str) -> bool:
    real = fence.resolved(path, text, role)
    return is_store(real) if real.is_dir() else os.path.lexists(path)


def _in_real_folder(path: Path, text: str, fence: Fence, role: str) -> Path:
    if fence.barred.is_relative_to(real := fence.resolved(path, text, role)):
        raise fence.refusal(text, role)  # a store is copied with all that it holds
    path = real if path.name == ".." else fence.resolved(path.parent, text, role) / path.name
    if any("\ud800" <= letter <= "\udfff" for letter in f"{path}{real}"):
        raise InputError(f"{shown(text)} finds a name that is not UTF-8.", field=role)
    return path


def find(
    references: list[dict[str, Any]], fence: Fence, role: str
) -> list[tuple[Path, str | None]]:
    """Each file under its own name in a folder without links, and the array wanted from it."""
    found: list[tuple[Path, str | None]] = []
    for reference in references:
        for text in _texts(reference, role):
            try:
                paths = _matches(text, fence, role)
            except OSError as error:
                detail = f"The server cannot look for {shown(text)}: {error.strerror}."
                raise InputError(detail, field=role, code="no_such_file") from None
            array = reference.get("array")
            found += [(_in_real_folder(path, text, fence, role), array) for path in paths]
            if len(found) > MOST_FILES:
                raise _too_many(text, role)
    for path, count in Counter(path for path, _ in found).items():
        if count > 1:
            raise InputError(f"{role} names {shown(path)} twice.", field=role)
    return found
