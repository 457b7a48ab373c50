"""The data behind the dashboard's maps, and a job's request sent again."""

import base64

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from assimd import Client
from tests.support.cases import SMALLEST
from tests.support.command import assimd
from tests.support.files import STATIONS, forecast
from tests.support.showcase import cycle

MAP = {"quantity": "background", "position": 0, "at": "1", "width": 180, "height": 90}


@pytest.fixture
def client(server):
    with Client(server.url) as own:
        yield own


@pytest.fixture
def files(tmp_path):
    for i in range(6):
        forecast().isel(number=i).to_netcdf(tmp_path / f"m{i}.nc")
    (tmp_path / "stations.csv").write_text(STATIONS)
    return {"background": sorted(tmp_path.glob("m*.nc")), "observations": tmp_path / "stations.csv"}


def done(job):
    assert job.wait()["status"] == "succeeded"
    return f"/v1/dashboard/jobs/{job.id}"


def test_a_map_s_pixels_have_the_values_to_the_digits_that_they_state(client, http, files):
    path = done(client.submit("analyses", files))
    answer = http.get(f"{path}/field", params=MAP)
    assert answer.headers["content-encoding"] == "gzip"
    raster = answer.json()["picture"]["values"]
    codes = np.frombuffer(base64.b64decode(raster["codes"]), "<u2").reshape(90, 180)
    lon, lat = np.arange(-179, 180, 2), np.arange(-89, 90, 2)
    mean = forecast().t.sel(level=500).mean("number")
    wanted = mean.sel(lon=(lon / 20).round() * 20 % 360, lat=(lat / 15).round() * 15)
    assert raster["exponent"] == -3
    assert_allclose((raster["first"] + 1.0 * codes) / 1000, wanted, atol=5.01e-4, rtol=0)
    plain = http.get(f"{path}/field", params=MAP, headers={"Accept-Encoding": "identity"})
    assert "content-encoding" not in plain.headers and plain.json() == answer.json()


WINDOWS = [
    ({"position": 9}, 404), ({"at": "2"}, 404), ({"at": "0,0"}, 404), ({"observed": 9}, 404),
    ({"width": 10**6}, 422), ({"bounds": "1,1,0,5"}, 422), ({"bounds": "0,nan,0,5"}, 422),
    ({"bounds": "0,1,2"}, 422), ({"position": 1, "at": "", "section": "0,0,9,9"}, 422),
    ({"bounds": "-1e9,1e9,-1e9,1e9"}, 200), ({"bounds": "0,1e-12,0,1e-12"}, 200),
    ({"bounds": "0,9,200,209"}, 200), ({"section": "5,5,5,5"}, 200), ({"section": "0,200,9,209"}, 200),
    ({"projection": "south", "bounds": "1e6,2e6,0,1e6"}, 200),
    ({"projection": "north", "section": "-9,0,9,0"}, 200),
]  # fmt: skip


def test_a_window_that_makes_no_sense_is_refused_or_drawn_empty(client, http, files):
    path = done(client.submit("analyses", files))
    for change, status in WINDOWS:
        wanted = MAP | {"quantity": "increment"} | change
        assert http.get(f"{path}/field", params=wanted).status_code == status, change


@pytest.mark.parametrize("kind", ["files", "one file", "arrays"])
def test_a_station_has_its_record_and_the_members_around_it(client, http, files, kind):
    members = forecast().t.sel(level=500, lat=75, lon=300).values
    files["observations"].write_text(STATIONS + "Here,t,75,-60,500,251,0.5\n")
    request, row = files | ({"background": forecast()} if kind == "one file" else {}), 5
    if kind == "arrays":
        background = np.moveaxis(forecast().t.values, 0, 2)
        index = np.ravel_multi_index((1, 1, 15), (2, 13, 18))
        request = {"background": background, "member_axis": 2, "obs_index": [index]}
        request, row = request | {"observations": [251], "obs_std": 0.5}, 0
    path = f"{done(job := client.submit('analyses', request))}/observations"
    cells = dict(http.get(f"{path}/{row}").json()["cells"])
    assert (cells.get("station", "Here"), cells["status"], cells["observed"]) == (
        "Here",
        "used",
        251,
    )
    shown = {
        t["name"]: t["x"] for t in http.get(f"{path}/{row}/members").json()["panels"][0]["traces"]
    }
    assert_allclose(shown["background members"], members)
    analysis = job.result().analysis
    if kind == "arrays":
        assert_allclose(shown["analysis members"], analysis[1, 1, :, 15])
    assert np.mean(shown["analysis members"]) == pytest.approx(cells["analysis"])
    assert http.get(f"{path}/{row + 1}").status_code == 404


