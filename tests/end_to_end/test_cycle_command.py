"""`assimd cycle`: what it computes, and what it refuses."""

import json
import shutil
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.command import assimd, contents
from tests.support.lake import MODEL, POINTS, TIMES, Lake, write_restart
from tests.support.needs import first_or_slow


def by_hand(lake, cycles):
    """The same run as a loop over the model and `assimd analyse`."""
    members = [path for name in lake.names for path in sorted((lake.folder / name).glob("*.nc"))]
    for before, time in pairwise(TIMES[: cycles + 1]):
        for name in lake.names:
            command = sys.executable, "-S", "../step.py", before.isoformat(), time.isoformat()
            subprocess.run(command, cwd=lake.folder / name, check=True, capture_output=True)
        done = assimd(
            "analyse", *members, f"obs/{time:%Y%m%d%H}.csv", "--radius", 5, "--series", "lake",
            "--time", time.isoformat(), "--in-place", "--local", cwd=lake.folder,
        )  # fmt: skip
        assert done.returncode == 0, done.stderr
    return lake.states()


def values(folder, pattern):
    return np.array(
        [xr.load_dataset(path).u for path in sorted(folder.glob(f"{pattern}/restart.nc"))]
    )


@pytest.mark.ci
def test_it_gives_what_a_loop_by_hand_does_and_a_later_end_extends_it(tmp_path):
    names = ("mem 1'; touch x", 'mem 2" $(touch x)', "mem 10 {end} `touch x`")
    lake = Lake(tmp_path / "a lake's $(touch x)", 1, names)
    assert "cycle 1 of 1: 4 of 4 observations used" in lake.finish().stdout
    finished = contents(lake.folder)
    assert "already" in lake.finish().stdout and contents(lake.folder) == finished

    lake.change(end='"2026-03-01T13:00+01:00"')
    lake.finish()
    assert lake.states() == by_hand(Lake(tmp_path / "hand", 2, names), 2)
    calls = list(map(json.loads, (lake.folder / "calls").read_text().splitlines()))
    assert ["ended", names[2], "2026-03-01T06:00:00", "2026-03-01T12:00:00", "3"] in calls
    assert len(calls) == 12 and not list(tmp_path.rglob("x"))
    assert not list(lake.folder.glob("assimd-cycle/lake/steps/*"))

    for keys, words in [
        ({"every_hours": 3}, "began with 6"),
        ({"start": "2026-03-01T06:00:00"}, "began with '2026-03-01T00:00:00'"),
        ({"end": "2026-03-01T06:00:00"}, "have gone beyond"),
        ({"free": "true"}, "began with False"),
        ({"series": '"other"'}, "'lake' has these members"),
    ]:
        kept = dict.fromkeys(keys) | lake.keys
        lake.change(**keys)
        assert words in (refused := lake.cycle()).stderr and refused.returncode == 2
        lake.change(**kept)
    lake.change(end=TIMES[3].isoformat())
    assert "lacks this run's last cycle" in lake.cycle("--local", "--data-dir", "other").stderr
    shutil.copytree(lake.folder / names[0], lake.folder / "mem4")
    assert "'mem4' was no member" in lake.cycle().stderr


