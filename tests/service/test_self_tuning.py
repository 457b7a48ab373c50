"""What a series learns for itself: the radius, the inflation, and factors on R."""

import json
from io import BytesIO
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd import Client, InvalidRequest
from tests.support.cases import warning_codes
from tests.support.command import assimd
from tests.support.fields import labelled, on_a_grid
from tests.support.server import Server

TIMES = [time.isoformat() for time in pd.date_range("2026-03-01", periods=100, freq="6h")]


@pytest.fixture
def series(server):
    """Runs requests as the next cycles of a new series."""
    with Client(server.url) as client:
        name, times = f"tuned {uuid4().hex}", iter(TIMES)

        def cycle(request, **options):
            return client.analyse(**request | options, series=name, analysis_time=next(times))

        cycle.stored = client.series(name)
        yield cycle


def radius(result):
    return result.diagnostics["localization"]["radius"]


def test_the_radius_follows_a_change_of_the_ensemble_in_small_steps(series):
    requests = [on_a_grid(seed, 12, 1 if seed < 2 else 5, 150, (40, 40)) for seed in range(16)]
    radii = np.array([radius(series(request, method="letkf")) for request in requests])
    alone = [radius(dalib.analyse(**request, method="letkf")) for request in requests]
    assert radii[0] == alone[0] and min(alone[2:]) > 2 * radii[1]
    assert (np.abs(np.log(radii[1:] / radii[:-1])) < np.log(1.26)).all()
    assert radii[-1] == pytest.approx(1.4 * np.median(alone[2:]), rel=0.25)


@pytest.mark.parametrize("kind", ["narrow", "of few patterns"])
def test_the_radius_does_not_follow_a_collapsing_ensemble(series, kind):
    first = radius(series(on_a_grid(0, 12, 2, 300, (32, 32)), method="letkf"))
    for seed in range(1, 6):
        request = on_a_grid(seed, 12, 2, 300, (32, 32))
        if kind != "narrow":
            mixture = np.random.default_rng(seed).standard_normal((12, 3))
            request["background"] = np.tensordot(mixture, request["background"][:3], 1)
        request["background"] *= 0.05
        assert (radius(dalib.analyse(**request, method="letkf")) or np.inf) > 1.5 * first
        assert radius(series(request, method="letkf")) == first


def test_a_cycle_with_no_observations_keeps_the_radius_and_a_rerun_gives_the_same(server):
    with Client(server.url) as client:

        def cycle(seed, time, **changes):
            request = on_a_grid(seed, 12, 2, 100, (24, 24)) | changes
            result = client.analyse(
                **request, method="letkf", series="kept", analysis_time=TIMES[time]
            )
            return result.diagnostics["localization"]

        first, empty = cycle(0, 0), cycle(1, 1, observations=np.full(100, np.nan))
        assert (empty["radius"], empty["chosen_by"]) == (first["radius"], "series")
        assert cycle(2, 2) == cycle(2, 2)


def test_a_variable_keeps_its_own_radius_through_a_cycle_that_does_not_observe_it(series):
    options = {"localization": {"variables": {"a": ["a"], "b": ["b"]}}}
    requests = [labelled(seed, 16, 300, (48, 48), a=1, b=6) for seed in range(2)]
    first = series(requests[0], **options).diagnostics["localization"]["by_observation"]
    absent = next(iter(first))
    table = requests[1]["observations"].query("variable != @absent")
    later = series(requests[1], **options, observations=table).diagnostics["localization"]
    assert later["by_observation"][absent] == first[absent]


def test_a_series_of_files_learns_its_inflation_unless_it_names_one(series):
    def request(seed):
        given = labelled(seed)
        given["background"]["a"].values *= 0.5
        return given

    factors = [series(request(seed)).diagnostics["inflation"]["mean"] for seed in range(3)]
    assert 1.05 < factors[0] < factors[1] < factors[2]
    named = series(request(3), inflation={"rtps": 0.5}).diagnostics
    assert "inflation" not in named and "carried_state_unused" in warning_codes(named)
    assert "inflation" not in series(request(4), inflation=None).diagnostics
    assert "inflation" not in series(on_a_grid(0, 10, 2, 20, (8, 8))).diagnostics
    assert "inflation" not in dalib.analyse(**request(0)).diagnostics


