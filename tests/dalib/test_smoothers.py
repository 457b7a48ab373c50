"""Smoothers and estimated options in experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib import InputError
from dalib.core.result import Record
from dalib.experiments.running import run_here, run_unit, study_of
from dalib.experiments.study import Monitor
from dalib.experiments.twin import starting
from dalib.experiments.twin.options import Run
from dalib.models.lorenz import Lorenz96
from dalib.plots.names import experiment_plots

FORCING = {
    "model": "lorenz96",
    "estimate": {"forcing": {"first_guess": 6, "std": 1}},
    "ensemble_size": 10,
    "filters": [{"method": "letkf", "localization": {"radius": 15}, "inflation": {"prior": 1.1}}],
}


def runs(**spec):
    return run_here({"seed": 1} | spec, 1, lambda _: None).document["runs"]


def estimates(monkeypatch, members, values, **setting):
    """Of a method that is given its first ensemble and its observations."""
    monkeypatch.setattr(starting, "_first_members", lambda *_: members.copy())
    run, rngs = Run.parse(setting | {"ensemble_size": len(members)}), [np.random.default_rng(0)] * 6
    method = starting.start(run, run.model, None, 1, rngs)
    return [method.cycle([y]) for y in values]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("enks_lag2", {"name": "enks", "lag": 2}),
        ("ienks_lag1", {"name": "ienks"}),
        ("ienks_lag2", {"name": "ienks", "lag": 2}),
        ("ienks_mda", {"name": "ienks", "iterations": 4, "mda": True}),
    ],
)
def test_dapper_s_smoothers(data, monkeypatch, name, method):
    given, lag = np.load(data / "references" / "dapper_smoothers_l63.npz"), method.get("lag", 1)
    setting = {
        "model": "lorenz63",
        "observations": {"every_steps": 25, "variance": 2},
        "method": method,
    }
    found = estimates(monkeypatch, given["initial_ensemble"], given["observations"], **setting)
    assert_allclose([e.background for e in found], given[f"{name}_f"].mean(axis=1), atol=1e-8)
    assert_allclose([e.smoothed for e in found[lag:]], given[f"{name}_s"][:-lag], atol=1e-8)
    # DAPPER's iterative analyses are extrapolated from the last forecast. Its last smoothed one is run.
    if name.startswith("enks"):
        assert_allclose([e.members for e in found], given[f"{name}_a"], atol=1e-8)
    assert_allclose(found[-1].members, given[f"{name}_s"][-1], atol=1e-8)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(
    "method", [{"name": "enks"}, {"name": "ienks"}, {"name": "ienks", "mda": True}], ids=str
)
def test_on_a_linear_model_they_are_the_kalman_smoother(monkeypatch, method, rotate):
    rng = np.random.default_rng(0)
    M, members, y = (
        rng.normal(0, 0.6, (4, 4)),
        rng.standard_normal((8, 4)),
        rng.standard_normal((3, 2)),
    )
    monkeypatch.setattr(
        Lorenz96, "step", lambda _, x, steps: x @ np.linalg.matrix_power(M, steps).T
    )
    setting = {"model": {"name": "lorenz96", "size": 4}, "observations": {"stride": 2}}
    last = estimates(
        monkeypatch, members, y, method=method | {"lag": 2, "rotate": rotate}, **setting
    )[-1]
    first, G = members @ M.T, np.vstack([np.linalg.matrix_power(M, i)[::2] for i in range(3)])
    P = np.cov(first.T)
    gain = P @ G.T @ np.linalg.inv(G @ P @ G.T + np.eye(6))
    mean = first.mean(axis=0) + gain @ (y.ravel() - G @ first.mean(axis=0))
    assert_allclose(last.smoothed.mean(axis=0), mean, atol=1e-9)
    assert_allclose(np.cov(last.smoothed.T), P - gain @ G @ P, atol=1e-9)


def test_a_local_smoother_filters_as_the_letkf_and_then_does_better():
    shared = {"localization": {"radius": 15}, "inflation": {"prior": 1.08}}
    filters = [shared | {"method": method} for method in ("letkf", {"name": "enks", "lag": 4})]
    letkf, enks = runs(model="lorenz96", ensemble_size=10, cycles=200, filters=filters)
    assert enks["rmse"] == letkf["rmse"] and "smoothed_rmse" not in letkf
    assert enks["smoothed_rmse"] < 0.85 * enks["rmse"] and enks["smoothed_spread"] < enks["spread"]


def test_the_letkf_recovers_the_forcing():
    record = run_here(FORCING | {"seed": 1, "cycles": 1000, "burn_in": 500}, 1, lambda _: None)
    (run,) = record.document["runs"]
    forcing = run["parameters"]["forcing"]
    assert forcing["series"]["mean"][0] < 7 and forcing["mean"] == pytest.approx(8, rel=0.02)
    assert forcing["spread"] == pytest.approx(0.1, rel=0.2) and run["forecast"]["rmse"][-1] < 0.5
    assert experiment_plots(record)["parameters"].draw(Record(record.document, {})).axes


def test_several_options_with_a_global_filter():
    estimate = {"rho": {"first_guess": 24, "std": 3, "min_spread": 0.05}, "beta": {"std": 0.3}}
    setting = {
        "model": "lorenz63",
        "forecast_model": {"beta": 3.2},
        "observations": {"every_steps": 8},
    }
    (run,) = runs(
        **setting,
        estimate=estimate,
        cycles=300,
        burn_in=150,
        filters=[{"inflation": {"prior": 1.05}}],
    )
    assert [own["mean"] for own in run["parameters"].values()] == pytest.approx(
        [28, 8 / 3], rel=0.03
    )


@pytest.mark.parametrize(
    "spec",
    [
        FORCING | {"filters": [FORCING["filters"][0] | {"method": {"name": "enks", "lag": 3}}]},
        {
            "model": "lorenz96",
            "filters": [{"method": {"name": "ienks", "lag": 3, "iterations": 2, "rotate": True}}],
        },
    ],
    ids=["enks", "ienks"],
)
def test_a_run_resumes_from_a_checkpoint(monkeypatch, spec):
    monkeypatch.setattr("dalib.experiments.twin.sums._BLOCK_VALUES", 1)
    study, saved = study_of(spec | {"cycles": 12, "seed": 1}), []

    def keep(state):
        saved.append({name: np.array(values) for name, values in state().items()})

    whole = run_unit(study, 0, Monitor(lambda _: None, keep))
    for state in (saved[0], saved[6]):
        resumed = run_unit(study, 0, Monitor(lambda _: None, resume=state))
        for name in whole.keys() - {"failure"}:
            assert_allclose(resumed[name], whole[name], err_msg=name)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"estimate": {"force": {"std": 1}}}, "Did you mean 'forcing'"),
        ({"estimate": {"size": {"std": 1}}}, "real-valued"),
        ({"filters": [{"method": "ekf"}]}, "cannot use estimate"),
        ({"filters": [{"method": "climatology"}]}, "climate"),
        (
            {"estimate": {}, "filters": [{"method": "ienks", "localization": {"radius": 3}}]},
            "localization",
        ),
        (
            {"estimate": {}, "filters": [{"method": "ienks", "inflation": {"rtps": 0.5}}]},
            "inflation",
        ),
    ],
)
def test_refusals(more, words):
    with pytest.raises(InputError, match=words):
        runs(**FORCING | more)


@pytest.mark.slow
def test_the_ienks_meets_dapper_s_scores():
    figures = run_here({"preset": "ienks", "repeats": 5}, 1, lambda _: None).document["published"][
        "figures"
    ]
    assert [figure["within"] for figure in figures] == [True, True], figures
