"""What occultations and radars observe, and an operator of one's own on IODA's radiances."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import dalib
from dalib import InputError, UnsupportedError
from tests.support.feeds import uniform, warning
from tests.support.satellites import (
    PRESSURE,
    K,
    Sounder,
    air,
    at,
    background_of,
    kalman_mean,
    rows,
    wrf,
)


def on_levels(levels, values, level):
    return np.array([np.interp(level, *pair) for pair in zip(levels, values, strict=True)])


def test_humid_air_on_wrf_s_grid(data):
    paths, column, where = wrf(data)
    t, q, e, p = (column[name] for name in "tqep")

    def dew_point(vapour):  # by Buck's formula, which is not the one in use
        return (
            brentq(lambda c: 611.21 * np.exp(17.502 * c / (240.97 + c)) - vapour, -80, 50) + 273.15
        )

    fields = {
        "virtual_temperature": (t / (1 - 0.37825 * e / p), 0.005),
        "dew_point_temperature": (np.vectorize(dew_point)(e), 0.03),
        "refractivity": (0.776 * p / t + 3730 * e / t**2, 0.2),
    }
    assert q.max() > 0.01
    table = rows(list(fields), [295.0, 288, 290], 5.0, **where, altitude=1400)
    table["units"] = ["K", "K", "N-units"]
    found = background_of(dalib.analyse(paths, table), table)
    for value, (field, tolerance) in zip(found, fields.values(), strict=True):
        assert value == pytest.approx(on_levels(column["z"], field, 1400).mean(), abs=tolerance)


def test_refractivity_falls_exponentially_between_levels():
    coords = {"lev": ("lev", [800.0, 200], {"units": "hPa"}), "lat": [0.0, 9], "lon": [0.0, 9]}
    dry = uniform(coords, 0, t=(250, "K", "air_temperature"), q=(0, "1", "specific_humidity"))
    table = rows("refractivity", [0.0], lat=3, lon=3, level=400)
    assert dalib.observe(dry.isel(member=0), table).value[0] == pytest.approx(77.6 * 400 / 250)


def test_a_radar_on_wrf_s_staggered_grid(data):
    paths, column, where = wrf(data)
    u, v = (on_levels(column["z"], column[name], 1400).mean() for name in "uv")
    w = on_levels(column["z_w"], column["w"], 1400).mean()
    beams = {"azimuth": [90, 180, 30, 0], "elevation": [0, 0, 60, 90]}
    table = rows("radial_velocity", 1.0, 10.0, **where, altitude=1400, **beams)
    expected = [u, -v, u / 4 + v * 3**0.5 / 4 + w * 3**0.5 / 2, w]
    result = dalib.analyse(paths, table)
    assert_allclose(background_of(result, table), expected, atol=0.01)
    assert not result.obs_status.any()


def test_a_radar_is_linear_in_stored_winds_and_says_that_it_lacks_the_vertical_one():
    winds = uniform(u=(10, "knot", "eastward_wind"), v=(2, "m/s", "northward_wind"))
    table = rows("radial_velocity", [4.0], lat=0, lon=90, elevation=2)
    with pytest.raises(InputError, match="no column 'azimuth'"):
        dalib.analyse(winds, table)
    table["azimuth (rad)"] = np.pi / 4
    observed = (winds.u * 1852 / 3600 + winds.v)[:, 0, :1] * 0.5**0.5 * np.cos(np.radians(2))
    result = dalib.analyse(winds, table, method="etkf", inflation={"additive": 1e-12})
    assert_allclose(result.analysis_mean.u, kalman_mean(winds.u, observed, table), rtol=1e-5)
    assert "low beams" in warning(result, "no_vertical_velocity")


def test_a_feed_s_humidity_counts_once_and_as_before():
    moist = uniform(
        t=(280, "K", "air_temperature"),
        q=(0.004, "1", "specific_humidity"),
        ps=(1e5, "Pa", "surface_air_pressure"),
        spread=1e-5,
    )
    table = pd.DataFrame({"lat": [0], "lon": 90, "q": 0.005, "dew_point_temperature": 277})
    result = dalib.analyse(moist, table, obs_std=1)
    assert result.innovation == pytest.approx([0.001])
    result = dalib.analyse(moist, table, table={"errors": {"dew_point_temperature": 1}})
    assert result.innovation == pytest.approx([277 - 273.8], abs=0.1)


CHANNELS, ZENITH = [2, 4, 7], np.array([0.0, 20, 35, 10])
PLACES = pd.DataFrame({"lat": [41.1, 44.6, 47.3, 70], "lon": [1.3, 4.9, 7.6, 3]})
SOUNDER = {"brightness_temperature": Sounder(width=0.4)}


@pytest.fixture
def radiances(tmp_path):
    """The last location is off the grid, and one value is missing."""
    values = 270 + np.arange(12.0).reshape(4, 3) / 10
    values[1, 2], both = -3.3687953e38, ("Location", "Channel")
    groups = {
        "/": xr.Dataset(coords={"Location": range(4), "Channel": range(3)}),
        "MetaData": xr.Dataset(
            {
                "latitude": ("Location", PLACES.lat),
                "longitude": ("Location", PLACES.lon),
                "height": ("Location", [8e5] * 4),
                "sensorZenithAngle": ("Location", ZENITH, {"units": "degree"}),
                "sensorChannelNumber": ("Channel", CHANNELS),
            }
        ),
        "ObsValue": xr.Dataset({"brightnessTemperature": (both, values)}),
        "ObsError": xr.Dataset({"brightnessTemperature": (both, np.tile([0.5, 1, 2], (4, 1)))}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "amsua.nc")
    return tmp_path / "amsua.nc"


def sounded():
    """The members' radiances (k, 9) at the three locations on the grid."""
    peaks = np.outer(np.cos(np.radians(ZENITH[:3])), 1000 - 100 * np.array(CHANNELS))
    weights = np.exp(-((np.log(np.divide.outer(peaks, PRESSURE)) / 0.4) ** 2))
    columns = at(air().t, PLACES[:3]).transpose("member", "p", "lev").values
    return (np.einsum("kpl,pcl->kpc", columns**4, weights) / weights.sum(2)).reshape(K, 9) ** 0.25