def test_the_default_inflation_widens_nothing_that_no_observation_narrows(series):
    request = labelled(0, a=2, b=2)
    table, before = request["observations"], request["background"]
    request["observations"] = table[(table.variable == "a") & (table.lon < 4)]
    result = series(request, inflation_factor=4.0)
    assert (result.analysis.std("member") <= before.std("member") * (1 + 1e-9)).to_array().all()
    far = {"lon": slice(12, None)}
    xr.testing.assert_equal(result.analysis.sel(far), before.sel(far))


def test_a_series_that_had_a_field_of_inflation_goes_on_with_the_default(series):
    series(labelled(0), inflation={"adaptive": "field"})
    assert "carried_state_unused" in warning_codes(series(labelled(1)).diagnostics)


def test_the_cap_takes_back_only_what_inflation_has_added():
    members = np.array([[-1.0, 1], [0, -2], [1, 1]])  # the second value is not related to the first
    given = {"observations": [1], "obs_index": [0], "R": 1}
    plain, capped = (
        dalib.analyse(members, **given, inflation={"prior": 4, "capped": c}) for c in (False, True)
    )
    assert_allclose(plain.analysis_spread**2, [0.8, 12])
    assert_allclose(capped.analysis.var(axis=0, ddof=1), [0.8, 3])
    assert_allclose(capped.analysis_spread**2, [0.8, 3])
    assert_allclose(capped.analysis.mean(axis=0), plain.analysis_mean, atol=1e-12)


def misstated(seed):
    request = labelled(seed, 20, 200, (20, 20), a=2, b=2)
    table = request["observations"]
    table["error_std"] *= np.where(table.variable == "a", 0.5, 2)
    return request


@pytest.mark.slow
def test_each_variable_s_factor_on_R_is_learnt(series):
    for seed in range(100):
        result = series(misstated(500 + seed), obs_error_scale="auto")
    print(result.diagnostics["obs_error_scale"])
    assert result.diagnostics["obs_error_scale"] == pytest.approx({"a": 4, "b": 0.25}, rel=0.25)
    assert result.diagnostics["obs_error_cycles"] == {"a": 100, "b": 100}


@pytest.mark.slow
def test_the_factor_on_a_correlated_R_is_learnt(series):
    for seed in range(700, 740):
        request = on_a_grid(seed, 20, 2, 150, (20, 20))
        index, rng = request["obs_index"], np.random.default_rng(seed)
        R = request.pop("obs_std") ** 2 * 0.6 ** np.abs(np.subtract.outer(*[range(150)] * 2))
        request["observations"] = rng.multivariate_normal(request["truth"].ravel()[index], R)
        result = series(request, R=R / 4, method="letkf", obs_error_scale="auto")
    assert result.diagnostics["obs_error_scale"]["state"] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
def test_the_factor_is_learnt_beside_a_modulated_ensemble(series):
    options = {"method": "getkf", "localization": {"radius": 400, "vertical_radius": 50}}
    for seed in range(800, 840):
        request = labelled(seed, 16, 400, (5, 12, 12), a=2)
        request["observations"]["error_std"] /= 2
        result = series(request, **options, obs_error_scale="auto")
    assert result.diagnostics["obs_error_scale"]["a"] == pytest.approx(4, rel=0.25)


def test_the_next_cycle_uses_the_factors_and_a_variable_that_is_absent_keeps_its_own(series):
    options = {"localization": {"radius": 400}, "inflation": {}}
    learnt = series(misstated(0), **options, obs_error_scale="auto").diagnostics["obs_error_scale"]
    assert learnt["a"] > 1.5 and learnt["b"] < 0.7
    request = misstated(1)
    table = request["observations"] = request["observations"].query("variable == 'a'")
    result = series(request, **options, obs_error_scale="auto")
    request["observations"] = table.assign(error_std=table.error_std * learnt["a"] ** 0.5)
    xr.testing.assert_allclose(result.analysis, dalib.analyse(**request, **options).analysis)
    assert result.diagnostics["obs_error_scale"]["b"] == learnt["b"]
    dropped = series(misstated(2), **options).diagnostics
    assert "obs_error_scale" not in dropped and "carried_state_unused" in warning_codes(dropped)


