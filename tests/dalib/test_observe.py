"""`assimd observe` and `dalib.observe`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from dalib import InputError
from tests.support.air import written
from tests.support.command import assimd
from tests.support.manual import DOCS, blocks
from tests.support.satellites import air, at, rows

PLACES = {"lat": [41.1, 44.6, 48.3], "lon": [1.3, 4.9, 7.6]}
STATE = air().isel(member=0)


@pytest.fixture
def folder(tmp_path):
    assert assimd("sample", tmp_path).returncode == 0
    return tmp_path


def test_the_command_fills_in_the_values_and_keeps_the_other_cells(folder):
    done = assimd("observe", "truth.nc", "stations.csv", "-o", "exact.csv", cwd=folder)
    assert done.returncode == 0, done.stderr
    given, exact = (pd.read_csv(folder / name) for name in ("stations.csv", "exact.csv"))
    pd.testing.assert_frame_equal(given.drop(columns="value"), exact.drop(columns="value"))
    levels = xr.DataArray(given["pressure (hPa)"], dims="p")
    expected = at(xr.load_dataset(folder / "truth.nc").t, given).sel(level=levels)
    assert_allclose(exact.value, expected, atol=1e-4)


def test_noise_has_the_errors_size_and_follows_from_its_seed(folder):
    for name, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        arguments = "truth.nc", "stations.csv", "--noise", "--seed", seed, "--obs-std", "200 mK"
        assert assimd("observe", *arguments, "-o", name, cwd=folder).returncode == 0
    a, b, c = (pd.read_csv(folder / f"{name}.csv") for name in "abc")
    noise = a.value - dalib.observe(folder / "truth.nc", folder / "stations.csv").value
    assert a.equals(b) and (a.value != c.value).all()
    assert_allclose(a.error_std, 0.2)
    assert abs(noise.std() / 0.2 - 1) < 4 / np.sqrt(2 * len(a))
    assert abs(noise.mean()) < 4 * 0.2 / np.sqrt(len(a))


@pytest.mark.parametrize("value", [{}, {"value": None}, {"value": -999}, {"value": "?"}])
def test_a_table_needs_neither_values_nor_errors(value):
    table = pd.DataFrame({"variable": "t", **PLACES, "level": 700, **value})
    twice = dalib.observe(STATE, pd.concat([table, table]))
    assert_allclose(twice.value, np.tile(at(STATE.t.sel(lev=700), table), 2))
    with pytest.raises(InputError, match="gives no error"):
        dalib.observe(STATE, table, noise=True)


def test_a_table_as_it_is_typed_comes_back_as_a_plain_one_in_its_units(tmp_path):
    text = "My stations\nStation;Lat;Lon;Pressure (hPa);Value (°C);Error_std;Note\n"
    text += "007;42,0;4,0;700;;0,5;=1+1\n\n008;80,5;4,0;700;;0,5;far\n"
    (tmp_path / "typed.csv").write_text(text, "cp1252")
    table = dalib.observe(STATE.t, tmp_path / "typed.csv", out=tmp_path / "out.csv")
    celsius = STATE.t.sel(lev=700, lat=42, lon=4).item() - 273.15
    assert_allclose(table["Value (°C)"], [celsius, np.nan])
    assert "row 2, for this reason: It lies outside" in table.attrs["warnings"][-1]["message"]
    assert (tmp_path / "out.csv").read_text().splitlines()[2] == "008,80.5,4.0,700.0,,0.5,far"
    assert "'=1+1" in (tmp_path / "out.csv").read_text()
    result = dalib.analyse(air().t, tmp_path / "out.csv")
    background = air().t.sel(lev=700, lat=42, lon=4).mean().item()
    assert result.innovation[0] == pytest.approx(celsius + 273.15 - background)


def test_lognormal_noise_multiplies():
    table = rows("co", np.ones(4000), 0.5, lat=42, lon=4, level=700)
    drawn = dalib.observe(STATE, table, noise=True, seed=3, obs_error="lognormal").value
    factors = drawn / STATE.co.sel(lev=700, lat=42, lon=4).item()
    assert factors.min() > 0
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.5), abs=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("background.nc stations.csv -o o.csv", "takes one state"),
        ("truth.nc -o o.csv", "a state and a table"),
        ("stations.csv truth.nc -o o.csv", "cannot serve"),
        ("truth.nc stations.csv -o stations.csv", "stations.csv"),
        ("truth.nc stations.csv -o o.nc", "must be a .csv"),
        ("truth.nc stations.csv -o o.csv --seed 1", "no use without noise"),
        ("truth.nc stations.csv -o o.csv --set method=letkf", "has no bearing"),
        ("truth.nc stations.csv -o o.csv --time 2001-01-01", "background_time_differs"),
    ],
)
def test_a_mistake_is_refused_and_changes_nothing(folder, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = assimd("observe", *arguments.split(), cwd=folder)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_manual_s_examples_run(folder, monkeypatch):
    page = DOCS / "operators.md"
    for line in blocks(page, "sh")[-1].splitlines():
        assert assimd(*line.split()[1:], cwd=folder).returncode == 0
    monkeypatch.chdir(folder)
    exec(*blocks(page, "python"), names := {"__name__": __name__})
    assert abs(names["result"].residual).sum() < abs(names["result"].innovation).sum()
    (folder / "xco.csv").write_text(*blocks(page, "text"))
    operators = {"xco": json.loads(*blocks(page, "json"))["operators"]["xco"]}
    table = dalib.observe(STATE, "xco.csv", operators=operators)
    column = STATE.co.interp(lat=48.2, lon=11.5)
    assert_allclose(table.value, 31.5 + column.sel(lev=[850, 500]).values @ [0.42, 0.27])


def test_what_a_table_s_notes_say_is_kept(tmp_path):
    text = (
        "# Times are in UTC+2\ntime,lat,lon,level,value\n,,,hPa,degC\n2026-03-01 14:00,42,4,700,\n"
    )
    (tmp_path / "noted.csv").write_text(text)
    noon = {"time": np.datetime64("2026-03-01T12", "ns")}
    dalib.observe(STATE.t.assign_coords(noon), tmp_path / "noted.csv", out=tmp_path / "out.csv")
    members = air().t.assign_coords(noon)
    result = dalib.analyse(members, tmp_path / "out.csv", obs_std=1, time_window=[0.1, 0.1])
    column = members.sel(lev=700, lat=42, lon=4)
    assert_allclose(result.innovation, column[0] - column.mean())


def test_the_files_of_several_members_are_not_one_state(tmp_path):
    paths = written(tmp_path, [air().isel(member=j) for j in range(2)])
    with pytest.raises(InputError, match="takes one state"):
        dalib.observe(paths, rows("t", 0, **PLACES, level=700))
    STATE[["t"]].to_netcdf(paths[0])
    STATE[["co"]].to_netcdf(paths[1])
    table = dalib.observe(paths, rows(["t", "co"], 0, lat=42, lon=4, level=700))
    assert_allclose(table.value, STATE.sel(lev=700, lat=42, lon=4).to_dataarray())
