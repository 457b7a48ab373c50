"""What a release stored still opens."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from assimd import Client
from tests.support.cases import SMALLEST
from tests.support.command import assimd
from tests.support.jobs import stored_analysis
from tests.support.server import Server
from workers.settings import Settings

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.ci
def test_a_data_directory_of_format_1_opens_whole(tmp_path):
    shutil.copytree(FIXTURES / "format-1", tmp_path / "data")
    key = (tmp_path / "data" / "test-key.txt").read_text().strip()
    with (
        Server(tmp_path, "--workers", "1", retention_days=1e6) as server,
        Client(server.url, key) as client,
    ):
        jobs = {job["label"]: client.job(job["id"]) for job in client.jobs()}
        assert {label: job.wait(120)["status"] for label, job in jobs.items()} == {
            "done": "succeeded", "files": "succeeded", "experiment": "succeeded", "failed": "failed",
            "cancelled": "cancelled", "queued": "succeeded", "half done": "succeeded",
        }  # fmt: skip
        for label in ("done", "queued"):
            np.testing.assert_allclose(jobs[label].result().analysis_mean, 0.2)
        stored, resumed = (
            jobs[label].result()["runs"][0]["rmse"] for label in ("experiment", "half done")
        )
        assert resumed == pytest.approx(stored)
        for name in ("out.nc", "out.csv"):
            jobs["files"].save(tmp_path / name)
        assert (tmp_path / "out.csv").read_text().splitlines()[1].endswith(",used,")
        fetch = "jobs", "result", jobs["files"].id, "-o", tmp_path / "m{member}.nc"
        assert assimd(*fetch, url=server.url, api_key=key).returncode == 0
        assert_allclose(
            *(xr.load_dataset(tmp_path / "m2.nc").t, xr.load_dataset(tmp_path / "out.nc").t[1])
        )
        assert jobs["files"].plot("increment-t")[1:4] == b"PNG"
        with server.client(key) as http:
            shown = f"/v1/dashboard/jobs/{jobs['files'].id}"
            assert http.get(shown).json()["variables"][0]["name"] == "t"
            assert http.get(f"{shown}/observations/0/members").json()["panels"]
            asked = http.get(f"/v1/jobs/{jobs['files'].id}/request").json()
        again = client.run(asked["route"], asked["request"])
        assert_allclose(again.analysis, jobs["files"].result().analysis)
        client.analyse([[-1], [0], [1]], [1], obs_std=2, series="new", analysis_time="2026-01-01")
        assert len(client.series("new").info()["cycles"]) == 1
        with server.client(key) as http:
            (dataset,) = http.get("/v1/datasets").json()
        np.testing.assert_allclose(
            client.analyse({"dataset": dataset["id"]}, [1], obs_std=2).analysis_mean, 0.2
        )


@pytest.mark.slow
def test_tiled_jobs_of_format_1_finish_from_any_step(tmp_path):
    """Each request is stored several times: finished, and stopped at steps on the way."""
    shutil.copytree(FIXTURES / "format-1-tiled", tmp_path / "data")
    with (
        Server(tmp_path, "--workers", "1", retention_days=1e6, tile_values=100) as server,
        Client(server.url) as client,
    ):
        jobs = {job["label"]: client.job(job["id"]) for job in client.jobs()}
        assert len(jobs) == 9
        for label, job in jobs.items():
            found, stored = job.result(120), jobs[f"{label.partition(':')[0]}: done"].result()
            assert found.arrays.keys() - {"obs_dfs"} == stored.arrays.keys()
            for name, values in stored.arrays.items():
                assert_allclose(found.arrays[name], values, atol=1e-10, err_msg=f"{label}, {name}")
        jobs["files: half done"].save(tmp_path / "out.nc")
        jobs["files: half done"].save(tmp_path / "out.csv")
        assert xr.load_dataset(tmp_path / "out.nc")["t"].shape == (4, 5, 12)
        assert (tmp_path / "out.csv").read_text().splitlines()[1].endswith(",used,")
        assert jobs["files: half done"].plot("increment-t")[1:4] == b"PNG"


@pytest.mark.slow
def test_a_series_of_version_0_2_finishes_its_half_done_cycle_and_goes_on(tmp_path):
    """`test-expected.npz` is what that version made of the third cycle, when it was left to."""
    shutil.copytree(FIXTURES / "format-1-series", tmp_path / "data")
    expected = np.load(tmp_path / "data" / "test-expected.npz")
    with (
        Server(tmp_path, "--workers", "1", retention_days=1e6, tile_values=100) as server,
        Client(server.url) as client,
    ):
        jobs = {job["label"]: client.job(job["id"]) for job in client.jobs()}
        third = jobs["12 h"].result(120)
        for name, values in expected.items():
            assert_allclose(third.arrays[name], values, rtol=1e-10)
        assert np.ptp(third.inflation_factor) > 0
        for name in ("out.nc", "out.csv", "out.zip"):
            jobs["6 h"].save(tmp_path / name)
        with server.client() as http:
            asked = http.get(f"/v1/jobs/{jobs['0 h'].id}/request").json()
        fourth = client.run("analyses", asked["request"] | {"analysis_time": "2026-01-01T18:00"})
        assert fourth.provenance["series"]["previous"] == "2026-01-01T12:00:00"
        assert len(client.series("lake").info()["cycles"]) == 4


def test_a_job_of_version_0_2_whose_spec_replaced_its_files_ends_as_it_was_asked(tmp_path):
    arrays = {"background": (("k", "n"), [[-1.0], [0], [1]]), "observations": ("p", [1.0])}
    whole = xr.Dataset(arrays | {"obs_std": 2.0}, attrs={"spec": '{"inflation": {"prior": 4}}'})
    job, step = stored_analysis(tmp_path, {"inflation": {"prior": 1}}, SMALLEST, Settings())
    for name in job.inputs.names():
        job.inputs.path(name).unlink()
    whole.to_netcdf(job.folder / "0.file")
    file = {"field": "data", "name": "a.nc", "format": "netcdf", "array": None, "stored": "0.file"}
    notice = {"code": "spec_replaced", "message": "The spec that was sent replaces ..."}
    job.record.update(files=[file], has_spec=True, notices=[notice])
    del job.inputs  # which has kept the arrays
    step()
    assert_allclose(job.result.arrays["analysis_mean"], 0.2)
    assert notice in job.result.document["diagnostics"]["warnings"]
