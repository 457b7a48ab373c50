import json
import struct
import zipfile

import eccodes
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd.cli.local import run_locally
from dalib.core import mapped
from dalib.core.limits import Limits
from dalib.formats.members import member_format
from dalib.formats.raw import base_name
from dalib.formats.sniffing import format_of
from tests.support.cases import warning_codes
from tests.support.command import assimd
from tests.support.files import STATIONS, forecast, save_members
from tests.support.grids import equivalents, members
from tests.support.members import ensemble

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
LIMITS = Limits(max_unpacked_bytes=1e9)


def read(path):
    return member_format(format_of(path)).read(path, path.name, LIMITS)


def message(values=None, sample="regular_ll_pl_grib2", **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in keys.items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    if values is not None:
        size = eccodes.codes_get(handle, "numberOfDataPoints")
        lat = eccodes.codes_get_array(handle, "latitudes")
        eccodes.codes_set_values(
            handle, np.broadcast_to(values(lat) if callable(values) else values, size).astype(float)
        )
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def run(number, values, **keys):
    kind = {"typeOfEnsembleForecast": 3 if number else 1, "typeOfProcessedData": 4 if number else 3}
    return message(
        values, productDefinitionTemplateNumber=1, number=number, bitsPerValue=16, **kind | keys
    )


def messages(path, *keys):
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            yield [eccodes.codes_get(handle, key) for key in keys], eccodes.codes_get_values(handle)
            eccodes.codes_release(handle)


KEPT = (
    "edition",
    "shortName",
    "number",
    "dataType",
    "level",
    "validityDate",
    "packingType",
    "md5GridSection",
)


def test_real_grib_comes_back_as_grib(data, server, tmp_path):
    source, stations = data / "real/formats/era5_t_members.grib", data / "real/obs/st.csv"
    outputs = ["-o", "a.grib", "-o", "m{member}.grb", "-o", "a.nc", "-o", "n{member}.nc"]
    done = assimd(
        "analyse", source, stations, "--radius", 900, *outputs, cwd=tmp_path, url=server.url
    )
    assert done.returncode == 0, done.stderr
    right = xr.load_dataset(tmp_path / "a.nc").t.isel(time=0)
    assert (tmp_path / "a.grib").stat().st_size == source.stat().st_size
    for (keys, old), (new_keys, new) in zip(
        *(messages(p, *KEPT) for p in (source, tmp_path / "a.grib")), strict=True
    ):
        assert (keys == new_keys, (old != new).any()) == (True, True)
        assert_allclose(
            new, right.sel(number=keys[2], isobaricInhPa=keys[4]).values.ravel(), atol=1e-3
        )
    assert [keys for keys, _ in messages(tmp_path / "m04.grb", "number", "level")] == [
        [3, 500],
        [3, 850],
    ]
    assert_allclose(xr.load_dataset(tmp_path / "n04.nc").t[0], right[3])
    assert not list(source.parent.glob("*.idx"))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    "sample", ["regular_ll_pl_grib2", "reduced_gg_pl_32_grib2", "rotated_ll_pl_grib2"]
)
def test_a_control_run_beside_perturbed_ones(tmp_path, monkeypatch, sample, apart):
    if apart:  # and with the values on disk
        monkeypatch.setattr(mapped, "LARGE", 20)
    pole = {"latitudeOfSouthernPoleInDegrees": -80} if "rotated" in sample else {}
    runs = [
        run(n, lambda lat, n=n: 280 + n + lat / 10, sample=sample, shortName="t", level=850, **pole)
        for n in range(3)
    ]
    parts = [runs[:1], runs[1:]] if apart else [[b"heading\r\n", *runs[::-1], b"\0\0"]]
    files = [tmp_path / f"{i}.grib2" for i in range(len(parts))]
    for path, part in zip(files, parts, strict=True):
        path.write_bytes(b"".join(part))
    (tmp_path / "s.csv").write_text("lat,lon,pressure,value,error_std\n31,7,850,286.1,1\n")
    result = run_locally("analysis", {"background": files, "observations": tmp_path / "s.csv"})
    assert result.record.arrays["innovation"] == pytest.approx(2, abs=0.01)
    result.write_members(new := [path.with_suffix(".new") for path in files])
    for before, after in zip(files, new, strict=True):
        for (keys, old), (new_keys, values) in zip(
            messages(before, *KEPT), messages(after, *KEPT), strict=True
        ):
            assert keys == new_keys
            assert_allclose(values - old, 1 + (keys[2] - 1) * (0.5**0.5 - 1), atol=0.01)


