"""An update whose weights are found at some columns only, the anchors, and interpolated between them.

A method that transforms the perturbations linearly turns the identity into its transform, so it
needs to know nothing of this.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.localizing import BlockGeometry
from dalib.core.errors import UnsupportedError
from dalib.core.layout import Points, by_part
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import MethodReport
from dalib.kernels.blending import apply_blends
from dalib.localization.channel import nearest_images
from dalib.localization.geometry import Geometry, Localization, Positions
from dalib.localization.index import Partition
from dalib.localization.locating import geometry_name

Grid = tuple[tuple[int, ...], list[int]]  # a variable's shape, and its horizontal axes
# For each pair of a column that is asked for and an anchor: both, and the share.
Blends = tuple[Ints, Ints, Floats]
Analyse = Callable[[Floats, Geometry, Partition, Blends | None], Mask]
"""Updates perturbations in place in some local domains, and returns those that are reached."""

_AT_ONCE = 1 << 23  # values of the anchors' transforms
_TOO_COARSE = (
    "In places, localization.stride spans more than half of the radius, or reaches a column with no "
    "position. Weights were found at every column there."
)


def _grids_of(options: Localization, positions: Positions) -> list[Grid]:
    """The variables' grids. It raises unless neighbours along the axes are neighbours in space."""
    state, shape = positions.state, positions.shape or (1,)
    if state is None:
        return [(shape, list(range(len(shape))))]
    if isinstance(state, Points):
        horizontal = [axes[: state.across] for axes in state.coordinates]
        parts = list(zip(state.shapes, horizontal, strict=True))
    else:
        is_sphere = geometry_name(options, True) == "sphere"
        columns = state.T[: 2 if is_sphere else state.shape[1] - options.is_vertical]
        parts = [(shape, [values.reshape(shape) for values in columns])]
    grids = []
    for shape, across in parts:
        varying = [{a for a in range(v.ndim) if np.diff(v, axis=a).any()} for v in across]
        axes = sorted(set().union(*varying))
        changing = [values for values, along in zip(across, varying, strict=True) if along]
        is_line = len(changing) == len(axes) == 1
        if len(axes) != len(changing) or (is_line and not _is_ordered(changing[0], axes[0])):
            raise UnsupportedError(
                "localization.stride needs a grid, with one axis of a member for each horizontal "
                "coordinate. A mesh or a list of points has no n-th column.",
                field="localization.stride",
            )
        grids.append((shape, axes))
    return grids


def _is_ordered(values: Floats, axis: int) -> bool:
    steps = np.diff(values, axis=axis)
    return bool((steps > 0).all() or (steps < 0).all())


def _cell_keys(grids: list[Grid], columns: Ints) -> Ints:
    """Keys for ascending columns. At one point, the same key means the same anchors."""
    keys, sizes = np.empty(len(columns), np.int64), [math.prod(shape) for shape, _ in grids]
    planes = [[shape[axis] for axis in axes] for shape, axes in grids]
    for part, rows, within in by_part(columns, sizes):
        (shape, axes), place = grids[part], 0 * within
        for axis in axes:
            place = place * shape[axis] + within // math.prod(shape[axis + 1 :]) % shape[axis]
        keys[rows] = place * len(grids) + planes.index(planes[part])
    return keys


