"""From angles to points on the unit sphere."""

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import inner, kernel

_KEPT = 4096  # angles. A grid has few of them, and a sine costs twenty times as much as a look.


@inner
def _cos_sin(degrees: float, kept: Floats) -> tuple[float, float]:
    at = np.uint64(np.int64(degrees * 97) % _KEPT if abs(degrees) < 1e9 else 0)
    if kept[at, 0] != degrees:
        angle = np.radians(degrees) + 0.0  # not -0
        kept[at, 0], kept[at, 1], kept[at, 2] = degrees, np.cos(angle), np.sin(angle)
    return kept[at, 1], kept[at, 2]


@kernel
def on_sphere(points: Floats, keeps_height: bool) -> Floats:
    """Rows of longitude, latitude and perhaps a height, as x, y, z and perhaps that height."""
    vectors, kept = np.empty((len(points), 3 + keeps_height)), np.full((2, _KEPT, 3), np.nan)
    of_lon, of_lat = kept[0], kept[1]
    for i in range(len(points)):
        lon = points[i, 0] if 0 <= points[i, 0] < 360 else points[i, 0] % 360
        (x, y), (ring, z) = _cos_sin(lon, of_lon), _cos_sin(points[i, 1], of_lat)
        ring = 0.0 if abs(points[i, 1]) == 90 else ring  # a pole is one point
        vectors[i, 0], vectors[i, 1], vectors[i, 2] = ring * x, ring * y, z
        if keeps_height:
            vectors[i, 3] = points[i, 2]
    return vectors
