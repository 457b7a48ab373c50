"""The options of an analysis."""

from typing import Annotated, Literal

from pydantic import Field

from dalib.anamorphosis.transforms import AnyAnamorphosis, AnyBounds
from dalib.core.options import Options
from dalib.filters import AnyMethod
from dalib.filters.etkf import ETKF
from dalib.inflation.options import Inflation
from dalib.localization.geometry import Localization
from dalib.observations.checks.base import QualityControl
from dalib.observations.options import AnyErrorDistribution, AnyNonlinearOperator, Gaussian

Seed = Annotated[int, Field(ge=0, lt=2**63)]
Hours = Annotated[float, Field(ge=0)]


class FilterOptions(Options):
    """What is done to an ensemble: the part that an analysis and an experiment share."""

    method: AnyMethod = ETKF()
    """A name, or an object with the name and that method's options."""

    inflation: Inflation = Inflation()
    localization: Localization | None = None

    obs_error: AnyErrorDistribution = Gaussian()
    """The distribution of the observation errors."""

    obs_operator: AnyNonlinearOperator | None = None
    """A function of each value that obs_index or H gives, which makes H nonlinear."""

    qc: QualityControl = QualityControl()

    anamorphosis: AnyAnamorphosis | None = None
    """A transform for the whole state, or an object with one for each variable that needs it."""

    bounds: AnyBounds | None = None
    """For the whole state, or an object with those of each variable that has any."""


class AnalysisOptions(FilterOptions):
    """The options of one analysis."""

    seed: Seed | None = None
    """The same request and seed give the same bytes. Drawn and reported if absent."""

    time_window: tuple[Hours, Hours] | None = None
    """Hours before and after the analysis time, both positive. Other observations get status 6.

    By default 3 and 3 for a table with times, and none for plain arrays. Null is none.
    """

    member_axis: int = 0
    """The axis of `background` along which the members lie."""

    fill_value: float | None = None
    """A number that means "missing" in `background`, `observations`, `obs_ensemble` and `truth`."""

    failed_members: Literal["keep", "drop"] = "keep"
    """`drop` analyses without the members that are missing throughout, and returns those as they came."""

    variable_names: tuple[str, ...] = ()
    """The names to which `state_variable` and `obs_variable` point."""
