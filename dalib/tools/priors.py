"""The priors of an inversion: each as a convex cost with its conjugate, and then their options.

For maximum entropy on the mean, the conjugate is the prior's log-Laplace transform: equation 65 of
Bocquet, Pires and Wu (2010).
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
from pydantic import Field
from scipy.special import expit, logit, xlogy

from dalib.core.arrays import refuse_where
from dalib.core.covariance import Covariance, Vector, VectorOrTable, as_covariance, per_value
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.options import Options, one_of
from dalib.core.types import Floats


class ConvexCost(Protocol):
    def conjugate(self, a: Floats) -> float:
        """The largest a . x - cost(x); infinite outside its domain."""

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        """The x that gives it, and dx/da: a diagonal, or a whole matrix."""

    def cost(self, x: Floats) -> float: ...


@dataclass(frozen=True)
class GaussianCost:
    mean: Floats
    covariance: Covariance

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        C = self.covariance
        if C.matrix is None:
            return self.mean + C.variance * a, C.variance
        return self.mean + C.matrix @ a, C.matrix

    def conjugate(self, a: Floats) -> float:
        return float(a @ (self.mean + self.respond(a)[0]) / 2)

    def cost(self, x: Floats) -> float:
        return float(np.square(self.covariance.whiten(x - self.mean)).sum() / 2)


@dataclass(frozen=True)
class ExponentialCost:
    mean: Floats

    def conjugate(self, a: Floats) -> float:
        return float(-np.log1p(-self.mean * a).sum()) if (self.mean * a < 1).all() else np.inf

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        x = self.mean / (1 - self.mean * a)
        return x, x * x

    def cost(self, x: Floats) -> float:
        return float((x / self.mean - 1 - np.log(x / self.mean)).sum())


@dataclass(frozen=True)
class PoissonCost:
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
class BernoulliCost:
    mass: Floats
    probability: Floats

    def conjugate(self, a: Floats) -> float:
        p = self.probability
        return float(np.logaddexp(np.log1p(-p), np.log(p) + self.mass * a).sum())

    def respond(self, a: Floats) -> tuple[Floats, Floats]:
        odds = logit(self.probability) + self.mass * a
        return self.mass * expit(odds), self.mass**2 * expit(odds) * expit(-odds)

    def cost(self, x: Floats) -> float:
        q, p = x / self.mass, self.probability
        return float((xlogy(q, q / p) + xlogy(1 - q, (1 - q) / (1 - p))).sum())


@dataclass(frozen=True)
class UniformCost:
    lower: Floats
    upper: Floats

    def _scaled(self, a: Floats) -> tuple[Floats, Floats, Floats]:
        half = (self.upper - self.lower) / 2
        return half, half * a, np.maximum(np.abs(half * a), 1e-2)  # below that, a series is exact

    def conjugate(self, a: Floats) -> float:
        """Each term is a times the middle, plus log(sinh(t) / t)."""
        half, t, s = self._scaled(a)
        exact, series = s + np.log(-np.expm1(-2 * s) / (2 * s)), t**2 / 6 - t**4 / 180
        return float((self.lower + half) @ a + np.where(s > 1e-2, exact, series).sum())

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
        is_inside = (free > self.lower) & (free < self.upper)
        return np.clip(free, self.lower, self.upper), self.reach * is_inside

    def conjugate(self, a: Floats) -> float:
        x = self.respond(a)[0]
        return float((a - self.slope) @ x - ((x - self.centre) ** 2 / self.reach).sum() / 2)

    def cost(self, x: Floats) -> float:
        slack = 1e-9 * np.abs(x)
        is_inside = (x >= self.lower - slack) & (x <= self.upper + slack)
        return float(self.slope @ x) if is_inside.all() else np.inf

    def recentred(self, a: Floats) -> "Ramp":
        reach = self.reach * (4 if self.rounds < 10 else 1)
        return replace(self, centre=self.respond(a)[0], reach=reach, rounds=self.rounds + 1)


def between(lower: Floats, upper: Floats, most_probable: bool) -> ConvexCost:
    """The cost of a uniform distribution."""
    if most_probable:
        return Ramp(0 * lower, lower, upper, (lower + upper) / 2, (upper - lower) ** 2 / 12)
    return UniformCost(lower, upper)


class InversionPrior(Options):
    """Each number may also be a list, with one for each unknown."""

    name: str

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        raise NotImplementedError

    def _positive(self, option: str, size: int) -> Floats:
        values = per_value(getattr(self, option), f"prior.{option}", size)
        refuse_where(values <= 0, values, f"prior.{option}", "it must be positive.")
        return values

    def _refuse_map(self, most_probable: bool) -> None:
        if most_probable:
            cause = f"The {self.name} prior is discrete, so its MAP is no convex problem."
            raise UnsupportedError(f"{cause} Use 'mem'.", field="estimator")


class GaussianPrior(InversionPrior):
    """Gives the best linear unbiased estimate."""

    name: Literal["gaussian"] = "gaussian"
    mean: Vector = 0.0
    variance: VectorOrTable
    """One number, one for each unknown, or the covariance matrix."""

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        mean = per_value(self.mean, "prior.mean", size)
        return GaussianCost(mean, as_covariance(self.variance, "prior.variance", size))


class ExponentialPrior(InversionPrior):
    """Positive unknowns. Its MAP is sparse."""

    name: Literal["exponential"] = "exponential"
    mean: Vector

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        mean = self._positive("mean", size)
        if most_probable:
            return Ramp(1 / mean, 0 * mean, mean * np.inf, mean, mean**2)
        return ExponentialCost(mean)


class PoissonPrior(InversionPrior):
    """Each unknown is a random number of equal portions."""

    name: Literal["poisson"] = "poisson"
    mean: Vector
    unit: Vector = 1.0
    """The size of a portion."""

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        self._refuse_map(most_probable)
        return PoissonCost(self._positive("mean", size), self._positive("unit", size))


class BernoulliPrior(InversionPrior):
    """Each unknown is 0, or with some probability `mass`."""

    name: Literal["bernoulli"] = "bernoulli"
    mass: Vector
    probability: Vector

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        self._refuse_map(most_probable)
        probability = self._positive("probability", size)
        refuse_where(probability >= 1, probability, "prior.probability", "it must be below 1.")
        return BernoulliCost(self._positive("mass", size), probability)


class Interval(InversionPrior):
    """Uniform between two bounds."""

    name: Literal["bounded"] = "bounded"
    lower: Vector
    upper: Vector

    def ends(self, size: int, field: str) -> tuple[Floats, Floats]:
        lower = per_value(self.lower, f"{field}.lower", size)
        upper = per_value(self.upper, f"{field}.upper", size)
        if (lower >= upper).any():
            raise InputError(f"{field}.lower must be below {field}.upper.", field=field)
        return lower, upper

    def as_cost(self, size: int, most_probable: bool) -> ConvexCost:
        return between(*self.ends(size, "prior"), most_probable)


_PRIORS = GaussianPrior, ExponentialPrior, PoissonPrior, BernoulliPrior, Interval
if TYPE_CHECKING:
    AnyPrior = InversionPrior
else:
    AnyPrior = one_of("prior", _PRIORS)


class InversionOptions(Options):
    """A linear inverse problem: the observations are H x plus errors."""

    prior: AnyPrior

    estimator: Literal["mem", "map"] = "mem"
    """Maximum entropy on the mean, or the most probable x."""

    error_bounds: Interval | None = None
    """The errors lie anywhere between these, in place of being Gaussian with R."""

    shape: list[int] | None = Field(None, min_length=1, max_length=16)
    """The shape of x, for the result and its map. By default that of `truth`, or flat."""
