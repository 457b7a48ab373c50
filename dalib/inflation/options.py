"""The `inflation` option, with the adaptive factor that the innovations teach."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dalib.core.covariance import Vector
from dalib.core.options import Options
from dalib.core.types import Floats
from dalib.kernels.inflating import Rule
from dalib.observations.options import ErrorDistribution

_MOST_SAY = 100  # of one observation, in that of a typical one
_OF_SERIAL = {"kind": "field", "std": 0.6}  # as DART advises


class Adaptive(Options):
    """A further factor on the background covariance, learnt from the innovations cycle by cycle.

    It comes back as the array `inflation_factor`. Send that with the next request.
    """

    scheme: Literal["gaussian", "anderson", "inverse_gamma"] = "gaussian"
    """Miyoshi's (2011), which applies at once; or Anderson's (2009) or El Gharamti's (2018).

    These two apply in the next cycle, and also learn `inflation_std`. Their defaults are a field and
    a `std` of 0.6.
    """

    kind: Literal["scalar", "field"] = "scalar"
    """One factor, or one for each value of the state."""

    std: float = Field(0.04, gt=0)
    """The assumed uncertainty of the factor that was sent. A larger one adapts faster."""

    lower: float = Field(1.0, gt=0)
    upper: float = Field(10.0, gt=0)

    damping: float = Field(1.0, ge=0, le=1)
    """The share of its distance from 1 that the factor keeps from one cycle to the next."""

    min_std: float | None = Field(None, gt=0)
    """The least that `inflation_std` may fall to. By default `std`, which then stays as it is."""

    max_std_growth: float = Field(1.05, ge=1, le=2)
    """Under `inverse_gamma`, the largest factor by which one observation may raise it."""

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        is_serial = isinstance(given, Mapping) and given.get("scheme", "gaussian") != "gaussian"
        return _OF_SERIAL | dict(given) if is_serial else given

    @model_validator(mode="after")
    def _suit_the_scheme(self) -> Self:
        if self.min_std is not None and not (self.is_serial and self.min_std <= self.std):
            detail = "min_std needs the scheme anderson or inverse_gamma, and is at most std"
            raise ValueError(detail)
        growth = type(self).model_fields["max_std_growth"].default
        if self.max_std_growth != growth and not (self.scheme == "inverse_gamma" and self.min_std):
            raise ValueError("max_std_growth needs the scheme inverse_gamma, and min_std")
        return self

    @property
    def is_serial(self) -> bool:
        return self.scheme != "gaussian"

    def rule(self, members: int) -> Rule:
        limits = self.lower, self.upper, self.min_std or self.std, self.max_std_growth
        return Rule(self.scheme == "inverse_gamma", *limits, members)

    def learn(self, factor: Floats | float, sums: Floats) -> Floats:
        """A Kalman update of the factor, from sums (..., 3) of the observations' `evidence`."""
        excess, signal, count = sums.T
        observed = factor * excess / signal
        variance = 2 / count * (factor * (signal + count) / signal) ** 2
        updated = factor + self.std**2 / (self.std**2 + variance) * (observed - factor)
        return np.clip(np.where(signal > 0, updated, factor), self.lower, self.upper)


def evidence(d: Floats, ensemble: Floats, other: Floats, distribution: ErrorDistribution) -> Floats:
    """(p, 3): the variance that each innovation shows beyond `other`, the ensemble's, and 1.

    `ensemble` is the part of its expected variance that inflation scales, and `other` the rest.
    """
    ratio = ensemble / other
    squares = (1 + ratio) * distribution.surprise(d / np.sqrt(other), ratio)
    # A nearly exact observation is still one sample, and must not outvote all others.
    most = _MOST_SAY * max(float(np.median(ratio)), 1.0) if ratio.max() > _MOST_SAY else np.inf
    say = np.minimum(most / ratio, 1)
    return np.column_stack([say * (squares - 1), say * ratio, np.ones(len(d))])


class OwnInflation(Options):
    """The inflation of one variable. A setting that is absent is the general one."""

    prior: float | None = Field(None, gt=0)
    posterior: float | None = Field(None, gt=0)
    rtpp: float | None = Field(None, ge=0, le=1)
    rtps: float | None = Field(None, ge=0, le=1)
    additive: float | None = Field(None, ge=0)

    adaptive: bool = True
    """Whether the factor of `inflation.adaptive` applies to it."""

    min_spread: float | None = Field(None, gt=0)
    """The least standard deviation of its analysis, in its own units."""


def _switch(given: Any) -> Any:
    if isinstance(given, bool):
        return {} if given else None
    return {"kind": given} if isinstance(given, str) else given


def _as_prior(given: Any) -> Any:
    return {"prior": given} if isinstance(given, int | float) else given


_AnyAdaptive = Adaptive | Literal["scalar", "field"] | bool | None
_SWITCH = BeforeValidator(_switch, json_schema_input_type=_AnyAdaptive)
_AS_PRIOR = BeforeValidator(_as_prior, json_schema_input_type=OwnInflation | float)


class Inflation(Options):
    """Ways to make up for an ensemble that is too sure of itself."""

    prior: float = Field(1.0, gt=0)
    """Factor on the background covariance."""

    posterior: float = Field(1.0, gt=0)
    """Factor on the analysis covariance."""

    rtpp: float = Field(0.0, ge=0, le=1)
    """Relax the analysis perturbations this far towards the inflated background's."""

    rtps: float = Field(0.0, ge=0, le=1)
    """Relax the analysis spread this far towards the inflated background's."""

    additive: Vector = 0.0
    """The variance of white noise added to the background: one number, or one for each value."""

    adaptive: Annotated[Adaptive | None, _SWITCH] = None
    """true, "scalar", "field", or an object."""

    capped: bool = False
    """The factors only give back spread that the analysis took: no value ends wider than it came."""

    unobserved: Literal["inflate", "keep"] = "inflate"
    """Whether points that no observation reaches are inflated too, or returned as they came."""

    variables: dict[str, Annotated[OwnInflation, _AS_PRIOR]] = Field({})
    """A variable's own settings. A number is its `prior`."""

    def has(self, *settings: str) -> bool:
        """Whether one of these is in use, for any variable."""
        levels = self, *self.variables.values()
        return any(getattr(level, setting) for level in levels for setting in settings)


# One factor serves the whole state. Uncapped, it would widen what no observation narrows, without end.
SELF_TUNING = Inflation(adaptive=Adaptive(), capped=True, unobserved="keep")
