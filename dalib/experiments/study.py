"""What a kind of experiment is: independent units of work, and a summary of them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.analysis.options import Seed
from dalib.core.options import Options
from dalib.core.types import Array

Unit = Mapping[str, Array]


@dataclass(frozen=True)
class Monitor:
    """How a unit reports progress, and where a long one keeps its state against a crash."""

    progress: Callable[[float], None] = lambda _: None
    checkpoint: Callable[[Callable[[], Unit]], None] = lambda _: None  # asks for the state if due
    resume: Unit | None = None
    threads: int = 1


@dataclass(frozen=True)
class Size:
    units: int
    work: float  # state values times members times model steps
    largest: float = 0  # values in one ensemble


class Study(Options):
    kind: str

    seed: Seed | None = None
    """The same request and seed give the same numbers. Drawn and reported if absent."""

    def generator(self, *key: int) -> np.random.Generator:
        """A stream that depends on the seed and the key alone, so on no order of work."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def count_units(self) -> int:
        """Quick, however large the request."""
        raise NotImplementedError

    def count_settings(self) -> int:
        """How many `size` and `check` go through. As quick."""
        return 1

    def size(self) -> Size:
        """Allocates nothing of that size."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise for anything that can be seen to be wrong without running a model."""
        raise NotImplementedError

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        raise NotImplementedError

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        """The result's document, with a list `runs`, and its arrays. Units come in order."""
        raise NotImplementedError


def standard_error(values: Array) -> Any:
    """Of the mean along the first axis; NaN for one value."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.std(axis=0, ddof=1) / len(values) ** 0.5
