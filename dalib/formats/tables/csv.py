"""CSV as people save it, and CSV that a spreadsheet can open safely."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

from dalib.formats.limits import unreadable
from dalib.formats.tables.options import TableOptions
from dalib.formats.tables.rows import (
    HEADER_WITHIN,
    declared_fills,
    header_score,
    no_header,
    table_of,
)
from dalib.formats.tables.table import Habits, Table

_DELIMITERS = ",;\t| "
_WORD = re.compile(r"[^\d\s.,;|]+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], options: TableOptions) -> tuple[int, str, list[str]] | None:
    """The line and the delimiter that give the most known column names, and those headers."""
    best, found, named = 0.0, None, len(options.columns) + len(options.values)
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        if len(_WORD.findall(line)) + named + 1 <= best:  # the most that it could score
            continue
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                cells = [cell.strip() for cell in next(_rows([line.lstrip("#")], delimiter), [])]
                # A comment that lists the columns loses to the header itself.
                score = (
                    header_score(cells, options)
                    - 0.5 * line.startswith("#")
                    - 0.25 * (delimiter == " ")
                )
                if score > best:
                    best, found = score, (number, delimiter, cells)
    return found


def _records(
    lines: list[str], first: int, delimiter: str, name: str
) -> Iterator[tuple[int, list[str]]]:
    rows, number = _rows(lines[first:], delimiter), first + 1
    try:
        for cells in rows:
            spanned = lines[number - 1 : first + rows.line_num]
            # An open quote swallows the rows after it, which would vanish without a word.
            swallowed = len(spanned) > 1 and (
                "".join(spanned).count('"') % 2
                or sum(line.count(delimiter) >= max(len(cells) - 1, 2) for line in spanned) > 1
            )
            if swallowed:
                raise unreadable(f"{name}, line {number}: a quotation mark is never closed.")
            yield number, cells
            number = first + rows.line_num + 1
    except csv.Error as error:
        raise unreadable(
            f"{name}, line {number}: {error}. Is a quotation mark left open?"
        ) from None


def read_csv(text: str, name: str, options: TableOptions) -> Table:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    found = _find_header(lines, options)
    if found is None:
        raise no_header(name)
    header_line, delimiter, headers = found
    habits = Habits(fills=declared_fills(lines[:header_line]), semicolons=delimiter == ";")
    return table_of(
        name, headers, _records(lines, header_line + 1, delimiter, name), options, habits
    )


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    if isinstance(cell, str) and not _NUMBER.fullmatch(cell.strip()):
        # Also after a semicolon or a tab, where a spreadsheet in another locale starts a new cell.
        return re.sub(r"(^|[;\t\r\n])(?=[ \"]*[=+\-@\t\r])", r"\1'", cell)
    return cell


def write_csv(file: IO[bytes], headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(map(_inert, headers))
    writer.writerows(map(_inert, row) for row in rows)
    text.detach()
