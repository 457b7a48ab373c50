"""CSV as people save it, and CSV that a spreadsheet can open safely."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import IO, Any

from dalib.core.errors import unreadable
from dalib.formats.tables.blocks import Rows
from dalib.formats.tables.columns import FormatDefaults, TableOptions
from dalib.formats.tables.headers import HEADER_WITHIN, header_score, no_header
from dalib.formats.tables.rows import tables_in
from dalib.formats.tables.several import Candidate, observations_among
from dalib.formats.tables.table import Context, Table

_DELIMITERS = ",;\t| "
_WORD = re.compile(r"[^\d\s.,;|]+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_NEARBY = 20  # lines


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
        lines = ("#" + line.lstrip("# ") if line[0] == "#" else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(lines: list[str], delimiter: str) -> list[str]:
    """The cells of the first row of these lines, or the line itself if it is no CSV."""
    with suppress(csv.Error):
        return next(_rows(lines, delimiter), [])
    return lines[:1]


def _find_header(lines: list[str], options: TableOptions) -> tuple[int, str] | None:
    """The line and the delimiter that give the most known column names."""
    best, header, named = 0.0, None, len(options.columns) + len(options.values)
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        below = lines[number + 1 : number + _NEARBY]
        rest = below if line.count('"') % 2 else []  # a name may have a line break
        if not rest and len(_WORD.findall(line)) + named + 1 <= best:  # the most it could score
            continue
        for delimiter in _DELIMITERS:
            cells = [cell.strip() for cell in _cells([line.lstrip("#"), *rest], delimiter)]
            # A comment that lists the columns loses to the header itself.
            penalty = 0.5 * line.startswith("#") + 0.25 * (delimiter == " ")
            score = header_score(cells, options) - penalty
            if delimiter == " " and not any(len(row.split()) == len(cells) for row in below):
                score /= 2  # the spaces may lie within names, such as `T std`
            if score > best:
                best, header = score, (number, delimiter)
    return header


def _records(lines: list[str], first: int, delimiter: str, name: str) -> Rows:
    rows, number = _rows(lines[first:], delimiter), first + 1
    try:
        for cells in rows:
            spanned = lines[number - 1 : first + rows.line_num]
            # An open quote swallows the rows after it, which would vanish without a word.
            if len(spanned) > 1 and (
                "".join(spanned).count('"') % 2
                or sum(line.count(delimiter) >= max(len(cells) - 1, 2) for line in spanned) > 1
            ):
                raise unreadable(f"{name}, line {number}: a quotation mark is never closed.")
            yield number, cells
            number = first + rows.line_num + 1
    except csv.Error as error:
        detail = f"{name}, line {number}: {error}. Is a quotation mark left open?"
        raise unreadable(detail) from None


def read_csv(text: str, name: str, context: Context) -> list[Table]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    if (header := _find_header(lines, context.options)) is None:
        raise no_header(name)
    first, delimiter = header
    lines[first] = re.sub(r'^#+\s*"([^"]*)"', r'"#\1"', lines[first])
    # Each line above the header is read alone, since a title may leave a quotation mark open.
    above = enumerate((_cells([line], delimiter) for line in lines[:first]), 1)
    records = chain(above, _records(lines, first, delimiter, name))
    defaults = FormatDefaults(semicolons=delimiter == ";")
    tables = tables_in(records, first + 1, name, context.options, defaults)
    return observations_among([Candidate(table, title) for table, title in tables], context)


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
