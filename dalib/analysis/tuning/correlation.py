"""The length of the ensemble's own correlations, for members too few to be each other's truth."""

from collections.abc import Callable

import numpy as np
import scipy

from dalib.analysis.localizing import BlockGeometry
from dalib.analysis.tuning.sample import Places
from dalib.core.types import Floats, Ints
from dalib.localization.geometry import UNLIMITED

_ANCHORS, _OF_EACH = 200, 8  # places, and values at each
_LEVEL = np.exp(-0.5)  # which a Gaussian correlation has at its length
_LENGTHS = 2.5  # in a radius
_FITTED = 6  # observed places that a local analysis can fit, for each member

Reader = Callable[[Ints], Floats]  # from ascending columns to their perturbations (k, m)


def _some(columns: Ints) -> Ints:
    return np.linspace(0, len(columns) - 1, min(len(columns), _OF_EACH)).round().astype(np.int64)


def _across(places: Places, anchors: Ints, spacing: float) -> tuple[Ints, Floats]:
    """Pairs (2, q) of one variable and level, from each anchor towards the next; and their distances."""
    here = places.points[anchors]
    towards = np.roll(here, len(here) // 3 + 1, axis=0) - here
    towards /= np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), 1e-300)
    pairs, distances, distance = [np.zeros((2, 0), np.int64)], [np.zeros(0)], spacing
    firsts = list(map(places.columns_at, anchors))
    while distance < places.extent:
        others = places.tree.query(here + distance * towards)[1]
        gaps = np.linalg.norm(places.points[others] - here, axis=1)
        for first, second, gap in zip(firsts, map(places.columns_at, others), gaps, strict=True):
            if len(first) == len(second):
                pairs.append(np.stack([first, second])[:, _some(first)])
                distances.append(np.full(pairs[-1].shape[1], gap))
        distance *= 2
    return np.hstack(pairs), np.concatenate(distances)


def _upward(places: Places, anchors: Ints, geometry: BlockGeometry) -> tuple[Ints, Floats]:
    """Pairs (2, q) of values at one place, and their vertical distances."""
    pairs = []
    for columns in map(places.columns_at, anchors):
        for first in _some(columns):
            others = first + 2 ** np.arange(int(len(columns) - 1 - first).bit_length())
            pairs.append(np.stack([columns[first] + 0 * others, columns[others]]))
    joined = np.hstack(pairs)
    heights = geometry.heights(joined.ravel()).reshape(joined.shape)
    return joined, np.abs(heights[0] - heights[1])


def radius_of_correlations(
    name: str, places: Places, geometry: BlockGeometry, spacing: float, read: Reader
) -> float:
    """The radius that suits the distance at which a variable's mean correlation falls to exp(-1/2)."""
    anchors, labels = places.drawn(_ANCHORS)[0], geometry.positions.variables.state
    if name == "radius":
        pairs, distances = _across(places, anchors, spacing)
    else:
        pairs, distances = _upward(places, anchors, geometry)
    is_alike = (distances > 0) & (labels is None or labels[pairs[0]] == labels[pairs[1]])
    if not is_alike.any():
        return UNLIMITED
    columns, index = np.unique(pairs[:, is_alike], return_inverse=True)
    X = read(columns)
    correlations = np.prod((X / np.linalg.norm(X, axis=0))[:, index.reshape(2, -1)], 1).sum(axis=0)
    distances, correlations = (
        a[np.isfinite(correlations)] for a in (distances[is_alike], correlations)
    )
    last = 0.0, 1.0
    for octave in np.unique(octaves := np.rint(np.log2(distances))):
        point = distances[octaves == octave].mean(), correlations[octaves == octave].mean()
        if len(X) == 2:  # whose correlations are 1 or -1, with a mean of 2 asin(the true one) / pi
            point = point[0], np.sin(np.pi / 2 * point[1])
        if point[1] < _LEVEL:
            length = np.interp(_LEVEL, (point[1], last[1]), (point[0], last[0]))
            return float(_LENGTHS * length)
        last = point
    return UNLIMITED


def for_network(radius: float, observed: Floats, members: int) -> float:
    """Where a radius holds more observed places than the members can fit, go half way to a fitting one."""
    observed, count = np.unique(observed, axis=0), _FITTED * members
    if radius == UNLIMITED or len(observed) <= count:
        return radius
    holding = float(np.median(scipy.spatial.KDTree(observed).query(observed, [count])[0]))
    return min(radius, (radius * holding) ** 0.5)
