"""The third pass, for one block: transform, inflate, update, relax, transform back, constrain."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.background import Piece
from dalib.analysis.decide import Decision
from dalib.analysis.system import System
from dalib.core.types import ALL, Array, Floats, Mask, Some
from dalib.ensembles import weights
from dalib.ensembles.prior import Prior, join, overflow
from dalib.filters.base import Limits, Report
from dalib.observations.operators import Picks
from dalib.solvers.domains import Local
from dalib.solvers.influence import Updated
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


def _inflate(prior: Prior, decision: Decision, piece: Piece) -> None:
    factor = decision.factor
    if isinstance(factor, np.ndarray):
        prior.X *= np.sqrt(factor[piece.block.columns])
    elif factor != 1:
        prior.X *= factor**0.5
    if decision.noise is not None:
        prior.X += decision.noise


def _with_obs_ensemble(prior: Prior, observed: Prior, rows: Some) -> Prior:
    X, mean = np.hstack([prior.X, observed.X[:, rows]]), np.append(prior.mean, observed.mean[rows])
    return replace(prior, X=X, mean=mean)


def _run_method(
    system: System, decision: Decision, piece: Piece, prior: Prior, rng: np.random.Generator
) -> tuple[Report, Mask | None]:
    """Its report, and the columns that it left as they were."""
    method, obs = system.options.method, decision.obs
    near, domains = system.domains(system.in_use(decision.status), piece.block)
    obs = obs if near is None else obs.some(near)
    unreached: Mask | None = None
    try:
        if not len(obs.d):
            report = method.without_observations(prior, obs, domains, rng)
            unreached = np.ones(prior.size, np.bool_)
        else:
            report = method.update(prior, obs, domains, rng)
            unreached = domains.unreached if isinstance(domains, Local) else None
    except np.linalg.LinAlgError:
        raise overflow() from None
    if unreached is None:
        return report, None
    unreached = unreached[: prior.size]
    return report, unreached if report.changed is None else unreached & ~report.changed[
        : prior.size
    ]


def _at_observations(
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

    log_weights, k = analysed.report.log_weights, len(members)
    shares = np.full(k, 1 / k) if log_weights is None else np.exp(log_weights)
    analysed.mean, analysed.variance = weights.moments(members, shares)
    if not np.isfinite(analysed.mean.sum() + analysed.variance.max()):
        raise overflow()
    _restore(analysed, piece, spared)


def update(system: System, decision: Decision, piece: Piece, rng: np.random.Generator) -> Analysed:
    inflation, method, missing = (
        system.options.inflation,
        system.options.method,
        piece.prior.missing,
    )
    warp, given, prior = None, piece.members, piece.prior
    if system.transforms:
        warp, given, prior = piece.transformed(decision.covariate, system.threads)
    _inflate(prior, decision, piece)
    if decision.obs_ensemble is not None:
        prior = _with_obs_ensemble(prior, decision.obs_ensemble, piece.block.observed)

    before = prior.X.copy() if inflation.relaxes else None
    report, unreached = _run_method(system, decision, piece, prior, rng)
    updated = None
    if not system.cycling:
        updated = _at_observations(system, decision, piece, prior, report.log_weights)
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