def test_grib_with_hybrid_levels_land_a_constant_and_a_field_that_was_flat(tmp_path):
    hybrid = {"typeOfLevel": "hybrid", "PVPresent": 1, "pv": np.array([0, 2e4, 0, 0, 0.4, 1.0])}
    parts = [run(0, 50, shortName="z", typeOfLevel="surface")]
    for n in range(3):
        parts += [
            run(n, t + n, shortName="t", **hybrid, level=level) for level, t in ((1, 220), (2, 270))
        ]
        parts.append(run(n, np.log(1e5), shortName="lnsp", **hybrid, level=1))
        sea = lambda lat, n=n: np.where(lat > 40, 9999, 290 + n)  # noqa: E731
        parts.append(run(n, sea, shortName="2t", bitmapPresent=1))
    (path := tmp_path / "ifs.grib").write_bytes(b"".join(parts))
    table = "variable,lat,lon,pressure (hPa),value,error_std\n"
    table += "t,31,7,800,273,1\nt,31,7,300,221,99\n2t,31,7,,291,99\n"
    (tmp_path / "s.csv").write_text(table)
    request = {
        "background": path,
        "observations": tmp_path / "s.csv",
        "localization": {"radius": 1500},
    }
    result = run_locally("analysis", request)
    assert_allclose(result.record.arrays["innovation"], [2, 0, 0], atol=1e-3)
    result.write_members([tmp_path / "new.grib"])
    assert (tmp_path / "new.grib").read_bytes().startswith(parts[0])
    before, after = read(path).variables, read(tmp_path / "new.grib").variables
    assert (after["t2m"].isnull() == before["t2m"].isnull()).all() and before["t2m"].isnull().any()
    assert 0.9 < (after["t"] - before["t"]).mean("number").max() < 1


def test_lagged_grib_members_share_a_valid_time(tmp_path):
    starts = [{"dataDate": 20240102, "dataTime": hour * 100, "step": 12 - hour} for hour in (0, 6)]
    parts = [
        run(n, 279.5 + n + 2 * i, shortName="t", level=850, **start)
        for i, start in enumerate(starts)
        for n in (0, 1)
    ]
    (path := tmp_path / "lagged.grib").write_bytes(b"".join(parts))
    found, result = equivalents(path, {"lat": 31, "lon": 7, "time": "2024-01-02T12:00"})
    assert (found, len(result.analysis)) == (pytest.approx(281), 4)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_comes_back_as_zarr(server, tmp_path, version, zipped):
    dataset = forecast()
    dataset.t[:, 0, 12, 0] = np.nan
    encoding = {
        "t": {"chunks": (1, 1, 13, 9)},
        "ps": {"dtype": "i2", "scale_factor": 0.001, "add_offset": 1010, "_FillValue": -32767},
    }
    dataset.to_zarr(store := tmp_path / "ens.zarr", zarr_format=version, encoding=encoding)
    dataset = xr.load_dataset(store)
    if zipped:
        with zipfile.ZipFile(tmp_path / "ens.zip", "w") as archive:
            for path in store.rglob("*"):
                archive.write(path, path.relative_to(tmp_path))
    (tmp_path / "s.csv").write_text(STATIONS)
    right = dalib.analyse(dataset, tmp_path / "s.csv").analysis

    def loaded(name):
        if zipped:
            zipfile.ZipFile(tmp_path / f"{name}.zip").extractall(tmp_path / f"{name}.unzipped")
        return xr.load_dataset(
            tmp_path / f"{name}.{'unzipped/ens.zarr' if zipped else 'zarr'}",
            engine="zarr",
            consolidated=True,
        )

    source = tmp_path / ("ens.zip" if zipped else "ens.zarr")
    result = run_locally("analysis", {"background": source, "observations": tmp_path / "s.csv"})
    for pattern in ("new_{name}", f"m{{member}}{source.suffix}"):
        save_members(result, tmp_path / pattern, [source])
    new = loaded("new_ens")
    xr.testing.assert_allclose(new, right)
    xr.testing.assert_allclose(loaded("m3"), right.isel(number=2))
    assert (new.t.encoding["chunks"], new.t.attrs, new.title) == (
        (1, 1, 13, 9),
        dataset.t.attrs,
        dataset.title,
    )

    done = assimd("analyse", source, "s.csv", "--in-place", cwd=tmp_path, url=server.url)
    assert done.returncode == 0, done.stderr
    xr.testing.assert_allclose(kept := loaded("ens"), right, atol=6e-4)
    assert (kept.ps.encoding["dtype"], kept.history[:6]) == (np.int16, "assimd")


