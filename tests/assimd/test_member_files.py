import io
import json
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from assimd.cli.local import run_locally
from tests.support.command import assimd, contents
from tests.support.files import STATIONS, forecast, save_members
from tests.support.restarts import BUOY, header, text_attribute, values, write_member

MODELS = [
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF4_CLASSIC",
    "NETCDF4",
]


def ensemble(folder, count=3, name="mem{}/restart.nc", **kind):
    (folder / "buoy.csv").write_text(BUOY)
    return [write_member(folder / name.format(i + 1), i, **kind) for i in range(count)]


def analysed(folder, files, observations="buoy.csv", **options):
    return run_locally(
        "analysis", {"background": files, "observations": folder / observations} | options
    )


@pytest.mark.parametrize("data_model", MODELS)
def test_each_member_is_its_own_file_with_new_values(tmp_path, data_model):
    files = ensemble(tmp_path, data_model=data_model)
    result = analysed(tmp_path, files, localization={"radius": 200})
    result.write_members(new := [tmp_path / f"{i}.nc" for i in range(3)])
    for before, after, right in zip(files, new, result.record.arrays["analysis"], strict=True):
        assert header(after) == header(before)
        assert_array_equal(values(after), right)
        assert values(after, "step") == values(before, "step")
        assert text_attribute(after, "history").startswith("assimd 0.")
    # With a variance of 1 and an error of 0.5, the mean at the buoy goes 0.8 of the way.
    assert np.mean([values(path)[0, 1, 1] for path in new]) == pytest.approx(281.5 + 0.8 * 1.5)
    assert np.isnan(values(new[0])[0, 2, 3])
    assert {"bathymetry", "weights"} <= set(
        result.summary()["provenance"]["coordinates"]["carried"]
    )


@pytest.mark.parametrize("data_model", MODELS)
def test_a_packed_variable_is_unpacked_into_a_new_file_and_all_else_stays(tmp_path, data_model):
    files = ensemble(tmp_path, data_model=data_model, packed=True)
    result = analysed(tmp_path, files)
    result.write_members(new := [tmp_path / f"{i}.nc" for i in range(3)])
    assert_array_equal(values(new[1]), result.record.arrays["analysis"][1])
    before, after = header(files[1]), header(new[1])
    old, unpacked = (h["groups"].get("ocean", h)["variables"].pop("t") for h in (before, after))
    assert before == after
    assert (unpacked[1], unpacked[2:4]) == ("float64", old[2:4])


@pytest.mark.parametrize(
    "members", ["wrf/wrf_m*", "wrf/wrf4_m*", "dart/bgrid_m*", "um/rot_m*", "nemo/nemo_month*"]
)
def test_real_headers_come_back(data, tmp_path, members):
    files = sorted(data.glob(f"real/{members}"))
    request = {"background": files, "observations": [0.0], "obs_index": [300], "obs_std": 1e4}
    request["qc"] = {"outlier_threshold": None}
    request["allow"] = ["member_times_differ"] if "month" in members else []
    run_locally("analysis", request).write_members(new := [tmp_path / path.name for path in files])
    assert list(map(header, new)) == list(map(header, files))
    assert "wrf" not in members or text_attribute(new[0], "MMINLU") == "USGS"


