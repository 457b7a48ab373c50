"""Local domains in spatial order, and the observations that reach them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dalib.core.machine import in_spans
from dalib.core.types import Array, Floats, Ints, Mask, Some
from dalib.kernels import neighbours
from dalib.kernels.grouping import by_label
from dalib.kernels.lanes import LANES
from dalib.kernels.neighbours import BLOCK, Metric, Neighbours, Sources
from dalib.kernels.tree import Tree, bounding_boxes, halve_spans, label_equal_rows
from dalib.localization.channel import without_images
from dalib.localization.geometry import Geometry

_DOMAINS_PER_TASK = 16 * BLOCK
_KEPT_ROWS = 1 << 20  # neighbour lists are kept between analyses up to this size: 72 MB
_AT_ONCE = 1 << 18  # values of the state
_SAMPLED = (1021, 61)  # one value in so many settles it for most observations


def _ordered(points: Floats, metric: Metric, threads: int = 1) -> Ints:
    """An order in which each aligned run of 2^j LANES points is compact."""
    keys = np.ascontiguousarray(points.T) / metric.reach[:, None]
    heights = keys[metric.flat :]
    if np.isnan(heights).any():
        heights[np.isnan(heights)] = np.fmin.reduce(heights, axis=None, initial=0.0) - 1
    order, whole = np.arange(len(points)), max(1 << (len(points) - 1).bit_length(), LANES)
    span = min(max(whole >> (threads - 1).bit_length(), _DOMAINS_PER_TASK), whole)
    halve_spans(keys, order, 0, len(order), whole, span)
    in_spans(lambda a, b: halve_spans(keys, order, a, b, span, LANES), len(order), span, threads)
    return order


def _locations(geometry: Geometry, *more: Ints) -> tuple[Ints, Ints]:
    """Label the columns by their locations. Returns the labels, and the first column with each."""
    bits = geometry.state.view(np.int64)
    if geometry.allowed.shape[1] > 1:
        more = (geometry.state_kind, *more)
    return label_equal_rows(np.ascontiguousarray(np.column_stack([bits, *more]) if more else bits))


@dataclass(frozen=True)
class Partition:
    """The state's columns by local domain. Those at one point share an analysis."""

    points: Floats
    kind: Ints
    columns: Ints  # domain s owns columns[start[s] : start[s + 1]]
    start: Ints

    @classmethod
    def of(cls, geometry: Geometry, threads: int = 1, *apart: Ints) -> "Partition":
        """A geometry's domains, neighbours together. Columns that differ in `apart` share none."""
        labels, firsts = _locations(geometry, *apart)
        order = _ordered(geometry.state.take(firsts, axis=0), geometry.metric, threads)
        return cls._arranged(geometry, labels, firsts, order)

    @classmethod
    def in_order(cls, geometry: Geometry, apart: Ints) -> "Partition":
        """The same as `of`, in the order of the columns."""
        labels, firsts = _locations(geometry, apart)
        return cls._arranged(geometry, labels, firsts, np.arange(len(firsts)))

    @classmethod
    def _arranged(cls, geometry: Geometry, labels: Ints, firsts: Ints, order: Ints) -> "Partition":
        firsts = firsts[order]
        if len(firsts) == len(labels):
            columns, start = firsts, np.arange(len(firsts) + 1)
        else:
            rank = np.empty_like(order)
            rank[order] = np.arange(len(order))
            columns, start = by_label(rank[labels], len(order))
        points = geometry.state.take(firsts, axis=0)
        return cls(points, geometry.state_kind[firsts], columns, start)

    def repeated(self, repeats: Ints) -> "Partition":
        """The same domains, for columns of which the i-th lies where column repeats[i] does."""
        columns, start = by_label(self.domains[repeats], len(self.points))
        return replace(self, columns=columns, start=start)

    @property
    def domains(self) -> Ints:
        """The domain of each column."""
        return self.to_columns(np.arange(len(self.points)))

    def to_columns(self, of_domains: Array) -> Array:
        of_columns = np.empty((len(self.columns), *of_domains.shape[1:]), of_domains.dtype)
        of_columns[self.columns] = np.repeat(of_domains, np.diff(self.start), axis=0)
        return of_columns


