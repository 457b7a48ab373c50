"""Scores of an ensemble against a truth or against observations."""

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.weights import from_logs
from dalib.kernels.ranks import rank_chances, weighted_rank_chances
from dalib.kernels.scores import crps_sum

_PIECE = 1 << 18
_EXACT_RANKS = 256  # members


def rms(values: Floats) -> float | None:
    """The root of the mean square, or None of no values."""
    return float(np.linalg.norm(values) / len(values) ** 0.5) if len(values) else None


def mean_of(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def crps_over(members: Array, truth: Floats, columns: Ints, log_weights: Floats | None) -> float:
    """The continuous ranked probability score of members (k, n), summed over some columns."""
    pieces = np.array_split(columns, 1 + len(columns) * len(members) // _PIECE)
    return sum(crps_total(members[:, piece], truth[piece], log_weights) for piece in pieces)


def crps_total(members: Array, truth: Floats, log_weights: Floats | None) -> float:
    ordered = np.array(members.T, np.float64, order="C")
    if log_weights is None:
        ordered.sort(axis=1)
        return crps_sum(ordered, truth)
    order = np.argsort(ordered, axis=1)
    error, w = np.take_along_axis(ordered, order, 1) - truth[:, None], np.exp(log_weights)[order]
    return float((w * (np.abs(error) - error * (2 * np.cumsum(w, axis=1) - w - 1))).sum())


def rank_histogram(
    Y: Floats, d: Floats, std: Floats, counted: Ints, log_weights: Floats | None
) -> Ints:
    """How many observations are expected at each of the k + 1 ranks, in whole numbers."""
    k = len(Y)
    if k <= _EXACT_RANKS and (log_weights is None or np.ptp(log_weights) == 0):
        chances = rank_chances(Y, d, std, counted)
    else:
        chances = weighted_rank_chances(Y, d, std, counted, from_logs(log_weights, k))
    return np.diff(np.rint(np.cumsum(chances)), prepend=0).astype(np.int64)
