from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support import reference
from tests.support.cases import small_request, smooth_ensemble, warning_codes
from tests.support.workloads import request_for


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


def diagnosed(k=20, p=20_000, truth_std=1.0, error_std=0.3, bias=0.0, **request):
    """Each value is observed, and analysed on its own. The ensemble claims 1, and R 0.3 squared."""
    rng = np.random.default_rng(0)
    background, truth = rng.standard_normal((k, p)), truth_std * rng.standard_normal(p)
    y = truth + bias + error_std * rng.standard_normal(p)
    request |= {"obs_std": 0.3, "localization": {"radius": 0.5}, "truth": truth}
    return dalib.analyse(background, y, **request).diagnostics


def flatness(diagnostics):
    counts = np.array(diagnostics["rank_histogram"])
    return counts / counts.mean()


def test_the_ranks_of_a_calibrated_ensemble_are_flat():
    found = diagnosed(p=100_000)
    assert sum(found["rank_histogram"]) == 100_000
    assert_allclose(flatness(found), 1, atol=0.03)
    assert_allclose(flatness(diagnosed(k=400, p=5000))[:400].reshape(4, -1).mean(1), 1, atol=0.08)


def test_ranks_are_those_of_members_with_noise_drawn():
    rng = np.random.default_rng(0)
    background, y = rng.standard_normal((6, 1)), np.full(10_000, 0.4)
    drawn = (background + 0.7 * rng.standard_normal((6, 400_000)) < 0.4).sum(axis=0)
    result = dalib.analyse(background, y, obs_std=0.7, obs_index=[0] * len(y))
    assert_allclose(result.diagnostics["rank_histogram"], np.bincount(drawn) / 40, atol=30)


def test_ranks_allow_for_weights_and_for_a_static_covariance():
    rng = np.random.default_rng(0)
    members, y = rng.standard_normal((300, 1)), np.full(1000, 0.5)
    weights = np.exp(0.5 * members[:, 0])  # which moves their median to the observations
    request = {"R": 1, "obs_index": [0] * 1000, "method": "bootstrap_pf", "weights": weights}
    counts = dalib.analyse(members, y, **request).diagnostics["rank_histogram"]
    assert np.average(range(301), weights=counts) == pytest.approx(150, abs=15)
    y = 10**0.5 * rng.standard_normal(4000)
    static = dalib.analyse(np.zeros((4, 4000)), y, R=1, method={"name": "3dvar", "B": 9})
    assert_allclose(flatness(static.diagnostics), 1, atol=0.1)


def test_each_figure_is_at_its_norm_when_all_is_calibrated():
    found = diagnosed(k=200, p=8000)
    after = (0.09 / 1.09) ** 0.5
    assert found["warnings"] == []
    assert found["innovation_mean"] == pytest.approx(0, abs=0.04)
    expected = {
        "chi2_per_obs": 1, "innovation_rms": 1.09**0.5, "residual_rms": 0.09 / 1.09**0.5,
        "background_spread": 1, "background_rmse": 1, "analysis_spread": after, "analysis_rmse": after,
        "background_crps": np.pi**-0.5, "analysis_crps": after / np.pi**0.5, "dfs": 8000 / 1.09,
    }  # fmt: skip
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.05)
    ratios = [found["desroziers"][f"{name}_variance_ratio"] for name in ("obs", "background")]
    assert_allclose(ratios, 1, rtol=0.05)


@pytest.mark.parametrize(
    ("fault", "variance"),
    [
        ({"truth_std": 2}, 4.09),
        ({"truth_std": 0.5}, 0.34),
        ({"error_std": 1.5}, 3.25),
        ({"bias": 1}, 2.09),
    ],
    ids=str,
)
def test_each_figure_shows_what_is_not(fault, variance):
    found, excess = diagnosed(k=200, p=8000, **fault), variance / 1.09
    assert found["chi2_per_obs"] == pytest.approx(excess, rel=0.05)
    assert found["innovation_rms"] == pytest.approx(variance**0.5, rel=0.05)
    assert found["residual_rms"] == pytest.approx(0.09 / 1.09 * variance**0.5, rel=0.05)
    assert found["innovation_mean"] == pytest.approx(fault.get("bias", 0), abs=0.07)
    assert found["desroziers"]["obs_variance_ratio"] == pytest.approx(excess, rel=0.05)
    assert found["desroziers"]["background_variance"] == pytest.approx(excess, rel=0.05)
    truth_std = fault.get("truth_std", 1)
    assert found["background_rmse"] / found["background_spread"] == pytest.approx(
        truth_std, rel=0.05
    )
    crps = (2 / np.pi * (1 + truth_std**2)) ** 0.5 - np.pi**-0.5
    assert found["background_crps"] == pytest.approx(crps, rel=0.05)
    # The observations' share in the lowest and the highest tenth of the ranks.
    law = stats.norm(fault.get("bias", 0), (variance - fault.get("bias", 0) ** 2) ** 0.5)
    edge, counts = stats.norm.ppf(0.9) * 1.09**0.5, np.array(found["rank_histogram"]) / 8000
    assert_allclose(
        [counts[:20].sum(), counts[-20:].sum()], [law.cdf(-edge), law.sf(edge)], atol=0.02
    )


