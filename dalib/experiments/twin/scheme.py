"""What a method is that needs the model itself, and so runs in experiments only."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dalib.core.options import Options
from dalib.core.types import Floats, Ints
from dalib.experiments.twin.estimate import Assimilation
from dalib.models.base import Differentiable, Model


@dataclass(frozen=True)
class System:
    """What a scheme is given."""

    model: Model
    steps: int  # between observation times
    index: Ints
    variance: Floats
    use_all: bool  # or only the last time of a window
    inflation: float
    mean: Floats  # the first guess,
    std: Floats  # and its error
    members: int = 2
    operator: Callable[[Floats], Floats] = np.asarray

    @property
    def differentiable(self) -> Differentiable:
        assert isinstance(self.model, Differentiable)
        return self.model

    def observe(self, states: Floats) -> Floats:
        return self.operator(states[..., self.index])

    def log_likelihood(self, states: Floats, observations: Floats) -> Floats:
        costs = np.square(observations - self.observe(states)) @ (0.5 / self.variance)
        return -np.nan_to_num(costs, nan=np.inf)


class Scheme(Options):
    name: str
    citation: ClassVar[str]
    from_model: ClassVar[tuple[tuple[str, str], ...]] = ()
    is_bayesian: ClassVar[bool] = False
    """It needs the model's noise and not its derivative, and takes any operator but no inflation."""
    forecasts: ClassVar[bool] = True
    """Otherwise it needs no derivative, and has no use for observations of earlier times."""

    def check(self, model: Model) -> None:
        """Raise if it cannot work on this model."""

    def values(self, model: Model, members: int) -> int:
        """How many it carries through each step."""
        return model.state_size

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        raise NotImplementedError
