"""`assimd keys`. It works on the data directory, and a running server follows at once."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from assimd.cli import options
from assimd.cli.display import print_json, print_table
from assimd.cli.serve import read_settings
from workers.store.directory import DataDirectory
from workers.store.keys import Keys

app = typer.Typer(
    help="Create, list and revoke API keys.", no_args_is_help=True, rich_markup_mode=None
)


def open_directory(data_dir: Path | None, create: bool = False) -> DataDirectory:
    settings = read_settings(data_dir=data_dir)
    return DataDirectory.open(settings.data_dir, settings.fsync, create)


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="The user. Keys of one name see the same jobs.")],
    admin: Annotated[
        bool, typer.Option("--admin", help="Sees all users' jobs, and the workers.")
    ] = False,
    data_dir: options.DataDir = None,
) -> None:
    """Make a key and print it. From then on the server needs keys."""
    directory = open_directory(data_dir, create=True)
    print(Keys(directory).create(name, admin))
    print(f"A key for the server on {directory.root}. It cannot be shown again.", file=sys.stderr)


@app.command("list")
def list_keys(data_dir: options.DataDir = None, as_json: options.AsJson = False) -> None:
    """List the keys, by id and name."""
    times = ("created_at", "revoked_at")
    entries = [
        {name: entry[name] for name in ("id", "name", "admin")}
        | {
            name: entry[name] and f"{datetime.fromtimestamp(entry[name], UTC):%FT%TZ}"
            for name in times
        }
        for entry in Keys(open_directory(data_dir)).entries()
    ]
    if as_json:
        print_json(entries)
    else:
        print_table(["id", "name", "admin", *times], (list(entry.values()) for entry in entries))


@app.command()
def revoke(name_or_id: str, data_dir: options.DataDir = None) -> None:
    """Revoke one key by its id, or all keys of a name."""
    print(f"Revoked {Keys(open_directory(data_dir)).revoke(name_or_id)}.")
