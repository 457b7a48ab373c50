"""MOM6, NEMO, ROMS, FESOM and MITgcm can restart from the analysis, by the checks in their source."""

from functools import partial

import gsw
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.sea import (
    EAST,
    HERE,
    LAT,
    LOCAL,
    LON,
    NORTH,
    WARMTH,
    argo,
    gain,
    restarted,
    table,
    written,
)

FLAT = np.ones((len(LAT), len(LON)))
LONS, LATS = np.meshgrid(LON, LAT)
CONSERVATIVE = {"standard_name": "sea_water_conservative_temperature"}


def layered(*values):
    """One record of levels that are the same everywhere."""
    return np.multiply.outer(np.array(values, float), FLAT)[None]


def assert_same(before, after, *names):
    for name in names:
        assert_array_equal(after[name], before[name], name)


def assert_same_increment(before, after, first, *others):
    increment = (after[first] - before[first]).values
    assert np.abs(increment).max() > 1e-3
    for name in others:
        assert_allclose(after[name] - before[name], increment, atol=1e-10, err_msg=name)


def argo_innovations(temp, salt, is_teos10, p=2000):
    """Those of a float that reads 13 degC and 35, where the members have these values."""
    SA = salt if is_teos10 else gsw.SA_from_SP(salt, p, HERE["lon"], HERE["lat"])
    t = gsw.t_from_CT(SA, temp if is_teos10 else gsw.CT_from_pt(SA, temp), p)
    return 13 - t.mean(), 35 - gsw.SP_from_SA(SA, p, HERE["lon"], HERE["lat"]).mean()


def mom6(warmth, per_metre=1, units="m", lapse=0):
    """Its second layer has vanished in all but the coldest member."""
    solid, second = ("Time", "Layer", "lath", "lonh"), 60 if warmth < -1 else 1e-3
    h = layered(100 - second + 0.1 * warmth, second, 900, 3000)
    temp = 12 + warmth - lapse * (h.cumsum(1) - h / 2)
    variables = {
        "Temp": (solid, temp, {"long_name": "Potential Temperature", "units": "degC"}),
        "Salt": (solid, 35 + 0.1 * warmth + 0 * h, {"long_name": "Salinity", "units": "PPT"}),
        "h": (solid, h * per_metre, {"units": units}),
        "u": (("Time", "Layer", "lath", "lonq"), 0.1 * warmth + 0 * h),
        "u2": (("Time", "Layer", "lath", "lonq"), 0.08 * warmth + 0 * h),
        "sfc": (("Time", "lath", "lonh"), h.sum(1) - 4000),
        "Kd_shear": (solid, np.exp(-3 * warmth) + 0 * h),
    }
    axes = {"lonh": (LON, EAST), "lonq": (LON + 0.5, EAST), "lath": (LAT, NORTH)}
    return xr.Dataset(variables, {name: (name, *axis) for name, axis in axes.items()})


@pytest.mark.parametrize("options", [{}, {"localization": LOCAL, "inflation": {"rtps": 0.9}}])
def test_mom6_has_no_negative_layer_and_its_surface_is_their_sum(tmp_path, options):
    """See regridding_main in MOM_regridding.F90, and bt_mass_source in MOM_barotropic.F90."""
    probe = table("Temp", 14.0, depth=500)
    _, free, _ = restarted(tmp_path, mom6, probe, bounds=None, **options)
    before, after, _ = restarted(tmp_path, mom6, probe, **options)
    assert free.h.min() < -1 and after.h.min() >= 0
    assert_allclose(after.h.sum("Layer").mean("member"), free.h.sum("Layer").mean("member"))
    assert_allclose(after.sfc, after.h.sum("Layer") - 4000, atol=1e-9)
    assert_same_increment(before, after, "u", "u2")
    assert_same(before, after, "Kd_shear")


def checksum(values):
    """The sum of the values' bits as integers, as FMS's mpp_chksum has it."""
    return int(np.ascontiguousarray(values, np.float64).view(np.uint64).sum())


