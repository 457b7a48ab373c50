"""H by interpolation, built one axis at a time."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.sparse import csr_array

from dalib.core.errors import InputError
from dalib.core.types import Floats, Ints, Mask, Some
from dalib.localization.channel import beside, in_one_piece, middle_of
from dalib.localization.geometry import Localization, Positions
from dalib.observations import interpolation
from dalib.observations.operators import Matrix, Operator, Picks

SLACK = 2e-7  # relative: what a coordinate loses in float32


@dataclass(frozen=True)
class Stencil:
    """For each of p points, the positions that it reads and their weights: all 0 if it is outside."""

    index: Ints  # (p, m)
    weight: Floats  # (p, m)

    @classmethod
    def of_points(cls, index: Ints) -> "Stencil":
        return cls(index[:, None], np.ones((len(index), 1)))

    @classmethod
    def nowhere(cls, count: int) -> "Stencil":
        return cls(np.zeros((count, 1), np.int64), np.zeros((count, 1)))

    @classmethod
    def stacked(cls, parts: Sequence["Stencil"]) -> "Stencil":
        return cls(
            np.vstack([part.index for part in parts]), np.vstack([part.weight for part in parts])
        )

    @property
    def inside(self) -> Mask:
        return np.asarray(self.weight.any(axis=1))

    def rows(self, chosen: Some) -> "Stencil":
        return Stencil(self.index[chosen], self.weight[chosen])

    def where(self, inside: Mask) -> "Stencil":
        return Stencil(self.index, self.weight * inside[:, None])

    def nearest(self) -> "Stencil":
        """Only the position of most weight."""
        heaviest = np.take_along_axis(self.index, self.weight.argmax(axis=1)[:, None], axis=1)
        return Stencil.of_points(heaviest[:, 0]).where(self.inside)

    def with_rows(self, rows: Ints, other: "Stencil") -> "Stencil":
        """With `other` in the place of some rows that are outside."""
        width = other.index.shape[1]
        padding = (0, 0), (0, max(width - self.index.shape[1], 0))
        index, weight = np.pad(self.index, padding), np.pad(self.weight, padding)
        index[rows, :width], weight[rows, :width] = other.index, other.weight
        return Stencil(index, weight)

    def times(self, other: "Stencil") -> "Stencil":
        """The product over two axes, both of which count positions in the flattened array."""
        shape = len(self.index), self.index.shape[1] * other.index.shape[1]
        index = self.index[:, :, None] + other.index[:, None]
        weight = self.weight[:, :, None] * other.weight[:, None]
        return Stencil(index.reshape(shape), weight.reshape(shape))


def as_matrix(stencils: Sequence[tuple[Ints, Stencil, int]], shape: tuple[int, int]) -> csr_array:
    """H from some of its rows, their stencils, and the column that those count from.

    All other rows are empty.
    """
    starts = np.zeros(shape[0] + 1, np.int64)
    for rows, stencil, _ in stencils:
        starts[rows + 1] = (stencil.weight > 0).sum(axis=1)
    starts = starts.cumsum().astype(np.int32 if max(starts.sum(), *shape) < 2**31 else np.int64)
    weights, columns = np.empty(starts[-1]), np.empty(starts[-1], starts.dtype)
    for rows, stencil, first in stencils:
        is_read = stencil.weight > 0
        places = (starts[rows, None] + is_read.cumsum(axis=1) - 1)[is_read]
        weights[places], columns[places] = (
            stencil.weight[is_read],
            stencil.index[is_read] + np.int64(first),
        )
    H = csr_array((weights, columns, starts), shape=shape)
    H.sum_duplicates()
    return H


def linear(axis: Floats, at: Floats, slack: float | None = None) -> Stencil:
    """Along an axis in any order. Of points that repeat, the first is read."""
    nodes, first = np.unique(axis, return_index=True)
    slack = SLACK * np.abs(nodes).max() if slack is None else slack
    inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
    at = np.clip(np.where(inside, at, nodes[0]), nodes[0], nodes[-1])
    right = np.minimum(np.searchsorted(nodes, at, side="right"), len(nodes) - 1)
    left = np.maximum(right - 1, 0)
    past, short = at - nodes[left], nodes[right] - at
    # A point on a node reads that node alone, so that land beside it does not matter.
    share = np.where(
        past <= slack, 0, np.where(short <= slack, 1, past / (past + short + (past <= slack)))
    )
    weight = np.column_stack([1 - share, share]) * inside[:, None]
    return Stencil(first[np.column_stack([left, right])], weight)


def periodic(axis: Floats, at: Floats, period: float, slack: float | None = None) -> Stencil:
    """Along an axis that wraps, whose values lie in a span of less than the period."""
    first = int(np.argmin(axis))
    slack = SLACK * (abs(axis[first]) + period) if slack is None else slack
    at = axis[first] + (at - axis[first] + slack) % period - slack
    stencil = linear(np.append(axis, axis[first] + period), at, slack)
    return Stencil(np.where(stencil.index == len(axis), first, stencil.index), stencil.weight)


def along_channel(axis: Floats, at: Floats, period: float) -> Stencil:
    """Along an axis that wraps. Of one that is longer than the period, the halos are not read."""
    nodes = np.unique(axis)
    length = period - SLACK * (np.abs(nodes).max() + period)
    first = nodes[np.count_nonzero(nodes >= nodes[0] + length) // 2]
    inner = np.flatnonzero((axis >= first) & (axis < first + length))
    stencil = periodic(axis[inner], at, period)
    return Stencil(inner[stencil.index], stencil.weight)


def _gaps(longitudes: Floats) -> tuple[Floats, Floats]:
    nodes = np.unique(longitudes % 360)
    return nodes, np.diff(nodes, append=nodes[0] + 360)


def circles_the_globe(longitudes: Floats) -> bool:
    gaps = np.sort(_gaps(longitudes)[1])
    return len(gaps) > 2 and bool(gaps[-1] < 1.5 * gaps[-2])


def along_longitude(axis: Floats, at: Floats, period: float | None = None) -> Stencil:
    """In any convention for either, and across the seam of a channel or of the globe."""
    if period:
        at = beside(at, middle_of(axis, period))
        return along_channel(in_one_piece(axis, period), at, period)
    nodes, gaps = _gaps(axis)
    west, slack = nodes[(np.argmax(gaps) + 1) % len(nodes)], 360 * SLACK
    axis, at = (axis % 360 - west) % 360, (at - west + slack) % 360 - slack
    return periodic(axis, at, 360, slack) if circles_the_globe(axis) else linear(axis, at, slack)


def along_latitude(axis: Floats, at: Floats, is_global: bool) -> Stencil:
    """On a global grid that stops just short of a pole, the last row stands for the cap."""
    if is_global and len(axis) > 1:
        step, south, north = np.diff(np.sort(axis)).max(), axis.min(), axis.max()
        at = np.clip(at, south if south - step <= -90 else -90, north if north + step >= 90 else 90)
    return linear(axis, at)


def within_simplices(points: Floats, at: Floats) -> Stencil:
    """Linear within the triangles, or tetrahedra, among scattered points (n, d)."""
    mesh, d = scipy.spatial.Delaunay(points), points.shape[1]
    at = np.where(np.isfinite(at), at, 2 * np.abs(points).max() + 1)
    simplex = mesh.find_simplex(at, tol=SLACK)
    maps = mesh.transform[simplex]
    shares = np.einsum("pij,pj->pi", maps[:, :d], at - maps[:, d])
    weight = np.column_stack([shares, 1 - shares.sum(axis=1)])
    weight = np.where(weight > SLACK, weight, 0)  # a point on a node reads that node alone
    weight /= weight.sum(axis=1, keepdims=True)
    return Stencil(
        mesh.simplices[simplex].astype(np.int64), np.where(simplex[:, None] < 0, 0, weight)
    )


def nearest(points: Floats, at: Floats) -> Stencil:
    """The nearest of scattered points (n, d), unless it is further than its own neighbours are."""
    known, asked = np.flatnonzero(np.isfinite(points).all(axis=1)), np.isfinite(at).all(axis=1)
    index, weight = np.zeros((len(at), 1), np.int64), np.zeros((len(at), 1))
    if len(known) and asked.any():
        distinct, first = np.unique(points[known], axis=0, return_index=True)
        tree = scipy.spatial.cKDTree(distinct)
        distance, closest = tree.query(at[asked])
        spacing = tree.query(distinct[closest], k=[min(5, len(distinct))])[0][:, 0]
        index[asked, 0] = known[first[closest]]
        weight[asked, 0] = distance <= spacing + SLACK * np.abs(distinct).max()
    return Stencil(index, weight)


def _refusal(cause: str) -> InputError:
    detail = f"H cannot interpolate to obs_coords: {cause} Or give obs_index, H or obs_ensemble."
    return InputError(detail, field="obs_coords")


def _periods(local: Localization | None, axes: int) -> list[float | None]:
    period = None if local is None else local.period
    if isinstance(period, tuple):
        return [*period, *[None] * axes][:axes]
    vertical = local is not None and local.is_vertical
    return [period] * (axes - vertical) + [None] * vertical


def _on_grid(nodes: list[Floats], at: Floats, local: Localization | None) -> Stencil:
    """Positions count in C order over the axes' nodes."""
    on_sphere = local is not None and local.geometry == "sphere"
    stencil = Stencil(np.zeros((len(at), 1), np.int64), np.ones((len(at), 1)))
    for axis, period in enumerate(_periods(local, len(nodes))):
        values, wanted = nodes[axis], at[:, axis]
        if np.isnan(values).all():  # a field with no height
            continue
        if len(values) == 1:
            wanted = np.where(np.isnan(wanted), values[0], wanted)
        if on_sphere and axis == 0:
            along = interpolation.along_longitude(values, wanted, period)
        elif on_sphere and axis == 1:
            is_global = interpolation.circles_the_globe(nodes[0])
            along = interpolation.along_latitude(values, wanted, is_global)
        elif period is not None:
            along = interpolation.periodic(values % period, wanted, period)
        else:
            along = interpolation.linear(values, wanted)
        stride = math.prod(map(len, nodes[axis + 1 :]))
        stencil = stencil.times(Stencil(along.index * stride, along.weight))
    return stencil


