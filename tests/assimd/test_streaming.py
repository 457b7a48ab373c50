"""Members that stay on disk give the analysis of the same values in memory, in any format."""

import os
from tempfile import TemporaryFile

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import dalib
from assimd import Client
from assimd.cli.local import run_locally
from assimd.cli.main import app
from dalib.analysis import writers
from dalib.core import mapped
from dalib.core.result import FIELDS
from dalib.files.saving import Outputs
from dalib.formats import raw
from dalib.formats.raw import Stack
from tests.support.ocean import OPTIONS, K, assert_holds, ocean, write
from tests.support.server import Server

STORAGE = {
    "classic": {"format": "NETCDF3_CLASSIC"},
    "records": {"format": "NETCDF3_64BIT", "unlimited_dims": ["depth"]},
    "contiguous": {},
    "chunks across": {"encoding": {"temp": {"chunksizes": (4, 5, 6)}}},
    "compressed": {"encoding": {"temp": {"zlib": True, "chunksizes": (2, 5, 17)}}},
}


@pytest.fixture
def streamed(monkeypatch):
    """Whatever is not tiny counts as large, and no variable may be put together."""
    monkeypatch.setattr(mapped, "LARGE", 20)
    monkeypatch.setattr(mapped, "_BLOCK", 150)
    monkeypatch.setattr("dalib.core.mapped._RUN", 4)
    monkeypatch.setattr("dalib.grids.members._AT_ONCE", 400)
    monkeypatch.setattr(raw, "_BOX", 8)
    monkeypatch.setattr(writers, "_AT_ONCE", 500)
    monkeypatch.setattr(Stack, "__array__", lambda *_, **__: pytest.fail("it was read whole"))
    monkeypatch.setenv("ASSIMD_TILE_VALUES", "1200")
    return monkeypatch


