"""The peak memory of whole processes that take 100,000 observations one at a time."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.processes import analyse, compile_sources
from benchmarks.timing import Line, seconds

MEMBERS, SIDE, OBSERVATIONS = 40, 200, 100_000
RADIUS = 150  # km, which holds one observation in 70
FLAGS = {
    "eakf": ("--method", "eakf"),
    "rhf": ("--method", "rhf"),
    "letkf with anderson": ("--method", "letkf", "--set", "inflation.adaptive.scheme=anderson"),
}


def write_surface(folder: Path, count: int) -> None:
    """Write members of one field on a tenth of a degree, and observations of it in no order."""
    rng, axis = np.random.default_rng(0), 0.1 * np.arange(SIDE)
    noise = gaussian_filter(rng.standard_normal((MEMBERS + 1, SIDE, SIDE)), (0, 5, 5), mode="wrap")
    truth, *members = (
        xr.DataArray(285 + field, {"lat": axis, "lon": axis}, name="sst", attrs={"units": "K"})
        for field in noise / noise.std()
    )
    for number, member in enumerate(members, 1):
        member.to_netcdf(folder / f"mem{number:02}.nc")
    lat, lon = rng.uniform(0, axis[-1], (2, count))
    value = truth.interp(lat=("row", lat), lon=("row", lon)).values + rng.normal(0, 0.5, count)
    table = {"variable": "sst", "lat": lat, "lon": lon, "value": value, "error_std": 0.5}
    pd.DataFrame(table).to_csv(folder / "obs.csv", index=False)


def measure() -> Iterator[Line]:
    compile_sources()
    with tempfile.TemporaryDirectory() as path:
        write_surface(folder := Path(path), OBSERVATIONS)
        for name, flags in FLAGS.items():
            run = analyse(folder, "--local", "--radius", str(RADIUS), "-o", "out/{name}", *flags)
            took, title = seconds(run), f"{name}, {OBSERVATIONS:,} observations: peak memory, GB"
            yield Line(title, run.peak / 1e9, f"{took:.0f} s", at_most=1)
