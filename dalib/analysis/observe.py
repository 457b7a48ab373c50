"""The background as it is read block by block, and every use of H on its members."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dalib.analysis.blocks import ONE_BLOCK, WHOLE, Block, Blocks
from dalib.analysis.problem import BlockReader, Ensemble, Limited, Problem, Tied
from dalib.analysis.system import System
from dalib.anamorphosis.transforms import Anamorphosis, Bounded, covariates
from dalib.core.errors import InputError
from dalib.core.types import ALL, Array, Floats, Ints, Mask, Some
from dalib.ensembles.prior import PriorEnsemble, split
from dalib.inflation.by_variable import AppliedInflation
from dalib.observations.operators import Operator

_READ_AT_ONCE = 1 << 15  # columns for H, whose values are held beside the sums of all observations


@dataclass(slots=True)
class EnsembleBlock:
    """One block of the background. Its update spends prior.X."""

    block: Block
    members: Array  # (k, m)
    prior: PriorEnsemble
    bounded: Bounded = ()
    halo: "EnsembleBlock | None" = None  # for a method that needs one
    limited: Limited = ()
    tied: Tied = ()

    def filled(self, members: Array, value: float) -> Floats:
        """Members of this block, with a harmless value where the background is missing."""
        missing = self.prior.missing
        members = np.asarray(members, np.float64)
        return members if missing is None else np.where(missing, value, members)

    def transformed(
        self, covariate: Floats | None, threads: int
    ) -> tuple[Anamorphosis, Floats, PriorEnsemble]:
        """The anamorphosis, and the members and the prior that it makes of these."""
        covariate = None if covariate is None else covariate[self.block.columns]
        anamorphosis = Anamorphosis(self.bounded, self.members, covariate)
        members = anamorphosis.forward(self.filled(self.members, np.nan))
        return anamorphosis, members, split(members, None, self.prior.log_weights, threads)


class Background:
    """A single block is read once, and kept. Several are read anew for each pass."""

    def __init__(
        self,
        system: System,
        source: BlockReader,
        blocks: Blocks = ONE_BLOCK,
        log_weights: Floats | None = None,
        fill_value: float | None = None,
    ) -> None:
        self.system, self.blocks, self.log_weights = system, blocks, log_weights
        self._source, self._fill_value = source, fill_value
        self._whole: EnsembleBlock | None = None

    def __iter__(self) -> Iterator[EnsembleBlock]:
        return map(self.read, self.blocks)

    def blocks_of(self, columns: Ints) -> Iterator[EnsembleBlock]:
        """Read just these columns, or the first if there are none, in small blocks."""
        columns = columns if len(columns) else np.zeros(1, np.int64)
        width = min(self.system.size // len(self.blocks), _READ_AT_ONCE)
        count = -(-len(columns) // width) if len(self.blocks) > 1 else 1
        return (self.read(Block(some, ALL)) for some in np.array_split(columns, count))

    def read(self, block: Block) -> EnsembleBlock:
        if self._whole is not None:
            return self._whole
        ensemble = self._prepared(block, self._source.read(block))
        if len(self.blocks) == 1:
            self._whole = ensemble
        return ensemble

    def _prepared(self, block: Block, members: Array) -> EnsembleBlock:
        ensemble = EnsembleBlock(block, members, self._split(members))
        return self._within_bounds(ensemble) if self.system.bounded else ensemble

    def read_to_update(self, block: Block, members: Array | None = None) -> EnsembleBlock:
        """The block with all that its update needs. Its `members` may have been read already."""
        ensemble = self.read(block) if members is None else self._prepared(block, members)
        ensemble.limited, ensemble.tied = self._source.limited(block), self._source.tied(block)
        if len(columns := self.system.domains.halo(block)):
            ensemble.halo = self.read(Block(columns, ALL))
        return ensemble

    def inflated(self, ensemble: EnsembleBlock, inflation: AppliedInflation) -> Floats:
        """A copy of the perturbations that the method will find."""
        prior = replace(ensemble.prior, X=ensemble.prior.X.copy())
        if self.system.transforms:
            prior = ensemble.transformed(self.covariate, self.system.threads)[2]
        self.system.inflation.inflate(prior, ensemble.block.columns, inflation)
        return prior.X

    @cached_property
    def covariate(self) -> Floats | None:
        """(n,): what picks each value's map, where a transform is conditional."""
        system = self.system
        if not any(variable.is_conditional for variable in system.bounded):
            return None
        mean = np.empty(system.size)
        for ensemble in self:
            mean[ensemble.block.columns] = ensemble.prior.mean
        return covariates(system.bounded, system.variables.state, mean)

    def _split(self, members: Array) -> PriorEnsemble:
        return split(members, self._fill_value, self.log_weights, self.system.threads)

    def _within_bounds(self, ensemble: EnsembleBlock) -> EnsembleBlock:
        system, block = self.system, ensemble.block
        members, missing = ensemble.members, ensemble.prior.missing
        labels, positions = system.variables.state, block.positions(system.size)
        labels = None if labels is None else labels[block.columns]
        moves = any(variable.bounds.clip_background for variable in system.bounded)
        members, bounded = members.astype(np.float64) if moves else members, []
        for variable in system.bounded:
            held = variable.holds(labels, len(positions))
            columns = np.flatnonzero(held if missing is None else held & ~missing)
            values = variable.checked(members[:, columns], positions[columns], system.precision)
            if variable.bounds.clip_background:
                members[:, columns] = values
            bounded.append((variable, columns))
        prior = self._split(members) if moves else ensemble.prior
        return EnsembleBlock(block, members, prior, bounded)


