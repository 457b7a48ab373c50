"""The options of an analysis."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field

from dalib.analysis.bias import BiasModel
from dalib.anamorphosis.transforms import AnyAnamorphosis, AnyBounds
from dalib.core.errors import InputError
from dalib.core.options import Options
from dalib.filters import AnyMethod
from dalib.filters.etkf import ETKF
from dalib.inflation.options import SELF_TUNING, Inflation
from dalib.localization.geometry import Localization
from dalib.observations.checks.base import QualityControl
from dalib.observations.options import AnyErrorDistribution, AnyNonlinearOperator, Gaussian

Seed = Annotated[int, Field(ge=0, lt=2**63)]
Hours = Annotated[float, Field(ge=0)]
_NULL_IS_NONE = BeforeValidator(
    lambda given: {} if given is None else given, json_schema_input_type=Inflation | None
)


class FilterOptions(Options):
    """What is done to an ensemble: the part that an analysis and an experiment share."""

    method: AnyMethod = ETKF()
    """A name, or an object with the name and that method's options."""

    inflation: Annotated[Inflation, _NULL_IS_NONE] = Inflation()
    """By default none, and adaptive in a series of files. Null is none."""

    localization: Localization | None = None
    """By default the radius is `auto` for `letkf`, and for files where no method is named. Null is none."""

    obs_error: AnyErrorDistribution = Gaussian()
    """The distribution of the observation errors."""

    obs_error_scale: Literal["auto"] | None = None
    """In a series, learn a factor on R for each observed variable."""

    obs_operator: AnyNonlinearOperator | None = None
    """A function of each value that obs_index or H gives, which makes H nonlinear."""

    qc: QualityControl = QualityControl()

    anamorphosis: AnyAnamorphosis | None = None
    """A transform for the whole state, or an object with one for each variable that needs it."""

    bounds: AnyBounds | None = None
    """For the whole state, or an object with those of each variable that has any."""

    @property
    def chooses_radii(self) -> bool:
        return self.localization is not None and bool(self.localization.automatic)

    def with_radius(self, is_labelled: bool = False) -> Self:
        """Return these options with the radius `auto` where one is needed and none is given."""
        local = self.localization
        if local is None and self.method.needs.localization and not self.is_off("localization"):
            local = Localization()
        if local is None or not local.lacks_measure:
            return self
        if not (is_labelled or local.automatic or self.method.needs.localization):
            detail = "localization.radius is required: a number or 'auto'. Or give correlation_threshold."
            raise InputError(detail, field="localization.radius", code="invalid_option")
        return self.model_copy(update={"localization": local.model_copy(update={"radius": "auto"})})

    def with_inflation(self) -> Self:
        """Return these options with the inflation of a cycle that tunes itself, unless they name any."""
        method = self.method
        can_learn = "adaptive_inflation" in method.features and method.covariance.ensemble_share
        if "inflation" in self.model_fields_set or not can_learn:
            return self
        return self.model_copy(update={"inflation": SELF_TUNING})


class AnalysisOptions(FilterOptions):
    """The options of one analysis."""

    seed: Seed | None = None
    """The same request and seed give the same bytes. Drawn and reported if absent."""

    time_window: tuple[Hours, Hours] | None = None
    """Hours before and after the analysis time, both positive. Other observations get status 6.

    By default 3 and 3 for a table with times, and none for plain arrays. Null is none.
    """

    bias: dict[str, BiasModel] | None = None
    """By observed variable, the columns of the table that its bias depends on. A series carries it."""

    member_axis: int = 0
    """The axis of `background` along which the members lie."""

    fill_value: float | None = None
    """A number that means "missing" in `background`, `observations`, `obs_ensemble` and `truth`."""

    failed_members: Literal["keep", "drop"] = "keep"
    """`drop` analyses without the members that are missing throughout, and returns those as they came."""

    variable_names: tuple[str, ...] = ()
    """The names to which `state_variable` and `obs_variable` point."""
