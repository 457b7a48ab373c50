"""The compiled kernels against the same methods' equations in NumPy, which LAPACK solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.pipeline import Request
from dalib.solvers.domains import Local
from tests.support.needs import first_or_slow
from tests.support.reference import gaspari_cohn

LIMITED = {"name": "vlkf", "climate_mean": 0.2, "climate_variance": 0.4}
SIZES = [(2, 1), (3, 2), (9, 1), (20, 7), (41, 1), (64, 5)]  # members, and values at each place


def problem(k, depth, **options):
    rng = np.random.default_rng(k)
    index = rng.choice(45 * depth, 90)
    y = rng.standard_normal(90) + 8 * (rng.random(90) < 0.1)
    return {
        "background": rng.standard_normal((k, 45 * depth)),
        "observations": y,
        "obs_index": index,
        "obs_std": rng.uniform(0.5, 1, 90),
        "state_coords": np.tile(np.append(np.arange(44.0), 99), depth),
        "localization": {"radius": 15},
        "seed": 1,
    } | options


def assert_as_in_numpy(request, monkeypatch, decomposed=0):
    compiled = dalib.analyse(**request)
    assert compiled.diagnostics["method"].get("n_decomposed", 0) == decomposed

    def by_rule(self, X, obs, equations):
        self.solve(X, obs, equations.rule)
        return {}

    monkeypatch.setattr(Local, "update", by_rule)
    plain = dalib.analyse(**request)
    assert_allclose(compiled.analysis, plain.analysis, atol=2e-8, rtol=0)
    assert compiled.diagnostics["dfs"] == pytest.approx(plain.diagnostics["dfs"])
    assert plain.diagnostics["method"].items() <= compiled.diagnostics["method"].items()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("method", ["letkf", "nongaussian_etkf", "denkf", "enkf", "enkf_n"])
@pytest.mark.parametrize("accuracy", [{}, {"obs_std": 0.03}])
def test_kalman_filters(size, method, accuracy, monkeypatch):
    request = problem(*size, method=method, **accuracy)
    if accuracy:  # which must then agree with each other
        request["observations"] = request["background"][0, request["obs_index"]]
    assert_as_in_numpy(request, monkeypatch)


@pytest.mark.parametrize("size", first_or_slow(SIZES[1:5]))
@pytest.mark.parametrize("method", ["letkf", "denkf", "nongaussian_etkf", "enkf_n"])
@pytest.mark.parametrize("law", ["huber", "gaussian_flat"])
def test_robust_laws(size, method, law, monkeypatch):
    assert_as_in_numpy(problem(*size, method=method, obs_error=law), monkeypatch)


@pytest.mark.parametrize("size", SIZES)
def test_the_limit_on_the_variance(size, monkeypatch):
    method = LIMITED | {"pseudo_index": list(range(0, 45 * size[1], 2))}
    assert_as_in_numpy(problem(*size, method=method, obs_std=3), monkeypatch)


@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize("rank", [1, 2, 7])
def test_the_leading_eigenvectors(size, rank, monkeypatch):
    """The last place is alone. Where its values are too few to cut any, an SVD has to see that."""
    (k, depth), request = size, problem(*size, method={"name": "lekf", "rank": rank})
    is_observed = (request["obs_index"] % 45 == 44).any()
    assert_as_in_numpy(request, monkeypatch, depth * is_observed * (depth <= rank < k - 1))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("std", [0.3, 5])
def test_the_lnetf_has_the_root_of_the_weighted_covariance(size, std):
    request = problem(*size, method={"name": "lnetf", "rotate": False}, obs_std=std)
    members, index, place = request["background"], request["obs_index"], request["state_coords"]
    costs = ((request["observations"] - members[:, index]) / std) ** 2 / 2
    analysis = dalib.analyse(**request).analysis
    for j, x in enumerate(members.T):
        if (taper := gaspari_cohn(np.abs(place[index] - place[j]), 15)).any():
            w = np.exp((costs @ taper).min() - costs @ taper)
            w /= w.sum()
            U, roots, _ = np.linalg.svd((np.eye(len(w)) - w[:, None]) * np.sqrt(w))
            x = w @ x + len(w) ** 0.5 * (U * roots) @ U.T @ x
        assert_allclose(analysis[:, j], x, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "denkf"},
        {"method": "enkf_n"},
        {"method": "letkf", "obs_std": np.logspace(-2, 1, 90)},
        {"method": "letkf", "obs_error": "gaussian_flat"},
    ],
)
@pytest.mark.parametrize("size", [(20, 7), (41, 1)])
def test_a_site_does_not_depend_on_those_in_the_other_lanes(size, options):
    request = Request.read(problem(*size, **options))
    assert_array_equal(request.run(size[0] * size[1] * 5).analysis, request.run().analysis)
