"""Members that are late, have failed or are repeated, and the sound ones that look like them."""

import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.command import assimd, contents
from tests.support.ensembles import (
    GRID,
    K,
    ensemble,
    kalman_mean,
    noise,
    read,
    station,
    warnings_of,
    written,
)

T = 285 + noise()
RIGHT = kalman_mean(T, T[:, 2, 3])


def refusal(*arguments, **options):
    with pytest.raises(dalib.InputError) as caught:
        dalib.analyse(*arguments, **options)
    return caught.value.code, caught.value.detail


def each(change):
    return [change(ensemble().isel(member=i), i) for i in range(K)]


def on_axis(name, value, **attrs):
    return lambda member: member.expand_dims(name).assign_coords({name: (name, [value], attrs)})


def scalars(**values):
    return lambda member: member.assign(values)


DATED = {"units": "hours since 2026-03-01"}
CLOCKS = {
    "axis": (on_axis("time", 12.0, **DATED), on_axis("time", 6.0, **DATED), "T12:00", "T06:00"),
    "beside the variables": (
        scalars(time=("record", [12.0], DATED)),
        scalars(time=("record", [6.0], DATED)),
        "T12:00",
        "T06:00",
    ),
    "MOM6": (
        on_axis("Time", 730000.5, units="days"),
        on_axis("Time", 730000.25, units="days"),
        "730000.5",
        "730000.25",
    ),
    "NEMO": (scalars(kt=48.0, adatrj=2.0), scalars(kt=42.0, adatrj=1.75), "= 2", "1.75"),
    "seconds": (
        scalars(time=((), 43200, {"units": "s"})),
        scalars(time=((), 21600, {"units": "s"})),
        "43200",
        "21600",
    ),
    "CICE": (
        lambda member: member.assign_attrs(istep1=12, time=43200.0),
        lambda member: member.assign_attrs(istep1=6, time=21600.0),
        "43200",
        "21600",
    ),
}


@pytest.mark.parametrize("odd", [0, 5])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_member_of_another_time_is_named_with_both_times(tmp_path, clock, odd):
    usual, late, *times = CLOCKS[clock]
    paths = written(tmp_path, each(lambda member, i: (late if i == odd else usual)(member)))
    code, detail = refusal(paths, station())
    assert code == "member_times_differ" and f"'mem{odd}.nc' is of" in detail
    assert detail.index(times[1]) < detail.index(times[0])
    allowed = dalib.analyse(paths, station(), allow=["member_times_differ"])
    assert "member_times_differ" in warnings_of(allowed)
    assert_allclose(allowed.analysis_mean.ravel(), RIGHT.ravel())


def test_a_late_member_within_one_dataset():
    times = np.datetime64("2026-03-01T12", "ns") - np.timedelta64(6, "h") * (np.arange(K) == 3)
    code, detail = refusal(ensemble().assign_coords(time=("member", times)), station())
    assert code == "member_times_differ" and "at index 3 of 'member' is of 2026-03-01T06" in detail


START = DATED | {"standard_name": "forecast_reference_time"}
LEAD = {"units": "hours", "standard_name": "forecast_period"}


@pytest.mark.parametrize(
    "change",
    [
        lambda m, i: m.assign(start=((), -6.0 * i, START), lead=((), 6.0 * i, LEAD)),
        lambda m, i: on_axis("time", 12.0, **DATED)(m).assign(elapsed_time=6.0 * i),
        lambda m, i: m.assign(adatrj=2.0, kt=48.0 * (1 + i), time_counter=48.0 * (1 + i)),
        lambda m, i: m.assign(time=((), 86400 + i / 10, {"units": "s"})),
    ],
    ids=["lagged", "one date", "shorter steps", "adaptive steps"],
)
def test_members_of_one_time_may_have_come_to_it_in_other_ways(tmp_path, change):
    result = dalib.analyse(written(tmp_path, each(change)), station())
    assert_allclose(result.analysis_mean.ravel(), RIGHT.ravel())


def test_a_static_ensemble_may_have_any_times_and_copies_but_no_failed_member(tmp_path):
    static = written(tmp_path, each(lambda m, i: on_axis("time", 24.0 * i, **DATED)(m)))
    request = {"method": "enoi", "static_ensemble": [*static, static[0]]}
    result = dalib.analyse(static[:1], station(), **request)
    both = np.concatenate([T, T[:1]])
    both += T[0] - both.mean(axis=0)
    assert_allclose(result.analysis_mean[0], kalman_mean(both, both[:, 2, 3]))
    (xr.load_dataset(static[4]) * np.nan).to_netcdf(static[4])
    code, detail = refusal(static[:1], station(), **request)
    assert code == "members_failed" and "'mem4.nc'" in detail and "static_ensemble" in detail