REFUSED = [
    ({"evry_hours": 6}, "Did you mean 'every_hours'"),
    ({"every_hours": '"6"'}, "every_hours is '6'"),
    ({"every_hours": "true"}, "every_hours cannot be true"),
    ({"every_hours": "nan"}, "every_hours is nan"),
    ({"every_hours": 1e-5}, "whole seconds"),
    ({"every_hours": 5}, "whole steps of 5 hours"),
    ({"end": "2026-03-01"}, "one or more whole steps"),
    ({"end": "9999-01-01"}, "steps after start, and 100,000 may"),
    ({"truth": '"."'}, "must have a folder each"),
    ({"end": None}, "end is required"),
    ({"start": "06:00:00"}, "is no time such as"),
    ({"start": '"March"'}, "is no time such as"),
    ({"start": "2026-03-01T06:00:00"}, "The members are of 2026-03-01T00:00, but the run goes on"),
    ({"series": '"../up"'}, "a name has up to 100 letters"),
    ({"series": "lake"}, "is not TOML"),
    ({"model": '""'}, "model is"),
    ({"model": '"step \'open"'}, "No closing quotation"),
    ({"model": '"step {strat}"'}, "may hold only {start} and {end} and {member}"),
    ({"model": '"step {start.year}"'}, "may hold only"),
    ({"model": '"step {end} > log"'}, "no shell reads the command"),
    ({"members": '"ens*/restart.nc"'}, "no file matches 'ens*/restart.nc'"),
    ({"members": '"*.toml"'}, "must have a folder each"),
    ({"members": '"mem1/restart.nc"'}, "has no members"),
    ({"observations": '"obs/{time:%Y%m%d}.csv"'}, "needs 'obs/20260301.csv', which is missing"),
    ({"observations": '"obs/2026030106.csv"'}, "and again at 2026-03-01T12:00:00"),
    ({"observations": '"obs/{when}.csv"'}, "may hold only {time}"),
    ({"observations": None}, "Give either observations"),
    ({"observations": None, "network": '"places.csv"'}, "network needs truth"),
    ({"truth": '"nature"'}, "'nature/restart.nc' is missing"),
    ({"analysis": "{ localisation = 5 }"}, "Did you mean 'localization'"),
    ({"analysis": "{ localization = { radius = -5 } }"}, "analysis: localization.radius is -5"),
    ({"analysis": '{ variables = ["v"] }'}, "Unknown variable with members 'v'"),
    ({"analysis": "{ inflation = { variables = { v = 2 } } }"}, "'v'"),
    ({"analysis": '{ series = "other" }'}, "analysis.series follows from the rest"),
    ({"analysis": '{ grid = "mesh.nc" }'}, "analysis.grid: no file matches 'mesh.nc'"),
    ({"analysis": "{ time_window = [6, 6] }"}, "would use some observations twice"),
    ({"analysis": "{ time_window = [0, 6] }"}, "would use some observations twice"),
    ({"run": '{ scheduler = "pbs" }'}, "'local' or 'slurm'"),
    ({"run": "{ at_once = 0 }"}, "run.at_once is 0"),
    ({"run": '{ partition = "short" }'}, 'applies only with scheduler = "slurm"'),
    ({"run": '{ scheduler = "slurm", account = "a\\nb" }'}, "run.account is"),
    ({"run": '{ scheduler = "slurm", sbatch = { job-name = "x" } }'}, "cannot have 'job-name'"),
]


@pytest.mark.parametrize(("keys", "words"), REFUSED)
def test_a_wrong_file_is_refused_before_any_model_runs(tmp_path, keys, words):
    lake = Lake(tmp_path, **keys)
    refused = lake.cycle()
    assert refused.returncode == 2 and words in refused.stderr, refused.stderr
    assert not lake.calls("began") and not list(tmp_path.glob("assimd-cycle/*/record.json"))


def test_a_refusal_says_where_it_can_be_allowed(tmp_path):
    lake = Lake(tmp_path)
    (tmp_path / "obs/2026030106.csv").write_text("x,u,error_std,qc\n1,0,1,2\n")
    assert "add 'qc_not_applied' to allow in [analysis]." in lake.cycle().stderr


def test_no_member_is_left_out_and_no_folder_is_overwritten(tmp_path):
    lake = Lake(tmp_path, free="true")
    (tmp_path / "free-mem2").mkdir()
    assert "needs 'free-mem2', which exists" in lake.cycle().stderr
    (tmp_path / "mem2/restart.nc").unlink()
    assert "'mem2/restart.nc' is missing" in lake.cycle().stderr


@pytest.mark.slow
def test_members_of_several_files_with_no_time_are_cycled_through_a_server(server, tmp_path):
    name, lakes = '"several files"', []
    for folder in ("served", "hand"):
        lake = Lake(tmp_path / folder, is_dated=False, members='"mem*/*.nc"', series=name)
        for number, member in enumerate(lake.names):
            ice = np.cos(number + np.arange(POINTS))
            write_restart(lake.folder / member / "ice.nc", ice, "h", is_dated=False)
        lakes.append(lake)
    lakes[0].finish(url=server.url)
    assert lakes[0].states() == by_hand(lakes[1], 2)

    shutil.rmtree(lakes[0].folder / "assimd-cycle")
    assert "no record here says how" in lakes[0].cycle(url=server.url).stderr
    assert assimd("series", "delete", json.loads(name), url=server.url).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["{time:%Y%m%d}.csv", "{time:%d%H}-*.csv", "all.csv"])
