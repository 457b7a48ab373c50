"""What an analysis works on: the ensemble with its meaning, the observations, and H."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dalib.analysis.bias import LearntBias
from dalib.analysis.blocks import Block
from dalib.analysis.error_scales import ErrorScales
from dalib.analysis.limits import PhysicalLimits
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.ties import Tie
from dalib.core.arrays import refuse_infinity
from dalib.core.errors import InputError
from dalib.core.layout import Layout, Members, Points, Weights
from dalib.core.mapped import mapping_of
from dalib.core.report import RadiusChoice
from dalib.core.runs import take_each
from dalib.core.types import ALL, Array, Floats, Ints, Mask
from dalib.ensembles.prior import fills_with, is_fill
from dalib.ensembles.weights import normalised
from dalib.localization.geometry import Positions, Variables
from dalib.observations.network import Network, Static
from dalib.observations.operators import Operator, Picks
from dalib.observations.table import Observations

_FIRST, _MOST = 64, 1 << 16  # columns that are read at once, in the search for failed members


Limited = Sequence[tuple[int, slice, PhysicalLimits]]
"""Each variable's position and columns, with its limits."""
Tied = Sequence[tuple[Tie, dict[int, slice]]]
"""Each tie, with the columns of its variables by their positions."""


class BlockReader(Protocol):
    def read(self, block: Block) -> Array:
        """Return (k, m) in C order, as float32 or float64. The caller must not change them."""

    def limited(self, block: Block) -> Limited:
        """Return the block's variables that have physical limits by default."""

    def tied(self, block: Block) -> Tied:
        """Return the ties among the block's values."""


@dataclass(frozen=True)
class FlatMembers:
    """Members that are (k, n) already and are read whole, as in an experiment."""

    members: Array

    def read(self, block: Block) -> Array:
        return self.members

    def limited(self, block: Block) -> Limited:
        return ()

    def tied(self, block: Block) -> Tied:
        return ()


@dataclass(frozen=True)
class StateVariable:
    """What some values of the state are. One that is only derived from others has no values."""

    name: str
    units: str = ""
    standard_name: str = ""
    valid_range: tuple[float | None, float | None] = (None, None)  # beyond which readers mask it
    limits: PhysicalLimits | None = None  # on the sides that the option bounds leaves open
    may_be_positive: bool = False  # it comes from a file, and a sample of it was nowhere negative


