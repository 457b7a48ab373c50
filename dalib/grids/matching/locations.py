"""Where observations lie in their fields' coordinates: across, and on a level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dalib.core.arrays import refuse_where
from dalib.core.errors import InputError, quoted
from dalib.core.mapped import taken
from dalib.core.types import Floats, Mask
from dalib.formats.tables.columns import Role, level_kind_of, split_units
from dalib.formats.tables.table import Categorical, Table
from dalib.formats.units import conversion, is_sea_pressure, quantity, spelt, to_si
from dalib.grids.field import Field, Vertical, variables_of
from dalib.grids.interpolation.vertical import check_coordinates
from dalib.grids.matching.variables import MatchedTable
from dalib.observations.table import (
    LEVEL_KINDS,
    MODEL_LEVEL,
    UNKNOWN,
    LevelKind,
    Observations,
    ObsStatus,
    constant,
)


class UnknownLevel(Exception):
    """A level cannot be converted. The text goes on from "the level is so much, but"."""


@dataclass(frozen=True)
class StatedLevels:
    """What a table says of some levels."""

    kind: LevelKind | None
    units: str
    from_sea_level: bool = False  # a length is an altitude in the air, and a depth in the sea
    is_called_z: bool = False


def _offered(field: Field) -> str:
    if field.vertical and field.vertical.is_numbered and not field.scales:
        return (
            f"the background's levels are another kind of coordinate: those of {quoted(field.name)} "
            "are only numbered. Give their numbers in a column "
            f"'level', or send as grid a coordinate {quoted(field.vertical.dim)} that has units and a "
            "standard_name, such as depth. The option attributes can give those to one that is there."
        )
    units = field.coordinates["level"].units
    native = "its own levels, " + (f"in {quoted(units)}" if units else "which have no units")
    kinds = list[str](field.scales) or [native]
    return (
        f"the background's levels are another kind of coordinate, or in units that cannot be converted: "
        f"{quoted(field.name)} can be observed at {' or '.join(kinds)}. The option attributes can give "
        "its coordinate units and a standard_name."
    )


def _kind_of(field: Field, vertical: Vertical, stated: StatedLevels) -> LevelKind | None:
    if stated.kind is not None:
        return stated.kind
    units = stated.units or field.coordinates["level"].units
    if quantity(units) == "pressure" and (stated.units or "pressure" in vertical.scales):
        return "pressure"
    if quantity(stated.units) != "length" and not (stated.is_called_z and not stated.units):
        return None
    if stated.from_sea_level:
        is_sea = vertical.kind == "depth" or next(iter(vertical.scales), "") == "depth"
        return "depth" if is_sea else "altitude" if "altitude" in vertical.scales else "height"
    if vertical.kind is None and vertical.scales.keys() - {"pressure"}:
        raise UnknownLevel(
            "that could be a height above ground, an altitude or a depth. Give the column one of "
            "those names, or set table.level_kind."
        )
    return None


def _as_model_level(
    field: Field, vertical: Vertical, stated: StatedLevels, values: Floats, notices: dict[str, str]
) -> Floats:
    """Levels in the field's own coordinate, which is no pressure or length that it knows of."""
    level = field.coordinates["level"]
    is_count = stated.units.lower() in ("1", "level") and vertical.is_numbered
    known = conversion(stated.units, level.units) if level.units or not stated.units else None
    if not (known or is_count):
        raise UnknownLevel(_offered(field))
    if stated.kind is None and not stated.units and vertical.scales:
        low, high = np.nanmin(level.values), np.nanmax(level.values)
        like_pressure = "pressure" in vertical.scales and high > 2 and not vertical.is_numbered
        advice = (
            f"Name the column {' or '.join(vertical.scales)} and give its units, as in "
            "'pressure (hPa)', or set table.level_kind to \"level\"."
        )
        if like_pressure or not ((values >= low) & (values <= high)).any():
            raise UnknownLevel(f"it is not clear what that measures. {advice}")
        is_among = np.isclose(np.unique(values)[:, None], level.values.reshape(-1)).any(axis=1)
        if not is_among.all():
            cause = "have no units, and some are none of the model's own, for which they are taken"
            notices["model_levels"] = (
                f"The observed levels of {quoted(field.name)} {cause}. {advice}"
            )
    return values * (known or (1,))[0]


