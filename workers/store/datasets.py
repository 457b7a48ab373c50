"""A dataset on disk: `datasets/<id>/` is a bundle of arrays, or holds one file as it was sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from workers.faults import Fault, not_found
from workers.store.bundle import Bundle
from workers.store.directory import ID, DataDirectory

CONTENT = "content.file"


@dataclass(frozen=True)
class Dataset:
    id: str
    bundle: Bundle
    record: dict[str, Any]  # owner, label, created_at, format, arrays, bytes

    @classmethod
    def open(cls, directory: DataDirectory, dataset_id: str) -> "Dataset":
        if not ID.fullmatch(dataset_id):
            raise not_found("dataset")
        bundle = Bundle(directory.root / "datasets" / dataset_id)
        try:
            return cls(dataset_id, bundle, bundle.document)
        except (FileNotFoundError, orjson.JSONDecodeError):
            raise not_found("dataset") from None

    @classmethod
    def find(cls, directory: DataDirectory, dataset_id: str) -> "Dataset | None":
        try:
            return cls.open(directory, dataset_id)
        except Fault:
            return None

    @classmethod
    def all(cls, directory: DataDirectory) -> Iterator["Dataset"]:
        for folder in (directory.root / "datasets").iterdir():
            if dataset := cls.find(directory, folder.name):
                yield dataset

    @property
    def owner(self) -> str:
        return self.record["owner"]

    @property
    def file(self) -> Path:
        return self.bundle.folder / CONTENT
