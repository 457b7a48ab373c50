"""The options of a twin experiment."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dalib.analysis.options import FilterOptions
from dalib.core.errors import InputError
from dalib.core.numbers import Vector
from dalib.core.options import Options, one_of
from dalib.experiments.twin.climate_oi import ClimateOI
from dalib.experiments.twin.fokker_planck import FokkerPlanck
from dalib.experiments.twin.kalman_particles import KalmanPF
from dalib.experiments.twin.scheme import Scheme
from dalib.experiments.twin.smoothers import EnKS, IEnKS
from dalib.experiments.twin.variational import EKF, UnstableSubspace, Var4D
from dalib.filters import METHODS
from dalib.filters.base import Method
from dalib.filters.etkf import ETKF
from dalib.models import AnyModel
from dalib.models.base import Model
from dalib.observations.nonlinear import AnyFunction

Positive = Annotated[float, Field(gt=1e-150, lt=1e150)]
Count = Annotated[int, Field(ge=1, le=10**9)]
Position = Annotated[int, Field(ge=0, le=10**9)]
Sweep = dict[str, Annotated[list[Any], Field(min_length=1)]]

EXPERIMENTS_ONLY: tuple[Any, ...] = (
    EKF,
    UnstableSubspace,
    Var4D,
    FokkerPlanck,
    KalmanPF,
    ClimateOI,
    EnKS,
    IEnKS,
)

if TYPE_CHECKING:
    MethodOrScheme = Method | Scheme | IEnKS
else:
    MethodOrScheme = one_of("method", METHODS + EXPERIMENTS_ONLY)


class Outliers(Options):
    share: float = Field(ge=0, le=1)
    """Of the observations that have a gross error."""

    scale: Positive = 10.0
    """How many times larger such an error is."""


class Targeting(Options):
    """Make only some of the network's observations in each cycle."""

    count: Count

    strategy: Literal["variance", "random", "singular_vectors", "bred_vectors"] = "variance"
    """Choose those that remove the most variance, or any, or those where these vectors are largest."""

    vectors: int | None = Field(None, ge=1, le=1000)
    """How many singular or bred vectors. By default `count`."""

    lead: Count | None = None
    """The model steps over which singular vectors grow most. By default one cycle."""

    @model_validator(mode="after")
    def _fits_the_strategy(self) -> Self:
        if self.vectors and not self.strategy.endswith("vectors"):
            raise ValueError("vectors is for singular_vectors and bred_vectors")
        if self.lead and self.strategy != "singular_vectors":
            raise ValueError("lead is for singular_vectors")
        return self


class Observing(Options):
    """The network, and the errors that are drawn for it."""

    every_steps: Count = 1
    """Model steps between observations."""

    stride: Count = 1
    """Observe every so many values; on a globe, every so many points in both directions."""

    offset: Position = 0
    max_latitude: float | None = Field(None, gt=0, le=90)

    index: list[Position] | None = Field(None, min_length=1)
    """The observed positions, in place of `stride`."""

    count: Count | None = None
    """Of those positions, observe this many, evenly spaced."""

    moving: bool = False
    """Shift these by a random part of their spacing at each time, like a satellite's tracks."""

    variance: Positive | dict[str, Positive] | None = None
    """Of the errors: one number, or one for each of the model's variables. By default 1."""

    std: Positive | dict[str, Positive] | None = None
    """In place of `variance`."""

    errors: Literal["gaussian", "lognormal"] = "gaussian"
    """Lognormal errors are factors of mean 1, and need a positive quantity."""

    outliers: Outliers | None = None

    bias: Vector = 0.0
    """Added to the observations, unknown to the filter: one number, or one for each station."""

    operator: AnyFunction | None = None
    """Observe a function of each value."""

    targeting: Targeting | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variance is not None and self.std is not None:
            raise ValueError("give variance or std, not both")
        if self.index is not None and (self.stride, self.offset, self.max_latitude) != (1, 0, None):
            raise ValueError("index stands in place of stride, offset and max_latitude")
        if self.moving and (self.count is None or self.targeting):
            raise ValueError("moving needs count, and no targeting")
        return self


class Window(Options):
    """Analyse less often than observations come."""

    times: Count = 1
    """Observation times from one analysis to the next."""

    use: Literal["4d", "ignore", "fgat"] = "4d"
    """What becomes of the earlier ones. `fgat` has their innovations and the last time's covariances."""


class Forecasts(Options):
    """Ensemble forecasts from the analyses, to score by lead time."""

    leads: list[Count] | None = Field(None, max_length=1000)
    """In model steps. By default one to four cycles."""

    every_cycles: Count = 10


class Impacts(Options):
    """Estimate each station's effect on the mean squared error of a forecast."""

    lead: Count | None = None
    """In model steps. By default one cycle."""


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

    def in_cycles(self) -> Self:
        """With `scored_time` turned into those."""
        if self.scored_time is None:
            return self
        if self.model_fields_set & {"cycles", "burn_in"}:
            raise InputError(
                "scored_time stands in place of cycles and burn_in.", field="scored_time"
            )
        first, stop = (
            round(min(t / self.cycle_steps / self.model.dt, 1e9)) for t in self.scored_time
        )
        if first >= stop:
            raise InputError("scored_time holds no cycle.", field="scored_time")
        return self.model_copy(update={"burn_in": first, "cycles": stop})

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
    def leads(self) -> list[int]:
        if self.forecast.leads is not None:
            return sorted(set(self.forecast.leads))
        cheap = self.model.autonomous and self.model.step_cost < 10
        return [self.cycle_steps * i for i in range(1, 5) if cheap]
