"""Whatever is killed, an acknowledged job ends once, with its result or a clear error."""

import os
import signal
import subprocess
from contextlib import suppress

import numpy as np
import psutil
import pytest
from redis import Redis

import dalib
from assimd import Client, JobFailed
from tests.support.cases import ENDLESS, SMALLEST, small_request
from tests.support.faults import run_with_faults
from tests.support.server import Server, all_gone, eventually, family, npz, with_word
from workers.cycles import History
from workers.store.directory import DataDirectory, Scratch
from workers.store.series import StoredSeries

LONG = ENDLESS | {"cycles": 12_000, "seed": 1}


@pytest.mark.slow
def test_a_short_storm_of_faults_loses_nothing(tmp_path):
    with Server(tmp_path, "--workers", "1") as server:
        assert run_with_faults(server, jobs=40, clients=4, kills=5, seed=0).total() == 5


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    with Server(
        tmp_path_factory.mktemp("fragile"),
        "--workers",
        "1",
        checkpoint_seconds=0.1,
        tile_values=50_000,
    ) as server:
        yield server


def main_worker(server):
    return next(
        process for process in server.processes("process.worker") if process.cmdline()[-1] == "main"
    )


@pytest.mark.ci
def test_a_job_whose_worker_dies_resumes_from_its_checkpoint_with_the_same_numbers(fragile):
    with Client(fragile.url) as client:
        job = client.submit("experiments", LONG)
        work = fragile.data_dir / "jobs" / job.id / "work"
        eventually(lambda: list(work.glob("checkpoint-*")))
        main_worker(fragile).kill()
        with np.load(next(work.glob("checkpoint-*"))) as saved:
            assert 0 < saved["cycle"] < LONG["cycles"]
        assert job.result(timeout=120)["runs"] == client.experiment(**LONG)["runs"]


@pytest.mark.slow
def test_a_job_that_kills_its_child_each_time_fails_after_a_few_tries(fragile):
    with Client(fragile.url) as client:
        job, kills = client.submit("experiments", ENDLESS), []
        checkpoints = fragile.data_dir / "jobs" / job.id / "work"

        def kill_once_it_computes():
            for path in list(checkpoints.glob("checkpoint-*")):
                with suppress(psutil.Error):
                    (child,) = main_worker(fragile).children()
                    child.kill()
                    kills.append(child.pid)
                    eventually(lambda child=child: all_gone([child]))
                    path.unlink(missing_ok=True)
            return job.info()["status"] == "failed"

        eventually(kill_once_it_computes, 300)
        assert len(set(kills)) == 5
        with pytest.raises(JobFailed, match="5 times"):
            job.result()
        assert client.analyse(**SMALLEST).obs_status.tolist() == [0]


@pytest.mark.slow
def test_a_large_local_analysis_is_split_into_tiles(fragile):
    request = small_request(0, 8, 30_000) | {"localization": {"radius": 7}}
    with Client(fragile.url) as client:
        result, whole = client.analyse(**request), dalib.analyse(**request)
    assert result.diagnostics["method"]["tiles"] == 5
    assert result.analysis.tobytes() == whole.analysis.tobytes()
    assert (
        result.provenance["checksums"]["background"] == whole.provenance["checksums"]["background"]
    )
    np.testing.assert_allclose(result.residual, whole.residual, atol=1e-12)


@pytest.mark.slow
def test_redis_away_gives_503_and_an_emptied_one_is_rebuilt(tmp_path, external_redis):
    with (
        Server(tmp_path, "--workers", "0", "--redis-url", external_redis.url) as server,
        server.client() as http,
    ):
        waiting = http.post("/v1/analyses", json=SMALLEST).headers["location"]
        dataset = http.post("/v1/datasets", content=npz(a=[1])).json()
        external_redis.kill()
        assert http.get("/v1/datasets").json() == [dataset]
        refused = http.post("/v1/analyses", json=SMALLEST)
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert (http.get("/healthz").status_code, http.get("/readyz").status_code) == (200, 503)
        external_redis.start()
        with server.worker(external_redis.url) as worker:
            assert http.get(waiting + "/result?wait=100").json()["analysis_mean"] == [
                pytest.approx(0.2)
            ]
            before = http.get("/v1/jobs").json(), http.get("/v1/me").json()
            warm = with_word(family(worker), "workers.process")
            with Redis.from_url(external_redis.url) as redis:
                redis.execute_command("ACL", "SETUSER", "default", "-@write")
                eventually(lambda: any("lmove" in entry["object"] for entry in redis.acl_log()))
                redis.execute_command("ACL", "SETUSER", "default", "+@all")
                redis.flushall()
            assert http.post("/v1/analyses?wait=100", json=SMALLEST).status_code == 200
            assert (
                eventually(lambda: http.get("/v1/jobs").json().get("jobs"))[1:] == before[0]["jobs"]
            )
            assert http.get("/v1/datasets").json() == [dataset]
            assert warm and all(process.is_running() for process in warm)
        assert "secret" not in server.log.read_text()


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "data").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]
    if os.geteuid() != 0 or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk):
    with suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
        while filler.write(bytes(4096)):
            pass


@pytest.mark.slow
def test_a_full_disk_gives_507_and_service_resumes(tmp_path, small_disk):
    first, second = ({"series": "s", "analysis_time": f"{y}-01-01T00:00:00"} for y in (2025, 2026))
    with Server(tmp_path, "--workers", "1") as server, server.client() as http:
        kept = http.post("/v1/analyses?wait=100", json=SMALLEST | first).headers["location"]
        request = {"observations": [1], "obs_index": [0], "R": 1}
        outgrown = http.post(
            "/v1/analyses?wait=100",
            content=npz(second, background=np.eye(2, 150_000, dtype="f4"), **request),
        )
        assert outgrown.status_code == 507
        assert http.get(outgrown.headers["location"]).json()["status"] == "failed"
        fill(small_disk)
        series = http.get("/v1/series/s").json()
        assert series["last_time"] == first["analysis_time"]
        assert [cycle["error"]["code"] for cycle in series["failed"]] == ["disk_full"]
        assert http.post("/v1/analyses", json=SMALLEST).json()["code"] == "disk_full"
        assert http.get(kept + "/result").status_code == 200
        assert http.delete(outgrown.headers["location"]).status_code == 204
        assert http.post("/v1/analyses?wait=100", json=SMALLEST).status_code == 200


def test_a_failed_cycle_is_listed_where_the_disk_has_no_room_to_say_so(small_disk):
    scratch, time = Scratch(small_disk / "scratch"), "2026-01-01T00:00:00"
    series = StoredSeries.begin(DataDirectory.open(small_disk), scratch, "-", "s")
    with series.claimed(time, scratch):
        fill(small_disk)
    assert History(series, scratch).whole()["failed"] == [
        {"time": time, "job": None, "error": None}
    ]


@pytest.mark.slow
def test_sigterm_lets_running_work_finish_and_keeps_the_rest_for_the_next_start(tmp_path):
    with Server(tmp_path, "--workers", "1", fsync=True) as server, Client(server.url) as client:
        job = client.submit("experiments", LONG | {"repeats": 2})
        eventually(lambda: job.info()["progress"] > 0)
        processes = server.processes()
        assert server.stop(signal.SIGTERM) == 0
    assert all_gone(processes)
    assert sorted(path.name for path in (server.data_dir / "jobs" / job.id / "work").iterdir()) == [
        "part-000000",
        "plan",
    ]
    with Server(tmp_path, "--workers", "1") as server, Client(server.url) as client:
        assert client.job(job.id).result(timeout=120)["runs"][0]["repeats"] == 2
