"""The area-weighted mean increment, against areas that are found in other ways."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, SphericalVoronoi

import dalib
from dalib.formats.codes import eccodes
from dalib.grids import areas, conventions
from dalib.grids.ensemble import GriddedEnsemble
from tests.support import ocean
from tests.support.grids import (
    EAST,
    GRIDS,
    NORTH,
    angles,
    from_stereographic,
    tripolar,
    unrotated,
    vectors,
)
from tests.support.jobs import stored_analysis
from tests.support.memory import least_traced
from workers.settings import Settings
from workers.store.directory import DataDirectory
from workers.store.users import LOCAL_USER, Roots

SPHERE = pyproj.Geod(a=1e6, b=1e6)
AXES = {"lon": ("lon", np.arange(0.0, 50, 10), EAST), "lat": ("lat", [0.0, 20, 40, 60], NORTH)}
COSINES = np.cos(np.radians(AXES["lat"][1]))[:, None]


def noise(*shape):
    return np.random.default_rng(shape).uniform(0, 1, shape)


def background(increment, dims, coordinates, **attrs):
    """Members of `f` that `analysed` moves by `increment`, through the number `probe`."""
    offsets = np.array([-1.0, 0, 1])
    f = xr.Variable(("member", *dims), 10 + np.multiply.outer(offsets, increment), attrs)
    return xr.Dataset({"probe": ("member", offsets), "f": f} | coordinates)


def analysed(members, **options):
    """The gain is a half, so `probe` rises by 1."""
    options = {"variables": ["probe", "f"]} | options
    return dalib.analyse(members, [2.0], obs_index=[0], obs_std=1, **options)


def budget(*grid, **attrs):
    return analysed(background(*grid, **attrs)).diagnostics["budgets"]["f"]


def mean(values, weights):
    return np.nansum(values * weights) / np.sum(~np.isnan(values) * weights)


def listed(dims, lon, lat):
    return {"lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)}


def polygons(position, shape):
    """The areas of a logical grid's cells, each as a geodesic polygon through its corners."""
    i, j = np.array([[-0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, 0.5, 0.5]])
    cells = (SPHERE.polygon_area_perimeter(*position(x + i, y + j)) for y, x in np.ndindex(shape))
    return np.abs([area for area, _ in cells]).reshape(shape)


def bump(lon, lat):
    """It peaks at 50 N, and its mean over the globe is 1."""
    return 3 * np.exp(3 * vectors(lon, lat) @ vectors(20, 50)) / np.sinh(3)


def test_levels_weigh_alike_and_land_not_at_all():
    increment = noise(3, 4, 5)
    increment[1:, :2, 3:] = np.nan
    coordinates = AXES | {"depth": ("depth", [1.0, 10, 1000], {"units": "m"})}
    result = analysed(background(increment, ("depth", "lat", "lon"), coordinates))
    right = {"probe": 1, "f": mean(increment, COSINES)}
    assert result.diagnostics["budgets"] == pytest.approx(right)


def test_with_no_position_values_weigh_alike_and_plain_arrays_have_no_budgets():
    increment = noise(4, 5)
    assert budget(increment, ("a", "b"), {}) == pytest.approx(increment.mean())
    assert budget(np.nan * increment, ("a", "b"), {}) == 0
    assert "budgets" not in dalib.analyse(increment, [1], obs_index=[0], R=1).diagnostics


def test_stations_have_no_cells():
    stations = listed("site", *(30 * noise(2, 9))) | {"station": ("site", list("abcdefghi"))}
    assert budget(noise(9), ["site"], stations) == pytest.approx(noise(9).mean())


