"""Timing, peak memory, and the lines of a report."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median


@dataclass
class Line:
    name: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def holds(self) -> bool | None:
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)

    def __str__(self) -> str:
        target = f">= {self.at_least}" if self.at_least is not None else f"<= {self.at_most}"
        verdict = {True: f"{target} holds", False: f"{target} MISSED", None: ""}[self.holds]
        return f"  {self.name:58} {self.value:8.3g}  {verdict:15} {self.detail}"


def seconds(action: Callable[[], object]) -> float:
    """An action may have a `reset`, which is not timed."""
    getattr(action, "reset", lambda: None)()
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def medians(*actions: Callable[[], object], rounds: int = 5, warm: bool = True) -> list[float]:
    """In turns, so that a drift of the machine's speed touches all alike. `warm` adds a round before."""

    def once(action: Callable[[], object]) -> float:
        took = seconds(action)
        getattr(
            action, "reset", lambda: None
        )()  # or the next would wait for its files to be flushed
        return took

    times = [list(map(once, actions)) for _ in range(rounds + warm)]
    return [median(column) for column in zip(*times[warm:], strict=True)]


def ratio(name: str, first: float, second: float, **target: float) -> Line:
    unit, scale = ("ms", 1e3) if max(first, second) < 0.1 else ("s", 1)
    return Line(
        name, first / second, f"{first * scale:.3g} / {second * scale:.3g} {unit}", **target
    )


def memory(pid: int, field: str = "VmRSS") -> int:
    """Bytes, from Linux. VmHWM is the peak since `reset_peak`."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def reset_peak(pid: int) -> int:
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return memory(pid)
