"""Where a table's observations lie, in their fields' coordinates."""

from collections.abc import Sequence

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.mapped import taken
from dalib.core.types import Array, Floats, Mask
from dalib.formats.tables.column import Labels
from dalib.formats.tables.columns import level_kind_of, split_units
from dalib.formats.tables.options import LEVEL_KINDS, LevelKind, Role
from dalib.formats.tables.table import Table
from dalib.formats.units import conversion, is_sea_pressure, quantity, spelt, to_si
from dalib.grids.field import NEAR_SURFACE, Field
from dalib.grids.matching.values import by_units
from dalib.grids.placing.heights import OWN_LEVELS, Stated, Unplaceable, measured
from dalib.grids.placing.sampling import check_placeable
from dalib.grids.stations import Stations, unknown

_NO_PROJECTION = " To use lon and lat, it needs a grid_mapping, or its positions as grid."
_RANGES: dict[Role, tuple[str, int]] = {"lat": ("latitude", 90), "lon": ("longitude", 360)}


def _converted(
    table: Table, role: Role, targets: Sequence[str], field: Array, present: Mask
) -> Floats:
    values = table.numbers(role)
    for rows, own, position in (
        by_units(table.units_of(role), field, present) if role in table else ()
    ):
        target = targets[position]
        if (known := conversion(own, target)) is None:
            need = f"its units, {quoted(own)}, cannot be converted to {quoted(target)}."
            raise table.error(
                int(np.argmax(rows)), role, f"{need} If they are misstated, set table.units."
            )
        if known[0] != 1:
            values = np.where(rows, values * known[0], values)
    return values


def across(table: Table, fields: Sequence[Field], field: Array, present: Mask) -> dict[str, Floats]:
    place: dict[str, Floats] = {}
    for role, (word, most) in _RANGES.items():
        place[role] = _converted(table, role, ["degrees"] * len(fields), field, present)
        table.reject(np.abs(place[role]) > most, role, f"a {word} lies between -{most} and {most}.")
    planar: tuple[Role, ...] = ("x", "y")
    for role in planar:
        targets = [f.coordinates[role].units if role in f.coordinates else "" for f in fields]
        place[role] = _converted(table, role, targets, field, present)
    return place


def _id(text: str) -> str:
    """A spreadsheet drops the zeros before a number."""
    text = text.strip().removesuffix(".0")
    return text.lstrip("0") or "0" if text.isdecimal() else text


def nodes(
    table: Table, fields: Sequence[Field], field: Array, present: Mask, notices: dict[str, str]
) -> Floats:
    """Among their fields' own stations, by id."""
    if "station" not in table or not any(f.gauges for f in fields):
        return unknown(len(table))
    found, ids = np.full(len(table), np.nan), table.labels("station")
    for position, own in enumerate(fields):
        if own.gauges is None or not (rows := present & (field == position)).any():
            continue
        exact, loose = dict[str, list[int]](), dict[str, list[int]]()
        for node, name in enumerate(own.gauges.ids):
            exact.setdefault(name.strip(), []).append(node)
            loose.setdefault(_id(name), []).append(node)
        matches = [
            exact.get(name) or loose.get(_id(name), []) if name else [] for name in ids.names
        ]
        table.reject(
            rows & np.array([len(m) > 1 for m in matches])[ids.codes],
            "station",
            "the background has several stations of that id.",
        )
        node_of = np.array([m[0] if m else np.nan for m in matches], np.float64)
        found[rows] = node_of[ids.codes[rows]]
        if (lost := rows & np.isnan(found)).any():
            notices["unknown_stations"] = (
                f"{lost.sum():,} observations of {table.name} name a station that {quoted(own.name)} "
                f"lacks, the first {quoted(ids.names[ids.codes[np.argmax(lost)]])}. They are placed by "
                "their position, if they have one."
            )
    return found


def _stated_levels(table: Table) -> tuple[LevelKind | None, Labels]:
    options, header = table.options, table.headers[table.roles["level"]]
    of_format = None if "level" in options.columns else table.habits.level_kind
    kind = options.level_kind or of_format or level_kind_of(header)
    if options.level_units:
        return kind, Labels.same(options.level_units, len(table))
    return kind, table.units_of("level")


