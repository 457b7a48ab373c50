"""The RQ worker. It keeps one warm child, which does the computing, and watches over it."""

import logging
import math
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Any

from redis import RedisError
from rq import SimpleWorker
from rq.serializers import JSONSerializer
from rq.worker import WorkerStatus
from rq.worker_registration import clean_worker_registry

from workers.faults import PAUSED, Fault
from workers.process.child import Child, ChildDied
from workers.process.spawning import begin_process
from workers.queue.ledger import Ledger
from workers.queue.scheduler import MAIN, QUICK, Lease, split_task
from workers.settings import Settings, pools, with_shares
from workers.store.jobs import START, StoredJob

log = logging.getLogger("assimd.worker")

MAX_TRIES = 5
QUICK_SECONDS = 3  # a task that runs longer in the quick lane starts again in the main lane
_CRASHED = (
    f"The worker died each of the {MAX_TRIES} times that it ran this job. The usual cause is the "
    "system ending it for lack of memory."
)


class _Interrupted(Exception):
    """The step is to stop, through no fault of its own."""


class Worker(SimpleWorker):
    max_connection_wait_time = 1.0

    def __init__(self, ledger: Ledger, lane: str) -> None:
        self._ledger, self._lane = ledger, lane
        self._child: Child | None = None
        self._about: dict[str, Any] = {}
        self._lease: Lease | None = None
        self._last_beat = 0.0
        self._stop_by = math.inf
        queue = ledger.scheduler.queues[lane]
        super().__init__([queue], connection=ledger.space.redis, serializer=JSONSerializer)

    @property
    def dequeue_timeout(self) -> int:
        return 1  # so that heartbeats go on while the queue is empty

    def subscribe(self) -> None:
        """RQ's commands are not needed: a job is stopped through the data directory."""

    def check_for_suspension(self, burst: bool) -> None:
        """`rq suspend` stops all RQ workers of a Redis, and is meant for another program's."""

    def dequeue_job_and_maintain_ttl(self, *arguments: Any, **options: Any) -> Any:
        """RQ would end the worker if Redis is away at the wrong moment, and lose the warm child."""
        while True:
            try:
                return super().dequeue_job_and_maintain_ttl(*arguments, **options)
            except RedisError as error:
                log.warning("Redis cannot be used", extra={"error": str(error)})
                time.sleep(self.max_connection_wait_time)

    def run_maintenance_tasks(self) -> None:
        """RQ's own sweep would import callbacks that Redis names. The janitor does that work."""
        with suppress(RedisError):
            clean_worker_registry(self.queues[0])
        self.last_cleaned_at = self.last_heartbeat  # type: ignore[assignment]

    def warm_child(self) -> Child:
        if self._child is None or not self._child.alive:
            self._ledger.scratch.clear()
            self._child = Child(self._ledger.settings)
            self._about = self._child.call(
                "workers.kinds.steps:warm_up", self._lane, watch=self._while_warming
            )
            self._about["pools"], self._last_beat = pools(), 0.0
        return self._child

    def _while_warming(self, _: float) -> None:
        if self._lease is not None:
            self.heartbeat()

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if self._lease is None and not self._stop_requested:
            self.warm_child()
        if time.monotonic() - self._last_beat < 1:
            return
        with suppress(RedisError):  # work goes on while Redis is away
            if self._lease is not None:
                self._lease.hold()
            super().heartbeat(30)
            task = self._lease.task if self._lease else None
            about = {"host": socket.gethostname(), "pid": os.getpid(), "task": task} | self._about
            self._ledger.scheduler.announce(self.name, self._lane, about)
        self._last_beat = time.monotonic()

    def _settings(self) -> Settings:
        """The settings with this worker's shares. Others of its machine may have started apart."""
        workers = [worker for worker in self._ledger.scheduler.workers() if worker["lane"] == MAIN]
        return with_shares(self._ledger.settings, [worker.get("pools", {}) for worker in workers])

    def request_stop(self, signum: int, frame: Any) -> None:
        """SIGTERM lets the running step finish, within a time. SIGINT hands it back at once."""
        grace = self._ledger.settings.drain_seconds if signum == signal.SIGTERM else 0
        self._stop_by = min(self._stop_by, time.monotonic() + grace)
        if not self._stop_requested:
            self._stop_requested = True
            if self._lease is None:
                raise SystemExit

    def teardown(self) -> None:
        self._stop_requested = True
        if self._child is not None:
            self._child.kill()
        with suppress(RedisError):
            self._ledger.scheduler.announce(self.name, self._lane, {}, seconds=-2)
            super().teardown()

    def execute_job(self, job: Any, queue: Any) -> None:
        ledger, (job_id, step) = self._ledger, split_task(job.id)
        self._lease = lease = Lease(ledger.space, job.id)
        try:
            ledger.scheduler.erase(lease.task, self._lane)
            if not lease.hold():
                return
            if (stored := StoredJob.find(ledger.directory, job_id)) is None:
                owner = ledger.scheduler.active().get(lease.task, ["", ""])[1]
                ledger.scheduler.dispatch(owner, lease)
                return
            self.set_state(WorkerStatus.BUSY)
            is_due = step in stored.pending_steps()
            if is_due and not (step == START and ledger.series.holds(stored)):
                self._attempt(stored, lease)
            ledger.advance(stored, lease)
        except (RedisError, OSError) as error:
            # The lease runs out, and the janitor takes the job on from what the disk says.
            log.warning("task left unsettled", extra={"task": lease.task, "error": str(error)})
        finally:
            self._lease = None

    def _attempt(self, job: StoredJob, lease: Lease) -> None:
        ledger, step, began = self._ledger, split_task(lease.task)[1], time.monotonic()
        (tries, started_at), settings = ledger.index.started(job.id, step), self._settings()
        fields = {"job_id": job.id, "step": step, "request_id": job.record.get("request_id")}
        try:
            if tries > MAX_TRIES:
                raise Fault(500, "worker_crashed", _CRASHED)
            arguments = job, step, settings, ledger.scratch, started_at
            child = self.warm_child()
            watch = partial(self._watch, job, lease, child)
            child.call("workers.kinds.steps:run_step", *arguments, watch=watch, limits=settings)
            log.info("step done", extra=fields | {"seconds": round(time.monotonic() - began, 4)})
        except _Interrupted:
            ledger.index.refund_try(job.id, step)
        except ChildDied as death:
            log.warning("child died", extra=fields | {"error": str(death), "tries": tries})
        except Fault as fault:
            lease.hold()
            if lease.has_lapsed:  # which may be the very cause
                log.warning("step overtaken", extra=fields | {"code": fault.code})
                ledger.index.refund_try(job.id, step)
            elif fault.code == PAUSED:
                ledger.end_turn(job, step, child.seconds, started_at)
            elif fault.status == 503 and tries < MAX_TRIES:
                log.warning("step to be repeated", extra=fields | {"code": fault.code})
            else:
                log.info("job failed", extra=fields | {"code": fault.code})
                ledger.index.refund_try(job.id, step)  # a full disk may not take even the error
                job.abort(ledger.scratch, "failed", started_at, fault)

    def _watch(self, job: StoredJob, lease: Lease, child: Child, progress: float) -> bool:
        """Raise if the step must stop. Return whether another user waits for its worker."""
        self.heartbeat()
        if lease.is_lost or job.is_over() or time.monotonic() > self._stop_by:
            raise _Interrupted
        if lease.has_lapsed and split_task(lease.task)[1] not in job.pending_steps():
            raise _Interrupted
        with suppress(RedisError):
            if self._lane == QUICK and child.seconds > QUICK_SECONDS:
                self._ledger.index.note(job.id, {"slow": 1})
                raise _Interrupted
            if progress:
                self._ledger.index.note(job.id, {f"at {lease.task}": progress})
                return any(owner != job.owner for owner in self._ledger.scheduler.queued().values())
        return False


def main(lane: str) -> None:
    with Ledger.open(begin_process(), create=False) as ledger:
        try:
            Worker(ledger, lane).work(logging_level="ERROR")
        except RedisError as error:
            log.warning("Redis cannot be used", extra={"error": str(error)})
            raise SystemExit(1) from None


if __name__ == "__main__":
    main(sys.argv[1])
