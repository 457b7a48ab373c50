"""The workers of a machine, or of one cgroup, share its cores and its memory."""

import socket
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


def with_shares(settings: Settings, cores: int = 1, memory: int = 1) -> Settings:
    """Fills in what was left open, for so many workers on each, and at least for the own."""
    own, total = settings.workers or 1, available_memory()
    for_jobs = max(total * 8 // 10 - _RESERVE, total * 4 // 10)
    shares = {
        "threads": max(available_cores() // max(cores, own), 1),
        "max_job_memory": ByteSize(for_jobs // max(memory, own)),
    }
    return settings.model_copy(
        update={k: v for k, v in shares.items() if getattr(settings, k) is None}
    )
