"""The radius `auto`: its score, how near the best it comes, and where it is the default."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis import pipeline
from dalib.analysis.tuning.search import Candidates, Search
from dalib.filters import METHODS
from tests.support import combinations, reference
from tests.support.cases import warning_codes
from tests.support.command import assimd
from tests.support.fields import labelled, on_a_grid, smooth
from tests.support.needs import first_or_slow

AUTO = {"radius": "auto"}
LOCAL = [method.parse({}).name for method in METHODS if "localization" in method.features]


def choice(request, **options):
    return dalib.analyse(**request | options).diagnostics["localization"]


def error(request, variable=None, **options):
    diagnostics = dalib.analyse(**request | options).diagnostics
    return (diagnostics["variables"][variable] if variable else diagnostics)["analysis_rmse"]


def over_the_best(request, radii, variable=None, **options):
    best = min(error(request, variable, localization={"radius": r}, **options) for r in radii)
    return error(request, variable, localization=AUTO, **options) / best


def left_out(members, index, variances, weights):
    """The score, from a Kalman gain for each point and each member as the truth."""
    after = before = 0
    for j, truth in enumerate(members):
        others = np.delete(members, j, axis=0)
        B, miss = np.cov(others.T), truth - others.mean(axis=0)
        for point, taper in enumerate(weights):
            seen, R = index[taper > 0], variances[taper > 0]
            gain = np.linalg.solve(
                B[np.ix_(seen, seen)] + np.diag(R / taper[taper > 0]), B[seen, point]
            )
            after += (miss[point] - gain @ miss[seen]) ** 2 + gain**2 @ R
        before += miss @ miss
    return np.sqrt(after / before)


def test_each_score_is_that_of_analyses_with_one_member_left_out():
    rng = np.random.default_rng(0)
    members, index = smooth(rng, 8, (60,), 3), np.sort(rng.choice(60, 25, replace=False))
    R = rng.uniform(0.1, 1, 25)
    found = choice(
        {"background": members, "observations": 0 * R, "obs_index": index, "R": R}, method="letkf"
    )
    distances = np.abs(np.arange(60)[:, None] - index)
    assert len(found["tried"]) > 5 and found["tried"][-1]["radius"] is None
    for tried in found["tried"]:
        weights = reference.gaspari_cohn(distances, tried["radius"] or np.inf)
        assert tried["score"] == pytest.approx(left_out(members, index, R, weights), rel=1e-9)
    assert found["radius"] == min(found["tried"], key=lambda tried: tried["score"])["radius"]


@pytest.mark.slow
def test_on_smooth_fields_it_is_near_the_best_radius():
    ratios = [
        over_the_best(on_a_grid(100, members, length, count), length * np.geomspace(1, 9, 11))
        for members in (10, 20, 40)
        for length in (1.5, 3, 5)
        for count in (10, 150, 1500)
    ]
    print(f"On average {np.mean(ratios):.3f}, and at most {max(ratios):.3f}")
    assert np.mean(ratios) < 1.05 and max(ratios) < 1.15


@pytest.mark.parametrize("sondes", [3, 12, 90])
def test_the_sample_is_improved_by_default_and_nearly_as_by_the_best_radius(tmp_path, sondes):
    assimd("sample", tmp_path)
    table = pd.read_csv(tmp_path / "stations.csv")[: 6 * sondes]
    request = {role: tmp_path / f"{role}.nc" for role in ("background", "truth")}
    t = dalib.analyse(**request, observations=table).diagnostics["variables"]["t"]
    assert t["analysis_rmse"] < t["background_rmse"]
    assert over_the_best(request, np.geomspace(400, 3200, 7), "t", observations=table) < 1.05


@pytest.mark.parametrize("stations", [30, 3000])
def test_era5_is_analysed_nearly_as_by_the_best_radius(data, stations):
    request = {role: data / f"era5_{role}.nc" for role in ("background", "truth")}
    request["observations"] = pd.read_csv(data / "era5_stations.csv")[-stations:]
    assert over_the_best(request, np.geomspace(250, 2000, 7), "t") < 1.05


@pytest.mark.parametrize("name", LOCAL)
def test_every_local_method_takes_it(name):
    request, method = on_a_grid(1, 16, 2, 100, (24, 24)) | {"seed": 1}, {"name": name}
    if name == "enoi":
        request["static_ensemble"] = request["background"]
        request["background"] = np.zeros((1, 24, 24))
    method |= {
        "3dvar": {"B": 0.1, "ensemble_weight": 0.9},
        "vlkf": {"climate_mean": 0, "climate_variance": 1},
    }.get(name, {})
    assert over_the_best(request, (4, 6, 9, 13, 19), method=method) < 1.15


def test_the_analysis_is_that_with_the_reported_radius_on_any_threads_and_blocks(
    tmp_path, monkeypatch
):
    request = labelled(0, shape=(4, 40, 50), count=600, a=(2, 3, 3))
    whole = dalib.analyse(**request, threads=1)
    given = dalib.analyse(
        **request, localization={"radius": whole.diagnostics["localization"]["radius"]}
    )
    xr.testing.assert_identical(whole.analysis, given.analysis)

    paths = [tmp_path / f"mem{i}.nc" for i in range(12)]
    for i, path in enumerate(paths):
        request["background"].isel(member=i).to_netcdf(path)
    monkeypatch.setattr(pipeline, "_FILE_BLOCK_VALUES", 20_000)
    streamed = dalib.analyse(
        paths, request["observations"], out=str(tmp_path / "a_{name}"), threads=2
    )
    assert streamed.diagnostics["method"]["tiles"] > 2
    found, expected = (
        pd.DataFrame(r.diagnostics["localization"]["tried"]) for r in (streamed, whole)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-10)
    assert_allclose(xr.load_dataset(tmp_path / "a_mem3.nc").a, whole.analysis.a[3], rtol=1e-9)


def test_the_order_of_axes_and_rows_and_the_observed_values_do_not_count():
    request = labelled(1, shape=(40, 50), count=300)
    background, table = request.pop("background"), request.pop("observations")
    turned = background.isel(lat=slice(None, None, -1)).transpose("lon", "member", "lat")
    one, other = (
        pd.DataFrame(choice({}, background=members, observations=rows)["tried"])
        for members, rows in ((background, table), (turned, table[::-1].assign(value=2.0)))
    )
    pd.testing.assert_frame_equal(one, other, rtol=1e-9)


def test_rejected_and_withheld_rows_are_not_part_of_the_network():
    request = labelled(2)
    table = request.pop("observations")
    more = table[:60].assign(lon=table.lon[:60] * 0.99, value=[1e4] * 30 + [0] * 30)
    more["evaluate_only"] = more.value == 0
    both = pd.concat([table.assign(evaluate_only=False), more])
    assert choice(request, observations=both) == choice(request, observations=table)


def test_a_few_observations_are_found_on_a_large_grid():
    """Three observations are a small sample, so single choices scatter. Dense networks take 8 to 10."""
    choices = [choice(on_a_grid(seed, 20, 2, 3, (300, 300)), method="letkf") for seed in range(5)]
    assert 8 <= np.median([found["radius"] for found in choices]) <= 16
    assert all(min(tried["score"] for tried in found["tried"]) < 1 for found in choices)


def test_a_first_search_goes_on_beyond_a_rise():
    """The scores are like those of an ocean whose deep points are observed."""
    radii, scores = [100, 200, 400, 1600, 6300, 1e5], [0.969, 0.975, 0.88, 0.74, 0.9, 0.968]
    which = ("radius", None)
    search = Search(
        lambda tried: np.interp(tried[which], radii, scores),
        {"radius": Candidates.of(100, 10_000)},
        {which: 100},
    )
    search.descend_all()
    assert search.best == {which: 100}
    search.look_further(which)
    assert search.best == {which: 1600}


def test_no_costly_radius_is_tried_beyond_a_dip_that_removes_little():
    found = choice(on_a_grid(3, 20, 1.5, 40, (96, 96)), method="letkf")
    tried = {tried["radius"]: tried["score"] for tried in found["tried"]}
    assert tried[found["radius"]] > 0.9
    assert max(filter(None, tried)) <= 4 * found["radius"]


def test_an_ensemble_of_few_patterns_needs_no_radius():
    request, rng = on_a_grid(0, 20, 3, 200), np.random.default_rng(0)
    patterns = request["background"][:3]
    truth, *members = np.tensordot(rng.standard_normal((21, 3)), patterns, 1)
    request |= {"background": np.array(members), "truth": truth}
    request["observations"] = truth.ravel()[request["obs_index"]]
    for method, as_global in (("letkf", "etkf"), ("lekf", "etkf"), ("eakf", "eakf")):
        result = dalib.analyse(**request, method=method, localization=AUTO)
        assert result.diagnostics["localization"]["radius"] is None
        assert_array_equal(result.analysis, dalib.analyse(**request, method=as_global).analysis)


def test_mirrored_members_do_not_give_each_other_away():
    request = on_a_grid(0, 10, 2, 600)
    request["background"] = np.concatenate([request["background"], -request["background"]])
    assert over_the_best(request, (3, 4, 6, 9, 13)) < 1.05


def test_nearly_exact_observations_leave_the_scores_sound():
    found = choice(on_a_grid(0, 10, 2, 300), obs_std=1e-9, localization=AUTO)
    assert found["radius"] <= 10 and all(0 < tried["score"] < 1e3 for tried in found["tried"])


def test_unlike_variables_get_radii_of_their_own_and_like_ones_share_one():
    apart = {"variables": {"a": ["a"], "b": ["b"]}}
    request = labelled(0, 16, 300, (48, 48), a=1, b=6)
    found = choice(request, localization=apart)
    a, b = (found["by_observation"].get(name, found)["radius"] for name in "ab")
    assert b > 2.5 * a and found["tried_by_observation"].keys() == {"a", "b"}
    own, shared = (
        np.mean([error(request, name, localization=apart | more) ** 2 for name in "ab"])
        for more in ({}, {"radius": found["radius"]})
    )
    assert own < shared
    assert "by_observation" not in choice(labelled(0, 16, 300, (48, 48), a=2, b=2))
    given = choice(request, localization=apart | {"by_observation": {"b": {"radius": 77}}})
    assert given["by_observation"]["b"]["radius"] == 77


@pytest.mark.parametrize("method", first_or_slow(["letkf", "getkf"]))
def test_the_vertical_radius_is_near_the_best(method):
    request = labelled(0, 10, 1200, (20, 14, 14), a=(1, 2, 2)) | {"method": method}
    found = choice(request, localization={"vertical_radius": "auto"})
    radii = (
        {"radius": r, "vertical_radius": v} for r in (250, 400, 630) for v in (25, 40, 63, 1e4)
    )
    best = min(error(request, "a", localization=local) for local in radii)
    assert error(request, "a", localization={"vertical_radius": "auto"}) < 1.05 * best
    assert 20 <= found["vertical_radius"] <= 80


def test_levels_that_vary_together_need_no_vertical_radius():
    request = labelled(0, 10, 200, (6, 14, 14), a=(50, 2, 2))
    result = dalib.analyse(**request, localization={"radius": 400, "vertical_radius": "auto"})
    assert result.diagnostics["localization"]["vertical_radius"] is None
    flat = dalib.analyse(**request, localization={"radius": 400})
    xr.testing.assert_identical(result.analysis, flat.analysis)


@pytest.mark.parametrize("members", [2, 3, 5])
def test_few_members_fall_back_on_the_correlations_and_say_so(members):
    short, long = (
        dalib.analyse(**on_a_grid(0, members, length, 10, (96, 96)), localization=AUTO).diagnostics
        for length in (1.5, 4.5)
    )
    assert "radius_from_correlations" in warning_codes(short)
    assert (short["localization"]["chosen_by"], short["localization"]["tried"]) == (
        "correlations",
        [],
    )
    radii = [diagnostics["localization"]["radius"] for diagnostics in (short, long)]
    assert_allclose(radii, 2.5 * np.sqrt(2) * np.array([1.5, 4.5]), rtol=0.4)


def test_few_members_also_give_a_vertical_radius():
    request = labelled(0, 4, 20, (40, 14, 14), a=(2, 2, 2))
    found = choice(request, localization={"vertical_radius": "auto"})
    assert found["vertical_radius"] == pytest.approx(2.5 * np.sqrt(2) * 20, rel=0.3)


@pytest.mark.parametrize(
    ("options", "is_chosen"),
    [
        ({}, True),
        ({"method": "letkf"}, True),
        ({"method": "eakf", "localization": {"taper": "linear"}}, True),
        ({"method": "etkf"}, False),
        ({"method": "eakf"}, False),
        ({"localization": None}, False),
    ],
)
def test_it_is_the_default_for_labelled_members(options, is_chosen):
    request = labelled(0)
    result = dalib.analyse(**request, **options)
    found = result.diagnostics["localization"]
    assert (found["radius"] is not None, bool(found["tried"])) == (is_chosen, is_chosen)
    again = dalib.analyse(
        **request, **{k: result.provenance["options"][k] for k in ("method", "localization")}
    )
    xr.testing.assert_identical(again.analysis, result.analysis)


def test_plain_arrays_and_few_positions_stay_global():
    none = {"radius": None, "vertical_radius": None, "tried": []}
    assert choice(on_a_grid(0, 10, 2, 50)) == choice(labelled(0, 12, 5, (3, 4))) == none
    with pytest.raises(dalib.InputError, match="radius is required"):
        choice(on_a_grid(0, 10, 2, 50), localization={"taper": "linear"})


def test_without_the_observations_positions_the_default_is_global_and_says_why():
    background = labelled(0)["background"]
    request = {"observations": [0.5], "obs_std": 1, "obs_ensemble": background.a.values[:, 3, 3:4]}
    result = dalib.analyse(background, **request)
    (warning,) = result.diagnostics["warnings"]
    assert warning["code"] == "not_localized" and "obs_coords" in warning["message"]
    xr.testing.assert_identical(
        result.analysis, dalib.analyse(background, **request, method="etkf").analysis
    )
    with pytest.raises(dalib.InputError, match="obs_coords"):
        dalib.analyse(background, **request, localization=AUTO)


def test_by_default_a_variable_with_no_position_is_analysed_as_a_global_one():
    request, rng = labelled(0), np.random.default_rng(0)
    del request["truth"]
    request["background"]["drag"] = "member", rng.standard_normal(12)
    request["background"]["table"] = ("member", "i", "j"), rng.standard_normal((12, 2, 3))
    result, everywhere = dalib.analyse(**request), dalib.analyse(**request, localization=None)
    assert result.diagnostics["localization"]["radius"] < 1000
    assert warning_codes(result.diagnostics) == {"taken_as_global"}
    xr.testing.assert_allclose(
        result.analysis[["drag", "table"]], everywhere.analysis[["drag", "table"]]
    )


def test_a_grid_in_metres_needs_no_units_for_a_radius():
    request = labelled(0)
    in_km = choice(request)["radius"]
    del request["truth"]
    plane = {"lon": "x", "lat": "y"}
    background, table = (
        request["background"].rename(plane),
        request["observations"].rename(columns=plane),
    )
    for axis in "xy":
        background[axis] = axis, background[axis].values * 111e3, {"units": "m"}
        table[axis] *= 111e3
    assert choice({}, background=background, observations=table)["radius"] == pytest.approx(
        1e3 * in_km, rel=0.3
    )


def test_other_jobs_refuse_it():
    request = on_a_grid(0, 10, 2, 5, (6, 6))
    with pytest.raises(dalib.InputError, match="only an analysis can choose"):
        dalib.target(request["background"], obs_index=[0, 1], obs_std=1, count=1, localization=AUTO)


def test_the_command_prints_the_radii(tmp_path):
    request = labelled(0, 10, 300, (5, 12, 12), a=(1, 1, 1), b=(1, 4, 4))
    request["background"].to_netcdf(tmp_path / "members.nc")
    request["observations"].to_csv(tmp_path / "obs.csv", index=False)
    flags = "--radius", "auto", "--vertical-radius", "auto", "--local"
    done = assimd("analyse", "members.nc", "obs.csv", *flags, cwd=tmp_path)
    found = choice(request, localization={"vertical_radius": "auto"})
    assert ["all", f"{found['radius']:g}", f"{found['vertical_radius']:g}"] in map(
        str.split, done.stdout.splitlines()
    )
    assert (
        "auto"
        in assimd(
            "analyse", "members.nc", "obs.csv", "--radius", "far", "--local", cwd=tmp_path
        ).stderr
    )


@pytest.mark.parametrize("name", first_or_slow(LOCAL))
def test_beside_any_other_feature_it_gives_the_analysis_of_the_radii_that_it_reports(name):
    (method,) = (each for each in METHODS if each.parse({}).name == name)
    compared = 0
    for feature in combinations.offered(method):
        features = combinations.completed({feature, "localization"}, method)
        is_no_covariance = name == "tapered_enkf" and features & combinations.NO_COVARIANCE
        if combinations.is_refused(features, method) or is_no_covariance:
            continue
        request = combinations.Case.draw(features, name, 14).request()
        local = request["localization"]
        left_open = {key: "auto" for key in ("radius", "vertical_radius") if key in local}
        result = dalib.analyse(**request | {"localization": local | left_open})
        found = result.diagnostics["localization"]
        if found["radius"] is not None:
            radii = {key: found[key] or 1e12 for key in left_open}
            radii["by_observation"] = found.get("by_observation")
            given = dalib.analyse(**request | {"localization": local | radii})
            assert_allclose(result.analysis, given.analysis, rtol=1e-8, err_msg=feature)
            compared += 1
    assert compared
