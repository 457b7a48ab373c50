"""Scores of an ensemble against a truth or against observations."""

import numpy as np

from dalib.core.types import Array, Floats, Ints, Mask
from dalib.kernels.scores import crps_sum, noisy_ranks

_PIECE = 1 << 18


def rms(values: Floats) -> float | None:
    """The root of the mean square, or None of no values."""
    return float(np.linalg.norm(values) / len(values) ** 0.5) if len(values) else None


def mean_of(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def root_mean(variances: Floats) -> float | None:
    return float(variances.mean() ** 0.5) if len(variances) else None


def crps(
    members: Array, truth: Floats, scored: Mask, log_weights: Floats | None = None
) -> float | None:
    """The mean continuous ranked probability score of members (k, n) over the scored columns."""
    columns, total = np.flatnonzero(scored), 0.0
    for piece in np.array_split(columns, 1 + len(columns) * len(members) // _PIECE):
        total += crps_total(members[:, piece], truth[piece], log_weights)
    return total / len(columns) if len(columns) else None


def crps_total(members: Array, truth: Floats, log_weights: Floats | None) -> float:
    ordered = np.array(members.T, np.float64, order="C")
    if log_weights is None:
        ordered.sort(axis=1)
        return crps_sum(ordered, truth)
    order = np.argsort(ordered, axis=1)
    error, w = np.take_along_axis(ordered, order, 1) - truth[:, None], np.exp(log_weights)[order]
    return float((w * (np.abs(error) - error * (2 * np.cumsum(w, axis=1) - w - 1))).sum())


def rank_histogram(
    Y: Floats, innovation: Floats, std: Floats, weights: Floats, counted: Mask
) -> Ints:
    """How often an observation takes each of the k + 1 ranks among the members, given its error."""
    return np.bincount(noisy_ranks(Y, innovation, std, weights)[counted], minlength=len(Y) + 1)
