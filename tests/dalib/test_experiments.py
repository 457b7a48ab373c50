import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import solve_discrete_are

import dalib
from dalib.core.options import name_of
from dalib.ensembles.weights import Mixture
from dalib.experiments import outliers
from dalib.experiments.running import study_of
from dalib.experiments.study import Monitor
from dalib.experiments.twin.baselines import EKF, Var4D
from dalib.experiments.twin.scheme import SchemeInputs
from dalib.experiments.twin.starting import start
from dalib.filters import METHODS
from dalib.models import read_model
from tests.support.cases import warning_codes
from tests.support.experiments import run

L96 = {"model": "lorenz96", "ensemble_size": 10, "cycles": 300}
LETKF = {"method": "letkf", "inflation": {"prior": 1.06}, "localization": {"radius": 14}}


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_cycles_with_what_the_model_supplies(method):
    name = name_of(method)
    own = {"method": name, "localization": {"radius": 3} if method().needs.localization else None}
    setting = {
        "model": "lorenz63",
        "forecast_model": {"noise_variance": 0.02},
        "observations": {"every_steps": 10, "variance": 4},
    }
    (found,) = run(**setting, ensemble_size=60, cycles=60, filters=[own])["runs"]
    assert found["rmse"] < (
        12
        if name in ("climatology", "free_run")
        else 2.3
        if name in ("direct_insertion", "weighted_enkf", "3dvar", "enoi")
        else 1.5
    )


def test_direct_insertion_has_the_scores_of_the_observation_errors():
    (found,) = run(
        **L96, observations={"std": 2}, repeats=5, filters=[{"method": "direct_insertion"}]
    )["runs"]
    assert abs(found["rmse"] - 2) < 4 * found["rmse_se"]
    assert found["rmse_se"] == pytest.approx(2 / np.sqrt(2 * 5 * 270 * 40), rel=0.7)
    assert found["rmse_time_mean"] == pytest.approx(2 * stats.chi(40).mean() / 40**0.5, abs=0.03)
    assert found["crps"] == pytest.approx(2 * np.sqrt(2 / np.pi), abs=0.03)
    assert found["variability"] == pytest.approx(2 * np.sqrt(1 - 2 / np.pi), abs=0.03)
    assert np.sqrt(np.mean(np.square(found["rmse_by_variable"]))) == pytest.approx(found["rmse"])
    assert np.sqrt(np.mean(np.square(found["series"]["rmse"][30:]))) == pytest.approx(found["rmse"])
    assert found["rmse_unobserved"] is None


def test_a_large_ensemble_on_a_linear_model_is_calibrated_and_ekf_is_the_riccati_solution():
    setting = {
        "model": {"name": "oscillators", "dt": 0.5, "coupling": 1.5},
        "observations": {"index": [0, 1], "variance": 0.25},
    }
    exact, ensemble = run(
        **setting,
        cycles=2500,
        ensemble_size=99,
        forecast={"leads": [1, 20], "every_cycles": 2},
        filters=[{"method": "ekf"}, {}],
    )["runs"]
    model, H = read_model(setting["model"]), np.eye(4)[:2]
    P = solve_discrete_are(model.step(np.eye(4), 1), H.T, model.noise.matrix, 0.25 * np.eye(2))
    analysed = np.diag(P - P @ H.T @ np.linalg.solve(H @ P @ H.T + 0.25 * np.eye(2), H @ P))
    assert exact["spread"] == pytest.approx(analysed.mean() ** 0.5)
    for found in (exact, ensemble):
        assert_allclose(
            [found["rmse_observed"], found["rmse_unobserved"]], analysed[[0, 2]] ** 0.5, rtol=0.06
        )
        assert_allclose(
            found["forecast"]["rmse"],
            np.sqrt([analysed.mean(), np.trace(P) / 4, np.trace(model.stationary) / 4]),
            rtol=0.06,
        )
        assert_allclose(
            np.reshape(found["rank_histogram"], (4, 25)).sum(axis=1) / 9000, 0.25, atol=0.025
        )


