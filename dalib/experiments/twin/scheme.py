"""What a cycling method gives, and the base of the methods that need the model itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from dalib.core.options import Options
from dalib.core.types import Array, Floats, Ints
from dalib.models.base import Differentiable, Model


@dataclass(slots=True)
class Estimate:
    background: Floats  # (n,): the mean before the analysis
    mean: Floats
    variance: Floats  # NaN where the method has none
    members: Floats | None = None
    log_weights: Floats | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    smoothed: Floats | None = None  # (k, n): a smoother's members of `lag` cycles ago
    impacts: Callable[[Floats], Floats] | None = None  # finds them from the truth
    parameters: Floats | None = None  # (k, q): the members' estimated options

    def split(self, n: int) -> "Estimate":
        """Take apart a state that has parameters after its n values."""
        if len(self.mean) == n:
            return self
        assert self.members is not None
        names = ("background", "mean", "variance", "members", "smoothed")
        whole = {name: getattr(self, name) for name in names}
        state = {name: values[..., :n] for name, values in whole.items() if values is not None}
        return replace(self, parameters=self.members[:, n:], **state)


class Assimilation:
    """A method as it cycles. A checkpoint holds the attributes that `checkpointed` names."""

    checkpointed: ClassVar[tuple[str, ...]] = ()

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        """Forecast through the times of these observations, and analyse at the last."""
        raise NotImplementedError

    def saved(self) -> dict[str, Array]:
        return {name: np.asarray(getattr(self, name)) for name in self.checkpointed}

    def restore(self, saved: Mapping[str, Array]) -> None:
        for name in self.checkpointed:
            setattr(self, name, saved[name] if saved[name].ndim else saved[name].item())


@dataclass(frozen=True)
class SchemeInputs:
    """What a scheme is given."""

    model: Model
    steps: int  # between observation times
    index: Ints
    variance: Floats
    use_all: bool  # or only the last time of a window
    inflation: float
    members: Floats  # (k, n): the first ensemble. A method with one state starts from the first.
    std: Floats  # (n,): the error of a member
    posterior_inflation: float = 1.0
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
    """A method that calls the model itself, and so runs in experiments only."""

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
        """How many values it carries through each step."""
        return model.state_size

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        raise NotImplementedError
