"""Bayes's rule for a factor of inflation, one observation at a time.

The factor's prior is Gaussian (Anderson, 2009) or inverse-gamma (El Gharamti, 2018), with a mode and
a standard deviation. The likelihood is taken as linear about that mode. An observation counts for a
value by gamma: its weight there, times their correlation.
"""

import math
from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, kernel
from dalib.kernels.serial import DomainLists, Steps, correlation, regress


class Rule(NamedTuple):
    inverse_gamma: bool
    lower: float
    upper: float
    min_std: float
    max_std_growth: float
    members: int


class _Evidence(NamedTuple):
    """In units of the error variance."""

    square: float  # of the innovation
    variance: float  # of the background before inflation
    gamma: float
    excess: float  # the share of that which a sample's innovations overstate


@helper
def _expected(seen: _Evidence, factor: float) -> float:
    """The innovation's variance."""
    inflated = (1 + seen.gamma * (math.sqrt(factor) - 1)) ** 2
    return 1 + seen.variance * (inflated - seen.excess if inflated > seen.excess else inflated)


@helper
def _log_likelihood(seen: _Evidence, factor: float) -> float:
    variance = _expected(seen, factor)
    return -(seen.square / variance + math.log(variance)) / 2


@helper
def _log_slope(seen: _Evidence, factor: float) -> float:
    variance, gamma = _expected(seen, factor), seen.gamma
    growth = seen.variance * gamma * (gamma + (1 - gamma) / math.sqrt(factor))
    return (seen.square / variance - 1) * growth / (2 * variance)


@helper
def _rate_over_mode(mode: float, std: float) -> float:
    """That ratio is t + 3, where t (t + 1)^2 = c (t + 3)^2 and c = (mode / std)^2."""
    c = (mode / std) ** 2
    t = c + 4  # above the root, from where Newton's method cannot overshoot
    for _ in range(100):
        step = (t * (t + 1) ** 2 - c * (t + 3) ** 2) / ((t + 1) * (3 * t + 1) - 2 * c * (t + 3))
        t -= step
        if step < 1e-8 * t:
            break
    return t + 3


@helper
def _gaussian(rule: Rule, seen: _Evidence, mode: float, std: float) -> tuple[float, float]:
    pull = 2 * std * _log_slope(seen, mode)
    change = std * pull / (1 + math.sqrt(1 + pull * pull))
    new = mode + change
    if std <= rule.min_std or new <= 0:
        return new, std
    # The Gaussian that falls as the posterior does, over one standard deviation from its mode.
    fall = 0.5 + change / std + _log_likelihood(seen, new) - _log_likelihood(seen, new + std)
    return new, std / math.sqrt(2 * max(fall, 0.5))


@helper
def _inverse_gamma(rule: Rule, seen: _Evidence, mode: float, std: float) -> tuple[float, float]:
    power, pull = _rate_over_mode(mode, std), mode * _log_slope(seen, mode)
    b = power - 2 * pull
    new = mode * (1 + 2 * pull / (b + math.sqrt(b * b + 4 * (power - 1) * pull * pull)))
    if std <= rule.min_std or not new > 0:
        return new, std
    rise, closer = math.log1p(std / new), 1 / new - 1 / (new + std)
    fall = power * (rise - mode * closer)
    fall += _log_likelihood(seen, new) - _log_likelihood(seen, new + std)
    power = fall / (rise - new * closer)  # of the inverse-gamma distribution that falls alike
    if not power > 3:
        return new, std
    wider = new * power / ((power - 2) * math.sqrt(power - 3))
    return new, wider if wider <= rule.max_std_growth * std else std


@helper
def _updated(
    rule: Rule, terms: Floats, gamma: float, applied: float, mode: float, std: float
) -> tuple[float, float]:
    """`terms` are the squared innovation, and the background's variance with the `applied` factor."""
    variance = terms[1] / (1 + gamma * (math.sqrt(applied) - 1)) ** 2
    seen = _Evidence(terms[0], variance, gamma, rule.inverse_gamma / rule.members)
    if rule.inverse_gamma:
        new, spread = _inverse_gamma(rule, seen, mode, std)
    else:
        new, spread = _gaussian(rule, seen, mode, std)
    if not math.isfinite(new + spread):
        return mode, std
    return min(max(new, rule.lower), rule.upper), max(spread, min(std, rule.min_std))


@kernel
def learn_one(rule: Rule, terms: Floats, applied: float, std: float) -> tuple[float, float]:
    """One factor for the whole state, from terms (p, 2)."""
    mode = applied
    for o in range(len(terms)):
        mode, std = _updated(rule, terms[o], 1.0, applied, mode, std)
    return mode, std


@kernel
def learn_domains(
    domains: DomainLists, rule: Rule, terms: Floats, X: Floats, steps: Steps, state: Floats
) -> None:
    """`state` (2, n) has each column's mode and deviation, and is updated in place.

    A copy of the column follows the observations as in `serial.serial_state`, so that what one has
    explained no longer counts for the next.
    """
    columns, column_start, (start, obs, weight) = domains
    k, x = len(X), np.empty(len(X))
    for domain in range(len(start) - 1):
        for column in columns[column_start[domain] : column_start[domain + 1]]:
            for i in range(k):
                x[i] = X[i, column]
            applied, mode, std = state[0, column], state[0, column], state[1, column]
            for row in range(start[domain], start[domain + 1]):
                j = obs[row]
                gamma = weight[row] * abs(correlation(x, steps.y[j]))
                if gamma > 0:
                    mode, std = _updated(rule, terms[j], gamma, applied, mode, std)
                regress(x, steps.y[j], steps.s[j], weight[row], k)
            state[0, column], state[1, column] = mode, std
