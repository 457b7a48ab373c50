"""The rows of a text or a sheet, cut into blocks: each a header, the notes above it and its rows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, repeat
from operator import eq

from dalib.formats.tables.columns import TableOptions, role_of
from dalib.formats.tables.headers import (
    as_units,
    has_number,
    header_score,
    shares_a_name,
    stacked,
)

Rows = Iterable[tuple[int, list[str]]]  # each row's number and cells

_ERROR_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MOST_HEADER_ROWS = 4  # below the names


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _ERROR_CELL.fullmatch(cells[0])


def _sole_text(cells: list[str]) -> str:
    """What a row says if it says one thing, in one cell or in cells that were merged."""
    texts = set(map(str.strip, cells)) - {""}
    return texts.pop() if len(texts) == 1 else ""


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in [cells[0].lstrip("\ufeff#"), *cells[1:]]]


@dataclass(eq=False)
class Block:
    line: int  # of the header
    headers: list[str]
    is_commented: bool = False  # whether its header begins with #
    notes: list[list[str]] = field(default_factory=list)
    units: list[str] | None = None
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    @property
    def width(self) -> int:
        return max((i + 1 for i, header in enumerate(self.headers) if header), default=0)

    @property
    def title(self) -> str:
        texts = (_sole_text(cells) for cells in reversed(self.notes) if not is_comment(cells))
        return next(filter(None, texts), "")

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.width and not "".join(cells[self.width :]).strip()

    def holds_records(self, rows: list[list[str]]) -> bool:
        return any(has_number(cells) and self.fits(cells) for cells in rows)

    def is_headed_by(self, cells: list[str]) -> bool:
        if not 0 < len(self.headers) <= len(cells) or self.headers[0] not in cells[0]:
            return False
        return all(map(eq, map(str.strip, cells, repeat("\ufeff #")), self.headers))

    def pop(self, row: int = -1) -> list[str]:
        del self.lines[row]
        return self.rows.pop(row)

    def take_row_above(self, before: "Block") -> None:
        """Use a row of groups or of units that stands right above the names."""
        if before.lines[-1:] != [self.line - 1] or is_comment(above := before.rows[-1]):
            return
        is_note = above[0] and (_sole_text(above) or not any(above[2:]))  # as is `Author, me`
        if len(above) == len(self.headers) and not (is_note or has_number(above)):
            headers = stacked(self.headers, _names(above))
            if headers != self.headers:
                self.headers = headers
                before.pop()

    def _takes(self, cells: list[str], options: TableOptions) -> bool:
        """Use a row below the names if it has units or more names, and say whether it has."""
        cells = [*cells, *[""] * len(self.headers)][: len(self.headers)]
        pairs = zip(cells, self.headers, strict=True)
        new = ["" if cell.strip() == header else cell for cell, header in pairs]
        if not any(new):
            return True
        score = 0 if has_number(new) or is_comment(cells) else header_score(new, options)
        if score < 2 and (units := as_units(self.headers, new)):
            self.units = units
            return True
        completes = any(role_of(new[i]) and shares_a_name(self.headers, i) for i in range(len(new)))
        if score and (completes or score > header_score(self.headers, options)):
            self.headers = stacked(_names(cells), self.headers)
            return True
        if score > 1:
            self.headers = stacked(self.headers, _names(cells))
        return score > 1

    def take_rows_below(self, options: TableOptions) -> None:
        """Use the rows of the header that come between its names and the first number."""
        row = 0
        for cells in self.rows[:_MOST_HEADER_ROWS]:
            is_whole = self.fits(cells) or len(cells) == len(self.headers)
            if self.units is None and is_whole and self._takes(cells, options):
                self.pop(row)
            elif has_number(cells) and not is_comment(cells):
                return
            else:
                row += 1

    def take_notes(self, before: "Block", usual: list[list[str]]) -> None:
        """Take the titles and comments that end the block before, and rows that are `usual` notes."""
        while before.rows:
            cells = before.rows[-1]
            is_title = before.width > 1 and _sole_text(cells)
            is_remark = is_comment(cells) and not cells[0][1:2].isdigit()
            if not (is_title or is_remark or cells in usual):
                break
            self.notes.append(before.pop())
        self.notes = self.notes[::-1] or before.notes

    def drop_footer(self) -> None:
        while self.rows and " " in _sole_text(self.rows[-1]) and not has_number(self.rows[-1]):
            self.pop()


def _is_header(cells: list[str], block: Block, options: TableOptions) -> bool:
    """Whether a row that has no number begins another table."""
    names = _names(cells)
    if is_comment(cells):  # which may well mention two columns
        least = max(header_score(block.headers, options), 2)
    else:
        least = 1 if set(names) & set(block.headers) - {""} else 2
    return header_score(names, options) >= least


def _cut(records: Rows, header_line: int, options: TableOptions) -> list[Block]:
    """Cut the rows at each header. The first block has none, and holds what stands above all."""
    blocks = [block := Block(0, [])]
    for line, cells in records:
        is_header = line == header_line or block.is_headed_by(cells)
        if not is_header and not has_number(cells):
            if not "".join(cells).strip() or cells[0].startswith("```"):
                continue
            is_header = _is_header(cells, block, options)
        if is_header:
            is_second_row = line == block.line + 1 and len(cells) == len(block.headers)
            if not is_second_row or block.is_commented or is_comment(cells):
                blocks.append(block := Block(line, _names(cells), is_comment(cells)))
                continue
        block.rows.append(cells)
        block.lines.append(line)
    return blocks


def _without_prose(blocks: list[Block], header_line: int) -> list[Block]:
    """Undo the cuts at sentences that only mention columns, and have no records of their own."""
    main = [block for block in blocks if block.line <= header_line][-1]
    kept = blocks[:1]
    for block in blocks[1:]:
        before = kept[-1]
        is_within = len(kept) == 1 or before.holds_records(block.rows)
        if block is main or block.holds_records(block.rows) or not is_within:
            kept.append(block)
        else:
            first = "#" * block.is_commented + block.headers[0]
            before.rows += [[first, *block.headers[1:]], *block.rows]
            before.lines += [block.line, *block.lines]
    return kept


def blocks_in(records: Rows, header_line: int, options: TableOptions) -> list[Block]:
    """Return the block whose header is on that line, and any others above or below it."""
    top, *blocks = _without_prose(_cut(records, header_line, options), header_line)
    blocks[0].take_row_above(top)
    blocks[0].notes = top.rows
    for before, block in pairwise(blocks):
        block.take_row_above(before)
        block.take_notes(before, top.rows)
    blocks[-1].drop_footer()
    for block in blocks:
        block.take_rows_below(options)
    for before, block in pairwise(blocks):
        if block.units is None and block.headers == before.headers:
            block.units = before.units
    return [block for block in blocks if block.rows] or blocks[:1]
