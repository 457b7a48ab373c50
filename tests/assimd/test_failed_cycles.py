"""A local cycle is in its series if its files have appeared, and else it is listed as failed."""

import json
import signal
from pathlib import Path

import pytest

from tests.support.command import assimd, assimd_process, contents, signalled
from tests.support.members import ensemble

FIRST, SECOND = "2026-03-01T00:00:00", "2026-03-01T06:00:00"


def cycle(files, time, *flags):
    return "analyse", *files, "buoy.csv", "--local", "--series", "s", "--time", time, *flags


def shown(folder):
    return json.loads(assimd("series", "show", "s", "--local", "--json", cwd=folder).stdout)


def printing_to_a_full_disk(folder, *arguments):
    with Path("/dev/full").open("w") as full:
        return assimd_process(*arguments, cwd=folder, stdout=full).returncode


@pytest.mark.parametrize("time", [FIRST, SECOND])
def test_a_cycle_that_fails_on_a_full_disk_is_not_the_last_and_replaces_none(tmp_path, time):
    files, adaptive = ensemble(tmp_path), ("--set", "inflation.adaptive={}")
    assert assimd(*cycle(files, FIRST, *adaptive), cwd=tmp_path).returncode == 0
    before, cycles = contents(tmp_path), shown(tmp_path)["cycles"]
    assert any(path.name == "inflation_factor.npy" for path in before)
    assert printing_to_a_full_disk(tmp_path, *cycle(files, time, *adaptive, "--in-place")) == 2
    series = shown(tmp_path)
    assert (series["cycles"], series["last_time"]) == (cycles, FIRST)
    failed = [(own["time"], own["error"]["code"]) for own in series["failed"]]
    assert failed == ([(SECOND, "disk_full")] if time == SECOND else [])
    assert before.items() <= contents(tmp_path).items()


def test_a_cycle_counts_once_its_files_have_appeared(tmp_path):
    files = ensemble(tmp_path)
    assert printing_to_a_full_disk(tmp_path, *cycle(files, FIRST, "-o", "all.nc")) == 2
    assert shown(tmp_path)["last_time"] == FIRST
    kill = signalled(signal.SIGKILL, "os.rename", "str(args[0]).endswith('prepared')")
    killed = assimd_process(*cycle(files, SECOND, "--in-place"), cwd=tmp_path, prelude=kill)
    assert killed.returncode == -signal.SIGKILL and shown(tmp_path)["last_time"] == SECOND
