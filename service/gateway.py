"""What the routes share: the ledger, waiting on jobs, the helpers, and the call that they serve."""

import asyncio
import logging
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query
from redis import RedisError
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request

from workers.faults import Fault
from workers.kinds.steps import load_plotting
from workers.process.child import Child, ChildDied
from workers.queue.connection import SILENT, shortcoming
from workers.queue.janitor import Janitor
from workers.queue.ledger import Ledger
from workers.settings import Settings
from workers.store.jobs import StoredJob
from workers.store.users import User

log = logging.getLogger("assimd.gateway")
T = TypeVar("T")

_HELPERS, _OF_ONE_USER = 3, 2
_GRACE = 1.0  # seconds to finish for a client that has left: a new helper takes longer to load
_LOOK_AGAIN = 0.5  # seconds; the disk is asked too, since a message can be lost with Redis


def _turns() -> defaultdict[str, asyncio.Semaphore]:
    """Each user's places. Their further requests wait for one, and hold nothing that others need."""
    return defaultdict(lambda: asyncio.Semaphore(_OF_ONE_USER))


@contextmanager
def disconnection(request: Request) -> Iterator[asyncio.Task[float]]:
    """A task that gives the monotonic time once the client has left. It drops any unread body."""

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
    """Wakes the requests that wait for a job to end."""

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

    async def wait(
        self, job: StoredJob, seconds: float, until: Callable[[], bool] = lambda: False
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


class Helpers:
    """Child processes for what would hold the gateway's GIL or memory: parsing and drawing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._limits = settings.model_copy(update={"max_job_seconds": math.inf})  # it is no job
        self._free = asyncio.Semaphore(_HELPERS)
        self._turns = _turns()
        self._all: list[Child] = []
        self._idle: list[Child] = []

    async def run(self, request: Request, function: Callable[..., T], *arguments: Any) -> T:
        """Call a module-level function in a helper, which stops if the client leaves."""
        with disconnection(request) as left:

            def watch(_: float) -> None:
                if left.done() and time.monotonic() - left.result() > _GRACE:
                    raise ClientDisconnect

            async with self._turns[request.state.user.name], self._free:
                if not left.done():
                    value = await self._call(function, arguments, watch)
                    if not left.done():
                        return value
            raise ClientDisconnect

    async def _call(
        self, function: Callable[..., T], arguments: Sequence[Any], watch: Callable[[float], None]
    ) -> T:
        child, name = self._take(), f"{function.__module__}:{function.__name__}"
        try:
            return await run_in_threadpool(
                child.call, name, *arguments, watch=watch, limits=self._limits
            )
        except ChildDied:
            detail = "The process that served this request died. Try again."
            raise Fault(503, "helper_died", detail, retry_after=1) from None
        finally:
            self._idle.append(child)

    async def warm_up(self) -> None:
        """Start a helper, so that the first request for one does not wait for its imports."""
        with suppress(Fault):
            async with self._free:
                await self._call(load_plotting, (), lambda _: None)

    def _take(self) -> Child:
        self._all = [child for child in self._all if child.alive]
        while self._idle:
            if (child := self._idle.pop()) in self._all:
                return child
        self._all.append(Child(self._settings))
        return self._all[-1]

    def close(self) -> None:
        for child in self._all:
            child.kill()


@dataclass
class Gateway:
    ledger: Ledger
    janitor: Janitor
    endings: Endings
    helpers: Helpers
    stopping: threading.Event
    arriving: Counter[str] = field(default_factory=Counter)  # each user's bytes on their way in
    turns: defaultdict[str, asyncio.Semaphore] = field(default_factory=_turns)  # at the threads
    _trusted_until: float = 0

    def require_redis(self) -> None:
        """A Redis that has passed is not tried again for a moment."""
        if time.monotonic() < self._trusted_until:
            return
        if problem := shortcoming(self.ledger.space):
            # The details of an outage name the host, which is not for everybody.
            detail = f"Redis {SILENT}." if problem.startswith(SILENT) else f"Redis {problem}"
            raise Fault(503, "queue_unavailable", detail, retry_after=1)
        self._trusted_until = time.monotonic() + 2

    def require_index(self) -> None:
        if not self.janitor.is_current():
            detail = "The data directory is being indexed. Try again."
            raise Fault(503, "indexing", detail, retry_after=1)


def _repeat(work: Callable[[], None], pause: float, stopping: threading.Event) -> None:
    while not stopping.is_set():
        try:
            work()
        except (RedisError, OSError) as error:
            log.warning("upkeep failed", extra={"error": str(error)})
        except Exception:
            log.exception("upkeep failed")
        stopping.wait(pause)


@asynccontextmanager
async def running(settings: Settings, stopping: threading.Event) -> AsyncIterator[Gateway]:
    with Ledger.open(settings, create=True) as ledger:
        endings = Endings(ledger, asyncio.get_running_loop(), stopping)
        gateway = Gateway(ledger, Janitor(ledger), endings, Helpers(settings), stopping)
        threads = [
            threading.Thread(target=_repeat, args=(work, pause, stopping), daemon=True)
            for work, pause in ((gateway.janitor.round, 1.0), (endings.listen, 0.5))
        ]
        for thread in threads:
            thread.start()
        warming = asyncio.create_task(gateway.helpers.warm_up())
        try:
            yield gateway
        finally:
            stopping.set()
            gateway.helpers.close()
            await warming
            threads[0].join(5)


class Call:
    """One request, with its user and the gateway that serves it."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.user: User = request.state.user
        self.gateway: Gateway = request.state.gateway
        self.ledger, self.settings = self.gateway.ledger, self.gateway.ledger.settings

    async def hold(self, job: StoredJob, seconds: float) -> None:
        """Wait for a job, but no longer than the client does."""
        if seconds:
            with disconnection(self.request) as left:
                await self.gateway.endings.wait(job, seconds, left.done)
                if left.done():
                    raise ClientDisconnect

    async def run(self, function: Callable[..., T], *arguments: Any, heavy: bool = True) -> T:
        """Call a function in a helper, or in a thread if it is light. The body must have been read."""
        if heavy:
            return await self.gateway.helpers.run(self.request, function, *arguments)
        async with self.gateway.turns[self.user.name]:
            return await run_in_threadpool(function, *arguments)

    def location(self, path: str) -> dict[str, str]:
        """Return the header that points to a route, below the prefix of any proxy."""
        return {"Location": f"{self.request.scope['root_path']}/v1/{path}"}


async def _call(request: Request) -> Call:
    return Call(request)  # FastAPI would call the class itself in a thread


async def _call_in_turn(request: Request) -> AsyncIterator[Call]:
    call = Call(request)
    async with call.gateway.turns[call.user.name]:
        yield call


ThisCall = Annotated[Call, Depends(_call)]
# For a route that runs in a thread, and whose time grows with what the user has stored.
CallInTurn = Annotated[Call, Depends(_call_in_turn, scope="function")]
InQuery = Annotated[T, Query()]
