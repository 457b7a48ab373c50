"""The server's settings. Each is also the environment variable ASSIMD_<NAME>."""

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ByteSize, ConfigDict, Field, model_validator

from dalib.formats.limits import Limits

_HANDOVER = "_ASSIMD_SETTINGS"  # in the environment, since a command line shows the Redis password
_GB = 10**9


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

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
    """A local analysis of more ensemble values is split into tiles of about this many."""

    max_body_bytes: ByteSize = ByteSize(64 * _GB)
    """The size of a request body or dataset."""
    max_text_bytes: ByteSize = ByteSize(_GB)
    """The size of a JSON document or text table, which are read whole."""
    max_unpacked_bytes: ByteSize = ByteSize(64 * _GB)
    """The size of the arrays that an npz or NetCDF file declares."""
    max_json_depth: int = Field(32, ge=4, le=200)
    """The nesting of a JSON document."""
    max_job_seconds: float = Field(24 * 3600, gt=0)
    """The running time of a job, or of each part of one that is split."""
    max_job_memory: ByteSize | None = None
    """The memory of the process that computes. By default its share of the machine's."""
    max_experiment_runs: int = Field(20_000, ge=1)
    """Filters times sweep points times repeats."""
    max_experiment_work: float = Field(1e13, gt=0)
    """State values times members times model steps, over all runs."""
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
        """pydantic-settings would do this, but its import is a twentieth of a small analysis."""
        found = {name.lower(): value for name, value in os.environ.items() if value}
        return {n: found[f"assimd_{n}"] for n in cls.model_fields if f"assimd_{n}" in found} | given

    @property
    def limits(self) -> Limits:
        """Those that the readers of files keep to."""
        return Limits(self.max_text_bytes, self.max_unpacked_bytes, self.max_json_depth)

    def handover(self) -> dict[str, str]:
        """The environment for a process that is to have these settings."""
        # One thread for each BLAS: dalib brings its own, and idle BLAS threads spin.
        serial = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        return {**os.environ, **serial, _HANDOVER: self.model_dump_json()}

    @classmethod
    def handed_over(cls) -> "Settings":
        return cls.model_validate_json(os.environ[_HANDOVER])
