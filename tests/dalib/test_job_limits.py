"""The library, `--local` and the server refuse a job of the same size in the same words."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import dalib
from dalib import InputError
from dalib.core.limits import Limits
from dalib.experiments import running
from dalib.experiments.presets import presets
from tests.support.command import assimd, assimd_process
from workers.settings import Settings, with_shares

SMALL = {"model": "lorenz63", "cycles": 5, "seed": 1}
PATHS = ("inflation.prior", "inflation.posterior", "ensemble_size", "cycles")
SWEEP = SMALL | {"sweep": {path: list(range(2, 1002)) for path in PATHS}}
WIDE = {"name": "lorenz96", "size": 10**8}
LONG = {"name": "lorenz96", "size": 10**6}
SINGULAR = {"strategy": "singular_vectors", "count": 1, "lead": 10**9}
BRED = {"strategy": "bred_vectors", "count": 10**6}
TOO_LARGE = [
    (SWEEP, "max_experiment_runs"),
    (SMALL | {"repeats": 10**9}, "max_experiment_runs"),
    (SMALL | {"sweep": {f"model.{i}": [1, 2] for i in range(15_000)}}, "max_experiment_runs"),
    (SMALL | {"cycles": 10**9}, "max_experiment_work"),
    (SMALL | {"window": {"times": 10**9}, "cycles": 1000}, "max_experiment_work"),
    (SMALL | {"observations": {"every_steps": 10**9}, "cycles": 1000}, "max_experiment_work"),
    (SMALL | {"model": WIDE, "ensemble_size": 10**8}, "max_experiment_work"),
    (SMALL | {"model": WIDE, "ensemble_size": 1000, "cycles": 1}, "max_job_memory"),
    (
        SMALL | {"model": WIDE | {"size": 1000}, "ensemble_size": 10**8, "cycles": 1},
        "max_job_memory",
    ),
    (SMALL | {"cycles": 10**5, "observations": {"targeting": SINGULAR}}, "max_experiment_work"),
    (SMALL | {"cycles": 1, "model": LONG, "observations": {"targeting": BRED}}, "max_job_memory"),
    ({"kind": "negentropy", "model": WIDE, "mean": 0}, "max_experiment_work"),
    ({"kind": "error_growth", "model": WIDE, "pairs": 10**7}, "max_experiment_runs"),
    ({"kind": "robustness", "draws": 10**7, "cases": [{}] * 9}, "max_experiment_work"),
]


def refusal(function, *arguments, **request):
    with pytest.raises(InputError) as raised:
        function(*arguments, **request)
    return raised.value


@pytest.mark.parametrize(("asked", "code"), TOO_LARGE)
def test_an_experiment_too_large_is_refused_as_by_the_server(http, monkeypatch, asked, code):
    memory = http.get("/v1/me").json()["limits"]["max_job_memory"]
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", str(memory))
    error, served = (
        refusal(dalib.experiment, asked),
        http.post("/v1/experiments", json=asked).json(),
    )
    assert (error.code, error.detail) == (code, served["detail"])
    assert (served["status"], served["code"]) == (422, code)


def test_the_command_refuses_a_huge_sweep_with_no_server(tmp_path):
    (tmp_path / "sweep.json").write_text(json.dumps(SWEEP))
    done = assimd("experiment", "sweep.json", "--local", "-o", "runs.csv", cwd=tmp_path)
    assert done.returncode == 4
    assert "1,000,000,000,000 runs, over the limit of 20,000" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.json"]


@pytest.mark.parametrize("length", [10**14, 10**400])
def test_a_huge_range_is_never_listed(length):
    error = refusal(dalib.experiment, SMALL, sweep={"ensemble_size": range(2, length)})
    assert error.code == "max_job_memory"


def test_a_sweep_of_many_paths_is_read_as_any_other():
    sweep = {f"model.option_{i}": [1] for i in range(70)}
    assert refusal(dalib.experiment, SMALL, sweep=sweep).code == "unknown_name"


def test_every_preset_is_within_the_default_limits():
    for name in presets():
        running.study_of({"preset": name}).cost_within(Limits(max_job_memory="1GB"))


def test_the_defaults_are_those_of_a_server_with_one_worker():
    limits, settings = Limits.of_this_process(), with_shares(Settings(workers=1))
    assert limits.model_dump() == settings.model_dump(include=set(Limits.model_fields))


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("max_experiment_runs", "1", "2"),
        ("max_experiment_work", "1e5", "1e6"),
        ("max_job_memory", "1kB", "1MB"),
    ],
)
def test_the_environment_sets_each_limit(monkeypatch, name, low, high):
    monkeypatch.setenv(variable := f"ASSIMD_{name.upper()}", low)
    assert refusal(dalib.experiment, SMALL, repeats=2).code == name
    monkeypatch.setenv(variable, high)
    assert dalib.experiment(SMALL, repeats=2)["runs"][0]["repeats"] == 2
    monkeypatch.setenv(variable, "plenty")
    assert variable in refusal(dalib.experiment, SMALL).detail


def test_runs_that_do_not_fit_side_by_side_take_turns(monkeypatch):
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "1kB")  # one run has 21 values of 40 bytes
    monkeypatch.delattr(running, "ProcessPoolExecutor")
    model = dalib.Model.from_step(lambda x: x / 2, [1.0])
    assert dalib.experiment(model=model, cycles=5, repeats=2, workers=2)["runs"][0]["repeats"] == 2


def test_a_cap_on_the_address_space_limits_a_job(tmp_path):
    wide = SMALL | {"model": WIDE, "ensemble_size": 1000, "cycles": 1}
    (tmp_path / "wide.json").write_text(json.dumps(wide))
    prelude = """
