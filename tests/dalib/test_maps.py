"""Maps on each kind of grid, against the geometry worked out by brute force."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Proj

from assimd.cli.local import run_locally
from dalib.plots.maps import nearest
from dalib.plots.maps.picture import FieldView, map_of, section_of
from dalib.plots.maps.viewport import Viewport, coasts, graticule
from dalib.plots.scene import Scene
from tests.support.files import forecast
from tests.support.needs import first_or_slow
from tests.support.real import CASES


def on_sphere(lon, lat):
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def weather(lon, lat):
    return 280 + on_sphere(lon, lat) @ [9, -14, 20]


def scene_of(lon, lat, stations=None, **options):
    """Three members about `weather`, on axes of their own or on two dimensions or one."""
    is_lattice = lon.ndim == 1 and len(lon) != len(lat)
    dims = ("lat", "lon") if is_lattice else ("j", "i")[-lon.ndim :]
    values = weather(lon, lat[:, None] if is_lattice else lat)
    coordinates = {
        "lon": ("lon" if is_lattice else dims, lon, {"units": "degrees_east"}),
        "lat": ("lat" if is_lattice else dims, lat, {"units": "degrees_north"}),
    }
    members = np.add.outer([-1.0, 0, 1], values)
    background = xr.Dataset({"t": (("member", *dims), members, {"units": "K"})}, coordinates)
    stations = stations or {"lon": [lon.flat[7]], "lat": [lat.flat[7]], "value": [281.0]}
    table = pd.DataFrame(stations | {"variable": "t", "error_std": 1.0})
    request = {
        "background": background,
        "observations": table,
        "qc": {"outlier_threshold": None},
    } | options
    return Scene(run_locally("analysis", request).record)


def projected(definition, reach, count=30):
    x, y = np.meshgrid(np.linspace(-reach, reach, count + 6), np.linspace(-reach, reach, count))
    return Proj(definition)(1000 * x, 1000 * y, inverse=True)


def spiral(count):
    """Nodes spread evenly over the globe."""
    i = np.arange(count)
    return i * 137.50776405 % 360, np.degrees(np.arcsin(1 - (2 * i + 1) / count))


def some_of(lon, lat, chosen):
    return lon[chosen(lon, lat)], lat[chosen(lon, lat)]


# Longitudes and latitudes; the projection to expect; the nodes' largest spacing in degrees.
GRIDS = {
    "global": (np.arange(0, 360, 5.0), np.arange(90, -91, -5.0), "cylindrical", 5),
    "regional": (np.arange(-20, 30.0), np.arange(35, 65.0), "cylindrical", 1),
    "date line": (np.r_[160:180.0, -180:-150], np.arange(-30, 5.0), "cylindrical", 1),
    "lambert": (*projected("+proj=lcc +lat_1=50 +lat_0=50 +lon_0=175", 1500), "cylindrical", 1),
    "north pole": (*projected("+proj=stere +lat_0=90", 3000), "north", 2),
    "south cap": (np.arange(-180, 180, 3.0), np.arange(-88.5, -55, 3), "south", 3),
    "mesh": (*spiral(3000), "cylindrical", 4),
    "ocean": (*some_of(*spiral(6000), lambda x, y: (abs(x - 90) > 40) | (abs(y) > 40)), "cylindrical", 3),
}  # fmt: skip


def drawn(scene, quantity="background", at=(), **more):
    return map_of(scene, FieldView(quantity, 0, at, 240, 160, **more))


def pixels_of(picture):
    return np.broadcast_arrays(*picture.viewport.unproject(*picture.viewport.centres()))


@pytest.mark.parametrize("name", GRIDS)
def test_each_pixel_has_the_field_at_its_place_and_none_lies_far_off_the_grid(name):
    lon, lat, projection, spacing = GRIDS[name]
    picture = drawn(scene_of(lon, lat))
    assert picture.viewport.projection == projection
    x, y, values = (own[::3, ::3] for own in (*pixels_of(picture), picture.values))
    x, y, values = (own[np.isfinite(x + y)] for own in (x, y, values))
    nodes = np.meshgrid(lon, lat) if lon.shape != lat.shape else (lon, lat)
    closeness = (on_sphere(x, y) @ on_sphere(*nodes).reshape(-1, 3).T).max(axis=1)
    away, is_shown = np.degrees(np.arccos(closeness.clip(max=1))) / spacing, ~np.isnan(values)
    assert is_shown[away < 0.2].all() and not is_shown[away > 1.1].any()
    assert is_shown.mean() > 0.4 and is_shown.all() == (name in ("global", "mesh"))
    steepest = np.linalg.norm([9, -14, 20]) * np.radians(spacing)
    assert_allclose(values[is_shown], weather(x, y)[is_shown], atol=steepest)
    assert picture.viewport.holds(*picture.viewport.project(*nodes)).all()


@pytest.mark.parametrize("name", ["north pole", "mesh"])
@pytest.mark.parametrize("bounds", first_or_slow([(1, 7, 2, 6), None, (3, 3.01, 4, 4.01)]))
@pytest.mark.ci
def test_a_large_grid_is_thinned_to_the_same_map(monkeypatch, name, bounds):
    large = projected("+proj=stere +lat_0=90", 3000, 400) if name != "mesh" else spiral(150_000)
    thinned = drawn(scene := scene_of(*large), bounds=bounds)
    monkeypatch.setattr(nearest, "_MOST", 10**9)
    whole = drawn(scene, bounds=bounds)
    assert (np.isnan(thinned.values) == np.isnan(whole.values)).mean() > 0.98
    assert np.nanmax(abs(thinned.values - whole.values)) <= (0 if bounds else 1.5)


def test_a_pole_s_map_is_the_stereographic_one():
    for name, latitude in (("north", 90), ("south", -90)):
        window, lon, lat = (
            Viewport(name, -9, 9, -9, 9),
            np.array([10, -120]),
            np.sign(latitude) * np.array([60, 85]),
        )
        theirs = Proj(f"+proj=stere +lat_0={latitude} +R={np.degrees(1)}")(lon, lat)
        assert_allclose(window.project(lon, lat), theirs, atol=1e-9)
        assert_allclose(window.unproject(*theirs), [lon, lat])


@pytest.mark.parametrize(
    ("window", "cape"),
    [
        (Viewport("cylindrical", 10, 30, -40, -25, 400, 300), (20.0, -34.83)),  # Agulhas
        (Viewport("cylindrical", 170, 200, 60, 72, 600, 240), (-169.65, 66.08)),  # Dezhnev
        (Viewport("cylindrical", 0, 360, -90, 90, 1440, 720), (-67.3, -55.98)),  # Horn
        (Viewport("north", -25, 25, -25, 25, 500, 500), (104.3, 77.72)),  # Chelyuskin
    ],
)
def test_coasts_pass_their_capes_and_never_jump_across_the_map(window, cape):
    points = np.array(window.in_pixels(*coasts(window).points))
    place = np.array(window.in_pixels(*window.project(*np.array(cape))))
    assert np.nanmin(np.hypot(*(points - place[:, None]))) < 4
    assert np.nanmax(np.hypot(*np.diff(points))) < 25


def test_longitudes_are_round_and_east_or_west():
    _, x, y = graticule(Viewport("cylindrical", 148, 212, -12, 12, 480, 180))
    assert [text for _, text in x.ticks] == [
        "150°E",
        "160°E",
        "170°E",
        "180°",
        "170°W",
        "160°W",
        "150°W",
    ]
    assert y.ticks == [(-10, "10°S"), (0, "0°"), (10, "10°N")]


@pytest.mark.parametrize("name", ["regional", "lambert", "north pole"])
def test_contours_of_the_background_lie_where_it_has_their_values(name):
    picture = map_of(scene_of(*GRIDS[name][:2]), FieldView("increment", 0, (), 600, 450))
    (contour,) = (own for own in picture.outlines if own.kind == "contour")
    interval = float(picture.note.split()[-2])
    steps = weather(*picture.viewport.unproject(*contour.points)) / interval
    assert np.nanpercentile(abs(steps - steps.round()), 90) < 0.1 and len(contour.labels) > 3
    for x, y, text in contour.labels:
        value = weather(*picture.viewport.unproject(np.array(x), np.array(y)))
        assert value == pytest.approx(float(text), abs=0.2 * interval)


def test_stations_are_thinned_to_the_screen_and_all_are_counted():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(161, 209, 5000), rng.uniform(-29, 3, 5000)
    offsets = np.where(np.arange(5000) < 5, 100, rng.uniform(-2, 2, 5000))
    stations = {"lon": (lon + 180) % 360 - 180, "lat": lat, "value": weather(lon, lat) + offsets}
    scene = scene_of(*GRIDS["date line"][:2], stations, qc={"outlier_threshold": 5})
    shown = drawn(scene).stations
    assert shown.counts == {"used": 4995, "outlier": 5}
    assert shown.stands_for.sum() == 5000 and len(shown.rows) < 130
    assert_allclose(shown.points, [lon[shown.rows], lat[shown.rows]])
    assert_allclose(shown.innovation, offsets[shown.rows], atol=0.01)
    assert shown.scale.edges[-1] < 3  # the outliers do not set it
    assert sorted(drawn(scene, hidden=[0]).stations.rows) == [0, 1, 2, 3, 4]
    close = drawn(scene, bounds=(179.25, 180.75, -10.5, -9.5))
    assert sorted(close.stations.rows) == list(np.flatnonzero(close.viewport.holds(lon, lat)))


def scene_with(background, table="variable,lat,lon,level,value,error_std\nt,0,40,850,280,1"):
    rows = [line.split(",") for line in table.splitlines()]
    request = {"background": background, "observations": pd.DataFrame(rows[1:], columns=rows[0])}
    return Scene(run_locally("analysis", request).record)


@pytest.mark.parametrize(
    "order", [("number", "level", "lat", "lon"), ("lon", "number", "lat", "level")]
)
def test_a_section_has_the_field_along_its_line_with_the_top_up(order):
    members = forecast()[["t"]]
    look = FieldView("background", 0, [0], 90, 60)
    picture = section_of(scene_with(members.transpose(*order)), look, (-50, 30, 130, 30))
    lon = -50 + 2 * (np.arange(90) + 0.5)
    wanted = members.t.mean("number").sel(lat=30, lon=(lon / 20).round() * 20 % 360)
    assert_allclose(picture.values[[0, -1]], wanted.sel(level=[850, 500]))
    assert [text for _, text in picture.y.ticks] == ["850", "500"]
    assert picture.y.label == "pressure (hPa)"
    length = float(picture.x.label.split()[1].replace(",", ""))
    assert length == pytest.approx(np.pi * 6371 * np.cos(np.radians(30)), rel=0.02)


@pytest.mark.parametrize("case", ["roms depths", "wrf wind", "cam", "fesom"])
def test_a_model_s_own_levels_are_the_right_way_up(data, tmp_path, case):
    scene = Scene(run_locally("analysis", CASES[case].request(data, tmp_path)).record)
    layered = [own for own in scene.variables if own.size and own.level is not None]
    assert layered and {own.is_downward for own in layered} == {case in ("cam", "fesom")}


def test_colours_suit_the_quantity():
    members = forecast()[["t"]]
    members["q"] = (members.t * 3e-5).assign_attrs(
        units="kg kg-1", standard_name="specific_humidity"
    )
    members["u"] = (members.t - members.t.mean()).drop_attrs(deep=False).assign_attrs(units="m s-1")
    scene = scene_with(members)

    def ends(quantity, position):
        scale = map_of(scene, FieldView(quantity, position, [0], 60, 60)).scale
        assert len(scale.colours) == len(scale.edges) + 1
        tints = ("rgb"[np.argmax(list(bytes.fromhex(scale.colours[i][1:])))] for i in (1, -2))
        return "".join(tints), scale.edges[0] == -scale.edges[-1]

    assert ends("increment", 0) == ("br", True) and ends("analysis", 0) == ("br", False)
    assert ends("increment", 1) == ("rg", True)  # brown to green
    assert ends("analysis", 2)[1] and not ends("spread", 2)[1]


def test_points_of_arrays_are_sorted_into_levels_with_their_observations():
    x, y, z = (own.ravel() for own in np.meshgrid(np.arange(6.0), np.arange(4.0), [10.0, 30]))
    request = {
        "background": np.add.outer([-1.0, 1], 100 * x + 10 * y + z / 10),
        "observations": np.array([0.0, 0]),
        "obs_index": np.array([3, 40]),
        "state_coords": np.column_stack([x, y, z]),
        "obs_std": 1,
    }
    scene = Scene(run_locally("analysis", request).record)
    for level, row in ((0, 1), (1, 0)):
        picture = drawn(scene, at=[level])
        across, up = np.round(pixels_of(picture))
        inside = ~np.isnan(picture.values)
        assert_allclose(picture.values[inside], (100 * across + 10 * up + 1 + 2 * level)[inside])
        assert_array_equal(picture.stations.rows, [row])
