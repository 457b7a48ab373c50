"""Attributes that describe a variable's values, or that would have them rounded."""

import shutil
import struct

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.core import mapped
from dalib.formats.encoding import restored
from tests.support.restarts import header, write_member

BUOY = pd.DataFrame({"variable": ["t"], "lat": 1, "lon": 11, "value": 283, "error_std": 0.5})
FIELD = 280 + np.arange(12).reshape(3, 4) / 10
MODELS = {"classic": "NETCDF3_CLASSIC", "cdf5": "NETCDF3_64BIT_DATA", "netcdf4": "NETCDF4"}


def checksum(values):
    """As `mpp_chksum` has it in FMS's mpp_chksum.fh, and `compute_global_checksum` writes it."""
    real, whole = ("d", "q") if values.dtype.itemsize == 8 else ("f", "i")
    bits = (struct.unpack(whole, struct.pack(real, value))[0] for value in values.ravel())
    return f"{sum(bits) % 2**64:16X}"


def with_description(values, dims=("lat", "lon")):
    ends = np.array([values.min(), values.max()])
    return xr.Variable(
        dims, values, {"checksum": checksum(values), "actual_range": ends, "units": "K"}
    )


def dataset(number, dtype="f8"):
    """`part` is a subdomain's, with the checksum of the whole domain."""
    variables = {name: with_description((FIELD + number).astype(dtype)) for name in ("t", "part")}
    variables["part"].attrs["checksum"] = "C0D5014CB7418FEC"
    variables["depth"] = with_description(FIELD.astype(dtype))
    variables["depth"].attrs |= {
        "checksum": "6F2171A2D4CCCDC9",
        "actual_range": np.array([0.0, 999]),
    }
    return xr.Dataset(variables, {"lat": [0.0, 1, 2], "lon": [10.0, 11, 12, 13]})


def save(data, path, kind):
    if kind in MODELS:
        data.to_netcdf(path, format=MODELS[kind], engine="netcdf4")
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            for name, variable in data.variables.items():
                file[name] = variable.values
                file[name].attrs.update(variable.attrs)
    else:
        data.to_zarr(path, zarr_format=int(kind[-1]), consolidated=False)
    return path


def load(path, name):
    if path.is_dir():
        array = zarr.open_array(path / name)
        return array[...], dict(array.attrs)
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...], file[name].__dict__


def assert_described(path):
    """The checks of `restore_state` in MOM_restart.F90 and of FMS's `restore_domain_state`."""
    values, attrs = load(path, "t")
    assert attrs["checksum"] == checksum(values)
    assert list(attrs["actual_range"]) == [values.min(), values.max()]
    assert "checksum" not in load(path, "part")[1]
    kept = load(path, "depth")[1]
    assert (kept["checksum"], list(kept["actual_range"])) == ("6F2171A2D4CCCDC9", [0, 999])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", [*MODELS, "hdf5", "zarr2", "zarr3"])
def test_checksums_and_ranges_are_renewed_or_removed(tmp_path, monkeypatch, kind, dtype):
    if dtype == "f4":  # and with the values on disk, in several blocks
        monkeypatch.setattr(mapped, "LARGE", 4)
        monkeypatch.setattr(mapped, "BLOCK", 8)
    paths = [save(dataset(n, dtype), tmp_path / f"m{n}.{kind[:4]}", kind) for n in range(3)]
    before = header(paths[1]) if kind in MODELS else None
    dalib.analyse(paths, BUOY, in_place=True, out=tmp_path / "all.nc")
    for path in paths:
        assert_described(path)
    assert load(paths[1], "t")[0][1, 1] == pytest.approx(282.7)
    values, attrs = load(tmp_path / "all.nc", "t")
    assert "checksum" not in attrs and list(attrs["actual_range"]) == [values.min(), values.max()]
    if before:
        after = header(paths[1])
        for each, name in ((each, name) for each in (before, after) for name in ("t", "part")):
            attributes = each["variables"][name][-1]
            attributes[:] = [a[:2] for a in attributes if (name, a[0]) != ("part", "checksum")]
        assert after == before


@pytest.mark.parametrize("kind", ["classic", "netcdf4", "zarr2"])
def test_a_member_that_is_split_off_is_described_alone(tmp_path, kind):
    whole = xr.concat(map(dataset, range(3)), "member", data_vars=["t", "part"])
    whole["t"] = with_description(whole.t.values, whole.t.dims)
    suffix = "zarr" if "zarr" in kind else "nc"
    path = save(whole, tmp_path / f"all.{suffix}", kind)
    dalib.analyse(path, BUOY, out=[tmp_path / f"m{{member}}.{suffix}", tmp_path / "whole.nc"])
    for path in (*tmp_path.glob("m*"), tmp_path / "whole.nc"):
        assert_described(path)


def test_the_analysis_of_a_dataset_is_described_anew():
    analysis = dalib.analyse(xr.concat(map(dataset, range(3)), "member"), BUOY).analysis.t
    assert "checksum" not in analysis.attrs
    assert list(analysis.actual_range) == [analysis.min(), analysis.max()]


def renewed(old, new, text, **attrs):
    variable = xr.Variable(("y", "x"), old, {"checksum": text} | attrs)
    return restored(variable, new, "u", True).attrs.get("checksum")


