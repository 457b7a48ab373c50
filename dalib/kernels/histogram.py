"""The rank histogram of k members (Anderson, 2010 and 2023).

The sorted members cut the line into k + 1 bins of equal mass. Inner bins are uniform, and the outer
two are tails of a Gaussian with the members' spread, cut off at any bound. Equal members, and those
on a bound, make a point mass. A place is a quantile times k + 1, so bin b spans the places b to b + 1.

An observation moves its own members to the same quantiles of their posterior. Every other column
follows by regression, on the values themselves or on their probits.
"""

import math
from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, kernel
from dalib.kernels.direct import GAUSSIAN_FLAT, HUBER, Distribution
from dalib.kernels.serial import DomainLists, Lists, corrected, inner_product

ON_BOUND = 64 * np.finfo(float).eps  # relative to the largest member
_FLAT_TAIL = 1e-4  # a tail that a bound leaves less of is uniform


class Histogram(NamedTuple):
    order: Ints  # (k,): which sorts the members
    edges: Floats  # (k + 2,): the lower bound, the sorted members, the upper bound
    places: Floats  # (k,): of the sorted members; the middle of a point mass for all in it
    std: float


@helper
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * 0.5**0.5)


@helper
def _lower_score(quantile: float) -> float:
    """The inverse of `normal_cdf` up to 1/2. Newton's method on the logarithm cannot overshoot."""
    logarithm = math.log(max(quantile, 1e-300))
    z = -math.sqrt(-2 * logarithm)
    for _ in range(30):
        mass = normal_cdf(z)
        step = (logarithm - math.log(mass)) * mass * math.exp(z * z / 2) * (2 * math.pi) ** 0.5
        z += step
        if step < 1e-8:
            break
    return z


@helper
def score_at(place: float, k: int) -> float:
    """The probit of a place."""
    if 2 * place > k + 1:
        return -_lower_score(1 - place / (k + 1))
    return _lower_score(place / (k + 1))


@helper
def score_table(k: int) -> Floats:
    """Members have whole or half places. Entry 2 place has the score."""
    scores = np.empty(2 * k + 3)
    for i in range(len(scores)):
        scores[i] = score_at(i / 2, k)
    return scores


@helper
def histogram_of(x: Floats, lower: float, upper: float) -> Histogram:
    """Members beyond a bound count as on it."""
    k, order = len(x), np.argsort(x)
    edges, places = np.empty(k + 2), np.empty(k)
    edges[0], edges[k + 1] = lower, upper
    near = ON_BOUND * max(abs(x[order[0]]), abs(x[order[k - 1]]))
    for i in range(k):
        value = lower if x[order[i]] <= lower + near else x[order[i]]
        edges[i + 1] = upper if value >= upper - near else value
    first = 0
    for last in range(k + 2):
        if last == k + 1 or edges[last + 1] != edges[last]:
            for edge in range(max(first, 1), min(last, k) + 1):
                places[edge - 1] = (first + last) / 2
            first = last + 1
    return Histogram(order, edges, places, edges[1 : k + 1].std() * (k / (k - 1)) ** 0.5)


@helper
def _in_tail(share: float, edge: float, bound: float, std: float, k: int) -> float:
    """The value that has this share of the lower tail below it."""
    mass = 1 / (k + 1)
    z = _lower_score(mass)
    cut = normal_cdf(z + (bound - edge) / std)
    if not mass - cut > _FLAT_TAIL * mass:
        return bound + share * (edge - bound)
    return max(edge + std * (_lower_score(cut + share * (mass - cut)) - z), bound)


@helper
def value_at(histogram: Histogram, place: float, from_top: float) -> float:
    """The place is also given from the upper end, which keeps that tail's digits."""
    edges, k = histogram.edges, len(histogram.order)
    if place < 1:
        return _in_tail(place, edges[1], edges[0], histogram.std, k)
    if from_top < 1:
        return -_in_tail(from_top, -edges[k], -edges[k + 1], histogram.std, k)
    below = min(int(place), k - 1)
    return float(edges[below] + (place - below) * (edges[below + 1] - edges[below]))


@helper
def to_scores(histogram: Histogram, scores: Floats, x: Floats) -> None:
    for i in range(len(x)):
        x[histogram.order[i]] = scores[int(2 * histogram.places[i])]


@helper
def from_scores(histogram: Histogram, x: Floats) -> None:
    bins = len(x) + 1
    for i in range(len(x)):
        x[i] = value_at(histogram, bins * normal_cdf(x[i]), bins * normal_cdf(-x[i]))


@helper
def posterior_places(histogram: Histogram, likelihood: Floats) -> Floats:
    """The prior's places at which the posterior has the members' quantiles.

    `likelihood` is that of the sorted members. A bin has the mean of its two, and a tail its one.
    """
    k, edges = len(likelihood), histogram.edges
    mass, moved = np.empty(k + 1), np.empty(k)
    for b in range(k + 1):
        mass[b] = (likelihood[max(b - 1, 0)] + likelihood[min(b, k - 1)]) / 2
    per_place, below, b = mass.sum() / (k + 1), 0.0, 0
    for i in range(k):
        wanted = histogram.places[i] * per_place
        while b < k and below + mass[b] < wanted:
            below, b = below + mass[b], b + 1
        is_point = edges[b] == edges[b + 1]
        moved[i] = histogram.places[max(b - 1, 0)] if is_point else b + (wanted - below) / mass[b]
    return moved


