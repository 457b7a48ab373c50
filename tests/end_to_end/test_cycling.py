"""The cycling example, and the manual's pages on cycling and on parameters."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support.command import assimd, run, shell
from tests.support.lake import Lake
from tests.support.manual import DOCS, blocks
from tests.support.server import ASSIMD
from workers.store.directory import DataDirectory, Scratch
from workers.store.series import StoredSeries

EXAMPLES = Path(__file__).parents[2] / "examples"


def analysis(lake, moment):
    members = (f"{name}/restart.nc" for name in lake.names)
    flags = "--radius", "5", "--series", "ocean", "--time", moment, "--in-place", "--local"
    return "analyse", *members, "obs/2026030106.csv", *flags


@pytest.mark.slow
def test_a_local_cycle_waits_for_the_one_before_and_is_not_made_twice(tmp_path):
    lake, first = Lake(folder := tmp_path / "run"), "2026-03-01T00"
    scratch = Scratch(tmp_path / "scratch")
    series = StoredSeries.begin(DataDirectory.open(folder / "assimd-data"), scratch, "-", "ocean")
    with series.claimed("2026-02-28T18:00:00", scratch):
        command = [*ASSIMD, *analysis(lake, first)]
        waiting = subprocess.Popen(
            command, cwd=folder, env=shell(), stderr=subprocess.PIPE, text=True
        )
        assert "Waiting for the cycle at 2026-02-28T18" in waiting.stderr.readline()
    assert "has no result" in waiting.communicate()[1] and waiting.returncode == 0
    analysed = lake.states()
    assert "not made again" in assimd(*analysis(lake, first), cwd=folder).stderr
    assert lake.states() == analysed

    again = *analysis(lake, "2026-03-02"), "--allow", "already_assimilated"
    refused = assimd(*again, cwd=folder)
    assert refused.returncode == 2 and "but the analysis is of 2026-03-02" in refused.stderr
    late = "--allow", "background_time_differs", "--set", "time_window=null"
    assert assimd(*again, *late, cwd=folder).returncode == 0
    shown = assimd(
        "series", "show", "ocean", "--local", "-o", "all.csv", "--plots", "plots", cwd=folder
    )
    assert "2026-03-02" in shown.stdout and len(pd.read_csv(folder / "all.csv")) == 2
    assert (folder / "plots" / "sawtooth.png").exists()
    assert assimd("series", "delete", "ocean", "--local", cwd=folder).returncode == 0
    assert assimd("series", "show", "ocean", "--local", cwd=folder).returncode == 2
    assert list(folder.glob("assimd-data/*/*")) == []


@pytest.mark.ci
@pytest.mark.parametrize(("page", "made"), [("cycling.md", "ocean"), ("parameters.md", "forcing")])
def test_the_manual_s_commands_run(server, tmp_path, page, made):
    folder = shutil.copytree(EXAMPLES / "cycling", tmp_path / "run")
    run(folder, "sh", "-ec", "\n".join(blocks(DOCS / page, "sh")), url=server.url)
    assert (
        len(pd.read_csv(folder / f"{made}.csv"))
        and (folder / f"{made}-plots" / "parameters.png").exists()
    )
    assert run(
        folder, sys.executable, "-c", "\n".join(blocks(DOCS / page, "python")), url=server.url
    )


def test_a_catchment_s_parameters_are_found_from_its_gauge(tmp_path):
    printed = run(tmp_path, sys.executable, EXAMPLES / "rainfall_runoff.py")
    found = [
        (float(mean), float(spread)) for mean, spread in re.findall(r"= (\S+) ± (\S+)", printed)
    ]
    for (mean, spread), truth in zip(found, [150, 0.6, 2.5, 45], strict=True):
        assert abs(mean - truth) < 3 * spread < 0.2 * truth
