"""The files of an analysis job: those that it reads, and those that are made of its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dalib import UnsupportedError
from dalib.files.given import Given, Source
from dalib.formats.members import MEMBER_FORMATS
from workers.kinds import table
from workers.paths.inputs import opened
from workers.settings import Settings
from workers.store.jobs import Job

if TYPE_CHECKING:
    from dalib.files.contents import Contents


def given_of(job: Job, sources: list[Source]) -> Given:
    record = job.record
    flags = record["has_spec"], record["seed_drawn"]
    return Given(job.inputs.arrays, record["spec"], sources, record.get("notices", []), *flags)


def contents_of(job: Job, sources: list[Source], settings: Settings) -> "Contents":
    from dalib.files.contents import read_contents  # this keeps xarray out of the gateway

    return read_contents(given_of(job, sources), settings.limits)


@contextmanager
def reopened(job: Job, settings: Settings) -> Iterator["Contents | None"]:
    """The members' files of a job that succeeded, if it had any."""
    with opened(job, [f for f in job.record["files"] if f["format"] in MEMBER_FORMATS]) as sources:
        yield contents_of(job, sources, settings) if "layout" in job.result.document else None


def encode(job: Job, result_format: str, target: Path, settings: Settings) -> None:
    from dalib.files.feedback import FEEDBACK_WRITERS
    from dalib.files.outputs import WRITERS

    record = job.finished()
    if result_format in FEEDBACK_WRITERS:
        columns = table.load(job.view.folder) if record.view else {}
        FEEDBACK_WRITERS[result_format](record, columns, target)
        return
    if "written" in record.document["provenance"] and result_format != "summary":
        detail = (
            "This job wrote its members beside those that it read. provenance.written lists them."
        )
        raise UnsupportedError(detail, field="format")
    with reopened(job, settings) as contents:
        WRITERS[result_format](record, contents, target)
