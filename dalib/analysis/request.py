"""`analyse`: check a request, run the pipeline, report."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.analysis.diagnostics.summary import report
from dalib.analysis.inputs.problem import ARRAYS, Problem, read_problem
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.pipeline import Outcome, Pipeline
from dalib.core.array_request import checksums, separate
from dalib.core.report import Provenance
from dalib.core.result import Analysis
from dalib.core.threads import serial_blas
from dalib.ensembles.prior import UnusableMembers
from dalib.localization.geometry import geometry_name
from dalib.version import __version__

# Members that a caller drew from default_rng(seed) would otherwise come back as the filter's noise.
_OWN_STREAM = (0xA551, 0x1D)


def draw_seed() -> int:
    return secrets.randbits(52)  # whole in the doubles that JavaScript and MATLAB read JSON into


@dataclass(frozen=True)
class Request:
    """A request whose shapes and options agree. Its heavy work is not yet done."""

    arrays: dict[str, Any]
    options: AnalysisOptions
    problem: Problem
    pipeline: Pipeline

    @classmethod
    def read(cls, given: Mapping[str, Any], threads: int = 1) -> "Request":
        arrays, options = separate(given, ARRAYS, AnalysisOptions)
        problem = read_problem(arrays, options)
        return cls(arrays, options, problem, Pipeline(options, problem.network, threads))

    def provenance(self, seed: int, timings: dict[str, float]) -> Provenance:
        options: dict[str, Any] = self.options.model_dump(mode="json") | {"seed": seed}
        if self.options.localization is not None:
            has_coords = "state_coords" in self.arrays
            options["localization"]["geometry"] = geometry_name(
                self.options.localization, has_coords
            )
        return {
            "options": options,
            "seed": seed,
            "version": __version__,
            "checksums": checksums(self.arrays),
            "timings": timings,
        }

    def run(self) -> Analysis:
        return self.run_with_outcome()[0]

    def run_with_outcome(self) -> tuple[Analysis, Outcome]:
        problem, options, started = self.problem, self.options, time.perf_counter()
        seed = draw_seed() if options.seed is None else options.seed
        members = problem.layout.flatten(problem.background)
        with serial_blas(), np.errstate(all="ignore"):
            try:
                outcome = self.pipeline.run(
                    members,
                    problem.observations,
                    np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_OWN_STREAM)),
                    problem.obs_ensemble,
                    problem.carried,
                    options.fill_value,
                )
            except UnusableMembers:
                problem.refuse_infinite_members()
                raise
            updated = time.perf_counter()
            arrays, diagnostics = report(problem, self.pipeline, members, outcome)
        analysis = problem.layout.restore(outcome.members[:, : problem.layout.size])
        timings = {"analysis": updated - started, "diagnostics": time.perf_counter() - updated}
        provenance = self.provenance(seed, timings)
        return Analysis({"analysis": analysis, **arrays}, diagnostics, provenance), outcome
