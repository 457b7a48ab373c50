"""A state of many middling variables, or of many files, stays on disk."""

import os

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dalib.core import mapped
from dalib.core.limits import Limits
from dalib.formats.encoding import restored
from dalib.formats.members import member_format
from dalib.formats.raw import Stack, decoded
from dalib.formats.sniffing import format_of
from dalib.grids.reading.joining import join
from tests.support.memory import least_traced

NAMES, SHAPE = [f"v{i}" for i in range(8)], (100, 300)


def save_hdf5(dataset, path):
    with h5py.File(path, "w") as file:
        file.update({name: dataset[name].values for name in dataset})


def save_packed(dataset, path):
    """Each member has an offset of its own."""
    packing = {"dtype": "i2", "add_offset": dataset.v0.values[0, 0], "_FillValue": -1}
    dataset.to_netcdf(path, encoding=dict.fromkeys(NAMES, packing))


SAVING = {
    "classic": lambda dataset, path: dataset.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "netcdf4": lambda dataset, path: dataset.to_netcdf(path),
    "compressed": lambda dataset, path: dataset.to_netcdf(
        path, encoding={name: {"zlib": True} for name in NAMES}
    ),
    "packed": save_packed,
    "hdf5": save_hdf5,
    "zarr": lambda dataset, path: dataset.to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("storage", SAVING)
def test_middling_variables_are_read_and_joined_without_being_held(tmp_path, storage):
    paths = [tmp_path / f"m{number}" for number in range(3)]
    for number, path in enumerate(paths):
        values = np.full(SHAPE, float(number))
        SAVING[storage](xr.Dataset(dict.fromkeys(NAMES, (("y", "x"), values))), path)
    reader = member_format(format_of(paths[0]))

    def joined(_):
        files = [(path.name, reader.read(path, path.name, Limits(), True)) for path in paths]
        return files, join(files, None, None)

    assert least_traced(joined).held < len(paths) * len(NAMES) * values.nbytes / 8
    assert_array_equal(decoded(joined(0)[1].raw.variables["v7"])[:, 99, 299], [0, 1, 2])


def test_an_analysis_on_disk_stays_there_when_its_masked_values_are_put_back():
    values = np.where(np.eye(*SHAPE), np.nan, 1.0)
    analysis = mapped.spilled({"v": (SHAPE, [values])})["v"]
    stored = xr.Variable(("y", "x"), np.full(SHAPE, -9.0), {"_FillValue": -9.0})
    written = restored(stored, analysis, "v", keep_packing=False).values
    assert mapped.mapping_of(written)[0] is not None
    assert_array_equal(written, np.nan_to_num(values, nan=-9))


def test_masked_values_are_put_back_from_a_stack_of_members():
    stored = xr.Variable(("member", "y", "x"), Stack([np.full(SHAPE, -9.0), np.full(SHAPE, -8.0)]))
    written = restored(stored, np.full(stored.shape, np.nan), "v", keep_packing=False)
    assert_array_equal(written.values, stored.values)


def test_more_files_are_mapped_than_a_process_may_usually_open(tmp_path):
    (path := tmp_path / "file").write_bytes(b"values")
    before = len(os.listdir("/dev/fd"))  # noqa: PTH208
    arrays = [mapped.map_bytes(path) for _ in range(1100)]
    assert len(os.listdir("/dev/fd")) - before <= 256  # noqa: PTH208
    assert {array.tobytes() for array in arrays} == {b"values"}
