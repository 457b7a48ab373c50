"""Keep processes alive, and stop them in order."""

import logging
import signal
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Self

log = logging.getLogger("assimd.supervisor")

_STEADY = 10  # seconds of life after which a death is not part of a loop of crashes
_LONGEST_PAUSE = 4


@dataclass
class _Component:
    name: str
    start: Callable[[], subprocess.Popen[bytes]]
    stage: int
    process: subprocess.Popen[bytes]
    started_at: float
    pause: float = 0.0
    restart_at: float | None = None


class Supervisor:
    """On leaving the `with` block, components stop by stage, the lowest first."""

    def __init__(self, drain_seconds: float) -> None:
        self._drain_seconds = drain_seconds
        self._components: list[_Component] = []
        self._signal = 0

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._on_signal)
        return self

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        # Only a first SIGTERM drains. Anything else asks to stop now.
        self._signal = (
            signal.SIGTERM if number == signal.SIGTERM and not self._signal else signal.SIGINT
        )

    def add(self, name: str, start: Callable[[], subprocess.Popen[bytes]], stage: int) -> None:
        self._components.append(_Component(name, start, stage, start(), time.monotonic()))

    def run(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Restart what dies. Returns True when `until` holds, and False when asked to stop."""
        while not self._signal:
            for component in self._components:
                self._tend(component)
            if until():
                return True
            time.sleep(0.05)
        return False

    def _tend(self, component: _Component) -> None:
        now = time.monotonic()
        if component.restart_at is None and (code := component.process.poll()) is not None:
            looping = now - component.started_at < _STEADY
            component.pause = min(2 * component.pause + 0.1, _LONGEST_PAUSE) if looping else 0
            component.restart_at = now + component.pause
            log.warning("restarting", extra={"component": component.name, "exit_code": code})
        if component.restart_at is not None and now >= component.restart_at:
            component.process, component.started_at, component.restart_at = (
                component.start(),
                now,
                None,
            )

    def __exit__(self, *_: object) -> None:
        for stage in sorted({component.stage for component in self._components}):
            processes = [c.process for c in self._components if c.stage == stage]
            sent, deadline = 0, 0.0
            while running := [process for process in processes if process.poll() is None]:
                if sent != (wanted := self._signal or signal.SIGINT):
                    sent = wanted
                    deadline = time.monotonic() + 5 + self._drain_seconds * (sent == signal.SIGTERM)
                    for process in running:
                        process.send_signal(sent)
                if time.monotonic() > deadline:
                    for process in running:
                        process.kill()
                time.sleep(0.02)
