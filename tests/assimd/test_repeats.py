"""Observations count once, however often a command is repeated."""

import json
import shutil
import signal

import netCDF4
import numpy as np
import pytest
import xarray as xr
import xxhash

import dalib
from assimd import Client, InvalidRequest
from tests.support.cases import SMALLEST, warning_codes
from tests.support.command import assimd, assimd_process, contents, signalled
from tests.support.members import at_buoy, ensemble, is_analysed_once
from tests.support.needs import first_or_slow
from tests.support.restarts import BUOY

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at notes")
OTHER = "variable,lat,lon,value,error_std\nt,0,12,281.5,0.5\n"


def analyse(folder, files, *flags, where="--local"):
    return assimd("analyse", *files, *flags, "--in-place", where, cwd=folder)


def is_refused(done):
    return done.returncode == 2 and "--allow already_assimilated" in done.stderr


@pytest.mark.parametrize("at_server", [False, True])
@pytest.mark.parametrize("kind", ["classic", *first_or_slow(["grib", "netcdf4", "hdf5", "zarr 3"])])
def test_the_same_request_changes_nothing_and_another_is_refused(server, tmp_path, kind, at_server):
    files, where = ensemble(tmp_path, kind), f"--url={server.url}" if at_server else "--local"
    assert analyse(tmp_path, files, "buoy.csv", where=where).returncode == 0
    before = contents(tmp_path)
    again = analyse(tmp_path, files[::-1], "buoy.csv", "--json", where=where)
    assert (again.returncode, "not made again" in again.stderr) == (0, True)
    assert warning_codes(json.loads(again.stdout)["diagnostics"]) == {"already_assimilated"}
    for members, flags in [
        (files, ["--inflation", 1.1]),
        (files, ["--feedback", "f.csv"]),
        (files[1:], []),
    ]:
        assert is_refused(analyse(tmp_path, members, "buoy.csv", *flags, where=where))
    assert contents(tmp_path) == before and is_analysed_once(files)

    twice = analyse(tmp_path, files, "buoy.csv", "--allow", "already_assimilated", where=where)
    assert (twice.returncode, "count twice" in twice.stderr) == (0, True)
    assert np.mean(list(map(at_buoy, files))) == pytest.approx(281.5 + 1.5 * 8 / 9, abs=1e-3)


def test_another_seed_in_a_series_is_refused_and_the_cycle_stays(tmp_path):
    files, cycle = (
        ensemble(tmp_path),
        ("--series", "s", "--time", "2026-03-01T06", "--inflation", 1),
    )
    assert analyse(tmp_path, files, "buoy.csv", *cycle).returncode == 0
    assert is_refused(analyse(tmp_path, files, "buoy.csv", *cycle, "--seed", 2))
    assert analyse(tmp_path, files, "buoy.csv", *cycle).returncode == 0
    series = json.loads(assimd("series", "show", "s", "--local", "--json", cwd=tmp_path).stdout)
    assert (len(series["cycles"]), series["failed_time"], is_analysed_once(files)) == (
        1,
        None,
        True,
    )


@pytest.mark.parametrize(
    "moment",
    [
        ("os.rename", "'assimd-new' in str(args[0])", 2),
        ("os.remove", "str(args[0]).endswith('assimd-old')", 2),
    ],
    ids=["amid the members", "after the last"],
)
@pytest.mark.parametrize("inspects", first_or_slow([False, True]))
@pytest.mark.ci
def test_the_command_run_again_after_a_kill_assimilates_once(tmp_path, moment, inspects):
    files = ensemble(tmp_path)
    command = "analyse", *files, "buoy.csv", "--in-place", "--local", "--feedback", "f.csv"
    killed = assimd_process(*command, cwd=tmp_path, prelude=signalled(9, *moment))
    assert killed.returncode == -signal.SIGKILL
    said = assimd("inspect", files[1]).stderr if inspects else ""
    done = assimd(*command, cwd=tmp_path)
    assert (done.returncode, "was stopped" in said + done.stderr) == (0, True), done.stderr
    assert is_analysed_once(files) and (tmp_path / "f.csv").exists()
    assert [path.name for path in tmp_path.glob(".*")] == [".mem1.nc.assimd-cycle"]


@pytest.mark.parametrize(
    "table",
    [
        BUOY.replace(",", ";").replace("\n", "\r\n"),
        "Lon,Lat,variable,value (degC),error_std\n11.0,1.0,t,9.85,2\n",
        OTHER + BUOY.partition("\n")[2],
    ],
    ids=["saved again", "other units and errors", "with a late report"],
)
def test_observations_are_known_in_another_file_and_members_in_another_place(tmp_path, table):
    analyse(tmp_path, files := ensemble(tmp_path), "buoy.csv")
    copies = [shutil.copy(path, tmp_path / f"copy_{path.name}") for path in files]
    (tmp_path / "again.csv").write_bytes(table.encode())
    assert is_refused(analyse(tmp_path, copies, "again.csv"))


