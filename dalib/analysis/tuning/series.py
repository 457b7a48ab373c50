"""The radii from cycle to cycle: they follow each cycle's best slowly, and no collapsed ensemble."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.analysis.problem import CyclingState
from dalib.analysis.tuning.search import Candidates, Radii
from dalib.core.types import Floats
from dalib.localization.geometry import UNLIMITED

_SMOOTHING, _LARGEST_STEP = 0.2, 1.25  # in one cycle
# Cycled, the best radius is longer than for one analysis: by 1.6 on Lorenz-96, by little in an ocean.
_CYCLED = 1.4
_NARROW = 4  # times the ensemble's variance: what the innovations show of a collapsed one


def with_first_factor(state: CyclingState, options: FilterOptions, members: int) -> CyclingState:
    """Begin the adaptive inflation at what so few members need. From 1 it can take a thousand cycles."""
    if (adaptive := options.inflation.adaptive) is None or state.inflation_factor is not None:
        return state
    factor = np.clip(1 + 0.5 / members, adaptive.lower, adaptive.upper)
    return replace(state, inflation_factor=np.asarray(factor))


def narrowness(squares: Floats, signal: Floats) -> float:
    """The variance that the innovations show over a collapsed ensemble's, and otherwise 1.

    Their `squares`, and the ensemble's variance `signal`, are in units of the errors' variance.
    """
    if not signal.any() or np.mean(squares / (1 + signal)) < 1 + (8 / len(signal)) ** 0.5:
        return 1.0  # they are no larger than chance makes them
    ratio = float((squares.mean() - 1) / signal.mean())
    return ratio if ratio > _NARROW else 1.0


def _moved(last: float, best: float, candidates: Candidates, has_collapsed: bool) -> float:
    if last >= candidates.largest and best == UNLIMITED:
        return UNLIMITED
    last = min(max(last, candidates.least), candidates.largest)
    step = (min(_CYCLED * best, 2 * candidates.largest) / last) ** _SMOOTHING
    radius = last * min(max(step, 1 / _LARGEST_STEP), 1 if has_collapsed else _LARGEST_STEP)
    return UNLIMITED if radius >= candidates.largest else float(f"{radius:.3g}")


def smoothed(
    last: Radii,
    best: Radii,
    candidates: Mapping[str, Candidates],
    observed: Collection[str],
    has_collapsed: bool,
) -> Radii:
    """Return the `last` radii, moved towards this cycle's `best`. A variable not `observed` keeps its own.

    The members of a collapsed ensemble predict each other well, however far the truth is from all
    of them. They ask for a longer radius, which would collapse them further, and are not heard.
    """
    radii = {**best, **last}
    for which in radii:
        (name, variable), general = which, (which[0], None)
        if general in last and (variable is None or variable in observed):
            ends = last.get(which, last[general]), best.get(which, best[general])
            radii[which] = _moved(*ends, candidates[name], has_collapsed)
    # A radius that has come back to the general one is no longer a variable's own.
    for which in radii.keys() - best.keys():
        if abs(math.log(radii[which] / radii[which[0], None])) < math.log(_LARGEST_STEP):
            del radii[which]
    return radii
