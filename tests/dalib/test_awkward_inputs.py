"""Inputs of the kinds that trip other systems, where the right outcome is an analysis."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support import reference
from tests.support.cases import covariance, small_request, warning_codes

everywhere = pytest.mark.parametrize("localization", [None, {"radius": 5}])


@everywhere
@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_missing_observation_is_skipped(localization, missing):
    background = small_request()["background"]
    R = [[1, 0.5], [0.5, 1]]
    result = dalib.analyse(
        background, [1, missing], obs_index=[0, 1], R=R, localization=localization
    )
    alone = dalib.analyse(background, [1], obs_index=[0], R=1, localization=localization)
    assert_array_equal(result.analysis, alone.analysis)
    assert result.obs_status.tolist() == [0, 1]
    assert "missing_observations" in warning_codes(result.diagnostics)


@everywhere
@pytest.mark.parametrize(("observations", "index"), [([], []), ([None], [2]), ([500], [2])])
def test_with_no_observation_used_the_background_is_inflated(localization, observations, index):
    background = small_request()["background"]
    request = {
        "obs_index": index,
        "R": 1,
        "localization": localization,
        "qc": {"outlier_threshold": 4},
    }
    assert_array_equal(dalib.analyse(background, observations, **request).analysis, background)
    result = dalib.analyse(background, observations, **request, inflation={"prior": 4})
    assert_allclose(result.analysis, 2 * background - background.mean(0))
    assert "no_observations" in warning_codes(result.diagnostics)


@everywhere
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("members", "mark", "options"),
    [
        (slice(None), np.nan, {}),
        (4, np.nan, {}),
        (4, 1e20, {}),
        (4, np.float32(1e20), {}),
        (4, -999, {"fill_value": -999}),
    ],
)
def test_a_missing_cell_is_returned_as_it_came(localization, dense, members, mark, options):
    request = (
        small_request() | {"localization": localization, "inflation": {"prior": 1.3}} | options
    )
    expected = dalib.analyse(
        **request | {"observations": np.where(np.arange(6) == 1, np.nan, request["observations"])}
    )
    request["background"][members, 3] = mark
    if dense:
        request |= {"H": np.eye(16)[request["obs_index"]], "obs_coords": request.pop("obs_index")}
    result = dalib.analyse(**request)
    assert_array_equal(result.analysis[:, 3], request["background"][:, 3])
    assert_allclose(
        np.delete(result.analysis, 3, 1), np.delete(expected.analysis, 3, 1), atol=1e-12
    )
    assert result.obs_status.tolist() == [0, 5, 0, 0, 0, 0]
    assert np.isnan([result.analysis_mean[3], result.innovation[1], result.residual[1]]).all()
    assert ("partly_missing_background" in warning_codes(result.diagnostics)) == (members == 4)


def test_masked_arrays_are_missing_where_masked():
    request = small_request()
    request["observations"] = np.ma.masked_array(request["observations"], [0, 0, 1, 0, 0, 0])
    assert dalib.analyse(**request).obs_status.tolist() == [0, 0, 1, 0, 0, 0]


@everywhere
@pytest.mark.parametrize("method", ["nongaussian_etkf", dalib.ETKF(rotate=True)])
def test_a_variable_without_spread_is_unchanged(localization, method):
    request = small_request()
    request["background"][:, [3, 4]] = 0.1
    result = dalib.analyse(
        **request, method=method, localization=localization, inflation={"prior": 2, "posterior": 2}
    )
    assert (result.analysis[:, [3, 4]] == 0.1).all()
    assert np.isfinite(result.analysis).all()


def test_rounding_asymmetry_in_r_and_whole_float_indices_are_accepted():
    request = small_request() | {"R": covariance(np.random.default_rng(0), 6)}
    expected = dalib.analyse(**request).analysis
    request["R"][0, 1] *= 1 + 1e-12
    request["obs_index"] = request["obs_index"].astype(float)
    assert_allclose(dalib.analyse(**request).analysis, expected)


def test_two_observations_of_one_point_are_both_used():
    background = small_request()["background"]
    both = dalib.analyse(background, [4, 6], obs_index=[2, 2], R=1, localization={"radius": 4})
    merged = dalib.analyse(background, [5], obs_index=[2], R=0.5, localization={"radius": 4})
    assert_allclose(both.analysis, merged.analysis)


@pytest.mark.parametrize("station", [(179.9, 0), (45, 89.9)])
def test_increments_are_continuous_across_the_date_line_and_the_pole(station):
    points = np.stack(np.meshgrid(np.arange(-180, 180, 3.0), np.arange(-90, 91, 3.0)), -1).reshape(
        -1, 2
    )
    members = np.array([[-1.0], [0], [1]])
    result = dalib.analyse(
        members * np.ones(len(points)), [1], obs_ensemble=members, R=1, state_coords=points,
        obs_coords=[station], localization={"geometry": "sphere", "radius": 1500},
    )  # fmt: skip
    weight = reference.gaspari_cohn(reference.haversine(points, np.array([station]))[:, 0], 1500)
    assert_allclose(result.increment, weight / (1 + weight), atol=1e-12)


def test_warnings_about_a_narrow_ensemble_and_wrong_units():
    request = small_request()
    assert not dalib.analyse(**request).diagnostics["warnings"]
    narrow = request | {"background": 5 + 0.03 * (request["background"] - 5), "R": 1}
    assert warning_codes(dalib.analyse(**narrow).diagnostics) == {"ensemble_too_narrow"}
    far = request | {"observations": request["observations"] + 50}
    assert warning_codes(dalib.analyse(**far).diagnostics) == {"large_innovations"}
    request["observations"][2] = -999
    assert "suspected_fill_value" in warning_codes(dalib.analyse(**request).diagnostics)
    assert dalib.analyse(**request, fill_value=-999).obs_status[2] == 1


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda a: a.astype(np.float32), np.float32),
        (lambda a: a.astype(">f4"), np.float32),
        (lambda a: a.astype(">f8"), np.float64),
        (np.asfortranarray, np.float64),
        (lambda a: a.astype(np.int16), np.float64),
        (lambda a: a.tolist(), np.float64),
        (list, np.float64),
    ],
)
def test_storage_does_not_change_the_analysis(convert, dtype):
    request = small_request() | {"localization": {"radius": 3}}
    request["background"] = np.rint(3 * request["background"]).reshape(12, 4, 4)
    expected = dalib.analyse(**request).analysis
    result = dalib.analyse(**request | {"background": convert(request["background"])})
    assert result.analysis.dtype == dtype
    assert_array_equal(result.analysis, expected.astype(dtype))


def test_member_axis():
    request = small_request()
    columns = dalib.analyse(**request | {"background": request["background"].T}, member_axis=-1)
    assert_array_equal(columns.analysis.T, dalib.analyse(**request).analysis)


@pytest.mark.parametrize(("k", "n", "p"), [(20, 1_000_000, 100_000), (10_000, 3, 3)])
def test_no_array_is_quadratic(k, n, p):
    """It would take 80 GB for p x p and 800 MB for k x k."""
    background = np.random.default_rng(0).standard_normal((k, n))
    request = {
        "obs_index": np.arange(p) * (n // p),
        "R": np.ones(p),
        "method": dalib.ETKF(rotate=k > n),
    }
    dalib.analyse(**small_request())
    tracemalloc.start()
    try:
        result = dalib.analyse(background, np.zeros(p), **request)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.diagnostics["analysis_spread"] < result.diagnostics["background_spread"]
    assert peak < 4e8


@pytest.mark.parametrize(("unobserved", "growth"), [("inflate", 1.1**25), ("keep", 1)])
def test_fifty_cycles_over_an_unobserved_region(unobserved, growth):
    members = first = small_request()["background"]
    for _ in range(50):
        inflation = {"prior": 1.1, "unobserved": unobserved}
        members = dalib.analyse(
            members, [5], obs_index=[0], R=1, localization={"radius": 3}, inflation=inflation
        ).analysis
    assert_allclose(members[:, 3:].std(0), growth * first[:, 3:].std(0))


def test_an_overflow_is_an_error_and_not_an_analysis():
    with pytest.raises(dalib.DalibError):
        dalib.analyse([[-1e150], [1e150]], [1e300], R=1e-300)
    with pytest.raises(dalib.NumericalError, match="float32"):
        dalib.analyse(np.float32([[-1], [1]]), [1e60], R=1)


def test_nothing_is_compiled_after_the_warm_up():
    script = """
import numpy as np, dalib
from dalib.filters import METHODS
from dalib.kernels.compiler import KERNELS, uncompiled
from assimd.compiling import compile_kernels
from tests.support.workloads import many_kinds_of_work
compile_kernels()
before = [list(kernel.signatures) for kernel in KERNELS]
assert all(before) and not uncompiled()
many_kinds_of_work()
late = [(k.__name__, k.signatures) for k, b in zip(KERNELS, before) if k.signatures != b]
assert not late, late
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