def _of_sea(kind: LevelKind, values: Floats, lat: Floats) -> tuple[LevelKind, Floats]:
    import gsw

    if np.isnan(lat[~np.isnan(values)]).any():
        cause = "a pressure in the sea and a depth are converted by the latitude"
        raise UnknownLevel(f"{cause}, and there is none.")
    if kind == "pressure":
        return "depth", -gsw.z_from_p(values / 1e4, lat)
    return "pressure", 1e4 * gsw.p_from_z(-np.where(values >= 0, values, np.nan), lat)


def converted_levels(
    field: Field, stated: StatedLevels, values: Floats, lat: Floats, notices: dict[str, str]
) -> tuple[LevelKind, Floats]:
    """Return the levels' kind and values: in Pa or m, or as "level" in the field's coordinate."""
    vertical = field.vertical
    if vertical is None:
        return "level", values
    native_units, scales = field.coordinates["level"].units, vertical.scales
    if stated.units == "model level":  # counted from 1, in the file's order
        labels = field.coordinates["level"].values.reshape(-1)
        values = np.interp(values, np.arange(len(labels)) + 1, labels, np.nan, np.nan)
        stated = StatedLevels("level", "")
    kind = _kind_of(field, vertical, stated)
    if kind in (None, "level") and vertical.kind is not None:
        if (known := conversion(stated.units, native_units)) is None:
            raise UnknownLevel(_offered(field))
        return vertical.kind, values * known[0] * vertical.level_factor
    problem = field.problems.get("vertical")
    if problem and kind not in (*scales, "level"):
        raise UnknownLevel(f"the levels of {quoted(field.name)} are not known: {problem}")
    if kind is None or kind == "level":
        return "level", _as_model_level(field, vertical, stated, values, notices)

    needed = "pressure" if kind == "pressure" else "length"
    units = stated.units or (native_units if quantity(native_units) == needed else "")
    says_only_its_name = not (native_units or scales or vertical.is_numbered)
    if says_only_its_name and not units:
        is_negative = kind == "depth" and np.nanmin(field.coordinates["level"].values) < 0
        return "level", -np.abs(values) if is_negative else values
    if not units and kind == "pressure" and kind in scales:
        advice = "Write 'pressure (hPa)', or set table.level_units."
        raise UnknownLevel(f"its units are not stated. {advice}")
    if quantity(units or "m") != needed:
        raise UnknownLevel(_offered(field))
    values = values * (to_si(units) or 1)
    if kind in scales:
        if doubt := scales[kind].doubt:
            notices["depth_direction" if kind == "depth" else "vertical_assumed"] = doubt
        return kind, values
    if vertical.is_at_surface and kind == "altitude" and "height" in scales:
        return "level", np.full(len(values), np.nan)  # a station stands on the ground
    if "depth" in scales and needed == "length":
        return converted_levels(field, StatedLevels("depth", "m"), -values, lat, notices)
    in_decibars = is_sea_pressure(units if kind == "pressure" else native_units)
    if in_decibars and {kind, *scales} >= {"pressure", "depth"}:
        return _of_sea(kind, values, lat)
    raise UnknownLevel(_offered(field))


_NO_PROJECTION = " To use lon and lat, it needs a grid_mapping, or its positions as grid."
# A feed of soundings may have some winds by height, and its user cannot mend that.
_ONLY_ALTITUDE = "It has only an altitude, and the background's levels only a pressure."
_RANGES: dict[Role, tuple[str, int]] = {"lat": ("latitude", 90), "lon": ("longitude", 360)}
_HORIZONTAL: tuple[Role, ...] = ("lon", "lat", "x", "y")


def _converted(matched: MatchedTable, role: Role) -> Floats:
    """A column of coordinates: in degrees, or for x and y in the units of each row's field."""
    table, values = matched.table, matched.table.numbers(role)
    if role not in table:
        return values
    for rows, units, field in matched.by_units(table.units_of(role), matched.present):
        of_field = field.coordinates[role].units if role in field.coordinates else ""
        target = "degrees" if role in _RANGES else of_field
        if (known := conversion(units, target)) is None:
            need = f"its units, {quoted(units)}, cannot be converted to {quoted(target)}."
            raise table.error(rows, role, f"{need} If they are misstated, set table.units.")
        if known[0] != 1:
            values = np.where(rows, values * known[0], values)
    return values


def are_swapped(location: dict[str, Floats]) -> bool:
    """Return whether many latitudes could only be longitudes, and all longitudes be latitudes."""
    lat = np.abs(location["lat"])
    count = np.count_nonzero((lat > 90) & (lat <= 360))
    is_many = count > max(len(lat) / 10, 2) or 0 < count == len(lat)
    return bool(is_many and not (np.abs(location["lon"]) > 90).any())


