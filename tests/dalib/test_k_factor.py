"""EnKF-C's K-factor and its capped inflation, against its formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS
from dalib.filters.baselines import Baseline
from tests.support.combinations import SIZE, method_options
from tests.support.fields import labelled, on_a_grid

QC = {"k_factor": 2}


def moderated(f, r, d, K=2):
    return np.sqrt((f + r) ** 2 + f * d**2 / K**2) - f


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_each_method_analyses_as_with_the_errors_of_the_formula(method):
    rng, name, index = np.random.default_rng(0), name_of(method), [0, 2, 3]
    members, static = 2 + 0.4 * rng.standard_normal((2, 30, SIZE))
    y, r = np.array([2.1, 4.0, 1.0]), np.array([0.1, 0.2, 0.3])
    request = {"observations": y, "obs_index": index, "method": method_options(name, set())}
    request |= {"localization": {"radius": 3}} if method().needs.localization else {}
    request |= {"static_ensemble": static} if "static_ensemble" in method.features else {}
    if issubclass(method, Baseline):
        with pytest.raises(dalib.InputError, match=f"k_factor cannot .* {name!r}"):
            dalib.analyse(members, **request, R=r, qc=QC)
        return
    assumed = method.parse(request["method"]).covariance
    f = assumed.ensemble_share * members.var(axis=0, ddof=1)
    f += assumed.static_share * static.var(axis=0, ddof=1)
    f += assumed.added(SIZE).variance if assumed.added else 0
    R = moderated(f[index], r, y - members.mean(axis=0)[index])
    result = dalib.analyse(members, **request, R=r, qc=QC, seed=1)
    by_hand = dalib.analyse(members, **request, R=R, seed=1)
    assert_allclose(result.moderated_std**2, R)
    assert_allclose(result.analysis, by_hand.analysis, atol=1e-7)
    assert_allclose(result.obs_dfs, by_hand.obs_dfs, atol=1e-7)


@pytest.mark.parametrize("innovation", [1, 30, 1e9])
def test_no_observation_moves_the_mean_by_more_than_k_spreads(innovation):
    request = {"observations": [innovation], "obs_index": [0], "R": 0.01, "qc": QC}
    increment = dalib.analyse([[-3.0], [0.0], [3.0]], **request).increment[0]
    assert increment == pytest.approx(9 * innovation / np.hypot(9.01, 1.5 * innovation))
    assert increment <= 2 * 3 + 1e-6


def test_the_checks_the_inflation_and_the_fit_see_the_stated_errors():
    request = on_a_grid(0, 10, 2, 60, (12, 12)) | {"inflation": {"adaptive": True}}
    request["observations"][:2] += [8, 100]
    plain, result = (
        dalib.analyse(**request, qc={"outlier_threshold": 10} | more) for more in ({}, QC)
    )
    assert result.obs_status[:2].tolist() == [0, 2] and np.isnan(result.moderated_std[1])
    assert result.inflation_factor == plain.inflation_factor > 1
    for key in ("chi2_per_obs", "rank_histogram"):
        assert result.diagnostics[key] == plain.diagnostics[key]
    f = request["background"].var(axis=0, ddof=1).ravel()[request["obs_index"][0]]
    inflated = moderated(f * result.inflation_factor, 0.25, result.innovation[0])
    assert result.moderated_std[0] ** 2 == pytest.approx(inflated)


def test_a_table_is_moderated_too():
    request = labelled(0) | {"localization": {"radius": 400}}
    table, result = request["observations"], dalib.analyse(**request, qc=QC)
    at = {axis: table[axis].to_xarray() for axis in ("lat", "lon")}
    f = request["background"].a.sel(at).var("member", ddof=1).values
    std = np.sqrt(moderated(f, table.error_std**2, result.innovation))
    by_hand = dalib.analyse(**request | {"observations": table.assign(error_std=std)})
    assert_allclose(result.analysis.a, by_hand.analysis.a, atol=1e-9)
    assert (std > table.error_std).all()


@pytest.mark.parametrize("more", [{"R": [[1, 0.5], [0.5, 1]]}, {"R": 1, "obs_error": "huber"}])
def test_it_is_refused_where_it_has_no_meaning(more):
    with pytest.raises(dalib.InputError, match="k_factor cannot be used"):
        dalib.analyse([[0.0, 1], [1, 0], [2, 2]], observations=[1, 2], qc=QC, **more)


def test_an_experiment_follows_it():
    filters = [{"qc": {"k_factor": K}} for K in (None, 1e6, 0.2)]
    setting = {"model": "lorenz63", "cycles": 30, "ensemble_size": 10, "seed": 1}
    runs = dalib.experiment(**setting, filters=filters)["runs"]
    plain, wide, tight = (run["rmse"] for run in runs)
    assert wide == pytest.approx(plain) and tight != pytest.approx(plain, rel=0.01)


def test_capped_inflation_is_that_of_enkf_c():
    """It widens the analysis by a factor, but by no more than the spread has fallen."""
    request = on_a_grid(0, 10, 2, 15, (16, 16)) | {"localization": {"radius": 5}}
    plain = dalib.analyse(**request)
    fall = request["background"].std(axis=0, ddof=1) / plain.analysis_spread
    assert (fall > 1.2).any() and ((fall > 1.01) & (fall < 1.2)).any()
    expected = plain.analysis_mean + np.clip(fall, 1, 1.2) * (plain.analysis - plain.analysis_mean)
    capped = dalib.analyse(**request, inflation={"posterior": 1.2**2, "capped": True})
    assert_allclose(capped.analysis, expected, atol=1e-12)
