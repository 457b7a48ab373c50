"""Who is alive, and who holds a task. Both are heartbeats in Redis, timed by its clock alone."""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from redis import RedisError

from workers.queue.connection import Space
from workers.store.directory import new_id

LEASE_SECONDS = 6

_HOLD = """
local holder = redis.call('get', KEYS[1])
if holder and holder ~= ARGV[1] then return 'theirs' end
redis.call('set', KEYS[1], ARGV[1], 'ex', ARGV[2])
return holder and 'ours' or 'free'
"""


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
            found = self._space.redis.eval(_HOLD, 1, key, self.token, LEASE_SECONDS)
            self.is_lost = found == b"theirs"
            self._times_free += found == b"free"
        return not self.is_lost

    @property
    def has_lapsed(self) -> bool:
        """If so, the task may have been done elsewhere, and this worker's drafts removed."""
        return self.is_lost or self._times_free > 1


def silent(space: Space, kind: str, names: Collection[str]) -> set[str]:
    """The tasks that have no "lease", or the processes that have no "pulse"."""
    beats = space.redis.mget([space.key(kind, name) for name in names]) if names else []
    return {name for name, beat in zip(names, beats, strict=True) if beat is None}


@contextmanager
def pulse(space: Space, name: str) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        while not stop.wait(LEASE_SECONDS / 3):
            with suppress(RedisError):
                space.redis.set(space.key("pulse", name), 1, ex=LEASE_SECONDS)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
