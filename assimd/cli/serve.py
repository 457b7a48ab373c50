"""The commands of whoever runs a server: `serve`, `worker`, `compile`, `keys` and `roots`.

The last two work on the data directory, and a server follows at once.
"""

import sys
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from assimd.cli.display import print_json, print_table, printable
from assimd.cli.options import AsJson, DataDir, flag, group, read_settings
from workers.store.directory import DataDirectory
from workers.store.users import LOCAL_USER, Entries, Keys, Roots

keys = group("Create, list and revoke API keys.")
roots = group("Grant, list and revoke the folders in which a user may name files by path.")

User = Annotated[str, flag("The name on a key. Leave it out where there are no keys.")]
RedisUrl = Annotated[str | None, flag("Such as redis://:PASSWORD@host:6379/0.")]
Threads = Annotated[int | None, flag("For each worker. By default the cores shared out.")]


def serve(
    host: Annotated[str | None, flag("By default 127.0.0.1. Any other needs keys.")] = None,
    port: Annotated[int | None, flag("By default 8000. 0 picks a free one.")] = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, flag("By default one per core, up to 16.")] = None,
    threads: Threads = None,
    redis_url: RedisUrl = None,
    demo: Annotated[
        bool, flag("Also run a sample analysis, and log only warnings.", "--demo")
    ] = False,
) -> None:
    """Start Redis, the workers and the gateway, and keep them alive.

    Each flag is also a variable, such as ASSIMD_DATA_DIR. docs/server.md lists further settings.
    """
    from assimd import launch

    flags = {"host": host, "port": port, "workers": workers, "threads": threads}
    launch.serve(read_settings(data_dir=data_dir, redis_url=redis_url, demo=demo or None, **flags))


def worker(
    redis_url: RedisUrl = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, flag("By default 1.")] = None,
    threads: Threads = None,
) -> None:
    """Add workers to a server, from any machine that shares its Redis and its data directory."""
    from assimd import launch

    flags = {"workers": workers, "threads": threads}
    launch.work(read_settings(data_dir=data_dir, redis_url=redis_url, **flags))


def compile_ahead() -> None:
    """Compile all kernels now, as for a read-only image, so that no job waits for one."""
    from assimd.compiling import compile_kernels

    compile_kernels()


def open_directory(data_dir: Path | None, create: bool = False) -> DataDirectory:
    """The directory of --data-dir, or else of ASSIMD_DATA_DIR or the default."""
    settings = read_settings(data_dir=data_dir)
    return DataDirectory.open(settings.data_dir, settings.fsync, create)


def _print_entries(entries: Entries, names: list[str], as_json: bool) -> None:
    """Print only what is named, so that no key's digest is shown."""
    if as_json:
        print_json([{name: entry[name] for name in names} for entry in entries])
    else:
        print_table(names, ([entry[name] for name in names] for entry in entries))


@keys.command()
def create(
    name: Annotated[str, typer.Argument(help="The user. Keys of one name see the same jobs.")],
    admin: Annotated[bool, flag("Sees all users' jobs, and the workers.", "--admin")] = False,
    data_dir: DataDir = None,
) -> None:
    """Make a key and print it. From then on the server needs keys."""
    directory = open_directory(data_dir, create=True)
    print(Keys(directory).create(name, admin))
    print(f"A key for the server on {directory.root}. It cannot be shown again.", file=sys.stderr)


@keys.command("list")
def list_keys(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List the keys, by id and name."""
    names, times = ("id", "name", "admin"), ("created_at", "revoked_at")
    entries = Keys(open_directory(data_dir)).entries()
    for entry, name in product(entries, times):
        entry[name] = entry[name] and f"{datetime.fromtimestamp(entry[name], UTC):%FT%TZ}"
    _print_entries(entries, [*names, *times], as_json)


@keys.command()
def revoke(name_or_id: str, data_dir: DataDir = None) -> None:
    """Revoke one key by its id, or all keys of a name."""
    print(f"Revoked {Keys(open_directory(data_dir)).revoke(name_or_id)}.")


@roots.command()
def grant(folder: Path, user: User = LOCAL_USER.name, data_dir: DataDir = None) -> None:
    """Let a user have the workers read under a folder, and write analyses there."""
    root = Roots(open_directory(data_dir, create=user == LOCAL_USER.name)).grant(user, folder)
    print(f"Granted {printable(root)}.")


@roots.command("list")
def list_roots(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List all users' roots."""
    _print_entries(Roots(open_directory(data_dir)).entries(), ["user", "root"], as_json)


@roots.command("revoke")
def revoke_roots(
    folder: Annotated[Path | None, typer.Argument(help="By default all of the user's.")] = None,
    user: User = LOCAL_USER.name,
    data_dir: DataDir = None,
) -> None:
    """Take roots away. Jobs that still need them fail."""
    print(f"Revoked {Roots(open_directory(data_dir)).revoke(user, folder)}.")
