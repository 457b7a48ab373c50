"""Reading, placing and merging many observations, each time in a new process.

They are scattered sea surface temperatures, on a grid of one degree with 10 members, and become
superobs of 100 km. Memory is the growth of the peak.
"""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.timing import Line, medians, memory, ratio, reset_peak, seconds
from dalib.analysis.pipeline import Plan
from dalib.core.limits import Limits
from dalib.core.options import merged
from dalib.files.inputs import gather
from dalib.files.results import Metadata
from dalib.files.run import run_analysis
from dalib.files.saving import Destination

FEW, SOME, MANY = 5_000, 500_000, 5_000_000
NAME = "sea_surface_temperature"
UNCHECKED = {
    "qc": {"outlier_threshold": None},
    "time_window": None,
    "bounds": None,
    "table": {"skip_checks": ["flags", "level", "station_height", "duplicates", "fills"]},
}


def _write_background(path: Path) -> None:
    values = 290 + np.random.default_rng(0).standard_normal((10, 181, 360), np.float32)
    field = (("member", "lat", "lon"), values, {"units": "K", "standard_name": NAME})
    coords = {"lat": np.arange(-90.0, 91), "lon": np.arange(360.0), "time": pd.Timestamp("2024")}
    xr.Dataset({"sst": field}, coords).to_netcdf(path)


def _write_observations(folder: Path, count: int) -> None:
    rng = np.random.default_rng(count)
    lat, lon, value, error = rng.uniform([-70, 0, 16, 0.3], [70, 360, 18, 0.9], (count, 4)).T
    time = np.datetime64("2024", "s") + rng.integers(-10_000, 10_000, count)
    table = {"lat": lat, "lon": lon, "time": time, "value": value, "error_std": error}
    pd.DataFrame(table | {"variable": NAME, "units": "degC"}).to_parquet(
        folder / f"{count}.Parquet"
    )
    groups = {
        "MetaData": {"latitude": lat, "longitude": lon, "dateTime": time},
        "ObsValue": {"seaSurfaceTemperature": value},
        "ObsError": {"seaSurfaceTemperature": error},
    }
    tree = {"/": xr.Dataset(coords={"Location": np.arange(count, dtype=np.int32)})}
    for group, columns in groups.items():
        attrs = {} if group == "MetaData" else {"units": "degC"}
        tree[group] = xr.Dataset({k: ("Location", v, attrs) for k, v in columns.items()})
    xr.DataTree.from_dict(tree).to_netcdf(folder / f"{count}.IODA")


class _Planned(Destination):
    """Stops an analysis before its update."""

    def takes_over(self, plan: Plan, metadata: Metadata) -> bool:
        self.values = plan.problem.observations.value
        return True


def _prepare(folder: Path, name: str, is_checked: bool = True) -> None:
    request = {
        "background": folder / "background.nc",
        "observations": folder / name,
        "localization": {"radius": 500},
        "qc": {"superobs": {"distance": 100}},
    }
    request = request if is_checked else merged(request, UNCHECKED)
    run_analysis(gather(request, Limits()), planned := _Planned(), Limits(), 1)
    assert abs(planned.values.mean() - 290.15) < 0.1 and len(planned.values) < 50_000


def _cost(folder: Path, name: str, count: int) -> tuple[float, int]:
    _prepare(folder, f"{FEW}.{name}")  # loads the libraries
    before = reset_peak(os.getpid())
    time = seconds(lambda: _prepare(folder, f"{count}.{name}"))
    return time, memory(os.getpid(), "VmHWM") - before


def measure() -> Iterator[Line]:
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as path, pool:
        folder = Path(path)
        _write_background(folder / "background.nc")
        for count in (FEW, SOME, MANY):
            _write_observations(folder, count)
        for name in ("Parquet", "IODA"):
            costs = [pool.submit(_cost, folder, name, count).result() for count in (MANY, SOME) * 3]
            times, peaks = zip(*costs, strict=True)
            title = f"{name}: 5,000,000 / 500,000 observations"
            yield ratio(title, median(times[::2]), median(times[1::2]), at_most=12)
            yield Line(f"{name}: peak bytes for each of 5,000,000", max(peaks) / MANY, at_most=400)
            runs = (partial(_prepare, folder, f"{SOME}.{name}", on) for on in (True, False))
            yield ratio(f"{name}: with the checks / without", *medians(*runs), at_most=1.1)
