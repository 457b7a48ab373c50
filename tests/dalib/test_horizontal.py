import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from tests.support.cases import warning_codes
from tests.support.grids import EAST, GRIDS, NORTH, equivalents, km, members, smooth, unrotated


@pytest.mark.parametrize("kind", GRIDS)
def test_a_smooth_field_is_found_at_random_stations(kind):
    grid = GRIDS[kind](np.random.default_rng(1))
    lon, lat = grid.stations
    found, result = equivalents(grid.dataset(), {"lon": lon, "lat": lat})
    assert (result.obs_status == 0).all()
    # Linear interpolation misses by the curvature, 37.4, times a quarter of the step's square.
    assert_allclose(found, smooth(lon, lat), atol=2 * 37.4 * (grid.step / 6371) ** 2 / 4, rtol=0)
    if grid.beyond:
        table = dict(zip(("lon", "lat"), grid.beyond, strict=True))
        assert equivalents(grid.dataset(), table)[1].obs_status.tolist() == [3]


@pytest.mark.parametrize("kind", GRIDS)
def test_one_observations_increment_peaks_at_the_station_and_ends_at_the_radius(kind):
    grid = GRIDS[kind](np.random.default_rng(2))
    radius = 5 * grid.step
    for lon, lat in np.transpose(grid.stations)[-4:]:
        table = {"lon": lon, "lat": lat, "value": smooth(lon, lat) + 2}
        result = equivalents(grid.dataset(), table, localization={"radius": radius})[1]
        increment, distance = result.increment.f.values, km(grid.lon, grid.lat, lon, lat)
        assert distance.flat[increment.argmax()] == pytest.approx(distance.min(), abs=0.01)
        assert 0.85 < increment.max() < 1.05
        assert (increment[distance < 0.98 * radius] > 0).all()
        assert not increment[distance > 1.001 * radius].any()


@pytest.mark.parametrize("kind", GRIDS)
def test_the_nearest_point_is_an_option_and_the_result_names_the_interpolation(kind):
    grid = GRIDS[kind](np.random.default_rng(3))
    lon, lat = (values[:40] for values in grid.stations)
    numbers = members(np.arange(grid.lon.size).reshape(grid.lon.shape), grid.dims, **grid.attrs)
    dataset = grid.dataset().assign(f=numbers)
    found, result = equivalents(dataset, {"lon": lon, "lat": lat}, interpolation="nearest")
    distance = km(grid.lon.reshape(-1, 1), grid.lat.reshape(-1, 1), lon, lat)
    node = found.astype(int)
    assert (node == found).all()
    # Along two axes, the nearest in each is nearly the nearest.
    assert (distance[node, np.arange(40)] <= distance.min(axis=0) + 0.02 * grid.step).all()
    assert result.provenance["coordinates"]["variables"]["f"]["interpolation"] == "nearest point"


def sheared(values=None):
    j, i = np.indices((4, 5))
    lon, lat = 20 + 5.0 * i + 2 * j, 10 + 2.0 * j + 0.1 * i
    coordinates = {"geolon": (("yh", "xh"), lon, EAST), "geolat": (("yh", "xh"), lat, NORTH)}
    sst = members(lon / 10 if values is None else values, ("yh", "xh"))
    return xr.Dataset({"sst": sst}, coordinates)


@pytest.mark.parametrize("convention", [None, "cf"])
def test_true_positions_count_and_not_the_nominal_axes_beside_them(convention):
    axes = {"xh": ("xh", [10.0, 15, 20, 25, 30], EAST), "yh": ("yh", [10.0, 12, 14, 16], NORTH)}
    dataset = sheared().assign_coords(axes)
    assert equivalents(dataset, {"lon": 30, "lat": 10.2}, convention=convention)[
        0
    ] == pytest.approx(3)


def test_inside_means_in_a_cell():
    lon, lat = np.meshgrid(np.arange(21.0), np.arange(78, 88.0))
    for bend in (0, 1e-3):  # which keeps the coordinates from being two axes
        coordinates = {"lon": (("j", "i"), lon + bend * lat), "lat": (("j", "i"), lat + bend * lon)}
        dataset = xr.Dataset({"f": members(lat + bend * lon, "ji")}, coordinates)
        found, result = equivalents(dataset, {"lon": [10, 10, 20.3], "lat": [84.4, 87.2, 80]})
        assert result.obs_status.tolist() == [0, 3, 3]
        assert found[0] == pytest.approx(84.4, abs=3e-4)  # a great circle bows by 2e-4


