"""Outputs of PDAF, DART, DAPPER and iterative_ensemble_smoother, as far as a method expresses them."""

from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.experiments.twin.ensemble import EnsembleAssimilation
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.starting import build_filter
from dalib.localization.geometry import Positions
from dalib.models import read_model
from dalib.solvers.sampling_error import correction_table


@pytest.fixture
def load(data):
    def loaded(name):
        with np.load(data / "references" / f"{name}.npz") as archive:
            return dict(archive)

    return loaded


def assert_same_moments(analysis, expected, atol=1e-10):
    assert_allclose(analysis.mean(axis=0), expected.mean(axis=0), atol=atol)
    assert_allclose(analysis.var(axis=0), expected.var(axis=0), atol=atol)


def request_of(case, prefix="", R="R"):
    names = {"background": "background", "observations": "observations", "R": R}
    request = {name: case[prefix + key] for name, key in names.items() if prefix + key in case}
    return {"obs_index": case["obs_index"], "R": 0.25} | request


BOXCAR, TAPERED = {"radius": 5, "taper": "boxcar"}, {"radius": 5}
FORGETTING = {"prior": 1.25}


@pytest.mark.parametrize(
    ("file", "name", "method", "local", "inflation"),
    [
        ("pdaf_offline", "lestkf", "letkf", BOXCAR, FORGETTING | {"unobserved": "keep"}),
        ("pdaf_offline", "ensrf", "ensrf", BOXCAR, FORGETTING),
        ("pdaf_online_iau", "lestkf", "letkf", TAPERED, FORGETTING),
        ("pdaf_online_iau", "ensrf", "ensrf", TAPERED, FORGETTING),
    ],
)
def test_pdafs_kalman_filters(load, file, name, method, local, inflation):
    case = load(file)
    result = dalib.analyse(
        **request_of(case), method=method, localization=local, inflation=inflation
    )
    assert_allclose(result.analysis, case[name], atol=1e-10)


def test_pdaf_with_two_types_of_observation_and_with_the_factor_that_it_found(load):
    case = load("pdaf_offline")
    request = request_of(case) | {"localization": BOXCAR}
    both = {
        name: np.append(case[name], case[f"{name}_B"]) for name in ("observations", "obs_index")
    }
    result = dalib.analyse(**request | both, inflation={"prior": 1.25, "unobserved": "keep"})
    assert_allclose(result.analysis, case["lestkf_AB"], atol=1e-10)
    result = dalib.analyse(**request, inflation={"prior": 1 / 0.07380136, "unobserved": "keep"})
    assert_allclose(result.analysis, case["lestkf_adaptive_global"], atol=1e-7)  # as it was logged


@pytest.mark.parametrize(
    ("file", "name", "local"),
    [
        ("pdaf_offline", "netf", None),
        ("pdaf_offline", "lnetf", BOXCAR),
        ("pdaf_online_iau", "lnetf", TAPERED),
    ],
)
def test_pdafs_nonlinear_filters_apart_from_their_random_rotation(load, file, name, local):
    case = load(file)
    request = request_of(case) | {"localization": local, "inflation": FORGETTING}
    # The root of a singular matrix leaves more than rounding in PDAF's mean.
    assert_same_moments(dalib.analyse(**request, method="lnetf").analysis, case[name], atol=1e-9)


def test_pdafs_3dvar_of_one_state_with_a_singular_B_and_its_hybrid(load):
    case = load("pdaf_var")
    method = {"name": "3dvar", "B": np.cov(case["B_ensemble"].reshape(9, -1).T)}
    result = dalib.analyse(case["var_background"][None], **request_of(case), method=method)
    assert_allclose(result.analysis[0], case["var_analysis"], atol=1e-10)
    method["ensemble_weight"] = 0.5
    result = dalib.analyse(case["hybrid_background"], **request_of(case), method=method)
    assert_allclose(result.analysis, case["hybrid_analysis"], atol=1e-10)


