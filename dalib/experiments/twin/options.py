"""The options of a twin experiment."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dalib.analysis.options import FilterOptions
from dalib.core.errors import InputError
from dalib.core.options import Options, one_of
from dalib.core.types import Floats
from dalib.experiments.twin.baselines import EKF, VLEKF, ClimateOI, UnstableSubspace, Var4D
from dalib.experiments.twin.bayesian import FokkerPlanck, KalmanPF
from dalib.experiments.twin.observing import Count, Observing, ObservingNetwork, Position, Positive
from dalib.experiments.twin.scheme import Scheme
from dalib.experiments.twin.smoothers import EnKS, IEnKS
from dalib.filters import METHODS
from dalib.filters.base import Method
from dalib.filters.etkf import ETKF
from dalib.models import AnyModel
from dalib.models.base import Model, Scoring

Sweep = dict[str, Annotated[list[Any], Field(min_length=1)]]

_LINEARISED, _SMOOTHERS = (EKF, VLEKF, UnstableSubspace, Var4D), (EnKS, IEnKS)
EXPERIMENTS_ONLY: tuple[Any, ...] = (*_LINEARISED, FokkerPlanck, KalmanPF, ClimateOI, *_SMOOTHERS)

if TYPE_CHECKING:
    MethodOrScheme = Method | Scheme
else:
    MethodOrScheme = one_of("method", METHODS + EXPERIMENTS_ONLY)


class Window(Options):
    """Analyse less often than observations come."""

    times: Count = 1
    """Observation times from one analysis to the next."""

    use: Literal["4d", "ignore", "fgat", "3d"] = "4d"
    """What becomes of the earlier ones. `fgat` has their innovations and the last time's covariances,
    and `3d` takes them as made at the last time.
    """


class Forecasts(Options):
    """Ensemble forecasts from the analyses, to score by lead time."""

    leads: list[Count] | None = Field(None, max_length=1000)
    """The lead times in model steps. By default one to four cycles."""

    every_cycles: Count = 10


class Impacts(Options):
    """Estimate each station's effect on the mean squared error of a forecast."""

    lead: Count | None = None
    """The forecast's length in model steps. By default one cycle."""


class IncrementalUpdate(Options):
    """Let each member forecast from its background, and take up its increment in equal parts."""

    steps: Count
    """The model steps after each of which a part is added: at most those of a cycle."""


class Estimated(Options):
    """An option of the filters' model that each member has its own value of."""

    first_guess: float | None = None
    """The members' mean at the start. By default the value in the filters' model."""

    std: Positive
    """Their spread at the start."""

    min_spread: float | None = Field(None, ge=0)
    """The least that it may fall to. By default a tenth of `std`."""

    def guess(self, model: Model, name: str) -> float:
        return getattr(model, name) if self.first_guess is None else self.first_guess


class Setting(Options):
    """What a filter is tried on."""

    model: AnyModel
    """Makes the truth."""

    forecast_model: dict[str, Any] = Field({})
    """The options in which the filters' model differs."""

    estimate: dict[str, Estimated] = Field({})
    """Options of the filters' model that are estimated beside the state."""

    observations: Observing = Observing()
    window: Window = Window()
    ensemble_size: int = Field(20, ge=1, le=10**8)

    cycles: Count = 1000
    """The number of analyses, with those of `burn_in`."""

    burn_in: Position | None = None
    """Cycles left out of the scores. By default a tenth."""

    scored_time: tuple[Annotated[float, Field(ge=0)], Positive] | None = None
    """The model times at which the scores begin and the run ends, in place of those two."""

    initial_std: Positive | Literal["climate"] = 1.0
    """The first ensemble's spread about the truth. With "climate" it is drawn from the climate."""

    forecast: Forecasts = Forecasts()

    periods: dict[str, tuple[Position, Position]] = Field({}, max_length=24)
    """Named ranges of cycles, from the first to before the second, to score apart."""

    largest_variance: bool = False
    """Also score the largest eigenvalue of the analysis covariance of the unobserved values."""


class Filtering(FilterOptions):
    method: MethodOrScheme = ETKF()  # type: ignore[assignment]

    assumed_variance: Positive | None = None
    """The observation error variance that the filter assumes. By default the true one."""

    static_size: int | None = Field(None, ge=2, le=10**8)
    """For `enoi`: the states of the model's climate that make the static ensemble. By default 100."""

    climate_error: float = Field(0.0, ge=0, lt=1)
    """Each repeat misstates the method's climate mean and variance by up to this share, at random."""

    incremental_update: IncrementalUpdate | None = None
    impacts: Impacts | None = None

    @model_validator(mode="after")
    def _has_a_fixed_network(self) -> Self:
        for name in self.qc.spacings:
            raise ValueError(
                f"qc.{name} applies to an analysis, and not to an experiment's own network"
            )
        return self


class Filter(Filtering):
    """One line of the comparison. It may change the experiment's setting for itself."""

    label: str | None = Field(None, max_length=200)
    model: dict[str, Any] | str | None = None
    forecast_model: dict[str, Any] | None = None
    estimate: dict[str, Any] | None = None
    observations: dict[str, Any] | None = None
    window: dict[str, Any] | None = None
    ensemble_size: int | None = None
    cycles: int | None = None
    burn_in: int | None = None

    sweep: Sweep = Field({})
    """Like the experiment's, for this filter alone."""


class Run(Setting, Filtering):
    """One filter at one point of the sweep, with nothing left to look up."""

    def with_defaults(self) -> Self:
        """This run with any radius that it lacks left to `auto`. It then also learns its inflation."""
        if isinstance(self.method, Scheme):
            return self
        run = self.with_radius()
        return run.with_inflation() if run.chooses_radii else run

    def in_cycles(self) -> Self:
        """This run with `scored_time` turned into `burn_in` and `cycles`."""
        if self.scored_time is None:
            return self
        if self.model_fields_set & {"cycles", "burn_in"}:
            detail = "scored_time stands in place of cycles and burn_in."
            raise InputError(detail, field="scored_time")
        steps, dt = self.cycle_steps, self.model.dt
        first, stop = (round(min(time / steps / dt, 1e9)) for time in self.scored_time)
        if first >= stop:
            raise InputError("scored_time holds no cycle.", field="scored_time")
        return self.model_copy(update={"burn_in": first, "cycles": stop})

    @cached_property
    def network(self) -> ObservingNetwork:
        return ObservingNetwork.of(self.observations, self.model)

    @cached_property
    def scoring(self) -> Scoring:
        return self.model.scoring()

    @property
    def assumed_variances(self) -> Floats:
        """The error variances (p,) that the filter takes the observations to have."""
        return np.full(len(self.network.index), self.assumed_variance or self.network.variance)

    @property
    def skipped(self) -> int:
        return self.cycles // 10 if self.burn_in is None else self.burn_in

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The ranges of cycles that are scored: all of them, and then each period."""
        return [(self.skipped, self.cycles), *self.periods.values()]

    @cached_property
    def lag(self) -> int:
        return self.method.lag if isinstance(self.method, EnKS | IEnKS) else 0

    @property
    def cycle_steps(self) -> int:
        return self.observations.every_steps * self.window.times

    @property
    def assumed_operator(self) -> Callable[[Floats], Floats]:
        """The function of the observed values that the filter takes the observations to be."""
        return self.obs_operator or self.observations.operator or np.asarray

    @property
    def leads(self) -> list[int]:
        if self.forecast.leads is not None:
            return sorted(set(self.forecast.leads))
        cheap = self.model.autonomous and self.model.step_cost < 10
        return [self.cycle_steps * i for i in range(1, 5) if cheap]
