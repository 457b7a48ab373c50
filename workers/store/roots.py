"""The folders in which each user may name files by path, kept in `roots.json`."""

import os
from pathlib import Path

from dalib import InputError
from dalib.core.errors import quoted, unknown_name
from workers.store.directory import DataDirectory
from workers.store.entries import Entries, editing, read_entries
from workers.store.keys import LOCAL_USER, Keys

_MODE = 0o644  # workers under other accounts read it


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
        with editing(self._path, _MODE) as entries:
            if (entry := {"user": user, "root": str(root)}) not in entries:
                entries.append(entry)
        return root

    def revoke(self, user: str, folder: Path | None) -> int:
        """One root, or all of the user's. Returns how many."""
        named = None if folder is None else {str(folder.absolute()), os.path.realpath(folder)}
        with editing(self._path, _MODE) as entries:
            own = [entry for entry in entries if entry["user"] == user]
            chosen = [entry for entry in own if named is None or entry["root"] in named]
            if not chosen:
                raise InputError(f"{quoted(user)} has no such root. See `assimd roots list`.")
            entries[:] = [entry for entry in entries if entry not in chosen]
        return len(chosen)
