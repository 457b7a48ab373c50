"""What lets the next run undo a publication that was killed half way.

Beside each output lie, for a while, a private folder `.NAME.assimd-new` with its draft, the file that
it replaces as `.NAME.assimd-old`, and `.NAME.assimd-journal`. The first output's journal is locked
while its run lives, and the others point to it. It has a line for each step:

    "members"       these outputs are being drafted, and nothing has changed
    "replacing"     they are taking their places; whoever finds this puts the old files back
    "done"          all are in place, and only the old files are left to remove
"""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

from dalib.core.errors import InputError, quoted
from dalib.core.machine import of_files
from dalib.files.publishing.disk import flush, is_folder, remove, shown
from dalib.formats.sniffing import checksum_of


class Journal(Protocol):
    """Where a publication hides its files, and how it is cleaned up after."""

    owns_targets: bool  # whatever has a target's name is the work of an earlier try of this run

    def begin(self, targets: Sequence[Path]) -> list[Path]:
        """For each target, a new folder beside it that no other account can enter."""

    def aside(self, target: Path) -> Path:
        """The name for the file that a target replaces."""

    def replacing(self, drafts: Mapping[Path, Path]) -> None:
        """Called before the first target changes."""

    def done(self) -> None:
        """Called after the last."""

    def close(self) -> None:
        """Undo what is half done, and remove all hidden files."""


def beside(path: Path, what: str) -> Path:
    return path.with_name(f".{path.name}.assimd-{what}")


def _note(journal: IO[bytes], entry: dict[str, Any]) -> None:
    line, before = json.dumps(entry).encode() + b"\n", journal.tell()
    try:
        while line:
            line = line[journal.write(line) :]
        os.fsync(journal.fileno())
    except BaseException:  # a run that reports a failure must not count as done
        journal.truncate(before)
        raise


def _entries(path: Path) -> dict[str, Any]:
    """What the journal beside a file says. A line that was cut short does not count."""
    entries: dict[str, Any] = {}
    journal = beside(path, "journal")
    try:
        for line in journal.read_bytes().split(b"\n")[:-1] if journal.is_file() else ():
            entries |= json.loads(line)
        names = entries.get("members", [path.name])
        if not (isinstance(names, list) and names and all(isinstance(n, str) for n in names)):
            raise ValueError
    except FileNotFoundError:
        pass
    except (ValueError, TypeError):
        detail = f"{quoted(journal.name)} is damaged. Check the members beside it, and delete it."
        raise InputError(detail, code="half_analysed") from None
    return entries


def _listed(path: Path) -> list[Path]:
    """The outputs in a journal. Their paths are relative, so that a moved tree mends itself."""
    names = _entries(path).get("members", [path.name])
    return [Path(os.path.normpath(path.parent / name)) for name in names]


def _listing(path: Path, targets: Sequence[Path]) -> dict[str, Any]:
    return {"members": [os.path.relpath(target, path.parent) for target in targets]}


def _is_half_done(entries: Mapping[str, Any]) -> bool:
    return "replacing" in entries and "done" not in entries


def _in_other_hands(path: Path) -> InputError:
    return InputError(f"Another run is replacing {shown(path)} right now.")


def _lock(journal: IO[bytes], path: Path) -> None:
    try:
        fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _in_other_hands(path) from None
    except OSError:  # the file system has no locks
        pass
    if not os.fstat(journal.fileno()).st_nlink:  # it was tidied away before the lock was had
        raise _in_other_hands(path)


def _beyond_mending(target: Path, cause: str) -> InputError:
    return InputError(
        f"A run was stopped while it replaced {shown(target)}, and {cause}. The ensemble may be half "
        "analysed. The files as they were before are in .NAME.assimd-old beside them: put those back "
        "or not, and then remove all .*.assimd-* there.",
        code="half_analysed",
    )


def _undo(first: Path, targets: Sequence[Path]) -> None:
    """A file is touched only if it is, byte for byte, what the run put there."""
    entries, listed = _entries(first), _listed(first)
    checksums = dict(zip(listed, entries["replacing"], strict=True))
    added = {listed[position] for position in entries.get("added", ())}
    author, undone = beside(first, "journal").stat().st_uid, []
    for target in targets:
        old = beside(target, "old")
        if target.is_symlink() or not (target in added or os.path.lexists(old)):
            continue  # its turn had not come
        if not target.exists():
            undone.append(target)
        elif (present := checksum_of(target)) == checksums[target]:
            # In a shared folder, one account's journal must not remove another's file.
            undone += [target] * (target not in added or target.stat().st_uid == author)
        elif target not in added and present != checksum_of(old):
            raise _beyond_mending(target, "it was changed since")
    for target in undone:
        if is_folder(target):  # which no one step can replace
            remove(beside(target, "new"))
            target.rename(beside(target, "new"))
        if target in added:
            target.unlink(missing_ok=True)
        else:
            beside(target, "old").replace(target)
    for folder in {target.parent for target in undone}:
        flush(folder)


