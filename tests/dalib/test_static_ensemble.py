"""EnOI and its hybrid, from arrays and from files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.pipeline import Request
from tests.support import reference
from tests.support.cases import covariance, smooth_ensemble
from tests.support.splitting import assert_same, handed_over

GRID = np.argwhere(np.ones((12, 15))).astype(float)


def case(members=1):
    rng = np.random.default_rng(0)
    states = smooth_ensemble(rng, 20 + members, GRID, 5).reshape(-1, 12, 15)
    return {
        "background": 3 + states[20:],
        "static_ensemble": states[:20],
        "observations": 3 + rng.standard_normal(30),
        "obs_index": rng.choice(180, 30, replace=False),
        "R": 0.5,
        "method": {"name": "enoi", "scale": 0.4},
    }


@pytest.mark.parametrize("members", [1, 3])
def test_each_member_gets_the_kalman_update_with_that_B(members):
    given = case(members) | {"R": covariance(np.random.default_rng(0), 30)}
    B, H = 0.4 * np.cov(given["static_ensemble"].reshape(20, -1).T), np.eye(180)[given["obs_index"]]
    K, x = (
        B @ H.T @ np.linalg.inv(H @ B @ H.T + given["R"]),
        given["background"].reshape(members, -1),
    )
    result = dalib.analyse(**given)
    assert_allclose(
        result.analysis.reshape(members, -1),
        x + (given["observations"] - x @ H.T) @ K.T,
        atol=1e-10,
    )
    assert_allclose(result.obs_dfs, np.diag(H @ K), atol=1e-10)
    dense = dalib.analyse(**given | {"static_ensemble": None, "method": {"name": "3dvar", "B": B}})
    assert result.diagnostics["chi2_per_obs"] == pytest.approx(dense.diagnostics["chi2_per_obs"])


def test_a_local_one_is_the_mean_of_the_letkf_of_those_perturbations():
    given = case() | {"localization": {"radius": 5, "taper": "gaspari_cohn_squared"}}
    static, index = given["static_ensemble"].reshape(20, -1), given["obs_index"]
    members = given["background"].ravel() + 0.4**0.5 * (static - static.mean(axis=0))
    weights = reference.gaspari_cohn(reference.distances(GRID, GRID[index]), 5) ** 2
    expected = reference.local_analysis(
        members, given["observations"], members[:, index], 0.5, weights
    )
    assert_allclose(dalib.analyse(**given).analysis.ravel(), expected.mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize(("members", "weight"), [(1, 0), (2, 0), (6, 0.3)])
def test_blocks_and_a_stride(members, weight, stride):
    given = case(members) | {"localization": {"radius": 9, "stride": stride}}
    given["method"]["ensemble_weight"] = weight
    request = Request.read(given)
    whole, split = request.run(), handed_over(request, 900)
    assert split.diagnostics["method"]["tiles"] >= 5
    assert_same(split, whole)
    exact = dalib.analyse(**given | {"localization": {"radius": 9}})
    assert_allclose(whole.analysis[:, ::2, ::2], exact.analysis[:, ::2, ::2], atol=1e-9)
    assert np.std(whole.increment - exact.increment) < 0.1 * exact.increment.std()


def test_values_that_the_static_members_lack_are_left_alone_and_named():
    given = case()
    given["static_ensemble"][3, 0, :4], given["background"][0, 5, 5] = np.nan, np.nan
    result = dalib.analyse(**given)
    assert_array_equal(result.analysis[0, 0, :4], given["background"][0, 0, :4])
    assert np.isnan(result.analysis).sum() == 1
    assert "static_ensemble_missing" in [own["code"] for own in result.diagnostics["warnings"]]


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"static_ensemble": None}, "static_ensemble", "needs static_ensemble"),
        ({"static_ensemble": np.ones((1, 12, 15))}, "static_ensemble", "at least 2"),
        ({"static_ensemble": np.ones((5, 15, 12))}, "static_ensemble", "has shape"),
        (
            {"static_ensemble": np.full((5, 12, 15), np.inf)},
            "static_ensemble",
            "static_ensemble has",
        ),
        ({"background": np.ones((12, 15))}, "static_ensemble", "axis of members"),
        ({"inflation": {"prior": 1.1}}, "inflation", "method.scale"),
        (
            {"obs_index": None, "obs_ensemble": np.ones((1, 30))},
            "static_obs_ensemble",
            "H of the static",
        ),
        ({"static_obs_ensemble": np.ones((20, 30))}, "static_obs_ensemble", "obs_ensemble"),
    ],
)
def test_what_cannot_be_used_is_refused(change, field, cause):
    with pytest.raises(dalib.InputError, match=cause) as refusal:
        dalib.analyse(**case() | change)
    assert refusal.value.field == field


def datasets():
    """One state with a time and a variable more, and the snapshots of a long run."""
    given = case()
    coords = {
        "lat": ("lat", 40 + np.arange(12.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(15.0), {"units": "degrees_east"}),
    }
    dims, times = ("time", "lat", "lon"), pd.date_range("2001-01-01", periods=20)
    variables = {
        "sst": (dims, given["background"], {"units": "degC"}),
        "ice": (dims, 0 * given["background"]),
    }
    background = xr.Dataset(variables, coords | {"time": pd.to_datetime(["2026-03-01"])})
    static = xr.Dataset(
        {"sst": (dims, given["static_ensemble"] + 280, {"units": "K"})}, coords | {"time": times}
    )
    row, column = np.divmod(given["obs_index"], 15)
    table = pd.DataFrame(
        {"lat": 40 + row, "lon": column, "variable": "sst", "value": given["observations"]}
    )
    return background, static, table


@pytest.mark.parametrize("form", ["one file", "a file each", "objects"])
def test_files_give_what_their_arrays_give(tmp_path, form):
    background, static, table = datasets()
    options = {"R": 0.5, "method": case()["method"], "member_dim": "time"}
    if form == "one file":
        static.to_netcdf(path := tmp_path / "run.nc")
        static, background = path, background.isel(time=0)
    elif form == "a file each":
        for i in range(20):
            static.isel(time=[i]).to_netcdf(tmp_path / f"day{i}.nc")
        static, options = sorted(tmp_path.glob("day*")), options | {"member_dim": None}
    result = dalib.analyse(background, table, static_ensemble=static, **options)
    assert list(result.diagnostics["variables"]) == ["sst"]
    assert_allclose(result.analysis.sst.squeeze(), dalib.analyse(**case()).analysis[0], atol=1e-10)
    assert result.analysis.ice.equals(background.ice)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda static: static.isel(lat=slice(None, None, -1)), "coordinate lat"),
        (lambda static: static.transpose("time", "lon", "lat"), "dimensions"),
        (lambda static: static.assign(sst=static.sst.assign_attrs(units="degF")), "degF"),
        (lambda static: static.rename(sst="tos"), "'sst'"),
    ],
)
def test_static_files_that_are_unlike_the_background_are_refused(change, cause):
    background, static, table = datasets()
    with pytest.raises(dalib.InputError, match=cause) as refusal:
        dalib.analyse(
            background, table, static_ensemble=change(static), R=1, method="enoi", member_dim="time"
        )
    assert "static_ensemble" in refusal.value.detail


def test_data_arrays_count_as_plain_arrays_only_if_their_axes_agree():
    given = case()
    given["background"] = xr.DataArray(
        given["background"], {"y": np.arange(12.0)}, ("member", "y", "x")
    )
    static = xr.DataArray(
        given.pop("static_ensemble"), {"y": np.arange(12.0)}, ("member", "y", "x")
    )
    assert_allclose(
        dalib.analyse(**given, static_ensemble=static).analysis, dalib.analyse(**case()).analysis
    )
    with pytest.raises(dalib.InputError, match="static_ensemble"):
        dalib.analyse(**given, static_ensemble=static.isel(y=slice(None, None, -1)))


def test_a_static_member_with_no_value_is_refused():
    given = case()
    given["static_ensemble"][3] = np.nan
    with pytest.raises(dalib.InputError, match="Member 3 of static_ensemble"):
        dalib.analyse(**given)
