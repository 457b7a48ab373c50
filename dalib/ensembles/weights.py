"""Weighted ensembles. Weights are kept as logarithms, so that none underflows to nothing."""

import numpy as np

from dalib.core.errors import NumericalError
from dalib.core.types import Floats, Ints


def normalised(log_weights: Floats) -> Floats:
    top = log_weights.max()
    if not np.isfinite(top):
        raise NumericalError("No member has any likelihood. Check the units of the observations.")
    return log_weights - (top + np.log(np.exp(log_weights - top).sum()))


def from_logs(log_weights: Floats | None, k: int) -> Floats:
    """The weights of k members, which are equal where they have none."""
    return np.full(k, 1 / k) if log_weights is None else np.exp(log_weights)


def effective_size(weights: Floats) -> float:
    return float(1 / (weights @ weights))


def scaled_perturbations(members: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean, and A with A'A the unbiased weighted covariance (Bocquet et al., eq. 57)."""
    origin = members[np.argmax(weights)]
    shift = weights @ (members - origin)
    rest = max(float(1 - weights @ weights), 1e-12)
    return origin + shift, (members - origin - shift) * np.sqrt(weights / rest)[:, None]


def moments(members: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean, A = scaled_perturbations(members, weights)
    return mean, np.einsum("ij,ij->j", A, A)


def compact_root(A: Floats) -> Floats:
    """F with F'F = A'A and no more rows than columns, which keeps memory linear in the members."""
    return np.asarray(np.linalg.qr(A, mode="r")) if len(A) > A.shape[1] else A


def resample(weights: Floats, scheme: str, rng: np.random.Generator, count: int = 0) -> Ints:
    """The member from which each new one descends, in ascending order. By default they are as many."""
    k = count or len(weights)
    if scheme == "systematic":
        found = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(k)) / k, "right")
        return np.minimum(found, len(weights) - 1)
    sure = np.floor(k * weights * (1 + 1e-12)).astype(np.int64) * (scheme == "residual")
    rest = np.maximum(k * weights - sure, 0)
    drawn = rng.multinomial(k - sure.sum(), rest / rest.sum()) if sure.sum() < k else 0
    return np.repeat(np.arange(len(weights)), sure + drawn)
