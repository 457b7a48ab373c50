"""From member files to member files: whole processes, on one core unless stated."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import netCDF4
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.observations import UNCHECKED
from benchmarks.ocean_files import SHAPE, VARIABLES, write_ocean
from benchmarks.timing import Line, medians, ratio, seconds
from benchmarks.yardstick import yardstick
from tests.support.server import Server
from workers.store.directory import DataDirectory
from workers.store.users import LOCAL_USER, Roots

TEN_TIMES = (405, 809)
CORES = sorted(os.sched_getaffinity(0))


class Process:
    def __init__(self, folder: Path, *arguments: str, cores: int = 1) -> None:
        self._folder, self._arguments, self.cores = folder, arguments, CORES[:cores]
        self._peaks: list[int] = []
        self.printed = b""

    @property
    def peak(self) -> int:
        """Bytes. The first run is left out, as it is of the times: it may compile the kernels."""
        return max(self._peaks[1:])

    def reset(self) -> None:
        # ext4 would flush what replaces them.
        for earlier in (*self._folder.glob("out"), *self._folder.glob("analysis-*")):
            shutil.rmtree(earlier)

    def __call__(self) -> None:
        # A child of this process would count this one's memory as its own first peak.
        launch = "import subprocess as s, sys; s.run(sys.argv[1:], check=True)"
        launch += "; import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        output = subprocess.check_output(
            [sys.executable, "-S", "-c", launch, sys.executable, *self._arguments],
            cwd=self._folder,
            preexec_fn=lambda: os.sched_setaffinity(0, self.cores),
        )
        self.printed, _, peak = output.rstrip().rpartition(b"\n")
        self._peaks.append(1024 * int(peak))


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


def _files(folder: Path) -> list[str]:
    return ["-m", "assimd", "analyse", *sorted(p.name for p in folder.glob("mem*.nc")), "obs.csv"]


def _command(folder: Path, *flags: str, cores: int = 1) -> Process:
    return Process(folder, *_files(folder), "--radius", "110", *flags, cores=cores)


def _analysis(folder: Path, *flags: str, cores: int = 1) -> Process:
    return _command(folder, "--local", "-o", "out/{name}", *flags, cores=cores)


@contextmanager
def _server(root: Path, cores: int, fsync: bool = False) -> Iterator[str]:
    """With a worker of one thread for each core."""
    folder, flags = root / f"server-{cores}-{fsync}", ("--workers", str(cores), "--threads", "1")
    Roots(DataDirectory.open(folder / "data")).grant(LOCAL_USER.name, root)
    with ExitStack() as stack:
        os.sched_setaffinity(0, CORES[:cores])
        try:
            server = stack.enter_context(Server(folder, *flags, retention_days=1e-4, fsync=fsync))
        finally:
            os.sched_setaffinity(0, CORES)
        yield server.url


def _error(folder: Path) -> float:
    """Of the analysis that was written last."""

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
    unit, *times = medians(yardstick, letkf, denkf, strided)
    for name, time, most in zip(
        ("letkf", "denkf", "stride 3"), times, (1.5, 1.1, 0.9), strict=True
    ):
        yield ratio(f"ocean, {name} / yardstick", time, unit, at_most=most)
    with_stride = _error(ocean)
    seconds(denkf)
    yield Line("ocean: error with stride 3 / without", with_stride / _error(ocean), at_most=1.02)
    yield Line("ocean: peak memory, GB", letkf.peak / 1e9, at_most=0.7)


def _choosing(folder: Path, name: str, rounds: int = 5) -> Line:
    """The time that the default analysis takes to choose its radius, over the rest of its process."""
    default, shares = Process(folder, *_files(folder), "--local", "-o", "out/{name}", "--json"), []
    for _ in range(rounds):
        whole = seconds(default)
        tuning = json.loads(default.printed)["provenance"]["timings"]["tuning"]
        shares.append((tuning / (whole - tuning), tuning, whole - tuning))
    _, *times = sorted(shares)[rounds // 2]
    return ratio(f"{name}: choosing the radius / the rest", *times, at_most=0.5)


def _start(tiny: Path) -> Iterator[Line]:
    request = {"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}
    (tiny / "request.json").write_text(json.dumps(request))
    imports = Process(tiny, "-c", "import numpy, numba, netCDF4, scipy.linalg")
    of_arrays = Process(tiny, "-m", "assimd", "analyse", "request.json", "--local")
    unit, arrays, start = medians(imports, of_arrays, _analysis(tiny), rounds=11)
    yield ratio("the smallest analysis, of arrays / imports", arrays, unit, at_most=2.5)
    yield ratio("the smallest analysis, of files / imports", start, unit, at_most=2.5)


def _cores(ocean: Path, tiny: Path) -> Iterator[Line]:
    with _server(ocean.parent, 1) as single, _server(ocean.parent, 2) as double:
        timed: dict[object, Callable[[], object]] = {"together": Together(ocean)}
        for folder in (tiny, ocean):
            for cores, url in ((1, single), (2, double)):
                timed["local", folder, cores] = _analysis(folder, cores=cores)
                timed["path", folder, cores] = _command(
                    folder, "--url", url, "--by-path", cores=cores
                )
        timed["sent"] = _command(ocean, "--url", single, "-o", "out/{name}")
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
    with _server(ocean.parent, 1, fsync=True) as usual, _server(ocean.parent, 1) as quick:
        times = medians(*(_command(ocean, "--url", url, "--by-path") for url in (usual, quick)))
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
    for package in ("assimd", "dalib", "workers"):  # as an installation would have done
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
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
