"""Files as Veros 1.7 writes them (restart.py, io_tools/netcdf.py), on a small grid."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.command import assimd
from tests.support.reference import gaspari_cohn, haversine, local_analysis

K, TAU, RADIUS = 5, 2, 900
XT, YT, ZT = 2.0 * np.arange(12) - 1, 2.0 * np.arange(7) - 45, np.array([-350.0, -200, -75, -25])
DZ, DEGREE = np.array([100.0, 200, 50, 50]), 111177.0
DEPTH = np.full((12, 7), 400.0)
DEPTH[4:6, 4:], DEPTH[8] = 0, 300  # a peninsula and a ridge
WET = DEPTH[..., None] > -ZT
WET_U, WET_V = WET & np.roll(WET, -1, 0), WET & np.roll(WET, -1, 1) & (np.arange(7) < 6)[:, None]
WIDTH_T, WIDTH_V = (2 * DEGREE * np.cos(np.radians(lat)) for lat in (YT, YT + 1))
STATE = {"temp", "salt", "rho", "u", "v"}


def inner(values):
    return values[..., 2:-2, 2:-2, :, :]


def write_restart(path, seed, is_cyclic=True, tau=TAU, dtype="f8"):
    rng = np.random.default_rng(seed)

    def field(wet, mean=0.0, std=1.0):
        values = (mean + std * rng.standard_normal((*wet.shape, 3))) * wet[..., None]
        values = np.pad(values, [(2, 2)] + [(0, 0)] * wet.ndim, "wrap" if is_cyclic else "constant")
        return np.pad(values, [(0, 0), (2, 2)] + [(0, 0)] * (wet.ndim - 1)).astype(dtype)

    core = {"temp": field(WET, 8), "salt": field(WET, 35, 0.1), "rho": field(WET)}
    core |= {"u": field(WET_U, 0, 0.1), "v": field(WET_V, 0, 0.1), "w": field(WET, 0, 1e-5)}
    core |= {"eke": field(WET) ** 4, "dtemp": field(WET), "psi": field(DEPTH >= 0, 0, 1e6)}
    with h5py.File(path, "w") as file:
        for name, values in (core | {"tau": np.int32(tau), "time": 864000.0}).items():
            file[f"core/{name}"] = values
        file["core/dpsin"], file["averages/temp"] = rng.random((2, 3)), core["temp"][..., 0]
    return path


def snapshot(is_cyclic=True, units=("degrees_east", "degrees_north"), scale=1):
    settings = {"nx": len(XT), "enable_cyclic_x": is_cyclic}
    axes = {"xt": XT, "xu": XT + 1, "yt": YT, "yu": YT + 1}
    coords = {k: (k, scale * v, {"units": units[k[0] == "y"]}) for k, v in axes.items()}
    coords["zt"] = ("zt", ZT, {"units": "m", "positive": "up"})
    coords["zw"] = ("zw", ZT + DZ / 2, {"units": "m", "positive": "up"})
    variables = {
        "ht": (("yt", "xt"), np.where(DEPTH > 0, DEPTH, np.nan).T),
        "dzt": ("zt", DZ),
        "dyt": ("yt", np.full(7, 2 * DEGREE)),
        "dyu": ("yu", np.full(7, 2 * DEGREE)),
        "area_t": (("yt", "xt"), np.where(WET[..., -1], WIDTH_T * 2 * DEGREE, np.nan).T),
        "area_v": (("yu", "xt"), np.where(WET_V[..., -1], WIDTH_V * 2 * DEGREE, np.nan).T),
    }
    attrs = {"veros_version": "1.7.0", "setup_settings": json.dumps(settings)}
    return xr.Dataset(variables, coords, attrs)


def read(paths):
    def of_file(path):
        with h5py.File(path) as file:
            core = {name: values[()] for name, values in file["core"].items()}
            return core | {"average": file["averages/temp"][()]}

    members = list(map(of_file, paths))
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def table(variable="temp", value=9.0, error_std=0.5, **where):
    where = where or {"lon": 22.5, "lat": -41, "depth": 75}  # beyond the last column
    return pd.DataFrame({"variable": [variable], "value": value, "error_std": error_std, **where})


@pytest.fixture
def paths(tmp_path):
    return [write_restart(tmp_path / f"m{i}.h5", i) for i in range(K)]


def analysed(paths, observations, grid=None, **options):
    """The result, and the files' variables before and after it."""
    (snapshot() if grid is None else grid).to_netcdf(path := paths[0].parent / "snapshot.nc")
    before, options = read(paths), {"localization": {"radius": RADIUS}} | options
    result = dalib.analyse(paths, observations, grid=path, in_place=True, **options)
    return result, before, read(paths)