def test_all_filters_see_the_same_truth_and_a_sweep_names_its_best():
    result = run(
        **L96,
        filters=[LETKF | {"label": "a"}, LETKF | {"label": "b", "sweep": {"ensemble_size": [10]}}],
        sweep={"inflation.prior": [0.8, 1.06]},
    )
    labels = [found["label"] for found in result["runs"]]
    assert labels == [
        "a, inflation.prior=0.8",
        "a, inflation.prior=1.06",
        "b, inflation.prior=0.8, ensemble_size=10",
        "b, inflation.prior=1.06, ensemble_size=10",
    ]
    assert result["runs"][1]["series"] == result["runs"][3]["series"]
    assert result["runs"][0]["trace"]["truth"] == result["runs"][1]["trace"]["truth"]
    assert result["best"]["point"] == {"inflation.prior": 1.06}
    assert [found["lost_truth"] for found in result["runs"]] == [1, 0, 1, 0]
    assert warning_codes(result) == {"lost_truth"}


def test_a_run_that_blows_up_is_counted_and_the_rest_are_scored():
    wild = {"label": "wild", "inflation": {"posterior": 1e4}}
    result = run(**L96, repeats=2, observations={"stride": 4}, filters=[wild, LETKF])
    assert [(found["blow_ups"], found["rmse"] is None) for found in result["runs"]] == [
        (2, True),
        (0, False),
    ]
    assert result["runs"][0]["failures"][0]["cycle"] < 10
    assert result["best"]["label"] == "letkf"
    assert "blow_up" in warning_codes(result)


def test_a_3d_window_is_one_analysis_of_the_mean_of_its_observations():
    window, setting = {"times": 3, "use": "3d"}, {"model": "lorenz63", "cycles": 1, "burn_in": 0}
    study = study_of(setting | {"window": window, "seed": 1})
    (_, own), rngs = study.resolve(0), [study.generator(0, stream) for stream in range(6)]
    cycling = start(own, own.model, np.array([1.0, 2, 20]), 1, rngs)
    forecast = own.model.step(cycling.saved()["states"], 3)
    observations = [np.array([1.0, 3, 19]), np.array([2.0, 2, 20]), np.array([0.0, 7, 18])]
    expected = dalib.analyse(forecast, np.mean(observations, axis=0), R=1 / 3).analysis
    assert_allclose(cycling.cycle(observations).members, expected)


def test_the_variability_of_the_norm_is_that_of_a_chi_distribution():
    filters, expected = [{"method": "direct_insertion"}], 2 * stats.chi(40).std() / 40**0.5
    setting = L96 | {"observations": {"std": 2}, "repeats": 10, "filters": filters}
    for forecast in ({"leads": [1], "every_cycles": 1}, {"leads": []}):
        (found,) = run(**setting, forecast=forecast)["runs"]
        assert found["forecast"]["norm_variability"][0] == pytest.approx(expected, rel=0.05)


def test_repeats_that_an_earlier_release_ran_are_scored_without_their_norms():
    study = study_of(L96 | {"cycles": 20, "seed": 1})
    unit = {key: sums for key, sums in study.run_unit(0, Monitor()).items() if key != "norms"}
    with np.errstate(all="ignore"):
        forecast = study.summarise(iter([unit]))[0]["runs"][0]["forecast"]
    assert np.isfinite(forecast["rmse"]).all() and np.isnan(forecast["norm_variability"]).all()


def test_a_negative_offset_counts_back_from_the_stride():
    def stations(offset):
        setting = {"model": "lorenz96", "observations": {"stride": 6, "offset": offset}}
        return study_of(setting).resolve(0)[1].network.index.tolist()

    assert stations(-1) == [5, 11, 17, 23, 29, 35]
    assert stations(-6) == stations(0)
    with pytest.raises(dalib.InputError, match="further than stride"):
        stations(-7)


def test_4d_beats_fgat_beats_ignoring():
    filters = [
        LETKF | {"inflation": {"prior": 1.4}, "window": {"times": 4, "use": use}}
        for use in ("4d", "fgat", "ignore")
    ]
    errors = [found["rmse"] for found in run(**L96, filters=filters)["runs"]]
    assert errors == sorted(errors)
    assert errors[0] < 0.7 * errors[2]


