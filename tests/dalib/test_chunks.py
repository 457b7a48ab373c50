"""Uncompressed chunks are read and written where they lie, and HDF5 sees the same values."""

import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dalib import InputError
from dalib.core import mapped
from dalib.core.chunks import Chunked
from dalib.core.limits import Limits
from dalib.core.runs import Runs
from dalib.formats.members import hdf5, netcdf

SHAPE = (2, 7, 30, 90)


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(mapped, "LARGE", 20)
    monkeypatch.setattr(mapped, "BLOCK", 3000)


def stored(path, chunks, dtype="<f4", written=slice(None), **more):
    values = np.random.default_rng(0).normal(size=SHAPE).astype(dtype)
    with h5py.File(path, "w") as file:
        file["odd"] = np.zeros(3, np.uint8)  # so that the values are not aligned
        dataset = file.create_dataset("t", SHAPE, dtype, chunks=chunks, **more)
        for level in reversed(range(SHAPE[1])[written]):
            dataset[:, level] = values[:, level]
    return values, hdf5.survey(path, "a").arrays_in(path).get("t")


@pytest.mark.parametrize("dtype", ["<f4", ">f8"])
@pytest.mark.parametrize("chunks", [(1, 3, 8, 80), (2, 7, 30, 1), (1, 1, 30, 90)])
def test_any_index_gives_what_numpy_does(tmp_path, chunks, dtype):
    values, array = stored(tmp_path / "a.h5", chunks, dtype)
    assert isinstance(array, Chunked)
    s, points = np.s_, tuple(np.random.default_rng(1).integers(-n, n, 50) for n in SHAPE)
    keys = [(), 1, s[:, -2], s[1, 2:5, ...], s[:, 3:3], s[..., 4], s[:, ::-2], s[:, [0, 5]], points]
    for key in [*keys, s[None, 0], s[1, 6, 29, 89]]:
        assert_array_equal(np.asarray(array[key]), values[key], strict=np.ndim(values[key]) > 0)
    assert_array_equal(np.array(array[1][2:][:, 5, 70:]), values[1, 2:, 5, 70:])
    assert_array_equal(array[0, 0, 0][values[0, 0, 0] > 0], values[0, 0, 0][values[0, 0, 0] > 0])
    assert_array_equal(array + 1, values + 1)


@pytest.mark.parametrize("positions", [np.arange(500, 9000), np.arange(3, 18900, 7), np.arange(0)])
@pytest.mark.parametrize("dtype", ["<f4", ">f8"])
def test_runs_and_scattered_values_are_read_and_written(tmp_path, positions, dtype):
    values, array = stored(path := tmp_path / "a.h5", (1, 3, 8, 80), dtype)
    runs, member = Runs(positions), values[1].reshape(-1)
    runs.read(array[1], row := np.empty(len(positions)))
    assert_array_equal(row, member[positions])
    member[positions] *= -2
    runs.write(member[positions], path, array[1])
    with h5py.File(path) as file:
        assert_array_equal(file["t"], values)


@pytest.mark.parametrize(
    "how",
    [{"fletcher32": True}, {"written": slice(3)}, {"maxshape": (2, None, 30, 90)}],
    ids=["a filter", "chunks that were never written", "room for further records"],
)
def test_other_chunks_are_left_to_the_library(tmp_path, how):
    assert stored(tmp_path / "a.h5", (1, 3, 8, 80), **how)[1] is None


def test_a_chunk_beyond_the_end_of_the_file_is_damage(tmp_path):
    _, array = stored(path := tmp_path / "a.h5", (1, 3, 8, 80))
    data, address = path.read_bytes(), struct.pack("<q", array.offsets[1, 1, 1, 1])
    assert data.count(address) == 1
    path.write_bytes(data.replace(address, struct.pack("<q", len(data) - 8)))
    with pytest.raises(InputError, match="damaged"):
        netcdf.read(path, "a", Limits(), on_disk=True)
