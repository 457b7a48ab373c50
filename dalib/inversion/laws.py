"""Priors as convex costs, each with its conjugate.

For maximum entropy on the mean, the conjugate is the law's log-Laplace transform (equation 65).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, logit, xlogy

from dalib.core.covariance import Covariance
from dalib.core.types import Floats


class Law(Protocol):
    def conjugate(self, a: Floats) -> float:
        """The largest a . x - cost(x); infinite outside its domain."""

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        """The x that gives it, and dx/da: a diagonal, or a whole matrix."""

    def cost(self, x: Floats) -> float: ...


@dataclass(frozen=True)
class Normal:
    mean: Floats
    covariance: Covariance

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        C = self.covariance
        return (
            (self.mean + C.variance * a, C.variance)
            if C.matrix is None
            else (self.mean + C.matrix @ a, C.matrix)
        )

    def conjugate(self, a: Floats) -> float:
        return float(a @ (self.mean + self.respond(a)[0]) / 2)

    def cost(self, x: Floats) -> float:
        return float(np.square(self.covariance.whiten(x - self.mean)).sum() / 2)


@dataclass(frozen=True)
class ExponentialLaw:
    mean: Floats

    def conjugate(self, a: Floats) -> float:
        return float(-np.log1p(-self.mean * a).sum()) if (self.mean * a < 1).all() else np.inf

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        x = self.mean / (1 - self.mean * a)
        return x, x * x

    def cost(self, x: Floats) -> float:
        return float((x / self.mean - 1 - np.log(x / self.mean)).sum())


@dataclass(frozen=True)
class PoissonLaw:
    mean: Floats
    unit: Floats

    def conjugate(self, a: Floats) -> float:
        return float((self.mean / self.unit) @ np.expm1(self.unit * a))

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        x = self.mean * np.exp(self.unit * a)
        return x, x * self.unit

    def cost(self, x: Floats) -> float:
        return float(((xlogy(x, x / self.mean) - x + self.mean) / self.unit).sum())


@dataclass(frozen=True)
class BernoulliLaw:
    mass: Floats
    probability: Floats

    def conjugate(self, a: Floats) -> float:
        return float(
            np.logaddexp(
                np.log1p(-self.probability), np.log(self.probability) + self.mass * a
            ).sum()
        )

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        odds = logit(self.probability) + self.mass * a
        return self.mass * expit(odds), self.mass**2 * expit(odds) * expit(-odds)

    def cost(self, x: Floats) -> float:
        q, p = x / self.mass, self.probability
        return float((xlogy(q, q / p) + xlogy(1 - q, (1 - q) / (1 - p))).sum())


@dataclass(frozen=True)
class UniformLaw:
    lower: Floats
    upper: Floats

    def _scaled(self, a: Floats) -> tuple[Floats, Floats, Floats]:
        half = (self.upper - self.lower) / 2
        return half, half * a, np.maximum(np.abs(half * a), 1e-2)  # below that, a series is exact

    def conjugate(self, a: Floats) -> float:
        half, t, s = self._scaled(a)
        log_sinhc = np.where(
            s > 1e-2, s + np.log(-np.expm1(-2 * s) / (2 * s)), t**2 / 6 - t**4 / 180
        )
        return float((self.lower + half) @ a + log_sinhc.sum())

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        half, t, s = self._scaled(a)
        langevin = np.where(s > 1e-2, np.sign(t) * (1 / np.tanh(s) - 1 / s), t / 3 - t**3 / 45)
        slope = np.where(s > 1e-2, s**-2 - np.sinh(np.minimum(s, 300)) ** -2, 1 / 3 - t**2 / 15)
        return self.lower + half * (1 + langevin), half**2 * slope

    def cost(self, x: Floats) -> float:
        """It has no closed form, so the a that gives x is found by Newton's method."""
        half = (self.upper - self.lower) / 2
        u = (x - self.lower) / half - 1
        if not (np.abs(u) < 1).all():
            return np.inf
        a = u * (3 - u * u) / (1 - u * u) / half
        for _ in range(6):
            reached, slope = self.respond(a)
            a = a + (x - reached) / slope
        return float(a @ x) - self.conjugate(a)


@dataclass(frozen=True)
class Ramp:
    """The cost slope . x between two bounds: minus the log of an exponential or a uniform density.

    Its conjugate has corners, so the solver sees it with (x - centre)^2 / (2 reach) added.
    """

    slope: Floats
    lower: Floats
    upper: Floats
    centre: Floats
    reach: Floats
    rounds: int = 0  # of recentring so far

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        free = self.centre + self.reach * (a - self.slope)
        return np.clip(free, self.lower, self.upper), self.reach * (
            (free > self.lower) & (free < self.upper)
        )

    def conjugate(self, a: Floats) -> float:
        x = self.respond(a)[0]
        return float((a - self.slope) @ x - ((x - self.centre) ** 2 / self.reach).sum() / 2)

    def cost(self, x: Floats) -> float:
        slack = 1e-9 * np.abs(x)
        return (
            float(self.slope @ x)
            if ((x >= self.lower - slack) & (x <= self.upper + slack)).all()
            else np.inf
        )
