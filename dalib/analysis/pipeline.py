"""The pipeline of every analysis: choose the blocks, observe, decide, and update each block.

A small analysis is one block. A large one takes its blocks in turn, or leaves each `update` to
another process, which needs only the `Plan`.
"""

import copy
import time
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dalib.analysis.arrays import ARRAYS, ArrayReader
from dalib.analysis.blocks import ONE_BLOCK, WHOLE, Block, Blocks
from dalib.analysis.debiasing.correction import check_bias, without_bias
from dalib.analysis.decide import Decision, decide
from dalib.analysis.diagnostics.summary import summarise
from dalib.analysis.diagnostics.sums import Sums, add_up, fields_of, sums_of
from dalib.analysis.land import Sea
from dalib.analysis.observe import Background, observe
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.problem import CyclingState, Ensemble, FlatMembers, Problem
from dalib.analysis.selection import check_selection, select
from dalib.analysis.system import System
from dalib.analysis.tuning.choice import as_chosen
from dalib.analysis.tuning.radius import choose_radii
from dalib.analysis.tuning.series import with_first_factor
from dalib.analysis.update import Analysed, update
from dalib.analysis.writers import ArrayWriter, MemberWriter
from dalib.core.arrays import separate
from dalib.core.layout import Layout, Members, Points
from dalib.core.limits import Limits
from dalib.core.machine import in_order, serial_blas
from dalib.core.result import Analysis, Record
from dalib.core.types import ALL, Array, Floats, Ints
from dalib.ensembles.prior import UnusableMembers
from dalib.inflation.by_variable import AppliedInflation
from dalib.kernels.tree import label_equal_rows
from dalib.localization.locating import geometry_name
from dalib.observations.table import Observations
from dalib.version import __version__

BLOCK_VALUES = 20_000_000  # of the ensemble, beyond which an analysis is split
# Where the ensemble itself takes no memory. Smaller blocks save some, but each is a step of a job.
_FILE_BLOCK_VALUES = 8_000_000
_FILE_BLOCK_COLUMNS = 500_000  # each has coordinates and sums, however few the members are
# Members that a caller drew from default_rng(seed) would otherwise come back as the filter's noise.
_STREAM = (0xA551, 0x1D)
_MEMBER_BYTES = 1000  # however few its values are, such as for its weight and its rank
_MOST_AT_ONCE = 4  # blocks, which share the threads


def _evenly(size: int, count: int) -> Ints:
    return np.arange(count + 1) * size // count


