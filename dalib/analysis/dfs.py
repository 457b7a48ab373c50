"""`dfs`, the degrees of freedom for signal: what a block contributes, and each observation's share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dalib.analysis.blocks import Block
from dalib.analysis.observe import EnsembleBlock, PartialSum
from dalib.analysis.system import System
from dalib.core.layout import GOLDEN
from dalib.core.types import ALL, Floats, Ints, Mask, Some
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import ProbedUpdate, Update
from dalib.kernels.gains import Asked
from dalib.kernels.grouping import by_label
from dalib.localization.index import Neighbourhoods
from dalib.observations.network import Innovations, InUse
from dalib.observations.operators import Operator, Picks
from dalib.solvers.domains import Local
from dalib.solvers.influence import EXACT_UP_TO, DfsProblem, Updated, from_spread

# Each value that H reads may cost two more analyses. So many are always taken, or this share of all.
_ALWAYS_READ, _SHARE_READ = 8192, 1 / 16


@dataclass
class DfsSums:
    """What some blocks know of the dfs. Where one of them does not know a part, that is None."""

    shares: PartialSum | None  # of the observations in use, from the values that H reads
    updated: PartialSum | None  # from `at_observations`

    def plus(self, other: "DfsSums", count: int) -> "DfsSums":
        """The sums with another block's, for `count` observations in use. This one is spent."""
        shares = self.shares and other.shares and self.shares.plus(other.shares, count)
        updated = self.updated and other.updated and self.updated.plus(other.updated, count)
        return DfsSums(shares, updated)


def sums_by_block(system: System, update: Update) -> bool:
    """A local gain differs from value to value, so H K is found at those that H reads."""
    is_local = "localization" in system.features and not system.in_experiment
    is_between = system.has_linear_H and not system.observing.is_in_place
    return is_local and is_between and update.has_gain


def _share_read(system: System, entries: int) -> float:
    return min(max(_ALWAYS_READ, _SHARE_READ * system.size) / max(entries, 1), 1.0)


class ReadValues:
    """The entries of H in a block: all, or a sample that blocks do not alter. Each needs one of K.

    The update itself gives those of the gain where it can. `share` finds the others.
    """

    def __init__(self, system: System, in_use: InUse, block: Block, X: Floats) -> None:
        assert in_use.linear is not None
        self._system, self._in_use, self._block = system, in_use, block
        self._positions = positions = block.positions(system.size)
        rows, H = in_use.linear.within(positions)
        H, share = H.sparse(len(positions)).tocoo(), _share_read(system, in_use.linear.entries)
        is_taken = (positions[H.col] * GOLDEN % 1 < share) & (H.data != 0)
        self.columns, self._readers = H.col[is_taken].astype(np.int64), rows[H.row[is_taken]]
        self._weights = H.data[is_taken] / share
        read, self._values = np.unique(self.columns, return_inverse=True)
        self._X = np.ascontiguousarray(X[:, read].T)
        self._gains = np.zeros(len(self.columns))

    @contextmanager
    def asking(
        self,
        entries: Ints,
        domains: Ints,
        count: int,
        near: Ints | None,
        shares: Floats | float = 1,
    ) -> Iterator[Asked]:
        """Yield the question for some entries, at some of `count` domains that see the observations `near`.

        Each answer then adds its share to its entry.
        """
        order, start = by_label(domains, count)
        readers, answers = self._readers[entries[order]], np.full(len(order), np.nan)
        if near is not None:
            places = np.searchsorted(near, readers)
            readers = np.where(np.append(near, -1)[places] == readers, places, -1)
        yield start, self._X, self._values[entries[order]], readers, answers
        in_order = np.empty(len(order))
        in_order[order] = answers
        np.add.at(self._gains, entries, in_order * shares)

    def share(self, obs: Innovations, update: Update) -> PartialSum | None:
        """Return what the entries add to the dfs of the observations in use."""
        readers, variance = self._readers, obs.error.variance
        shares = self._weights * self._gains / np.sqrt(variance[readers] * (len(obs.Y) - 1))
        if (is_left := np.isnan(shares)).any():
            if (left := self._by_another_update(obs, update, is_left)) is None:
                return None
            readers = np.append(readers[~is_left], left.rows)  # type: ignore[arg-type]
            shares = np.append(shares[~is_left], left.values)
        rows, readers = np.unique(readers, return_inverse=True)
        return PartialSum(rows, np.bincount(readers, shares, len(rows)).astype(np.float64))

    def _by_another_update(self, obs: Innovations, update: Update, some: Mask) -> PartialSum | None:
        columns, firsts, among = np.unique(self.columns[some], True, True)
        entries = self._weights[some], (self._readers[some], among)
        H = sparse.csr_array(entries, shape=(self._in_use.count, len(columns)))
        X = np.ascontiguousarray(self._X[self._values[some][firsts]].T)
        where = self._positions[columns]
        return _shares_at(self._system, self._in_use, obs, update, self._block, where, X, H)


