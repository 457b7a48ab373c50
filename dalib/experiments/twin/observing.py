"""The observations of a twin experiment: their options, their network, and how they are drawn."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dalib.core.arrays import all_finite
from dalib.core.covariance import Covariance, Vector, per_value
from dalib.core.errors import InputError, unknown_name
from dalib.core.options import Options
from dalib.core.types import Floats, Ints
from dalib.models.base import Model
from dalib.observations.options import AnyNonlinearOperator, Lognormal

Positive = Annotated[float, Field(gt=1e-150, lt=1e150)]
Count = Annotated[int, Field(ge=1, le=10**9)]
Position = Annotated[int, Field(ge=0, le=10**9)]


class Outliers(Options):
    share: float = Field(ge=0, le=1)
    """The share of the observations that have a gross error."""

    scale: Positive = 10.0
    """How many times larger such an error is."""


class Targeting(Options):
    """Make only some of the network's observations in each cycle."""

    count: Count

    strategy: Literal["variance", "random", "singular_vectors", "bred_vectors"] = "variance"
    """Choose those that remove the most variance, or any, or those where these vectors are largest."""

    vectors: int | None = Field(None, ge=1, le=1000)
    """How many singular or bred vectors. By default `count`."""

    lead: Count | None = None
    """The model steps over which singular vectors grow most. By default one cycle."""

    @model_validator(mode="after")
    def _fits_the_strategy(self) -> Self:
        if self.vectors and not self.strategy.endswith("vectors"):
            raise ValueError("vectors is for singular_vectors and bred_vectors")
        if self.lead and self.strategy != "singular_vectors":
            raise ValueError("lead is for singular_vectors")
        return self


class Observing(Options):
    """The network, and the errors that are drawn for it."""

    every_steps: Count = 1
    """Model steps between observations."""

    stride: Count = 1
    """Observe every so many values; on a globe, every so many points in both directions."""

    offset: int = Field(0, ge=-(10**9), le=10**9)
    """The first of them. A negative one counts back from `stride`: -1 is the last of each stride."""

    max_latitude: float | None = Field(None, gt=0, le=90)

    index: list[Position] | None = Field(None, min_length=1)
    """The observed positions, in place of `stride`."""

    count: Count | None = None
    """Of those positions, observe this many, evenly spaced."""

    moving: bool = False
    """Shift these by a random part of their spacing at each time, like a satellite's tracks."""

    variance: Positive | dict[str, Positive] | None = None
    """The errors' variance: one number, or one for each of the model's variables. By default 1."""

    std: Positive | dict[str, Positive] | None = None
    """The errors' standard deviation, in place of `variance`."""

    errors: Literal["gaussian", "lognormal"] = "gaussian"
    """Lognormal errors are factors of mean 1, and need a positive quantity."""

    outliers: Outliers | None = None

    bias: Vector = 0.0
    """Added to the observations, unknown to the filter: one number, or one for each station."""

    operator: AnyNonlinearOperator | None = None
    """Observe a function of each value."""

    targeting: Targeting | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variance is not None and self.std is not None:
            raise ValueError("give variance or std, not both")
        if self.index is not None and (self.stride, self.offset, self.max_latitude) != (1, 0, None):
            raise ValueError("index stands in place of stride, offset and max_latitude")
        if self.offset < -self.stride:
            raise ValueError("offset cannot count back further than stride")
        if self.moving and (self.count is None or self.targeting):
            raise ValueError("moving needs count, and no targeting")
        return self


def only(made: Ints, observations: Floats) -> Floats:
    """The observations with NaN for all but those that were made."""
    return np.where(np.isin(np.arange(len(observations)), made), observations, np.nan)


def _evenly(count: int, among: int) -> Ints:
    return np.arange(count) * among // count


def _candidates(observing: Observing, model: Model) -> tuple[Ints, Floats]:
    """The positions that can be observed, and their error variances."""
    if observing.index is None:
        first = observing.offset + observing.stride * (observing.offset < 0)
        index = model.network(observing.stride, first, observing.max_latitude)
    else:
        index = np.array(observing.index)
    if not len(index) or index.max() >= model.state_size:
        detail = f"observations must name at least one position, all below {model.state_size}."
        raise InputError(detail, field="observations")
    given, power = (observing.variance or 1.0, 1) if observing.std is None else (observing.std, 2)
    if not isinstance(given, dict):
        return index, np.full(len(index), given**power)
    variables = model.positions(None)[0].variables
    for name in given.keys() - set(variables.names):
        detail = f"observations: {unknown_name('variable', name, variables.names)}"
        raise InputError(detail, field="observations")
    if variables.state is None or not given:
        raise InputError("observations needs one number for its errors.", field="observations")
    by_variable = np.array([given.get(name, np.nan) for name in variables.names]) ** power
    variance = by_variable[variables.state[index]]
    is_observed = variance > 0  # a variable with no error given is not
    return index[is_observed], variance[is_observed]


@dataclass(frozen=True)
class ObservingNetwork:
    """A moving network has a station wherever it may come."""

    options: Observing
    index: Ints  # (p,): each station's position in the state
    variance: Floats  # (p,): of its errors
    bias: Floats  # (p,)

    @classmethod
    def of(cls, observing: Observing, model: Model) -> Self:
        (index, variance), count = _candidates(observing, model), observing.count
        if count and count > len(index):
            detail = f"observations.count is {count}, but there are {len(index)} positions."
            raise InputError(detail, field="observations.count")
        if count and not observing.moving:
            chosen = _evenly(count, len(index))
            index, variance = index[chosen], variance[chosen]
        bias = per_value(observing.bias, "observations.bias", len(index))
        return cls(observing, index, variance, bias)

    @cached_property
    def _errors(self) -> tuple[Floats | None, Covariance]:
        """The mean of the logarithm of lognormal errors, and the covariance of what is Gaussian."""
        error = Covariance(self.variance)
        is_lognormal = self.options.errors == "lognormal"
        return Lognormal().of_logarithm(error) if is_lognormal else (None, error)

    def observe(self, truth: Floats, rng: np.random.Generator) -> Floats:
        """Draw the observations (p,) of a state (n,), with NaN where a moving network is absent."""
        options, (log_mean, error) = self.options, self._errors
        values = (options.operator or np.asarray)(truth[self.index])
        noise = error.std * rng.standard_normal(len(values))
        if options.outliers is not None:
            noise[rng.random(len(noise)) < options.outliers.share] *= options.outliers.scale
        observed = values + noise if log_mean is None else values * np.exp(log_mean + noise)
        observed += self.bias
        if not all_finite(observed):
            raise InputError(
                "The truth or its observations are not finite. Lower model.dt, or choose an "
                "observations.operator that suits the model's range.",
                field="model",
            )
        if options.moving and (count := options.count):
            made = _evenly(count, len(values)) + rng.integers(len(values) // count)
            return only(made, observed)
        return observed
