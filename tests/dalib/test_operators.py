"""The operators sum, anomaly and kernel, against xarray's interpolation and the Kalman formula."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib import InputError, UnsupportedError
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support.air import together, written
from tests.support.command import assimd
from tests.support.feeds import warning
from tests.support.satellites import K, air, at, background_of, kalman_mean, rows, sea, wrf

HEAT = {"heat": {"name": "sum", "of": "temp", "over": "depth", "weights": "dz"}}
SLA = {"sla": {"name": "anomaly", "of": "ssh", "reference": "mdt"}}
COLUMN = {"xco": {"name": "kernel", "of": "co"}}
PLACES = {"lat": [41.1, 44.6, 48.3], "lon": [1.3, 4.9, 7.6]}
LINEAR_OR_NOT = pytest.mark.parametrize("method", ["etkf", "eakf"])


def mdt():
    plane = 1.2 + 0.01 * sea().lat + 0.02 * sea().lon - 0.5
    return xr.Dataset({"mdt": (100 * plane).assign_attrs(units="cm")})


def retrievals():
    """The second row has two levels, and the third a negative weight."""
    kernel = {
        "weight_1": [0.5, 0.6, 0.9], "level_1 (hPa)": [900, 850, 975],
        "weight_2": [0.3, 0.3, -0.2], "level_2 (hPa)": [700, 620, 640],
        "weight_10": [0.1, None, 0.2], "level_10 (hPa)": [410, None, 300],
    }  # fmt: skip
    return rows("xco", [101.0, 96, 104], 3.0, **PLACES, **kernel, offset=[10, 9, 11])


def retrieved(field, table):
    columns, total = at(field, table), np.tile(table.offset.to_numpy(float), (K, 1))
    for (row, cells), i in ((pair, i) for pair in table.iterrows() for i in (1, 2, 10)):
        if pd.notna(weight := cells[f"weight_{i}"]):
            column = columns.isel(p=row).assign_coords(lev=np.log(columns.lev))
            total[:, row] += weight * column.interp(lev=np.log(cells[f"level_{i} (hPa)"])).values
    return total


@LINEAR_OR_NOT
def test_a_sum_ends_at_the_floor(method):
    members, table = sea(), rows("heat", [2150.0, 2050, 310], 20.0, **PLACES)
    observed = at((members.temp * members.dz).sum("depth"), table)
    result = dalib.analyse(members, table, operators=HEAT, method=method)
    assert_allclose(background_of(result, table), observed.mean("member"))
    assert_allclose(result.analysis_mean.ssh, kalman_mean(members.ssh, observed, table))
    assert list(result.diagnostics["observations"]) == ["heat"]


def test_a_sum_has_the_units_of_its_product_and_none_on_land():
    table = rows("heat", [2.15, 2.0], 0.02, lat=44.6, lon=[4.9, 11], units="K km")
    result = dalib.analyse(sea(), table, operators=HEAT)
    expected = at((sea().temp * sea().dz).sum("depth"), table).mean("member")
    assert result.innovation[0] == pytest.approx(2150 - expected[0].item())
    assert_array_equal(result.obs_status, [0, 5])


def test_weights_that_differ_between_members_are_each_member_s_own():
    members, table = sea(), rows("heat", [2150.0, 2050, 310], 20.0, **PLACES)
    members["dz"] = (members.dz * (0.5 + members.temp / 20)).transpose(*members.temp.dims)
    members.dz.attrs["units"] = "m"
    observed = at((members.temp * members.dz).sum("depth"), table)
    result = dalib.analyse(members, table, operators=HEAT, method="etkf")
    assert_allclose(result.analysis_mean.ssh, kalman_mean(members.ssh, observed, table))
    with pytest.raises(UnsupportedError, match=r"'heat' .* needs a linear H"):
        dalib.analyse(members, table, operators=HEAT, method="enoi", static_ensemble=members)


def test_the_categories_of_a_real_cice_restart_are_summed(tmp_path, data):
    real, rng = xr.load_dataset(data / "real/cice/cice.r.nc"), np.random.default_rng(0)
    areas = [real.aicen + rng.uniform(0.02, 0.15, real.aicen.shape) for _ in range(K)]
    paths = written(tmp_path, [real.assign(aicen=area, vicen=1.5 * area) for area in areas])
    total = together(paths).aicen.sum("ncat").isel(ni=1).values
    table = rows(["aice", "sea_ice_thickness"], [0.5, 1.5], 0.05, lat=-0.5, lon=0)
    operators = {"aice": {"name": "sum", "of": "aicen", "over": "ncat"}}
    result = dalib.analyse(paths, table, operators=operators, method="etkf", in_place=True)
    assert_allclose(background_of(result, table), [total.mean(), 1.5])
    gain = total.var(ddof=1) / (total.var(ddof=1) + 0.05**2)
    after = together(paths).aicen.sum("ncat").isel(ni=1).mean().item()
    assert after == pytest.approx(total.mean() + gain * (0.5 - total.mean()), abs=1e-3)
    assert "aice" in result.diagnostics["observations"]


@LINEAR_OR_NOT
@pytest.mark.parametrize("source", ["grid", "members", "varies"])
def test_an_anomaly_is_less_its_reference(method, source):
    members, table = sea(), rows("sla", [0.2, 0.05, -0.1], 0.03, **PLACES)
    reference, more = mdt().mdt, {"grid": mdt()} if source == "grid" else {}
    if source == "varies":
        reference = (members.temp.isel(depth=0, drop=True) + reference).assign_attrs(units="cm")
    members = members if more else members.assign(mdt=reference)
    observed = at(members.ssh - reference / 100, table)
    result = dalib.analyse(members, table, operators=SLA, method=method, **more)
    assert_allclose(background_of(result, table), observed.mean("member"))
    assert_allclose(result.analysis_mean.temp, kalman_mean(members.temp, observed, table))


def test_an_anomaly_may_have_its_variable_s_name_and_be_in_degrees_celsius():
    members = air().assign(climate=(air().t.mean("member") - 274.15).assign_attrs(units="degC"))
    table = rows("t", 1.5, units="degC", **PLACES, level=700)
    operators = {"t": {"name": "anomaly", "of": "t", "reference": "climate"}}
    for observations in (table, table.drop(columns="variable")):
        result = dalib.analyse(members, observations, operators=operators)
        assert_allclose(result.innovation, 0.5)


def test_with_remove_mean_no_level_matters_and_no_gross_error_moves_it():
    members, rng = sea(), np.random.default_rng(5)
    places = {"lat": rng.uniform(41, 49, 30), "lon": rng.uniform(1, 8, 30)}
    table = rows("sla", rng.normal(0.7, 0.05, 30), 0.05, **places)
    operators = {"sla": SLA["sla"] | {"remove_mean": True}}
    observed = at(members.ssh - mdt().mdt / 100, table)
    observed = observed - observed.mean("p") + table.value.mean()
    expected = kalman_mean(members.temp, observed, table)
    members["ssh"] += xr.DataArray(np.arange(K), dims="member")
    faulty = pd.concat([table, rows("sla", [-999, 40], 0.05, lat=45, lon=3)])
    result = dalib.analyse(members, faulty, operators=operators, grid=mdt(), method="etkf")
    assert_allclose(result.analysis_mean.temp, expected)
    assert_array_equal(result.obs_status[-2:], [1, 2])
    additive = {"additive": 1e-3}  # which needs a linear H
    linear = dalib.analyse(members, table, operators=operators, grid=mdt(), inflation=additive)
    assert_allclose(linear.innovation, result.innovation[:-2], atol=1e-12)


def test_a_real_altimeter_s_track_is_assimilated(tmp_path, data):
    path = data / "real/obs/rads_adt.nc"
    track, shift = xr.load_dataset(path), {"lon": sea().lon + 182, "lat": sea().lat - 66}
    members = sea().assign_coords(shift).assign_coords(time=np.datetime64("2021-06-30T21"))
    grid = mdt().assign_coords(shift)
    table = rows("sla", track.sla.values, 0.03, lat=track.lat.values, lon=track.lon.values % 360)
    observed = at(members.ssh - grid.mdt / 100, table)
    result = dalib.analyse(members, path, operators=SLA, grid=grid, obs_std=0.03, method="etkf")
    assert result.diagnostics["n_obs_used"] == 11
    assert_allclose(result.analysis_mean.ssh, kalman_mean(members.ssh, observed, table), atol=1e-6)

    adt = {"adt_egm2008": {"name": "anomaly", "of": "ssh", "remove_mean": True}}
    result = dalib.analyse(members, path, operators=adt, obs_std=0.03)
    misfit = track.adt_egm2008.values - at(members.ssh, table).mean("member").values
    assert_allclose(result.innovation, misfit - misfit.mean(), atol=1e-6)


@pytest.mark.parametrize("method", ["etkf", "eakf", "denkf"])
def test_a_kernel_weighs_levels(method):
    members, table = air(), retrievals()
    result = dalib.analyse(members, table, operators=COLUMN, method=method)
    assert_allclose(background_of(result, table), retrieved(members.co, table).mean(axis=0))
    expected = kalman_mean(members.t, retrieved(members.co, table), table)
    assert_allclose(result.analysis_mean.t, expected)


def test_a_kernel_is_applied_in_its_table_s_units(tmp_path):
    table = retrievals().assign(variable="layer", value=[8.0, 6, 9], units="degC")
    expected = table.value - retrieved(air().t - 273.15, table).mean(axis=0)
    in_pascals = table.rename(columns={"level_1 (hPa)": "Level 1 [Pa]", "weight_2": "WEIGHT 2"})
    in_pascals["Level 1 [Pa]"] *= 100
    in_pascals.fillna(-999).to_csv(
        path := tmp_path / "saved.csv", sep=";", decimal=",", index=False
    )
    operators = {"layer": {"name": "kernel", "of": "air_temperature"}}
    assert_allclose(dalib.analyse(air(), path, operators=operators).innovation, expected)

    table = retrievals().assign(units="DU")
    with pytest.raises(InputError, match="'DU', cannot be converted to 'ppb'"):
        dalib.analyse(air(), table, operators=COLUMN)
    result = dalib.analyse(air(), table, operators={"xco": COLUMN["xco"] | {"units": "DU"}})
    assert_allclose(background_of(result, table), retrieved(air().co, table).mean(axis=0))


def test_a_kernel_on_wrf_follows_each_member_s_pressures(data):
    paths, column, where = wrf(data)
    kernel = {"weight_1": 0.7, "level_1 (hPa)": 900, "weight_2": 0.4, "level_2 (hPa)": 640}
    table = rows("humidity", [0.015], 0.002, **where, **kernel)
    operators = {"humidity": {"name": "kernel", "of": "specific_humidity"}}
    pairs = zip(-np.log(column["p"]), column["q"], strict=True)
    expected = [np.interp(-np.log([9e4, 6.4e4]), p, q) @ [0.7, 0.4] for p, q in pairs]
    result = dalib.analyse(paths, table, operators=operators)
    assert_allclose(background_of(result, table), np.mean(expected), rtol=1e-4)


def test_a_faulty_kernel_costs_only_its_row():
    table = pd.concat([retrievals()] * 8, ignore_index=True).astype({"weight_1": object})
    table["lat"] += np.arange(24) / 100
    table.loc[0, "level_2 (hPa)"], table.loc[1, "weight_1"] = None, "a half"
    table.loc[2, "level_10 (hPa)"], table.loc[3, "offset"] = 50, None
    result = dalib.analyse(air(), table, operators=COLUMN)
    assert_array_equal(result.obs_status[:5], [8, 8, 3, 8, 0])
    assert "'level_2 (hPa)' is empty, but its weight needs a level" in warning(
        result, "bad_records"
    )


def test_retrievals_of_one_place_and_value_are_no_repeats_if_their_kernels_differ():
    table = retrievals().assign(lat=45, lon=5, value=100)
    result = dalib.analyse(air(), pd.concat([table, table[:1]]), operators=COLUMN)
    assert_array_equal(result.obs_status, [0, 0, 0, 7])


@pytest.mark.parametrize("vertical", [{}, {"surface_variables": "at_surface"}])
def test_a_column_is_at_any_height_unless_it_states_one(vertical):
    local = {"localization": {"radius": 900, "vertical_radius": 200}, **vertical}

    def changed(table):
        result = dalib.analyse(air(), table, operators=COLUMN, method="letkf", **local)
        return (abs(result.analysis_mean.co - air().co.mean("member")) > 1e-9).any(["lat", "lon"])

    assert changed(retrievals()).all()
    assert_array_equal(changed(retrievals().assign(level=850)), [1, 1, 1, 0, 0])


def test_lognormal_errors_multiply_the_offset_too():
    table = retrievals().assign(error_std=0.1)
    options = {"obs_error": "lognormal", "method": "etkf"}
    result = dalib.analyse(air(), table, operators=COLUMN, **options)
    observed = retrieved(air().co, table)
    expected = dalib.analyse(
        air().t.values, table.value, obs_ensemble=observed, obs_std=0.1, **options
    )
    assert_allclose(result.analysis.t, expected.analysis)
    with pytest.raises(UnsupportedError, match="has an offset"):
        dalib.analyse(air(), retrievals(), operators=COLUMN, obs_operator="abs")


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ({"name": "total"}, "Unknown operator 'total'"),
        ({"of": "temp"}, "needs a name"),
        ({"name": "sum", "of": "temp"}, "operators.heat.over is required"),
        ({"name": "sum", "of": "tmep", "over": "depth"}, "neither the members nor.*'temp'"),
        ({"name": "sum", "of": "temp", "over": "z"}, "does not have"),
        ({"name": "sum", "of": "temp", "over": "lon"}, "horizontal"),
        ({"name": "sum", "of": "temp", "over": "depth", "weight": "dz"}, "'weights'"),
        ({"name": "anomaly", "of": "ssh"}, "needs a reference, or remove_mean"),
        ({"name": "anomaly", "of": "ssh", "reference": "temp"}, "other levels"),
        ({"name": "anomaly", "of": "temp", "reference": "ssh"}, "needs 'ssh' in 'degC', not 'm'"),
        ({"name": "kernel", "of": "ssh"}, "'ssh' has none"),
        ({"name": "kernel", "of": "temp"}, "no column 'weight_1'"),
    ],
)
def test_an_operator_that_cannot_work_is_refused(operator, message):
    with pytest.raises(InputError, match=message):
        dalib.analyse(sea(), rows("heat", 1.0, **PLACES), operators={"heat": operator})


def test_an_operator_is_never_passed_over_in_silence():
    table = rows("ssh", 1.3, **PLACES)
    assert "'heat'" in warning(dalib.analyse(sea(), table, operators=HEAT), "operator_unused")
    with pytest.raises(InputError, match="no column 'variable'"):
        dalib.analyse(sea(), [table, table.drop(columns="variable")], operators=HEAT)
    with pytest.raises(InputError, match="no obs_index"):
        dalib.analyse(sea(), rows("heat", 1.0, obs_index=[3]), operators=HEAT)
    with pytest.raises(UnsupportedError, match="operators applies only"):
        dalib.analyse([[0.0], [1]], [1], obs_std=1, operators=HEAT)


@pytest.mark.parametrize("method", list(map(name_of, METHODS)))
def test_each_method_takes_a_linear_operator_as_it_takes_the_same_plain_observations(method):
    plain = rows("co", [101.0, 96, 104], 3.0, **PLACES, level=620)
    kernel = {"weight_1": 1.5, "level_1": 620, "weight_2": 0.5, "level_2": 620, "offset": -40}
    doubled = rows("xco", 2 * plain.value - 40, 6.0, **PLACES, **kernel)

    def outcome(table, **options):
        try:
            return dalib.analyse(air(), table, method=method, seed=1, **options).analysis.t
        except InputError as error:
            return error.field

    expected, found = outcome(plain), outcome(doubled, operators=COLUMN)
    if isinstance(expected, xr.DataArray):
        assert_allclose(found, expected)
    else:
        assert found == expected


def test_inspect_says_what_an_operator_reads(tmp_path):
    sea().to_netcdf(tmp_path / "sea.nc")
    done = assimd("inspect", tmp_path / "sea.nc", "--spec", json.dumps({"operators": HEAT}))
    assert "can be observed: heat, from temp, by the operator sum" in done.stdout


def test_one_state_beside_a_static_ensemble_takes_them_too():
    members = sea().assign(mdt=mdt().mdt)
    table = rows(["heat", "sla", "sla"], [2150, 0.05, -0.1], [20, 0.03, 0.03], **PLACES)
    heat, sla = (members.temp * members.dz).sum("depth"), members.ssh - members.mdt / 100
    observed = xr.concat([at(heat, table[:1]), at(sla, table[1:])], "p").transpose("member", "p")
    options = {"method": "enoi", "static_ensemble": members, "operators": HEAT | SLA}
    result = dalib.analyse(members.mean("member", keep_attrs=True), table, **options)
    assert_allclose(result.analysis_mean.ssh, kalman_mean(members.ssh, observed, table))


def test_a_member_that_is_dropped_has_no_part_in_any_operator():
    operators = HEAT | {"sla": SLA["sla"] | {"remove_mean": True}}
    table = rows(
        ["heat", "sla", "sla"], [2150, 0.05, -0.1], [20, 0.03, 0.03], **PLACES, footprint=60
    )
    options = {"operators": operators, "grid": mdt(), "method": "etkf"}
    members = sea()
    members.temp[0], members.ssh[0] = np.nan, np.nan
    result = dalib.analyse(members, table, failed_members="drop", **options)
    expected = dalib.analyse(members.isel(member=slice(1, None)), table, **options)
    assert not expected.obs_status.any()
    assert_allclose(result.analysis.ssh[1:], expected.analysis.ssh)