def test_checksums_that_leave_out_an_edge_or_the_fills():
    """See `get_checksum_loop_ranges` in MOM_restart.F90, and `mask_val` in FMS."""
    new = FIELD * 1.1
    for inner in np.s_[:, 1:], np.s_[1:], np.s_[1:, 1:]:
        assert renewed(FIELD, new, checksum(FIELD[inner])) == checksum(new[inner])
    sea = FIELD > 280.15
    old, masked = np.where(sea, FIELD, 1e20), np.where(sea, new, np.nan)
    assert renewed(old, masked, checksum(FIELD[sea]), _FillValue=1e20) == checksum(new[sea])
    assert renewed(old, masked, checksum(old), _FillValue=1e20) == checksum(
        np.where(sea, new, 1e20)
    )


def test_a_checksum_whose_extent_cannot_be_told_is_removed():
    walled = FIELD * (np.arange(4) > 0)
    assert renewed(walled, 2 * walled, checksum(walled)) == checksum(2 * walled)
    assert renewed(walled, FIELD, checksum(walled)) is None
    assert renewed(0 * FIELD, FIELD, checksum(0 * FIELD)) is None


def test_a_variable_that_did_not_change_keeps_what_is_of_its_own_file():
    for text in (checksum(FIELD).lower(), "md5:0cc175b9"):
        assert renewed(FIELD, FIELD, text) == text
    variable = xr.Variable(("y", "x"), FIELD, {"actual_range": [0, 999]})
    assert restored(variable, FIELD, "t", True).attrs == variable.attrs


def test_fv3s_tiles_hold_the_checksum_of_all_tiles(data, tmp_path):
    """So a tile that no observation reaches must lose it too."""
    paths = [tmp_path / f"m{n}.nc" for n in range(3)]
    for n, path in enumerate(paths):
        shutil.copyfile(data / "real/fv3/fv_core.res.tile1.nc", path)
        with netCDF4.Dataset(path, "r+") as file:
            file["T"][:] += n
    other = data / "real/fv3/fv_core.res.tile2.nc"
    values, attrs = load(other, "T")
    assert attrs["checksum"] == load(paths[0], "T")[1]["checksum"]
    unchanged = restored(xr.Variable(list("tzyx"), values, attrs), values, "T", True)
    assert "checksum" not in unchanged.attrs
    first = load(paths[1], "T")[0].flat[0]
    options = {"obs_index": [0], "R": 1, "variables": ["T"], "convention": "cf"}
    dalib.analyse(paths, [first + 2], **options, in_place=True)
    assert load(paths[1], "T")[0].flat[0] == pytest.approx(first + 1)
    assert "checksum" not in load(paths[1], "T")[1]
    assert load(paths[1], "phis")[1]["checksum"] == load(other, "phis")[1]["checksum"]


@pytest.mark.parametrize("keep_packing", [False, True])
@pytest.mark.parametrize("stated", [np.array([0, 1], "f4"), np.array([0, 1], "i2")])
def test_the_range_of_a_packed_variable(tmp_path, keep_packing, stated):
    paths = [write_member(tmp_path / f"m{n}.nc", n, "NETCDF3_CLASSIC", True) for n in range(3)]
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file["t"].actual_range = stated
    dalib.analyse(paths, BUOY, keep_packing=keep_packing, out=tmp_path / "new_{name}")
    with netCDF4.Dataset(tmp_path / "new_m1.nc") as file:
        file.set_auto_scale(not keep_packing or stated.dtype.kind == "f")
        assert_allclose(file["t"].actual_range, [file["t"][:].min(), file["t"][:].max()], rtol=1e-7)


ROUNDINGS = [
    {"least_significant_digit": 0},
    {"significant_digits": 3, "quantize_mode": "BitGroom"},
    {"significant_digits": 3, "quantize_mode": "GranularBitRound"},
    {"significant_digits": 8, "quantize_mode": "BitRound"},
]


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_the_analysis_is_not_rounded_in_any_format(tmp_path, rounding):
    def write(path, values, dims, data_model):
        with netCDF4.Dataset(path, "w", format=data_model) as file:
            for dim, size in zip(dims, values.shape, strict=True):
                file.createDimension(dim, size)
                file.createVariable(dim, "f8", dim)[:] = np.arange(size) + 10 * (dim == "lon")
            t = file.createVariable("t", "f8", dims, compression="zlib", **rounding)
            t.setncatts({"actual_range": [0.0, 1], "units": "K"})
            t[:] = values
        return path

    members = 280 + np.arange(3.0)[:, None, None] + np.zeros((3, 4))
    models = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC"]
    for data_model in models[: 3 if "least_significant_digit" in rounding else 2]:
        (folder := tmp_path / data_model).mkdir()
        paths = [
            write(folder / f"m{n}.nc", members[n], ("lat", "lon"), data_model) for n in range(3)
        ]
        whole = write(folder / "all.nc", members, ("member", "lat", "lon"), data_model)
        old = np.array([load(path, "t")[0] for path in paths])
        mean, variance = old.mean(axis=0), old.var(axis=0, ddof=1)[1, 1]
        gain = variance / (variance + 0.25)
        right = mean + gain * (283 - mean[1, 1]) + (old - mean) * (1 - gain) ** 0.5
        assert_array_equal(load(whole, "t")[0], old)
        names = list(load(whole, "t")[1])
        dalib.analyse(paths, BUOY, in_place=True, out=folder / "joined.nc")
        dalib.analyse(whole, BUOY, in_place=True, out=folder / "split{member}.nc")
        for written in (paths, sorted(folder.glob("split*")), [whole], [folder / "joined.nc"]):
            values = np.squeeze([load(path, "t")[0] for path in written])
            assert_allclose(values[:, 1, 1], right[:, 1, 1], rtol=1e-12)
            assert list(load(written[0], "t")[1])[: len(names)] == names
