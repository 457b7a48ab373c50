"""What the service adds to an analysis, and how soon it starts.

The bare store is an HTTP server that only stores a request, and returns as many bytes. The first
ratio rises where the page cache must regain its memory from a virtual machine's host. A deleted job
leaves its memory to the next.
"""

import http.client
import io
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
from redis import Redis
from rq import Queue

import dalib
from assimd import Client
from benchmarks.timing import Line, medians, ratio
from benchmarks.workloads import grid
from dalib.core.mapped import write_values
from tests.support.cases import small_request
from tests.support.server import Server, SystemRedis, as_json, npz
from workers.process.spawning import spawn

SMALL = json.dumps(as_json(small_request(members=20, size=40))).encode()
ONE_THREAD = "--workers", "1", "--threads", "1"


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


@contextmanager
def _bare_store(folder: str, answer: bytes) -> Iterator[str]:
    """The least that a service does which keeps its jobs: no checks, no queue and no analysis."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self) -> None:
            for stored in (self.rfile.read(int(self.headers["Content-Length"])), answer):
                with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                    write_values(file, np.frombuffer(stored, np.uint8))
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def _grid_as_npz() -> bytes:
    request = grid()
    return npz({name: request.pop(name) for name in ("method", "localization")}, **request)


def _flushing(without: Callable[..., bytes], folder: str) -> Iterator[Line]:
    with Server(f"{folder}/usual", *ONE_THREAD) as server, poster(server.url) as usual:
        time.sleep(2)
        for name, body, rounds in (("grid as npz", _grid_as_npz(), 15), ("40 x 20", SMALL, 300)):
            posts = (partial(post, body, "&format=npz") for post in (usual, without))
            yield ratio(f"{name}: with FSYNC / without", *medians(*posts, rounds=rounds))


def _large(url: str, post: Callable[..., bytes], folder: str) -> Iterator[Line]:
    request, body = grid(), _grid_as_npz()

    def through(post: Callable[..., bytes]) -> Callable[[], object]:
        return lambda: np.load(io.BytesIO(post(body, "&format=npz")))["analysis"]

    def in_process() -> object:
        return dalib.analyse(**request, threads=1)

    over_http = through(post)
    with _bare_store(folder, post(body, "&format=npz")) as bare_url, poster(bare_url) as bare_post:
        served, own, bare = medians(over_http, in_process, through(bare_post), rounds=15)
    yield ratio("grid as npz over HTTP / in process", served, own, at_most=1.4)
    yield ratio("the least: in process and a bare store / in process", own + bare, own)
    with Client(url) as client:
        over_http.reset = lambda: [client.job(own["id"]).delete() for own in client.jobs()]
        times = medians(over_http, in_process, rounds=15)
    yield ratio("where each job is deleted", *times, at_most=1.4)


def measure() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        with (
            Server(folder, *ONE_THREAD, fsync=False) as server,
            poster(server.url) as post,
        ):
            yield from _large(server.url, post, folder)
            with _bare_rq(folder) as round_trip:
                time.sleep(2)
                times = medians(lambda: post(SMALL), round_trip, rounds=300)
            yield ratio("40 x 20 as JSON / bare RQ round trip", *times, at_most=4)
            yield from _flushing(post, folder)
        began = time.perf_counter()
        with Server(folder):
            yield Line("seconds until a second start is ready", time.perf_counter() - began)
