"""`dfs`, the degrees of freedom for signal: what a block contributes, and each observation's share."""

from dataclasses import dataclass

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.observe import EnsembleBlock, PartialSum
from dalib.analysis.system import System
from dalib.core.layout import GOLDEN
from dalib.core.types import ALL, Floats, Some
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import ProbedUpdate, Update
from dalib.localization.index import Neighbourhoods
from dalib.observations.network import Innovations, InUse
from dalib.observations.operators import Operator, Picks, some_columns
from dalib.solvers.domains import Local
from dalib.solvers.influence import EXACT_UP_TO, DfsProblem, Updated, from_spread

# Each value that H reads costs two more analyses. So many are always taken, or this share of all.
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


def block_share(
    system: System, in_use: InUse, obs: Innovations, update: Update, block: Block, X: Floats
) -> PartialSum | None:
    """The shares from the values of a block that H reads: all, or a sample that blocks do not alter."""
    assert in_use.linear is not None
    H, positions = in_use.linear.sparse(system.size), block.positions(system.size)
    share, near = _share_read(system, H.nnz), np.arange(in_use.count)
    H = H.copy() if block.is_whole else some_columns(H, block.columns)
    H.data = H.data * (positions[H.indices] * GOLDEN % 1 < share) / share
    H.eliminate_zeros()
    if not H.nnz:
        return PartialSum(near[:0], np.zeros(0))
    columns = np.unique(H.indices).astype(np.int64)
    geometry, H = system.geometry.of(positions[columns]), H[:, columns]
    is_global = np.isin(np.arange(len(columns)), system.geometry.global_among(positions[columns]))
    if not (block.is_whole or is_global.any()):  # a global value sees all observations
        near = np.flatnonzero(geometry.may_reach()[in_use.used] | (np.diff(H.indptr) > 0))
        H, obs = H[near], system.domains.nearby(obs, in_use, near)
    geometry = geometry.of_observations(np.flatnonzero(in_use.used)[near])
    total = np.zeros(len(near))
    for some, where in ((~is_global, geometry), (is_global, geometry.at_one_point())):
        if some.any():
            read, reach = columns[some], Neighbourhoods(where.of_state(np.flatnonzero(some)))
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
        is_estimate |= _share_read(system, in_use.linear.sparse(system.size).nnz) < 1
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