def test_cdf5_is_read_and_a_store_without_members_says_so(data):
    assert read(data / "real/formats/c5.nc").variables["air_pressure_at_sea_level"].shape == (
        22,
        36,
    )
    with pytest.raises(dalib.InputError, match="'test_zarr' has no members"):
        dalib.analyse(data / "real/formats/test_zarr", data / "real/obs/st.csv")
    with pytest.raises(dalib.InputError, match=r"Unified Model PP file.*iris"):
        dalib.analyse(sorted(data.glob("real/um/*.pp")), data / "real/um/gl.csv")


def test_variables_in_groups_find_the_nearest_coordinates(tmp_path):
    def grid(west):
        return xr.Dataset(
            {"t": members([[0, 10]] * 2, ("lat", "lon"))}, {"lon": [west, west + 10.0]}
        )

    root = xr.Dataset(coords={"lat": [40.0, 50], "member": [1, 2, 3]})
    xr.DataTree.from_dict({"/": root, "/a": grid(10), "/b/nest": grid(14)}).to_netcdf(
        path := tmp_path / "g.nc", engine="netcdf4"
    )
    table = {"variable": ["a/t", "b/nest/t"], "lon": 15, "lat": 45}
    assert_allclose(equivalents(path, table, localization={"radius": 900})[0], [5, 1])
    with pytest.raises(dalib.InputError, match="not one analysed variable"):
        equivalents(path, table | {"variable": "t"})


def test_hdf5_that_only_h5py_can_read(tmp_path):
    forecast().to_netcdf(
        path := tmp_path / "lzf.nc",
        engine="h5netcdf",
        invalid_netcdf=True,
        encoding={"t": {"compression": "lzf"}},
    )
    forecast()[["ps"]].drop_vars("lat").to_netcdf(path, "a", group="below", engine="h5netcdf")
    variables = read(path).variables
    assert_allclose(variables["t"], forecast().t)
    assert variables["below/ps"].dims == ("number", "lat", "lon")


