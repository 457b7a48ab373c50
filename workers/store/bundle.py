"""A bundle is a folder with `document.json` and one `.npy` file for each array."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.core.mapped import write_values
from dalib.core.types import Array
from dalib.formats.json import to_json
from workers.faults import not_found
from workers.store.directory import read_document

MAP_ABOVE = 1 << 20  # bytes; reading is faster than mapping for less


def load_array(path: Path) -> Array:
    mapped = path.stat().st_size > MAP_ABOVE
    return np.load(path, mmap_mode="r" if mapped else None, allow_pickle=False)


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@dataclass(frozen=True)
class Bundle:
    folder: Path
    # Python 3.11's cached_property has one lock for all instances, so all users' reads would queue.
    _read: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def document(self) -> dict[str, Any]:
        if "document" not in self._read:
            self._read["document"] = read_document(self.folder / "document.json")
        return self._read["document"]

    @property
    def arrays(self) -> dict[str, Array]:
        """All arrays by name. Large ones are mapped, read-only."""
        if "arrays" not in self._read:
            self._read["arrays"] = {name: load_array(self.path(name)) for name in self.names()}
        return self._read["arrays"]

    def __reduce__(self) -> tuple[Any, ...]:
        """Between processes only the path travels, not the arrays that were mapped."""
        return Bundle, (self.folder,)

    def names(self) -> list[str]:
        return sorted(path.stem for path in self.folder.iterdir() if path.suffix == ".npy")

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.npy"

    def write(
        self, document: Mapping[str, Any], arrays: Mapping[str, Array] | None = None
    ) -> "Bundle":
        for name, values in (arrays or {}).items():
            self.write_array(name, values)
        (self.folder / "document.json").write_bytes(to_json(document))
        return self

    def write_array(self, name: str, values: Array) -> None:
        # np.save reports a full disk without its errno, and can miss it for a small array.
        with self.begin_array(name, values.shape, values.dtype) as file:
            write_values(file, values)

    @contextmanager
    def begin_array(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> Iterator[IO[bytes]]:
        """Yield a new array's file after its header. The values are to follow in C order."""
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        with self.path(name).open("w+b") as file:
            np.lib.format.write_array_header_1_0(file, header)
            yield file


def link_file(source: Path, target: Path) -> None:
    """A second name for a file, which keeps it for this job even if its source is deleted."""
    try:
        os.link(source, target)
    except FileNotFoundError:
        raise not_found("dataset or job any more") from None
    except OSError:
        shutil.copyfile(source, target)
