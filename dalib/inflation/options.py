"""The `inflation` option, and its arithmetic beyond a plain factor."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from dalib.core.arrays import refuse_where
from dalib.core.numbers import Vector, per_value
from dalib.core.options import Options
from dalib.core.types import Floats
from dalib.inflation.adaptive import Adaptive


def _switch(given: Any) -> Any:
    if isinstance(given, bool):
        return {} if given else None
    return {"kind": given} if isinstance(given, str) else given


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

    adaptive: Annotated[
        Adaptive | None,
        BeforeValidator(
            _switch, json_schema_input_type=Adaptive | Literal["scalar", "field"] | bool | None
        ),
    ] = None
    """true, "scalar", "field", or an object."""

    unobserved: Literal["inflate", "keep"] = "inflate"
    """Whether points that no observation reaches are inflated too, or returned as they came."""

    @property
    def relaxes(self) -> bool:
        return bool(self.rtpp or self.rtps)

    @property
    def spares_unobserved(self) -> bool:
        neutral = self.prior == self.posterior == 1 and not self.additive and not self.adaptive
        return neutral or self.unobserved == "keep"

    def additive_std(self, size: int) -> Floats | None:
        if not self.additive:
            return None
        variance = per_value(self.additive, "inflation.additive", size)
        refuse_where(variance < 0, variance, "inflation.additive", "a variance cannot be negative.")
        return np.sqrt(variance)

    def relax(self, X: Floats, before: Floats) -> None:
        """X is the analysis less the background mean, and `before` the perturbations that it had."""
        shift = X.mean(axis=0)
        X -= shift
        if self.rtpp:
            X += self.rtpp * (before - X)
        if self.rtps:
            spread = np.linalg.norm(X, axis=0)
            ratio = np.divide(
                np.linalg.norm(before, axis=0), spread, out=np.ones_like(spread), where=spread > 0
            )
            X *= 1 + self.rtps * (ratio - 1)
        X += shift
