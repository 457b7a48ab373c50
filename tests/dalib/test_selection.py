"""The time window, thinning, superobs, and radii by observation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from assimd import Client
from dalib import InputError, UnsupportedError, analyse
from tests.support.cases import small_request, smooth_ensemble, warning_codes
from tests.support.reference import TAPERS
from tests.support.server import Server

LINE = np.arange(60.0)[:, None]
LOCAL = {"localization": {"radius": 12}}
OPTIONS = [
    {},
    {"method": "letkf", **LOCAL},
    {"method": "eakf", "inflation": {"prior": 1.2, "rtps": 0.5}},
    {"method": "nongaussian_etkf", **LOCAL},
    {"method": "lnetf", **LOCAL},
    {"method": "letkf", "obs_error": "huber", "inflation": {"adaptive": True}, **LOCAL},
    {"method": "letkf", "anamorphosis": "log", "bounds": {"lower": 0}, **LOCAL},
]


def dense(count=90, seed=0):
    rng = np.random.default_rng(seed)
    states = 6 + smooth_ensemble(rng, 16, LINE, 8)
    where, std = rng.uniform(0, 59, (count, 1)), rng.uniform(0.3, 0.9, count)
    values = np.interp(where[:, 0], LINE[:, 0], states[0]) + std * rng.standard_normal(count)
    fixed = {"background": states[1:], "state_coords": LINE, "seed": 1}
    return fixed, {"observations": values, "obs_coords": where, "obs_std": std}


def some(observed, rows):
    return {name: values[rows] for name, values in observed.items()}


@pytest.mark.parametrize("options", OPTIONS)
def test_observations_outside_the_window_play_no_part(options):
    fixed, observed = dense(20)
    observed["obs_time"] = hours = np.arange(-10.0, 10)
    inside = (hours > -3) & (hours <= 5)
    result = analyse(**fixed, **observed, **options, time_window=[3, 5])
    assert_array_equal(result.arrays["obs_status"], np.where(inside, 0, 6))
    assert_allclose(result.analysis, analyse(**fixed, **some(observed, inside), **options).analysis)
    assert result.diagnostics["obs_counts"]["outside_window"] == 12


@pytest.mark.parametrize("options", OPTIONS[:2] + OPTIONS[3:])
def test_thinning_keeps_the_most_accurate_at_a_distance_from_each_other(options):
    fixed, observed = dense()
    result = analyse(**fixed, **observed, **options, qc={"thinning": {"distance": 3}})
    kept, group = result.arrays["obs_status"] == 0, result.arrays["obs_group"]
    apart, expected = cdist(observed["obs_coords"], observed["obs_coords"]), []
    for row in np.argsort(observed["obs_std"]):
        if all(apart[row, other] >= 3 for other in expected):
            expected.append(row)
    assert np.flatnonzero(kept).tolist() == sorted(expected)
    assert set(result.arrays["obs_status"][~kept]) == {7}
    assert_array_equal(group, np.flatnonzero(kept)[apart[:, kept].argmin(axis=1)])
    alone = analyse(**fixed, **some(observed, kept), **options)
    assert_allclose(result.analysis, alone.analysis, rtol=1e-6)


@pytest.mark.parametrize("share", [0, 0.4, 1])
@pytest.mark.parametrize("options", OPTIONS[:2] + OPTIONS[3:6])
def test_a_superob_is_the_weighted_mean_with_the_error_of_that_mean(options, share):
    fixed, observed = dense()
    qc = {"superobs": {"distance": 3, "correlated_share": share}}
    result = analyse(**fixed, **observed, **options, qc=qc)
    leaders, std = np.flatnonzero(result.arrays["obs_status"] == 0), observed["obs_std"]
    W = (result.arrays["obs_group"] == leaders[:, None]) / std**2
    W /= W.sum(axis=1, keepdims=True)
    R = np.outer(std, std) * (share + (1 - share) * np.eye(len(std)))
    H = np.maximum(1 - cdist(observed["obs_coords"], LINE), 0)
    merged = {"observations": W @ observed["observations"], "R": np.diag(W @ R @ W.T)}
    by_hand = analyse(**fixed, **merged, H=W @ H, obs_coords=W @ observed["obs_coords"], **options)
    assert_allclose(result.analysis, by_hand.analysis, rtol=1e-8)
    assert_allclose(result.arrays["merged_std"][leaders] ** 2, merged["R"])


def test_many_groups_in_a_plane_keep_their_distance_and_leave_no_observation_out():
    where = np.random.default_rng(0).uniform(0, 9, (3000, 2))
    background = np.random.default_rng(1).standard_normal((4, 10, 10))
    qc = {"thinning": {"distance": 0.3}}
    group = analyse(background, np.zeros(3000), obs_coords=where, obs_std=1, qc=qc).arrays[
        "obs_group"
    ]
    leaders = np.unique(group)
    apart = cdist(where, where[leaders])
    assert len(leaders) > 400 and np.sort(apart[leaders])[:, 1].min() >= 0.3
    assert apart.min(axis=1).max() < 0.3
    assert_array_equal(group, leaders[apart.argmin(axis=1)])


def test_merging_repeats_of_one_point_loses_nothing():
    request = small_request()
    request |= {name: np.tile(request[name], 3) for name in ("observations", "obs_index")}
    request["observations"] += np.linspace(-1, 1, 18)
    merged = analyse(**request, qc={"superobs": {"distance": 0.5}})
    assert merged.diagnostics["n_obs_used"] == 6
    assert_allclose(merged.analysis, analyse(**request).analysis)


@pytest.mark.parametrize("name", ["thinning", "superobs"])
@pytest.mark.parametrize("method", ["etkf", "eakf", "enkf"])
def test_the_order_of_rows_plays_no_part(name, method):
    fixed, observed = dense()
    observed["obs_std"] = np.full(90, 0.5)
    order, options = np.random.default_rng(1).permutation(90), {"qc": {name: {"distance": 4}}}
    first = analyse(**fixed, **observed, **options, method=method)
    second = analyse(**fixed, **some(observed, order), **options, method=method)
    assert_allclose(second.analysis, first.analysis, rtol=1e-12)
    assert_array_equal(order[second.arrays["obs_group"]], first.arrays["obs_group"][order])


def test_what_is_screened_out_does_not_enter_a_group():
    fixed, observed = dense(5)
    observed |= {"obs_coords": np.full((5, 1), 30.0), "obs_std": np.ones(5)}
    observed["observations"] = np.array([6.0, 7, 500, np.nan, 8])
    qc = {"superobs": {"distance": 1}, "outlier_threshold": 5}
    arrays = analyse(**fixed, **observed, evaluate_only=np.arange(5) == 4, qc=qc).arrays
    assert sorted(arrays["obs_status"][:2]) == [0, 7]
    assert arrays["obs_status"][2:].tolist() == [2, 1, 4]
    assert np.nanmax(arrays["merged_value"][:2]) == 6.5


def test_groups_on_the_sphere_cross_the_seam_and_the_pole_but_not_levels_times_or_variables():
    coords = [
        [359.9, 0, 5],
        [0.1, 0, 5],
        [10, 89.9, 5],
        [190, 89.9, 5],
        *[[0, 0, 5]] * 2,
        [0, 0, 9],
    ]
    result = analyse(
        np.random.default_rng(0).standard_normal((5, 2)),
        np.zeros(7),
        obs_index=[0, 0, 0, 0, 1, 0, 0],
        obs_std=1,
        obs_coords=coords,
        state_coords=[[0, 0, 5]] * 2,
        obs_time=[0, 0, 0, 0, 0, 3, 0],
        variable_names=["t", "q"],
        state_variable=[0, 1],
        obs_variable=[0, 0, 0, 0, 1, 0, 0],
        localization={"geometry": "sphere", "radius": 30000},
        qc={"superobs": {"distance": 30, "hours": 1}},
    )
    group = result.arrays["obs_group"]
    assert group[0] == group[1] and group[2] == group[3] and len(set(group)) == 5


def test_superobs_lower_the_error_where_dense_observations_share_theirs():
    """A twin: truth and members are drawn alike, and the filter is told only the errors' variance."""
    rng, where = np.random.default_rng(0), np.linspace(0, 59, 600)[:, None]
    noise = np.linalg.cholesky(0.8 * np.exp(-cdist(where, where) / 3) + 0.2 * np.eye(600))
    superobs = {"superobs": {"distance": 4, "correlated_share": 0.8}}
    errors = []
    for _ in range(30):
        truth, *members = smooth_ensemble(rng, 41, LINE, 8)
        values = np.interp(where[:, 0], LINE[:, 0], truth) + noise @ rng.standard_normal(600)
        request = {"obs_std": 1, "obs_coords": where, "state_coords": LINE, "truth": truth}
        results = [analyse(np.array(members), values, **request, qc=qc) for qc in ({}, superobs)]
        errors.append([result.diagnostics["analysis_rmse"] for result in results])
    raw, merged = np.transpose(errors)
    assert (raw - merged).mean() > 4 * (raw - merged).std() / 30**0.5