def test_the_warnings_about_the_fit():
    assert warning_codes(diagnosed(p=500, truth_std=10)) == {"large_innovations"}
    narrow = dalib.analyse([[-0.01], [0], [0.01]], [1], R=1)
    assert warning_codes(narrow.diagnostics) == {"ensemble_too_narrow"}


@pytest.mark.parametrize("labelled", [True, False])
def test_no_pooled_figure_adds_unlike_units(labelled):
    """Temperatures whose R is nine times too small, beside pressures that are right."""
    rng, unit = np.random.default_rng(0), np.repeat([1.0, 100.0], 4000)
    background, truth = unit * rng.standard_normal((60, 8000)), unit * rng.standard_normal(8000)
    request = {"R": np.repeat([1 / 9, 1e4], 4000), "localization": {"radius": 0.5}, "truth": truth}
    if labelled:
        request |= {"variable_names": ["t", "p"], "state_variable": np.repeat([0, 1], 4000)}
    found = dalib.analyse(
        background, truth + unit * rng.standard_normal(8000), **request
    ).diagnostics
    assert (
        found["desroziers"]["obs_variance"] is found["desroziers"]["assumed_obs_variance"] is None
    )
    assert found["desroziers"]["obs_variance_ratio"] == pytest.approx((1.8 + 1) / 2, rel=0.08)
    if labelled:
        pooled = (
            "innovation_rms",
            "residual_rms",
            "analysis_spread",
            "analysis_rmse",
            "analysis_crps",
        )
        assert [found[name] for name in pooled] == [None] * 5
        t, p = (found["variables"][name]["desroziers"] for name in "tp")
        assert_allclose([t["obs_variance_ratio"], p["obs_variance_ratio"]], [1.8, 1], rtol=0.1)
        assert p["obs_variance"] == pytest.approx(1e4, rel=0.1)


LOCAL = {"localization": {"radius": 7}}
TIMED = {"localization": {"radius": 7, "time_radius": 1}, "obs_time": np.linspace(0, 0.8, 6)}
CORRELATED = {"R": 0.25 * 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))}
BETWEEN = {"obs_index": None, "obs_coords": np.arange(6) * 2.5 + 0.3}
HYBRID = {"name": "3dvar", "B": 0.5, "ensemble_weight": 0.6}


@pytest.mark.parametrize("std", [0.5, 1e-3])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *product(("etkf", "denkf", "enkf", "eakf", HYBRID), ({}, LOCAL, TIMED)),
        *product(("etkf", "denkf", "eakf", HYBRID), (LOCAL | BETWEEN, TIMED | BETWEEN)),
        *product(("etkf", HYBRID), (LOCAL | BETWEEN | CORRELATED,)),
        *((name, CORRELATED | where) for name in ("etkf", HYBRID) for where in ({}, LOCAL)),
        ("etkf", {"localization": {"radius": 7, "taper": "boxcar", "max_obs": 2}}),
        ("etkf", TIMED | {"inflation": {"prior": 2, "posterior": 3, "rtpp": 0.5}}),
        ({"name": "3dvar", "B": 0.5}, {}),
        ({"name": "etkf", "square_root": "nonsymmetric"}, {}),
        ({"name": "vlkf", "climate_mean": 5, "climate_variance": 0.01, "pseudo_index": [1]}, {}),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)  # fmt: skip
