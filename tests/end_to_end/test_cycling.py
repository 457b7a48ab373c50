"""The cycling example, and the manual's pages on cycling and on parameters."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from tests.support.command import assimd
from tests.support.manual import DOCS, blocks
from tests.support.server import ASSIMD, environment
from workers.store.directory import DataDirectory, Scratch
from workers.store.series import StoredSeries

EXAMPLES = Path(__file__).parents[2] / "examples"
FIRST = "2026-03-01T06"


def shell(**settings):
    env = environment(**settings)
    return env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"}


def run(folder, *command, **settings):
    done = subprocess.run(
        command, cwd=folder, env=shell(**settings), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def example(folder):
    return shutil.copytree(EXAMPLES / "cycling", folder)


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("mem*/*")}


def analysis(folder, moment):
    members = sorted(path.relative_to(folder) for path in folder.glob("mem*/restart.nc"))
    flags = "--spec", "filter.json", "--series", "ocean", "--time", moment, "--in-place", "--local"
    return "analyse", *members, f"obs_{moment}.csv", *flags


@pytest.mark.slow
def test_the_loop_ends_with_the_same_bytes_however_it_is_killed(server, tmp_path):
    calm, killed = example(tmp_path / "calm"), example(tmp_path / "killed")
    run(calm, "./cycle.sh", "--local")
    moments = [
        "mem05/restart.nc",  # the model has begun
        "obs_2026-03-02T00.csv",  # it has finished
        "mem*/.restart.nc.assimd-new",  # the cycle is kept, and no member is replaced
        "obs_2026-03-04T12.csv",
        "mem*/.restart.nc.assimd-old",  # they are being replaced
        "mem*/restart.new",  # some members have gone on
    ]
    for moment in moments:
        loop = subprocess.Popen(
            ["./cycle.sh"],
            cwd=killed,
            env=shell(url=server.url),
            stdout=subprocess.DEVNULL,
            process_group=0,
        )
        while loop.poll() is None and not any(killed.glob(moment)):
            time.sleep(0.002)
        if loop.poll() is None:
            os.killpg(loop.pid, signal.SIGKILL)
        assert loop.wait() in (0, -signal.SIGKILL)
    run(killed, "./cycle.sh", url=server.url)
    assert files(killed) == files(calm)

    show = "assimd", "series", "show", "ocean", "--json"
    here, there = (
        json.loads(run(calm, *show, "--local")),
        json.loads(run(calm, *show, url=server.url)),
    )
    assert len(here["cycles"]) == 30 and here["warnings"] == []
    assert [own["diagnostics"] for own in here["cycles"]] == [
        own["diagnostics"] for own in there["cycles"]
    ]
    last = here["cycles"][-1]["diagnostics"]
    assert last["inflation"]["mean"] > 1.05
    assert last["parameters"]["forcing"]["analysis_mean"] == pytest.approx(8, abs=0.75)
    run(calm, "assimd", "series", "delete", "ocean", url=server.url)


@pytest.mark.slow
def test_a_local_cycle_waits_for_the_one_before_and_is_not_made_twice(tmp_path):
    folder = example(tmp_path / "run")
    run(folder, "./run_model", FIRST)
    scratch = Scratch(tmp_path / "scratch")
    series = StoredSeries.begin(DataDirectory.open(folder / "assimd-data"), scratch, "-", "ocean")
    with series.claimed("2026-03-01T00:00:00", scratch):
        command = [*ASSIMD, *analysis(folder, FIRST)]
        waiting = subprocess.Popen(
            command, cwd=folder, env=shell(), stderr=subprocess.PIPE, text=True
        )
        assert "Waiting for the cycle at 2026-03-01T00" in waiting.stderr.readline()
    assert "has no result" in waiting.communicate()[1] and waiting.returncode == 0
    analysed = files(folder)
    assert "not made again" in assimd(*analysis(folder, FIRST), cwd=folder).stderr
    assert files(folder) == analysed

    shutil.copy(folder / f"obs_{FIRST}.csv", folder / "obs_2026-03-02.csv")
    again = *analysis(folder, "2026-03-02"), "--allow", "already_assimilated"
    refused = assimd(*again, cwd=folder)
    assert refused.returncode == 2 and "but the analysis is of 2026-03-02" in refused.stderr
    late = "--allow", "background_time_differs", "--set", "time_window=null"
    assert assimd(*again, *late, cwd=folder).returncode == 0
    shown = assimd(
        "series", "show", "ocean", "--local", "-o", "all.csv", "--plots", "plots", cwd=folder
    )
    assert "forcing" in shown.stdout and len(pd.read_csv(folder / "all.csv")) == 4
    assert (folder / "plots" / "sawtooth.png").exists()
    assert assimd("series", "delete", "ocean", "--local", cwd=folder).returncode == 0
    assert assimd("series", "show", "ocean", "--local", cwd=folder).returncode == 2
    assert list(folder.glob("assimd-data/*/*")) == []


@pytest.mark.ci
@pytest.mark.parametrize(("page", "made"), [("cycling.md", "ocean"), ("parameters.md", "forcing")])
def test_the_manual_s_commands_run(server, tmp_path, page, made):
    folder = example(tmp_path / "run")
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
