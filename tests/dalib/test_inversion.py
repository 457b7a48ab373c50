import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.sparse import csr_array

import dalib
from dalib.core.limits import Limits
from dalib.tools.inversion import Inversion
from tests.support.cases import covariance, warning_codes

PRIORS = [
    {"name": "gaussian", "mean": 0.5, "variance": 0.3},
    {"name": "exponential", "mean": 0.5},
    {"name": "poisson", "mean": 0.5, "unit": 0.4},
    {"name": "bernoulli", "mass": 2, "probability": 0.2},
    {"name": "bounded", "lower": 0, "upper": 1.5},
]
every_prior = pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior["name"])


def problem(p=6, n=15):
    rng = np.random.default_rng(0)
    H, x = rng.random((p, n)), rng.uniform(0.05, 1.4, n)
    return H, H @ x + 0.1 * rng.standard_normal(p), x


@pytest.mark.parametrize("estimator", ["mem", "map"])
def test_gaussian_priors_give_the_best_linear_estimate_and_its_score(estimator):
    (H, y, x), rng = problem(), np.random.default_rng(1)
    B, R = covariance(rng, 15), 0.01 * covariance(rng, 6)
    result = dalib.invert(
        H,
        y,
        R=R,
        prior={"name": "gaussian", "mean": 1, "variance": B},
        estimator=estimator,
        truth=x,
    )
    best = 1 + B @ H.T @ np.linalg.solve(H @ B @ H.T + R, y - H.sum(axis=1))
    assert_allclose(result.estimate, best)
    precision = np.linalg.inv(B) + H.T @ np.linalg.solve(R, H)
    assert_allclose(result.variance, np.diag(np.linalg.inv(precision)))

    def norm(dx, dv):
        return dx @ np.linalg.solve(B, dx) + dv @ np.linalg.solve(R, dv)

    assert result.diagnostics["rho"] == pytest.approx(
        1 - norm(x - best, H @ (best - x)) / norm(x - 1, y - H @ x)
    )


@every_prior
@pytest.mark.parametrize(
    "errors",
    [{"obs_std": 0.1}, {"error_bounds": {"lower": -0.3, "upper": 0.3}}],
    ids=["gaussian", "bounded"],
)
def test_costs_agree_and_sensitivities_match_finite_differences(prior, errors):
    H, y, x = problem()
    result = dalib.invert(H, y, prior=prior, truth=x, **errors)
    assert result.diagnostics["primal_cost"] == pytest.approx(
        result.diagnostics["dual_cost"], rel=1e-7
    )
    assert 0 < result.diagnostics["rho"] < 1
    assert_allclose(H @ result.estimate + result.residual, y)
    for i, step in enumerate(1e-4 * np.eye(6)):
        above, below = (
            dalib.invert(H, y + sign * step, prior=prior, **errors).diagnostics for sign in (1, -1)
        )
        for cost, slope in (
            ("primal_cost", result.sensitivity),
            ("prior_cost", result.signal_sensitivity),
        ):
            assert slope[i] == pytest.approx((above[cost] - below[cost]) / 2e-4, rel=1e-3, abs=1e-4)


CURVATURES = {  # of each prior's cost, from its closed form
    "gaussian": lambda x: 0 * x + 1 / 0.3,
    "exponential": lambda x: x**-2,
    "poisson": lambda x: 1 / (0.4 * x),
    "bernoulli": lambda x: 1 / (x * (2 - x)),
}


@pytest.mark.parametrize("as_given", [np.array, csr_array])
@pytest.mark.parametrize("prior", PRIORS[:4], ids=lambda prior: prior["name"])
def test_the_variance_inverts_the_hessian_of_the_primal_cost(prior, as_given, monkeypatch):
    monkeypatch.setattr("dalib.tools.inversion._PANEL", 20)
    H, y, _ = problem()
    H[H < 0.4], H[:, 7], y[2] = 0, 0, np.nan
    result = dalib.invert(as_given(H), y, obs_std=0.1, prior=prior, shape=[3, 5])
    H, curvature = np.delete(H, 2, axis=0), CURVATURES[prior["name"]](result.estimate.ravel())
    expected = np.diag(np.linalg.inv(np.diag(curvature) + H.T @ H / 0.01))
    assert_allclose(result.variance, expected.reshape(3, 5), rtol=1e-7)


