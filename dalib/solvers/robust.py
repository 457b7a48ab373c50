"""Observation errors with heavy tails, by iteratively reweighted least squares."""

from dataclasses import replace

import numpy as np

from dalib.core.errors import NumericalError
from dalib.core.types import Floats
from dalib.kernels.reweighting import MOST_PASSES, SETTLED
from dalib.observations.laws import ErrorLaw
from dalib.solvers.spectrum import Problems, Rule, Transform


def _weighted(problems: Problems, weight: Floats) -> Problems:
    root = np.sqrt(weight)
    return replace(problems, S=problems.S * root[:, None], d=problems.d * root)


def reweighted(rule: Rule, law: ErrorLaw, problems: Problems) -> Transform:
    """Each pass lowers the cost. The spread follows from the last weights, as in variational QC."""
    S, d, root = problems.S, problems.d, np.sqrt(problems.taper)
    # Starting from the background's own surprise keeps a gross error from vouching for itself.
    spread = (S * S).sum(axis=1) / (problems.members - 1) / problems.taper
    weight, moving = law.weight(d / root / np.sqrt(1 + spread)), np.arange(len(d))
    for _ in range(MOST_PASSES):
        w = rule(_weighted(problems.some(moving), weight[moving])).weights
        new = law.weight((d[moving] - (w[:, None] @ S[moving])[:, 0]) / root[moving])
        change = np.abs(new - weight[moving]).max(axis=1)
        weight[moving], moving = new, moving[change > SETTLED]
        if not len(moving):
            break
    # Between two observations that contradict each other the cost is all but flat, and so is slow.
    if not change.max() < 1e-4:
        raise NumericalError(
            "The weights of the robust obs_error did not settle.", field="obs_error"
        )
    return rule(_weighted(problems, weight))
