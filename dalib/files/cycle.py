"""What an analysis takes over from the cycle before it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dalib.analysis.inputs.carried import OF_INFLATION
from dalib.analysis.options import AnalysisOptions
from dalib.core.errors import InputError
from dalib.core.report import Notice
from dalib.core.types import Array

CARRIED = (*OF_INFLATION, "log_weights")
_NAMES = {"inflation_factor": "adaptive inflation", "log_weights": "particle weights"}
_SAME_SEED = "The last cycle had the same seed, so its random draws are repeated. Leave seed out."


@dataclass(frozen=True)
class Cycle:
    series: str
    time: str
    previous: str | None = None  # the time of the cycle that the rest is from
    carried: Mapping[str, Array] = field(default_factory=dict)
    seed: int | None = None

    def _taken(
        self, request: Mapping[str, Any], options: AnalysisOptions
    ) -> tuple[list[str], list[str]]:
        """The arrays that the request wants and does not bring, and those that it would lose."""
        adaptive = options.inflation.adaptive
        wanted = {
            "inflation_factor": adaptive is not None,
            "inflation_std": adaptive is not None and adaptive.is_serial,
            "log_weights": "weights" in options.method.features,
        }
        brought = {name.replace("log_", "") for name, value in request.items() if value is not None}
        left = [name for name in self.carried if name.replace("log_", "") not in brought]
        if "inflation_factor" in brought:  # the deviation is that of the series' own factor
            left = [name for name in left if name != "inflation_std"]
        is_weighted = np.ptp(self.carried.get("log_weights", 0)) > 0
        matters = [
            n for n in left if n == "inflation_factor" or (n == "log_weights" and is_weighted)
        ]
        return [n for n in left if wanted[n]], [n for n in matters if not wanted[n]]

    @contextmanager
    def joined(
        self, request: Mapping[str, Any], options: AnalysisOptions, notices: list[Notice]
    ) -> Iterator[dict[str, Any]]:
        """The request with what is carried. Its seed follows from the time, unless it has one."""
        taken, lost = self._taken(request, options)
        for name in lost:
            message = (
                f"These options have no use for the {_NAMES[name]} of the cycle at {self.previous}."
            )
            notices.append({"code": "carried_state_unused", "message": message})
        method = options.method
        draws = method.kalman == "sampling" or method.rotates or options.inflation.has("additive")
        if draws and options.seed is not None and options.seed == self.seed:
            notices.append({"code": "same_seed", "message": _SAME_SEED})
        digits = "".join(filter(str.isdigit, self.time))
        seed = int(digits) if options.seed is None else options.seed
        try:
            yield {**request, "seed": seed} | {name: self.carried[name] for name in taken}
        except InputError as error:
            if error.field not in taken:
                raise
            raise InputError(
                f"The cycle at {self.previous} does not fit this one: {error.detail} To begin anew, "
                "send inflation_factor 1 or equal weights.",
                field="series",
            ) from None
