"""An Excel workbook (xlsx)."""

import datetime
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import groupby, product
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.formats.raw import reading
from dalib.formats.tables.columns import FormatDefaults, TableOptions
from dalib.formats.tables.headers import (
    HEADER_WITHIN,
    NUMERIC,
    has_number,
    header_score,
    no_header,
    roles_of,
)
from dalib.formats.tables.rows import tables_in
from dalib.formats.tables.several import Candidate, observations_among
from dalib.formats.tables.table import Context, Table
from dalib.formats.tables.xlsx import Markup, check_size
from dalib.formats.tables.zones import ZONE

Grid = list[list[str]]  # a sheet's cells, by row

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, CalamineError, ParseError)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        is_like_thousands = re.fullmatch(r"-?\d{1,3}\.\d{3}", text)
        return (f"{text}0" if is_like_thousands else text).replace(".", decimal)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _grid(book: CalamineWorkbook, markup: Markup, name: str, decimal: str) -> Grid:
    """A sheet's cells as they are shown, with a merged cell in each place that it covers."""
    sheet = book.get_sheet_by_name(name)
    cells = sheet.to_python(skip_empty_area=False)
    amendments = list(markup.amendments(name))
    height = max([len(cells), *(row + 1 for row, _, _ in amendments)])
    width = max([0, *map(len, cells[:1]), *(column + 1 for _, column, _ in amendments)])
    grid = [[_text(cell, decimal) for cell in row] + [""] * (width - len(row)) for row in cells]
    grid += [[""] * width for _ in range(height - len(grid))]
    for row, column, shown in amendments:
        grid[row][column] = shown if isinstance(shown, str) else f"{_text(shown, decimal)}%"
    uncovered = height * width
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        rows, columns = range(height)[top : bottom + 1], range(width)[left : right + 1]
        if (uncovered := uncovered - len(rows) * len(columns)) < 0:
            raise ValueError("a sheet has merged cells that overlap")
        for row, column in product(rows, columns):
            grid[row][column] = grid[top][left]
    return grid


def _header_row(grid: Grid, options: TableOptions) -> int | None:
    scores = [header_score(list(map(str.strip, row)), options) for row in grid[:HEADER_WITHIN]]
    return scores.index(max(scores)) if any(scores) else None


def _side_by_side(grid: Grid, options: TableOptions) -> Iterator[tuple[Grid, int]]:
    """Yield the sheet's table and its header's row, or each of several that empty columns part."""
    if (header := _header_row(grid, options)) is None:
        return
    is_used = [any(column) for column in zip(*grid[header:], strict=True)]
    runs = [list(run) for used, run in groupby(range(len(is_used)), is_used.__getitem__) if used]
    tables = []
    for run in runs:
        part = [row[run[0] : run[-1] + 1] for row in grid] if len(runs) > 1 else []
        if (own := _header_row(part, options)) is not None:
            roles = set(roles_of(part[own], options))
            if roles >= {"lat", "lon"} or roles >= {"x", "y"}:
                tables.append((part, own))
    if len(tables) > 1:
        yield from tables
        return
    # Beyond an empty column, cells with no header are remarks.
    headed = [run for run in runs if any(grid[header][column] for column in run)]
    span = slice(headed[0][0], headed[-1][-1] + 1)
    above = [row if any(row[: span.start]) else row[span] for row in grid[:header]]
    yield above + [row[span] for row in grid[header:]], header


def _shapes(grid: Grid) -> set[tuple[bool, ...]]:
    """Which cells hold numbers, in the first rows that could be observations."""
    shapes = {tuple(bool(NUMERIC.fullmatch(cell)) for cell in row) for row in grid[:HEADER_WITHIN]}
    return {shape for shape in shapes if sum(shape) > 2}


def _read_serial_dates(candidate: Candidate, epoch: datetime.datetime) -> None:
    """A date that has lost its format is a number of days: here, of the years 1954 to 2064."""
    table, roles = candidate.table, candidate.roles
    position = roles.get("date", None if "day" in roles else roles.get("time"))
    if position is None or ZONE.sub("", table.units_at(position).names[0]).strip():
        return

    def as_date(cell: str) -> str:
        if not re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell, re.ASCII):
            return cell
        seconds = round(86400 * float(cell.replace(",", ".")))
        return (epoch + datetime.timedelta(seconds=seconds)).isoformat()

    table.columns[position] = list(map(as_date, candidate.cells(position)))


def _grids(
    path: Path, name: str, context: Context
) -> tuple[dict[str, Grid], dict[str, bool], Markup]:
    """The cells of the sheets to read, and of every sheet whether it is hidden."""
    options = context.options
    with reading(name, "a workbook", *_DAMAGE), zipfile.ZipFile(path) as archive:
        check_size(archive, name, context.limits)
        with path.open("rb") as file:
            book, markup = CalamineWorkbook.from_filelike(file), Markup(archive)
        is_hidden = {
            sheet.name: sheet.visible != SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }
        if options.sheet is not None and options.sheet not in is_hidden:
            detail = f"table.sheet: {unknown_name('sheet', options.sheet, is_hidden)}"
            raise InputError(detail, field="table.sheet")
        wanted = [options.sheet] if options.sheet else is_hidden
        grids = {sheet: _grid(book, markup, sheet, options.decimal or ".") for sheet in wanted}
    return grids, is_hidden, markup


def read(path: Path, name: str, context: Context) -> list[Table]:
    options, defaults = context.options, FormatDefaults("row", is_sheet=True)
    candidates, shapes, unheaded = list[Candidate](), set[tuple[bool, ...]](), {}
    grids, is_hidden, markup = _grids(path, name, context)
    for sheet, grid in grids.items():
        called = f"{name}, sheet {quoted(sheet)}" if len(is_hidden) > 1 else name
        parts = list(_side_by_side(grid, options))
        for part, header in parts:
            titled = tables_in(enumerate(part, 1), header + 1, called, options, defaults)
            for table, title in titled:
                has_own = title and len(parts) * len(titled) > 1
                candidates.append(Candidate(table, title if has_own else sheet, is_hidden[sheet]))
                _read_serial_dates(candidates[-1], markup.epoch)
        if any(not has_number(part[header]) for part, header in parts):
            shapes |= _shapes(grid)
        elif not is_hidden[sheet]:
            unheaded[called] = _shapes(grid)
    if not candidates:
        raise no_header(f"{name}, sheet {quoted(options.sheet)}" if options.sheet else name)
    tables = observations_among(candidates, context)
    for called, own_shapes in unheaded.items():
        if own_shapes & shapes and called not in (table.name for table in tables):
            context.warn(
                "other_tables",
                f"{called} is left out: its rows are like another sheet's, but it has no header that "
                "is known. Give it one, or hide the sheet.",
            )
    return tables
