"""What any assimilation gives in a cycle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from dalib.core.types import Array, Floats


@dataclass(frozen=True)
class Estimate:
    background: Floats  # (n,): the mean before the analysis
    mean: Floats
    variance: Floats  # NaN where the method has none
    members: Floats | None = None
    log_weights: Floats | None = None
    figures: dict[str, Any] = field(default_factory=dict)


class Assimilation(Protocol):
    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        """Forecast through the times of these observations, and analyse at the last."""

    def saved(self) -> dict[str, Array]: ...

    def restore(self, saved: Mapping[str, Array]) -> None: ...
