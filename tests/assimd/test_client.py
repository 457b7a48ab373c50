import doctest
import http.server
import subprocess
import sys
import threading

import httpx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import assimd
import dalib
from tests.support.cases import ENDLESS, SMALLEST, small_request
from tests.support.files import STATIONS, analysed, forecast


@pytest.fixture
def client(server):
    with assimd.Client(server.url) as client:
        yield client


def test_importing_the_client_loads_no_server():
    script = "import sys, assimd.cli.main; assert not {'numba', 'fastapi', 'rq', 'xarray'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_numpy_in_gives_what_dalib_gives(client):
    request = small_request() | {
        "method": dalib.NonGaussianETKF(alpha=0.5),
        "localization": {"radius": np.int64(4)},
        "obs_coords": range(0, 16, 3),
    }
    request |= {
        "H": csr_array(np.eye(16)[request.pop("obs_index")]),
        "background": request["background"].astype(np.float32),
    }
    request["observations"] = np.ma.masked_array(request["observations"], [1, 0, 0, 0, 0, 0])
    expected = dalib.analyse(**request)
    for result in (
        client.analyse(**request),
        client.submit_analysis(**request, label="later").result(),
    ):
        np.testing.assert_equal(result.arrays, expected.arrays)
        assert (result.analysis.dtype, result.diagnostics) == (np.float32, expected.diagnostics)
    assert next(client.jobs())["label"] == "later"


def test_xarray_in_gives_xarray_out(client, tmp_path):
    expected, dataset = analysed(tmp_path, forecast())[2], forecast().transpose("lat", ...)
    table = pd.read_csv(tmp_path / "stations")
    result = client.analyse(dataset, table)
    xr.testing.assert_allclose(result.analysis, expected.transpose("lat", ...))
    xr.testing.assert_allclose(result.increment.t, (result.analysis - dataset).t.mean("number"))
    assert result.analysis.t.attrs == dataset.t.attrs
    single = client.analyse(dataset.t, table[table.variable == "t"], localization={"radius": 3000})
    assert (single.analysis.name, single.analysis.dims, single.analysis_spread.dims) == (
        "t",
        dataset.t.dims,
        ("lat", "level", "lon"),
    )
    bare = xr.DataArray(small_request()["background"], dims=("member", "i"))
    request = small_request() | {"localization": {"radius": 3}}
    assert_array_equal(
        client.analyse(**request | {"background": bare}).analysis, dalib.analyse(**request).analysis
    )


def test_files_and_datasets(client, tmp_path):
    expected = analysed(tmp_path, forecast())[0]["analysis"]
    background, stations = client.upload(tmp_path / "background0.nc"), tmp_path / "stations"
    assert_allclose(client.analyse(background, client.upload(stations)).analysis, expected)
    assert_allclose(client.analyse(str(tmp_path / "background0.nc"), stations).analysis, expected)
    only = client.analyse(background | {"array": "ps"}, stations, table={"variables": {"t": None}})
    assert only.analysis.shape == (6, 13, 18)
    arrays = client.upload({"background": SMALLEST["background"]})
    assert_allclose(client.analyse(arrays, [1], obs_std=2).analysis_mean, 0.2)
    client.delete_dataset(arrays)
    with pytest.raises(assimd.NotFound):
        client.analyse(arrays, [1], obs_std=2)
    assert stations.read_text() == STATIONS


def test_errors_have_types(client):
    with pytest.raises(assimd.InvalidRequest, match="1-based") as refusal:
        client.analyse(**SMALLEST, obs_index=[1])
    assert (refusal.value.status, refusal.value.field) == (422, "obs_index")
    with pytest.raises(assimd.LimitExceeded):
        client.experiment(**ENDLESS, repeats=10**6)
    job = client.submit("experiments", ENDLESS)
    with pytest.raises(assimd.WaitTimeout):
        job.result(timeout=0.1)
    job.cancel()
    with pytest.raises(assimd.JobCancelled):
        job.result()


def test_plain_http_needs_no_certificates(server, monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "removed.pem"))
    with assimd.Client(server.url) as client:
        assert client.methods()


def test_the_other_kinds_of_job(client):
    assert client.experiment("sakov-lorenz63", cycles=20, repeats=1)["runs"][0]["label"] == "ETKF"
    assert_allclose(
        client.invert(
            np.ones((1, 1)), [2], R=1, prior={"name": "gaussian", "variance": 1}
        ).estimate,
        1,
    )
    assert client.diagnose(small_request()["background"]).skewness.shape == (16,)
    assert client.target(np.array([[0, 1], [0, -1]]), R=1).chosen.tolist() == [1]


def test_a_lost_answer_is_asked_for_again_and_the_job_runs_once(client, server):
    seen = []

    class LosesTheFirstAnswers(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            answer = httpx.post(
                server.url + self.path,
                content=body,
                headers=dict(self.headers),
                timeout=100,
                trust_env=False,
            )
            seen.append(answer.headers["location"])
            if len(seen) > 1:
                self.send_response(503 if len(seen) == 2 else answer.status_code)
                self.end_headers()
                self.wfile.write(answer.content)

    with http.server.HTTPServer(("127.0.0.1", 0), LosesTheFirstAnswers) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        with assimd.Client(f"http://127.0.0.1:{proxy.server_port}") as flaky:
            job = flaky.submit_analysis(**small_request())
        proxy.shutdown()
    assert seen == [f"/v1/jobs/{job.id}"] * 3
    assert client.job(job.id).wait()["status"] == "succeeded"


def test_the_examples_in_the_docstrings_run(server, monkeypatch):
    monkeypatch.setenv("ASSIMD_URL", server.url)
    failed, attempted = doctest.testmod(assimd.client)
    assert attempted and not failed
