"""Seeded properties of the ETKF and the non-Gaussian filter."""

import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse import csr_array

import dalib
from dalib.filters import etkf
from tests.support import reference
from tests.support.cases import covariance, small_request

seeds, sizes = st.integers(0, 2**32), st.integers(1, 12)
methods = st.sampled_from(["etkf", "nongaussian_etkf"])
localizations = st.sampled_from([None, {"radius": 5}])


def linear_problem(seed, k, n, p):
    rng = np.random.default_rng(seed)
    return (
        3 + rng.standard_normal((k, n)),
        rng.standard_normal(p),
        rng.standard_normal((p, n)),
        covariance(rng, p),
    )


@given(seeds, st.integers(2, 15), sizes, sizes, st.floats(1, 3), st.floats(0.5, 2), st.booleans())
def test_etkf_gives_the_kalman_mean_and_covariance(seed, k, n, p, prior, posterior, rotate):
    background, y, H, R = linear_problem(seed, k, n, p)
    result = dalib.analyse(
        background,
        y,
        H=H,
        R=R,
        inflation={"prior": prior, "posterior": posterior},
        method=dalib.ETKF(rotate=rotate),
    )
    inflated = background.mean(0) + prior**0.5 * (background - background.mean(0))
    mean, P = reference.kalman(inflated, y, H, R)
    assert_allclose(result.analysis.mean(0), mean, atol=1e-9)
    assert_allclose(np.cov(result.analysis.T), posterior * P.squeeze(), atol=1e-9)
    assert_allclose(result.analysis_mean, mean, atol=1e-9)
    assert_allclose(result.analysis_spread**2, posterior * np.diag(P), atol=1e-9)
    assert_allclose(result.residual, y - H @ mean, atol=1e-9)
    assert result.diagnostics["dfs"] == pytest.approx(np.trace(H @ P @ H.T @ np.linalg.inv(R)))


@given(seeds, methods, st.booleans())
def test_a_boxcar_that_covers_everything_is_global(seed, method, correlated):
    request = small_request(seed)
    if correlated:
        request["R"] = covariance(np.random.default_rng(seed), 6)
    local = dalib.analyse(**request, method=method, localization={"radius": 15, "taper": "boxcar"})
    assert_allclose(local.analysis, dalib.analyse(**request, method=method).analysis, atol=1e-9)


@given(seeds, localizations)
def test_alpha_zero_is_the_etkf(seed, localization):
    request = small_request(seed) | {"localization": localization}
    heavy = dalib.analyse(**request, method={"name": "nongaussian_etkf", "alpha": 0})
    assert_allclose(heavy.analysis, dalib.analyse(**request).analysis, atol=1e-10)


@given(
    seeds,
    st.floats(0.1, 5),
    st.sampled_from([0, 0.1, 0.25, 0.5]),
    st.floats(0.5, 2),
    sizes,
    st.booleans(),
)
def test_nongaussian_weights_match_a_minimiser_and_a_numerical_hessian(
    seed, alpha, beta, gamma, p, local
):
    k = 6
    background, y, H, _ = linear_problem(seed, k, 8, p)
    X = background - background.mean(0)
    Y, d = X @ H.T, y - H @ background.mean(0)

    def cost(w):
        r = np.sqrt(w @ w)  # written so that it takes complex numbers
        return (k - 1) * r**2 / (2 * (gamma + alpha * r ** (2 * beta))) + (d - w @ Y) @ (
            d - w @ Y
        ) / 8

    def gradient(w):
        return np.array([cost(w + 1e-30j * step).imag * 1e30 for step in np.eye(k)])

    w = minimize(cost, np.full(k, 0.1), jac=gradient, method="BFGS", options={"gtol": 1e-11}).x
    hessian = np.array(
        [(gradient(w + step) - gradient(w - step)) / 2e-6 for step in 1e-6 * np.eye(k)]
    )
    values, vectors = np.linalg.eigh(hessian)
    W = vectors @ np.diag(np.sqrt((k - 1) / values)) @ vectors.T

    where = (
        {"localization": {"radius": 99, "taper": "boxcar"}, "obs_coords": np.zeros(p)}
        if local
        else {}
    )
    method = {"name": "nongaussian_etkf", "alpha": alpha, "beta": beta, "gamma": gamma}
    result = dalib.analyse(background, y, H=H, R=4, method=method, **where)
    assert_allclose(result.analysis, background.mean(0) + (w + W) @ X, atol=2e-5)


