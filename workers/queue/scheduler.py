"""Which task goes to RQ next, to which lane, and which worker holds it.

A task is one step of a job. Each user's tasks wait in a queue of their own, and only as many of
them enter RQ as there are workers. RQ's first-in-first-out order then takes users in turn, however
many parts a sweep has. A small job that finds all workers busy goes to the quick lane, whose worker
keeps no task for more than a few seconds. So does any task that has waited behind other users' for
a while. An experiment's long run gives up its worker to another user, and later resumes.
"""

import json
import time
from collections.abc import Iterable
from typing import Any

from rq import Queue
from rq.serializers import JSONSerializer

from workers.queue.connection import Space
from workers.store.directory import new_id
from workers.store.jobs import GATHER, START, StoredJob

MAIN, QUICK = LANES = ("main", "quick")
_RANK = 10**13  # more than any time in milliseconds
LEASE_SECONDS = 6  # by Redis's clock alone

_HOLD = """
local holder = redis.call('get', KEYS[1])
if holder and holder ~= ARGV[1] then return 'theirs' end
redis.call('set', KEYS[1], ARGV[1], 'ex', ARGV[2])
return holder and 'ours' or 'free'
"""

_DISPATCH = """
local prefix, owner, limit, finished = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local active, waiting = prefix .. 'active', prefix .. 'waiting:' .. owner
if (redis.call('get', prefix .. 'lease:' .. finished) or ARGV[6]) == ARGV[6] then
  redis.call('hdel', active, finished)
  redis.call('del', prefix .. 'lease:' .. finished)
end
for i = 7, #ARGV, 2 do
  if redis.call('hexists', active, ARGV[i]) == 0 then
    redis.call('zadd', waiting, ARGV[i + 1], ARGV[i])
  end
end

local now = redis.call('time')[1]
local workers = redis.call('zcount', prefix .. 'alive:main', now, '+inf')
local quick_workers = redis.call('zcount', prefix .. 'alive:quick', now, '+inf')
local busy, running = 0, {main = 0, quick = 0}
for _, entry in ipairs(redis.call('hvals', active)) do
  local lane, user = string.match(entry, '(%S+) (.*)')
  if lane == 'main' then busy = busy + 1 end
  if user == owner then running[lane] = running[lane] + 1 end
end

local chosen = {}
while running.main + running.quick < limit do
  local head = redis.call('zrange', waiting, 0, 0, 'withscores')
  if #head == 0 then break end
  local lane = 'main'
  if tonumber(head[2]) < tonumber(ARGV[5]) and busy >= workers and quick_workers > 0 then
    lane = 'quick'
  end
  if running[lane] >= math.max(lane == 'main' and workers or quick_workers, 1) then break end
  redis.call('zrem', waiting, head[1])
  redis.call('hset', active, head[1], lane .. ' ' .. owner)
  running[lane] = running[lane] + 1
  if lane == 'main' then busy = busy + 1 end
  table.insert(chosen, {head[1], lane})
end
return chosen
"""

_ALIVE = """
local now = redis.call('time')[1]
for _, name in ipairs(redis.call('zrangebyscore', KEYS[1], 0, now - 1)) do
  redis.call('zrem', KEYS[1], name)
  redis.call('hdel', KEYS[2], name)
end
redis.call('zadd', KEYS[1], now + ARGV[3], ARGV[1])
redis.call('hset', KEYS[2], ARGV[1], ARGV[2])
"""


def split_task(task: str) -> tuple[str, str]:
    """The job's id and the step."""
    job_id, _, step = task.partition("-")
    return job_id, step


def _priority(job: StoredJob, step: str, slow: bool) -> int:
    """Small jobs, then other jobs by age, then parts by number, so that sweeps take turns too."""
    if step not in (START, GATHER):
        return 2 * _RANK + int(step.rpartition("-")[2])
    small = job.record["small"] and step == START and not slow
    return (0 if small else _RANK) + round(job.record["created_at"] * 1000)


class Lease:
    """One worker's hold on a task. It lapses while the worker is suspended or cut off."""

    def __init__(self, space: Space, task: str) -> None:
        self.task, self.token, self._space = task, new_id(), space
        self.is_lost = False  # to another worker
        self._times_free = 0

    def hold(self) -> bool:
        """Take it, or keep it for some seconds more. False once another has had it."""
        if not self.is_lost:
            key = self._space.key("lease", self.task)
            holder = self._space.redis.eval(_HOLD, 1, key, self.token, LEASE_SECONDS)
            self.is_lost = holder == b"theirs"
            self._times_free += holder == b"free"
        return not self.is_lost

    @property
    def has_lapsed(self) -> bool:
        """If so, the task may have been done elsewhere, and this worker's drafts removed."""
        return self.is_lost or self._times_free > 1


