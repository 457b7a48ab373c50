"""What proxies, probes and clients that retry expect of HTTP."""

import numpy as np
import pytest

from tests.support.cases import SMALLEST
from tests.support.server import npy


@pytest.fixture
def job(http):
    return http.post("/v1/analyses?wait=100", json=SMALLEST).headers["location"]


def test_head_is_get_without_the_body(http, job, server):
    paths = "/healthz", "/readyz", "/", job, f"{job}/result?format=netcdf", f"{job}/events", "/none"
    for path in paths:
        head, get = http.head(path), http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers.get("content-length") == get.headers.get("content-length")
    assert http.head("/v1/analyses").status_code == 405
    assert "unexpected error" not in server.log.read_text()


@pytest.mark.parametrize(
    ("wanted", "status"), [("bytes=999999-", 416), ("bytes=5-2", 400), ("pages", 400)]
)
def test_a_bad_range_gives_a_problem(http, job, wanted, status):
    dataset = http.post("/v1/datasets", content=npy(np.ones(3))).headers["location"]
    for path in (f"{job}/result", f"{dataset}/content", "/dashboard/app.js"):
        answer = http.get(path, headers={"Range": wanted})
        assert answer.headers["content-type"] == "application/problem+json"
        assert (answer.status_code, answer.json()["code"]) == (status, "invalid_range")
        assert status == 400 or answer.headers["content-range"].startswith("bytes */")


def test_a_key_gives_one_dataset_and_one_job_even_after_the_dataset_is_deleted(http):
    once, members = {"Idempotency-Key": "the same for both"}, npy(np.array(SMALLEST["background"]))
    before = http.get("/v1/me").json()["stored_bytes"]
    first, again = (http.post("/v1/datasets", content=members, headers=once) for _ in range(2))
    assert first.json() == again.json()
    assert http.get("/v1/me").json()["stored_bytes"] == before + len(members)
    other = http.post("/v1/datasets", content=npy(np.ones(3)), headers=once)
    assert other.json()["code"] == "idempotency_key_reused"

    request = SMALLEST | {"background": {"dataset": first.json()["id"]}}
    job = http.post("/v1/analyses?wait=100", json=request, headers=once)
    http.delete(first.headers["location"])
    assert first.json() not in http.get("/v1/datasets").json()
    assert http.post("/v1/analyses?wait=100", json=request, headers=once).json() == job.json()
    changed = http.post("/v1/analyses", json=request | {"obs_std": 1}, headers=once)
    assert changed.json()["code"] == "idempotency_key_reused"


@pytest.mark.parametrize("prefix", ["//elsewhere", "/a'<b>", "/a/../b", "a", "https://a"])
def test_a_prefix_is_a_plain_path(http, prefix):
    assert http.get("/docs", headers={"X-Forwarded-Prefix": prefix}).status_code == 422


def test_a_prefix_holds_for_its_own_request_alone(http):
    below = http.get("/openapi.json", headers={"X-Forwarded-Prefix": "/lab/assimd/"}).json()
    assert below["servers"] == [{"url": "/lab/assimd"}]
    assert "servers" not in http.get("/openapi.json").json()


@pytest.mark.parametrize(
    ("boundary", "body"),
    [
        ("", b""),
        ("; boundary=b", b"no boundary"),
        ("; boundary=b", b"--b\r\nContent-Disposition: form-data\r\n\r\n1\r\n--b--\r\n"),
        ("; boundary=b", b'--b\r\nContent-Disposition: form-data; name="R"\r\n\r\n1'),
    ],
)
def test_a_malformed_form_is_refused(http, boundary, body):
    headers = {"Content-Type": f"multipart/form-data{boundary}"}
    answer = http.post("/v1/analyses", content=body, headers=headers)
    assert (answer.status_code, answer.json()["code"]) == (422, "invalid_multipart")
