"""The third pass, for one block: transform, inflate, update, relax, transform back, constrain."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dalib.analysis.decide import Decision
from dalib.analysis.dfs import DfsSums
from dalib.analysis.method_call import MethodCall, Outcome
from dalib.analysis.observe import EnsembleBlock
from dalib.analysis.system import System
from dalib.anamorphosis.transforms import Anamorphosis, bounds_table
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.ensembles import weights
from dalib.ensembles.prior import PriorEnsemble, blend, join, overflow
from dalib.filters.base import Constraints, MethodReport
from dalib.inflation.by_variable import relax, scale_to_cap, scale_to_floor, stretched
from dalib.solvers.draws import rotated

_AT_ONCE = 1 << 13  # columns that are brought back within their limits
_NO_SPREAD = (
    "The members agree exactly on some values, so inflation's min_spread cannot widen them."
)
_STATIC_MISSING = (
    "A member of static_ensemble lacks values that the background has, so it gave those no "
    "covariance. Check for a failed member, or another land mask."
)


@dataclass(slots=True)
class Analysed:
    """A block's analysis. Its m columns are followed by those of obs_ensemble that it owns."""

    members: Floats
    mean: Floats
    variance: Floats
    report: MethodReport
    unreached: Mask | None  # (m,): the columns that nothing has updated
    dfs: DfsSums
    n_clipped: int = 0  # values that were beyond the option bounds
    # By variable: those, and the values that were beyond its physical limits.
    n_beyond: Counter[int] = field(default_factory=Counter)

    @property
    def weights(self) -> Floats:
        return weights.from_logs(self.report.log_weights, len(self.members))

    def replace(self, columns: Ints, members: Floats) -> None:
        """Give some columns other members, and the mean and the variance of those."""
        self.members[:, columns] = members
        self.mean[columns], self.variance[columns] = weights.moments(members, self.weights)


def update(
    system: System,
    decision: Decision,
    ensemble: EnsembleBlock,
    rng: np.random.Generator,
    centre: Floats | None = None,
) -> Analysed:
    """The analysis of one block. `centre` (m,) is where its mean is to end, or NaN."""
    steps, missing = _Steps(system, decision, ensemble, rng), ensemble.prior.missing
    anamorphosis, given, prior = steps.inflated(ensemble)
    if (observed := decision.obs_ensemble) is not None:
        rows = ensemble.block.observed
        X = np.ascontiguousarray(np.hstack([prior.X, observed.X[:, rows]]))
        prior = replace(prior, X=X, mean=np.append(prior.mean, observed.mean[rows]))
    if system.needs.bounds:
        prior.bounds = bounds_table(ensemble.bounded, prior.X.shape[1])

    before = prior.X.copy() if system.inflation.relaxes else None
    outcome = steps.solve(prior)
    analysed = steps.joined(prior, before, outcome)
    if system.options.inflation.capped:
        steps.cap(analysed, prior.variance)

    unobserved = steps.unobserved(outcome.unreached)
    if system.needs.rotation:
        steps.rotate(analysed, given, unobserved)
        unobserved = None
    if system.inflation.has_floors:
        steps.keep_spread(analysed, anamorphosis)
    if anamorphosis is not None:
        anamorphosis.inverse(analysed.members)
        # A round trip would change the last bits of a value without spread.
        flat = (ensemble.prior.variance == 0) & (analysed.variance[: prior.size] == 0)
        flat = flat if missing is None else flat & ~missing
        unobserved = flat if unobserved is None else unobserved | flat
    steps.restore(analysed, unobserved)
    if centre is not None:
        _recentre(analysed, centre)
        unobserved = None if unobserved is None else unobserved & np.isnan(centre)
    steps.constrain(analysed, unobserved)
    steps.keep_ties(analysed)
    steps.keep_physical(analysed)
    steps.restore(analysed, missing)
    return analysed


def _recentre(analysed: Analysed, centre: Floats) -> None:
    columns = np.flatnonzero(~np.isnan(centre))
    members = analysed.members[:, columns]
    analysed.members[:, columns] = members - analysed.weights @ members + centre[columns]
    analysed.mean[columns] = centre[columns]


