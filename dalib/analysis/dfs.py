"""`dfs`, the degrees of freedom for signal: what a block contributes, and each observation's share."""

import numpy as np

from dalib.analysis.background import Piece
from dalib.analysis.blocks import Block
from dalib.analysis.decide import Decision
from dalib.analysis.system import InUse, System
from dalib.core.types import ALL, Floats, Ints, Some
from dalib.ensembles.prior import Prior
from dalib.localization.index import Neighbourhoods
from dalib.observations.innovations import Innovations
from dalib.observations.operators import Picks, some_columns
from dalib.solvers.domains import Local
from dalib.solvers.influence import EXACT_UP_TO, Reads, Updated, from_spread

# Each value that H reads costs two more analyses. So many are always taken, or this share of all.
_ALWAYS_READ, _SHARE_READ = 8192, 1 / 16
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and follow no grid's period


def _share_read(system: System, entries: int) -> float:
    return min(max(_ALWAYS_READ, _SHARE_READ * system.size) / max(entries, 1), 1.0)


def block_share(
    system: System, in_use: InUse, obs: Innovations, block: Block, X: Floats
) -> tuple[Ints, Floats] | None:
    """From the values of a block that H reads: all, or a sample that does not depend on the blocks."""
    assert in_use.linear is not None
    H, positions = in_use.linear.sparse(system.size), block.positions(system.size)
    share, near = _share_read(system, H.nnz), np.arange(in_use.count)
    H = H.copy() if block.is_whole else some_columns(H, block.columns)
    H.data = H.data * (positions[H.indices] * _GOLDEN % 1 < share) / share
    H.eliminate_zeros()
    if not H.nnz:
        return near[:0], np.zeros(0)
    columns = np.unique(H.indices).astype(np.int64)
    geometry, H = system.geometry_of(positions[columns]), H[:, columns]
    if not block.is_whole:
        near = np.flatnonzero(geometry.may_reach()[in_use.used] | (np.diff(H.indptr) > 0))
        H, obs = H[near], system.some_of(obs, in_use, near)
    geometry = geometry.of_observations(np.flatnonzero(in_use.used)[near])
    is_global, total = np.zeros(len(columns), np.bool_), np.zeros(len(near))
    is_global[system.global_among(positions[columns])] = True
    for some, where in ((~is_global, geometry), (is_global, geometry.at_one_point())):
        if some.any():
            own, sites = columns[some], Neighbourhoods(where.of_state(np.flatnonzero(some)))
            domains = system.by_correlation(Local(sites, system.threads), X[:, own], obs.Y)
            reads = Reads(X[:, own], H if some.all() else H[:, some], domains, positions[own])
            if (part := system.options.method.influence(obs, reads, None)) is None:
                return None
            total += part
    return near[total != 0], total[total != 0]


def at_observations(
    system: System, decision: Decision, piece: Piece, prior: Prior, log_weights: Floats | None
) -> tuple[Some, Floats] | None:
    """What the method made of the observed values, if that is the analysis at their own positions."""
    in_use, obs, block = system.in_use(decision.status), decision.obs, piece.block
    is_in_place = system.observes_in_place or system.analyses_obs_ensemble
    is_local, is_correlated = "localization" in system.features, in_use.error.matrix is not None
    if system.transforms or not in_use.count or (is_local and (is_correlated or not is_in_place)):
        return None
    rows: Some = ALL
    X, columns, H = prior.X, None, in_use.linear
    if system.analyses_obs_ensemble:
        carried = np.arange(len(in_use.used))[block.observed]
        used = np.flatnonzero(in_use.used[carried])
        rows, columns = (np.cumsum(in_use.used) - 1)[carried[used]], prior.size + used
    elif system.is_curved:
        if not system.options.method.exact_H:
            return None
        assert obs.observe is not None
        values = obs.observe(piece.filled(prior.mean + X, 1.0))
        X = (np.log(values) if system.is_lognormal else values) - (obs.values - obs.d)
    elif isinstance(H, Picks):
        rows, H = (ALL, H) if block.is_whole else H.within(block.columns)
        columns = H.index
    elif H is not None:
        X = H(X)
    found = np.array(Updated.of(X, columns, in_use.error, log_weights))
    return (rows, found) if np.isfinite(found).all() else None


def of_observations(
    system: System,
    decision: Decision,
    by_block: tuple[Ints, Floats] | None,
    updated: Updated | None,
) -> tuple[float | None, Floats]:
    """The sum, and the share of each observation in use, or NaN where that is not known."""
    in_use, obs, method = system.in_use(decision.status), decision.obs, system.options.method
    unknown = np.full(in_use.count, np.nan)
    is_estimate = method.has_probes and in_use.count > EXACT_UP_TO
    if not in_use.count:
        return 0.0, unknown

    def at_own_positions() -> Reads:
        return Reads.observed(obs, system.among_observations(in_use, obs.Y))

    if system.sums_dfs_by_block:
        assert in_use.linear is not None
        shares = by_block and np.bincount(*by_block, in_use.count).astype(np.float64)
        is_estimate |= _share_read(system, in_use.linear.sparse(system.size).nnz) < 1
    else:
        shares = method.influence(obs, at_own_positions(), updated)
    if shares is None:
        return None, unknown
    dfs = min(float(shares.sum()), in_use.count)
    if not is_estimate:
        return dfs, shares
    # Single shares are then too noisy. The spread at their own positions divides the sum instead.
    is_dear = updated is None and in_use.count > max(_ALWAYS_READ, system.size / 4)
    if is_dear or system.added_covariance is not None:
        return dfs, unknown
    shares = from_spread(method.root, obs, at_own_positions(), updated)
    return dfs, shares * (dfs / max(shares.sum(), 1e-300))
