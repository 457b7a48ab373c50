"""The gain-form ETKF, against the Kalman update with the tapered covariance."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import dalib
from dalib.analysis.pipeline import Request
from tests.support.reference import gaspari_cohn
from tests.support.splitting import assert_same, handed_over


def column(heights, members=8, radius=6.0, **method):
    """Radiances: broad weights over one column, with no height of their own."""
    rng, n = np.random.default_rng(0), len(heights)
    H = np.exp(-(((np.linspace(0, 1, n) - np.linspace(0, 1, 5)[:, None]) / 0.2) ** 2))
    return {
        "background": rng.standard_normal((members, n)).cumsum(axis=1) / n**0.5,
        "observations": rng.standard_normal(5),
        "H": H / H.sum(axis=1, keepdims=True),
        "R": 0.1,
        "state_coords": np.column_stack([np.zeros(n), heights]),
        "obs_coords": np.tile([0, np.nan], (5, 1)),
        "method": {"name": "getkf", **method},
        "localization": {"radius": 1, "vertical_radius": radius},
    }


def tapered_update(given):
    """The members, and H K."""
    E, H, heights = given["background"], given["H"], given["state_coords"][:, 1]
    taper = gaspari_cohn(
        np.abs(heights[:, None] - heights), given["localization"]["vertical_radius"]
    )
    P, mean = taper * np.cov(E.T), E.mean(axis=0)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.1 * np.eye(5))
    root = sqrtm(np.eye(len(P)) - K @ H).real
    return mean + K @ (given["observations"] - H @ mean) + (E - mean) @ root.T, H @ K


@pytest.mark.parametrize("radius", [0.5, 6, 40, 1e4])
@pytest.mark.parametrize("members", [3, 8])
def test_with_all_modes_it_is_the_update_with_the_tapered_covariance(members, radius):
    given = column(np.arange(20.0), members, radius, variance_kept=1)
    result, (expected, HK) = dalib.analyse(**given), tapered_update(given)
    assert_allclose(result.analysis, expected, atol=1e-8)
    assert_allclose(result.obs_dfs, np.diag(HK), atol=1e-8)


@pytest.mark.parametrize("levels", [40, 450])  # the second are too many to take one by one
def test_fewer_modes_come_close_to_it(levels):
    heights = 20 * np.linspace(0, 1, levels) ** 1.5
    exact = tapered_update(column(heights, 4))[0]
    results = [
        dalib.analyse(**column(heights, 4, variance_kept=share)) for share in (0.5, 0.95, 0.999)
    ]
    errors = [
        np.std(result.analysis - exact) / np.std(exact - column(heights, 4)["background"])
        for result in results
    ]
    modes = [result.diagnostics["method"]["modes"] for result in results]
    assert modes[0] < modes[1] < modes[2] < 30
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 0.1 and errors[2] < 0.01


def test_a_value_with_no_height_keeps_its_variance_and_hears_all_levels():
    given = column(np.append(np.arange(19.0), np.nan), variance_kept=1)
    own = given | {"H": np.eye(20)[19:], "observations": [1], "obs_coords": [[0, np.nan]]}
    result, plain = (
        dalib.analyse(**own),
        dalib.analyse(**own | {"method": "etkf", "localization": None}),
    )
    assert_allclose(result.analysis[:, 19], plain.analysis[:, 19], atol=1e-9)
    shares = result.increment[:19] / plain.increment[:19]
    assert_allclose(shares, shares[0], rtol=1e-6)
    assert 0.3 < shares[0] < 1


def volume():
    rng = np.random.default_rng(0)
    coords = {
        "lev": ("lev", np.linspace(100, 1000, 10), {"units": "hPa"}),
        "lat": ("lat", np.arange(8.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(9.0), {"units": "degrees_east"}),
    }
    values = rng.standard_normal((6, 10, 8, 9)).cumsum(axis=1).cumsum(axis=2)
    return xr.Dataset({"t": (("member", "lev", "lat", "lon"), values)}, coords)


@pytest.mark.parametrize("stride", [1, 2])
def test_on_files_an_observation_reaches_as_far_as_the_vertical_radius(stride):
    local = {"radius": 900, "vertical_radius": 250, "stride": stride}
    request = {"observations": [5], "obs_coords": [[4, 4, 500]], "R": 1, "localization": local}
    result = dalib.analyse(volume(), **request, method={"name": "getkf", "variance_kept": 1})
    plain = dalib.analyse(volume(), **request | {"localization": {"radius": 900, "stride": stride}})
    taper = gaspari_cohn(np.abs(np.linspace(100, 1000, 10) - 500), 250)
    assert_allclose(result.increment.t, plain.increment.t * taper[:, None, None], atol=1e-8)


def test_blocks_give_the_unsplit_result():
    rng, points = np.random.default_rng(1), np.argwhere(np.ones((10, 8, 9)))[:, ::-1].astype(float)
    places = rng.choice(72, 20, replace=False)
    request = Request.read({
        "background": volume().t.values, "observations": rng.standard_normal(20), "R": 1,
        "H": np.tile(np.eye(72)[places], 10) / 10, "method": "getkf",
        "state_coords": points, "obs_coords": points[places],
        "localization": {"radius": 3, "vertical_radius": 5},
        "inflation": {"adaptive": {"scheme": "anderson"}},
    })  # fmt: skip
    split = handed_over(request, 6000)
    assert split.diagnostics["method"]["tiles"] > 3
    assert_same(split, request.run())


@pytest.mark.parametrize(
    ("local", "field"),
    [
        ({"vertical_radius": None}, "method.variance_kept"),
        ({"correlation_threshold": 0.1}, "localization.correlation_threshold"),
    ],
)
def test_what_it_would_ignore_is_refused(local, field):
    given = column(np.arange(20.0), variance_kept=0.5)
    given["localization"] |= local
    with pytest.raises(dalib.UnsupportedError) as refusal:
        dalib.analyse(**given | {"obs_coords": np.zeros((5, 2))})
    assert refusal.value.field == field


def test_a_radius_too_fine_for_interpolated_modes_is_refused():
    with pytest.raises(dalib.UnsupportedError, match="Check its units"):
        dalib.analyse(**column(np.linspace(0, 1e5, 500), radius=300))