class _Steps:
    """The steps of `update`, in their order."""

    def __init__(
        self, system: System, decision: Decision, ensemble: EnsembleBlock, rng: np.random.Generator
    ) -> None:
        self._system, self._decision, self._ensemble, self._rng = system, decision, ensemble, rng
        self._setting = partial(system.inflation.at, columns=ensemble.block.columns)

    def inflated(self, ensemble: EnsembleBlock) -> tuple[Anamorphosis | None, Array, PriorEnsemble]:
        """The transform, the members after it, and their inflated prior."""
        system, decision = self._system, self._decision
        anamorphosis, given, prior = None, ensemble.members, ensemble.prior
        if system.transforms:
            anamorphosis, given, prior = ensemble.transformed(decision.covariate, system.threads)
        system.inflation.inflate(prior, ensemble.block.columns, decision.inflation)
        return anamorphosis, given, prior

    def solve(self, prior: PriorEnsemble) -> Outcome:
        """Let the method update prior.X, through an augmented ensemble where it has one.

        The symmetric root multiplies every row of an ensemble by one and the same matrix of the
        state. So where the background's perturbations are sums of a larger ensemble's, their
        analysis is the same sums of that ensemble's analysis. This is the gain form of the ETKF.
        """
        system, decision, ensemble, halo = self._system, self._decision, self._ensemble, None
        if ensemble.halo is not None:
            halo = ensemble.halo.block.positions(system.size), self.inflated(ensemble.halo)[2]
        in_use = system.observing.in_use(decision.status)
        call = MethodCall(system, in_use, decision.update, ensemble, halo, self._rng)
        if (modes := decision.modes) is None:
            has_static = system.covariance.static is not None
            return self._with_static(prior, call) if has_static else call(decision.obs, prior)
        Z = modes.modulated(prior.X, system.geometry.heights(ensemble.block.columns))
        outcome = call(decision.obs, replace(prior, X=Z))
        Z -= (increment := Z.mean(axis=0))
        prior.X[:] = modes.restored(Z) + increment
        return outcome

    def _with_static(self, prior: PriorEnsemble, call: MethodCall) -> Outcome:
        covariance, decision, block = self._system.covariance, self._decision, self._ensemble.block
        assert covariance.static is not None
        X, obs, static = prior.X, decision.obs, covariance.static.read(block)
        rows = self._ensemble.filled(static.X, 0.0)
        if decision.obs_ensemble is not None:
            rows = np.hstack([rows, covariance.static.observed[:, block.observed]])
        rows = np.ascontiguousarray(rows)
        if decision.members_Y is None:
            Z, scale = blend(X, rows, covariance.ensemble_share, covariance.static_share)
            outcome = call(obs, replace(prior, X=Z))
            increment = Z.mean(axis=0)
            X[:] = (Z[: len(X)] - increment) / scale + increment
        else:
            for member, y in zip(X, decision.members_Y, strict=True):
                Z, _ = blend(X, rows, 0.0, covariance.static_share)
                outcome = call(replace(obs, d=obs.d - y), replace(prior, X=Z))
                member += Z.mean(axis=0)
        if static.missing is not None and self._ensemble.filled(static.missing, 0.0).any():
            outcome.report.warnings["static_ensemble_missing"] = _STATIC_MISSING
        return outcome

    def joined(self, prior: PriorEnsemble, before: Floats | None, outcome: Outcome) -> Analysed:
        """Relax and inflate what the method left in prior.X, and make members of it."""
        setting, report = partial(self._setting, width=prior.X.shape[1]), outcome.report
        if before is not None:
            relax(prior.X, before, setting("rtpp"), setting("rtps"))
        scale = setting("posterior") ** 0.5
        if isinstance(scale, np.ndarray):
            prior.X = stretched(prior.X, scale, weights.from_logs(report.log_weights, len(prior.X)))
            scale = 1.0
        mean, variance = join(prior, scale, report.log_weights, self._system.threads)
        return Analysed(prior.X, mean, variance, report, outcome.unreached, outcome.dfs)

    def cap(self, analysed: Analysed, before: Floats) -> None:
        """Take back the inflation that has left values with more variance than they had `before` it."""
        m, adaptive = len(before), self._decision.inflation.adaptive_factor
        factor = self._system.inflation.factor(adaptive, self._ensemble.block.columns)
        scale = scale_to_cap(analysed.variance[:m], before, factor * self._setting("posterior"))
        members, mean, is_capped = analysed.members[:, :m], analysed.mean[:m], scale < 1
        for member in members:  # one at a time, which takes no copy of the block
            np.copyto(member, mean + scale * (member - mean), where=is_capped)
        analysed.variance[:m] *= scale**2

    def unobserved(self, unreached: Mask | None) -> Mask | None:
        """The columns that are to come back as they came."""
        if unreached is None:
            return None
        kept = unreached & (self._setting("keeps_unobserved") > 0)
        if not kept.any():
            return None
        missing = self._ensemble.prior.missing
        return kept if missing is None else kept & ~missing

    def rotate(self, analysed: Analysed, given: Array, unobserved: Mask | None) -> None:
        """All columns turn alike, also the unobserved ones, or their covariances would be lost."""
        if unobserved is not None:
            columns = np.flatnonzero(unobserved)
            values = np.asarray(given[:, columns], np.float64)
            analysed.members[:, columns], analysed.mean[columns] = values, values.mean(axis=0)
            analysed.variance[columns] = values.var(axis=0, ddof=1)
        is_alone = self._ensemble.block.is_whole and not self._system.needs.earlier_times
        analysed.members -= analysed.mean
        analysed.members[:] = rotated(analysed.members, self._rng, is_alone)
        analysed.members += analysed.mean

    def keep_spread(self, analysed: Analysed, anamorphosis: Anamorphosis | None) -> None:
        """Widen the values whose spread is below their variable's min_spread."""
        floor = np.zeros(self._ensemble.prior.size) + self._setting("min_spread")
        columns, members = np.flatnonzero(self._ensemble.filled(floor, 0.0)), analysed.members
        inverse = partial(anamorphosis.inverse_of, columns) if anamorphosis else None
        scale = scale_to_floor(members[:, columns], floor[columns], analysed.weights, inverse)
        if (is_flat := np.isinf(scale)).any():
            analysed.report.warnings["no_spread"] = _NO_SPREAD
        columns, scale = columns[~is_flat], scale[~is_flat]
        members[:, columns] = stretched(members[:, columns], scale, analysed.weights)
        analysed.variance[columns] *= scale**2

    def restore(self, analysed: Analysed, columns: Mask | None) -> None:
        """Give these columns the very values that came."""
        if columns is not None:
            m, ensemble = len(columns), self._ensemble
            np.copyto(analysed.members[:, :m], ensemble.members, where=columns)
            np.copyto(analysed.mean[:m], ensemble.prior.mean, where=columns)
            np.copyto(analysed.variance[:m], ensemble.prior.variance, where=columns)

    def constrain(self, analysed: Analysed, unobserved: Mask | None) -> None:
        """Make the members a valid next background: by the method's means, and then by clipping."""
        prior, bounded, members = self._ensemble.prior, self._ensemble.bounded, analysed.members
        bounds = [(columns, *variable.bounds.range) for variable, columns in bounded]
        precision, updated = self._system.precision, len(self._decision.obs.d) > 0
        constraints = Constraints(prior.size, prior.missing, prior.mean, bounds, precision, updated)
        if report := self._system.options.method.finish(members, constraints, self._rng):
            analysed.report.figures |= report.figures
            unobserved = None
        elif not bounded:
            return
        for variable, columns in bounded:
            changed = columns if unobserved is None else columns[~unobserved[columns]]
            count = variable.clip(members, changed, precision)
            analysed.n_clipped += count
            analysed.n_beyond[variable.variable or 0] += count

        analysed.mean, analysed.variance = weights.moments(members, analysed.weights)
        if not np.isfinite(analysed.mean.sum() + analysed.variance.max()):
            raise overflow()
        self.restore(analysed, unobserved)

    def keep_ties(self, analysed: Analysed) -> None:
        """Make tied values suit each other again, at the places where the analysis has changed any."""
        ensemble, m = self._ensemble, self._ensemble.prior.size
        if not ensemble.tied:
            return
        both = [ensemble.filled(x[:, :m], 0.0) for x in (analysed.members, ensemble.members)]
        for tie, spans in ensemble.tied:
            analysis, background = ([tie.by_place(x[:, s]) for s in spans.values()] for x in both)
            is_changed = np.not_equal(analysis, background).any(axis=(0, 1, 3)).reshape(-1, 1)
            restored = tie.restored(analysis, background)
            for (variable, span), old, new in zip(spans.items(), analysis, restored, strict=True):
                new = tie.as_block(np.where(is_changed, new, old))
                is_moved = new != tie.as_block(old)
                analysed.n_beyond[variable] += int(np.count_nonzero(is_moved))
                moved = np.flatnonzero(is_moved.any(axis=0))
                analysed.replace(span.start + moved, new[:, moved])

    def keep_physical(self, analysed: Analysed) -> None:
        """Bring members back within their default limits. No other column changes by a bit."""
        ensemble, missing = self._ensemble, self._ensemble.prior.missing
        for variable, span, limits in ensemble.limited:
            beyond = span.start + limits.exceeded_in(analysed.members[:, span])
            beyond = beyond if missing is None else beyond[~missing[beyond]]
            for start in range(0, len(beyond), _AT_ONCE):
                columns = beyond[start : start + _AT_ONCE]
                members, background = analysed.members[:, columns], ensemble.members[:, columns]
                members, count = limits.brought_back(members, background, analysed.weights)
                analysed.n_beyond[variable] += count
                is_moved = (members != analysed.members[:, columns]).any(axis=0)
                analysed.replace(columns[is_moved], members[:, is_moved])
