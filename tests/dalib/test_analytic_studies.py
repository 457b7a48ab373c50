"""The closed forms of Lei et al. and Gottwald et al., against differences and sampled filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib import InputError
from dalib.ensembles.weights import Mixture
from dalib.experiments.outliers import (
    Case,
    Derivative,
    eakf_rotation,
    influence,
    limit_of,
    mean_square,
    power,
    squared_distance,
    third_moment,
)
from dalib.models import read_model
from tests.support.experiments import run

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
PLANE = {"shift": [3, -1], "P": [[1.1, 0.4], [0.4, 0.8]], "S": [2, 0.5], "R": [[1, 0.3], [0.3, 2]]}
LINE = {"shift": 4, "P": 1.5, "S": 0.7, "R": 2}
every_filter = pytest.mark.parametrize(
    ("case", "U"),
    [(LINE, None), (LINE, np.eye(1)), (PLANE, None), (PLANE, np.eye(2)), (PLANE, TURN)],
)


def _limit(prior, share, *rest):
    return limit_of(Mixture(np.array([1 - share, share]), prior.means, prior.covariances), *rest)


@every_filter
def test_the_gateaux_derivatives_equal_finite_differences(case, U):
    prior, R = Case.parse(case).build()
    y, points = np.full(len(R), 0.7), 2 * np.random.default_rng(0).standard_normal((50, len(R)))
    found = Derivative.of(prior, R, y, U)
    none, few = (_limit(prior, share, R, y, U) for share in (0, 1e-8))
    assert_allclose(
        found.density(points), (few.density(points) - none.density(points)) / 1e-8, atol=1e-5
    )
    difference = (third_moment(few) - third_moment(none)) / 1e-8
    assert found.third_moment() == pytest.approx(difference, rel=1e-5)


@every_filter
def test_the_mean_square_is_the_curvature_of_the_distance(case, U):
    prior, R = Case.parse(case).build()
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    root, total = np.linalg.cholesky(prior.covariances[0] + R), 0
    for place in np.ndindex((6,) * len(R)):
        none, few = (_limit(prior, share, R, root @ nodes[list(place)], U) for share in (0, 1e-5))
        total += np.prod(weights[list(place)] / weights.sum()) * squared_distance(none, few)
    assert mean_square(prior, R, U) == pytest.approx(total / 1e-10, rel=2e-3)


@pytest.mark.parametrize("U", [None, np.eye(1)])
def test_the_influence_function_integrates_to_the_derivative(U):
    (prior, R), y = Case.parse(LINE).build(), np.array([0.7])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    values = [influence(prior, R, y, U, np.array([4 + 0.7**0.5 * node])) for node in nodes]
    whole = Derivative.of(prior, R, y, U).third_moment()
    assert np.average(values, weights=weights) == pytest.approx(whole)


def test_a_share_is_refused_where_the_derivative_has_none():
    with pytest.raises(InputError, match="share of 0"):
        run(kind="influence", cases=[{"share": 0.1, "R": 1}])


@pytest.mark.parametrize("as_svd", [False, True])
def test_the_eakfs_rotation_is_that_of_andersons_adjustment(as_svd):
    """His A makes both covariances diagonal at once, so its square has real, positive eigenvalues."""
    P, R = np.array(PLANE["P"]), np.array(PLANE["R"])
    U, after = eakf_rotation(P, R, as_svd), np.linalg.inv(np.linalg.inv(P) + np.linalg.inv(R))
    assert_allclose(U @ U.T, np.eye(2), atol=1e-12)
    assert np.linalg.det(U) == pytest.approx(-1 if as_svd else 1)
    values, F = np.linalg.eigh(P)
    A = power(after, 0.5) @ U @ power(P, -0.5)
    columns = (F / values**0.5).T @ A @ (F * values**0.5)
    assert (columns.T @ columns)[0, 1] == pytest.approx(0, abs=1e-12)


OSCILLATORS = {"name": "oscillators", "dt": 0.2, "coupling": 2, "gamma_y": 1.5}


def test_without_inflation_the_limit_never_acts_and_the_etkf_is_the_kalman_filter():
    (found,) = run(kind="oscillator_skill", model=OSCILLATORS)["runs"]
    setting = {"model": OSCILLATORS, "observations": {"index": [0, 1], "variance": 0.25}}
    (kalman,) = run(**setting, cycles=100, filters=[{"method": "ekf"}])["runs"]
    assert found["etkf_rmse"] == pytest.approx(kalman["trace"]["spread"][2][-1])
    assert (found["skill"], found["limited"]) == (pytest.approx(1), False)
    assert found["critical_interval"] == pytest.approx(4 / (2 * 3.25))


@pytest.mark.filterwarnings("ignore:Input .a. has an eigenvalue pair")
@pytest.mark.parametrize("name", ["gamma_y", "coupling"])
def test_an_option_whose_square_overflows_gives_a_warning(name):
    result = run(kind="oscillator_skill", model={name: 1e200})
    assert [warning["code"] for warning in result["warnings"]] == ["not_settled"]


def test_the_paper_s_skills_are_those_of_samples_of_its_terms():
    """Equations 19 to 23, with gains from the covariance form of the filters."""
    model, rng, k = read_model(OSCILLATORS), np.random.default_rng(0), 2
    L, Q, (H, h) = model.step(np.eye(4), 1).T, model.noise.dense(), np.split(np.eye(4), 2)

    def squares(limits):
        P = model.stationary
        for _ in range(500):
            B = 2 * (L @ P @ L.T + Q)
            P = B - B @ H.T @ np.linalg.solve(H @ B @ H.T + 0.25 * np.eye(2), H @ B)
            Rw = 1 / (1 / model.stationary[2, 2] - 1 / P[2, 2]) if limits else 1e300
            P = P - P @ h.T @ np.linalg.solve(h @ P @ h.T + Rw * np.eye(2), h @ P)
        Ko, Kw = P @ H.T / 0.25, P @ h.T / Rw
        xi, eta, r, zeta = (
            rng.multivariate_normal(np.zeros(len(C)), C, 400_000).T
            for C in (P, Q, 0.25 * np.eye(2), (L @ P @ L.T + Q) / k)
        )
        carried = (np.eye(4) - Ko @ H) @ L @ xi
        by_23 = carried**2 + ((np.eye(4) - Ko @ H) @ eta) ** 2 + (Ko @ r) ** 2
        by_21 = by_23 + (Kw @ h @ zeta) ** 2 + 2 * carried * (Kw @ h @ xi / k)
        return np.array([by_23[2:].mean(), by_21[2:].mean()])

    options = {"model": OSCILLATORS, "inflation": [2], "ensemble_size": k}
    (found,) = run(kind="oscillator_skill", **options)["runs"]
    skills = [found["skill_by_paper"], found["finite_skill_by_paper"]]
    assert skills == pytest.approx(squares(False) / squares(True), rel=0.01)
    assert skills[1] < 0.9 * skills[0]


def test_the_skill_is_that_of_the_real_filters_with_many_members():
    (found,) = run(kind="oscillator_skill", model=OSCILLATORS, inflation=[2])["runs"]
    etkf, vlkf = run(
        model=OSCILLATORS,
        observations={"index": [0, 1], "variance": 0.25},
        ensemble_size=200,
        cycles=3000,
        forecast={"leads": []},
        filters=[{"method": name, "inflation": {"prior": 2}} for name in ("etkf", "vlkf")],
    )["runs"]
    assert found["limited"]
    assert found["skill"] > 1.15
    assert etkf["rmse_unobserved"] == pytest.approx(found["etkf_rmse"], rel=0.04)
    assert vlkf["rmse_unobserved"] == pytest.approx(found["vlkf_rmse"], rel=0.04)
