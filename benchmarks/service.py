"""What the service adds to an analysis, and how soon it starts."""

import http.client
import io
import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from redis import Redis
from rq import Queue

import dalib
from benchmarks.timing import Line, medians, ratio
from benchmarks.workloads import grid
from tests.support.cases import small_request
from tests.support.server import Server, SystemRedis, as_json, npz
from workers.process.spawning import spawn

SMALL = json.dumps(as_json(small_request(members=20, size=40))).encode()


@contextmanager
def poster(url: str) -> Iterator[Callable[..., bytes]]:
    """Posts on one kept-alive connection, with a client that adds little of its own."""
    with closing(http.client.HTTPConnection(url.removeprefix("http://"), timeout=600)) as link:

        def post(body: bytes, query: str = "") -> bytes:
            link.request("POST", f"/v1/analyses?wait=300{query}", body)
            response = link.getresponse()
            answer = response.read()
            assert response.status == 200, answer
            return answer

        yield post


@contextmanager
def _bare_rq(folder: str) -> Iterator[Callable[[], object]]:
    with SystemRedis(Path(folder)) as server, Redis.from_url(server.url) as redis:
        redis.config_set("save", "")
        command = ["-m", "rq.cli", "worker", "-q", "-w", "rq.SimpleWorker", "-u", server.url]
        worker = spawn([sys.executable, *command], stderr=subprocess.DEVNULL)
        queue = Queue(connection=redis)
        try:
            yield lambda: queue.enqueue("builtins.int").latest_result(timeout=4).return_value
        finally:
            worker.send_signal(signal.SIGKILL)
            worker.wait()


def measure() -> Iterator[Line]:
    request = grid()
    spec = {name: request.pop(name) for name in ("method", "localization")}
    body = npz(spec, **request)
    with tempfile.TemporaryDirectory() as folder:
        with (
            Server(folder, "--workers", "1", "--threads", "1") as server,
            poster(server.url) as post,
        ):
            times = medians(
                lambda: np.load(io.BytesIO(post(body, "&format=npz")))["analysis"],
                lambda: dalib.analyse(**request, **spec, threads=1),
                rounds=15,
            )
            yield ratio("grid as npz over HTTP / in process", *times, at_most=1.4)
            with _bare_rq(folder) as round_trip:
                time.sleep(2)
                times = medians(lambda: post(SMALL), round_trip, rounds=300)
            yield ratio("40 x 20 as JSON / bare RQ round trip", *times, at_most=4)
        began = time.perf_counter()
        with Server(folder):
            yield Line("seconds until a second start is ready", time.perf_counter() - began)