def _tidy(targets: Sequence[Path]) -> None:
    for target in targets:
        remove(beside(target, "new"))
        remove(beside(target, "old"))
    for target in reversed(targets):
        remove(beside(target, "journal"))


class FileJournal:
    """The journal of a run that has no job to remember it."""

    owns_targets = False

    def __init__(self) -> None:
        self._targets: list[Path] = []  # those that have their journal
        self._first: IO[bytes] | None = None

    def _open(self, target: Path) -> IO[bytes]:
        try:
            return beside(target, "journal").open("xb", buffering=0)
        except FileExistsError:
            raise _in_other_hands(target) from None

    def begin(self, targets: Sequence[Path]) -> list[Path]:
        targets = [target.parent.resolve() / target.name for target in targets]
        for target in targets:
            _mend(target)
            if os.path.lexists(old := beside(target, "old")):
                raise _beyond_mending(target, f"{quoted(old.name)} has lost its journal")
        everything = [*self._targets, *targets]
        if self._first is None:
            self._first = self._open(everything[0])
            _lock(self._first, everything[0])
            self._targets.append(everything[0])
        _note(self._first, _listing(everything[0], everything))
        for target in everything[len(self._targets) :]:
            with self._open(target) as journal:
                self._targets.append(target)
                _note(journal, _listing(target, everything[:1]))
        for target in targets:
            beside(target, "new").mkdir(0o700)
        return [beside(target, "new") for target in targets]

    def aside(self, target: Path) -> Path:
        return beside(target, "old")

    def replacing(self, drafts: Mapping[Path, Path]) -> None:
        assert self._first is not None
        added = [i for i, target in enumerate(drafts) if not os.path.lexists(target)]
        checksums = of_files(checksum_of, list(drafts.values()))
        _note(self._first, {"replacing": checksums, "added": added})

    def done(self) -> None:
        assert self._first is not None
        _note(self._first, {"done": True})

    def close(self) -> None:
        if self._first is None or self._first.closed:
            return
        with self._first:
            if self._targets and _is_half_done(_entries(self._targets[0])):
                try:
                    _undo(self._targets[0], self._targets)
                except OSError as error:
                    cause = f"it could not undo that ({error.strerror})"
                    raise _beyond_mending(self._targets[0], cause) from None
            with suppress(OSError):  # the outcome stands, and the next run removes what is left
                _tidy(self._targets)


@dataclass(frozen=True)
class Mended:
    was_done: bool
    reappeared: set[Path]  # stores that were between their two renames, and so not found


def _mend(path: Path) -> Mended | None:
    if not beside(path, "journal").exists():
        return None
    first = _listed(path)[0]
    try:
        journal = beside(first, "journal").open("r+b", buffering=0)
    except FileNotFoundError:
        raise _beyond_mending(path, f"the journal beside {shown(first)} is gone") from None
    with journal:
        _lock(journal, path)
        # One whose journal points elsewhere has since become another run's, and one that lacks a
        # journal was not begun. A journal that is empty points to its own file.
        targets = [
            target
            for target in dict.fromkeys([*_listed(first), path])
            if beside(target, "journal").exists()
            and (_listed(target)[0] == first or not _entries(target))
        ]
        entries, absent = _entries(first), [target for target in targets if not target.exists()]
        if _is_half_done(entries):
            _undo(first, targets)
        _tidy(targets)
    return Mended("done" in entries, set(filter(Path.exists, absent)))


def mend(path: Path) -> Mended | None:
    """Undo or finish what a killed run left beside a file. None if it left nothing."""
    return _mend(path.resolve())


def mend_all(paths: Sequence[Path]) -> Iterator[str]:
    """Mend some inputs before any of them is read, and yield a message for each killed run."""
    given = {path.resolve() for path in paths}
    for mended in filter(None, map(mend, paths)):
        outcome = "had replaced all files" if mended.was_done else "was undone"
        yield f"An earlier run was stopped, and {outcome}."
        if mended.reappeared - given:
            raise InputError("A file that was missing is back. Run the command again.")


def refuse_half_analysed(path: Path) -> None:
    """Refuse a file that a killed run left half done, where the reader must not mend it."""
    path = path.resolve()
    if path.name and beside(path, "journal").exists() and _is_half_done(_entries(_listed(path)[0])):
        raise InputError(
            f"{quoted(path.name)} is one of a set of files that a killed run left half done. "
            "`assimd analyse` or `assimd inspect` on it puts them back as they were.",
            code="half_analysed",
        )
