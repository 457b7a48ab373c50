"""Observations of what the state does not hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.feeds import GLOBE, SPREAD, uniform


def test_derived_variables_are_computed_for_each_member(run):
    levels = {"level": ("level", [900.0, 800], {"units": "hPa"}), **GLOBE}
    background = uniform(
        levels,
        0,
        theta=(300, "K", "air_potential_temperature"),
        q=(0.005, "kg/kg", "specific_humidity"),
        u=(0, "m/s", "eastward_wind"),
        v=(4, "m/s", "northward_wind"),
        z=(9806.65, "m2 s-2", "geopotential"),
    )
    background["u"] = (background.u + 3 * SPREAD).assign_attrs(background.u.attrs)
    names = ("air_temperature", "wind_speed", "geopotential_height", "relative_humidity")
    rows = "".join(f"{name},0,0,900,0,1\n" for name in names)
    found = -run(
        f"variable,lat,lon,pressure (hPa),value,error_std\n{rows}",
        background,
        qc={"outlier_threshold": None},
    ).innovation
    assert_allclose(found[:3], [300 * 0.9 ** (2 / 7), 14 / 3, 1000])
    assert found[3] == pytest.approx(
        100 * 721.3 / 2058, rel=3e-3
    )  # Pa, the second from a steam table


def test_winds_along_a_turned_grid_are_observed_as_true_winds(run):
    y, x = np.mgrid[-2:3, -2:3] / 10
    place = {"lon": (("j", "i"), (x - y) / 2**0.5), "lat": (("j", "i"), (x + y) / 2**0.5)}
    background = uniform(
        {"j": range(5), "i": range(5)}, u=(3, "m/s", "x_wind"), v=(1, "m/s", "y_wind")
    )
    background = background.drop_vars(["i", "j"]).assign_coords(place)
    table = "variable,lat,lon,value,error_std\neastward_wind,0,0,0,1\nnorthward_wind,0,0,0,1"
    assert_allclose(-run(table, background).arrays["innovation"], [2**0.5, 8**0.5], rtol=1e-4)


def test_a_thermometer_in_the_deep_sea_reads_more_than_the_potential_temperature(run):
    """UNESCO's check value (Fofonoff and Millard 1983): 10 degC at 5000 dbar is 9.2906 at the top."""
    levels = {"depth": ("depth", [0.0, 6000], {"units": "m"}), **GLOBE}
    sea = uniform(levels, 0.01, theta=(9.2906, "degC", "sea_water_potential_temperature"))
    table = "variable,lat,lon,depth (m),value (degC),error_std\nsea_water_temperature,0,0,4902,10,1"
    sea = sea.interp(depth=np.arange(0.0, 6000, 200))
    sea.depth.attrs["units"] = "m"
    assert run(table, sea).arrays["innovation"] == pytest.approx(0, abs=0.01)
