"""From member files to member files: whole processes, on one core unless stated.

`ocean` is in ocean_files.py. "The start" is the same command on three tiny files and as many cores,
and "imports" are those of NumPy, numba, netCDF4 and scipy.linalg. Servers flush nothing unless
stated. If the machine allows less than 1.7, expect both gains from a second core to miss their
targets.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.observations import UNCHECKED
from benchmarks.ocean_files import SHAPE, VARIABLES, write_ocean
from benchmarks.processes import CORES, Process, analyse, compile_sources, serving
from benchmarks.timing import Line, medians, ratio, seconds

TEN_TIMES = (405, 809)


class Together:
    """The same command twice at once, each on a core and in a folder of its own."""

    def __init__(self, folder: Path) -> None:
        twin = shutil.copytree(folder, folder.with_name("twin"), copy_function=os.link)
        self._both = _analysis(folder), _analysis(twin)
        self._both[1].cores = CORES[1:2]

    def reset(self) -> None:
        for process in self._both:
            process.reset()

    def __call__(self) -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(Process.__call__, self._both))


def _command(folder: Path, *flags: str, cores: int = 1) -> Process:
    return analyse(folder, "--radius", "110", *flags, cores=cores)


def _analysis(folder: Path, *flags: str, cores: int = 1) -> Process:
    return _command(folder, "--local", "-o", "out/{name}", *flags, cores=cores)


def _error(run: Process, folder: Path) -> float:
    seconds(run)

    def temperature(path: Path) -> np.ndarray:
        with netCDF4.Dataset(path) as file:
            return np.asarray(file["temp"][:], np.float64)

    paths = list((folder / "out").iterdir())
    mean = sum(map(temperature, paths)) / len(paths)
    return float(np.sqrt(np.mean((mean - temperature(folder / "truth.nc")) ** 2)))


def _plain_copy(folder: Path) -> Callable[[], None]:
    def read_and_write() -> None:
        for path in folder.glob("mem*.nc"):
            with netCDF4.Dataset(shutil.copyfile(path, folder / "copy.nc"), "r+") as file:
                for name in VARIABLES:
                    file[name][:] = file[name][:]

    return read_and_write


def _checks(ocean: Path) -> Iterator[Line]:
    unchecked = _analysis(ocean, "--spec", json.dumps(UNCHECKED))
    yield ratio(
        "ocean: with the checks / without", *medians(_analysis(ocean), unchecked), at_most=1.1
    )


def _methods(ocean: Path) -> Iterator[Line]:
    letkf, denkf = _analysis(ocean, "--method", "letkf"), _analysis(ocean, "--method", "denkf")
    strided = _analysis(ocean, "--method", "denkf", "--set", "localization.stride=3")
    times = medians(letkf, denkf, strided)
    yield ratio("ocean: denkf / letkf", times[1], times[0])
    yield ratio("ocean: denkf with stride 3 / without", times[2], times[1])
    errors = _error(strided, ocean) / _error(denkf, ocean)
    yield Line("ocean: error with stride 3 / without", errors, at_most=1.02)
    yield Line("ocean: peak memory, GB", letkf.peak / 1e9, at_most=0.7)


def _choosing(folder: Path, name: str, rounds: int = 5) -> Line:
    """The time that the default analysis takes to choose its radius, over the rest of its process."""
    default, shares = analyse(folder, "--local", "-o", "out/{name}", "--json"), []
    for _ in range(rounds):
        whole = seconds(default)
        tuning = json.loads(default.printed)["provenance"]["timings"]["tuning"]
        shares.append((tuning / (whole - tuning), tuning, whole - tuning))
    _, *times = sorted(shares)[rounds // 2]
    return ratio(f"{name}: choosing the radius / the rest", *times, at_most=0.5)


def _start(tiny: Path) -> Iterator[Line]:
    request = {"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}
    (tiny / "request.json").write_text(json.dumps(request))
    imports = Process(tiny, sys.executable, "-c", "import numpy, numba, netCDF4, scipy.linalg")
    of_arrays = Process(tiny, sys.executable, "-m", "assimd", "analyse", "request.json", "--local")
    unit, arrays, start = medians(imports, of_arrays, _analysis(tiny), rounds=11)
    yield ratio("the smallest analysis, of arrays / imports", arrays, unit, at_most=2.5)
    yield ratio("the smallest analysis, of files / imports", start, unit, at_most=2.5)


def _cores(ocean: Path, tiny: Path) -> Iterator[Line]:
    with serving(ocean.parent, 1) as single, serving(ocean.parent, 2) as double:
        timed: dict[object, Callable[[], object]] = {"together": Together(ocean)}
        for folder in (tiny, ocean):
            for cores, url in ((1, single.url), (2, double.url)):
                timed["local", folder, cores] = _analysis(folder, cores=cores)
                timed["path", folder, cores] = _command(
                    folder, "--url", url, "--by-path", cores=cores
                )
        timed["sent"] = _command(ocean, "--url", single.url, "-o", "out/{name}")
        took = dict(zip(timed, medians(*timed.values(), rounds=11), strict=True))
    one = took["local", ocean, 1]
    yield ratio(
        "what the machine allows: two analyses in turn / at once", 2 * one, took["together"]
    )
    for way, name in (("local", "one core / two"), ("path", "by path, one worker / two")):
        first, second = (took[way, ocean, cores] - took[way, tiny, cores] for cores in (1, 2))
        yield ratio(f"less the start: {name}", first, second, at_least=1.6)
    yield ratio("a warm server, by path / --local", took["path", ocean, 1], one, at_most=0.9)
    yield ratio("with upload and download / --local", took["sent"], one, at_most=1.5)


def _flushing(ocean: Path) -> Iterator[Line]:
    with serving(ocean.parent, 1, fsync=True) as usual, serving(ocean.parent, 1) as quick:
        times = medians(*(_command(ocean, "--url", s.url, "--by-path") for s in (usual, quick)))
    yield ratio("by path: with FSYNC / without", *times)


def _larger(ocean: Path, large: Path, packed: Path) -> Iterator[Line]:
    write_ocean(packed, compressed=True)
    own, plain, copy = medians(_analysis(packed), _analysis(ocean), _plain_copy(packed), rounds=3)
    yield ratio("compressed / ocean and a plain read and write", own, plain + copy, at_most=1.3)
    write_ocean(large, TEN_TIMES)
    times = medians(tenfold := _analysis(large), _analysis(ocean), rounds=3)
    yield ratio("ten times the area / ocean", *times, at_most=11)
    yield Line("ten times the area: peak memory, GB", tenfold.peak / 1e9, at_most=0.7)
    yield _choosing(large, "ten times the area", rounds=3)


def measure() -> Iterator[Line]:
    compile_sources()
    with tempfile.TemporaryDirectory() as path, threadpool_limits(1):
        ocean, tiny, large, packed = (
            Path(path, name) for name in ("ocean", "tiny", "large", "zip")
        )
        write_ocean(ocean, SHAPE)
        write_ocean(tiny, (4, 4), members=3)
        yield from _methods(ocean)
        yield from _checks(ocean)
        yield _choosing(ocean, "ocean")
        yield from _start(tiny)
        yield from _cores(ocean, tiny)
        yield from _flushing(ocean)
        yield from _larger(ocean, large, packed)
