"""A job's files as a step reads them: those that were sent, and those that were named by path."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from dalib import InputError
from dalib.core.mapped import allow_many_files
from dalib.files.inputs import Source
from dalib.files.labelled import MEMBERS
from dalib.files.publishing.disk import refuse_in_use, shown
from dalib.files.publishing.journal import refuse_half_analysed
from dalib.files.receipts import assimilated_by_receipt
from workers.paths.roots import AllowedRoots, changed, pinned, state_of
from workers.store.jobs import InputFile, StoredJob


def _unchanged(file: InputFile, roots: AllowedRoots, stack: ExitStack) -> Path:
    path, field = file["path"], file["field"]
    real = roots.resolved(Path(path), path, field)
    if not os.path.exists(real):  # noqa: PTH110  (which raises nothing)
        detail = f"{shown(path)} is gone, or this worker cannot see it."
        raise InputError(detail, field=field, code="file_changed")
    held = stack.enter_context(pinned(real, path, field))
    if state_of(held)[0] != file["state"]:
        raise changed(path, field)
    return held


def refuse_changed(job: StoredJob, files: Sequence[InputFile]) -> None:
    if named := [file for file in files if "path" in file]:
        roots = AllowedRoots.of_user(job.directory, job.owner, named[0]["field"])
        for file in named:
            with ExitStack() as stack:
                _unchanged(file, roots, stack)


@contextmanager
def opened(
    job: StoredJob, files: Sequence[InputFile], is_tile: bool = False
) -> Iterator[list[Source]]:
    """Yield the files as sources. One that changes is refused, whatever error that has caused.

    What changes while a tile succeeds is refused by the step after it.
    """
    sources, roots = [], None
    with ExitStack() as stack:
        for file in files:
            if "path" in file:
                allow_many_files()
                roots = roots or AllowedRoots.of_user(job.directory, job.owner, file["field"])
                path = _unchanged(file, roots, stack)
                if not is_tile:
                    refuse_half_analysed(path)
            else:
                path = job.folder / file["stored"]
            about = file["field"], file["name"], file["format"]
            sources.append(Source(*about, path, file["array"], file.get("assimilated", "")))
        try:
            yield sources
        except Exception:
            refuse_changed(job, files)
            raise
        if not is_tile:
            refuse_changed(job, files)


def with_receipts(sources: list[Source], members: Sequence[InputFile]) -> list[Source]:
    """Add the receipts of the members that were named by path, and refuse any that is in use."""
    refuse_in_use(Path(file["path"]) for file in members)
    return [
        replace(source, assimilated=assimilated_by_receipt(source.content))
        if members and source.field in MEMBERS
        else source
        for source in sources
    ]
