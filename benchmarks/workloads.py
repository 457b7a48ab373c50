"""The requests that are timed, and for the baseline each location's observations and weights."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from tests.support.reference import gaspari_cohn

Request = dict[str, Any]


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
    fields = gaussian_filter(rng.standard_normal(shape, dtype), 3, mode="wrap", axes=(-2, -1))
    fields /= fields[0].std()
    return fields


def _observed(rng: np.random.Generator, fields: Any, index: Any, **localization: Any) -> Request:
    return {
        "background": fields[1:],
        "observations": fields[0].ravel()[index] + 0.5 * rng.standard_normal(len(index)),
        "obs_std": 0.5,
        "obs_index": index,
        "method": "letkf",
        "localization": localization,
    }


def grid(
    members: int = 40, shape: tuple[int, int] = (128, 256), scattered: bool = False
) -> Request:
    """Smoothed noise, with a quarter of the points observed: 73 observations reach a point."""
    rng, points = np.random.default_rng(0), np.arange(shape[0] * shape[1]).reshape(shape)
    index = points[::2, ::2].ravel()
    index = rng.choice(points.size, len(index), replace=False) if scattered else index
    return _observed(rng, _smooth(rng, (members + 1, *shape)), index, radius=10)


def sphere() -> Request:
    """4 variables on 7 levels of 96 x 48 points, all observed at 1,008 stations."""
    rng, shape = np.random.default_rng(0), (4, 7, 48, 96)
    _, level, row, column = np.indices(shape).reshape(4, -1)
    stations = rng.choice(48 * 96, 1008, replace=False)
    index = (np.arange(28)[:, None] * 48 * 96 + stations).ravel()
    request = _observed(
        rng, _smooth(rng, (21, *shape)), index, geometry="sphere", radius=1500, vertical_radius=0.5
    )
    return request | {"state_coords": np.column_stack([3.75 * column, 3.75 * (row - 23.5), level])}


def neighbours(request: Request) -> sparse.csr_array:
    """Weights (locations, p). The state is a whole number of variables over these locations."""
    index, radius = request["obs_index"], request["localization"]["radius"]
    if on_sphere := "state_coords" in request:
        lon, lat, level = request["state_coords"][: 7 * 48 * 96].T
        lon, lat = np.radians(lon), np.radians(lat)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        points = 6371 * np.column_stack([*unit, level])  # which sets the levels far apart
    else:
        points = np.indices(request["background"].shape[1:]).reshape(2, -1).T
    near = KDTree(points).sparse_distance_matrix(
        KDTree(points[index % len(points)]), radius, output_type="ndarray"
    )
    distance = 2 * 6371 * np.arcsin(near["v"] / (2 * 6371)) if on_sphere else near["v"]
    weights = sparse.csr_array(
        (gaspari_cohn(distance, radius), (near["i"], near["j"])), (len(points), len(index))
    )
    weights.eliminate_zeros()
    return weights