@dataclass(slots=True)
class ObservedEnsemble:
    """H of the members. Missing columns hold zeros."""

    mean: Floats  # (p,)
    Y: Floats  # (k, p)
    missing: Mask | None  # where H reads a missing value
    members: Floats | None = None  # (k, p) with NaN there, where they must pass through a function
    partly_missing: int = 0  # columns of obs_ensemble that some members have and others lack

    @classmethod
    def of(cls, members: Floats, background: Background) -> "ObservedEnsemble":
        members = np.ascontiguousarray(members)
        prior = split(members, None, background.log_weights, background.system.threads)
        return cls(prior.mean, prior.X, prior.missing, members, prior.partly_missing)


def apply_linear(
    background: Background, states_of: Callable[[EnsembleBlock], tuple[Array, ...]]
) -> tuple[list[Floats], Mask | None]:
    """The linear H of some arrays (..., m) of each block, and where it reads a missing value."""
    H = background.system.network.operator
    assert H is not None
    if len(background.blocks) == 1:
        ensemble = background.read(WHOLE)
        missing = None if ensemble.prior.missing is None else H.touches(ensemble.prior.missing)
        return [H(states) for states in states_of(ensemble)], missing
    p = len(background.system.observing.outside)
    totals, missing = list[Floats](), np.zeros(p, np.bool_)
    for ensemble in background.blocks_of(H.compact()[0]):
        (rows, part), arrays = H.within(ensemble.block.columns), states_of(ensemble)
        totals = totals or [np.zeros((*states.shape[:-1], p)) for states in arrays]
        for total, states in zip(totals, arrays, strict=True):
            total[..., rows] += part(states)
        if ensemble.prior.missing is not None:
            missing[rows] |= part.touches(ensemble.prior.missing)
        del ensemble, arrays, states  # or two blocks would be held while the next is read
    return totals, missing if missing.any() else None


def measured(
    background: Background, members_of: Callable[[EnsembleBlock], Array]
) -> tuple[Floats, Mask]:
    """H, linear or not, of some members of each block; and the columns in which it is unknown."""
    observing = background.system.observing
    if observing.linear is None:
        whole = background.read(WHOLE)
        return observing(whole.filled(members_of(whole), np.nan)), observing.outside
    (values,), missing = apply_linear(background, lambda x: (x.filled(members_of(x), 1.0),))
    values = observing.after_linear(values)
    unknown = observing.outside if missing is None else observing.outside | missing
    values[:, unknown] = np.nan
    return values, unknown


