"""Argo's profile files, by the Argo user's manual: core, biogeochemical (B) and synthetic.

Those who pass the profiles on keep Argo's names, in either case, and may leave its modes out.
"""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from dalib.core.errors import quoted, unreadable
from dalib.formats.raw import RawFile, attr, decoded, reading, texts, unpacked
from dalib.formats.tables import cf
from dalib.formats.tables.flags import with_flags
from dalib.formats.tables.table import Context
from dalib.formats.tables.wide import Records

# Reference table 2: probably bad, bad and missing. Unchecked (0) and estimated (8) values are used.
_BAD_FLAGS = ("3", "4", "9")
_OF_CTD = ("TEMP", "PSAL", "CNDC")
_ADJUSTED_MODES = ("A", "D")  # in real time, and in delayed mode
_POSITIONS = {"LATITUDE", "LONGITUDE"}
_TIMES = {"JULD", "TIME"}  # argopy's lists of points have the second
_ABOUT_A_PARAMETER = re.compile("_ADJUSTED|_DPRES|_QC|_ERROR")
_STANDARD_NAMES = {  # which files before version 3 lack
    "TEMP": "sea_water_temperature",
    "PSAL": "sea_water_salinity",
    "DOXY": "moles_of_oxygen_per_unit_mass_in_sea_water",
}


def _data_type(raw: RawFile) -> str:
    stated = raw.variables.get("DATA_TYPE")
    return "" if stated is None else "".join(texts(stated)[:1]).strip(" \0")


def _has_levels(raw: RawFile) -> bool:
    names = raw.variables.keys()
    return names >= {"PRES", *_POSITIONS} and bool(names & _TIMES)


def _in_capitals(raw: RawFile) -> RawFile:
    return replace(raw, variables={key.upper(): v for key, v in raw.variables.items()})


def recognises(raw: RawFile) -> bool:
    names = (raw := _in_capitals(raw)).variables.keys()
    has_modes = "PARAMETER_DATA_MODE" in names or "DATA_MODE" in names
    is_of_float = has_modes and ("JULD" in names or "PLATFORM_NUMBER" in names)
    is_adjusted = any(f"{name}_ADJUSTED" in names for name in names)
    return "argo" in _data_type(raw).lower() or (_has_levels(raw) and (is_of_float or is_adjusted))


def _letters(raw: RawFile, key: str) -> xr.Variable:
    """Flags or modes as text, also where xarray has saved them as strings or numbers."""
    stored = raw.variables.get(key, xr.Variable((), ""))
    of_text = (dim for dim in stored.dims if re.search("(?i)string|strlen", str(dim)))
    stored = stored.squeeze([dim for dim in of_text if stored.sizes[dim] == 1])
    return xr.Variable(stored.dims, stored.values.astype("U1"))


def _is_among(letters: xr.Variable, some: tuple[str, ...]) -> xr.Variable:
    return xr.Variable(letters.dims, np.isin(letters.values, some))


def _is_bad(raw: RawFile, key: str) -> xr.Variable:
    return _is_among(_letters(raw, f"{key}_QC"), _BAD_FLAGS)


def _is_adjusted(raw: RawFile, key: str) -> xr.Variable:
    """For each profile, whether the parameter's adjusted values are the ones to use."""
    if "PARAMETER_DATA_MODE" not in raw.variables:
        mode = f"{key}_DATA_MODE" if f"{key}_DATA_MODE" in raw.variables else "DATA_MODE"
        if mode in raw.variables:
            return _is_among(_letters(raw, mode), _ADJUSTED_MODES)
        better = raw.variables[f"{key}_ADJUSTED"]
        is_given = xr.Variable(better.dims, ~np.isnan(decoded(better, key)))
        return is_given.any(better.dims[1:])
    # Each profile lists its parameters in an order of its own.
    adjusted = _is_among(_letters(raw, "PARAMETER_DATA_MODE"), _ADJUSTED_MODES)
    listed = [text.strip(" \0") == key for text in texts(raw.variables["STATION_PARAMETERS"])]
    return (adjusted & np.reshape(listed, adjusted.shape)).any(adjusted.dims[-1:])


def _best(raw: RawFile, key: str) -> tuple[xr.Variable, xr.Variable]:
    """A parameter's values as its mode selects them, and their flags."""
    stored = raw.variables[key]
    values, flags = xr.Variable(stored.dims, decoded(stored, key)), _letters(raw, f"{key}_QC")
    if (better := raw.variables.get(f"{key}_ADJUSTED")) is not None:
        is_adjusted = _is_adjusted(raw, key)
        values = values.where(~is_adjusted, xr.Variable(better.dims, decoded(better, key)))
        flags = xr.where(is_adjusted, _letters(raw, f"{key}_ADJUSTED_QC"), flags)
    return unpacked(stored, values), flags


def _refuse_other_kinds(raw: RawFile, name: str) -> None:
    kind = _data_type(raw)
    is_track = "traj" in kind.lower() or "N_MEASUREMENT" in raw.sizes
    if is_track or not _has_levels(raw):
        raise unreadable(
            f"{name} is an Argo file of the type {quoted(kind or 'Argo trajectory')}, but only profiles "
            "are read. Send the float's profile files, such as its _prof.nc or _Sprof.nc.",
            "observations",
        )


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    _refuse_other_kinds(raw := _in_capitals(raw), name)
    variables = raw.variables
    time = min(_TIMES & variables.keys())
    located = {key: variables[key] for key in ("LATITUDE", "LONGITUDE", time)}
    plain = RawFile(located, {"featureType": "profile"})
    with reading(name, "an Argo profile file"):
        pressure, of_pressure = _best(raw, "PRES")
        pressure.attrs |= {"axis": "Z", "units": attr(pressure, "units") or "dbar"}
        plain.variables["PRES"] = pressure
        # In delayed mode a bad pressure is left out, and the values beside it may not be.
        misplaced = pressure.isnull() | _is_bad(raw, "POSITION") | _is_bad(raw, time)
        for key, stored in variables.items():
            is_parameter = stored.dims == pressure.dims and not _ABOUT_A_PARAMETER.search(key)
            if is_parameter and stored.dtype.kind == "f" and key not in plain.variables:
                values, flags = _best(raw, key)
                # A synthetic profile may have a 3 for the pressure wherever only other sensors measured.
                fatal = _BAD_FLAGS if key in _OF_CTD else _BAD_FLAGS[1:]
                bad = _is_among(flags, _BAD_FLAGS) | _is_among(of_pressure, fatal)
                if key in _STANDARD_NAMES:
                    values.attrs.setdefault("standard_name", _STANDARD_NAMES[key])
                plain = with_flags(plain, key, values, misplaced | bad)
    if (ids := variables.get("PLATFORM_NUMBER")) is not None:
        role = {"cf_role": "trajectory_id"}
        plain.variables["PLATFORM_NUMBER"] = xr.Variable(ids.dims, ids.values, role)
    return cf.read(plain, name, context)
