"""Users take turns at the gateway and at the workers."""

import io
import os
import socket
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

import dalib
from tests.support.cases import ENDLESS, SMALLEST
from tests.support.server import Server, eventually, npz
from workers.store.bundle import Bundle
from workers.store.directory import DataDirectory, Scratch
from workers.store.series import StoredSeries
from workers.store.users import Keys

pytestmark = pytest.mark.ci  # these start a server with keys

TIMES = [f"{year}-01-01T00:00:00" for year in range(1900, 2005)]
NOT_SMALL = npz(background=np.eye(3, 46_000), observations=[1], obs_index=[0], R=1)  # 1.1 MB
RESUMABLE = ENDLESS | {"cycles": 10**7}
NOT_RESUMABLE = {
    "kind": "negentropy",
    "model": "lorenz63",
    "mean": 1,
    "outputs": 10**4,
    "ensemble_size": 1000,
    "every_steps": 10**4,
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("lab"), "--workers", "1") as server:
        keys = Keys(DataDirectory.open(server.data_dir))
        server.one, server.other = keys.create("one"), keys.create("other", admin=True)
        yield server


@pytest.fixture(scope="module")
def long_series(lab):
    directory, scratch = DataDirectory.open(lab.data_dir, False), Scratch(lab.log.with_name("own"))
    series, result = StoredSeries.begin(directory, scratch, "one", "s"), dalib.analyse(**SMALLEST)
    document = {"diagnostics": result.diagnostics, "provenance": result.provenance}
    for time in TIMES:
        with series.claimed(time, scratch) as claim, scratch.draft() as draft:
            claim.prepare(Bundle(draft), document)
        claim.conclude(scratch)
    return series


@contextmanager
def stalled(path):
    """Whoever reads the file waits until the block ends, as on a slow disk."""
    kept = path.rename(path.with_name("kept"))
    os.mkfifo(path)
    with path.open("r+b", buffering=0):
        try:
            yield
        finally:
            kept.replace(path)


def asked(server, key, path):
    """The answer to a GET that has been sent."""
    with socket.create_connection(("127.0.0.1", urlsplit(server.url).port), timeout=120) as line:
        head = f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n\r\n"
        line.sendall(head.encode())
        return HTTPResponse(line)


@pytest.mark.parametrize(
    "path",
    [
        "/v1/series/s?format=csv",
        "/v1/series/s?last=1",
        "/v1/series/s/plots",
        "/v1/series",
        "/metrics",
    ],
)
def test_sixty_dear_requests_of_one_user_do_not_hold_up_another(lab, long_series, path):
    latest = long_series.claim_folder(len(TIMES) - 1) / "outcome" / "document.json"
    with ExitStack() as stack, lab.client(lab.other) as other:
        with stalled(latest):
            answers = [stack.enter_context(asked(lab, lab.one, path)) for _ in range(60)]
            for _ in range(20):
                assert other.get("/v1/jobs").status_code == 200
        for answer in answers:
            answer.begin()
            assert answer.status == 200
        if path.endswith("csv"):
            assert pd.read_csv(io.BytesIO(answer.read())).time.tolist() == TIMES


@contextmanager
def under_way(http, request):
    job = http.post("/v1/experiments", json=request).headers["location"]
    try:
        eventually(lambda: http.get(job).json()["progress"] > 0)
        yield job
    finally:
        http.delete(job)


def test_a_long_run_makes_way_for_another_user_and_goes_on(lab):
    with lab.client(lab.one) as one, lab.client(lab.other) as other:

        def has_the_worker(job):
            workers = other.get("/v1/admin/overview").json()["workers"]
            return any(w["lane"] == "main" and job[-24:] in (w["task"] or "") for w in workers)

        with under_way(one, RESUMABLE) as first:
            done = other.post("/v1/analyses?wait=100&format=npz", content=NOT_SMALL)
            assert done.status_code == 200
            with under_way(other, RESUMABLE) as second:
                for job in (second, first):
                    eventually(lambda job=job: has_the_worker(job))


def test_beside_a_run_that_cannot_pause_another_users_job_is_begun(lab):
    with (
        lab.client(lab.one) as one,
        lab.client(lab.other) as other,
        under_way(one, NOT_RESUMABLE) as first,
    ):
        job = other.post("/v1/analyses", content=NOT_SMALL).headers["location"]
        eventually(lambda: other.get(job).json()["started_at"])
        assert one.get(first).json()["status"] == "running"