def observe(background: Background, obs_ensemble: Floats | None) -> ObservedEnsemble:
    """H of the background, unless the caller gave that as `obs_ensemble` (k, p)."""
    system = background.system
    if obs_ensemble is not None:
        return ObservedEnsemble.of(obs_ensemble, background)
    if not (system.observing.is_nonlinear or system.transforms):
        # Of the perturbations and not the members, whose rounding could hide a dependence.
        (mean, Y), missing = apply_linear(background, lambda x: (x.prior.mean, x.prior.X))
        return ObservedEnsemble(mean, Y, missing)
    values, unknown = measured(background, lambda ensemble: ensemble.members)
    failed = ~np.isfinite(values) & ~unknown
    if system.options.obs_operator is not None and failed.any():
        member, position = np.argwhere(failed)[0]
        detail = f"obs_operator has no finite value for member {member} at observation {position}."
        raise InputError(detail, field="obs_operator")
    return ObservedEnsemble.of(values, background)


def observed_members(
    ensemble: Ensemble, H: Operator, then: Callable[[Floats], Floats] | None = None
) -> Iterator[Floats]:
    """Yield H (p,) of each member, with NaN just where it reads a missing value."""
    columns, H = H.compact()
    for member in range(ensemble.count):
        state = ensemble.read(Block(columns, ALL), slice(member, member + 1)).astype(np.float64)
        missing = ensemble.is_missing(state)
        state[missing] = 1.0  # the zeros of a dense H would spread a NaN
        values = (H(state) if then is None else then(H(state)))[0]
        if missing.any():
            values[H.touches(missing[0])] = np.nan
        yield values


def each_observed(problem: Problem) -> Iterator[Floats]:
    """Yield H (p,) of each member, whichever form H has."""
    ensemble, H = problem.ensemble, problem.operator
    if H.linear is not None:
        yield from observed_members(ensemble, H.linear, problem.options.obs_operator)
    elif H.function is not None:
        for member in range(ensemble.count):
            state = ensemble.read(WHOLE, slice(member, member + 1)).astype(np.float64)
            yield H.function(np.where(ensemble.is_missing(state), np.nan, state))[0]
    elif H.applied is not None:
        yield from map(np.array, H.applied)


def observed_moments(problem: Problem) -> tuple[Floats, Floats]:
    """Return the mean and variance (p,) of H(background), a member at a time: all may be too many."""
    mean, squares = np.zeros((2, len(problem.observations)))
    for count, change in enumerate(each_observed(problem), 1):
        change -= mean
        change /= count
        mean += change
        change *= change  # in place, as there may be many millions
        change *= count * (count - 1)
        squares += change
    return mean, squares / max(problem.ensemble.count - 1, 1)


@dataclass
class PartialSum:
    """What some blocks add to an array (..., p) with a column for each observation."""

    rows: Some  # the observations that they add to
    values: Floats  # (..., rows)

    def total(self, count: int) -> Floats:
        """The array for all `count` observations."""
        if self.rows is ALL:
            return self.values
        total = np.zeros((*self.values.shape[:-1], count))
        total[..., self.rows] = self.values
        return total

    def plus(self, other: "PartialSum", count: int) -> "PartialSum":
        """The sum with another block's part. This one is spent."""
        total = self.total(count)
        total[..., other.rows] += other.values
        return PartialSum(ALL, total)


def observe_analysis(
    system: System, ensemble: EnsembleBlock, mean: Floats, members: Floats
) -> PartialSum:
    """A block's part in the linear H of the analysis: of its mean, or of members if H is not linear."""
    m, block, observing = ensemble.prior.size, ensemble.block, system.observing
    states = members if observing.is_nonlinear else mean
    if system.analyses_obs_ensemble:
        return PartialSum(block.observed, states[..., m:])
    if observing.linear is None:
        return PartialSum(ALL, observing(ensemble.filled(states, 1.0)))
    rows, H = (ALL, observing.linear) if block.is_whole else observing.linear.within(block.columns)
    return PartialSum(rows, H(ensemble.filled(states, 1.0) if observing.is_nonlinear else states))


def observed_analysis(
    system: System, total: PartialSum, weights: Floats, is_known: Mask
) -> tuple[Floats, int]:
    """The mean (p,) of H(analysis), and how many of its known values a background could not have."""
    observing = system.observing
    values = total.total(len(observing.outside))
    if not observing.is_nonlinear:
        return values, 0
    # Under lognormal errors, it is the logarithm of obs_ensemble that was analysed.
    values = np.exp(values) if system.analyses_obs_ensemble else observing.after_linear(values)
    refused = ~np.isfinite(values) | (observing.is_lognormal & (values <= 0))
    return weights @ values, int(np.count_nonzero(refused[:, is_known]))
