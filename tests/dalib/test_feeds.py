"""Tables as people have them: units, times, wide tables and bad records."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dalib import InputError
from tests.support.cases import warning_codes
from tests.support.feeds import AIR, GLOBE, NOW, SPREAD, WIDE, mean, uniform, warning
from tests.support.files import STATIONS, forecast


@pytest.mark.parametrize(
    "table",
    [
        "variable,lat,lon,value,error_std,units\nt,0,0,50,1.8,degF",
        "variable,lat,lon,value (°F),error_std\nt,0,0,50,1.8",
        "variable,lat,lon,value (degF),error_std (K)\nt,0,0,50,1",
        "variable,lat,lon,value (degC),error_variance (degF2)\nt,0,0,10,3.24",
        "variable,lat,lon,value,error_variance,units\nair_temperature,0,0,50,3.24,Fahrenheit",
        "variable,lat,lon,value,error_std\n,degrees_north,degrees_east,degF,degF\nt,0,0,50,1.8",
        "lat,lon,t (degF),error_std\n0,0,50,1.8",
        "lat,lon,t,error_std,units\n0,0,50,1.8,degF",
        "lat,lon,t \uff08degF\uff09,error_std\n-,-,,-\n0,0,50,1.8",
    ],
)
def test_values_and_errors_are_converted_each_by_its_own_units(run, table):
    result = run(table)
    assert mean(result, "t") == pytest.approx(281.575) and result.diagnostics["n_obs"] == 1


@pytest.mark.parametrize("units", ["m/s", "bananas"])
def test_units_that_cannot_be_converted_are_never_assimilated(run, units):
    with pytest.raises(InputError, match=units):
        run(f"variable,lat,lon,value,error_std,units\nt,0,0,50,1,{units}")


def test_positions_have_units(run):
    x = xr.DataArray([0.0, 1e4, 4e4], dims="x", attrs={"units": "m"})
    background = (SPREAD + x).assign_coords(x=x).to_dataset(name="v")
    assert run("x (km),value,error_std\n20,20001,1", background).arrays["innovation"] == [1]


def test_a_late_observation_falls_outside_the_window(run):
    table = "variable,lat,lon,time,value,error_std\n"
    table += "t,0,0,2023-03-01T12:00Z,282,1\nt,0,0,2024-03-01T14:00+01:00,278,1"
    result = run(table, time_window=[1, 1])
    assert result.obs_status.tolist() == [6, 0] and mean(result, "t") == pytest.approx(279)


@pytest.mark.parametrize("clock", [{"time": ["12:00", "03:00"]}, {"hour": [12, 3]}])
def test_a_date_that_is_not_text_gets_its_time_of_day(run, clock):
    table = {"t (K)": 281, "lat": 0, "lon": 0, "date": pd.Timestamp(NOW).date()} | clock
    result = run(pd.DataFrame(table).to_parquet(), obs_std=1, time_window=[1, 1])
    assert result.arrays["obs_status"].tolist() == [0, 6]


def test_a_value_with_its_flag_in_one_cell_is_not_a_number(run):
    with pytest.raises(InputError, match=r"\+0260,1"):
        run('variable,lat,lon,value,error_std\nt,0,0,"+0260,1",1')


@pytest.mark.parametrize(
    "bad", ["t,0,-790,281,1", "t,,0,281,1", "t,0,0,warm,1", "t,0,0,281,-1", "t,95,0,281,1"]
)
def test_a_bad_record_is_named_and_passed_over_unless_there_are_many(run, bad):
    rows = ["variable,lat,lon,value,error_std", *(f"t,0,{i / 10},281,1" for i in range(2000))]
    result = run("\n".join([*rows[:700], bad, *rows[700:]]))
    assert np.flatnonzero(result.arrays["obs_status"]).tolist() == [699]
    assert result.arrays["obs_status"][699] == 8 and "line 701" in warning(result, "bad_records")
    assert mean(result, "t") == pytest.approx(mean(run("\n".join(rows)), "t"))
    with pytest.raises(InputError, match="too many"):
        run("\n".join(rows[:20] + [bad] * 30))


def test_a_wide_table_with_spaces_a_row_of_units_and_a_date_in_parts(run):
    table = {"values": {"TEMP": "t", "PRES": "ps"}, "errors": {"t": 1, "ps": 50}}
    result = run(WIDE, table=table, time_window=[1, 0])
    assert sorted(result.arrays["obs_status"]) == [0, 0, 1, 6]
    assert_allclose(sorted(result.arrays["innovation"][result.arrays["obs_status"] == 0]), [2, 100])
    fates = result.diagnostics["observations"]
    assert [fates["ps"][key] for key in ("units", "read", "used", "outside_window")] == [
        "Pa",
        2,
        1,
        1,
    ]


def test_the_fit_is_given_level_by_level(run):
    result = run(STATIONS, forecast())
    levels = result.diagnostics["observations"]["t"]["levels"]
    assert [(own["from"], own["n_obs_used"]) for own in levels] == [(500, 1), (700, 1), (850, 2)]
    assert levels[2]["innovation_mean"] == pytest.approx(result.arrays["innovation"][[0, 4]].mean())


def test_gauges_match_a_station_dimension_by_their_id(run):
    flow = (SPREAD + xr.DataArray([10.0, 20, 30], {"station": ["007", "0420", "B1"]})).assign_attrs(
        units="m3 s-1"
    )
    result = run(
        "station,value (ft3/s),error_std\nB1,1000,1\n007,0,1\nnone,1,1", flow.to_dataset(name="q")
    )
    assert result.arrays["obs_status"].tolist() == [0, 0, 3]
    assert_allclose(result.arrays["innovation"][:2], [28.316846592 - 30, -10])


def test_a_radius_by_observed_variable(run):
    local = {"radius": 100, "by_observation": {"ps": {"radius": 9000}}}
    moved = {
        name: int(
            (
                run(
                    f"variable,lat,lon,value,error_std\n{name},0,0,1,1",
                    localization=local,
                    qc={"outlier_threshold": None},
                ).analysis.t
                != AIR.t
            )
            .any("member")
            .sum()
        )
        for name in ("t", "ps")
    }
    assert moved == {"t": 1, "ps": 3}


def test_a_vertical_radius_by_observed_variable(run):
    levels = {"level": ("level", [900.0, 800, 500], {"units": "hPa"}), **GLOBE}
    background = uniform(levels, a=(0, "K"), b=(0, "K"))
    local = {
        "radius": 100,
        "vertical_radius": 50,
        "by_observation": {"b": {"vertical_radius": 300}},
    }
    for name, reached in {"a": [True, False, False], "b": [True, True, False]}.items():
        table = f"variable,lat,lon,level,value,error_std\n{name},0,0,900,1,1"
        moved = run(table, background, localization=local).analysis.a != background.a
        assert moved.any(["member", "lat", "lon"]).values.tolist() == reached


def test_a_header_alone_has_no_observations(run):
    result = run("variable,lat,lon,value,error_std\n", allow=["no_observations"])
    assert "no_observations" in warning_codes(result.diagnostics)