def test_mom6_finds_no_stale_checksum(tmp_path):
    """restore_state in MOM_restart.F90 stops at one that differs, and checks nothing if there is none."""

    def member(warmth):
        dataset = mom6(warmth)
        for variable in dataset.data_vars.values():
            variable.attrs["checksum"] = f"{checksum(variable.values):16X}"
        return dataset

    restarted(tmp_path, member, table("Temp", 14.0, depth=500))
    for path in (tmp_path / "out").glob("m*.nc"):
        with netCDF4.Dataset(path) as file:
            for name, variable in file.variables.items():
                if "checksum" in variable.ncattrs():
                    assert int(variable.checksum, 16) == checksum(variable[:]), name


@pytest.mark.parametrize(("per_metre", "units"), [(1, "m"), (1035, "kg m-2"), (100, "cm")])
def test_mom6_s_layers_give_depths_in_any_units(tmp_path, per_metre, units):
    member = partial(mom6, per_metre=per_metre, units=units, lapse=0.003)
    rows = table(["Temp", "Temp", "u"], [12.0, 9, 0], depth=[75, 1000, 1000])
    result = dalib.analyse(written(tmp_path, member), rows)
    assert_allclose(result.innovation, [0.225, 0, 0], atol=1e-9)


def test_mom6_s_layers_in_other_units_are_refused(tmp_path):
    with pytest.raises(dalib.InputError, match="neither in m nor in kg m-2"):
        dalib.analyse(written(tmp_path, partial(mom6, units="K")), table("Temp", 12.0, depth=75))


@pytest.mark.parametrize("method", ["etkf", "mlef"])
@pytest.mark.parametrize("attributes", [None, {"Temp": CONSERVATIVE}])
def test_mom6_meets_argo_with_potential_temperature_unless_told(tmp_path, attributes, method):
    paths, float_ = written(tmp_path, mom6), argo(tmp_path, 2000, 13, 35)
    result = dalib.analyse(paths, float_, obs_std=0.3, attributes=attributes, method=method)
    right = argo_innovations(12 + WARMTH, 35 + 0.1 * WARMTH, bool(attributes))
    assert_allclose(result.innovation, right, atol=1e-6)


WET = layered(1, 1, 0)
WET[..., 1, 2] = 0
E3T = layered(1000, 3000, 3000)


def nemo(warmth, lag=0.9, salt=35.0, **more):
    solid, flat = ("time_counter", "nav_lev", "y", "x"), ("time_counter", "y", "x")
    variables = {"nav_lon": (flat[1:], LONS), "nav_lat": (flat[1:], LATS)}
    for level, share in (("n", 1), ("b", lag)):
        anomaly = share * warmth
        variables |= {
            f"t{level}": (solid, WET * (12 + anomaly)),
            f"s{level}": (solid, WET * (salt + 0.1 * anomaly)),
            f"u{level}": (solid, WET * 0.1 * anomaly),
            f"v{level}": (solid, WET * 0.2 * anomaly),
            f"ssh{level}": (flat, WET[:, 0] * 0.3 * anomaly),
            f"e3t_{level}": (solid, E3T * (1 + WET * 0.3 * anomaly / 4000)),
        }
    variables["en"] = (solid, WET * np.exp(-3 * warmth))
    return xr.Dataset(variables | more, {"nav_lev": [500.0, 2500, 5500]})


@pytest.mark.parametrize("lag", [0.9, 0])
def test_nemo_s_time_levels_get_one_increment_and_its_cells_stretch(tmp_path, lag):
    """rst_read in restart.F90 reads both levels, and dom_vvl_rst in domvvl.F90 the cells' thickness."""
    probe = table("tn", 13.0, depth=500)
    before, after, _ = restarted(tmp_path, partial(nemo, lag=lag), probe, localization=LOCAL)
    assert after.tn[:, 0, 0, 1, 1].mean() - 12 == pytest.approx(gain())
    for name in ("t", "s", "u", "v", "ssh"):
        assert_same_increment(before, after, f"{name}n", f"{name}b")
    for level in "nb":
        stretch = 1 + WET * after[f"ssh{level}"].values[:, :, None] / 4000
        assert_allclose(after[f"e3t_{level}"], E3T * stretch, rtol=1e-13)
    assert_same(before, after, "en")
    xr.testing.assert_equal(after.isel(x=-1, y=-1), before.isel(x=-1, y=-1))


def test_nemo_s_earlier_level_follows_the_one_variable_that_is_named(tmp_path):
    before, after, _ = restarted(tmp_path, nemo, table("tn", 13.0, depth=500), variables=["tn"])
    assert_same_increment(before, after, "tn", "tb")
    assert_same(before, after, "sn", "sb", "sshn", "e3t_n")


