"""A shared server under load: many clients, a large upload beside a sweep, and 10,000 jobs."""

import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.service import SMALL, poster
from benchmarks.timing import Line, memory, ratio, reset_peak, seconds
from tests.support.command import assimd
from tests.support.server import Server, eventually

SWEEP = {"model": "lorenz96", "cycles": 10_000, "repeats": 500}


def _many_clients(server: Server) -> Line:
    def work(_: int) -> list[int]:
        with server.client() as http:
            posts = [http.post("/v1/analyses?wait=60", content=SMALL) for _ in range(20)]
            return [answer.status_code for answer in (*posts, http.get("/v1/jobs"))]

    with ThreadPoolExecutor(50) as pool:
        codes = Counter(code for listed in pool.map(work, range(50)) for code in listed)
    errors = sum(count for code, count in codes.items() if code >= 500)
    return Line("5xx answers to 50 clients at once", errors, str(dict(codes)), at_most=0)


def _endurance(server: Server) -> Iterator[Line]:
    def work(count: int) -> None:
        with poster(server.url) as post:
            for _ in range(count):
                post(SMALL)

    def usage(jobs: int) -> dict[str, int]:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, [jobs // 4] * 4))
        words = {"gateway": "service.server", "workers": "workers.process"}
        return {
            name: sum(memory(p.pid) for p in server.processes(word)) for name, word in words.items()
        }

    before, after = usage(500), usage(10_000)
    for name in before:
        detail = f"{after[name] / 1e6:.0f} / {before[name] / 1e6:.0f} MB"
        yield Line(
            f"memory of the {name} after 10,000 jobs / before",
            after[name] / before[name],
            detail,
            at_most=1.05,
        )


def _beside_heavy_use(server: Server, folder: Path) -> Iterator[Line]:
    student, forecaster = (
        assimd("keys", "create", name, "--data-dir", server.data_dir).stdout.strip()
        for name in ("student", "forecaster")
    )
    np.lib.format.open_memmap(path := folder / "large.npy", "w+", np.float64, (50, 10**7))
    (gateway,), measured = (p.pid for p in server.processes("service.server")), threading.Event()

    def upload() -> int:
        with server.client(student) as http:
            for count in range(1, 21):
                with path.open("rb") as file:
                    chunks = iter(lambda file=file: file.read(1 << 20), b"")
                    stored = http.post("/v1/datasets", content=chunks).raise_for_status()
                http.delete(f"/v1/datasets/{stored.json()['id']}")
                if measured.is_set():
                    return count
        raise RuntimeError("the uploads ended before the measurement")

    with server.client(forecaster) as http, server.client(student) as other:

        def latencies() -> list[float]:
            rows = []
            for _ in range(200):
                time.sleep(0.02)
                small = seconds(
                    lambda: http.post("/v1/analyses?wait=60", content=SMALL).raise_for_status()
                )
                rows.append((seconds(lambda: http.get("/healthz").raise_for_status()), small))
            return np.percentile(rows, 95, axis=0).tolist()

        idle, resident = latencies(), reset_peak(gateway)
        sweep = other.post("/v1/experiments", json=SWEEP).headers["location"]
        eventually(lambda: other.get(sweep).json()["progress"] > 0)
        with ThreadPoolExecutor(1) as pool:
            uploads = pool.submit(upload)
            try:
                busy = latencies()
            finally:
                measured.set()
        assert other.get(sweep).json()["status"] == "running"
        other.delete(sweep)
    yield Line("/healthz beside an upload and a sweep, ms, 95 %", 1e3 * busy[0], at_most=100)
    yield ratio("small analysis beside them / idle, 95 %", busy[1], idle[1], at_most=10)
    grown = (memory(gateway, "VmHWM") - resident) / 1e6
    yield Line("MB that the gateway grew at most", grown, f"{uploads.result()} uploads of 4 GB")


def measure() -> Iterator[Line]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, "--workers", "2", fsync=False) as server,
    ):
        yield _many_clients(server)
        yield from _endurance(server)
        yield from _beside_heavy_use(server, Path(folder))
