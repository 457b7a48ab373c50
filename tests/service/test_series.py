import io
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis

import dalib
from assimd import Client, InvalidRequest, JobCancelled, LimitExceeded, NotFound
from tests.support.cases import warning_codes
from tests.support.server import Server, eventually, signal_all
from workers.store.directory import DataDirectory, Scratch
from workers.store.series import StoredSeries
from workers.store.users import Keys

FIELD = {"localization": {"radius": 3}, "inflation": {"adaptive": {"kind": "field", "std": 0.3}}}
PARTICLES = {"method": {"name": "bootstrap_pf", "resample_below": 0}, "R": 50}


def request(day, size=12, **more):
    rng = np.random.default_rng(day)
    return {
        "background": rng.standard_normal((8, size)),
        "observations": rng.normal(0, 2, size),
        "R": 1,
    } | more


def at(name, day):
    return {"series": name, "analysis_time": f"2026-01-{day:02d}"}


def by_hand(days, carried="inflation_factor", **more):
    state = None
    for day in days:
        result = dalib.analyse(**request(day, **more), **{carried: state})
        state = result.arrays[carried]
    return result


def days(series):
    return [int(cycle["time"][8:10]) for cycle in series.info()["cycles"]]


@pytest.fixture
def client(server):
    with Client(server.url) as own:
        yield own


@contextmanager
def running_elsewhere(server, name, day):
    """An analysis of that day with no job, which ends with no result."""
    directory = DataDirectory.open(server.data_dir)
    scratch = Scratch(server.data_dir.parent / "scratch")
    with StoredSeries.begin(directory, scratch, "-", name).claimed(
        f"2026-01-{day:02d}T00:00:00", scratch
    ):
        yield


def test_a_series_carries_the_deviation_of_inflation_too(client):
    adaptive = {"scheme": "inverse_gamma", "min_std": 0.1, "damping": 0.9}
    more, carried = FIELD | {"inflation": {"adaptive": adaptive}}, {}
    for day in (1, 2, 3):
        result = client.analyse(**request(day, **more), **at("deviation", day))
        expected = dalib.analyse(**request(day, **more), **carried)
        carried = {name: expected.arrays[name] for name in ("inflation_factor", "inflation_std")}
        assert_array_equal(result.analysis, expected.analysis)
        assert_array_equal(result.inflation_std, expected.inflation_std)
    assert np.ptp(result.inflation_std) > 0.001
    anew = client.analyse(**request(4, 9, **more), **at("deviation", 4), inflation_factor=1)
    assert anew.inflation_std.shape == (9,)


@pytest.mark.parametrize(
    ("carried", "more"), [("inflation_factor", FIELD), ("log_weights", PARTICLES)]
)
def test_cycles_that_are_sent_at_once_take_over_in_order(client, carried, more):
    jobs = [
        client.submit_analysis(**request(day, **more), **at(carried, day)) for day in range(1, 7)
    ]
    result, expected = jobs[-1].result(), by_hand(range(1, 7), carried, **more)
    assert_allclose(result.arrays[carried], expected.arrays[carried], atol=1e-12)
    assert not np.allclose(result.arrays[carried], by_hand([6], carried, **more).arrays[carried])
    cycles = client.series(carried).info()["cycles"]
    assert [cycle["job"] for cycle in cycles] == [job.id for job in jobs]
    assert cycles[-1]["diagnostics"] == result.diagnostics
    assert result.provenance["series"]["previous"] == "2026-01-05T00:00:00"


def test_a_time_that_is_run_again_replaces_its_cycle_and_learns_nothing_twice(client):
    first = [
        client.analyse(**request(day, **FIELD, method="enkf"), **at("again", day))
        for day in (1, 2, 3)
    ]
    again = client.analyse(
        **request(2, **FIELD, method="enkf"), series="again", analysis_time="2026010200"
    )
    assert_array_equal(again.analysis, first[1].analysis)
    assert "later_cycles" in warning_codes(again.diagnostics)
    client.analyse(**request(9, **FIELD), **at("again", 2))
    with pytest.raises(InvalidRequest):  # in the worker
        client.analyse(**request(2, **FIELD) | {"bounds": {"lower": 0}}, **at("again", 2))
    third = client.analyse(**request(3, **FIELD), **at("again", 3))
    assert_array_equal(third.inflation_factor, by_hand([1, 9, 3], **FIELD).inflation_factor)
    assert days(client.series("again")) == [1, 2, 3] and "cycle_missed" not in warning_codes(
        third.diagnostics
    )