def test_nemo_s_sea_keeps_some_salt_and_its_land_none(tmp_path):
    """stp_ctl in stpctl.F90 stops at a salinity that is not positive."""
    _, after, _ = restarted(tmp_path, partial(nemo, salt=0.16), table("tn", 9.0, depth=500))
    for name in ("sn", "sb"):
        assert_array_equal(np.sign(after[name]), np.broadcast_to(WET, after[name].shape))


def test_only_nemo_s_present_level_answers_to_a_standard_name(tmp_path):
    def member(warmth):
        dataset = nemo(warmth)
        dataset["tb"] += 2 * WET
        dataset.tn.attrs = dataset.tb.attrs = CONSERVATIVE
        return dataset

    probe = table(CONSERVATIVE["standard_name"], 13.0, depth=500, units="degC")
    before, after, result = restarted(tmp_path, member, probe)
    assert result.innovation == pytest.approx(1)
    assert_same_increment(before, after, "tn", "tb")


@pytest.mark.parametrize(
    ("more", "attributes", "is_teos10"),
    [
        ({"neos": -1.0}, None, True),
        ({"neos": 0.0}, None, False),
        ({}, {"tn": CONSERVATIVE}, True),
        ({}, {"sn": {"standard_name": "sea_water_practical_salinity"}}, False),
    ],
)
def test_nemo_meets_argo_with_its_equation_of_state(tmp_path, more, attributes, is_teos10):
    paths, float_ = written(tmp_path, partial(nemo, **more)), argo(tmp_path, 2000, 13, 35)
    result = dalib.analyse(paths, float_, obs_std=0.3, attributes=attributes)
    right = argo_innovations(12 + WARMTH, 35 + 0.1 * WARMTH, is_teos10)
    assert_allclose(result.innovation, right, atol=1e-6)


def test_nemo_s_equation_of_state_is_not_guessed(tmp_path):
    with pytest.raises(dalib.InputError, match=r"TEOS-10 or EOS-80.*attributes, give 'tn'"):
        dalib.analyse(written(tmp_path, nemo), argo(tmp_path, 2000, 13, 35), obs_std=0.3)


def si3(warmth):
    dims = ("time_counter", "numcat", "y", "x")
    area = layered(0.5 + 0.2 * warmth, 0.1 if warmth < -1 else 0, 0.1 * (warmth > 0))
    volume = area * layered(0.5, 1, 2)
    variables = {"a_i": area, "v_i": volume, "v_s": 0.1 * area, "t_su": 260 + warmth + 0 * area}
    variables |= {"sv_i": (6 + warmth) * volume, "e_i_l01": 3e8 * volume, "e_s_l01": 1e7 * area}
    positions = {"nav_lon": (dims[2:], LONS), "nav_lat": (dims[2:], LATS)}
    return xr.Dataset({name: (dims, values) for name, values in variables.items()} | positions)


def test_si3_s_areas_and_contents_suit_each_other(tmp_path):
    """ice_var_zapsmall in icevar.F90 melts ice that has an area and no volume, or the reverse."""
    probe = table("sea_ice_area_fraction", 1.0, error=0.03)
    _, free, _ = restarted(tmp_path, si3, probe, bounds=None)
    before, after, result = restarted(tmp_path, si3, probe)
    assert result.innovation == pytest.approx(1 - before.a_i.sum("numcat").mean().item())
    assert free.a_i.min() < 0 and free.a_i.sum("numcat").max() > 1
    assert after.a_i.min() >= 0 and after.a_i.sum("numcat").max() <= 1
    assert ((after.a_i > 0) & (before.a_i == 0)).any()
    assert_allclose(after.v_i, after.a_i * layered(0.5, 1, 2), atol=1e-12)
    assert_allclose(after.sv_i, after.v_i * xr.DataArray(6 + WARMTH, dims="member"))
    assert_allclose(after.e_i_l01, 3e8 * after.v_i)
    assert_allclose(after.e_s_l01, 1e8 * after.v_s)
    assert_same(before, after, "t_su")


