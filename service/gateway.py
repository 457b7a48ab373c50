"""What the routes share while the gateway runs."""

import asyncio
import logging
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request
from redis import RedisError

from service.helpers import Helpers
from service.waiting import Endings
from workers.faults import Fault, not_found
from workers.queue.janitor import Janitor
from workers.queue.ledger import Ledger
from workers.queue.probe import SILENT, shortcoming
from workers.settings import Settings
from workers.store.jobs import Job
from workers.store.keys import User

log = logging.getLogger("assimd.gateway")


@dataclass
class Gateway:
    settings: Settings
    ledger: Ledger
    janitor: Janitor
    endings: Endings
    helpers: Helpers
    stopping: threading.Event
    arriving: Counter[str] = field(default_factory=Counter)  # each user's bytes on their way in
    _trusted_until: float = 0

    def job(self, user: User, job_id: str) -> Job:
        job = Job.open(self.ledger.directory, job_id)
        if not user.may_see(job.owner):
            raise not_found("job")
        return job

    def require_redis(self) -> None:
        """One that has passed is not tried again for a moment."""
        if time.monotonic() < self._trusted_until:
            return
        if found := shortcoming(self.ledger.space):
            # The details of an outage name the host, which is not for everybody.
            detail = f"Redis {SILENT}." if found.startswith(SILENT) else f"Redis {found}"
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
        gateway = Gateway(settings, ledger, Janitor(ledger), endings, Helpers(settings), stopping)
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


async def _gateway(request: Request) -> Gateway:
    return request.state.gateway


async def _user(request: Request) -> User:
    return request.state.user


Shared = Annotated[Gateway, Depends(_gateway)]
Caller = Annotated[User, Depends(_user)]