def test_radiances_are_read_by_channel_for_an_operator_of_one_s_own(radiances):
    result = dalib.analyse(air(), radiances, operators=SOUNDER, method="etkf")
    assert_array_equal(result.obs_status, [0, 0, 0, 0, 0, 1, 0, 0, 0, 3, 3, 3])
    used = np.flatnonzero(result.obs_status == 0)
    table = rows("", 270 + used / 10, np.array([0.5, 1, 2])[used % 3])
    assert_allclose(result.analysis_mean.co, kalman_mean(air().co, sounded()[:, used], table))
    assert result.provenance["options"]["operators"]["brightness_temperature"]["width"] == 0.4
    with pytest.raises(InputError, match=r"'brightnessTemperature'.* operators"):
        dalib.analyse(air(), radiances)
    with pytest.raises(UnsupportedError, match="needs a linear H"):
        dalib.analyse(air(), radiances, operators=SOUNDER, inflation={"additive": 1})


def test_channels_are_chosen_given_errors_and_thinned_apart(radiances):
    options = {"operators": SOUNDER, "method": "etkf"}
    result = dalib.analyse(air(), radiances, table={"channels": {"2": 3, "4": 5}}, **options)
    used = np.array([0, 1, 3, 4, 6, 7])
    assert_array_equal(np.flatnonzero(result.obs_status == 0), used)
    table = rows("", 270 + used / 10, np.array([3, 5])[used % 3])
    assert_allclose(result.analysis_mean.co, kalman_mean(air().co, sounded()[:, used], table))
    options |= {"table": {"channels": [2, 7]}, "qc": {"thinning": {"distance": 3000}}}
    kept = np.flatnonzero(dalib.analyse(air(), radiances, **options).obs_status == 0)
    assert sorted(kept % 3) == [0, 2]


def test_simulated_radiances_can_be_assimilated_again(radiances, tmp_path):
    truth, out = air().isel(member=2), tmp_path / "simulated.csv"
    dalib.observe(truth, radiances, operators=SOUNDER, out=out)
    result = dalib.analyse(air(), out, operators=SOUNDER)
    used = np.flatnonzero(result.obs_status == 0)
    assert len(used) == 8
    assert_allclose(result.innovation[used], (sounded()[2] - sounded().mean(axis=0))[used])


class Faulty(dalib.Operator):
    name: str = "faulty"
    fault: str
    reads: ClassVar = {"t": "degC"}

    def __call__(self, columns, rows):
        mean = columns["t"].mean(axis=2)
        return {"shape": mean[0], "cloud": np.where(rows.sky == "clear", mean, np.nan)}[self.fault]


def test_what_an_operator_cannot_do_is_said():
    table = rows("mean", -3.0, lat=[42, 44], lon=4, sky=["clear", "cloudy"])
    result = dalib.analyse(air(), table, operators={"mean": Faulty(fault="cloud")})
    assert_array_equal(result.obs_status, [0, 5])
    assert background_of(result, table)[0] == pytest.approx(air().t[:, :, 1, 2].mean() - 273.15)
    for fault, message in (
        ("shape", r"\(2,\), and not \(6, 2\)"),
        ("other", "failed with.*KeyError"),
    ):
        with pytest.raises(InputError, match=message):
            dalib.analyse(air(), table, operators={"mean": Faulty(fault=fault)})