def horizontal_location(matched: MatchedTable) -> dict[str, Floats]:
    """Return each row's lat, lon, x, y and node, which are NaN where the table has none."""
    table, location = matched.table, dict[str, Floats]()
    location |= {role: _converted(matched, role) for role in _RANGES}
    for role, (word, most) in () if are_swapped(location) else _RANGES.items():
        beyond = np.abs(location[role]) > most
        table.reject(beyond, role, f"a {word} lies between -{most} and {most}.")
    location |= {"x": _converted(matched, "x"), "y": _converted(matched, "y")}
    return location | {"level": constant(np.nan, len(table)), "node": _nodes(matched)}


def _id(text: str) -> str:
    """A spreadsheet drops the zeros before a number."""
    text = text.strip().removesuffix(".0")
    return text.lstrip("0") or "0" if text.isdecimal() else text


def _nodes(matched: MatchedTable) -> Floats:
    """Return the position of each row's station among those that its variable is stored at."""
    table = matched.table
    if "station" not in table or not any(field.gauges for field in matched.fields):
        return constant(np.nan, len(table))
    node_index, ids = np.full(len(table), np.nan), table.labels("station")
    for rows, field in matched.by_field(matched.present):
        if field.gauges is None:
            continue
        exact, loose = dict[str, list[int]](), dict[str, list[int]]()
        for node, name in enumerate(field.gauges.ids):
            exact.setdefault(name.strip(), []).append(node)
            loose.setdefault(_id(name), []).append(node)
        matches = [exact.get(n) or loose.get(_id(n), []) if n else [] for n in ids.names]
        is_shared = rows & np.array([len(m) > 1 for m in matches])[ids.codes]
        table.reject(is_shared, "station", "the background has several stations of that id.")
        node_of = np.array([m[0] if m else np.nan for m in matches], np.float64)
        node_index[rows] = node_of[ids.codes[rows]]
        if (lost := rows & np.isnan(node_index)).any():
            matched.notices["unknown_stations"] = (
                f"{lost.sum():,} observations of {table.name} name a station that {quoted(field.name)} "
                f"lacks, the first {quoted(ids.names[ids.codes[np.argmax(lost)]])}. They are placed by "
                "their position, if they have one."
            )
    return node_index


def stated_levels(table: Table) -> tuple[LevelKind | None, Categorical]:
    options, header = table.options, table.headers[table.roles["level"]]
    of_format = None if "level" in options.columns else table.defaults.level_kind
    kind = options.level_kind or of_format or level_kind_of(header)
    if options.level_units:
        return kind, Categorical.same(options.level_units, len(table))
    return kind, table.units_of("level")


def set_levels(matched: MatchedTable, observations: Observations, without: Mask) -> None:
    """Give the observations their levels, each as a kind that its field has. Some are left `without`."""
    table, lat = matched.table, observations.location["lat"]
    given, is_open = table.numbers("level"), observations.is_open
    if "level" in table:
        (named, units), levels = stated_levels(table), np.where(without, np.nan, given)
        is_z, pressures = split_units(table.headers[table.roles["level"]])[0] == "z", set()
        for rows, unit, field in matched.by_units(units, is_open & ~np.isnan(levels)):
            unit = unit if spelt(unit) else ""
            stated = StatedLevels(named, unit, table.defaults.from_sea_level, is_z)
            try:
                converted = converted_levels(field, stated, given[rows], lat[rows], matched.notices)
            except UnknownLevel as cause:
                if table.defaults.is_typed or named != "altitude" or "pressure" not in field.scales:
                    raise table.error(rows, "level", str(cause)) from None
                observations.reject(rows, ObsStatus.OUTSIDE_DOMAIN, _ONLY_ALTITUDE)
                continue
            kind, levels[rows] = converted
            observations.level_kind[rows] = LEVEL_KINDS.index(kind)
            pressures |= {unit} if quantity(unit) == "pressure" else set()
        observations.location["level"] = levels
        observations.pressure_units = pressures.pop() if len(pressures) == 1 else ""
    for rows, field in matched.by_field(is_open & matched.at_surface & np.isnan(given)):
        kinds = [kind for kind in field.scales if kind in ("depth", "height")]
        if kinds and field.level_axes and not field.is_column:
            observations.put("level", np.flatnonzero(rows), 0.0)
            observations.level_kind[rows] = LEVEL_KINDS.index(kinds[0])