@pytest.mark.parametrize("where", ["local", "server"])
def test_wrf_in_place_with_no_script_before_or_after(data, server, tmp_path, where):
    originals = sorted(data.glob("real/wrf/wrf_m*"))
    files = [tmp_path / f"mem{i}/wrfinput_d01" for i in range(4)]
    for original, path in zip(originals, files, strict=True):
        path.parent.mkdir()
        shutil.copyfile(original, path).chmod(0o640)
    place = ["--local"] if where == "local" else ["--url", server.url]
    sonde = data / "real/wrf/wrf_sonde.csv"
    command = ["analyse", *files, sonde, "--radius", 300, "--in-place", *place, "--json"]
    done = assimd(*command, "--summary", "s.nc", "--feedback", "f.csv", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert list(map(header, files)) == list(map(header, originals))
    assert text_attribute(files[0], "MMINLU") == "USGS"
    left = {path: path.stat().st_mode & 0o777 for path in tmp_path.glob("mem*/*")}
    assert left == dict.fromkeys([*files, tmp_path / "mem0/.wrfinput_d01.assimd-cycle"], 0o640)
    assert_array_equal(values(files[2], "PB"), values(originals[2], "PB"))

    before, after = (
        np.array([values(path, "U") for path in paths]) for paths in (originals, files)
    )
    summary = xr.load_dataset(tmp_path / "s.nc")
    assert_allclose(summary.U_mean, after.mean(axis=0), atol=1e-5)
    assert_allclose(summary.U_spread, after.std(axis=0, ddof=1), atol=1e-5)
    assert_allclose(summary.U_increment, (after - before).mean(axis=0), atol=1e-5)
    assert summary.U_increment.any() and "XLONG_U" in summary.U_mean.coords

    twice = assimd(*command, "--allow", "already_assimilated", cwd=tmp_path)
    again = json.loads(twice.stdout)["diagnostics"]
    first = json.loads(done.stdout)["diagnostics"]
    assert again["innovation_rms"] == pytest.approx(first["residual_rms"], rel=1e-3)
    assert "already_assimilated" in [warning["code"] for warning in again["warnings"]]


def test_patterns_and_several_outputs(server, tmp_path):
    files = ensemble(tmp_path, 12, "run/r_{}.nc")
    patterns = [
        "a_{member}.nc",
        "b{member:03d}.nc",
        "new/{folder}/{name}",
        "c/{member}/restart",
        "all.nc",
    ]
    outputs = [word for pattern in patterns for word in ("-o", pattern)]
    done = assimd("analyse", *sorted(files), "buoy.csv", *outputs, cwd=tmp_path, url=server.url)
    assert done.returncode == 0, done.stderr
    for name in ("a_10.nc", "b010.nc", "new/run/r_10.nc", "c/10/restart"):
        assert text_attribute(tmp_path / name, "run") == "member 9"
    whole = xr.load_dataset(tmp_path / "all.nc")
    assert (whole.step.dims, whole.weights.dims) == (("member",), ("lon",))
    assert_array_equal(values(tmp_path / "all.nc")[1], values(tmp_path / "a_02.nc"))
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-o", "{name}"], "several members one name"),
        (["-o", "{folder}/{name}"], "would be overwritten"),
        (["-o", "a{member:q}.nc"], "is no format"),
        (["-o", "a{member}.grib"], "come back as netcdf"),
        (["-o", "a{member}.npz"], "in and out"),
        (["mem1/restart.nc", "--in-place"], "given twice"),
    ],
)
def test_outputs_that_cannot_work_are_refused(tmp_path, arguments, words):
    files = ensemble(tmp_path)
    done = assimd("analyse", *files, "buoy.csv", *arguments, "--local", cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_the_archive_has_the_names_that_came_and_none_that_leads_outside(http, server, tmp_path):
    files = ensemble(tmp_path)

    def archive(names):
        parts = [
            ("background", (name, path.read_bytes()))
            for name, path in zip(names, files, strict=True)
        ]
        response = http.post(
            "/v1/analyses?wait=100&format=members",
            files=[*parts, ("observations", ("b.csv", BUOY))],
        )
        assert response.headers["content-type"] == "application/zip"
        return zipfile.ZipFile(io.BytesIO(response.content))

    assert archive(["../../a.nc", "/etc/b.nc", "c"]).namelist() == ["a.nc", "etc/b.nc", "c"]
    alike = archive(["r.nc"] * 3)
    assert alike.namelist() == ["001/r.nc", "002/r.nc", "003/r.nc"]
    assert header(alike.extract("002/r.nc", tmp_path)) == header(files[1])

    job = assimd(
        "analyse", *files, "buoy.csv", "--no-wait", cwd=tmp_path, url=server.url
    ).stdout.strip()
    assimd("jobs", "result", job, "-o", "later/{folder}/{name}", cwd=tmp_path, url=server.url)
    assert header(tmp_path / "later/mem3/restart.nc") == header(files[2])
    plain = {"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}
    assert http.post("/v1/analyses?wait=100&format=members", json=plain).status_code == 422


def test_files_of_several_members_each_are_one_ensemble(tmp_path):
    (tmp_path / "s.csv").write_text(STATIONS)
    forecast().to_netcdf(whole := tmp_path / "whole.nc")
    for name, part in (("a.nc", slice(1)), ("b.nc", slice(1, 6))):
        forecast().isel(number=part).transpose(..., "number").to_netcdf(tmp_path / name)
    files = [tmp_path / "a.nc", tmp_path / "b.nc"]
    result = analysed(tmp_path, files, "s.csv")
    for pattern in ("new_{name}", "m{member}.nc"):
        save_members(result, tmp_path / pattern, files)
    analysed(tmp_path, [whole], "s.csv").save(tmp_path / "right.nc")
    right = xr.load_dataset(tmp_path / "right.nc").ps
    assert_allclose(xr.load_dataset(tmp_path / "new_b.nc").ps, right[1:].transpose(..., "number"))
    assert_allclose(xr.load_dataset(tmp_path / "m4.nc").ps, right[3])


def test_inspect_prints_what_the_result_says(data, tmp_path):
    files = sorted(data.glob("real/wrf/wrf_m*"))
    text = assimd("inspect", files[0]).stdout
    assert all(
        words in text
        for words in ("convention: wrf", "'XLONG_U' and 'XLAT_U'", "P + PB", "air_temperature")
    )
    before = json.loads(assimd("inspect", *files, "--json").stdout)
    after = analysed(data, files, "real/wrf/wrf_sonde.csv").summary()["provenance"]["coordinates"]
    assert before["variables"].keys() == after["variables"].keys()
    assert all(
        about.items() <= before["variables"][name].items()
        for name, about in after["variables"].items()
    )
    lost = assimd("inspect", data / "real/fesom/fesom_m1.nc")
    assert (lost.returncode, "not understood: FESOM keeps" in lost.stdout) == (0, True)


@pytest.mark.parametrize("where", ["local", "server"])
def test_packing_is_kept_in_place_and_a_value_beyond_it_changes_nothing(server, tmp_path, where):
    files = ensemble(tmp_path, packed=True)
    (link := tmp_path / "link.nc").symlink_to(files[0])
    headers, place = (
        list(map(header, files)),
        ["--local"] if where == "local" else ["--url", server.url],
    )
    command = ["analyse", link, *files[1:], "buoy.csv", "--in-place", *place]
    assert assimd(*command, cwd=tmp_path).returncode == 0
    assert (list(map(header, files)), link.is_symlink()) == (headers, True)
    assert_allclose(np.mean([values(path)[0, 1, 1] for path in files]), 282.7, atol=1e-3)

    (tmp_path / "buoy.csv").write_text(BUOY.replace("283", "400"))
    before = contents(tmp_path)
    done = assimd(*command, "--set", "qc.outlier_threshold=null", cwd=tmp_path)
    assert (done.returncode, "do not fit its packing as int16" in done.stderr) == (2, True)
    assert contents(tmp_path) == before
