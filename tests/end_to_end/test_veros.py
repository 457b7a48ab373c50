"""Veros itself, in its ACC set-up, restarts from analyses in place: a twin experiment."""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.support.command import assimd
from tests.support.needs import required

ROOT = Path(__file__).parents[2]
VENV, MODEL = ROOT / ".venv-veros", ROOT / "tests" / "support" / "veros_acc.py"
MEMBERS, DAYS, OBSERVATIONS, ERROR, SEED = 8, 3, 360, 0.1, 1


def veros(*arguments, cwd):
    command = [VENV / "bin" / "python", MODEL, *map(str, arguments)]
    env = os.environ | {"VEROS_LOGLEVEL": "error", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]


def advance(days, paths):
    with TemporaryDirectory() as folder:  # Veros overwrites none of its output
        veros("advance", days, *paths, cwd=folder)


def current(path, name):
    """A variable (z, y, x), as the snapshot has it."""
    with h5py.File(path) as file:
        return file["core"][name][2:-2, 2:-2, :, file["core/tau"][()]].T


def observed(truth, snapshot, rng):
    """Temperatures at some of the wet cells."""
    k, j, i = rng.choice(np.argwhere(snapshot.temp[0].notnull().values), OBSERVATIONS, False).T
    values = current(truth, "temp")[k, j, i] + rng.normal(0, ERROR, OBSERVATIONS)
    where = {"lon": snapshot.xt[i], "lat": snapshot.yt[j], "depth": -snapshot.zt[k]}
    return pd.DataFrame({"variable": "temp", **where, "value": values, "error_std": ERROR})


def rmse(members, truth, snapshot, name):
    error = np.mean([current(path, name) for path in members], axis=0) - current(truth, name)
    return float(np.sqrt(np.mean(error[snapshot[name][0].notnull().values] ** 2)))


@pytest.mark.parametrize(
    "cycles", [pytest.param(2, marks=pytest.mark.ci), pytest.param(10, marks=pytest.mark.slow)]
)
def test_veros_cycles_on_the_default_analysis(tmp_path, cycles):
    required((VENV / "installed").exists(), "run scripts/install-veros")
    truth, rng = tmp_path / "truth.h5", np.random.default_rng(SEED)
    members = [tmp_path / f"member{i}.restart.h5" for i in range(MEMBERS)]
    veros("start", SEED, truth, *members, cwd=tmp_path)
    snapshot = xr.load_dataset(tmp_path / "acc.snapshot.nc", decode_timedelta=False)
    advance(DAYS, [truth, *members])
    free = [shutil.copy(path, path.with_suffix(".free")) for path in members]
    advance(DAYS * cycles, free)

    for time in pd.date_range("2026-03-01", periods=cycles, freq=f"{DAYS}D"):
        observed(truth, snapshot, rng).to_csv(tmp_path / "obs.csv", index=False)
        done = assimd(
            "analyse", *members, "obs.csv", "grid=acc.snapshot.nc",
            "--series", "acc", "--time", time.isoformat(), "--local", "--in-place", cwd=tmp_path,
        )  # fmt: skip
        assert done.returncode == 0, done.stderr
        with h5py.File(members[0]) as file:
            temp = file["core/temp"][...]
        assert_array_equal(temp[[0, 1, -2, -1]], temp[[-4, -3, 2, 3]])
        advance(DAYS, [truth, *members])

    # These are forecasts from the last analysis, so the model has restarted from each.
    ours, theirs = (
        {name: rmse(ensemble, truth, snapshot, name) for name in ("temp", "u")}
        for ensemble in (members, free)
    )
    print(f"RMSE: {ours}, and of the free ensemble: {theirs}")
    assert ours["temp"] < theirs["temp"] / 3
    assert ours["u"] <= theirs["u"]
