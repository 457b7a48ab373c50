"""The observations less their bias, which is learnt from them before the three passes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dalib.analysis.bias import LearntBias
from dalib.analysis.debiasing.coefficients import Coefficients, state_for
from dalib.analysis.debiasing.learning import Learning
from dalib.analysis.debiasing.sample import Sample
from dalib.analysis.problem import Problem
from dalib.analysis.system import System
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.report import add_warning
from dalib.core.types import Floats, Ints, Mask
from dalib.observations.checks.base import GROSS

_UNSUITED = {
    "correlated_R": "correlated errors. Give each observation its own, and thin them if need be",
    "lognormal": "lognormal errors, whose bias would be a factor and not a term",
}


def check_bias(system: System, problem: Problem) -> None:
    """Raise if the option does not suit the request, or what the series has learnt."""
    last = problem.cycling_state.bias or LearntBias()
    for name, model in (problem.options.bias or {}).items():
        if (given := problem.observations.predictors.get(name)) is None:
            raise UnsupportedError("bias needs a table of observations.", field="bias")
        for cause in (cause for key, cause in _UNSUITED.items() if key in system.features):
            raise UnsupportedError(f"bias cannot be learnt with {cause}.", field="bias")
        # Later in a series, it is only the table with that variable or column that has not come.
        if not ((state := state_for(name, model, last)) and state["groups"]):
            if given.lacking:
                raise InputError(given.lacking, field="bias", code="unknown_name")
            continue
        learnt_in = dict(zip(state["predictors"], state["units"], strict=True))
        for column, units in zip(model.predictors, given.units, strict=True):
            if units and learnt_in[column] not in ("", units):
                raise InputError(
                    f"The predictor {quoted(column)} is in {quoted(units)}, but the series has learnt "
                    f"the bias of {quoted(name)} for {quoted(learnt_in[column])}. Convert it.",
                    field="bias",
                )


def _learn(system: System, problem: Problem, biases: Sequence[Coefficients]) -> Floats:
    """Learn the groups that are assimilated, and then those that are only compared.

    So withheld observations reach neither the state nor a coefficient that does. Returns the
    variance that the errors must gain.
    """
    table, first = problem.observations, len(problem.observations.names)
    cohort: Ints = np.maximum(table.variable, 0).astype(np.int64)
    for bias in biases:
        cohort, first = (
            np.where(bias.group < 0, cohort, first + bias.group),
            first + len(bias.names),
        )
    usable, in_group = table.is_open & ~system.observing.outside, cohort >= len(table.names)
    active = usable & ~table.evaluate_only
    passive = usable & in_group & ~np.isin(cohort, cohort[active])

    def learn(learnt: Mask, is_passive: bool) -> Floats:
        if not learnt.any():
            return np.zeros(len(table))
        sample = Sample.of(system, problem, np.flatnonzero(active | learnt), cohort, learnt)
        threshold = problem.options.qc.outlier_threshold or np.inf
        return Learning(table, sample, biases, is_passive).run(threshold)

    gained = learn(active & in_group, is_passive=False)
    learn(passive, is_passive=True)
    return gained


def _warnings(problem: Problem, bias: Coefficients) -> Iterator[tuple[str, str]]:
    table, whose = problem.observations, f"The bias of {quoted(bias.name)}"
    given, active = table.predictors[bias.name], table.is_open & ~table.evaluate_only
    if given.lacking:
        yield "bias_input_missing", f"{given.lacking} The series keeps what it has learnt."
    elif not (given.groups or bias.state["groups"]):
        yield "bias_input_missing", f"{whose} has no observations that name a group."
    if bias.gross:
        yield (
            "large_bias",
            f"{whose} begins at over {GROSS:g} standard deviations in {quoted(bias.gross, 200)}. It "
            "is subtracted, but check those observations' units.",
        )
    if given.anchor_labels:
        yield (
            "bias_anchors_assumed",
            f"{whose} is not applied to the rows called {quoted(given.anchor_labels, 200)}, which "
            "anchor it. Set its anchors to those or to others, or give them a bias of their own.",
        )
    if len(groups := bias.group[active & (bias.group >= 0)]) and not bias.is_anchored[groups].any():
        yield (
            "bias_not_anchored",
            f"{whose} has no anchor of the same variable and level, so it takes up any bias of the "
            "model that other observations leave. If a group is unbiased, list it in its anchors.",
        )
    if names := bias.undetermined():
        yield (
            "bias_not_determined",
            f"{whose} has predictors that do not vary, or vary only together, in {quoted(names, 200)}. "
            f"The sum of its terms is right, but not each of {quoted(bias.terms[1:], 200)}.",
        )


def without_bias(system: System, problem: Problem) -> Problem:
    """Return the problem with corrected observations, and the coefficients for the next cycle."""
    table, models = problem.observations, problem.options.bias or {}
    last = problem.cycling_state.bias or LearntBias()
    for name in (name for name, groups in last.coefficients.items() if groups):
        if name not in models or not state_for(name, models[name], last):
            message = f"These options have no use for the bias that was learnt for {quoted(name)}."
            add_warning(problem.warnings, "bias_forgotten", message)
    biases = [Coefficients(n, model, table.predictors[n], last) for n, model in models.items()]
    error = Covariance(table.error.variance + _learn(system, problem, biases))

    learnt, subtracted = LearntBias(), np.zeros(len(table))
    for bias in biases:
        rows = np.flatnonzero(bias.group >= 0)
        subtracted[rows] = bias.at(rows)
        learnt.coefficients[bias.name], learnt.states[bias.name] = bias.carried()
        for code, message in _warnings(problem, bias):
            add_warning(problem.warnings, code, message)
    table = replace(table, value=table.value - subtracted, error=error, bias=subtracted)
    state = replace(problem.cycling_state, bias=learnt)
    return replace(problem, observations=table, cycling_state=state)
