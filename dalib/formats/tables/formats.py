"""The formats that observations come in."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from dalib.core.errors import quoted, unreadable
from dalib.core.limits import Limits
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.raw import RawFile
from dalib.formats.sniffing import content_of, decode, is_text
from dalib.formats.tables.cells import is_percentage
from dalib.formats.tables.csv import read_csv
from dalib.formats.tables.rows import may_be_no_record
from dalib.formats.tables.table import Column, Context, Table
from dalib.formats.tables.wide import Records, Wide

# Beside text. For what `sniffing.content_of` says, the module here with a `read` for it.
FORMATS = {"xlsx": "workbook", "parquet": "parquet", "bufr": "bufr", "obs_seq": "obs_seq"}
_LINE_BYTES, _CELL_BYTES = 280, 80  # that Python's objects take while a text is read, as measured
_VALUE_BYTES = 24  # while a variable is decoded and its gaps are found
_OPENERS: dict[int, Any] = {0x1F: gzip.open, ord("B"): bz2.open, 0xFD: lzma.open}


def _blocks(path: Path, name: str) -> Iterator[bytes]:
    with path.open("rb") as packed:
        opener = _OPENERS[packed.read(1)[0]]
    try:
        with opener(path) as file:
            while block := file.read(1 << 20):
                yield block
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise unreadable(f"{name} is compressed, and damaged or cut short.") from None


@contextmanager
def _decompressed(path: Path, name: str, limits: Limits) -> Iterator[Path]:
    """Decompress into a temporary file, and stop as soon as a limit is passed."""
    size, holds_text = 0, False
    with NamedTemporaryFile() as file:
        for block in _blocks(path, name):
            holds_text, size = holds_text if size else is_text(block), size + len(block)
            limits.check_unpacked(size, f"{name} unpacks to at least")
            limits.check_text(size * holds_text, f"{name}, unpacked,")
            file.write(block)
        file.flush()
        yield Path(file.name)


def _check_memory(path: Path, name: str, limits: Limits) -> None:
    """Refuse text whose lines and cells would not fit in memory, before any is made."""
    size = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            lines, cells = max(map(block.count, b"\r\n")), max(map(block.count, b",;\t|"))
            size += 3 * len(block) + _LINE_BYTES * lines + _CELL_BYTES * cells
            limits.check_memory(size, f"The first {file.tell():,} bytes of {name}")


def read_frame(frame: Any, name: str, context: Context) -> list[Records]:
    """Read a DataFrame as the CSV would be that a client sends for it, but keep its numbers."""
    frame = frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame
    columns: list[Column] = [
        cells.to_numpy(np.float64, na_value=np.nan)
        if cells.dtype.kind == "f" and cells.dtype.itemsize == 8  # float32 stands for its decimals
        else cells.astype(str).where(cells.notna(), "").tolist()
        for _, cells in frame.items()
    ]
    # A title, units, a second header, a blank or a sum may have come into the frame from its file.
    has_sums = isinstance(columns[0], list) and any(map(may_be_no_record, set(columns[0])))
    has_signs = any(isinstance(c, list) and any(map(is_percentage, c[:100])) for c in columns)
    has_gaps = frame.select_dtypes("number").isna().all(axis=1).any()
    if has_sums or has_signs or has_gaps or frame.columns.nlevels > 1:
        return [*read_csv(frame.to_csv(index=False), name, context)]
    headers, lines = [str(header).strip() for header in frame], range(2, len(frame) + 2)
    return [Table(name, headers, columns, lines, context.options)]


def _read_text(data: bytes, name: str, context: Context) -> list[Records]:
    text, encoding = decode(data)
    if encoding == "Windows-1252":
        context.notices["encoding_guessed"] = (
            f"{name} is not Unicode. Its labels were read as Windows-1252; numbers are not affected."
        )
    if text[:200].lstrip().lower().startswith("obs_sequence"):
        from dalib.formats.tables.obs_seq import read_obs_seq

        return [read_obs_seq(text, name, context.options)]
    return [*read_csv(text, name, context)]


def read_layout(raw: RawFile, name: str, context: Context) -> list[Records]:
    """Read the observations in a NetCDF, GRIB or Zarr file."""
    from dalib.formats.tables import cf
    from dalib.formats.tables.layouts import LAYOUTS

    read = next((read for recognises, read in LAYOUTS.items() if recognises(raw)), cf.read)
    largest = max((v.size for v in raw.variables.values() if v.dtype.kind in "fiu"), default=0)
    context.limits.check_memory(
        _VALUE_BYTES * largest, f"A variable of {largest:,} values in {name}"
    )
    parts = read(raw, name, context)
    for records in parts:
        if isinstance(records, Wide):
            records.limits = context.limits
    return parts


def _read_as(content: str, path: Path, sent_as: str, context: Context) -> list[Records]:
    name, limits = quoted(sent_as), context.limits
    if content == "text":
        limits.check_text(path.stat().st_size, name)
        _check_memory(path, name, limits)
        return _read_text(path.read_bytes(), name, context)
    if content in MEMBER_FORMATS:
        return read_layout(member_format(content).read(path, sent_as, limits), name, context)
    if content in FORMATS:
        return import_module(f"{__package__}.{FORMATS[content]}").read(path, name, context)
    detail = f"{name} holds {content} data in no format that observations are read from."
    raise unreadable(f"{detail} Convert it to CSV, Parquet or NetCDF.", "observations")


def read_file(path: Path, sent_as: str, context: Context) -> list[Records]:
    """Read a file of observations in any format, compressed or not."""
    if (content := content_of(path, sent_as)) != "compressed":
        return _read_as(content, path, sent_as, context)
    with _decompressed(path, quoted(sent_as), context.limits) as inner:
        return _read_as(content_of(inner, sent_as), inner, sent_as, context)
