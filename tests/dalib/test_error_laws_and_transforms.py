import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from scipy.special import huber

import dalib
from tests.support import reference
from tests.support.cases import small_request, warning_codes

FLOOR = 0.01 * np.sqrt(2 * np.pi) / (0.99 * 10)
COSTS = {
    "huber": lambda v: huber(1.5, v),
    "gaussian_flat": lambda v: -np.log(FLOOR + np.exp(-v * v / 2)),
}


@pytest.mark.parametrize("law", COSTS)
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("local", [False, True])
def test_robust_laws_match_a_general_minimiser(law, alpha, local):
    request = small_request()
    request["observations"][2] += 9
    mean, index = request["background"].mean(0), request["obs_index"]
    X, taper = (
        request["background"] - mean,
        reference.gaspari_cohn(np.abs(index - 6), 9) if local else 1,
    )

    def cost(w):
        r, v = np.sqrt(w @ w + 1e-30), (request["observations"] - (mean + w @ X)[index]) / 0.5
        return 5.5 * r**2 / (1 + alpha * r) + np.sum(taper * COSTS[law](v))

    best = mean + minimize(cost, np.zeros(12), tol=1e-12).x @ X
    method = {"name": "nongaussian_etkf", "alpha": alpha} if alpha else "etkf"
    result = dalib.analyse(
        **request, method=method, obs_error=law, localization={"radius": 9} if local else None
    )
    assert_allclose(
        result.analysis_mean[[6] if local else ...], best[[6] if local else ...], atol=1e-4
    )
    v = (request["observations"][2] - best[6]) / 0.5
    assert result.obs_weight[2] == pytest.approx(
        (COSTS[law](v + 1e-5) - COSTS[law](v - 1e-5)) / 2e-5 / v, abs=1e-4
    )


def quadrature(x, density):
    mass = density / density.sum()
    return mass @ x, np.sqrt(mass @ x**2 - (mass @ x) ** 2)


@pytest.mark.parametrize("unbiased", ["mean", "median"])
def test_log_anamorphosis_gives_the_exact_lognormal_posterior(unbiased):
    logs = np.random.default_rng(0).standard_normal((25, 1)) * 0.6 + 1
    result = dalib.analyse(
        np.exp(logs),
        [5.0],
        R=0.09,
        anamorphosis="log",
        obs_error={"name": "lognormal", "unbiased": unbiased},
    )
    sigmas = np.linspace(0.2, 0.4, 200_001)  # find the factor's law from its stated moments
    laws = stats.lognorm(sigmas, scale=np.exp(-(sigmas**2) / 2 * (unbiased == "mean")))
    sigma = sigmas[np.abs(laws.var() - 0.09).argmin()]
    factor, z = (
        stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2 * (unbiased == "mean"))),
        np.linspace(-4, 6, 20_001),
    )
    posterior = (
        stats.norm.pdf(z, logs.mean(), logs.std(ddof=1)) * factor.pdf(5 / np.exp(z)) / np.exp(z)
    )
    assert_allclose(
        [np.log(result.analysis).mean(), np.log(result.analysis).std(ddof=1)],
        quadrature(z, posterior),
        atol=1e-5,
    )


@pytest.mark.parametrize(("y", "std"), [(5, 0.3), (40, 0.01), (-0.5, 0.5), (3, 50)])
def test_gaussian_observations_of_a_log_variable_give_the_posteriors_moments(y, std):
    logs = np.random.default_rng(0).standard_normal((25, 1)) * 0.6 + 1
    result = dalib.analyse(np.exp(logs), [y], obs_std=std, anamorphosis="log")
    z = np.linspace(-5, 7, 2_000_001)
    cost = stats.norm.logpdf(z, logs.mean(), logs.std(ddof=1)) + stats.norm.logpdf(
        y, np.exp(z), std
    )
    expected = quadrature(z, np.exp(cost - cost.max()))
    assert_allclose(
        [np.log(result.analysis).mean(), np.log(result.analysis).std(ddof=1)], expected, rtol=2e-3
    )


CLIMATE = np.random.default_rng(1).gamma(2, 2.5, 3000)
TRANSFORMS = [
    "log",
    "logit",
    "empirical",
    {"name": "empirical", "hermite": 5},
    {"name": "empirical", "climate": CLIMATE},
    {"name": "empirical", "climate": CLIMATE, "hermite": 12},
    {
        "name": "empirical",
        "climate": CLIMATE,
        "climate_covariate": CLIMATE + np.sin(np.arange(3000)),
    },
]


@pytest.mark.parametrize(
    "transform", TRANSFORMS, ids=lambda t: t if isinstance(t, str) else " ".join(t)
)
def test_transforms_invert_spare_flat_values_and_follow_the_observations(transform):
    request = small_request(members=30) | {
        "anamorphosis": transform,
        "bounds": {"lower": 0, "upper": 40},
    }
    request["background"][:, [3, 4]] = 4.1
    assert_allclose(
        dalib.analyse(**request | {"R": 1e14}).analysis, request["background"], atol=1e-4
    )
    result = dalib.analyse(
        **request | {"R": 1e-4}, localization={"radius": 2}, inflation={"prior": 1.3}
    )
    assert (result.analysis[:, [3, 4]] == 4.1).all()
    assert np.abs(np.delete(result.residual, 1)).max() < 0.02