def _scattered(points: Floats, at: Floats, local: Localization | None) -> Stencil:
    varies = ~np.isnan(points).all(axis=0)
    points, at = points[:, varies], at[:, varies]
    if not np.isnan(points).any():
        distance, index = scipy.spatial.cKDTree(points).query(np.nan_to_num(at))
        known = np.asarray(~np.isnan(at).any(axis=1))
        if (distance[known] == 0).all():
            return Stencil(index[:, None], known[:, None].astype(np.float64))
        is_plane = local is None or (local.geometry != "sphere" and local.period is None)
        if is_plane and points.shape[1] <= 3:
            with suppress(scipy.spatial.QhullError):
                return interpolation.within_simplices(points, at)
    raise _refusal(
        "state_coords is neither a rectilinear grid nor a set of points that fills a plane or a "
        "space. Put each observation on a point of the state."
    )


def _among_points(points: Floats, at: Floats, local: Localization | None) -> Stencil:
    nodes, steps = zip(*(np.unique(axis, return_inverse=True) for axis in points.T), strict=True)
    if len(np.unique(np.column_stack(steps), axis=0)) < len(points):
        raise _refusal(
            "state_coords has several values at one position. Tell them apart by a further "
            "coordinate, or by state_variable and obs_variable."
        )
    partly_known = any(len(axis) > 1 and np.isnan(axis).any() for axis in nodes)
    if math.prod(map(len, nodes)) != len(points) or partly_known:
        return _scattered(points, at, local)
    stencil = _on_grid(list(nodes), at, local)
    order = np.argsort(np.ravel_multi_index(steps, tuple(map(len, nodes))))
    return Stencil(order[stencil.index], stencil.weight)