def test_each_observation_is_used_in_one_cycle_however_the_files_are_cut(tmp_path, pattern):
    keys = {"every_hours": 12, "end": "2026-03-02T12:00:00", "is_dated": False}
    lake = Lake(tmp_path, observations=json.dumps([f"obs/{pattern}"]), **keys)
    times = pd.date_range("2026-03-01T07", "2026-03-02T18", freq="h")
    table = pd.DataFrame({"time": times, "x": times.hour % 12, "u": np.sin(np.arange(36))})
    # The second kind of file has the twelve hours up to its time.
    named_by = times.ceil("12h") if "*" in pattern else times
    for name, rows in table.groupby([pattern.format(time=t).replace("*", "a") for t in named_by]):
        rows.to_csv(tmp_path / "obs" / name, index=False)
    lake.change(analysis="{ obs_std = 1, localization = { radius = 5 } }")
    assert lake.finish().stdout.count(": 12 of ") == 3


@pytest.mark.slow
def test_a_cycle_with_no_file_is_passed_over_where_that_is_allowed(tmp_path):
    lake = Lake(tmp_path, analysis='{ allow = ["no_observations"], localization = "null" }')
    (tmp_path / "obs/2026030106.csv").unlink()
    assert "cycle 1 of 2: no observations" in lake.finish().stdout
    assert list(lake.scores().time) == [TIMES[2].isoformat()]
    assert set(lake.calls("ended").values()) == {1}


@pytest.mark.slow
def test_a_free_ensemble_is_scored_against_withheld_observations(tmp_path):
    lake = Lake(tmp_path / "lake", members='"*/restart.nc"', free="true")
    linked = (lake.folder / "mem2/restart.nc").rename(tmp_path / "elsewhere.nc")
    (lake.folder / "mem2/restart.nc").symlink_to(linked)
    for path in lake.folder.glob("obs/*"):
        (table := pd.read_csv(path).assign(evaluate_only=[0, 1, 0, 1])).to_csv(path, index=False)
    assert "RMS error against withheld observations" in lake.finish().stdout

    assert "already" in lake.finish().stdout
    table = pd.read_csv(lake.folder / "obs/2026030112.csv").query("evaluate_only == 1")
    last = lake.scores().query("against == 'withheld'").iloc[-1]
    for column, pattern in (("analysis", "mem*"), ("free", "free-*")):
        errors = values(lake.folder, pattern).mean(axis=0)[table.x] - table.value
        assert last[column] == pytest.approx(np.sqrt(np.mean(errors**2)))
    free = values(Lake(tmp_path / "first").folder, "mem*")
    for steps in (1, 2):
        free = 0.8 * free + 0.3 * np.roll(free, -1, axis=1) + 0.1 * np.sin(steps)
    assert values(lake.folder, "free-*") == pytest.approx(free)


@pytest.mark.parametrize(
    "network", first_or_slow(["{ u = { count = 12, error_std = 1e-4 } }", '"places.csv"'])
)
def test_a_twin_observes_its_truth(tmp_path, network):
    lake = Lake(tmp_path, 1, observations=None, truth='"mem2"', network=network)
    lake.change(
        analysis="{ localization = { radius = 0.5 }, qc = { outlier_threshold = 'null' } }",
        model=json.dumps(f"{MODEL} '>'"),
    )
    places = {"x": range(POINTS), "variable": "u", "error_std": 1e-4}
    pd.DataFrame(places).to_csv(tmp_path / "places.csv", index=False)
    assert "2 members" in lake.finish().stdout
    errors = values(tmp_path, "mem1*").mean(axis=0) - values(tmp_path, "mem2")[0]
    assert 2e-5 < (rmse := np.sqrt(np.mean(errors**2))) < 3e-4
    assert lake.scores().query("against == 'truth'").analysis.item() == pytest.approx(rmse)
