"""Member files in and out from Python, each row's reason, and checks and operators from outside."""

import csv
import gzip
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from assimd import Client
from dalib.grids.field import Field
from dalib.grids.operators import OPERATORS
from dalib.grids.operators.base import Equivalents, GridOperator
from dalib.observations.checks import CHECKS
from dalib.observations.checks.base import Check, Stage
from dalib.observations.interpolation import Stencil
from tests.support.command import assimd, contents
from tests.support.ocean import OPTIONS, assert_holds, ocean, write
from tests.support.restarts import write_member

FLAGS = ("--radius", 900, "--obs-std", 0.5, "--seed", 1, "--local")


@pytest.fixture
def members(tmp_path):
    return write(tmp_path, ocean(), {})


@pytest.mark.parametrize("block_values", [1200, 10**7])
def test_out_writes_the_files_of_the_command(tmp_path, members, block_values, monkeypatch):
    table, before = tmp_path / "obs.csv", contents(tmp_path)
    expected = dalib.analyse(ocean(), table, **OPTIONS)
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", block_values)
    outputs = [tmp_path / "python" / "{name}", str(tmp_path / "all.nc")]
    result = dalib.analyse(members, table, out=outputs, **OPTIONS)
    assert ("tiles" in result.diagnostics["method"]) == (block_values == 1200)
    assert "analysis" not in result.arrays and contents(tmp_path).items() >= before.items()
    temp = expected.analysis_mean.temp.values.ravel()
    assert_allclose(result.analysis_mean[: len(temp)], temp, rtol=1e-7)
    assert_holds([tmp_path / "python" / path.name for path in members], expected.analysis)
    assert_allclose(xr.load_dataset(tmp_path / "all.nc").temp, expected.analysis.temp, rtol=2e-7)
    assert assimd("analyse", *members, table, *FLAGS, "-o", tmp_path / "cli/{name}").returncode == 0
    for path in members:
        assert (tmp_path / "cli" / path.name).read_bytes() == (
            tmp_path / "python" / path.name
        ).read_bytes()


def test_the_dfs_of_an_observed_global_variable_does_not_depend_on_the_blocks(
    tmp_path, members, monkeypatch
):
    with (table := tmp_path / "obs.csv").open("a") as file:
        file.write("height,1,3,,0.5\nheight,11,15,,-0.5\n")
    options = OPTIONS | {"localization": {"radius": 300, "global_variables": ["height"]}}
    whole = dalib.analyse(members, table, **options)
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 500)
    split = dalib.analyse(members, table, **options)
    assert split.diagnostics["method"]["tiles"] > 5
    assert_allclose(split.obs_dfs, whole.obs_dfs, atol=1e-10)


def test_in_place_counts_the_observations_once(tmp_path, members):
    table = tmp_path / "obs.csv"
    expected = dalib.analyse(ocean(), table, **OPTIONS)
    result = dalib.analyse(members, table, in_place=True, **OPTIONS)
    assert "analysis" not in result.arrays and result.diagnostics["n_obs_used"] > 30
    assert result.provenance["options"]["variable_names"] == ["temp", "height"]
    assert_holds(members, expected.analysis)
    after = contents(tmp_path)
    again = dalib.analyse(members, table, in_place=True, **dict(reversed(OPTIONS.items())))
    assert [warning["code"] for warning in again.diagnostics["warnings"]] == ["already_assimilated"]
    with pytest.raises(dalib.InputError) as refusal:
        dalib.analyse(members, table, in_place=True, **OPTIONS | {"obs_std": 1})
    assert refusal.value.code == "already_assimilated" and contents(tmp_path) == after


def test_two_functions_at_one_address_are_not_taken_for_the_same_request(members):
    class Pick:
        def __call__(self, state):
            return state[self.position : self.position + 1]

    H = Pick()
    for H.position, value in ((3, 10.0), (300, 10.0)):
        request = {"H": H, "obs_std": 1, "allow": ["already_assimilated"], "in_place": True}
        assert dalib.analyse(members, [value], **request).diagnostics["n_obs_used"] == 1


def test_packed_members_stay_packed_in_place_where_the_option_is_none(tmp_path):
    files = [write_member(tmp_path / f"m{i}.nc", i, "NETCDF3_CLASSIC", True) for i in range(3)]
    dalib.analyse(files, [281.0], obs_index=[0], obs_std=1, in_place=True, keep_packing=None)
    with netCDF4.Dataset(files[0]) as file:
        assert file["t"].dtype == np.int16


