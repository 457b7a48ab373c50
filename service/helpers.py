"""Work that would hold the GIL for long runs in a helper process, so the event loop stays free."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from starlette.concurrency import run_in_threadpool

from workers.faults import Fault
from workers.kinds.steps import load_plotting
from workers.process.child import Child, ChildDied
from workers.settings import Settings

T = TypeVar("T")

_HELPERS = 2


class Helpers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._places = asyncio.Semaphore(_HELPERS)
        self._all: list[Child] = []
        self._idle: list[Child] = []

    async def run(self, heavy: bool, function: Callable[..., T], *arguments: Any) -> T:
        """Call a module-level function: in a helper if it is heavy, and otherwise in a thread."""
        if not heavy:
            return await run_in_threadpool(function, *arguments)
        async with self._places:
            child = self._take()
            try:
                name = f"{function.__module__}:{function.__name__}"
                return await run_in_threadpool(child.call, name, *arguments)
            except ChildDied:
                detail = "The process that served this request died. Try again."
                raise Fault(503, "helper_died", detail, retry_after=1) from None
            finally:
                self._idle.append(child)

    async def warm_up(self) -> None:
        """So that the first request that needs a helper does not wait for its imports."""
        with suppress(Fault):
            await self.run(True, load_plotting)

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
