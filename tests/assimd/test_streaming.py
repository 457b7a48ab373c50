"""Members that stay on disk give the analysis of the same values in memory, in any format."""

import contextlib
import os

import netCDF4
import numpy as np
import psutil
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
from dalib.core.limits import Limits
from dalib.files.history import assimilated_in
from dalib.formats import raw
from dalib.formats.members import netcdf
from dalib.formats.raw import Stack
from tests.support.ocean import OPTIONS, K, assert_holds, ocean, write
from tests.support.server import Server

STORAGE = {
    "classic": {"format": "NETCDF3_CLASSIC"},
    "records": {"format": "NETCDF3_64BIT", "unlimited_dims": ["depth"]},
    "contiguous": {},
    "chunks across": {"encoding": {"temp": {"chunksizes": (4, 5, 6)}}},
    "chunks that overhang": {"encoding": {"temp": {"chunksizes": (3, 7, 10)}}},
    "chunks of records": {
        "encoding": {"temp": {"chunksizes": (1, 7, 10)}},
        "unlimited_dims": ["depth"],
    },
    "compressed": {"encoding": {"temp": {"zlib": True, "chunksizes": (2, 5, 17)}}},
}


@pytest.fixture
def streamed(monkeypatch):
    """Whatever is not tiny counts as large, and no variable may be put together."""
    monkeypatch.setattr(mapped, "LARGE", 20)
    monkeypatch.setattr(mapped, "BLOCK", 150)
    monkeypatch.setattr("dalib.core.runs._SHORT", 4)
    monkeypatch.setattr("dalib.grids.members._AT_ONCE", 400)
    monkeypatch.setattr(raw, "_BOX", 8)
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


def command(folder, paths, flags):
    flags = f"obs.csv --local --radius 900 --obs-std 0.5 {flags}".split()
    with contextlib.chdir(folder):
        return CliRunner().invoke(
            app, ["analyse", *map(str, paths), *flags], catch_exceptions=False
        )


def contents(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file.__dict__, {
            k: (repr(v.__dict__), v[:].tobytes()) for k, v in file.variables.items()
        }


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("flags", ["-o out/{name}", "--in-place"])
def test_drafts_end_as_the_files_of_one_block(tmp_path, streamed, storage, flags):
    results = []
    for name, values in (("split", "1200"), ("whole", "20000000")):
        (folder := tmp_path / name).mkdir()
        paths = write(folder, ocean(), STORAGE[storage])
        for path in paths:
            with netCDF4.Dataset(path, "r+") as file:
                file["temp"].actual_range = np.float32([0, 1])
        streamed.setenv("ASSIMD_TILE_VALUES", values)
        assert command(folder, paths, flags).exit_code == 0
        assert not list(folder.rglob("*.assimd-new"))
        results.append([folder / "out" / path.name for path in paths] if "out" in flags else paths)
    for split, whole in zip(*results, strict=True):
        with xr.open_dataset(split) as one, xr.open_dataset(whole) as other:
            xr.testing.assert_allclose(one, other, rtol=2e-7, atol=1e-12)
            assert (
                one.history[:-16] == other.history[:-16]
            )  # which ends in a checksum of the values
            assert_array_equal(one.temp.actual_range, [one.temp.min(), one.temp.max()])
        assert assimilated_in(netcdf.read(split, "", Limits()))
        assert split.stat().st_size == whole.stat().st_size


@pytest.mark.parametrize(
    "more",
    ["-o all.npz", "-o all.nc", "-o again/{member}.nc", "--increments i/{name}", "--summary s.nc"],
)
def test_other_outputs_are_read_back_from_the_drafts(tmp_path, streamed, more):
    results = []
    for name, flags in (("beside", f"-o out/{{name}} {more}"), ("alone", more)):
        (folder := tmp_path / name).mkdir()
        paths = write(folder, ocean(), STORAGE["compressed"])  # of which only `height` is drafted
        before = set(folder.iterdir()) | {folder / "out"}
        assert command(folder, paths, flags).exit_code == 0
        (made,) = set(folder.iterdir()) - before
        results.append(sorted(made.iterdir()) if made.is_dir() else [made])
    for beside, alone in zip(*results, strict=True):
        if beside.suffix == ".npz":
            assert_array_equal(np.load(beside)["analysis"], np.load(alone)["analysis"])
        else:
            assert contents(beside)[1] == contents(alone)[1]


def bytes_written():
    return psutil.Process().io_counters().write_chars


CHUNKS = {"a level to a chunk": (1, 150, 230), "chunks that overhang": (3, 80, 100)}


@pytest.mark.parametrize("storage", ["classic", "contiguous", *CHUNKS])
def test_members_are_written_once(tmp_path, monkeypatch, storage):
    monkeypatch.setenv("ASSIMD_TILE_VALUES", "200000")
    monkeypatch.setattr(mapped, "BLOCK", 50_000)
    chunked = {"encoding": {"temp": {"chunksizes": CHUNKS.get(storage)}}}
    paths = write(
        tmp_path, ocean((4, 150, 230)), chunked if storage in CHUNKS else STORAGE[storage]
    )
    command(tmp_path, paths, "-o first/{name}")  # which may store kernels
    before = bytes_written()
    assert command(tmp_path, paths, "-o out/{name}").exit_code == 0
    assert bytes_written() - before < 1.05 * sum(path.stat().st_size for path in paths)


@pytest.mark.parametrize("flags", ["-o new/out/{name}", "--in-place"])
def test_a_failure_in_a_late_block_leaves_no_draft(tmp_path, streamed, flags):
    broken = ocean()
    broken.temp[3, 2, -1, -1] = np.inf
    paths = write(tmp_path, broken, STORAGE["contiguous"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(dalib.InputError, match="infinite"):
        command(tmp_path, paths, flags)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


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
