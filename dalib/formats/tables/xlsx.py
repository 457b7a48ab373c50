"""What an xlsx file says and calamine does not pass on: sizes, errors, formulas and percentages."""

import io
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import PurePosixPath
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from dalib.core.limits import Limits

_CELL = re.compile(rb"""\br\s*=\s*["']\$?([A-Za-z]{1,9})?\$?(\d{1,12})["']""")
_CELL_BYTES = 32  # in the reader, which makes the whole rectangle around a sheet's cells
_MEMORY_PER_BYTE = 5  # of XML, each of whose cells becomes objects
_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|[<:]f[ >/]""")
_PERCENT_FORMATS = {"9", "10"}  # those that are built in
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format


def _column(letters: bytes) -> int:
    """A column's number, counted from 1."""
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters.upper())))


def check_size(archive: ZipFile, name: str, limits: Limits) -> None:
    entries = archive.infolist()
    limits.check_unpacked(sum(entry.file_size for entry in entries), f"{name} unpacks to")
    for entry in entries:
        is_text = entry.filename.endswith(".xml")
        limits.check_text(entry.file_size * is_text, f"{name}, unpacked,")
        limits.check_memory(_MEMORY_PER_BYTE * entry.file_size * is_text, f"The cells of {name}")
        content = archive.read(entry)  # which fails if it holds more than it declares
        cells = _CELL.findall(content) if b"sheetData" in content else []
        columns = max(map(_column, {letters for letters, _ in cells}), default=0)
        rows = max((int(row) for _, row in cells), default=0)
        limits.check_unpacked(size := rows * columns * _CELL_BYTES, f"{name} declares")
        limits.check_memory(size, f"The {rows:,} rows and {columns:,} columns of {name}")
        if size > 1000 * max(len(content), 1 << 20):
            raise ValueError("a sheet has a stray cell far from all others")


class Markup:
    """The XML of a workbook."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._entries = {name.lower(): name for name in archive.namelist()}
        book = fromstring(self._read("workbook.xml"))
        links = fromstring(self._read("_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self._sheets = {
            sheet.get("name"): targets[link]
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            for attribute, link in sheet.items()
            if attribute.endswith("}id")
        }
        settings = book.iterfind("{*}workbookPr")
        from_1904 = any(setting.get("date1904") in ("1", "true") for setting in settings)
        self.epoch = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)
        # XlsxWriter stores 0 for every formula, and asks for all to be computed on opening.
        is_stale = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
        self._no_results = ("", "0") if is_stale else ("",)
        self._percent_styles = (
            self._styles_in_percent() if "xl/styles.xml" in self._entries else set()
        )

    def _read(self, target: str) -> bytes:
        path = str(PurePosixPath("xl", target)).lstrip("/")
        return self._archive.read(self._entries[path.lower()])

    def _styles_in_percent(self) -> set[str]:
        styles = fromstring(self._read("styles.xml"))
        formats = _PERCENT_FORMATS | {
            custom.get("numFmtId")
            for custom in styles.iterfind("{*}numFmts/{*}numFmt")
            if "%" in _LITERAL.sub("", custom.get("formatCode", ""))
        }
        of_cells = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(number) for number, style in of_cells if style.get("numFmtId") in formats}

    def _shown(self, cell: Element) -> str | float | None:
        stored, kind = cell.findtext("{*}v", ""), cell.get("t", "n")
        formula, is_blank_text = (
            cell.findtext("{*}f"),
            kind == "str" and cell.findtext("{*}v") == "",
        )
        if kind == "e":
            return stored
        if formula is not None and stored in self._no_results and kind != "b" and not is_blank_text:
            return f"={formula}"
        if kind == "n" and stored and cell.get("s") in self._percent_styles:
            return float(f"{100 * float(stored):.15g}")
        return None

    def amendments(self, sheet: str) -> Iterator[tuple[int, int, str | float]]:
        """Yield rows and columns from 0, with the text of an error or a formula, or a percentage."""
        content = self._read(self._sheets[sheet])
        if not (self._percent_styles or _ERROR_OR_FORMULA.search(content)):
            return
        row = 0
        for _, element in iterparse(io.BytesIO(content)):
            if element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 1)), 0
                for cell in element:
                    letters = cell.get("r", "").rstrip("0123456789")
                    column = _column(letters.encode()) or column + 1
                    if (shown := self._shown(cell)) is not None:
                        yield row - 1, column - 1, shown
                element.clear()
