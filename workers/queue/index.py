"""Lists of jobs, their live status, stored bytes by user, and the counts behind the metrics.

`SeriesIndex` keeps the jobs that wait for an earlier cycle of their series.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from redis import RedisError

from workers.cycles import History
from workers.queue.connection import Space
from workers.store.bundle import size_of
from workers.store.directory import DataDirectory, Scratch
from workers.store.jobs import StoredJob
from workers.store.series import Claim, StoredSeries

BUCKETS = (0.01, 0.1, 1, 10, 60, 600, 3600, float("inf"))  # seconds, of waiting and of running
_LISTED = ("kind", "status", "name", "series")

# Setting a size twice changes nothing, so any step may be repeated after a crash.
_SET_SIZE = """
local before = tonumber(redis.call('hget', KEYS[1], ARGV[1]) or 0)
redis.call('hincrby', KEYS[1], 'total', string.format('%d', ARGV[2] - before))
if ARGV[2] == '0' then redis.call('hdel', KEYS[1], ARGV[1])
else redis.call('hset', KEYS[1], ARGV[1], ARGV[2]) end
"""


class Index:
    def __init__(self, space: Space) -> None:
        self._space, self._redis, self._key = space, space.redis, space.key
        self.channel = space.key("endings")

    def set_size(self, owner: str, item: str, size: int, pipe: Any = None) -> None:
        redis = self._redis if pipe is None else pipe
        redis.eval(_SET_SIZE, 1, self._key("bytes", owner), item, size)

    def add_dataset(self, owner: str, dataset_id: str, size: int, pipe: Any = None) -> None:
        (self._redis if pipe is None else pipe).hset(self._key("datasets"), dataset_id, owner)
        self.set_size(owner, dataset_id, size, pipe)

    def forget_dataset(self, dataset_id: str) -> None:
        self._redis.hdel(self._key("datasets"), dataset_id)

    def datasets(self) -> dict[str, str]:
        """The owner of each dataset. Some may be missing from the disk."""
        return self._space.mapping("datasets")

    def usage(self, owner: str) -> tuple[int, int]:
        """A user's jobs that have not ended, and stored bytes."""
        pipe = self._redis.pipeline(transaction=False).scard(self._key("open", owner))
        count, size = pipe.hget(self._key("bytes", owner), "total").execute()
        return count, int(size or 0)

    def owners(self) -> set[str]:
        return self._space.members("owners")

    def open_jobs(self, owner: str) -> set[str]:
        return self._space.members("open", owner)

    def add(self, job: StoredJob, outcome: dict[str, Any] | None = None, pipe: Any = None) -> None:
        """Enter a job, new or found on disk. With `pipe`, the caller executes."""
        batch = self._redis.pipeline() if pipe is None else pipe
        entry = {job.id: round(job.record["created_at"] * 1e6)}
        batch.sadd(self._key("owners"), job.owner)
        batch.zadd(self._key("jobs"), entry).zadd(self._key("jobs", job.owner), entry)
        batch.hset(self._key("job", job.id), mapping=job.listed)
        size = job.record["bytes"] + (outcome or {}).get("bytes", 0)
        self.set_size(job.owner, job.id, size, batch)
        if outcome is None:
            batch.hsetnx(self._key("job", job.id), "status", "queued")
            batch.sadd(self._key("open", job.owner), job.id)
        else:
            batch.hset(self._key("job", job.id), "status", outcome["status"])
            batch.zadd(self._key("ended"), {f"{job.id} {job.owner}": outcome["finished_at"]})
        if pipe is None:
            batch.execute()

    def ended(self, job: StoredJob, outcome: dict[str, Any]) -> None:
        pipe = self._redis.pipeline()
        pipe.srem(self._key("open", job.owner), job.id).delete(self._key("job", job.id))
        self.add(job, outcome, pipe)
        if pipe.publish(self.channel, job.id).execute()[0]:
            self._count(job, outcome)

    def _count(self, job: StoredJob, outcome: dict[str, Any]) -> None:
        pipe, kind = self._redis.pipeline(transaction=False), job.record["kind"]
        pipe.hincrby(self._key("counts"), f"jobs {kind} {outcome['status']}")
        if (started := outcome["started_at"]) is not None:
            waited, ran = started - job.record["created_at"], outcome["finished_at"] - started
            for name, seconds in (("wait", waited), ("run", ran)):
                bucket = next(bound for bound in BUCKETS if seconds <= bound)
                pipe.hincrby(self._key("counts"), f"{name} {kind} {bucket}")
                pipe.hincrbyfloat(self._key("counts"), f"{name} {kind} sum", max(seconds, 0))
        pipe.execute()

    def counts(self) -> dict[tuple[str, ...], float]:
        return {tuple(name.split()): float(n) for name, n in self._space.mapping("counts").items()}

    def forget(self, job_id: str, owner: str) -> None:
        pipe = self._redis.pipeline()
        pipe.zrem(self._key("jobs"), job_id).zrem(self._key("jobs", owner), job_id)
        pipe.srem(self._key("open", owner), job_id).zrem(self._key("ended"), f"{job_id} {owner}")
        self.set_size(owner, job_id, 0, pipe)
        pipe.delete(self._key("job", job_id)).publish(self.channel, job_id).execute()

    def ended_before(self, moment: float, most: int) -> list[list[str]]:
        """The id and the owner of each job that ended before a time."""
        old = self._redis.zrangebyscore(self._key("ended"), 0, moment, start=0, num=most)
        return [entry.decode().split() for entry in old]

    def started(self, job_id: str, step: str) -> tuple[int, float]:
        """Note that a step begins. Returns which try this is, and when the job first began."""
        key, pipe = self._key("job", job_id), self._redis.pipeline()
        pipe.hincrby(key, f"tries {step}").hsetnx(key, "started_at", time.time())
        pipe.hset(key, "status", "running").hget(key, "started_at")
        tries, *_, started_at = pipe.execute()
        return tries, float(started_at)

    def refund_try(self, job_id: str, step: str) -> None:
        self._redis.hincrby(self._key("job", job_id), f"tries {step}", -1)

    def add_seconds(self, job_id: str, step: str, seconds: float) -> float:
        """Add a turn's running time to a step's, and return their sum."""
        return self._redis.hincrbyfloat(self._key("job", job_id), f"seconds {step}", seconds)

    def note(self, job_id: str, fields: dict[str, float], drop: tuple[str, ...] = ()) -> None:
        pipe = self._redis.pipeline().hset(self._key("job", job_id), mapping=fields)
        (pipe.hdel(self._key("job", job_id), *drop) if drop else pipe).execute()

    def live(self, job_id: str) -> dict[str, Any]:
        """Return an unfinished job's status, started_at and progress, and whether it proved slow."""
        fields = self._space.mapping("job", job_id)
        under_way = sum(float(value) for name, value in fields.items() if name.startswith("at "))
        progress = (float(fields.get("done", 0)) + under_way) / float(fields.get("parts", 1))
        return {
            "status": "running" if "started_at" in fields else "queued",
            "started_at": float(fields["started_at"]) if "started_at" in fields else None,
            "progress": round(min(progress, 0.999), 4),
            "slow": "slow" in fields,
        }

    def newest(
        self, owner: str | None, before: int | None
    ) -> Iterator[tuple[str, int, dict[str, str]]]:
        """A user's jobs or all, from a position backwards: id, position, and what is known of `_LISTED`."""
        key = self._key("jobs") if owner is None else self._key("jobs", owner)
        while True:
            top = "+inf" if before is None else f"({before}"
            batch = self._redis.zrevrangebyscore(key, top, 0, start=0, num=200, withscores=True)
            if not batch:
                return
            pipe = self._redis.pipeline(transaction=False)
            for job_id, _ in batch:
                pipe.hmget(self._key("job", job_id.decode()), _LISTED)
            for (job_id, position), values in zip(batch, pipe.execute(), strict=True):
                before = int(position)
                pairs = zip(_LISTED, values, strict=True)
                yield job_id.decode(), before, {k: v.decode() for k, v in pairs if v is not None}


