"""NumPy's .npy and .npz. Nothing is allocated by what a header claims, and nothing is unpickled."""

import lzma
import math
import shutil
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.errors import quoted
from workers.faults import over_limit, unreadable
from workers.settings import Settings
from workers.store.bundle import to_json

_MAX_MEMBERS = 1000
_MAX_HEADER = 4096
_MAX_SPEC = 1 << 26
_BLOCK = 1 << 20
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, RuntimeError,
    UnicodeDecodeError, OverflowError,
)  # fmt: skip


def read_header(
    file: IO[bytes], size: int, name: str
) -> tuple[bytes, tuple[int, ...], np.dtype[Any]]:
    """The header's bytes, the shape and the type, once they are seen to agree with the size."""
    head = file.read(8)
    if head[:6] != b"\x93NUMPY" or head[6:] not in (b"\1\0", b"\2\0"):
        raise unreadable(f"{name} is not a NumPy array in .npy format 1 or 2.")
    head += file.read(2 * head[6])
    length = int.from_bytes(head[8:], "little")
    head += file.read(min(length, _MAX_HEADER))
    read = (
        np.lib.format.read_array_header_1_0 if head[6] == 1 else np.lib.format.read_array_header_2_0
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, _, dtype = read(BytesIO(head[8:]))
    except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, tokenize.TokenError):
        raise unreadable(f"{name} has a damaged .npy header.") from None
    if dtype.kind not in "fiubUS":
        held = "Python objects, as ragged rows or None give" if dtype.hasobject else f"type {dtype}"
        raise unreadable(f"{name} holds {held}, but real numbers are needed, with NaN for missing.")
    sane = len(shape) <= 32 and all(type(n) is int and n >= 0 for n in shape) and dtype.itemsize
    if (
        not sane
        or math.prod(max(n, 1) for n in shape) * dtype.itemsize > 2**62
        or (len(head) + math.prod(shape) * dtype.itemsize != size)
    ):
        raise unreadable(
            f"{name} declares shape {quoted(shape)} of {dtype}, but holds {size - len(head):,} "
            "bytes. The file is cut short or damaged."
        )
    return head, shape, dtype


def check_npy(path: Path, name: str) -> None:
    with path.open("rb") as file:
        read_header(file, path.stat().st_size, name)


@contextmanager
def _opened(source: Path, name: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(source) as archive:
            yield archive
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (
            None,
            22,
        ):  # 22: seek before the start
            raise
        raise unreadable(f"{name} is not a whole .npz file: {quoted(str(error), 120)}.") from None


def unpack(
    source: Path, name: str, target: Callable[[str], Path], settings: Settings
) -> bytes | None:
    """Copy each array to target(its name), a block at a time. Returns the text of `spec`, if any."""
    spec = None
    with _opened(source, name) as archive:
        # Finder adds a folder of its own to an archive.
        members = [
            m
            for m in archive.infolist()
            if not m.is_dir() and not m.filename.startswith("__MACOSX/")
        ]
        if len(members) > _MAX_MEMBERS:
            raise unreadable(
                f"{name} has {len(members):,} members; at most {_MAX_MEMBERS} are read."
            )
        if (total := sum(member.file_size for member in members)) > settings.max_unpacked_bytes:
            raise over_limit(settings, "max_unpacked_bytes", f"{name} unpacks to {total:,} bytes")
        for member in members:
            array = member.filename.removesuffix(".npy")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise unreadable(
                    f"{quoted(array)} in {name} is packed in a way that NumPy does not use."
                )
            with archive.open(member) as file:
                head, shape, dtype = read_header(
                    file, member.file_size, f"{quoted(array)} in {name}"
                )
                if array == "spec" and spec is None:
                    spec = _spec_text(file, shape, dtype)
                    continue
                path = target(array)
                with path.open("wb") as copy:
                    copy.write(head)
                    shutil.copyfileobj(file, copy, _BLOCK)
            check_npy(path, f"{quoted(array)} in {name}")
    return spec


def _spec_text(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    as_bytes = dtype == np.uint8 and len(shape) == 1  # for writers that have no string type
    if not (as_bytes or (dtype.kind in "US" and math.prod(shape) == 1)):
        raise unreadable("spec must be one string of JSON: write spec=json.dumps(options).", "spec")
    data = file.read(_MAX_SPEC)
    if dtype.kind == "U":
        data = data.decode("utf-32-be" if dtype.str[0] == ">" else "utf-32-le").encode()
    return data.rstrip(b"\0")


def write_npz(file: IO[bytes], arrays: Mapping[str, Path], document: Mapping[str, Any]) -> None:
    """These .npy files, uncompressed, and each entry of the document as a JSON string."""
    # A ZipInfo carries a fixed date, so the same result always gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        for name, path in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.file_size = path.stat().st_size
            with path.open("rb") as array, archive.open(member, "w") as copy:
                shutil.copyfileobj(array, copy, _BLOCK)
        for name, value in document.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as copy:
                np.save(copy, np.array(to_json(value).decode()))