MOST = np.arange(T[0].size).reshape(T[0].shape) > 8
FAILURES = {
    "NaN": np.nan,
    "a standard fill": 9.969209968386869e36,
    "-999": -999.0,
    "zeros": 0.0,
    "infinite": np.inf,
    "mostly NaN": np.where(MOST, np.nan, T[0]),
    "blown up": np.where(MOST, 1e4 * noise(1)[0], T[0]),
    "zeros in a part": np.where(MOST, T[0], 0),
    "blown up in a part": np.where(MOST, T[0], 1e6 * noise(1)[0]),
    "overflowing": 1e30 * noise(1)[0],
}


@pytest.mark.parametrize("failed", [0, 3])
@pytest.mark.parametrize("kind", FAILURES)
def test_a_failed_member_is_refused_or_dropped(tmp_path, kind, failed):
    values = T.copy()
    values[failed] = FAILURES[kind]
    paths = written(tmp_path, ensemble(t=values, u=noise(2)))
    code, detail = refusal(paths, station())
    assert code == "members_failed" and f"'mem{failed}.nc'" in detail and "failed_members" in detail

    result = dalib.analyse(paths, station(), method="etkf", failed_members="drop", in_place=True)
    others, analysis = np.delete(T, failed, 0), read(paths, "t")
    assert_allclose(np.delete(analysis, failed, 0).mean(0), kalman_mean(others, others[:, 2, 3]))
    assert_array_equal(analysis[failed], values[failed])
    assert f"'mem{failed}.nc'" in warnings_of(result)["members_dropped"]


def test_a_failed_member_of_nemo_leaves_the_land_where_it_is():
    values = np.where(np.arange(7) > 3, 0, T - 270)
    values[0] = np.nan
    lon, lat = np.meshgrid(10 + np.arange(7) / 4, 40 + np.arange(6) / 4)
    dataset = xr.Dataset(
        {"sosstsst": (("member", "y", "x"), values)},
        {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)},
    )
    table = station(16, variable="sosstsst", column=3.4)
    result = dalib.analyse(dataset, table, failed_members="drop")
    assert result.innovation[0] == pytest.approx(16 - values[1:, 2, 3].mean())


def test_the_command_refuses_with_2_and_changes_no_file(tmp_path):
    paths = written(tmp_path, ensemble(t=np.where(np.arange(K)[:, None, None] == 2, np.nan, T)))
    station().to_csv(tmp_path / "obs.csv", index=False)
    before = contents(tmp_path)
    done = assimd("analyse", "--local", *paths, "obs.csv", "--in-place", cwd=tmp_path)
    assert done.returncode == 2 and "mem2.nc" in done.stderr and contents(tmp_path) == before


def test_a_member_without_values_in_obs_ensemble_is_refused():
    observed = np.where(np.arange(K) == 4, np.nan, T[:, 2, 3])[:, None]
    assert refusal(ensemble(), [286], obs_std=1, obs_ensemble=observed)[0] == "members_failed"


def test_sound_members_may_be_dry_patchy_or_at_rest():
    rain = np.maximum(noise(1), 0) * np.array([0, 0, 1e-6, 1e-6, 1e-6, 1e-6, 1, 50])[:, None, None]
    is_clear = np.random.default_rng(0).random(T.shape) < np.linspace(0.1, 0.7, K)[:, None, None]
    top = np.where(is_clear, np.nan, 5000 + 100 * noise(3))  # of clouds
    wind = np.arange(K)[:, None, None] * (1 + noise(4)[0] / 10)
    tracer = np.array([1, 2, 3, 4, 5, 6, 7, 900])[:, None, None] * (1 + noise(5)[0] / 100)
    ice = (0.9 + noise(6) / 100) * (np.arange(K) > 0)[:, None, None]
    others = {"rain": rain, "top": top, "wind": wind, "tracer": tracer}
    others["ice"] = ice, {"standard_name": "sea_ice_area_fraction"}
    result = dalib.analyse(ensemble(t=T, **others), station(), method="etkf")
    assert_allclose(result.analysis_mean.t, RIGHT)
    dalib.analyse(ensemble(rain=rain), station(1, variable="rain"))


def by_member(*factors):
    return np.reshape(factors, (-1, 1, 1))


