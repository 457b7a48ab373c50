"""The third pass, for one block: transform, inflate, update, relax, transform back, constrain."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.background import Piece
from dalib.analysis.decide import Decision
from dalib.analysis.dfs import at_observations, block_share
from dalib.analysis.strided import update_strided
from dalib.analysis.system import System
from dalib.anamorphosis.warp import Warp
from dalib.core.types import Array, Floats, Ints, Mask, Some
from dalib.ensembles import weights
from dalib.ensembles.prior import Prior, join, overflow
from dalib.filters.base import Limits, Report
from dalib.solvers.domains import Local
from dalib.solvers.rotation import rotated


@dataclass(slots=True)
class Analysed:
    """A block's analysis. Its m columns are followed by those of obs_ensemble that it carries."""

    members: Floats
    mean: Floats
    variance: Floats
    report: Report
    unreached: Mask | None  # (m,): the columns that nothing has updated
    updated: tuple[Some, Floats] | None  # some observations in use, and their `Updated` (2, rows)
    n_clipped: int = 0


def _for_method(
    system: System, decision: Decision, piece: Piece
) -> tuple[Warp | None, Array, Prior]:
    """The transform, the members after it, and their inflated prior."""
    warp, given, prior = None, piece.members, piece.prior
    if system.transforms:
        warp, given, prior = piece.transformed(decision.covariate, system.threads)
    factor = decision.factor
    if isinstance(factor, np.ndarray):
        prior.X *= np.sqrt(factor[piece.block.columns])
    elif factor != 1:
        prior.X *= factor**0.5
    if decision.noise is not None:
        prior.X += decision.noise
    return warp, given, prior


def _around(system: System, decision: Decision, piece: Piece | None) -> tuple[Ints, Prior] | None:
    if piece is None:
        return None
    return piece.block.positions(system.size), _for_method(system, decision, piece)[2]


def _with_obs_ensemble(prior: Prior, observed: Prior, rows: Some) -> Prior:
    X, mean = np.hstack([prior.X, observed.X[:, rows]]), np.append(prior.mean, observed.mean[rows])
    return replace(prior, X=X, mean=mean)


def _run_method(
    system: System, decision: Decision, piece: Piece, prior: Prior, rng: np.random.Generator
) -> tuple[Report, Mask | None]:
    """Its report, and the columns that it left as they were."""
    method, obs, in_use = system.options.method, decision.obs, system.in_use(decision.status)
    local, block = system.options.localization, piece.block
    dfs = block_share(system, in_use, obs, block, prior.X) if system.sums_dfs_by_block else None
    if local is not None and local.stride > 1 and len(obs.d):
        report, spared = update_strided(system, in_use, obs, block, prior, rng)
        return replace(report, dfs=dfs), spared
    near, domains = system.domains(in_use, block, _around(system, decision, piece.around))
    obs = obs if near is None else system.some_of(obs, in_use, near)
    if len(obs.d):
        report = method.update(prior, obs, domains, rng)
        unreached = domains.unreached if isinstance(domains, Local) else None
    else:
        report = method.without_observations(prior, obs, domains, rng)
        unreached = np.ones(prior.size, np.bool_)
    report.dfs = dfs
    if unreached is not None and report.changed is not None:
        unreached = unreached[: prior.size] & ~report.changed[: prior.size]
    return report, None if unreached is None else unreached[: prior.size]


def _rotate(
    analysed: Analysed, piece: Piece, given: Array, spared: Mask | None, rng: np.random.Generator
) -> None:
    """All columns turn alike, or their covariances would be lost: also those that are spared."""
    if spared is not None:
        columns = np.flatnonzero(spared)
        values = np.asarray(given[:, columns], np.float64)
        analysed.members[:, columns], analysed.mean[columns] = values, values.mean(axis=0)
        analysed.variance[columns] = values.var(axis=0, ddof=1)
    X = analysed.members - analysed.mean
    analysed.members = rotated(X, rng, piece.block.is_whole) + analysed.mean


def _restore(analysed: Analysed, piece: Piece, columns: Mask | None) -> None:
    """These columns get the very values that came."""
    if columns is not None:
        m = len(columns)
        np.copyto(analysed.members[:, :m], piece.members, where=columns)
        np.copyto(analysed.mean[:m], piece.prior.mean, where=columns)
        np.copyto(analysed.variance[:m], piece.prior.variance, where=columns)


def _constrain(
    system: System,
    decision: Decision,
    piece: Piece,
    analysed: Analysed,
    spared: Mask | None,
    rng: np.random.Generator,
) -> None:
    """Make the members a valid next background: by the method's own means, and then by clipping."""
    method, members = system.options.method, analysed.members
    if method.constrains:
        bounds = [(columns, *part.bounds.range) for part, columns in piece.parts]
        resolution, is_updated = float(np.finfo(system.precision).eps), bool(len(decision.obs.d))
        limits = Limits(piece.prior.size, piece.prior.missing, bounds, resolution, is_updated)
        if (report := method.constrain(members, limits, rng)) is not None:
            analysed.report.figures |= report.figures
            spared = None
    for part, columns in piece.parts:
        changed = columns if spared is None else columns[~spared[columns]]
        analysed.n_clipped += part.clip(members, changed, system.precision)

    shares = weights.from_logs(analysed.report.log_weights, len(members))
    analysed.mean, analysed.variance = weights.moments(members, shares)
    if not np.isfinite(analysed.mean.sum() + analysed.variance.max()):
        raise overflow()
    _restore(analysed, piece, spared)


def update(system: System, decision: Decision, piece: Piece, rng: np.random.Generator) -> Analysed:
    inflation, method = system.options.inflation, system.options.method
    missing = piece.prior.missing
    warp, given, prior = _for_method(system, decision, piece)
    if decision.obs_ensemble is not None:
        prior = _with_obs_ensemble(prior, decision.obs_ensemble, piece.block.observed)

    before = prior.X.copy() if inflation.relaxes else None
    try:
        report, unreached = _run_method(system, decision, piece, prior, rng)
    except np.linalg.LinAlgError:
        raise overflow() from None
    updated = None
    if not system.cycling:
        updated = at_observations(system, decision, piece, prior, report.log_weights)
    if before is not None:
        inflation.relax(prior.X, before)
    mean, variance = join(prior, inflation.posterior**0.5, report.log_weights, system.threads)
    analysed = Analysed(prior.X, mean, variance, report, unreached, updated)

    spared = None
    if unreached is not None and inflation.spares_unobserved:
        spared = unreached if missing is None else unreached & ~missing
    if method.rotates:
        _rotate(analysed, piece, given, spared, rng)
        spared = None
    if warp is not None:
        warp.inverse(analysed.members)
        # A round trip would change the last bits of a value without spread.
        flat = (piece.prior.variance == 0) & (analysed.variance[: prior.size] == 0)
        flat = flat if missing is None else flat & ~missing
        spared = flat if spared is None else spared | flat
    _restore(analysed, piece, spared)
    if piece.parts or method.constrains:
        _constrain(system, decision, piece, analysed, spared, rng)
    _restore(analysed, piece, missing)
    return analysed
