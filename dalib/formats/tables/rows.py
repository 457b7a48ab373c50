"""Rows of text as tables, without their comments and totals, and with what their notes declare."""

import re
from collections.abc import Iterable
from dataclasses import replace
from operator import itemgetter

import numpy as np

from dalib.formats.tables.blocks import Block, Rows, blocks_in, is_comment
from dalib.formats.tables.cells import MISSING, is_percentage
from dalib.formats.tables.columns import FormatDefaults, TableOptions, date_parts, split_units
from dalib.formats.tables.headers import HEADER_WITHIN, roles_of
from dalib.formats.tables.table import Column, Table
from dalib.formats.tables.zones import ZONE
from dalib.formats.units import are_units

_SUMMARIES = {"total", "totals", "subtotal", "grand total", "mean", "average", "median"}
_SUMMARIES |= {"summe", "gesamt", "mittelwert", "moyenne"}
# These also name stations and variables, and count only in a table's last rows.
_LAST_SUMMARIES = {"sum", "avg", "count", "min", "minimum", "max", "maximum", "std", "stdev"}
_DECLARED_FILL = re.compile(
    r"(?:missing|fill|no_?data)[ _]?(?:values?)?\W{0,4}?(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s,;\"]*$",
    re.IGNORECASE,
)
_DECLARED_UNITS = re.compile(r"^[#\s]*units?[\s:=]+(.*\S)", re.IGNORECASE)
_DECLARED_ZONE = re.compile(r"(?:time[ _]?zone|\btimes? (?:are|is|in))(.*)", re.IGNORECASE)
_OF_AN_ERROR = re.compile(r"(std|sd|dev|sigma|variance)$", re.IGNORECASE)


def may_be_no_record(first_cell: str) -> bool:
    label = first_cell.strip(" :").lower()
    is_summary = label in _SUMMARIES or label in _LAST_SUMMARIES
    return is_summary or label.startswith("#") or label.endswith((" total", " average"))


def _summaries(rows: list[list[str]]) -> list[int]:
    """The rows whose first text says that they sum others up."""
    labels = [(cells[0] or next(filter(None, cells), "")).strip(" :").lower() for cells in rows]
    distinct, end = set(labels), len(rows)
    while end > 1 and labels[end - 1] in _SUMMARIES | _LAST_SUMMARIES:
        if labels.count(labels[end - 1]) > 1:
            break
        end -= 1
    totals = distinct & _SUMMARIES
    for label in (label for label in distinct if label.endswith((" total", " average"))):
        if label.rpartition(" ")[0] in distinct:  # as a spreadsheet calls a group's subtotal
            totals.add(label)
    return [row for row, label in enumerate(labels) if row >= end or label in totals]


def _miscounted(cells: list[str], width: int) -> str:
    if len(cells) < width:
        hint = "Leave a cell empty where its value is missing."
    elif "".join(cells[width:]).strip():
        hint = "Is there a decimal comma, or a comma or space in text that is not quoted?"
    else:
        return ""
    return f" has {len(cells)} cells, but the header has {width}. {hint}"


def _records(block: Block) -> tuple[list[list[str]], list[int], dict[int, str]]:
    """A block's rows but for comments, their lines, and what is wrong with those that are emptied."""
    width, rows, lines = block.width, list[list[str]](), list[int]()
    faults, numbered = dict[int, str](), list[int]()
    for line, cells in zip(block.lines, block.rows, strict=True):
        fault = "" if len(cells) == width else _miscounted(cells, width)
        if is_comment(cells):
            if fault or not cells[0][1:2].isdigit():
                continue
            numbered.append(len(rows))
        if fault:
            faults[len(rows)] = fault
        rows.append([""] * width if fault else cells)
        lines.append(line)
    if len(numbered) < len(rows):  # or else #1, #2 and so on are names
        for row in numbered:
            faults[row] = " begins with #, and may be a comment. Remove the row or the #."
            rows[row] = [""] * width
    return rows, lines, faults