def _by_variable(positions: Positions, p: int, n: int) -> list[tuple[Ints, Ints]]:
    """The observations of each variable, and its columns."""
    state, obs = positions.variables.state, positions.variables.obs
    if state is None or len(positions.variables.names) == 1:
        return [(np.arange(p), np.arange(n))]
    if obs is None:
        raise _refusal("obs_variable must say which variable each observation is of.")
    groups = [(np.flatnonzero(obs == i), np.flatnonzero(state == i)) for i in np.unique(obs)]
    if not all(len(columns) for _, columns in groups):
        raise _refusal("obs_variable names a variable that the state has no value of.")
    return groups


def _is_identity(positions: Positions, at: Floats, n: int) -> bool:
    """Each value is observed where it lies, or the positions say nothing about the state's."""
    state, variables = positions.state, positions.variables
    if len(at) != n:
        return False
    if state is None:
        return at.shape[1] != len(positions.shape)
    in_order = variables.obs is None or np.array_equal(variables.obs, variables.state)  # type: ignore[arg-type]
    return in_order and np.array_equal(state[:], at, equal_nan=True)


def interpolating(positions: Positions, local: Localization | None) -> Operator:
    """Without state_coords, positions are in index units along a member's axes."""
    at, shape = positions.obs, positions.shape or (1,)
    state = None if positions.state is None else positions.state[:]
    assert at is not None
    p, n, axes = len(at), math.prod(shape), len(shape) if state is None else state.shape[1]
    if not p or _is_identity(positions, at, n):
        return Picks(np.arange(p))
    if at.shape[1] != axes:
        has = "a member has axes" if state is None else "state_coords has"
        raise _refusal(f"it needs as many coordinates as {has}, {axes}, and not {at.shape[1]}.")

    if state is None:
        nodes = [np.arange(length, dtype=np.float64) for length in shape]
        stencils = [(np.arange(p), _on_grid(nodes, at, local), 0)]
    else:
        stencils = []
        for rows, columns in _by_variable(positions, p, n):
            if positions.global_rows is not None:
                located = np.setdiff1d(columns, positions.global_rows, assume_unique=True)
                columns = located if len(located) else columns
            stencil = _among_points(state[columns], at[rows], local)
            stencils.append((rows, Stencil(columns[stencil.index], stencil.weight), 0))
    H = interpolation.as_matrix(stencils, (p, n))
    is_picks = (np.diff(H.indptr) == 1).all()
    return Picks(H.indices.astype(np.int64)) if is_picks else Matrix(H)