class Scheduler:
    def __init__(self, space: Space, max_running: int) -> None:
        self._space, self._redis, self._key = space, space.redis, space.key
        self._max_running = max_running
        self._dispatch = space.redis.register_script(_DISPATCH)
        self.queues = {
            lane: Queue(space.key(lane), connection=space.redis, serializer=JSONSerializer)
            for lane in LANES
        }

    def offer(
        self, job: StoredJob, steps: list[str], finished: Lease | None = None, slow: bool = False
    ) -> None:
        """Queue steps, unless they are queued or running already, and dispatch."""
        ranked: list[str | int] = []
        for step in steps:
            ranked += f"{job.id}-{step}", _priority(job, step, slow)
        self.dispatch(job.owner, finished, *ranked)

    def dispatch(self, owner: str, finished: Lease | None = None, *ranked: str | int) -> None:
        """Release a finished task, unless another holds it, and hand RQ the user's next ones."""
        task, token = (finished.task, finished.token) if finished else ("", "")
        head = [self._space.prefix, owner, self._max_running, task, _RANK, token]
        if chosen := self._dispatch(args=[*head, *ranked]):
            pipe = self._redis.pipeline()
            for task, lane in chosen:
                self._enqueue(task.decode(), lane.decode(), pipe)
            pipe.execute()

    def _enqueue(self, task: str, lane: str, pipe: Any) -> None:
        # The id says all. The worker never imports the function that an RQ job names.
        self.queues[lane].enqueue_call("task", job_id=task, pipeline=pipe)

    def withdraw(self, job: StoredJob, steps: Iterable[str]) -> None:
        self._redis.zrem(self._key("waiting", job.owner), *(f"{job.id}-{step}" for step in steps))

    def waiting(self, owner: str) -> list[str]:
        return [task.decode() for task in self._redis.zrange(self._key("waiting", owner), 0, -1)]

    def count_waiting(self, owner: str) -> int:
        return self._redis.zcard(self._key("waiting", owner))

    def active(self) -> dict[str, list[str]]:
        """The lane and owner of each task that was handed to RQ and has not finished."""
        return {task: entry.split() for task, entry in self._space.mapping("active").items()}

    def queued(self) -> dict[str, str]:
        """The owner of each task that waits in RQ for a worker of the main lane, in their order."""
        tasks = self.queues[MAIN].get_job_ids()
        active = self.active() if tasks else {}
        return {task: active[task][1] for task in tasks if task in active}

    def starved(self) -> dict[str, str]:
        """Those of the `queued` tasks whose owners have no worker, while other users have."""
        queued = self.queued()
        served = {owner for task, (_, owner) in self.active().items() if task not in queued}
        return {task: owner for task, owner in queued.items() if served and owner not in served}

    def is_quick_lane_free(self) -> bool:
        taken = sum(lane == QUICK for lane, _ in self.active().values())
        return taken < sum(worker["lane"] == QUICK for worker in self.workers())

    def move_to_quick_lane(self, task: str, owner: str) -> None:
        if self.queues[MAIN].remove(task):  # unless a worker has just taken it
            self._enqueue(task, QUICK, pipe := self._redis.pipeline())
            pipe.hset(self._key("active"), task, f"{QUICK} {owner}").execute()

    def unaccounted(self) -> dict[str, list[str]]:
        """Active tasks that no worker holds and that are in no queue from which one could take them."""
        active, staffed = self.active(), {worker["lane"] for worker in self.workers()}
        queued = {task for lane in {MAIN} | staffed for task in self.queues[lane].get_job_ids()}
        rest = [task for task in active if task not in queued]
        return {task: active[task] for task in self._space.absent("lease", rest)}

    def erase(self, task: str, lane: str) -> None:
        """Remove RQ's own traces of a task."""
        queue, pipe = self.queues[lane], self._redis.pipeline(transaction=False)
        pipe.lrem(queue.key, 0, task).lrem(queue.intermediate_queue_key, 0, task)
        pipe.delete(queue.job_class.key_for(task)).execute()

    def announce(
        self, name: str, lane: str, about: dict[str, Any], seconds: int = LEASE_SECONDS
    ) -> None:
        """Count a worker as ready for some seconds. A negative number takes it off the list."""
        entry = json.dumps({"name": name, "lane": lane, "seen_at": time.time(), **about})
        keys = self._key("alive", lane), self._key("workers")
        self._redis.eval(_ALIVE, len(keys), *keys, name, entry, seconds)

    def worker_models(self) -> dict[str, dict[str, Any]]:
        """The descriptions of the models that are plugged into the workers."""
        return {m["name"]: m for worker in self.workers() for m in worker.get("models", [])}

    def workers(self) -> list[dict[str, Any]]:
        now, known = self._redis.time()[0], self._space.mapping("workers")
        alive = (self._redis.zrangebyscore(self._key("alive", lane), now, "+inf") for lane in LANES)
        names = sorted(name.decode() for lane in alive for name in lane)
        return [json.loads(known[name]) for name in names if name in known]