def roms(warmth, hours=(6.0,), kind="ROMS/TOMS restart file", level=0):
    """It warms by 1 K an hour. With a `level`, it is a perfect restart whose other levels are colder."""
    flat, ones = ("eta_rho", "xi_rho"), xr.DataArray(FLAT, dims=("eta_rho", "xi_rho"))
    time = xr.DataArray(np.array(hours), dims="ocean_time")
    solid = xr.ones_like(time) * xr.DataArray([1.0, 1], dims="s_rho") * ones
    dataset = xr.Dataset(
        {
            "temp": (time + 6 + warmth) * solid,
            "salt": (35 + 0.1 * warmth) * solid,
            "zeta": 0.1 * warmth * solid.isel(s_rho=0),
            "AKv": np.exp(-3 * warmth) * solid,
            "h": 4000 * ones,
            "lon_rho": (flat, LONS),
            "lat_rho": (flat, LATS),
            "Cs_r": ("s_rho", [-0.75, -0.25]),
            "hc": 10.0,
            "Vtransform": 2,
        },
        {"s_rho": [-0.75, -0.25]},
        {"type": kind} if kind else {},
    )
    for name, dim, size in (("temp", "two", 2), ("zeta", "three", 3)) if level else ():
        is_other = xr.DataArray(np.arange(size) + 1 != level, dims=dim)
        dataset[name] = (dataset[name] - 2 * is_other).transpose("ocean_time", dim, ...)
    for name in ("nstp", "nrhs", "kstp") if level else ():
        dataset[name] = xr.where(time == time.max(), level, 3 - level).astype("i4")
    seconds = {"units": "seconds since 2024-03-01"}
    return dataset.assign_coords(ocean_time=("ocean_time", 3600 * time.values, seconds))


@pytest.mark.parametrize(
    "layout",
    [
        {"level": 1},
        {"level": 2, "kind": ""},
        {"level": 2, "hours": (6.0, 3.0)},
        {"hours": (3.0, 6.0)},
        {"hours": (6.0, 3.0), "kind": ""},
    ],
)
def test_roms_is_observed_at_the_record_and_level_that_it_restarts_from(tmp_path, layout):
    """get_state.F reads the record of the latest time, with all its levels and their numbers."""
    rows = table(["temp", "zeta"], [13.0, 0], [0.3, 1e6], depth=[2000, np.nan])
    member, rows = partial(roms, **layout), rows.assign(time="2024-03-01T07:00")
    before, after, result = restarted(tmp_path, member, rows)
    assert_allclose(result.innovation, [1, 0], atol=1e-12)
    assert_allclose((after.temp - before.temp).mean("member"), gain())
    assert_allclose((after.zeta - before.zeta).mean("member"), 0.1 * gain())
    assert_same(before, after, "AKv", "ocean_time", *{"nstp", "kstp"} & set(before))


def test_roms_members_at_different_levels_are_refused(tmp_path):
    paths = written(tmp_path, lambda warmth: roms(warmth, level=1 + (warmth > 0)))
    with pytest.raises(dalib.InputError, match=r"nrhs does not name one time level.*select"):
        dalib.analyse(paths, table("temp", 13.0, depth=2000))


@pytest.mark.parametrize("kind", ["ROMS/TOMS history file", ""])
def test_a_history_of_roms_is_read_in_time_and_analysed_whole(tmp_path, kind):
    probe = table("temp", 11.0, depth=2000, time="2024-03-01T04:00")
    before, after, result = restarted(tmp_path, partial(roms, hours=(3.0, 6.0), kind=kind), probe)
    assert result.innovation == pytest.approx(1)
    assert (after.AKv != before.AKv).all()


def test_roms_meets_argo(tmp_path):
    paths, float_ = written(tmp_path, partial(roms, level=2)), argo(tmp_path, 2000, 13, 35)
    result = dalib.analyse(paths, float_, obs_std=0.3, time_window=None)
    right = argo_innovations(12 + WARMTH, 35 + 0.1 * WARMTH, False)
    assert_allclose(result.innovation, right, atol=1e-6)


MESH = xr.Dataset(
    {
        "lon": ("nod2", LONS.ravel(), EAST),
        "lat": ("nod2", LATS.ravel(), NORTH),
        "nlevels_nod2D": ("nod2", np.where(np.arange(FLAT.size) == 3, 3, 4)),
        "nod_area": (("nz", "nod2"), np.ones((4, FLAT.size))),
    },
    {"nz": [0.0, 1000, 3000, 4000], "nz1": ("nz1", [500.0, 2000, 3500], {"positive": "down"})},
)


