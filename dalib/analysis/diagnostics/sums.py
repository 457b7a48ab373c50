"""What the diagnostics need from a block, as sums that add up over blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from dalib.analysis.decide import Decision
from dalib.analysis.dfs import DfsSums
from dalib.analysis.observe import EnsembleBlock, PartialSum, observe_analysis
from dalib.analysis.problem import Problem
from dalib.analysis.system import System
from dalib.analysis.update import Analysed
from dalib.core.layout import Weights, positions_of
from dalib.core.types import ALL, Floats, Ints, Mask, Some
from dalib.ensembles.weights import crps_over
from dalib.filters.base import MethodReport
from dalib.kernels.grouping import by_label

MOST = 200  # global values that are shown
_FIGURES = ("background_mean", "background_spread", "analysis_mean", "analysis_spread")


@dataclass(frozen=True)
class Parameters:
    """q values of the state, in its order."""

    positions: Ints
    is_global: Mask
    figures: Floats  # (4, q)
    members: Floats  # (2, k, q): before and after

    @classmethod
    def of(
        cls, system: System, ensemble: EnsembleBlock, analysed: Analysed, lone: list[int]
    ) -> "Parameters":
        """`lone` are the columns that are all of their variable in this block."""
        block, prior = ensemble.block, ensemble.prior
        stated = system.geometry.global_among(block.columns)[:MOST]
        if not len(stated) and not lone:
            members = np.zeros((2, len(ensemble.members), 0), analysed.members.dtype)
            return cls(stated, np.zeros(0, np.bool_), np.zeros((4, 0)), members)
        columns = np.union1d(stated, lone).astype(np.int64)
        before = prior.mean[columns], np.sqrt(prior.variance[columns])
        figures = np.array([*before, analysed.mean[columns], np.sqrt(analysed.variance[columns])])
        members = np.array([ensemble.members[:, columns], analysed.members[:, columns]])
        if prior.missing is not None:
            figures[:, prior.missing[columns]] = members[:, :, prior.missing[columns]] = np.nan
        positions = block.positions(system.size)[columns]
        return cls(positions, np.isin(columns, stated), figures, members)

    def some(self, chosen: Ints | Mask) -> "Parameters":
        return Parameters(*(values[..., chosen] for values in vars(self).values()))

    def joined(self, other: "Parameters") -> "Parameters":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = Parameters(*(np.concatenate(pair, axis=-1) for pair in pairs))
        both = both.some(np.argsort(both.positions))
        return both.some(~both.is_global | (np.cumsum(both.is_global) <= MOST))

    def confirmed(self, system: System, sizes: Floats) -> "Parameters":
        """`sizes` are the numbers of values that the variables have in all blocks."""
        if (labels := system.variables.state) is None:
            return self
        return self.some(self.is_global | (sizes[labels[self.positions]] == 1))

    def described(self, system: System, sizes: Floats) -> dict[str, Any]:
        """A value among others of its variable is numbered within it."""
        variables, described = system.variables, {}
        for position, figures in zip(self.positions.tolist(), self.figures.T, strict=True):
            name, units = f"state[{position}]", ""
            if (labels := variables.state) is not None:
                label = labels[position]
                name = variables.names[label]
                units = variables.units[label] if variables.units else ""
                if sizes[label] > 1:
                    name += f"[{np.count_nonzero(labels[:position] == label)}]"
            about = {"position": position, "units": units}
            described[name] = about | dict(zip(_FIGURES, figures, strict=True))
        return described


NAMED = 5  # of the values that no observation reached: so many of the first, and of the last
_SPREAD = ("values", "background_variance", "analysis_variance", "unreached")
_SCORES = ("scored", "background_square", "analysis_square", "background_crps", "analysis_crps")
_RANGES = ("beyond_valid_range", "beyond_limits", "negative_before", "negative_after")
STATE_SUMS = (*_SPREAD, *_SCORES, *_RANGES)
_AT_ONCE = 1 << 15  # columns that are weighed


@dataclass
class Sums:
    state: Floats  # (variables, STATE_SUMS)
    budgets: Floats  # (variables, 2): the increments times their areas, and those areas
    counts: dict[str, int]
    report: MethodReport
    observed: PartialSum  # from `observe_analysis`
    dfs: DfsSums
    parameters: Parameters
    unreached: Ints  # some that have spread


def fields_of(ensemble: EnsembleBlock, analysed: Analysed) -> dict[str, Floats]:
    prior = ensemble.prior
    mean, variance = analysed.mean[: prior.size], analysed.variance[: prior.size]
    fields = {
        "analysis_mean": mean,
        "analysis_spread": np.sqrt(variance),
        "increment": mean - prior.mean,
    }
    return {name: ensemble.filled(values, np.nan) for name, values in fields.items()}


def _ends(positions: Ints) -> Ints:
    return np.union1d(positions[:NAMED], positions[-NAMED:])


def _by_variable(system: System, ensemble: EnsembleBlock) -> list[Some]:
    """Return the columns of each variable that are not missing."""
    missing, labels = ensemble.prior.missing, system.variables.state
    if labels is None:
        return [ALL if missing is None else np.flatnonzero(~missing)]
    labels, count = labels[ensemble.block.columns].astype(np.int64), len(system.variables.names)
    order, starts = by_label(
        labels if missing is None else np.where(missing, count, labels), count + 1
    )
    return [order[start:stop] for start, stop in pairwise(starts[:-1].tolist())]


def _of_state(
    ensemble: EnsembleBlock, analysed: Analysed, truth: Floats | None, is_idle: Mask, some: Some
) -> list[float]:
    prior, m = ensemble.prior, ensemble.prior.size
    spread = [
        float(len(variances := prior.variance[some])),
        variances.sum(),
        analysed.variance[:m][some].sum(),
        float(np.count_nonzero(is_idle[some])),
    ]
    if truth is None:
        return spread + [0.0] * len(_SCORES)
    scored = positions_of(some, m)[~np.isnan(truth[some])]
    return [
        *spread,
        len(scored),
        np.square(prior.mean[scored] - truth[scored]).sum(),
        np.square(analysed.mean[scored] - truth[scored]).sum(),
        crps_over(ensemble.members, truth, scored, prior.log_weights),
        crps_over(analysed.members, truth, scored, analysed.report.log_weights),
    ]


def _beyond_valid_range(problem: Problem, variable: int, members: Floats, chosen: Some) -> int:
    """Count the values of a variable in which some member leaves it, once it is rounded."""
    variables = problem.ensemble.variables
    lower, upper = variables[variable].valid_range if variables else (None, None)
    if lower is None and upper is None:
        return 0
    values = members[:, chosen]
    least, most = problem.layout.rounded(np.array([values.min(axis=0), values.max(axis=0)]))
    is_low = least < (-np.inf if lower is None else lower)
    return int(np.count_nonzero(is_low | (most > (np.inf if upper is None else upper))))


def _negatives(
    ensemble: EnsembleBlock, analysed: Analysed, span: slice, is_there: Mask
) -> list[int]:
    """Count the values in which some member is negative: before, and by more than rounding after."""
    before = ensemble.members[:, span].min(axis=0) < 0
    after = analysed.members[:, span].min(axis=0) < -1e-9 * np.abs(ensemble.prior.mean[span])
    return [int(np.count_nonzero(is_negative & is_there[span])) for is_negative in (before, after)]


def _budget(ensemble: EnsembleBlock, analysed: Analysed, span: slice, weights: Weights) -> Floats:
    """Add up the increments times their areas, and the areas, of one variable's unmasked values."""
    prior, columns, sums = ensemble.prior, ensemble.block.columns, np.zeros(2)
    for start in range(span.start, span.stop, _AT_ONCE):
        some = slice(start, min(start + _AT_ONCE, span.stop))
        if isinstance(columns, slice):
            areas = weights.at(np.arange(some.start, some.stop) + (columns.start or 0))
        else:
            areas = weights.at(columns[some])
        if prior.missing is not None:
            areas[prior.missing[some]] = 0
        sums += (areas * (analysed.mean[some] - prior.mean[some])).sum(), areas.sum()
    return sums