@pytest.mark.parametrize("kind", ["hdf5", "ordered hdf5", "packed hdf5"])
def test_plain_hdf5_has_the_dimensions_that_libnetcdf_gives_it(tmp_path, kind):
    """Stored results name them."""
    paths = ensemble(tmp_path, kind)
    variables = read(paths[0]).variables
    with netCDF4.Dataset(paths[0]) as file:
        file.set_auto_maskandscale(False)
        for name in ("t", "lat", "lon", "core/tau", "core/wet", "core/pairs"):
            assert tuple(map(base_name, variables[name].dims)) == file[name].dimensions
            assert variables[name].attrs == file[name].__dict__
            assert variables[name].values.tolist() == file[name][...].tolist()
    result = run_locally("analysis", {"background": paths, "observations": tmp_path / "buoy.csv"})
    result.save(tmp_path / "all.nc")
    with netCDF4.Dataset(tmp_path / "all.nc") as file:
        assert file["t"][:, 1, 1].mean() == pytest.approx(282.7, abs=2e-3)
        assert (file["core/pairs"][:].tolist(), file["core/name"][...]) == ([(1, 2.5)], "run")


def test_hdf5_with_half_floats_and_a_dataset_of_two_names(tmp_path):
    for path in (paths := ensemble(tmp_path, "hdf5")):
        with h5py.File(path, "r+") as file:
            file["half"], file["core/again"] = np.float16([0.5, 2]), file["core/tau"]
            file.attrs["pair"] = file["core/pairs"][0]
    result = run_locally("analysis", {"background": paths, "observations": tmp_path / "buoy.csv"})
    result.save(tmp_path / "all.nc")
    with netCDF4.Dataset(tmp_path / "all.nc") as file:
        assert file["half"][:].tolist() == [0.5, 2]
        assert file["core/again"][:].tolist() == file["core/tau"][:].tolist() == [0, 1, 2]


def test_an_axis_of_plain_hdf5_that_can_grow_is_unlimited_in_a_new_file(tmp_path):
    for path in (paths := ensemble(tmp_path, "hdf5")):
        with h5py.File(path, "r+") as file:
            file.create_dataset("steps", data=[1, 2, 3, 4, 5], maxshape=(None,))
    result = run_locally("analysis", {"background": paths, "observations": tmp_path / "buoy.csv"})
    result.save(tmp_path / "all.nc")
    with netCDF4.Dataset(tmp_path / "all.nc") as file:
        assert file["steps"][:].tolist() == [1, 2, 3, 4, 5]
        unlimited = [name for name, dim in file.dimensions.items() if dim.isunlimited()]
        assert unlimited == list(file["steps"].dimensions)


def test_members_times_must_be_the_same_or_of_other_years():
    def lagged(days):
        times = [
            np.datetime64("2020-01-01") + np.array([day, day + 1, day + 2], "m8[D]") for day in days
        ]
        return [
            forecast()[["ps"]].isel(number=i).expand_dims(time=own.astype("M8[ns]"))
            for i, own in enumerate(times)
        ]

    table = {"lon": 20, "lat": 45, "time": "2020-01-02"}
    assert "member_times_differ" in warning_codes(
        equivalents(lagged([0, 366]), table, allow=["member_times_differ"])[1].diagnostics
    )
    with pytest.raises(dalib.InputError, match="overlap, but are not the same"):
        equivalents(lagged([0, 1]), table)


def test_members_must_agree_in_units_and_positions():
    one, other = (forecast()[["ps"]].isel(number=i) for i in range(2))
    with pytest.raises(dalib.InputError, match="'hPa' and 'Pa'"):
        equivalents([one, other.assign(ps=other.ps.assign_attrs(units="Pa"))], {"lon": 0, "lat": 0})
    one, other = (d.stack(n=("lat", "lon"), create_index=False) for d in (one, other))
    with pytest.raises(dalib.InputError, match="'lon' differs"):
        equivalents([one, other.assign_coords(lon=other.lon + 1)], {"lon": 0, "lat": 0})


def test_a_constant_keeps_its_place_where_the_request_counts_on_it():
    files = [forecast()[["height", "ps"]].isel(number=i) for i in range(3)]
    result = dalib.analyse(files, [1000.0], obs_index=[13 * 18], obs_std=1)
    assert result.innovation == pytest.approx(1000 - forecast().ps[:3, 0, 0].mean().item())
    for observed, analysed in (("ps", ["ps"]), ("height", ["height", "ps"])):
        result = equivalents(files, {"variable": observed, "lon": 0, "lat": 0})[1]
        assert list(result.diagnostics["variables"]) == analysed