class Moves(NamedTuple):
    """A column x gains (x . slopes[o]) increments[o] from observation o."""

    slopes: Floats  # (p, k): its perturbations over their squared length
    increments: Floats  # (p, k)
    probit: bool  # whether x is taken as probits


class Likelihoods(NamedTuple):
    values: Floats  # (p,)
    std: Floats
    bounds: Floats  # (2, p): of what is observed
    errors: Distribution
    truncated: bool  # whether errors stop at the bounds


@helper
def _cost(errors: Distribution, v: float) -> float:
    if errors[0] == HUBER and abs(v) > errors[1]:
        return errors[1] * (abs(v) - errors[1] / 2)
    if errors[0] == GAUSSIAN_FLAT:
        return -float(np.logaddexp(errors[1], -v * v / 2))
    return v * v / 2


@helper
def _likelihood(given: Likelihoods, o: int, histogram: Histogram) -> Floats:
    edges, std = histogram.edges, given.std[o]
    cost = np.empty(len(histogram.order))
    for i in range(len(cost)):
        x = edges[i + 1]
        cost[i] = _cost(given.errors, (x - given.values[o]) / std)
        if given.truncated:
            inside = normal_cdf((edges[-1] - x) / std) - normal_cdf((edges[0] - x) / std)
            cost[i] += math.log(max(inside, 1e-300))
    return np.exp(cost.min() - cost)


@helper
def _follow(x: Floats, moves: Moves, table: Floats, obs: Ints, weight: Floats, stop: int) -> None:
    """Some observations act on x in their order, as far as they come before `stop`."""
    for row in range(len(obs)):
        if obs[row] >= stop:
            break
        slopes, increments = moves.slopes[obs[row]], moves.increments[obs[row]]
        slope = corrected(weight[row], table, x, slopes) * inner_product(x, slopes)
        for i in range(len(x)):
            x[i] += slope * increments[i]


@kernel
def quantile_moves(
    first: int,
    lists: Lists,
    Y: Floats,
    mean: Floats,
    given: Likelihoods,
    moves: Moves,
    table: Floats,
) -> None:
    """Fill in the moves of the observations from `first` on, which start as zeros.

    Their perturbations Y (p, k) first follow those before them among their neighbours.
    """
    (start, obs, weight), k, probit = lists, Y.shape[1], moves.probit
    scores = score_table(k)
    for o in range(first, first + len(start) - 1):
        x, rows = Y[o].copy(), slice(start[o - first], start[o - first + 1])
        lower, upper = given.bounds[0, o], given.bounds[1, o]
        if probit:
            prior = histogram_of(x + mean[o], lower, upper)
            to_scores(prior, scores, x)
            _follow(x, moves, table, obs[rows], weight[rows], o)
            from_scores(prior, x)
        else:
            _follow(x, moves, table, obs[rows], weight[rows], o)
            x += mean[o]
        histogram = histogram_of(x, lower, upper)
        if histogram.edges[1] == histogram.edges[k]:
            continue
        places = posterior_places(histogram, _likelihood(given, o, histogram))
        if probit:
            to_scores(histogram, scores, x)
        for i in range(k):
            place, member = places[i], histogram.order[i]
            moved = score_at(place, k) if probit else value_at(histogram, place, k + 1 - place)
            moves.increments[o, member] = moved - x[member]
        x -= x.mean()
        x -= x.mean()  # what rounding has left of a large mean
        length = inner_product(x, x)
        for i in range(k):
            moves.slopes[o, i] = x[i] / length


@kernel
def quantile_state(
    domains: DomainLists, X: Floats, mean: Floats, bounds: Floats, moves: Moves, table: Floats
) -> None:
    """As `serial.serial_state`. `bounds` (2, n) are those of the columns, whose mean X lacks."""
    columns, column_start, (start, obs, weight) = domains
    k, p, probit = len(X), len(moves.slopes), moves.probit
    x, scores = np.empty(k), score_table(k)
    for domain in range(len(start) - 1):
        rows = slice(start[domain], start[domain + 1])
        if start[domain] == start[domain + 1]:
            continue
        for column in columns[column_start[domain] : column_start[domain + 1]]:
            level = mean[column] if probit else 0.0
            for i in range(k):
                x[i] = X[i, column] + level
            if probit:
                histogram = histogram_of(x, bounds[0, column], bounds[1, column])
                to_scores(histogram, scores, x)
                _follow(x, moves, table, obs[rows], weight[rows], p)
                from_scores(histogram, x)
            else:
                _follow(x, moves, table, obs[rows], weight[rows], p)
            for i in range(k):
                X[i, column] = x[i] - level
