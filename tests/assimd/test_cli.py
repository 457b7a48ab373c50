import csv
import json
import socket

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.support.cases import SMALLEST, small_request
from tests.support.command import assimd
from tests.support.files import STATIONS, forecast
from tests.support.manual import ROOT, blocks
from tests.support.server import npz


def test_a_forecasters_files_with_no_script_in_between(server, http, data, tmp_path):
    files = data / "era5_background.nc", data / "era5_stations.csv"
    done = assimd(
        "analyse",
        *files,
        "--method",
        "letkf",
        "--radius",
        600,
        "-o",
        "analysis.nc",
        "--feedback",
        "fb.csv",
        cwd=tmp_path,
        url=server.url,
    )
    assert done.returncode == 0, done.stderr
    assert "residual_rms" in done.stdout
    before, after, truth = (
        xr.load_dataset(path)
        for path in (files[0], tmp_path / "analysis.nc", data / "era5_truth.nc")
    )
    rmse = [
        ((members.t.mean("number") - truth.t) ** 2).mean(["latitude", "longitude"])
        for members in (before, after)
    ]
    assert (rmse[1] < rmse[0]).all()
    assert (after.z != before.z).mean() > 0.5
    xr.testing.assert_identical(after.t.coords.to_dataset(), before.t.coords.to_dataset())
    with netCDF4.Dataset(tmp_path / "analysis.nc") as file:
        assert (file["t"].units, file["t"].dtype, file["t"].shape) == (
            "K",
            np.float32,
            (9, 2, 61, 120),
        )
    with (tmp_path / "fb.csv").open() as file:
        polar_and_seam = list(csv.DictReader(file))[:4]
    assert all(
        row["status"] == "used"
        and abs(float(row["residual"])) < abs(float(row["innovation"])) + 0.1
        for row in polar_and_seam
    )

    parts = {
        "background": ("b.nc", files[0].read_bytes()),
        "observations": ("s.csv", files[1].read_bytes()),
    }
    response = http.post(
        "/v1/analyses?wait=100&format=netcdf",
        files=parts,
        data={"spec": '{"method": "letkf", "localization": {"radius": 600}}'},
    )
    (tmp_path / "form.nc").write_bytes(response.content)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "form.nc"), after)


def test_land_stays_missing_in_a_climatological_ensemble(data, tmp_path):
    (tmp_path / "buoys.csv").write_text(
        "lat,lon,value,error_std\n0.2,-140,298.5,0.3\n0.2,20,300,0.3\n"
    )
    done = assimd(
        "analyse",
        data / "ostia_monthly.nc",
        "buoys.csv",
        "--member-dim",
        "time",
        "--radius",
        3000,
        "--local",
        "--json",
        "-o",
        "out.nc",
        cwd=tmp_path,
    )
    assert json.loads(done.stdout)["diagnostics"]["obs_counts"]["background_missing"] == 1
    before, after = (
        xr.load_dataset(path) for path in (data / "ostia_monthly.nc", tmp_path / "out.nc")
    )
    assert (np.isfinite(after.surface_temperature) == before.surface_temperature.notnull()).all()
    assert (
        after.surface_temperature.sel(longitude=220, method="nearest")
        != before.surface_temperature.sel(longitude=220, method="nearest")
    ).all()
    xr.testing.assert_identical(after.time_bnds, before.time_bnds)


def test_one_file_for_each_member_in_and_out(server, tmp_path):
    for i in range(6):
        forecast().isel(number=i).to_netcdf(tmp_path / f"in{i}.nc")
    (tmp_path / "stations.csv").write_text(STATIONS)
    names = [f"in{i}.nc" for i in range(6)]
    done = assimd(
        "analyse",
        *names,
        "stations.csv",
        "-o",
        "out{member}.nc",
        "--plots",
        "plots",
        "--variables",
        "ps",
        "--set",
        "table.variables.t=null",
        cwd=tmp_path,
        url=server.url,
    )
    assert done.returncode == 0, done.stderr
    last = xr.load_dataset(tmp_path / "out6.nc")
    assert (last.ps.dims, last.number.item()) == (("lat", "lon"), 5)
    assert (last.t.values == forecast().t.values[5]).all()
    assert (tmp_path / "plots" / "increment-ps.png").read_bytes()[1:4] == b"PNG"