def test_a_failed_job_s_request_is_mended_and_sent_again_without_its_files(client, http, files):
    failed = client.submit("analyses", files | {"variables": ["t", "pz"], "obs_std": None})
    assert failed.wait()["status"] == "failed"
    asked = http.get(f"/v1/jobs/{failed.id}/request").json()
    assert asked["files"]["background"] == [f"m{i}.nc" for i in range(6)]
    assert asked["request"].keys() == {"background", "observations", "variables"}
    again = client.submit(asked["route"], asked["request"] | {"variables": ["t", "ps"]})
    failed.delete()
    assert_array_equal(again.result().analysis, client.analyse(**files).analysis)
    assert again.summary()["layout"]["files"][5]["name"] == "m5.nc"
    wrong = http.post("/v1/analyses", json=SMALLEST | {"truth": {"job": again.id, "input": "grid"}})
    assert wrong.status_code == 422 and "background" in wrong.json()["detail"]


def test_a_request_keeps_its_arrays_exactly(client, http):
    background = np.random.default_rng(0).standard_normal((3, 4), np.float32)
    request = {
        "background": background,
        "observations": [0.1, None, 1, 2],
        "R": 2,
        "method": "enkf",
    }
    first = client.submit("analyses", request | {"seed": 3})
    asked = http.get(f"/v1/jobs/{first.id}/request").json()
    assert asked["request"] == request | {
        "seed": 3,
        "background": {"job": first.id, "input": "background"},
    }
    assert_array_equal(client.run("analyses", asked["request"]).analysis, first.result().analysis)


def test_a_whole_request_in_a_file_runs_again_with_the_options_inside_it(client, http, tmp_path):
    whole = forecast()[["t"]].rename(t="background").isel(level=0, lat=0, drop=True)
    whole = whole.assign(observations=("obs", np.full(18, 260.0)), obs_std=1.0).drop_vars(
        ["lon", "number"]
    )
    whole.drop_attrs().assign_attrs(spec='{"method": "denkf"}').to_netcdf(
        path := tmp_path / "all.nc"
    )
    for more, method in (({}, "denkf"), ({"seed": 1}, "denkf")):
        first = client.submit("analyses", {"data": path} | more)
        again = client.run("analyses", http.get(f"/v1/jobs/{first.id}/request").json()["request"])
        assert {r.provenance["options"]["method"]["name"] for r in (first.result(), again)} == {
            method
        }


def test_jobs_are_found_by_label_and_series_and_a_series_tells_of_a_failed_cycle(client, server):
    jobs = [client.submit("analyses", cycle("looked at", 0) | {"label": "Große Probe"})]
    jobs.append(client.submit("analyses", cycle("looked at", 1) | {"variables": ["none"]}))
    assert [job.wait()["status"] for job in jobs] == ["succeeded", "failed"]
    assert [job["id"] for job in client.jobs(label="GROSSE p")] == [jobs[0].id]
    times = [job["cycle_time"] for job in client.jobs(series="looked at")]
    assert times == ["2026-03-01T06:00:00", "2026-03-01T00:00:00"]
    assert jobs[1].id in assimd("jobs", "list", "--series", "looked at", "--url", server.url).stdout
    summary = (series := client.series("looked at")).info()
    assert summary["failed_time"] == times[0]
    assert summary["recent_chi2"] == [jobs[0].summary()["diagnostics"]["chi2_per_obs"]]
    client.analyse(**cycle("looked at", 1))
    assert series.info()["failed_time"] is None
    assert series.plot("sawtooth", "pdf").startswith(b"%PDF")
    series.delete()
