"""A job's steps one by one, as a worker's child runs them."""

import json
import time

from tests.support.server import npz
from workers import intake
from workers.kinds.steps import run_step
from workers.store.directory import DataDirectory, Scratch, new_id
from workers.store.jobs import StoredJob
from workers.store.stored import Quota
from workers.store.users import LOCAL_USER


def stored_analysis(folder, spec, arrays, settings, kind="analysis"):
    """The job, and a function that runs its next step and says whether there was one."""
    directory = DataDirectory.open(folder)
    scratch = Scratch(directory.root / "tmp" / new_id())
    (body := scratch.new_folder() / "body").write_bytes(
        npz(spec, **arrays) if arrays else json.dumps(spec).encode()
    )
    envelope = intake.Envelope(kind, body, "", None, LOCAL_USER, directory)
    submission = intake.unpack(envelope, scratch.new_folder(), Quota(settings, 0))
    intake.admit(kind, submission, settings)
    job = StoredJob(directory, new_id(), submission.record(kind, LOCAL_USER.name, None))
    directory.publish(submission.bundle.write(job.record).folder, job.folder)

    def step():
        pending = job.pending_steps()
        for name in pending[:1]:
            run_step(job, name, settings, scratch, time.time())
        return bool(pending)

    return job, step
