"""Files of increments, and a static ensemble's files, through the command line."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd import Client
from assimd.cli.local import run_locally
from dalib.core.limits import Limits
from dalib.formats.members import member_format
from dalib.formats.raw import decoded
from tests.support.command import assimd
from tests.support.needs import first_or_slow
from tests.support.real import CASES
from tests.support.restarts import BUOY, values, write_member


def members(folder, count=3, **kind):
    (folder / "buoy.csv").write_text(BUOY)
    return [write_member(folder / f"m{i}.nc", i, **kind) for i in range(count)]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("local", [False, True])
def test_a_member_plus_its_increment_is_its_analysis(server, tmp_path, local, packed):
    files, where = members(tmp_path, packed=packed), ["--local"] if local else ["--url", server.url]
    flags = "-o", "an/{name}", "--increments", "inc/{member}.nc", "--feedback", "feedback.csv"
    done = assimd("analyse", *files, "buoy.csv", "--radius", 200, *flags, *where, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for number, path in enumerate(files, 1):
        own, analysed = tmp_path / f"inc/{number}.nc", values(tmp_path / "an" / path.name)
        assert np.abs(values(own)).max() > 0.1
        assert values(own)[0, 2, 3] == 0  # land
        assert_allclose(values(path) + values(own), analysed, atol=1e-4)
        with xr.open_dataset(own) as file:
            assert (file.lon.values.tolist(), file.lon.units) == ([10, 11, 12, 13], "degrees_east")
            assert "bathymetry" not in file
    assert pd.read_csv(tmp_path / "feedback.csv").dfs.tolist() == pytest.approx([0.8], abs=1e-3)


@pytest.mark.parametrize("name", ["wrf wind", "roms depths", "mpas", "nemo", "unit circle", "grib"])
def test_those_of_real_models_are_the_analysis_less_the_background(data, tmp_path, name):
    request = CASES[name].request(data, tmp_path)
    result = run_locally("analysis", request)
    result.save(tmp_path / "increments.zip", "increments")
    with zipfile.ZipFile(tmp_path / "increments.zip") as archive:
        paths = [tmp_path / archive.extract(own, tmp_path / "out") for own in archive.namelist()]
    assert len(paths) == len(request["background"])
    files = [member_format("netcdf").read(path, path.name, Limits(), False) for path in paths]
    for variable in result.summary()["layout"]["variables"]:
        shape, start = variable["shape"], variable["start"]
        own = np.concatenate(
            [decoded(raw.variables[variable["name"]]).reshape(-1, *shape) for raw in files]
        )
        mean = np.nan_to_num(result.record.arrays["increment"].ravel()[start : start + own[0].size])
        assert_allclose(own.mean(axis=0).ravel(), mean, atol=0.02, rtol=1e-3)


def test_an_increment_takes_no_other_files_name(tmp_path):
    files = members(tmp_path)
    for flags in (["--increments", "{name}"], ["--increments", "a/{name}", "-o", "a/{name}"]):
        done = assimd("analyse", *files, "buoy.csv", "--local", *flags, cwd=tmp_path)
        assert done.returncode == 2
        assert ".nc' is the input" in done.stderr or ".nc' is the output" in done.stderr
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize("local", first_or_slow([False, True]))
def test_one_state_is_analysed_in_place_with_static_files(server, tmp_path, local):
    files, where = members(tmp_path), ["--local"] if local else ["--url", server.url]
    state = write_member(tmp_path / "state.nc", 0)
    request = {"static_ensemble": files, "method": "enoi", "localization": {"radius": 200}}
    with Client(server.url) as client:
        expected = client.analyse(state, tmp_path / "buoy.csv", **request)
    assert_allclose(
        dalib.analyse(state, tmp_path / "buoy.csv", **request).analysis, expected.analysis
    )
    before = values(state)[0, 1, 1]
    flags = (
        "--method",
        "enoi",
        "--static",
        "m*.nc",
        "--radius",
        200,
        "--in-place",
        "--plots",
        "plots",
    )
    done = assimd("analyse", state, "buoy.csv", *flags, *where, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_allclose(values(state), expected.analysis[0])
    assert values(state)[0, 1, 1] == pytest.approx(before + 0.8 * (283 - before))
