"""The maximum entropy filter."""

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from dalib.core.arrays import as_floats
from dalib.core.covariance import Table, cholesky, symmetric
from dalib.core.errors import InputError, NumericalError, UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Floats, Ints
from dalib.ensembles.weights import Mixture
from dalib.filters.base import BlockProblem, Method, MethodReport, Needs, Setup, Update
from dalib.solvers.draws import nearest_orthogonal
from dalib.solvers.gain import refuse_large

_MOST_OBSERVATIONS = 60  # the dual has p (p + 3) / 2 unknowns


class Climate(Options):
    """A mixture of Gaussians."""

    weights: list[float] = Field(min_length=1)
    means: Table
    covariances: list[Table]


def _tilt(base: Mixture, linear: Floats, quadratic: Floats) -> tuple[Mixture, float]:
    """base times exp(linear'z - z' quadratic z / 2), normalised, and the log of its integral."""
    precision = np.linalg.inv(base.covariances)
    pull = (precision @ base.means[:, :, None])[:, :, 0]
    L = np.linalg.cholesky(precision + quadratic)  # fails where the product has no integral
    covariances = np.linalg.inv(precision + quadratic)
    means = (covariances @ (pull + linear)[:, :, None])[:, :, 0]
    log_mass = (
        np.log(base.weights)
        + (((pull + linear) * means).sum(axis=1) - (pull * base.means).sum(axis=1)) / 2
        - np.log(np.diagonal(L, axis1=1, axis2=2)).sum(axis=1)
        - np.linalg.slogdet(base.covariances)[1] / 2
    )
    tilted = Mixture(scipy.special.softmax(log_mass), means, covariances)
    return tilted, float(scipy.special.logsumexp(log_mass))


def _statistics(mixture: Mixture, a: Ints, b: Ints) -> tuple[Floats, Floats]:
    """The mean and covariance of (z, z_a z_b), by Isserlis's theorem in each component."""
    total, square = 0.0, 0.0
    for weight, m, V in zip(mixture.weights, mixture.means, mixture.covariances, strict=True):
        second = V + np.outer(m, m)
        mean = np.concatenate([m, second[a, b]])
        cross = V[:, a] * m[b] + V[:, b] * m[a]
        pairs = second[np.ix_(a, a)] * second[np.ix_(b, b)]
        pairs += second[np.ix_(a, b)] * second[np.ix_(b, a)]
        within = np.block([[V, cross], [cross.T, pairs - 2 * np.outer(m[a] * m[b], m[a] * m[b])]])
        total, square = total + weight * mean, square + weight * (within + np.outer(mean, mean))
    return np.asarray(total), square - np.outer(total, total)


def _standardise(base: Mixture) -> tuple[Floats, Floats]:
    """The tilt that gives mean 0 and covariance I: Newton's method on the dual, equation 31."""
    p = base.means.shape[1]
    a, b = np.triu_indices(p)
    target = np.concatenate([np.zeros(p), a == b])

    def unpack(theta: Floats) -> tuple[Floats, Floats]:
        half = np.zeros((p, p))
        half[a, b] = -theta[p:]
        return theta[:p], half + half.T

    def dual(theta: Floats) -> float:
        try:
            return _tilt(base, *unpack(theta))[1] - float(theta @ target)
        except np.linalg.LinAlgError:
            return np.inf

    theta = -0.5 * target
    for _ in range(300):
        mean, covariance = _statistics(_tilt(base, *unpack(theta))[0], a, b)
        if np.abs(mean - target).max() < 1e-8:
            return unpack(theta)
        # The ridge is relative, since a light component far away makes some entries huge.
        step = np.linalg.solve(covariance + np.diag(1e-12 * covariance.diagonal()), target - mean)
        now = dual(theta)
        while not dual(theta + step) <= now + 1e-12 * (1 + abs(now)) and np.abs(step).max() > 1e-14:
            step /= 2
        theta = theta + step
    detail = "No tilt of the climate has the ensemble's mean and covariance."
    raise NumericalError(detail, field="method")


