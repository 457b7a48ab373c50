"""What the CF conventions say of observations beside their values: flags, and stations' heights."""

import numpy as np
import pytest
import xarray as xr

from dalib.formats.tables.flags import says_bad
from tests.support.feeds import rows_of, statuses


def stations(attrs=None, **variables):
    place = ("obs", [0.0, 10, 20, 30])
    t = ("obs", [281.0] * 4, {"units": "K"} | (attrs or {}))
    return xr.Dataset({"lat": place, "lon": place, "t": t} | variables)


@pytest.mark.parametrize(
    "meaning",
    ["spike_test_failed", "failed_range_check", "RangeCheckFailed", "probably_bad_data", "no_data",
     "not_good", "range_check_not_passed", "do_not_use", "out_of_range", "no_sensor_bad_value"],
)  # fmt: skip
def test_meanings_that_condemn(meaning):
    assert says_bad(meaning)


@pytest.mark.parametrize(
    "meaning",
    ["not_failed", "land_check_passed", "range_check_not_failed", "bad_pixel_test_passed", "day",
     "no_qc_failures", "no_bad_data", "not_evaluated", "no_qc_performed", "not_used", "good_data"],
)  # fmt: skip
def test_meanings_that_do_not(meaning):
    assert not says_bad(meaning)


BITS = {"flag_masks": [1, 2, 4], "flag_meanings": "day range_check_failed land_check_passed"}
FIELDS = {
    "flag_masks": [1, 6, 6, 6],
    "flag_values": [1, 2, 4, 6],
    "flag_meanings": "day test_failed test_passed not_tested",
}


@pytest.mark.parametrize(
    ("attrs", "flags", "right"),
    [
        (BITS, [0, 2, 5, 7], [0, 8, 0, 8]),
        (BITS | {"_FillValue": -1}, [-1, 3, 1, 4], [0, 8, 0, 0]),
        ({"flag_masks": [1, 6], "flag_meanings": "day a_test_failed"}, [1, 2, 4, 0], [0, 8, 8, 0]),
        (
            {"flag_masks": np.int8(-128), "flag_meanings": "rejected"},
            [1, -127, 0, 64],
            [0, 8, 0, 0],
        ),
        (FIELDS, [2, 3, 5, 6], [8, 8, 0, 0]),
        ({"flag_values": [2, 3], "flag_meanings": "good questionable"}, [2, 3, 2, 2], [0, 8, 0, 0]),
    ],
)
def test_bit_flags(run, attrs, flags, right):
    table = stations({"ancillary_variables": "tested"}, tested=("obs", np.int8(flags), attrs))
    assert statuses(run(table, obs_std=1)) == right


@pytest.mark.parametrize(
    ("name", "applies"), [("quality_flags", True), ("t_qc_flags", True), ("wind_flags", False)]
)
def test_flags_that_no_variable_lists_apply_by_their_name(run, name, applies):
    table = stations(**{name: ("obs", [0, 2, 0, 0], BITS)})
    assert statuses(run(table, obs_std=1)) == [0, 8 * applies, 0, 0]


def test_another_variables_flags_do_not_apply(run):
    wind = ("obs", [1.0] * 4, {"ancillary_variables": "flags"})
    assert (
        statuses(run(stations(wind=wind, flags=("obs", [0, 2, 0, 0], BITS)), obs_std=1)) == [0] * 4
    )


@pytest.mark.parametrize(
    ("name", "attrs", "feature", "is_height"),
    [
        ("h", {"standard_name": "surface_altitude", "units": "m"}, "point", True),
        ("elevation", {"units": "ft"}, "", True),
        ("alt", {"units": "m"}, "", True),
        ("z", {"standard_name": "altitude", "units": "m", "axis": "Z"}, "timeSeries", True),
        ("alt", {"standard_name": "height", "units": "m", "axis": "Z"}, "timeSeries", False),
        ("altitude", {"units": "m"}, "trajectory", False),
        ("elevation", {"units": "degree"}, "", False),
        ("elevation", {"standard_name": "sea_surface_height", "units": "m"}, "", False),
    ],
)
def test_a_stations_height_is_told_from_other_heights(tmp_path, name, attrs, feature, is_height):
    table = stations(**{name: ("obs", [5.0, 6, 7, 8], attrs)}).assign_attrs(featureType=feature)
    table.to_netcdf(tmp_path / "a.nc")
    rows = rows_of(tmp_path / "a.nc").query("variable == 't'")
    assert rows.station_height.dropna().tolist() == [5, 6, 7, 8] * is_height
    assert set(rows.height_units) == {attrs["units"] * is_height}
