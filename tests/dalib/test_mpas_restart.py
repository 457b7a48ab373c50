"""What MPAS restarts from gets the increment, with config_do_DAcycling and without."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import dalib
from dalib.formats.units import conversion
from tests.support.air import DEPARTURES, analysed, changed, kalman_shift
from tests.support.grids import angles, vectors

N, L = 30, 3
LON, LAT = np.random.default_rng(0).uniform([10, 40], [16, 46], (N, 2)).T
TRIANGLES = Delaunay(np.column_stack([LON, LAT])).simplices
CELLS = np.unique(np.sort(TRIANGLES[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
ANGLE = np.arctan2(np.diff(LAT[CELLS]), np.diff(LON[CELLS]))
SOLID, EDGES = ("Time", "nCells", "nVertLevels"), ("Time", "nEdges", "nVertLevels")
HERE = {"lon": LON[7], "lat": LAT[7]}
WIND = HERE | {
    "variable": "eastward_wind", "altitude": 1500, "value": 12.0, "units": "m/s", "error_std": 0.3,
}  # fmt: skip
COUPLED = {"theta_m", "rho_zz", "rho_p", "rtheta_p", "exner", "pressure_p", "ru", "rw"}
STATE = {"u", "w", "theta", "rho", "qv", "qr", "nr", "uReconstructZonal", "uReconstructMeridional"}
LOCAL = {"radius": 300}


def mesh():
    edge_lon, edge_lat = angles(vectors(LON, LAT)[CELLS].sum(axis=1))
    return xr.Dataset({
        "lonCell": ("nCells", np.radians(LON)), "latCell": ("nCells", np.radians(LAT)),
        "lonEdge": ("nEdges", np.radians(edge_lon)), "latEdge": ("nEdges", np.radians(edge_lat)),
        "cellsOnEdge": (("nEdges", "TWO"), CELLS.astype("i4") + 1),
    })  # fmt: skip


def field(dims, values, units):
    sizes = {"Time": 1, "nCells": N, "nEdges": len(CELLS), "nVertLevels": L, "nVertLevelsP1": L + 1}
    return (
        dims,
        np.broadcast_to(values, [sizes[dim] for dim in dims]).astype(float),
        {"units": units},
    )


def coupled(member):
    """Return what atm_init_coupled_diagnostics in mpas_atm_time_integration.F makes of the state."""
    u, w, theta, rho, qv = (member[name].values[0] for name in ("u", "w", "theta", "rho", "qv"))
    zz, zb, zb3, fzm, fzp = (member[name].values for name in ("zz", "zb", "zb3", "fzm", "fzp"))
    theta_m, rho_zz = theta * (1 + 461.6 / 287 * qv), rho / zz
    ru, rw = u * rho_zz[CELLS].mean(axis=1), np.zeros((N, L + 1))
    for k in range(1, L):
        density, metric, flux = (fzm[k] * v[:, k] + fzp[k] * v[:, k - 1] for v in (rho_zz, zz, ru))
        rw[:, k] = w[:, k] * density * metric
        for (edge, side), cell in np.ndenumerate(CELLS):
            slope = zb[edge, side, k] + np.sign(flux[edge]) * 0.5 * zb3[edge, side, k]
            rw[cell, k] -= (-1) ** side * slope * flux[edge] * metric[cell]
    rho_base, theta_base = 1.0, 300.0
    rtheta_p = theta_m * (rho_zz - rho_base) + rho_base * (theta_m - theta_base)
    exner, base = ((zz * 287e-5 * (r + theta_base)) ** (287 / 717.5) for r in (rtheta_p, 0))
    pressure_p = zz * 287 * (exner * rtheta_p + theta_base * (exner - base))
    return {
        "theta_m": theta_m, "rho_zz": rho_zz, "rho_p": rho_zz - rho_base, "rtheta_p": rtheta_p,
        "exner": exner, "pressure_p": pressure_p, "ru": ru, "rw": rw,
    }  # fmt: skip


def atmosphere(d):
    east, north, rng = 10 + d, 5 - 0.5 * d, np.random.default_rng(1)
    interfaces = (*SOLID[:2], "nVertLevelsP1")
    member = mesh().assign(
        uReconstructZonal=field(SOLID, east, "m s^{-1}"),
        uReconstructMeridional=field(SOLID, north, "m s^{-1}"),
        u=field(EDGES, east * np.cos(ANGLE) + north * np.sin(ANGLE), "m s^{-1}"),
        w=field(interfaces, np.array([0, 0.1, 0.2, 0]) * d, "m s^{-1}"),
        theta=field(SOLID, np.array([300, 305, 310]) + d, "K"),
        rho=field(SOLID, np.array([1.1, 1, 0.9]) - 0.003 * d, "kg m^{-3}"),
        qv=field(SOLID, np.array([8e-3, 4e-3, 1e-4]) - 9e-5 * d, "kg kg^{-1}"),
        qr=field(SOLID, 1e-4 * (1 - d), "kg kg^{-1}"),
        nr=field(SOLID, 1e3 * (1 - d), "nb kg^{-1}"),
        rainnc=field(SOLID[:2], 3 - d, "mm"),
        cldfrac=field(SOLID, 0.5 - 0.4 * d, "unitless"),
        zgrid=field(interfaces[1:], [200, 1000, 2000, 4000], "m MSL"),
        zz=field(SOLID[1:], rng.uniform(1, 1.1, (N, L)), "unitless"),
        fzm=("nVertLevels", [0, 0.45, 0.4]),
        fzp=("nVertLevels", [0, 0.55, 0.6]),
    )
    for name in ("zb", "zb3"):
        member[name] = ("nEdges", "TWO", interfaces[2]), rng.normal(0, 1e-2, (len(CELLS), 2, L + 1))
    for name, values in coupled(member).items():
        member[name] = {"ru": EDGES, "rw": interfaces}.get(name, SOLID), values[None]
    return member.assign_attrs(config_coef_3rd_order=0.5)


def ensemble(kind=atmosphere):
    return [kind(d) for d in DEPARTURES]


def assert_restarts_alike(after):
    """atm_mpas_init_block in mpas_atm_core.F reads these, or with DAcycling computes them anew."""
    for number in range(after.sizes["member"]):
        member = after.isel(member=number)
        for name, values in coupled(member).items():
            assert_allclose(member[name][0], values, rtol=1e-10, atol=1e-9, err_msg=name)


def test_by_default_the_state_is_analysed_and_the_coupled_variables_follow(tmp_path):
    before, after, result = analysed(tmp_path, ensemble(), WIND, localization=LOCAL)
    assert result.obs_status.tolist() == [0] and result.innovation == pytest.approx(2)
    assert changed(before, after) == STATE | COUPLED
    assert_restarts_alike(after)
    assert min(after[name].min() for name in ("qv", "qr", "nr")) == 0
    is_far = (after.theta == before.theta).all(["member", "Time", "nVertLevels"]).values
    assert is_far.any() and after.pressure_p[:, :, is_far].equals(before.pressure_p[:, :, is_far])


@pytest.mark.parametrize(
    ("named", "others"),
    [
        (["uReconstructZonal"], {"u", "ru", "rw"}),
        (["uReconstructMeridional"], {"u", "ru", "rw"}),
        (["theta"], {"theta_m", "rtheta_p", "exner", "pressure_p"}),
        (["rho"], COUPLED - {"theta_m"}),
    ],
)
def test_a_named_variable_reaches_what_the_model_reads(tmp_path, named, others):
    row = WIND | {"variable": "wind_speed"}
    before, after, _ = analysed(tmp_path, ensemble(), row, variables=named)
    assert changed(before, after) == {*named, *others}
    assert_restarts_alike(after)


def test_the_edges_get_the_increment_of_the_wind_across_them(tmp_path):
    before, after, _ = analysed(tmp_path, ensemble(), WIND, variables=["uReconstructZonal"])
    across = kalman_shift(1, 2, 0.3) * (np.cos(ANGLE) - 0.5 * np.sin(ANGLE))
    assert_allclose((after.u - before.u).mean("member")[0], across * np.ones(L), atol=1e-9)


@pytest.mark.parametrize("lacking", [["zz", "zb"], ["cellsOnEdge"], ["rho"], ["theta", "rho"]])
def test_without_a_term_of_its_equation_a_variable_is_analysed_itself(tmp_path, lacking):
    row = WIND | {"value": 10.5}
    before, whole, _ = analysed(tmp_path, ensemble(), row)
    _, after, _ = analysed(tmp_path / "cut", [each.drop_vars(lacking) for each in ensemble()], row)
    for name in COUPLED:
        error, increment = (abs(other[name] - whole[name]).max() for other in (after, before))
        assert error < 0.05 * increment, name


def test_edges_are_placed_between_their_cells_or_else_asked_for(tmp_path):
    _, whole, _ = analysed(tmp_path, ensemble(), WIND, localization=LOCAL)
    cut = [each.drop_vars(["lonEdge", "latEdge"]) for each in ensemble()]
    assert_allclose(analysed(tmp_path / "cut", cut, WIND, localization=LOCAL)[1].u, whole.u)
    bare = [each.drop_vars("cellsOnEdge") for each in cut]
    with pytest.raises(dalib.InputError, match="mesh as grid"):
        analysed(tmp_path / "bare", bare, WIND, localization=LOCAL)


def test_the_mesh_may_be_in_a_grid_file_and_the_members_in_one_file(tmp_path):
    before, whole, _ = analysed(tmp_path, ensemble(), WIND, localization=LOCAL)
    invariant = [name for name in before.data_vars if "Time" not in before[name].dims]
    atmosphere(0)[invariant].to_netcdf(grid := tmp_path / "invariant.nc")
    members = [each.drop_vars(invariant) for each in ensemble()]
    _, after, _ = analysed(tmp_path / "cut", members, WIND, localization=LOCAL, grid=grid)
    xr.testing.assert_allclose(after, whole.drop_vars(invariant))
    before.to_netcdf(tmp_path / "all.nc")
    options = {"localization": LOCAL, "qc": {"outlier_threshold": None}, "out": tmp_path / "a.nc"}
    dalib.analyse(tmp_path / "all.nc", pd.DataFrame([WIND]), **options)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc"), whole)


def test_soil_is_observed_by_its_depth(tmp_path):
    soil = (*SOLID[:2], "nSoilLevels")
    members = [
        atmosphere(d).assign(
            dzs=(soil, np.tile([0.1, 0.3], (1, N, 1))),
            tslb=(soil, np.tile([280 + d, 284], (1, N, 1)), {"units": "K"}),
        )
        for d in DEPARTURES
    ]
    row = HERE | {"variable": "soil_temperature", "depth": 0.1, "value": 282.0, "error_std": 1}
    assert analysed(tmp_path, members, row)[2].innovation == pytest.approx(1)


def test_a_file_of_diagnostics_is_analysed_whole(tmp_path):
    members = [
        mesh().assign(t2m=field(SOLID[:2], 290 + d, "K"), mslp=field(SOLID[:2], 1e5 + d, "Pa"))
        for d in DEPARTURES
    ]
    row = HERE | {"variable": "t2m", "value": 291.0, "error_std": 1}
    assert changed(*analysed(tmp_path, members, row)[:2]) == {"t2m", "mslp"}


@pytest.mark.parametrize(
    ("units", "plain", "scale"),
    [
        ("m s^{-1}", "km/h", 3.6), ("kg kg^{-1}", "g/kg", 1e3), ("nb kg^{-1}", "1/g", 1e-3),
        ("m MSL", "km", 1e-3), ("m3 m^{-3}", "%", 100), ("{kg kg^{-1}}^2", "(g/kg)^2", 1e6),
        ("s^{-1} kg^{-1} m^3", "m3/g/s", 1e-3), ("unitles", "%", 100), ("{s}^-1", "1/min", 60),
        ("^\\circ C s^{-1}", "K/min", 60), ("PSU m s^{-1}", "m/s", 1e-3), ("???", "m", 1),
        ("# kg(-1)", "1/g", 1e-3), ("m(3) kg(-1)", "l/kg", 1e3), ("ug/kg-dryair", "ng/g", 1),
    ],
)  # fmt: skip
def test_the_units_of_mpas_and_wrf_are_read(units, plain, scale):
    assert conversion(units, plain) == pytest.approx((scale, 0))


WET = np.arange(L) < (LEVELS := 2 + np.arange(N) % 2)[:, None]


def depth_mean(member):
    """Return normalBarotropicVelocity as ocn_time_integration_split_init has it."""
    h, u = member.layerThickness.values[0], member.normalVelocity.values[0]
    tops = LEVELS[CELLS].min(axis=1)
    layers = ((u[e, :top], h[CELLS[e], :top].mean(axis=0)) for e, top in enumerate(tops))
    return np.array([np.average(speed, weights=thickness) for speed, thickness in layers])


def ocean(d):
    def in_water(values, units):
        return field(SOLID, np.where(WET, values, -1e34), units)

    h = np.array([11 - 10 * d, 989 + 10.1 * d, 2000])
    current = (0.1 + 0.05 * d) * np.array([3, 1, -1]) * WET[CELLS].all(axis=1)
    member = mesh().assign(
        temperature=in_water(np.array([15, 8, 2]) + d, "degrees Celsius"),
        salinity=in_water(35 + 0.1 * d, "grams salt per kilogram seawater"),
        layerThickness=in_water(h, "m"),
        normalVelocity=field(EDGES, current, "m s^{-1}"),
        ssh=field(SOLID[:2], 0.1 * d, "m"),
        seaIcePressure=field(SOLID[:2], 100 + d, "Pa"),
        maxLevelCell=("nCells", LEVELS.astype("i4")),
        bottomDepth=("nCells", np.where(LEVELS == 2, 1000.0, 3000)),
    )
    return member.assign(normalBarotropicVelocity=(EDGES[:2], depth_mean(member)[None]))


def test_the_oceans_layers_keep_their_column_and_its_mean_current(tmp_path):
    row = HERE | {"variable": "sea_water_practical_salinity", "depth": 500, "value": 35.2}
    before, after, _ = analysed(tmp_path, ensemble(ocean), row | {"error_std": 0.03})
    assert changed(before, after) == {
        "temperature", "salinity", "layerThickness", "normalVelocity", "normalBarotropicVelocity", "ssh",
    }  # fmt: skip
    h = after.layerThickness.values[:, 0]
    assert 0 < h[:, WET].min() < 1e-3 and (h[:, ~WET] == -1e34).all()
    # With config_check_ssh_consistency, the model wants this within 2 m.
    level = np.where(WET, h, 0).sum(axis=2) - after.bottomDepth.values
    assert_allclose(level, after.ssh[:, 0], atol=1e-9)
    assert_allclose(level.mean(axis=0), 0.1 * kalman_shift(0.1, 0.2, 0.03))
    for member in (after.isel(member=number) for number in (0, -1)):
        assert_allclose(member.normalBarotropicVelocity[0], depth_mean(member))


def test_the_oceans_temperature_is_potential(tmp_path):

    row = HERE | {"variable": "sea_water_temperature", "depth": 2000, "value": 2.0, "units": "degC"}
    result = analysed(tmp_path, ensemble(ocean), row | {"error_std": 1}, interpolation="nearest")[2]
    salt, pressure = gsw.SR_from_SP(35), gsw.p_from_z(-2000, LAT[7])
    in_situ = gsw.t_from_CT(salt, gsw.CT_from_pt(salt, 2), pressure)
    assert in_situ > 2.1 and result.innovation == pytest.approx(2 - in_situ, abs=0.02)
