"""What a check on observations is, and the options of quality control."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, ClassVar

from pydantic import Discriminator, Field, Tag

from dalib.core.options import Options
from dalib.core.types import Floats, Ints, Mask
from dalib.localization.geometry import Localization, Positions
from dalib.observations.table import Observations

GROSS = 10.0  # standard deviations, beyond which an innovation is no chance


class Spacing(Options):
    """How close observations of one variable must be to form a group."""

    distance: float = Field(gt=0)
    """In the units of a localization radius: km on the sphere."""

    vertical_distance: float | None = Field(None, gt=0)
    """Without it, a group is on one level."""

    hours: float | None = Field(None, gt=0)
    """Without it, times do not keep observations apart."""


class Superobs(Spacing):
    """A group becomes its mean, weighted by the inverse of the error variance."""

    correlated_share: float = Field(0.0, ge=0, le=1)
    """The share of the error variance that is common to a group, and so does not average out."""


def _for_all_or_each(given: Any) -> str:
    is_by_variable = isinstance(given, Mapping) and bool(given)
    if is_by_variable and all(isinstance(rule, Mapping | Spacing) for rule in given.values()):
        return "each"
    return "all"


_CHOICE = Discriminator(_for_all_or_each)
AnySpacing = Annotated[
    Annotated[Spacing, Tag("all")] | Annotated[dict[str, Spacing], Tag("each")], _CHOICE
]
AnySuperobs = Annotated[
    Annotated[Superobs, Tag("all")] | Annotated[dict[str, Superobs], Tag("each")], _CHOICE
]


class QualityControl(Options):
    """Which observations are set aside before the analysis, or count less in it."""

    outlier_threshold: float | None = Field(None, gt=0)
    """Reject an innovation beyond this many of its expected standard deviations.

    By default 10 for files, tables and labelled objects, and none for plain arrays. Null is none.
    """

    k_factor: float | None = Field(None, gt=0)
    """Widen each error so that its observation moves the mean by at most this many ensemble spreads.

    It is the K-factor of EnKF-C, whose guide advises 2.
    """

    thinning: AnySpacing | None = None
    """Keep the most accurate observation of each group. For all variables, or by observed variable."""

    superobs: AnySuperobs | None = None
    """Merge each group into one observation. For all variables, or by observed variable."""

    @property
    def spacings(self) -> list[Spacing]:
        """All that thinning and superobs have, for whichever variables."""
        given = [rule for rule in (self.thinning, self.superobs) if rule]
        return [s for rule in given for s in (rule.values() if isinstance(rule, dict) else [rule])]


class Stage(Enum):
    """When a check runs."""

    TABLE = "before H is made or applied"
    INNOVATIONS = "with H of the background: before thinning, and again on what that leaves"
    GROUPS = "last, where the request thins or merges"


@dataclass
class Evidence:
    """What a check may go by, beside the table. Arrays have shape (p,), or are None if not known."""

    qc: QualityControl
    time_window: tuple[float, float] | None = None
    hours: Floats | None = None  # after the analysis time
    rounding: Floats | None = None  # of each of the table's batches, if repeats are looked for
    details: Sequence[Floats] = ()  # further columns in which a repeat agrees, such as an azimuth
    # From the stage INNOVATIONS on. The first two have no meaning in the rows that `Unusable`
    # rejects, and under lognormal errors they are of logarithms.
    innovation: Floats | None = None
    expected_variance: Callable[[], Floats] | None = None  # found only if it is asked for
    outside: Mask | None = None  # H reads nothing
    background_missing: Mask | None = None  # H reads a missing value
    out_of_reach: Mask | None = None  # localization lets it update nothing
    # At the stage GROUPS.
    ranked: Ints | None = None  # the rows that are left, with the most accurate first
    positions: Positions | None = None
    localization: Localization | None = None


class Check:
    """One step of quality control. A subclass in `CHECKS` runs in every analysis."""

    stage: ClassVar[Stage]

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        """Call `observations.reject` for the rows that fail."""
        raise NotImplementedError
