"""A thermometer and a salinometer are compared with what they would read in the model's sea."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from tests.support.sea import EAST, HERE, LAT, LON, NORTH, WARMTH, argo, gain, table

POTENTIAL, CONSERVATIVE = "sea_water_potential_temperature", "sea_water_conservative_temperature"
PRACTICAL, ABSOLUTE = "sea_water_practical_salinity", "sea_water_absolute_salinity"
P, WHERE = 2000, (HERE["lon"], HERE["lat"])


def sea(temperature=POTENTIAL, salinity=PRACTICAL, salt=20.0, units="degC"):
    """It is brackish, so that its own salinity counts, and has levels far from the float's."""
    dims = ("member", "depth", "lat", "lon")
    warmth = np.multiply.outer(WARMTH, np.ones((2, len(LAT), len(LON))))
    variables = {
        "temp": (dims, 12 + warmth, {"standard_name": temperature, "units": units}),
        "salt": (dims, salt + 0.1 * warmth, {"standard_name": salinity, "units": "1e-3"}),
    }
    depth = ("depth", [0.0, 5000], {"units": "m"})
    return xr.Dataset(
        variables, {"depth": depth, "lat": ("lat", LAT, NORTH), "lon": ("lon", LON, EAST)}
    )


def readings(is_teos10):
    """The in-situ temperature and the practical salinity of each member."""
    temp, salt = 12 + WARMTH, 20 + 0.1 * WARMTH
    if is_teos10:
        return gsw.t_from_CT(salt, temp, P), gsw.SP_from_SA(salt, P, *WHERE)
    SA = gsw.SA_from_SP(salt, P, *WHERE)
    return gsw.t_from_CT(SA, gsw.CT_from_pt(SA, temp), P), salt


LINEAR = [
    {"method": "mlef"},
    {"inflation": {"additive": 0.01}},
    {"inflation": {"adaptive": {"kind": "field"}}, "localization": {"radius": 300}},
]


@pytest.mark.parametrize("options", [{}, *LINEAR])
@pytest.mark.parametrize("names", [(POTENTIAL, PRACTICAL), (CONSERVATIVE, ABSOLUTE)])
def test_argo_is_compared_with_in_situ_temperature_and_practical_salinity(tmp_path, names, options):
    t, SP = readings(ABSOLUTE in names)
    result = dalib.analyse(sea(*names), argo(tmp_path, P, 13, 20), obs_std=0.3, **options)
    assert_allclose(result.innovation, [13 - t.mean(), 20 - SP.mean()], atol=1e-6)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-6), ({"method": "mlef"}, 0.03)])
def test_the_increment_is_the_kalman_filter_s(tmp_path, options, tolerance):
    """A linear H leaves out that the in-situ temperature here varies 3 % more than the potential."""
    t, _ = readings(False)
    float_, only = argo(tmp_path, P, 13, 20), {"variables": {"PSAL": None}}
    result = dalib.analyse(sea(), float_, obs_std=0.3, table=only, **options)
    right = np.cov(WARMTH, t)[0, 1] / (t.var(ddof=1) + 0.09) * (13 - t.mean())
    assert_allclose(result.analysis.temp.mean("member") - 12, right, rtol=tolerance)


def test_a_converted_observation_stands_in_the_feedback_as_it_was_observed(tmp_path):
    sea().to_netcdf(members := tmp_path / "members.nc")
    out = tmp_path / "feedback.csv"
    dalib.analyse(members, argo(tmp_path, P, 13, 20), obs_std=0.3, method="mlef", out=out)
    row = pd.read_csv(out)
    assert row.observed[0] == pytest.approx(286.15)
    assert row.background[0] == pytest.approx(readings(False)[0].mean() + 273.15)


def test_a_table_that_names_the_model_s_variable_observes_it_as_stored(tmp_path):
    background = sea(CONSERVATIVE, ABSOLUTE)
    result = dalib.analyse(background, table(["TEMP", "salt"], [13, 20], depth=2000))
    assert_allclose(result.innovation, [1, 0], atol=1e-12)
    mapped = {"variables": {"TEMP": "temp", "PSAL": None}}
    result = dalib.analyse(background, argo(tmp_path, P, 13, 20), obs_std=0.3, table=mapped)
    assert_allclose(result.analysis.temp.mean("member") - 12, gain())


def test_each_kind_can_be_observed_by_its_standard_name():
    salt, temp = 20 + 0.1 * WARMTH, 12 + WARMTH
    SA = gsw.SA_from_SP(salt, 0, *WHERE)
    rows = table([CONSERVATIVE, ABSOLUTE], [13, 20], depth=0, units=["degC", "g/kg"])
    right = [13 - gsw.CT_from_pt(SA, temp).mean(), 20 - SA.mean()]
    assert_allclose(dalib.analyse(sea(), rows).innovation, right)
    rows = table(["sea_surface_temperature", "sea_surface_salinity"], [13, 20], depth=0)
    result = dalib.analyse(sea(CONSERVATIVE, ABSOLUTE), rows.assign(units=["degC", "psu"]))
    right = [13 - gsw.pt_from_CT(salt, temp).mean(), 20 - gsw.SP_from_SA(salt, 0, *WHERE).mean()]
    assert_allclose(result.innovation, right)


def test_a_feed_s_meaning_counts_before_a_like_name(tmp_path):
    background = sea(CONSERVATIVE, ABSOLUTE).rename(salt="PSAL", temp="TEMP")
    result = dalib.analyse(background, argo(tmp_path, P, 13, 20), obs_std=0.3)
    assert_allclose(result.innovation, [13, 20] - np.mean(readings(True), axis=1), atol=1e-6)


def test_a_like_name_of_another_meaning_is_not_taken_in_silence(tmp_path):
    with pytest.raises(dalib.InputError, match=r"'temp' is sea_water_potential.*lacks units"):
        dalib.analyse(sea(units=""), argo(tmp_path, P, 13, 20), obs_std=0.3)


def test_the_table_s_options_may_name_the_stored_variable(tmp_path):
    background = sea().rename(temp="theta")
    options = {"errors": {"theta": 0.3, "salt": 0.1}, "evaluate_only": ["theta"]}
    result = dalib.analyse(background, argo(tmp_path, P, 13, 20), table=options)
    assert_allclose(result.analysis.theta.mean("member"), 12)


def test_a_salinity_that_is_not_analysed_is_passed_over_and_still_gives_the_temperature(tmp_path):
    background, float_ = sea(CONSERVATIVE, ABSOLUTE), argo(tmp_path, P, 13, 20)
    result = dalib.analyse(background, float_, obs_std=0.3, variables=["temp"], method="mlef")
    assert_allclose(result.innovation, [13 - readings(True)[0].mean()], atol=1e-6)


def test_options_by_variable_reach_converted_observations_under_the_stored_name(tmp_path):
    background, float_ = sea(), argo(tmp_path, P, 13, 20)
    options = {"obs_std": 0.3, "table": {"variables": {"PSAL": None}}}
    local = {
        "radius": 900,
        "variables": {"temp": ["temp"]},
        "by_observation": {"temp": {"radius": 50}},
    }
    increment = dalib.analyse(background, float_, localization=local, **options).increment
    assert_allclose(increment.salt, 0, atol=1e-12)
    assert np.count_nonzero(increment.temp.isel(depth=0) > 1e-9) == 1
