"""`--in-place`: whether it has been done already, and the mending of what a killed run left."""

from collections.abc import Sequence
from pathlib import Path

import xxhash

from assimd import InvalidRequest
from assimd.cli.display import print_warnings
from assimd.encoding import to_json
from dalib.files.publishing.journal import mend
from dalib.formats.checksums import checksum_of


def mend_inputs(paths: Sequence[Path]) -> None:
    """Before any file is read."""
    given = {path.resolve() for path in paths}
    for path in paths:
        if mended := mend(path):
            outcome = "had replaced all files" if mended.was_done else "was undone"
            print_warnings([{"message": f"An earlier run was stopped, and {outcome}."}])
            if mended.reappeared - given:
                raise InvalidRequest("A file that was missing is back. Run the command again.")


def fingerprint(files: Sequence[tuple[str, Path]], *settings: object) -> str:
    """Of a command's files, with their roles, and its settings: all but the members' values."""
    others = [(role, checksum_of(path)) for role, path in files if role != "background"]
    return xxhash.xxh3_128_hexdigest(to_json([others, *settings]).encode())
