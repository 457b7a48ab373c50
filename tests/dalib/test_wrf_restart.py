"""WRF's state is analysed within its limits, and the rest of its files comes back as it was."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from tests.support.air import DEPARTURES, analysed, changed, kalman_shift, together, written
from tests.support.command import assimd

FLAT = ("Time", "south_north", "west_east")
SOLID, SOIL = (("Time", dim, *FLAT[1:]) for dim in ("bottom_top", "soil_layers_stag"))
SIZES = {
    "Time": 1, "bottom_top": 3, "bottom_top_stag": 4, "soil_layers_stag": 4,
    "south_north": 5, "south_north_stag": 6, "west_east": 6, "west_east_stag": 7,
}  # fmt: skip
MOIST = 461.6 / 287
TRACERS = {"QVAPOR", "QRAIN", "QNRAIN", "o3", "DUST_1", "num_a01"}
STATE = {"U", "V", "W", "PH", "MU", "THM", "P", "PSFC", "T2", "U10"} | TRACERS
TWO_LEVELS = {"U", "V", "W", "PH", "MU", "THM"}
HERE = {"lon": 12.0, "lat": 42.0}
SONDE = HERE | {
    "variable": "air_temperature",
    "pressure (hPa)": 850,
    "value": 294,
    "error_std": 0.2,
}


def field(dims, profile, units):
    values = np.reshape(profile, (-1, 1, 1)) if np.ndim(profile) else profile
    values = np.broadcast_to(values, [SIZES[dim] for dim in dims]).astype("f4")
    return xr.Variable(dims, values, {"units": units, "FieldType": 104})


def staggered(dim):
    return tuple(f"{each}_stag" if each == dim else each for each in SOLID)


def wrfinput(d):
    vapour, theta = np.array([8e-3, 4e-3, 1e-4]) - 9e-5 * d, np.array([0, 5, 10]) + d
    variables = {
        "U": (staggered("west_east"), 10 + d, "m s-1"),
        "V": (staggered("south_north"), 5 - d, "m s-1"),
        "W": (staggered("bottom_top"), 0.1 * d, "m s-1"),
        "PH": (staggered("bottom_top"), np.arange(4) * d, "m2 s-2"),
        "PHB": (staggered("bottom_top"), 9.81 * np.array([200, 1000, 2000, 4000]), "m2 s-2"),
        "MU": (FLAT, 30 * d, "Pa"),
        "T": (SOLID, theta, "K"),
        "THM": (SOLID, (theta + 300) * (1 + MOIST * vapour) - 300, "K"),
        "P": (SOLID, np.array([20, 0, 20]) * d, "Pa"),
        "PB": (SOLID, [95000, 85000, 70000], "Pa"),
        "QVAPOR": (SOLID, vapour, "kg kg-1"),
        "QRAIN": (SOLID, 1e-4 * (1 - d), "kg kg-1"),
        "QNRAIN": (SOLID, 1e3 * (1 - d), "  kg(-1)"),
        "o3": (SOLID, 0.03 * (1 - d), "ppmv"),
        "DUST_1": (SOLID, 1 - d, "ug/kg-dryair"),
        "num_a01": (SOLID, 1e6 * (1 - d), "/kg-dryair"),
        "CLDFRA": (SOLID, 0.4 * (1 - d), ""),
        "H_DIABATIC": (SOLID, 1e-3 * d, "K s-1"),
        "PSFC": (FLAT, 99000 + 30 * d, "Pa"),
        "T2": (FLAT, 298 + d, "K"),
        "U10": (FLAT, 4 + d, "m s-1"),
        "HGT": (FLAT, 200, "m"),
        "RAINNC": (FLAT, 3 * (1 - d), "mm"),
        "SNOWC": (FLAT, 0.5 + 0.45 * d, ""),
        "SMOIS": (SOIL, np.array([0.2, 0.26, 0.3, 0.34]) + 0.02 * d, "m3 m-3"),
        "SH2O": (SOIL, np.array([0.1, 0.26, 0.3, 0.34]) + 0.02 * d, "m3 m-3"),
        "TSLB": (SOIL, 285 + d, "K"),
        "DTBC": (("Time",), 60 + d, ""),
    }
    member = xr.Dataset({name: field(*each) for name, each in variables.items()})
    member["ZS"] = SOIL[:2], [[0.05, 0.25, 0.7, 1.5]]
    for suffix, dims in (("", SOLID), ("_U", member.U.dims), ("_V", member.V.dims)):
        y, x = (np.arange(SIZES[dim]) - 0.5 * dim.endswith("stag") for dim in dims[2:])
        for name, values in zip(("XLONG", "XLAT"), np.meshgrid(10 + x, 40 + y), strict=True):
            member[name + suffix] = ("Time", *dims[2:]), values[None]
    return member.assign_attrs(MAP_PROJ=3, USE_THETA_M=1)


def wrfrst(d):
    member = wrfinput(d)
    for name in TWO_LEVELS:
        member[f"{name}_1"] = member[name] - np.float32(0.25)
    return member.rename({name: f"{name}_2" for name in TWO_LEVELS})


def ensemble(kind=wrfinput):
    return [kind(d) for d in DEPARTURES]


def assert_starts(after, moist="THM"):
    """start_domain_em in start_em.F takes THM of 0 for version 3's, and P from a power of theta."""
    assert all(np.isfinite(after[name]).all() for name in after.data_vars)
    assert (after[moist].isel(bottom_top=-1) != 0).all() and (after[moist] > -300).all()
    assert all(after[name].min() >= 0 for name in TRACERS)
    dry = (after[moist] + 300) / (1 + MOIST * after.QVAPOR) - 300  # as the Registry defines THM
    assert_allclose(after["T"], dry, atol=1e-4)


