"""A table's header among rows of text: its names, a second row of names, and a row of units."""

import re
from collections.abc import Sequence

from dalib.core.errors import unreadable
from dalib.formats.tables.cells import MISSING
from dalib.formats.tables.columns import TableOptions, date_parts, role_of, split_units
from dalib.formats.tables.zones import ZONE
from dalib.formats.units import are_units, quantity

HEADER_WITHIN = 200  # rows
NUMERIC = re.compile(
    r"[+\u2212-]?[.,]?\d[\d.,\s:/'+-]*([ed][+-]?\d+|%)?"  # a number or a time of day
    r"|\d+[-/.]\d+[-/.]\d+.*"  # a date
    r"|[nsew]? ?\d+[.°]\d[\d.'\" ]*[nsew]?",  # an angle
    re.IGNORECASE,
)
_LETTER = re.compile(r"[^\d\s.,;:+-]")


def has_number(cells: Sequence[str]) -> bool:
    return any(map(NUMERIC.fullmatch, reversed(cells)))


def roles_of(headers: Sequence[str], options: TableOptions) -> list[str | None]:
    """The role that each header has by the request or by its name, however many share it."""
    named = {header.strip().lower(): role for role, header in options.columns.items()}
    return [named.get(header.lower()) or role_of(header) for header in headers]


def header_score(cells: Sequence[str], options: TableOptions) -> int:
    """Count the cells that are the names of columns."""
    named = {header.strip().lower() for header in (*options.columns.values(), *options.values)}
    cells = [cell for cell in cells if _LETTER.search(cell) or cell.lower() in named]
    known = {role_of(cell) or cell for cell in cells if role_of(cell) or cell.lower() in named}
    return len(known) + ({"year", "month", "day"} <= date_parts(cells).keys())


def no_header(name: str) -> Exception:
    detail = f"{name} has no header row with names such as variable, lat, lon, value and error_std."
    return unreadable(f"{detail} Add one, or name the columns with table.columns.", "observations")


def _bare(cell: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.lstrip("#").strip())


def as_units(headers: Sequence[str], cells: Sequence[str]) -> list[str] | None:
    """A row as units, if it has no number and some units where a number would be."""
    units = list(map(_bare, cells))
    if any(NUMERIC.fullmatch(cell) and cell not in ("1", "1e-3") for cell in units):
        return None
    if set(units) <= {"-", ""}:  # none of them has units
        return [""] * len(units)
    for header, cell, plain in zip(headers, cells, units, strict=True):
        is_label = role_of(header) in ("variable", "station", "units") or plain in ("1", "")
        is_marked = cell.strip().startswith(("(", "[", "deg")) or " since " in plain
        is_missing = plain.lower() in MISSING - {"m", "mm"}
        is_known = not is_missing and (are_units(plain) or ZONE.fullmatch(plain))
        if not is_label and (is_marked or is_known):
            return units
    return None


def shares_a_name(headers: Sequence[str], position: int) -> bool:
    """Whether a column has no header of its own, as under a cell that spans several."""
    return not headers[position] or headers.count(headers[position]) > 1


def _are_plainly_units(text: str) -> bool:
    """To UDUNITS the variables t, u and ps would be units too."""
    return bool(text == "%" or quantity(text) or ZONE.fullmatch(text))


def _with_units(name: str, other: str) -> str:
    """A column's name, with the units that the other row of the header gives it."""
    units = split_units(other)[1] or other
    is_label = role_of(name) in ("variable", "station", "units")
    is_sure = _are_plainly_units(units) or (units != other and are_units(units))
    return f"{name} ({units})" if is_sure and not (is_label or split_units(name)[1]) else name


def _within(group: str, name: str) -> str:
    """A wide table's header, such as `t` or `t std`, for a `value` or `std` under `t`."""
    variable = re.split(r" ?[(\[]", group)[0]
    is_value = role_of(name) == "value" or split_units(name)[0] == "mean"
    header = _with_units(variable, name) if is_value else f"{variable} {name}"
    return _with_units(header, group) if split_units(group)[1] else header


def stacked(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """Make one header of two rows. The other row gives what `names` lack."""
    headers, group = [], ""
    for position, (name, other) in enumerate(zip(names, others, strict=True)):
        group = other or group
        if not name:
            headers.append(other)
        elif role_of(other) and _are_plainly_units(name):
            headers.append(_with_units(other, name))
        elif shares_a_name(names, position) and group not in ("", name):
            headers.append(_within(group, name))
        else:
            headers.append(_with_units(name, other))
    return headers
