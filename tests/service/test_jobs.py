import io
import json
import secrets

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.cases import ENDLESS, SMALLEST, small_request
from tests.support.server import as_json, eventually, npy, npz


def test_a_job_from_submission_to_deletion(http, server):
    response = http.post("/v1/analyses?label=first", json=SMALLEST)
    job, path = response.json(), response.headers["location"]
    assert (response.status_code, path) == (202, f"/v1/jobs/{job['id']}")
    assert (job["kind"], job["status"], job["label"]) == ("analysis", "queued", "first")
    done = http.get(path + "?wait=100").json()
    assert (done["status"], done["progress"], done["error"]) == ("succeeded", 1, None)
    assert done["created_at"] <= done["started_at"] <= done["finished_at"]
    assert http.get(path + "/result").json()["analysis_mean"] == [pytest.approx(0.2)]
    assert http.get(path + "/result?arrays=increment").json().keys() == {
        "increment",
        "diagnostics",
        "provenance",
    }
    assert http.post(path + "/cancel").json()["status"] == "succeeded"
    assert http.delete(path).status_code == 204
    assert http.get(path).status_code == http.delete(path).status_code == 404
    assert not (server.data_dir / "jobs" / job["id"]).exists()


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_stopping_a_job_stops_all_its_parts(http, how):
    response = http.post("/v1/experiments?wait=0.2", json=ENDLESS | {"repeats": 30})
    path = response.headers["location"]
    assert response.status_code == 202
    with http.stream("GET", path + "/events") as stream:
        events = (json.loads(line[5:]) for line in stream.iter_lines() if line.startswith("data:"))
        assert next(event for event in events if event["progress"] > 0)["status"] == "running"
        assert http.get(path + "/result").json()["code"] == "not_finished"
        assert (
            http.post("/v1/analyses?wait=100", json=SMALLEST).status_code == 200
        )  # in the quick lane
        if how == "cancel":
            assert (
                http.post(path + "/cancel").json()["status"]
                == list(events)[-1]["status"]
                == "cancelled"
            )
            assert http.get(path + "/result").json()["code"] == "cancelled"
        else:
            assert http.delete(path).status_code == 204
            assert all(event["status"] == "running" for event in events)

    def idle():
        overview = http.get("/v1/admin/overview").json()
        tasks = sum(
            queue["waiting_tasks"] + queue["dispatched_tasks"] + queue["unfinished_jobs"]
            for queue in overview["queues"]
        )
        return tasks == 0 and [worker["task"] for worker in overview["workers"]] == [None] * 3

    eventually(idle)


def test_lists_are_paged_and_filtered(http):
    made = [
        http.post("/v1/analyses?wait=100", json=SMALLEST).headers["location"][-24:]
        for _ in range(5)
    ]
    first = http.get("/v1/jobs?limit=3&status=succeeded&kind=analysis").json()
    second = http.get("/v1/jobs", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == made[::-1]
    assert not {job["id"] for job in http.get("/v1/jobs?status=failed").json()["jobs"]} & set(made)


def test_an_idempotency_key_gives_one_job_whatever_the_multipart_boundary(http):
    key, files = {"idempotency-key": secrets.token_hex()}, {"data": ("all.npz", npz(**SMALLEST))}
    one, two = (http.post("/v1/analyses?wait=100", files=files, headers=key) for _ in range(2))
    assert (one.headers["location"], one.json()) == (two.headers["location"], two.json())
    other = http.post("/v1/analyses", json=SMALLEST | {"obs_std": 3}, headers=key)
    assert (other.status_code, other.json()["code"]) == (422, "idempotency_key_reused")


@pytest.mark.parametrize("result_format", ["json", "npz", "netcdf", "csv"])
def test_downloads_can_be_resumed(http, result_format):
    path = (
        http.post("/v1/analyses?wait=100", json=as_json(small_request())).headers["location"]
        + f"/result?format={result_format}"
    )
    whole = http.get(path)
    rest = http.get(path, headers={"range": "bytes=100-", "if-range": whole.headers["etag"]})
    assert (rest.status_code, rest.content) == (206, whole.content[100:])


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("GET", "/v1/jobs/..%2f..%2fformat.json", 404, ""),
        ("GET", "/v1/nothing", 404, "/docs"),
        ("PUT", "/v1/analyses", 405, ""),
        ("POST", "/v1/analyses?wiat=3", 422, "Did you mean 'wait'"),
        ("POST", "/v1/analyses?wait=nan", 422, "wait"),
        ("POST", "/v1/analyses?wait=1&wait=2", 422, "twice"),
        ("POST", "/v1/inversions?format=netcdf", 406, "json, npz"),
        ("GET", "/v1/methods?name=etkf", 422, "'name'"),
        ("GET", "/v1/jobs?kind=analyses", 422, "Did you mean 'analysis'"),
    ],
)
def test_every_error_is_a_problem_document(http, method, path, status, words):
    response = http.request(method, path)
    assert (response.status_code, response.headers["content-type"]) == (
        status,
        "application/problem+json",
    )
    assert words in response.json()["detail"]


def test_a_dataset_is_used_by_reference_and_outlived_by_its_jobs(http):
    arrays = small_request()
    dataset = http.post(
        "/v1/datasets?label=winter",
        content=iter([npz(members=arrays["background"], y=arrays["observations"])]),
    )
    identity, path = dataset.json()["id"], dataset.headers["location"]
    assert dataset.json()["arrays"]["members"] == {"shape": [12, 16], "dtype": "float64"}
    assert dataset.json() in http.get("/v1/datasets").json()
    assert (
        http.get(path + "/content?array=y", headers={"range": "bytes=128-"}).content
        == npy(arrays["observations"])[128:]
    )
    references = {
        "background": {"dataset": identity, "array": "members"},
        "observations": {"dataset": identity, "array": "y"},
    }
    job = http.post("/v1/analyses", json=as_json(arrays) | references).headers["location"]
    assert http.delete(path).status_code == 204
    result = np.load(io.BytesIO(http.get(job + "/result?wait=100&format=npz").content))
    assert (
        result["analysis"].tolist()
        == http.post("/v1/analyses?wait=100", json=as_json(arrays)).json()["analysis"]
    )
    assert http.post("/v1/analyses", json=as_json(arrays) | references).status_code == 404


def test_probes_metrics_and_offline_docs(http):
    def samples():
        families = text_string_to_metric_families(http.get("/metrics").text)
        return {
            (s.name, *s.labels.values()): s.value for family in families for s in family.samples
        }

    assert http.get("/healthz").json()["status"] == "ok"
    eventually(lambda: http.get("/readyz").json().get("workers") == 2)
    before = samples()
    http.post("/v1/analyses?wait=100", json=SMALLEST)
    for name in (
        ("assimd_jobs_total", "analysis", "succeeded"),
        ("assimd_job_wait_seconds_count", "analysis"),
        ("assimd_job_run_seconds_count", "analysis"),
    ):
        eventually(lambda name=name: samples()[name] > before[name])
    assert ("assimd_queue_depth",) in before
    page = http.get("/docs").text
    assert "http://" not in page and "https://" not in page
    assert http.get("/static-offline-docs/swagger-ui-bundle.js").status_code == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "example.org"},
        {"host": "127.0.0.1.example.org"},
        {"origin": "http://example.org"},
        {"origin": "null"},
        {"x-forwarded-for": "192.0.2.1"},
    ],
)
def test_without_keys_foreign_requests_are_refused(http, server, headers):
    assert http.post("/v1/analyses", json=SMALLEST, headers=headers).status_code == 403
    assert http.get("/v1/jobs", headers={"origin": server.url}).status_code == 200