class MaxEntropy(Method, Update):
    """The prior is the climate, tilted as little as possible to the ensemble's observed moments.

    It needs more members than observations. Unobserved values follow the climate's regressions.
    """

    name: Literal["max_entropy"] = "max_entropy"
    citation = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, equations 29 to 33"
    features = frozenset({"correlated_R"})
    kalman = "near"

    climate: Climate | None = None
    """The mixture itself."""

    samples: Table | None = None
    """(count, n): states to fit it to, in place of `climate`."""

    components: int = Field(2, ge=1, le=50)
    """Of the mixture that is fitted."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, from_model=() if self.climate else (("samples", "samples"),))

    @cached_property
    def _mixture(self) -> Mixture:
        if self.climate is None:
            return Mixture.fit(np.array(self.samples), self.components)
        weights, covariances = np.array(self.climate.weights), np.array(self.climate.covariances)
        for covariance in covariances:
            cholesky(symmetric(covariance, "method.climate"), "method.climate")
        return Mixture(weights / weights.sum(), np.array(self.climate.means), covariances)

    def check(self, setup: Setup) -> None:
        n, climate, name = setup.network.size, self.climate, "method.climate"
        refuse_large(self.name, n, "values of a member")
        if len(setup.network.error.variance) > _MOST_OBSERVATIONS:
            detail = f"'max_entropy' takes at most {_MOST_OBSERVATIONS} observations."
            raise UnsupportedError(detail, field="observations")
        if (climate is None) == (self.samples is None) or (climate and self.components != 2):
            raise InputError(f"Give {name}, or else method.samples and components.", field=name)
        if climate is None:
            shape, fewest = as_floats(self.samples, "method.samples").shape, self.components * n
            if shape[1:] != (n,) or shape[0] <= fewest:
                detail = f"method.samples is {shape}, but needs over {fewest} rows of {n}."
                raise InputError(detail, field="method.samples")
            return
        M = len(climate.weights)
        shapes = [as_floats(table, name).shape for table in (climate.means, climate.covariances)]
        if shapes != [(M, n), (M, n, n)] or min(climate.weights) <= 0:
            detail = f"{name} needs weights above 0, means {(M, n)} and covariances {(M, n, n)}."
            raise InputError(detail, field=name)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs = block.prior, block.obs
        climate, (k, n), p = self._mixture, prior.X.shape, len(obs.d)
        S, d = obs.whitened
        _, sigma, Vt = np.linalg.svd(S / (k - 1) ** 0.5, full_matrices=False)
        if k <= p or sigma[-1] <= 1e-10 * sigma[0]:
            raise UnsupportedError(
                f"'max_entropy' needs an ensemble with spread in all {p} observed directions: more "
                "members than observations, and no observation repeated.",
                field="background",
            )
        # z = G (x - mean) has the ensemble's mean 0 and covariance I; its observation errors have
        # precision sigma^2.
        assert obs.linear is not None
        G = Vt @ obs.error.whiten(obs.linear.dense(n).T).T / sigma[:, None]
        means = climate.means - prior.mean
        base = Mixture(climate.weights, means @ G.T, G @ climate.covariances @ G.T)
        linear, quadratic = _standardise(base)
        seen = _tilt(base, linear + sigma * (Vt @ d), quadratic + np.diag(sigma**2))[0]

        slope = np.linalg.solve(base.covariances, G @ climate.covariances).mT
        means = means + (slope @ (seen.means - base.means)[:, :, None])[:, :, 0]
        explained = slope @ (base.covariances - seen.covariances) @ slope.mT
        posterior = Mixture(seen.weights, means, climate.covariances - explained)
        draws = posterior.draw(k, block.rng)
        draws -= draws.mean(axis=0)
        if k > n:  # then the sample can have the posterior's covariance exactly
            L = np.linalg.cholesky(posterior.covariance)
            draws = (k - 1) ** 0.5 * nearest_orthogonal(np.linalg.solve(L, draws.T).T) @ L.T
        prior.X[:] = posterior.mean + draws
        return MethodReport({"component_weights": posterior.weights.tolist()})