def test_dfs_is_the_trace_of_the_gain_that_was_applied(method, options, std):
    request = small_request() | {"method": method, "seed": 1} | options
    request["R"] = request["R"] * (std / 0.5) ** 2
    result = dalib.analyse(**request)
    nudged = [
        dalib.analyse(**request | {"observations": y}) for y in request["observations"] + np.eye(6)
    ]
    trace = sum(1 - (other.residual - result.residual)[i] for i, other in enumerate(nudged))
    assert result.diagnostics["dfs"] == pytest.approx(trace, abs=1e-6)


@pytest.mark.parametrize("law", ["huber", "gaussian_flat"])
def test_dfs_counts_an_observation_by_its_robust_weight(law):
    request = small_request()
    request["observations"][[1, 4]] += 50
    result = dalib.analyse(**request, obs_error=law)
    weighted = np.cov(request["background"][:, request["obs_index"]].T) * result.obs_weight / 0.25
    trace = np.trace(np.linalg.solve(weighted + np.eye(6), weighted))
    assert result.diagnostics["dfs"] == pytest.approx(trace, abs=1e-6)


@pytest.mark.parametrize("where", [LOCAL, LOCAL | BETWEEN], ids=["on points", "between them"])
def test_and_does_so_at_each_point_of_a_local_analysis(where):
    request = small_request() | where
    request["observations"][2] += 1e6
    flat = dalib.analyse(**request, obs_error={"name": "gaussian_flat", "probability": 1e-12})
    request["observations"][2] = np.nan
    assert flat.diagnostics["dfs"] == pytest.approx(dalib.analyse(**request).diagnostics["dfs"])


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_no_methods_dfs_exceeds_the_number_of_observations(method):
    request = request_for(method) | {"R": 1e-4}
    settings = [{}, {"obs_error": "huber"} if "robust_errors" in method.features else {}]
    if "localization" in method.features:
        settings += [LOCAL if name_of(method) == "tapered_enkf" else TIMED, LOCAL | BETWEEN]
    for options in settings:
        dfs = dalib.analyse(**request | options).diagnostics["dfs"]
        assert 0 <= dfs <= 6 + 1e-9 if dfs is not None else method.kalman == "no"


def test_the_dfs_of_many_observations_is_estimated_closely():
    rng = np.random.default_rng(0)
    background = smooth_ensemble(rng, 20, np.arange(1200.0)[:, None], 6)
    taper = reference.gaspari_cohn(np.abs(np.subtract.outer(range(1200), range(1200))), 15)
    B = 0.2 * np.eye(1200) + 0.6 * taper * np.cov(background.T)
    result = dalib.analyse(
        background, np.zeros(1200), R=1, method=HYBRID, localization={"radius": 15}
    )
    trace = np.trace(np.linalg.solve(B + np.eye(1200), B))
    assert result.diagnostics["dfs"] == pytest.approx(trace, rel=0.02)


def test_so_is_that_of_many_observations_between_the_points():
    rng = np.random.default_rng(0)
    background = smooth_ensemble(rng, 10, np.arange(9000.0)[:, None], 3)
    request = {"R": 1, "obs_coords": rng.uniform(0, 8999, 9000), "localization": {"radius": 4}}
    signs = rng.choice([-1, 1], (5, 9000))
    plain, *nudged = (dalib.analyse(background, y, **request) for y in [np.zeros(9000), *signs])
    moved = signs - [result.residual - plain.residual for result in nudged]
    assert plain.diagnostics["dfs"] == pytest.approx(np.vdot(signs, moved) / 5, rel=0.03)


@pytest.mark.parametrize(
    ("length", "local", "collapses"),
    [(3, None, True), (3, {"radius": 2000}, True), (3, {"radius": 8}, False), (400, None, False)],
)
def test_a_collapse_draws_a_warning_and_an_earned_narrowing_does_not(length, local, collapses):
    rng = np.random.default_rng(0)
    states = smooth_ensemble(rng, 21, np.arange(500.0)[:, None], length)
    y = states[0] + 0.2 * rng.standard_normal(500)
    found = dalib.analyse(states[1:], y, obs_std=0.2, localization=local).diagnostics
    assert found["analysis_spread"] < 0.2 * found["background_spread"]
    messages = [w["message"] for w in found["warnings"] if w["code"] == "ensemble_collapsed"]
    assert ["radius" in message for message in messages] == [True] * collapses
