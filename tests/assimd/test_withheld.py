"""The fit to evaluate-only observations, and failed cycles, wherever a result is shown."""

import csv
import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd.cli.display import print_diagnostics
from dalib.core.result import Record
from dalib.cycling import by_level, by_variable
from dalib.plots.names import analysis_charts, series_plots
from tests.support.command import assimd

DEPTHS, X, ERROR = (10.0, 50.0, 200.0), np.arange(8.0), 0.5
TIMES = "2026-03-01T00:00", "2026-03-01T06:00", "2026-03-01T12:00"
WITHHELD = {"temp": X >= 5, "dye": X >= 0}  # of the dye, all are
OPTIONS = "--local", "--data-dir", "data", "--series", "lake"


def write_inputs(folder, seed):
    """Return each variable's members (k, depth, x) and observations (depth, x)."""
    rng, coords = np.random.default_rng(seed), {"x": X}
    coords["depth"] = ("depth", list(DEPTHS), {"units": "m", "positive": "down"})
    shared = rng.standard_normal((11, 3, 1))
    states = {name: 20 + shared + 0.3 * rng.standard_normal((11, 3, 8)) for name in WITHHELD}
    y = {name: x[0] + ERROR * rng.standard_normal((3, 8)) for name, x in states.items()}
    fields = {name: (("member", "depth", "x"), x[1:]) for name, x in states.items()}
    xr.Dataset(fields, coords).to_netcdf(folder / "members.nc")
    rows = [
        f"{name},{x},{depth},{y[name][i, j]},{ERROR},{int(WITHHELD[name][j])}"
        for name in y
        for i, depth in enumerate(DEPTHS)
        for j, x in enumerate(X)
    ]
    header = "variable,x,depth (m),value,error_std,evaluate_only"
    (folder / "obs.csv").write_text("\n".join([header, *rows]))
    return {name: x[1:] for name, x in states.items()}, y


def right_fit(members, y, name, level=slice(None)):
    """The fit to a variable's withheld observations, by the dense Kalman update."""
    used, withheld = ~WITHHELD["temp"], WITHHELD[name]
    observed = members["temp"][:, :, used].reshape(10, -1)
    compared = members[name][:, level][..., withheld].reshape(10, -1)
    p, P = observed.shape[1], np.cov(np.hstack([observed, compared]).T)
    d = y["temp"][:, used].ravel() - observed.mean(axis=0)
    innovation = y[name][level][..., withheld].ravel() - compared.mean(axis=0)
    residual = innovation - P[p:, :p] @ np.linalg.solve(P[:p, :p] + ERROR**2 * np.eye(p), d)
    return {
        "n_obs_evaluated": len(innovation),
        "evaluated_innovation_mean": innovation.mean(),
        "evaluated_innovation_rms": np.sqrt(np.mean(innovation**2)),
        "evaluated_residual_rms": np.sqrt(np.mean(residual**2)),
        "evaluated_expected_rms": np.sqrt(np.diag(P)[p:].mean() + ERROR**2),
    }


def cycle(folder, time, *more):
    return assimd("analyse", "members.nc", "obs.csv", *OPTIONS, "--time", time, *more, cwd=folder)


def show(folder, *more):
    run = assimd("series", "show", "lake", "--data-dir", "data", *more, cwd=folder)
    assert run.returncode == 0, run.stderr
    return run.stdout


def has_row(text, *cells):
    wanted = " ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return wanted in " ".join(text.split())


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """Its folder, and of the last cycle the command's output, the members and the observations."""
    folder = tmp_path_factory.mktemp("lake")
    for seed, time in enumerate(TIMES):
        inputs, run = write_inputs(folder, seed), cycle(folder, time)
        assert run.returncode == 0, run.stderr
    return folder, run.stdout, *inputs


@pytest.mark.parametrize("name", WITHHELD)
def test_the_commands_print_it_by_variable_and_level(lake, name):
    folder, printed, members, y = lake
    right, shown = list(right_fit(members, y, name).values()), show(folder, "--levels")
    assert has_row(printed, name, *right[:4])
    assert has_row(shown, TIMES[-1], name, *right)
    assert has_row(shown, name, "depth (m)", 50, 50, *right_fit(members, y, name, 1).values())


