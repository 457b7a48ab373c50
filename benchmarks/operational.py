"""The DEnKF from files to files beside EnKF-C, up to a quarter-degree ocean. It needs 50 GB in TMPDIR.

`ocean` is timed five times, `globe` three times and `quarter` once. Bytes written are those that
were handed to the system. EnKF-C writes straight into its outputs, and holds four fields at a time.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.enkf_c import EnkfC
from benchmarks.globe_files import QUARTER, write_globe
from benchmarks.ocean_files import write_ocean
from benchmarks.processes import Process, analyse, compile_sources, members_in, serving, written_by
from benchmarks.timing import Line, medians, ratio, seconds

_RADII = {"ocean": 110, "globe": 400, "quarter": 200}  # km
_LEAST_GAINS = {"ocean": {1: 1.8, 3: 1.1}, "globe": {1: 2.5, 3: 1.5}}  # by the stride
_LOCALLY = "--local", "-o", "out/{name}"


def _denkf(folder: Path, *flags: str, stride: int = 1, cores: int = 1) -> Process:
    like_enkf_c = "--method", "denkf", "--set", "localization.taper=gaspari_cohn_squared"
    local = "--radius", str(_RADII[folder.name]), "--set", f"localization.stride={stride}"
    return analyse(folder, *like_enkf_c, *local, *flags, cores=cores)


def _pairs(folder: Path, programs: Path | None) -> dict[object, Callable[[], None]]:
    runs: dict[object, Callable[[], None]] = {}
    for stride in (1, 3):
        runs["assimd", stride] = _denkf(folder, *_LOCALLY, stride=stride)
        if programs:
            runs["EnKF-C", stride] = EnkfC(programs, folder, _RADII[folder.name], stride)
    return runs


def _gains(name: str, took: dict[object, float]) -> Iterator[Line]:
    for stride, least in _LEAST_GAINS[name].items():
        title, own = f"{name}, stride {stride}", took["assimd", stride]
        if ("EnKF-C", stride) in took:
            yield ratio(f"{title}: EnKF-C / assimd", took["EnKF-C", stride], own, at_least=least)
        else:
            yield Line(f"{title}: seconds", own, "EnKF-C was not run: see --enkf-c")


def _temperatures(paths: list[Path]) -> np.ndarray:
    members = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            members.append(np.asarray(file["temp"][:], np.float64))
    return np.array(members)


def _differences(ocean: Path, programs: Path) -> Iterator[Line]:
    """EnKF-C drops what lies on the grid's last row or column, and averages repeats at one place."""

    def difference(*to_prep: str) -> float:
        own, other = _denkf(ocean, *_LOCALLY), EnkfC(programs, ocean, _RADII["ocean"], 1, *to_prep)
        for run in (own, other):
            seconds(run)
        ours, theirs = sorted(ocean.glob("out/*.nc")), other.analyses("temp")
        return float(np.sqrt(np.mean(np.square(_temperatures(ours) - _temperatures(theirs)))))

    yield Line("ocean: RMS difference of the two analyses", difference())
    table = pd.read_csv(ocean / "obs.csv")
    with netCDF4.Dataset(ocean / "truth.nc") as grid:
        is_inside = np.all([table[axis] < grid[axis][-1] - 1e-6 for axis in ("lon", "lat")], axis=0)
    table[is_inside].to_csv(ocean / "obs.csv", index=False)
    title = "likewise, with the same observations on both sides"
    yield Line(title, difference("--no-superobing"), at_most=1e-4)


def _of_ocean(ocean: Path, programs: Path | None) -> Iterator[Line]:
    write_ocean(ocean)
    runs = _pairs(ocean, programs)
    yield from _gains("ocean", dict(zip(runs, medians(*runs.values()), strict=True)))
    if programs:
        yield from _differences(ocean, programs)


def _of_globes(globe: Path, quarter: Path, programs: Path | None) -> Iterator[Line]:
    write_globe(globe)
    size = sum(path.stat().st_size for path in members_in(globe))
    runs = _pairs(globe, programs) | {"threads": _denkf(globe, *_LOCALLY, cores=2)}
    with serving(globe.parent, 1) as single, serving(globe.parent, 2) as double:
        for cores, server in ((1, single), (2, double)):
            runs["workers", cores] = _denkf(globe, "--url", server.url, "--by-path", cores=cores)
        before = written_by(double)
        took = dict(zip(runs, medians(*runs.values(), rounds=3, warm=False), strict=True))
        by_path = (written_by(double) - before) / 3
    yield from _gains("globe", took)
    one, other = runs["assimd", 1], runs.get(("EnKF-C", 1))
    assert isinstance(one, Process)
    yield Line("globe: bytes written / the members'", one.written / size, at_most=1.3)
    yield Line("likewise, by path", by_path / size, at_most=1.3)
    beside = f"EnKF-C {other.peak / 1e9:.2f}" if isinstance(other, EnkfC) else ""
    yield Line("globe: peak memory on one core, GB", one.peak / 1e9, beside, at_most=0.7)
    yield ratio("globe: one core / two", took["assimd", 1], took["threads"], at_least=1.4)
    yield ratio("by path, one worker / two", took["workers", 1], took["workers", 2], at_least=1.4)

    shutil.rmtree(globe)
    write_globe(quarter, QUARTER)
    time = seconds(large := _denkf(quarter, *_LOCALLY, cores=2))
    yield ratio("on two cores: quarter / globe", time, took["threads"], at_most=5)
    yield Line("quarter: peak memory on two cores, GB", large.peak / 1e9, at_most=2.5)


def measure(programs: Path | None = None) -> Iterator[Line]:
    """`programs` is the folder with enkf_prep, enkf_calc and enkf_update."""
    compile_sources()
    with tempfile.TemporaryDirectory() as path:
        yield from _of_ocean(Path(path, "ocean"), programs)
        yield from _of_globes(Path(path, "globe"), Path(path, "quarter"), programs)
