"""`assimd cycle`."""

from contextlib import chdir
from pathlib import Path
from typing import Annotated

import typer

from assimd import InvalidRequest
from assimd.cli import options
from assimd.cli.options import flag, read_settings


def cycle(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.toml", help="The members, the model and the times.")
    ],
    local: Annotated[bool, flag("Analyse in this process, with no server.", "--local")] = False,
    url: options.Url = None,
    data_dir: Annotated[
        Path | None, flag("Where --local keeps the series. By default assimd-data beside the file.")
    ] = None,
) -> None:
    """Run the members, analyse them, and repeat. If it is stopped, the same command goes on."""
    from assimd.cli.cycle_loop import run_cycles
    from assimd.cycling.settings import Cycling

    if url if local else data_dir:
        raise InvalidRequest("--url is for a server, and --data-dir for --local.")
    cycling = Cycling.read(file)
    if local:
        settings = read_settings(data_dir=data_dir)
        is_named = "data_dir" in settings.model_fields_set
        data_dir = (settings.data_dir if is_named else file.parent / "assimd-data").absolute()
    with chdir(file.parent):
        run_cycles(cycling, url, data_dir)
