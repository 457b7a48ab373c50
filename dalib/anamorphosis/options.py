"""The `anamorphosis` and `bounds` options."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from dalib.core.options import Options, one_of


class Bounds(Options):
    """The range of a variable. Analysis values beyond it are set to it, and counted."""

    lower: float | None = None
    upper: float | None = None

    clip_background: bool = False
    """Set background values beyond the range to it, in place of refusing them."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("lower must be below upper")
        return self

    @property
    def range(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )


class Log(Options):
    """log(x + offset), for a positive variable."""

    name: Literal["log"] = "log"
    offset: float = 0.0


class Logit(Options):
    """The log of the odds between the two bounds, which the variable never reaches."""

    name: Literal["logit"] = "logit"


class Empirical(Options):
    """The map that takes a sample's quantiles to a Gaussian's, linear between and beyond them."""

    name: Literal["empirical"] = "empirical"

    climate: list[float] | None = Field(None, min_length=2)
    """A sample of the variable. By default each value's own members are its sample."""

    hermite: int | None = Field(None, ge=1, le=40)
    """Smooth the map with Hermite polynomials up to this degree."""

    climate_covariate: list[float] | None = None
    """Makes the map conditional: the covariate that goes with each value of `climate`."""

    covariate: str | None = None
    """The variable whose background mean is the covariate. By default the variable's own."""

    bins: int = Field(10, ge=1, le=1000)
    """The classes, of equal size, into which the covariate is cut."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.climate_covariate is None:
            if self.covariate is not None or self.bins != 10:
                raise ValueError("covariate and bins need climate_covariate")
        elif (
            len(self.climate_covariate) != len(self.climate or ())
            or len(self.climate_covariate) < 2 * self.bins
        ):
            raise ValueError(
                "climate_covariate needs one value for each of climate, and two for each bin"
            )
        return self


def _whole_or_by_variable(kind: Any, own_keys: set[str]) -> Any:
    def form(given: Any) -> str:
        by_variable = isinstance(given, Mapping) and given and not own_keys & given.keys()
        nested = by_variable and all(
            isinstance(item, str | Mapping | Options) for item in given.values()
        )
        return "(by variable)" if nested else "(whole)"

    return Annotated[
        Annotated[kind, Tag("(whole)")] | Annotated[dict[str, kind], Tag("(by variable)")],
        Discriminator(form),
    ]


Transform = Log | Logit | Empirical
if TYPE_CHECKING:
    AnyAnamorphosis = Transform | dict[str, Transform]
    AnyBounds = Bounds | dict[str, Bounds]
else:
    AnyAnamorphosis = _whole_or_by_variable(one_of("transform", (Log, Logit, Empirical)), {"name"})
    AnyBounds = _whole_or_by_variable(Bounds, set(Bounds.model_fields))