def test_a_long_double_and_a_scale_of_another_length_do_not_hinder_plain_hdf5(tmp_path):
    files = [tmp_path / f"m{i}.h5" for i in range(3)]
    for i, path in enumerate(files):
        with h5py.File(path, "w") as file:
            file["t"], file["pi"] = np.full((2, 3), i - 1.0), np.full(3, np.longdouble(1) / 3)
            file.create_dataset("x", data=np.arange(5.0)).make_scale("x")
            file["t"].dims[1].attach_scale(file["x"])
    dalib.analyse(files, [1.0], obs_index=[0], R=1, out=tmp_path / "all.nc", in_place=True)
    assert_allclose(xr.load_dataset(tmp_path / "all.nc").t.mean(), 0.5)
    with h5py.File(files[1]) as file:
        assert_allclose(file["t"], 0.5)
        assert (file["pi"][:] == np.longdouble(1) / 3).all()


def test_members_that_are_returned_count_against_the_memory(tmp_path, monkeypatch):
    members, table = write(tmp_path, ocean((4, 130, 170)), {}), tmp_path / "obs.csv"
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 50_000)
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "3MB")
    with pytest.raises(dalib.InputError) as refusal:
        dalib.analyse(members, table, **OPTIONS)
    assert refusal.value.code == "max_job_memory"
    result = dalib.analyse(members, table, out=tmp_path / "out/{name}", **OPTIONS)
    assert result.diagnostics["n_obs_used"] > 30


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"out": "{name}"}, "is the input"),
        ({"out": "obs.csv"}, "is the input"),
        ({"out": "out.txt"}, "must end in"),
        ({"out": "out/"}, "out/{name}"),
        ({"out": "a{i}.nc"}, "'{i}' in .* stands for nothing"),
        ({"out": "out/{}_{name}"}, "stands for nothing"),
        ({"inplace": True}, "Did you mean 'in_place'"),
        ({"out": []}, "must name a file"),
        ({"out": 3}, "must name a file"),
        ({"out": "out/{name}", "obs_std": -1}, "positive"),
        ({"in_place": "no"}, "True or False"),
        ({"in_place": True, "out": "{name}"}, "is the input"),
        ({"in_place": True, "background": ocean()}, "paths"),
        ({"in_place": True, "background": np.eye(3)}, "NetCDF"),
        ({"out": "out/{name}", "background": np.eye(2), "observations": [1, 2]}, "NetCDF"),
    ],
)
def test_what_cannot_be_written_is_refused_and_nothing_changes(
    tmp_path, members, change, cause, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(dalib.InputError, match=cause):
        dalib.analyse(**{"background": members, "observations": "obs.csv"} | OPTIONS | change)
    assert contents(tmp_path) == before and not (tmp_path / "out").exists()


EVERY_OUTCOME = """variable,lat,lon,depth,time,value,evaluate_only,reason
temp,6,8,10,2024-03-01T00:00,10.2,,=mine
temp,6,8,10,2024-03-01T00:00,,,
temp,3,9,10,2024-03-01T00:00,55,,
temp,60,8,10,2024-03-01T00:00,10,,
temp,4,12,10,2024-03-01T00:00,10,yes,
temp,6,0.2,10,2024-03-01T00:00,10,,
temp,7,8,10,2024-03-01T07:30,10,,
temp,6.01,8,10,2024-03-01T00:00,10.2,,
temp,{9},8,10,2024-03-01T00:00,10,,
salt,6,8,10,2024-03-01T00:00,35,,
"""


@pytest.mark.parametrize("how", ["local", "server"])
def test_each_row_has_the_reason_for_its_status(tmp_path, members, how, request):
    (table := tmp_path / "obs.csv").write_text(EVERY_OUTCOME)
    spec = '{"time_window": [3, 3], "table": {"variables": {"salt": null}},'
    spec += '"qc": {"outlier_threshold": 4, "thinning": {"distance": 20}}}'
    where = ["--local"] if how == "local" else ["--url", request.getfixturevalue("server").url]
    flags = ["--spec", spec, "--time", "2024-03-01T00:00", *FLAGS[:-1], *where]
    for name in ("feedback.csv", "feedback.nc"):
        ended = assimd("analyse", *members, table, *flags, "--feedback", tmp_path / name)
        assert ended.returncode == 0, ended.stderr
    with (tmp_path / "feedback.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[-1] == "reason" and rows[0]["input_reason"] == "'=mine"
    reasons = {int(row["obs_status"]): row["reason"] for row in rows}
    assert sorted(reasons) == list(dalib.ObsStatus) and len(set(reasons.values())) == len(reasons)
    assert reasons[dalib.ObsStatus.USED] == ""
    assert f"{float(rows[2]['innovation']):.4g}" in reasons[dalib.ObsStatus.OUTLIER]
    assert "+7.5 hours" in reasons[dalib.ObsStatus.OUTSIDE_WINDOW]
    assert "line 10: 'lat' is '{9}'" in reasons[dalib.ObsStatus.BAD_RECORD]
    written = xr.load_dataset(tmp_path / "feedback.nc").reason.values
    assert list(written) == [row["reason"] for row in rows]


def test_plain_arrays_have_reasons_at_a_server(tmp_path, server):
    request = {"background": [[0, 0], [1, 2], [2, 1]], "observations": [1, 90], "R": 1}
    with Client(server.url) as client:
        job = client.submit("analyses", request | {"qc": {"outlier_threshold": 3}})
        job.save(path := tmp_path / "feedback.csv")
    assert path.read_text().splitlines()[2].endswith('89, is over 3 times the expected 1.414."')


class Blacklist(Check):
    stage = Stage.TABLE

    def apply(self, observations, evidence):
        north = observations.location["lat"]
        observations.reject(north > 6, dalib.ObsStatus.SET_ASIDE, "It lies at {:.0f} N.", north)


class TooWarm(Check):
    stage = Stage.INNOVATIONS

    def apply(self, observations, evidence):
        observations.reject(evidence.innovation > 0.3, dalib.ObsStatus.OUTLIER, "It is too warm.")


@pytest.fixture
def restored_lists():
    lists = [(entries, list(entries)) for entries in (CHECKS, OPERATORS)]
    yield
    for entries, before in lists:
        entries[:] = before


def test_a_check_from_outside_takes_one_line_in_the_list(tmp_path, members, restored_lists):
    table = tmp_path / "obs.csv"
    header, *lines = table.read_text().splitlines()
    is_north = np.array([float(line.split(",")[1]) > 6 for line in lines])
    is_warm = dalib.analyse(members, table, **OPTIONS).innovation > 0.3
    kept = [line for line, out in zip(lines, is_north | is_warm, strict=True) if not out]
    (fewer := tmp_path / "fewer.csv").write_text("\n".join([header, *kept]))
    expected = dalib.analyse(members, fewer, **OPTIONS)

    CHECKS.extend([Blacklist(), TooWarm()])
    result = dalib.analyse(members, table, out=tmp_path / "feedback.csv", **OPTIONS)
    assert_array_equal(result.obs_status == 9, is_north)
    assert_array_equal(result.obs_status == 2, is_warm & ~is_north)
    assert_allclose(result.analysis_mean, expected.analysis_mean, rtol=1e-10)
    text = (tmp_path / "feedback.csv").read_text()
    assert text.count("It is too warm.") == (is_warm & ~is_north).sum() > 0
    assert text.count(" N.") == is_north.sum() > 0


class ColumnMean(GridOperator):
    """The mean of `temp` over its levels, under the name `mean_temp`."""

    def variables(self, sources):
        (temp,) = (field for field in sources.stored if field.name == "temp")
        across = {role: temp.coordinates[role] for role in ("lon", "lat")}
        across = {role: replace(axis, values=axis.values[0]) for role, axis in across.items()}
        return [Field("mean_temp", temp.dims[1:], temp.shape[1:], 0, across, parts=(temp,))]

    def takes(self, field, interpolator):
        return field.name == "mean_temp"

    def equivalents(self, field, rows, interpolator):
        (temp,) = field.parts
        across = interpolator.locator.columns(temp, interpolator.location(rows))
        levels = np.arange(temp.shape[0])[None] * np.prod(temp.shape[1:])
        down = Stencil(
            levels.repeat(len(rows), 0), np.full((len(rows), levels.size), 1 / levels.size)
        )
        return Equivalents(temp, rows, across.times(down))


@pytest.mark.parametrize("method", ["letkf", "eakf"])
def test_an_operator_from_outside_takes_one_line_in_the_list(
    tmp_path, members, restored_lists, method
):
    points = xr.Dataset({"lat": ("p", [2.5, 7.25, 9.0]), "lon": ("p", [4.5, 11.0, 6.75])})
    values, table = [10.5, 9.5, 10.25], tmp_path / "means.csv"
    rows = zip(points.lat.values, points.lon.values, values, strict=True)
    table.write_text(
        "variable,lat,lon,value\n" + "".join(f"mean_temp,{a},{b},{c}\n" for a, b, c in rows)
    )
    with pytest.raises(dalib.InputError, match="mean_temp"):
        dalib.analyse(members, table, **OPTIONS)

    OPERATORS.append(ColumnMean())
    result = dalib.analyse(members, table, method=method, **OPTIONS)
    observed = ocean().temp.astype(float).mean("depth").interp(points).values
    assert_allclose(result.innovation, values - observed.mean(axis=0), rtol=1e-9)
    expected = dalib.analyse(
        members, values, obs_ensemble=observed, method=method, obs_variable=[0, 0, 0],
        obs_coords=np.column_stack([points.lon, points.lat]), **OPTIONS,
    )  # fmt: skip
    assert_allclose(result.analysis, expected.analysis, rtol=1e-6)


def test_another_frame_beside_the_same_file_is_another_request(tmp_path, members):
    table = tmp_path / "obs.csv"
    frame = pd.DataFrame({"variable": "temp", "lat": [5.0], "lon": 9, "depth": 10, "value": 10.5})
    dalib.analyse(members, [table, frame], in_place=True, **OPTIONS)
    assert not dalib.analyse(members, [table, frame.copy()], in_place=True, **OPTIONS).arrays
    with pytest.raises(dalib.InputError, match="already_assimilated"):
        dalib.analyse(members, [table, frame.assign(value=11.0)], in_place=True, **OPTIONS)


def test_a_frame_is_read_as_its_csv_is(tmp_path, members):
    frame = pd.read_csv(tmp_path / "obs.csv").set_index("variable")
    frame["depth"] = frame["depth"].round().astype("Int64").mask(frame["lat"] < 1)
    frame["value"] = frame["value"].astype("Float64").mask(frame["lat"] > 11)
    frame["time"] = pd.date_range("2024-03-01", periods=len(frame), freq="15min", tz="Etc/GMT-2")
    frame["evaluate_only"] = frame["lon"] > 14
    frame.to_csv(table := tmp_path / "frame.csv")
    options = OPTIONS | {"time_window": [3, 3], "analysis_time": "2024-03-01T03:00"}
    result, expected = (dalib.analyse(members, given, **options) for given in (frame, table))
    assert_array_equal(result.obs_status, expected.obs_status)
    assert_array_equal(result.analysis, expected.analysis)
    assert set(result.obs_status) >= {0, 1, 4, 6}


@pytest.mark.parametrize("what", ["members", "lines", "compressed cells", "one block"])
def test_what_would_not_fit_in_memory_is_refused_everywhere(tmp_path, members, what, monkeypatch):
    table, flags = tmp_path / "obs.csv", ["--obs-std", 1, "--local", "-o", tmp_path / "out.nc"]
    if what == "members":
        members = [tmp_path / "many.nc"]
        with netCDF4.Dataset(members[0], "w") as file:
            file.createDimension("member", 10**5)
            file.createVariable("temp", "f4", "member")
    elif what == "lines":
        table.write_text(table.read_text() + "\n" * 10**5)
    elif what == "compressed cells":
        table.write_bytes(gzip.compress(table.read_bytes() + b"temp,1,1,1,1\n" * 10**5))
    else:
        members = write(tmp_path, ocean((4, 400, 400)), {})
    ended = assimd("analyse", *members, table, *flags, max_job_memory="5MB")
    assert ended.returncode == 4 and "ASSIMD_MAX_JOB_MEMORY" in ended.stderr
    monkeypatch.setenv("ASSIMD_MAX_JOB_MEMORY", "5MB")
    with pytest.raises(dalib.InputError) as refusal:
        dalib.analyse(members, table, obs_std=1)
    assert refusal.value.code == "max_job_memory" and not (tmp_path / "out.nc").exists()