def changed(before, after):
    return {name for name in before if not np.array_equal(before[name], after[name])}


def expected(members, observed, weights):
    """The analysis (k, x, y, z, time levels) of an observation of 9, with weights (x, y)."""
    weights = np.broadcast_to(weights[..., None, None], members.shape[1:]).reshape(-1, 1)
    flat = local_analysis(members.reshape(K, -1), np.array([9.0]), observed[:, None], 0.25, weights)
    return flat.reshape(members.shape)


def at_the_seam(temp):
    """The analysis for `table()`, found with that observation in the middle of the channel."""
    lon, lat = np.meshgrid((XT - 22.5 + 12) % 24, YT, indexing="ij")
    distances = haversine(np.column_stack([lon.ravel(), lat.ravel()]), np.array([[12, -41]]))
    observed = 0.25 * temp[:, -1, 2, 2, TAU] + 0.75 * temp[:, 0, 2, 2, TAU]
    return expected(temp, observed, gaspari_cohn(distances, RADIUS).reshape(12, 7))


@pytest.mark.parametrize("name", ["temp", "core/temp", "sea_water_conservative_temperature"])
def test_the_snapshot_is_the_grid_and_the_channel_wraps(paths, name):
    result, before, after = analysed(paths, table(name))
    assert result.provenance["coordinates"]["convention"] == "veros"
    assert not result.diagnostics["warnings"]
    assert_allclose(inner(after["temp"]), at_the_seam(inner(before["temp"])), atol=1e-12)
    assert changed(before, after) == STATE | {"w"}


@pytest.mark.parametrize("options", [{}, {"inflation": {"additive": 0.1}, "seed": 1}])
def test_halos_are_as_the_model_leaves_them(paths, options):
    """See enforce_boundaries in core/utilities.py. read_from_h5 in restart.py does not mend them."""
    _, _, after = analysed(paths, table(), **options)
    for values in map(after.get, STATE):
        assert_array_equal(values[:, [0, 1, -2, -1]], values[:, [-4, -3, 2, 3]])
        assert not values[:, :, [0, 1, -2, -1]].any()
        assert not inner(values)[:, ~WET].any()


def test_stale_halos_are_not_read(paths):
    for path in paths:
        with h5py.File(path, "r+") as file:
            file["core/temp"][:2] = file["core/temp"][-2:] = 3
    _, before, after = analysed(paths, table())
    assert_allclose(inner(after["temp"]), at_the_seam(inner(before["temp"])), atol=1e-12)
    assert_array_equal(after["temp"][:, :2], after["temp"][:, -4:-2])


def test_single_precision_and_a_grid_of_bare_axes(tmp_path):
    paths = [write_restart(tmp_path / f"m{i}.h5", i, dtype="f4") for i in range(K)]
    grid = xr.Dataset(coords=snapshot()[["xt", "yt", "zt"]].coords)
    _, before, after = analysed(paths, table(), grid)
    assert_allclose(inner(after["temp"]), at_the_seam(inner(before["temp"])), atol=1e-5)
    assert changed(before, after) == {"temp", "salt", "rho"}


@pytest.mark.parametrize("is_cyclic", [True, False])
def test_a_domain_in_km_wraps_along_x_alone_if_at_all(tmp_path, is_cyclic):
    paths = [write_restart(tmp_path / f"m{i}.h5", i, is_cyclic) for i in range(K)]
    observations, grid = table(x=2100, y=-4500, depth=25), snapshot(is_cyclic, ("km", "km"), 100)
    _, before, after = analysed(paths, observations, grid)
    east = np.abs(100 * XT - 2100)
    east = np.minimum(east, 2400 - east) if is_cyclic else east
    weights = gaspari_cohn(np.hypot(east[:, None], 100 * YT + 4500), RADIUS)
    temp = inner(before["temp"])
    assert_allclose(inner(after["temp"]), expected(temp, temp[:, -1, 0, -1, TAU], weights))
    assert after["temp"][:, :2].any() == is_cyclic


