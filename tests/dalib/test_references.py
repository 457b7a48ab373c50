"""Outputs of PDAF, DART, DAPPER and iterative_ensemble_smoother, as far as a method expresses them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.models import read_model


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


DART = {
    "eakf": {},
    "eakf_global": {"localization": None},
    "eakf_boxcar": {"localization": {"radius": 5.2, "period": 40, "taper": "boxcar"}},
    "eakf_prior_inflation_1p3": {"inflation": {"prior": 1.3}},
    "eakf_rtps_0p7": {"inflation": {"rtps": 0.7}},
    "eakf_outlier_2": {"qc": {"outlier_threshold": 2}},
    "positive_eakf": {},
}


@pytest.mark.parametrize("name", DART)
def test_darts_eakf(load, name):
    case = load("dart_one_step")
    options = {"method": "eakf", "localization": {"radius": 16, "period": 40}} | DART[name]
    result = dalib.analyse(**request_of(case, "positive_" * name.startswith("positive")), **options)
    assert_allclose(result.analysis, case[name], atol=1e-10)
    assert np.count_nonzero(result.obs_status) == ("outlier" in name)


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
