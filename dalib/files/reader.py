"""A request with files: its members as an `Ensemble`, its tables as `Observations`, and their H."""

from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from dalib.analysis.arrays import ARRAYS, ArrayReader, with_missing
from dalib.analysis.problem import Ensemble, ObservationOperator, Problem, positions_of
from dalib.analysis.tuning.choice import as_chosen
from dalib.core.arrays import separate
from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.limits import Limits
from dalib.core.machine import of_files
from dalib.core.types import Array
from dalib.files.background import (
    for_analysis,
    for_related,
    layout_of,
    plain_field,
    read_members,
    with_static,
)
from dalib.files.contents import read_contents
from dalib.files.coordinates import Coordinates, default_localization, view_of
from dalib.files.equivalents import ModelEquivalents
from dalib.files.errors import errors_of, in_field_units
from dalib.files.history import ObservationHashes, assimilated_in, hashes_in, repeated_member
from dalib.files.inputs import Inputs, given_twice
from dalib.files.labelled import ON_GRID, STATES
from dalib.files.observations import ObservationFiles, columns_of, context_of
from dalib.files.options import RequestOptions, refuse_unused
from dalib.files.predictors import read_predictors
from dalib.files.results import Metadata
from dalib.files.verdict import Verdict
from dalib.filters.baselines import FreeRun
from dalib.formats.tables.table import Categorical, Table, as_labels, joined
from dalib.grids.ensemble import GriddedEnsemble, understanding
from dalib.grids.field import Field, variables_of
from dalib.grids.interpolation.horizontal import Locator
from dalib.grids.matching.clock import WINDOW, Clock
from dalib.grids.matching.columns import Columns, channels_of
from dalib.grids.matching.locations import StatedLevels, locate_arrays
from dalib.grids.matching.tables import Matcher
from dalib.grids.matching.variables import Batch
from dalib.grids.operators import read_cells
from dalib.grids.operators.base import Cells
from dalib.localization.locating import locate
from dalib.observations.checks import screen
from dalib.observations.checks.base import GROSS, Evidence, Stage
from dalib.observations.operators import OPERATORS, Operator
from dalib.observations.table import UNKNOWN, Observations, ObsStatus, concatenate

_COLUMNS = ("observations", "obs_coords", "obs_time", "obs_variable", "evaluate_only")
_NOT_LOCALIZED = (
    "The analysis is global, and with few members it may be worse than the background. Set "
    "localization to null if that is meant. No radius could be chosen:"
)
_SAID_BY_FILES = ("member_axis", "variable_names", "state_variable", "background")


