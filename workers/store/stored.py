"""What a user has in the data directory, and the quota that bounds it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import orjson

from workers.faults import not_found, over_limit
from workers.settings import Settings
from workers.store.bundle import Bundle
from workers.store.directory import ID, DataDirectory
from workers.store.users import User

CONTENT = "content.file"  # of a dataset that is kept as it was sent
LIGHT_BYTES = 1 << 25  # that a thread of the gateway copies or checks


@dataclass(frozen=True)
class StoredItem:
    """A job, a dataset or a series: a folder with an id, and a record that never changes."""

    directory: DataDirectory
    id: str
    record: dict[str, Any]  # owner, created_at and more

    noun: ClassVar[str]
    parent: ClassVar[str]  # the name of the folder that holds all of its kind

    @classmethod
    def find(cls, directory: DataDirectory, item_id: str) -> Self | None:
        if ID.fullmatch(item_id):
            with suppress(FileNotFoundError, orjson.JSONDecodeError):
                record = Bundle(directory.root / cls.parent / item_id).document
                return cls(directory, item_id, record)
        return None

    @classmethod
    def open(cls, directory: DataDirectory, item_id: str, user: User | None = None) -> Self:
        """Raises 404 if there is none, and also if it is hidden from `user`."""
        item = cls.find(directory, item_id)
        if item is None or (user and not user.may_see(item.owner)):
            raise not_found(cls.noun)
        return item

    @classmethod
    def all(cls, directory: DataDirectory) -> Iterator[Self]:
        folders = (directory.root / cls.parent).iterdir()
        return filter(None, (cls.find(directory, folder.name) for folder in folders))

    @cached_property
    def folder(self) -> Path:
        return self.directory.root / self.parent / self.id

    @property
    def owner(self) -> str:
        return self.record["owner"]


class Dataset(StoredItem):
    """Its record has label, format, arrays and bytes."""

    noun, parent = "dataset", "datasets"

    @property
    def bundle(self) -> Bundle:
        return Bundle(self.folder)

    @property
    def file(self) -> Path:
        return self.folder / CONTENT


class TooHeavy(Exception):
    """The work is to be done again in a helper, which can be stopped."""


@dataclass
class Quota:
    """What a request may write. It is asked before each write."""

    settings: Settings
    stored: float  # the user's bytes
    is_light: bool = False
    taken: int = 0

    def check(self, size: int) -> None:
        if (total := self.stored + self.taken + size) > self.settings.max_stored_bytes:
            what = f"Delete some jobs or datasets: yours would hold {total:,} bytes"
            raise over_limit(self.settings, "max_stored_bytes", what, 429)

    def take(self, size: int) -> None:
        self.check(size)
        self.taken += size
        if self.is_light and self.taken > LIGHT_BYTES:
            raise TooHeavy
