import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dalib
from dalib.ensembles.weights import Mixture, resample
from tests.support import reference
from tests.support.cases import small_request, warning_codes

X = np.linspace(-9, 9, 9001)


def bimodal(count, seed=0):
    rng = np.random.default_rng(seed)
    return (np.where(rng.random(count) < 0.3, -2, 2) + 0.5 * rng.standard_normal(count))[:, None]


def posterior_cdf(likelihood, width=0.5):
    mass = (0.3 * stats.norm.pdf(X, -2, width) + 0.7 * stats.norm.pdf(X, 2, width)) * likelihood
    return np.cumsum(mass) / mass.sum()


def distance(result, cdf):
    order = np.argsort(result.analysis[:, 0])
    weights = result.arrays.get("weights", np.full(len(order), 1 / len(order)))
    return np.abs(np.cumsum(weights[order]) - np.interp(result.analysis[order, 0], X, cdf)).max()


@pytest.mark.parametrize(
    "method",
    [
        *(
            {"name": "bootstrap_pf", "resampling": scheme}
            for scheme in ("residual", "systematic", "multinomial")
        ),
        {"name": "bootstrap_pf", "resample_below": 0},
        {"name": "bootstrap_pf", "jitter": 0.5},
        {"name": "gaussian_mixture", "bandwidth": 0.05},
        *({"name": name, "Q": 0.2, "resample_below": 0} for name in ("optimal_pf", "unscented_pf")),
        {"name": "weighted_enkf", "Q": 2.0},
        {"name": "max_entropy", "samples": bimodal(20_000, seed=5)},
    ],
    ids=lambda method: " ".join(str(value)[:12] for value in method.values()),
)
def test_convergence_to_the_exact_posterior_of_a_bimodal_prior(method):
    cdf = posterior_cdf(stats.norm.pdf(-0.5, X, 1.5), np.sqrt(0.25 + method.get("Q", 0)))
    few, many = (
        distance(dalib.analyse(bimodal(k), [-0.5], obs_std=1.5, method=method, seed=1), cdf)
        for k in (200, 50_000)
    )
    assert many < min(0.02, few)


def test_the_kalman_filter_does_not_converge_there():
    assert (
        distance(
            dalib.analyse(bimodal(50_000), [-0.5], obs_std=1.5),
            posterior_cdf(stats.norm.pdf(-0.5, X, 1.5)),
        )
        > 0.1
    )


@pytest.mark.parametrize(
    ("name", "k"), [("merging_pf", 50_000), ("gaussian_resampling_pf", 50_000), ("lnetf", 600)]
)
def test_moment_matching_filters_get_the_posteriors_mean_and_variance(name, k):
    mass = np.diff(posterior_cdf(stats.norm.pdf(-0.5, X, 1.5)), prepend=0)
    analysis = dalib.analyse(bimodal(k), [-0.5], obs_std=1.5, method=name, seed=1).analysis
    assert_allclose(
        [analysis.mean(), analysis.std()],
        [mass @ X, np.sqrt(mass @ X**2 - (mass @ X) ** 2)],
        atol=8 / k**0.5,
    )


def test_lnetf_weighs_each_point_by_its_tapered_likelihood():
    request = small_request(members=30)
    taper = reference.gaspari_cohn(np.abs(np.arange(16)[:, None] - request["obs_index"]), 5)
    weights = np.exp(
        -2
        * (request["observations"] - request["background"][:, request["obs_index"]]) ** 2
        @ taper.T
    )
    weights /= weights.sum(axis=0)
    mean = (weights * request["background"]).sum(axis=0)
    result = dalib.analyse(**request, method="lnetf", localization={"radius": 5})
    assert_allclose(result.analysis.mean(0), mean)
    assert_allclose(
        result.analysis.var(0), (weights * (request["background"] - mean) ** 2).sum(axis=0)
    )
    figures = result.diagnostics["method"]
    assert_allclose(figures["largest_weight"], weights.max())
    assert_allclose(figures["effective_sample_size"], np.mean(1 / (weights**2).sum(axis=0)))


@pytest.mark.parametrize(
    ("options", "likelihood"),
    [
        (
            {"obs_error": "huber"},
            np.exp(-np.where(np.abs(1 - X) < 1.5, (1 - X) ** 2 / 2, 1.5 * np.abs(1 - X) - 1.125)),
        ),
        (
            {"obs_error": {"name": "gaussian_flat", "probability": 0.5}},
            0.5 * stats.norm.pdf(1 - X) + 0.05,
        ),
        ({"obs_operator": "square"}, stats.norm.pdf(1, X**2)),
        (
            {"obs_operator": "exp", "obs_error": "lognormal"},
            stats.norm.pdf(-np.log(2) / 2, -X, np.log(2) ** 0.5),
        ),
    ],
)
def test_error_laws_and_operators_as_likelihoods(options, likelihood):
    result = dalib.analyse(
        bimodal(100_000), [1], R=1, method={"name": "bootstrap_pf", "resample_below": 0}, **options
    )
    assert distance(result, posterior_cdf(likelihood)) < 0.02


def test_the_unscented_proposal_is_exact_for_a_nonlinear_operator():
    method = {"name": "unscented_pf", "Q": 0.2, "resample_below": 0}
    result = dalib.analyse(bimodal(50_000), [3], R=1, obs_operator="square", method=method, seed=0)
    assert distance(result, posterior_cdf(stats.norm.pdf(3, X**2), 0.45**0.5)) < 0.02