def test_pdafs_3dvar_from_the_members_of_its_B(load):
    case = load("pdaf_var")
    request = request_of(case) | {"static_ensemble": case["B_ensemble"]}
    result = dalib.analyse(case["var_background"][None], **request, method="enoi")
    assert_allclose(result.analysis[0], case["var_analysis"], atol=1e-10)
    method = {"name": "enoi", "ensemble_weight": 0.5}
    result = dalib.analyse(case["hybrid_background"], **request, method=method)
    assert_allclose(result.analysis_mean, case["hybrid_analysis"].mean(axis=0), atol=1e-10)


class Rolling(dalib.Model):
    name: str = "rolling"
    dt: float = 1
    state_size: ClassVar[int] = 18 * 36

    def step(self, states, steps):
        return np.roll(states.reshape(-1, 18, 36), steps, axis=1).reshape(len(states), -1)

    def positions(self, localization):
        return Positions((18, 36)), localization


def test_pdafs_incremental_update(load):
    case, model, rng = load("pdaf_online_iau"), Rolling(), np.random.default_rng(0)
    options = {"method": "letkf", "localization": TAPERED, "inflation": FORGETTING}
    observing = {"every_steps": 9, "index": case["obs_index"], "variance": 0.25}
    setting = {"model": model, "observations": observing, "incremental_update": {"steps": 5}}
    run = Run.parse(options | setting)
    members = model.start(model.step(case["background"].reshape(4, -1), -9))
    assimilation = EnsembleAssimilation(run, members, build_filter(run, model, 1, rng), [rng, rng])
    first = assimilation.cycle([case["observations"]])
    assert_allclose(first.members.reshape(4, 18, 36), case["lestkf"], atol=1e-10)
    assimilation.restore(assimilation.saved())
    assimilation.cycle([case["observations"]])  # which leaves the members at their forecast
    assert_allclose(members.states.reshape(4, 18, 36), case["iau_forecast_step18"], atol=1e-10)


PROBIT = {"name": "rhf", "regression": "probit"}
DARTS_RING = {"radius": 16, "period": 40}
DART = {
    "eakf": {},
    "eakf_global": {"localization": None},
    "eakf_boxcar": {"localization": {"radius": 5.2, "period": 40, "taper": "boxcar"}},
    "eakf_prior_inflation_1p3": {"inflation": {"prior": 1.3}},
    "eakf_rtps_0p7": {"inflation": {"rtps": 0.7}},
    "eakf_outlier_2": {"qc": {"outlier_threshold": 2}},
    "positive_eakf": {},
    "rhf": {"method": "rhf"},
    "bnrhf": {"method": "rhf"},
    "bnrhf_probit": {"method": PROBIT},
    "positive_bnrhf_probit": {"method": PROBIT, "bounds": {"lower": 0}},
}


@pytest.mark.parametrize("name", DART)
def test_darts_filters(load, name):
    case = load("dart_one_step")
    options = {"method": "eakf", "localization": DARTS_RING} | DART[name]
    result = dalib.analyse(**request_of(case, "positive_" * name.startswith("positive")), **options)
    assert_allclose(result.analysis, case[name], atol=1e-10)
    assert np.count_nonzero(result.obs_status) == ("outlier" in name)


@pytest.mark.parametrize("name", ["single_rhf", "single_bnrhf", "single_bnrhf_bounded"])
def test_darts_rank_histogram_with_one_observation_and_mirrored_at_an_upper_bound(load, name):
    case, is_bounded = load("dart_one_step"), name.endswith("bounded")
    for y, expected in zip(case["single_observations"], case[name], strict=True):
        for sign, bound in ((1, "lower"), (-1, "upper")):
            options = {"method": PROBIT, "bounds": {bound: 0}} if is_bounded else {"method": "rhf"}
            result = dalib.analyse(
                sign * case["positive_background"][:, :1], [sign * y], R=0.1, **options
            )
            assert_allclose(sign * result.analysis[:, 0], expected, atol=1e-10)