@pytest.mark.parametrize("kind", ["classic", "grib"])
def test_other_observations_may_follow_and_all_are_remembered(tmp_path, kind):
    files = ensemble(tmp_path, kind)
    (tmp_path / "b.csv").write_text(OTHER.replace("\nt,", "\nt2m,") if kind == "grib" else OTHER)
    assert [analyse(tmp_path, files, name).returncode for name in ("buoy.csv", "b.csv")] == [0, 0]
    assert is_refused(analyse(tmp_path, files, "buoy.csv"))


def test_a_model_that_keeps_the_history_gets_the_same_observations_again(tmp_path):
    analyse(tmp_path, files := ensemble(tmp_path), "buoy.csv")
    for number, path in enumerate(files):
        with netCDF4.Dataset(path, "r+") as file:
            file["t"][0, 1, 1] = 280.5 + number
    done = analyse(tmp_path, files, "buoy.csv", "--method", "etkf")
    assert (done.returncode, done.stderr, is_analysed_once(files)) == (0, "", True)


def test_what_assimilates_nothing_is_neither_refused_nor_remembered(tmp_path):
    files = ensemble(tmp_path)
    harmless = (
        ["--method", "free_run"],
        ["--set", 'table.evaluate_only=["t"]', "--allow", "no_observations"],
        ["--outlier-threshold", 0.01, "--allow", "no_observations"],
    )
    for flags in (*harmless, [], *harmless[:2]):
        assert analyse(tmp_path, files, "buoy.csv", *flags).returncode == 0
    assert is_analysed_once(files)


@pytest.mark.parametrize("output", ["out/{name}", "out/all.nc", "out/split{member}.nc"])
def test_new_files_say_so_too_in_python_and_over_http(server, http, tmp_path, output):
    files, table = ensemble(tmp_path, "h5netcdf"), tmp_path / "buoy.csv"
    if "split" in output:
        whole = xr.concat(map(xr.load_dataset, files), "member", data_vars="all")
        whole.to_netcdf(*(files := [tmp_path / "whole.nc"]))
    (tmp_path / "out").mkdir()
    assimd("analyse", *files, table, "-o", output, "--local", cwd=tmp_path)
    files = sorted(tmp_path.glob("out/*"))
    with pytest.raises(dalib.InputError, match=files[0].name) as refusal:
        dalib.analyse(files, table)
    assert refusal.value.code == "already_assimilated"
    parts = [("background", path.read_bytes()) for path in files] + [("observations", BUOY)]
    parts = [(role, (role, content)) for role, content in parts]
    problem = http.post("/v1/analyses?wait=100", files=parts).json()
    assert (problem["status"], problem["code"]) == (422, "already_assimilated")
    with Client(server.url) as client:
        for call in (dalib.analyse, client.analyse):
            result = call(files, table, allow=["already_assimilated"])
            assert "already_assimilated" in warning_codes(result.diagnostics)


def test_arrays_of_observations_count_by_where_they_are(tmp_path):
    files = ensemble(tmp_path)

    def at(index, *flags):
        spec = {"observations": [283], "obs_index": [index], "obs_std": 0.5, "variables": ["t"]}
        return analyse(tmp_path, files, "--spec", json.dumps(spec), *flags)

    assert at(5).returncode == 0 and is_analysed_once(files)
    assert is_refused(at(5, "--seed", 1)) and at(6).returncode == 0


def test_what_version_0_2_analysed_is_known(tmp_path):
    """Its line of history, and the receipt of its cycles."""
    files, checksum = ensemble(tmp_path), lambda path: xxhash.xxh3_128_hexdigest(path.read_bytes())
    table = checksum(tmp_path / "buoy.csv")
    for path in files:
        with netCDF4.Dataset(path, "r+") as file:
            mark = xxhash.xxh3_64_hexdigest(table.encode())
            file.history = f"assimd 0.2.0: etkf analysis of observations {mark}"
    spec = {"series": "s", "analysis_time": "2026-03-01", "keep_packing": True}
    request = xxhash.xxh3_128_hexdigest(json.dumps([[["observations", table]], spec]).encode())
    (tmp_path / ".mem1.nc.assimd-cycle").write_text(json.dumps([request, [*map(checksum, files)]]))
    cycle = "buoy.csv", "--series", "s", "--time", "2026-03-01"
    assert "not made again" in analyse(tmp_path, files, *cycle).stderr
    assert is_refused(analyse(tmp_path, files, "buoy.csv"))


def test_allow_takes_its_codes_and_no_others(server):
    assert dalib.analyse(**SMALLEST, allow=["no_observations"]).analysis_mean == pytest.approx(0.2)
    with Client(server.url) as client, pytest.raises(InvalidRequest, match="already_assimilated"):
        client.analyse(**SMALLEST, allow=["already"])