def _by_place(horizontal: Floats, count: int) -> Blocks:
    """All levels and variables of a place share a block. Places keep their order."""
    places, _ = label_equal_rows(np.array(horizontal.view(np.int64), order="C"))
    sizes = np.bincount(places)
    block = ((np.cumsum(sizes) - sizes) * count // len(places))[places]
    starts = np.unique(np.cumsum([0, *np.bincount(block)]))
    in_order = (block[1:] >= block[:-1]).all()
    return Blocks(starts, None if in_order else np.argsort(block, kind="stable"))


def _extents(ensemble: Ensemble, points: Floats | Points | None) -> Ints:
    """Return each variable's shape as (outer, places, inner). Tied values share their place."""
    if isinstance(points, Points):
        extents = points.extents()
    else:
        assert ensemble.labels is not None
        extents = np.array([(1, size, 1) for size in np.bincount(ensemble.labels)])
    for tie in ensemble.ties:
        extents[ensemble.positions(tie)] = tie.extent
    return extents


def _split(system: System, ensemble: Ensemble, count: int) -> Blocks:
    """Return about `count` blocks of equal size."""
    local, points = system.options.localization, system.network.positions.state
    if isinstance(points, Points) or ensemble.ties:
        extents = _extents(ensemble, points)
        places = int(extents[:, 1].max())
        return Blocks(_evenly(places, min(count, places)), extents=extents)
    if points is None or local is None or local.radius is None:
        return Blocks(_evenly(system.size, count))
    geometry = system.geometry.of(ALL)
    return _by_place(geometry.state[:, : geometry.metric.flat], count)


def _owning_blocks(system: System, blocks: Blocks, count: int) -> Ints:
    """Each of `count` observations goes with the nearest block, or without localization with any."""
    if system.options.localization is None:
        return np.arange(count) * len(blocks) // count
    least, owning = np.full(count, np.inf), np.zeros(count, np.int64)
    for block in blocks:
        gaps = system.geometry.of(block.columns).gaps()
        owning[gaps < least], least = block.index, np.minimum(gaps, least)
    return owning


def choose_blocks(system: System, problem: Problem, block_values: int, to_memory: bool) -> Blocks:
    """Return one, unless the ensemble has over `block_values` and its parts do not depend on each other."""
    layout, static, p = problem.layout, problem.network.static, len(problem.observations)
    if problem.ensemble.is_in_files or (static and isinstance(static.members, Members)):
        # Each block looks at all observations, and under a stride shares weights with the next.
        most = max(_FILE_BLOCK_VALUES * (2 if system.stride else 1), layout.members * p // 2)
        block_values = min(block_values, most, _FILE_BLOCK_COLUMNS * layout.members)
    elif to_memory and system.options.localization is None:
        return ONE_BLOCK  # from memory to memory, blocks would only be copied in and out
    members = system.covariance.augmented_size(layout.members)
    # Each block finds the global transform anew. That must not cost more than applying it.
    narrowest = max(members, p) if system.options.localization is None else 1
    count = min(-(-members * layout.size // block_values), layout.size // narrowest)
    if count < 2 or not system.can_split or layout.axis:
        return ONE_BLOCK
    if len(blocks := _split(system, problem.ensemble, count)) == 1:
        return ONE_BLOCK
    if system.analyses_obs_ensemble:
        return replace(blocks, owning_block=_owning_blocks(system, blocks, p))
    return blocks


@contextmanager
def _computing(problem: Problem) -> Iterator[None]:
    with serial_blas(), np.errstate(all="ignore"):
        try:
            yield
        except UnusableMembers:
            problem.ensemble.refuse_infinity()  # which can say where they are
            raise


def _system(problem: Problem, threads: int) -> System:
    options = as_chosen(problem.options, problem.network.positions, problem.radii)
    return System(options, problem.network, threads, precision=problem.ensemble.precision)


@dataclass(frozen=True)
class Plan:
    """An analysis after its first two passes."""

    problem: Problem
    blocks: Blocks
    decision: Decision

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def outcomes(self) -> Observations:
        """All observations that came, each with its status."""
        received, rows, observations = (
            self.problem.received,
            self.problem.rows,
            self.problem.observations,
        )
        return (
            observations
            if received is None or rows is None
            else received.with_outcomes(rows, observations)
        )

    def portable(self) -> "Plan":
        """Return it without functions and all else that the blocks and the diagnostics do not need."""
        problem = self.problem
        problem = replace(
            problem,
            observations=problem.observations.portable(),
            received=None if problem.received is None else problem.received.portable(),
            operator=replace(problem.operator, applied=None),
            perturbations=None,
        )
        decision = replace(self.decision, obs=self.decision.obs.without_operator())
        return Plan(problem, self.blocks, decision)


class Pipeline:
    """The three passes over the blocks of one problem."""

    def __init__(self, system: System, problem: Problem, blocks: Blocks) -> None:
        self.system, self._problem, self.blocks = system, problem, blocks
        weights, ensemble = problem.cycling_state.log_weights, problem.ensemble
        self._background = Background(system, ensemble, blocks, weights, ensemble.fill_value)
        self._seed = np.random.SeedSequence(problem.options.seed, spawn_key=_STREAM)
        self._started = time.perf_counter()

    @classmethod
    def resumed(cls, plan: Plan, threads: int) -> "Pipeline":
        """Return the pipeline of a plan that another process made."""
        return cls(_system(plan.problem, threads), plan.problem, plan.blocks)

    def plan(self) -> Plan:
        """Run the first two passes: observe, and decide."""
        problem, background = self._problem, self._background
        table, state = problem.observations, problem.cycling_state
        rng = np.random.default_rng(self._seed)
        with _computing(problem):
            observed = observe(background, problem.operator.applied)
            decision = decide(background, observed, table, state, rng, problem.perturbations)
        return Plan(problem, self.blocks, decision)

    def update(self, decision: Decision, block: Block, writer: MemberWriter) -> Sums:
        """Run the third pass for one block. All blocks draw the same random numbers."""
        problem, rng = self._problem, np.random.default_rng(self._seed)
        ensemble = problem.ensemble
        with _computing(problem):
            if sea := Sea.read(self.system, ensemble, block):
                background = self._background.read_to_update(sea.block, sea.members)
                background.prior.undeclared_fills += sea.undeclared_fills(ensemble.fill_value)
            else:
                background = self._background.read_to_update(block)
            centre = None if problem.centre is None else problem.centre[background.block.columns]
            analysed = update(self.system, decision, background, rng, centre)
            sums = sums_of(self.system, problem, background, analysed)
            if sea and sea.is_dry:
                sums.report.counts = {}
            members = ensemble.completed(
                background.block, analysed.members[:, : background.prior.size]
            )
            writer.write(
                block, members, fields_of(background, analysed), sea.coast if sea else None
            )
        return sums

    def update_all(
        self, decision: Decision, writer: MemberWriter, indices: range | None = None
    ) -> Generator[Sums]:
        """Run the third pass for all blocks or some, a few at a time."""
        threads, blocks, each = self.system.threads, self.blocks, self
        chosen = indices or range(len(blocks))
        if (at_once := min(threads, len(chosen), _MOST_AT_ONCE)) > 1:
            each = Pipeline(self.system.with_threads(-(-threads // at_once)), self._problem, blocks)
        return in_order(
            lambda i: each.update(decision, blocks[chosen[i]], writer), len(chosen), at_once
        )

    def report(self, decision: Decision, sums: Iterable[Sums]) -> Record:
        """Return the result, from the sums of all blocks. It lacks the members and the FIELDS."""
        total = add_up(decision, sums)
        problem, updated = self._problem, time.perf_counter()
        with _computing(problem):
            arrays, diagnostics, reasons = summarise(self.system, problem, decision, total)
        options, ended = problem.options.model_dump(mode="json"), time.perf_counter()
        options["variable_names"] = list(self.system.variables.names)
        if options["bounds"] is None and any(v.limits for v in problem.ensemble.variables):
            del options["bounds"]  # sent again, a null would switch those limits off
        if (local := problem.options.localization) is not None and local.radius is not None:
            has_coords = problem.ensemble.coords is not None
            options["localization"]["geometry"] = geometry_name(local, has_coords)
        timings = {"analysis": updated - self._started, "diagnostics": ended - updated}
        provenance = {
            "options": options,
            "seed": problem.options.seed,
            "version": __version__,
            "checksums": {},
            "timings": problem.timings | timings,
        }
        document = {"diagnostics": diagnostics, "provenance": provenance}
        return Record(document, arrays, reasons=reasons)


@dataclass(frozen=True)
class Request:
    """A problem whose options suit it. Its heavy work is not yet done."""

    problem: Problem
    system: System

    @classmethod
    def of(cls, problem: Problem, threads: int) -> "Request":
        system = _system(problem, threads).checked()
        check_selection(problem)
        check_bias(system, problem)
        return cls(problem, system)

    @classmethod
    def read(cls, given: Mapping[str, Any], threads: int = 1) -> "Request":
        """Check plain arrays and options, which `given` has side by side. No member is read."""
        reader = ArrayReader(*separate(given, ARRAYS, AnalysisOptions))
        observations = reader.observations(ensemble := reader.ensemble())
        reader.check(observations)
        operator = reader.operator(ensemble, observations)
        return cls.of(reader.problem(ensemble, observations, operator), threads)

    @property
    def options(self) -> AnalysisOptions:
        return self.problem.options

    def selected(self) -> "Request":
        """Return it with only the members and observations that go into the passes.

        Their bias is subtracted first, so that thinning and superobs meet corrected values.
        """
        with _computing(self.problem):
            system, problem = self.system, self.problem.with_failed_members()
            if problem.options.bias:
                problem = without_bias(system, problem)
                system = _system(problem, system.threads)
            problem = select(system, problem)
        if problem is self.problem:
            return self
        return Request(problem, _system(problem, self.system.threads).checked())

    def tuned(self, block_values: int, limits: Limits | None = None) -> "Request":
        """Return it with the radii that it leaves to `auto` chosen."""
        problem, state = self.problem, self.problem.cycling_state
        if not problem.options.chooses_radii:
            return self
        started = time.perf_counter()
        ensemble, blocks = problem.ensemble, self.pipeline(block_values, limits).blocks
        background = Background(
            self.system.unlocalized, ensemble, blocks, state.log_weights, ensemble.fill_value
        )
        state = with_first_factor(state, problem.options, ensemble.count)
        with _computing(problem):
            applied, observations = problem.operator.applied, problem.observations
            radii = choose_radii(problem.options, background, applied, observations, state)
        timings = {"tuning": time.perf_counter() - started}
        problem = replace(problem, radii=radii, cycling_state=state, timings=timings)
        return Request(problem, _system(problem, self.system.threads))

    def blocks(self, block_values: int, to_memory: bool = False) -> Blocks:
        with _computing(self.problem):
            return choose_blocks(self.system, self.problem, block_values, to_memory)

    def pipeline(
        self, block_values: int, limits: Limits | None = None, to_memory: bool = False
    ) -> Pipeline:
        """Return the passes, unless they exceed the limits. `to_memory` is where the result goes."""
        blocks, layout = self.blocks(block_values, to_memory), self.problem.layout
        # For each member: a block and the observations, as they came and as float64 perturbations.
        held = _MEMBER_BYTES + 12 * (layout.size / len(blocks) + len(self.problem.observations))
        if to_memory and len(blocks) > 1:
            held += layout.size * layout.dtype.itemsize
        if limits is not None:
            limits.check_memory(held * self.problem.ensemble.count, "The analysis")
        return Pipeline(self.system, self.problem, blocks)

    def run(self, block_values: int = BLOCK_VALUES) -> Analysis:
        """Analyse in memory, as one step of a calibration does."""
        pipeline = self.tuned(block_values).pipeline(block_values)
        writer = ArrayWriter(self.problem.layout)
        decision = pipeline.plan().decision
        record = pipeline.report(decision, pipeline.update_all(decision, writer))
        return Analysis({**writer.arrays(), **record.arrays}, **record.document)


def cycle(
    system: System,
    members: Array,
    observations: Floats,
    rng: np.random.Generator,
    obs_ensemble: Floats | None,
    cycling_state: CyclingState,
    earlier: Sequence[Floats] = (),
) -> tuple[Analysed, Floats, Decision, list[Floats]]:
    """Run the same passes for an experiment: members (k, n) as one block, and no diagnostics.

    Also returns the background's mean, the decision, and the members of `earlier` times as these
    observations leave them.
    """
    background = Background(system, FlatMembers(members), log_weights=cycling_state.log_weights)
    table = Observations.of(observations, system.network.error)
    decision = decide(background, observe(background, obs_ensemble), table, cycling_state, rng)
    smoothed = []
    for of_earlier_time in earlier:
        ensemble = Background(system.uninflated, FlatMembers(of_earlier_time)).read(WHOLE)
        plain = replace(decision, inflation=AppliedInflation())
        smoothed.append(update(system.uninflated, plain, ensemble, copy.deepcopy(rng)).members)
    ensemble = background.read(WHOLE)
    return update(system, decision, ensemble, rng), ensemble.prior.mean, decision, smoothed
