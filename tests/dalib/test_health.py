"""What a series says of its cycles."""

import io

import numpy as np
import pandas as pd
import pytest

import dalib
from dalib import InputError
from dalib.core.result import Record
from dalib.cycling import cycle_time, warnings_of, write_table
from dalib.plots.names import series_plots

P = 20


def cycle(number, rng, size=1.0, bias=0.0, kinds=(0, 1), spread=1.0, name="=q"):
    """Innovations of the expected size, unless told otherwise, for two variables on two levels."""
    index = np.concatenate([np.arange(P) + P * kind for kind in kinds] or [[]]).astype(int)
    members = rng.standard_normal((30, 2 * P + 1))
    members = spread * (members - members.mean(axis=0))
    values = np.hypot(1, spread) * rng.standard_normal(len(index))
    values = np.where(index < P, size * values + bias, values)
    points = np.column_stack([np.arange(2 * P + 1), np.arange(2 * P + 1) % 2])
    result = dalib.analyse(
        members, values, obs_index=index, R=1, threads=1, inflation={"adaptive": "field"},
        variable_names=["t", name, "drag"], state_variable=[0] * P + [1] * P + [2],
        state_coords=points, obs_coords=points[index], localization={"radius": 2, "vertical_radius": 3},
    )  # fmt: skip
    time = str(np.datetime64("2026-01-01T00:00:00") + np.timedelta64(6 * number, "h"))
    return {"time": time, "job": None, "diagnostics": result.diagnostics}


def series(count, **changes):
    rng = np.random.default_rng(0)
    return [cycle(i, rng, **{name: own(i) for name, own in changes.items()}) for i in range(count)]


def codes(cycles):
    return [warning["code"] for warning in warnings_of(cycles)]


def test_a_sound_series_never_warns():
    cycles = series(100, kinds=lambda i: (0, 1) if i % 4 == 0 else (0,))
    assert [own for i in range(1, 101) for own in codes(cycles[:i])] == []


def test_a_spin_up_is_no_drift():
    cycles = series(8, size=lambda i: 1 + 8 * 0.5**i)
    assert [own for i in range(1, 9) for own in codes(cycles[:i])] == []


@pytest.mark.parametrize("grows", ["size", "spread"])
def test_errors_that_grow_are_a_drift_even_if_the_spread_keeps_up(grows):
    found = warnings_of(series(16, **{grows: lambda i: 1.4 ** max(i - 8, 0)}))
    assert {warning["code"] for warning in found} == {"drifting"} and "'t'" in found[0]["message"]


@pytest.mark.parametrize(("bias", "cycles"), [(-0.7, 20), (3, 5)])
def test_a_lasting_bias(bias, cycles):
    (found,) = (
        own
        for own in warnings_of(series(cycles, bias=lambda _: bias))
        if own["code"] == "lasting_bias"
    )
    assert "'t'" in found["message"] and ("below" if bias < 0 else "above") in found["message"]
    assert "lasting_bias" not in codes(series(cycles, bias=lambda i: bias * (i == 3)))


def test_a_type_is_missed_once_it_is_overdue():
    cycles = series(9, kinds=lambda i: (0, 1) if i in (0, 2, 4) else (0,))
    assert [codes(cycles[:n]) for n in (6, 7)] == [[], ["observations_stopped"]]
    assert (
        "'=q'" in warnings_of(cycles)[0]["message"]
        and "2026-01-02T00" in warnings_of(cycles)[0]["message"]
    )
    assert codes(series(3, kinds=lambda i: (0, 1) * (i < 2))) == ["observations_stopped"] * 2


def test_the_table_has_variables_levels_and_parameters_and_no_formula():
    cycles, file = series(2), io.BytesIO()
    write_table(cycles, file)
    table, diagnostics = pd.read_csv(io.BytesIO(file.getvalue())), cycles[0]["diagnostics"]
    first = table[table.time == cycles[0]["time"]]
    assert first.variable.tolist() == ["t", "'=q", "drag", "t", "t", "'=q", "'=q"]
    assert first.n_obs_used.tolist() == [P, P, 0] + [P // 2] * 4
    assert first.innovation_rms[0] == pytest.approx(diagnostics["variables"]["t"]["innovation_rms"])
    assert first.expected_rms[0] ** 2 == pytest.approx(np.mean(first.expected_rms[3:5] ** 2))
    assert first.analysis_mean[2] == pytest.approx(
        diagnostics["parameters"]["drag"]["analysis_mean"]
    )


@pytest.mark.parametrize("last", ["2026-02-01T00:00:00", "2026-02-30T00:00:00"])
def test_every_plot_draws_in_any_calendar(last):
    cycles = series(3, name=lambda _: "$q^")
    cycles[-1]["time"] = last
    plots = series_plots(document := {"name": "$x^", "cycles": cycles})
    assert list(plots) == [
        "sawtooth",
        "spread",
        "counts",
        "parameters",
        "inflation",
        "levels-t",
        "levels-q",
    ]
    assert all(plot.draw(Record(document, {})).axes for plot in plots.values())


@pytest.mark.parametrize(
    "text",
    ["2026-03-01T00", "2026030100", "2026-03-01", "2026-02-28T19:00-05:00", "2026-03-01_00:00:00Z"],
)
def test_one_time_has_one_name(text):
    assert cycle_time(text) == "2026-03-01T00:00:00"


@pytest.mark.parametrize("text", [None, "", "7", "01/03/2026", "2026-04-31"])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(InputError, match="analysis_time"):
        cycle_time(text)