def check(folder, storage, options):
    paths = write(folder, ocean(), storage)
    request = OPTIONS | {"observations": folder / "obs.csv"} | options
    expected = dalib.analyse(ocean().assign_coords(count=ocean()["count"]), **request)
    result = run_locally("analysis", request | {"background": paths})
    result.write_members(targets := [path.with_suffix(".out") for path in paths])
    assert_holds(targets, expected.analysis)
    found = result.summary()["diagnostics"]
    assert found["method"]["tiles"] > 3
    for name in ("dfs", "residual_rms", "n_unreached"):
        assert found[name] == pytest.approx(expected.diagnostics[name])
    return result, expected


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("threads", ["1", "3"])
def test_every_way_of_storing_netcdf(tmp_path, streamed, storage, threads):
    streamed.setenv("ASSIMD_THREADS", threads)
    result, expected = check(tmp_path, STORAGE[storage], {})
    result.save(tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as found:
        assert_allclose(found.temp, expected.analysis.temp, rtol=2e-7)


@pytest.mark.parametrize("most_files", [1, 2, K])
def test_members_that_are_read_once_give_up_their_room(tmp_path, streamed, most_files):
    streamed.setattr(writers, "_MOST_FILES", most_files)
    streamed.setattr(writers, "TemporaryFile", lambda: made.append(TemporaryFile()) or made[-1])  # noqa: SIM115
    made = []
    result, expected = check(tmp_path, STORAGE["classic"], {})
    assert sum(not file.closed for file in made) == most_files + len(FIELDS)
    del result, made[:]
    paths = [tmp_path / f"m{i}.nc" for i in range(K)]
    outputs = Outputs([(tmp_path / "{name}.once", None)], inputs=[("background", p) for p in paths])
    request = OPTIONS | {"background": paths, "observations": tmp_path / "obs.csv"}
    result = run_locally("analysis", request, None, outputs, outputs.publish)
    assert_holds([f"{path}.once" for path in paths], expected.analysis)
    assert sum(not file.closed for file in made) == len(FIELDS)  # which nothing has asked for
    result.save(tmp_path / "summary.nc", "summary")
    assert all(file.closed for file in made)
    with xr.open_dataset(tmp_path / "summary.nc") as found:
        assert_allclose(found.temp_spread, expected.analysis_spread.temp, rtol=1e-6)


@pytest.mark.parametrize(
    "more, is_once",
    [
        ("", True),
        ("--summary mean.nc --feedback feedback.nc", True),
        ("-o all.npz", False),
        ("-o again/{member}.nc", False),
        ("--increments increments.zip", False),
        ("--in-place", False),
    ],
)
def test_members_are_kept_for_any_other_output(tmp_path, streamed, more, is_once):
    paths, promises = write(tmp_path, ocean(), STORAGE["classic"]), []
    kind = writers.TemporaryTiles
    streamed.setattr(writers, "TemporaryTiles", lambda *a: promises.append(a[-1]) or kind(*a))
    streamed.chdir(tmp_path)
    flags = f"obs.csv --local --radius 900 --obs-std 0.5 -o out/{{name}} {more}".split()
    ended = CliRunner().invoke(app, ["analyse", *map(str, paths), *flags], catch_exceptions=False)
    assert ended.exit_code == 0 and promises == [is_once]
    expected = dalib.analyse(ocean(), tmp_path / "obs.csv", **OPTIONS)
    assert_holds([tmp_path / "out" / path.name for path in paths], expected.analysis)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("denkf", "enkf", "enkf_n", "lekf", "mlef", "lnetf")),
        {"method": "eakf"},
        {"method": {"name": "lekf", "rank": 2}, "anamorphosis": {"temp": "log"}},
        {"method": {"name": "vlkf", "climate_mean": 5, "climate_variance": 3}},
        {"method": {"name": "3dvar", "B": 1, "ensemble_weight": 0.5}},
        {"localization": {"radius": 900, "vertical_radius": 15, "stride": 2}},
        {"bounds": {"temp": {"lower": 0}}, "anamorphosis": {"temp": "log"}},
        {"inflation": {"adaptive": "field"}, "obs_error": "huber"},
        {"qc": {"superobs": {"distance": 300, "vertical_distance": 20}}},
    ],
    ids=str,
)
def test_methods_and_options(tmp_path, streamed, options):
    result, expected = check(tmp_path, STORAGE["classic"], options)
    for name in expected.diagnostics["method"].keys() & {"effective_sample_size", "iterations"}:
        figure = result.summary()["diagnostics"]["method"][name]
        assert figure == pytest.approx(expected.diagnostics["method"][name])


@pytest.mark.parametrize("storage", ["classic", "contiguous"])
def test_all_members_in_one_file(tmp_path, streamed, storage):
    write(tmp_path, ocean(), {})
    ocean().transpose("depth", "member", ...).to_netcdf(tmp_path / "in.nc", **STORAGE[storage])
    request = OPTIONS | {"observations": tmp_path / "obs.csv"}
    run_locally("analysis", request | {"background": tmp_path / "in.nc"}).save(tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as found:
        expected = dalib.analyse(ocean(), **request).analysis
        xr.testing.assert_allclose(found.temp.transpose("member", ...), expected.temp, rtol=2e-7)


@pytest.mark.parametrize("chunk", [(1, 1, 13, 17), (K, 2, 5, 6)])
def test_a_zarr_store_passes_a_few_chunks_at_a_time(tmp_path, streamed, chunk):
    def guarded(method):
        def call(array, index, *values):
            assert np.empty(array.shape)[index].size <= 300
            return method(array, index, *values)

        return call

    write(tmp_path, ocean(), {})
    encoding = {"temp": {"chunks": chunk}, "height": {"chunks": (2, 5, 5)}}
    ocean().to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding=encoding)
    request = OPTIONS | {"observations": tmp_path / "obs.csv"}
    with streamed.context() as patch:
        for name in ("__getitem__", "__setitem__"):
            patch.setattr(zarr.Array, name, guarded(getattr(zarr.Array, name)))
        result = run_locally("analysis", request | {"background": tmp_path / "in.zarr"})
        result.write_members([tmp_path / "out.zarr"])
    with xr.open_zarr(tmp_path / "out.zarr", chunks=None) as found:
        assert_allclose(found.temp, dalib.analyse(ocean(), **request).analysis.temp, rtol=2e-7)


