"""The options of an analysis."""

from typing import Annotated, Literal

from pydantic import Field

from dalib.filters import AnyMethod
from dalib.filters.etkf import ETKF
from dalib.inflation import Inflation
from dalib.localization.options import Localization
from dalib.observations.screening import QualityControl
from dalib.schema import Options

Seed = Annotated[int, Field(ge=0, lt=2**63)]


class FilterOptions(Options):
    """What is done to an ensemble: the part that an analysis and an experiment share."""

    method: AnyMethod = ETKF()
    """A name, or an object with the name and that method's options."""

    inflation: Inflation = Inflation()
    localization: Localization | None = None

    obs_error: Literal["gaussian"] = "gaussian"
    """The law of the observation errors."""

    qc: QualityControl = QualityControl()


class AnalysisOptions(FilterOptions):
    """The options of one analysis."""

    seed: Seed | None = None
    """The same request and seed give the same bytes. Drawn and reported if absent."""

    member_axis: int = 0
    """The axis of `background` along which the members lie."""

    fill_value: float | None = None
    """A number that means "missing" in `background`, `observations`, `obs_ensemble` and `truth`."""

    variable_names: tuple[str, ...] = ()
    """The names to which `state_variable` and `obs_variable` point."""
