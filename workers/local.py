"""Run a job in this process, with no server: the same intake, steps and files as a worker's."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from workers import intake
from workers.formats.multipart import Part
from workers.kinds.steps import run_step
from workers.settings import Settings
from workers.store.directory import DataDirectory, Scratch, new_id
from workers.store.jobs import Job
from workers.store.keys import LOCAL_USER


@contextmanager
def run_locally(
    kind: str,
    files: Sequence[tuple[str, Path]],
    spec: str | None,
    settings: Settings,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[Job]:
    """The job, which has succeeded. Its files last until the block is left."""
    with tempfile.TemporaryDirectory(prefix="assimd-") as folder:
        directory = DataDirectory.open(Path(folder))
        scratch = Scratch(directory.root / "tmp" / new_id())
        body = scratch.new_folder() / "body"
        body.touch()
        parts = tuple(Part(field, path.name, path.resolve()) for field, path in files)
        envelope = intake.Envelope(kind, body, "", spec, LOCAL_USER, parts=parts)
        submission = intake.unpack(envelope, scratch.new_folder(), directory, settings)
        intake.admit(kind, submission, settings)
        job = Job(directory, new_id(), submission.record(kind, LOCAL_USER.name, None))
        directory.publish(submission.bundle.write(job.record).folder, job.folder)
        started_at = time.time()
        while steps := job.pending_steps():
            for done, step in enumerate(steps, 1):
                run_step(job, step, settings, scratch, started_at)
                if len(steps) > 1:
                    progress(done / len(steps))
        yield job
