"""An analysis request: checked, and then run here or handed over block by block."""

import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dalib.analysis.blocks import ONE_BLOCK, Blocks, split_grids, split_state, with_homes
from dalib.analysis.failed import with_failed
from dalib.analysis.inputs.problem import ARRAYS, Origin, Problem, read_problem
from dalib.analysis.members import ArraySink
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.pipeline import Pipeline
from dalib.analysis.selection.select import check_selection, select
from dalib.analysis.system import System
from dalib.analysis.tiles import TemporaryTiles
from dalib.core.array_request import checksums, separate
from dalib.core.deferred import Members, Points
from dalib.core.report import Provenance
from dalib.core.result import Analysis
from dalib.core.threads import serial_blas
from dalib.ensembles.prior import UnusableMembers
from dalib.localization.locating import geometry_name
from dalib.version import __version__

BLOCK_VALUES = 20_000_000  # of the ensemble, beyond which a local analysis is split
# Where the ensemble itself takes no memory. Smaller blocks save some, but each is a step of a job.
_FILE_BLOCK_VALUES = 8_000_000


def draw_seed() -> int:
    return secrets.randbits(52)  # whole in the doubles that JavaScript and MATLAB read JSON into


@contextmanager
def computing(problem: Problem) -> Iterator[None]:
    with serial_blas(), np.errstate(all="ignore"):
        try:
            yield
        except UnusableMembers:
            problem.refuse_infinite_members()  # which can say where they are
            raise


@dataclass(frozen=True)
class Request:
    """A request whose shapes and options agree. Its heavy work is not yet done."""

    arrays: dict[str, Any]
    options: AnalysisOptions
    problem: Problem
    system: System
    seed: int

    @classmethod
    def read(
        cls, given: Mapping[str, Any], threads: int = 1, origin: Origin | None = None
    ) -> "Request":
        arrays, options = separate(given, ARRAYS, AnalysisOptions)
        problem = read_problem(arrays, options, origin or Origin())
        system = System(options, problem.network, threads, precision=problem.precision).checked()
        check_selection(options, problem)
        seed = draw_seed() if options.seed is None else options.seed
        return cls(arrays, options, problem, system, seed)

    def selected(self) -> "Request":
        """With only the observations and members that go into the passes. This may read members."""
        with computing(self.problem):
            problem = with_failed(self.problem, self.options.method.fewest_members)
            problem = select(self.options, self.system, problem)
        if problem is self.problem:
            return self
        system = System(
            self.options, problem.network, self.system.threads, precision=problem.precision
        )
        return replace(self, problem=problem, system=system.checked())

    def blocks(self, block_values: int) -> Blocks:
        """One, unless the analysis is large and its parts do not depend on each other."""
        layout, system = self.problem.layout, self.system
        if any(isinstance(own, Members) for own in self.arrays.values()):
            block_values = min(block_values, _FILE_BLOCK_VALUES)
        values = system.rows_for(layout.members) * layout.size
        count = min(-(-values // block_values), layout.size)
        if count == 1 or not system.can_split or layout.axis or not len(self.problem.observations):
            return ONE_BLOCK
        if isinstance(points := self.problem.positions.state, Points):
            blocks = split_grids(points, count)
        else:
            assert system.geometry is not None and self.options.localization is not None
            has_radius = self.options.localization.radius is not None
            blocks = split_state(system.geometry, count, points is not None and has_radius)
        if len(blocks) == 1:
            return ONE_BLOCK
        if system.analyses_obs_ensemble:
            return with_homes(blocks, system.geometry_of, len(self.problem.observations))
        return blocks

    def pipeline(self, blocks: Blocks) -> Pipeline:
        return Pipeline(self.system, self.problem, blocks, self.seed)

    def provenance(self, timings: dict[str, float]) -> Provenance:
        options: dict[str, Any] = self.options.model_dump(mode="json") | {"seed": self.seed}
        if (local := self.options.localization) is not None and local.radius is not None:
            options["localization"]["geometry"] = geometry_name(
                local, "state_coords" in self.arrays
            )
        return {
            "options": options,
            "seed": self.seed,
            "version": __version__,
            "checksums": checksums(self.arrays),
            "timings": timings,
        }

    def run(self, block_values: int = BLOCK_VALUES, on_disk: bool = False) -> Analysis:
        """With `on_disk`, a split analysis stays in temporary files, as `TemporaryTiles.arrays`."""
        started, layout = time.perf_counter(), self.problem.layout
        with computing(self.problem):
            blocks = self.blocks(block_values)
            is_tiled = on_disk and len(blocks) > 1
            sink = TemporaryTiles(layout, blocks) if is_tiled else ArraySink(layout)
            pipeline = self.pipeline(blocks)
            decision, total = pipeline.run(sink)
            updated = time.perf_counter()
            arrays, diagnostics = pipeline.report(decision, total)
        timings = {"analysis": updated - started, "diagnostics": time.perf_counter() - updated}
        return Analysis(sink.arrays() | arrays, diagnostics, self.provenance(timings))
