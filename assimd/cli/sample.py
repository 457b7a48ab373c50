"""`assimd sample`: made-up files to try an analysis on."""

import os
from pathlib import Path
from typing import Annotated

import typer

from assimd import InvalidRequest
from dalib.files.publishing.publisher import Publication


def sample(
    folder: Annotated[Path, typer.Argument(help="By default the current one.")] = Path(),
) -> None:
    """Write a small made-up ensemble, stations and their truth, to try `analyse` on."""
    from assimd.sample import sample_files

    files = {folder / name: content for name, content in sample_files().items()}
    for path in filter(os.path.lexists, files):
        raise InvalidRequest(f"{str(path)!r} is there already. Name another folder.")
    with Publication() as publication:
        for draft, content in zip(publication.drafts(list(files)), files.values(), strict=True):
            draft.write_bytes(content)
    print(*files, sep="\n")
