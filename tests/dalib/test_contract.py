"""What every registered method promises."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS
from dalib.filters.base import FEATURES
from tests.support import reference
from tests.support.workloads import method_options, request_for, with_feature

every_method = pytest.mark.parametrize("method", METHODS, ids=name_of)
every_setting = pytest.mark.parametrize(
    ("method", "local"),
    [
        pytest.param(m, local, id=f"{name_of(m)}{' local' * local}")
        for m in METHODS
        for local in {False, "localization" in m.features}
    ],
)


@every_setting
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shape_and_type_are_kept_and_inputs_are_untouched(method, local, dtype):
    request = request_for(method, local)
    request["background"] = request["background"].reshape(20, 2, 8).astype(dtype)
    before = copy.deepcopy(request)
    result = dalib.analyse(**request)
    assert (result.analysis.shape, result.analysis.dtype) == ((20, 2, 8), dtype)
    assert (
        result.analysis_mean.shape
        == result.analysis_spread.shape
        == result.increment.shape
        == (2, 8)
    )
    assert_allclose(result.analysis_mean, result.analysis.mean(axis=0), atol=1e-4)
    np.testing.assert_equal(request, before)


@every_setting
def test_the_same_seed_gives_the_same_bytes(method, local):
    one, two = (dalib.analyse(**request_for(method, local), threads=threads) for threads in (1, 3))
    assert one.analysis.tobytes() == two.analysis.tobytes()
    assert one.diagnostics == two.diagnostics


@every_setting
def test_a_missing_observation_is_skipped(method, local):
    request = request_for(method, local)
    without = request | {
        name: np.delete(request[name], 2) for name in ("observations", "obs_index")
    }
    request["observations"][2] = np.nan
    result = dalib.analyse(**request)
    assert_array_equal(result.analysis, dalib.analyse(**without).analysis)
    assert result.obs_status[2] == 1


@every_setting
def test_a_missing_cell_stays_missing(method, local):
    request = request_for(method, local)
    request["background"][:, 3] = np.nan
    analysis = dalib.analyse(**request).analysis
    assert (np.isnan(analysis) == np.isnan(request["background"])).all()


@pytest.mark.parametrize("method", [m for m in METHODS if m.kalman != "no"], ids=name_of)
def test_the_kalman_answer_on_a_linear_gaussian_problem(method):
    name, rng = name_of(method), np.random.default_rng(0)
    k = (
        12
        if method.kalman in ("exact", "mean")
        else 1200
        if name in ("lnetf", "local_mixture")
        else 40_000
    )
    background = rng.standard_normal((k, 3)) @ np.array([[1, 0.5, 0.2], [0, 1, 0.4], [0, 0, 0.8]])
    H, y, R, options = (
        np.eye(3)[:2],
        np.array([0.8, -0.3]),
        np.diag([0.7, 1.2]),
        method_options(name, 3),
    )
    prior = background
    if "Q" in options:  # the filter adds this noise itself
        options["Q"], prior = 0.5, background + 0.5**0.5 * rng.standard_normal((k, 3))
    if name == "max_entropy":
        options["climate"]["covariances"] = [(3 * np.cov(background.T)).tolist()]
        options["climate"]["means"] = [background.mean(axis=0).tolist()]
    local = {"radius": 3, "taper": "boxcar"} if method().needs.localization else None
    result = dalib.analyse(
        background, y, obs_index=[0, 1], R=R, method=options, localization=local, seed=1
    )
    mean, P = reference.kalman(prior, y, H, R)
    tolerance = 1e-10 if k == 12 else 8 / k**0.5
    assert_allclose(result.analysis.mean(axis=0), mean, atol=tolerance)
    if method.kalman == "mean":
        assert np.linalg.eigvalsh(np.cov(result.analysis.T) - P).min() > -1e-12
    else:
        assert_allclose(H @ np.cov(result.analysis.T) @ H.T, H @ P @ H.T, atol=tolerance)
        if name != "max_entropy":  # its unobserved spread is the climate's
            assert_allclose(np.cov(result.analysis.T), P, atol=tolerance)


@every_method
def test_a_feature_that_it_lacks_is_refused_by_name(method):
    for feature in FEATURES.keys() - method.features:
        with pytest.raises(dalib.UnsupportedError, match=name_of(method)) as refusal:
            dalib.analyse(**with_feature(request_for(method), feature))
        assert refusal.value.field == FEATURES[feature][0]


@every_method
def test_it_describes_itself(method):
    described = method.describe()
    assert described["description"].endswith(".")
    assert method.citation
    assert set(described["options"]) == set(method.model_fields) - {"name"}
