"""`assimd sample`: made-up files to try an analysis on."""

from pathlib import Path
from typing import Annotated

import typer

from assimd import InvalidRequest
from assimd.job import replacing


def sample(
    folder: Annotated[Path, typer.Argument(help="By default the current one.")] = Path(),
) -> None:
    """Write a small made-up ensemble, stations and their truth, to try `analyse` on."""
    from assimd.sample import sample_files

    files = {folder / name: content for name, content in sample_files().items()}
    for path in filter(Path.exists, files):
        raise InvalidRequest(f"{str(path)!r} is there already. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
        print(path)
