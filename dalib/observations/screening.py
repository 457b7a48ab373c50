"""Each observation leaves with a named outcome."""

from enum import IntEnum

from pydantic import Field

from dalib.core.options import Options


class ObsStatus(IntEnum):
    """The codes in `obs_status`."""

    USED = 0
    MISSING = 1
    OUTLIER = 2
    OUTSIDE_DOMAIN = 3
    EVALUATE_ONLY = 4
    BACKGROUND_MISSING = 5


class QualityControl(Options):
    """Which observations are set aside before the analysis."""

    outlier_threshold: float | None = Field(None, gt=0)
    """Reject an innovation beyond this many of its expected standard deviations."""