@given(seeds, methods, localizations)
def test_order_and_units_change_nothing_else(seed, method, localization):
    request, rng = small_request(seed), np.random.default_rng(seed)
    members, obs = rng.permutation(12), rng.permutation(6)
    scale, offset = 10.0 ** rng.integers(-8, 8, 16), rng.uniform(-300, 300, 16)
    index = request["obs_index"][obs]
    changed = dalib.analyse(
        (request["background"][members] + offset) * scale,
        (request["observations"][obs] + offset[index]) * scale[index],
        obs_index=index,
        obs_std=0.5 * scale[index],
        method=method,
        localization=localization,
    )
    plain = dalib.analyse(**request, method=method, localization=localization)
    assert_allclose(changed.analysis / scale - offset, plain.analysis[members], atol=1e-9)
    assert changed.diagnostics["chi2_per_obs"] == pytest.approx(plain.diagnostics["chi2_per_obs"])
    assert changed.diagnostics["rank_histogram"] == plain.diagnostics["rank_histogram"]


@pytest.mark.parametrize("localization", [None, {"radius": 5}])
def test_all_forms_of_h_and_r_agree(localization):
    request = small_request() | {"localization": localization}
    expected = dalib.analyse(**request)
    index, background = request.pop("obs_index"), request["background"]
    H = np.eye(16)[index]
    sparse = csr_array(H)
    for operator in (
        {"H": H},
        {"H": sparse},
        {"H_data": sparse.data, "H_indices": sparse.indices, "H_indptr": sparse.indptr},
        {"obs_ensemble": background[:, index]},
    ):
        for error in (
            {"R": np.full(6, 0.25)},
            {"R": 0.25 * np.eye(6)},
            {"R": None, "obs_std": 0.5},
        ):
            result = dalib.analyse(**request | operator | error, obs_coords=index)
            assert_allclose(result.analysis, expected.analysis, atol=1e-12)
            assert_allclose(result.residual, expected.residual, atol=1e-12)
            assert result.diagnostics["dfs"] == pytest.approx(expected.diagnostics["dfs"])


def test_obs_ensemble_from_an_earlier_time_equals_analysing_then_and_forecasting():
    earlier, y, H, R = linear_problem(1, 9, 5, 3)
    model = np.random.default_rng(2).standard_normal((5, 5))
    result = dalib.analyse(earlier @ model, y, obs_ensemble=earlier @ H.T, R=R)
    assert_allclose(
        result.analysis, dalib.analyse(earlier, y, H=H, R=R).analysis @ model, atol=1e-10
    )


@pytest.mark.parametrize("members", [5, 300])
def test_rotation_is_uniform(members):
    """Each member's expected value is the mean, and its variance the ensemble's."""
    background = np.random.default_rng(0).standard_normal((members, 1))
    runs = np.array(
        [
            dalib.analyse(background, [], R=1, method=dalib.ETKF(rotate=True), seed=s).analysis[
                :2, 0
            ]
            for s in range(400)
        ]
    )
    assert_allclose(runs.mean(0), background.mean(), atol=4 * background.std() / 20)
    assert_allclose(runs.std(0), background.std(), rtol=0.15)


def test_the_example_of_the_etkf_runs():
    failed, attempted = doctest.testmod(etkf)
    assert attempted and not failed
