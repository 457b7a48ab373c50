"""POST /v1/analyses against a live server and its workers."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from assimd import Client
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support.cases import SMALLEST, small_request
from tests.support.server import as_json, npy, npz
from tests.support.workloads import request_for

URL = "/v1/analyses?wait=100"
NPZ = {"content-type": "application/x-npz"}


def loaded(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


@pytest.mark.parametrize("name", ["pdaf_etkf", "pdaf_letkf"])
def test_pdafs_own_outputs(http, data, name):
    result = loaded(
        http.post(URL + "&format=npz", content=(data / f"{name}.npz").read_bytes(), headers=NPZ)
    )
    assert np.abs(result["analysis"] - np.load(data / f"{name}_expected.npy")).max() < 1e-10


def test_a_real_ensemble_through_the_compiled_kernel(http, data):
    body = (data / "era5_t850.npz").read_bytes()
    result = loaded(http.post(URL, content=body, headers={"accept": "application/x-npz"}))
    found = json.loads(str(result["diagnostics"]))
    assert (found["background_rmse"], found["analysis_rmse"]) == pytest.approx(
        (0.4312, 0.3059), abs=5e-5
    )
    assert found["method"] == {"n_kernel": 7320 - found["n_unreached"], "n_decomposed": 0}
    assert result["analysis"].dtype == np.float32

    spec = {"method": "letkf", "localization": {"geometry": "sphere", "radius": 600}}
    with np.load(io.BytesIO(body)) as arrays:
        body = npz(**{name: arrays[name] for name in arrays if name != "spec"})
    other = http.post(
        "/v1/analyses", content=body, params={"wait": 100, "spec": json.dumps(spec)}
    ).json()
    assert other["diagnostics"]["analysis_rmse"] == pytest.approx(0.3055, abs=5e-5)


def test_dalib_gives_the_services_result_for_a_dataset_and_a_frame(server, data):
    background = xr.load_dataset(data / "era5_background.nc")
    stations, truth = pd.read_csv(data / "era5_stations.csv"), data / "era5_truth.nc"
    options = {"method": "letkf", "localization": {"radius": 600}, "truth": truth}
    with Client(server.url) as client:
        served = client.analyse(background, stations, **options)
    own = dalib.analyse(background, stations, **options)
    assert own.diagnostics == served.diagnostics
    for name in ("analysis", "analysis_mean", "analysis_spread", "increment"):
        xr.testing.assert_identical(own.arrays[name], served.arrays[name])
    assert_array_equal(own.residual, served.residual)
    t = own.diagnostics["variables"]["t"]
    assert (t["background_rmse"], t["analysis_rmse"]) == pytest.approx((0.351, 0.308), abs=5e-4)
    assert own.diagnostics["warnings"] == []


def test_a_global_analysis_of_era5_is_said_to_have_collapsed(server, data):
    with Client(server.url) as client:
        result = client.analyse(
            data / "era5_background.nc", data / "era5_stations.csv", method="etkf"
        )
    (warning,) = result.diagnostics["warnings"]
    assert warning["code"] == "ensemble_collapsed"
    spreads = re.search(r"spread of 't' fell from (\S+) to (\S+),.*radius", warning["message"])
    assert list(map(float, spreads.groups())) == pytest.approx([0.325, 0.013], abs=5e-4)


def test_all_encodings_give_the_bytes_that_dalib_does(http):
    arrays, spec = small_request(), {"method": "letkf", "localization": {"radius": 5}}
    text, files = (
        json.dumps(as_json(arrays | spec)),
        {name: (f"{name}.npy", npy(value)) for name, value in arrays.items()},
    )
    loose = {
        "R": "0.25",
        "method": "letkf",
        "localization": '{"radius": 5}',
        "obs_index": "[0, 3, 6, 9, 12, 15]",
    }
    for options in (
        {"content": text, "headers": {"content-type": "application/json"}},
        {"content": text, "headers": {"content-type": "application/x-www-form-urlencoded"}},
        *({"content": text.encode(encoding)} for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        {"content": npz(spec, **arrays), "headers": NPZ},
        {
            "content": npz(spec, compressed=True, **arrays),
            "headers": {"content-type": "application/octet-stream"},
        },
        {"files": files, "data": {"spec": json.dumps(spec)}},
        {"files": {"data": ("all.npz", npz(spec, **arrays))}},
        {"files": {name: files[name] for name in ("background", "observations")}, "data": loose},
    ):
        response = http.post(URL, **options)
        assert response.status_code == 200, response.text
        assert_array_equal(response.json()["analysis"], dalib.analyse(**arrays, **spec).analysis)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_is_listed_and_served(http, method):
    assert name_of(method) in [entry["name"] for entry in http.get("/v1/methods").json()]
    request = request_for(method)
    assert_array_equal(
        http.post(URL, json=as_json(request)).json()["analysis"], dalib.analyse(**request).analysis
    )


def with_options(way, own, added):
    """The keywords of a POST whose body has options of its own, and that adds some."""
    arrays, query = small_request(), {"wait": 100, "spec": json.dumps(added)}
    if way == "form":
        parts = {"data": ("all.npz", npz(own, **arrays)), "spec": (None, query.pop("spec"))}
        return {"files": parts, "params": query}
    if way == "netcdf":
        variables = {k: ([f"{k}{i}" for i in range(np.ndim(v))], v) for k, v in arrays.items()}
        body = xr.Dataset(variables, attrs={"spec": json.dumps(own)}).to_netcdf(engine="h5netcdf")
    else:
        body = npz(own, **arrays) if way == "npz" else json.dumps(as_json(arrays | own)).encode()
    return {"content": bytes(body), "params": query}


@pytest.mark.parametrize("way", ["npz", "netcdf", "json", "form"])
def test_options_beside_the_body_join_its_own_and_must_agree_with_them(http, way):
    own = {"method": {"name": "letkf", "rotate": True}, "localization": {"radius": 2}}
    added = {"seed": 1, "method": "letkf", "localization": {"radius": 2.0, "taper": "boxcar"}}
    result = http.post("/v1/analyses", **with_options(way, own, added)).json()
    both = added | {"method": own["method"]}
    assert_array_equal(result["analysis"], dalib.analyse(**small_request(), **both).analysis)
    for added, field in [
        ({"localization": {"radius": 3}}, "localization.radius"),
        ({"localization": None}, "localization"),
        ({"method": "etkf"}, "method.name"),
    ]:
        problem = http.post("/v1/analyses", **with_options(way, own, added)).json()
        assert (problem["status"], problem["code"]) == (422, "options_disagree")
        assert problem["field"] == field


@pytest.mark.parametrize("missing", ["null", "NaN"])
def test_missing_values_in_and_out(http, missing):
    body = """{"background": [[-1, ?], [0, ?], [1, ?]], "observations": [1, ?],
               "obs_index": [0.0, 0], "obs_std": 2}""".replace("?", missing)
    result = http.post(URL, content=body).json()
    assert result["analysis_mean"] == [pytest.approx(0.2), None]
    assert result["obs_status"] == [0, 1]


@pytest.mark.parametrize(
    "background",
    [
        np.float32(SMALLEST["background"]),
        np.asfortranarray(np.array(SMALLEST["background"], ">i2")),
    ],
)
def test_any_storage_in_an_npz(http, background):
    result = loaded(
        http.post(URL + "&format=npz", content=npz(**SMALLEST | {"background": background}))
    )
    assert result["analysis"].dtype == (np.float32 if background.dtype.kind == "f" else np.float64)
    assert_allclose(result["analysis_mean"], 0.2)


def test_large_json_both_ways(http):
    background = np.random.default_rng(0).standard_normal((3, 2, 40_000)).astype(np.float32)
    request = {
        "background": background.astype(float),
        "observations": [1],
        "obs_index": [7],
        "R": 1,
    }
    assert_array_equal(
        http.post(URL, json=as_json(request)).json()["analysis"], dalib.analyse(**request).analysis
    )


def test_state_comes_back_and_goes_in_again_by_reference(http):
    request = as_json(
        small_request() | {"inflation": {"adaptive": {"std": 1}}, "observations": np.full(6, 9)}
    )
    first = http.post(URL, json=request)
    job = first.headers["location"].rpartition("/")[2]
    again = {
        "background": {"job": job, "array": "analysis"},
        "inflation_factor": {"job": job, "array": "inflation_factor"},
    }
    by_value = {
        "background": first.json()["analysis"],
        "inflation_factor": first.json()["inflation_factor"],
    }
    assert first.json()["inflation_factor"] > 1
    assert (
        http.post(URL, json=request | again).json()["analysis"]
        == http.post(URL, json=request | by_value).json()["analysis"]
    )


TWO = {"background": [[0, 1], [1, 0], [2, 3]], "observations": [1, 1], "obs_std": None}
COLUMNS = {"background": np.zeros((40, 10)).tolist()}
LOCAL = {"localization": {"radius": 1}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"background": [[1], [float("inf")], [0]]}, "background[1, 0] is inf"),
        ({"observations": [float("-inf")]}, "observations[0] is -inf"),
        ({"obs_std": float("inf")}, "obs_std is inf"),
        ({"obs_ensemble": [[1], [2], [float("inf")]]}, "obs_ensemble[2, 0]"),
        ({"background": [[1, 2]]}, "at least 2"),
        ({"background": [[1, 2], [3]]}, "background[1] has 1 values, but background[0] has 2"),
        ({"background": [[1], ["2"]]}, "background[1, 0] is '2'"),
        ({"background": [[1], [True]]}, "background[1, 0] is True"),
        ({"background": None}, "background is required"),
        ({"obs_std": None}, "Neither R nor obs_std"),
        ({"R": 1}, "Both R and obs_std"),
        (TWO | {"R": 0}, "R is 0"),
        (TWO | {"R": [1, -1]}, "R[1] is -1"),
        (TWO | {"R": [1, None]}, "R[1] is missing"),
        (TWO | {"R": [[1, 2], [2, 1]]}, "not positive definite"),
        (TWO | {"R": [[1, 1], [1, 1]]}, "not positive definite"),
        (TWO | {"R": [[1, 0.5], [0.1, 1]]}, "not symmetric"),
        (TWO | {"R": [1, 1, 1]}, "R has shape (3,)"),
        (COLUMNS | {"obs_index": [39]}, "member_axis"),
        (COLUMNS | {"H": [[1] * 40]}, "member_axis"),
        (COLUMNS | {"observations": [0] * 40}, "member_axis"),
        (COLUMNS | {"obs_ensemble": [[0]] * 10}, "member_axis"),
        (COLUMNS | {"obs_index": [0], "truth": [0] * 40}, "member_axis"),
        (COLUMNS | {"obs_index": [0], "state_coords": list(range(40))}, "member_axis"),
        ({"obs_index": [1]}, "1-based"),
        ({"obs_index": [-1]}, "count from 0"),
        ({"obs_index": [0.5]}, "whole number"),
        ({"obs_index": [0], "H": [[1]]}, "Both obs_index and H"),
        ({"H_data": [1], "H_indices": [0]}, "H_indptr is absent"),
        ({"H_data": [1], "H_indices": [0], "H_indptr": [1, 2]}, "rise from 0"),
        (LOCAL | {"H": [[1]]}, "needs obs_coords"),
        (LOCAL | {"obs_ensemble": [[1], [2], [3]]}, "needs obs_coords"),
        (
            {"localization": {"radius": 1, "geometry": "sphere"}, "state_coords": [[10, 100]]},
            "longitude, latitude",
        ),
        ({"localization": {"radius": 1, "period": [3, 3]}}, "2 entries"),
        ({"localization": {"radius": 1, "time_radius": 1}}, "needs obs_time"),
        ({"localization": {"radius": -1}}, "localization.radius is -1"),
        ({"localization": {"radius": float("nan")}}, "localization.radius"),
        ({"localization": {}}, "localization.radius is required"),
        ({"localization": {"raduis": 1}}, "Did you mean 'radius'"),
        ({"method": "letkf", "localization": None}, "needs localization"),
        ({"method": "ETKF"}, "Did you mean 'etkf'"),
        ({"method": {"name": "etkf", "alpha": 1}}, "Unknown option 'alpha'"),
        ({"inflation": {"prior": True}}, "true or false"),
        ({"obs_idx": [0]}, "Did you mean 'obs_index'"),
        ({"weights": [1, 1, 1]}, "cannot use weights"),
        ({"member_dim": "m"}, "NetCDF background"),
        ({"background": {"dataset": 5}}, "must be an array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_visible_fault_gets_a_problem_document_at_once(http, changes, words):
    response = http.post("/v1/analyses", content=json.dumps(SMALLEST | changes))
    assert (response.status_code, response.headers["content-type"]) == (
        422,
        "application/problem+json",
    )
    assert words in response.json()["detail"]
    assert response.json()["code"] in (
        "invalid_input",
        "invalid_option",
        "unknown_name",
        "unsupported_combination",
    )


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b'{"background": [[1], [2]],}', 422, "line 1, column"),
        (b'{"obs_std": 1, "obs_std": 2}', 422, "'obs_std' twice"),
        (b'{"method": "\\ud800", "R": NaN}', 422, "surrogate"),
        (b"[1, 2]", 422, "must be a JSON object"),
        (b"[" * 100_000, 422, "ASSIMD_MAX_JSON_DEPTH"),
        (b"", 415, "empty"),
        (b"a,b\n1,2", 415, "--data-binary"),
        (npz(**SMALLEST)[:-30], 422, "not a whole .npz"),
        (npz(**SMALLEST | {"observations": np.array([None])}), 422, "Python objects"),
        (npz(**SMALLEST, backround=[1]), 422, "Did you mean 'background'"),
        (npz(**SMALLEST, method="letkf"), 422, "goes into spec"),
        (npz({"obs_std": 1}, **SMALLEST), 422, "given twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_explained(http, body, status, words):
    response = http.post("/v1/analyses", content=body)
    assert response.status_code == status
    assert words in response.json()["detail"]


def test_a_fault_found_while_computing_fails_the_job_in_the_same_way(http):
    R = np.eye(300) + 2 * np.eye(300)[::-1]
    response = http.post(
        URL, content=npz(background=np.eye(300)[:3], observations=np.zeros(300), R=R)
    )
    assert (response.status_code, response.json()["field"]) == (422, "R")
    job = http.get(response.headers["location"]).json()
    assert (job["status"], job["error"]) == ("failed", response.json())
    assert http.get(response.headers["location"] + "/result").json() == response.json()


def test_the_other_kinds_of_job(http):
    examples = {
        path: next(
            iter(item["post"]["requestBody"]["content"]["application/json"]["examples"].values())
        )["value"]
        for path, item in http.get("/openapi.json").json()["paths"].items()
        if path in ("/v1/inversions", "/v1/diagnostics", "/v1/targeting", "/v1/impacts")
    }
    for path, function, array in (
        ("/v1/inversions", dalib.invert, "estimate"),
        ("/v1/diagnostics", dalib.diagnose, "kurtosis"),
        ("/v1/targeting", dalib.target, "chosen"),
        ("/v1/impacts", dalib.impacts, "impact"),
    ):
        response = http.post(path + "?wait=100", json=examples[path])
        assert_allclose(response.json()[array], function(**examples[path]).arrays[array])
        (name,) = http.get(response.headers["location"] + "/plots").json()
        assert http.get(f"{response.headers['location']}/plots/{name}.png").content[1:4] == b"PNG"
        assert http.post(path, json={}).status_code == 422


def test_impacts_take_their_arrays_from_the_analysis_job(server):
    request = small_request()
    with Client(server.url) as client:
        own = (job := client.submit_analysis(**request)).result()
        given = {name: request[name] for name in ("obs_index", "R")}
        given |= {
            "background_forecast": request["background"],
            "truth": np.zeros(own.increment.shape),
        }
        named = {
            name: {"job": job.id, "array": name}
            for name in ("analysis", "innovation", "obs_status")
        }
        figures = client.impacts({"job": job.id}, **given, **named).diagnostics
    assert figures["impact"] == pytest.approx(
        np.sum(own.analysis_mean**2 - request["background"].mean(axis=0) ** 2)
    )
