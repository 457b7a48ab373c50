"""The observations that go into the three passes: each is one of the request's, or a mean of several."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dalib.analysis.observe import observed_moments
from dalib.analysis.problem import ObservationOperator, Problem
from dalib.analysis.system import System
from dalib.core.covariance import Covariance
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats, Ints
from dalib.kernels.grouping import by_label
from dalib.localization.channel import beside
from dalib.localization.geometry import angles_of, unit_vectors
from dalib.localization.locating import observed_points
from dalib.observations.checks import screen
from dalib.observations.checks.base import Evidence, Stage
from dalib.observations.checks.thinning import by_accuracy, check_spacings
from dalib.observations.operators import Matrix, Operator, Picks
from dalib.observations.table import Observations, ObsStatus


@dataclass(frozen=True)
class Means:
    """New observations as `weights` (q, p) times the old, each in the place of one of those."""

    rows: Ints
    weights: Any = None  # None where each is just that one
    correlated: Floats | None = None

    @classmethod
    def of_groups(cls, observations: Observations, ranked: Ints) -> "Means":
        """Weigh by the inverse of the variance, which is best for independent errors."""
        assert observations.leader is not None and observations.correlated_share is not None
        leader, correlated = observations.leader[ranked], observations.correlated_share[ranked]
        leaders, counts = ranked[leader == ranked], (leader == ranked) | ~np.isnan(correlated)
        if counts.sum() == len(leaders):
            return cls(leaders)
        variance, rows, leader = observations.error.variance, ranked[counts], leader[counts]
        position = np.empty(len(variance), np.int64)
        position[leaders] = np.arange(len(leaders))
        new, weight = position[leader], variance[leader] / variance[rows]
        weight /= np.bincount(new, weight)[new]
        # Within a row they keep their rank, so that sums do not depend on the request's order.
        order, starts = by_label(new, len(leaders))
        weights = csr_array((weight[order], rows[order], starts), (len(leaders), len(variance)))
        return cls(leaders, weights, np.nan_to_num(observations.correlated_share[leaders]))

    def of_values(self, values: Floats) -> Floats:
        """Combine them along the first axis."""
        return values[self.rows] if self.weights is None else self.weights @ values

    def of_error(self, error: Covariance) -> Covariance:
        if self.weights is None or self.correlated is None:
            return error.rows(self.rows)
        w = self.weights
        independent = csr_array((w.data**2, w.indices, w.indptr), w.shape) @ error.variance
        shared = (w @ np.sqrt(error.variance)) ** 2
        return Covariance(independent + self.correlated * (shared - independent))

    def of_operator(self, H: Operator, size: int) -> Operator:
        if self.weights is None:
            return Picks(H.index[self.rows]) if isinstance(H, Picks) else Matrix(H.H[self.rows])
        return Matrix(self.weights @ (H.sparse(size) if isinstance(H, Picks) else H.H))

    def beside_leaders(self, points: Floats, middle: float, period: float) -> Floats:
        """Move the points of a channel to the images that are nearest to their group's leader."""
        longitudes = beside(points[:, 0], middle)
        of_leaders = (self.weights > 0).T @ longitudes[self.rows]
        return np.column_stack([beside(longitudes, of_leaders, period), points[:, 1:]])

    def of_points(self, points: Floats, on_sphere: bool) -> Floats:
        mean = self.of_values(points)
        if on_sphere and self.weights is not None:
            mean[:, 0], mean[:, 1] = angles_of(self.of_values(unit_vectors(*points.T[:2])))
        return mean


def _combined(problem: Problem, means: Means) -> Problem:
    received, positions = problem.observations, problem.network.positions
    local = problem.options.localization
    observations, coords = received.some(means.rows), received.coords
    if received.bias is not None:
        observations.bias = means.of_values(received.bias)
    if means.weights is not None:
        observations.value = means.of_values(received.value)
        observations.error = means.of_error(received.error)
        coords = coords if positions.obs_index is None else observed_points(positions)
        if coords is not None:
            on_sphere = local is not None and local.geometry == "sphere"
            if local is not None and local.channel:
                coords = means.beside_leaders(
                    coords, positions.middle(local.channel), local.channel
                )
            observations.coords = means.of_points(coords, on_sphere)
        if received.hours is not None:
            observations.hours = means.of_values(received.hours)

    def by_member(values: Floats | None) -> Floats | None:
        return None if values is None else means.of_values(values.T).T

    H, function, static = problem.operator.linear, problem.operator.function, problem.static
    operator = ObservationOperator(
        H and means.of_operator(H, problem.layout.size),
        function and (lambda states: means.of_values(function(states).T).T),
        by_member(problem.operator.applied),
    )
    return replace(
        problem,
        observations=observations,
        operator=operator,
        static=static and replace(static, observed=by_member(static.observed)),
        perturbations=by_member(problem.perturbations),
        received=received,
        rows=means.rows,
    )


def _evidence(problem: Problem) -> Evidence:
    options, positions = problem.options, problem.network.positions
    return Evidence(options.qc, positions=positions, localization=options.localization)


def check_selection(problem: Problem) -> None:
    """Raise if the observations cannot be thinned or merged as the options ask."""
    options = problem.options
    if not options.qc.spacings:
        return
    check_spacings(problem.observations, _evidence(problem))
    causes = {
        "a correlated R": problem.observations.error.matrix is not None,
        "obs_operator": options.obs_operator is not None,
        "lognormal errors": options.obs_error.name == "lognormal",
        "the method 'direct_insertion'": options.method.name == "direct_insertion",
    }
    for cause, holds in causes.items():
        if holds and options.qc.superobs:
            detail = f"A mean of observations does not suit {cause}. Use qc.thinning."
            raise UnsupportedError(detail, field="qc.superobs")


def _screen_before_grouping(system: System, problem: Problem) -> None:
    """Reject what must not spoil a group, or stand for one."""
    observations, evidence = problem.observations, _evidence(problem)
    mean, variance = observed_moments(problem)
    evidence.outside, evidence.background_missing = system.observing.outside, np.isnan(mean)
    observations.innovation = np.where(evidence.outside, np.nan, observations.value - mean)
    if not system.observing.is_lognormal:
        adaptive, assumed = problem.cycling_state.inflation_factor, system.covariance
        factor = system.inflation.observed_factor(None if adaptive is None else adaptive.mean())
        share = factor * assumed.ensemble_share
        evidence.innovation = observations.innovation
        evidence.expected_variance = lambda: share * variance + assumed.other_variance
    screen(Stage.INNOVATIONS, observations, evidence)


def select(system: System, problem: Problem) -> Problem:
    """Return the problem with fewer observations, or the same one if all go on as they are."""
    observations, status = problem.observations, problem.observations.status
    if not problem.options.qc.spacings:
        return _combined(problem, Means(np.flatnonzero(status == 0))) if status.any() else problem
    _screen_before_grouping(system, problem)
    evidence, goes_on = _evidence(problem), (status == 0) | (status == ObsStatus.EVALUATE_ONLY)
    evidence.ranked = ranked = by_accuracy(observations, evidence, np.flatnonzero(goes_on))
    observations.leader = np.where(goes_on, np.arange(len(status)), -1)
    observations.correlated_share = np.full(len(status), np.nan)
    screen(Stage.GROUPS, observations, evidence)
    means, observations.correlated_share = Means.of_groups(observations, ranked), None
    return _combined(problem, means)