def test_a_waiting_cycle_takes_no_worker_and_goes_on_past_one_that_fails(server, client):
    client.analyse(**request(1, **FIELD), **at("held", 1))
    with running_elsewhere(server, "held", 2):
        jobs = [
            client.submit_analysis(**request(day, **FIELD), **at("held", day))
            for day in range(3, 9)
        ]
        client.analyse(**request(1))
        assert {job.info()["status"] for job in jobs} == {"queued"}
        assert len(client.series("held").info()["unfinished"]) == 7
        jobs[1].cancel()
        jobs[3].delete()
    assert_array_equal(jobs[-1].result().analysis, by_hand([1, 3, 5, 7, 8], **FIELD).analysis)
    assert "cycle_missed" in warning_codes(jobs[0].result().diagnostics)
    assert days(client.series("held")) == [1, 3, 5, 7, 8]


def test_deleting_a_series_cancels_its_jobs_and_forgets_all(server, client):
    client.analyse(**request(1, **FIELD), **at("gone", 1))
    with running_elsewhere(server, "gone", 2):
        job = client.submit_analysis(**request(3, **FIELD), **at("gone", 3))
        client.series("gone").delete()
    with pytest.raises(JobCancelled):
        job.result()
    with pytest.raises(NotFound):
        client.series("gone").info()
    result = client.analyse(**request(4, **FIELD), **at("gone", 4))
    assert_array_equal(result.analysis, by_hand([4], **FIELD).analysis)


def test_claims_that_race_are_all_kept_and_found_in_order_of_time(tmp_path):
    directory, scratch = DataDirectory.open(tmp_path / "data"), Scratch(tmp_path / "scratch")
    times = [f"{day:02d}" for day in np.random.default_rng(0).integers(20, size=60)]

    def claim(time):
        with StoredSeries.begin(directory, scratch, "-", "s").claimed(time, scratch) as own:
            return own.time, own.number

    with ThreadPoolExecutor(6) as pool:
        made = list(pool.map(claim, times))
    (series,) = StoredSeries.all(directory)
    assert [(own.time, own.number) for own in series.claims()] == sorted(made, reverse=True)


def test_what_does_not_fit_the_last_cycle(client):
    client.analyse(**request(1, **FIELD, method="enkf", seed=1), **at("unfit", 1))
    with pytest.raises(InvalidRequest, match="2026-01-01T00:00:00 does not fit"):
        client.analyse(**request(2, 5, **FIELD), **at("unfit", 2))
    anew = client.analyse(**request(2, 5, **FIELD), inflation_factor=1, **at("unfit", 2))
    assert_array_equal(anew.analysis, by_hand([2], size=5, **FIELD).analysis)
    plain = client.analyse(**request(2, method="enkf", seed=1), **at("unfit", 2))
    assert "carried_state_unused" in warning_codes(plain.diagnostics)
    for wrong in (
        {"series": "../a"},
        {"series": ""},
        {"analysis_time": None},
        {"analysis_time": "3"},
    ):
        with pytest.raises(InvalidRequest, match=next(iter(wrong))):
            client.submit_analysis(**request(1), **at("unfit", 1) | wrong)


def test_a_series_as_a_table_as_plots_and_as_gauges(client, http):
    name = "mer du Nord é"
    for day in range(1, 7):
        own = request(day, **FIELD)
        last = client.analyse(
            **own | {"observations": own["observations"] + 2 * day}, **at(name, day)
        )
    found = {"drifting", "lasting_bias"}
    assert (
        {warning["code"] for warning in client.series(name).info(last=1)["warnings"]}
        == found
        < set(warning_codes(last.diagnostics))
    )
    assert name in [series["name"] for series in client.list_series()]
    for how in ({"params": {"format": "csv"}}, {"headers": {"Accept": "text/csv"}}):
        table = pd.read_csv(io.StringIO(http.get(f"/v1/series/{name}", **how).text))
        assert table.innovation_rms.iloc[-1] == pytest.approx(last.diagnostics["innovation_rms"])
    assert client.series(name).plots() == ["sawtooth", "spread", "counts", "inflation"]
    assert client.series(name).plot("sawtooth")[1:4] == b"PNG"
    assert http.get(f"/v1/series/{name}/plots/saw.png").status_code == 404
    samples = (
        s
        for family in text_string_to_metric_families(http.get("/metrics").text)
        for s in family.samples
    )
    gauges = {
        (s.name, s.labels.get("code")): s.value for s in samples if s.labels.get("series") == name
    }
    assert gauges["assimd_series_inflation", None] == pytest.approx(last.inflation_factor.mean())
    assert gauges["assimd_series_warnings", "drifting"] == 1


