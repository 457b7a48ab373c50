"""Refusals and their override through the command and the client, with and without a server."""

import json

import numpy as np
import pytest
import xarray as xr

import dalib
from assimd import Client, InvalidRequest
from dalib.observations.checks.base import QualityControl
from tests.support.checks import PRESSURE, SCREEN, kalman_mean, stations
from tests.support.command import assimd, contents


@pytest.fixture(params=["local", "server"])
def analyse(request, tmp_path):
    """Run the command in place on three member files, with a table."""
    is_local = request.param == "local"
    where = ["--local"] if is_local else ["--url", request.getfixturevalue("server").url]
    for member in range(3):
        SCREEN.isel(member=member).to_netcdf(tmp_path / f"m{member}.nc")

    def analyse(table, *flags):
        table.to_csv(tmp_path / "o.csv", index=False)
        files = ["m0.nc", "m1.nc", "m2.nc", "o.csv", "--in-place", "--feedback", "f.csv"]
        before = contents(tmp_path)
        done = assimd("analyse", *files, *where, *flags, cwd=tmp_path)
        if done.returncode:
            after = contents(tmp_path)
            assert {name: after[name] for name in after if name.parts[0] != "assimd-data"} == before
        return done

    return analyse


def mean_in(folder):
    return np.mean([xr.load_dataset(path).t2m for path in folder.glob("m?.nc")])


@pytest.mark.parametrize(
    ("table", "flags", "code"),
    [
        (stations([12.4, 12.6, 286]), [], "mostly_rejected"),
        (stations([286], lon=5), [], "no_observations"),
        (stations([286], qc=4), [], "qc_not_applied"),
        (stations([286]), ["--time", "2024-03-01T18"], "background_time_differs"),
    ],
)
def test_a_refusal_exits_with_2_and_writes_nothing_until_it_is_allowed(
    analyse, tmp_path, table, flags, code
):
    refused = analyse(table, *flags)
    assert refused.returncode == 2 and f"--allow {code}" in refused.stderr
    allowed = analyse(table, *flags, "--allow", code, "--json")
    assert allowed.returncode == 0
    assert code in [w["code"] for w in json.loads(allowed.stdout)["diagnostics"]["warnings"]]
    assert mean_in(tmp_path) == pytest.approx(285 if code == "no_observations" else 285.5)


def test_the_command_takes_nulls_and_an_error_with_units(analyse, tmp_path):
    table = stations([12.4, 286], time=["2024-03-01T12:00", "2020-01-01T00:00"])
    nulls = "--set", "time_window=null", "--spec", '{"qc": {"outlier_threshold": null}}'
    assert analyse(table, *nulls, "--obs-std", "3.6 degF").returncode == 0
    assert mean_in(tmp_path) == kalman_mean([12.4, 286], 2)


def test_a_cycle_whose_model_never_ran_is_refused(tmp_path):
    SCREEN.to_netcdf(tmp_path / "members.nc")
    stations([286]).to_csv(tmp_path / "o.csv", index=False)
    cycle = "analyse", "members.nc", "o.csv", "--local", "--series", "s", "--time"
    assert assimd(*cycle, "2024-03-01T12", cwd=tmp_path).returncode == 0
    late = assimd(*cycle, "2024-03-01T18", cwd=tmp_path)
    assert late.returncode == 2 and "Check that the model has run" in late.stderr


def test_the_client_and_dalib_agree_on_defaults_nulls_and_units(server):
    late = stations(
        [286, 287, 28.6], time=["2024-03-01T12:00", "2020-01-01T00:00", "2024-03-01T12:00"]
    )
    radius = {"obs_index": [4], "obs_std": 1, "localization": {"radius": 500}}
    requests = [
        ((SCREEN, late), {"allow": ["mostly_rejected"]}, [0, 6, 2]),
        ((SCREEN, late), {"time_window": None, "qc": QualityControl()}, [0, 0, 2]),
        ((SCREEN, late), {"qc": {"outlier_threshold": None}}, [0, 6, 0]),
        ((PRESSURE, stations([1002], "value (hPa)")), {"obs_std": "1 hPa"}, [0]),
        ((SCREEN.t2m, [287]), radius, [0]),
    ]
    with Client(server.url) as client:
        for inputs, options, status in requests:
            here, there = dalib.analyse(*inputs, **options), client.analyse(*inputs, **options)
            assert here.obs_status.tolist() == there.obs_status.tolist() == status
            xr.testing.assert_allclose(here.analysis, there.analysis)
        with pytest.raises(InvalidRequest) as refused:
            client.analyse(SCREEN, stations([12.4]))
        assert refused.value.code == "mostly_rejected"
