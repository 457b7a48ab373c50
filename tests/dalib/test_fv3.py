"""FV3's restart files: two real tiles of a C12 cube, and a made-up whole one for the winds."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.command import assimd
from tests.support.grids import angles

N, K = 12, 4
NAMES = ["fv_core.res.nc", "fv_core.res.tile1.nc", "fv_core.res.tile2.nc", "fv_tracer.res.tile1.nc"]
# Each tile's middle, and the ways in which its x and y grow.
X, Y, Z = np.eye(3)
FACES = [(X, Y, Z), (Y, -X, Z), (Z, -X, -Y), (-X, -Z, -Y), (-Y, -Z, X), (-Z, Y, X)]


def supergrid(tile):
    """The unit vectors of an equiangular cube's corners, edges and centres."""
    middle, x, y = FACES[tile - 1]
    steps = np.tan(np.linspace(-np.pi / 4, np.pi / 4, 2 * N + 1))[:, None]
    points = middle + steps[None] * x + steps[:, None] * y
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def degrees(points):
    lon, lat = angles(points)
    return (lon - 10) % 360, lat


def grid_files(folder, form="grid_spec", tiles=range(1, 7)):
    layouts = {
        "grid_spec": {
            ("grid_lont", "grid_latt", "grid_yt", "grid_xt"): np.s_[1::2, 1::2],
            ("grid_lon", "grid_lat", "grid_y", "grid_x"): np.s_[::2, ::2],
        },
        "C12_grid": {("x", "y", "nyp", "nxp"): np.s_[:, :]},
        "oro_data": {("geolon", "geolat", "lat", "lon"): np.s_[1::2, 1::2]},
    }
    for tile in tiles:
        variables = {}
        for (lon, lat, *dims), points in layouts[form].items():
            east, north = degrees(supergrid(tile)[points])
            variables[lon] = dims, east, {"units": "degrees_E"}
            variables[lat] = dims, north, {"units": "degrees_N"}
        xr.Dataset(variables).to_netcdf(folder / f"{form}.tile{tile}.nc")
    return sorted(folder.glob(f"{form}.*"))


WARMTH = np.array([-1.5, -0.5, 0.5, 1.5])


@pytest.fixture
def members(tmp_path, data):
    paths = []
    for number, warmth in enumerate(WARMTH):
        (folder := tmp_path / f"mem{number}").mkdir()
        for name in NAMES:
            paths.append(shutil.copyfile(data / "real/fv3" / name, folder / name))
            with netCDF4.Dataset(paths[-1], "r+") as file:
                for key in file.variables.keys() & {"T", "u", "v"}:
                    file[key][:] += warmth
                for key in file.variables.keys() & {"sphum", "rainwat", "cld_amt"}:
                    file[key][:] = np.abs(file[key][:]) * np.exp(-warmth)
    return paths


def sonde(lon, lat, value, variable="air_temperature", level=500.0):
    columns = {"variable": variable, "lon": lon, "lat": lat, "pressure (hPa)": level}
    return pd.DataFrame(columns | {"value": value, "error_std": 0.5}, index=range(np.size(lon)))


def at_500_hpa(data, tile, j, i):
    """By the levels' own definition, ak + bk ps, and not by summing delp."""
    core, column = (
        xr.load_dataset(data / "real/fv3" / NAMES[n], decode_cf=False) for n in (0, tile)
    )
    core, column = core.isel(Time=0), column.isel(Time=0, yaxis_2=j, xaxis_1=i)
    edges = (core.ak + core.bk * (core.ak[0] + column.delp.sum())).values
    return np.interp(np.log(5e4), np.log(np.diff(edges) / np.diff(np.log(edges))), column["T"])


@pytest.mark.parametrize("form", ["grid_spec", "C12_grid", "oro_data"])
@pytest.mark.parametrize("has_ak", [True, False])
def test_pressure_follows_from_delp(tmp_path, data, members, form, has_ak):
    members = [path for path in members if has_ak or path.name != NAMES[0]]
    lon, lat = degrees(supergrid(2)[2 * 7 + 1, 2 * 3 + 1])
    result = dalib.analyse(members, sonde(lon, lat, 265.0), grid=grid_files(tmp_path, form))
    assert result.provenance["coordinates"]["members"] == K
    assert 265 - result.innovation[0] == pytest.approx(at_500_hpa(data, 2, 7, 3), abs=2e-3)