class FileReader(ArrayReader):
    """The files are read when it is made. What they do not give comes from the request's arrays."""

    options: RequestOptions
    equivalents: ModelEquivalents
    _clock: Clock
    is_network: ClassVar[bool] = False  # of one state, with tables that need no values

    def __init__(self, inputs: Inputs, limits: Limits) -> None:
        self.contents = contents = read_contents(inputs, limits)
        arrays, options = separate(contents.arrays | contents.spec, ARRAYS, RequestOptions)
        has_grid = "background" in contents.files
        options = options.with_inflation() if has_grid and options.series else options
        super().__init__(arrays, options, has_grid)
        is_named = options.model_fields_set & {"method", "localization"} or "state_coords" in arrays
        self._localizes_by_default = has_grid and not is_named
        gridded = contents.files.pop("observations", [])
        context = context_of(self.options, limits, self.notices)
        self._tables = ObservationFiles(
            inputs.sources, gridded, context, self.options.fill_value, self.is_network
        )
        self._default_error = next((name for name in ("obs_std", "R") if name in self.arrays), None)
        self._is_located = bool(self._tables) or "obs_coords" in self.arrays
        # Plain arrays that came in files are computed as those in memory are.
        self._is_labelled = bool(self._tables) or "background" in contents.files
        self._makes_H = self._is_labelled and self._is_located and OPERATORS.isdisjoint(self.arrays)
        self._cells: dict[int, Cells] = {}  # for the operators, by field
        self._details: list[Array] = []  # the further columns that were read
        self.needs_errors = True
        self.tables: list[Table] = []
        self._batches: list[Batch] = []
        self.gridded: GriddedEnsemble | None = None
        self.fields: list[Field] = []  # those of the state, and then the derived ones
        self._hashes: ObservationHashes | None = None  # where the members are to gain a history
        self._in_words: dict[str, str] | None = None  # the coordinates of localization
        self._locator = Locator(self.options.interpolation, self.notices, self.options.localization)
        self._refuse_unused()
        if self._is_labelled and "outlier_threshold" not in self.options.qc.model_fields_set:
            qc = self.options.qc.model_copy(update={"outlier_threshold": GROSS})
            self.options = self.options.model_copy(update={"qc": qc})

    def _refuse_unused(self) -> None:
        roles = self.contents.files.keys()
        refuse_unused(self.options, "background" in roles, bool(self._tables))
        for role in () if "background" in roles else roles & {*ON_GRID, "grid"}:
            detail = f"A gridded {role} needs a background in NetCDF, GRIB or Zarr."
            raise UnsupportedError(detail, field=role)
        for name in _SAID_BY_FILES if "background" in roles else ():
            if name in self.contents.spec or name in self.arrays:
                detail = f"{name} has no use beside a NetCDF background, which says that itself."
                raise UnsupportedError(detail, field=name)
        for name in self.arrays.keys() & _COLUMNS if self._tables else ():
            detail = f"{name} cannot be given beside a table of observations: make it a column."
            raise UnsupportedError(detail, field=name)
        if self.options.obs_std_units and "obs_std" not in self.arrays:
            raise UnsupportedError("obs_std_units needs obs_std.", field="obs_std_units")
        is_chosen = self.options.interpolation != "linear"
        if (is_chosen or self.options.operators) and not self._makes_H:
            name = "interpolation" if is_chosen else "operators"
            detail = f"{name} applies only where H is made from the observations' positions."
            raise UnsupportedError(detail, field=name)

    def refuse_warned(self) -> None:
        if self._is_labelled:
            self.options.refuse(self.notices)

    def ensemble(self) -> Ensemble:
        if "background" not in self.contents.files:
            ensemble = super().ensemble()
            self.fields = [plain_field(ensemble, self.options.localization)]
            return ensemble
        files = self.contents.members(self.options.member_of, self.notices)
        options, beside = for_analysis(self.contents, self.options, self._tables), dict[str, Any]()
        options = replace(options, one_will_do=True) if self.is_network else options
        if static := self.contents.named("static_ensemble"):
            self.gridded, members = with_static(files, static, options, self.notices)
            beside["static_ensemble"] = members.file_members
        else:
            self.gridded = read_members(files, options, self.notices)
        self.fields = self.gridded.fields + self.gridded.derived
        self.options = for_related(self.options, self.gridded)
        for role in STATES:
            for name, raw in self.contents.named(role):
                beside[role] = self.gridded.one_state(role, name, raw)
        for role in beside.keys() & self.arrays:
            raise given_twice(role)
        self.arrays |= beside
        fewest = 1 if self.is_network else self.options.method.needs.members
        return self._completed(self.gridded.as_ensemble(fewest))

    def _read_clock(self) -> Clock:
        options, local = self.options, self.options.localization
        windows = {
            "time_window": options.time_window,
            "localization.time_radius": local and local.time_radius,
        }
        window = next((name for name, given in windows.items() if given), None)
        needed_by = window or ("qc" if any(rule.hours for rule in options.qc.spacings) else None)
        # Whoever sends obs_ensemble has applied H at the observations' own times.
        is_settled = window or options.is_off("time_window") or "obs_ensemble" in self.arrays
        checks = bool(self._tables) and not is_settled
        clock = Clock.of(self.fields, options.analysis_time, needed_by, checks)
        if window and clock.origin is None and self._tables:
            detail = f"The background has no time, so {window} needs analysis_time."
            raise InputError(detail, field="analysis_time")
        clock.check_background(self.notices)
        is_used = self._tables or window or options.series or clock.span
        if options.analysis_time is not None and not is_used:
            need = "a series, a table, time_window or localization.time_radius"
            raise UnsupportedError(f"analysis_time needs {need}.", field="analysis_time")
        return clock

    def _from_tables(self) -> Observations:
        options, clock = self.options, self._clock
        has_error = self._default_error is not None or not self.needs_errors
        self.tables = tables = self._tables.tables(self.fields, has_error)
        matcher = Matcher(
            self.fields,
            1 if self.gridded is None else self.gridded.members,
            clock,
            self._locator if self._makes_H else None,
            has_error,
            options.obs_error.name == "lognormal",
            len(tables) == 1,
            self.notices,
        )
        observations = concatenate(list(map(matcher.observations, tables)))
        self._batches = matcher.batches
        observations.columns = columns_of(tables)
        observations.names = tuple(field.name or "state" for field in self.fields)
        observations.units = tuple(field.units for field in self.fields)
        observations.value = with_missing(observations.value, "observations", options)
        self._read_columns(Columns(tables, observations, self.notices, self._batches))
        observations.error = errors_of(
            observations, self._batches, self.arrays, options, self.notices
        )
        observations.radius = self._radius(len(observations))
        if clock.needed_by:
            observations.hours = observations.location["time"] - (clock.origin or 0)
        clock.check_undated_background(observations, self.notices)
        return observations

    def _read_columns(self, columns: Columns) -> None:
        """Read what the operators and the bias need beside the usual columns."""
        observations = columns.observations
        if columns.having("channel").any():
            channels = [*map(channels_of, columns.tables), Categorical.same("", 0)]
            observations.channel = as_labels(joined(channels)).codes
        elif self.options.table.channels is not None:
            detail = "table.channels is set, but no table has a column 'channel'."
            raise InputError(detail, field="table.channels")
        self._cells = read_cells(self.fields, columns) if self._makes_H else {}
        read_predictors(columns, self.fields, self.options)
        self._details = [observations.channel, *columns.read]

    def observations(self, ensemble: Ensemble) -> Observations:
        options, self._clock = self.options, self._read_clock()
        if self._tables:
            return self._from_tables()
        observations = super().observations(ensemble)
        if observations.hours is not None:
            observations.location["time"] = observations.hours + (self._clock.origin or 0)
        if observations.coords is not None and self.gridded is not None:
            stated = StatedLevels(options.vertical_coordinate, options.vertical_units or "")
            locate_arrays(observations, self.fields, stated, self.notices)
        if options.obs_std_units:
            observations.error = in_field_units(observations, self.fields, options)
        return observations

    def check(self, observations: Observations) -> None:
        options, times = self.options, observations.location["time"]
        evidence = Evidence(options.qc, options.time_window, observations.hours)
        if self._clock.has_window and not np.isnan(times).all():
            hours = np.nan_to_num(times - (self._clock.origin or 0))  # 0 in a table with no times
            evidence.time_window, evidence.hours = WINDOW, hours
            self.options = options.model_copy(update={"time_window": WINDOW})
        finds_repeats = not (self.is_network or "duplicates" in options.table.skip_checks)
        if self._tables and self._makes_H and finds_repeats:
            evidence.rounding = np.array([batch.rounding for batch in self._batches])
            evidence.details = self._details
        screen(Stage.TABLE, observations, evidence)
        if count := np.count_nonzero(observations.status == ObsStatus.THINNED):
            self.notices["duplicate_observations"] = (
                f"{count:,} observations repeat another's variable, place, time and value. Each report "
                "is used once, and its repeats have status 7."
            )

    def judge(self, outcomes: Observations) -> None:
        if self._is_labelled:
            is_lognormal = self.options.obs_error.name == "lognormal"
            verdict = Verdict(outcomes, self._batches, self._clock, is_lognormal)
            self.notices |= verdict.warnings() | self.notices

    def operator(self, ensemble: Ensemble, observations: Observations) -> ObservationOperator:
        self.equivalents = ModelEquivalents(
            observations,
            self.fields,
            1 if self.gridded is None else self.gridded.members,
            self._locator,
            self.options,
            self.notices,
            self._makes_H,
            self._cells,
        )
        if self.gridded is not None and not isinstance(self.options.method, FreeRun):
            # Before H adds to their locations.
            named = replace(observations, variable=variables_of(observations, self.fields))
            self._hashes = ObservationHashes(named, self.arrays, list(map(len, self.tables)))
        if not self._makes_H:
            return super().operator(ensemble, observations)
        if not self._tables and (observations.variable == UNKNOWN).any():
            need = "obs_variable must say which one each observation is of"
            raise InputError(f"With {len(self.fields)} variables, {need}.", field="obs_variable")
        return self.equivalents.operator(ensemble)

    def _localized(self, ensemble: Ensemble, coordinates: Coordinates) -> Ensemble:
        """Return the ensemble with the coordinates that go with those that the table then has."""
        observations, local = coordinates.observations, self.options.localization
        if local is None or local.radius is None:
            observations.coords = None
            return ensemble
        if self.gridded is not None and (ensemble.coords is not None or coordinates.are_indices):
            if self._tables:
                detail = "With a table, the geometry follows from the background's own coordinates."
                raise UnsupportedError(detail, field="localization.geometry")
            local = coordinates.localization if ensemble.coords is None else local
        else:
            points, local, self._in_words = coordinates.for_localization(ensemble.layout.members)
            ensemble = replace(ensemble, coords=points or ensemble.coords)
            assert observations.coords is not None
            is_by_index = "obs_index" in self.arrays and np.isnan(observations.coords[:, 0]).all()
            if is_by_index or not self._is_located:
                observations.coords = None
            else:
                observations.coords[~self.equivalents.inside()] = 0.0
        self.options = self.options.model_copy(update={"localization": local})
        return ensemble

    def _localized_by_default(
        self, ensemble: Ensemble, coordinates: Coordinates, H: Operator | None
    ) -> Ensemble:
        """Leave the radius to `auto`, unless a position that it needs is not known."""
        options, observations, notices = self.options, coordinates.observations, dict[str, str]()
        if (local := default_localization(self.fields, ensemble.layout.members, notices)) is None:
            return self._localized(ensemble, coordinates)
        self.options = options.model_copy(update={"localization": local})
        try:
            located = self._localized(ensemble, replace(coordinates, options=self.options))
            positions = positions_of(located, observations, H)
            found = as_chosen(self.options, positions, None).localization
            assert found is not None
            locate(found, positions, len(observations), slice(0))
        except InputError as error:
            self.options, self._in_words = options, None
            self.notices["not_localized"] = f"{_NOT_LOCALIZED} {error.detail}"
            return self._localized(ensemble, coordinates)
        self.notices.pop("not_localized", None)
        self.notices |= notices
        return located

    def problem(
        self, ensemble: Ensemble, observations: Observations, operator: ObservationOperator
    ) -> Problem:
        if self._is_labelled:
            coordinates = Coordinates(
                self.options,
                self.fields,
                observations,
                lambda: self.equivalents.parts,
                self.notices,
            )
            if self._localizes_by_default:
                ensemble = self._localized_by_default(ensemble, coordinates, operator.linear)
            else:
                ensemble = self._localized(ensemble, coordinates)
            if self.options.qc.spacings and self._is_located:
                coordinates.for_thinning()
        self._observations = observations
        parts = self.equivalents.parts if self._makes_H else []
        self._view = view_of(self.fields, observations, parts)
        if observations.correction.any():  # the view keeps the values as they were observed
            observations.value = observations.value - observations.correction
        level = observations.location["level"]
        if self._is_located and level.strides != (0,):
            # A station's altitude is no level of a variable at the surface.
            has_levels = np.array([bool(field.level_axes) for field in self.fields])
            level = np.where(has_levels[observations.variable], level, np.nan)
            observations.location["level"] = level
        return super().problem(ensemble, observations, operator)

    def describe(self, sums: dict[str, str], metadata: Metadata) -> None:
        """Say what the files were, and note members that are the analysis of these observations.

        `sums` are the files' checksums. The problem must have been made.
        """
        del self.equivalents, self._locator  # whose stencils and cells are as large as a block
        metadata.view, metadata.columns = self._view, self._observations.columns
        metadata.contents, document = self.contents, metadata.document
        document["provenance"]["checksums"] = sums
        if (ensemble := self.gridded) is None:
            return
        coordinates = understanding(ensemble, self.options.interpolation)
        document["provenance"]["coordinates"] = coordinates | {"localization": self._in_words}
        files = self.contents.files["background"]
        sources, members = zip(*files, strict=True)
        document["layout"] = layout_of(ensemble, self.contents)
        held = of_files(
            lambda file: hashes_in(file[0].assimilated) or assimilated_in(file[1]), files
        )
        before, hashes = list(dict.fromkeys(chain.from_iterable(held))), self._hashes
        document["assimilated"] = {"before": before, "now": hashes.sample if hashes else []}
        if hashes and (first := repeated_member(hashes, members, held, sums)) is not None:
            self.notices["already_assimilated"] = (
                f"{quoted(sources[first].name)} is already the analysis of these observations, or of "
                "some of them, so they count twice. Check that the model has run."
            )