def fesom(warmth, salt=35.0, moving=(1, 1, 0)):
    """It has an earlier record, which is colder. Its lowest layer does not follow the surface."""
    solid = ("time", "nz_1", "node")
    wet = np.arange(3)[:, None] < MESH.nlevels_nod2D.values - 1
    wet, ssh = np.stack([wet, wet]), np.full((2, FLAT.size), 0.3 * warmth)
    rest = np.array([1000.0, 2000, 1000])[:, None]
    variables = {
        "temp": (solid, wet * (np.array([8, 12])[:, None, None] + warmth), {"units": "degC"}),
        "temp_M1": (solid, wet * (12 + 0.9 * warmth)),
        "salt": (solid, wet * (salt + 0.1 * warmth), {"units": "psu"}),
        "hnode": (solid, wet * rest * (1 + np.array(moving)[:, None] * 0.3 * warmth / 3000)),
        "ssh": (("time", "node"), ssh),
        "hbar": (("time", "node"), ssh),
        "area": (("time", "node"), 0.7 + ssh / 2, {"units": "%"}),
        "w": (("time", "nz", "node"), np.full((2, 4, FLAT.size), warmth)),
        "iter": ("time", [10, 20]),
    }
    return xr.Dataset(variables, {"time": [36000.0, 72000]})


@pytest.mark.parametrize("moving", [(1, 1, 0), (0, 0, 0)])
def test_fesom_s_restart_is_read_and_passes_its_checks(tmp_path, moving):
    """See check_blowup in write_step_info.F90, and restart_thickness_ale in oce_ale.F90."""
    member, probe = partial(fesom, salt=44.84, moving=moving), table("temp", 15.0, depth=700)
    before, after, result = restarted(tmp_path, member, probe, grid=MESH)
    assert result.innovation == pytest.approx(3)
    assert after.salt.max() == 45 and after.area.max() == 1
    assert_array_equal(after.salt == 0, before.salt == 0)
    assert_same_increment(before, after, "temp", "temp_M1")
    assert_same_increment(before, after, "ssh", "hbar")
    rise = (after.hnode - before.hnode).sum("nz_1")
    assert_allclose(rise, (after.ssh - before.ssh) * moving[0], atol=1e-9)
    assert_same(before.isel(nz_1=2), after.isel(nz_1=2), "hnode", "w")


def test_fesom_s_file_of_one_variable_is_known_and_meets_argo(tmp_path):
    paths = written(tmp_path, lambda warmth: fesom(warmth)[["temp", "iter"]])
    with pytest.raises(dalib.InputError, match=r"fesom\.mesh\.diag\.nc"):
        dalib.analyse(paths, table("temp", 13.0, depth=700))
    result = dalib.analyse(paths, argo(tmp_path, 2000, 13, 35), obs_std=0.3, grid=MESH)
    assert_allclose(result.innovation, argo_innovations(12 + WARMTH, 35, False)[0], atol=1e-4)


CORNERS = np.meshgrid(np.arange(7) - 160.5, np.arange(6) + 29.5)


def mitgcm_axes(units="degrees", z=(-500.0, -2500, -5500)):
    across = {"X": LON, "Xp1": CORNERS[0][0], "Y": LAT, "Yp1": CORNERS[1][:, 0]}
    axes = {"Z": ("Z", list(z), {"units": "meters", "positive": "up"})}
    for name, values in across.items():
        if units == "degrees":
            axes[name] = name, values, EAST if name[0] == "X" else NORTH
        else:
            axes[name] = (
                name,
                1000 * np.arange(len(values)) - 500 * ("p1" in name),
                {"units": units},
            )
    return axes