def test_the_readmes_command_analyses_the_state_within_its_limits(tmp_path):
    before = together(paths := written(tmp_path, ensemble(), "wrfinput_d01"))
    (tmp_path / "sondes.csv").write_text(
        "variable,lon,lat,pressure (hPa),value,units,error_std\nair_temperature,12,42,850,292.7,K,0.2\n"
    )
    command = ["analyse", *paths, "sondes.csv", "--radius", 300, "--in-place", "--local"]
    done = assimd(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_starts(after := together(paths))
    assert changed(before, after) == STATE | {"T"}
    there = {"south_north": 2, "west_east": 2}
    cooling = 0.85 ** (2 / 7)
    shift = kalman_shift(cooling, 292.7 - 305 * cooling, 0.2)
    assert_allclose((after.T2 - before.T2).isel(there).mean(), shift, rtol=2e-3)
    assert shift > 1 and after.QRAIN.isel(there).max() == 0  # which would be negative


def test_both_time_levels_of_a_restart_get_the_increment(tmp_path):
    before, after, _ = analysed(tmp_path, ensemble(wrfrst), SONDE)
    assert_starts(after, "THM_2")
    both = {f"{name}_{level}" for name in TWO_LEVELS for level in (1, 2)}
    assert changed(before, after) == STATE - TWO_LEVELS | both | {"T"}
    for name in TWO_LEVELS:
        assert_allclose(after[f"{name}_2"] - after[f"{name}_1"], 0.25, atol=2e-5)


@pytest.mark.parametrize(
    ("named", "others"), [("U_1", {"U_2"}), ("U_2", {"U_1"}), ("T", {"THM_1", "THM_2"})]
)
def test_what_the_model_reads_is_analysed_with_what_is_named(tmp_path, named, others):
    before, after, _ = analysed(tmp_path, ensemble(wrfrst), SONDE, variables=[named])
    assert changed(before, after) == {named} | others


def test_an_analysis_of_vapour_alone_leaves_the_temperature(tmp_path):
    before, after, _ = analysed(tmp_path, ensemble(), SONDE, variables=["QVAPOR"])
    assert_starts(after)
    assert_allclose(after["T"], before["T"], atol=1e-6)
    assert abs(after.THM - before.THM).max() > 0.05


@pytest.mark.parametrize("version", [3, 4])
def test_a_dry_potential_temperature_is_the_state_too(tmp_path, version):
    members = [each.assign(THM=each["T"]).assign_attrs(USE_THETA_M=0) for each in ensemble()]
    members = [each.drop_vars("THM") if version == 3 else each for each in members]
    before, after, _ = analysed(tmp_path, members, SONDE)
    assert_allclose(
        after["T"] - before["T"], (after.T2 - before.T2).expand_dims(k=3, axis=2), atol=1e-4
    )
    assert version == 3 or np.allclose(after.THM, after["T"], atol=1e-6)


def test_an_observed_field_of_the_physics_is_analysed_within_its_limits(tmp_path):
    row = HERE | {"variable": "SNOWC", "value": 1.0, "error_std": 0.3}
    _, unlimited, _ = analysed(tmp_path, ensemble(), row, bounds=None)
    assert (
        unlimited.SNOWC.max() > 1
        and analysed(tmp_path / "limited", ensemble(), row)[1].SNOWC.max() == 1
    )


def test_soil_is_observed_by_its_depth_and_reaches_only_the_lowest_air(tmp_path):
    row = HERE | {"variable": "SMOIS", "depth (m)": 0.15, "value": 0.24, "error_std": 0.01}
    options = {"localization": {"radius": 300, "vertical_radius": 100}, "vertical_units": "hPa"}
    before, after, result = analysed(tmp_path, ensemble(), row, **options)
    assert result.innovation == pytest.approx(0.24 - 0.23, abs=1e-6)
    increment = (after - before).isel(Time=0, south_north=2, west_east=2).mean("member")
    assert_allclose(increment.SMOIS, 0.02 * kalman_shift(0.02, 0.01, 0.01), rtol=1e-3)
    assert_allclose(after.SMOIS - after.SH2O, before.SMOIS - before.SH2O, atol=1e-7)
    assert (increment.THM != 0).values.tolist() == [True, False, False]
    assert not increment.TSLB.any()


def test_winds_are_placed_in_a_file_without_their_positions_or_its_attributes(tmp_path):
    options = {"localization": {"radius": 200}}
    _, whole, _ = analysed(tmp_path, ensemble(), SONDE, **options)
    cut = [each.drop_vars(["XLAT_U", "XLONG_U", "XLAT_V", "XLONG_V"]) for each in ensemble()]
    cut = [each.drop_attrs(deep=False) for each in cut]
    _, after, _ = analysed(tmp_path / "cut", cut, SONDE, **options)
    xr.testing.assert_allclose(after[["U", "V"]], whole[["U", "V"]])


def test_all_members_in_one_file_give_the_same(tmp_path):
    before, after, _ = analysed(tmp_path, ensemble(wrfrst), SONDE)
    before.to_netcdf(tmp_path / "all.nc")
    options = {"qc": {"outlier_threshold": None}, "out": tmp_path / "a.nc"}
    dalib.analyse(tmp_path / "all.nc", pd.DataFrame([SONDE]), **options)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc"), after, atol=1e-5)


def test_all_of_metgrids_fields_are_analysed(tmp_path):
    names = {"XLAT": "XLAT_M", "XLONG": "XLONG_M", "T2": "SKINTEMP"}
    members = [each[[*names, "PSFC", "SNOWC"]].rename(names) for each in ensemble()]
    row = HERE | {"variable": "PSFC", "value": 99030.0, "error_std": 10}
    before, after, _ = analysed(tmp_path, members, row)
    assert changed(before, after) == {"SKINTEMP", "PSFC", "SNOWC"} and after.SNOWC.max() == 1


def test_real_output_keeps_its_rain_and_gets_no_negative_water(data, tmp_path):
    paths = sorted(data.glob("real/wrf/wrf_m*"))
    table, out = data / "real/wrf/wrf_sonde.csv", tmp_path / "{name}"
    dalib.analyse(paths, table, localization={"radius": 300}, out=out)
    before, after = together(paths), together(tmp_path / path.name for path in paths)
    assert "U" in changed(before, after) and not {"RAINC", "RAINNC"} & changed(before, after)
    assert ((after.QVAPOR >= 0) & ((after.QRAIN >= 0) | (after.QRAIN == before.QRAIN))).all()


def test_what_an_observation_may_update_includes_what_the_model_reads(tmp_path):
    local = {"radius": 300, "variables": {"air_temperature": ["T"]}}
    before, after, _ = analysed(tmp_path, ensemble(), SONDE, localization=local)
    assert changed(before, after) == {"T", "THM"}
