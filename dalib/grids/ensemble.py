"""The members' files as one ensemble, whose variables are read where they lie."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.limits import PhysicalLimits
from dalib.analysis.problem import Ensemble, StateVariable
from dalib.analysis.ties import LayerThickness, Tie
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.layout import Layout, positions_of
from dalib.core.mapped import block_indices
from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import fills_with
from dalib.formats.raw import RawFile, attr, decoded, is_packed, valid_limits
from dalib.grids.conventions import PLAIN
from dalib.grids.failures import Nature
from dalib.grids.field import Field
from dalib.grids.interpolation.horizontal import Interpolation, interpolation_of
from dalib.grids.limits import LimitSources
from dalib.grids.members import FileMembers, MemberNames, VariableMembers
from dalib.grids.operators import observable
from dalib.grids.operators.sources import Sources
from dalib.grids.reading.cf import data_names, find_member_dim
from dalib.grids.reading.clocks import differing_times
from dalib.grids.reading.deriving import derive_all
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.discrete import is_declared_discrete, undeclared_discrete
from dalib.grids.reading.joining import Named, encodings, join, not_one_grid
from dalib.grids.reading.model_file import ModelFile
from dalib.grids.reading.restart import Recomputation
from dalib.grids.survey import Survey
from dalib.grids.understanding import ReadOptions, relabelled, understood
from dalib.grids.weights import budget_weights


def _dry(file: ModelFile, field: Field) -> Mask | None:
    if not (mask := file.masks.get(field.name)):
        return None
    dry, here = np.empty(field.size, np.bool_), field.here(mask)
    for (some,) in block_indices(dry.shape):
        dry[some] = ~(here.at(field.index_of(positions_of(some, field.size))) > 0)
    return dry


def _has_round_angles(field: Field) -> bool:
    """A grid in degrees often has, and one in radians hardly ever."""
    angles = (field.coordinates[role].values for role in field.coordinates.keys() & {"lon", "lat"})
    return not any((np.abs(a - a.round(3)) > 1e-6).any() for a in angles)


def _valid_range(variable: xr.Variable | None) -> tuple[float | None, float | None]:
    if variable is None:
        return None, None
    lower, upper = (None if limit is None else float(limit) for limit in valid_limits(variable))
    return lower, upper


class GriddedEnsemble:
    """`fields` are the analysed variables, and `derived` those that are observed and not stored."""

    def __init__(self, files: list[Named], reading: ReadOptions, notices: dict[str, str]) -> None:
        (name, first), self.fill_value = files[0], reading.fill_value
        self._files, self._reading, self._notices = files, reading, notices
        self._is_one_file = len(files) == 1 and bool(find_member_dim(first, reading.member_dim))
        if len(files) == 1 and not (self._is_one_file or reading.one_will_do):
            raise InputError(
                f"{quoted(name)} has no members: none of its dimensions, {quoted(first.sizes, 200)}, "
                "is known to hold them. Set member_dim, or send one file for each member.",
                field="member_dim",
            )
        self.joined = join(files, reading.member_dim, reading.variables)
        self.member_dim, self.members = self.joined.member_dim, sum(self.joined.counts)
        self.names = MemberNames([name for name, _ in files], self.joined.counts, self.member_dim)
        self.file, self.convention = understood(self.joined, reading)
        self.describer = Describer(self.file, notices)
        candidates = self.describer.candidates
        for key, (role, _) in candidates.roles.items() if len(files) > 1 else ():
            if role in ("lon", "lat") and not candidates.is_constant(key):
                raise not_one_grid(key, "the members")
        stored = self.joined.raw.variables
        self._data = [key for key in data_names(self.file.variables) if key in stored]

        derive_all(self.describer, self._data)
        self.fields: list[Field] = []
        self.idle: set[str] = set()  # those that only keep their place in the state
        for field in self._completed(self._chosen(reading, notices)):
            start = self.fields[-1].columns.stop if self.fields else 0
            self.fields.append(replace(field, start=start))
        if not self.fields:
            detail = f"No real-valued variable of {quoted(name)} is to be analysed along"
            raise InputError(f"{detail} {quoted(self.member_dim)}.", field="variables")
        self.file.masks |= dict.fromkeys(self.idle, self.file.term(0.0))
        doubt = notices.get("coordinates_assumed")
        if doubt and reading.trusts_degrees and not all(map(_has_round_angles, self.fields)):
            notices["coordinate_units"] = (
                f"{doubt} If they are radians, the radius reaches 57 times too far. Give their units "
                "with the option attributes."
            )
        wanted = set(map(str.lower, reading.mentioned))
        sources = Sources(self.fields, self.describer, wanted, reading.operators or {}, notices)
        self.derived = observable(sources)

    @property
    def analysed(self) -> list[str]:
        return [field.name for field in self.fields if field.name not in self.idle]

    @property
    def recomputations(self) -> list[Recomputation]:
        stored = self.joined.raw.variables
        return self.file.restart.recomputations(self.analysed, stored, self.file.variables)

    @property
    def carried(self) -> list[str]:
        """The real-valued variables that are returned as they came."""
        changed = {*self.analysed, *(each.name for each in self.recomputations)}
        return sorted(set(self._data) - changed)

    def with_companions(self, given: Iterable[str]) -> tuple[str, ...]:
        """Add the variables without which the model would lose the analysis of these."""
        names, variables = list(given), self.file.variables
        for name in names:  # which grows
            others = attr(variables[name], "restarts_from").split() if name in variables else []
            for tie in self.file.restart.ties:
                others += tie.names if name in tie.names else ()
            names += [o for o in dict.fromkeys(others) if o in self._data and o not in names]
        return tuple(names)

    def _completed(self, fields: list[Field]) -> list[Field]:
        names = [field.name for field in fields if field.name not in self.idle]
        added = list(self.with_companions(names)[len(names) :])
        if added and self._reading.variables is not None:
            self._notices["variables_added"] = (
                f"The model cannot restart from the analysis without {quoted(added, 200)}, so these "
                "were analysed too."
            )
        self.idle -= set(added)
        placed = {field.name for field in fields}
        return fields + [self.describer.field(name) for name in added if name not in placed]

    def _discrete(self, names: list[str], varying: set[str], mentioned: set[str]) -> set[str]:
        """Return the masks, categories and counters. A file's only variable is none by guess."""
        variables, dim = self.file.variables, self.member_dim
        declared = {name for name in names if is_declared_discrete(name, variables[name], dim)}
        if len(names) == 1:
            return declared
        return declared | undeclared_discrete(self.file, sorted(varying - declared), mentioned)

    def _chosen(self, reading: ReadOptions, notices: dict[str, str]) -> list[Field]:
        dim, stored = self.member_dim, self.joined.raw.variables
        with_members = (key for key, v in stored.items() if dim in v.dims or not self._is_one_file)
        possible = [key for key in with_members if key != dim and self.file.has(key)]
        if reading.variables is not None:
            for key in set(reading.variables) - set(possible):
                detail = unknown_name("variable with members", key, possible)
                raise InputError(f"variables: {detail}", field="variables")
            return [self.describer.field(key) for key in dict.fromkeys(reading.variables)]
        fields = [self.describer.field(key) for key in self._data if key in possible]
        varying = {f.name for f in fields if not self.describer.candidates.is_constant(f.name)}
        mentioned = {f.name for f in fields if any(map(f.answers_to, reading.mentioned))}
        left = self.file.restart.carried - mentioned
        names = [field.name for field in fields if field.name not in left]
        left |= self._discrete(names, varying - left - self.file.restart.state, mentioned)
        if reading.keeps_constants:  # they keep their place, and count as missing
            self.idle = left & {field.name for field in fields}
        else:
            fields, varying = [f for f in fields if f.name not in left], varying - left
        if varying and not (self._is_one_file or reading.keeps_constants):
            fields = [f for f in fields if f.name in varying or f.name in mentioned]
        located = {f.name for f in fields if f.horizontal or "horizontal" in f.problems}
        if not (reading.needs_positions and located):
            return fields
        # Some models keep counters and profiles beside their state. Elsewhere these may be parameters.
        named = set(reading.global_variables)
        if self.convention != PLAIN and (bare := sorted(varying - located - named)):
            notices["not_analysed"] = (
                f"{quoted(bare, 200)} have no position, and were returned as they came. "
                "List parameters in localization.global_variables."
            )
            varying &= named
        return [field for field in fields if field.name in located | varying | named]

    def _of_all(self, name: str) -> VariableMembers:
        """A variable that the files hold once is the same in each member."""
        stored = self.file.members(name)
        return replace(stored, members=stored.members * (self.members // len(stored.members)))

    @cached_property
    def file_members(self) -> FileMembers:
        stored = [replace(self._of_all(f.name), dry=_dry(self.file, f)) for f in self.fields]
        return FileMembers(self.names, stored)

    @cached_property
    def survey(self) -> Survey:
        natures = [Nature.of(f.name, f.standard_name, f.units) for f in self.fields]
        return Survey(self.file_members, natures, fills_with(self.fill_value))

    def check_members(self) -> None:
        """Add notices of members that have failed, are repeated, or are of another time."""
        reading, survey, notices = self._reading, self.survey, self._notices
        if survey.failed and reading.drops_failed:
            outcome = "Such a member is left out of the analysis, and returned as it came."
            notices["members_dropped"] = f"{survey.failure()} {outcome}"
        elif survey.failed:
            advice = "Run it again, or set failed_members to 'drop' to analyse the others."
            notices["members_failed"] = f"{survey.failure()} {advice}"
        if reading.may_be_alike != "all":
            carried = (self._of_all(name) for name in self.carried)
            if repetition := survey.repetition(carried, reading.may_be_alike == "none"):
                notices["members_repeated"] = repetition
        times = sorted({key for field in self.fields for key in self.describer.time_of(field.name)})
        if difference := differing_times(self.file, times, [r for _, r in self._files], self.names):
            notices["member_times_differ"] = difference
        if survey.fills:
            held = ", ".join(f"{value:g} in {quoted(name)}" for name, value in survey.fills.items())
            notices["undeclared_fill_value"] = (
                f"The files do not declare these fill values, which were taken as missing: {held}."
            )

    def limits(self, name: str) -> PhysicalLimits | None:
        """Return those that an analysed variable has by default."""
        reading, variable = self._reading, self.file.variables[name]
        if not reading.has_limits:
            return None
        bounds = reading.bounds.get(name) if isinstance(reading.bounds, dict) else reading.bounds
        stored = [variable]
        if len(several := encodings(self._files, name)) > 1:  # joining has then decoded it
            stored = [
                relabelled(copy, (reading.attributes or {}).get(name, {})) for copy in several
            ]
        extent = self.survey.extents[name]
        of_model = self.file.restart.limits.get(name, (None, None))
        sources = LimitSources(name, variable, stored, extent, reading.keeps_packing, of_model)
        return sources.limits(bounds, self._notices)

    def _ties(self, eps: float) -> tuple[Tie, ...]:
        fields, ties = {f.name: f for f in self.fields if f.name not in self.idle}, []
        for tie in self.file.restart.ties:
            first = fields.get(tie.names[0])
            if first is None or tie.dim not in first.dims or not self.limits(first.name):
                continue
            names = tuple(n for n in tie.names if n in fields and fields[n].dims == first.dims)
            axis, shape = first.dims.index(tie.dim), first.shape
            extents = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
            if isinstance(tie, LayerThickness):
                tie = replace(tie, depth=self._reading.column_depth)
            ties.append(replace(tie, names=names, shape=extents, eps=eps))
        return tuple(ties)

    def stored_dims(self, name: str) -> tuple[str, ...]:
        """Return one member's dimensions as the files name them, whatever a convention does."""
        dims = self.joined.raw.variables[name].dims
        return tuple(str(dim) for dim in dims if dim != self.member_dim)

    def _state_variable(self, field: Field) -> StateVariable:
        stored = self.joined.raw.variables[field.name]
        return StateVariable(
            field.name,
            field.units,
            field.standard_name,
            # A packed variable is written with another type and other limits than it has.
            _valid_range(None if is_packed(stored) else stored),
            self.limits(field.name),
            may_be_positive=not self.survey.extents[field.name].has_negatives,
        )

    def as_ensemble(self, fewest: int) -> Ensemble:
        """Return it with the meaning of its variables, the derived ones last."""
        derived = (StateVariable(f.name, f.units, f.standard_name) for f in self.derived)
        variables = (*map(self._state_variable, self.fields), *derived)
        labels = np.arange(len(self.fields), dtype=np.min_scalar_type(-len(variables)))
        labels = np.repeat(labels, [field.size for field in self.fields])
        stored = (self.joined.raw.variables[field.name] for field in self.fields)
        narrowest = min((v.dtype.itemsize for v in stored if not is_packed(v)), default=8)
        return Ensemble(
            self.file_members,
            Layout.of(self.file_members, 0, fewest),
            self.fill_value,
            variables,
            labels,
            stored_as=np.dtype(f"f{narrowest}"),
            found_failed=tuple(sorted({*self.survey.failed, *self._reading.dropped})),
            has_land=self.survey.has_land,
            ties=self._ties(float(np.finfo(f"f{narrowest}").eps)),
            areas=budget_weights(self.file, [f for f in self.fields if f.name not in self.idle]),
        )

    def one_state(self, role: str, name: str, raw: RawFile) -> Floats:
        """A single state on the same grid, flat. Variables that it lacks are NaN."""
        state, stored = np.full(self.fields[-1].columns.stop, np.nan), self.joined.raw.variables
        shared = [field for field in self.fields if field.name in raw.variables]
        if not shared:
            raise InputError(f"{quoted(name)} has none of the background's variables.", field=role)
        for field in shared:
            variable, dims = raw.variables[field.name], self.stored_dims(field.name)
            single = [d for d, size in variable.sizes.items() if d not in dims and size == 1]
            variable = variable.squeeze(single)
            sizes = dict(zip(dims, field.shape, strict=True))
            axes = [d for d in dims if d in raw.variables and d in stored and sizes[d] > 1]
            numeric = (d for d in axes if raw.variables[d].dtype.kind in "fiu")
            pairs = ((decoded(raw.variables[d], d), decoded(stored[d], d)) for d in numeric)
            if dict(variable.sizes) != sizes or not all(np.allclose(*pair) for pair in pairs):
                detail = f"{quoted(field.name)} in {quoted(name)} is not on the background's grid."
                raise InputError(detail, field=role)
            state[field.columns] = decoded(variable.transpose(*dims), field.name).reshape(-1)
        return state


def understanding(ensemble: GriddedEnsemble, interpolation: Interpolation) -> dict[str, Any]:
    """Say how the coordinates of each variable were understood, for the user."""
    variables = {}
    for field in (*ensemble.fields, *ensemble.derived):
        problems = {key: f"not understood: {text}" for key, text in field.problems.items()}
        method = {"interpolation": interpolation_of(field, interpolation)}
        variables[field.name] = field.notes | problems | method
    sources: dict[str, list[str]] = {}
    for each in ensemble.recomputations:
        sources.setdefault(each.name, []).extend(name for name in each.sources if name != each.name)
    return {
        "convention": ensemble.convention,
        "members": ensemble.members,
        "variables": variables,
        "recomputed": sources,
        "carried": ensemble.carried,
        "selected": ensemble.file.selected,
        "derivable": {name: how.source for name, how in ensemble.file.derived.items()},
        "remarks": ensemble.file.remarks,
    }