def _no_column(table: Table, role: Role, advice: str = "") -> InputError:
    return InputError(
        f"{table.name} has no column {role!r}, which the background's coordinates call for. Name it "
        f"with table.columns.{role}, or give obs_index.{advice}",
        field="observations",
    )


def require_positions(matched: MatchedTable, observations: Observations) -> None:
    """A column that is needed must be there, and a record with no position in it is bad."""
    table, index = matched.table, observations.index
    size = max(field.columns.stop for field in matched.fields if not field.parts)
    stray = (index < 0) | (index >= size) | (np.abs(index - np.rint(index)) > 0)
    table.reject(stray, "obs_index", f"a whole number from 0 to {size - 1} is needed.")
    for rows, field in matched.by_field(observations.is_open & np.isnan(index)):
        check_coordinates(field.parts[0] if field.operator else field)
        needs_level = field.level_axes and not field.is_column
        if needs_level and "level" not in table and (rows & ~matched.at_surface).any():
            raise _no_column(table, "level")
        if field.axes_of("time") and not table.has_times:
            raise _no_column(table, "time")
        if field.gauges is not None and "station" in table:
            continue
        if field.gauges is not None and not field.horizontal:
            raise _no_column(table, "station")
        in_plane = field.plane and "lon" not in table and set(field.plane) <= set(table.roles)
        needed = field.plane if in_plane else field.horizontal
        for role in (role for role in _HORIZONTAL if role in needed):
            if role not in table:
                raise _no_column(table, role, _NO_PROJECTION * bool("lon" in table and field.name))
            # Without a level or a time, it is reported as outside.
            lacking = rows & np.isnan(observations.location[role])
            table.reject(lacking, role, "an observation needs a position.", is_gap=True)


def locate_by_index(observations: Observations, fields: Sequence[Field]) -> None:
    """Give an observation of one value of the state that value's variable and position."""
    index = observations.index
    is_sound = observations.is_open | (observations.status == ObsStatus.OUTSIDE_WINDOW)
    for position, field in enumerate(fields):
        rows = np.flatnonzero(is_sound & (index >= field.start) & (index < field.columns.stop))
        if len(rows) and not field.parts:
            observations.variable[rows], observations.level_kind[rows] = position, MODEL_LEVEL
            flat = index[rows].astype(int) - field.start
            for role in field.coordinates.keys() - {"time"}:
                values = np.broadcast_to(field.coordinates[role].values, field.shape)
                observations.put(role, rows, taken(values, flat))


def _from_coords(coords: Floats, field: Field) -> dict[str, Floats]:
    roles = [*(field.plane if field.mesh.projection else field.horizontal), "level"]
    if coords.shape[1] not in (len(roles) - 1, len(roles)):
        raise InputError(
            f"obs_coords has shape {coords.shape}, but it needs {len(coords)} rows of "
            f"{', '.join(roles[:-1])} and optionally level.",
            field="obs_coords",
        )
    location = dict(zip(roles, coords.T.copy(), strict=False))
    if (lat := location.get("lat")) is not None:
        refuse_where(np.abs(lat) > 90, lat, "obs_coords", "the order is longitude, latitude.")
    return location


def locate_arrays(
    observations: Observations,
    fields: Sequence[Field],
    stated: StatedLevels,
    notices: dict[str, str],
) -> None:
    """Locate observations that came as arrays: `obs_coords` is horizontal, and then the level."""
    assert observations.coords is not None
    first = next((field for field in fields if field.size > 1 or field.horizontal), fields[0])
    observations.location |= _from_coords(observations.coords, first)
    observations.variable = variable = variables_of(observations, fields)
    observations.level_kind = np.full(len(observations), MODEL_LEVEL, np.int8)
    levels, lat = observations.location["level"], observations.location["lat"]
    for position in np.unique(variable[~np.isnan(levels) & (variable != UNKNOWN)]):
        rows, field = variable == position, fields[position]
        try:
            kind, levels[rows] = converted_levels(field, stated, levels[rows], lat[rows], notices)
        except UnknownLevel as cause:
            advice = "For an array, set vertical_coordinate and vertical_units."
            detail = f"obs_coords has levels, but {cause} {advice}"
            raise InputError(detail, field="obs_coords") from None
        observations.level_kind[rows] = LEVEL_KINDS.index(kind)
