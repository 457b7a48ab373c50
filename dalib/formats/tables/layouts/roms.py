"""The observations of ROMS's 4D-Var, which have a variable for each column."""

import numpy as np

from dalib.formats.raw import RawFile
from dalib.formats.tables import cf
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Categorical, Context, Table
from dalib.formats.tables.wide import Records

_COLUMNS: dict[Role, str] = {
    "variable": "obs_type",
    "lon": "obs_lon",
    "lat": "obs_lat",
    "level": "obs_depth",
    "time": "obs_time",
    "value": "obs_value",
    "error_variance": "obs_error",
}
_TYPES = ("zeta", "ubar", "vbar", "u", "v", "temperature", "salinity")
_MEANINGS: dict[str, tuple[str, ...]] = {
    "temperature": ("temp", "sea_water_potential_temperature"),
    "salinity": ("salt", "sea_water_salinity"),
    "u": ("u", "sea_water_x_velocity"),
    "v": ("v", "sea_water_y_velocity"),
    "ubar": ("ubar", "barotropic_sea_water_x_velocity"),
    "vbar": ("vbar", "barotropic_sea_water_y_velocity"),
}
_UNITS = {"zeta": "m", "temperature": "degC", "salinity": "psu"}
_UNITS |= dict.fromkeys(("ubar", "vbar", "u", "v"), "m/s")


def recognises(raw: RawFile) -> bool:
    columns = [raw.variables.get(key) for key in _COLUMNS.values()]
    return all(v is not None and v.dims == ("datum",) and v.dtype.kind in "fiu" for v in columns)


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    columns = {role: cf.column_of(raw.variables[key], key) for role, key in _COLUMNS.items()}
    kinds = raw.variables["obs_type"].copy(deep=False)
    kinds.attrs = {"flag_values": range(1, 8), "flag_meanings": " ".join(_TYPES)} | kinds.attrs
    columns["variable"] = types = cf.named_by_flags(kinds, "obs_type")
    # A negative level is a height in m, and a positive one counts the model's from the floor.
    is_counted = np.asarray(columns["level"]) > 0
    defaults = FormatDefaults("record", level_kind="altitude", is_typed=False)
    defaults.meanings.update(_MEANINGS)
    headers, lines = list(_COLUMNS.values()), range(1, len(types) + 1)
    table = Table(name, headers, list(columns.values()), lines, context.options, defaults)
    table.known = {role: position for position, role in enumerate(columns)}
    units = [_UNITS.get(kind, "") for kind in types.names]
    table.units[table.known["value"]] = Categorical(types.codes, units)
    table.units[table.known["level"]] = Categorical(is_counted.view(np.int8), ["m", "model level"])
    return [table]