@pytest.mark.parametrize(
    ("lon", "widths"),
    [
        ([0, 1, 3, 7], [1, 1.5, 3, 4]),
        ([-176, -179, 179, 178], [3, 2.5, 1.5, 1]),
        ([0, 80, 180, 280], [80, 90, 100, 90]),
        ([0, 90, 180, 270, 360], [45, 90, 90, 90, 45]),
    ],
    ids=["uneven", "westwards over the date line", "around", "with a repeated column"],
)
def test_axes_of_longitude_and_latitude(lon, widths):
    lat, edges = [90.0, 70, 30, 20], [90, 80, 50, 25, 15]
    increment, axes = noise(len(lon), 4), {"lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)}
    right = mean(increment, np.outer(widths, -np.diff(np.sin(np.radians(edges)))))
    assert budget(increment, ("lon", "lat"), axes) == pytest.approx(right)


def test_gaussian_latitudes_have_the_weights_of_the_quadrature():
    sines, weights = np.polynomial.legendre.leggauss(48)
    lat = np.degrees(np.arcsin(sines))
    bands = areas.along_axis(lat, "lat")
    assert_allclose(bands[1:-1], weights[1:-1], rtol=2e-3)
    assert bands.sum() == pytest.approx(2)  # so the outer rows reach the poles
    zonal = budget(np.exp(3 * sines), ["lat"], {"lat": ("lat", lat, NORTH)})
    assert zonal == pytest.approx(np.sinh(3) / 3, rel=1e-3)


@pytest.mark.parametrize("are_sound", [True, False])
def test_bounds_count_where_they_enclose_their_nodes(are_sound):
    lon = np.array([[358.0, 1], [1, 18], [18, 21], [21, 39], [39, 41]]) * are_sound
    lat = np.array([[-1.0, 1], [1, 39], [39, 41], [41, 90]]) * are_sound
    axes = {key: (key, x, attrs | {"bounds": f"{key}_b"}) for key, (_, x, attrs) in AXES.items()}
    axes |= {"lon_b": (("lon", "nv"), lon), "lat_b": (("lat", "nv"), lat)}
    cells = np.diff(np.sin(np.radians(lat))) * [3, 17, 3, 18, 2] if are_sound else COSINES
    assert budget(noise(4, 5), ("lat", "lon"), axes) == pytest.approx(mean(noise(4, 5), cells))


def test_plain_x_and_y():
    x, y, increment = np.array([0.0, 1, 3, 7]), np.array([5.0, 4, 0]), noise(3, 4)
    right = mean(increment, np.outer([1, 2.5, 4], [1, 1.5, 3, 4]))
    assert budget(increment, "yx", {"x": ("x", x), "y": ("y", y)}) == pytest.approx(right)
    turned = (x + 1j * y[:, None]) * np.exp(0.4j)
    plane = {"x": (("j", "i"), turned.real), "y": (("j", "i"), turned.imag)}
    assert budget(increment, "ji", plane) == pytest.approx(right)
    ring = budget(increment[0], "x", {"x": ("x", x, {"period": 10})})
    assert ring == pytest.approx(mean(increment[0], np.array([2, 1.5, 3, 3.5])))


POSITIONS = {
    "rotated pole": lambda i, j: unrotated(345 + i, 15 - j, -170, 40),
    "projection": lambda i, j: from_stereographic(100 * i - 1500, 100 * j - 1000),
    "curvilinear over the date line": lambda i, j: unrotated(i - 15, j - 12, 0, 30),
    "tripolar": tripolar,
}


@pytest.mark.parametrize("name", POSITIONS)
def test_cells_of_logical_grids_are_their_polygons(name):
    grid = GRIDS[name](np.random.default_rng(0))
    increment = np.square(grid.lat - grid.lat.mean())
    right = mean(increment, polygons(POSITIONS[name], increment.shape))
    found = budget(increment, grid.dims, grid.coordinates, **grid.attrs)
    assert found == pytest.approx(right, rel=1e-3)
    assert abs(found - right) < 0.1 * abs(increment.mean() - right)


def test_nodes_with_no_position_have_no_area_and_their_neighbours_keep_theirs(monkeypatch):
    monkeypatch.setattr(areas, "_AT_ONCE", 100)
    lon, lat = tripolar(*np.indices((40, 120))[::-1])
    cells, increment = polygons(tripolar, lon.shape), bump(lon, lat)
    lon[5:20, 30:70] = lat[5:20, 30:70] = cells[5:20, 30:70] = 0  # as NEMO leaves skipped land
    found = budget(increment, "ji", listed(("j", "i"), lon, lat))
    assert found == pytest.approx(mean(increment, cells), rel=2e-3)


def test_the_tiles_of_a_cube_with_padding():
    along = np.linspace(-1, 1, 49)[1::2]
    face = np.stack(np.broadcast_arrays(1, along, along[:, None]), axis=-1)
    cube = np.array([sign * np.roll(face, turn, axis=-1) for turn in range(3) for sign in (1, -1)])
    lon, lat = angles(np.pad(cube, [(0, 0), (0, 2), (0, 1), (0, 0)], constant_values=np.nan))
    increment = np.stack([np.nan_to_num(3 * np.sin(np.radians(lat)) ** 4, nan=99)] * 2, axis=1)
    found = budget(increment, ("tile", "k", "j", "i"), listed(("tile", "j", "i"), lon, lat))
    assert found == pytest.approx(3 / 5, rel=2e-3)


def crowded_in_the_north(count):
    n = np.arange(count)
    return n * 137.50776405 % 360, np.degrees(np.arcsin(1 - 2 * ((n + 0.5) / count) ** 1.5))


@pytest.mark.parametrize("kind", ["points", "triangles", "subdomains", "a sample"])
def test_a_mesh_has_the_areas_of_voronoi(kind, monkeypatch):
    lon, lat = crowded_in_the_north(3000)
    increment, dims, more = bump(lon, lat), ("nCells",), {}
    right = mean(increment, SphericalVoronoi(vectors(lon, lat)).calculate_areas())
    if kind == "triangles":
        more = {"cellsOnVertex": (("nVertices", "d"), ConvexHull(vectors(lon, lat)).simplices + 1)}
    if kind == "subdomains":  # which overlap, and are padded
        dims, nodes = ("subdomain", "nCells"), np.add.outer([0, 1400], np.arange(1700))
        lon, lat, increment = (np.append(x, [np.nan] * 100)[nodes] for x in (lon, lat, increment))
    if kind == "a sample":
        monkeypatch.setattr(areas, "_MOST_SITES", 1000)
    found = budget(increment, dims, listed(dims, lon, lat) | more)
    assert found == pytest.approx(right, rel=0.02 if kind == "a sample" else 3e-3)


def test_a_list_of_land_points_has_whole_cells_at_the_coast():
    lon, lat = np.meshgrid(np.arange(30.0), np.arange(30.0, 60))
    is_land = np.abs(lon - 14.5) > 5 + (lat - 30) // 4
    lon, lat = lon[is_land], lat[is_land]
    found = budget(lat - 30, ["land"], listed("land", lon, lat))
    assert found == pytest.approx(mean(lat - 30, np.cos(np.radians(lat))), rel=0.01)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_points_that_enclose_nothing_weigh_alike(count):
    line = {"x": ("n", np.arange(count) ** 2.0), "y": ("n", np.arange(count) ** 2.0)}
    assert budget(noise(count), "n", line) == pytest.approx(noise(count).mean())


def test_a_reduced_gaussian_grid_in_grib(tmp_path):
    handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    counts, paths = eccodes.codes_get_array(handle, "pl"), []
    for offset in (-1, 0, 1):
        eccodes.codes_set(handle, "bitsPerValue", 24)
        eccodes.codes_set_values(handle, 280 + offset * (1 + bump(lon, lat)))
        paths.append(tmp_path / f"m{offset + 1}.grib2")
        paths[-1].write_bytes(eccodes.codes_get_message(handle))
    eccodes.codes_release(handle)
    result = dalib.analyse(paths, [285.0], obs_index=[0], obs_std=1)
    cells = np.repeat(np.polynomial.legendre.leggauss(64)[1] / counts, counts)
    right = mean(result.increment.ravel(), cells)
    assert result.diagnostics["budgets"] == {"t": pytest.approx(right, rel=2e-4)}


CELLS = 1 + 9 * noise(5, 4)


@pytest.mark.parametrize("where", ["members", "each member", "grid"])
def test_cell_measures_come_before_the_geometry(where):
    cells, measures = xr.DataArray(CELLS, dims=("lon", "lat")), "volume: v area: cells"
    members = background(noise(4, 5), ("lat", "lon"), AXES, cell_measures=measures)
    if where == "grid":
        result = analysed(members, grid=cells.to_dataset(name="cells"))
    else:
        result = analysed(
            members.assign(cells=cells.expand_dims(member=3) if " " in where else cells)
        )
    assert result.diagnostics["budgets"]["f"] == pytest.approx(mean(noise(4, 5), CELLS.T))


@pytest.mark.parametrize(
    "cells",
    [{}, {"cells": ("other", [1.0, 2])}, {"cells": ("lat", np.zeros(4))}, {"cells": "text"}],
    ids=["absent", "elsewhere", "empty", "text"],
)
def test_cell_measures_of_no_use_are_passed_over(cells):
    found = budget(noise(4, 5), ("lat", "lon"), AXES | cells, cell_measures="area: cells")
    assert found == pytest.approx(mean(noise(4, 5), COSINES))


class Pond(dalib.Convention):
    name = "pond"

    def recognises(self, file):
        return False

    def explain(self, file):
        file.select("step", 1)
        file.restart.analyse("probe", "f")
        file.weigh(file.formula(np.multiply, "cells", "inner"), ["f"])


def test_a_convention_comes_first_and_only_its_state_and_slice_count(monkeypatch):
    monkeypatch.setattr(conventions, "_plug_ins", lambda: {"pond": Pond()})
    inner, increment = np.array([0.0, 1, 1, 1, 0]), noise(4, 5, 3)
    grid = AXES | {"cells": (("lon", "lat"), CELLS), "inner": ("lon", inner)}
    members = background(increment, ("lat", "lon", "step"), grid, cell_measures="area: cells")
    members["rain"] = members.f + 1
    # Beside obs_index, `rain` keeps its place in the state.
    result = analysed(members, variables=None, convention="pond")
    moved = (result.analysis - members).mean("member")
    right = {"probe": moved.probe.item(), "f": mean(moved.f.values[..., 1], CELLS.T * inner)}
    assert result.diagnostics["budgets"] == pytest.approx(right)


@pytest.mark.parametrize("method", ["etkf", {"name": "3dvar", "B": 1, "ensemble_weight": 0.5}])
def test_it_is_what_the_members_gain_after_limits(method):
    members = background(-noise(4, 5), ("lat", "lon"), AXES, standard_name="sea_ice_thickness")
    members["f"] = members.f.copy(data=(members.f - 9.8).clip(0) * (members.lon > 0))
    members.f.attrs["units"] = "m"
    request = {"obs_index": [0, 1], "obs_std": 1, "method": method}
    result = dalib.analyse(members, [2.0, -1.0], **request)
    assert result.diagnostics["limits"]["f"]["n_clipped"]
    right = mean((result.analysis.f - members.f).mean("member").values, COSINES)
    assert result.diagnostics["budgets"]["f"] == pytest.approx(right)


@pytest.mark.parametrize("options", [{}, {"localization": None}], ids=["local", "global"])
def test_whole_in_blocks_and_in_the_tiles_of_a_job(tmp_path, monkeypatch, options):
    (root := tmp_path / "run").mkdir()
    sea, options = ocean.ocean(), ocean.OPTIONS | options
    sea["temp"] = sea.temp.astype(np.float64)
    sea["height"].attrs["cell_measures"] = "area: cells"
    sea["cells"] = ("lat", "lon"), noise(13, 17)
    paths = ocean.write(root, sea, {})
    whole = dalib.analyse(paths, root / "obs.csv", out=tmp_path / "a.nc", **options)
    moved = (xr.load_dataset(tmp_path / "a.nc") - sea).mean("member")
    weights = {"temp": np.cos(np.radians(sea.lat)), "height": sea.cells}
    right = {name: moved[name].weighted(weights[name]).mean().item() for name in weights}
    assert whole.diagnostics["budgets"] == pytest.approx(right, rel=1e-9)

    Roots(DataDirectory.open(tmp_path / "data")).grant(LOCAL_USER.name, root)
    files = {"background": {"path": f"{root}/m*.nc"}, "observations": {"path": f"{root}/obs.csv"}}
    job, step = stored_analysis(tmp_path / "data", files | options, {}, Settings(tile_values=1000))
    while step():
        pass
    monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 700)
    monkeypatch.setattr("dalib.analysis.diagnostics.sums._AT_ONCE", 30)
    in_blocks = dalib.analyse(paths, root / "obs.csv", **options)
    for diagnostics in (job.result.document["diagnostics"], in_blocks.diagnostics):
        assert diagnostics["method"]["tiles"] > 4
        assert diagnostics["budgets"] == pytest.approx(right, rel=1e-9)


