"""The workers of a machine, or of one cgroup, share its cores and its memory."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pydantic import ByteSize

from dalib.core.machine import allowed_cores, available_cores, available_memory, limit_of
from workers.settings import Settings

_MOST_WORKERS = 16  # by default; each holds some 200 MB
_LEAST_MEMORY = 10**9  # bytes for each of those
_RESERVE = 5 * 10**8  # bytes, for the processes that do not compute


def default_workers() -> int:
    return max(min(available_cores(), available_memory() // _LEAST_MEMORY, _MOST_WORKERS), 1)


def pools() -> dict[str, str]:
    """Names that are the same for processes that draw on the same cores, or the same memory."""
    machine = socket.gethostname()
    with suppress(OSError):  # a container has a name of its own
        machine = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return {
        "cores": f"{machine} {limit_of('cpu').group} {hash(tuple(allowed_cores()))}",
        "memory": f"{machine} {limit_of('memory').group}",
    }


def with_shares(settings: Settings, others: Sequence[dict[str, str]] = ()) -> Settings:
    """Fills in what was left open. `others` are the pools of all workers, the own among them."""
    sharers = {
        name: max(sum(other.get(name) == pool for other in others), settings.workers or 1)
        for name, pool in pools().items()
    }
    total = available_memory()
    for_jobs = max(total * 8 // 10 - _RESERVE, total * 4 // 10)
    shares = {
        "threads": max(available_cores() // sharers["cores"], 1),
        "max_job_memory": ByteSize(for_jobs // sharers["memory"]),
    }
    left_open = {name: share for name, share in shares.items() if getattr(settings, name) is None}
    return settings.model_copy(update=left_open)
