"""The methods that only experiments have, against the Kalman filter and against each other."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib import InputError, UnsupportedError
from dalib.experiments.running import study_of
from dalib.experiments.study import Monitor
from dalib.experiments.twin.starting import forecast_model, start
from dalib.models import read_model
from tests.support.experiments import run
from tests.support.needs import first_or_slow

LINEAR = {"name": "double_well", "linear": -1, "cubic": 0, "dt": 0.1, "noise_variance": 0.05}
WIDE = {"name": "fokker_planck", "limits": [[-6, 6]]}
FEATURES = {
    "two values": {"model": LINEAR | {"size": 2}},
    "seldom": {"observations": {"every_steps": 4}},
    "one station": {"observations": {"index": [0]}},
    "window": {"window": {"times": 3}},
    "ignored": {"window": {"times": 2, "use": "ignore"}},
    "3d": {"window": {"times": 2, "use": "3d"}},
    "assumed": {"assumed_variance": 0.9},
    "model error": {"forecast_model": {"linear": -2, "noise_variance": 0.1}},
    "bias": {"observations": {"bias": 0.3}},
    "inflation": {"inflation": {"prior": 1.1}},
    "moving": {"observations": {"count": 1, "moving": True}},
}


def _joined(names):
    own = {"observations": {"variance": 0.4}}
    for key, value in (item for name in names for item in FEATURES[name].items()):
        own[key] = own.get(key, {}) | value if isinstance(value, dict) else value
    return own


@pytest.mark.parametrize("name", ["fokker_planck", "kalman_pf"])
def test_with_every_pair_of_options_it_is_the_kalman_filter_or_is_refused(name):
    for pair in combinations(FEATURES, 2):
        own, size = _joined(pair), 1 + ("two values" in pair)
        method, members, tolerance = {"name": name}, 2000, 0.15
        if name == "fokker_planck":
            method, members, tolerance = method | {"limits": [[-5, 5]] * size}, 20, 1e-5
        setting = {"model": LINEAR, "cycles": 4, "initial_std": 0.5, "forecast": {"leads": []}}
        filters = [own | {"method": "ekf"}, own | {"method": method, "ensemble_size": members}]
        if {"inflation", "moving", "3d"} & set(pair):
            with pytest.raises(UnsupportedError, match=name):
                run(**setting, filters=filters[1:])
            continue
        kalman, found = run(**setting, filters=filters)["runs"]
        scale = np.max(kalman["trace"]["spread"]) * tolerance
        for key in ("analysis", "spread"):
            assert_allclose(found["trace"][key], kalman["trace"][key], atol=scale, err_msg=pair)
        assert found["background_rmse"] == pytest.approx(kalman["background_rmse"], abs=scale)


@pytest.mark.parametrize("limited", [{}, {"pseudo_index": [0]}, {"pseudo_H": [[1, -2], [0, 0.1]]}])
def test_with_every_pair_of_options_vlekf_is_the_paper_s_filter_or_is_refused(limited):
    """By equations 3 to 5 and 11."""
    method = {"name": "vlekf", "climate_mean": 0.7, "climate_variance": 0.02, **limited}
    rng = np.random.default_rng(0)
    for pair in combinations(FEATURES, 2):
        own = _joined(("two values", *pair)) | {"method": method}
        study = study_of({"model": LINEAR, "initial_std": 0.5, "seed": 1, "filters": [own]})
        if {"moving", "3d"} & set(pair):
            with pytest.raises(UnsupportedError, match="vlekf"):
                study.check()
            continue
        study.check()
        model = forecast_model(setting := study.resolve(0)[1])
        cycling = start(setting, model, np.zeros(2), 1, [rng] * 6)
        H, R = np.eye(2)[setting.network.index], own.get("assumed_variance", 0.4)
        h = np.eye(2)[limited.get("pseudo_index", ~H.any(axis=0))]
        h, L = np.array(limited.get("pseudo_H", h)), model.step(np.eye(2), 1).T
        x, P = cycling.mean, 0.25 * setting.inflation.prior * np.eye(2)
        observations = rng.standard_normal((setting.window.times, len(H)))
        for time, y in enumerate(observations, 1):
            for _ in range(setting.observations.every_steps):
                x, P = L @ x, L @ P @ L.T + model.noise.dense()
            if "ignored" not in pair or time == len(observations):
                precision = np.linalg.inv(P) + H.T @ H / R
                plain = h @ np.linalg.solve(precision, h.T)
                values, V = np.linalg.eigh(np.eye(len(h)) / 0.02 - np.linalg.inv(plain))
                pseudo = h.T @ (V * np.maximum(values, 0)) @ V.T
                P = np.linalg.inv(precision + pseudo @ h)
                x = x + P @ (H.T @ (y - H @ x) / R + pseudo @ (0.7 - h @ x))
        found = cycling.cycle(observations)
        assert_allclose([found.mean, found.variance], [x, np.diag(P)], rtol=1e-7, err_msg=pair)


def test_vlekf_takes_the_model_s_climate_and_refuses_one_of_another_size():
    setting = {"model": "oscillators", "observations": {"index": [0, 1]}, "cycles": 200}
    filters = [{"method": name, "inflation": {"prior": 1.5}} for name in ("ekf", "vlekf")]
    plain, limited = (
        found["trace"]["spread"][2][-1] for found in run(**setting, filters=filters)["runs"]
    )
    assert limited == pytest.approx(read_model("oscillators").climate().variance[2] ** 0.5)
    assert plain > limited
    with pytest.raises(InputError, match="climate_mean"):
        study_of(
            setting | {"filters": [{"method": {"name": "vlekf", "climate_mean": [1]}}]}
        ).check()


def test_with_every_pair_of_options_climate_oi_is_the_formula_or_is_refused():
    for pair in combinations(FEATURES, 2):
        own = _joined(pair)
        setting = {"model": LINEAR, "cycles": 6, "forecast": {"leads": []}, "seed": 1}
        filters = [own | {"method": "climate_oi"}]
        if {"moving", "3d"} & set(pair) or ("window" in pair and "ignored" not in pair):
            with pytest.raises(UnsupportedError, match="climate_oi"):
                run(**setting, filters=filters)
            continue
        plain = {key: own[key] for key in own.keys() - {"inflation"}}
        found, seen = run(**setting, filters=[*filters, plain | {"method": "direct_insertion"}])[
            "runs"
        ]
        samples = (
            read_model(own.get("model", LINEAR) | own.get("forecast_model", {})).climate().samples
        )
        mean, index = samples.mean(axis=0), own["observations"].get("index", slice(None))
        H = np.eye(len(mean))[index]
        B = np.atleast_2d(np.cov(samples.T)) * own.get("inflation", {"prior": 1})["prior"]
        R = own.get("assumed_variance", 0.4)
        P = np.linalg.inv(np.linalg.inv(B) + H.T @ H / R)
        y = np.array(seen["trace"]["analysis"])[index]
        expected = mean[:, None] + P @ H.T @ (y - (H @ mean)[:, None]) / R
        assert_allclose(found["trace"]["analysis"], expected, atol=1e-5, err_msg=pair)
        assert_allclose(np.array(found["trace"]["spread"])[:, -1], np.diag(P) ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("size", first_or_slow([1, 2]))
@pytest.mark.parametrize("operator", [None, "tanh"])
def test_particle_filters_converge_to_it_in_a_double_well(size, operator):
    model = {"name": "double_well", "size": size, "dt": 0.04, "noise_variance": 0.04}
    observations = {"every_steps": 4, "index": [0], "variance": 0.5, "operator": operator}
    sizes = [30, 3000]
    exact, *others = run(
        model=model,
        observations=observations,
        cycles=70,
        initial_std=0.3,
        forecast={"leads": []},
        filters=[
            {"method": "fokker_planck"},
            *(
                {"method": m, "sweep": {"ensemble_size": sizes}}
                for m in ("bootstrap_pf", "kalman_pf")
            ),
        ],
    )["runs"]
    truth = np.array(exact["trace"]["analysis"])[:, 20:]
    misses = [np.abs(np.array(own["trace"]["analysis"])[:, 20:] - truth).mean() for own in others]
    for few, many in (misses[:2], misses[2:]):  # a hundred times the members: a tenth of the error
        assert many < few / 4


def test_a_grid_that_cannot_hold_the_density_is_never_used_in_silence():
    narrow = {"name": "fokker_planck", "limits": [[-0.5, 0.5]]}
    (found,) = run(model="double_well", cycles=5, filters=[{"method": narrow}])["runs"]
    assert "method.limits" in found["failures"][0]["reason"]
    for model, method, says in [
        ("lorenz63", {}, "one or two values"),
        ({"name": "double_well", "noise_variance": 0}, {}, "noise"),
        ({"name": "double_well", "noise_variance": 1e-8}, WIDE, "points along an axis"),
        ("double_well", {"spacing": 0.5}, "method.spacing"),
        ("double_well", {"limits": [[1, -1]]}, "method.limits"),
    ]:
        with pytest.raises((InputError, UnsupportedError), match=says):
            run(model=model, cycles=5, filters=[{"method": {"name": "fokker_planck"} | method}])


@pytest.mark.parametrize("constraint", ["strong", "weak"])
@pytest.mark.parametrize("quasi_static", [False, True])
def test_outer_loops_converge_to_the_full_minimum(constraint, quasi_static):
    method = {"name": "4dvar", "B": 1, "constraint": constraint, "quasi_static": quasi_static}
    full, *incremental = run(
        model="lorenz63",
        forecast_model={"noise_variance": 0.01},
        observations={"every_steps": 5},
        window={"times": 3},
        cycles=2,
        filters=[{"method": method}, {"method": method, "sweep": {"method.outer_loops": [1, 8]}}],
    )["runs"]
    one, many = (
        np.abs(np.subtract(own["trace"]["analysis"], full["trace"]["analysis"])).max()
        for own in incremental
    )
    assert many < 1e-4 < one < 0.5


def test_one_outer_loop_is_enough_for_a_linear_model():
    method = {"name": "4dvar", "constraint": "weak"}
    filters = [{"method": method}, {"method": method | {"outer_loops": 1}}]
    full, one = run(model="oscillators", window={"times": 4}, cycles=3, filters=filters)["runs"]
    assert_allclose(one["trace"]["analysis"], full["trace"]["analysis"], atol=1e-5)


@pytest.mark.parametrize(
    "own",
    [
        {"method": "fokker_planck"},
        {"method": "kalman_pf"},
        {"method": "climate_oi"},
        {"observations": {"targeting": {"count": 1, "strategy": "bred_vectors"}}},
        {"observations": {"count": 1, "moving": True}},
        {"method": "vlkf", "climate_error": 0.5, "observations": {"index": [0]}},
    ],
    ids=str,
)
def test_a_checkpoint_resumes_to_the_same_numbers(own):
    model = {"name": "double_well", "size": 2, "dt": 0.04, "noise_variance": 0.04}
    study = study_of(
        {"model": model, "cycles": 300, "initial_std": 0.3, "seed": 1, "filters": [own]}
    )
    saved = []

    def keep(state):
        saved.append({key: np.copy(value) for key, value in state().items()})

    whole = study.run_unit(0, Monitor(checkpoint=keep))
    assert 0 < saved[0]["cycle"] < 300
    np.testing.assert_equal(study.run_unit(0, Monitor(resume=saved[0])), whole)
