"""Where a process drafts what is to enter the data directory."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from workers.store.directory import new_id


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
