"""Look past what a network file system remembers of a name, which may be a minute old."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson


def is_there(path: Path) -> bool:
    """Whether it exists now. Afterwards this machine's other calls see the same."""
    try:
        os.close(os.open(path.parent, os.O_RDONLY))  # NFS then checks what it knows of the folder
    except FileNotFoundError:
        return False
    # A folder cannot be linked, but before Linux says so it has FUSE look up the new name.
    with suppress(OSError):
        os.link(path.parent, path)
    return path.exists()


def read_document(path: Path) -> Any:
    """JSON in a folder that another machine may just have renamed into place."""
    try:
        return orjson.loads(path.read_bytes())
    except (FileNotFoundError, orjson.JSONDecodeError):
        if is_there(path.parent) and is_there(path):
            return orjson.loads(path.read_bytes())
        raise FileNotFoundError(path) from None
