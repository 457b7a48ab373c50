"""What a kind of experiment is: independent units of work, and a summary of them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.analysis.options import Seed
from dalib.core.limits import Limits
from dalib.core.options import Options
from dalib.core.types import Array

Unit = Mapping[str, Array]
Summarised = tuple[dict[str, Any], dict[str, Array]]  # a document with a list `runs`, and arrays

_BYTES_PER_VALUE = 40  # of an ensemble, with the copies that a cycle makes


@dataclass(frozen=True)
class Monitor:
    """How a unit reports progress, and where a long one keeps its state against a crash."""

    progress: Callable[[float], None] = lambda _: None
    checkpoint: Callable[[Callable[[], Unit]], None] = lambda _: None  # asks for the state if due
    resume: Unit | None = None
    threads: int = 1


@dataclass(frozen=True)
class Cost:
    work: float  # state values times members times model steps, over all units
    values: float = 0  # in the largest ensemble

    @property
    def memory(self) -> float:
        """The bytes that one unit needs."""
        return self.values * _BYTES_PER_VALUE


class Study(Options):
    kind: str

    seed: Seed | None = None
    """The same request and seed give the same numbers. Drawn and reported if absent."""

    def generator(self, *key: int) -> np.random.Generator:
        """A stream that depends on the seed and the key alone, so on no order of work."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def count_units(self) -> int:
        """The number of units. It is quick to count, however large the request is."""
        return 1

    def count_settings(self) -> int:
        """The number of settings that `cost` and `check` go through. It too is quick to count."""
        return 1

    def cost(self) -> Cost:
        """An estimate from the options alone, which allocates nothing of that size."""
        raise NotImplementedError

    def check_count(self, limits: Limits) -> None:
        count = self.count_units()
        shown = f"{count:,}" if count < 1e30 else "more than 1e30"
        limits.check("max_experiment_runs", count, f"The experiment has {shown} runs")

    def cost_within(self, limits: Limits) -> Cost:
        """Refuse an experiment that has too many runs, too much work or too large an ensemble."""
        self.check_count(limits)
        cost = self.cost()
        what = f"The experiment comes to about {cost.work:.2g} steps of one value"
        limits.check("max_experiment_work", cost.work, what)
        limits.check_memory(cost.memory, "One run")
        return cost

    def check(self) -> None:
        """Raise for anything that can be seen to be wrong without running a model."""

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        raise NotImplementedError

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        """Make the result of all units, which come in order."""
        raise NotImplementedError


def standard_error(values: Array) -> Any:
    """The standard error of the mean along the first axis. It is NaN for one value."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.std(axis=0, ddof=1) / len(values) ** 0.5
