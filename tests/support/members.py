"""One small ensemble in each format that members come in, and all that such a file holds."""

import json
import zipfile

import eccodes
import h5py
import netCDF4
import numpy as np
import xarray as xr
import zarr

from tests.support.restarts import BUOY, header, write_member

LAT, LON = [0.0, 1, 2], [10.0, 11, 12, 13]


def _field(number):
    """With a variance of 1 over three members, and a mean of 281.5 at the buoy."""
    return 280 + number + np.arange(12).reshape(3, 4) / 10


def _dataset(number):
    return xr.Dataset(
        {
            "t": (("lat", "lon"), _field(number), {"units": "K"}),
            "step": ((), np.int32(100 + number)),
            "depth": (("lat", "lon"), np.full((3, 4), np.pi), {"units": "m"}),
        },
        {"lat": LAT, "lon": LON},
        {"title": f"member {number}", "history": "made"},
    )


def _zarr(path, number, version):
    _dataset(number).to_zarr(path, zarr_format=version, consolidated=version == 2)
    (path / "notes.txt").write_text("a user's own")


def _zipped_zarr(path, number):
    _dataset(number).to_zarr(store := path.with_name(f"store{number}"), zarr_format=2)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = b"run 7"
        archive.writestr("README", "beside the store")
        for file in sorted(store.rglob("*")):
            archive.write(file, f"restart.zarr/{file.relative_to(store)}")


def _hdf5(path, number, ordered=False, compression="gzip", packed=False):
    """As a model writes it with h5py: no dimensions, and types that NetCDF lacks."""
    with h5py.File(path, "w", track_order=ordered) as file:
        file.attrs.update({"model": "toy", "code": np.bytes_(b"v1"), "restarted": True})
        stored = np.rint((_field(number) - 280) * 1000).astype("i2") if packed else _field(number)
        t = file.create_dataset("t", data=stored, chunks=(2, 2), compression=compression)
        t.attrs.update({"units": "K", "coordinates": "lat lon"})
        t.attrs.update({"scale_factor": 0.001, "add_offset": 280.0} if packed else {})
        file["lat"], file["lon"] = LAT, LON
        core = file.create_group("core", track_order=ordered)
        core["tau"], core["name"], core["wet"] = np.int32(number), "run", np.ones(5, bool)
        core["pairs"] = np.array([(1, 2.5)], [("i", "i4"), ("x", "f8")])
        core.attrs["time"] = np.float32(0.5)


def _grib(path, number):
    with path.open("wb") as file:
        for name, values in (("2t", _field(number)), ("lsm", np.ones((3, 4)))):
            handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"productDefinitionTemplateNumber": 1, "number": number, "shortName": name}
            keys |= {"Ni": 4, "Nj": 3, "jScansPositively": 1, "bitsPerValue": 24}
            keys |= {f"{axis}DirectionIncrementInDegrees": 1 for axis in "ij"}
            for axis, (first, *_, last) in (("latitude", LAT), ("longitude", LON)):
                keys[f"{axis}OfFirstGridPointInDegrees"] = first
                keys[f"{axis}OfLastGridPointInDegrees"] = last
            for key, value in keys.items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, values.ravel())
            file.write(b"heading\r\n" + eccodes.codes_get_message(handle))
            eccodes.codes_release(handle)


def _netcdf(data_model):
    def write(path, number):
        with netCDF4.Dataset(write_member(path, number, data_model), "r+") as file:
            file.setncattr("history", "made in München".encode("latin-1"))

    return write


FORMATS = {
    "classic": ("nc", _netcdf("NETCDF3_CLASSIC")),
    "cdf5": ("nc", _netcdf("NETCDF3_64BIT_DATA")),
    "netcdf4": ("nc", _netcdf("NETCDF4")),
    "h5netcdf": ("nc", lambda path, n: _dataset(n).to_netcdf(path, engine="h5netcdf")),
    "hdf5": ("h5", _hdf5),
    "ordered hdf5": ("h5", lambda path, n: _hdf5(path, n, ordered=True)),
    "lzf hdf5": ("h5", lambda path, n: _hdf5(path, n, compression="lzf")),
    "packed hdf5": ("h5", lambda path, n: _hdf5(path, n, packed=True)),
    "grib": ("grib", _grib),
    "zarr 2": ("zarr", lambda path, n: _zarr(path, n, 2)),
    "zarr 3": ("zarr", lambda path, n: _zarr(path, n, 3)),
    "zipped zarr": ("zarr", _zipped_zarr),
}


