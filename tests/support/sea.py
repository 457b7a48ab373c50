"""Members of an ocean model that differ by one number each, and a float among them."""

import numpy as np
import pandas as pd
import xarray as xr

import dalib

WARMTH = np.array([-1.5, -0.9, -0.2, 0.3, 0.8, 1.5])  # of each member
LON, LAT = np.arange(-160.0, -154), np.arange(30.0, 35)
HERE = {"lon": -159.0, "lat": 31.0}  # the node (1, 1)
LOCAL = {"radius": 200}  # which does not reach the last node
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def table(variable, value, error=0.3, **columns):
    cells = {"variable": variable, "value": value, "error_std": error} | HERE | columns
    return pd.DataFrame(cells, index=range(np.size(value)))


def gain(values=WARMTH, error=0.3):
    """The Kalman gain of some values, for an observation that varies as WARMTH does."""
    return np.cov(values, WARMTH)[0, 1] / (WARMTH.var(ddof=1) + error**2)


def argo(folder, pressure, temperature, salinity):
    """Write a profile of one level."""
    levels = ("N_PROF", "N_LEVELS")
    xr.Dataset(
        {
            "DATA_MODE": ("N_PROF", np.array(["R"], "S1")),
            "LONGITUDE": ("N_PROF", [HERE["lon"]], EAST),
            "LATITUDE": ("N_PROF", [HERE["lat"]], NORTH),
            "JULD": ("N_PROF", [27088.5], {"units": "days since 1950-01-01 00:00:00 UTC"}),
            "PRES": (levels, [[float(pressure)]], {"units": "decibar"}),
            "TEMP": (levels, [[float(temperature)]], {"units": "degree_Celsius"}),
            "PSAL": (levels, [[float(salinity)]], {"units": "psu"}),
        }
    ).to_netcdf(path := folder / "argo.nc")
    return path


def written(folder, member):
    """Write `member(warmth)` for each warmth, and return the paths."""
    paths = [folder / f"m{number}.nc" for number in range(len(WARMTH))]
    for path, warmth in zip(paths, WARMTH, strict=True):
        member(warmth).to_netcdf(path)
    return paths


def together(paths):
    members = [xr.load_dataset(path, decode_times=False, decode_timedelta=False) for path in paths]
    return xr.concat(members, "member", data_vars="all", coords="minimal", compat="override")


def restarted(folder, member, observations, **options):
    """Return the members' files before and after an analysis, and its result."""
    paths = written(folder, member)
    result = dalib.analyse(paths, observations, out=folder / "out/{name}", **options)
    return together(paths), together(folder / "out" / path.name for path in paths), result
