"""An Excel workbook (xlsx)."""

import datetime
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.formats.raw import reading
from dalib.formats.tables import csv
from dalib.formats.tables.columns import FormatDefaults
from dalib.formats.tables.table import Context, Table

_CELL = re.compile(rb"""\br\s*=\s*["']\$?([A-Za-z]{1,9})?\$?(\d{1,12})["']""")
_CELL_BYTES = 32  # in the reader, which makes the whole rectangle around a sheet's cells


def _check_size(path: Path, name: str, limits: Limits) -> None:
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        limits.check_unpacked(sum(entry.file_size for entry in entries), f"{name} unpacks to")
        for entry in entries:
            is_text = entry.filename.endswith(".xml")
            limits.check_text(entry.file_size * is_text, f"{name}, unpacked,")
            content = archive.read(entry)  # which fails if it holds more than it declares
            cells = _CELL.findall(content) if b"sheetData" in content else []
            named = {column.upper() for column, _ in cells}
            letters = max(named, key=lambda column: (len(column), column), default=b"")
            columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
            rows = max((int(row) for _, row in cells), default=0)
            limits.check_unpacked(size := rows * columns * _CELL_BYTES, f"{name} declares")
            if size > 1000 * max(len(content), 1 << 20):
                raise ValueError("a sheet has a stray cell far from all others")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text  # and so no thousand
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell)


def read(path: Path, name: str, context: Context) -> list[Table]:
    options, sheets = context.options, []
    with reading(name, "a workbook", zipfile.BadZipFile, zlib.error, EOFError, CalamineError):
        _check_size(path, name, context.limits)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if options.sheet is not None and options.sheet not in book.sheet_names:
            detail = f"table.sheet: {unknown_name('sheet', options.sheet, book.sheet_names)}"
            raise InputError(detail, field="table.sheet")
        for sheet in [options.sheet] if options.sheet else book.sheet_names:
            cells = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            rows = [list(map(_text, row)) for row in cells]
            heads = [list(map(str.strip, row)) for row in rows[: csv.HEADER_WITHIN]]
            scores = [csv.header_score(row, options) for row in heads]
            if max(scores, default=0):
                sheets.append((max(scores), sheet, rows, scores.index(max(scores))))
    if not sheets:
        raise csv.no_header(name)
    score, sheet, rows, header = max(sheets, key=lambda entry: entry[0])
    if others := [entry[1] for entry in sheets if entry[0] == score and entry[1] != sheet]:
        context.notices["other_sheets"] = (
            f"Of {name} the sheet {quoted(sheet)} was read, and not {quoted(others)}. See table.sheet."
        )
    left = next(i for i, cell in enumerate(rows[header]) if cell.strip())
    headers = [cell.strip() for cell in rows[header][left:]]
    fills = csv.declared_fills(map(" ".join, rows[:header]))
    defaults = FormatDefaults("row", fills, is_sheet=True)
    records = enumerate((row[left:] for row in rows[header + 1 :]), header + 2)
    return [csv.table_of(name, headers, records, options, defaults)]
