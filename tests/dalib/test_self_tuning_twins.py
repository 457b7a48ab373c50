"""Twin experiments that leave the radius, the inflation and the errors to `auto`."""

from copy import deepcopy

import numpy as np
import pytest

import dalib
from dalib.experiments.running import study_of
from dalib.experiments.study import Monitor

SETTING = {"model": "lorenz96", "ensemble_size": 10, "forecast": {"leads": []}, "seed": 361}


def runs(*filters, **setting):
    return dalib.experiment(SETTING | setting | {"filters": list(filters)})["runs"]


@pytest.mark.slow
def test_lorenz96_with_nothing_tuned_is_near_the_best_of_a_sweep():
    sweep = {"localization.radius": [12, 16, 20, 25], "inflation.prior": [1.02, 1.035, 1.05]}
    named = {"localization": {"radius": "auto"}, "inflation": {"adaptive": True}}
    filters = ({"method": "letkf"} | options for options in ({}, named, {"sweep": sweep}))
    default, adaptive, *cells = runs(*filters, cycles=1500, burn_in=200, repeats=3)
    best = min(cell["rmse"] for cell in cells)
    print(f"Over the best cell: {default['rmse'] / best:.3f} and {adaptive['rmse'] / best:.3f}")
    for run in (default, adaptive):
        assert run["rmse"] < 1.15 * best and run["lost_truth"] == run["blow_ups"] == 0


@pytest.mark.parametrize("stated", [0.25, 4])
def test_a_misstated_R_is_learnt_in_100_cycles(stated):
    options = {"method": "letkf", "assumed_variance": stated, "obs_error_scale": "auto"}
    (run,) = runs(options, cycles=100, burn_in=99)
    assert run["method_figures"]["obs_error_scale"]["mean"] == pytest.approx(1 / stated, rel=0.25)


def test_only_a_filter_that_chooses_its_radius_and_names_no_inflation_learns_one():
    options = {}, {"inflation": {"prior": 1.05}}, {"localization": {"radius": 12}}
    figures = [
        run["method_figures"]
        for run in runs(*({"method": "letkf"} | o for o in options), cycles=20)
    ]
    shown = [("radius" in each, "inflation_factor" in each) for each in figures]
    assert shown == [(True, True), (True, False), (False, False)]


@pytest.mark.parametrize(
    "setting",
    [
        {"window": {"times": 3}},
        {"observations": {"count": 20, "moving": True}},
        {"observations": {"targeting": {"count": 20}}},
        {"estimate": {"forcing": {"std": 0.5}}},
        {"method": "enks"},
        {"method": "tapered_enkf", "ensemble_size": 30},
        {"model": "lorenz96_tracer"},
    ],
    ids=lambda setting: str(next(iter(setting.values())))[:24],
)
def test_they_go_with_an_experiment_s_other_options(setting):
    options = {"localization": {"radius": "auto"}, "obs_error_scale": "auto", "ensemble_size": 16}
    (run,) = runs(options | setting, cycles=60, burn_in=30)
    assert run["rmse"] < 1 and run["blow_ups"] == 0
    assert any(name.startswith("obs_error_scale") for name in run["method_figures"])


def test_methods_outside_the_pipeline_refuse_them():
    for options in ({"obs_error_scale": "auto"}, {"localization": {"radius": "auto"}}):
        with pytest.raises(dalib.InputError, match="cannot use"):
            runs({"method": "ekf"} | options, cycles=5)


def test_a_run_goes_on_from_a_checkpoint_with_what_it_has_learnt():
    options = {"method": "letkf", "assumed_variance": 2, "obs_error_scale": "auto"}
    study, saved = study_of(SETTING | {"filters": [options], "cycles": 400}), []
    whole = study.run_unit(0, Monitor(checkpoint=lambda state: saved.append(deepcopy(state()))))
    assert 0 < saved[0]["cycle"] < 400
    resumed = study.run_unit(0, Monitor(resume=saved[0]))
    for name, values in whole.items():
        np.testing.assert_array_equal(resumed[name], values)
