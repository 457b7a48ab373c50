"""Threads, and reading from where values lie."""

import os
import threading

import numpy as np
import pytest

from dalib import InputError
from dalib.core.mapped import read_rows
from dalib.core.threads import in_order


@pytest.mark.parametrize("count", [3, 2000])
def test_rows_are_read_into_their_places(tmp_path, count):
    values, whole = np.arange(count * 4.0), np.zeros((count, 6))
    (tmp_path / "file").write_bytes(b"head" + values.tobytes())
    with (tmp_path / "file").open("rb") as file:
        read_rows(whole[:, 1:5], file.fileno(), 4)
        assert (whole == np.pad(values.reshape(-1, 4), [(0, 0), (1, 1)])).all()
        with pytest.raises(InputError, match="cut short"):
            read_rows(whole[:, 1:5], file.fileno(), 12)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) % 2, reason="needs an even number of cores")
def test_threads_share_out_the_cores_and_keep_the_callers_settings():
    allowed, both = os.sched_getaffinity(0), threading.Barrier(2)

    def work(_):
        both.wait()
        return os.sched_getaffinity(0), np.geterr()["over"]

    with np.errstate(over="raise"):
        (one, over), (other, _) = in_order(work, 2, 2)
    assert (one | other, one & other, over) == (allowed, set(), "raise")
    assert os.sched_getaffinity(0) == allowed
