"""A stand-in for a real model: Lorenz-96 with NetCDF restarts. Each member has its own forcing.

step.py             make the folders of the members and the truth
step.py START END   advance the restart in this folder
"""

import sys
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4
import numpy as np

POINTS, MEMBERS, TRUE_FORCING, STEP = 40, 8, 8.0, timedelta(hours=6)


def forecast(u, forcing, steps):
    def slope(u):
        return 0.05 * ((np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + forcing)

    for _ in range(steps):
        a = slope(u)
        b = slope(u + a / 2)
        c = slope(u + b / 2)
        u = u + (a + 2 * b + 2 * c + slope(u + c)) / 6
    return u


def create(folder, u, forcing):
    Path(folder).mkdir()
    with netCDF4.Dataset(f"{folder}/restart.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", POINTS)
        for name, dims, values, attributes in (
            ("time", (), 0, {"units": "hours since 2026-03-01"}),
            ("x", ("x",), np.arange(POINTS), {"axis": "X"}),
            ("u", ("x",), u, {"units": "m s-1", "coordinates": "time"}),
            ("forcing", (), forcing, {"units": "1"}),
        ):
            file.createVariable(name, "f8", dims).setncatts(attributes)
            file[name][...] = values


if len(sys.argv) == 1:
    truth, rng = forecast(np.sin(np.arange(POINTS)), TRUE_FORCING, 200), np.random.default_rng(0)
    create("truth", truth, TRUE_FORCING)
    for member in range(1, MEMBERS + 1):
        create(f"mem{member:02d}", truth + rng.standard_normal(POINTS), 6 + rng.standard_normal())
else:
    start, end = map(datetime.fromisoformat, sys.argv[1:])
    with netCDF4.Dataset("restart.nc", "r+") as file:
        file["u"][:] = forecast(
            file["u"][:].data, float(file["forcing"][...]), (end - start) // STEP
        )
        file["time"][...] += (end - start) / timedelta(hours=1)
