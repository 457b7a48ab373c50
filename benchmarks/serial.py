"""The peak memory of whole processes that take 100,000 observations one at a time."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.timing import Line

MEMBERS, SIDE, OBSERVATIONS = 40, 200, 100_000
RADIUS = 150  # km, which holds one observation in 70
FLAGS = {
    "eakf": ("--method", "eakf"),
    "rhf": ("--method", "rhf"),
    "letkf with anderson": ("--method", "letkf", "--set", "inflation.adaptive.scheme=anderson"),
}
# A child of this process would count this one's memory as its own first peak.
_LAUNCH = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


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


def _peak(folder: Path, *flags: str) -> int:
    """Return the bytes that one analysis takes."""
    files = [*sorted(path.name for path in folder.glob("mem*.nc")), "obs.csv"]
    command = [sys.executable, "-m", "assimd", "analyse", *files, "--local", *flags]
    launch = [sys.executable, "-S", "-c", _LAUNCH, *command, "--radius", str(RADIUS)]
    return 1024 * int(subprocess.check_output(launch, cwd=folder))


def measure() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as path:
        write_surface(folder := Path(path), OBSERVATIONS)
        for number, (name, flags) in enumerate(FLAGS.items()):
            began = time.perf_counter()
            peak = _peak(folder, *flags, "-o", f"out{number}/{{name}}")
            took = f"{time.perf_counter() - began:.0f} s"
            title = f"{name}, {OBSERVATIONS:,} observations: peak memory, GB"
            yield Line(title, peak / 1e9, took, at_most=1)
