"""The default checks on where and when observations were made."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dalib
from tests.support.cases import warning_codes
from tests.support.checks import (
    PRESSURE,
    REGION,
    SCREEN,
    analysed_mean,
    kalman_mean,
    refusal,
    stations,
)
from tests.support.feeds import NOW, uniform

HERE = {"lat": 45.0, "lon": 105.0}
TIMELESS = SCREEN.drop_vars("time")


def at_hours(hours, **columns):
    times = NOW + pd.to_timedelta(hours, "h")
    return stations(286 + np.arange(len(times)) / 100, time=times, **columns)


def with_ground(background, altitude, name="orog", **attrs):
    ground = np.full((3, 3), float(altitude))
    return background.assign({name: (("lat", "lon"), ground, attrs or {"units": "m"})})


def test_three_hours_either_way_count():
    table = at_hours([-24, -3, -2.9, 0, 1, 3, 3.1])
    result = dalib.analyse(SCREEN, table)
    assert result.obs_status.tolist() == [6, 6, 0, 0, 0, 0, 6]
    assert analysed_mean(result) == kalman_mean(table.value[2:6])
    assert result.provenance["options"]["time_window"] == [3, 3]
    assert not dalib.analyse(SCREEN, table, time_window=None).obs_status.any()


@pytest.mark.parametrize(
    ("hours", "span"),
    [
        ([-24, -24], "2024-02-29T12:00"),
        (np.arange(-12, 12), "2024-03-01T00:00 to 2024-03-01T23:00"),
    ],
)
def test_another_day_or_a_whole_one_is_refused_with_its_span(hours, span):
    message = refusal("mostly_rejected", SCREEN, at_hours(hours))
    assert span in message and "time_window" in message


def test_a_window_of_ones_own_may_leave_few():
    result = dalib.analyse(SCREEN, at_hours(np.arange(-12, 12)), time_window=[0, 1])
    assert np.flatnonzero(result.obs_status == 0).tolist() == [12, 13]


def test_late_and_gross_observations_count_together():
    table = at_hours([0] * 6 + [9] * 4)
    table.loc[:1, "value"] = 12
    refusal("mostly_rejected", SCREEN, table)


@pytest.mark.parametrize("window", [{}, {"time_window": [3, 3]}, {"time_window": [6, 0]}])
def test_each_report_belongs_to_one_cycle(window):
    table, uses = at_hours(np.arange(-3, 4)), 0
    for hours in (-6, 0, 6):
        cycle = SCREEN.assign_coords(time=NOW + np.timedelta64(hours, "h"))
        result = dalib.analyse(cycle, table, **window, allow=["mostly_rejected", "no_observations"])
        uses += result.obs_status == 0
    assert uses.tolist() == [1] * 7


def test_a_table_with_no_times_is_of_the_analysis_time():
    tables = [stations([287.0], lat=44), stations([287.0], lat=43, time=""), at_hours([0, 1, 9])]
    assert dalib.analyse(SCREEN, tables).obs_status.tolist() == [0, 0, 0, 0, 6]


def test_times_that_cannot_be_read_are_not_passed_over():
    table = stations([286] * 4, time=["2024-03-01T12:00"] * 3 + ["noonish"])
    assert dalib.analyse(SCREEN, table).obs_status.tolist() == [0, 0, 0, 8]
    unclear = stations([286], time="01/03/2024 12:00")
    assert "date_order" in refusal("times_not_checked", SCREEN, unclear)
    assert dalib.analyse(SCREEN, unclear, table={"date_order": "dmy"}).obs_status == 0


def test_a_stations_whole_day_needs_an_analysis_time():
    day = at_hours(np.arange(-12, 12), **HERE)
    assert "analysis_time" in refusal("times_not_checked", TIMELESS, day)
    result = dalib.analyse(TIMELESS, day, analysis_time="2024-03-01T12", time_window=[1, 0])
    assert analysed_mean(result) == kalman_mean([286.12])
    floats = dalib.analyse(TIMELESS, at_hours(np.arange(-12, 12)))
    assert "no_analysis_time" in warning_codes(floats.diagnostics) and not floats.obs_status.any()


def test_members_of_another_time_than_the_analysis_are_refused():
    message = refusal(
        "background_time_differs", SCREEN, at_hours([6]), analysis_time="2024-03-01T18"
    )
    assert "2024-03-01T12:00" in message and "2024-03-01T18:00" in message


SST = uniform(REGION, sst=(285, "K"))
AT_2_M = SCREEN.assign_coords(height=((), 2.0, {"units": "m", "standard_name": "height"}))
NAMED = uniform(REGION, water=(285, "K", "sea_surface_temperature"))


@pytest.mark.parametrize(
    ("background", "levels"),
    [
        (SCREEN, {"pressure (hPa)": [1000, 975, 500]}),
        (SCREEN, {"pressure": [100000, 85000, 50000]}),
        (SCREEN, {"height (m)": [2, 300, 5000]}),
        (SCREEN, {"altitude (m)": [120, 300, 5000]}),
        (with_ground(SCREEN, 100), {"altitude (m)": [100, 700, 5000]}),
        (with_ground(SCREEN, 100), {"altitude (m)": [110, 300, 400], "elevation": 100}),
        (with_ground(SCREEN, 1600), {"pressure (hPa)": [835, 700, 500]}),
        (AT_2_M, {"pressure (hPa)": [1000, 850, 500]}),
        (SST, {"depth": [1, 100, 1000]}),
        (SST, {"pressure (dbar)": [1, 100, 1000]}),
        (SST, {"altitude": [-1, -100, -1000]}),
        (NAMED, {"depth": [1, 100, 1000], "variable": "sea_surface_temperature"}),
    ],
)
def test_of_a_sounding_or_profile_only_the_surface_is_compared_with_the_surface(background, levels):
    result = dalib.analyse(background, stations([286, 283, 280], **HERE, **levels))
    assert result.obs_status.tolist() == [0, 3, 3] and analysed_mean(result) == kalman_mean([286])


def test_a_variable_of_one_unstated_level_takes_observations_of_one_level():
    t850 = uniform(REGION, t850=(285, "K", "air_temperature"))
    assert not dalib.analyse(t850, stations([286, 287], **{"pressure (hPa)": 850})).obs_status.any()
    refusal("level_ignored", t850, stations([286, 283], **{"pressure (hPa)": [850, 700]}))


def column(name, **attrs):
    """290 K at the ground, and 6.5 K less for each km above it."""
    levels = np.array([0.0, 1000, 2000])
    flat = uniform({name: (name, levels, {"units": "m"} | attrs)} | REGION, t=(290, "K"))
    return flat.assign(
        t=(flat.t - xr.DataArray(0.0065 * levels, dims=name)).assign_attrs(units="K")
    )


@pytest.mark.parametrize(
    "background", [column("height"), column("z", long_name="height above ground")]
)
def test_an_altitude_on_an_axis_of_heights_is_converted_or_refused(background):
    table = stations([287.0], altitude=1500)
    result = dalib.analyse(with_ground(background, 1000), table)
    assert result.innovation == pytest.approx(287 - (290 - 3.25))
    assert "how high its ground is" in refusal("vertical_assumed", background, table)


def test_an_axis_that_could_be_either_is_refused_over_terrain():
    refusal("vertical_assumed", with_ground(column("z"), 1000), stations([287.0], altitude=1500))


def test_levels_with_no_units_must_be_the_models_own():
    depths = xr.DataArray([5.0, 50, 500], dims="k") + 0 * SST.sst.isel(member=0, drop=True)
    ocean = uniform({"k": [1, 2, 3]} | REGION, t=(285, "K"))
    ocean["depth"] = depths.assign_attrs(units="m", standard_name="depth")
    assert dalib.analyse(ocean, stations([286], level=2)).obs_status == 0
    refusal("model_levels", ocean, stations([286, 286], level=[2, 50]))


GROUNDS = {
    "by name": with_ground(SCREEN, 800),
    "by standard name": with_ground(SCREEN, 0.8, "h", units="km", standard_name="surface_altitude"),
    "geopotential": with_ground(SCREEN, 7845.32, "z", units="m2 s-2", standard_name="geopotential"),
    "at 2 m": with_ground(AT_2_M, 800),
}


@pytest.mark.parametrize("ground", GROUNDS)
@pytest.mark.parametrize(
    ("header", "per_metre"),
    [("elevation", 1), ("Station Elevation (ft)", 1 / 0.3048), ("altitude", 1)],
)
def test_a_station_is_compared_at_its_own_height_within_500_m(ground, header, per_metre):
    heights = np.array([500, 800, 1200, 250, 1400]) * per_metre
    table = stations([286.95, 285, 282.4, 288, 281], **{header: heights})
    result = dalib.analyse(GROUNDS[ground], table, variables=["t2m"])
    assert result.obs_status.tolist() == [0, 0, 0, 9, 9]
    assert result.innovation[:3] == pytest.approx([0, 0, 0], abs=1e-6)
    assert analysed_mean(result) == pytest.approx(285)


def test_the_feedback_keeps_the_observed_value_and_moves_the_background(tmp_path):
    GROUNDS["by name"].to_netcdf(tmp_path / "members.nc")
    table = stations([287, 288], elevation=[500, 100])
    dalib.analyse(tmp_path / "members.nc", table, out=tmp_path / "feedback.csv")
    feedback = pd.read_csv(tmp_path / "feedback.csv")
    assert (feedback.observed[0], feedback.background[0]) == pytest.approx((287, 286.95))
    assert "-700 m" in feedback.reason[1]


@pytest.mark.parametrize("screen", [None, 260, 305])
def test_a_stations_pressure_is_moved_hydrostatically(screen):
    background = with_ground(PRESSURE, 100)
    if screen:
        background = with_ground(
            background, screen, "tas", units="K", standard_name="air_temperature"
        )
    pressure, steps = 1e5, np.linspace(0, 40, 4001)
    for down in steps[1:]:  # dp = rho g dz
        pressure *= 1 + 9.80665 * 0.01 / (287.05 * ((screen or 287.5) + 0.0065 * down))
    result = dalib.analyse(background, stations([pressure], elevation=60, error_std=50))
    assert abs(result.innovation[0]) < 0.1 and 440 < pressure - 1e5 < 530


def test_heights_play_no_part_at_sea_level_or_where_the_ground_is_not_known():
    reduced = with_ground(uniform(REGION, spread=100, msl=(1e5, "Pa")), 100)
    assert dalib.analyse(reduced, stations([1e5], elevation=1600)).innovation == 0
    result = dalib.analyse(SCREEN, stations([286], elevation=1600))
    assert result.innovation == 1 and "ground_unknown" in warning_codes(result.diagnostics)


def test_the_floor_of_the_sea_is_no_ground_for_a_ship():
    at_sea = with_ground(SCREEN, -4000, "topo")
    assert dalib.analyse(at_sea, stations([286], elevation=12)).innovation == 1


def test_an_elevation_may_be_what_is_measured():
    lake = uniform(REGION, elevation=(372, "m"))
    assert analysed_mean(dalib.analyse(lake, stations([374], "elevation"))) == pytest.approx(373)


def test_a_radius_in_metres_that_looks_like_km_is_refused():
    axes = {
        name: (
            name,
            np.arange(9) * 5e4,
            {"units": "m", "standard_name": f"projection_{name}_coordinate"},
        )
        for name in "yx"
    }
    plane, table = uniform(axes, t2m=(285, "K")), pd.DataFrame([{"x": 2e5, "y": 2e5, "value": 287}])
    refusal("radius_in_grid_units", plane, table, obs_std=1, localization={"radius": 300})
    local = {"radius": 3e5, "geometry": "cartesian"}
    assert (dalib.analyse(plane, table, obs_std=1, localization=local).increment.t2m != 0).all()


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("t850", {}),
        ("t850", {"pressure (hPa)": 850, "variable": "air_temperature"}),
        ("t", {"pressure (hPa)": 850}),
    ],
)
def test_a_sondes_station_height_plays_no_part_aloft(name, columns):
    aloft = with_ground(uniform(REGION, **{name: (275, "K", "air_temperature")}), 300)
    result = dalib.analyse(aloft, stations([276, 276], elevation=[0, 900], **columns))
    assert result.obs_status.tolist() == [0, 0] and result.innovation == pytest.approx([1, 1])


def test_a_high_stations_own_pressure_does_not_put_it_aloft():
    own = {"pressure (hPa)": [835, 1000]}
    assert not dalib.analyse(
        SCREEN, stations([286, 286], elevation=[1600, 0], **own)
    ).obs_status.any()
    reduced = uniform(REGION, spread=100, msl=(1e5, "Pa"))
    assert not dalib.analyse(reduced, stations([1e5, 1e5], **own)).obs_status.any()


@pytest.mark.parametrize(
    ("background", "levels"),
    [(SCREEN, {"level": 850}), (SST, {"z": -200}), (SST, {"pres": [1, 1000]})],
)
def test_a_level_that_may_be_far_from_the_surface_is_refused(background, levels):
    message = refusal("level_ignored", background, stations([283, 282], **levels))
    assert "lies at the surface" in message


def test_any_length_in_the_sea_is_a_depth_and_two_depths_are_no_repeat():
    profile = stations([286, 286, 280], **HERE, **{"z (m)": [-1, -5, -200]})
    assert dalib.analyse(SST, profile).obs_status.tolist() == [0, 0, 3]


@pytest.mark.parametrize(
    ("background", "columns", "status"),
    [
        (SCREEN, HERE | {"pressure (hPa)": [1005, 925, 700]}, [0, 3, 3]),
        (SCREEN, {"pressure (hPa)": [1005, 700, 300]}, [0, 3, 3]),
        (SST, {"pressure (dbar)": [1, 50, 1000]}, [0, 3, 3]),
        (SCREEN, {"pressure (hPa)": [1005, 825, 9999]}, [0, 0, 0]),
        (SCREEN, HERE | {"pressure (hPa)": [1005, 1001, "?"]}, [0, 0, 0]),
    ],
)
def test_a_wide_tables_pressure_is_a_level_in_a_sounding_and_not_at_stations(
    background, columns, status
):
    table = stations([286, 283, 280], *background.data_vars, **columns)
    assert dalib.analyse(background, table).obs_status.tolist() == status


@pytest.mark.parametrize(
    ("name", "ground", "units"),
    [("topo", 800, "m"), ("HGT_M", 800, "m"), ("elevation", 800, "m"), ("PHIS", 7845.32, "m2/s2")],
)
def test_the_ground_is_found_under_its_usual_names(name, ground, units):
    background = with_ground(SCREEN, ground, name, units=units)
    result = dalib.analyse(background, stations([286.95], elevation=500))
    assert result.innovation == pytest.approx([0], abs=1e-6)


def test_a_height_that_cannot_be_read_is_a_bad_record_where_it_is_needed():
    table = stations([286] * 3, elevation=["800", "1200 ft", "800"])
    assert dalib.analyse(GROUNDS["by name"], table).obs_status.tolist() == [0, 8, 0]
    assert not dalib.analyse(SCREEN, table).obs_status.any()
