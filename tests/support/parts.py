"""Members that are saved in several files, and the analysis of the same members in one."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

import dalib

K, LAT, LON = 5, np.arange(40.0, 48), np.arange(10.0, 22)
# The first lies between the files, wherever they are cut.
BUOYS = pd.DataFrame({"lat": [43.5, 41.2], "lon": [15.5, 19.3], "value": [286.5, 284.0]})
BUOYS = BUOYS.assign(variable="temp", error_std=0.3)
LOCAL = {"localization": {"radius": 400}}
WEST, EAST, SOUTH, NORTH = slice(0, 6), slice(6, None), slice(0, 4), slice(4, None)
CUTS = {
    "halves": [{"lon": WEST}, {"lon": EAST}],
    "quarters": [{"lon": x, "lat": y} for x in (EAST, WEST) for y in (NORTH, SOUTH)],
    "uneven": [
        {"lon": slice(0, 3)},
        {"lon": slice(3, None), "lat": SOUTH},
        {"lon": slice(3, None), "lat": NORTH},
    ],
    "halos": [{"lon": slice(0, 8)}, {"lon": slice(4, None)}],
}


def member(number):
    a, b, c = np.random.default_rng(number).normal(size=3)
    temp = 285 + a + 0.1 * b * (LON - 15) + 0.1 * c * (LAT[:, None] - 43)
    coords = {
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
        "time": ((), 0.0, {"units": "hours since 2026-01-01"}),
    }
    variables = {
        "temp": (("lat", "lon"), temp, {"units": "K"}),
        "ice": (("lat", "lon"), 290 - temp),
    }
    return xr.Dataset(variables, coords)


def curvilinear(dataset):
    lon, lat = np.meshgrid(dataset.lon, dataset.lat)
    plain = dataset.drop_vars(["lon", "lat"]).rename(lon="x", lat="y")
    return plain.assign_coords(
        nav_lon=(("y", "x"), lon, dataset.lon.attrs), nav_lat=(("y", "x"), lat, dataset.lat.attrs)
    )


def saved(folder, parts_of, name="mem{member}/part{part}.nc", count=K):
    paths = []
    for number in range(count):
        for part, dataset in enumerate(parts_of(member(number))):
            paths.append(path := folder / name.format(member=number + 1, part=part + 1))
            path.parent.mkdir(exist_ok=True)
            dataset.to_netcdf(path)
    return paths


def cut(how, change=lambda dataset: dataset):
    return lambda dataset: [change(dataset.isel(piece)) for piece in CUTS[how]]


def ocean_and_ice(dataset):
    return dataset[["temp"]], dataset[["ice"]].isel(lon=slice(None, None, 2))


@cache
def of_whole():
    whole = xr.concat([member(number) for number in range(K)], "member")
    return dalib.analyse(whole, BUOYS, **LOCAL).analysis


def assert_holds(paths, parts_of, **tolerance):
    parts = [part for number in range(K) for part in parts_of(of_whole().isel(member=number))]
    for path, part in zip(paths, parts, strict=True):
        written = xr.load_dataset(path)
        for name in part.data_vars:
            assert_allclose(written[name], part[name], **tolerance or {"rtol": 1e-12})
