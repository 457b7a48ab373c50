"""NetCDF files of observations that need more than the CF conventions: IODA, Argo, GTSPP, ROMS."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dalib.core.types import Mask, Some
from dalib.formats.raw import RawFile, attr, base_name, decoded, dims_of, reading, unpacked
from dalib.formats.tables import cf
from dalib.formats.tables.columns import FormatDefaults, Role
from dalib.formats.tables.table import Categorical, Context, Measure, Records, Table, Wide
from dalib.observations.table import LevelKind

_IODA_STANDARD = {
    "wind_eastward": "eastward_wind",
    "wind_northward": "northward_wind",
    "station_pressure": "surface_air_pressure",
    "surface_pressure": "surface_air_pressure",
    "water_temperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
    "dewpoint_temperature": "dew_point_temperature",
}
_IODA_ROLES: dict[Role, tuple[str, ...]] = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "time": ("dateTime", "datetime"),
    "station": ("stationIdentification", "station_id"),
}
_IODA_LEVELS: dict[str, LevelKind] = {
    "depth": "depth",
    "depthBelowWaterSurface": "depth",
    "pressure": "pressure",
    "air_pressure": "pressure",
    "height": "altitude",
    "geopotentialHeight": "altitude",
}


def _by_group(raw: RawFile) -> RawFile:
    return RawFile({re.sub(r"^(.*)@(\w+)$", r"\2/\1", key): v for key, v in raw.variables.items()})


def _is_ioda(raw: RawFile) -> bool:
    return any(key.startswith("ObsValue/") for key in _by_group(raw).variables)


def _read_ioda(raw: RawFile, name: str, context: Context) -> list[Records]:
    """JEDI's IODA has groups for values, errors and positions, or in version 1 `name@Group`."""
    raw = _by_group(raw)
    variables = raw.variables
    first = next(v for key, v in raw.variables.items() if key.startswith("ObsValue/"))
    samples = cf.Samples(raw, dims_of(variables.get("MetaData/latitude", first))[:1])

    def has(key: str) -> bool:  # radiances also have channels
        return key in variables and samples.has(dims_of(variables[key]))

    def rejected(key: str, rows: Some) -> Mask:
        """Only an earlier run's verdict is defined. The values of PreQC are the provider's own."""
        return samples.numbers(key, rows) > 0

    measures = []
    for key in (key for key in variables if key.startswith("ObsValue/") and has(key)):
        label = key.removeprefix("ObsValue/")
        companions: dict[Role, str] = {"error_std": f"ObsError/{label}", "qc": f"PreQC/{label}"}
        beside = {role: samples.column(other) for role, other in companions.items() if has(other)}
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", re.sub(r"At\d+M$", "", label)).lower()
        flagged = partial(rejected, qc) if has(qc := f"EffectiveQC/{label}") else None
        meanings = (_IODA_STANDARD.get(words, words),)
        measures.append(Measure(label, *samples.column(key), meanings, beside, flagged))

    metadata = {base_name(key) for key in variables if key.startswith("MetaData/") and has(key)}
    level = next((key for key in _IODA_LEVELS if key in metadata), "")
    level = context.options.columns.get("level", level)
    choices: dict[Role, tuple[str, ...]] = {**_IODA_ROLES, "level": (level,)}
    known = {role: key for role, keys in choices.items() for key in keys[::-1] if key in metadata}
    shown = [*known.values(), *(key for key in context.options.columns.values() if key in metadata)]
    columns = {key: samples.column(f"MetaData/{key}") for key in shown}
    if (kind := _IODA_LEVELS.get(level)) and level in columns:
        si_units = "Pa" if kind == "pressure" else "m"  # by its conventions
        columns[level] = columns[level][0], columns[level][1] or si_units
    at_surface = all(re.search(r"At\d+M$", measure.name) for measure in measures)
    defaults = FormatDefaults("location", level_kind=kind, is_typed=False, at_surface=at_surface)
    return [Wide(name, measures, columns, samples.lines, context.options, defaults, known)]


_BAD_FLAGS = (b"3", b"4")  # probably bad, and bad
_ARGO_POSITIONS = ("LATITUDE", "LONGITUDE", "JULD")


def _with_flags(raw: RawFile, name: str, variable: xr.Variable, bad: xr.Variable) -> RawFile:
    """Add a variable, and CF flags that say which of its values are bad."""
    meanings = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    flags = xr.Variable(bad.dims, bad.values.astype(np.int8), meanings)
    variable = variable.copy(deep=False)
    variable.attrs["ancillary_variables"] = f"{name}_flag"
    return raw.with_variables({name: variable, f"{name}_flag": flags})


def _is_argo(raw: RawFile) -> bool:
    return {"PRES", "DATA_MODE", *_ARGO_POSITIONS} <= raw.variables.keys()


def _is_bad(raw: RawFile, name: str) -> xr.Variable:
    if name not in raw.variables:
        return xr.Variable((), False)
    return xr.Variable(raw.variables[name].dims, np.isin(raw.variables[name].values, _BAD_FLAGS))


