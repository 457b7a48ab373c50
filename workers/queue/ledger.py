"""The life of a job, kept in step between the data directory and Redis."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from redis import RedisError

from workers.faults import over_limit
from workers.paths.results import members_by_path, tidy
from workers.queue.connection import Space
from workers.queue.index import Index, SeriesIndex
from workers.queue.scheduler import LEASE_SECONDS, Lease, Scheduler
from workers.settings import Settings
from workers.store.directory import DataDirectory, Scratch, is_there, new_id
from workers.store.jobs import GATHER, START, StoredJob, part_step
from workers.store.series import StoredSeries
from workers.store.stored import Quota

HEARTBEAT = "pulse"  # in Redis, the kind of key that shows a process to be alive


class Ledger:
    def __init__(self, settings: Settings, directory: DataDirectory, scratch: Scratch) -> None:
        assert settings.redis_url
        self.settings, self.directory, self.scratch = settings, directory, scratch
        self.space = Space.connect(settings.redis_url, directory)
        self.index = Index(self.space)
        self.series = SeriesIndex(self.space, self.index, directory, scratch)
        self.scheduler = Scheduler(self.space, settings.max_running_jobs)

    @classmethod
    @contextmanager
    def open(cls, settings: Settings, create: bool) -> Iterator["Ledger"]:
        """Its scratch folder lasts as long as this process sends heartbeats."""
        directory = DataDirectory.open(settings.data_dir, settings.fsync, create)
        ledger = cls(settings, directory, Scratch(directory.root / "tmp" / new_id()))
        stop = threading.Event()
        threading.Thread(target=ledger._send_heartbeats, args=[stop], daemon=True).start()
        try:
            yield ledger
        finally:
            stop.set()
            ledger.scratch.clear()

    def _send_heartbeats(self, stop: threading.Event) -> None:
        key = self.space.key(HEARTBEAT, self.scratch.folder.name)
        while not stop.wait(LEASE_SECONDS / 3):
            with suppress(RedisError):
                self.space.redis.set(key, 1, ex=LEASE_SECONDS)

    def quota(self, owner: str, jobs: int) -> Quota:
        """What a user may still store. Raises if they may not queue so many more jobs."""
        queued, stored = self.index.usage(owner)
        if jobs and queued + jobs > self.settings.max_queued_jobs:
            what = f"This would make {queued + jobs} of your jobs queued or running"
            raise over_limit(self.settings, "max_queued_jobs", what, 429)
        return Quota(self.settings, stored)

    def submit(self, job: StoredJob, draft: Path) -> bool:
        """Make a drafted job real. False if there is one with its id."""
        # Entered first, so that a crash leaves an entry without a job, which the janitor drops,
        # and never a job that nobody looks for.
        self.index.add(job)
        if not self.directory.publish(draft, job.folder):
            if other := StoredJob.find(self.directory, job.id):
                self.index.add(other, other.outcome())
            return False
        with suppress(RedisError):  # it is on disk now, and will be queued when Redis is back
            if not self.series.holds(job):
                self.scheduler.offer(job, [START])
        return True

    def advance(self, job: StoredJob, finished: Lease | None = None) -> None:
        """Queue what the job needs next, going by the disk, or record that it has ended."""
        steps = job.pending_steps()
        if not steps:
            self.settle(job)
            self.scheduler.dispatch(job.owner, finished)
            return
        if steps == [START] and self.series.holds(job):
            steps = []
        elif parts := job.count_parts():
            done = parts if steps == [GATHER] else parts - len(steps)
            task = finished.task if finished else ""
            step = task.removeprefix(f"{job.id}-")
            ended = () if step in steps else (f"at {task}",)
            self.index.note(job.id, {"parts": parts, "done": done}, ended)
            # After one part of many, the others are queued already.
            if step.startswith("part") and steps != [GATHER]:
                steps = [step] if step in steps else []
        self.scheduler.offer(job, steps, finished, slow=self.index.live(job.id)["slow"])

    def end_turn(self, job: StoredJob, step: str, seconds: float, started_at: float) -> None:
        """Note that a step has paused. That costs it no try, but the time of its turns adds up."""
        self.index.refund_try(job.id, step)
        if (total := self.index.add_seconds(job.id, step, seconds)) > self.settings.max_job_seconds:
            what = f"The job ran for {total:.1f} s"
            fault = over_limit(self.settings, "max_job_seconds", what, 422)
            job.abort(self.scratch, "failed", started_at, fault)

    def settle(self, job: StoredJob) -> None:
        outcome = job.outcome()
        if job.is_over():
            tidy(job, outcome := outcome or job.outcome())
            self._release(job)
        if outcome is None:
            if not is_there(job.folder):
                self.index.forget(job.id, job.owner)
            return
        self.index.ended(job, outcome)
        if is_there(job.work):
            self.scheduler.withdraw(job, map(part_step, range(job.count_parts() + 1)))
            self.scratch.discard(job.work)

    def _release(self, job: StoredJob) -> None:
        for waiting in self.series.settle(job):
            if other := StoredJob.find(self.directory, waiting):
                self.advance(other)

    def cancel(self, job: StoredJob) -> None:
        """End the job. Its workers see that within a tenth of a second and kill their children."""
        if not job.is_over():
            job.abort(self.scratch, "cancelled", self.index.live(job.id)["started_at"], None)
            self.scheduler.withdraw(job, [START, GATHER])
            self.settle(job)

    def delete(self, job: StoredJob) -> None:
        self.scheduler.withdraw(job, [START, GATHER, *map(part_step, range(job.count_parts()))])
        self.series.settle(job)  # its cycle outlives it
        if members_by_path(job) and not job.is_over():  # so that no try publishes them any more
            with suppress(OSError):
                job.abort(self.scratch, "cancelled", None, None)
        outcome = job.outcome()
        self.scratch.discard(job.folder)
        tidy(job, outcome)
        self.index.forget(job.id, job.owner)
        self._release(job)

    def remove_analysis(self, job: StoredJob) -> None:
        if outcome := job.remove_analysis(self.scratch):
            self.index.set_size(job.owner, job.id, job.record["bytes"] + outcome["bytes"])

    def delete_series(self, series: StoredSeries) -> None:
        for claim in series.claims():  # the latest first, so that none is released
            if claim.outcome() is None and (job := claim.find_job()):
                self.cancel(job)
        self.series.remove(series)
