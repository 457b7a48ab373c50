"""Hold a request until its job ends, at no cost while it waits."""

import asyncio
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request

from workers.queue.ledger import Ledger
from workers.store.jobs import Job

_LOOK_AGAIN = 0.5  # seconds; the disk is asked too, since a message can be lost with Redis


@contextmanager
def departure(request: Request) -> Iterator[asyncio.Task[float]]:
    """Done, with the monotonic time, once the client has left. It drops any unread body."""

    async def listen() -> float:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        return time.monotonic()

    task = asyncio.create_task(listen())
    try:
        yield task
    finally:
        task.cancel()


class Endings:
    def __init__(
        self, ledger: Ledger, loop: asyncio.AbstractEventLoop, stopping: threading.Event
    ) -> None:
        self._ledger, self._loop, self._stopping = ledger, loop, stopping
        self._waiters: dict[str, set[asyncio.Event]] = defaultdict(set)

    def listen(self) -> None:
        """Runs in a thread of its own, until the gateway stops or Redis goes away."""
        with self._ledger.space.redis.pubsub(ignore_subscribe_messages=True) as channel:
            channel.subscribe(self._ledger.index.channel)
            while not self._stopping.is_set():
                if (message := channel.get_message(timeout=1)) and not self._loop.is_closed():
                    self._loop.call_soon_threadsafe(self._wake, message["data"].decode())

    def _wake(self, job_id: str) -> None:
        for event in self._waiters.get(job_id, ()):
            event.set()

    async def hold(self, request: Request, job: Job, seconds: float) -> None:
        """`wait`, for as long as the client does."""
        if seconds:
            with departure(request) as left:
                await self.wait(job, seconds, left.done)
                if left.done():
                    raise ClientDisconnect

    async def wait(
        self, job: Job, seconds: float, until: Callable[[], bool] = lambda: False
    ) -> None:
        """Return when the disk shows the job over, the time is up, or the gateway is stopping."""
        deadline, event = time.monotonic() + seconds, asyncio.Event()
        self._waiters[job.id].add(event)
        try:
            while (left := deadline - time.monotonic()) > 0 and not self._stopping.is_set():
                event.clear()
                if until() or await run_in_threadpool(job.is_over):
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), min(left, _LOOK_AGAIN))
        finally:
            self._waiters[job.id].discard(event)
            if not self._waiters[job.id]:
                del self._waiters[job.id]
