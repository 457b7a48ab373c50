"""Statistics of ensembles, weighted or not: moments, resampling, mixtures and scores.

Weights are kept as logarithms, so that none underflows to nothing.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from dalib.core.errors import NumericalError
from dalib.core.types import Array, Floats, Ints
from dalib.kernels.moments import crps_sum, rank_chances, weighted_rank_chances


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
        parents = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(k)) / k, "right")
        return np.minimum(parents, len(weights) - 1)
    sure = np.floor(k * weights * (1 + 1e-12)).astype(np.int64) * (scheme == "residual")
    rest = np.maximum(k * weights - sure, 0)
    drawn = rng.multinomial(k - sure.sum(), rest / rest.sum()) if sure.sum() < k else 0
    return np.repeat(np.arange(len(weights)), sure + drawn)


def log_normal_density(deviations: Floats, covariances: Floats) -> Floats:
    """The log densities (M, q) of deviations (M, q, n), under covariances (M, n, n)."""
    L = np.linalg.cholesky(covariances)
    distance = np.square(np.linalg.solve(L, deviations.mT)).sum(axis=1)
    log_volume = np.log(np.diagonal(L, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    return -distance / 2 - log_volume - deviations.shape[2] / 2 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Mixture:
    """A mixture of M Gaussians in n dimensions."""

    weights: Floats  # (M,)
    means: Floats  # (M, n)
    covariances: Floats  # (M, n, n)

    @property
    def mean(self) -> Floats:
        return self.weights @ self.means

    @property
    def covariance(self) -> Floats:
        apart = self.means - self.mean
        return np.tensordot(self.weights, self.covariances, 1) + (apart.T * self.weights) @ apart

    def log_joint(self, points: Floats) -> Floats:
        """(M, q): the log of each component's weight times its density."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)[:, None]
        return log_weights + log_normal_density(points - self.means[:, None], self.covariances)

    def density(self, points: Floats) -> Floats:
        return np.exp(scipy.special.logsumexp(self.log_joint(points), axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        # Through the correlations, or the rounding of a large variance would swamp a small one.
        variances = self.covariances.diagonal(axis1=1, axis2=2)[:, :, None]
        std = np.sqrt(np.where(variances > 0, variances, 1.0))
        values, vectors = np.linalg.eigh(self.covariances / std / std.mT)
        roots = std * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        component = rng.choice(len(self.weights), count, p=self.weights)
        draws = rng.standard_normal((count, self.means.shape[1]))
        for m, root in enumerate(roots):
            draws[component == m] = self.means[m] + draws[component == m] @ root.T
        return draws

    def overlap(self, other: "Mixture") -> float:
        """The integral of the product of two densities."""
        n = self.means.shape[1]
        apart = (self.means[:, None] - other.means).reshape(-1, 1, n)
        joint = (self.covariances[:, None] + other.covariances).reshape(-1, n, n)
        densities = np.exp(log_normal_density(apart, joint))[:, 0]
        return float(np.outer(self.weights, other.weights).ravel() @ densities)

    @classmethod
    def fit(cls, samples: Floats, components: int) -> "Mixture":
        """Expectation-maximisation, from equal slices along the leading principal axis."""
        scale = np.where(samples.std(axis=0) > 0, samples.std(axis=0), 1.0)
        centred = (samples - samples.mean(axis=0)) / scale
        along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
        slices = np.argsort(np.argsort(along)) * components // len(samples)
        share, before = 1.0 * (slices == np.arange(components)[:, None]), -np.inf
        for _ in range(500):
            mass = share.sum(axis=1) + 1e-12
            means = share @ samples / mass[:, None]
            apart = samples - means[:, None]
            covariances = (apart.mT * share[:, None]) @ apart / mass[:, None, None]
            covariances += 1e-9 * np.diag(scale**2)
            mixture = cls(mass / mass.sum(), means, covariances)
            joint = mixture.log_joint(samples)
            share = scipy.special.softmax(joint, axis=0)
            likelihood = scipy.special.logsumexp(joint, axis=0).mean()
            if likelihood - before < 1e-7:
                break
            before = likelihood
        return mixture


_SPAN = 1 << 18
_EXACT_RANKS = 256  # members


def rms(values: Floats) -> float | None:
    """The root of the mean square, or None of no values."""
    return float(np.linalg.norm(values) / len(values) ** 0.5) if len(values) else None


def mean_of(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def crps_over(members: Array, truth: Floats, columns: Ints, log_weights: Floats | None) -> float:
    """The continuous ranked probability score of members (k, n), summed over some columns."""
    spans = np.array_split(columns, 1 + len(columns) * len(members) // _SPAN)
    return sum(crps_total(members[:, span], truth[span], log_weights) for span in spans)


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