def test_huber_beats_the_gaussian_law_under_gross_errors():
    filters = [LETKF, LETKF | {"obs_error": "huber"}]
    gaussian, robust = run(
        **L96 | {"cycles": 150}, observations={"outliers": {"share": 0.05}}, filters=filters
    )["runs"]
    assert robust["rmse"] < 0.7 * gaussian["rmse"]


def test_lognormal_errors_are_drawn_and_assimilated():
    errors = {"every_steps": 5, "errors": "lognormal", "variance": 0.04}
    (inserted,) = run(
        model="lorenz63",
        observations=errors | {"index": [2]},
        cycles=1500,
        filters=[{"method": "direct_insertion"}],
    )["runs"]
    assert inserted["rmse_observed"] == pytest.approx(0.2 * np.hypot(23.5, 8.6), rel=0.1)
    # The logarithm of such an observation of exp(x) is x with a Gaussian error.
    filters = [
        {"obs_error": "lognormal", "observations": errors | {"operator": "exp"}},
        {"observations": {"every_steps": 5, "variance": float(np.log1p(0.04))}},
    ]
    lognormal, gaussian = run(model="lorenz63", cycles=300, filters=filters)["runs"]
    assert lognormal["rmse"] == pytest.approx(gaussian["rmse"], rel=1e-6)
    assert lognormal["rmse"] < 0.1


def test_targeted_observations_beat_random_ones():
    filters = [
        LETKF | {"observations": {"targeting": {"count": 4, "strategy": way}}}
        for way in ("variance", "random")
    ]
    targeted, random = run(
        **L96 | {"ensemble_size": 20}, observations={"std": 0.5}, filters=filters
    )["runs"]
    assert targeted["rmse"] < 0.8 * random["rmse"]


def test_the_unstable_subspace_is_enough_and_less_is_not():
    filters = [
        {"method": {"name": "aus", "directions": m}, "inflation": {"prior": 1.1}} for m in (20, 6)
    ]
    enough, too_few = run(**L96, initial_std=0.1, filters=filters)["runs"]
    assert enough["rmse"] < 0.3
    assert too_few["rmse"] > 1


def system_of(options, steps=2):
    model, rng = read_model(options), np.random.default_rng(0)
    index, n = np.arange(0, model.state_size, 2), model.state_size
    system = SchemeInputs(
        model,
        steps,
        index,
        np.full(len(index), 0.3),
        True,
        1.0,
        model.settled_states(1, rng),
        np.full(n, 0.8),
    )
    return system, list(system.members[0][index] + rng.standard_normal((4, len(index))))


@pytest.mark.parametrize("quasi_static", [False, True])
@pytest.mark.parametrize("constraint", ["strong", "weak"])
def test_4dvar_and_ekf_equal_the_kalman_filter_on_a_linear_model(constraint, quasi_static):
    system, observations = system_of({"name": "oscillators", "coupling": 1.5})
    M, H, mean, P = (
        system.model.step(np.eye(4), 1).T,
        np.eye(4)[system.index],
        system.members[0],
        0.64 * np.eye(4),
    )
    for y in observations:
        for _ in range(2):
            mean, P = M @ mean, M @ P @ M.T + system.model.noise.matrix * (constraint == "weak")
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.3 * np.eye(2))
        mean, P = mean + K @ (y - H @ mean), P - K @ H @ P
    scheme = Var4D(B=0.64, constraint=constraint, quasi_static=quasi_static)
    assert_allclose(scheme.start(system, None).cycle(observations).mean, mean, atol=1e-5)
    if constraint == "weak":
        estimate = EKF().start(system, None).cycle(observations)
        assert_allclose([estimate.mean, estimate.variance], [mean, np.diag(P)])