@pytest.mark.parametrize(
    ("name", "stored", "lon", "lat"),
    [
        ("salt", "salt", 3, -41),
        ("sea_water_absolute_salinity", "salt", 3, -41),
        ("u", "u", 4, -41),
        ("eastward_sea_water_velocity", "u", 4, -41),
        ("v", "v", 3, -40),
        ("northward_sea_water_velocity", "v", 3, -40),
    ],
)
def test_each_variable_is_observed_on_its_own_points(paths, name, stored, lon, lat):
    mean = inner(read(paths)[stored])[:, 2, 2, 1, TAU].mean()
    result, _, _ = analysed(paths, table(name, mean + 0.05, lon=lon, lat=lat, depth=200))
    assert_allclose(result.innovation, 0.05)


def test_analysed_currents_keep_continuity(paths):
    """See vertical_velocity_kernel in core/momentum.py. The depth mean is that of psi."""
    _, before, after = analysed(paths, table("u", 0.1, 0.02, lon=22, lat=-41, depth=75))
    u, v, w = ((after[name] - before[name])[..., TAU] for name in "uvw")
    assert min(np.abs(u).max(), np.abs(v).max()) > 0.01
    assert_allclose([u @ DZ, v @ DZ], 0, atol=1e-12)
    zonal = (u[:, 2:-2, 2:-2] - u[:, 1:-3, 2:-2]) / WIDTH_T[:, None]
    north = v[:, 2:-2] * np.pad(WIDTH_V, 2)[:, None]
    meridional = (north[:, :, 2:-2] - north[:, :, 1:-3]) / (2 * DEGREE * WIDTH_T[:, None])
    assert_allclose(w[:, 2:-2, 2:-2], -np.cumsum((zonal + meridional) * DZ, axis=-1), atol=1e-17)


def test_named_energies_stay_positive_and_psi_keeps_its_walls(paths):
    names = ["core/temp", "core/eke", "core/psi"]
    _, before, after = analysed(paths, table(value=11, error_std=0.1), variables=names)
    assert changed(before, after) == {"temp", "eke", "psi"} and after["eke"].min() == 0
    is_afloat = (WET_V & np.roll(WET_V, -1, 0))[..., -1]
    assert not (after["psi"] - before["psi"])[:, 2:-2, 2:-2][:, ~is_afloat].any()


def test_what_is_refused(paths):
    with pytest.raises(dalib.InputError, match="snapshot of the same run"):
        dalib.analyse(paths, table())
    with pytest.raises(dalib.InputError, match="'xt' has length 11 in the grid file, and 12"):
        analysed(paths, table(), snapshot().isel(xt=slice(1, None)))
    with pytest.raises(dalib.InputError, match="averages/temp"):
        analysed(paths, table(), variables=["averages/temp"])
    write_restart(paths[1], 1, tau=0)
    with pytest.raises(dalib.InputError, match=r"core/tau is \[0, 2\]"):
        analysed(paths, table())


def test_snapshots_as_members_wrap_too(paths):
    temp = inner(read(paths)["temp"])
    members = np.where(WET, temp[..., TAU], np.nan).transpose(0, 3, 2, 1)
    background = snapshot().assign(temp=(("member", "zt", "yt", "xt"), members, {"units": "deg C"}))
    result = dalib.analyse(background, table(), localization={"radius": RADIUS})
    analysis = result.analysis["temp"].values.transpose(0, 3, 2, 1)
    assert_allclose(analysis[:, WET], at_the_seam(temp)[..., TAU][:, WET])


def test_the_command_writes_every_kind_of_output(paths, tmp_path):
    snapshot().to_netcdf(tmp_path / "snapshot.nc")
    table().to_csv(tmp_path / "obs.csv", index=False)
    write_restart(tmp_path / "truth.h5", K)
    given, temp = ("obs.csv", "grid=snapshot.nc", "--radius", RADIUS), inner(read(paths)["temp"])
    done = assimd(
        "analyse", *paths, *given, "--local", "-o", "all.nc", "--summary", "summary.nc",
        "--increments", "inc/{name}", "--truth", "truth.h5", cwd=tmp_path,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    analysis = at_the_seam(temp)
    assert_allclose(inner(xr.load_dataset(tmp_path / "all.nc", group="core").temp.values), analysis)
    increment = xr.load_dataset(tmp_path / "inc" / "m0.h5", group="core").temp.values
    assert_allclose(inner(increment), (analysis - temp)[0], atol=1e-12)
    mean = xr.load_dataset(tmp_path / "summary.nc", group="core").temp_mean.values
    assert_allclose(inner(mean)[WET], analysis.mean(axis=0)[WET])
    for members in (paths, ["all.nc"]):
        shown = assimd("inspect", *members, "grid=snapshot.nc", cwd=tmp_path)
        assert "wraps after 24" in shown.stdout, shown.stderr