@pytest.mark.parametrize("name", ["optimal_pf", "weighted_enkf"])
def test_cycling_with_weights_converges_to_the_kalman_filter(name):
    rng, M, Q, H = (
        np.random.default_rng(0),
        np.array([[0.9, 0.3], [-0.2, 0.8]]),
        np.array([[0.5, 0.1], [0.1, 0.4]]),
        np.array([[1.0, 0.5]]),
    )
    members, log_weights, mean, P = rng.standard_normal((100_000, 2)), None, np.zeros(2), np.eye(2)
    for cycle, y in enumerate([0.7, -0.4, 1.1]):
        method = {"name": name, "Q": Q, "resample_below": 0}
        result = dalib.analyse(
            members @ M.T, [y], H=H, R=1.5, method=method, log_weights=log_weights, seed=cycle
        )
        members, log_weights = result.analysis, result.log_weights
        mean, P = M @ mean, M @ P @ M.T + Q
        K = P @ H.T / (H @ P @ H.T + 1.5)
        mean, P = mean + K @ (y - H @ mean), P - K @ H @ P
    assert result.weights.std() > 0
    assert_allclose(result.analysis_mean, mean, atol=0.03)
    assert_allclose(np.cov(members.T, aweights=result.weights), P, atol=0.04)
    assert_allclose(result.analysis_spread**2, np.diag(np.cov(members.T, aweights=result.weights)))


def test_weights_live_as_logarithms_and_a_collapse_draws_a_warning():
    members, method = [[0.0], [100.0]], {"name": "bootstrap_pf", "resample_below": 0}
    first = dalib.analyse(members, [0], R=1, method=method)
    assert first.weights.tolist() == [1, 0]
    assert first.diagnostics["method"] == {
        "effective_sample_size": 1,
        "largest_weight": 1,
        "resampled": False,
    }
    assert "weight_collapse" in warning_codes(first.diagnostics)
    assert_allclose(
        dalib.analyse(members, [100], R=1, method=method, log_weights=first.log_weights).weights,
        0.5,
    )


def test_weighted_scores_equal_those_of_repeated_members():
    members, counts = np.random.default_rng(0).standard_normal((4, 3)), np.array([1, 3, 2, 1])
    request = {"observations": [], "R": 1, "truth": np.zeros(3), "method": "bootstrap_pf"}
    weighted, repeated = (
        dalib.analyse(members, weights=counts, **request),
        dalib.analyse(members.repeat(counts, 0), **request),
    )
    for name in ("background_rmse", "background_crps", "analysis_crps"):
        assert weighted.diagnostics[name] == pytest.approx(repeated.diagnostics[name])


@pytest.mark.parametrize("scheme", ["residual", "systematic", "multinomial"])
def test_resampling_is_unbiased(scheme):
    rng, weights = np.random.default_rng(0), np.array([0.05, 0, 0.5, 0.2, 0.25])
    counts = np.mean(
        [np.bincount(resample(weights, scheme, rng), minlength=5) for _ in range(4000)], axis=0
    )
    assert_allclose(counts, 5 * weights, atol=0.06)


@pytest.mark.parametrize(
    "name",
    [
        "bootstrap_pf",
        "merging_pf",
        "gaussian_resampling_pf",
        "gaussian_mixture",
        "optimal_pf",
        "weighted_enkf",
        "unscented_pf",
    ],
)
@pytest.mark.ci
def test_memory_is_linear_in_the_particles(name):
    members = np.random.default_rng(0).standard_normal((100_000, 3))
    method = {"name": name} | (
        {"Q": 1} if name in ("optimal_pf", "weighted_enkf", "unscented_pf") else {}
    )
    dalib.analyse(members[:10], [0, 0, 0], R=1, method=method)
    tracemalloc.start()
    try:
        dalib.analyse(members, [0, 0, 0], R=1, method=method)
        assert tracemalloc.get_traced_memory()[1] < 40 * members.nbytes
    finally:
        tracemalloc.stop()


def test_max_entropy_with_one_component_is_the_kalman_update():
    rng = np.random.default_rng(0)
    background, y, R = rng.standard_normal((12, 3)), rng.standard_normal(3), np.diag([0.5, 1, 2])
    result = dalib.analyse(
        background,
        y,
        R=R,
        method={
            "name": "max_entropy",
            "samples": 3 + 4 * rng.standard_normal((50, 3)),
            "components": 1,
        },
    )
    mean, P = reference.kalman(background, y, np.eye(3), R)
    assert_allclose(result.analysis_mean, mean, atol=1e-7)
    assert_allclose(np.cov(result.analysis.T), P, atol=1e-7)


def test_max_entropy_bears_a_light_component_far_from_the_ensemble(data):
    """The mean is the one that comes with the data."""
    cycle = np.load(data / "max_entropy_lorenz63.npz")
    climate = {key: cycle[key].tolist() for key in ("weights", "means", "covariances")}
    method = {"name": "max_entropy", "climate": climate}
    result = dalib.analyse(cycle["members"], cycle["y"], R=2, method=method)
    assert_allclose(result.analysis_mean, [-11.070, 4.202, 42.394], atol=5e-4)


def test_a_fitted_mixture_finds_its_components():
    fitted = Mixture.fit(bimodal(20_000), 2)
    order = np.argsort(fitted.means[:, 0])
    assert_allclose(
        [fitted.weights[order], fitted.means[order, 0], fitted.covariances[order, 0, 0]],
        [[0.3, 0.7], [-2, 2], [0.25, 0.25]],
        atol=0.02,
    )


def test_members_drawn_with_the_requests_own_seed_are_independent_of_the_filters_noise():
    members = np.random.default_rng(7).standard_normal((20_000, 1))
    result = dalib.analyse(members, [0], R=1, method="enkf", seed=7)
    assert_allclose(result.analysis_spread**2, 0.5, rtol=0.05)
