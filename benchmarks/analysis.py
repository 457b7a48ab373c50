"""All of `dalib.analyse`, with its checks, neighbour search and diagnostics, against baselines.

Times are of one thread unless stated. The LAPACK loop is compiled, is given its neighbours, and
makes one eigendecomposition for each location, as PDAF's LETKF does. Both must give the same
analysis. `grid` has 128 x 256 points and 40 members, with 73 observations near each. `sphere` has 4
variables on 7 levels of 96 x 48 points, 20 members, and 1,008 stations that observe all of them.
"""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import dalib
from benchmarks.lapack_loop import lapack_loop
from benchmarks.timing import Line, medians, memory, ratio, reset_peak
from benchmarks.workloads import Request, grid, sphere

_SHOWN = {
    "average": ", averaged",
    "rank": " with a rank",
    "regression": " by probits",
    "sampling_error_correction": " corrected",
}


def _analysis(request: Request, threads: int = 1) -> partial[dalib.Analysis]:
    return partial(dalib.analyse, **request, threads=threads)


def _against_lapack(name: str, request: Request, at_least: float, rounds: int = 3) -> Line:
    answers = {}
    theirs, ours = lapack_loop(request), _analysis(request)
    times = medians(
        lambda: answers.update(theirs=theirs()),
        lambda: answers.update(ours=ours().analysis),
        rounds=rounds,
    )
    np.testing.assert_allclose(answers["ours"], answers["theirs"], atol=1e-9, rtol=0)
    return ratio(f"{name}: LAPACK loop / assimd", *times, at_least=at_least)


def _peak_above_idle(background: Path, request: Request) -> int:
    """In a process of its own. The peak includes the background and the result."""
    _analysis(grid(shape=(16, 16)))()
    idle = reset_peak(os.getpid())
    _analysis(request | {"background": np.load(background)})()
    return memory(os.getpid(), "VmHWM") - idle


def _tenfold() -> Iterator[Line]:
    large = grid(shape=(512, 640))
    times = medians(_analysis(large), _analysis(grid()))
    yield ratio("grid x 10 / grid", *times, at_most=12)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        np.save(path := Path(folder) / "background.npy", background := large.pop("background"))
        peak = pool.submit(_peak_above_idle, path, large).result()
    detail = f"{peak / 1e6:.0f} / {background.nbytes / 1e6:.0f} MB"
    yield Line("grid x 10: peak memory / ensemble", peak / background.nbytes, detail, at_most=3)


def _global() -> Line:
    rng = np.random.default_rng(0)
    X, W = rng.standard_normal((40, 10**6)), rng.standard_normal((40, 40))
    request = {"background": X, "observations": rng.standard_normal(10**5), "R": 1}
    request["obs_index"] = np.arange(0, 10**6, 10)
    times = medians(_analysis(request), lambda: W @ X, rounds=25)
    return ratio("global ETKF, 1,000,000 x 40 / its matrix product", *times, at_most=3)


def _other_methods(request: Request) -> Iterator[Line]:
    """Each is timed in turns with the LETKF."""
    climate = {"name": "vlkf", "climate_mean": 0, "climate_variance": 1}
    hybrid = {"name": "3dvar", "B": 1, "ensemble_weight": 0.5}
    changes: list[tuple[str, object, float]] = [
        *(("method", name, 2.5) for name in ("denkf", "enkf", "enkf_n")),
        ("obs_std", 0.01, 5),
        *(("obs_error", law, 10) for law in ("huber", "gaussian_flat")),
        *(("method", name, 15) for name in ("eakf", "lekf", "mlef", "lnetf", climate, hybrid)),
        ("method", {"name": "lekf", "rank": 10}, 15),
        ("method", "local_mixture", 15),
        ("method", "tapered_enkf", 15),
        ("method", {"name": "lekf", "average": 0.1}, 15),
        ("method", "rhf", 5),
        ("method", {"name": "rhf", "regression": "probit"}, 15),
        ("method", {"name": "eakf", "sampling_error_correction": True}, 15),
        ("inflation", {"adaptive": {"scheme": "inverse_gamma"}}, 15),
    ]
    for option, value, at_most in changes:
        times = medians(_analysis(request | {option: value}), _analysis(request), rounds=3)
        shown = value
        if isinstance(value, dict) and "adaptive" in value:
            shown = value["adaptive"]["scheme"]
        elif isinstance(value, dict):
            shown = value["name"] + "".join(text for key, text in _SHOWN.items() if key in value)
        yield ratio(f"grid: {option} {shown} / LETKF", *times, at_most=at_most)
    members = request["background"]
    one_state = {"background": members.mean(axis=0, keepdims=True), "static_ensemble": members}
    times = medians(_analysis(request | one_state | {"method": "enoi"}), _analysis(request))
    yield ratio("grid: method enoi / LETKF", *times, at_most=2.5)


def measure() -> Iterator[Line]:
    request = grid()
    with threadpool_limits(1):
        yield _against_lapack("grid", request, 8)
        heavy_tails = _analysis(request | {"method": "nongaussian_etkf"})
        one, two, heavy = medians(_analysis(request), _analysis(request, 2), heavy_tails, rounds=15)
        yield ratio("grid: one thread / two threads", one, two, at_least=1.7)
        yield ratio("grid: non-Gaussian / LETKF", heavy, one, at_most=2)
        yield from _other_methods(request)
        for members in (10, 20):
            yield _against_lapack(f"grid, {members} members", grid(members), 3)
        yield _against_lapack("grid, 100 members", grid(100, (64, 128)), 3)
        yield _against_lapack("grid, 33 members, scattered", grid(33, scattered=True), 3)
        yield _against_lapack("sphere", sphere(), 6, rounds=9)
        yield from _tenfold()
        yield _global()
