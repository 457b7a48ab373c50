"""Each Kalman method against its textbook form, in state space."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.optimize import minimize

import dalib
from tests.support import reference
from tests.support.cases import covariance, small_request, warning_codes

seeds = st.integers(0, 2**32)
POINTS = np.arange(16.0)[:, None]
TAPER = reference.gaspari_cohn(reference.distances(POINTS, POINTS), 6)


def parts(request):
    background = request["background"]
    return (
        background.mean(0),
        np.cov(background.T),
        np.eye(16)[request["obs_index"]],
        request["observations"],
    )


def anomalies(members):
    return members - members.mean(0)


@given(
    seeds,
    st.sampled_from([4, 12, 40]),
    st.sampled_from(["scalar", "vector", "matrix"]),
    st.floats(0.01, 3),
)
def test_vlkf_holds_the_unobserved_covariance_to_the_climate(seed, k, form, scale):
    request, rng = small_request(seed, members=k), np.random.default_rng(seed)
    climate = (
        scale
        * {
            "scalar": np.eye(16),
            "vector": np.diag(rng.uniform(0.5, 2, 16)),
            "matrix": covariance(rng, 16),
        }[form]
    )
    given_as = {"scalar": scale, "vector": np.diag(climate), "matrix": climate}[form]
    result = dalib.analyse(
        **request, method={"name": "vlkf", "climate_mean": 5.5, "climate_variance": given_as}
    )
    etkf, free = (
        dalib.analyse(**request).analysis,
        np.setdiff1d(np.arange(16), request["obs_index"]),
    )
    whiten = np.linalg.inv(np.linalg.cholesky(climate[np.ix_(free, free)]))
    before, after = (
        np.linalg.eigvalsh(np.cov(whiten @ members[:, free].T))
        for members in (etkf, result.analysis)
    )
    assert_allclose(after, np.minimum(before, 1), atol=1e-9)
    assert result.diagnostics["method"]["limited_directions"] == (before > 1).sum()
    if before.max() <= 1:
        assert result.analysis.tobytes() == etkf.tobytes()


@pytest.mark.parametrize("pseudo_H", [None, [[0, 0, 1, 1, 1], [1, 0, -2, 0, 0], [0, 0.1, 0, 0, 0]]])
def test_vlkf_is_the_kalman_filter_with_the_papers_pseudo_observations(pseudo_H):
    rng = np.random.default_rng(0)
    background, y = (
        2 * rng.standard_normal((30, 5)) @ rng.standard_normal((5, 5)),
        np.array([1.0, 2.0]),
    )
    mean, P = reference.kalman(background, y, np.eye(5)[:2], np.eye(2))
    h = np.array(pseudo_H or np.eye(5)[2:])
    values, vectors = np.linalg.eigh(np.eye(3) / 3 - np.linalg.inv(h @ P @ h.T))
    assert values.min() < 0 < values.max()
    precision = vectors @ np.diag(np.maximum(values, 0)) @ vectors.T
    limited = np.linalg.inv(np.linalg.inv(P) + h.T @ precision @ h)
    result = dalib.analyse(
        background,
        y,
        obs_index=[0, 1],
        R=1,
        method={"name": "vlkf", "climate_mean": 4, "climate_variance": 3, "pseudo_H": pseudo_H},
    )
    assert_allclose(result.analysis_mean, mean + limited @ h.T @ precision @ (4 - h @ mean))
    assert_allclose(np.cov(result.analysis.T), limited, atol=1e-10)


@pytest.mark.parametrize(
    ("own", "more", "cause"),
    [
        ({"pseudo_H": [[1, 1]]}, {}, "needs the state's 3 values"),
        ({"pseudo_H": []}, {}, "needs the state's 3 values"),
        ({"pseudo_H": [[1, 1, 0], [1]]}, {}, "pseudo_H"),
        ({"pseudo_H": [[0, 1, 1]]}, {}, "that the background lacks"),
        ({"pseudo_index": [1]}, {}, "not both"),
        ({"climate_mean": None}, {}, "climate_mean and climate_variance of its rows"),
        ({"climate_variance": [1, 1, 1]}, {}, "climate_variance"),
        ({}, {"localization": {"radius": 2}}, "cannot be localized"),
    ],
)
def test_a_pseudo_operator_that_does_not_fit_is_refused(own, more, cause):
    method = {"name": "vlkf", "climate_mean": 0, "climate_variance": 1, "pseudo_H": [[1, 1, 0]]}
    members = [[0, 1, 2], [1, 3, np.nan], [2, 0, 1]]
    with pytest.raises(dalib.DalibError, match=cause):
        dalib.analyse(members, [1], obs_index=[0], R=1, method=method | own, **more)


def test_local_vlkf_limits_points_that_no_observation_reaches():
    request = small_request() | {"obs_index": [0], "observations": [5]}
    method = {"name": "vlkf", "climate_mean": 5, "climate_variance": 0.2}
    assert (
        dalib.analyse(**request, method=method, localization={"radius": 3}).analysis_spread[1:] ** 2
        <= 0.2 + 1e-12
    ).all()
    everything = dalib.analyse(
        **request, method=method, localization={"radius": 20, "taper": "boxcar"}
    )
    assert_allclose(
        everything.analysis, dalib.analyse(**request, method=method).analysis, atol=1e-10
    )


@pytest.mark.parametrize("kind", ["plain", "centred", "exact", "decorrelated"])
def test_enkf_perturbations_have_the_promised_moments(kind):
    rng = np.random.default_rng(0)
    background, y, R = rng.standard_normal((15, 3)), np.ones(3), covariance(rng, 3)
    analysis = dalib.analyse(
        background, y, R=R, method={"name": "enkf", "perturbations": kind}, seed=2
    ).analysis
    P = np.cov(background.T)
    noise = (analysis - background) @ np.linalg.inv(P @ np.linalg.inv(P + R)).T - (y - background)
    found = [
        np.allclose(noise.mean(0), 0),
        np.allclose(np.cov(noise.T), R),
        np.allclose(anomalies(background).T @ noise, 0),
    ]
    assert found == [kind != "plain", kind in ("exact", "decorrelated"), kind == "decorrelated"]


def test_exact_perturbations_need_enough_members():
    with pytest.raises(dalib.UnsupportedError, match="6 observations"):
        dalib.analyse(**small_request(members=6), method={"name": "enkf", "perturbations": "exact"})


@pytest.mark.parametrize("method", ["enkf", "denkf", "mlef", "lekf"])
def test_local_methods_have_the_letkfs_mean(method):
    request = small_request() | {"localization": {"radius": 6}}
    assert_allclose(
        dalib.analyse(**request, method=method).analysis_mean,
        dalib.analyse(**request).analysis_mean,
    )


def test_local_enkf_has_the_letkfs_spread_with_many_members():
    request = small_request(members=20_000) | {"localization": {"radius": 6}, "seed": 0}
    assert_allclose(
        dalib.analyse(**request, method="enkf").analysis_spread,
        dalib.analyse(**request).analysis_spread,
        rtol=0.03,
    )


def test_lekf_with_one_eigenvector_moves_a_patch_along_it_alone():
    request = small_request() | {"localization": {"radius": 20, "taper": "boxcar"}}
    increment = dalib.analyse(**request, method={"name": "lekf", "rank": 1}).increment
    leading = np.linalg.eigh(np.cov(request["background"].T))[1][:, -1]
    assert abs(increment @ leading) == pytest.approx(np.linalg.norm(increment))


def test_the_nonsymmetric_root_has_the_right_covariance_about_the_kalman_mean():
    request = small_request()
    result = dalib.analyse(**request, method=dalib.ETKF(square_root="nonsymmetric"))
    mean, P = reference.kalman(
        request["background"], request["observations"], parts(request)[2], 0.25 * np.eye(6)
    )
    assert_allclose((result.analysis - mean).T @ (result.analysis - mean) / 11, P, atol=1e-12)
    assert "nonsymmetric_root" in warning_codes(result.diagnostics)


def test_denkf_uses_half_the_gain_on_the_perturbations():
    request = small_request()
    _, P, H, _ = parts(request)
    K, X = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.25 * np.eye(6)), anomalies(request["background"])
    assert_allclose(
        anomalies(dalib.analyse(**request, method="denkf").analysis),
        X - X @ (K @ H).T / 2,
        atol=1e-12,
    )


@pytest.mark.parametrize("turned", [False, True])
def test_left_sqrt_multiplies_from_the_left(turned):
    rng = np.random.default_rng(0)
    background, H = rng.standard_normal((9, 3)) * [1, 2, 3], rng.standard_normal((2, 3))
    U = np.linalg.qr(rng.standard_normal((3, 3)))[0] if turned else np.eye(3)
    mean, P = reference.kalman(background, np.ones(2), H, np.eye(2))
    A = sqrtm(P) @ U @ np.linalg.inv(sqrtm(np.cov(background.T)))
    result = dalib.analyse(
        background, [1, 1], H=H, R=1, method={"name": "left_sqrt", "U": U if turned else None}
    )
    assert_allclose(result.analysis, mean + anomalies(background) @ A.T, atol=1e-10)


@pytest.mark.parametrize("k", [4, 30])
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("name", ["eakf", "ensrf"])
def test_serial_filters_match_their_own_papers_loops(name, local, k):
    request = small_request(members=k)
    request["obs_index"] = np.array([9, 2, 14, 3, 9, 6])
    members = request["background"].copy()
    for j, y in zip(request["obs_index"], request["observations"], strict=True):
        h, rho = members[:, j].copy(), TAPER[j] if local else 1
        variance, cross = h.var(ddof=1), anomalies(members).T @ anomalies(h) / (k - 1)
        if name == "eakf":  # adjust in observation space, then regress
            posterior = 1 / (1 / variance + 4)
            adjusted = posterior * (h.mean() / variance + 4 * y) + np.sqrt(
                posterior / variance
            ) * anomalies(h)
            members += np.outer(adjusted - h, rho * cross / variance)
        else:  # a reduced gain on the perturbations
            reduction = 1 / (1 + np.sqrt(0.25 / (variance + 0.25)))
            members += np.outer(
                y - h.mean() - reduction * anomalies(h), rho * cross / (variance + 0.25)
            )
    result = dalib.analyse(**request, method=name, localization={"radius": 6} if local else None)
    assert_allclose(result.analysis, members, atol=1e-11)


def best_of_many_starts(cost, k):
    starts = (
        np.random.default_rng(0).standard_normal((6, k)) * np.array([0, 0.3, 1, 1, 3, 10])[:, None]
    )
    return min(
        (minimize(cost, start, tol=1e-12) for start in starts), key=lambda found: found.fun
    ).x


@pytest.mark.parametrize("surprise", [0, 3, 30])
def test_enkf_n_finds_the_global_minimum_of_its_cost(surprise):
    request = small_request(members=6)
    request["observations"] += surprise
    mean, _, H, y = parts(request)
    X = anomalies(request["background"])
    w = best_of_many_starts(
        lambda w: 3 * np.log(7 / 6 + w @ w) + 2 * np.sum((y - H @ (mean + w @ X)) ** 2), 6
    )
    assert_allclose(
        dalib.analyse(**request, method="enkf_n").analysis_mean, mean + w @ X, atol=1e-4
    )


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("form", ["named", "callable", "local"])
def test_mlef_minimises_with_the_nonlinear_operator(alpha, form):
    request = small_request(members=8)
    request["background"] -= 5
    request["observations"] = np.exp(request["observations"] - 4.5)
    mean, _, H, y = parts(request)
    X, taper = (
        anomalies(request["background"]),
        TAPER[7, request["obs_index"]] if form == "local" else 1,
    )

    def cost(w):
        r = np.sqrt(w @ w + 1e-30)
        return 3.5 * r**2 / (1 + alpha * r) + 2 * np.sum(
            taper * (y - np.exp(H @ (mean + w @ X))) ** 2
        )

    operator = (
        {"H": lambda x: np.exp(H @ x), "obs_index": None}
        if form == "callable"
        else {"obs_operator": "exp"}
    )
    local = {"radius": 6} if form == "local" else None
    result = dalib.analyse(
        **request | operator, method={"name": "mlef", "alpha": alpha}, localization=local
    )
    columns = [7] if local else slice(None)
    assert_allclose(
        result.analysis_mean[columns], (mean + best_of_many_starts(cost, 8) @ X)[columns], atol=1e-4
    )
    assert_allclose(result.residual, y - np.exp(result.analysis @ H.T).mean(0), atol=1e-10)


@pytest.mark.parametrize(("share", "local"), [(0, False), (0.4, False), (0.4, True), (1, True)])
@pytest.mark.parametrize("full", [False, True])
def test_3dvar_minimises_its_cost(share, local, full):
    request = small_request()
    mean, P, H, y = parts(request)
    static = covariance(np.random.default_rng(0), 16) if full else np.diag(np.linspace(1, 2, 16))
    precision = np.linalg.inv((1 - share) * 2 * static + share * P * (TAPER if local else 1))
    best = mean + np.linalg.solve(precision + 4 * H.T @ H, 4 * H.T @ (y - H @ mean))
    method = {
        "name": "3dvar",
        "B": static if full else np.diag(static),
        "scale": 2,
        "ensemble_weight": share,
    }
    result = dalib.analyse(**request, method=method, localization={"radius": 6} if local else None)
    assert_allclose(result.analysis_mean, best, atol=1e-9)


def test_3dvar_on_a_large_state_stays_sparse():
    result = dalib.analyse(
        np.zeros((2, 200_000)),
        np.ones(100_000),
        obs_index=np.arange(0, 200_000, 2),
        R=1,
        method={"name": "3dvar", "B": 3},
    )
    assert_allclose(result.analysis_mean.reshape(-1, 2), np.tile([0.75, 0], (100_000, 1)))


def test_baselines():
    background = small_request()["background"]
    inserted = dalib.analyse(
        background, [1, 4, 7], obs_index=[2, 2, 5], R=[1, 2, 1], method="direct_insertion"
    ).analysis
    assert_allclose(
        inserted, np.where(np.arange(16) == 2, 2, np.where(np.arange(16) == 5, 7, background))
    )
    climate = {"name": "climatology", "climate_mean": 3, "climate_variance": 4}
    result = dalib.analyse(**small_request(members=4000), method=climate, seed=0)
    assert_allclose(result.analysis_mean, 3)
    assert_allclose(result.analysis_spread, 2, rtol=0.05)
