"""The options of an inversion."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from dalib.core.arrays import refuse_where
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.numbers import Vector, VectorOrTable, as_covariance, per_value
from dalib.core.options import Options, one_of
from dalib.core.types import Floats
from dalib.inversion.laws import (
    BernoulliLaw,
    ExponentialLaw,
    Law,
    Normal,
    PoissonLaw,
    Ramp,
    UniformLaw,
)


class Prior(Options):
    """Each number may also be a list, with one for each unknown."""

    name: str

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        raise NotImplementedError

    def _positive(self, option: str, size: int) -> Floats:
        values = per_value(getattr(self, option), f"prior.{option}", size)
        refuse_where(values <= 0, values, f"prior.{option}", "it must be positive.")
        return values

    def _refuse_map(self, most_probable: bool) -> None:
        if most_probable:
            raise UnsupportedError(
                f"The {self.name} prior is discrete, so its MAP is no convex problem. Use 'mem'.",
                field="estimator",
            )


class GaussianPrior(Prior):
    """Gives the best linear unbiased estimate."""

    name: Literal["gaussian"] = "gaussian"
    mean: Vector = 0.0
    variance: VectorOrTable
    """One number, one for each unknown, or the covariance matrix."""

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        return Normal(
            per_value(self.mean, "prior.mean", size),
            as_covariance(self.variance, "prior.variance", size),
        )


class ExponentialPrior(Prior):
    """Positive unknowns. Its MAP is sparse."""

    name: Literal["exponential"] = "exponential"
    mean: Vector

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        mean = self._positive("mean", size)
        return (
            Ramp(1 / mean, 0 * mean, mean * np.inf, mean, mean**2)
            if most_probable
            else ExponentialLaw(mean)
        )


class PoissonPrior(Prior):
    """Each unknown is a random number of equal portions."""

    name: Literal["poisson"] = "poisson"
    mean: Vector
    unit: Vector = 1.0
    """The size of a portion."""

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        self._refuse_map(most_probable)
        return PoissonLaw(self._positive("mean", size), self._positive("unit", size))


class BernoulliPrior(Prior):
    """Each unknown is 0, or with some probability `mass`."""

    name: Literal["bernoulli"] = "bernoulli"
    mass: Vector
    probability: Vector

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        self._refuse_map(most_probable)
        probability = self._positive("probability", size)
        refuse_where(probability >= 1, probability, "prior.probability", "it must be below 1.")
        return BernoulliLaw(self._positive("mass", size), probability)


class Interval(Prior):
    """Uniform between two bounds."""

    name: Literal["bounded"] = "bounded"
    lower: Vector
    upper: Vector

    def law(self, size: int, most_probable: bool, field: str = "prior") -> Law:
        lower, upper = (
            per_value(self.lower, f"{field}.lower", size),
            per_value(self.upper, f"{field}.upper", size),
        )
        if (lower >= upper).any():
            raise InputError(f"{field}.lower must be below {field}.upper.", field=field)
        if most_probable:
            return Ramp(0 * lower, lower, upper, (lower + upper) / 2, (upper - lower) ** 2 / 12)
        return UniformLaw(lower, upper)


if TYPE_CHECKING:
    AnyPrior = Prior
else:
    AnyPrior = one_of(
        "prior", (GaussianPrior, ExponentialPrior, PoissonPrior, BernoulliPrior, Interval)
    )


class InversionOptions(Options):
    """A linear inverse problem: the observations are H x plus errors."""

    prior: AnyPrior

    estimator: Literal["mem", "map"] = "mem"
    """Maximum entropy on the mean, or the most probable x."""

    error_bounds: Interval | None = None
    """The errors lie anywhere between these, in place of being Gaussian with R."""

    shape: list[int] | None = Field(None, min_length=1, max_length=16)
    """Of x, for the result and its map. By default that of `truth`, or flat."""
