"""GTSPP's profiles, which have flags of their own before version 4. That one is plain CF."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dalib.formats.raw import RawFile, reading
from dalib.formats.tables import cf
from dalib.formats.tables.flags import with_flags
from dalib.formats.tables.table import Context
from dalib.formats.tables.wide import Records

_MEASURED = {
    "temperature": ("TEMP_qparm", "sea_water_temperature"),
    "salinity": ("PSAL_qparm", "sea_water_salinity"),
}
_FLAGS = ("DEPH_qparm", "q_pos", "q_date_time")
_BAD_FLAGS = (b"3", b"4")  # probably bad, and bad
_COORDINATES = ("depth", "time", "latitude", "longitude")


def recognises(raw: RawFile) -> bool:
    return {"q_pos", *_COORDINATES} <= raw.variables.keys()


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    variables = raw.variables
    plain = replace(raw, variables={key: variables[key] for key in _COORDINATES})
    with reading(name, "a GTSPP profile"):
        for key in (key for key in _MEASURED if key in variables):
            flag, standard_name = _MEASURED[key]
            bad = np.zeros(variables["depth"].size, np.bool_)
            for flags in variables.keys() & {flag, *_FLAGS}:
                bad |= np.isin(variables[flags].values.reshape(-1), _BAD_FLAGS)
            plain = with_flags(plain, key, variables[key], xr.Variable("depth", bad))
            plain.variables[key].attrs.setdefault("standard_name", standard_name)
    return cf.read(plain, name, context)