def test_the_model_can_restart_from_an_analysis_across_two_tiles(tmp_path, data, members):
    """FMS compares each `checksum` with the sum of the values' bits (`fms_netcdf_domain_io.F90`).

    `fv_dynamics.F90` takes the logarithm of delp T / -DZ, and `range_check` wants T in 150 to 335 K.
    """
    lon, lat = degrees(supergrid(1)[2 * 6 + 1, -1])  # on the edge between the tiles
    right = (at_500_hpa(data, 1, 6, N - 1) + at_500_hpa(data, 2, 6, 0)) / 2
    grid, before = grid_files(tmp_path), [xr.load_dataset(p, decode_cf=False) for p in members]
    table = sonde(lon, lat, right + 4)
    result = dalib.analyse(members, table, grid=grid, localization={"radius": 2500}, in_place=True)
    assert result.innovation[0] == pytest.approx(4, abs=0.05)

    after = [xr.load_dataset(path, decode_cf=False) for path in members]
    _, west, east, tracers = after[:4]
    warming = [
        (new["T"] - old["T"]).values[0, 30]
        for new, old in zip(after[1:3], before[1:3], strict=True)
    ]
    assert warming[0][6, -1] > 3
    assert_allclose(warming[1], warming[0][:, ::-1], atol=1e-9)
    assert_allclose(west.v[..., -1], east.v[..., 0], atol=1e-9)  # the edge that both hold
    for name in ("sphum", "rainwat"):
        assert (tracers[name] != before[3][name]).any() and tracers[name].min() >= 0
    assert_array_equal(tracers.cld_amt, before[3].cld_amt)
    assert_array_equal(west.phis, before[1].phis)
    assert members[0].read_bytes() == (data / "real/fv3" / NAMES[0]).read_bytes()
    assert 150 < east["T"].min() < east["T"].max() < 335 and east.DZ.max() < 0 < east.delp.min()
    assert_allclose(east.DZ / east["T"], before[2].DZ / before[2]["T"], rtol=5e-4)
    for dataset in (west, east, tracers):
        for name in dataset.data_vars.keys() & {"T", "u", "v", "DZ", "sphum", "rainwat"}:
            bits = int(dataset[name].values.astype("<f8").view("<u8").sum())
            assert int(dataset[name].attrs.get("checksum", f"{bits:X}"), 16) == bits


def test_without_a_grid_the_refusal_names_its_files(tmp_path, members):
    with pytest.raises(dalib.InputError, match=r"grid_spec\.tileN\.nc"):
        dalib.analyse(members, sonde(0, 0, 265.0))
    with pytest.raises(dalib.InputError, match="each of the members' tiles"):
        dalib.analyse(members, sonde(0, 0, 265.0), grid=grid_files(tmp_path, tiles=[3, 4]))


def test_inspect_shows_what_is_analysed_and_within_which_limits(members):
    shown = assimd("inspect", *members).stdout
    assert "convention: fv3\nmembers: 4\n" in shown
    assert "analysed: u, v, T, sphum, rainwat\n" in shown
    assert "limits of rainwat: lower 0" in shown
    assert "recomputed: DZ, from T, delp, sphum\n" in shown
    assert "carried through: " in shown and "cld_amt" in shown.partition("carried through")[2]


def test_the_d_grids_winds_are_turned_on_every_tile(tmp_path):
    axis, paths = np.array([6.0, -8, 20]), []  # of a solid body's rotation
    for tile in range(1, 7):
        points = supergrid(tile)
        along = {}
        for name, edges, step in (("u", np.s_[::2, 1::2], 1), ("v", np.s_[1::2, ::2], 0)):
            tangent = np.diff(points[::2, ::2], axis=step)
            tangent /= np.linalg.norm(tangent, axis=-1, keepdims=True)
            along[name] = (np.cross(axis, points[edges]) * tangent).sum(axis=-1)
        for number, factor in enumerate((0.9, 1.1)):
            layers = np.ones((3, 1, 1))
            variables = {
                "u": (("zaxis_1", "yaxis_1", "xaxis_1"), factor * layers * along["u"]),
                "v": (("zaxis_1", "yaxis_2", "xaxis_2"), factor * layers * along["v"]),
                "delp": (("zaxis_1", "yaxis_2", "xaxis_1"), np.full((3, N, N), 3e4)),
                "ak": ("edges", [1e4, 0, 0, 0]),
            }
            paths.append(tmp_path / f"mem{number}/fv_core.res.tile{tile}.nc")
            paths[-1].parent.mkdir(exist_ok=True)
            xr.Dataset(variables).to_netcdf(paths[-1])
    points = np.random.default_rng(0).normal(size=(400, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points = points[np.abs(points[:, 2]) < 0.9]  # nearer the poles, east turns within a cell
    east = np.cross(Z, points) / np.hypot(*points.T[:2])[:, None]
    for name, direction in (("eastward_wind", east), ("northward_wind", np.cross(points, east))):
        right = (np.cross(axis, points) * direction).sum(axis=1)
        result = dalib.analyse(
            paths, sonde(*degrees(points), right, name), grid=grid_files(tmp_path)
        )
        assert np.abs(result.innovation).max() < 0.3  # of up to 22 m/s, between points 800 km apart
