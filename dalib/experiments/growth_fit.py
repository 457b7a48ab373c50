"""The growth rate of errors against their size, and what is fitted to it (Harlim, 2006, chapter 2).

E is the error over its saturation level, and the rate is d ln(E) / dt.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from dalib.core.types import Floats

SMALL = 1e-3  # errors below this grow at the model's own rate
NEAR_SATURATION = 0.4
_SATURATED = 0.95  # beyond this the rate is mostly noise
_CANDIDATE_BREAKS = 40


def rates_of(times: Floats, errors: Floats, skip: float) -> tuple[Floats, Floats]:
    """E and the rate between neighbouring times, from `skip` on until E first saturates."""
    middle = np.sqrt(errors[1:] * errors[:-1])
    kept = (times[:-1] - times[0] >= skip) & (np.maximum.accumulate(middle) < _SATURATED)
    return middle[kept], (np.diff(np.log(errors)) / np.diff(times))[kept]


def _regimes(x: Floats, rate: Floats, count: int) -> list[dict[str, Any]]:
    """Straight lines in x = ln(E), with the breaks that leave the least squared misfit."""
    order = np.argsort(x)
    x, rate = x[order], rate[order]

    def line(start: int, stop: int) -> tuple[float, Any]:
        if stop - start < 3 or x[stop - 1] == x[start]:
            return np.inf, np.zeros(2)
        coefficients = np.linalg.lstsq(np.vander(x[start:stop], 2), rate[start:stop])[0]
        return float(
            np.square(np.polyval(coefficients, x[start:stop]) - rate[start:stop]).sum()
        ), coefficients

    candidates = np.unique(
        np.searchsorted(x, np.linspace(x[0], x[-1], _CANDIDATE_BREAKS)[1:-1])
    ).tolist()
    lines = {pair: line(*pair) for pair in combinations(sorted({0, *candidates, len(x)}), 2)}
    cuts = [
        list(pairwise((0, *breaks, len(x))))
        for breaks in combinations(sorted(set(candidates) - {0}), count - 1)
    ]
    best = min(cuts, key=lambda cut: sum(lines[pair][0] for pair in cut), default=[])
    return [
        {
            "from": np.exp(x[start]),
            "to": np.exp(x[stop - 1]),
            "exponent": lines[start, stop][1][0],
            "intercept": lines[start, stop][1][1],
        }
        for start, stop in best
        if np.isfinite(lines[start, stop][0])
    ]


def fit_growth(curves: Sequence[tuple[Floats, Floats]], regimes: int) -> dict[str, Any]:
    """From each curve's E and rates. A figure is NaN where the errors never reach its range."""
    E, rate = (np.concatenate(parts) for parts in zip(*curves, strict=True))
    x, late = np.log(E), E > NEAR_SATURATION
    fit: dict[str, Any] = {
        "growth_rate": rate[E < SMALL].mean() if (E < SMALL).any() else np.nan,
        "late_slope": x[late] @ rate[late] / (x[late] @ x[late]) if late.any() else np.nan,
        "logistic": {"a": np.nan, "exponent": np.nan, "misfit": np.nan},
        "regimes": [],
    }
    if len(E) >= 3:
        # Equation 2.7: the rate is a (1 - E^(-exponent / a)), which is exponent ln(E) near E = 1.
        first = max(float(rate.max()), 1e-12)
        found = least_squares(
            lambda p: p[0] * (1 - E ** p[1]) - rate,
            [first, 1.0],
            bounds=(0, np.inf),
            x_scale=[first, 1],
        )
        fit["logistic"] = {
            "a": found.x[0],
            "exponent": -found.x[0] * found.x[1],
            "misfit": np.sqrt(np.mean(found.fun**2)),
        }
        fit["regimes"] = _regimes(x, rate, regimes)
    return fit
