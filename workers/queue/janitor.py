"""Mends what crashes leave: rebuilds Redis, queues lost tasks again, removes old jobs and files."""

import logging
import time
from contextlib import suppress

from workers.queue.ledger import HEARTBEAT, Ledger
from workers.queue.scheduler import Lease, split_task
from workers.store.directory import ID, is_there
from workers.store.jobs import StoredJob
from workers.store.stored import Dataset

log = logging.getLogger("assimd.janitor")

_INDEX = 2  # the version of what Redis holds
_SILENT_ROUNDS = 20  # after which a process counts as dead
_STARVED_ROUNDS = 3  # after which a task is tried in the quick lane
_DOWNLOAD_SECONDS = 600  # how long an encoded result is kept after it was last asked for


class Janitor:
    """Something counts as lost when two rounds in a row find it so: one may catch it on its way."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._suspects: set[str] = set()
        self._silences: dict[str, int] = {}  # rounds, for each scratch folder
        self._starved: dict[str, int] = {}  # rounds, for each task

    def is_current(self) -> bool:
        """Whether Redis was filled from the directory since it last started or was emptied."""
        space = self._ledger.space
        return space.redis.get(space.key("indexed")) == self._run_id()

    def _run_id(self) -> bytes:
        return f"{_INDEX} {self._ledger.space.redis.info('server')['run_id']}".encode()

    def round(self) -> None:
        if not self.is_current():
            self._rebuild()
        self._suspects = self._requeue_lost_tasks() | self._revive_jobs()
        self._relieve_starved()
        self._expire()
        self._sweep()

    def _rebuild(self) -> None:
        ledger, space, run_id = self._ledger, self._ledger.space, self._run_id()
        # The marker is renamed into place, which fails if Redis was emptied again meanwhile.
        space.redis.set(space.key("indexing"), run_id)
        pipe, count = space.redis.pipeline(transaction=False), 0
        for count, job in enumerate(StoredJob.all(ledger.directory), 1):
            outcome = job.outcome()
            ledger.index.add(job, outcome, pipe)
            if outcome is None or count % 200 == 0:
                pipe.execute()
            if outcome is None or is_there(job.work):
                ledger.advance(job)
        for dataset in Dataset.all(ledger.directory):
            ledger.index.add_dataset(dataset.owner, dataset.id, dataset.record["bytes"], pipe)
        for series in ledger.series.all():
            ledger.series.count(series, series.claims())
        pipe.rename(space.key("indexing"), space.key("indexed")).execute()
        log.info("indexed the data directory", extra={"jobs": count})

    def _requeue_lost_tasks(self) -> set[str]:
        ledger = self._ledger
        unaccounted = ledger.scheduler.unaccounted()
        for task in unaccounted.keys() & self._suspects:
            lane, owner = unaccounted[task]
            job_id, step = split_task(task)
            log.warning("task lost its worker", extra={"job_id": job_id, "step": step})
            ledger.scheduler.erase(task, lane)
            if job := StoredJob.find(ledger.directory, job_id):
                ledger.advance(job, Lease(ledger.space, task))
            else:
                ledger.scheduler.dispatch(owner, Lease(ledger.space, task))
        return unaccounted.keys() - self._suspects

    def _revive_jobs(self) -> set[str]:
        """Queue the jobs that have not ended and have no task, nor an earlier cycle to wait for."""
        ledger, idle = self._ledger, set()
        active, held = list(ledger.scheduler.active()), ledger.series.held()
        for owner in ledger.index.owners():
            if unfinished := ledger.index.open_jobs(owner):
                ledger.scheduler.dispatch(owner)  # there may be more workers than before
                unfinished -= {job for job, awaited in held.items() if awaited in unfinished}
                tasks = active + ledger.scheduler.waiting(owner)
                unfinished -= {split_task(task)[0] for task in tasks}
            for job_id in unfinished & self._suspects:
                if job := StoredJob.find(ledger.directory, job_id):
                    ledger.advance(job)
                else:
                    ledger.index.forget(job_id, owner)
            idle |= unfinished - self._suspects
        return idle

    def _relieve_starved(self) -> None:
        """Try in the quick lane what waits behind other users' tasks that cannot be paused."""
        index, scheduler = self._ledger.index, self._ledger.scheduler
        starved = scheduler.starved()
        self._starved = {task: self._starved.get(task, 0) + 1 for task in starved}
        for task, rounds in self._starved.items():
            is_due = rounds > _STARVED_ROUNDS and not index.live(split_task(task)[0])["slow"]
            if is_due and scheduler.is_quick_lane_free():
                scheduler.move_to_quick_lane(task, starved[task])

    def _expire(self) -> None:
        ledger, now = self._ledger, time.time()
        oldest = now - ledger.settings.retention_days * 86400
        for job_id, owner in ledger.index.ended_before(oldest, 500):
            ledger.scratch.discard(ledger.directory.root / "jobs" / job_id)
            ledger.index.forget(job_id, owner)
        for path in ledger.scratch.folder.glob("*.download"):
            with suppress(FileNotFoundError):
                if now - path.stat().st_mtime > _DOWNLOAD_SECONDS:
                    path.unlink()

    def _sweep(self) -> None:
        """Remove the drafts of dead processes. Rounds count, so a Redis that is away kills nobody."""
        scratch = self._ledger.scratch
        names = (path.name for path in scratch.folder.parent.iterdir() if path != scratch.folder)
        others = list(filter(ID.fullmatch, names))  # anything else was put there by a user
        quiet = self._ledger.space.absent(HEARTBEAT, others)
        self._silences = {name: self._silences.get(name, 0) + 1 for name in quiet}
        for name, rounds in self._silences.items():
            if rounds > _SILENT_ROUNDS:
                scratch.discard(scratch.folder.with_name(name))