def test_calibration_at_the_server_equals_that_at_home(client):
    prior = np.random.default_rng(0).uniform(1, 2, (20, 3))
    own = {
        "obs_std": 0.1,
        "seed": 1,
        "anamorphosis": "log",
        "localization": {"correlation_threshold": 0.3},
    }
    for method in ("es_mda", "ies"):
        result = client.calibrate(
            np.square, prior, [2, 3, np.nan], method=method, label="fit", **own
        )
        assert_array_equal(
            result.analysis,
            dalib.calibrate(np.square, prior, [2, 3, np.nan], method=method, **own).analysis,
        )
    with pytest.raises(InvalidRequest, match="Neither R"):
        client.calibrate(np.square, prior, [2, 3, 4])


@pytest.mark.slow
def test_a_series_is_its_owner_s_counts_against_the_quota_and_outlives_its_jobs(tmp_path):
    keys = Keys(DataDirectory.open(tmp_path / "data"))
    one, other, admin = keys.create("one"), keys.create("other"), keys.create("boss", admin=True)
    settings = {"retention_days": 3 / 86400, "max_stored_bytes": 4_000_000, "tile_values": 30_000}
    with (
        Server(tmp_path, "--workers", "1", **settings) as server,
        Client(server.url, one) as client,
    ):

        def stored():
            eventually(lambda: not list(client.jobs()))
            with server.client(one) as http:
                return http.get("/v1/me").json()["stored_bytes"]

        for day in (1, 2, 2):
            result = client.analyse(**request(day, 10_000, **FIELD), **at("s", day))
            assert 80_000 * day < stored() < 80_000 * day + 20_000
        assert result.diagnostics["method"]["tiles"] == 3
        assert_allclose(result.analysis, by_hand([1, 2], size=10_000, **FIELD).analysis, atol=1e-10)
        with server.client(other) as http:
            assert (
                http.get("/v1/series").json() == []
                and "assimd_series" not in http.get("/metrics").text
            )
            for path in ("/v1/series/s", "/v1/series/s?owner=one", "/v1/series/s/plots?owner=one"):
                assert http.get(path).status_code == 404
            assert http.delete("/v1/series/s?owner=one").status_code == 404
        with server.client(admin) as http:
            assert len(http.get("/v1/series/s?owner=one").json()["cycles"]) == 2
        with pytest.raises(LimitExceeded):
            client.upload({"a": np.zeros(490_000)})
        client.series("s").delete()
        assert stored() == 0 and client.upload({"a": np.zeros(490_000)})


@pytest.mark.slow
def test_a_series_survives_kills_and_an_emptied_redis(tmp_path, external_redis):
    flags = "--workers", "2", "--redis-url", external_redis.url
    with Server(tmp_path, *flags) as server, Client(server.url, retry_seconds=600) as client:
        with running_elsewhere(server, "s", 1):
            jobs = [
                client.submit_analysis(**request(d, 5000, **FIELD), **at("s", d))
                for d in range(2, 30)
            ]
        jobs[3].wait()
        signal_all(server.processes("workers.process"), signal.SIGKILL)
        jobs[9].wait()
        Redis.from_url(external_redis.url).flushall()
        jobs[15].wait()
        server.kill_and_restart()
        assert_array_equal(
            jobs[-1].result().analysis, by_hand(range(2, 30), size=5000, **FIELD).analysis
        )
        for job in jobs:
            job.delete()
        with server.client() as http:
            before = http.get("/v1/me").json()["stored_bytes"]
            Redis.from_url(external_redis.url).flushall()
            eventually(lambda: http.get("/v1/me").json()["stored_bytes"] == before > 28 * 40_000)
        assert days(client.series("s")) == list(range(2, 30))


def test_a_cycle_that_a_power_cut_emptied_is_passed_over(server, client):
    for day in (1, 2, 3):
        client.analyse(**request(day, **FIELD), **at("cut", day))
    assert days(client.series("cut")) == [1, 2, 3]
    series = StoredSeries.open(DataDirectory.open(server.data_dir), StoredSeries.id_of("-", "cut"))
    (series.claim_folder(1) / "outcome" / "document.json").write_bytes(b"")
    (series.claim_folder(2) / "document.json").write_bytes(b"")
    result = client.analyse(**request(4, **FIELD), **at("cut", 4))
    assert_array_equal(result.analysis, by_hand([1, 4], **FIELD).analysis)
    assert "cycle_missed" in warning_codes(result.diagnostics)
