"""`assimd roots`. It works on the data directory, and a running server follows at once."""

from pathlib import Path
from typing import Annotated

import typer

from assimd.cli import options
from assimd.cli.display import print_json, print_table, printable
from assimd.cli.keys import open_directory
from workers.store.keys import LOCAL_USER
from workers.store.roots import Roots

app = typer.Typer(
    help="Grant, list and revoke the folders in which a user may name files by path.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
User = Annotated[str, typer.Option(help="The name on a key. Leave it out where there are no keys.")]


@app.command()
def grant(folder: Path, user: User = LOCAL_USER.name, data_dir: options.DataDir = None) -> None:
    """Let a user have the workers read under a folder, and write analyses there."""
    root = Roots(open_directory(data_dir, create=user == LOCAL_USER.name)).grant(user, folder)
    print(f"Granted {printable(root)}.")


@app.command("list")
def list_roots(data_dir: options.DataDir = None, as_json: options.AsJson = False) -> None:
    """List all users' roots."""
    entries = Roots(open_directory(data_dir)).entries()
    if as_json:
        print_json(entries)
    else:
        print_table(["user", "root"], ([entry["user"], entry["root"]] for entry in entries))


@app.command()
def revoke(
    folder: Annotated[Path | None, typer.Argument(help="By default all of the user's.")] = None,
    user: User = LOCAL_USER.name,
    data_dir: options.DataDir = None,
) -> None:
    """Take roots away. Jobs that still need them fail."""
    print(f"Revoked {Roots(open_directory(data_dir)).revoke(user, folder)}.")