class Neighbourhoods:
    """The neighbours of all local domains among a geometry's observations, found a few at a time."""

    def __init__(
        self, geometry: Geometry, partition: Partition | None = None, reuse: bool = False
    ) -> None:
        self.geometry, self.metric = geometry, geometry.metric
        self._partition, self._reuse = partition, reuse
        self.in_range = np.zeros(len(geometry.obs), np.bool_)  # `visit` fills it, and `reached`
        self._kept: dict[int, Neighbours] = {}
        self._quota = _KEPT_ROWS if reuse else 0

    @cached_property
    def partition(self) -> Partition:
        return self._partition or Partition.of(self.geometry)

    @cached_property
    def reached(self) -> Mask:
        return np.zeros(len(self.partition.points), np.bool_)

    @cached_property
    def sources(self) -> Sources:
        geometry = self.geometry.with_images() if self.geometry.channel else self.geometry
        order = _ordered(geometry.obs, self.metric)
        stretch = np.ascontiguousarray(geometry.stretch)
        least = bounding_boxes(stretch, order)[0] if len(stretch) else stretch
        tree = Tree(order, *bounding_boxes(geometry.obs, order), least)
        known_by = np.hstack([geometry.obs, stretch]) if len(stretch) else geometry.obs
        location, _ = label_equal_rows(np.array(known_by.view(np.int64), order="C"))
        weights = geometry.age_weights, geometry.obs_kind, geometry.allowed
        return Sources(geometry.obs, *weights, stretch, location, tree)

    def _search(self, first: int, stop: int, metric: Metric, *marks: Mask) -> Neighbours:
        where = self.partition.points, self.partition.kind, first, stop
        near = Neighbours(first, *neighbours.search(*where, self.sources, metric, *marks))
        if metric.max_obs:
            neighbours.keep_heaviest(near.start, near.weight, metric.max_obs)
        return near

    def _in_channel(self, first: int, stop: int) -> Neighbours:
        """The kernel takes images for observations, so its marks and its max_obs would be wrong."""
        unused = np.empty_like(self.reached), np.zeros(len(self.sources.points), np.bool_)
        near = self._search(first, stop, self.metric._replace(max_obs=0), *unused)
        domains, most = self.domains_of(near), self.metric.max_obs
        points = self.partition.points[domains]
        near = without_images(near, points, self.geometry.obs, self.geometry.channel)
        groups = [near.weight[a:b] for a, b in pairwise(near.start)]
        self.in_range[near.obs] = True
        self.reached[domains] = np.ravel([weight.any(axis=0) for weight in groups])[: len(domains)]
        for weight in groups if most else ():
            np.put_along_axis(weight, np.argsort(-weight, axis=0, kind="stable")[most:], 0, axis=0)
        return near

    def between(self, first: int, stop: int) -> Iterator[Neighbours]:
        while first < stop:
            near = self._kept.get(first)
            if near is None:
                if self.geometry.channel:
                    near = self._in_channel(first, stop)
                else:
                    near = self._search(first, stop, self.metric, self.reached, self.in_range)
                if len(near.obs) < self._quota:
                    self._quota -= len(near.obs)
                    obs, weight = near.obs.copy(), near.weight.copy()
                    self._kept[first] = near._replace(obs=obs, weight=weight)
            yield near
            first += (len(near.start) - 1) * LANES

    def visit(self, work: Callable[[Neighbours], None], threads: int) -> None:
        """Call `work` on the neighbours of every local domain. No two calls share a local domain."""
        if len(self.partition.points) <= BLOCK and 0 in self._kept:  # a small model, cycling
            work(self._kept[0])
            return

        def task(first: int, stop: int) -> None:
            for near in self.between(first, stop):
                work(near)

        _ = self.sources, self.reached  # before threads share them
        in_spans(task, len(self.partition.points), _DOMAINS_PER_TASK, threads)

    def of_columns(self, columns: Some) -> "Neighbourhoods":
        """The same observations, for a state of just these columns."""
        some = self._of_state(columns)
        some.sources = self.sources
        return some

    def _of_state(self, columns: Some) -> "Neighbourhoods":
        return Neighbourhoods(self.geometry.of_state(columns))

    def domains_of(self, near: Neighbours) -> Ints:
        stop = near.first + (len(near.start) - 1) * LANES
        return np.arange(near.first, min(stop, len(self.partition.points)))

    def rows_of(self, near: Neighbours) -> Any:
        start, obs, weight = neighbours.by_domain(near, self.domains_of(near))
        return sparse.csr_array((weight, obs, start), shape=(len(start) - 1, len(self.in_range)))

    def matrix(self) -> Any:
        blocks: list[Any] = []
        self.visit(lambda near: blocks.append(self.rows_of(near).copy()), threads=1)
        return sparse.vstack(blocks, format="csr")

    def towards(
        self, columns: Ints, allowed: Floats | None = None, reuse: bool = False
    ) -> "Neighbourhoods":
        """Columns of the state as the observations. By default, kinds that are kept apart stay so."""
        geometry = self.geometry
        is_stretched = bool((geometry.usual_stretch > 1).any())
        geometry = replace(
            geometry,
            metric=self.metric._replace(max_obs=0),
            obs=geometry.state[columns],
            obs_age=np.zeros(len(columns)),
            obs_kind=geometry.state_kind[columns],
            own_kind=geometry.state_kind[columns],
            stretch=np.tile(geometry.usual_stretch, (len(columns) * is_stretched, 1)),
            allowed=np.eye(geometry.allowed.shape[1]) if allowed is None else allowed,
        )
        return Neighbourhoods(geometry, self.partition, reuse and self._reuse)


