"""Operators through a server: in tiles, and installed on its workers alone."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd import Client, InvalidRequest
from tests.support.air import written
from tests.support.manual import ROOT
from tests.support.satellites import K, rows, sea
from tests.support.server import Server

OPERATORS = {
    "heat": {"name": "sum", "of": "temp", "over": "depth", "weights": "dz"},
    "adt": {"name": "anomaly", "of": "ssh", "remove_mean": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("observed", [["heat", "ssh", "ssh"], ["heat", "adt", "adt"]])
def test_tiles_give_what_one_process_does(tmp_path, observed):
    members = written(tmp_path, [sea().isel(member=j) for j in range(K)])
    places = {"lat": [41.1, 44.6, 48.3], "lon": [1.3, 4.9, 7.6], "footprint": [None, 80, 40]}
    rows(observed, [2150, 1.2, 1.4], [20, 0.1, 0.1], **places).to_csv(table := tmp_path / "obs.csv")
    options = {"operators": OPERATORS, "localization": {"radius": 300}}
    with (
        Server(tmp_path, "--workers", "2", tile_values=8000) as server,
        Client(server.url) as client,
    ):
        result = client.analyse(members, table, **options)
    expected = dalib.analyse(members, table, **options)
    assert not expected.obs_status.any()
    assert_allclose(result.analysis_mean, expected.analysis_mean, rtol=1e-12)


def standard_atmosphere():
    """Each member is warmer or colder throughout. The sky is dry above 10 km."""
    z = np.linspace(0, 40, 33)
    t = np.interp(z, [0, 11, 20, 40], [288, 217, 217, 251])
    p = 1013 * np.exp(-np.append(0, np.cumsum(np.diff(z) * 34.16 * 2 / (t[1:] + t[:-1]))))
    members = xr.Dataset(
        coords={"lev": ("lev", p, {"units": "hPa"}), "lat": [0.0, 5], "lon": [0.0, 5]}
    )
    zero = xr.DataArray(np.zeros((3, 33, 2, 2)), dims=("member", "lev", "lat", "lon"))
    warmth = xr.DataArray([-1, 0, 1], dims="member")
    for name, values, units in (
        ("air_temperature", warmth + xr.DataArray(t, dims="lev"), "K"),
        ("relative_humidity", xr.DataArray(np.where(z < 10, 40, 1), dims="lev"), "%"),
        ("geopotential_height", xr.DataArray(1000 * z, dims="lev"), "m"),
    ):
        members[name] = (zero + values).assign_attrs(standard_name=name, units=units)
    return members


@pytest.mark.slow
def test_the_microwave_example_plugs_into_the_workers_alone(tmp_path, external_redis):
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        tmp_path / "lab",
    ]
    subprocess.run([*install, "pyrtlib==1.2.0", ROOT / "examples/microwave"], check=True)
    views = {
        "channel": [1, 9],
        "sensorCentralFrequency (Hz)": [10.65e9, 57.29e9],
        "sensorZenithAngle": 0,
    }
    table = rows("tb", [289.0, 219], 0.1, lat=2, lon=2, **views)
    request = {"background": standard_atmosphere(), "observations": table, "method": "etkf"}
    with (
        Server(tmp_path, "--workers", "0", "--redis-url", external_redis.url) as server,
        server.worker(external_redis.url, PYTHONPATH=str(tmp_path / "lab")),
        Client(server.url) as client,
    ):
        result = client.analyse(**request, operators={"tb": {"name": "microwave", "emissivity": 1}})
        with pytest.raises(InvalidRequest, match="'emissivity'"):
            client.analyse(**request, operators={"tb": {"name": "microwave", "emisivity": 1}})
    # A window sees the black ground, and AMSU-A's channel 9 the lower stratosphere.
    assert_allclose(table.value - result.innovation, [288, 218], atol=1)
    assert (result.analysis_mean - request["background"].mean("member")).air_temperature.min() > 0.5
