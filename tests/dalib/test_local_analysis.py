"""Every path of the local analysis against the plain reference, to 1e-9 of the spread."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dalib
from tests.support import reference
from tests.support.cases import covariance, smooth_ensemble

alphas = pytest.mark.parametrize("alpha", [0, 0.7])


def check(
    points, obs_points, weights, alpha=0, k=10, R=0.3, change=None, seed=0, length=0.3, **options
):
    rng = np.random.default_rng(seed)
    states = smooth_ensemble(rng, k + 1, np.nan_to_num(np.vstack([points, obs_points])), length)
    members = change(states[1:]) if change else states[1:]
    background, observed = members[:, : len(points)], members[:, len(points) :]
    noise = np.sqrt(np.diag(R) if np.ndim(R) == 2 else R) * rng.standard_normal(len(obs_points))
    y = states[0, len(points) :] + noise
    result = dalib.analyse(
        background,
        y,
        obs_ensemble=observed,
        R=R,
        state_coords=points,
        obs_coords=obs_points,
        method={"name": "nongaussian_etkf", "alpha": alpha} if alpha else "letkf",
        inflation={"prior": 1.2},
        **options,
    )
    expected = reference.local_analysis(background, y, observed, R, weights, alpha, 1.2)
    assert np.abs(result.analysis - expected).max() < 1e-9 * background.std(axis=0).mean()
    return result


def scattered(seed, n=70, p=90, axes=2):
    rng = np.random.default_rng(seed)
    return rng.random((n, axes)), rng.random((p, axes))


@given(
    st.integers(0, 2**32),
    st.sampled_from(list(reference.TAPERS)),
    st.integers(1, 4),
    st.sampled_from([2, 3, 7, 16, 33]),
    st.floats(0.05, 0.9),
    st.sampled_from([0, 0.3, 2]),
    st.booleans(),
)
def test_scattered_points(seed, taper, axes, k, radius, alpha, wraps):
    points, obs = scattered(seed, axes=axes)
    period = [0.8, *[None] * (axes - 1)] if wraps else None
    weights = reference.TAPERS[taper](reference.distances(points, obs, period), radius)
    check(
        points,
        obs,
        weights,
        alpha,
        k,
        seed=seed,
        localization={"radius": radius, "taper": taper, "period": period},
    )


@alphas
@pytest.mark.parametrize("R", [1e4, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(("k", "p"), [(30, 12), (8, 90), (40, 200)])
def test_any_accuracy_of_the_observations(alpha, R, k, p):
    points, obs = scattered(1, n=24, p=p)
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.6)
    result = check(points, obs, weights, alpha, k, R, length=0.05, localization={"radius": 0.6})
    if R >= 1e-4 and not alpha:
        assert result.diagnostics["method"]["n_decomposed"] == 0
    if R <= 1e-8 and p < k:
        assert result.diagnostics["method"]["n_kernel"] == 0


@alphas
@pytest.mark.parametrize("R", [0.3, 1e-4])
@pytest.mark.parametrize(
    "change",
    [lambda E: E[np.arange(len(E)) % 3], lambda E: np.where(np.arange(E.shape[1]) % 2, E, 0.25)],
    ids=["three distinct members", "no spread at every other point"],
)
def test_degenerate_ensembles(alpha, R, change):
    points, obs = scattered(2)
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.4)
    check(points, obs, weights, alpha, R=R, change=change, localization={"radius": 0.4})


@alphas
def test_correlated_errors(alpha):
    points, obs = scattered(3, p=30)
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.5)
    check(
        points,
        obs,
        weights,
        alpha,
        R=covariance(np.random.default_rng(0), 30),
        localization={"radius": 0.5},
    )


@alphas
def test_few_and_many_values_at_one_place(alpha):
    places, obs = scattered(4, n=11)
    points = np.random.default_rng(0).permutation(
        np.repeat(places, [1, 2, 3, 5, 8, 150, 1, 97, 96, 2, 4], axis=0)
    )
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.5)
    noise = np.random.default_rng(1).standard_normal((10, len(points) + len(obs)))
    result = check(
        points, obs, weights, alpha, change=lambda E: E + noise, localization={"radius": 0.5}
    )
    assert result.diagnostics["method"]["n_decomposed"] == 0


@alphas
@pytest.mark.parametrize("R", [1, 1e-3])
@pytest.mark.parametrize(("k", "p"), [(21, 150), (50, 20), (50, 150), (97, 300), (130, 300)])
@pytest.mark.slow
def test_several_values_at_each_place_with_full_rank(alpha, R, k, p):
    """These sizes fall on both sides of the choice between the two kernels."""
    places, obs = scattered(7, n=9, p=p)
    points = np.repeat(places, 4, axis=0)
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.7)
    noise = np.random.default_rng(1).standard_normal((k, len(points) + p))
    check(points, obs, weights, alpha, k, R, lambda E: E + noise, localization={"radius": 0.7})


@pytest.mark.parametrize("radius", [1500, 3200, 9000, 30000])
def test_sphere_with_heights_and_times(radius):
    points, obs = (
        np.array([720, 180, 3]) * part - [360, 90, 0] for part in scattered(5, 150, 200, axes=3)
    )
    obs[::7, 2] = points[::9, 2] = np.nan
    time = np.linspace(-4, 4, len(obs))
    vertical = reference.gaspari_cohn(np.nan_to_num(np.abs(points[:, None, 2] - obs[:, 2])), 1.5)
    weights = reference.gaspari_cohn(reference.haversine(points, obs), radius) * vertical
    weights *= reference.gaspari_cohn(np.abs(time), 3)
    localization = {
        "geometry": "sphere",
        "radius": radius,
        "vertical_radius": 1.5,
        "time_radius": 3,
    }
    result = check(points, obs, weights, length=50, obs_time=time, localization=localization)
    assert (result.obs_status == np.where(weights.any(axis=0), 0, 3)).all()


def test_max_obs_keeps_the_heaviest():
    points, obs = scattered(6)
    weights = reference.gaspari_cohn(reference.distances(points, obs), 0.5)
    weights[weights < np.sort(weights, axis=1)[:, [-4]]] = 0
    check(points, obs, weights, localization={"radius": 0.5, "max_obs": 4})


def test_variable_localization():
    places, obs = scattered(7, n=20)
    points, state_variable, obs_variable = (
        np.tile(places, (3, 1)),
        np.repeat([0, 1, 2], 20),
        np.arange(90) % 3,
    )
    allowed = np.array([[1, 1, 0], [1, 1, 1], [0, 0, 0]])
    weights = (
        reference.gaspari_cohn(reference.distances(points, obs), 0.5)
        * allowed[obs_variable][:, state_variable].T
    )
    check(
        points,
        obs,
        weights,
        variable_names=["t", "u", "q"],
        state_variable=state_variable,
        obs_variable=obs_variable,
        localization={"radius": 0.5, "variables": {"t": ["t", "u"], "q": []}},
    )


def test_grid_geometry_counts_along_the_members_axes():
    rng = np.random.default_rng(8)
    background, index, y = (
        rng.standard_normal((6, 5, 9)),
        np.array([0, 8, 22, 44]),
        rng.standard_normal(4),
    )
    points = np.argwhere(np.ones((5, 9))).astype(float)
    weights = 1.0 * (reference.distances(points, points[index], [None, 9]) <= 2)
    flat = background.reshape(6, -1)
    result = dalib.analyse(
        background,
        y,
        obs_index=index,
        R=1,
        localization={"radius": 2, "taper": "boxcar", "period": [None, 9]},
    )
    expected = reference.local_analysis(flat, y, flat[:, index], 1, weights)
    np.testing.assert_allclose(result.analysis.reshape(6, -1), expected, atol=1e-10)
    assert result.diagnostics["n_unreached"] == (~weights.any(axis=1)).sum()


def test_more_neighbours_than_one_search_holds():
    points, obs = scattered(9, n=200, p=9000)
    result = dalib.analyse(
        background := smooth_ensemble(np.random.default_rng(0), 5, points),
        y := np.ones(9000),
        obs_index=(index := np.arange(9000) % 200),
        R=50,
        state_coords=points,
        obs_coords=obs,
        localization={"radius": 2, "taper": "boxcar"},
    )
    np.testing.assert_allclose(
        result.analysis, dalib.analyse(background, y, obs_index=index, R=50).analysis, atol=1e-9
    )


@pytest.mark.parametrize("method", ["etkf", "nongaussian_etkf"])
@pytest.mark.parametrize("localization", [None, {"radius": 4}])
def test_any_number_of_threads_gives_the_same_bytes(method, localization):
    rng = np.random.default_rng(0)
    background, index = rng.standard_normal((9, 120, 150)), rng.integers(0, 18000, 3000)
    request = {
        "obs_index": index,
        "obs_std": 10.0 ** rng.uniform(-3, 0, 3000),
        "method": method,
        "localization": localization,
    }
    results = [
        dalib.analyse(background, np.zeros(3000), **request, threads=threads)
        for threads in (1, 2, 5)
    ]
    assert len({result.analysis.tobytes() for result in results}) == 1
    assert results[0].diagnostics == results[2].diagnostics