@pytest.mark.parametrize("fill", [np.nan, 9.969209968386869e36, -999.0])
def test_a_land_cell_with_no_position_stays_and_its_neighbours_are_used(fill):
    dataset = sheared()
    dataset.sst[:, 1, 1] = np.nan
    dataset.geolon.values[1, 1] = dataset.geolat.values[1, 1] = fill
    table = {"lon": [21.5, 39], "lat": [10.3, 14.3], "value": 5.0}
    found, result = equivalents(dataset, table, localization={"radius": 3000})
    assert_allclose(found, [2.15, 3.9])
    assert (result.analysis.sst.isnull() == dataset.sst.isnull()).all()
    assert (result.increment.sst.fillna(1) > 0).all()


def test_values_with_spread_and_no_position_are_refused_by_their_name():
    dataset = sheared()
    dataset.geolon.values[1, 1] = np.nan
    with pytest.raises(dalib.InputError, match="'sst' has values where its lon is missing"):
        equivalents(dataset, {"lon": 39, "lat": 14.3}, localization={"radius": 3000})


def test_only_the_sea_corners_are_read():
    dataset = xr.Dataset(
        {"sst": members([[1, 2, np.nan], [3, np.nan, np.nan]], ("lat", "lon"))},
        {"lat": ("lat", [0.0, 1], NORTH), "lon": ("lon", [0.0, 1, 2], EAST)},
    )
    found, result = equivalents(dataset, {"lon": [0.05, 1.5, 1], "lat": [0.05, 1, 1]})
    assert found[0] == pytest.approx((0.9025 + 0.0475 * 5) / 0.9975)
    assert result.obs_status.tolist() == [0, 5, 5]


def test_a_gap_in_a_mesh_is_outside():
    lon, lat = np.indices((20, 20)).reshape(2, -1) * 1.0
    sea = np.hypot(lon - 10, lat - 10) > 4
    dataset = xr.Dataset(
        {"f": members(lon[sea], "n")}, {"lon": ("n", lon[sea]), "lat": ("n", lat[sea])}
    )
    found, result = equivalents(dataset, {"lon": [10, 2.25], "lat": [10.2, 2.5]})
    assert (result.obs_status.tolist(), found[1]) == ([3, 0], pytest.approx(2.25))


def test_points_along_a_line_are_read_at_the_nearest_with_a_warning():
    positions = {"lon": ("n", [10.0, 12, 14]), "lat": ("n", [1.0, 2, 3])}
    found, result = equivalents(
        xr.Dataset({"f": members([1, 2, 3], "n")}, positions), {"lon": 12.1, "lat": 2}
    )
    assert (found, "nearest_point" in warning_codes(result.diagnostics)) == (2, True)


def test_a_ugrid_mesh_gives_its_own_cells_and_the_centres_of_its_faces():
    lon, lat = np.indices((4, 4)).reshape(2, -1) + 30.0
    first = np.array([n for n in range(11) if n % 4 < 3 and n != 5])  # the middle cell is an island
    faces = np.column_stack([first, first + 4, first + 5, first + 1]) + 1
    topology = {
        "cf_role": "mesh_topology",
        "node_coordinates": "nx ny",
        "face_node_connectivity": "faces",
    }
    dataset = xr.Dataset({
        "mesh": ((), 0, topology),
        "nx": ("node", lon, EAST),
        "ny": ("node", lat, NORTH),
        "faces": (("face", "corner"), faces, {"start_index": 1}),
        "level": members(lon, ["node"]),
        "speed": members(lon[faces - 1].mean(axis=1), ["face"]),
    }).rename(level="eta")  # fmt: skip
    table = {
        "variable": ["eta", "eta", "speed"],
        "lon": [30.3, 31.5, 30.8],
        "lat": [32.6, 31.5, 30.6],
    }
    found, result = equivalents(dataset, table)
    assert result.obs_status.tolist() == [0, 3, 0]
    assert_allclose(found[[0, 2]], [30.3, 30.8], atol=1e-3)