def zarr_array(folder, **changes):
    forecast()[["ps"]].to_zarr(store := folder / "sent.zarr", zarr_format=2)
    document = store / "ps/.zarray"
    document.write_text(json.dumps(json.loads(document.read_text()) | changes))
    return store


def zarr_link(folder):
    (folder / "own").write_bytes(b"elsewhere")
    (store := zarr_array(folder)).joinpath("ps/1.0.0").symlink_to(folder / "own")
    return store


def zarr_archive(name, content=b""):
    def make(folder):
        with zipfile.ZipFile(path := folder / "sent.zip", "w") as archive:
            archive.writestr(".zgroup", '{"zarr_format": 2}')
            archive.writestr(name, content)
        return path

    return make


def huge_cdf5(folder):
    with netCDF4.Dataset(path := folder / "sent.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("n", 77)
        file.createVariable("t", "f8", "n")[:] = 1
    path.write_bytes(path.read_bytes().replace(struct.pack(">q", 77), struct.pack(">q", 10**12)))
    return path


def circular_groups(folder):
    with h5py.File(path := folder / "sent.nc", "w") as file:
        group = file.create_group("a")
        group["b"] = group
    return path


def holding(content):
    def make(folder):
        (folder / "sent").write_bytes(content())
        return folder / "sent"

    return make


def two_fields():
    whole = message(1)
    start = 16
    while whole[start + 4] != 4:
        start += int.from_bytes(whole[start : start + 4])
    body = whole[16:-4] + whole[start:]
    return whole[:8] + (16 + len(body)).to_bytes(8) + body


@pytest.mark.parametrize(
    ("make", "code", "words"),
    [
        (huge_cdf5, "max_unpacked_bytes", "declares 8,000,000"),
        (
            holding(lambda: b"CDF\x05" + bytes(8) + b"\0\0\0\x0a" + b"\x7f" * 8),
            "unreadable_file",
            "runs past",
        ),
        (circular_groups, "external_reference", "second name"),
        (lambda f: zarr_array(f, shape=[6, 10**6, 10**6]), "max_unpacked_bytes", "declares"),
        (lambda f: zarr_array(f, chunks=[6, 10**6, 10**6]), "max_unpacked_bytes", "declares"),
        (
            lambda f: zarr_array(f, shape=[6, 3000, 3000], chunks=[1, 1, 1]),
            "max_unpacked_bytes",
            "declares",
        ),
        (lambda f: zarr_array(f, filters=[{"id": "pickle"}]), "unreadable_file", "codec 'pickle'"),
        (zarr_link, "external_reference", "a link"),
        (zarr_archive("../outside"), "external_reference", "outside the store"),
        (zarr_archive("t/.zarray", b"{"), "unreadable_file", "not Zarr"),
        (
            holding(lambda: message(Ni=60000, Nj=60000, numberOfDataPoints=36 * 10**8)),
            "max_unpacked_bytes",
            "declares",
        ),
        (holding(lambda: message(1) + message(2)[:-9]), "unreadable_file", "message 2 has no end"),
        (holding(lambda: message(1) * 2), "unreadable_file", "twice"),
        (holding(two_fields), "unreadable_file", "twice"),
        (
            holding(lambda: run(0, 1, level=1) + run(1, 1, level=1) + run(1, 1, level=2)),
            "unreadable_file",
            "not for all",
        ),
        (holding(lambda: message(sample="sh_ml_grib2")), "unreadable_file", "spherical harmonics"),
    ],
)
def test_files_that_reach_outside_declare_too_much_or_are_damaged(tmp_path, make, code, words):
    with pytest.raises(dalib.InputError, match=words) as refusal:
        read(make(tmp_path))
    assert refusal.value.code == code