def test_empirical_anamorphosis_finds_the_transform_of_a_skewed_prior():
    law, x = stats.gamma(1.5), np.linspace(1e-4, 20, 40_001)
    members = law.ppf((np.arange(5000) + 0.5) / 5000)[:, None]
    expected = quadrature(stats.norm.ppf(law.cdf(x)), law.pdf(x) * stats.norm.pdf(1, x, 0.7))
    result = dalib.analyse(members, [1], obs_std=0.7, anamorphosis="empirical")
    z = stats.norm.ppf(law.cdf(result.analysis))
    assert_allclose([z.mean(), z.std()], expected, atol=0.01)


def test_the_covariate_picks_the_map():
    """With a wet climate's ten times wider map, inflation acts the same in relative terms."""
    rng = np.random.default_rng(0)
    dry = rng.lognormal(0, 0.5, 1000)
    transform = {
        "name": "empirical",
        "climate": np.append(dry, 10 * dry),
        "climate_covariate": np.repeat([0, 1], 1000),
        "bins": 2,
        "covariate": "t",
    }
    q = rng.lognormal(0, 0.2, (10, 1))
    result = dalib.analyse(
        np.hstack([q, 10 * q, 0 * q, 0 * q + 1]),
        [],
        R=1,
        variable_names=["q", "t"],
        state_variable=[0, 0, 1, 1],
        anamorphosis={"q": transform},
        inflation={"prior": 3},
    )
    assert_allclose(result.analysis[:, 1], 10 * result.analysis[:, 0])
    assert result.analysis[:, 0].std() > 1.5 * q.std()


@pytest.mark.parametrize("y", [0.5, 0.99, 1.3])
def test_members_tied_at_a_bound(y):
    members = np.array([[0.8], [0.9], [1], [1]])
    analysis = dalib.analyse(
        members, [y], obs_std=0.05, anamorphosis="empirical", bounds={"lower": 0, "upper": 1}
    ).analysis
    assert ((analysis >= 0) & (analysis <= 1)).all()
    assert np.sign(analysis.mean() - members.mean()) == np.sign(y - members.mean())


@pytest.mark.parametrize(
    ("options", "way_out", "mended"),
    [
        (
            {"bounds": {"q": {"lower": 0}}},
            "clip_background",
            {"bounds": {"q": {"lower": 0, "clip_background": True}}},
        ),
        (
            {"anamorphosis": {"q": "log"}},
            "offset",
            {"anamorphosis": {"q": {"name": "log", "offset": 0.001}}},
        ),
    ],
)
def test_a_slightly_negative_member_names_the_variable_and_the_way_out(options, way_out, mended):
    request = {"R": 1, "obs_index": [0], "variable_names": ["t", "q"], "state_variable": [0, 1]}
    members = [[-5, 0.002], [-6, -0.0003], [-4, 0.001]]
    with pytest.raises(dalib.InputError, match=rf"'q' is -0.0003.*{way_out}"):
        dalib.analyse(members, [-5], **request, **options)
    assert np.isfinite(dalib.analyse(members, [-5], **request, **mended).analysis).all()


def test_bounds_alone_clip_and_say_so():
    members = np.array([[0.1, 7], [0.5, 8], [0.9, 9.5]])
    plain = dalib.analyse(members, [-1], obs_index=[0], R=0.1).analysis
    result = dalib.analyse(members, [-1], obs_index=[0], R=0.1, bounds={"lower": 0})
    assert_array_equal(result.analysis, np.maximum(plain, 0))
    assert result.diagnostics["method"]["n_clipped"] == (plain < 0).sum() > 0
    assert "clipped" in warning_codes(result.diagnostics)
    assert_allclose(result.analysis_mean, result.analysis.mean(0))


@pytest.mark.parametrize("limit", [1.0, -2.2], ids=["mostly inside", "mostly outside"])
def test_truncated_gaussian_matches_rejection_sampling(limit):
    rng = np.random.default_rng(0)
    background = np.clip(
        rng.standard_normal((4000, 3)) @ [[1, 0.6, 0], [0, 0.8, 0.5], [0, 0, 1]], None, [9, 9, 1.5]
    )
    mean, P = reference.kalman(background, np.array([0.5]), np.eye(3)[:1], np.eye(1))
    draws = rng.multivariate_normal(mean, P, 1_500_000)
    inside = draws[(draws[:, 0] + draws[:, 1] <= limit) & (draws[:, 2] <= 1.5)]
    method = {"name": "truncated_gaussian", "A": [[1, 1, 0]], "b": [limit]}
    names = {
        "variable_names": ["a", "b"],
        "state_variable": [0, 0, 1],
        "bounds": {"b": {"upper": 1.5}},
    }
    result = dalib.analyse(background, [0.5], obs_index=[0], R=1, method=method, seed=0, **names)
    assert (result.analysis[:, :2].sum(axis=1) < limit).all()
    assert result.diagnostics["method"]["n_clipped"] == 0
    for column in range(3):
        assert stats.ks_2samp(result.analysis[:, column], inside[:, column]).pvalue > 1e-3


def test_truncated_gaussian_far_in_the_tail_and_where_nothing_fits():
    members = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    request = {
        "R": 1e12,
        "seed": 0,
        "method": {"name": "truncated_gaussian", "A": [[-1]], "b": [-12]},
    }
    assert dalib.analyse(members, [0], **request).analysis.mean() == pytest.approx(
        stats.truncnorm(12, np.inf).mean(), abs=0.01
    )
    request["method"] |= {"A": [[-1], [1]], "b": [-1, 0]}
    with pytest.raises(dalib.InputError, match="No state"):
        dalib.analyse(members, [0], **request)
