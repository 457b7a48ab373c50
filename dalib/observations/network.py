"""All about the observations that stays the same from one cycle to the next."""

from dataclasses import dataclass

from dalib.localization.geometry import Positions
from dalib.observations.covariance import Covariance
from dalib.observations.operators import Operator
from dalib.types import Mask


@dataclass(frozen=True)
class Network:
    operator: Operator | None  # None where the caller applies H and gives `obs_ensemble`
    error: Covariance
    positions: Positions
    evaluate_only: Mask | None = None
