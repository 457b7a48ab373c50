"""Quality control. The checks run in the order of the list, and the first to reject a row counts."""

from dalib.observations.checks.base import Check, Evidence, Stage
from dalib.observations.checks.duplicates import Duplicates
from dalib.observations.checks.innovations import Fills, OutlierTest, OutOfReach, Unusable
from dalib.observations.checks.table import Level, ProviderFlags, StationHeight, TimeWindow
from dalib.observations.checks.thinning import Superobbing, Thinning
from dalib.observations.table import Observations

CHECKS: list[Check] = [
    ProviderFlags(),
    TimeWindow(),
    Level(),
    StationHeight(),
    Duplicates(),
    Fills(),
    Unusable(),
    OutlierTest(),
    OutOfReach(),
    Thinning(),
    Superobbing(),
]


def screen(stage: Stage, observations: Observations, evidence: Evidence) -> None:
    """Run the checks of one stage, which leave their outcomes in the table."""
    for check in CHECKS:
        if check.stage is stage:
            check.apply(observations, evidence)
