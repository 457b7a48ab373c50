"""Times as CDO and ICON write them, and times that only a grid file has."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from dalib.formats.times import TimeAxis, texts_of
from tests.support.grids import equivalents, members


@pytest.mark.parametrize(
    ("units", "calendar", "value", "right"),
    [
        ("day as %Y%m%d.%f", "proleptic_gregorian", 19790131.75, "1979-01-31T18:00:00"),
        ("day as %Y%m%d.%f", "standard", 20240229 + 1 / 3, "2024-02-29T08:00:00"),
        ("day as %Y%m%d.%f", "360_day", 20010230.5, "2001-02-30T12:00:00"),
        ("day as %Y%m%d.%f", "proleptic_gregorian", 10101.25, "0001-01-01T06:00:00"),
        ("day as %Y%m%d", "standard", 19991231, "1999-12-31T00:00:00"),
        ("month as %Y%m.%f", "standard", 197912.5, "1979-12-16T12:00:00"),
        ("calendar_month as %Y%m.%f", "360_day", 197902, "1979-02-01T00:00:00"),
        ("year as %Y.%f", "noleap", 1980.2, "1980-03-15T00:00:00"),
    ],
)
def test_dates_that_are_numbers(units, calendar, value, right):
    axis = TimeAxis.of({"units": units, "calendar": calendar})
    assert texts_of(axis.to_hours(np.array([value, np.nan])), calendar) == [right, ""]
    assert axis.to_hours(np.array(value)) == axis.to_hours(np.array([value]))


@pytest.mark.parametrize("value", [19790230.0, 19791301.0, 0.5, 1e30])
def test_a_number_that_is_no_date_is_refused(value):
    with pytest.raises(dalib.InputError, match="no dates"):
        TimeAxis.of({"units": "day as %Y%m%d.%f"}).to_hours(np.array([value]))


def test_icons_output_is_read_between_its_times(data, tmp_path):
    paths = [tmp_path / f"m{n}.nc" for n in range(3)]
    for n, path in enumerate(paths):
        shutil.copyfile(data / "real/icon/icon_test.nc", path)
        with netCDF4.Dataset(path, "r+") as file:
            file["t2m"][:] += n - 1
    icon = xr.load_dataset(paths[1], decode_times=False).isel(cell=100, lev=2)
    place = {"lon": np.degrees(icon.clon.item()), "lat": np.degrees(icon.clat.item())}
    times = ["1979-02-28T18:00", "1979-02-07T18:00"]
    table = {"variable": "t2m", "pressure (hPa)": 500, "time": times} | place
    january, february = icon.t2m.values[:2]
    assert_allclose(
        equivalents(paths, table)[0], [february, 0.75 * january + 0.25 * february], 1e-6
    )
    with netCDF4.Dataset(paths[2], "r+") as file:
        file["time"][:] += 10000
    with pytest.raises(dalib.InputError, match=r"m2\.nc' is of 1980-01-31T18:00"):
        equivalents(paths, table)


def undated(records):
    values = 10.0 * np.arange(records)[:, None, None] + np.zeros((2, 2))
    return xr.Dataset({"t": members(values, ("time", "lat", "lon"))})


def grid_of(*hours):
    times = "time", np.array(hours, float), {"units": "hours since 2024-03-01"}
    return xr.Dataset(coords={"time": times, "lat": [0.0, 1], "lon": [10.0, 11]})


TABLE = {"lat": 0.5, "lon": 10.5, "time": "2024-03-01T09:00"}


def test_records_take_their_times_from_the_grid_file():
    assert equivalents(undated(3), TABLE, grid=grid_of(0, 6, 12))[0] == pytest.approx(15)


def test_a_grid_file_of_another_date_does_not_date_the_members():
    for background in (undated(1), undated(1).isel(time=0)):
        found, result = equivalents(background, TABLE, grid=grid_of(-9000))
        assert (found, result.obs_status) == (pytest.approx(0), 0)
    found, _ = equivalents(undated(1).isel(time=0), TABLE, grid=grid_of(-9000, -8000))
    assert found == pytest.approx(0)
    own = undated(3).assign(valid=grid_of(0, 6, 12).time.variable.to_base_variable())
    assert equivalents(own, TABLE, grid=grid_of(100, 106, 112))[0] == pytest.approx(15)


def test_of_a_grid_file_with_other_records_only_what_they_agree_in_is_taken():
    ground = ("time", "lat", "lon"), np.ones((2, 2, 2))
    grid = grid_of(-9000, -8000).assign(
        ground=ground, wet=(ground[0], [[[1, 1]] * 2, [[0, 0]] * 2])
    )
    found, result = equivalents(undated(1), TABLE, grid=grid, attributes={"ground": {"units": "m"}})
    assert (found, result.obs_status) == (pytest.approx(0), 0)
    with pytest.raises(dalib.InputError, match="wet"):
        equivalents(undated(1), TABLE, grid=grid, attributes={"wet": {"units": "1"}})
