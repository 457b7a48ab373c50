"""The `ocean` workload: member files of temperature and salinity, and a table of observations."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

DEPTHS, SHAPE = 30, (128, 256)
VARIABLES = {"temp": "degC", "salt": "psu"}


def _axes(shape: tuple[int, int]) -> dict[str, tuple[np.ndarray, str]]:
    return {
        "depth": (10.0 * np.arange(DEPTHS), "m"),
        "lat": (-30 + 0.1 * np.arange(shape[0]), "degrees_north"),
        "lon": (150 + 0.1 * np.arange(shape[1]), "degrees_east"),
    }


def _write(path: Path, fields: np.ndarray, compressed: bool) -> None:
    storage = {"compression": "zlib", "complevel": 1, "chunksizes": (1, *fields.shape[2:])}
    with netCDF4.Dataset(path, "w", format="NETCDF4" if compressed else "NETCDF3_CLASSIC") as file:
        axes, given = _axes(fields.shape[2:]), {}
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name).units, given[name] = units, values
        file["depth"].positive = "down"
        for (name, units), values in zip(VARIABLES.items(), fields, strict=True):
            file.createVariable(
                name, "f4", list(axes), **storage if compressed else {}
            ).units = units
            given[name] = values
        for name, values in given.items():
            file[name][:] = values


def _observations(truth: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The top level at every second point each way, and one whole profile to 404 points."""
    (ny, nx), axes = truth.shape[1:], _axes(truth.shape[1:])
    top = np.mgrid[:1, :ny:2, :nx:2].reshape(3, -1)
    row, column = np.unravel_index(rng.choice(ny * nx, ny * nx // 404, replace=False), (ny, nx))
    profiles = np.broadcast_arrays(np.arange(DEPTHS)[:, None], row, column)
    index = np.hstack([top, np.reshape(profiles, (3, -1))])
    table = {
        name: values[at].round(6)
        for (name, (values, _)), at in zip(axes.items(), index, strict=True)
    }
    value = truth[tuple(index)] + 0.5 * rng.standard_normal(index.shape[1])
    return pd.DataFrame(table | {"variable": "temp", "value": value, "error_std": 0.5})


def write_ocean(
    folder: Path, shape: tuple[int, int] = SHAPE, compressed: bool = False, members: int = 40
) -> None:
    """mem01.nc and so on, truth.nc and obs.csv. Fields are smoothed noise of unit variance."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for member in range(members + 1):
        noise = rng.standard_normal((2, DEPTHS, *shape), np.float32)
        fields = gaussian_filter(noise, (0, 4, 5, 5), mode="wrap", truncate=3)
        fields /= fields.std()
        _write(folder / (f"mem{member:02}.nc" if member else "truth.nc"), fields, compressed)
        if not member:
            _observations(fields[0], rng).to_csv(folder / "obs.csv", index=False)