def test_a_flag_changes_one_option_of_a_file_and_jobs_can_be_fetched_later(server, tmp_path):
    (tmp_path / "all.npz").write_bytes(
        npz(
            {"method": "denkf", "localization": {"radius": 2, "taper": "boxcar"}}, **small_request()
        )
    )
    job = assimd(
        "analyse",
        "all.npz",
        "--radius",
        5,
        "--no-wait",
        "--label",
        "[red]\x1b[2J",
        cwd=tmp_path,
        url=server.url,
    ).stdout.strip()
    options = json.loads(assimd("jobs", "result", job, url=server.url).stdout)["provenance"][
        "options"
    ]
    assert (
        options["method"]["name"],
        options["localization"]["taper"],
        options["localization"]["radius"],
    ) == ("denkf", "boxcar", 5)
    assert "[red]\\x1b[2J" in assimd("jobs", url=server.url).stdout
    assert [
        assimd("jobs", verb, job, url=server.url).returncode for verb in ("wait", "delete", "show")
    ] == [0, 0, 2]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["analyse", "absent.nc"], 2, "No such file"),
        (["analyse", "request.json", "--method", "letfk"], 2, "Did you mean 'letkf'"),
        (["analyse", "request.json", "-o", "request.json"], 2, "overwritten"),
        (["analyse", "request.json", "-o", "out.txt"], 2, ".npz"),
        (
            ["experiment", "harlim-hunt-lorenz63", "--repeats", 10**6],
            4,
            "ASSIMD_MAX_EXPERIMENT_RUNS",
        ),
    ],
)
def test_exit_codes_mean_something(server, tmp_path, arguments, code, words):
    (tmp_path / "request.json").write_text(json.dumps(SMALLEST))
    done = assimd(*arguments, cwd=tmp_path, url=server.url)
    assert (done.returncode, words in done.stderr, "Traceback" in done.stderr) == (
        code,
        True,
        False,
    ), done.stderr


@pytest.mark.parametrize(
    ("setting", "code", "words"),
    [
        ({"max_text_bytes": 10}, 4, "over the limit of 10 (ASSIMD_MAX_TEXT_BYTES)"),
        ({"max_text_bytes": "plenty"}, 2, "ASSIMD_MAX_TEXT_BYTES"),
        ({"threads": 0}, 2, "ASSIMD_THREADS"),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--seed", 1]])
def test_with_no_server_a_limit_or_a_bad_setting_is_named(tmp_path, flags, setting, code, words):
    (tmp_path / "request.json").write_text(json.dumps(SMALLEST))
    done = assimd("analyse", "request.json", "--local", *flags, cwd=tmp_path, **setting)
    assert (done.returncode, words in done.stderr) == (code, True), done.stderr


def test_no_server_has_its_own_exit_code():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        done = assimd("jobs", url=f"http://127.0.0.1:{reserved.getsockname()[1]}")
    assert (done.returncode, "assimd serve" in done.stderr) == (3, True)


def test_an_experiment_prints_its_table_beside_the_published_one(server, tmp_path):
    done = assimd(
        "experiment",
        "harlim-hunt-lorenz96",
        "--cycles",
        50,
        "-o",
        "table.csv",
        cwd=tmp_path,
        url=server.url,
    )
    assert all(
        words in done.stdout
        for words in ("non-Gaussian, F 8.5", "±", "published", "0.56", "shortened")
    )
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 5


def test_the_readme_s_file_command_runs_on_the_sample_and_plots_come_as_pdf(server, tmp_path):
    typed = next(block for block in blocks(ROOT / "README.md", "sh") if "assimd sample" in block)
    lines = [line.split()[1:] for line in typed.splitlines() if line.startswith("assimd")]
    for arguments in lines[:2]:
        assert assimd(*arguments, cwd=tmp_path, url=server.url).returncode == 0
    files = (
        xr.load_dataset(tmp_path / f"{name}.nc").t for name in ("background", "analysis", "truth")
    )
    before, after, truth = files
    assert (after.mean("member") - truth).std() < 0.85 * (before.mean("member") - truth).std()
    assert "is there already" in assimd("sample", cwd=tmp_path).stderr

    (tmp_path / "one.json").write_text(json.dumps(SMALLEST))
    small = "analyse", "one.json", "--local", "--plot-format", "pdf"
    assert "--plots" in assimd(*small, cwd=tmp_path).stderr
    assimd(*small, "--plots", "plots", cwd=tmp_path)
    assert (tmp_path / "plots" / "increment-state.pdf").read_bytes().startswith(b"%PDF")
