"""What an experiment observes, for how long, and what more it can score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib import InputError, UnsupportedError
from dalib.experiments.presets import claim, figure, with_tables
from dalib.experiments.twin.ensemble import Targeter
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.starting import build_filter
from tests.support.experiments import run


def test_a_moving_network_keeps_its_spacing_and_takes_every_offset():
    parsed = Run.parse({"model": "lorenz96", "observations": {"count": 6, "moving": True}})
    network, rng = parsed.network, np.random.default_rng(0)
    made = np.array(
        [np.flatnonzero(np.isfinite(network.observe(np.ones(40), rng))) for _ in range(60)]
    )
    assert set(made[:, 0]) == set(range(6))
    assert (made - made[:, :1] == [0, 6, 13, 20, 26, 33]).all()


def test_a_count_that_does_not_move_is_a_stride():
    filters = [{"observations": parsed} for parsed in ({"count": 10}, {"stride": 4})]
    one, two = run(model="lorenz96", cycles=10, filters=filters)["runs"]
    assert one["rmse"] == two["rmse"]


@pytest.mark.parametrize("method", ["3dvar", "enoi"])
def test_a_static_covariance_cycles_one_state_as_it_does_members_that_have_met(method):
    parsed = {"method": {"name": method, "scale": 0.02}, "sweep": {"ensemble_size": [1, 3]}}
    one, three = run(model="lorenz96", cycles=300, burn_in=250, filters=[parsed])["runs"]
    assert one["rmse"] == pytest.approx(three["rmse"], rel=1e-4)


def test_scored_time_gives_each_interval_its_own_cycles():
    setting = {"model": "lorenz96", "observations": {"every_steps": 4}}
    (timed,), (counted,) = (
        run(**setting, **parsed)["runs"]
        for parsed in ({"scored_time": [1, 5]}, {"cycles": 25, "burn_in": 5})
    )
    assert timed == counted


@pytest.mark.parametrize(
    ("parsed", "says"),
    [
        ({"scored_time": [1, 5], "cycles": 9}, "in place of cycles"),
        ({"scored_time": [5, 5.001]}, "no cycle"),
        ({"observations": {"count": 41}}, "40 positions"),
        ({"observations": {"moving": True}}, "needs count"),
        ({"observations": {"targeting": {"count": 2, "lead": 3}}}, "singular_vectors"),
        ({"ensemble_size": 1}, "2 or more"),
        ({"largest_variance": True}, "not observed"),
        ({"filters": [{"climate_error": 0.1}]}, "no climate"),
        ({"filters": [{"method": "ekf", "climate_error": 0.1}]}, "climate_error"),
    ],
)
def test_what_cannot_be_done_is_refused(parsed, says):
    with pytest.raises((InputError, UnsupportedError), match=says):
        run(model="lorenz96", **parsed)


def test_the_largest_variance_of_one_value_is_its_own():
    setting = {"model": "lorenz63", "observations": {"index": [0, 2]}, "cycles": 20, "burn_in": 0}
    (found,) = run(**setting, largest_variance=True)["runs"]
    assert found["largest_variance"] == pytest.approx(np.square(found["trace"]["spread"][1]).mean())


def test_each_repeat_misstates_the_climate_within_the_share():
    method = {"name": "vlkf", "climate_mean": 2, "climate_variance": 10}
    parsed = Run.parse({"model": "lorenz96", "method": method, "climate_error": 0.1})
    given = parsed, parsed.model, 1
    methods = [
        build_filter(*given, np.random.default_rng(i)).system.options.method for i in range(100)
    ]
    factors = np.array([(m.climate_mean / 2, m.climate_variance / 10) for m in methods])
    assert_allclose([factors.min(axis=0), factors.max(axis=0)], [[0.9] * 2, [1.1] * 2], atol=0.01)
    assert abs(np.corrcoef(factors.T)[0, 1]) < 0.3


def _targeter(model, **targeting):
    parsed = Run.parse({"model": model, "observations": {"targeting": targeting}})
    tuned = build_filter(parsed, parsed.model, 1, np.random.default_rng(0))
    return parsed.model, Targeter(parsed, tuned, parsed.model)


def test_singular_vectors_are_those_of_the_tangent_model():
    model, targeter = _targeter("lorenz96", count=3, vectors=2, lead=5, strategy="singular_vectors")
    rng = np.random.default_rng(0)
    (x,), L = model.settled_states(1, rng), np.eye(40)
    members = np.array([x + 0.1, x - 0.1])
    for _ in range(5):
        x, L = model.step(x[None], 1)[0], model.tangent(x, L)
    _, growth, Vt = np.linalg.svd(L.T)
    expected = np.argsort(-(growth[:2] ** 2) @ Vt[:2] ** 2)[:3]
    assert targeter.chosen(members, members, rng).tolist() == expected.tolist()


def test_bred_vectors_turn_to_the_least_damped_direction():
    options = {"name": "double_well", "size": 2, "cubic": 0, "linear": -3, "following": 1}
    (_, targeter), rng = (
        _targeter(options, count=1, strategy="bred_vectors"),
        np.random.default_rng(0),
    )
    members = np.array([[1.0, 0], [-1, 0]])
    for _ in range(300):
        targeter.breed(members, rng)
    assert_allclose(np.abs(targeter.bred), [[0, 0.98]], atol=1e-3)
    assert targeter.chosen(members, members, rng).tolist() == [1]


RUNS = {
    "a 1": {"x": 1.0, "x_se": 0.1, "leads": [9, 1, 2], "point": {"inflation.prior": 3}},
    "b 1": {"x": 2.0, "leads": [1, 2, 3]},
    "a 2": {"x": 2.2},
    "b 2": {"x": 2.0},
    "lost": {"x": None},
}


@pytest.mark.parametrize(
    ("entry", "holds", "shown"),
    [
        ({"for": {"n": [1]}}, True, (1, 2)),
        ({"for": {"n": [1, 2]}}, False, (2.2, 2)),
        ({"for": [{"n": 1}, {"n": 2}], "on_average": True}, True, (1.6, 2)),
        ({"for": {"n": [1, 2]}, "within": 0.2}, False, (1, 2)),
        ({"for": {"n": [1]}, "quantity": "leads"}, False, (9, 1)),
        ({"for": {"n": [1]}, "quantity": "leads.1:"}, True, (2, 3)),
        ({"for": {"n": [1]}, "quantity": "leads.-1"}, True, (2, 3)),
        ({"for": {"n": [1]}, "quantity": "leads.5:"}, False, (None, None)),
        ({"for": {"n": [1]}, "lower": "lost"}, False, (None, 2)),
        ({"lower": {"label": "a 1", "over": "b 1"}, "higher": 0.5}, False, (0.5, 0.5)),
    ],
)
def test_a_claim_holds_only_if_its_worst_case_does(entry, holds, shown):
    found = claim(RUNS, {"claim": "", "lower": "a {n}", "higher": "b {n}", "quantity": "x"} | entry)
    assert (found["holds"], (found["lower"], found["higher"])) == (holds, shown)


def test_every_cell_of_a_table_gets_a_verdict():
    table = {"label": "{row} {column}", "quantity": "x", "tolerance": 0.1}
    table |= {"rows": {"A": "a", "B": "b"}, "columns": {"one": 1, "three": 3}}
    figures = with_tables({"tables": [table | {"values": [[1.05, None], [1, 2]]}]})["figures"]
    found = [figure(RUNS, entry) for entry in figures]
    assert [(f["cell"], f["measured"], f["within"]) for f in found] == [
        (["A", "one"], 1, True),
        (["B", "one"], 2, False),
        (["B", "three"], None, False),
    ]