@pytest.mark.parametrize("taper", ["gaspari_cohn", "boxcar"])
@pytest.mark.parametrize("by_type", [False, True])
def test_each_observation_reaches_as_far_as_its_own_radius(taper, by_type):
    fixed, observed = dense(30)
    kinds, local = np.arange(30) % 2, {"radius": 6, "taper": taper}
    radii = np.where(kinds, 20.0, 6) if by_type else np.linspace(2, 25, 30)
    request = {"obs_radius": radii}
    if by_type:
        local["by_observation"] = {"far": {"radius": 20}}
        request = {
            "variable_names": ["near", "far"],
            "obs_variable": kinds,
            "state_variable": np.zeros(60, int),
        }
    H = np.maximum(1 - cdist(observed["obs_coords"], LINE), 0)
    result = analyse(**fixed, **observed, **request, H=H, method="letkf", localization=local)
    members, apart = fixed["background"], cdist(LINE, observed["obs_coords"])
    seen = members @ H.T
    joint, innovation = np.cov(members.T, seen.T), observed["observations"] - seen.mean(axis=0)
    for point, weights in enumerate(TAPERS[taper](apart / radii, 1)):
        near = np.flatnonzero(weights > 1e-12)
        total = joint[np.ix_(60 + near, 60 + near)] + np.diag(
            observed["obs_std"][near] ** 2 / weights[near]
        )
        right = joint[point, 60 + near] @ np.linalg.solve(total, innovation[near])
        assert result.arrays["increment"][point] == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize("method", ["letkf", "eakf", "ensrf", "lnetf", "lekf", "nongaussian_etkf"])
