"""Each observation leaves with a named outcome."""

from enum import IntEnum

import numpy as np
from pydantic import Field

from dalib.core.options import Options
from dalib.core.types import Array, Floats, Mask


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


def screen(
    innovation: Floats,
    expected_variance: Floats | None,
    qc: QualityControl,
    reasons: dict[ObsStatus, Mask | None],
) -> Array:
    """The status of each observation. Of several reasons, the last one counts."""
    status = np.zeros(len(innovation), np.int8)
    if qc.outlier_threshold is not None:
        assert expected_variance is not None
        status[np.abs(innovation) > qc.outlier_threshold * np.sqrt(expected_variance)] = (
            ObsStatus.OUTLIER
        )
    for reason, applies in reasons.items():
        if applies is not None:
            status[applies] = int(reason)
    return status