def _best(raw: RawFile, name: str) -> tuple[xr.Variable, xr.Variable]:
    """The adjusted values of the profiles that have them, and which values are bad."""
    stored, mode = raw.variables[name], raw.variables["DATA_MODE"]
    values, bad = xr.Variable(stored.dims, decoded(stored, name)), _is_bad(raw, f"{name}_QC")
    if (better := raw.variables.get(f"{name}_ADJUSTED")) is not None:
        as_measured = xr.Variable(mode.dims, ~np.isin(mode.values, (b"A", b"D")))
        values = values.where(as_measured, xr.Variable(better.dims, decoded(better, name)))
        bad = (as_measured & bad) | (~as_measured & _is_bad(raw, f"{name}_ADJUSTED_QC"))
    return unpacked(stored, values), bad


def _read_argo(raw: RawFile, name: str, context: Context) -> list[Records]:
    """Argo's profile files are read by the Argo user's manual."""
    variables, pressure = raw.variables, raw.variables["PRES"]
    plain = RawFile({key: variables[key] for key in _ARGO_POSITIONS}, {"featureType": "profile"})
    with reading(name, "an Argo profile file"):
        bad_position = _is_bad(raw, "POSITION_QC") | _is_bad(raw, "JULD_QC")
        for key, stored in variables.items():
            if stored.dims == pressure.dims and stored.dtype.kind == "f" and "_ADJUSTED" not in key:
                values, bad = _best(raw, key)
                plain = _with_flags(plain, key, values, bad | bad_position)
    plain.variables["PRES"].attrs |= {"axis": "Z", "units": attr(pressure, "units") or "dbar"}
    if (ids := variables.get("PLATFORM_NUMBER")) is not None:
        role = {"cf_role": "trajectory_id"}
        plain.variables["PLATFORM_NUMBER"] = xr.Variable(ids.dims, ids.values, role)
    return cf.read(plain, name, context)


_GTSPP_MEASURED = {
    "temperature": ("TEMP_qparm", "sea_water_temperature"),
    "salinity": ("PSAL_qparm", "sea_water_salinity"),
}
_GTSPP_FLAGS = ("DEPH_qparm", "q_pos", "q_date_time")
_GTSPP_COORDINATES = ("depth", "time", "latitude", "longitude")


def _is_gtspp(raw: RawFile) -> bool:
    return {"q_pos", *_GTSPP_COORDINATES} <= raw.variables.keys()


def _read_gtspp(raw: RawFile, name: str, context: Context) -> list[Records]:
    """GTSPP's profiles have flags of their own before version 4, which is plain CF."""
    variables = raw.variables
    plain = replace(raw, variables={key: variables[key] for key in _GTSPP_COORDINATES})
    with reading(name, "a GTSPP profile"):
        for key in (key for key in _GTSPP_MEASURED if key in variables):
            flag, standard_name = _GTSPP_MEASURED[key]
            bad = np.zeros(variables["depth"].size, np.bool_)
            for flags in variables.keys() & {flag, *_GTSPP_FLAGS}:
                bad |= np.isin(variables[flags].values.reshape(-1), _BAD_FLAGS)
            plain = _with_flags(plain, key, variables[key], xr.Variable("depth", bad))
            plain.variables[key].attrs.setdefault("standard_name", standard_name)
    return cf.read(plain, name, context)


_ROMS_COLUMNS: dict[Role, str] = {
    "variable": "obs_type",
    "lon": "obs_lon",
    "lat": "obs_lat",
    "level": "obs_depth",
    "time": "obs_time",
    "value": "obs_value",
    "error_variance": "obs_error",
}
_ROMS_TYPES = ("zeta", "ubar", "vbar", "u", "v", "temperature", "salinity")
_ROMS_MEANINGS: dict[str, tuple[str, ...]] = {
    "temperature": ("temp", "sea_water_potential_temperature"),
    "salinity": ("salt", "sea_water_salinity"),
}
_ROMS_UNITS = {"zeta": "m", "temperature": "degC", **dict.fromkeys(_ROMS_TYPES[1:5], "m/s")}


def _is_roms(raw: RawFile) -> bool:
    columns = [raw.variables.get(key) for key in _ROMS_COLUMNS.values()]
    return all(v is not None and v.dims == ("datum",) and v.dtype.kind in "fiu" for v in columns)


def _read_roms(raw: RawFile, name: str, context: Context) -> list[Records]:
    """The 4D-Var of ROMS has a variable for each column."""
    columns = {role: cf.column_of(raw.variables[key], key) for role, key in _ROMS_COLUMNS.items()}
    kinds = raw.variables["obs_type"].copy(deep=False)
    kinds.attrs = {"flag_values": range(1, 8), "flag_meanings": " ".join(_ROMS_TYPES)} | kinds.attrs
    columns["variable"] = types = cf.named_by_flags(kinds, "obs_type")
    # A negative level is a height in m, and a positive one counts the model's from the floor.
    is_counted = np.asarray(columns["level"]) > 0
    defaults = FormatDefaults("record", level_kind="altitude", is_typed=False)
    defaults.meanings.update(_ROMS_MEANINGS)
    headers, lines = list(_ROMS_COLUMNS.values()), range(1, len(types) + 1)
    table = Table(name, headers, list(columns.values()), lines, context.options, defaults)
    table.known = {role: position for position, role in enumerate(columns)}
    units = [_ROMS_UNITS.get(kind, "") for kind in types.names]
    table.units[table.known["value"]] = Categorical(types.codes, units)
    table.units[table.known["level"]] = Categorical(is_counted.view(np.int8), ["m", "model level"])
    return [table]


# The first that recognises a file reads it.
LAYOUTS = {_is_ioda: _read_ioda, _is_argo: _read_argo, _is_gtspp: _read_gtspp, _is_roms: _read_roms}
