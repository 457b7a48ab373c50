"""An xarray ensemble and a table of stations in, and an xarray ensemble out."""

import numpy as np
import pandas as pd
import xarray as xr

from assimd import Client

rng = np.random.default_rng(0)
lat = xr.DataArray(np.arange(35.0, 71), dims="lat", attrs={"units": "degrees_north"})
lon = xr.DataArray(np.arange(-10.0, 41), dims="lon", attrs={"units": "degrees_east"})


def made_up_weather() -> xr.DataArray:
    waves = (
        np.cos(a * lat + b * lon + 9 * c) for a, b, c in rng.normal(0, (0.2, 0.15, 1), (20, 3))
    )
    return (305 - 0.5 * lat + sum(waves) / 2).assign_coords(lat=lat, lon=lon).drop_attrs(deep=False)


truth = made_up_weather()
background = xr.concat([made_up_weather() for _ in range(20)], "member").rename("t2m")
stations = pd.DataFrame({"lat": rng.uniform(35, 70, 120), "lon": rng.uniform(-10, 40, 120)})
stations["value"] = truth.interp(stations.to_xarray()).to_numpy() + rng.normal(0, 0.3, 120)
stations["error_std"] = 0.3

with Client() as client:
    result = client.analyse(background, stations, method="letkf", localization={"radius": 1500})

for name, members in (("background", background), ("analysis", result.analysis)):
    print(f"{name} RMSE {float(((members.mean('member') - truth) ** 2).mean()) ** 0.5:.3f} K")
for warning in result.diagnostics["warnings"]:
    print("warning:", warning["message"])
