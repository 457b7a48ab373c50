"""API keys, kept in `keys.json` as SHA-256 digests. A key has 256 random bits, so no salt is needed."""

import hashlib
import math
import re
import secrets
import time
from dataclasses import dataclass

from dalib import InputError
from dalib.core.errors import quoted, unknown_name
from workers.store.caches import is_there
from workers.store.directory import DataDirectory
from workers.store.entries import Entries, editing, read_entries

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")


@dataclass(frozen=True)
class User:
    name: str
    admin: bool

    def may_see(self, owner: str) -> bool:
        return self.admin or owner == self.name


LOCAL_USER = User("-", admin=True)  # the account that runs a server with no keys


def _digest(key: str) -> str:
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
                raise InputError(
                    unknown_name("key", name_or_id, [entry["name"] for entry in valid])
                )
            for entry in chosen:
                entry["revoked_at"] = time.time()
        return len(chosen)
