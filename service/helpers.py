"""Work that would hold the GIL for long runs in a helper process, so the event loop stays free."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request

from service.waiting import departure
from workers.faults import Fault
from workers.kinds.steps import load_plotting
from workers.process.child import Child, ChildDied
from workers.settings import Settings

T = TypeVar("T")

_HELPERS, _OF_ONE_USER = 3, 2
_GRACE = 1.0  # seconds to finish for a client that has left: a new helper takes longer to load


class Helpers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._limits = settings.model_copy(update={"max_job_seconds": math.inf})  # it is no job
        self._places = asyncio.Semaphore(_HELPERS)
        # A user's other requests wait here, so that users take turns at the places.
        self._turns = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(_OF_ONE_USER))
        self._all: list[Child] = []
        self._idle: list[Child] = []

    async def run(
        self, request: Request, heavy: bool, function: Callable[..., T], *arguments: Any
    ) -> T:
        """Call a module-level function: in a helper if it is heavy, and otherwise in a thread.

        The request's body must have been read. A helper stops if the client leaves.
        """
        if not heavy:
            return await run_in_threadpool(function, *arguments)
        with departure(request) as left:

            def watch(_: float) -> None:
                if left.done() and time.monotonic() - left.result() > _GRACE:
                    raise ClientDisconnect

            async with self._turns[request.state.user.name], self._places:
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
        """So that the first request that needs a helper does not wait for its imports."""
        with suppress(Fault):
            async with self._places:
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
