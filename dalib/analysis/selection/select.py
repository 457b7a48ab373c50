"""Set aside what is late or unusable, and thin or merge the rest."""

from dataclasses import replace

import numpy as np

from dalib.analysis.inputs.problem import Problem
from dalib.analysis.inputs.records import Selection
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.selection.combining import Means, narrowed
from dalib.analysis.selection.groups import check_rule, find_groups, rules_of
from dalib.analysis.system import System
from dalib.core.errors import InputError
from dalib.core.types import Array, Floats
from dalib.ensembles.prior import STANDARD_FILLS, is_fill
from dalib.observations.screening import ObsStatus


def check_selection(options: AnalysisOptions, problem: Problem) -> None:
    for rule in rules_of(options, problem):
        check_rule(rule, options, problem)
    if options.time_window is not None and problem.positions.obs_time is None:
        raise InputError("time_window needs obs_time, in hours.", field="obs_time")


def _standing(options: AnalysisOptions, problem: Problem) -> Array:
    status = np.zeros(len(problem.observations), np.int8)
    if problem.status is not None:
        status[:] = problem.status
    if options.time_window is not None and (time := problem.positions.obs_time) is not None:
        before, after = np.array(options.time_window) + 1e-6  # hours, as times are rounded
        is_late = ~((time >= -before) & (time <= after)) & ~np.isnan(problem.observations)
        status[is_late & (status <= ObsStatus.OUTSIDE_DOMAIN)] = ObsStatus.OUTSIDE_WINDOW
    return status


def _measured(system: System, member: Array, fills: tuple[float, ...]) -> Floats:
    """NaN only where H reads a missing value: the zeros of a dense H would spread it."""
    H, missing = system.network.operator, is_fill(member, fills) | np.isnan(member)
    state = np.where(missing, np.nan if H is None else 1.0, member).astype(np.float64)
    values = system.measure(state[None])[0]
    return np.where(H.touches(missing), np.nan, values) if H and missing.any() else values


def _moments(system: System, problem: Problem) -> tuple[Floats, Floats]:
    """Of H(background), a member at a time: all of them together may be too many."""
    fills = STANDARD_FILLS + (() if problem.fill_value is None else (problem.fill_value,))
    members = np.moveaxis(problem.background, problem.layout.axis, 0)
    mean, squares = np.zeros((2, len(problem.observations)))
    for count, member in enumerate(members, 1):
        if problem.obs_ensemble is not None:
            change = problem.obs_ensemble[count - 1] - mean
        else:
            change = _measured(system, member.reshape(-1), fills)
            change -= mean
        change /= count
        mean += change
        change *= change  # in place, as there may be many millions
        change *= count * (count - 1)
        squares += change
    return mean, squares / max(len(members) - 1, 1)


def _screened(system: System, problem: Problem, status: Array) -> Floats:
    """Marks in `status` what must not spoil a group, or stand for one. Returns the innovations."""
    options = system.options
    mean, variance = _moments(system, problem)
    innovation = np.where(system.outside, np.nan, problem.observations - mean)
    is_open = status == ObsStatus.USED
    status[is_open & np.isnan(mean)] = ObsStatus.BACKGROUND_MISSING
    status[is_open & system.outside] = ObsStatus.OUTSIDE_DOMAIN
    status[is_open & np.isnan(problem.observations)] = ObsStatus.MISSING
    if (threshold := options.qc.outlier_threshold) is not None and not system.is_lognormal:
        learnt = problem.carried.inflation_factor
        factor = options.inflation.prior * (1 if learnt is None else np.mean(learnt))
        expected = factor * options.method.ensemble_share * variance + system.other_variance
        is_far = np.abs(innovation) > threshold * np.sqrt(expected)
        is_assimilated = system.standing_status == ObsStatus.USED
        status[is_far & is_assimilated & (status == ObsStatus.USED)] = ObsStatus.OUTLIER
    return innovation


def select(options: AnalysisOptions, system: System, problem: Problem) -> Problem:
    """The same problem, if all its observations go into the passes as they are."""
    status, rules = _standing(options, problem), rules_of(options, problem)
    on_sphere = options.localization is not None and options.localization.geometry == "sphere"
    if not rules:
        if not status.any():
            return problem
        means = Means(np.flatnonzero(status == ObsStatus.USED))
        return replace(narrowed(problem, means, on_sphere), selection=Selection(means.rows, status))

    innovation = _screened(system, problem, status)
    kept = status == ObsStatus.USED
    groups = find_groups(options, problem, rules, kept, system.standing_status == ObsStatus.USED)
    means, group = Means.of(groups, problem.network.error.variance), np.full(len(status), -1)
    group[groups.rows] = groups.rows[groups.leader]
    status[kept] = ObsStatus.THINNED
    del groups
    selection = Selection(means.rows, status, innovation, group)
    return replace(narrowed(problem, means, on_sphere), selection=selection)
