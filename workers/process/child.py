"""A spawned process that stays loaded, calls functions on request, and can be killed at any time."""

import logging
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import psutil

from workers.faults import as_fault, internal, over_limit
from workers.process.spawning import begin_process, spawn_module
from workers.settings import Settings

log = logging.getLogger("assimd.child")

_TICK = 0.1  # seconds between the caller's checks on a call that is running
_PAUSE = 1.0  # seconds of a longer gap between them that count: the caller was suspended
_to_parent: Connection | None = None
_last_progress = 0.0


class ChildDied(Exception):
    pass


class Child:
    def __init__(self, settings: Settings) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            number = theirs.fileno()
            self._process = spawn_module(__name__, settings, str(number), descriptors=[number])
        self._pipe = Connection(ours.detach())

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()

    def call(
        self,
        function: str,
        *arguments: Any,
        watch: Callable[[float], None] = lambda _: None,
        limits: Settings | None = None,
    ) -> Any:
        """Call "module:name" in the child, and return its value or raise its Fault.

        `watch` gets the progress ten times a second. If it raises, or a limit is passed, the child
        is killed.
        """
        has_begun = False  # a new child's imports are not the call's time
        progress, seconds, checked = 0.0, 0.0, time.monotonic()
        try:
            self._pipe.send((function, arguments))
            while True:
                if self._pipe.poll(_TICK):
                    kind, value = self._pipe.recv()
                    if kind != "progress":
                        break
                    has_begun, progress = True, value
                if (passed := time.monotonic() - checked) >= _TICK:
                    checked, seconds = checked + passed, seconds + has_begun * min(passed, _PAUSE)
                    if limits is not None:
                        self._enforce(limits, seconds)
                    watch(progress)
        except (EOFError, ConnectionError):
            self.kill()
            raise ChildDied(f"exit code {self._process.returncode}") from None
        except BaseException:
            self.kill()
            raise
        if kind == "fault":
            raise value
        return value

    def _enforce(self, limits: Settings, seconds: float) -> None:
        if seconds > limits.max_job_seconds:
            raise over_limit(limits, "max_job_seconds", f"The job ran for {seconds:.1f} s", 422)
        with suppress(psutil.Error):
            memory = psutil.Process(self._process.pid).memory_info()
            private = memory.rss - getattr(memory, "shared", 0)  # mapped files can be dropped
            if limits.max_job_memory is not None and private > limits.max_job_memory:
                raise over_limit(limits, "max_job_memory", f"The job took {private:,} bytes", 422)


def report_progress(fraction: float) -> None:
    """Tell the parent how far the current call is. Does nothing outside a child."""
    global _last_progress
    if _to_parent is not None and time.monotonic() - _last_progress > _TICK:
        _last_progress = time.monotonic()
        _to_parent.send(("progress", fraction))


def serve(descriptor: int) -> None:
    global _to_parent
    begin_process()
    with suppress(OSError):  # when memory runs out, Linux is to end this and not its parent
        Path("/proc/self/oom_score_adj").write_text("1000")
    _to_parent = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments = _to_parent.recv()
            try:
                called = resolve_name(function)
                _to_parent.send(("progress", 0.0))
                reply = "value", called(*arguments)
            except Exception as error:
                fault = as_fault(error)
                if fault is None:
                    log.exception("unexpected error", extra={"function": function})
                reply = "fault", fault or internal(error)
            _to_parent.send(reply)


if __name__ == "__main__":
    # Through the module's real name, so that `report_progress` sees the connection.
    resolve_name("workers.process.child:serve")(int(sys.argv[1]))