def heights_told(table: Table) -> tuple[Mask, Mask]:
    """The rows that are plainly on the ground or have no level, and those that plainly are not."""
    levels = table.numbers("level")
    on_ground, aloft = np.isnan(levels), np.zeros(len(table), np.bool_)
    if "level" in table:
        kind, units = _stated_levels(table)
        is_pressure = np.array(
            [kind == "pressure" or quantity(own) == "pressure" for own in units.names]
        )
        in_sea = np.array([is_sea_pressure(own) for own in units.names])  # 1 dbar is about 1 m
        metres = np.array(
            [1 if sea else to_si(own) or 1 for own, sea in zip(units.names, in_sea, strict=True)]
        )
        is_from_surface = (in_sea | (kind in ("height", "depth")))[units.codes]
        is_near = is_from_surface & (np.abs(levels * metres[units.codes]) <= NEAR_SURFACE)
        aloft = ~on_ground & ~is_near & (is_from_surface | is_pressure[units.codes])
        on_ground = on_ground | is_near
    return on_ground, aloft


def set_levels(
    table: Table,
    stations: Stations,
    fields: Sequence[Field],
    at_surface: Mask,
    notices: dict[str, str],
) -> None:
    given, is_open = table.numbers("level"), stations.is_open
    if "level" in table:
        (named, units), levels = _stated_levels(table), given.copy()
        is_z, pressures = split_units(table.headers[table.roles["level"]])[0] == "z", set()
        for rows, own, position in by_units(units, stations.field, is_open & ~np.isnan(given)):
            stated = Stated(named, own if spelt(own) else "", table.habits.from_sea_level, is_z)
            try:
                kind, levels[rows] = measured(
                    fields[position], stated, given[rows], stations.place["lat"][rows], notices
                )
            except Unplaceable as cause:
                raise table.error(int(np.argmax(rows)), "level", str(cause)) from None
            stations.level_kind[rows] = LEVEL_KINDS.index(kind)
            pressures |= {own} if quantity(own) == "pressure" else set()
        stations.place["level"] = levels
        stations.pressure_units = pressures.pop() if len(pressures) == 1 else ""
    for position, field in enumerate(fields):
        rows = is_open & at_surface & (stations.field == position) & np.isnan(given)
        scales = field.vertical.scales if field.vertical and field.level_axes else {}
        if rows.any() and (kinds := [kind for kind in scales if kind in ("depth", "height")]):
            stations.put("level", rows, 0.0)
            stations.level_kind[rows] = LEVEL_KINDS.index(kinds[0])


def _no_column(table: Table, role: Role, advice: str = "") -> InputError:
    return InputError(
        f"{table.name} has no column {role!r}, which the background's coordinates call for. Name it "
        f"with table.columns.{role}, or give obs_index.{advice}",
        field="observations",
    )


def require_positions(
    table: Table, stations: Stations, fields: Sequence[Field], at_surface: Mask, is_dated: bool
) -> None:
    """A column that is needed must be there, and a record with no position in it is bad."""
    index, size = stations.index, max(field.columns.stop for field in fields if not field.parts)
    stray = (index < 0) | (index >= size) | (np.abs(index - np.rint(index)) > 0)
    table.reject(stray, "obs_index", f"a whole number from 0 to {size - 1} is needed.")
    is_open = stations.is_open & np.isnan(index)
    for position, field in enumerate(fields):
        if not (chosen := is_open & (stations.field == position)).any():
            continue
        check_placeable(field)
        if field.level_axes and "level" not in table and (chosen & ~at_surface).any():
            raise _no_column(table, "level")
        if "time" in field.coordinates and field.coordinates["time"].axes and not is_dated:
            raise _no_column(table, "time")
        is_by_id = field.gauges is not None and "station" in table
        if field.gauges is not None and not (is_by_id or field.horizontal):
            raise _no_column(table, "station")
        in_plane = field.plane and "lon" not in table and set(field.plane) <= set(table.roles)
        roles: tuple[Role, ...] = ("lon", "lat", "x", "y")
        for role in (
            role for role in roles if role in (field.plane if in_plane else field.horizontal)
        ):
            if role not in table and not is_by_id:
                raise _no_column(
                    table, role, _NO_PROJECTION * ("lon" in table and bool(field.name))
                )
            if not is_by_id:  # without a level or a time, it is reported as outside
                table.reject(
                    chosen & np.isnan(stations.place[role]),
                    role,
                    "an observation needs a position.",
                    is_gap=True,
                )


def place_by_index(stations: Stations, fields: Sequence[Field]) -> None:
    """Give an observation of one value of the state that value's variable and position."""
    for position, field in enumerate(fields):
        chosen = (
            stations.is_open
            & (stations.index >= field.start)
            & (stations.index < field.columns.stop)
        )
        if chosen.any() and not field.parts:
            stations.field[chosen], stations.level_kind[chosen] = position, OWN_LEVELS
            flat = stations.index[chosen].astype(int) - field.start
            for role in field.coordinates.keys() - {"time"}:
                stations.put(
                    role,
                    np.flatnonzero(chosen),
                    taken(np.broadcast_to(field.coordinates[role].values, field.shape), flat),
                )