def mitgcm(warmth, temp=12, **axes):
    solid, flat = ("T", "Z", "Y", "X"), ("T", "Y", "X")
    labels = {"units": "degC", "coordinates": "xC yC rC iter"}
    variables = {
        "Temp": (solid, WET * (temp + warmth), labels),
        "S": (solid, WET * (35 + 0.1 * warmth)),
        "U": (("T", "Z", "Y", "Xp1"), warmth + np.arange(7.0) * np.ones((1, 3, 5, 1))),
        "Eta": (flat, WET[:, 0] * 0.3 * warmth, {"units": "m"}),
        "EtaH": (flat, WET[:, 0] * 0.29 * warmth, {"units": "m"}),
        "gTnm1": (solid, WET * 1e-6 * warmth),
        "iter": ("T", np.array([36], "i4")),
    }
    return xr.Dataset(variables, mitgcm_axes(**axes) | {"T": ("T", [43200.0], {"units": "s"})})


def mitgcm_grid(**axes):
    variables = {
        "xC": (("Y", "X"), LONS, {"units": "degree_east"}),
        "yC": (("Y", "X"), LATS, {"units": "degree_north"}),
        "xG": (("Yp1", "Xp1"), CORNERS[0], {"units": "degree_east"}),
        "yG": (("Yp1", "Xp1"), CORNERS[1], {"units": "degree_north"}),
        "rAc": (("Y", "X"), np.cos(np.radians(LATS))),
        "hFacC": (("Z", "Y", "X"), WET[0]),
    }
    return xr.Dataset(variables, mitgcm_axes(**axes))


@pytest.mark.parametrize(("units", "has_grid"), [("degrees", 0), ("degrees", 1), ("none", 1)])
def test_mitgcm_s_pickup_has_its_state_analysed(tmp_path, units, has_grid):
    """read_pickup.F reads the state, the last tendencies and EtaH. It checks none of their values."""
    rows = table(["Temp", "U", "Temp"], [13.0, 1.5, 13], [0.3, 1e6, 1], depth=500)
    rows.loc[2, "lon"] = LON[2]  # on land
    grid, member = mitgcm_grid(units=units) if has_grid else None, partial(mitgcm, units=units)
    before, after, result = restarted(tmp_path, member, rows, grid=grid, localization=LOCAL)
    assert result.obs_status.tolist() == [0, 0, 5]
    assert_allclose(result.innovation[:2], [1, 0], atol=1e-4)
    assert after.Eta[:, 0, 1, 1].mean() == pytest.approx(0.3 * gain())
    assert_same_increment(before, after, "Eta", "EtaH")
    assert_same(before, after, "gTnm1", "iter")


def test_mitgcm_s_cartesian_grid_is_not_taken_for_degrees(tmp_path):
    probe = table("Temp", 13.0, depth=500, x=1000, y=1000).drop(columns=["lon", "lat"])
    member, grid = partial(mitgcm, units="meters"), mitgcm_grid(units="meters")
    before, after, _ = restarted(tmp_path, member, probe, grid=grid, localization={"radius": 1200})
    moved = (after.U - before.U).mean("member")[0, 0, 1].values
    assert moved[1] == pytest.approx(moved[2]) and moved[1] > 0.1 and not moved[-1]


def test_mitgcm_s_sea_meets_argo(tmp_path):
    result = dalib.analyse(written(tmp_path, mitgcm), argo(tmp_path, 2000, 13, 35), obs_std=0.3)
    right = argo_innovations(12 + WARMTH, 35 + 0.1 * WARMTH, False)
    assert_allclose(result.innovation, right, atol=1e-6)


def test_mitgcm_s_air_has_pressures_and_kelvins_whatever_its_labels(tmp_path):
    member = partial(mitgcm, temp=300, z=(9e4, 5e4, 1e4))
    rows = table(["Temp", "air_temperature"], [301.0, 247], level=5e4, units="K")
    before, after, result = restarted(tmp_path, member, rows)
    assert_allclose(result.innovation, [1, 247 - 300 * 0.5 ** (2 / 7)])
    assert_same_increment(before, after, "Eta", "EtaH")


def test_mitgcm_s_budget_weighs_by_the_model_s_own_areas(tmp_path):
    grid = mitgcm_grid()
    grid["rAc"] = grid.rAc * np.arange(1, len(LON) + 1)
    probe = table("Temp", 13.0, depth=500)
    before, after, result = restarted(tmp_path, mitgcm, probe, grid=grid, localization=LOCAL)
    rise = (after.Eta - before.Eta).mean("member").values[0]
    right = np.average(rise, weights=grid.rAc.values * WET[0, 0])
    assert result.diagnostics["budgets"]["Eta"] == pytest.approx(right)