def test_variables_share_the_areas_of_their_grid(monkeypatch):
    ensembles, as_ensemble = [], GriddedEnsemble.as_ensemble
    monkeypatch.setattr(
        GriddedEnsemble,
        "as_ensemble",
        lambda *given: ensembles.append(as_ensemble(*given)) or ensembles[-1],
    )
    lon, lat = tripolar(*np.indices((40, 120))[::-1])
    members = background(noise(3, 40, 120), "kji", listed(("j", "i"), lon, lat))
    analysed(members.assign(g=members.f[:, 0]), variables=None)
    ((_, of_f),), ((_, of_g),) = (ensembles[0].areas[name].factors for name in "fg")
    assert of_f is of_g and of_f.shape == lon.shape


def test_a_large_grid_takes_little_more_memory_than_its_areas():
    lon, lat = unrotated(*np.indices((600, 1000))[::-1] / 20, 0, 30)
    assert least_traced(lambda _: areas.of_curvilinear(lon, lat, True)).peak < 2 * lon.nbytes


def test_a_failed_member_does_not_count():
    members = background(noise(4, 5), ("lat", "lon"), AXES)
    members = xr.concat([members, members.isel(member=[0]) * np.nan], "member")
    table = pd.DataFrame({"variable": ["probe"], "value": 2.0, "error_std": 1.0})
    result = dalib.analyse(members, table, failed_members="drop")
    assert result.diagnostics["budgets"]["f"] == pytest.approx(mean(noise(4, 5), COSINES))