def test_a_sparse_h_takes_the_memory_of_its_entries():
    H = csr_array((np.ones(1000), (np.arange(1000), 500 * np.arange(1000))), (1000, 500_000))
    request = {"H": H, "observations": np.ones(1000), "R": 0.3, "prior": PRIORS[0]}
    result = Inversion.read(request).run(Limits(max_job_memory=10**8))
    assert_allclose(result.variance[:2], [0.15, 0.3])


def test_a_cost_with_corners_has_no_variance():
    H, y, _ = problem()
    assert "variance" not in dalib.invert(H, y, obs_std=1, prior=PRIORS[1], estimator="map").arrays


@pytest.mark.parametrize(
    ("prior", "support", "density"),
    [
        (PRIORS[1], (x := np.arange(0.0005, 60, 0.001)), np.exp(-2 * x)),
        (PRIORS[2], 0.4 * np.arange(60), np.cumprod([1, *(1.25 / np.arange(1, 60))])),
        (PRIORS[3], np.array([0, 2]), np.array([0.8, 0.2])),
        (PRIORS[4], np.arange(0.00005, 1.5, 0.0001), 1),
    ],
    ids=lambda value: value["name"] if isinstance(value, dict) else "",
)
def test_the_estimate_is_the_mean_of_the_tilted_prior(prior, support, density):
    H, y, _ = problem()
    result = dalib.invert(H, y, obs_std=0.1, prior=prior)
    tilted = density * np.exp(np.outer(result.sensitivity @ H, support))
    assert_allclose(result.estimate, tilted @ support / tilted.sum(axis=1), rtol=1e-4)


def test_map_estimates_match_general_solvers():
    H, y, _ = problem(12, 8)
    found = dalib.invert(H, y, obs_std=0.1, prior=PRIORS[1], estimator="map")
    best = minimize(
        lambda x: 2 * x.sum() + 50 * np.sum((y - H @ x) ** 2),
        np.ones(8),
        bounds=[(0, None)] * 8,
        tol=1e-14,
    )
    assert_allclose(found.estimate, best.x, atol=1e-4)
    assert found.diagnostics["dual_cost"] == pytest.approx(best.fun, rel=1e-6)
    boxed = dalib.invert(
        H, y, obs_std=0.1, prior={"name": "bounded", "lower": 0.3, "upper": 1}, estimator="map"
    )
    assert_allclose(boxed.estimate, lsq_linear(H, y, (0.3, 1), tol=1e-14).x, atol=1e-5)
    linear = dalib.invert(
        H, y, error_bounds={"lower": -0.3, "upper": 0.3}, prior=PRIORS[1], estimator="map"
    )
    assert linear.diagnostics["primal_cost"] == pytest.approx(
        linprog(np.full(8, 2), np.vstack([H, -H]), np.append(y + 0.3, 0.3 - y)).fun, rel=1e-5
    )


def test_sparse_h_missing_observations_and_shape():
    H, y, _ = problem()
    result = dalib.invert(
        csr_array(H),
        np.where(np.arange(6) == 2, np.nan, y),
        obs_std=0.1,
        prior=PRIORS[1],
        shape=[3, 5],
    )
    assert_allclose(
        result.estimate.ravel(),
        dalib.invert(np.delete(H, 2, 0), np.delete(y, 2), obs_std=0.1, prior=PRIORS[1]).estimate,
    )
    assert np.isnan(result.sensitivity[2])
    assert warning_codes(result.diagnostics) == {"missing_observations"}


@every_prior
def test_bounds_that_rule_the_observations_out_give_an_error(prior):
    with pytest.raises(dalib.DalibError):
        dalib.invert(
            [[1, 1], [1, 1]], [1, 2], error_bounds={"lower": -0.1, "upper": 0.1}, prior=prior
        )


def test_a_discrete_prior_has_no_map():
    with pytest.raises(dalib.UnsupportedError, match="discrete"):
        dalib.invert([[1]], [1], R=1, prior=PRIORS[3], estimator="map")


def test_only_observations_with_a_value_count_against_the_limit_on_memory(monkeypatch):
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "100MB")
    H, y = np.ones((10_000, 1)), np.full(10_000, np.nan)
    request = {"R": 1, "prior": {"name": "gaussian", "variance": 1}}
    y[:3] = 2
    assert_allclose(dalib.invert(H, y, **request).estimate, [1.5])
    with pytest.raises(dalib.InputError) as raised:
        dalib.invert(H, np.ones(10_000), **request)
    assert raised.value.code == "max_job_memory"
