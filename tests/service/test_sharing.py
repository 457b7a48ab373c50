"""Keys, privacy and limits, on a server that several people use."""

import json
import socket

import numpy as np
import pytest

from tests.support.cases import ENDLESS, SMALLEST
from tests.support.command import assimd
from tests.support.server import Server, eventually, npz
from workers.store.directory import DataDirectory
from workers.store.users import Keys

pytestmark = pytest.mark.ci  # these start a server with keys

LIMITS = {
    "max_queued_jobs": 3,
    "max_stored_bytes": "3MB",
    "max_body_bytes": "2MB",
    "max_unpacked_bytes": "20MB",
    "max_requests_per_second": 60,
}
OPEN = {"/healthz", "/readyz"}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("lab"), "--workers", "2", **LIMITS) as server:
        made = assimd("keys", "create", "root", "--admin", "--data-dir", server.data_dir)
        server.admin_key, server.keys = (
            made.stdout.strip(),
            Keys(DataDirectory.open(server.data_dir)),
        )
        assert made.stdout.count("\n") == 1
        yield server


@pytest.fixture
def user(lab, request):
    """Makes users of this test's own, so that each starts with its limits untouched."""
    clients = []

    def make():
        clients.append(
            lab.client(
                lab.keys.create(f"{request.node.originalname[-40:].strip('_')}{len(clients)}")
            )
        )
        return clients[-1]

    yield make
    for client in clients:
        client.close()


def test_every_route_needs_a_key_and_shows_nothing_of_another_user(lab, user):
    owner, other = user(), user()
    job = owner.post(
        "/v1/analyses?wait=100&label=secret",
        json=SMALLEST | {"series": "secret", "analysis_time": "2026-01-01"},
        headers={"idempotency-key": "k"},
    ).headers["location"][-24:]
    dataset = owner.post("/v1/datasets?label=secret", content=npz(a=[[1], [2]])).json()["id"]
    walked = 0
    with lab.client() as nobody, lab.client("assimd_wrong") as guesser:
        for template, methods in nobody.get("/openapi.json").json()["paths"].items():
            path = template.format(
                id=dataset if "datasets" in template else job,
                name="secret" if "series" in template else "innovations",
                plot="spread",
                extension="png",
            )
            for method in methods if path not in OPEN else ():
                assert (
                    nobody.request(method, path).status_code
                    == guesser.request(method, path).status_code
                    == 401
                )
                response = other.request(method, path)
                assert response.status_code == 404 or "{" not in template
                assert not any(secret in response.text for secret in (job, dataset, "secret"))
                walked += 1
    assert walked >= 29
    for reference in ({"job": job, "array": "analysis"}, {"dataset": dataset}):
        assert (
            other.post("/v1/analyses", json=SMALLEST | {"background": reference}).status_code == 404
        )
    assert (
        other.post("/v1/analyses", json=SMALLEST, headers={"idempotency-key": "k"}).json()["id"]
        != job
    )
    assert other.get("/v1/admin/overview").status_code == 403
    assert (
        other.get("/v1/jobs", params={"owner": owner.get("/v1/me").json()["name"]}).status_code
        == 403
    )
    with lab.client(lab.admin_key) as admin:
        for client in (owner, admin):
            assert (
                client.get(f"/v1/jobs/{job}/result").is_success
                and client.get(f"/v1/datasets/{dataset}").is_success
            )


def test_the_key_and_the_size_are_checked_before_the_body_is_sent(lab):
    for key, size, status in (("", 1000, b"401"), (lab.admin_key, 10**12, b"413")):
        with socket.create_connection(
            ("127.0.0.1", int(lab.url.rpartition(":")[2])), timeout=60
        ) as line:
            line.sendall(
                f"POST /v1/analyses HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n"
                f"Content-Length: {size}\r\n\r\n".encode()
            )
            assert line.recv(100).split()[1] == status


