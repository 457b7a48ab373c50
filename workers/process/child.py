"""A spawned process that stays loaded, calls functions on request, and can be killed at any time."""

import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pkgutil import resolve_name
from typing import Any

import psutil

from workers.faults import as_fault, internal, over_limit
from workers.process.spawning import be_expendable, begin_process, spawn_module
from workers.settings import Settings

log = logging.getLogger("assimd.child")

_TICK = 0.1  # seconds between the caller's checks on a call that is running
_PAUSE = 1.0  # seconds of a longer gap between them that count: the caller was suspended
_to_parent: Connection | None = None
_sending = threading.Lock()
_last_progress = 0.0


class ChildDied(Exception):
    pass


def _private_bytes(pid: int) -> int:
    memory = psutil.Process(pid).memory_info()
    return memory.rss - getattr(memory, "shared", 0)  # mapped files can be dropped


class Child:
    """The time and memory that it takes to compile kernels do not count towards a call's limits."""

    def __init__(self, settings: Settings) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            number = theirs.fileno()
            self._process = spawn_module(__name__, settings, str(number), descriptors=[number])
        self._pipe = Connection(ours.detach())
        self.seconds = 0.0  # that the present call has run
        self._compiling = 0  # threads
        self._bytes_before = self._compilers_bytes = 0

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
        watch: Callable[[float], bool | None] = lambda _: None,
        limits: Settings | None = None,
    ) -> Any:
        """Call "module:name" in the child, and return its value or raise its Fault.

        `watch` gets the progress ten times a second. If it raises, or a limit is passed, the child
        is killed. If it returns True, the call is asked to pause.
        """
        has_begun = False  # a new child's imports are not the call's time
        is_asked = False
        progress, self.seconds, checked = 0.0, 0.0, time.monotonic()
        try:
            self._pipe.send((function, arguments))
            while True:
                if self._pipe.poll(_TICK):
                    kind, value = self._pipe.recv()
                    if kind == "progress":
                        has_begun, progress = True, value
                    elif kind == "compiling":
                        self._note_compiling(*value)
                    else:
                        break
                if (passed := time.monotonic() - checked) >= _TICK:
                    checked += passed
                    if has_begun and not self._compiling:
                        self.seconds += min(passed, _PAUSE)
                        if limits is not None:
                            self._enforce(limits)
                    if watch(progress) and not is_asked:
                        self._pipe.send(None)
                        is_asked = True
        except (EOFError, ConnectionError):
            self.kill()
            raise ChildDied(f"exit code {self._process.returncode}") from None
        except BaseException:
            self.kill()
            raise
        if kind == "fault":
            raise value
        return value

    def _note_compiling(self, change: int, private_bytes: int) -> None:
        if not self._compiling:
            self._bytes_before = private_bytes
        self._compiling += change
        if not self._compiling:  # the compiler keeps what it took
            self._compilers_bytes += max(private_bytes - self._bytes_before, 0)

    def _enforce(self, limits: Settings) -> None:
        if (seconds := self.seconds) > limits.max_job_seconds:
            raise over_limit(limits, "max_job_seconds", f"The job ran for {seconds:.1f} s", 422)
        with suppress(psutil.Error):
            private = _private_bytes(self._process.pid) - self._compilers_bytes
            if limits.max_job_memory is not None and private > limits.max_job_memory:
                raise over_limit(limits, "max_job_memory", f"The job took {private:,} bytes", 422)


def _tell(kind: str, value: Any) -> None:
    if _to_parent is not None:
        with _sending:
            _to_parent.send((kind, value))


def report_progress(fraction: float) -> None:
    """Tell the parent how far the current call is. Does nothing outside a child."""
    global _last_progress
    if time.monotonic() - _last_progress > _TICK:
        _last_progress = time.monotonic()
        _tell("progress", fraction)


@contextmanager
def _report_compiling() -> Iterator[None]:
    _tell("compiling", (1, _private_bytes(os.getpid())))
    try:
        yield
    finally:
        _tell("compiling", (-1, _private_bytes(os.getpid())))


def is_asked_to_pause() -> bool:
    """Whether the parent wants the current call to save its state and end, if it can."""
    return _to_parent is not None and _to_parent.poll()


def serve(descriptor: int) -> None:
    from dalib.kernels.compiler import conduct  # a parent has no need of numba

    global _to_parent
    begin_process()
    be_expendable()
    conduct.around = _report_compiling
    _to_parent = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        while True:
            if (message := _to_parent.recv()) is None:  # it asked the last call to pause
                continue
            function, arguments = message
            try:
                called = resolve_name(function)
                _tell("progress", 0.0)
                reply = "value", called(*arguments)
            except Exception as error:
                fault = as_fault(error)
                if fault is None:
                    log.exception("unexpected error", extra={"function": function})
                reply = "fault", fault or internal(error)
            _tell(*reply)


if __name__ == "__main__":
    # Through the module's real name, so that `report_progress` sees the connection.
    resolve_name("workers.process.child:serve")(int(sys.argv[1]))
