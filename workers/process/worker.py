"""The RQ worker. It keeps one warm child, which does the computing, and watches over it."""

import logging
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Any

from redis import RedisError
from rq import SimpleWorker
from rq.serializers import JSONSerializer
from rq.worker import WorkerStatus
from rq.worker_registration import clean_worker_registry

from workers.faults import Fault
from workers.process.child import Child, ChildDied
from workers.process.logs import start_logging
from workers.process.spawning import follow_parent
from workers.queue.ledger import Ledger
from workers.queue.scheduler import QUICK, split_task
from workers.settings import Settings
from workers.store.directory import DataDirectory, Scratch
from workers.store.jobs import Job

log = logging.getLogger("assimd.worker")

MAX_TRIES = 5
QUICK_SECONDS = 3  # a job that looked small and runs longer starts again in the main lane


class _Interrupted(Exception):
    """The step is to stop, through no fault of its own."""


class Worker(SimpleWorker):
    max_connection_wait_time = 1.0

    def __init__(self, ledger: Ledger, lane: str) -> None:
        self._ledger, self._lane = ledger, lane
        self._child: Child | None = None
        self._about: dict[str, Any] = {}
        self._task: str | None = None
        self._last_beat = 0.0
        self._stop_by = float("inf")
        queue = ledger.scheduler.queues[lane]
        super().__init__([queue], connection=ledger.space.redis, serializer=JSONSerializer)

    @property
    def dequeue_timeout(self) -> int:
        return 1  # so that heartbeats go on while the queue is empty

    def subscribe(self) -> None:
        """RQ's commands are not needed: a job is stopped through the data directory."""

    def run_maintenance_tasks(self) -> None:
        """RQ's own sweep would import callbacks that Redis names. The janitor does that work."""
        clean_worker_registry(self.queues[0])
        self.last_cleaned_at = self.last_heartbeat  # type: ignore[assignment]

    def warm_child(self) -> Child:
        if self._child is None or not self._child.alive:
            self._ledger.scratch.clear()
            self._child = Child(self._ledger.settings)
            self._about = self._child.call("workers.kinds.steps:warm_up", self._lane, limited=False)
            self._last_beat = 0.0
        return self._child

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if self._task is None and not self._stop_requested:
            self.warm_child()
        if time.monotonic() - self._last_beat < 1:
            return
        self._last_beat = time.monotonic()
        with suppress(RedisError):  # work goes on while Redis is away
            super().heartbeat(30)
            about = {"host": socket.gethostname(), "pid": os.getpid(), "task": self._task}
            self._ledger.scheduler.announce(self.name, self._lane, about | self._about)
            if self._task is not None:
                self._ledger.scheduler.lease(self._task, renew=True)

    def request_stop(self, signum: int, frame: Any) -> None:
        """SIGTERM lets the running step finish, within a time. SIGINT hands it back at once."""
        grace = self._ledger.settings.drain_seconds if signum == signal.SIGTERM else 0
        self._stop_by = min(self._stop_by, time.monotonic() + grace)
        if not self._stop_requested:
            self._stop_requested = True
            if self._task is None:
                raise SystemExit

    def teardown(self) -> None:
        self._stop_requested = True
        if self._child is not None:
            self._child.kill()
        with suppress(RedisError):
            self._ledger.scheduler.announce(self.name, self._lane, {}, seconds=-2)
            super().teardown()

    def execute_job(self, job: Any, queue: Any) -> None:
        self._task = task = job.id
        scheduler = self._ledger.scheduler
        try:
            scheduler.erase(task, self._lane)
            stored = Job.find(self._ledger.directory, split_task(task)[0])
            if stored is None:
                scheduler.dispatch(scheduler.active().get(task, ["", ""])[1], task)
            elif scheduler.lease(task):
                self.set_state(WorkerStatus.BUSY)
                if split_task(task)[1] in stored.pending_steps():
                    self._attempt(stored, task)
                self._ledger.advance(stored, task)
        except (RedisError, OSError) as error:
            # The lease runs out, and the janitor takes the job on from what the disk says.
            log.warning("task left unsettled", extra={"task": task, "error": str(error)})
        finally:
            self._task = None

    def _attempt(self, job: Job, task: str) -> None:
        ledger, step, began = self._ledger, split_task(task)[1], time.monotonic()
        tries, started_at = ledger.index.started(job.id, step)
        fields = {"job_id": job.id, "step": step, "request_id": job.record.get("request_id")}
        try:
            if tries > MAX_TRIES:
                raise Fault(
                    500,
                    "worker_crashed",
                    f"The worker died each of the {MAX_TRIES} times that it ran this job. The "
                    "usual cause is the system ending it for lack of memory.",
                )
            self.warm_child().call(
                "workers.kinds.steps:run_step", job, step, ledger.settings, ledger.scratch, started_at,
                watch=lambda progress: self._watch(job, task, progress, began),
            )  # fmt: skip
            log.info("step done", extra=fields | {"seconds": round(time.monotonic() - began, 4)})
        except _Interrupted:
            ledger.index.refund_try(job.id, step)
        except ChildDied as death:
            log.warning("child died", extra=fields | {"error": str(death), "tries": tries})
        except Fault as fault:
            log.info("job failed", extra=fields | {"code": fault.code})
            job.abort(ledger.scratch, "failed", started_at, fault)

    def _watch(self, job: Job, task: str, progress: float, began: float) -> None:
        if job.is_over() or time.monotonic() > self._stop_by:
            raise _Interrupted
        self.heartbeat()
        with suppress(RedisError):
            if self._lane == QUICK and time.monotonic() - began > QUICK_SECONDS:
                self._ledger.index.note(job.id, {"slow": 1})
                raise _Interrupted
            if progress:
                self._ledger.index.note(job.id, {f"at {task}": progress})


def main(lane: str) -> None:
    follow_parent()
    settings = Settings.handed_over()
    start_logging(settings)
    directory = DataDirectory.open(settings.data_dir, settings.fsync, create=False)
    with Scratch.claim(directory) as scratch:
        try:
            Worker(Ledger(settings, directory, scratch), lane).work(logging_level="ERROR")
        except RedisError as error:
            log.warning("Redis does not answer", extra={"error": str(error)})
            raise SystemExit(1) from None


if __name__ == "__main__":
    main(sys.argv[1])