class SeriesIndex:
    def __init__(
        self, space: Space, index: Index, directory: DataDirectory, scratch: Scratch
    ) -> None:
        self._space, self._index = space, index
        self._directory, self._scratch = directory, scratch

    def enter(self, job: StoredJob) -> StoredSeries | None:
        """See to it that a job has its claim in its series, if it names one."""
        if "cycle" not in job.record:
            return None
        name = job.record["cycle"]["series"]
        series = StoredSeries.begin(self._directory, self._scratch, job.owner, name)
        series.claim_for(job, self._scratch)
        return series

    def holds(self, job: StoredJob) -> bool:
        """Whether a job must wait for an earlier cycle. It then takes no worker."""
        if (series := self.enter(job)) is None:
            return False
        awaited = History(series, self._scratch).awaited(job.record["cycle"]["time"])
        pipe, key = self._space.redis.pipeline(), self._space.key
        pipe.sadd(key("series"), series.id).hdel(key("held"), job.id)
        (pipe.hset(key("held"), job.id, awaited.job or "") if awaited else pipe).execute()
        return awaited is not None

    def held(self) -> dict[str, str]:
        """The job that each held job waits for, or "" for an analysis with no job."""
        return self._space.mapping("held")

    def settle(self, job: StoredJob) -> list[str]:
        """Keep the cycle of a job that is over. Returns the jobs that wait for it."""
        if (cycle := job.record.get("cycle")) is None:
            return []
        if series := StoredSeries.of_job(job):
            self.count(series, series.claims_on(cycle["time"]))
        self._space.redis.hdel(self._space.key("held"), job.id)
        return [waiting for waiting, awaited in self.held().items() if awaited == job.id]

    def count(self, series: StoredSeries, claims: Iterable[Claim]) -> None:
        """Conclude the claims that are over, and set their bytes against the owner's quota."""
        pipe, claims = self._space.redis.pipeline(transaction=False), list(claims)
        for claim in claims:
            claim.conclude(self._scratch)
        for claim in claims:
            with suppress(FileNotFoundError):
                self._index.set_size(series.owner, _item(claim), size_of(claim.folder), pipe)
        pipe.sadd(self._space.key("series"), series.id)
        pipe.sadd(self._space.key("owners"), series.owner).execute()

    def all(self) -> Iterator[StoredSeries]:
        """Every series. A listing may be old, and Redis does not know those of `--local`."""
        known = {folder.name for folder in (self._directory.root / StoredSeries.parent).iterdir()}
        with suppress(RedisError):
            known |= self._space.members("series")
        return filter(None, (StoredSeries.find(self._directory, series_id) for series_id in known))

    def remove(self, series: StoredSeries) -> None:
        pipe = self._space.redis.pipeline(transaction=False)
        for claim in series.claims():
            self._index.set_size(series.owner, _item(claim), 0, pipe)
        pipe.srem(self._space.key("series"), series.id).execute()
        self._scratch.discard(series.folder)


def _item(claim: Claim) -> str:
    return f"{claim.series.id}-{claim.number}"