@pytest.mark.parametrize("constraint", ["strong", "weak"])
@pytest.mark.parametrize("name", ["lorenz63", "lorenz96"])
def test_the_4dvar_gradient_matches_differences(name, constraint):
    system, observations = system_of({"name": name, "noise_variance": 0.1})
    cost, by_step = (
        Var4D(B=0.5, constraint=constraint).start(system, None).cost,
        dict(zip((2, 4, 6, 8), observations, strict=True)),
    )
    controls, direction = np.random.default_rng(1).standard_normal(
        (2, len(system.members[0]) * (9 if constraint == "weak" else 1))
    )
    difference = (
        cost(controls + 1e-6 * direction, by_step)[0]
        - cost(controls - 1e-6 * direction, by_step)[0]
    ) / 2e-6
    assert cost(controls, by_step)[1] @ direction == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize(
    "own",
    [
        {"method": "enkf", "inflation": {"adaptive": True}},
        {"method": {"name": "bootstrap_pf", "resample_below": 0.3, "jitter": 1}},
        {"method": "ekf"},
        {"method": {"name": "vlekf", "climate_variance": 0.1}, "observations": {"stride": 2}},
        {"inflation": {"adaptive": {"scheme": "anderson", "min_std": 0.1}}, "impacts": {}},
        {"incremental_update": {"steps": 1}},
    ],
)
def test_a_repeat_resumed_from_a_checkpoint_gives_the_same_numbers(own):
    study, saved = (
        study_of({"model": "oscillators", "cycles": 600, "seed": 3, "filters": [own]}),
        [],
    )
    whole = study.run_unit(
        0, Monitor(checkpoint=lambda state: saved.append({k: v.copy() for k, v in state().items()}))
    )
    assert int(saved[0]["cycle"]) == 256
    np.testing.assert_equal(study.run_unit(0, Monitor(resume=saved[0])), whole)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cycles():
    def peak(cycles):
        study = study_of(
            {
                "model": "lorenz96",
                "cycles": cycles,
                "seed": 1,
                "filters": [{"method": "direct_insertion"}],
            }
        )
        tracemalloc.start()
        try:
            study.run_unit(0, Monitor())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(8000) < 1.1 * peak(4000)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": "lorenz69"}, "Did you mean 'lorenz96'"),
        ({"model": {"name": "lorenz96", "forcng": 8}}, "Did you mean 'forcing'"),
        ({"forecast_model": {"size": 20}}, "cannot change"),
        ({"burn_in": 300}, "leaves none"),
        ({"observations": {"index": [40]}}, "below 40"),
        ({"sweep": {"inflaton.prior": [1]}}, "Did you mean 'inflation'"),
        ({"sweep": {"method.alpha": [1]}}, "etkf, method.alpha=1"),
        ({"sweep": {"filters.3.inflation.prior": [1]}}, "not there"),
        ({"filters": [{"method": "letkf", "localization": None}]}, "needs localization"),
        ({"filters": [{"method": "optimal_pf"}]}, "noise_variance"),
        (
            {"filters": [{"method": "ekf", "localization": {"radius": 3}}]},
            "cannot use localization",
        ),
        ({"model": "qg3", "filters": [{"method": "4dvar"}]}, "derivative"),
        ({"kind": "twins"}, "Did you mean 'twin'"),
    ],
)
def test_faults_are_named_before_anything_runs(changes, words):
    with pytest.raises(dalib.InputError, match=words):
        study_of(L96 | changes).check()


PRIOR, R, Y = (
    Mixture(np.array([0.9, 0.1]), np.array([[0.0], [8.0]]), np.ones((2, 1, 1))),
    np.array([[3.0]]),
    np.array([1.5]),
)


def test_the_robustness_closed_forms_agree_with_quadrature():
    x = np.linspace(-15, 25, 40_001)
    exact = (0.9 * stats.norm.pdf(x) + 0.1 * stats.norm.pdf(x, 8)) * stats.norm.pdf(1.5, x, 3**0.5)
    exact /= np.trapezoid(exact, x)
    posterior = outliers.exact_posterior(PRIOR, R, Y)
    assert_allclose(posterior.density(x[:, None]), exact, atol=1e-10)
    assert outliers.third_moment(posterior) == pytest.approx(np.trapezoid(exact * x**3, x))
    for U in (None, np.eye(1)):
        limit = outliers.limit_of(PRIOR, R, Y, U)
        assert outliers.squared_distance(limit, posterior) == pytest.approx(
            np.trapezoid((limit.density(x[:, None]) - exact) ** 2, x)
        )


