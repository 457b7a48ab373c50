"""What a block contributes to `dfs`, the degrees of freedom for signal."""

import numpy as np

from dalib.analysis.background import Piece
from dalib.analysis.blocks import Block
from dalib.analysis.decide import Decision
from dalib.analysis.system import InUse, System
from dalib.core.types import ALL, Floats, Ints, Some
from dalib.ensembles.prior import Prior
from dalib.observations.operators import Picks
from dalib.solvers.domains import Local
from dalib.solvers.influence import Reads, Updated

# Each value that H reads costs two more analyses. So many are always taken, or this share of all.
_ALWAYS_READ, _SHARE_READ = 8192, 1 / 16
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and follow no grid's period


def reads_of(
    system: System, in_use: InUse, block: Block, X: Floats, near: Ints | None, domains: Local
) -> Reads | None:
    """The values of a block that H reads: all, or a sample that does not depend on the blocks."""
    assert in_use.linear is not None
    H = in_use.linear.sparse(system.size)
    share = min(max(_ALWAYS_READ, _SHARE_READ * system.size) / max(H.nnz, 1), 1.0)
    H = H.copy() if near is None else H[near][:, block.columns]
    is_taken = block.positions(system.size)[H.indices] * _GOLDEN % 1 < share
    H.data = H.data * is_taken / share
    H.eliminate_zeros()
    return Reads.within(X, H, domains) if H.nnz else None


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
