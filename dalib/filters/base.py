"""What a method is."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from dalib.ensemble import Prior
from dalib.errors import UnsupportedError
from dalib.observations.innovations import Innovations
from dalib.schema import Options
from dalib.solvers.domains import Domains
from dalib.types import Array

FEATURES = {
    "localization": "localization",
    "correlated_R": "an R with correlated errors",
    "obs_ensemble": "obs_ensemble",
    "weights": "weights",
}
"""What a request may bring that not every method can use, and its name in a message."""

KALMAN_FEATURES = frozenset({"localization", "correlated_R", "obs_ensemble"})


@dataclass
class Report:
    """What a method has to say beside the analysis."""

    figures: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)  # code to message


class Method(Options):
    """The options of one filter, with its update."""

    name: str

    citation: ClassVar[str]
    features: ClassVar[frozenset[str]] = KALMAN_FEATURES
    needs_localization: ClassVar[bool] = False
    kalman: ClassVar[Literal["exact", "sampling", "mean", "no"]] = "exact"
    """How closely a global analysis of a linear Gaussian problem gives the Kalman answer."""

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        """Turn prior.X, in place, into the analysis less the background mean."""
        raise NotImplementedError

    @property
    def rotates(self) -> bool:
        """Whether the pipeline ends with a random rotation of the members."""
        return False

    def refuse(self, features: set[str]) -> None:
        """Raise if the method has no use for one of these."""
        if unusable := sorted(features - self.features):
            raise UnsupportedError(
                f"The method {self.name!r} cannot use {FEATURES[unusable[0]]}.",
                field="R" if unusable[0] == "correlated_R" else unusable[0],
            )

    def check(self, features: set[str]) -> None:
        """Raise unless the method can serve a request with just these features."""
        self.refuse(features)
        if self.needs_localization and "localization" not in features:
            raise UnsupportedError(
                f'The method {self.name!r} needs localization, such as {{"radius": 5}}. '
                "For a global analysis use 'etkf'.",
                field="localization",
            )


class Rotating(Method):
    """A deterministic method whose members may be mixed at random afterwards."""

    rotate: bool = False
    """Rotate the analysis members at random, keeping their mean and covariance."""

    @property
    def rotates(self) -> bool:
        return self.rotate
