"""Single cases of two options together, each with its right value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

import dalib
from dalib.experiments import presets
from dalib.experiments.running import run_here
from tests.support.cases import smooth_ensemble, warning_codes
from tests.support.needs import first_or_slow


def experiment(spec):
    return run_here(spec, 1, lambda _: None).document


def calibrated(members, size, seed=0):
    states = np.random.default_rng(seed).standard_normal((members + 2, size))
    return states[2:], states[0], states[1]


@pytest.mark.parametrize("law", ["gaussian_flat", "huber"])
@pytest.mark.parametrize("kind", ["scalar", "field"])
def test_a_gross_error_teaches_adaptive_inflation_nothing(law, kind):
    background, truth, noise = calibrated(20, 100)
    y = truth + noise + 1000 * (np.arange(100) == 7)
    local = {"radius": 20} if kind == "field" else None
    result = dalib.analyse(
        background, y, R=1, obs_error=law, inflation={"adaptive": kind}, localization=local
    )
    assert_allclose(result.inflation_factor, 1, atol=0.02)


def test_nor_does_one_nearly_exact_observation_outvote_all_others():
    background, truth, noise = calibrated(20, 5000)
    y, R = truth + noise, np.ones(5000)
    y[0], R[0] = background[:, 0].mean() + 3, 1e-30
    result = dalib.analyse(background, y, R=R, inflation={"adaptive": True})
    assert result.inflation_factor == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_huber_with_adaptive_inflation_does_as_well_as_a_tuned_factor():
    huber = {"method": "letkf", "localization": {"radius": 14}, "obs_error": "huber"}
    filters = [huber | {"inflation": each} for each in ({"prior": 1.06}, {"adaptive": True})]
    tuned, adaptive = experiment({"preset": "gross-errors", "cycles": 600, "filters": filters})[
        "runs"
    ]
    assert adaptive["rmse"] < 1.2 * tuned["rmse"] < 0.3


@pytest.mark.parametrize(
    "options",
    first_or_slow(
        [
            {"anamorphosis": "log"},
            {"anamorphosis": "log", "method": "lnetf"},
            {"anamorphosis": "log", "obs_error": "lognormal"},
            {"obs_error": "huber"},
        ]
    ),
    ids=str,
)
@pytest.mark.parametrize("needed", [1, 2.5])
def test_adaptive_inflation_finds_the_factor_that_the_truth_has(options, needed):
    factor = 1.0
    for seed in range(12):
        background, truth, noise = calibrated(40, 400, seed)
        truth, std = truth * needed**0.5, 0.2
        if "anamorphosis" in options:
            background, truth = np.exp(0.3 * background), np.exp(0.3 * truth)
        is_factor = options.get("obs_error") == "lognormal"
        y = truth * np.exp(std * noise - std**2 / 2) if is_factor else truth + std * noise
        inflation = {"adaptive": {"std": 0.15, "lower": 0.5}}
        request = {"obs_std": std, "inflation": inflation, "inflation_factor": factor}
        factor = dalib.analyse(background, y, **request, **options).inflation_factor
    assert factor == pytest.approx(needed, rel=0.15)


def test_a_calibrated_log_variable_needs_no_inflation():
    background, truth, noise = calibrated(40, 100)
    request = {"obs_std": 1, "anamorphosis": "log", "inflation": {"adaptive": True}}
    result = dalib.analyse(np.exp(0.3 * background), np.exp(0.3 * truth) + noise, **request)
    assert result.inflation_factor == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("local", [None, {"radius": 2}])
@pytest.mark.parametrize(
    ("transform", "value", "std", "count"),
    [("log", 6, 2, 100), ("log", 1, 2, 100), ("log", 0.2, 0.5, 30), ("log", 60, 20, 400),
     ("log", 6, 2, 3), ("logit", 0.9, 0.2, 50)],
)  # fmt: skip
def test_many_observations_of_a_transformed_value_act_together(transform, value, std, count, local):
    rng, back = np.random.default_rng(0), {"log": np.exp, "logit": expit}[transform]
    z, y = rng.standard_normal((200, 1)), std * rng.standard_normal(count)
    y += value - y.mean()
    bounds = {"lower": 0, "upper": 1} if transform == "logit" else None
    request = {"obs_index": [0] * count, "obs_std": std, "bounds": bounds, "localization": local}
    result = dalib.analyse(back(z), y, anamorphosis=transform, **request)

    grid = np.linspace(-7, 7, 50_001)
    prior = stats.norm.logpdf(grid, z.mean(), z.std(ddof=1))
    mass = softmax(prior - count * (back(grid) - value) ** 2 / (2 * std**2))
    mean = mass @ back(grid)
    spread = np.sqrt(mass @ (back(grid) - mean) ** 2)
    assert result.analysis_mean == pytest.approx(mean, abs=0.1 * spread)
    assert result.analysis_spread == pytest.approx(spread, rel=0.1)
    assert "anamorphosis_unsettled" not in warning_codes(result.diagnostics)


def test_so_do_observations_of_correlated_ones():
    rng = np.random.default_rng(0)
    modes = np.array([np.ones(60), np.linspace(-0.5, 0.5, 60)])
    z = rng.standard_normal((100, 2)) @ modes
    y = np.exp([1.8, 0.7] @ modes) + 2 * rng.standard_normal(60)
    analysis = np.log(dalib.analyse(np.exp(z), y, obs_std=2, anamorphosis="log").analysis)

    draws = rng.multivariate_normal(z.mean(axis=0), np.cov(z.T), 200_000, method="eigh")
    weights = softmax(-np.square(y - np.exp(draws)).sum(axis=1) / 8)
    spread = np.sqrt(weights @ (draws - weights @ draws) ** 2)
    assert (np.abs(analysis.mean(axis=0) - weights @ draws) < 0.2 * spread).all()
    assert_allclose(analysis.std(axis=0, ddof=1), spread, rtol=0.15)


@pytest.mark.parametrize(
    "local",
    [{}, {"taper": "boxcar"}, {"max_obs": 5}, {"taper": "linear"}, {"taper": "gaussian"},
     {"radius": 35}, {"time_radius": 1}],
    ids=str,
)  # fmt: skip
def test_a_hybrid_is_sound_under_any_taper(local):
    angle = 2 * np.pi * np.arange(40) / 40
    ring, errors = np.column_stack([np.cos(angle), np.sin(angle)]), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        states = smooth_ensemble(rng, 21, ring, 0.5)
        result = dalib.analyse(
            states[1:],
            states[0] + 0.2 * rng.standard_normal(40),
            obs_std=0.2,
            obs_time=rng.uniform(0, 0.3, 40),
            truth=states[0],
            method={"name": "3dvar", "B": 0.3, "ensemble_weight": 0.8},
            localization={"radius": 6, "period": 40} | local,
        )
        errors.append(result.diagnostics["analysis_rmse"])
        assert 0 < result.diagnostics["dfs"] < 40
    assert max(errors) < 0.25


@pytest.mark.parametrize(
    "method",
    [{"name": "3dvar", "B": 9}, {"name": "3dvar", "B": 9, "scale": 2, "ensemble_weight": 0.5},
     {"name": "optimal_pf", "Q": 9}, {"name": "unscented_pf", "Q": 9}],
    ids=str,
)  # fmt: skip
def test_screening_expects_the_covariance_that_the_method_adds(method):
    _, truth, noise = calibrated(0, 300)
    y = 3 * truth + 0.5 * noise
    y[0] = 15
    request = {"R": 0.25, "qc": {"outlier_threshold": 4}, "method": method, "seed": 0}
    result = dalib.analyse(np.zeros((4, 300)), y, **request)
    assert np.flatnonzero(result.obs_status).tolist() == [0]
    assert result.diagnostics["chi2_per_obs"] == pytest.approx(1, abs=0.25)
    assert not warning_codes(result.diagnostics) & {"large_innovations", "ensemble_too_narrow"}


def test_also_through_a_nonlinear_operator_and_in_the_heavy_tailed_priors_gamma():
    _, truth, noise = calibrated(0, 60)
    method = {"name": "unscented_pf", "Q": 1}
    y = (3 + truth) ** 2 + noise
    found = dalib.analyse(np.full((300, 60), 3.0), y, R=1, obs_operator="square", method=method)
    assert found.diagnostics["chi2_per_obs"] == pytest.approx(np.mean((y - 10) ** 2 / 39), rel=0.1)
    method = {"name": "nongaussian_etkf", "alpha": 0, "gamma": 3}
    wide = dalib.analyse([[-1], [0], [1]], [2], R=1, method=method)
    assert wide.diagnostics["chi2_per_obs"] == pytest.approx(1)


def test_a_static_B_alone_says_that_adaptive_inflation_learns_nothing():
    background, truth, _ = calibrated(10, 100)
    request = {"R": 1, "method": {"name": "3dvar", "B": 9}, "inflation": {"adaptive": True}}
    result = dalib.analyse(0.1 * background, 3 * truth, **request, inflation_factor=1.5)
    assert result.inflation_factor == 1.5
    assert "inflation_not_learnt" in warning_codes(result.diagnostics)


def test_3dvar_takes_one_member_and_a_singular_B_but_no_negative_variance():
    B = np.outer([1, 2, 0], [1, 2, 0])
    result = dalib.analyse([[0, 0, 5]], [2], obs_index=[0], R=1, method={"name": "3dvar", "B": B})
    assert_allclose(result.analysis, [[1, 2, 5]])
    assert_array_equal(result.analysis_spread, 0)
    assert result.diagnostics["dfs"] == pytest.approx(0.5)
    with pytest.raises(dalib.InputError, match="negative variance"):
        dalib.analyse([[0, 0]], [1, 1], R=1, method={"name": "3dvar", "B": [[1, 2], [2, 1]]})
    with pytest.raises(dalib.InputError, match="at least 2"):
        dalib.analyse([[0]], [1], R=1, method={"name": "3dvar", "B": 1, "ensemble_weight": 0.5})


@pytest.mark.parametrize("name", ["optimal_pf", "unscented_pf"])
def test_noise_may_be_singular_too(name):
    method = {"name": name, "Q": [[1, 2], [2, 4]]}
    result = dalib.analyse(np.zeros((4000, 2)), [2], obs_index=[0], R=1, method=method, seed=0)
    assert_allclose(result.analysis[:, 1], 2 * result.analysis[:, 0], atol=1e-6)
    assert_allclose([result.analysis_mean[0], result.analysis_spread[0] ** 2], [1, 0.5], atol=0.05)


@pytest.mark.parametrize("observations", [[np.nan], []])
def test_without_observations_a_method_still_does_its_own_part(observations):
    background = np.random.default_rng(0).standard_normal((4000, 2))

    def analysed(**method):
        request = {"obs_index": [0] * len(observations), "R": 1, "method": method, "seed": 0}
        return dalib.analyse(background, observations, **request).analysis

    assert_allclose(analysed(name="optimal_pf", Q=4).var(axis=0), 5, rtol=0.08)
    assert (analysed(name="truncated_gaussian", A=[[1, 1]], b=[0]).sum(axis=1) <= 0).all()
    assert_array_equal(analysed(name="truncated_gaussian", A=[[1, 1]], b=[99]), background)
    limited = analysed(name="vlkf", climate_mean=0, climate_variance=0.25)
    assert_allclose(np.cov(limited.T), 0.25 * np.eye(2), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (-5, {"bounds": {"lower": 0.1}}),
        (5, {"bounds": {"upper": 0.7, "clip_background": True}, "inflation": {"posterior": 4}}),
        (1e-60, {"anamorphosis": "log", "obs_error": "lognormal"}),
        (-5, {"anamorphosis": {"name": "log", "offset": 0.1}, "obs_std": 1e-9}),
        (5, {"anamorphosis": "logit", "bounds": {"lower": -0.3, "upper": 0.9}, "obs_std": 1e-9}),
        (
            -5,
            {
                "method": "truncated_gaussian",
                "bounds": {"lower": 0.1},
                "inflation": {"posterior": 2},
            },
        ),
    ],
    ids=str,
)
def test_an_analysis_rounded_to_its_type_is_a_valid_background(dtype, y, options):
    members = np.linspace(0.2, 0.8, 30, dtype=dtype)[:, None]
    request = {"obs_std": 0.01, "seed": 0} | options
    for _ in range(2):
        members = dalib.analyse(members, [y], **request).analysis
    again = dalib.analyse(members, [np.nan], **request)
    assert again.analysis.dtype == dtype
    assert np.isfinite(again.analysis).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inequalities_hold_after_posterior_inflation_and_rounding(dtype):
    background = (1000 + 0.01 * np.random.default_rng(0).standard_normal((3000, 2))).astype(dtype)
    method = {"name": "truncated_gaussian", "A": [[1, 1]], "b": [1999.99]}
    request = {"R": 1, "method": method, "inflation": {"posterior": 1.2}, "seed": 0}
    analysis = dalib.analyse(background, [1000, 1000], **request).analysis
    assert (analysis.sum(axis=1, dtype=np.float64) <= 1999.99).all()


def test_an_analysis_that_lognormal_errors_would_refuse_next_time_draws_a_warning():
    result = dalib.analyse([[1], [2], [9]], [0.1], R=0.01, obs_error="lognormal")
    assert result.analysis.min() < 0
    assert "unobservable_analysis" in warning_codes(result.diagnostics)


@pytest.mark.parametrize("method", ["bootstrap_pf", "merging_pf", "gaussian_resampling_pf"])
def test_a_particle_is_weighed_by_H_of_its_inflated_self(method):
    background = 1 + 0.5 * np.random.default_rng(0).standard_normal((20_000, 1))
    request = {"R": 0.25, "method": method, "inflation": {"prior": 4}, "seed": 0}
    for H in ({"obs_operator": "exp"}, {"H": np.exp}):
        assert dalib.analyse(background, [8], **request, **H).analysis_mean == pytest.approx(
            2.07, abs=0.01
        )
    with pytest.raises(dalib.UnsupportedError, match="H of each inflated member"):
        dalib.analyse(background, [8], obs_ensemble=np.exp(background), **request)


def test_a_particle_that_inflation_takes_to_where_H_has_no_value_has_no_weight():
    background = np.linspace(0.1, 2, 50)[:, None]
    request = {"R": 4, "obs_operator": "log", "inflation": {"prior": 4}}
    method = {"name": "bootstrap_pf", "resample_below": 0}
    result = dalib.analyse(background, [-1], method=method, **request)
    inflated = 1.05 + 2 * (background[:, 0] - 1.05)
    likelihood = np.where(inflated > 0, stats.norm.pdf(np.log(np.abs(inflated)), -1, 2), 0)
    assert_allclose(result.weights, likelihood / likelihood.sum())


@pytest.mark.parametrize("rank", [None, 11])
def test_the_lekf_with_all_eigenvectors_is_the_letkf(rank):
    background, truth, _ = calibrated(12, 20)
    request = {
        "R": 0.5,
        "state_coords": np.tile(np.arange(10), 2),
        "variable_names": ["a", "b"],
        "state_variable": np.arange(20) // 10,
        "localization": {"radius": 2, "variables": {"a": ["a"]}},
    }
    between = {"obs_coords": np.arange(9) + 0.5, "obs_variable": np.arange(9) % 2}
    for y, more in ((truth, {}), (truth[:9], between)):
        lekf = dalib.analyse(
            background, y, method={"name": "lekf", "rank": rank}, **request, **more
        )
        letkf = dalib.analyse(background, y, method="letkf", **request, **more)
        assert_allclose(lekf.analysis, letkf.analysis, atol=1e-10)


def test_the_vlkf_takes_no_pseudo_observation_of_a_missing_value():
    background, _, _ = calibrated(30, 3)
    climate = 0.2 * (0.5 + 0.5 * np.eye(3))

    def analysed(members):
        n = members.shape[1]
        method = {"name": "vlkf", "climate_mean": 3, "climate_variance": climate[:n, :n]}
        return dalib.analyse(members, [1], obs_index=[0], R=1, method=method).analysis

    assert_allclose(analysed(background * [1, 1, np.nan])[:, :2], analysed(background[:, :2]))


def test_an_observation_out_of_every_points_reach_plays_no_part():
    background, truth, _ = calibrated(10, 200)
    request = {"R": 1, "localization": {"radius": 0.4}, "inflation": {"adaptive": {"std": 1}}}

    def analysed(y, places):
        observed = background[:, : len(y)]
        return dalib.analyse(background, y, obs_ensemble=observed, obs_coords=places, **request)

    result, without = analysed([*truth[:2], 50], [0, 1.3, 2.5]), analysed(truth[:2], [0, 1.3])
    assert result.obs_status.tolist() == [0, 0, 3]
    assert_array_equal(result.analysis, without.analysis)


def test_innovation_is_taken_from_the_mean_of_H():
    result = dalib.analyse([[-1], [0], [1]], [3], R=1, obs_operator="square")
    assert_allclose([result.innovation, result.residual], 3 - 2 / 3)


def test_the_negentropy_of_lorenz63_is_taken_on_the_reviews_cells():
    result = experiment({"preset": "lorenz63-negentropy"})
    assert result["runs"][-1]["negentropy"] == pytest.approx(3.77, abs=0.02)
    assert result["runs"][0]["negentropy"] < 0.01
    assert not result["warnings"]
    sparse = experiment({"preset": "lorenz63-negentropy", "ensemble_size": 500, "outputs": 1})
    assert warning_codes(sparse) == {"cells_undersampled"}


@pytest.mark.parametrize(("huber", "gaussian"), [(0.2, None), (None, 0.7), (None, None)])
def test_a_claim_does_not_hold_where_a_side_has_no_value(huber, gaussian):
    runs = [{"label": "huber", "rmse": huber}, {"label": "gaussian", "rmse": gaussian}]
    claims = presets.compare({"preset": "gross-errors"}, {"runs": runs})["claims"]
    assert [claim["holds"] for claim in claims] == [False, False]
