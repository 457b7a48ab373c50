"""`assimd serve` and `assimd worker`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from assimd import InvalidRequest
from assimd.cli.options import DataDir
from dalib.core.errors import quoted, unknown_name

if TYPE_CHECKING:
    from workers.settings import Settings

RedisUrl = Annotated[str | None, typer.Option(help="Such as redis://:PASSWORD@host:6379/0.")]
Threads = Annotated[
    int | None, typer.Option(help="For each worker. By default the cores shared out.")
]


def read_settings(**flags: Any) -> "Settings":
    """Flags, then ASSIMD_* variables, then defaults."""
    from pydantic import ValidationError

    from workers.settings import Settings

    known = [f"ASSIMD_{name.upper()}" for name in (*Settings.model_fields, "url", "api_key")]
    for name in os.environ:
        if name.startswith("ASSIMD_") and name not in known:
            print(f"warning: {unknown_name('variable', name, known)}", file=sys.stderr)
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise InvalidRequest(
            f"{name} (ASSIMD_{name.upper()}) is {quoted(first['input'])}: {first['msg']}."
        ) from None


def serve(
    host: Annotated[
        str | None, typer.Option(help="By default 127.0.0.1. Any other needs keys.")
    ] = None,
    port: Annotated[int | None, typer.Option(help="By default 8000. 0 picks a free one.")] = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, typer.Option(help="By default one per core, up to 16.")] = None,
    threads: Threads = None,
    redis_url: RedisUrl = None,
    demo: Annotated[bool, typer.Option("--demo", help="Also run a sample analysis.")] = False,
) -> None:
    """Start Redis, the workers and the gateway, and keep them alive.

    Each flag is also a variable, such as ASSIMD_DATA_DIR. docs/server.md lists further settings.
    """
    from assimd import launch

    flags = {
        "host": host,
        "port": port,
        "workers": workers,
        "threads": threads,
        "demo": demo or None,
    }
    launch.serve(read_settings(data_dir=data_dir, redis_url=redis_url, **flags))


def worker(
    redis_url: RedisUrl = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, typer.Option(help="By default 1.")] = None,
    threads: Threads = None,
) -> None:
    """Add workers to a server, from any machine that shares its Redis and its data directory."""
    from assimd import launch

    launch.work(
        read_settings(redis_url=redis_url, data_dir=data_dir, workers=workers, threads=threads)
    )
