"""Localization, block by block: where the values lie, and which observations each of them sees."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dalib.analysis.blocks import WHOLE, Block
from dalib.core.layout import Points
from dalib.core.types import Floats, Ints, Some
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import Needs
from dalib.localization.geometry import Geometry, Localization
from dalib.localization.index import Correlated, Neighbourhoods, Partition, within_reach
from dalib.localization.locating import locate, locate_state
from dalib.observations.network import Innovations, InUse, Network
from dalib.solvers.domains import Domains, Global, Local, Subdomain

_NO_COLUMNS = slice(0, 0)
Halo = tuple[Ints, PriorEnsemble]  # the columns around a block, and their inflated background


class BlockGeometry:
    """The `Geometry` of any columns of the state, made when it is asked for.

    With `is_flat` it has no heights, for a method that tapers the covariance in the vertical.
    """

    def __init__(self, local: Localization | None, network: Network, is_flat: bool) -> None:
        self.local, self.positions, self._is_flat = local, network.positions, is_flat
        self.size, self._count = network.size, len(network.error.variance)

    def _as_measured(self, geometry: Geometry) -> Geometry:
        return geometry.without_heights() if self._is_flat else geometry

    @cached_property
    def whole(self) -> Geometry | None:
        """The geometry of all the state, or None without localization."""
        if self.local is None:
            return None
        return self._as_measured(locate(self.local, self.positions, self._count))

    @cached_property
    def of_observations(self) -> Geometry:
        """The geometry with none of the state."""
        assert self.local is not None
        if "whole" in vars(self):
            return self.of(_NO_COLUMNS)
        return self._as_measured(locate(self.local, self.positions, self._count, _NO_COLUMNS))

    def of(self, columns: Some) -> Geometry:
        """The geometry of some columns and all observations."""
        assert self.local is not None
        if "whole" in vars(self) and self.whole is not None:
            return self.whole.of_state(columns)
        state = locate_state(self.local, self.positions, columns)
        return self.of_observations.with_state(self._as_measured(state))

    def distinct(self, columns: Ints) -> tuple[Ints, Ints]:
        """Return some of the columns that stand for all, such as one level, and which stands for each."""
        state, each = self.positions.state, np.arange(len(columns))
        if not isinstance(state, Points) or len(self.global_among(columns)):
            return columns, each
        points, repeats = state.distinct(columns)
        firsts = np.empty(len(points), np.int64)
        firsts[repeats[::-1]] = each[::-1]
        order = np.argsort(firsts)
        return columns[firsts[order]], np.argsort(order)[repeats]

    def heights(self, columns: Some) -> Floats:
        """The vertical coordinate of some columns, with NaN where a value has none."""
        assert self.local is not None
        heights = locate_state(self.local, self.positions, columns).state[:, -1].copy()
        heights[self.global_among(columns)] = np.nan
        return heights

    def global_among(self, columns: Some) -> Ints:
        """Where among some columns those stand that have no position."""
        is_global = self.positions.are_global(self.local, columns)
        return np.zeros(0, np.int64) if is_global is None else np.flatnonzero(is_global)

    def among_observations(self, in_use: InUse) -> Geometry:
        """The observations in use, also in the place of the state."""
        assert self.local is not None
        lacks_heights = self.local.is_vertical and self.positions.lacks_heights
        return self.of_observations.of_observations(in_use.used).among_observations(lacks_heights)


class LocalDomains:
    """Makes the `Domains` in which a method updates a block: local ones, or one global one.

    With `has_observed`, a block's columns are followed by some of obs_ensemble. With `reuse`,
    lists of neighbours are kept for the next analysis.
    """

    def __init__(
        self, geometry: BlockGeometry, needs: Needs, threads: int, has_observed: bool, reuse: bool
    ) -> None:
        self._geometry, self._needs = geometry, needs
        self._local, self._size = geometry.local, geometry.size
        self.threads, self._has_observed, self._reuse = threads, has_observed, reuse
        self._whole = WeakKeyDictionary[InUse, Local]()
        self._among = WeakKeyDictionary[InUse, Local]()

    def of(
        self, in_use: InUse, block: Block, halo: Halo | None = None
    ) -> tuple[Ints | None, Domains]:
        """The observations in use that may matter to a block, or None for all, and its domains."""
        if block.is_whole:
            return None, Global(self.threads) if self._local is None else self._of_whole(in_use)
        subdomain = Subdomain(block.positions(self._size), self._size)
        if self._local is None:
            return None, Global(self.threads, subdomain)
        geometry = self._with_observed(self._geometry.of(block.columns), block)
        partition = Partition.of(geometry, self.threads)
        points = partition.points
        if halo is not None:
            geometry = geometry.followed_by(self._geometry.of(halo[0]))
            subdomain = Subdomain(np.append(subdomain.columns, halo[0]), self._size, halo[1])
            points = geometry.state
        matters = replace(geometry, state=points).may_reach()[in_use.used]
        if self._needs.rows_of_H and in_use.linear is not None:
            matters[in_use.linear.within(np.sort(subdomain.columns))[0]] = True
        near = np.flatnonzero(matters)
        geometry = geometry.of_observations(np.flatnonzero(in_use.used)[near])
        return near, Local(Neighbourhoods(geometry, partition), self.threads, subdomain)

    def of_state(self, in_use: InUse, block: Block) -> tuple[Ints | None, Domains]:
        """The same as `of`, without the columns of obs_ensemble."""
        near, domains = self.of(in_use, block)
        if self._has_observed and isinstance(domains, Local):
            return near, domains.of_columns(np.arange(len(block.positions(self._size))))
        return near, domains

    def among_observations(self, in_use: InUse, Y: Floats) -> Domains:
        """The domains in which the observations in use stand in the place of the state."""
        if self._local is None:
            return Global(self.threads)
        if in_use not in self._among:
            self._among[in_use] = self._kept(self._geometry.among_observations(in_use), None)
        return self.by_correlation(self._among[in_use], Y, Y)

    def by_correlation(self, domains: Domains, X: Floats, Y: Floats) -> Domains:
        """Where that is asked for, each column of X keeps the observations that it correlates with."""
        if self._local is None or self._local.correlation_threshold is None:
            return domains
        assert isinstance(domains, Local)
        kept = Correlated(domains.neighbourhoods.geometry, X, Y, self._local.threshold_for(len(X)))
        return Local(kept, self.threads, domains.subdomain)

    def halo(self, block: Block) -> Ints:
        """The columns outside a block that the method needs for it."""
        if block.is_whole or not self._needs.halo:
            return np.zeros(0, np.int64)
        geometry = self._with_observed(self._geometry.of(block.columns), block)
        near = within_reach(geometry, self._geometry.of, self._size)
        return np.setdiff1d(near, block.positions(self._size), assume_unique=True)

    def nearby(self, obs: Innovations, in_use: InUse, near: Ints | None) -> Innovations:
        """Some of the observations in use, or all, with their rows of H if the method needs those."""
        linear = in_use.linear if self._needs.rows_of_H else None
        if near is not None:
            return obs.some(near, linear)
        return obs if linear is None or obs.linear is linear else replace(obs, linear=linear)

    def _of_whole(self, in_use: InUse) -> Local:
        if in_use not in self._whole:
            geometry, partition = self._whole_partition
            self._whole[in_use] = self._kept(geometry.of_observations(in_use.used), partition)
        return self._whole[in_use]

    @cached_property
    def _whole_partition(self) -> tuple[Geometry, Partition]:
        assert self._geometry.whole is not None
        geometry = self._with_observed(self._geometry.whole, WHOLE)
        return geometry, Partition.of(geometry, self.threads)

    def _with_observed(self, geometry: Geometry, block: Block) -> Geometry:
        return geometry.with_observed_points(block.observed) if self._has_observed else geometry

    def _kept(self, geometry: Geometry, partition: Partition | None) -> Local:
        return Local(Neighbourhoods(geometry, partition, self._reuse), self.threads)
