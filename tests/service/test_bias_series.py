"""A series learns the observations' bias, carries it and shows it."""

import json
from io import BytesIO
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from assimd import Client, InvalidRequest
from tests.support.cases import warning_codes
from tests.support.command import assimd
from tests.support.platforms import BIASES, OPTION, TIMES, one_analysis, twin
from tests.support.server import Server

LOCAL = {"localization": {"radius": 500}, "bias": OPTION}


@pytest.fixture
def series(server):
    """Runs the next cycle of a new series, with a fresh background and a `change` to its table."""
    with Client(server.url) as client:
        name, times = f"biased {uuid4().hex}", enumerate(TIMES)

        def cycle(change=lambda table: table, model_bias=0, **options):
            seed, time = next(times)
            request = one_analysis(seed) | LOCAL | options
            request["observations"] = change(request["observations"])
            request["background"].sst.values += model_bias
            return client.analyse(**request, series=name, analysis_time=time).diagnostics

        cycle.name = name
        yield cycle


def constant(diagnostics, group):
    return diagnostics["bias"]["sst"][group]["constant"]


def test_what_is_absent_keeps_its_coefficients(series):
    first, without_b = series(), series(lambda table: table[table.platform != "B"])
    assert without_b["bias"]["sst"]["B"] == first["bias"]["sst"]["B"]
    assert without_b["bias"]["sst"]["A"] != first["bias"]["sst"]["A"]
    buoys = series(lambda table: table[table.platform == ""].drop(columns="platform"))
    assert buoys["bias"] == without_b["bias"] and "bias_input_missing" in warning_codes(buoys)
    assert series(lambda table: table[:0], allow=["no_observations"])["bias"] == buoys["bias"]
    assert series()["bias_state"]["sst"]["groups"]["B"]["n_obs"] == 400
    assert "bias_forgotten" in warning_codes(series(bias={"sst": {"by": "platform"}}))
    assert "carried_state_unused" in warning_codes(series(bias=None))


def test_a_cycle_that_lacks_the_anchors_does_not_take_up_the_model_s_bias(series):
    before = series(model_bias=1)
    after = series(lambda table: table[table.platform != ""], model_bias=1)
    assert constant(after, "A") == pytest.approx(constant(before, "A"), abs=0.05)


def test_anchors_of_another_name_stay_anchors_when_they_come_alone(series):
    def renamed(table):
        is_buoy = table.platform == ""
        table.loc[is_buoy, ["variable", "platform"]] = "in situ", "buoy"
        return table

    mapped = {"table": {"variables": {"in situ": "sst"}}}
    first = series(renamed, **mapped)
    assert "bias_anchors_assumed" in warning_codes(first)
    assert series(lambda table: renamed(table)[:40], **mapped)["bias"] == first["bias"]


def test_a_bad_cycle_moves_nothing_and_a_lasting_jump_is_learnt(series):
    def jumped(table):
        return table.assign(value=table.value + 20 * (table.platform == "A"))

    first, once, _, twice, again = (series(*[jumped][:n]) for n in (0, 1, 0, 1, 1))
    assert once["bias"]["sst"]["A"] == first["bias"]["sst"]["A"]
    assert once["obs_counts"]["outlier"] == twice["obs_counts"]["outlier"] == 200
    assert constant(again, "A") == pytest.approx(21, abs=0.15)
    assert not again["obs_counts"]["outlier"]


def test_a_predictor_cannot_change_its_units(series):
    series(lambda table: table.rename(columns={"scan_angle": "scan_angle (deg)"}))
    with pytest.raises(InvalidRequest, match="'scan_angle' is in"):
        series(lambda table: table.rename(columns={"scan_angle": "scan_angle (rad)"}))


def test_the_table_the_plot_and_the_command_show_it(series, server, http):
    name = "=$<b>A\x1b[2J$"
    results = [
        series(lambda table: table.replace({"platform": {"A": name}}), obs_error_scale="auto")
        for _ in range(2)
    ]
    constants = [constant(result, name) for result in results]
    assert results[-1]["obs_error_scale"]["sst"] == pytest.approx(1, abs=0.5)
    csv = http.get(f"/v1/series/{series.name}", params={"format": "csv"}).content
    rows = pd.read_csv(BytesIO(csv)).query("bias_term == 'constant' and bias_group != 'B'")
    assert rows.bias.tolist() == pytest.approx(constants) and rows.bias_group.iloc[0][0] != "="
    panels = http.get(f"/v1/dashboard/series/{series.name}").json()["bias"]["panels"]
    assert len(panels) == 2 and panels[0]["traces"][0]["y"] == pytest.approx(constants)
    assert http.get(f"/v1/series/{series.name}/plots/bias.png").content.startswith(b"\x89PNG")
    shown = assimd("series", "show", series.name, "--url", server.url).stdout
    assert f"{constants[1]:.4g}" in shown and "\x1b[2J" not in shown


@pytest.mark.slow
def test_an_unbiased_model_anchors_them_all(series):
    for _ in range(30):
        last = series(lambda table: table.replace({"platform": {"": "C"}}))
    constants = [constant(last, group) for group in "ABC"]
    # The backgrounds' mean errors are 0.16, and some 15 of them are averaged.
    assert constants == pytest.approx([1, -0.6, 0], abs=3 * 0.16 / 15**0.5)
    assert "bias_not_anchored" in warning_codes(last)


@pytest.mark.slow
def test_tiles_on_several_workers_learn_as_one_process_does(tmp_path, server):
    results = []
    with Server(tmp_path, "--workers", "2", tile_values=4000) as tiled:
        for url in (tiled.url, server.url):
            with Client(url) as client:
                for seed in range(2):
                    request = one_analysis(seed) | LOCAL | {"qc": {"k_factor": 2}}
                    result = client.analyse(**request, series="tiles", analysis_time=TIMES[seed])
            results.append(result)
    assert results[0].diagnostics["method"]["tiles"] > 2
    assert results[0].diagnostics["bias"] == results[1].diagnostics["bias"]
    xr.testing.assert_allclose(results[0].analysis, results[1].analysis, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "model_bias"), [(101, 0), (102, 0), (103, 0.3)])
def test_a_twin_series_of_files_learns_the_biases_to_a_tenth(tmp_path, seed, model_bias):
    """All options but `bias` are the defaults."""
    learnt = {}

    def errors(name, change, *options):
        def analyse(members, table, time):
            members.to_netcdf(tmp_path / "members.nc")
            change(table).drop(columns="put_in").to_csv(tmp_path / "obs.csv", index=False)
            flags = "--series", name, "--time", time, "--local", "--json", "--in-place", *options
            done = assimd("analyse", "members.nc", "obs.csv", *flags, cwd=tmp_path)
            learnt.update(json.loads(done.stdout)["diagnostics"].get("bias", {}))
            return xr.load_dataset(tmp_path / "members.nc").sst.values

        return np.mean(list(twin(seed, 20, analyse, model_bias))[10:])

    corrected = errors("biased", lambda table: table, "--set", f"bias={json.dumps(OPTION)}")
    unbiased = errors("unbiased", lambda table: table.assign(value=table.value - table.put_in))
    print(learnt, corrected / unbiased)
    for group, terms in BIASES.items():
        assert learnt["sst"][group] == pytest.approx(terms, rel=0.1)
    assert corrected < 1.1 * unbiased
