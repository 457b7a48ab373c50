"""Users' API keys, as SHA-256 digests in `keys.json`, and their allowed roots in `roots.json`."""

import fcntl
import hashlib
import json
import math
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dalib import InputError
from dalib.core.errors import quoted, unknown_name
from dalib.files.publishing.disk import flush
from workers.store.directory import DataDirectory, is_there, new_id

Entries = list[dict[str, Any]]

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")
_ROOTS_MODE = 0o644  # workers under other accounts read it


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


@dataclass(frozen=True)
class User:
    name: str
    admin: bool

    def may_see(self, owner: str) -> bool:
        return self.admin or owner == self.name


LOCAL_USER = User("-", admin=True)  # the account that runs a server with no keys


def _digest(key: str) -> str:
    """A key has 256 random bits, so its digest needs no salt."""
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


class Keys:
    """Reads the file again whenever it changes, so nothing needs a restart."""

    def __init__(self, directory: DataDirectory) -> None:
        self._path = directory.root / "keys.json"
        self._seen: tuple[int, int, int] | None = None
        self._users: dict[str, User] = {}
        self._looked_at = -math.inf

    def exist(self) -> bool:
        """Whether a key was ever made. Revoking the last one does not open the server."""
        if time.monotonic() - self._looked_at < 1:
            return self._path.exists()
        self._looked_at = time.monotonic()  # another machine may have changed them
        return is_there(self._path)

    def entries(self) -> Entries:
        return read_entries(self._path)

    def user_of(self, key: str) -> User | None:
        if not self.exist():
            return None
        status = self._path.stat()
        if (version := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._seen:
            valid = (entry for entry in self.entries() if entry["revoked_at"] is None)
            self._users = {entry["sha256"]: User(entry["name"], entry["admin"]) for entry in valid}
            self._seen = version
        return self._users.get(_digest(key))

    def create(self, name: str, admin: bool = False) -> str:
        if not _NAME.fullmatch(name):
            raise InputError(
                f"The name {quoted(name)} must start with a letter or digit, and have at most 64 "
                "letters, digits and the signs . _ @ -"
            )
        key = f"assimd_{secrets.token_urlsafe(32)}"
        entry = {"id": secrets.token_hex(4), "name": name, "admin": admin, "sha256": _digest(key)}
        with editing(self._path, 0o600) as entries:
            entries.append(entry | {"created_at": time.time(), "revoked_at": None})
        return key

    def revoke(self, name_or_id: str) -> int:
        """Revoke one key by its id, or all keys of a name. Returns how many."""
        with editing(self._path, 0o600) as entries:
            valid = [entry for entry in entries if entry["revoked_at"] is None]
            chosen = [entry for entry in valid if name_or_id in (entry["id"], entry["name"])]
            if not chosen:
                names = [entry["name"] for entry in valid]
                raise InputError(unknown_name("key", name_or_id, names))
            for entry in chosen:
                entry["revoked_at"] = time.time()
        return len(chosen)


class Roots:
    def __init__(self, directory: DataDirectory) -> None:
        self._directory, self._path = directory, directory.root / "roots.json"

    def entries(self) -> Entries:
        return read_entries(self._path)

    def of(self, user: str) -> list[Path]:
        return [Path(entry["root"]) for entry in self.entries() if entry["user"] == user]

    def grant(self, user: str, folder: Path) -> Path:
        """Returns the folder with its links resolved. That is what counts from now on."""
        keys, root = Keys(self._directory), Path(os.path.realpath(folder))
        if user == LOCAL_USER.name and keys.exist():
            raise InputError("This server has keys, so name the user with --user.")
        names = [entry["name"] for entry in keys.entries() if entry["revoked_at"] is None]
        if user not in (LOCAL_USER.name, *names):
            raise InputError(unknown_name("user with a key", user, names))
        if not root.is_dir():
            raise InputError(f"{quoted(str(folder), 200)} is not a folder.")
        if root.is_relative_to(self._directory.root):
            raise InputError("The data directory cannot be a root: it holds every user's jobs.")
        with editing(self._path, _ROOTS_MODE) as entries:
            if (entry := {"user": user, "root": str(root)}) not in entries:
                entries.append(entry)
        return root

    def revoke(self, user: str, folder: Path | None) -> int:
        """Revoke one root, or all of the user's. Returns how many."""
        named = None if folder is None else {str(folder.absolute()), os.path.realpath(folder)}
        with editing(self._path, _ROOTS_MODE) as entries:
            granted = [entry for entry in entries if entry["user"] == user]
            chosen = [entry for entry in granted if named is None or entry["root"] in named]
            if not chosen:
                raise InputError(f"{quoted(user)} has no such root. See `assimd roots list`.")
            entries[:] = [entry for entry in entries if entry not in chosen]
        return len(chosen)