def test_equal_radii_by_observation_are_the_general_one(method):
    fixed, observed = dense(30)
    request = fixed | observed | {"method": method}
    own = analyse(**request, obs_radius=np.full(30, 15.0), localization={"radius": 4})
    assert_allclose(
        own.analysis, analyse(**request, localization={"radius": 15}).analysis, rtol=1e-7
    )


@pytest.mark.slow
def test_a_server_in_tiles_gives_the_same(tmp_path):
    fixed, observed = dense()
    request = fixed | observed | LOCAL | {"qc": {"superobs": {"distance": 2}}, "method": "letkf"}
    request |= {
        "obs_time": np.linspace(-9, 9, 90),
        "time_window": [6, 6],
        "obs_radius": np.linspace(5, 15, 90),
    }
    with (
        Server(tmp_path, "--workers", "2", tile_values=300) as server,
        Client(server.url) as client,
    ):
        remote = client.analyse(**request)
    for name, values in analyse(**request).arrays.items():
        assert_allclose(remote.arrays[name], values, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"time_window": [1, 1]}, InputError, "obs_time"),
        ({"qc": {"thinning": {"distance": 1, "hours": 1}}}, InputError, "times"),
        ({"qc": {"thinning": {"t": {"distance": 1}}}}, InputError, "variable_names"),
        (
            {"qc": {"thinning": {"distance": 1}, "superobs": {"distance": 1}}},
            UnsupportedError,
            "both",
        ),
        (
            {"qc": {"superobs": {"distance": 1}}, "obs_operator": "square"},
            UnsupportedError,
            "thinning",
        ),
        ({"obs_radius": np.ones(6)}, InputError, "localization"),
        ({"obs_radius": -np.ones(6), **LOCAL}, InputError, "obs_radius"),
    ],
)
def test_what_cannot_apply_is_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        analyse(**small_request(), **options)


def test_with_all_observations_late_the_background_is_returned():
    request = small_request() | {"obs_time": np.full(6, 9.0), "time_window": [1, 1]}
    result = analyse(**request, qc={"superobs": {"distance": 2}})
    assert_allclose(result.analysis, request["background"])
    assert "no_observations" in warning_codes(result.diagnostics)
