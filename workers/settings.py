"""The server's settings. Each is also the environment variable ASSIMD_<NAME>.

Where threads and memory are left open, the workers of a machine or a cgroup share what it has.
"""

import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import ByteSize, Field, model_validator

from dalib.core.limits import Limits, memory_for_jobs
from dalib.core.machine import allowed_cores, available_cores, available_memory, limit_of

_GB = 10**9
_MOST_WORKERS = 16  # by default; each holds some 200 MB


class Settings(Limits):
    """Beside these there are the limits on a job's size, which hold without a server too."""

    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs keys."""
    port: int = Field(8000, ge=0, le=65535)
    """The port to listen on. 0 picks a free one."""
    data_dir: Path = Path("assimd-data")
    """Where jobs, datasets and keys are kept. Gateway and workers must see the same one."""
    redis_url: str | None = None
    """A Redis or Valkey to use in place of the embedded one."""
    workers: int | None = Field(None, ge=0)
    """Workers to start. By default one per core, up to 16, for `serve`, and 1 for `worker`."""
    threads: int | None = Field(None, ge=1)
    """Threads of each worker. By default the cores divided by the workers."""
    demo: bool = False
    """Submit a sample analysis once the server is ready."""
    require_keys: bool = False
    """Demand a key even while none exists."""
    fsync: bool = True
    """Flush each job and result to the disk before it is acknowledged."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """At `info`, each request and each task gives a line."""
    drain_seconds: float = Field(30, ge=0)
    """How long running work may go on after SIGTERM."""
    retention_days: float = Field(30, gt=0)
    """How long a job and its files are kept after it ends."""
    checkpoint_seconds: float = Field(60, ge=0)
    """How often a long run of an experiment saves its state, to resume from if its worker dies."""
    tile_values: int = Field(20_000_000, ge=1)
    """An analysis of more ensemble values is split into tiles of about this many, if it can be."""

    max_body_bytes: ByteSize = ByteSize(64 * _GB)
    """The size of a request body or dataset."""
    max_job_seconds: float = Field(24 * 3600, gt=0)
    """The running time of a job, or of each part of one that is split."""
    max_queued_jobs: int = Field(10_000, ge=1)
    """One user's jobs that have not ended."""
    max_running_jobs: int = Field(1_000, ge=1)
    """One user's jobs and parts that run at a time. Further ones wait."""
    max_stored_bytes: ByteSize = ByteSize(1_000 * _GB)
    """One user's inputs, results and datasets."""
    max_requests_per_second: float = Field(1_000, gt=0)
    """One user's request rate, averaged over two seconds."""

    @model_validator(mode="before")
    @classmethod
    def _with_environment(cls, given: dict[str, Any]) -> dict[str, Any]:
        return cls.in_environment() | given


def default_workers() -> int:
    return max(min(available_cores(), available_memory() // _GB, _MOST_WORKERS), 1)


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
    """Fill in threads and memory. `others` are the pools of all workers, this one included."""
    sharers = {
        name: max(sum(other.get(name) == pool for other in others), settings.workers or 1)
        for name, pool in pools().items()
    }
    shares = {
        "threads": max(available_cores() // sharers["cores"], 1),
        "max_job_memory": ByteSize(memory_for_jobs(sharers["memory"])),
    }
    left_open = {name: share for name, share in shares.items() if getattr(settings, name) is None}
    return settings.model_copy(update=left_open)
