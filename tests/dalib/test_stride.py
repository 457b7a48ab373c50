"""`localization.stride` against transforms that are found plainly and interpolated by SciPy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import dalib
from dalib.analysis.pipeline import Request
from tests.support import reference
from tests.support.cases import warning_codes

K, SHAPE, RADIUS = 6, (11, 14), 7
POINTS = np.argwhere(np.ones(SHAPE)).astype(float)


def problem(stride=3, **options):
    rng = np.random.default_rng(0)
    return {
        "background": rng.standard_normal((K, *SHAPE)),
        "observations": rng.standard_normal(25),
        "obs_index": rng.choice(len(POINTS), 25, replace=False),
        "R": 1,
        "localization": {"radius": RADIUS, "stride": stride},
        "seed": 0,
    } | options


def plainly(request, members, alpha=0.0):
    """The analysis of any members (k, n) on the grid."""
    observed = request["background"].reshape(K, -1)[:, request["obs_index"]]
    Y, d = observed - observed.mean(axis=0), request["observations"] - observed.mean(axis=0)
    axes = [np.unique([*range(0, n, request["localization"]["stride"]), n - 1]) for n in SHAPE]
    found = np.empty((*map(len, axes), K, K))
    for i, j in np.ndindex(found.shape[:2]):
        distance = np.hypot(*(POINTS[request["obs_index"]] - [axes[0][i], axes[1][j]]).T)
        root = np.sqrt(reference.gaspari_cohn(distance, RADIUS))
        found[i, j] = np.add(*reference.transform(Y * root, d * root, alpha))
    transforms, mean = RegularGridInterpolator(axes, found)(POINTS), members.mean(axis=0)
    return mean + np.einsum("nij,jn->in", transforms, members - mean)


@pytest.mark.parametrize("stride", [2, 3, 40])
@pytest.mark.parametrize("alpha", [0, 0.7])
def test_transforms_are_interpolated_between_every_nth_column(stride, alpha):
    request = problem(stride, method={"name": "nongaussian_etkf", "alpha": alpha})
    result = dalib.analyse(**request)
    meant = problem(1) if stride == 40 else request  # which would pass over observations
    expected = plainly(meant, request["background"].reshape(K, -1), alpha)
    assert_allclose(result.analysis.reshape(K, -1), expected, atol=1e-9)
    assert ("stride_too_coarse" in warning_codes(result.diagnostics)) == (stride == 40)


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("method", ["letkf", "denkf"])
def test_the_dfs_is_the_pull_that_each_observation_really_has(stride, method):
    request = problem(stride, method=method)
    index = np.minimum(request.pop("obs_index"), len(POINTS) - 2)
    H = 0.7 * np.eye(len(POINTS))[index] + 0.3 * np.eye(len(POINTS))[index + 1]
    request |= {"H": H, "obs_coords": POINTS[index]}
    result, pulls = dalib.analyse(**request), []
    for row, step in zip(H, np.eye(len(H)), strict=True):
        moved = dalib.analyse(**request | {"observations": request["observations"] + step})
        pulls.append(row @ (moved.analysis_mean - result.analysis_mean).ravel())
    assert_allclose(result.obs_dfs, pulls, atol=1e-9)


def test_all_levels_and_variables_of_files_share_their_columns_weights():
    request, rng = problem(), np.random.default_rng(1)
    deep = rng.standard_normal((K, SHAPE[1], 3, SHAPE[0]))
    background = xr.Dataset(
        {
            "a": (("member", "y", "x"), request["background"]),
            "b": (("member", "x", "z", "y"), deep),
        },
        {"y": np.arange(11.0), "x": np.arange(14.0), "z": [1.0, 2, 3]},
    )
    at = POINTS[request["obs_index"], ::-1]
    given = {
        "obs_index": None,
        "obs_coords": at,
        "obs_variable": [0] * 25,
        "background": background,
    }
    analysis = dalib.analyse(**request | given).analysis.b.transpose("z", "member", "y", "x")
    for level, found in zip(deep.transpose(2, 0, 3, 1), analysis.values, strict=True):
        assert_allclose(found.reshape(K, -1), plainly(request, level.reshape(K, -1)), atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "denkf", "inflation": {"prior": 1.2, "rtps": 0.5}},
        {"method": "enkf"},
        {"method": "enkf_n", "obs_error": "huber"},
        {"method": "lekf", "bounds": {"lower": -9}, "inflation": {"adaptive": "field"}},
        {"R": np.eye(25) + 0.2},
        {"obs_index": None, "obs_coords": POINTS[5::6] + 0.3},
        {
            "obs_index": None,
            "obs_coords": POINTS[5::6],
            "obs_ensemble": np.cos(np.arange(150)).reshape(K, -1),
        },
    ],
)
def test_the_anchors_have_the_full_analysis_and_blocks_change_nothing(options):
    request = Request.read(problem(**options))
    whole, split, full = request.run(), request.run(200), dalib.analyse(**problem(1, **options))
    assert_allclose(whole.analysis[:, ::3, ::3], full.analysis[:, ::3, ::3], atol=1e-9)
    assert np.abs(whole.analysis - full.analysis).max() > 1e-3
    assert split.diagnostics["method"]["tiles"] > 1
    assert_allclose(split.analysis, whole.analysis, atol=1e-10)
    assert_allclose(split.residual, whole.residual, atol=1e-10)
    assert split.diagnostics["dfs"] == pytest.approx(whole.diagnostics["dfs"])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "eakf"},
        {"method": "lnetf"},
        {"method": {"name": "lekf", "rank": 2}},
        {"method": {"name": "etkf", "square_root": "nonsymmetric"}},
        {"background": np.eye(K, len(POINTS)), "state_coords": POINTS},
        {"background": np.eye(K, len(POINTS)), "state_coords": np.sin(np.arange(len(POINTS)))},
    ],
)
def test_what_has_no_weights_or_no_grid_is_refused(options):
    with pytest.raises(dalib.UnsupportedError, match="stride"):
        dalib.analyse(**problem(**options))


def test_targeting_refuses_a_stride():
    with pytest.raises(dalib.InputError, match="stride"):
        dalib.target(problem()["background"], R=1, localization={"radius": 3, "stride": 2})
