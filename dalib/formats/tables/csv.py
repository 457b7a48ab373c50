"""CSV as people save it, and CSV that a spreadsheet can open safely."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

from dalib.formats.limits import unreadable
from dalib.formats.tables.columns import role_of
from dalib.formats.tables.options import TableOptions
from dalib.formats.tables.table import Table

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_DECLARED_FILL = re.compile(
    r"(?:missing|fill|no_?data)[ _]?(?:values?)?\W{0,4}?(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)[\s,;\"]*$",
    re.IGNORECASE,
)


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], options: TableOptions) -> tuple[int, str, list[str]] | None:
    """The line and the delimiter that give the most known column names, and those headers."""
    named, best, found = {header.strip().lower() for header in options.columns.values()}, 0.0, None
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                cells = [cell.strip() for cell in next(_rows([line.lstrip("#")], delimiter), [])]
                known = {role_of(c) or c for c in cells if role_of(c) or c.lower() in named}
                # A comment that lists the columns loses to the header itself.
                score = len(known) - 0.5 * line.startswith("#") - 0.25 * (delimiter == " ")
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
        raise unreadable(
            f"{name} has no header row with names such as variable, lat, lon, value and error_std. "
            "Add one, or name the columns with table.columns.",
            "observations",
        )
    header_line, delimiter, headers = found
    while not headers[-1]:
        headers.pop()
    width, rows, numbers = len(headers), [], []
    for number, cells in _records(lines, header_line + 1, delimiter, name):
        comment = lines[number - 1].startswith("#") and len(cells) != width
        if (
            comment
            or not "".join(cells).strip()
            or [c.strip("\ufeff ") for c in cells[:width]] == headers
        ):
            continue
        if "".join(cells[width:]).strip() or len(cells) < width:
            hint = "Is there a decimal comma, or a comma in text that is not quoted?"
            raise unreadable(
                f"{name}, line {number} has {len(cells)} cells, but the header has {width}. "
                + (
                    hint if len(cells) > width else "Leave a cell empty where its value is missing."
                ),
                "observations",
            )
        if cells[0].strip(" :").lower() in _SUMMARIES:
            raise unreadable(
                f"{name}, line {number} looks like a summary of the rows above it. Remove it.",
                "observations",
            )
        rows.append(cells[:width])
        numbers.append(number)

    units: dict[int, str | list[str]] = {}
    if rows and any(cell.strip().lower().startswith("degree") for cell in rows[0]):
        units, rows, numbers = dict(enumerate(rows[0])), rows[1:], numbers[1:]  # as ERDDAP writes
    declared = (_DECLARED_FILL.search(line[:500]) for line in lines[:header_line])
    return Table(
        name,
        headers,
        [[row[i] for row in rows] for i in range(width)],
        numbers,
        options,
        fills=tuple(float(match[1]) for match in declared if match),
        units=units,
        semicolons=delimiter == ";",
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
