"""Mixtures of Gaussians."""

from dataclasses import dataclass

import numpy as np
import scipy

from dalib.core.types import Floats


def log_normal_density(deviations: Floats, covariances: Floats) -> Floats:
    """For deviations (M, q, n) and covariances (M, n, n), (M, q)."""
    L = np.linalg.cholesky(covariances)
    distance = np.square(np.linalg.solve(L, deviations.mT)).sum(axis=1)
    log_volume = np.log(np.diagonal(L, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    return -distance / 2 - log_volume - deviations.shape[2] / 2 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Mixture:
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
        values, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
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
        return float(
            np.outer(self.weights, other.weights).ravel()
            @ np.exp(log_normal_density(apart, joint))[:, 0]
        )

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
            covariances = (apart.mT * share[:, None]) @ apart / mass[
                :, None, None
            ] + 1e-9 * np.diag(scale**2)
            mixture = cls(mass / mass.sum(), means, covariances)
            joint = mixture.log_joint(samples)
            share, likelihood = (
                scipy.special.softmax(joint, axis=0),
                scipy.special.logsumexp(joint, axis=0).mean(),
            )
            if likelihood - before < 1e-7:
                break
            before = likelihood
        return mixture