def _shares_at(
    system: System,
    in_use: InUse,
    obs: Innovations,
    update: Update,
    block: Block,
    positions: Ints,
    X: Floats,
    H: Any,
) -> PartialSum | None:
    """The shares from the values X (k, m) at some positions of a block, which H (p, m) reads."""
    geometry, near = system.geometry.of(positions), np.arange(in_use.count)
    is_global = np.isin(np.arange(len(positions)), system.geometry.global_among(positions))
    if not (block.is_whole or is_global.any()):  # a global value sees all observations
        near = np.flatnonzero(geometry.may_reach()[in_use.used] | (np.diff(H.indptr) > 0))
        H, obs = H[near], system.domains.nearby(obs, in_use, near)
    geometry = geometry.of_observations(np.flatnonzero(in_use.used)[near])
    total = np.zeros(len(near))
    for some, where in ((~is_global, geometry), (is_global, geometry.at_one_point())):
        if some.any():
            reach = Neighbourhoods(where.of_state(read := np.flatnonzero(some)))
            domains = system.domains.by_correlation(Local(reach, system.threads), X[:, read], obs.Y)
            part_of_H = H if some.all() else H[:, some]
            problem = DfsProblem(obs, X[:, read], part_of_H, domains, positions[read], near)
            if (part := update.dfs(problem)) is None:
                return None
            total += part
    return PartialSum(near[total != 0], total[total != 0])


def _is_own_column(system: System, in_use: InUse) -> bool:
    """Whether each observation's `Updated` follows from one column, and so from one block."""
    is_picked = isinstance(in_use.linear, Picks) and not system.observing.is_nonlinear
    return in_use.error.matrix is None and (is_picked or system.analyses_obs_ensemble)


def at_observations(
    system: System,
    in_use: InUse,
    obs: Innovations,
    ensemble: EnsembleBlock,
    prior: PriorEnsemble,
    log_weights: Floats | None,
) -> PartialSum | None:
    """What the method made of the observed values, if that is the analysis at their own positions.

    It is their `Updated` (2, rows) where a block can find that, and else its part in H of the members.
    """
    block, observing, X = ensemble.block, system.observing, prior.X
    is_in_place = observing.is_in_place or system.analyses_obs_ensemble
    is_local, is_correlated = "localization" in system.features, in_use.error.matrix is not None
    if system.transforms or not in_use.count or (is_local and (is_correlated or not is_in_place)):
        return None
    rows: Some
    H: Operator
    if system.analyses_obs_ensemble:
        owned = np.arange(len(in_use.used))[block.observed]
        used = np.flatnonzero(in_use.used[owned])
        rows, H = (np.cumsum(in_use.used) - 1)[owned[used]], Picks(prior.size + used)
    elif observing.is_nonlinear and not system.needs.exact_H:
        return None
    elif in_use.linear is None:
        return PartialSum(ALL, observing(ensemble.filled(prior.mean + X, 1.0))[:, in_use.used])
    else:
        rows, H = (ALL, in_use.linear) if block.is_whole else in_use.linear.within(block.columns)
        X = ensemble.filled(prior.mean + X, 1.0) if observing.is_nonlinear else X
    if isinstance(H, Picks) and _is_own_column(system, in_use):
        return PartialSum(rows, np.array(Updated.of(X, H.index, obs.error, log_weights)))
    return PartialSum(rows, H(X))


def _updated(
    system: System, in_use: InUse, obs: Innovations, total: PartialSum, log_weights: Floats | None
) -> Updated | None:
    """The analysis at the observations, from `at_observations` of all blocks."""
    values, observing = total.total(in_use.count), system.observing
    if not _is_own_column(system, in_use):
        if observing.is_nonlinear and not system.analyses_obs_ensemble:
            values = observing.after_linear(values)
            values = (np.log(values) if observing.is_lognormal else values) - (obs.values - obs.d)
        values = np.array(Updated.of(values, None, obs.error, log_weights))
    return Updated(*values) if np.isfinite(values).all() else None


def of_observations(
    system: System,
    in_use: InUse,
    obs: Innovations,
    update: Update | None,
    sums: DfsSums,
    log_weights: Floats | None,
) -> tuple[float | None, Floats]:
    """The sum, and the share of each observation in use, or NaN where that is not known."""
    unknown = np.full(in_use.count, np.nan)
    if update is None or not in_use.count:
        return 0.0, unknown
    is_estimate = isinstance(update, ProbedUpdate) and in_use.count > EXACT_UP_TO
    updated = _updated(system, in_use, obs, sums.updated, log_weights) if sums.updated else None
    obs = system.domains.nearby(obs, in_use, None)

    def at_own_positions() -> DfsProblem:
        return DfsProblem.observed(obs, system.domains.among_observations(in_use, obs.Y), updated)

    if sums_by_block(system, update):
        assert in_use.linear is not None
        shares = sums.shares.total(in_use.count) if sums.shares else None
        is_estimate |= _share_read(system, in_use.linear.entries) < 1
    else:
        shares = update.dfs(at_own_positions())
    if shares is None:
        return None, unknown
    dfs = min(float(shares.sum()), in_use.count)
    if not is_estimate:
        return dfs, shares
    # Single shares are then too noisy. The spread at their own positions divides the sum instead.
    is_dear = updated is None and in_use.count > max(_ALWAYS_READ, system.size / 4)
    if is_dear or system.covariance.added is not None:
        return dfs, unknown
    shares = from_spread(update.root, at_own_positions())
    return dfs, shares * (dfs / max(shares.sum(), 1e-300))