def test_darts_sampling_error_correction_to_the_noise_of_its_table(load):
    """That table is a sample. The two signs of r, which should agree, show its noise."""
    table, case = load("dart_sec_table"), load("dart_one_step")
    for row, size in enumerate(table["ens_sizes"]):
        for ours, name in zip(
            correction_table(size)[:, 1::2], ("true_corr_mean", "alpha"), strict=True
        ):
            theirs = np.abs(table[name][row])
            assert_allclose(
                ours, (theirs[100:] + theirs[99::-1]) / 2, atol=np.abs(theirs - theirs[::-1]).max()
            )
    method = {"name": "eakf", "sampling_error_correction": True}
    result = dalib.analyse(**request_of(case), method=method, localization=DARTS_RING)
    # 0.003 of the coefficients, which is that noise.
    largest = np.abs(case["eakf_sec"] - case["background"]).max()
    assert_allclose(result.analysis, case["eakf_sec"], atol=0.003 * largest)


@pytest.mark.parametrize(
    ("name", "adaptive"),
    [
        ("inflation2", {"scheme": "anderson"}),
        ("inflation5", {"scheme": "inverse_gamma"}),
        ("inflation5_sd_free", {"scheme": "inverse_gamma", "min_std": 0.1}),
    ],
)
def test_darts_adaptive_inflation(load, name, adaptive):
    case = load("dart_one_step")
    options = {"method": "eakf", "localization": DARTS_RING, "inflation": {"adaptive": adaptive}}
    result = dalib.analyse(**request_of(case), **options, inflation_factor=1.1)
    assert_allclose(result.analysis, case[name], atol=1e-10)
    assert_allclose(result.inflation_factor, case[f"{name}_mean"], atol=1e-10)
    assert_allclose(result.inflation_std, case[f"{name}_sd"], atol=1e-10)


RING = {"radius": 10.92, "period": 40}
DAPPER = {
    "sqrt_diag": {},
    "sqrt_full": {},
    "denkf_diag": {"method": "denkf"},
    "denkf_full": {"method": "denkf"},
    "serial_diag": {"method": "eakf"},
    "letkf_gc": {"localization": RING},
    "letkf_gc_infl": {"localization": RING, "inflation": {"posterior": 1.21}},
    "letkf_step": {"localization": BOXCAR | {"period": 40}},
    "sl_eakf_gc": {"method": "eakf", "localization": RING},
}


@pytest.mark.parametrize("name", DAPPER)
def test_dappers_filters(load, name):
    case = load("dapper_one_step")
    request = request_of(case, R="R_full" if name.endswith("full") else "R_diag")
    assert_allclose(dalib.analyse(**request, **DAPPER[name]).analysis, case[name], atol=1e-10)


def test_dappers_nonlinear_filter_apart_from_its_random_rotation(load):
    case = load("dapper_one_step")
    result = dalib.analyse(**request_of(case, R="R_diag"), method="lnetf", localization=RING)
    assert_same_moments(result.analysis, case["lnetf_gc"])


@pytest.mark.parametrize("name", ["enkf_n_no_mode_correction", "enkf_n_hess"])
def test_dappers_finite_size_filter_has_the_same_mean_to_its_solvers_accuracy(load, name):
    """Its spread comes from an approximate Hessian, and ours from the exact one."""
    case = load("dapper_one_step")
    result = dalib.analyse(**request_of(case, R="R_diag"), method="enkf_n")
    assert_allclose(result.analysis_mean, case[name].mean(axis=0), atol=1e-4)


def test_dappers_serial_filter_whitens_by_another_root_to_the_same_moments(load):
    case = load("dapper_one_step")
    result = dalib.analyse(**request_of(case, R="R_full"), method="eakf")
    assert_same_moments(result.analysis, case["serial_full"])


@pytest.mark.parametrize("R", ["diag", "full"])
def test_one_step_of_an_ensemble_smoother_has_the_enkfs_mean(load, R):
    case = load("ies_esmda")
    result = dalib.analyse(**request_of(case, R=f"R_{R}"), method="enkf")
    assert_allclose(result.analysis_mean, case[f"es_{R}"].mean(axis=0), atol=1e-10)


def test_the_filter_inside_dappers_smoother_cycles_lorenz63_alike(load):
    case, model = load("dapper_smoothers_l63"), read_model("lorenz63")
    members = case["initial_ensemble"]
    for y, expected in zip(case["observations"], case["enks_lag2_a"], strict=True):
        members = dalib.analyse(model.step(members, 25), y, R=2).analysis
        assert_allclose(members, expected, atol=1e-10)