def _anchors_of(grids: list[Grid], stride: int, columns: Ints) -> tuple[Ints, Floats]:
    """The corners (m, corners) of the cell of each of m columns, and their multilinear shares.

    Anchors lie at the multiples of the stride and at the end of each axis.
    """
    corners, order = 2 ** max(len(axes) for _, axes in grids), np.argsort(columns)
    anchors, shares = np.repeat(columns[:, None], corners, axis=1), np.ones((len(columns), corners))
    for part, rows, within in by_part(columns[order], [math.prod(shape) for shape, _ in grids]):
        (shape, axes), chosen = grids[part], order[rows]
        shares[chosen, 2 ** len(axes) :] = 0
        for bit, axis in enumerate(axes):
            step, is_upper = math.prod(shape[axis + 1 :]), np.arange(corners) >> bit & 1
            at = (within // step % shape[axis])[:, None]
            lower = at - at % stride
            upper = np.minimum(lower + stride, shape[axis] - 1)
            share = (at - lower) / np.maximum(upper - lower, 1)
            anchors[chosen] += (np.where(is_upper, upper, lower) - at) * step
            shares[chosen] *= np.where(is_upper, share, 1 - share)
    heaviest = np.take_along_axis(anchors, shares.argmax(axis=1)[:, None], axis=1)
    return np.where(shares > 0, anchors, heaviest), shares


def _transforms(
    k: int, geometry: Geometry, analyse: Analyse, blends: Blends
) -> tuple[Floats, Mask, Ints]:
    """The transform of each local domain, which are reached, and the domain of each column."""
    partition, (asked, columns, shares) = Partition.of(geometry), blends
    count = len(partition.points)
    X = np.tile(np.eye(k) - 1 / k, count)
    each = replace(partition, columns=np.arange(k * count), start=k * np.arange(count + 1))
    reached = analyse(X, geometry, each, (asked, partition.domains[columns], shares))
    # They keep the order of the columns, whatever other domains there are.
    order = np.argsort(partition.columns[partition.start[:-1]])
    transforms = np.ascontiguousarray(X.reshape(k, count, k).transpose(1, 0, 2)[order])
    return transforms.reshape(count, -1), reached[order], partition.to_columns(np.argsort(order))


def _too_wide(geometry: Geometry, corners: Floats) -> Mask:
    """The cells (cells, corners, axes) with a side of over half a radius, or a height that is unknown."""
    metric, numbers = geometry.metric, np.arange(corners.shape[1])
    is_vertical = np.arange(len(metric.reach)) >= metric.flat
    stretch = geometry.stretch.max(axis=0, initial=1)[1 * is_vertical]
    is_wide = np.zeros(len(corners), np.bool_)
    for bit in range(len(numbers).bit_length() - 1):
        others = corners[:, numbers ^ 1 << bit]
        if geometry.channel:
            others = nearest_images(others, corners, geometry.channel)
        gaps = np.where(np.isnan(corners) & np.isnan(others), 0, np.abs(corners - others))
        gaps = np.minimum(gaps, metric.period - gaps) * stretch / metric.reach
        is_wide |= ~(np.linalg.norm(gaps, axis=2) <= 0.5).all(axis=1)
    return is_wide


class Stride:
    """The grids along which `localization.stride` counts. Raises if the state lies on none."""

    def __init__(self, local: Localization, geometry: BlockGeometry) -> None:
        self._grids, self._stride = _grids_of(local, geometry.positions), local.stride
        self._geometry, self._size = geometry, geometry.size

    def update(
        self, prior: PriorEnsemble, block: Block, used: Mask, analyse: Analyse, asked: Ints
    ) -> tuple[MethodReport, Mask]:
        """Update prior.X from the observations `used`. Also returns the columns that none reaches.

        `analyse` is told of the anchors of the columns `asked`.
        """
        X, report, geometry_of = prior.X, MethodReport(), self._geometry.of
        observed = self._geometry.of_observations
        observed = observed if used.all() else observed.of_observations(used)
        positions = block.positions(self._size)
        distinct, repeats = self._geometry.distinct(positions)
        keys = _cell_keys(self._grids, distinct)
        partition = Partition.in_order(geometry_of(distinct), keys).repeated(repeats)
        asked_at = partition.domains[asked]
        leading = positions[partition.columns[partition.start[:-1]]]
        reached, step = np.zeros(len(partition.points), np.bool_), max(_AT_ONCE // len(X) ** 2, 1)
        for first in range(0, len(reached), step):
            some = slice(first, first + step)
            anchors, shares = _anchors_of(self._grids, self._stride, leading[some])
            columns, corners = np.unique(anchors, return_inverse=True)
            if (is_wide := _too_wide(observed, geometry_of(columns).state[corners])).any():
                anchors[is_wide] = leading[some][is_wide, None]
                report.warnings["stride_too_coarse"] = _TOO_COARSE
            columns, anchors = np.unique(anchors, return_inverse=True)
            geometry = observed.with_state(geometry_of(columns))
            here = np.flatnonzero((first <= asked_at) & (asked_at < first + step))
            which, corner = np.nonzero(shares[asked_at[here] - first])
            pairs = asked_at[here][which] - first, corner
            blends = here[which], anchors[pairs], shares[pairs]
            transforms, is_reached, domain_of = _transforms(len(X), geometry, analyse, blends)
            start = partition.start[first : first + step + 1]
            apply_blends(X, partition.columns, start, transforms, domain_of[anchors], shares)
            reached[some] = is_reached[domain_of[anchors]].any(axis=1)
        if X.shape[1] > prior.size:  # the columns of obs_ensemble lie on no grid
            geometry = self._geometry.of_observations.with_observed_points(block.observed)
            geometry, Y = geometry.of_observations(used), X[:, prior.size :].copy()
            analyse(Y, geometry, Partition.of(geometry), None)
            X[:, prior.size :] = Y
        return report, partition.to_columns(~reached)
