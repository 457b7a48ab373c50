"""The workloads `globe` and `quarter`: a world ocean with land and a floor, on a curvilinear grid."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks.ocean_files import VARIABLES

GLOBE, QUARTER = (540, 720), (1080, 1440)
DEPTHS = 5 + 5 * np.arange(50.0) + 2 * np.arange(50.0) ** 2
_LAND, _SHALLOW = 0.23, 0.2  # shares of the surface
_FILL = np.float32(-1e10)
_MEANS = {"temp": 4 + 16 * np.exp(-DEPTHS / 700), "salt": np.full(len(DEPTHS), 35.0)}
_MODES = np.cos(np.outer(np.linspace(0, np.pi, len(DEPTHS)), np.arange(4))) / 2.5**0.5


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], points: float) -> np.ndarray:
    noise = gaussian_filter(
        rng.standard_normal(shape, np.float32), points, mode="wrap", axes=(-2, -1)
    )
    return noise / noise.std()


def _grid(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Both families of lines are bent, by up to a few degrees."""
    y, x = np.meshgrid(np.linspace(0, 1, shape[0]), np.arange(shape[1]) / shape[1], indexing="ij")
    bend = np.sin(np.pi * y)
    return {
        "lon": (360 * x + 3 * bend) % 360,
        "lat": -75 + 155 * y + 2 * bend * np.sin(2 * np.pi * x),
    }


def _levels(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """How many levels of each column are water."""
    relief = _smooth(rng, shape, shape[1] / 60)
    coast, deep = np.quantile(relief, [_LAND, _LAND + _SHALLOW])
    return np.ceil(len(DEPTHS) * np.clip((relief - coast) / (deep - coast), 0, 1)).astype(np.int32)


def _write(path: Path, grid: dict[str, np.ndarray], fields: dict[str, np.ndarray]) -> None:
    with netCDF4.Dataset(path, "w", format="NETCDF4") as file:
        for name, size in zip(("depth", "y", "x"), fields["temp"].shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("depth", "f8", "depth").setncatts({"units": "m", "positive": "down"})
        file["depth"][:] = DEPTHS
        for name, units in (("lon", "degrees_east"), ("lat", "degrees_north")):
            file.createVariable(name, "f8", ("y", "x")).units = units
            file[name][:] = grid[name]
        for name, values in fields.items():
            variable = file.createVariable(name, "f4", ("depth", "y", "x"), fill_value=_FILL)
            variable.setncatts({"units": VARIABLES[name], "coordinates": "lon lat"})
            variable.set_auto_mask(False)
            variable[:] = values


def _observations(
    truth: np.ndarray, grid: dict[str, np.ndarray], rng: np.random.Generator
) -> pd.DataFrame:
    """The surface at 80 % of the wet points, and a whole profile at 1 %."""
    chance = rng.random(truth.shape[1:])
    is_seen = np.broadcast_to(chance < 0.01, truth.shape).copy()
    is_seen[0] |= chance > 0.2
    level, row, column = index = np.nonzero(is_seen & (truth != _FILL))
    table = {name: values[row, column] for name, values in grid.items()} | {"depth": DEPTHS[level]}
    value = truth[index] + 0.5 * rng.standard_normal(len(level))
    return pd.DataFrame(table | {"variable": "temp", "value": value, "error_std": 0.5})


def write_globe(folder: Path, shape: tuple[int, int] = GLOBE, members: int = 30) -> None:
    """mem01.nc and so on, truth.nc and obs.parquet. Fields are four vertical modes of smooth noise."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    grid, is_dry = _grid(shape), np.arange(len(DEPTHS))[:, None, None] >= _levels(shape, rng)
    for member in range(members + 1):
        fields = {}
        for name, mean in _MEANS.items():
            fields[name] = np.tensordot(_MODES.astype(np.float32), _smooth(rng, (4, *shape), 3), 1)
            fields[name] += mean[:, None, None].astype(np.float32)
            np.copyto(fields[name], _FILL, where=is_dry)
        _write(folder / (f"mem{member:02}.nc" if member else "truth.nc"), grid, fields)
        if not member:
            _observations(fields["temp"], grid, rng).to_parquet(folder / "obs.parquet", index=False)