def sums_of(system: System, problem: Problem, ensemble: EnsembleBlock, analysed: Analysed) -> Sums:
    prior, columns, groups = ensemble.prior, ensemble.block.columns, _by_variable(system, ensemble)
    is_there = np.ones(prior.size, np.bool_) if prior.missing is None else ~prior.missing
    is_unreached = is_there & (False if analysed.unreached is None else analysed.unreached)
    truth = None if problem.truth is None else problem.truth[columns]
    counts = {
        "blocks": 1,
        "partly_missing": prior.partly_missing,
        "undeclared_fills": prior.undeclared_fills,
        "unreached": int(np.count_nonzero(is_unreached)),
        "clipped": analysed.n_clipped,
    }
    idle = np.flatnonzero(is_idle := is_unreached & (prior.variance > 0))
    state, budgets = np.zeros((len(groups), len(STATE_SUMS))), np.zeros((len(groups), 2))
    members = analysed.members[:, : prior.size]
    for i, group in enumerate(groups):
        beyond = _beyond_valid_range(problem, i, members, group), analysed.n_beyond[i]
        state[i, :-2] = *_of_state(ensemble, analysed, truth, is_idle, group), *beyond
    for i, span in problem.ensemble.spans(ensemble.block):
        variable = problem.ensemble.variables[i]
        has_floor = variable.limits is not None and variable.limits.ends[0] is not None
        if variable.may_be_positive and not has_floor:
            state[i, -2:] = _negatives(ensemble, analysed, span, is_there)
        if weights := problem.ensemble.areas.get(variable.name):
            budgets[i] = _budget(ensemble, analysed, span, weights)
    named = range(len(system.variables.names))
    lone = [int(positions_of(groups[i], prior.size)[0]) for i in named if state[i, 0] == 1]
    return Sums(
        state,
        budgets,
        counts,
        analysed.report,
        observe_analysis(system, ensemble, analysed.mean, analysed.members),
        analysed.dfs,
        Parameters.of(system, ensemble, analysed, lone),
        ensemble.block.positions(system.size)[_ends(idle)] if len(idle) else idle,
    )


def add_up(decision: Decision, blocks: Iterable[Sums]) -> Sums:
    """The sums of all blocks, taken one at a time so that they need not all be held."""

    def both(one: Sums, other: Sums) -> Sums:
        return Sums(
            one.state + other.state,
            one.budgets + other.budgets,
            {name: count + other.counts[name] for name, count in one.counts.items()},
            one.report.merged(other.report),
            one.observed.plus(other.observed, len(decision.status)),
            one.dfs.plus(other.dfs, len(decision.obs.d)),
            one.parameters.joined(other.parameters),
            _ends(np.union1d(one.unreached, other.unreached)),
        )

    return reduce(both, blocks)