import resource, dalib.core.limits
dalib.core.limits.available_memory = lambda: 10**15
resource.setrlimit(resource.RLIMIT_AS, (10**11, 10**11))"""
    done = assimd_process("experiment", "wide.json", "--local", cwd=tmp_path, prelude=prelude)
    assert (
        done.returncode == 4 and "limit of 100,000,000,000 (ASSIMD_MAX_JOB_MEMORY)" in done.stderr
    )


def write_observations(path, count):
    ones, side = np.ones(count, np.int8), np.linspace(0, 1, int(count**0.5))
    table = pd.DataFrame({"lat": ones, "lon": ones, "t" if path.stem == "wide" else "value": ones})
    if path.stem in ("swath", "gaps"):
        values = np.full((len(side), len(side)), 1.0 if path.stem == "swath" else np.nan)
        values[0, 0] = 1
        xr.Dataset({"t": (("lat", "lon"), values)}, {"lat": side, "lon": side}).to_netcdf(path)
    elif path.suffix == ".nc":
        xr.Dataset({name: ("record", cells) for name, cells in table.items()}).to_netcdf(path)
    else:
        {".parquet": table.to_parquet, ".xlsx": table.to_excel}[path.suffix](path, index=False)


@pytest.mark.parametrize(
    ("name", "count", "words"),
    [
        ("long.parquet", 10_000, "The 10,000 observations of"),
        ("long.nc", 10_000, "The 10,000 observations of"),
        ("wide.nc", 10_000, "The 10,000 observations of"),
        ("swath.nc", 10_000, "The 10,000 observations of"),
        ("gaps.nc", 10_000, None),
        ("gaps.nc", 90_000, "A variable of 90,000 values in"),
        ("long.xlsx", 3000, "The cells of"),
    ],
)
def test_a_table_that_would_not_fit_is_refused(tmp_path, monkeypatch, name, count, words):
    write_observations(path := tmp_path / name, count)
    values = np.random.default_rng(0).normal(1, 1, (5, 2, 2))
    members = xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": [0, 1], "lon": [0, 1]})
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "1MB")
    if words is None:
        assert dalib.analyse(members, path, obs_std=1).diagnostics["n_obs_used"] == 1
    else:
        error = refusal(dalib.analyse, members, path, obs_std=1)
        assert error.code == "max_job_memory" and error.detail.startswith(f"{words} {name!r}")


def repeated(*shape):
    return np.broadcast_to(1.0, shape)


PRIOR = {"name": "exponential", "mean": 1}
TOOLS = {
    "unknowns": lambda: dalib.invert(sparse.csr_array((1, 10**9)), [1], R=1, prior=PRIOR),
    "a shape": lambda: dalib.invert([[1]], [1], R=1, prior=PRIOR, shape=[10**9] * 16),
    "a sample": lambda: dalib.diagnose(repeated(10**8, 10**4)),
    "an empty sample": lambda: dalib.diagnose(np.zeros((0, 10**12))),
    "members": lambda: dalib.target(repeated(10**8, 10**4), R=1),
    "candidates": lambda: dalib.target([[0], [1]], H=np.zeros((10**12, 0)), R=1),
    "innovations": lambda: dalib.impacts(repeated(10**6, 1), innovation=repeated(10**6), R=1),
    "predictions": lambda: dalib.calibrate(abs, repeated(10**6, 1), repeated(10**6), R=1),
}


@pytest.mark.parametrize("name", TOOLS)
def test_a_tool_refuses_what_cannot_fit_before_it_allocates(monkeypatch, name):
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "4GB")
    assert refusal(TOOLS[name]).code == "max_job_memory"


def test_the_server_refuses_such_an_inversion_at_once(http):
    request = {"H": [[1]], "observations": [1], "R": 1, "prior": PRIOR, "shape": [10**9] * 2}
    problem = http.post("/v1/inversions", json=request).json()
    assert (problem["status"], problem["code"]) == (422, "max_job_memory")
