"""What a model is."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Array, Floats, Ints
from dalib.localization.geometry import Localization, Positions


@dataclass(frozen=True)
class ModelClimate:
    """The statistics of a long free run."""

    mean: Floats  # (n,)
    variance: Floats
    samples: Floats  # (count, n)

    @classmethod
    def of(cls, samples: Floats) -> "ModelClimate":
        return cls(samples.mean(axis=0), samples.var(axis=0), samples)


@dataclass(frozen=True)
class Scoring:
    """How errors are added up."""

    names: list[str]  # of the groups of values that are scored together
    group: Ints  # (n,)
    area: Floats  # (n,): weight within its group
    scale: Floats  # (n,): factor on an error before all are pooled

    @classmethod
    def by_group(cls, names: Sequence[str], group: Ints) -> "Scoring":
        """All values count alike."""
        return cls(list(names), group, np.ones(len(group)), np.ones(len(group)))

    @property
    def weight(self) -> Floats:
        """The weight (n,) of each squared error in the pooled mean."""
        return self.area * self.scale**2 / self.area.sum()


class Model(Options):
    """A dynamical model for twin experiments.

    A subclass gives its `name`, `dt`, `state_size`, `step` and `random_states`, and each field that
    it adds is an option. `from_step` makes a model of a plain function. An ensemble of k states of
    n values is an array (k, n).

    Parameters
    ----------
    name : str
        What a request calls the model.
    dt : float
        The time step.
    noise_variance : float, default 0
        The variance of white noise that is added to each value after each step.

    Examples
    --------
    >>> import numpy as np
    >>> import dalib
    >>> decay = dalib.Model.from_step(lambda x, rate: rate * x, [1.0, 2.0], rate=0.5)
    >>> decay.step(np.array([[4.0, 8.0]]), steps=2)
    array([[1., 2.]])
    """

    name: str

    dt: float = Field(gt=0)
    """The time step."""

    noise_variance: float = Field(0.0, ge=0)
    """The variance of white noise that is added to each value after each step."""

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
        """Make a model for `dalib.experiment` of a function.

        Parameters
        ----------
        step : callable
            `step(states, **options)` returns the states (k, n) one step later.
        initial_state : array (n,)
            Where the truth starts.
        dt, name, noise_variance
            The model's options of those names.
        spin_up_steps : int
            The steps after which states near `initial_state` have reached the climate.
        **options
            These are passed to `step`. They can be swept, estimated, and set in `forecast_model`.
        """
        kind_of = resolve_name("dalib.models.custom:kind_of")  # that module imports this one
        kind = kind_of(step, initial_state, spin_up_steps, options)
        name = name or f"own {getattr(step, '__name__', 'model')}"
        return kind.parse({"name": name, "dt": dt, "noise_variance": noise_variance, **options})

    @property
    def state_size(self) -> int:
        """The number n of values in a state."""
        raise NotImplementedError

    def step(self, states: Floats, steps: int) -> Floats:
        """Return new states (k, n), so many steps later and without noise. `states` is not changed."""
        raise NotImplementedError

    def random_states(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw states (count, n) from which the model finds its attractor."""
        raise NotImplementedError

    def check_available(self) -> None:
        """Raise if this installation cannot run the model."""

    @property
    def noise(self) -> Covariance | None:
        """The covariance of the noise of one step, if there is any."""
        if not self.noise_variance:
            return None
        return Covariance(np.full(self.state_size, self.noise_variance))

    def advance(self, states: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """Return the states (k, n) so many steps later, with noise."""
        if (noise := self.noise) is None:
            return self.step(states, steps)
        for _ in range(steps):
            states = self.step(states, 1) + noise.draw(len(states), rng)
        return states

    def settled_states(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw independent states (count, n) on the attractor."""
        return self.settle(self.random_states(count, rng), self.spin_up, rng)

    def settle(self, states: Floats, time: float, rng: np.random.Generator) -> Floats:
        """Advance states (k, n) by a length of model time."""
        return self.finite(self.advance(states, round(time / self.dt), rng))

    def finite(self, values: Floats) -> Floats:
        """Return values that came of a free run, or refuse the model if it blew up."""
        if not np.isfinite(values).all():
            detail = f"The model {self.name!r} blows up by itself. Lower model.dt."
            raise InputError(detail, field="model.dt")
        return values

    def true_start(self, rng: np.random.Generator) -> Floats:
        """Return the state (1, n) at which the truth of a twin experiment begins."""
        return self.settled_states(1, rng)

    def climate(self) -> ModelClimate:
        """Return the result of `measure_climate`, which is kept for the process."""
        return _climate(type(self), self.model_dump_json())

    def measure_climate(self) -> ModelClimate:
        """Sample the attractor, with a fixed seed."""
        runs = int(np.clip(2e5 // self.state_size, 1, self.climate_runs))
        times = int(np.clip(4e6 // (runs * self.state_size), 8, 125))
        return self._sampled_climate(runs, times, max(round(self.spin_up / 40 / self.dt), 1))

    def _sampled_climate(self, runs: int, times: int, steps_apart: int) -> ModelClimate:
        rng = np.random.default_rng(0)
        states, samples = self.settled_states(runs, rng), []
        for _ in range(times):
            samples.append(states := self.advance(states, steps_apart, rng))
        return ModelClimate.of(np.concatenate(samples))

    def representable(self, perturbations: Floats) -> Floats:
        """Return the part of perturbations (k, n) that the model keeps, such as resolved waves."""
        return perturbations

    def spectrum(self, errors: Floats) -> Floats | None:
        """Return the energy (k, waves) of errors (k, n) by wavenumber from 0, if there are waves."""
        return None

    def start(self, states: Floats) -> "ModelRun":
        """Begin a run from states (k, n)."""
        return ModelRun(self, states)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        """Return where the values lie, and the localization with the model's geometry filled in."""
        return Positions((self.state_size,)), localization

    def network(self, stride: int, offset: int, max_latitude: float | None) -> Ints:
        """Return the positions (p,) in the state that a regular network observes."""
        if max_latitude is not None:
            detail = f"The model {self.name!r} has no latitudes."
            raise UnsupportedError(detail, field="observations.max_latitude")
        return np.arange(offset, self.state_size, stride)

    def scoring(self) -> Scoring:
        """Return how errors are added up. By default each value is a group of its own."""
        group = np.arange(self.state_size)
        return Scoring.by_group([str(j) for j in range(len(group))], group)

    def maps(self) -> dict[str, Any] | None:
        """Return `lon`, `lat` and the `layers` of a model on the globe."""
        return None


@functools.lru_cache(maxsize=8)
def _climate(kind: type[Model], options: str) -> ModelClimate:
    return kind.model_validate_json(options).measure_climate()


forget_climates = _climate.cache_clear


class ModelRun:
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


def with_period(localization: Localization | None, period: int) -> Localization | None:
    if localization is None or localization.period is not None:
        return localization
    return localization.model_copy(update={"period": float(period)})


class Ring(Model):
    """A model around a circle, whose points are all alike."""

    size: int

    @property
    def state_size(self) -> int:
        return self.size

    def measure_climate(self) -> ModelClimate:
        samples, n = super().measure_climate().samples, self.state_size
        return ModelClimate(np.full(n, samples.mean()), np.full(n, samples.var()), samples)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        return super().positions(with_period(localization, self.state_size))

    def spectrum(self, errors: Floats) -> Floats:
        return power_by_wave(errors)


def power_by_wave(values: Floats) -> Floats:
    """The power spectrum along the last axis, which is a circle. Its sum is the mean square."""
    n = values.shape[-1]
    has_mirror = 2 * np.arange(n // 2 + 1) % n > 0
    return np.abs(np.fft.rfft(values) / n) ** 2 * (1 + has_mirror)