def test_a_grid_that_moves_is_read_where_it_is_at_each_time():
    j, i = np.indices((8, 8))
    lon, lat = np.stack([unrotated(i + shift, j, -170, 40) for shift in (0, 3)], axis=1)
    dims, times = ("time", "j", "i"), np.array(["2020-01-01T00", "2020-01-01T06"], "M8[ns]")
    dataset = xr.Dataset(
        {"f": members(smooth(lon, lat) + np.array([0, 6])[:, None, None], dims)},
        {"time": times, "lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)},
    )
    lon, lat = unrotated(np.array([5.5, 1.5, 9.5, 9.5]), 2.5, -170, 40)
    table = {"lon": lon, "lat": lat, "time": [f"2020-01-01T0{hour}:00" for hour in (2, 0, 6, 3)]}
    found, result = equivalents(dataset, table, localization={"radius": 500})
    assert result.obs_status.tolist() == [0, 0, 0, 3]
    assert_allclose(found[:3], smooth(lon, lat)[:3] + np.array([2, 0, 6]), atol=0.01)


def test_a_projection_takes_stations_by_x_and_y_with_the_radius_in_km():
    grid = GRIDS["projection"](np.random.default_rng(0))
    local = {"localization": {"radius": 400}}
    by_plane = equivalents(grid.dataset(), {"x": 1500, "y": 0}, **local)[1]
    by_earth = equivalents(grid.dataset(), {"lon": 0, "lat": 90}, **local)[1]
    assert_allclose(by_plane.analysis.f, by_earth.analysis.f, atol=1e-6)
    assert by_plane.provenance["coordinates"]["localization"] == {"radius": "km on the sphere"}
    as_arrays = dalib.analyse(grid.dataset(), [0.0], obs_std=1, obs_coords=[[1500, 0]], **local)
    assert_allclose(as_arrays.analysis.f, by_earth.analysis.f, atol=1e-6)
    flat = {"radius": 400, "geometry": "cartesian"}
    in_plane = equivalents(grid.dataset(), {"lon": 0, "lat": 90}, localization=flat)[1]
    assert_allclose(in_plane.increment.f, by_earth.increment.f, atol=0.02)


def test_a_projection_that_is_not_described_says_so():
    dataset = GRIDS["projection"](np.random.default_rng(0)).dataset().drop_vars("crs")
    with pytest.raises(dalib.InputError, match="needs a grid_mapping"):
        equivalents(dataset, {"lon": 0, "lat": 90})
    result = equivalents(dataset, {"x": 1500, "y": 0}, localization={"radius": 400})[1]
    assert result.provenance["coordinates"]["localization"]["radius"] == "km"


def unlabelled_radians():
    grid = GRIDS["global mesh"](np.random.default_rng(0))
    return grid.dataset().rename(lonCell="lon", latCell="lat", nCells="n")


def with_mapping(**attrs):
    return GRIDS["rotated pole"](np.random.default_rng(0)).dataset().assign(crs=((), 0, attrs))


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        (unlabelled_radians(), "would also suit radians.*attributes"),
        (
            sheared()
            .reset_coords()
            .assign(other=sheared().geolon.variable.copy(data=np.ones((4, 5))))
            .rename(xh="i"),
            "either .* could be its lon",
        ),
        (with_mapping(grid_mapping_name="rotated_latitude_longitude"), "lacks 'grid_north_pole_l"),
        (with_mapping(grid_mapping_name="flat_earth"), "grid_mapping 'crs' cannot be read"),
        (with_mapping(crs_wkt="+proj=utm +zone=1 +nadgrids=local.gsb"), "other files"),
        (sheared().drop_vars(["geolon", "geolat"]), "dimension 'yh'.*as grid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_understood_is_refused_with_what_would_settle_it(dataset, words):
    with pytest.raises(dalib.InputError, match=words):
        equivalents(dataset, {"lon": 30, "lat": 12})


def test_attributes_settle_it():
    attributes = {"lon": {"units": "radians"}, "lat": {"units": "radians"}}
    found = equivalents(unlabelled_radians(), {"lon": 30, "lat": 12}, attributes=attributes)[0]
    assert found == pytest.approx(smooth(30, 12), abs=0.05)


def test_a_grid_file_may_name_its_dimensions_otherwise_and_must_fit():
    whole = sheared()
    bare, grid = whole.drop_vars(["geolon", "geolat"]), whole.drop_vars("sst").expand_dims(t=1)
    table = {"lon": 30, "lat": 12}
    assert equivalents(bare, table, grid=grid.rename(xh="i", yh="j"))[0] == pytest.approx(3)
    with pytest.raises(dalib.InputError, match="'xh' has length 4 in the grid file"):
        equivalents(bare, table, grid=grid.isel(xh=slice(4)))
    with pytest.raises(dalib.InputError, match="adds nothing"):
        equivalents(whole, table, grid=grid)


def test_the_unit_circle_wraps():
    location = ("location", np.arange(10) / 10, {"short_name": "loc1d"})
    dataset = xr.Dataset({"state": members(np.arange(10), ["location"])}, {"location": location})
    found, result = equivalents(dataset, {"x": 0.95, "value": 9.0}, localization={"radius": 0.2})
    assert found == pytest.approx(4.5)
    assert np.flatnonzero(result.increment.state).tolist() == [0, 1, 8, 9]
