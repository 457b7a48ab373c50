"""The data directory: its format, and the atomic rename by which everything enters it.

It may lie on a network file system, whose caches hide what another machine has just changed.
"""

import errno
import json
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import orjson

from dalib import DalibError
from dalib.files.publishing.disk import flush

FORMAT = 1
ID = re.compile(r"[0-9a-f]{24}")
_FOLDERS = ("jobs", "datasets", "series", "tmp")
_LISTS = ("keys.json", "roots.json")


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


def new_id() -> str:
    return secrets.token_hex(12)


def _make_private(folder: Path) -> None:
    """Shut other accounts out, whoever made the data directory and with whatever mode.

    A group keeps its access where the data directory is writable by that group and not by all,
    which is how workers under several accounts share one.
    """
    parent = folder.parent.stat()
    shared = parent.st_mode & (stat.S_IWGRP | stat.S_IWOTH) == stat.S_IWGRP
    barred = stat.S_IRWXO if shared else stat.S_IRWXO | stat.S_IRWXG
    with suppress(FileExistsError):
        folder.mkdir(mode=0o777 & ~barred)
        flush(folder.parent)
        if os.geteuid() == 0:  # made with sudo, but used by the server's own account
            with suppress(PermissionError):
                os.chown(folder, parent.st_uid, parent.st_gid)
    mode = stat.S_IMODE(folder.stat().st_mode)
    if mode & barred:
        try:
            folder.chmod(mode & ~barred)
        except OSError as error:
            raise DalibError(
                f"Other accounts can open {folder}, and this one cannot change that "
                f"({error.strerror}). As its owner, run: chmod {mode & ~barred:o} {folder}"
            ) from None


@dataclass(frozen=True)
class DataDirectory:
    root: Path
    id: str  # names its keys in Redis, so that a worker on another directory takes none of its jobs
    fsync: bool = True

    @classmethod
    def open(cls, root: Path, fsync: bool = True, create: bool = True) -> "DataDirectory":
        root, marker = root.resolve(), root / "format.json"
        if create and not marker.exists():
            cls._create(root)
        if not marker.exists():
            raise DalibError(f"{root} is not a data directory of assimd: it has no format.json.")
        try:
            stated = json.loads(marker.read_text())
            version, identity = int(stated["format"]), str(stated["id"])
        except (ValueError, LookupError, TypeError):
            raise DalibError(f"{marker} is damaged: it should state a format and an id.") from None
        if version > FORMAT:
            raise DalibError(
                f"{root} has format {version}, written by a newer assimd. This one reads formats "
                f"up to {FORMAT}. Upgrade assimd, or choose another --data-dir."
            )
        for name in _FOLDERS:
            _make_private(root / name)
        return cls(root, identity, fsync)

    @staticmethod
    def _create(root: Path) -> None:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # What has these names will be changed, so it must not be the user's own.
        taken = [name for name in (*_FOLDERS, *_LISTS) if os.path.lexists(root / name)]
        if taken and not (root / "format.json").exists():
            raise DalibError(
                f"{root} already holds {taken[0]!r} but is not a data directory of assimd. "
                "Choose an empty --data-dir."
            )
        draft = root / f".format-{new_id()}"
        draft.write_text(json.dumps({"format": FORMAT, "id": new_id()}))
        flush(draft)
        with suppress(FileExistsError):
            os.link(draft, root / "format.json")
        draft.unlink()
        flush(root)

    def replace_file(self, draft: Path, target: Path) -> None:
        flush(draft)  # or a power cut could leave the new name on an empty file
        draft.replace(target)

    def flush(self, paths: Iterable[Path]) -> None:
        for path in paths if self.fsync else ():
            flush(path)

    def publish(self, draft: Path, target: Path) -> bool:
        """Move a finished folder into place. False if another got there first."""
        self.flush(chain(draft.rglob("*"), [draft]))
        try:
            draft.rename(target)
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
                return False
            raise
        self.flush([target.parent])
        return True


@dataclass(frozen=True)
class Scratch:
    """One process's folder under tmp/. The janitor removes it once that process falls silent.

    The process may then wake. So nothing makes a draft's folder anew: it is whole, or it is gone.
    """

    folder: Path

    def new_folder(self) -> Path:
        folder = self.folder / new_id()
        folder.mkdir(parents=True)
        return folder

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """A new folder, removed afterwards unless it was published."""
        folder = self.new_folder()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def discard(self, folder: Path) -> None:
        """Remove a folder, so that nobody sees half of it."""
        # Straight into tmp/, which needs no new folder and so works on a full disk too.
        doomed = self.folder.parent / new_id()
        with suppress(FileNotFoundError):
            folder.rename(doomed)
        shutil.rmtree(doomed, ignore_errors=True)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