def test_the_csv_has_it_in_its_last_columns(lake):
    folder, _, members, y = lake
    show(folder, "-o", "lake.csv")
    rows = list(csv.DictReader((folder / "lake.csv").read_text().splitlines()))
    assert list(rows[0])[22:24] == ["inflation", "n_obs_evaluated"]
    last = [row for row in rows if row["time"].startswith(TIMES[-1])]
    assert len(last) == 2 * (1 + len(DEPTHS))
    for row in last:
        level = DEPTHS.index(float(row["level_from"])) if row["level_from"] else slice(None)
        right = right_fit(members, y, row["variable"], level)
        assert {key: float(row[key]) for key in right} == pytest.approx(right)


def test_the_plots_of_a_series_have_it(lake):
    folder, _, members, y = lake
    series = json.loads(show(folder, "--json"))
    plots, record = series_plots(series), Record(series, {})
    right = right_fit(members, y, "dye")

    def last_values(plot):
        (panel,) = (p for p in plots[plot].make(record).panels if "dye" in p.y.label)
        return [trace.y[-1] for trace in panel.traces if "withheld" in trace.name]

    count, bias, before, after, expected = right.values()
    assert_allclose(last_values("sawtooth"), [after, bias])
    assert_allclose(last_values("spread"), [before, expected])
    assert_allclose(last_values("counts"), [count])
    by_depth = [right_fit(members, y, "temp", i)["evaluated_innovation_rms"] for i in range(3)]
    assert_allclose(plots["levels-temp"].make(record).panels[2].traces[0].values[-3:], by_depth)
    assert len(plots["levels-dye"].make(record).panels) == 2


def test_so_have_those_of_an_analysis(lake):
    folder, _, members, y = lake
    result = dalib.analyse(folder / "members.nc", folder / "obs.csv")
    record = Record({"diagnostics": result.diagnostics}, {})
    sizes = analysis_charts(record)["profile-dye"].make(record).panels[1]
    by_depth = [right_fit(members, y, "dye", i)["evaluated_residual_rms"] for i in range(3)]
    assert_allclose(sizes.traces[1].x, by_depth)


def test_a_cycle_that_was_stored_without_the_newer_figures_shows_those_that_it_has(lake):
    folder, _, members, y = lake
    stored = json.loads(show(folder, "--json"))["cycles"][-1]
    for name in WITHHELD:
        del stored["diagnostics"]["variables"][name]["evaluated"]["expected_rms"]
        del stored["diagnostics"]["observations"][name]["evaluated_levels"]
    dye = next(row for row in by_variable(stored) if row["variable"] == "dye")
    right = right_fit(members, y, "dye") | {"evaluated_expected_rms": None}
    assert {key: dye[key] for key in right} == pytest.approx(right)
    assert [row["variable"] for row in by_level(stored)] == ["temp"] * 3


def test_plain_arrays_show_it_too_with_the_values_that_limits_brought_back(capsys):
    members, request = [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]], {"R": 1, "evaluate_only": [0, 1]}
    diagnostics = dalib.analyse(members, [3.0, 5.0], **request).diagnostics
    limit = {"lower": 0.0, "upper": None, "source": "standard_name"}
    limits = {"rain": limit | {"n_clipped": 7}, "snow": limit | {"n_clipped": 0}}
    print_diagnostics(diagnostics | {"limits": limits})
    printed = capsys.readouterr().out
    assert has_row(printed, "all", 1, 4, 4, 3, 8)
    assert has_row(printed, "rain", 0, "standard_name", 7) and "snow" not in printed


def test_a_refused_cycle_shows_with_its_cause_until_it_is_made_good(tmp_path):
    write_inputs(tmp_path, 0)
    codes = [cycle(tmp_path, TIMES[0]).returncode]
    codes.append(cycle(tmp_path, TIMES[1], "--set", 'table.evaluate_only=["salt"]').returncode)
    assert "failed at" in assimd("series", "list", "--data-dir", "data", cwd=tmp_path).stdout
    codes.append(cycle(tmp_path, TIMES[2]).returncode)
    assert codes == [0, 2, 0]
    shown = show(tmp_path)
    assert has_row(shown, TIMES[1], "failed", TIMES[2]) and "'salt'" in shown
    assert "failed" not in show(tmp_path, "--last", 1)
    assert cycle(tmp_path, TIMES[1]).returncode == 0
    assert "failed" not in show(tmp_path)


def test_a_cycle_that_was_only_allowed_is_marked(tmp_path):
    write_inputs(tmp_path, 0)
    (tmp_path / "obs.csv").write_text("variable,x,depth (m),value,error_std\ntemp,99,10,20,1\n")
    allowed = "--allow", "no_observations", "--allow", "mostly_rejected"
    assert cycle(tmp_path, TIMES[0], *allowed).returncode == 0
    assert "no_observations" in show(tmp_path)