def test_members_of_several_float_types_keep_the_widest(tmp_path, streamed):
    paths, members = write(tmp_path, ocean(), STORAGE["classic"]), ocean()
    first = members.isel(member=0)
    first.assign(height=first.height.astype(np.float32)).to_netcdf(paths[0], **STORAGE["classic"])
    result = dalib.analyse(
        paths, [np.nan], obs_index=[0], R=1, variables=["height"], allow=["no_observations"]
    )
    assert_array_equal(result.analysis[1:], members.height[1:])


def test_a_member_that_changes_during_the_analysis_is_refused(tmp_path, streamed):
    paths, write_block = write(tmp_path, ocean(), STORAGE["classic"]), writers.ArrayWriter.write

    def interfering(*given):
        os.utime(paths[2], (0, 0))
        write_block(*given)

    streamed.setattr(writers.ArrayWriter, "write", interfering)
    with pytest.raises(dalib.InputError, match=r"m2\.nc' changed"):
        dalib.analyse(paths, tmp_path / "obs.csv", **OPTIONS)


def test_an_infinity_is_named_wherever_it_lies(tmp_path, streamed):
    broken = ocean()
    broken.temp[3, 2, 11, 15] = np.inf
    paths = write(tmp_path, broken, STORAGE["classic"])
    with pytest.raises(dalib.InputError, match=r"'temp' is infinite.*3.*2.*11.*15"):
        run_locally(
            "analysis", OPTIONS | {"background": paths, "observations": tmp_path / "obs.csv"}
        )


@pytest.mark.parametrize(
    "data_model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
def test_a_classic_file_is_written_with_the_bytes_that_libnetcdf_would_write(tmp_path, data_model):
    def made(name, values, history):
        with netCDF4.Dataset(tmp_path / name, "w", format=data_model) as file:
            file.setncatts({"history": history, "version": np.int16(3)})
            file.createDimension("time", None)
            file.createDimension("x", 3)
            file.createVariable("flag", "i1", ("time", "x"))[:] = [[1, 2, 3], [4, 5, 6]]
            file.createVariable("state", "f4", ("time", "x"))[:] = values
            file.createVariable("x", "f8", "x")[:] = [0, 1, 2]
        return tmp_path / name

    paths = [made(f"{i}.nc", np.full((2, 3), i), "made") for i in range(3)]
    request = {"background": paths, "observations": [5], "obs_index": [0], "R": 1}
    result = run_locally("analysis", request | {"variables": ["state"]})
    result.write_members(targets := [path.with_suffix(".out") for path in paths])
    with netCDF4.Dataset(targets[2]) as file:
        expected = made("expected.nc", result.record.arrays["analysis"][2], file.history)
    assert targets[2].read_bytes() == expected.read_bytes()


@pytest.mark.slow
def test_a_server_in_tiles_gives_the_same_of_large_files(tmp_path):
    large = ocean((4, 150, 230))
    assert large.temp[0].size > mapped.LARGE
    paths, request = write(tmp_path, large, STORAGE["classic"]), OPTIONS | {"method": "enkf"}
    expected = dalib.analyse(large, tmp_path / "obs.csv", **request)
    (folder := tmp_path / "server").mkdir()
    with (
        Server(folder, "--workers", "2", tile_values=200_000) as server,
        Client(server.url) as client,
    ):
        result = client.analyse(paths, tmp_path / "obs.csv", **request)
    assert result.diagnostics["method"]["tiles"] > 3
    temp = result.analysis[:, : large.temp[0].size]
    assert_allclose(temp, expected.analysis.temp.values.reshape(K, -1), rtol=2e-7)
