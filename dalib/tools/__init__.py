"""The requests other than an analysis or an experiment: each is one computation on arrays."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Self

import numpy as np
from pydantic import AfterValidator

from dalib.core.arrays import OptionsT, checksums, is_sparse, separate
from dalib.core.limits import Limits
from dalib.core.machine import serial_blas
from dalib.core.result import Result
from dalib.localization.geometry import Localization
from dalib.version import __version__

ByDistance = Annotated[Localization, AfterValidator(Localization.by_distance_alone)]


def declared_size(array: Any) -> int:
    """The number of values in a shape. An empty axis counts as 1, since it hides the others."""
    if is_sparse(array):
        return int(array.nnz + array.shape[0])
    return math.prod(max(length, 1) for length in getattr(array, "shape", ()))


@dataclass(frozen=True)
class Tool(Generic[OptionsT]):
    """A request that gives arrays and diagnostics. A subclass has `check` and `compute`."""

    arrays: dict[str, Any]
    options: OptionsT

    described: ClassVar[type[Any]]
    array_names: ClassVar[Mapping[str, str]]

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        return cls(*separate(given, cls.array_names, cls.described))

    def check(self) -> object:
        """Raise for what shapes and options show to be wrong."""
        raise NotImplementedError

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        raise NotImplementedError

    def values_held(self) -> int:
        """The fewest numbers that the computation holds at once. It reads no large array."""
        return 2 * sum(map(declared_size, self.arrays.values()))

    def check_size(self, limits: Limits) -> None:
        limits.check_memory(8 * self.values_held(), "The job")

    def run(self, limits: Limits | None = None) -> Result:
        """Run the request unless it is too large: by default, for this process."""
        self.check_size(limits or Limits.of_this_process())
        started = time.perf_counter()
        with serial_blas(), np.errstate(all="ignore"):
            arrays, diagnostics = self.compute()
        provenance = {
            "options": self.options.model_dump(mode="json"),
            "version": __version__,
            "checksums": checksums(self.arrays),
            "timings": {"total": time.perf_counter() - started},
        }
        return Result(arrays, diagnostics, provenance)