def _declared(pattern: re.Pattern[str], notes: Iterable[list[str]]) -> list[str]:
    matches = (pattern.search(" ".join(filter(None, cells))[:500]) for cells in notes)
    return [match[1] for match in matches if match]


def _are_percentages(cells: list[str]) -> bool:
    filled = (cell for cell in cells if cell.strip().lower() not in MISSING)
    return is_percentage(next(filled, "")) and all(map(is_percentage, filled))


def _units(block: Block, columns: list[list[str]], options: TableOptions) -> dict[int, str]:
    """The units in the row below the header, or else in each cell, or else in a note."""
    units, headers = (
        dict(enumerate((block.units or [])[: block.width])),
        block.headers[: block.width],
    )
    of_values = set(filter(are_units, _declared(_DECLARED_UNITS, block.notes)))
    zones = ZONE.findall(" ".join(_declared(_DECLARED_ZONE, block.notes)))
    for position, role in enumerate(roles_of(headers, options)):
        header = headers[position]
        if units.get(position) or split_units(header)[1]:
            continue
        is_measure = role in (None, "value") and not _OF_AN_ERROR.search(header)
        if role in ("date", "time") or "hour" in date_parts([header]):
            units[position] = " ".join(zones)
        elif is_measure and _are_percentages(columns[position]):
            units[position] = "%"
        elif role == "value" and len(of_values) == 1:
            units[position] = min(of_values)
    return units


def _table(block: Block, name: str, options: TableOptions, defaults: FormatDefaults) -> Table:
    rows, lines, faults = _records(block)
    keeps_label = roles_of(block.headers[:1], options) != ["variable"]
    named = () if keeps_label else {name.lower() for name in options.variables}
    summaries = [row for row in _summaries(rows) if rows[row][0].strip().lower() not in named]
    for row in summaries:
        rows[row] = [rows[row][0] if keeps_label else "", *[""] * block.width]
    columns = [list(map(itemgetter(i), rows)) for i in range(block.width)]
    headers, units = block.headers[: block.width], _units(block, columns, options)
    table = Table(name, headers, list[Column](columns), lines, options, defaults)
    table.units.update(units)

    def describe(row: int) -> str:
        return table.where(row) + faults.get(row, " looks like a summary of the rows above it.")

    every = np.arange(len(rows))
    table.faults.add(np.isin(every, list(faults)), describe, hides_value=True)
    table.faults.add(np.isin(every, summaries), describe, is_gap=True, hides_value=True)
    return table


def _joined(blocks: list[Block]) -> list[Block]:
    """Join the blocks that are to be read alike, as those of concatenated files mostly are."""
    alike: dict[str, Block] = {}
    for block in blocks:
        patterns = _DECLARED_FILL, _DECLARED_UNITS, _DECLARED_ZONE
        declared = [_declared(pattern, block.notes) for pattern in patterns]
        first = alike.setdefault(repr((block.title, block.headers, block.units, declared)), block)
        if first is not block:
            first.rows += block.rows
            first.lines += block.lines
    return list(alike.values())


def tables_in(
    records: Rows, header_line: int, name: str, options: TableOptions, defaults: FormatDefaults
) -> list[tuple[Table, str]]:
    """Return the table whose header is on that line and any above or below it, with their titles."""
    blocks, tables = blocks_in(records, header_line, options), list[tuple[Table, str]]()
    # The notes may be a small table of their own.
    above = [cells for b in blocks[:-1] if b.line < header_line for cells in b.rows[:HEADER_WITHIN]]
    of_all = _declared(_DECLARED_FILL, [*blocks[0].notes, *above])
    for block in _joined(blocks):
        declared = of_all + _declared(_DECLARED_FILL, block.notes)
        fills = tuple({float(fill.replace(",", ".")) for fill in declared})
        called = f"{name}, table at {defaults.row_word} {block.line}" if tables else name
        tables.append((_table(block, called, options, replace(defaults, fills=fills)), block.title))
    return tables