PATTERN = noise(7)[0] - noise(7)[0].mean()
RANKS = np.arange(PATTERN.size).reshape(PATTERN.shape)
SOUND = {
    "drag": by_member(1, 1.01, 2.5) * (1 + PATTERN / 100),
    "flux": by_member(1, 1.5, 400) * PATTERN,
    "aice": by_member(0.9, 0, 0.91, 0.9) + by_member(1, 0, 1, 2) * PATTERN / 100,
    "top": np.where(by_member(0, 5, 6, 7, 25) > RANKS, np.nan, 5000 + 100 * noise(3)[:5]),
    "steps": by_member(-1.0, 0, 1) + 0 * PATTERN,
    "at_rest": by_member(0.0, 10, 11) + 0 * PATTERN,
    "whole": by_member(1.0, 3) + RANKS,
}


@pytest.mark.parametrize("name", SOUND)
def test_a_few_sound_members_may_differ_widely(name):
    values = SOUND[name]
    y = values[:, 5, 3].mean() + 0.1
    result = dalib.analyse(
        ensemble(**{name: values}), station(y, variable=name, row=5), method="etkf"
    )
    assert_allclose(result.analysis_mean[name], kalman_mean(values, values[:, 5, 3], y))


def test_one_of_three_members_in_other_units_has_failed():
    values = T[:3] - by_member(0, 273.15, 0)
    assert refusal(ensemble(t=(values, {"units": "K"})), station())[0] == "members_failed"


def test_a_radius_in_km_needs_to_know_degrees_from_radians():
    request = {"obs_std": 1, "obs_index": [17], "localization": {"radius": 60}}
    degrees = ensemble()
    radians = degrees.assign_coords({key: np.radians(degrees[key].values) for key in GRID})
    code, detail = refusal(radians, [286], **request)
    assert code == "coordinate_units" and "attributes" in detail
    stated = {key: {"units": "radians"} for key in GRID}
    right = dalib.analyse(degrees, [286], **request).analysis.t
    assert_allclose(dalib.analyse(radians, [286], **request, attributes=stated).analysis.t, right)

    dalib.analyse(radians, [286], obs_std=1, obs_index=[17])
    dalib.analyse(
        degrees.assign_coords(lat=np.arange(6) / 4, lon=np.arange(7) / 4), [286], **request
    )
    sevenths = degrees.assign_coords(lat=np.arange(6) / 7, lon=np.arange(7) / 7)
    dalib.analyse(sevenths, station().assign(lat=0.3, lon=0.3), localization={"radius": 60})


@pytest.mark.parametrize("way", ["twice", "copy", "link", "one file"])
def test_a_repeated_member_is_refused(tmp_path, way):
    paths, again = written(tmp_path, ensemble()), tmp_path / "again.nc"
    if way == "link":
        again.symlink_to(paths[2])
    else:
        shutil.copyfile(paths[2], again)
    members = [*paths, paths[2] if way == "twice" else again]
    names = "'mem2.nc' (file 3 of 9)" if way == "twice" else "'mem2.nc' and 'again.nc'"
    if way == "one file":
        members, names = ensemble(t=T[[*range(K), 2]]), "index 2 of 'member' and"
    code, detail = refusal(members, station())
    assert code == "members_repeated" and names in detail
    dalib.analyse(members, station(), method="bootstrap_pf")


def test_members_that_are_all_alike_need_something_to_spread_them(tmp_path):
    paths = written(tmp_path, ensemble(t=T[[0] * K], step=np.arange(K, dtype=float)))
    code, detail = refusal(paths, station())
    assert code == "members_repeated" and "All members" in detail
    assert dalib.analyse(paths, station(), inflation={"additive": 1}).analysis_spread.min() > 0
    for members in (paths, paths[:1]):
        result = dalib.analyse(
            members, station(), method={"name": "3dvar", "B": 1}, variables=["t"]
        )
        assert result.analysis_mean[2, 3] == pytest.approx((T[0, 2, 3] + 286) / 2)


def test_members_that_differ_in_one_value_or_in_another_variable_are_not_repeated():
    values = 285 + noise(shape=(60, 70))
    values[1] = values[0]
    dalib.analyse(ensemble(t=values, u=noise(1, (60, 70))), station(), variables=["t"])
    values[1, -1, -2] += 0.01
    dalib.analyse(ensemble(t=values), station())


def test_plain_arrays_are_computed_as_asked():
    values = T[[*range(K), 2]]
    values[:, 0, 0] = -999
    result = dalib.analyse(values, [286], obs_std=1, obs_index=[17])
    assert_allclose(result.analysis_mean, kalman_mean(values, values[:, 2, 3]))
    assert "limits" not in result.diagnostics
