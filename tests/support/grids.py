"""Grids of every kind, with a smooth field on them whose value is known anywhere."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import ConvexHull

import dalib

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
OFFSETS = np.array([-1.0, 0.0, 1.0])


def vectors(lon, lat):
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def angles(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def smooth(lon, lat):
    return vectors(lon, lat) @ [30.0, -20.0, 10.0]


def km(lon, lat, other_lon, other_lat):
    chord = np.linalg.norm(vectors(lon, lat) - vectors(other_lon, other_lat), axis=-1)
    return 2 * 6371 * np.arcsin(chord / 2)


def members(values, dims, spread=1.0, **attrs):
    """Three: the values less the spread, the values, and the values plus the spread."""
    values = np.asarray(values, float)
    return xr.Variable(("member", *dims), np.add.outer(spread * OFFSETS, values), attrs)


def equivalents(dataset, table, /, **options):
    """H of the mean, and the result. `table` maps headers to cells, and needs no sensible values."""
    frame = pd.DataFrame({"value": 0.0, "error_std": 1.0} | table, index=range(_rows(table)))
    options["qc"] = {"outlier_threshold": None} | options.get("qc", {})
    options["table"] = {"skip_checks": ["duplicates"]} | options.get("table", {})
    options["allow"] = ["no_observations", *options.get("allow", ())]
    result = dalib.analyse(dataset, frame, **options)
    return frame["value"].to_numpy() - result.innovation, result


def _rows(table):
    return max(np.size(cells) for cells in table.values())


def unrotated(x, y, pole_lon, pole_lat):
    """From a rotated grid whose north pole lies there."""
    tilt, turn = np.radians(pole_lat - 90), np.radians(pole_lon + 180)
    a, b, c = np.moveaxis(vectors(x, y), -1, 0)
    a, c = a * np.cos(tilt) + c * np.sin(tilt), c * np.cos(tilt) - a * np.sin(tilt)
    return angles(
        np.stack([a * np.cos(turn) - b * np.sin(turn), a * np.sin(turn) + b * np.cos(turn), c], -1)
    )


def from_stereographic(x, y):
    """About the north pole on a sphere of 6371 km, with 0 E along -y."""
    return np.degrees(np.arctan2(x, -y)), 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / 12742))


def tripolar(i, j, columns=120, rows=40):
    """Confocal ellipses about the north pole. Row rows - 0.5 is the fold between two more poles."""
    w = 3000 * np.cosh((rows - 0.5 - j) * 0.05 + 2j * np.pi * (i + 0.5) / columns)
    return from_stereographic(w.real, w.imag)


@dataclass
class Grid:
    dims: tuple
    lon: np.ndarray
    lat: np.ndarray
    stations: tuple  # longitudes and latitudes inside it
    beyond: tuple | None  # and of one outside
    step: float  # km, the longest edge
    coordinates: dict
    attrs: dict = field(default_factory=dict)

    def dataset(self):
        values = members(smooth(self.lon, self.lat), self.dims, **self.attrs)
        return xr.Dataset({"f": values} | self.coordinates)


def _listed(dims, lon, lat):
    return {"lon": (dims, lon, EAST), "lat": (dims, lat, NORTH)}


def _logical(position, shape, rng, step, low=(0, 0), high=None, beyond=None, repeated=0):
    """`position` takes fractional indices i and j to longitude and latitude."""
    j, i = np.indices(shape)
    lon, lat = position(i - repeated / 2, j)
    high = high or (shape[1] - 1, shape[0] - 1)
    stations = position(*rng.uniform(low, high, (3000, 2)).T)
    coordinates = _listed(("j", "i"), lon.astype("f4"), lat.astype("f4"))
    return Grid(("j", "i"), lon, lat, stations, beyond, step, coordinates)


def _everywhere(rng):
    lon, lat = angles(rng.standard_normal((3000, 3)))
    return np.append(lon, [0, 123, 180, 10]), np.append(lat, [90, -90, 0, 89.7])


def _fibonacci(count):
    n = np.arange(count)
    return (n * 137.50776405) % 360, np.degrees(np.arcsin(1 - (2 * n + 1) / count))


def _mapped(x, y, position, names, units, mapping, rng, step):
    stations = position(rng.uniform(x[0], x[-1], 3000), rng.uniform(y.min(), y.max(), 3000))
    coordinates = {
        "x": ("x", x, {"standard_name": names[0], "units": units}),
        "y": ("y", y, {"standard_name": names[1], "units": units}),
        "crs": ((), 0, mapping),
    }
    lon, lat = position(*np.meshgrid(x, y))
    return Grid(
        ("y", "x"), lon, lat, stations, (0, -40), step, coordinates, {"grid_mapping": "crs"}
    )


def _rotated(rng):
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_longitude": -170.0,
        "grid_north_pole_latitude": 40.0,
    }
    x, names = np.arange(345, 376.0), ("grid_longitude", "grid_latitude")
    position = lambda x, y: unrotated(x, y, -170, 40)  # noqa: E731
    return _mapped(x, x[::-1] - 360, position, names, "degrees", mapping, rng, 112)


def _projected(rng):
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": 0.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": 6371e3,
        "false_easting": 1500.0,
    }
    x, names = np.arange(0, 3001, 100.0), ("projection_x_coordinate", "projection_y_coordinate")
    position = lambda x, y: from_stereographic(x - 1500, y)  # noqa: E731
    return _mapped(x, x - 1000, position, names, "km", mapping, rng, 100)


def _mpas(rng, connected):
    lon, lat = _fibonacci(6000)
    coordinates = {"lonCell": ("nCells", np.radians(lon)), "latCell": ("nCells", np.radians(lat))}
    if connected:
        triangles = ConvexHull(vectors(lon, lat)).simplices + 1
        coordinates["cellsOnVertex"] = (("nVertices", "vertexDegree"), triangles)
    return Grid(("nCells",), lon, lat, _everywhere(rng), None, 450, coordinates)


def _regional_mesh(rng):
    j, i = np.indices((30, 30)).reshape(2, -1) + rng.uniform(-0.3, 0.3, (2, 900))
    lon, lat = (173 + i / 2 + 180) % 360 - 180, -50 + j / 2
    stations = rng.uniform(173.2, 187.3, 3000), rng.uniform(-49.8, -35.7, 3000)
    return Grid(("node",), lon, lat, stations, (172, -45), 100, _listed("node", lon, lat))


def _regular(rng):
    lon, lat = np.arange(-179, 180, 2.0), np.arange(90, -91, -2.0)
    coordinates = {"lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)}
    return Grid(("lat", "lon"), *np.meshgrid(lon, lat), _everywhere(rng), None, 223, coordinates)


def _displaced_poles(rng):
    grid = _logical(lambda i, j: unrotated(3 * i, 3 * j - 88.5, -40, 75), (60, 120), rng, 334)
    grid.stations = tuple(
        np.append(*pair) for pair in zip(_everywhere(rng), ([-40], [75]), strict=True)
    )
    return grid


def _transposed(grid):
    grid.dims, grid.lon, grid.lat = grid.dims[::-1], grid.lon.T, grid.lat.T
    return grid


FOLDED = {"low": (-0.5, 0.1), "high": (119.5, 39.5), "beyond": (0, -60), "step": 350}
GRIDS = {
    "regular": _regular,
    "curvilinear over the date line": lambda rng: _logical(
        lambda i, j: unrotated(i - 15, j - 12, 0, 30),
        (25, 30),
        rng,
        112,
        (0.02, 0.02),
        (28.98, 23.98),
        (0, 0),
    ),
    "curvilinear over the pole": lambda rng: _logical(
        lambda i, j: from_stereographic(50 * i - 710, 50 * j - 620),
        (25, 30),
        rng,
        50,
        (0.02, 0.02),
        (28.98, 23.98),
        (0, 70),
    ),
    "displaced poles": _displaced_poles,
    "tripolar": lambda rng: _logical(tripolar, (40, 120), rng, **FOLDED),
    "tripolar, transposed": lambda rng: _transposed(_logical(tripolar, (40, 120), rng, **FOLDED)),
    "tripolar with halos": lambda rng: _logical(tripolar, (41, 122), rng, repeated=2, **FOLDED),
    "rotated pole": _rotated,
    "projection": _projected,
    "global mesh": lambda rng: _mpas(rng, False),
    "global mesh with its triangles": lambda rng: _mpas(rng, True),
    "regional mesh": _regional_mesh,
}
