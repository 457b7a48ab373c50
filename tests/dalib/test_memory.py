"""Memory grows with the observations and not with their pairs, and not with members in files."""

import netCDF4
import numpy as np
import pytest
from scipy.sparse import csr_array

import dalib
from dalib.solvers import domains
from tests.support.memory import least_traced
from tests.support.splitting import assert_same

HYBRID = {"name": "3dvar", "B": 0.1, "ensemble_weight": 0.5}
BY_PAIRS = {
    "eakf": {"method": "eakf"},
    "rhf": {"method": "rhf"},
    "anderson": {"inflation": {"adaptive": {"scheme": "anderson"}}},
    "anamorphosis": {"anamorphosis": "log"},
}
BY_SPANS = BY_PAIRS | {
    "corrected": {"method": {"name": "eakf", "sampling_error_correction": True}},
    "probit": {"method": {"name": "rhf", "regression": "probit"}},
    "global": {"method": "rhf", "localization": None},
    "by correlation": {"method": "eakf", "localization": {"correlation_threshold": 0.3}},
    "max_obs": {
        "inflation": {"adaptive": {"scheme": "inverse_gamma"}},
        "localization": {"radius": 20, "max_obs": 30},
    },
    "tapered_enkf": {"method": "tapered_enkf"},
    "3dvar": {"method": HYBRID},
}


def on_a_line(count, is_between=False):
    """Observations in no order, of which over half are in range of each other."""
    rng, size = np.random.default_rng(0), 60
    members, index = rng.lognormal(1, 0.2, (6, size)), rng.integers(0, size - 1, count)
    request = {"background": members, "observations": rng.lognormal(1, 0.3, count), "R": 1}
    request |= {"localization": {"radius": 20}, "seed": 1}
    if not is_between:
        return request | {"obs_index": index}
    columns, starts = np.column_stack([index, index + 1]).ravel(), 2 * np.arange(count + 1)
    H = csr_array((np.full(2 * count, 0.5), columns, starts), (count, size))
    places = {"state_coords": np.arange(size)[:, None], "obs_coords": index[:, None] + 0.5}
    return request | places | {"H": H}


@pytest.mark.parametrize("is_between", [False, True])
@pytest.mark.parametrize("name", BY_SPANS)
def test_weights_in_spans_give_the_analysis_of_all_at_once(monkeypatch, name, is_between):
    request = on_a_line(150, is_between) | BY_SPANS[name]
    at_once = dalib.analyse(**request)
    monkeypatch.setattr(domains, "_HELD", 0)
    monkeypatch.setattr(domains, "_HELD_FOR_EACH", 4)
    assert_same(dalib.analyse(**request), at_once)


@pytest.mark.parametrize("name", BY_PAIRS)
def test_memory_grows_no_faster_than_the_observations(monkeypatch, name):
    monkeypatch.setattr(domains, "_HELD", 1 << 16)

    def peak(count):
        request = on_a_line(count) | BY_PAIRS[name]
        return least_traced(lambda _: dalib.analyse(**request)).peak

    assert peak(1800) < 3 * peak(600)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "tapered_enkf"},
        {"method": HYBRID},
        {"method": {"name": "3dvar", "B": 1}, "localization": None},
        {"method": {"name": "3dvar", "B": np.eye(60).tolist()}, "localization": None},
    ],
    ids=["tapered_enkf", "hybrid", "variances", "matrix"],
)
def test_pairs_that_must_be_held_are_refused_beyond_the_memory(monkeypatch, options):
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "100MB")
    with pytest.raises(dalib.InputError, match="pairs of observations") as refusal:
        dalib.analyse(**on_a_line(10_000) | options)
    assert refusal.value.code == "max_job_memory"


@pytest.fixture(scope="module")
def member_files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("members"), np.random.default_rng(0)
    for member in range(20):
        with netCDF4.Dataset(folder / f"m{member}.nc", "w", format="NETCDF3_CLASSIC") as file:
            for axis in "yx":
                file.createDimension(axis, 400)
                file.createVariable(axis, "f8", axis)[:] = np.arange(400)
            file.createVariable("h", "f8", ("y", "x"))[:] = rng.normal(10, 1, (400, 400))
    rows = "".join(f"h,{x},{y},10\n" for x, y in rng.uniform(0, 399, (50, 2)))
    (folder / "obs.csv").write_text(f"variable,x,y,value\n{rows}")
    return sorted(folder.glob("m*.nc")), folder / "obs.csv"


@pytest.mark.parametrize(
    "options",
    [
        {"inflation": {"additive": 0.1}},
        {"method": "etkf", "localization": None, "obs_operator": "abs", "obs_error": "lognormal"},
    ],
    ids=["additive", "global and nonlinear"],
)
def test_members_in_files_are_never_held_together(tmp_path, monkeypatch, member_files, options):
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 200_000)
    request = {"localization": {"radius": 30}, "obs_std": 0.5, "threads": 1} | options

    def analyse(turn):
        dalib.analyse(*member_files, out=tmp_path / f"{turn}-{{name}}", **request)

    assert least_traced(analyse).peak < sum(path.stat().st_size for path in member_files[0]) / 2
