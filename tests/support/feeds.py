"""Plain backgrounds for tests of observations."""

import numpy as np
import pandas as pd
import xarray as xr

from dalib.core.limits import Limits
from dalib.formats.tables.columns import TableOptions
from dalib.formats.tables.formats import read_file
from dalib.formats.tables.table import Context
from dalib.formats.tables.wide import Wide

SPREAD = xr.DataArray([-1.0, 0, 1], dims="member")
GLOBE = {"lat": [-60.0, 0, 60], "lon": [0.0, 90, 180, 270]}
NOW = np.datetime64("2024-03-01T12", "ns")


def uniform(coords=GLOBE, spread=1, **variables):
    """Each variable is (mean, units) or (mean, units, standard name), everywhere."""
    zero = xr.DataArray(
        np.zeros([len(v[1] if isinstance(v, tuple) else v) for v in coords.values()]),
        coords,
        list(coords),
    )
    fields = {
        name: (spread * SPREAD + mean + zero).assign_attrs(
            dict(zip(("units", "standard_name"), attrs, strict=False))
        )
        for name, (mean, *attrs) in variables.items()
    }
    return xr.Dataset(fields).assign_coords(time=NOW)


AIR = uniform(t=(280, "K", "air_temperature"), ps=(1e5, "Pa"))


def warning(result, code):
    return next(w["message"] for w in result.diagnostics["warnings"] if w["code"] == code)


def mean(result, name):
    return float(result.analysis[name].mean())


WIDE = """#ID LAT LON YYYY MM DD hh mm TEMP PRES
#text deg deg yr mo day hr mn degC hPa
A 10.5 20 2024 03 01 11 30 8.85 1001
B 20.5 30 2024 03 01 12 15 MM 999.5
"""


def rows_of(path, **options):
    """A file's observations as its reader delivers them, with a column for each role."""
    context = Context(TableOptions(**options), Limits(), {})
    tables, frames = [], []
    for records in read_file(path, path.name, context):
        is_wide = isinstance(records, Wide)
        tables += [records.melted([m]) for m in records.measures] if is_wide else [records]
    for table in tables:
        numbers = ("value", "error_std", "lat", "lon", "level", "station_height", "qc")
        columns = {role: table.numbers(role) for role in numbers}
        columns["variable"] = table.labels("variable").each()
        columns["height_units"] = table.units_of("station_height").each()
        columns["flagged"] = False if table.flagged is None else table.flagged
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).dropna(subset="value")


def statuses(result):
    return result.arrays["obs_status"].tolist()


def observed(result, background):
    """The values that were read, in the units of a uniform background."""
    return result.arrays["innovation"] + background
