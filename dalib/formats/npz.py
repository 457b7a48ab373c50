"""NumPy's .npy and .npz. Nothing is allocated by what a header claims, and nothing is unpickled."""

import errno
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import IO, Any

import numpy as np

from dalib.core.errors import InputError, quoted, unreadable
from dalib.core.limits import Limits
from dalib.core.machine import no_warnings
from dalib.core.types import Array
from dalib.formats.json import to_json

_MAX_ARRAYS = 1000
_MAX_SPEC = 1 << 26  # bytes
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)


def check_npy(path: Path, name: str) -> Array:
    """Map an .npy file, and refuse it unless it holds the numbers or text that it declares."""
    advice = "but real numbers are needed, with NaN for missing."
    try:
        with no_warnings():
            array = np.lib.format.open_memmap(path, "r")
    except OSError:
        raise
    except Exception as error:  # NumPy reads the header with Python's parser, which raises much
        if "Python objects" in str(error):
            detail = f"{name} holds Python objects, as ragged rows or None give, {advice}"
            raise unreadable(detail) from None
        raise unreadable(f"{name} is damaged, cut short or not a NumPy array.") from None
    if array.dtype.kind not in "fiubUS":
        raise unreadable(f"{name} holds type {array.dtype}, {advice}")
    if array.offset + array.nbytes != path.stat().st_size or not array.itemsize:
        raise unreadable(f"{name} is damaged: its size does not suit the shape {array.shape}.")
    return array


@contextmanager
def _opened(source: Path, name: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(source) as archive:
            yield archive
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # a bad seek
            raise
        raise unreadable(f"{name} is not a whole .npz file: {quoted(str(error), 120)}.") from None


def _extract(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, path: Path, name: str) -> Array:
    shown = f"{quoted(entry.filename.removesuffix('.npy'))} in {name}"
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise unreadable(f"{shown} is packed in a way that NumPy does not use.")
    with archive.open(entry) as packed, path.open("wb") as file:
        shutil.copyfileobj(packed, file)
    return check_npy(path, shown)


def _spec_text(array: Array) -> bytes:
    as_bytes = array.dtype == np.uint8 and array.ndim == 1  # for writers that have no string type
    if not (as_bytes or (array.dtype.kind in "US" and array.size == 1)) or array.nbytes > _MAX_SPEC:
        raise unreadable("spec must be one string of JSON: write spec=json.dumps(options).", "spec")
    data = array.tobytes()
    if array.dtype.kind == "U":
        data = data.decode("utf-32-be" if array.dtype.str[0] == ">" else "utf-32-le").encode()
    return data.rstrip(b"\0")


def unpack(
    source: Path,
    name: str,
    target: Callable[[str], Path],
    limits: Limits,
    claim: Callable[[int], None] = lambda _: None,
) -> bytes | None:
    """Copy each array to target(its name). Returns the text of `spec`, if any.

    `claim` first gets the number of bytes, and may refuse them.
    """
    spec = None
    with _opened(source, name) as archive:
        # Finder adds a folder of its own to an archive.
        files = (entry for entry in archive.infolist() if not entry.is_dir())
        entries = [entry for entry in files if not entry.filename.startswith("__MACOSX/")]
        if len(entries) > _MAX_ARRAYS:
            raise unreadable(f"{name} has {len(entries):,} arrays; at most {_MAX_ARRAYS} are read.")
        limits.check_unpacked(size := sum(e.file_size for e in entries), f"{name} unpacks to")
        claim(size)
        for entry in entries:
            if (array := entry.filename.removesuffix(".npy")) == "spec" and spec is None:
                with NamedTemporaryFile() as file:
                    spec = _spec_text(_extract(archive, entry, Path(file.name), name))
            else:
                _extract(archive, entry, target(array), name)
    return spec


def load(source: Path, name: str, limits: Limits) -> tuple[dict[str, Array], bytes | None]:
    """The arrays in memory, and the text of `spec`, if any."""
    paths: dict[str, Path] = {}

    def target(array: str) -> Path:
        if array in paths:
            raise unreadable(f"{name} holds {quoted(array)} twice.")
        return paths.setdefault(array, Path(folder, str(len(paths))))

    with TemporaryDirectory() as folder:
        spec = unpack(source, name, target, limits)
        return {array: np.load(path) for array, path in paths.items()}, spec


def write_npz(
    file: IO[bytes], arrays: Mapping[str, Path | Array], document: Mapping[str, Any]
) -> None:
    """Write arrays or their .npy files, and each entry of the document as a JSON string."""
    # A ZipInfo carries a fixed date, so the same result always gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.file_size = array.stat().st_size if isinstance(array, Path) else array.nbytes
            with archive.open(entry, "w") as copy:
                if isinstance(array, Path):
                    with array.open("rb") as stored:
                        shutil.copyfileobj(stored, copy)
                else:
                    np.save(copy, array, allow_pickle=False)
        for name, value in document.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as copy:
                np.save(copy, np.array(to_json(value).decode()))