@pytest.mark.parametrize("choice", ["stochastic", "identity", "eakf", "turned"])
def test_the_limits_are_what_large_ensembles_give_in_the_real_filters(choice):
    prior, errors = outliers.Case(shift=[6, 3], share=0.2, P=[[1, 0.6], [0.6, 2]], R=[3, 1]).build()
    turned = np.array([[0.6, -0.8], [0.8, 0.6]])
    U = {
        "stochastic": None,
        "identity": np.eye(2),
        "eakf": outliers.eakf_rotation(prior.covariance, errors),
        "turned": turned,
    }[choice]
    rng, y = np.random.default_rng(0), np.array([1.0, -1.0])
    method = "enkf" if U is None else {"name": "left_sqrt", "U": U}
    members = dalib.analyse(prior.draw(200_000, rng), y, R=errors, method=method, seed=0).analysis
    limit = outliers.limit_of(prior, errors, y, U).draw(200_000, rng)
    for direction in ([1, 0], [0, 1], [1, -1]):
        assert stats.ks_2samp(members @ direction, limit @ direction).statistic < 0.008


def test_the_growth_fit_recovers_a_logistic_curve_and_two_regimes():
    times = np.arange(0, 70, 0.25)
    power = 0.22 / 0.35
    errors = 5 * (1 + (1e-6**-power - 1) * np.exp(-0.22 * times)) ** (-1 / power)
    (found,) = run(kind="error_growth", curves=[{"times": times, "errors": errors}], saturation=5)[
        "runs"
    ]
    assert (
        found["growth_rate"],
        found["logistic"]["a"],
        found["saturation_exponent"],
    ) == pytest.approx((0.35, 0.35, -0.22), rel=0.01)

    log_errors = [np.log(0.002)]
    for _ in range(2000):  # the dissertation's two lines for GFS
        log_errors.append(
            log_errors[-1]
            + 0.01 * max(-2.5 * (log_errors[-1] - np.log(0.021)), -0.17 * log_errors[-1])
        )
    curve = {"times": np.arange(2001) / 100, "errors": np.exp(log_errors)}
    fast, slow = run(kind="error_growth", curves=[curve], saturation=1)["runs"][0]["regimes"]
    assert (fast["exponent"], slow["exponent"]) == pytest.approx((-2.5, -0.17), rel=0.05)


def test_the_lyapunov_exponent_of_lorenz63():
    (found,) = run(kind="error_growth", model="lorenz63", pairs=200, duration=40, interval=0.25)[
        "runs"
    ]
    assert found["lyapunov_exponent"] == pytest.approx(0.9056, abs=0.02)  # Sprott (2003)


@pytest.mark.slow
def test_qg3_cycles_with_localization_on_the_sphere():
    own = {"method": "letkf", "localization": {"radius": 3000}, "inflation": {"prior": 1.2}}
    setting = {
        "model": {"name": "qg3", "dt": 0.1},
        "observations": {"every_steps": 3, "stride": 3, "std": {"psi": 1e6}},
    }
    filtered, free = run(
        **setting,
        ensemble_size=12,
        initial_std=6e6,
        cycles=8,
        burn_in=4,
        filters=[own, {"method": "free_run"}],
    )["runs"]
    assert filtered["rmse"] < 0.9 * free["rmse"]
    assert filtered["variables"] == ["psi 200 hPa", "psi 500 hPa", "psi 800 hPa"]


@pytest.mark.parametrize("name", ["bootstrap_pf", "optimal_pf", "weighted_enkf"])
def test_a_particle_filter_that_resamples_now_and_then_follows_the_kalman_filter(name):
    exact, particles = run(
        model={"name": "oscillators", "dt": 0.5, "coupling": 1.5},
        observations={"index": [0], "variance": 1},
        cycles=60,
        burn_in=20,
        ensemble_size=5000,
        filters=[{"method": "ekf"}, {"method": {"name": name, "resample_below": 0.5}}],
    )["runs"]
    assert 0 < particles["method_figures"]["resampled"]["share_nonzero"] < 1
    for score in ("analysis", "spread"):
        ours, kalman = (np.array(r["trace"][score])[:, 20:] for r in (particles, exact))
        assert np.abs(ours - kalman).mean() < 0.05 * exact["spread"]
