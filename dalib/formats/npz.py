"""NumPy's .npy and .npz. Nothing is allocated by what a header claims, and nothing is unpickled."""

import errno
import lzma
import math
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.parser import undisturbed
from dalib.core.process_wide import no_warnings
from dalib.core.types import Array
from dalib.formats.json import to_json
from dalib.formats.limits import Limits, unreadable

_MAX_MEMBERS = 1000
_MAX_HEADER = 4096
_MAX_SPEC = 1 << 26
_BLOCK = 1 << 20
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, RuntimeError,
    ValueError, OverflowError,
)  # fmt: skip
_BAD_HEADER = (
    ValueError, TypeError, IndexError, SyntaxError, RecursionError, tokenize.TokenError,
    SystemError,  # from the tokenizer of Python 3.12 and later, at a null byte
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
        with undisturbed(), no_warnings():
            shape, _, dtype = read(BytesIO(head[8:]))
    except _BAD_HEADER:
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
def _opened(source: Path | bytes, name: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(source if isinstance(source, Path) else BytesIO(source)) as archive:
            yield archive
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # a bad seek
            raise
        raise unreadable(f"{name} is not a whole .npz file: {quoted(str(error), 120)}.") from None


def _walk(
    source: Path | bytes,
    name: str,
    limits: Limits,
    take: Callable[[str, bytes, IO[bytes]], None],
    claim: Callable[[int], None] = lambda _: None,
) -> bytes | None:
    """Hand `take` each array's name, its checked header, and the file at its values."""
    spec = None
    with _opened(source, name) as archive:
        # Finder adds a folder of its own to an archive.
        files = (member for member in archive.infolist() if not member.is_dir())
        members = [member for member in files if not member.filename.startswith("__MACOSX/")]
        if len(members) > _MAX_MEMBERS:
            raise unreadable(
                f"{name} has {len(members):,} members; at most {_MAX_MEMBERS} are read."
            )
        limits.check_unpacked(size := sum(m.file_size for m in members), f"{name} unpacks to")
        claim(size)
        for member in members:
            array = member.filename.removesuffix(".npy")
            shown = f"{quoted(array)} in {name}"
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise unreadable(f"{shown} is packed in a way that NumPy does not use.")
            with archive.open(member) as file:
                head, shape, dtype = read_header(file, member.file_size, shown)
                if array == "spec" and spec is None:
                    spec = _spec_text(file, shape, dtype)
                else:
                    take(array, head, file)
    return spec


def unpack(
    source: Path | bytes,
    name: str,
    target: Callable[[str], Path],
    limits: Limits,
    claim: Callable[[int], None] = lambda _: None,
) -> bytes | None:
    """Copy each array to target(its name), a block at a time. Returns the text of `spec`, if any.

    `claim` first gets the number of bytes, and may refuse them.
    """

    def copy(array: str, head: bytes, file: IO[bytes]) -> None:
        with (path := target(array)).open("wb") as written:
            written.write(head)
            shutil.copyfileobj(file, written, _BLOCK)
        check_npy(path, f"{quoted(array)} in {name}")

    return _walk(source, name, limits, copy, claim)


def load(source: Path, name: str, limits: Limits) -> tuple[dict[str, Array], bytes | None]:
    """The arrays in memory, and the text of `spec`, if any."""
    arrays: dict[str, Array] = {}

    def read(array: str, _: bytes, file: IO[bytes]) -> None:
        if array in arrays:
            raise unreadable(f"{name} holds {quoted(array)} twice.")
        file.seek(0)
        try:
            arrays[array] = np.lib.format.read_array(file, allow_pickle=False)
        except ValueError:
            raise unreadable(f"{quoted(array)} in {name} is cut short or damaged.") from None

    return arrays, _walk(source, name, limits, read)


def _spec_text(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    as_bytes = dtype == np.uint8 and len(shape) == 1  # for writers that have no string type
    if not (as_bytes or (dtype.kind in "US" and math.prod(shape) == 1)):
        raise unreadable("spec must be one string of JSON: write spec=json.dumps(options).", "spec")
    data = file.read(_MAX_SPEC)
    if dtype.kind == "U":
        data = data.decode("utf-32-be" if dtype.str[0] == ">" else "utf-32-le").encode()
    return data.rstrip(b"\0")


def write_npz(
    file: IO[bytes], arrays: Mapping[str, Path | Array], document: Mapping[str, Any]
) -> None:
    """Arrays or their .npy files, uncompressed, and each entry of the document as a JSON string."""
    # A ZipInfo carries a fixed date, so the same result always gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.file_size = array.stat().st_size if isinstance(array, Path) else array.nbytes
            with archive.open(member, "w") as copy:
                if isinstance(array, Path):
                    with array.open("rb") as stored:
                        shutil.copyfileobj(stored, copy, _BLOCK)
                else:
                    np.save(copy, array, allow_pickle=False)
        for name, value in document.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as copy:
                np.save(copy, np.array(to_json(value).decode()))
