"""A list in a JSON file at the top of the data directory, which commands edit while a server reads."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dalib.files.publishing.disk import flush
from workers.store.caches import is_there
from workers.store.directory import new_id

Entries = list[dict[str, Any]]


def read_entries(path: Path) -> Entries:
    return json.loads(path.read_text()) if is_there(path) else []


@contextmanager
def editing(path: Path, mode: int) -> Iterator[Entries]:
    with path.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        entries = read_entries(path)
        yield entries
        draft = path.with_name(f".{path.name}-{new_id()}")
        with draft.open("x") as file:
            os.fchmod(file.fileno(), mode)
            if os.geteuid() == 0:  # made with sudo, but read by the server's own account
                owner = path.parent.stat()
                for descriptor in (file.fileno(), lock.fileno()):
                    os.fchown(descriptor, owner.st_uid, owner.st_gid)
            json.dump(entries, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        flush(path.parent)
