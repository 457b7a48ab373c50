"""What a method is."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import Prior
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains

FEATURES = {
    "localization": ("localization", "localization"),
    "correlated_R": ("R", "an R with correlated errors"),
    "obs_ensemble": ("obs_ensemble", "obs_ensemble"),
    "nonlinear_H": ("obs_operator", "a nonlinear H"),
    "robust_errors": ("obs_error", "the obs_error 'huber' or 'gaussian_flat'"),
    "lognormal": ("obs_error", "the obs_error 'lognormal'"),
    "anamorphosis": ("anamorphosis", "anamorphosis"),
    "relaxation": ("inflation", "inflation.rtpp or inflation.rtps"),
    "adaptive_inflation": ("inflation.adaptive", "inflation.adaptive"),
    "weights": ("weights", "weights"),
}
"""What a request may bring that not every method can use: its field, and its name in a message."""

LINEAR = frozenset({"correlated_R", "relaxation", "adaptive_inflation"})
KALMAN = LINEAR | {"localization", "obs_ensemble", "nonlinear_H", "lognormal", "anamorphosis"}


@dataclass
class Report:
    """What a method has to say beside the analysis."""

    figures: dict[str, Any] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)  # code to message
    log_weights: Floats | None = None  # of the analysis members, where they are not equal
    changed: Mask | None = None  # columns that it altered although no observation reached them


class Method(Options):
    """The options of one filter, with its update."""

    name: str

    citation: ClassVar[str]
    features: ClassVar[frozenset[str]] = KALMAN
    needs_localization: ClassVar[bool] = False
    kalman: ClassVar[Literal["exact", "sampling", "near", "mean", "no"]] = "exact"
    """How closely a global analysis of a linear Gaussian problem gives the Kalman answer.

    `near` is in the limit of many members or under further conditions; `mean` is the mean alone.
    """
    sitewise: ClassVar[bool] = (
        False  # a site's analysis needs only its own values and the observations
    )
    keeps_bounds: ClassVar[bool] = False  # by itself, and so needs prior.bounds
    from_model: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Options that an experiment fills in when they are absent, and with what of the model."""

    def wanted_from_model(self) -> tuple[tuple[str, str], ...]:
        return tuple(pair for pair in self.from_model if getattr(self, pair[0]) is None)

    def check_problem(
        self, network: Network, features: set[str], localization: Localization | None
    ) -> None:
        """Raise if the options do not fit this network."""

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
        if unusable := sorted(features & FEATURES.keys() - self.features):
            field, what = FEATURES[unusable[0]]
            raise UnsupportedError(f"The method {self.name!r} cannot use {what}.", field=field)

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
