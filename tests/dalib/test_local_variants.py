"""The local mixture filter, the tapered EnKF and the averaged LEKF, beyond the pairwise test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.filters.particles import mixture
from tests.support import reference
from tests.support.workloads import small_request

LOCAL = {"localization": {"radius": 6}}


def _analysis(method, **more):
    return dalib.analyse(**small_request(members=20) | LOCAL | more, method=method, seed=1).analysis


def test_the_mixtures_bandwidth_runs_from_the_lnetf_to_the_letkf():
    narrow, wide = (
        _analysis({"name": "local_mixture", "bandwidth": h, "rotate": False}, R=4)
        for h in (0.01, 1)
    )
    assert_allclose(wide, _analysis("letkf", R=4), atol=1e-8)
    assert_allclose(narrow, _analysis({"name": "lnetf", "rotate": False}, R=4), atol=0.02)


@pytest.mark.parametrize("R", [1e-9, 1e-3, 1, 1e6])
@pytest.mark.parametrize("bandwidth", [0.01, 0.5, 0.99])
def test_its_kernel_gives_what_its_rule_does(R, bandwidth, monkeypatch):
    method = {"name": "local_mixture", "bandwidth": bandwidth}
    compiled = _analysis(method, R=R)
    monkeypatch.setattr(mixture, "FORM_UP_TO", 0)
    assert_allclose(compiled, _analysis(method, R=R), atol=1e-7)


def test_the_tapered_gain_and_its_dfs_are_the_dense_ones():
    request = small_request(members=20) | LOCAL | {"R": 0.5}
    result = dalib.analyse(**request, method="tapered_enkf")
    E, index = request["background"], request["obs_index"]
    P = np.cov(E.T) * reference.gaspari_cohn(np.abs(np.subtract.outer(range(16), range(16))), 6)
    K = P[:, index] @ np.linalg.inv(P[np.ix_(index, index)] + 0.5 * np.eye(len(index)))
    assert_allclose(
        result.increment, K @ (request["observations"] - E.mean(axis=0)[index]), atol=1e-10
    )
    assert result.diagnostics["dfs"] == pytest.approx(np.trace(K[index]))


@pytest.mark.parametrize("rank", [None, 3])
def test_a_patch_of_one_point_is_not_averaged(rank):
    method = {"name": "lekf", "rank": rank}
    assert_allclose(_analysis(method | {"average": 0.1}), _analysis(method), atol=1e-12)
    assert np.abs(_analysis(method | {"average": 0.4}) - _analysis(method)).max() > 1e-3


def test_averaging_on_the_equator_is_averaging_on_a_ring():
    method, step = {"name": "lekf", "average": 0.4}, 2 * np.pi * 6371 / 16
    coordinates = np.column_stack([np.arange(16) * 22.5, np.zeros(16)])
    sphere = {
        "localization": {"radius": 6 * step, "geometry": "sphere"},
        "state_coords": coordinates,
    }
    ring = {"localization": {"radius": 6, "period": 16}}
    assert_allclose(_analysis(method, **sphere), _analysis(method, **ring), atol=1e-8)
