"""The default checks on observations' values, flags, errors and repeats."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.checks import (
    PRESSURE,
    REGION,
    SCREEN,
    analysed_mean,
    kalman_mean,
    refusal,
    stations,
)
from tests.support.feeds import uniform

GOOD = np.linspace(284.5, 287.3, 15)
OFF = {
    "qc": {"outlier_threshold": None},
    "time_window": None,
    "bounds": None,
    "table": {"skip_checks": ["flags", "level", "station_height", "duplicates", "fills"]},
}


def test_a_mistyped_value_is_rejected_with_its_numbers(tmp_path):
    SCREEN.to_netcdf(tmp_path / "members.nc")
    table = stations([*GOOD, 28.51])
    result = dalib.analyse(SCREEN, table)
    assert result.obs_status.tolist() == [0] * 15 + [2] and analysed_mean(result) == kalman_mean(
        GOOD
    )
    assert result.provenance["options"]["qc"]["outlier_threshold"] == 10
    dalib.analyse(tmp_path / "members.nc", table, out=tmp_path / "feedback.csv")
    reason = pd.read_csv(tmp_path / "feedback.csv").reason.iloc[-1]
    assert reason == "Its innovation, -256.5, is over 10 times the expected 1.414."


def test_null_switches_the_test_off_and_other_options_of_qc_do_not():
    table = stations([*GOOD, 28.51])
    result = dalib.analyse(SCREEN, table, qc={"outlier_threshold": None})
    assert analysed_mean(result) == kalman_mean(table.value)
    assert dalib.analyse(SCREEN, table, qc={"thinning": {"distance": 1}}).obs_status[-1] == 2


def test_plain_arrays_are_computed_as_asked():
    values = [-999.0, 12.4, 12.4]
    result = dalib.analyse([[284.0], [285], [286]], values, obs_index=[0, 0, 0], obs_std=1)
    assert not result.obs_status.any() and result.analysis_mean[0] == kalman_mean(values)
    assert dalib.analyse([[284.0], [286]], [np.nan], obs_std=1).analysis_mean == 285


@pytest.mark.parametrize("fill", [-999, -9999, 9999, 9.96921e36, -99.9, 999.9, -32768, 1e30])
@pytest.mark.parametrize("units", ["K", "degC"])
@pytest.mark.parametrize("options", [{}, {"qc": {"superobs": {"distance": 1}}}], ids=["", "merged"])
def test_a_usual_fill_is_missing_even_in_most_rows(fill, units, options):
    good = GOOD[:3] - 273.15 * (units == "degC")
    table = stations([*good, *[fill] * 5], f"value ({units})", evaluate_only=[0] * 7 + [1])
    result = dalib.analyse(SCREEN, table, **options)
    assert result.obs_status.tolist() == [0] * 3 + [1] * 5
    assert analysed_mean(result) == kalman_mean(GOOD[:3])


def test_a_value_that_only_looks_like_a_fill_is_used():
    table = stations([99999.0, 100020], error_std=100)
    assert analysed_mean(dalib.analyse(PRESSURE, table)) == kalman_mean(table.value, 100, 1e5, 100)
    in_hpa = stations([999.9, 999.0], "value (hPa)")
    assert not dalib.analyse(PRESSURE, in_hpa).obs_status.any()


@pytest.mark.parametrize("fill", [-999, 9999])
def test_rows_that_are_fills_throughout_are_missing_and_not_too_many_bad_ones(fill):
    table = stations([*GOOD[:3], *[fill] * 9], error_std=[1] * 3 + [fill] * 9)
    table.loc[8:, ["lat", "lon"]] = fill
    assert dalib.analyse(SCREEN, table).obs_status.tolist() == [0] * 3 + [1] * 9


def test_a_fill_under_lognormal_errors_is_missing():
    table = stations([286, -999], error_std=0.01)
    assert dalib.analyse(SCREEN, table, obs_error="lognormal").obs_status.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("background", "header", "value", "likely"),
    [
        (SCREEN, "value", 12.4, "in degC and the background in K"),
        (SCREEN, "value", 54.3, "in degF and the background in K"),
        (PRESSURE, "value", 1001.5, "in hPa and the background in Pa"),
        (uniform(REGION, t2m=(285,)), "value (degC)", 12.4, "in degC and the background in K"),
        (uniform(REGION, t2m=(12,)), "value", 285.5, "in K and the background in degC"),
        (uniform(REGION, sp=(1013,)), "value (Pa)", 101350, "in Pa and the background in hPa"),
        (SCREEN, "value", 500, "whether the filter has diverged"),
    ],
)
@pytest.mark.parametrize("qc", [{}, {"outlier_threshold": 4}, {"thinning": {"distance": 1}}])
def test_values_in_other_units_are_refused_with_the_likely_ones(
    background, header, value, likely, qc
):
    table = stations(value + np.arange(5) / 100, header)
    assert likely in refusal("mostly_rejected", background, table, qc=qc)


def test_each_variable_is_judged_alone_and_half_may_go():
    background = uniform(REGION, t2m=(285, "K"), d2m=(280, "K"))
    table = stations([*GOOD, 7.1, 7.2, 280], variable=["t2m"] * 15 + ["d2m"] * 3)
    assert "2 of 3 observations of 'd2m'" in refusal("mostly_rejected", background, table)
    assert dalib.analyse(background, table.drop(15)).obs_status.tolist() == [0] * 15 + [2, 0]


def test_a_tight_threshold_of_ones_own_may_reject_most():
    result = dalib.analyse(SCREEN, stations([285.1, 288, 289]), qc={"outlier_threshold": 1})
    assert result.obs_status.tolist() == [0, 2, 2]


@pytest.mark.parametrize("error", [{"obs_std": 1}, {"R": 1}, {"table": {"errors": {"sp": 1}}}])
def test_an_error_that_could_be_in_either_units_is_refused(error):
    message = refusal("error_units", PRESSURE, stations([1002], "value (hPa)"), **error)
    assert "'1 hPa'" in message


@pytest.mark.parametrize(
    "error",
    [
        {"obs_std": "1 hPa"},
        {"obs_std": "100Pa"},
        {"obs_std": [1], "obs_std_units": "mb"},
        {"table": {"errors": {"sp": "0.1 kPa"}}},
        {"table": {"errors": {"sp": 100}}},
    ],
)
def test_an_error_may_state_its_units(error):
    result = dalib.analyse(PRESSURE, stations([1002], "value (hPa)", error_std=None), **error)
    assert analysed_mean(result) == pytest.approx(100_100)


def test_an_error_with_units_beside_arrays_of_observations():
    result = dalib.analyse(PRESSURE, [100_200], obs_index=[0], obs_std="1 hPa")
    assert analysed_mean(result) == pytest.approx(100_100)
    with pytest.raises(dalib.InputError, match="applies only to a request with"):
        dalib.analyse([[0.0], [1]], [1], obs_std="1 hPa")


@pytest.mark.parametrize("text", ["1 K", "hPa", "-1 hPa", "1,5 hPa", "0 Pa"])
def test_an_error_that_is_no_pressure_is_refused(text):
    with pytest.raises(dalib.InputError, match="obs_std is"):
        dalib.analyse(PRESSURE, stations([1002], "value (hPa)"), obs_std=text)


def test_a_number_serves_where_only_the_zero_differs():
    result = dalib.analyse(SCREEN, stations([13.85], "value (degC)"), obs_std=1)
    assert analysed_mean(result) == pytest.approx(286)


@pytest.mark.parametrize("own", [[0.1, 0.2], [0.1, np.nan]])
def test_obs_std_counts_before_the_tables_errors(own):
    table = stations([286, 287], error_std=own)
    assert analysed_mean(dalib.analyse(SCREEN, table, obs_std=2)) == kalman_mean([286, 287], 2)


def test_errors_by_variable_count_before_obs_std():
    background = uniform(REGION, t2m=(285, "K"), d2m=(285, "K"))
    table = stations([286, 287], variable=["t2m", "d2m"])
    result = dalib.analyse(background, table, obs_std=2, table={"errors": {"d2m": 3}})
    assert float(result.analysis.t2m.mean()) == kalman_mean([286, 287], np.array([2, 3]))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"error_std": 0.2}, {}),
        ({"error_std": None, "error_std (%)": 20}, {}),
        ({"error_std": None, "error_variance": 0.04}, {}),
        ({"error_std": None}, {"obs_std": 0.2}),
        ({"error_std": None}, {"table": {"errors": {"snow": "20 %"}}}),
    ],
)
def test_lognormal_errors_have_no_units(columns, options):
    snow = uniform(REGION, spread=0.1, snow=(0.5, "m"))
    table = stations([60.0], "value (cm)", **columns)
    result = dalib.analyse(snow, table, obs_error="lognormal", **options)
    plain = dalib.analyse([[0.4], [0.5], [0.6]], [0.6], obs_std=0.2, obs_error="lognormal")
    assert analysed_mean(result) == pytest.approx(plain.analysis_mean[0])


def test_a_row_or_a_file_twice_counts_once():
    table = stations([287.0, 286.0])
    for twice in (pd.concat([table, table]), [table, table]):
        result = dalib.analyse(SCREEN, twice)
        assert result.obs_status.tolist() == [0, 0, 7, 7]
        assert analysed_mean(result) == kalman_mean([287, 286])
    kept = dalib.analyse(SCREEN, [table, table], table={"skip_checks": ["duplicates"]})
    assert analysed_mean(kept) == kalman_mean([287, 286] * 2)


@pytest.mark.parametrize("digits", [0, 1, 6])
def test_one_report_in_two_feeds_counts_once_and_the_more_accurate_is_kept(digits):
    globe = uniform(t2m=(285, "K"))
    in_kelvin = stations(GOOD, "value (K)", lon=-10.1 - np.arange(15), time="2024-03-01T12:00")
    fahrenheit = np.round((GOOD - 273.15) * 1.8 + 32, digits)
    other = stations(fahrenheit, "value (degF)", lon=np.float32(349.9 - np.arange(15)), error_std=3)
    result = dalib.analyse(globe, [other, in_kelvin])
    assert result.obs_status.tolist() == [7] * 15 + [0] * 15
    assert analysed_mean(result) == kalman_mean(GOOD)


@pytest.mark.parametrize(
    "differing",
    [
        {"value": [286, 286.001]},
        {"time": ["2024-03-01T12:00", "2024-03-01T12:10"]},
        {"lon": [101, 101.001]},
    ],
)
def test_rows_that_differ_in_anything_are_both_used(differing):
    table = stations([286, 286], lat=41, lon=101).assign(**differing)
    assert not dalib.analyse(SCREEN, table).obs_status.any()


def test_two_instruments_at_one_place_in_two_files_are_both_used():
    assert not dalib.analyse(SCREEN, [stations(GOOD), stations(GOOD + 0.2)]).obs_status.any()


@pytest.mark.parametrize("flags", [[0, 4], ["good", "bad"], [1, 1], ["V", "X"]])
def test_flags_whose_meaning_is_not_known_are_refused(flags):
    assert "table.max_qc" in refusal("qc_not_applied", SCREEN, stations([286, 290], qc=flags))


@pytest.mark.parametrize(
    ("flags", "limit", "status"),
    [
        ([0, 0], {}, [0, 0]),
        (["Good", ""], {}, [0, 0]),
        ([1, 4], {"max_qc": 3}, [0, 4]),
        ([5, 2], {"min_qc": 4}, [0, 4]),
        ([1, 0], {"min_qc": 1, "max_qc": 2}, [0, 4]),
        (["good", "BAD"], {"max_qc": 0}, [0, 4]),
        (["0", "hm"], {"max_qc": 0}, [0, 8]),
    ],
)
def test_flags_are_read_as_the_request_says(flags, limit, status):
    result = dalib.analyse(SCREEN, stations([286, 290], qc=flags), table=limit)
    assert result.obs_status.tolist() == status
    assert analysed_mean(result) == kalman_mean([286, 290][: status.count(0)])


@pytest.mark.parametrize(
    ("background", "table", "cause"),
    [
        (SCREEN, stations(GOOD).rename(columns={"lat": "lon", "lon": "lat"}), "swapped"),
        (SCREEN, stations(GOOD, lon=45), "swapped"),
        (SCREEN, stations([]), "no rows"),
        (SCREEN.where(False), stations(GOOD), "background is missing"),
        (SCREEN, stations(GOOD, evaluate_only=1), "only compared"),
        (SCREEN, stations([np.nan, -999]), "missing"),
    ],
)
def test_a_request_in_which_nothing_would_be_used_is_refused(background, table, cause):
    assert cause in refusal("no_observations", background, table)


def test_an_empty_table_beside_another_is_no_fault():
    assert analysed_mean(dalib.analyse(SCREEN, [stations([]), stations(GOOD)])) == kalman_mean(GOOD)


def test_a_frame_with_a_second_row_of_headers_has_its_units():
    table = stations([13.85])
    table.columns = pd.MultiIndex.from_arrays([table.columns, ["deg", "deg", "degC", "degC"]])
    assert analysed_mean(dalib.analyse(SCREEN, table)) == pytest.approx(286)


def test_a_data_array_is_checked_as_a_file_is():
    members = SCREEN.t2m.rename(member="k")
    result = dalib.analyse(members, [286, 287, 28.5], obs_index=[0, 1, 2], obs_std=1)
    assert result.obs_status.tolist() == [0, 0, 2] and result.analysis.dims == members.dims
    assert float(result.analysis.mean()) == kalman_mean([286, 287])


def test_a_radius_on_a_data_array_is_in_km():
    request = {"obs_index": [4], "obs_std": 1, "localization": {"radius": 500}}
    last = SCREEN.t2m.transpose(..., "member")
    for members, axis in ((SCREEN.t2m, {}), (last, {"member_axis": -1})):
        increment = dalib.analyse(members, [287], **request, **axis).increment
        assert_array_equal(increment != 0, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])  # 393 km, and 556


def test_the_era5_sample_is_analysed_as_with_the_checks_off(data):
    request = {
        "background": data / "era5_background.nc",
        "localization": {"radius": 900},
        "seed": 1,
    }
    (table,) = data.glob("era5_*.csv")
    checked, unchecked = (dalib.analyse(**request, observations=table, **o) for o in ({}, OFF))
    assert checked.diagnostics["n_obs_used"] == checked.diagnostics["n_obs"] > 100
    assert_array_equal(checked.analysis, unchecked.analysis)


@pytest.mark.ci
def test_none_of_a_million_calibrated_observations_is_rejected():
    rng, count = np.random.default_rng(0), 1_000_000
    axes = {"lat": np.arange(-50.0, 50), "lon": np.arange(100.0)}
    background = uniform(axes, t2m=(285, "K")).isel(member=[0] * 10)
    states = 285 + rng.standard_normal((11, 100, 100))
    background["t2m"].values = states[1:]
    lat, lon = rng.integers(100, size=(2, count))
    std = rng.uniform(0.5, 2, count)
    value = states[0, lat, lon] + std * rng.standard_normal(count)
    seconds = rng.integers(-3 * 3600 + 1, 3 * 3600, count, endpoint=True)
    time = background.time.values + seconds.astype("m8[s]")
    table = {"lat": lat - 50.0, "lon": lon, "time": time, "value": value, "error_std": std}
    result = dalib.analyse(background, pd.DataFrame(table), localization={"radius": 50})
    assert not result.obs_status.any()
    assert_allclose(result.analysis_mean.t2m, states[0], atol=0.6)


def test_misstated_units_are_refused_with_the_values_as_they_came():
    message = refusal("mostly_rejected", SCREEN, stations([286, 287], "value (degC)"))
    assert "about 286.5" in message and "if they were in K and" in message


@pytest.mark.parametrize(
    ("observations", "where"), [(stations([100_200]), {}), ([100_200], {"obs_index": [0]})]
)
def test_an_errors_units_need_something_to_be_converted_to(observations, where):
    unstated = uniform(REGION, spread=100, sp=(1e5,))
    with pytest.raises(dalib.InputError, match="Nothing states the units of 'sp'"):
        dalib.analyse(unstated, observations, obs_std="1 hPa", **where)


def test_obs_std_may_be_for_a_variable_that_this_cycle_lacks():
    background = uniform(REGION, t2m=(285, "K"), d2m=(280, "K"))
    table = stations([286], variable="t2m")
    result = dalib.analyse(background, table, obs_std=2, table={"errors": {"t2m": 3}})
    assert float(result.analysis.t2m.mean()) == kalman_mean([286], 3)


def test_longitudes_0_and_360_are_one_place():
    table = stations([286, 286], lat=0, lon=[0, 360])
    assert dalib.analyse(uniform(t2m=(285, "K")), table).obs_status.tolist() == [0, 7]


@pytest.mark.parametrize("header", ["flag", "Quality", "quality_flag", "value_qc", "QC code"])
def test_flags_are_found_under_their_usual_names(header):
    table = stations([286, 290], **{header: ["good", "bad"]})
    refusal("qc_not_applied", SCREEN, table)
    assert analysed_mean(dalib.analyse(SCREEN, table, table={"max_qc": 0})) == kalman_mean([286])


def test_flags_may_be_true_and_false():
    table = stations([286, 290], qc=[True, False])
    assert analysed_mean(dalib.analyse(SCREEN, table, table={"min_qc": 1})) == kalman_mean([286])


def test_units_are_named_only_if_they_explain_the_misfit():
    far = refusal("mostly_rejected", PRESSURE, stations([1013.5], error_std=1))
    assert "in hPa and the background in Pa" in far
    gale = refusal("mostly_rejected", uniform(REGION, wind=(5, "m/s")), stations([50]))
    assert "would fit" not in gale


def test_repeats_are_found_among_stations_above_each_other():
    table = stations([286] * 4, lat=41, lon=101, elevation=[0, 200, 0, 200])
    background = SCREEN.assign(orog=(("lat", "lon"), np.full((3, 3), 100.0), {"units": "m"}))
    assert dalib.analyse(background, table).obs_status.tolist() == [0, 0, 7, 7]


def test_a_netcdf_that_is_a_whole_request_takes_nulls_and_an_error_as_text(tmp_path):
    arrays = {"background": (("k", "n"), [[-1.0], [0], [1]]), "observations": ("p", [5.0])}
    xr.Dataset(arrays, attrs={"spec": '{"obs_std": "2", "R": null}'}).to_netcdf(tmp_path / "r.nc")
    assert dalib.analyse(None, data=tmp_path / "r.nc").analysis_mean == pytest.approx([1])
