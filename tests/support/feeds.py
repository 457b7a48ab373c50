"""Plain backgrounds for tests of observations."""

import numpy as np
import xarray as xr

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
