import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dalib
from tests.support.cases import small_request, warning_codes


def test_the_smallest_example_by_hand():
    result = dalib.analyse([[-1], [0], [1]], [1], obs_std=2, truth=[0.5], seed=7)
    expected = {
        "n_obs": 1, "n_obs_used": 1, "innovation_rms": 1, "residual_rms": 0.8, "background_spread": 1,
        "analysis_spread": 0.8**0.5, "chi2_per_obs": 0.2, "dfs": 0.2, "background_rmse": 0.5,
        "analysis_rmse": 0.3, "background_crps": 2.5 / 3 - 4 / 9,
    }  # fmt: skip
    assert {name: result.diagnostics[name] for name in expected} == pytest.approx(expected)
    assert_allclose([result.analysis_mean, result.increment], 0.2)
    assert result.provenance["seed"] == result.provenance["options"]["seed"] == 7


def test_a_calibrated_ensemble_has_calibrated_diagnostics():
    rng, n = np.random.default_rng(0), 20_000
    truth, background = 2 * rng.standard_normal(n), 2 * rng.standard_normal((60, n))
    observations = truth + 1.5 * rng.standard_normal(n)
    found = dalib.analyse(
        background, observations, obs_std=1.5, localization={"radius": 0.5}
    ).diagnostics
    assert found["chi2_per_obs"] == pytest.approx(1, abs=0.06)
    assert found["desroziers"]["obs_variance"] == pytest.approx(2.25, rel=0.06)
    assert found["desroziers"]["background_variance"] == pytest.approx(4, rel=0.06)
    assert sum(found["rank_histogram"]) == n
    thirds = np.add.reduceat(found["rank_histogram"], [0, 20, 41])
    assert_allclose(thirds / n, np.array([20, 21, 20]) / 61, atol=0.015)


def test_with_exact_observations_the_ranks_are_the_plain_ones():
    rng = np.random.default_rng(1)
    background, y = rng.standard_normal((7, 300)), rng.standard_normal(300)
    ranks = stats.rankdata(np.vstack([y, background]), axis=0)[0].astype(int) - 1
    assert (
        dalib.analyse(background, y, obs_std=1e-7).diagnostics["rank_histogram"]
        == np.bincount(ranks).tolist()
    )


def test_outliers_and_evaluate_only_observations_are_compared_but_not_used():
    request = small_request()
    request["observations"][1] += 30
    result = dalib.analyse(**request, qc={"outlier_threshold": 5}, evaluate_only=[0, 0, 0, 1, 0, 0])
    assert result.obs_status.tolist() == [0, 2, 0, 4, 0, 0]
    assert_allclose(
        result.residual, request["observations"] - result.analysis_mean[request["obs_index"]]
    )
    assert result.diagnostics["evaluated"]["residual_rms"] == pytest.approx(abs(result.residual[3]))
    request["observations"][[1, 3]] = np.nan
    assert_allclose(result.analysis, dalib.analyse(**request).analysis)


def test_each_variable_has_its_own_figures():
    request = small_request()
    result = dalib.analyse(**request, variable_names=["t", "q"], state_variable=np.arange(16) // 8)
    q = result.diagnostics["variables"]["q"]
    assert q["n_obs_used"] == 3
    assert q["innovation_rms"] == pytest.approx(np.sqrt((result.innovation[3:] ** 2).mean()))
    assert q["analysis_spread"] == pytest.approx(
        np.sqrt(result.analysis[:, 8:].var(0, ddof=1).mean())
    )


def test_provenance_is_enough_to_repeat_an_analysis():
    request = small_request()
    first = dalib.analyse(
        **request, method=dalib.ETKF(rotate=True), localization=dalib.Localization(radius=4)
    )
    again = dalib.analyse(**request, **first.provenance["options"])
    assert first.analysis.tobytes() == again.analysis.tobytes()
    assert first.provenance["checksums"] == again.provenance["checksums"]
    request["background"][0, 0] += 1e-12
    assert (
        dalib.analyse(**request).provenance["checksums"]["background"]
        != first.provenance["checksums"]["background"]
    )


def test_coordinates_without_localization_draw_a_warning():
    result = dalib.analyse(**small_request(), state_coords=np.arange(16))
    assert warning_codes(result.diagnostics) == {"not_localized"}
