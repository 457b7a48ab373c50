"""What a kind of job is, what it admits, and what its steps are given."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dalib.analysis.arrays import draw_seed
from dalib.core.result import Record
from dalib.plots.names import Plot
from workers.settings import Settings
from workers.store.bundle import Bundle
from workers.store.directory import Scratch
from workers.store.jobs import InputFile, StoredJob

PLAIN_FORMATS = ("json", "npz")  # of every result
_DECLARED = 100_000  # values that the gateway will make on a request's word


@dataclass
class Submission:
    """A request on its way to becoming a job."""

    bundle: Bundle
    spec: dict[str, Any] = field(default_factory=dict)
    files: list[InputFile] = field(default_factory=list)
    has_spec: bool = False  # only where it repeats a job of version 0.2, whose spec hid its file's
    seed_drawn: bool = False
    small: bool = False  # expected to take well under a second
    fingerprint: str | None = None
    worker_models: list[str] = field(default_factory=list)  # which the gateway may not have
    size: int = 0  # bytes on disk
    size_elsewhere: int = 0  # of the files that were named by path
    values: int = 0  # in its arrays
    cycle: dict[str, str] | None = None  # its series and time

    def record(self, kind: str, owner: str, label: str | None) -> dict[str, Any]:
        """What the job keeps of this."""
        kept = ("spec", "files", "has_spec", "seed_drawn", "small", "fingerprint")
        record = {name: getattr(self, name) for name in kept} | {"bytes": self.size}
        record |= {"kind": kind, "owner": owner, "label": label, "created_at": time.time()}
        return record | ({"cycle": self.cycle} if self.cycle else {})

    @property
    def declares_much(self) -> bool:
        """Whether it names a size far beyond what it brings. Its checks are then left to a worker."""
        empty = (array.shape for array in self.bundle.arrays.values() if not array.size)
        sizes: list[float] = [math.prod(max(n, 1) for n in shape) for shape in empty]
        with suppress(TypeError, ValueError, OverflowError):  # the checks name these
            sizes.append(max(map(float, np.ravel(self.bundle.arrays.get("H_shape", 0))[:2])))
        with suppress(TypeError, ValueError, OverflowError):
            sizes.append(math.prod(map(float, self.spec.get("shape") or ())))
        return any(size > max(self.values, _DECLARED) for size in sizes)

    def fix_seed(self) -> None:
        """Draw the seed now, so that a job that is run again gives the same bytes."""
        if self.spec.get("seed") is None:
            self.spec["seed"], self.seed_drawn = draw_seed(), True


@dataclass(frozen=True)
class Task:
    """One step of a job, as the code that runs it sees it."""

    job: StoredJob
    settings: Settings
    scratch: Scratch
    out: Bundle  # becomes visible, whole, if the step returns
    progress: Callable[[float], None]

    @property
    def spec(self) -> dict[str, Any]:
        return self.job.record["spec"]

    @property
    def threads(self) -> int:
        return self.settings.threads or 1


class Kind:
    """`admit` runs in the gateway, the steps in a worker's child, the rest in a gateway's helper."""

    name: ClassVar[str]
    route: ClassVar[str]
    request: ClassVar[Any]  # the type of its options, or a tuple of alternatives
    result: ClassVar[Any]  # the type of its result, less the arrays
    examples: ClassVar[Mapping[str, Any]]
    arrays: ClassVar[Mapping[str, str]] = {}  # name to description
    required: ClassVar[tuple[str, ...]] = ()
    result_arrays: ClassVar[Mapping[str, str]] = {}
    file_formats: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # what each array may come as
    admit_is_heavy: ClassVar[bool] = False  # however small the request
    result_formats: ClassVar[tuple[str, ...]] = PLAIN_FORMATS

    def option_names(self) -> list[str]:
        return list(self.request.model_fields)

    def admit(self, submission: Submission, settings: Settings) -> None:
        """Fix the seed, and refuse what can quickly be seen to be wrong. `start` checks all again."""
        raise NotImplementedError

    def start(self, task: Task) -> int:
        """Write the result and return 0, or write a plan and return its number of parts."""
        raise NotImplementedError

    def part(self, task: Task, index: int) -> None:
        raise NotImplementedError

    def gather(self, task: Task) -> None:
        """Write the result, from the plan and all parts."""
        raise NotImplementedError

    def warm_up(self) -> None:
        """Load every compiled kernel that a job of this kind can need."""

    def encode(self, job: StoredJob, result_format: str, target: Path, settings: Settings) -> None:
        """Write the result in one of the kind's formats beyond JSON and npz."""
        raise NotImplementedError

    def plots(self, record: Record) -> dict[str, Plot]:
        return {}
