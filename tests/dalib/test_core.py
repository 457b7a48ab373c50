"""Threads, and reading from where values lie."""

import os
import threading
import warnings

import numpy as np
import pytest

from dalib import InputError
from dalib.core.machine import in_order
from dalib.core.mapped import map_bytes, mapping_of, view_at
from dalib.core.runs import Runs, take_each
from dalib.formats.raw import reading


@pytest.mark.parametrize("length", [1, 3, 200])
@pytest.mark.parametrize("count", [2, 90])
def test_runs_are_written_to_their_places_and_nowhere_else(tmp_path, length, count):
    positions = (np.arange(count)[:, None] * 250 + np.arange(length)).ravel()
    expected = np.full(count * 250, -1, ">f4")
    (file := tmp_path / "file").write_bytes(b"odd" + expected.tobytes())
    expected[positions] = positions
    Runs(positions).write(expected[positions], file, 3)
    assert file.read_bytes() == b"odd" + expected.tobytes()


@pytest.fixture
def mapped_members(tmp_path, monkeypatch):
    """Of two types in one file, after a header."""
    monkeypatch.setattr("dalib.core.runs._MAPPED", 100)
    members = [np.arange(1000, dtype=">f4"), -np.arange(1000.0)]
    (tmp_path / "file").write_bytes(b"headhead" + b"".join(own.tobytes() for own in members))
    data = map_bytes(tmp_path / "file")
    return [view_at(data, 8, (10, 100), ">f4"), view_at(data, 4008, (10, 100), "f8")]


@pytest.mark.parametrize("positions", [np.r_[3:300, 301, 700:1000], np.r_[5:999:7], np.r_[:0]])
def test_members_are_taken_in_long_runs_and_in_short_ones(mapped_members, positions):
    take_each(mapped_members, positions, out := np.empty((2, len(positions))))
    assert out.tolist() == [positions.tolist(), (-positions).tolist()]


def test_a_run_that_cannot_be_read_is_an_error(tmp_path, mapped_members):
    positions, out = np.r_[:200, 700:1000], np.empty((2, 500))
    os.truncate(tmp_path / "file", 12_000)
    with pytest.raises(InputError, match="cut short"):
        take_each(mapped_members, positions, out)
    folder = os.open(tmp_path, os.O_RDONLY)
    os.dup2(folder, mapping_of(mapped_members[0])[0].descriptor)
    os.close(folder)
    with pytest.raises(IsADirectoryError):
        take_each(mapped_members, positions, out)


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


def test_readers_that_overlap_leave_the_caller_s_warnings_on():
    before, first, second = list(warnings.filters), reading("one"), reading("other")
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    with_one_left = warnings.filters[0]
    second.__exit__(None, None, None)
    assert with_one_left[0] == "ignore" and warnings.filters == before
