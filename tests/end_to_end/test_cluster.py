"""Workers that are suspended, and file systems that remember what has since changed."""

import signal
from contextlib import ExitStack

import pytest

from assimd import Client
from tests.support.cases import ENDLESS, SMALLEST, small_request
from tests.support.cluster import run_cluster
from tests.support.needs import as_root, tool
from tests.support.server import Server, cached_view, eventually, family, signal_all
from workers.store.directory import DataDirectory, is_there

LONG = ENDLESS | {"cycles": 40_000, "seed": 1}


@pytest.fixture
def view(tmp_path):
    """Makes a machine's view of the folder `disk`."""
    as_root("mounting")
    tool("bindfs")
    (tmp_path / "disk").mkdir()
    with ExitStack() as stack:

        def mount(target):
            stack.enter_context(cached_view(tmp_path / "disk", target))
            return target

        yield mount


def test_a_name_is_seen_as_it_is_now(tmp_path, view):
    there, here = tmp_path / "disk" / "name", view(tmp_path / "view") / "name"
    assert not here.exists()
    there.mkdir()
    assert is_there(here) and here.exists()
    there.rmdir()
    assert not is_there(here / "below") and not is_there(here)
    assert not list(there.parent.iterdir())


@pytest.mark.slow
def test_answers_do_not_wait_for_a_cache(tmp_path, view, external_redis):
    DataDirectory.open(tmp_path / "disk")
    flags = "--workers", "0", "--redis-url", external_redis.url
    for name in ("one", "two"):
        view(tmp_path / name / "data")
    with (
        Server(tmp_path / "one", *flags, tile_values=2000) as one,
        Server(tmp_path / "two", *flags) as two,
        one.client() as http,
        two.client() as other,
    ):
        job = http.post("/v1/analyses?wait=0.1", json=SMALLEST).headers["location"]
        assert other.get(job).json()["status"] == "queued"
        with one.worker(external_redis.url, view(tmp_path / "three")):
            assert http.get(f"{job}/result?wait=100").json()["analysis_mean"] == [
                pytest.approx(0.2)
            ]
            assert other.get(job).json()["status"] == "succeeded"
            with Client(one.url) as client:
                tiled = client.analyse(**small_request(0, 8, 1000), localization={"radius": 5})
            assert tiled.diagnostics["method"]["tiles"] == 4
        assert other.get("/v1/datasets").json() == []
        dataset = http.post("/v1/datasets", content=b"variable,value\nt,1\n").json()
        assert other.get("/v1/datasets").json() == [dataset]
        http.delete(job)
        assert other.get(job).status_code == 404


@pytest.mark.slow
@pytest.mark.parametrize("relieved", [False, True], ids=["alone", "relieved"])
def test_a_worker_that_wakes_does_no_harm(tmp_path, external_redis, relieved):
    url, flags = external_redis.url, ("--workers", "0", "--redis-url", external_redis.url)
    with (
        Server(tmp_path, *flags, checkpoint_seconds=0.05) as server,
        Client(server.url) as client,
        server.worker(url) as sleeper,
        ExitStack() as stack,
    ):
        job = client.submit("experiments", LONG)
        eventually(lambda: list(server.data_dir.glob("jobs/*/work/checkpoint-*")))
        signal_all(processes := family(sleeper), signal.SIGSTOP)
        try:
            (draft,) = server.data_dir.glob("tmp/*/*/")
            eventually(lambda: not draft.exists(), 600)
            if relieved:
                before = job.info()["progress"]
                stack.enter_context(server.worker(url))
                eventually(lambda: job.info()["progress"] > before + 0.1, 600)
        finally:
            signal_all(processes, signal.SIGCONT)
        undisturbed = client.experiment(**LONG)
        assert job.result(timeout=600)["runs"] == undisturbed["runs"]


@pytest.mark.slow
def test_a_short_storm_on_a_cluster_loses_nothing(tmp_path):
    as_root("making network namespaces")
    tool("bindfs")
    tool("ip")
    found = run_cluster(tmp_path, jobs=300, seed=2, seconds=1800)
    assert found.pop("faults")
    assert not any(found.values()), found
