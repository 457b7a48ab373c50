"""A channel that wraps on the sphere: `localization.period` in degrees of longitude."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.pipeline import Request
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support.cases import warning_codes
from tests.support.reference import gaspari_cohn, haversine, local_analysis
from tests.support.splitting import assert_same, handed_over

K, COLUMNS, LAT = 6, 20, np.array([-62.0, -58, -54, -50, -46])
LOCAL_METHODS = [name_of(method) for method in METHODS if "localization" in method.features]
SETTINGS = {
    "lekf": {"rank": 3},
    "vlkf": {"climate_mean": 0.0, "climate_variance": 0.5},
    "3dvar": {"B": 0.5, "ensemble_weight": 0.6},
}


def points_of(west=0.0, period=60.0, latitudes=LAT):
    lon, lat = np.meshgrid(west + period / COLUMNS * np.arange(COLUMNS), latitudes)
    return np.column_stack([lon.ravel(), lat.ravel()])


def members(seed=0):
    return np.random.default_rng(seed).standard_normal((K, len(LAT), COLUMNS))


def distances(points, others, period):
    """To the nearest of all images, with each pair moved to the meridian of the first."""
    rows = []
    for lon, lat in points:
        gaps = np.abs(others[:, :1] - lon + period * np.arange(-3, 4)).min(axis=1)
        rows.append(haversine(np.array([[0, lat]]), np.column_stack([gaps, others[:, 1]]))[0])
    return np.array(rows)


def sphere(radius=900, period=60, **more):
    return {"geometry": "sphere", "radius": radius, "period": period, **more}


@pytest.mark.parametrize("max_obs", [None, 3])
@pytest.mark.parametrize(
    ("west", "period", "radius", "latitudes"),
    [
        (0, 60, 900, LAT),
        (0, 60, 9000, LAT),  # which reaches several images of each observation
        (-22, 50, 900, LAT),
        (161, 50, 900, LAT),
        (10, 300, 7000, LAT),
        (5, 70, 1500, [70, 75, 80, 85, 90]),
        (0, 360, 4000, LAT),
    ],
)
def test_each_observation_counts_once_by_its_nearest_image(
    west, period, radius, latitudes, max_obs
):
    rng, points = np.random.default_rng(1), points_of(west, period, latitudes)
    X, Y, y = members().reshape(K, -1), rng.standard_normal((K, 12)), rng.standard_normal(12)
    at = np.column_stack([west + rng.uniform(0, period, 12), rng.uniform(*latitudes[::4], 12)])
    weights = gaspari_cohn(distances(points, at, period), radius)
    if max_obs:
        weights[weights < np.sort(weights)[:, [-max_obs]]] = 0
    points[:, 0], at[:, 0] = points[:, 0] % 360, (at[:, 0] + 180) % 360 - 180
    result = dalib.analyse(
        X, y, obs_ensemble=Y, R=0.5, state_coords=points, obs_coords=at, method="letkf",
        localization=sphere(radius, [period, None], max_obs=max_obs),
    )  # fmt: skip
    assert_allclose(result.analysis, local_analysis(X, y, Y, 0.5, weights), atol=1e-10)


def request(shift=0, method="letkf", local=None, **more):
    """Observations on both sides of the seam and within it, or all that moved east by some columns."""
    at = np.array([[58.5, -55], [59.2, -55.2], [0.4, -55.1], [56, -49], [4, -60]])
    at[:, 0] = (at[:, 0] + 3 * shift) % 60
    return {
        "background": np.roll(members(), shift, axis=2),
        "observations": [1.0, 0.5, 0.8, -1, 0.3],
        "R": 0.5,
        "state_coords": points_of(),
        "obs_coords": at,
        "method": {"name": method, **SETTINGS.get(method, {})},
        "localization": sphere(**(local or {})),
        "seed": 1,
        **more,
    }


def assert_as_in_mid_channel(**options):
    seam, middle = (dalib.analyse(**request(shift, **options)) for shift in (0, 10))
    assert np.abs(seam.increment[:, [0, -1]]).max(axis=0).min() > 0.01
    assert_allclose(np.roll(seam.analysis, 10, axis=2), middle.analysis, atol=1e-9)
    assert_array_equal(seam.obs_status, middle.obs_status)
    return seam


@pytest.mark.parametrize(
    "method", [name for name in LOCAL_METHODS if name not in ("getkf", "enoi")]
)
def test_the_seam_is_like_mid_channel_for_each_method(method):
    assert_as_in_mid_channel(method=method)


def test_and_for_a_static_ensemble_and_modulation():
    results = []
    for shift in (0, 10):
        given = request(shift, "enoi", static_ensemble=np.roll(members(2), shift, axis=2))
        layered = request(shift, "getkf", {"vertical_radius": 2})
        layered["background"] = np.stack([layered["background"], given["static_ensemble"]], axis=1)
        layered["state_coords"] = np.vstack([np.insert(points_of(), 2, z, axis=1) for z in (0, 1)])
        layered["obs_coords"] = np.insert(layered["obs_coords"], 2, 0.3, axis=1)
        results.append([dalib.analyse(**each).analysis for each in (given, layered)])
    for seam, middle in zip(*results, strict=True):
        assert_allclose(np.roll(seam, 10, axis=-1), middle, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"local": {"correlation_threshold": 0.2}},
        {"obs_radius": [400, 900, 2500, 700, np.nan]},
        {"inflation": {"adaptive": {"kind": "field"}}},
    ],
)
def test_and_for_other_options(options):
    assert_as_in_mid_channel(**options)


@pytest.mark.parametrize("method", ["letkf", "eakf", "lekf"])
def test_blocks_see_across_the_seam(method):
    given = request(method=method)
    given["background"] = given["background"].transpose(0, 2, 1)  # so that blocks are sectors
    given["state_coords"] = points_of().reshape(-1, COLUMNS, 2).transpose(1, 0, 2).reshape(-1, 2)
    split = handed_over(Request.read(given), 100)
    assert split.diagnostics["method"]["tiles"] > 3
    assert_same(split, Request.read(given).run())


def test_a_stride_has_the_wrapped_weights_at_its_anchors():
    full, strided = (dalib.analyse(**request(local={"radius": 2000, "stride": n})) for n in (1, 2))
    anchors = np.ix_(range(K), [0, 2, 4], [*range(0, COLUMNS, 2), COLUMNS - 1])
    assert "stride_too_coarse" not in warning_codes(strided.diagnostics)
    assert_allclose(strided.analysis[anchors], full.analysis[anchors], atol=1e-10)
    assert not np.allclose(strided.analysis, full.analysis)


@pytest.mark.parametrize("grouping", ["thinning", "superobs"])
def test_groups_form_across_the_seam(grouping):
    result = assert_as_in_mid_channel(qc={grouping: {"distance": 150}}, R=[0.6, 0.4, 0.5, 1, 1])
    assert result.obs_status.tolist() == [7, 0, 7, 0, 0]


@pytest.mark.parametrize(("share", "thinned"), [(0.999, 0), (1.001, 1)])
def test_thinning_measures_the_distance_to_the_image(share, thinned):
    at = np.array([[59.6, -55.3], [0.5, -54.9]])
    qc = {"thinning": {"distance": share * distances(at, at, 60)[0, 1]}}
    result = dalib.analyse(**request(observations=[1, 2], obs_coords=at, qc=qc))
    assert np.count_nonzero(result.obs_status) == thinned


def test_tapered_covariances_need_a_radius_within_half_of_the_channel():
    with pytest.raises(dalib.UnsupportedError, match="half the period"):
        dalib.analyse(**request(method="tapered_enkf", local={"radius": 2500}))


@pytest.mark.parametrize("period", [4000, [60, 30]])
def test_only_the_longitude_wraps_and_in_degrees(period):
    with pytest.raises(dalib.InputError, match="in degrees and at most 360"):
        dalib.analyse(**request(local={"period": period}))


@pytest.mark.parametrize("said_by", ["request", "file"])
@pytest.mark.parametrize("west", [0, 335])
def test_files_wrap_too(said_by, west):
    X, points = members(), points_of(west, 50)
    attrs = {"units": "degrees_east"} | ({"period": 50} if said_by == "file" else {})
    coords = {"lon": ("lon", points[:COLUMNS, 0] % 360, attrs), "lat": LAT}
    background = xr.Dataset({"q": (("member", "lat", "lon"), X)}, coords)
    at = np.array([[west + 49.5, -54], [west - 1.0, -50]])  # both beyond the last column
    table = pd.DataFrame({"lon": at[:, 0] % 360, "lat": at[:, 1], "value": 1.0, "error_std": 0.5})
    local = {"radius": 900} | ({"period": 50} if said_by == "request" else {})
    result = dalib.analyse(background, table, localization=local)
    Y = X[:, [2, 3], 0] * [0.8, 0.6] + X[:, [2, 3], -1] * [0.2, 0.4]
    weights = gaspari_cohn(distances(points, at, 50), 900)
    expected = local_analysis(X.reshape(K, -1), np.ones(2), Y, 0.25, weights)
    assert_allclose(result.analysis["q"].values.reshape(K, -1), expected, atol=1e-10)


def test_a_curvilinear_grid_reads_the_image_that_lies_in_it():
    lon, lat = points_of().T.reshape(2, len(LAT), COLUMNS)
    coords = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat + 0.01 * lon)}
    background = xr.Dataset({"q": (("member", "j", "i"), members())}, coords)
    table = pd.DataFrame({"lon": [3, 63], "lat": -53.97, "value": [1.0, 2.0], "error_std": 1.0})
    result = dalib.analyse(background, table, localization={"radius": 900, "period": 60})
    assert_allclose(result.innovation, np.array([1, 2]) - members()[:, 2, 1].mean(), atol=1e-6)
