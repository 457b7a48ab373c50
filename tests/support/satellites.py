"""A small sea and a small atmosphere for the tests of operators, and an operator of one's own."""

from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

import dalib
from tests.support.air import together

K = 6
LON, LAT, DEPTH = np.arange(0, 12.1, 0.25), np.arange(40, 50.1, 0.25), [5.0, 20, 60, 150]
THICKNESS = xr.DataArray([10.0, 20, 60, 120], dims="depth", attrs={"units": "m"})
PRESSURE = [1000.0, 850, 700, 500, 300]


def random(seed, mean, std, units, **coords):
    values = np.random.default_rng(seed).normal(mean, std, (K, *map(len, coords.values())))
    return xr.DataArray(values, coords, ("member", *coords), attrs={"units": units})


def sea():
    """East of 9 E it is land, and east of 6 E only 30 m deep."""
    temp = random(1, 10, 1, "degC", depth=DEPTH, lat=LAT, lon=LON)
    ssh = random(2, 1.3, 0.1, "m", lat=LAT, lon=LON)
    is_wet = (temp.lon <= 9) & ((temp.lon <= 6) | (temp.depth < 30))
    members = xr.Dataset({"temp": temp.where(is_wet), "ssh": ssh.where(ssh.lon <= 9)})
    members.depth.attrs = {"units": "m", "positive": "down"}
    return members.assign(dz=THICKNESS)


def air():
    coords = {"lev": PRESSURE, "lat": LAT[::8], "lon": LON[::8]}
    members = xr.Dataset(
        {"t": random(3, 270, 2, "K", **coords), "co": random(4, 100, 10, "ppb", **coords)}
    )
    members.t.attrs["standard_name"], members.lev.attrs["units"] = "air_temperature", "hPa"
    return members


def at(field, table):
    """Interpolate a field to a table's positions, with xarray."""
    return field.interp(
        lat=xr.DataArray(table.lat, dims="p"), lon=xr.DataArray(table.lon, dims="p")
    )


def background_of(result, table):
    return table.value.to_numpy() - np.asarray(result.innovation)


def kalman_mean(field, observed, table):
    """The analysis mean of a field, from the members' equivalents (k, p) of a table's rows."""
    X, Y = field - field.mean("member"), np.asarray(observed - observed.mean(axis=0))
    innovation = table.value.to_numpy() - np.asarray(observed).mean(axis=0)
    total = Y.T @ Y / (len(Y) - 1) + np.diag(table.error_std**2)
    weights = Y @ np.linalg.solve(total, innovation) / (len(Y) - 1)
    return field.mean("member") + xr.dot(X, xr.DataArray(weights, dims="member"))


def wrf(data):
    """The real WRF members' paths, and their fields at one mass point with what WRF means by them."""
    paths = sorted((data / "real/wrf").glob("wrf_m*.nc"))
    every = together(paths).isel(Time=0).drop_vars("Times").astype(float)
    point = every.isel(south_north=11, west_east=9)

    def between(values, dim):
        return (
            values.isel({dim: slice(1, None)}).values + values.isel({dim: slice(-1)}).values
        ) / 2

    p, q = (point.P + point.PB).values, (point.QVAPOR / (1 + point.QVAPOR)).values
    column = {
        "p": p,
        "q": q,
        "e": p * q / (0.62175 + 0.37825 * q),
        "t": (point["T"].values + 300) * (p / 1e5) ** (2 / 7),
        "z": between(point.PH + point.PHB, "bottom_top_stag") / 9.81,
        "z_w": (point.PH + point.PHB).values / 9.81,
        "w": point.W.values,
        "u": point.U.isel(west_east_stag=[9, 10]).mean("west_east_stag").values,
        "v": point.V.isel(south_north_stag=[11, 12]).mean("south_north_stag").values,
    }
    where = {"lat": point.XLAT.values.flat[0], "lon": point.XLONG.values.flat[0]}
    return paths, column, where


def rows(variable, value, error_std=1.0, **columns):
    return pd.DataFrame({"variable": variable, **columns, "value": value, "error_std": error_std})


class Sounder(dalib.Operator):
    """Each channel sees the temperature around one pressure, and higher up at a slant."""

    name: str = "sounder"
    width: float = 0.3
    units = "K"
    reads: ClassVar = {"air_temperature": "K", "pressure": "hPa"}
    needs: ClassVar = {"sensorZenithAngle": "radians"}

    def __call__(self, columns, rows):
        peak = (1000 - 100 * rows.channel.to_numpy()) * np.cos(rows.sensorZenithAngle.to_numpy())
        weights = np.exp(-((np.log(columns["pressure"] / peak[:, None]) / self.width) ** 2))
        return np.average(columns["air_temperature"] ** 4, axis=2, weights=weights) ** 0.25
