"""Errors far below the background's spread, alone, repeated, and beside ordinary ones."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS

EVERYWHERE = {"radius": 99, "taper": "boxcar"}
OPTIONS = {
    "vlkf": {"climate_mean": 0, "climate_variance": 1e6},
    "nongaussian_etkf": {"alpha": 0},
    "3dvar": {"B": 0, "ensemble_weight": 1},
}
every_kalman_mean = pytest.mark.parametrize(
    ("name", "local"),
    [
        (name_of(method), local)
        for method in METHODS
        if method.kalman in ("exact", "mean") or name_of(method) in (*OPTIONS, "enkf")
        for local in (False, True)
        if (not method().needs.localization, "localization" in method.features)[local]
    ],
)


def analysed(name, local, background, y, **request):
    method, localization = {"name": name, **OPTIONS.get(name, {})}, EVERYWHERE if local else None
    return dalib.analyse(background, y, method=method, localization=localization, seed=0, **request)


def exact_kalman(mean, P, y, index, R):
    """In rational numbers, one observation at a time. Also gives the trace of H K."""
    mean, P = (np.vectorize(Fraction)(values) for values in (mean, P))
    R = [Fraction(float(variance)) for variance in R]
    for value, j, variance in zip(y, index, R, strict=True):
        gain = P[j] / (P[j, j] + variance)
        mean, P = mean + gain * (Fraction(float(value)) - mean[j]), P - np.outer(gain, P[j])
    dfs = sum(P[j, j] / variance for j, variance in zip(index, R, strict=True))
    return mean.astype(float), P.astype(float), float(dfs)


@every_kalman_mean
@pytest.mark.parametrize("std", [1e-5, 1e-8, 1e-11, 1e-30])
def test_repeated_observations_are_averaged(name, local, std):
    if name == "3dvar" and local and std < 1e-6:
        with pytest.raises(dalib.NumericalError, match="repeat each other"):
            analysed(name, local, [[-1], [0], [1]], [1, 2, 3, 4], obs_index=[0] * 4, obs_std=std)
        return
    result = analysed(name, local, [[-1], [0], [1]], [1, 2, 3, 4], obs_index=[0] * 4, obs_std=std)
    assert_allclose(result.analysis_mean, 2.5, rtol=1e-6)
    assert result.diagnostics["dfs"] == pytest.approx(1, abs=1e-4)


@every_kalman_mean
@pytest.mark.parametrize(
    ("members", "index", "R"),
    [
        (20, [0, 1, 2, 3], [1e-30, 1, 1, 1]),
        (20, [3, 2, 1, 0], [1, 1e-12, 1e4, 1e-40]),
        (5, [0, 1, 2, 3, 4, 5], [1, 1, 1e-24, 1, 1e-16, 1]),
    ],
)
def test_a_nearly_exact_observation_drowns_no_other(name, local, members, index, R):
    rng = np.random.default_rng(0)
    background, y = rng.standard_normal((members, 6)), rng.standard_normal(len(index))
    mean, P, dfs = exact_kalman(background.mean(axis=0), np.cov(background.T), y, index, R)
    result = analysed(name, local, background, y, obs_index=index, R=R)
    assert_allclose(result.analysis_mean, mean, atol=1e-9)
    assert not result.obs_status.any()
    assert result.diagnostics["dfs"] == pytest.approx(dfs, abs=1e-4)
    if name not in ("enkf", "denkf"):
        assert_allclose(np.cov(result.analysis.T), P, atol=1e-9)


@pytest.mark.parametrize("name", ["etkf", "eakf", "3dvar", "denkf", "enkf"])
def test_repeated_exact_observations_leave_the_rest_of_the_state_right(name):
    background = np.random.default_rng(1).standard_normal((12, 5))
    y, index, R = [1, 0.3, 2, -1, 4], [0, 1, 0, 2, 0], [1e-16, 1, 4e-16, 0.5, 1e-16]
    mean = exact_kalman(background.mean(axis=0), np.cov(background.T), y, index, R)[0]
    result = analysed(name, False, background, y, obs_index=index, R=R)
    assert_allclose(result.analysis_mean, mean, atol=1e-6)


def test_a_local_serial_filter_fails_when_rounding_has_won():
    background = np.random.default_rng(1).standard_normal((12, 5))
    with pytest.raises(dalib.NumericalError, match="'letkf'") as raised:
        analysed("eakf", True, background, [1, 2], obs_index=[0, 0], obs_std=1e-15)
    assert raised.value.code == "lost_precision"


@pytest.mark.parametrize(
    ("method", "Q"),
    [({"name": "optimal_pf", "Q": 0.5}, 0.5), ({"name": "gaussian_mixture", "bandwidth": 0.9}, 0)],
)
def test_particle_filters_that_move_their_members_follow_them_too(method, Q):
    rng = np.random.default_rng(0)
    background = rng.multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), 20_000)
    y, index, R = [0.5, -1, 0.5], [0, 1, 0], [1e-20, 1, 1e-20]
    P = np.cov(background.T) + Q * np.eye(3)
    mean, P, _ = exact_kalman(background.mean(axis=0), P, y, index, R)
    result = dalib.analyse(background, y, obs_index=index, R=R, method=method, seed=0)
    assert_allclose(result.analysis_mean, mean, atol=0.04)
    assert_allclose(np.cov(result.analysis.T), P, atol=0.05)


@pytest.mark.parametrize("name", ["weighted_enkf", "unscented_pf"])
def test_those_whose_weights_would_be_rounding_refuse(name):
    with pytest.raises(dalib.UnsupportedError, match="optimal_pf"):
        dalib.analyse([[-1], [0], [1]], [1], R=1e-30, method={"name": name, "Q": 1})
