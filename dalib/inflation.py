"""The `inflation` option."""

from typing import Literal

from pydantic import Field

from dalib.schema import Options


class Inflation(Options):
    """Ways to make up for an ensemble that is too sure of itself."""

    prior: float = Field(1.0, gt=0)
    """Factor on the background covariance."""

    posterior: float = Field(1.0, gt=0)
    """Factor on the analysis covariance."""

    unobserved: Literal["inflate", "keep"] = "inflate"
    """Whether points that no observation reaches are inflated too, or returned as they came."""
