"""CSV as people save it, and CSV that a spreadsheet can open safely.

The rows of a workbook's sheet become a table in the same way.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from operator import eq, itemgetter
from typing import IO, Any

import numpy as np

from dalib.core.errors import unreadable
from dalib.formats.tables.cells import MISSING
from dalib.formats.tables.columns import FormatDefaults, TableOptions, date_parts, role_of
from dalib.formats.tables.table import Column, Table
from dalib.formats.units import are_units

Rows = Iterable[tuple[int, list[str]]]  # each row's number and cells

HEADER_WITHIN = 200  # rows
_DELIMITERS = ",;\t| "
_WORD = re.compile(r"[^\d\s.,;|]+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_LETTER = re.compile(r"[^\d\s.,;:+-]")
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_DECLARED_FILL = re.compile(
    r"(?:missing|fill|no_?data)[ _]?(?:values?)?\W{0,4}?(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)[\s,;\"]*$",
    re.IGNORECASE,
)
_NUMERIC = re.compile(
    r"[+\u2212-]?[.,]?\d[\d.,\s:/'+-]*([ed][+-]?\d+)?|\d+[-/.]\d+[-/.]\d+.*", re.IGNORECASE
)


def header_score(cells: Sequence[str], options: TableOptions) -> int:
    """Count the cells that are the names of columns."""
    named = {header.strip().lower() for header in (*options.columns.values(), *options.values)}
    cells = [cell for cell in cells if _LETTER.search(cell) or cell.lower() in named]
    known = {role_of(cell) or cell for cell in cells if role_of(cell) or cell.lower() in named}
    return len(known) + ({"year", "month", "day"} <= date_parts(cells).keys())


def no_header(name: str) -> Exception:
    detail = f"{name} has no header row with names such as variable, lat, lon, value and error_std."
    return unreadable(f"{detail} Add one, or name the columns with table.columns.", "observations")


def declared_fills(preamble: Iterable[str]) -> tuple[float, ...]:
    declared = (_DECLARED_FILL.search(line[:500]) for line in preamble)
    return tuple(float(match[1]) for match in declared if match)


def _as_units(headers: Sequence[str], cells: Sequence[str]) -> list[str] | None:
    """A row as units, if it has no number and some units where a number would be."""
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.lstrip("#").strip()) for cell in cells]
    if any(_NUMERIC.fullmatch(cell) and cell not in ("1", "1e-3") for cell in units):
        return None
    if set(units) <= {"-", ""}:  # none of them has units
        return [""] * len(units)
    for header, cell, plain in zip(headers, cells, units, strict=True):
        is_label = role_of(header) in ("variable", "station", "units") or plain in ("1", "")
        is_marked = cell.strip().startswith(("(", "[", "deg")) or " since " in plain
        is_missing = plain.lower() in MISSING - {"m", "mm"}
        if not is_label and (is_marked or (not is_missing and are_units(plain))):
            return units
    return None


def is_summary(first_cell: str) -> bool:
    return first_cell.strip(" :").lower() in _SUMMARIES


def _fault_of(cells: list[str], width: int) -> str:
    if "".join(cells[width:]).strip() or len(cells) < width:
        hint = "Is there a decimal comma, or a comma in text that is not quoted?"
        hint = hint if len(cells) > width else "Leave a cell empty where its value is missing."
        return f" has {len(cells)} cells, but the header has {width}. {hint}"
    return " looks like a summary of the rows above it." if is_summary(cells[0]) else ""


def table_of(
    name: str, headers: list[str], records: Rows, options: TableOptions, defaults: FormatDefaults
) -> Table:
    """Make a table of the rows below a header, which may hold units, comments and blanks."""
    while not headers[-1]:
        headers.pop()
    width, rows, numbers = len(headers), list[list[str]](), list[int]()
    units, faults = None, dict[int, str]()
    for number, cells in records:
        plain = map(str.strip, cells, repeat("\ufeff #"))
        is_repeat = len(cells) >= width and all(map(eq, plain, headers))
        if is_repeat or not "".join(cells).strip() or cells[0].startswith("```"):
            continue
        fault = _fault_of(cells, width)
        if not (rows or units or fault) and (units := _as_units(headers, cells[:width])):
            continue
        is_comment = cells[0].startswith("#")
        if is_comment and (fault or (units and _as_units(headers, cells[:width]) == units)):
            continue
        if fault:
            faults[len(rows)] = fault
            cells = [cells[0] if len(cells) == width else "", *[""] * width]
        rows.append(cells[:width])
        numbers.append(number)
    columns: list[Column] = [list(map(itemgetter(i), rows)) for i in range(width)]
    table = Table(name, headers, columns, numbers, options, defaults, dict(enumerate(units or ())))
    broken = np.isin(np.arange(len(rows)), list(faults))
    table.faults.add(broken, lambda row: table.where(row) + faults[row], hides_value=True)
    return table


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], options: TableOptions) -> tuple[int, str, list[str]] | None:
    """The line and the delimiter that give the most known column names, and those headers."""
    best, header, named = 0.0, None, len(options.columns) + len(options.values)
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        if len(_WORD.findall(line)) + named + 1 <= best:  # the most that it could score
            continue
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                cells = [cell.strip() for cell in next(_rows([line.lstrip("#")], delimiter), [])]
                # A comment that lists the columns loses to the header itself.
                penalty = 0.5 * line.startswith("#") + 0.25 * (delimiter == " ")
                score = header_score(cells, options) - penalty
                if score > best:
                    best, header = score, (number, delimiter, cells)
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


def read_csv(text: str, name: str, options: TableOptions) -> Table:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    if (header := _find_header(lines, options)) is None:
        raise no_header(name)
    line, delimiter, headers = header
    defaults = FormatDefaults(fills=declared_fills(lines[:line]), semicolons=delimiter == ";")
    return table_of(name, headers, _records(lines, line + 1, delimiter, name), options, defaults)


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
