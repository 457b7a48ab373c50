"""How an operator sees what the analyses add to a model, cycle after cycle.

A model that conserves its mass, as MITgcm does, keeps each change of the mean surface pressure.
"""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dalib
from assimd import Client
from dalib.core.result import Record
from dalib.cycling import warnings_of
from dalib.plots.names import series_plots
from tests.support.command import assimd

LAT, LON = np.arange(0.0, 80, 20), np.arange(0.0, 50, 10)
TIMES = [f"2026-03-0{day}T00:00" for day in (1, 2, 3)]
LOCAL = ("--local", "--data-dir", "data")


def members():
    noise, dims = np.random.default_rng(0).standard_normal((2, 8, 4, 5)), ("member", "lat", "lon")
    variables = {"ps": (dims, 1e5 + 100 * noise[0], {"units": "Pa"}), "u": (dims, noise[1])}
    return xr.Dataset(variables, {"lat": LAT, "lon": LON})


def barometer(value):
    return pd.DataFrame({"variable": ["ps"], "lat": 20, "lon": 20, "value": value, "error_std": 90})


def global_means(path):
    means = xr.load_dataset(path).weighted(np.cos(np.radians(members().lat))).mean()
    return np.array([means.ps, means.u])


@pytest.fixture(scope="module")
def cycled(tmp_path_factory):
    """The folder, what the last analysis printed, and how far the means had moved after each."""
    folder, moved = tmp_path_factory.mktemp("cycled"), []
    members().to_netcdf(folder / "members.nc")
    start = global_means(folder / "members.nc")
    for time, value in zip(TIMES, (100_100, 100_160, 100_050), strict=True):
        barometer(value).to_csv(folder / "obs.csv", index=False)
        cycle = "--series", "air", "--time", time, "--in-place"
        done = assimd("analyse", "members.nc", "obs.csv", *cycle, *LOCAL, cwd=folder)
        assert done.returncode == 0, done.stderr
        moved.append(global_means(folder / "members.nc") - start)
    return folder, done.stdout, np.array(moved)


def show(folder, *flags, name="air"):
    done = assimd("series", "show", name, *LOCAL, *flags, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed(text, label):
    *_, cells = (line.split()[1:] for line in text.splitlines() if line.split()[:1] == [label])
    return list(map(float, cells))


def test_the_commands_print_the_budgets_and_their_sum(cycled):
    folder, text, moved = cycled
    assert_allclose(printed(text, "budget"), moved[2] - moved[1], rtol=1e-3)
    assert_allclose(printed(show(folder), TIMES[1]), moved[1] - moved[0], rtol=1e-3)
    assert_allclose(printed(show(folder), "sum"), moved[2], rtol=1e-3)
    assert_allclose(printed(show(folder, "--last", 2), "sum"), moved[2] - moved[0], rtol=1e-3)


def test_the_table_and_the_plot_have_the_drift(cycled):
    folder, _, moved = cycled
    series = json.loads(show(folder, "--json", "-o", "air.csv"))
    table = pd.read_csv(folder / "air.csv")
    assert list(table.columns[-6:-3]) == ["evaluated_chi2_per_obs", "budget", "budget_sum"]
    assert_allclose(table.budget_sum.values.reshape(3, 2), moved, rtol=1e-8)
    assert_allclose(table.budget.values.reshape(3, 2).cumsum(axis=0), moved, rtol=1e-8)
    plot, record = series_plots(series)["budgets"], Record(series, {})
    sums = [panel.traces[1].y for panel in plot.make(record).panels]
    assert_allclose(np.transpose(sums), moved, rtol=1e-8)
    assert plot.image(record, "png")[1:4] == b"PNG"


def test_cycles_that_were_stored_without_budgets_still_open(cycled, tmp_path):
    folder, _, moved = cycled
    shutil.copytree(folder / "data", tmp_path / "data")
    (first,) = tmp_path.glob("data/series/*/000000/outcome/document.json")
    outcome = json.loads(first.read_text())
    del outcome["diagnostics"]["budgets"]
    first.write_text(json.dumps(outcome))
    assert_allclose(printed(show(tmp_path), "sum"), moved[2] - moved[0], rtol=1e-3)

    fixture = Path(__file__).parents[1] / "fixtures" / "format-1-series"
    shutil.copytree(fixture, tmp_path / "old" / "data")
    assert "budgets" not in show(tmp_path / "old", "-o", "lake.csv", name="lake")
    assert pd.read_csv(tmp_path / "old" / "lake.csv").budget_sum.isna().all()


def test_a_server_has_them_and_a_cycle_that_is_run_again_counts_once(server, http):
    with Client(server.url) as client:
        first, _, second = (
            client.analyse(members(), barometer(value), series="budgets", analysis_time=time)
            for time, value in zip(
                [TIMES[0], TIMES[1], TIMES[1]], (1e5, 99_900, 100_200), strict=True
            )
        )
        series = http.get("/v1/series/budgets").json()
        table = pd.read_csv(io.StringIO(http.get("/v1/series/budgets?format=csv").text))
        metrics = http.get("/metrics").text
        client.series("budgets").delete()
    budgets = pd.DataFrame([result.diagnostics["budgets"] for result in (first, second)])
    assert series["budget_sums"] == pytest.approx(budgets.sum().to_dict())
    assert_allclose(table.budget_sum[-2:], budgets.sum())
    assert "assimd_series_budget{" in metrics


@pytest.fixture(scope="module")
def one_sided():
    """A function from the budgets of `ps`, whose spread is 100 Pa, to the warnings about them."""
    diagnostics = dalib.analyse(members(), barometer(1e5)).diagnostics

    def warnings(budgets):
        cycles = [
            {
                "time": f"{i:04d}",
                "job": None,
                "diagnostics": diagnostics | {"budgets": {"ps": each}},
            }
            for i, each in enumerate(budgets)
        ]
        return [w["message"] for w in warnings_of(cycles) if w["code"] == "one_sided_budget"]

    return warnings


def test_budgets_that_keep_their_sign_are_warned_of(one_sided):
    (message,) = one_sided([5, *[-4, 0, -8] * 10])
    assert "'ps'" in message and "lowered its mean, by 120 " in message
    assert not one_sided([-6] * 19)


def test_chance_rounding_and_a_spin_up_are_not(one_sided):
    chance = 20 * lfilter([1], [1, -0.3], np.random.default_rng(0).standard_normal(400))
    assert not any(one_sided(chance[start : start + 20]) for start in range(380))
    assert not one_sided([1e-11] * 30)
    assert not one_sided(100 / np.arange(1, 21))
