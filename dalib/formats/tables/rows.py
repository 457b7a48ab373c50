"""From rows of cells, as text files and sheets have them, to a table: its header, units and records."""

import re
from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import eq, itemgetter

import numpy as np

from dalib.formats.limits import unreadable
from dalib.formats.tables.cells import MISSING
from dalib.formats.tables.column import Column
from dalib.formats.tables.columns import date_parts, role_of
from dalib.formats.tables.options import TableOptions
from dalib.formats.tables.table import Habits, Table
from dalib.formats.units import are_units

HEADER_WITHIN = 200  # rows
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
    """How many of them are the names of columns."""
    named = {header.strip().lower() for header in (*options.columns.values(), *options.values)}
    cells = [cell for cell in cells if _LETTER.search(cell) or cell.lower() in named]
    known = {role_of(cell) or cell for cell in cells if role_of(cell) or cell.lower() in named}
    return len(known) + ({"year", "month", "day"} <= date_parts(cells).keys())


def no_header(name: str) -> Exception:
    return unreadable(
        f"{name} has no header row with names such as variable, lat, lon, value and error_std. "
        "Add one, or name the columns with table.columns.",
        "observations",
    )


def declared_fills(preamble: Iterable[str]) -> tuple[float, ...]:
    declared = (_DECLARED_FILL.search(line[:500]) for line in preamble)
    return tuple(float(match[1]) for match in declared if match)


def _as_units(headers: Sequence[str], cells: Sequence[str]) -> list[str] | None:
    """A row has no number, and some units where a number would be."""
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.lstrip("#").strip()) for cell in cells]
    if any(_NUMERIC.fullmatch(cell) and cell not in ("1", "1e-3") for cell in units):
        return None
    if set(units) <= {"-", ""}:  # none of them has units
        return [""] * len(units)
    for header, cell, plain in zip(headers, cells, units, strict=True):
        is_label = role_of(header) in ("variable", "station", "units") or plain in ("1", "")
        is_marked = cell.strip().startswith(("(", "[", "deg")) or " since " in plain
        if not is_label and (
            is_marked or (plain.lower() not in MISSING - {"m", "mm"} and are_units(plain))
        ):
            return units
    return None


def _fault_of(cells: list[str], width: int) -> str:
    if "".join(cells[width:]).strip() or len(cells) < width:
        hint = "Is there a decimal comma, or a comma in text that is not quoted?"
        hint = hint if len(cells) > width else "Leave a cell empty where its value is missing."
        return f" has {len(cells)} cells, but the header has {width}. {hint}"
    if cells[0].strip(" :").lower() in _SUMMARIES:
        return " looks like a summary of the rows above it."
    return ""


def table_of(
    name: str,
    headers: list[str],
    records: Iterable[tuple[int, list[str]]],
    options: TableOptions,
    habits: Habits,
) -> Table:
    """`records` are the rows below the header, with their numbers."""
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
        if cells[0].startswith("#") and (
            fault or (units and _as_units(headers, cells[:width]) == units)
        ):
            continue
        if fault:
            faults[len(rows)] = fault
            cells = [cells[0] if len(cells) == width else "", *[""] * width]
        rows.append(cells[:width])
        numbers.append(number)
    columns: list[Column] = [list(map(itemgetter(i), rows)) for i in range(width)]
    table = Table(name, headers, columns, numbers, options, habits, dict(enumerate(units or ())))
    broken = np.isin(np.arange(len(rows)), list(faults))
    table.faults.add(broken, lambda row: table.where(row) + faults[row], hides_value=True)
    return table