def ensemble(folder, kind="classic", count=3):
    """The members, beside `buoy.csv`."""
    suffix, write = FORMATS[kind]
    (folder / "buoy.csv").write_text(BUOY.replace("\nt,", "\nt2m,") if kind == "grib" else BUOY)
    paths = [folder / f"mem{number + 1}.{suffix}" for number in range(count)]
    for number, path in enumerate(paths):
        write(path, number)
    return paths


def _described(value):
    array = np.asarray(value)
    return array.dtype.str, array.shape, repr(array.tolist())


def _all_of_hdf5(path):
    found = {}

    def add(name, item):
        for key in item.attrs:
            value = item.attrs[key]
            if key == "DIMENSION_LIST":  # references, which are addresses
                value = [[file[scale].name for scale in axis] for axis in value]
            elif key == "REFERENCE_LIST":
                value = [f"{file[user].name} {axis}" for user, axis in value]
            found[f"{name}@{key}"] = _described(value)
        found[f"{name}:order"] = [key for key in item.attrs if key != "history"]
        if isinstance(item, h5py.Dataset):
            storage = item.dtype, item.maxshape, item.chunks, item._filters, item.fillvalue
            found[f"{name}:storage"], found[name] = repr(storage), _described(item[()])
        elif isinstance(item, h5py.Group):
            found[f"{name}:members"] = list(item)

    with h5py.File(path) as file:
        add("", file)
        file.visititems(add)
    return found


def _all_of_classic(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        found = {name: _described(variable[...]) for name, variable in file.variables.items()}
        return found | {"@history": file.getncattr("history", "latin-1"), ":header": header(path)}


def _all_of_grib(path):
    found = {}
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            name, keys = eccodes.codes_get(handle, "shortName"), ("offset", "totalLength")
            keys += ("md5Section1", "md5Section3", "md5Section4", "md5Section6")
            found[f"{name}:keys"] = [
                eccodes.codes_get(handle, key) for key in (*keys, "packingType", "bitsPerValue")
            ]
            found["t" if name == "2t" else name] = _described(eccodes.codes_get_values(handle))
            eccodes.codes_release(handle)
    return found | {":headings": path.read_bytes().count(b"heading\r\nGRIB")}


def _all_of_zarr(path):
    if path.is_dir():
        files = {str(p.relative_to(path)): p.read_bytes() for p in path.rglob("*") if p.is_file()}
        found = {}
    else:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
            entries = [(entry.filename, entry.compress_type) for entry in archive.infolist()]
            found = {":archive": (archive.comment, entries)}
    for name, data in files.items():
        name = name.removeprefix("restart.zarr/")
        if name.endswith((".zattrs", ".zgroup", ".zarray", ".zmetadata", "zarr.json")):
            data = json.loads(data)
            for attrs in (
                data,
                data.get("attributes", {}),
                data.get("metadata", {}).get(".zattrs"),
            ):
                if "history" in (attrs or {}):
                    found["@history"] = attrs.pop("history")
            found[name] = json.dumps(data, sort_keys=True)
        else:
            found["t" if name in ("t/0.0", "t/c/0/0") else name] = data
    return found


def everything_in(path):
    """By name: each variable's values, and whatever else can be told of the file."""
    head = b"PK" if path.is_dir() else path.read_bytes()[:2]
    readers = {b"PK": _all_of_zarr, b"CD": _all_of_classic, b"\x89H": _all_of_hdf5}
    found = readers.get(head, _all_of_grib)(path)
    return {name.removeprefix("ocean/"): value for name, value in found.items()}


def at_buoy(path):
    if path.suffix == ".grib":
        return json.loads(everything_in(path)["t"][2])[5]
    if path.is_dir():
        return zarr.open_array(path / "t")[1, 1]
    if path.suffix == ".zarr":
        with zarr.storage.ZipStore(path) as store:
            return zarr.open_array(store, path="restart.zarr/t", mode="r")[1, 1]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            attrs = file["t"].attrs
            return file["t"][1, 1] * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    with netCDF4.Dataset(path) as file:
        return float(file["t" if "t" in file.variables else "ocean/t"][..., 1, 1].item())


def is_analysed_once(paths):
    """With a variance of 1 and an error of 0.5, the mean goes 0.8 of the way to 283."""
    values = list(map(at_buoy, paths))
    return np.allclose([np.mean(values), np.var(values, ddof=1)], [282.7, 0.2], rtol=0, atol=2e-3)
