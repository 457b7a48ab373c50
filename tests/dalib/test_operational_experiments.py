"""Twin experiments with what operational systems use: bounds, corrections, static members, impacts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import skew

import dalib
from dalib.experiments.presets import presets
from dalib.experiments.running import run_here
from dalib.models import read_model
from dalib.plots.names import experiment_plots

LETKF = {"method": "letkf", "inflation": {"prior": 1.05}, "localization": {"radius": 16}}
L96 = {
    "model": "lorenz96",
    "ensemble_size": 20,
    "cycles": 400,
    "forecast": {"leads": []},
    "seed": 1,
}


def record(**request):
    return run_here(request, 1, lambda _: None)


def runs(**request):
    return record(**request).document["runs"]


def test_the_tracer_is_carried_conserved_and_skewed():
    model = read_model(
        {"name": "lorenz96_tracer", "source": 0, "decay": 0, "sink": 0, "speed": 2.5}
    )
    state = np.append(np.full(40, 8.0), np.arange(40.0))  # a steady wind of one point for each step
    assert_allclose(model.step(state[None], 3)[0, 40:], np.roll(np.arange(40), 3), atol=1e-9)
    climate = read_model("lorenz96_tracer").climate().samples[:, 40:]
    assert climate.min() == 0 < np.mean(climate == 0) - 0.2
    assert skew(climate.ravel()) > 2


@pytest.mark.slow
def test_on_a_tracer_the_rank_histogram_filter_is_never_clipped_and_beats_the_clipped_eakf():
    found = runs(**presets()["bounded-tracer"]["request"] | {"cycles": 800, "repeats": 1})
    eakf, rhf = ([run for run in found if run["filter"] == name] for name in ("eakf", "rhf"))
    assert all(run["method_figures"]["n_clipped"]["mean"] == 0 for run in rhf)
    assert all(run["method_figures"]["n_clipped"]["mean"] > 1 for run in eakf)
    assert min(run["rmse_by_variable"][1] for run in rhf) < min(
        run["rmse_by_variable"][1] for run in eakf
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sampling-error", "static-ensemble"])
def test_a_shortened_preset_keeps_its_claims(name):
    claims = record(preset=name, cycles=1000, repeats=1).document["published"]["claims"]
    assert [claim["holds"] for claim in claims] == [True] * len(claims)


@pytest.mark.parametrize("station", [11, 30])
def test_impacts_single_out_a_biased_station(station):
    observing = {"bias": [1.0 * (i == station) for i in range(40)]}
    found = record(**L96, observations=observing, filters=[LETKF | {"impacts": {}}])
    impacts = found.document["runs"][0]["impacts"]
    assert impacts["position"][np.argmax(impacts["impact"])] == station
    assert impacts["impact"][station] > 3 * np.std(np.delete(impacts["impact"], station))
    assert sum(impacts["impact"]) == pytest.approx(impacts["error_change"], rel=0.1)
    assert experiment_plots(found)["impacts"].image(found, "png")[1:4] == b"PNG"


def test_their_sum_is_the_change_of_the_error_on_a_linear_model():
    setting = {"model": "oscillators", "ensemble_size": 10, "cycles": 30, "seed": 1}
    (run,) = runs(**setting, filters=[{"impacts": {"lead": 7}, "qc": {"outlier_threshold": 1}}])
    assert sum(run["impacts"]["impact"]) == pytest.approx(run["impacts"]["error_change"], rel=1e-9)


@pytest.mark.parametrize("window", [1, 2])
def test_an_incremental_update_holds_the_truth_and_is_not_the_plain_one(window):
    setting = L96 | {"model": {"name": "lorenz96", "dt": 0.005}, "window": {"times": window}}
    filters = [LETKF, LETKF | {"incremental_update": {"steps": 4}}]
    plain, gradual = runs(**setting, observations={"every_steps": 6 // window}, filters=filters)
    assert plain["rmse"] != gradual["rmse"] < 1.2 * plain["rmse"] < 0.3


@pytest.mark.parametrize("window", [1, 2])
def test_enoi_draws_its_members_from_the_climate(window):
    own = {
        "method": {"name": "enoi", "scale": 0.02},
        "localization": {"radius": 8},
        "static_size": 50,
    }
    (run,) = runs(**L96 | {"ensemble_size": 2}, window={"times": window}, filters=[own])
    assert run["rmse"] < 0.7


@pytest.mark.parametrize(
    ("own", "field"),
    [
        ({"static_size": 10}, "static_size"),
        ({"method": "enoi", "static_size": 10**6}, "static_size"),
        ({"incremental_update": {"steps": 2}}, "incremental_update.steps"),
        ({"incremental_update": {"steps": 1}, "method": "bootstrap_pf"}, "incremental_update"),
        ({"incremental_update": {"steps": 1}, "method": "ekf"}, "incremental_update"),
        ({"impacts": {}, "method": "denkf"}, "impacts"),
        ({"impacts": {}, "inflation": {"rtps": 0.5}}, "impacts"),
        ({"observations": {"bias": [1, 2]}}, "observations.bias"),
    ],
)
def test_what_has_no_meaning_is_refused(own, field):
    with pytest.raises(dalib.InputError) as refusal:
        runs(**L96, filters=[own])
    assert refusal.value.field == field
