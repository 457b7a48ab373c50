"""What a model is."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Array, Floats, Ints
from dalib.localization.geometry import Positions
from dalib.localization.options import Localization


@dataclass(frozen=True)
class Climate:
    mean: Floats  # (n,)
    variance: Floats
    samples: Floats  # (count, n)

    @classmethod
    def of(cls, samples: Floats) -> "Climate":
        return cls(samples.mean(axis=0), samples.var(axis=0), samples)


@dataclass(frozen=True)
class Scoring:
    """How errors are added up."""

    names: list[str]  # of the groups of values that are scored together
    group: Ints  # (n,)
    area: Floats  # (n,): weight within its group
    scale: Floats  # (n,): factor on an error before all are pooled

    @property
    def weight(self) -> Floats:
        """(n,): of each squared error in the pooled mean."""
        return self.area * self.scale**2 / self.area.sum()


class Model(Options):
    """A dynamical model. A subclass gives its `name`, `state_size`, `step` and `random_states`."""

    name: str

    dt: float = Field(gt=0)
    """The time step."""

    noise_variance: float = Field(0.0, ge=0)
    """Of white noise added to each value after each step."""

    spin_up: ClassVar[float] = 20.0  # time after which `random_states` lie on the attractor
    days_per_unit: ClassVar[float | None] = None
    autonomous: ClassVar[bool] = True  # a state alone decides its future
    resolution: ClassVar[float] = 1e-7  # a relative error that is small, yet well above rounding
    step_cost: ClassVar[float] = 1.0  # of one step of one value, relative to a Lorenz model's
    climate_runs: ClassVar[int] = 32  # at most

    @staticmethod
    def from_step(
        step: Callable[..., Any],
        initial_state: Any,
        dt: float = 1.0,
        *,
        name: str | None = None,
        spin_up_steps: int = 1000,
        noise_variance: float = 0.0,
        **options: Any,
    ) -> "Model":
        """A model for `dalib.experiment`, where `step(states, **options)` advances (k, n) by `dt`.

        The truth starts at `initial_state`. The climate is what comes `spin_up_steps` after states
        near it. `options` can be swept, estimated, and changed in `forecast_model`.
        """
        kind = resolve_name("dalib.models.function:kind_of")(
            step, initial_state, spin_up_steps, options
        )
        name = name or f"own {getattr(step, '__name__', 'model')}"
        return kind.parse({"name": name, "dt": dt, "noise_variance": noise_variance, **options})

    @property
    def state_size(self) -> int:
        raise NotImplementedError

    def step(self, states: Floats, steps: int) -> Floats:
        """New states (k, n) after so many steps, without noise. The given ones are not modified."""
        raise NotImplementedError

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, n) states from which the model finds its attractor."""
        raise NotImplementedError

    def check_available(self) -> None:
        """Raise if this installation cannot run the model."""

    @property
    def noise(self) -> Covariance | None:
        return (
            Covariance(np.full(self.state_size, self.noise_variance))
            if self.noise_variance
            else None
        )

    def advance(self, states: Floats, steps: int, rng: np.random.Generator) -> Floats:
        if (noise := self.noise) is None:
            return self.step(states, steps)
        for _ in range(steps):
            states = self.step(states, 1) + noise.draw(len(states), rng)
        return states

    def settled_states(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent states on the attractor."""
        return self.settle(self.random_states(count, rng), self.spin_up, rng)

    def settle(self, states: Floats, time: float, rng: np.random.Generator) -> Floats:
        states = self.advance(states, round(time / self.dt), rng)
        if not np.isfinite(states).all():
            raise InputError(
                f"The model {self.name!r} blows up by itself. Lower model.dt.", field="model.dt"
            )
        return states

    def true_start(self, rng: np.random.Generator) -> Floats:
        """(1, n): where the truth of a twin experiment begins."""
        return self.settled_states(1, rng)

    def climate(self) -> Climate:
        return _climate(type(self), self.model_dump_json())

    def measure_climate(self) -> Climate:
        rng = np.random.default_rng(0)
        tracks = int(np.clip(2e5 // self.state_size, 1, self.climate_runs))
        states, samples = self.settled_states(tracks, rng), []
        for _ in range(int(np.clip(4e6 // (tracks * self.state_size), 8, 125))):
            samples.append(
                states := self.advance(states, max(round(self.spin_up / 40 / self.dt), 1), rng)
            )
        return Climate.of(np.concatenate(samples))

    def representable(self, perturbations: Floats) -> Floats:
        """The part of perturbations that the model keeps, such as the waves that it resolves."""
        return perturbations

    def spectrum(self, errors: Floats) -> Floats | None:
        """(k, waves): the energy of errors (k, n) by wavenumber from 0, if the model has waves."""
        return None

    def start(self, states: Floats) -> "Members":
        return Members(self, states)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        """Where the values lie, and the localization with the model's geometry filled in."""
        return Positions((self.state_size,)), localization

    def network(self, stride: int, offset: int, max_latitude: float | None) -> Ints:
        """The positions of a regular network."""
        if max_latitude is not None:
            raise UnsupportedError(
                f"The model {self.name!r} has no latitudes.", field="observations.max_latitude"
            )
        return np.arange(offset, self.state_size, stride)

    def scoring(self) -> Scoring:
        n = self.state_size
        return Scoring([str(j) for j in range(n)], np.arange(n), np.ones(n), np.ones(n))

    def maps(self) -> dict[str, Any] | None:
        """For a model on the globe: `lon`, `lat`, and its `layers`."""
        return None


@functools.lru_cache(maxsize=8)
def _climate(kind: type[Model], options: str) -> Climate:
    return kind.model_validate_json(options).measure_climate()


forget_climates = _climate.cache_clear


class Members:
    """States as they move through time. A model with more to it than its states has its own kind."""

    def __init__(self, model: Model, states: Floats) -> None:
        self.model, self.states = model, states

    def advance(self, steps: int, rng: np.random.Generator, last_noise: bool = True) -> None:
        if last_noise:
            self.states = self.model.advance(self.states, steps, rng)
        else:
            self.states = self.model.step(self.model.advance(self.states, steps - 1, rng), 1)

    def correct(self, analysis: Floats) -> None:
        self.states = analysis

    def saved(self) -> dict[str, Array]:
        return {"states": self.states}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.states = saved["states"]


class Differentiable(Model):
    """A model with the derivative of one step, for vectors (m, n) at a state (n,)."""

    def tangent(self, state: Floats, vectors: Floats) -> Floats:
        raise NotImplementedError

    def adjoint(self, state: Floats, vectors: Floats) -> Floats:
        raise NotImplementedError
