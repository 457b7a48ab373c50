"""Analysed members beside those that were named by path: FOLDER/analysis-JOB/NAME.

These folders are one publication, whose journal is the job. One that is killed runs again, and once
it is over, `tidy` leaves all of its folders or none.
"""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from dalib import DalibError, InputError
from dalib.files.labelled import MEMBERS
from dalib.files.publishing.disk import copy_all_permissions, copy_permissions, remove, shown
from dalib.files.publishing.publisher import Publication
from workers.faults import Fault
from workers.paths.inputs import refuse_changed
from workers.paths.roots import changed, pinned
from workers.store.directory import new_id
from workers.store.jobs import InputFile, StoredJob


def members_by_path(job: StoredJob) -> list[InputFile]:
    """The background's files, if all were named so."""
    files = [file for file in job.record.get("files", ()) if file["field"] in MEMBERS]
    return files if all("path" in file for file in files) else []


def _name(job: StoredJob) -> str:
    return f"analysis-{job.id}"


def _folders(job: StoredJob) -> list[Path]:
    return list(dict.fromkeys(Path(file["path"]).parent for file in members_by_path(job)))


def targets_of(job: StoredJob) -> list[Path]:
    paths = [Path(file["path"]) for file in members_by_path(job)]
    return [path.parent / _name(job) / path.name for path in paths]


def refuse_taken(job: StoredJob) -> None:
    """Refuse a new job whose folders exist: an idempotency key can give it a deleted job's id."""
    for target in (folder / _name(job) for folder in _folders(job)):
        if os.path.lexists(target):
            detail = f"{shown(target)} holds an earlier job's analysis. Use a new Idempotency-Key."
            raise InputError(detail, field="background", code="idempotency_key_reused")


def refuse_unwritable(job: StoredJob) -> None:
    for folder in _folders(job):
        if not os.access(folder, os.W_OK | os.X_OK):
            detail = f"The analysis goes beside the members, but the server cannot write to {shown(folder)}."
            raise InputError(detail, field="background", code="not_writable")


def _is_ours(folder: Path) -> bool:
    with TemporaryFile(dir=folder) as probe:  # NFS may know the worker by another id
        return os.fstat(probe.fileno()).st_uid == folder.stat().st_uid


@contextmanager
def _private(folder: Path, held: Path, name: str) -> Iterator[Path]:
    """Yield a new folder, unless the user has swapped it for one that is theirs or not empty."""
    (held / name).mkdir(0o700)
    with pinned(folder / name, folder, "background") as private:
        with suppress(PermissionError):
            private.chmod(0o700)
        if any(private.iterdir()) or not _is_ours(private):
            raise changed(folder, "background")
        yield private


def hidden_name(job: StoredJob) -> str:
    """Return a new name for a folder beside the members, which `tidy` will remove."""
    return f".{_name(job)}-{new_id()}"


@contextmanager
def shared_drafts(job: StoredJob, hidden: str, create: bool = False) -> Iterator[list[Path]]:
    """Yield a name for each member's file, in hidden folders that all of a job's tiles write to.

    The user can swap such a folder for another of the server's, which has no file of that name.
    """
    with ExitStack() as pins:
        private = {}
        for folder in _folders(job):
            if create:
                held = pins.enter_context(pinned(folder, folder, "background"))
                private[folder] = pins.enter_context(_private(folder, held, hidden))
            else:
                private[folder] = pins.enter_context(pinned(folder / hidden, folder, "background"))
                if not _is_ours(private[folder]):
                    raise changed(folder, "background")
        parents = (Path(file["path"]).parent for file in members_by_path(job))
        yield [private[parent] / f"{hidden}-{i}" for i, parent in enumerate(parents)]


def remove_emptied(job: StoredJob, hidden: str) -> None:
    for held in _each_pinned(job):
        with suppress(OSError):
            (held / hidden).rmdir()


class _JobJournal:
    """The user can write to these folders, so nothing that lies there says what is to be undone.

    A try that was overtaken may still be at work, and so each has hidden names of its own.
    """

    owns_targets = True  # see `refuse_taken`

    def __init__(self, job: StoredJob, folders: Mapping[Path, Path], pins: ExitStack) -> None:
        self._job, self._folders, self._pins = job, folders, pins
        self._hidden = hidden_name(job)

    def begin(self, targets: Sequence[Path]) -> list[Path]:
        private = (_private(self._folders[t.parent], t.parent, self._hidden) for t in targets)
        return list(map(self._pins.enter_context, private))

    def aside(self, target: Path) -> Path:
        return target.with_name(f"{self._hidden}.old")

    def replacing(self, drafts: Mapping[Path, Path]) -> None:
        if self._job.is_over():
            raise Fault(409, "cancelled", "The job ended before its members were published.")

    def done(self) -> None:
        for held in self._folders:
            with suppress(OSError):
                (held / self._hidden).rmdir()

    def close(self) -> None:
        """What is half done is left to `tidy`, since another try may yet succeed."""


@contextmanager
def space_for(job: StoredJob) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not members_by_path(job):
            raise
        detail = f"The analysis found no space beside the members, as in {shown(_folders(job)[0])}."
        raise Fault(507, "disk_full", detail) from None


@contextmanager
def writing(job: StoredJob, members: Sequence[Path]) -> Iterator[list[Path]]:
    """Names to write the members to. They appear if the block succeeds, and no input has changed."""
    paths = [Path(file["path"]) for file in members_by_path(job)]
    inputs = [Path(file["path"]) for file in job.record["files"] if "path" in file]
    with ExitStack() as pins, ExitStack() as publishing:
        held = {pins.enter_context(pinned(f, f, "background")): f for f in _folders(job)}
        journal = _JobJournal(job, held, pins)
        publication = Publication(inputs, journal=journal, fsync=job.directory.fsync)
        with space_for(job):
            made = publishing.enter_context(publication).drafts([f / _name(job) for f in held])
            for draft in made:
                draft.mkdir()
        drafts = dict(zip(held.values(), made, strict=True))
        yield (targets := [drafts[path.parent] / path.name for path in paths])
        for original, copy in zip(members, targets, strict=True):
            copy_all_permissions(original, copy)
        for original, copy in zip(held, made, strict=True):
            copy_permissions(original, copy)
        refuse_changed(job, job.record["files"])
        with space_for(job):
            publishing.close()


def _each_pinned(job: StoredJob) -> Iterator[Path]:
    """Yield one folder at a time, since there may be more than a process can hold open."""
    for folder in _folders(job):
        with suppress(DalibError, OSError), pinned(folder, folder, None) as held:
            yield held


def tidy(job: StoredJob, outcome: Mapping[str, object] | None) -> None:
    """Once the job is over, remove what its tries have hidden, and what a failed one has published.

    Results are touched only while a hidden folder shows that a try had not been tidied after.
    """
    status, was_untidy = outcome and outcome["status"], False
    for held in _each_pinned(job):
        for leftover in list(held.glob(f".{_name(job)}-*")):
            was_untidy = True
            with suppress(OSError):
                if status == "succeeded" and leftover.suffix == ".old":  # a late try's doing
                    leftover.rename(held / _name(job))
            with suppress(OSError):
                remove(leftover)
    if was_untidy and status in ("failed", "cancelled"):
        for held in _each_pinned(job):
            with suppress(OSError):
                remove(held / _name(job))
