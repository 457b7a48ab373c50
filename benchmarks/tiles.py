"""10 million values x 20 members through the service: a worker's memory follows its tile.

Memory is the peak above the idle process. With many observations, the observed ensemble outweighs a
tile.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dalib
from assimd import Client
from benchmarks.timing import Line, memory, reset_peak
from benchmarks.workloads import Request, grid
from tests.support.server import Server


def _through_the_service(request: Request) -> Iterator[Line]:
    background = request["background"]
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, "--workers", "2", fsync=False) as server,
        Client(server.url) as client,
    ):
        np.save(path := Path(folder) / "background.npy", background)
        children = {p.pid: reset_peak(p.pid) for p in server.processes("process.child")}
        (gateway,) = (p.pid for p in server.processes("service.server"))
        idle, began = reset_peak(gateway), time.perf_counter()
        result = client.analyse(**request | {"background": client.upload(path)})
        elapsed = time.perf_counter() - began
        peaks = {
            "a worker": max(memory(pid, "VmHWM") - before for pid, before in children.items()),
            "the gateway": memory(gateway, "VmHWM") - idle,
        }
    tiles = result.diagnostics["method"]["tiles"]
    detail = f"{len(request['obs_index']):,} observations, {tiles} tiles on two workers"
    yield Line("seconds from upload to download", elapsed, detail)
    for name, peak in peaks.items():
        detail = f"{peak / 1e6:.0f} / {background.nbytes / 1e6:.0f} MB"
        yield Line(f"peak memory of {name} / ensemble", peak / background.nbytes, detail)
    pairs = zip(result.analysis, dalib.analyse(**request).analysis, strict=True)
    yield Line(
        "largest difference from the unsplit analysis",
        max(np.abs(a - b).max() for a, b in pairs),
        at_most=1e-9,
    )


def measure() -> Iterator[Line]:
    request = grid(20, (2500, 4000))
    few = np.random.default_rng(0).random(len(request["obs_index"])) < 0.1
    yield from _through_the_service(
        request | {name: request[name][few] for name in ("observations", "obs_index")}
    )
    yield from _through_the_service(request)