def test_keys_are_hashed_listed_revoked_without_a_restart_and_never_logged(lab):
    key = lab.keys.create("leaver")
    with lab.client(key) as http:
        response = http.post("/v1/analyses?wait=100&label=a%0Ab", json=SMALLEST)
        http.get(f"/v1/jobs/{key}?key={key}")
        assert "leaver" in assimd("keys", "list", "--data-dir", lab.data_dir).stdout
        assert assimd("keys", "revoke", "leaver", "--data-dir", lab.data_dir).returncode == 0
        assert http.get("/v1/jobs").json()["code"] == "invalid_key"
    request_id = response.headers["x-request-id"]
    eventually(
        lambda: lab.log.read_text().count(request_id) > 1
    )  # the worker may log after the answer
    assert key not in (lab.data_dir / "keys.json").read_text() + lab.log.read_text()
    entries = [
        json.loads(line) for line in lab.log.read_text().splitlines() if line.startswith("{")
    ]
    about = [entry for entry in entries if entry.get("request_id") == request_id]
    assert {(entry["source"], entry["job_id"]) for entry in about} == {
        (source, response.headers["location"][-24:]) for source in ("assimd.http", "assimd.worker")
    }


def refusal(response, status, code):
    assert (response.status_code, response.json()["code"]) == (status, code)
    assert f"ASSIMD_{code.upper()}" in response.json()["detail"]
    assert status != 429 or int(response.headers["retry-after"]) >= 1


def test_size_limits_name_themselves(user):
    http = user()
    refusal(http.post("/v1/datasets", content=iter([bytes(1 << 20)] * 3)), 413, "max_body_bytes")
    refusal(
        http.post("/v1/analyses", content=npz(compressed=True, background=np.zeros((3, 10**6)))),
        413,
        "max_unpacked_bytes",
    )
    first = http.post("/v1/datasets", content=(body := npz(a=np.zeros(200_000))))
    refusal(http.post("/v1/datasets", content=body), 429, "max_stored_bytes")
    http.delete(first.headers["location"])
    assert http.post("/v1/datasets", content=body).status_code == 201


def test_the_request_rate_is_limited_for_each_user_alone(user):
    eager, calm = user(), user()
    refusal(
        next(r for r in (eager.get("/v1/me") for _ in range(5000)) if not r.is_success),
        429,
        "max_requests_per_second",
    )
    assert calm.get("/v1/me").is_success


@pytest.mark.slow
def test_a_sweep_of_500_parts_does_not_hold_up_another_user(lab, user):
    student, forecaster = user(), user()
    sweeps = [
        student.post("/v1/experiments", json=ENDLESS | {"cycles": 4000, "repeats": 500}).headers[
            "location"
        ]
        for _ in range(3)
    ]
    refusal(student.post("/v1/analyses", json=SMALLEST), 429, "max_queued_jobs")
    eventually(lambda: student.get(sweeps[0] + "?wait=0.1").json()["progress"] > 0)
    large = npz(
        background=np.eye(3, 60_000), observations=[1], obs_index=[0], R=1
    )  # for the main lane
    assert forecaster.post("/v1/analyses?wait=100", json=SMALLEST).status_code == 200
    assert forecaster.post("/v1/analyses?wait=100&format=npz", content=large).status_code == 200
    for sweep in sweeps:
        assert student.get(sweep).json()["progress"] < 0.2
        student.delete(sweep)


@pytest.mark.slow
def test_limits_on_running_jobs_time_memory_and_retention(tmp_path):
    limits = {"max_running_jobs": 1, "max_job_memory": "400MB"}
    with Server(tmp_path, "--workers", "2", **limits) as server, server.client() as http:
        slow = http.post("/v1/experiments", json=ENDLESS | {"cycles": 10**7}).headers["location"]
        eventually(lambda: http.get(slow).json()["progress"] > 0)  # so its part has the one place
        waiting = http.post("/v1/analyses?wait=1", json=SMALLEST)
        assert waiting.json()["status"] == "queued"
        http.post(f"{slow}/cancel")
        assert http.get(waiting.headers["location"] + "?wait=100").json()["status"] == "succeeded"
        greedy = npz({"method": "lnetf"}, background=np.eye(4900, 1), observations=[1], R=1)
        refusal(http.post("/v1/analyses?wait=100", content=greedy), 422, "max_job_memory")

    with (
        Server(tmp_path, "--workers", "1", max_job_seconds=1e-3) as server,
        server.client() as http,
    ):
        accepted = http.post("/v1/experiments", json=ENDLESS)
        assert accepted.status_code == 202
        refusal(http.get(accepted.headers["location"] + "/result?wait=100"), 422, "max_job_seconds")

    with Server(tmp_path, "--workers", "0", retention_days=1e-9) as server, server.client() as http:
        eventually(lambda: http.get("/v1/jobs").json().get("jobs") == [])
        assert not list((server.data_dir / "jobs").iterdir())
        assert http.get("/v1/me").json()["stored_bytes"] == 0
