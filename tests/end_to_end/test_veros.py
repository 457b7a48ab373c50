"""The tutorial: Veros itself, in its ACC set-up, restarts from analyses in a twin experiment."""

import tomllib

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.support.command import run
from tests.support.manual import DOCS, ROOT, blocks
from tests.support.needs import required

VENV, PAGE = ROOT / ".venv-veros", DOCS / "tutorial.md"


def rmse(members, truth, snapshot, name):
    """Over the wet cells and the three time levels."""

    def inner(path):
        with h5py.File(path) as file:
            return file["core"][name][2:-2, 2:-2]

    error = np.mean(list(map(inner, members)), axis=0) - inner(truth)
    return np.sqrt(np.mean(error[snapshot[name][0].notnull().values.T] ** 2))


def test_the_tutorial_shows_the_example_and_tunes_nothing():
    (script,), (toml,) = blocks(PAGE, "python"), blocks(PAGE, "toml")
    example = ROOT / "examples" / "veros"
    assert (script, toml) == ((example / "step.py").read_text(), (example / "acc.toml").read_text())
    assert list(tomllib.loads(toml)["analysis"]) == ["grid"]
    commands = "".join(blocks(PAGE, "sh")).splitlines()
    assert len(commands) <= 6
    assert commands[1].split()[-1] in (ROOT / "requirements" / "veros.txt").read_text().split()


@pytest.mark.parametrize(
    ("cycles", "end"),
    [
        pytest.param(2, "2026-03-07", marks=pytest.mark.ci),
        pytest.param(10, "2026-03-31", marks=pytest.mark.slow),
    ],
)
def test_the_tutorial_cycles_veros(tmp_path, monkeypatch, cycles, end):
    required((VENV / "installed").exists(), "run scripts/install-veros")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    (tmp_path / "step.py").write_text(blocks(PAGE, "python")[0])
    (tmp_path / "acc.toml").write_text(blocks(PAGE, "toml")[0].replace("2026-03-31", end))
    (tmp_path / "venv").symlink_to(VENV)  # which the first block would install
    print(run(tmp_path, "sh", "-ec", blocks(PAGE, "sh")[1]))

    assert (tmp_path / "assimd-cycle/acc/scores.png").read_bytes()[1:4] == b"PNG"
    scores = pd.read_csv(tmp_path / "assimd-cycle/acc/scores.csv").query("against == 'truth'")
    assert scores.time.nunique() == cycles
    last = scores.groupby("variable").last()
    # These are forecasts, so the model has restarted from each analysis before.
    assert last.forecast["core/temp"] < last.free["core/temp"] / 3
    assert last.forecast["core/u"] <= last.free["core/u"]

    snapshot = xr.load_dataset(tmp_path / "acc.snapshot.nc", decode_timedelta=False)
    *members, truth = sorted(tmp_path.glob("mem*/restart.h5"))
    free = sorted(tmp_path.glob("free-*/restart.h5"))
    for name in ("temp", "u"):
        assert last.free[f"core/{name}"] == pytest.approx(rmse(free, truth, snapshot, name))
    assert last.analysis["core/temp"] == pytest.approx(rmse(members, truth, snapshot, "temp"))
    with h5py.File(members[0]) as file:
        temp = file["core/temp"][...]
    assert_array_equal(temp[[0, 1, -2, -1]], temp[[-4, -3, 2, 3]])