def test_factors_on_R_are_refused_where_nothing_could_learn_them(server, series):
    request = on_a_grid(0, 10, 2, 20, (8, 8)) | {"obs_error_scale": "auto"}
    for given in (request, labelled(0) | {"obs_error_scale": "auto"}):
        with pytest.raises(dalib.InputError, match="a series"):
            dalib.analyse(**given)
    with Client(server.url) as client, pytest.raises(InvalidRequest, match="a series"):
        client.analyse(**request)
    for options in ({"obs_error": "lognormal"}, {"method": "direct_insertion"}):
        with pytest.raises(InvalidRequest, match="cannot be learnt"):
            series(request, **options)
    assert series(request).diagnostics["obs_error_scale"].keys() == {"state"}


def test_the_table_the_plots_and_the_metrics_show_what_was_learnt(series, http):
    results = [series(misstated(seed), obs_error_scale="auto") for seed in range(3)]
    name = series.stored.info()["name"]
    table = pd.read_csv(BytesIO(http.get(f"/v1/series/{name}", params={"format": "csv"}).content))
    of_a = table[table.variable == "a"]
    assert_allclose(of_a.obs_error_scale, [r.diagnostics["obs_error_scale"]["a"] for r in results])
    choices = [result.diagnostics["localization"] for result in results]
    assert_allclose(
        of_a.radius, [c.get("by_observation", {}).get("a", c)["radius"] for c in choices]
    )
    charts = http.get(f"/v1/dashboard/series/{name}").json()
    assert_allclose(charts["radius"]["panels"][0]["traces"][0]["y"], of_a.radius)
    assert_allclose(charts["obs_error_scale"]["panels"][0]["traces"][0]["y"], of_a.obs_error_scale)
    for plot in ("radius", "obs_error_scale"):
        assert http.get(f"/v1/series/{name}/plots/{plot}.png").content.startswith(b"\x89PNG")
    assert "assimd_series_obs_error_scale{" in http.get("/metrics").text

    job = series.stored.info()["cycles"][0]["job"]
    tried = [row for row in results[0].diagnostics["localization"]["tried"] if row["radius"]]
    line = http.get(f"/v1/dashboard/jobs/{job}").json()["charts"]["radius"]["panels"][0]["traces"][
        0
    ]
    assert_allclose(
        [line["x"], line["y"]], [[row[key] for row in tried] for key in ("radius", "score")]
    )
    assert http.get(f"/v1/jobs/{job}/plots/radius.png").content.startswith(b"\x89PNG")


def test_a_series_with_no_server_learns_the_same(tmp_path, series):
    for seed in range(2):
        request = misstated(seed)
        del request["truth"]
        request["background"].to_netcdf(tmp_path / "members.nc")
        request["observations"].to_parquet(tmp_path / "obs.parquet")
        flags = "--set", "obs_error_scale=auto", "--series", "s", "--time", TIMES[seed], "--local"
        done = assimd("analyse", "members.nc", "obs.parquet", *flags, "--json", cwd=tmp_path)
        own, served = (
            json.loads(done.stdout)["diagnostics"],
            series(request, obs_error_scale="auto"),
        )
    for key in ("localization", "obs_error_scale", "inflation"):
        assert own[key] == served.diagnostics[key]
    shown = assimd("series", "show", "s", "--local", cwd=tmp_path).stdout
    assert "R times" in shown and f"{own['obs_error_scale']['a']:.4g}" in shown


@pytest.mark.slow
def test_tiles_on_several_workers_choose_and_learn_as_one_process_does(tmp_path, series):
    requests = [misstated(seed) | {"obs_error_scale": "auto"} for seed in range(2)]
    with (
        Server(tmp_path, "--workers", "2", tile_values=4000) as server,
        Client(server.url) as client,
    ):
        for request, time in zip(requests, TIMES, strict=False):
            tiled, whole = (
                client.analyse(**request, series="s", analysis_time=time),
                series(request),
            )
    assert tiled.diagnostics["method"]["tiles"] > 2 and radius(tiled) == radius(whole)
    assert tiled.provenance["timings"]["tuning"] > 0
    assert tiled.diagnostics["obs_error_scale"] == pytest.approx(
        whole.diagnostics["obs_error_scale"]
    )
    xr.testing.assert_allclose(tiled.analysis, whole.analysis, rtol=1e-8)