def _directions(perturbations: Floats) -> Floats:
    """(m, k): each column as a row of length 1, or 0 where it has no spread."""
    rows = np.array(perturbations.T, order="C")
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.divide(rows, lengths, out=rows, where=lengths > 0)


class Correlated(Neighbourhoods):
    """Each column of X (k, n) is a local domain, and keeps those of Y (k, p) that it correlates with."""

    def __init__(self, geometry: Geometry, X: Floats, Y: Floats, threshold: float) -> None:
        super().__init__(geometry, Partition.of(geometry, 1, np.arange(len(geometry.state))))
        self._X, self._Y, self._threshold = _directions(X), _directions(Y), threshold

    def between(self, first: int, stop: int) -> Iterator[Neighbours]:
        columns = self.partition.columns
        for near in super().between(first, stop):
            neighbours.keep_correlated(
                near, columns, self._X, self._Y, self._threshold, self.reached
            )
            kept = slice(near.start[-1])
            yield near._replace(obs=near.obs[kept], weight=near.weight[kept])

    def _of_state(self, columns: Some) -> "Correlated":
        geometry = self.geometry.of_state(columns)
        return Correlated(geometry, self._X[columns].T, self._Y.T, self._threshold)


def out_of_reach(
    geometry_of: Callable[[Some], Geometry], n: int, doubtful: Mask, threads: int
) -> Mask:
    """The ones among the doubtful observations that have no weight anywhere."""
    unreached = doubtful.copy()
    for stride in (*(step for step in _SAMPLED if n > 64 * step), 1):
        for start in range(0, n, stride * _AT_ONCE):
            if not unreached.any():
                return unreached
            some = geometry_of(slice(start, start + stride * _AT_ONCE, stride))
            asked = unreached & some.may_reach()
            if asked.any():
                near = Neighbourhoods(some.of_observations(asked))
                near.visit(lambda _: None, threads)
                unreached[np.flatnonzero(asked)[near.in_range]] = False
    return unreached


def within_reach(geometry: Geometry, geometry_of: Callable[[Some], Geometry], n: int) -> Ints:
    """The columns of the whole state that may lie within the largest radius of a geometry's own."""
    corners = np.stack([geometry.state.min(axis=0), geometry.state.max(axis=0)])
    box, columns = replace(geometry, state=corners, stretch=geometry.stretch[:0]), []
    for start in range(0, n, _AT_ONCE):
        points = geometry_of(slice(start, start + _AT_ONCE)).state
        columns.append(start + np.flatnonzero(replace(box, obs=points).may_reach()))
    return np.concatenate(columns)