@dataclass(frozen=True)
class Ensemble:
    """k members of n values. Plain arrays are the case in which little else is known."""

    members: Array | Members  # in memory, mapped from a file, or in the model's own files
    layout: Layout
    fill_value: float | None = None
    variables: tuple[StateVariable, ...] = ()
    labels: Ints | None = None  # (n,): each value's position in `variables`
    coords: Floats | Points | None = None  # (n, d), for localization
    stored_as: np.dtype[Any] | None = None  # the narrowest type in its files
    failed: tuple[int, ...] = ()  # the members that hold no values, as far as that is known
    drops_failed: bool = False
    found_failed: tuple[int, ...] = ()  # by the reader of its files. They join `failed` later.
    has_land: bool = False  # a sample of its files had positions at which no member has a value
    ties: tuple[Tie, ...] = ()
    areas: dict[str, Weights] = field(default_factory=dict)  # of the variables that have a budget

    @property
    def is_in_files(self) -> bool:
        return isinstance(self.members, Members)

    @property
    def precision(self) -> np.dtype[Any]:
        """The narrowest type that the analysis is rounded to."""
        return self.stored_as or self.layout.dtype

    @property
    def dropped(self) -> tuple[int, ...]:
        return self.failed if self.drops_failed else ()

    @property
    def count(self) -> int:
        """The number of members that are analysed."""
        return self.layout.members - len(self.dropped)

    def read(self, block: Block, members: slice = ALL) -> Array:
        """Return a block (members, m) of those that are analysed, as a `BlockReader` does."""
        if not self.dropped:
            return self._read(block, members)
        kept = np.delete(np.arange(self.layout.members), self.dropped)[members]
        return self._read(block, slice(kept[0], kept[-1] + 1))[kept - kept[0]]

    def _read(self, block: Block, members: slice) -> Array:
        layout = self.layout
        if isinstance(self.members, Members):
            return self.members.take(block.columns, members)
        if block.is_whole and members is ALL:
            return layout.flatten(self.members)
        chosen = np.moveaxis(self.members, layout.axis, 0)[members]
        is_plain = chosen.flags.c_contiguous and mapping_of(chosen)[0] is None
        if is_plain and isinstance(block.columns, slice):
            return np.array(chosen.reshape(len(chosen), -1)[:, block.columns], layout.read_as)
        positions = block.positions(layout.size)
        values = np.empty((len(chosen), len(positions)), layout.read_as)
        take_each([chosen[i, ...] for i in range(len(chosen))], positions, values)
        return values

    def spans(self, block: Block) -> Iterator[tuple[int, slice]]:
        """Yield the position and the columns of each variable of its files that a block has."""
        if self.is_in_files and self.labels is not None:
            labels = self.labels[block.columns]
            edges = np.searchsorted(labels, np.arange(len(self.variables), dtype=labels.dtype))
            edges = np.append(edges, len(labels))
            for position in np.flatnonzero(np.diff(edges)).tolist():
                yield position, slice(*edges[position : position + 2].tolist())

    def limited(self, block: Block) -> Limited:
        if not any(variable.limits for variable in self.variables):
            return ()
        spans = self.spans(block)
        return [(i, span, limits) for i, span in spans if (limits := self.variables[i].limits)]

    def positions(self, tie: Tie) -> list[int]:
        return list(map([variable.name for variable in self.variables].index, tie.names))

    def tied(self, block: Block) -> Tied:
        spans = dict(self.spans(block)) if self.ties else {}
        in_block = (tie for tie in self.ties if self.positions(tie)[0] in spans)
        return [(tie, {i: spans[i] for i in self.positions(tie)}) for tie in in_block]

    def is_missing(self, values: Array) -> Mask:
        return np.isnan(values) | is_fill(values, fills_with(self.fill_value))

    def refuse_infinity(self) -> None:
        """Read all members of an array. Those in files are refused as they are read."""
        if not isinstance(self.members, Members):
            refuse_infinity(self.members, "background")

    def _have_values(self, variable: int) -> Mask:
        """Return the members that have any of a variable. It reads only until all have shown one."""
        size, labels = self.layout.size, self.labels
        have = np.zeros(self.layout.members, np.bool_)
        start, width = 0 if labels is None else int(np.argmax(labels == variable)), _FIRST
        while start < size and not have.all():
            columns = np.arange(start, min(start + width, size))
            columns = columns if labels is None else columns[labels[columns] == variable]
            if len(columns):
                have |= ~self.is_missing(self._read(Block(columns, ALL), ALL)).all(axis=1)
            start, width = start + width, min(8 * width, _MOST)
        return have

    def empty_members(self) -> set[int]:
        """Return the members that lack all of a variable that another member has."""
        if self.is_in_files:
            return set(self.found_failed)
        by_variable = map(self._have_values, range(max(len(self.variables), 1)))
        present = [have for have in by_variable if have.any()]
        return set(np.flatnonzero(~np.all(present, axis=0)).tolist()) if present else set()

    def with_failed(self, failed: set[int], fewest: int) -> "Ensemble":
        """Add members whose run has failed. They are looked for only if they are to be dropped."""
        failed = failed | self.empty_members() if self.drops_failed else failed
        ensemble = replace(self, failed=tuple(sorted(failed)))
        if ensemble.count < fewest:
            raise InputError(
                f"{len(failed)} of {self.layout.members} members have failed, but an analysis needs "
                f"{fewest} that have not.",
                field="background",
                code="members_failed",
            )
        return ensemble

    def with_dropped(self, values: Floats, others: Floats | float) -> Floats:
        """From a row for each member that was analysed to one for each of all."""
        if not self.dropped:
            return values
        places = [member - before for before, member in enumerate(self.dropped)]
        return np.insert(values, places, others, axis=0)

    def completed(self, block: Block, analysis: Iterable[Array]) -> Iterable[Array]:
        """Return a block's analysis with the dropped members in their places, as they came."""
        if not self.dropped:
            return analysis
        analysed = iter(analysis)
        return (
            self._read(block, slice(i, i + 1))[0] if i in self.dropped else next(analysed)
            for i in range(self.layout.members)
        )


OF_INFLATION = ("inflation_factor", "inflation_std")
CYCLING_STATE = ("log_weights", *OF_INFLATION)  # the arrays of `CyclingState`


@dataclass(frozen=True)
class CyclingState:
    """What passes from one cycle to the next beside the members."""

    log_weights: Floats | None = None  # (k,); None where all are equal
    inflation_factor: Floats | None = None  # () or (n,)
    inflation_std: Floats | None = None  # () or (n,)
    localization: RadiusChoice | None = None  # where radii are `auto`
    error_scales: ErrorScales | None = None  # under `obs_error_scale`
    bias: LearntBias | None = None  # under `bias`


@dataclass(frozen=True)
class ObservationOperator:
    """H, in one of three forms."""

    linear: Operator | None = None
    function: Callable[[Floats], Floats] | None = None  # from states (q, n) to (q, p)
    applied: Floats | None = None  # (k, p): to each member, as obs_ensemble is


def positions_of(
    ensemble: Ensemble, observations: Observations, H: Operator | None = None
) -> Positions:
    """Return where and what each value and each observation is, as localization wants it."""
    state, global_rows = ensemble.coords, None
    if isinstance(state, np.ndarray) and np.isnan(state[:, 0]).any():
        rows = np.flatnonzero(np.isnan(state).all(axis=1))
        global_rows = rows if len(rows) else None
    is_labelled = ensemble.labels is not None and observations.has_variables
    variables = Variables(
        tuple(variable.name for variable in ensemble.variables),
        ensemble.labels,
        np.maximum(observations.variable, 0) if is_labelled else None,
        tuple(variable.units for variable in ensemble.variables if ensemble.is_in_files),
    )
    return Positions(
        ensemble.layout.shape,
        state,
        observations.coords,
        H.index if isinstance(H, Picks) else None,
        observations.hours,
        variables,
        observations.radius,
        global_rows,
    )


@dataclass(frozen=True)
class Problem:
    """k members of n values, and p observations. `options.seed` is set."""

    options: AnalysisOptions
    ensemble: Ensemble
    observations: Observations  # those that go into the three passes
    operator: ObservationOperator
    cycling_state: CyclingState
    static: Static | None = None
    truth: Floats | None = None  # (n,)
    centre: Floats | None = None  # (n,)
    perturbations: Floats | None = None  # (k, p)
    warnings: dict[str, str] = field(default_factory=dict)  # from reading, by code
    # Where some were rejected or merged beforehand: all that came, and which of them went on.
    received: Observations | None = None
    rows: Ints | None = None
    radii: RadiusChoice | None = None  # once those that are `auto` have been chosen
    timings: dict[str, float] = field(
        default_factory=dict
    )  # seconds, of what came before the passes

    @property
    def layout(self) -> Layout:
        return self.ensemble.layout

    @cached_property
    def network(self) -> Network:
        observations, H = self.observations, self.operator
        positions = positions_of(self.ensemble, observations, H.linear)
        return Network(H.linear, observations.error, positions, H.function, self.static)

    def with_failed_members(self) -> "Problem":
        """Note the members that have failed, and leave them out if the options ask for that."""
        applied, failed = self.operator.applied, set[int]()
        if applied is not None and not (is_empty := np.isnan(applied).all(axis=1)).all():
            failed = set(np.flatnonzero(is_empty).tolist())
        ensemble = self.ensemble.with_failed(failed, self.options.method.needs.members)
        if failed and ensemble.is_in_files and not ensemble.drops_failed:
            self.warnings.setdefault(
                "members_failed",
                f"Member {min(failed)} (counting from 0) has no value at any observation, so its run "
                "has failed. Run it again, or set failed_members to 'drop' to analyse the others.",
            )
        if not ensemble.dropped:
            return replace(self, ensemble=ensemble) if ensemble.failed else self

        def kept(values: Floats | None) -> Floats | None:
            return None if values is None else np.delete(values, ensemble.dropped, axis=0)

        log_weights = kept(self.cycling_state.log_weights)
        log_weights = None if log_weights is None else normalised(log_weights)
        return replace(
            self,
            ensemble=ensemble,
            operator=replace(self.operator, applied=kept(applied)),
            perturbations=kept(self.perturbations),
            cycling_state=replace(self.cycling_state, log_weights=log_weights),
        )
