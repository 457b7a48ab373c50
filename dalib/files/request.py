"""A request's arrays and files as one request of arrays."""

from functools import cached_property
from typing import Any

import numpy as np

from dalib.analysis.combination import needs_linear_H
from dalib.analysis.inputs.problem import Origin
from dalib.core.arrays import as_floats
from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.layout import Layout
from dalib.core.result import View
from dalib.files.contents import read_contents
from dalib.files.given import Given, given_twice
from dalib.files.history import ObservationHashes
from dalib.files.labelled import ON_GRID, STATES
from dalib.files.labels import labels_of, spots_of
from dalib.files.observations import ObservationFiles
from dalib.files.options import RequestOptions, refuse_unused, without_file_options
from dalib.files.positions import Positions
from dalib.files.reading import for_analysis, named
from dalib.files.static import with_static
from dalib.files.view import view_of
from dalib.filters.baselines import FreeRun
from dalib.formats.limits import Limits
from dalib.formats.tables.table import Table
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.field import Field
from dalib.grids.matching.arrays import from_arrays
from dalib.grids.matching.clock import Clock
from dalib.grids.matching.duplicates import warn_of_duplicates
from dalib.grids.matching.places import place_by_index
from dalib.grids.matching.tables import Matcher
from dalib.grids.placing.heights import Stated
from dalib.grids.placing.operator import Placement
from dalib.grids.plain import plain_fields
from dalib.grids.stations import SET_ASIDE, Stations, concatenate
from dalib.observations.operators import OPERATORS, Matrix
from dalib.observations.screening import ObsStatus

_COLUMNS = ("observations", "obs_coords", "obs_time", "obs_variable", "evaluate_only")
_SAID_BY_NETCDF = ("member_axis", "variable_names", "state_variable", "background")


class FileRequest:
    """Reads the files when it is made. `as_arrays` then matches observations to the grid."""

    def __init__(self, given: Given, limits: Limits) -> None:
        self.sources, self.contents = given.sources, read_contents(given, limits)
        self.arrays, self._files = self.contents.arrays, self.contents.files
        self.options = RequestOptions.parse(self.contents.spec)
        self.notices: dict[str, str] = {}
        self.localized: dict[str, str] = {}  # in which coordinates
        self.hashes: ObservationHashes | None = None  # where members are to gain a history
        self._observations = ObservationFiles(
            self.sources, self.contents, self.options, limits, self.notices
        )
        self._default_error = next((name for name in ("obs_std", "R") if name in self.arrays), None)

    @cached_property
    def _ensembles(self) -> tuple[GriddedEnsemble | None, GriddedEnsemble | None]:
        """The background and the static one."""
        if not (files := named(self.contents, "background")):
            return None, None
        reading = for_analysis(self.contents, self.options, self._observations)
        if static := named(self.contents, "static_ensemble"):
            return with_static(files, static, reading, self.notices)
        return GriddedEnsemble(files, reading, self.notices), None

    @property
    def ensemble(self) -> GriddedEnsemble | None:
        return self._ensembles[0]

    @cached_property
    def tables(self) -> list[Table]:
        if not self._observations:
            return []
        return self._observations.tables(self.fields, self._default_error is not None)

    @cached_property
    def fields(self) -> list[Field]:
        """Those of the state, and then the derived ones."""
        if self.ensemble is not None:
            return self.ensemble.fields + self.ensemble.derived
        if "background" not in self.arrays:
            raise InputError("background is required.", field="background")
        layout = Layout.of(
            self.arrays["background"], self.options.member_axis, self.options.method.fewest_members
        )
        return plain_fields(self.arrays, layout, self.options.localization)

    @cached_property
    def _clock(self) -> Clock:
        options, local = self.options, self.options.localization
        counting = {
            "time_window": options.time_window,
            "localization.time_radius": local and local.time_radius,
        }
        counts_from_origin = next((name for name, given in counting.items() if given), None)
        needed_by = counts_from_origin or (
            "qc" if any(rule.hours for rule in options.qc.rules) else None
        )
        warns = not counts_from_origin and "member_times_differ" not in self.notices
        clock = Clock.of(self.fields, options.analysis_time, needed_by, warns)
        if counts_from_origin and clock.origin is None and self.tables:
            detail = f"The background has no time, so {counts_from_origin} needs analysis_time."
            raise InputError(detail, field="analysis_time")
        if options.analysis_time is not None and not (
            self.tables or counts_from_origin or clock.has_axis or options.series
        ):
            detail = (
                "analysis_time needs a series, a table, time_window or localization.time_radius."
            )
            raise UnsupportedError(detail, field="analysis_time")
        if options.series is not None:
            clock.check_background(self.fields, self.notices)
        return clock

    @cached_property
    def stations(self) -> Stations:
        clock = self._clock
        if not self.tables:
            if "observations" not in self.arrays:
                raise InputError("observations is required.", field="observations")
            stated = Stated(self.options.vertical_coordinate, self.options.vertical_units or "")
            return from_arrays(self.arrays, self.fields, clock.origin or 0.0, stated, self.notices)
        for name in _COLUMNS:
            if name in self.arrays:
                detail = f"{name} cannot be given beside a table of observations: make it a column."
                raise UnsupportedError(detail, field=name)
        matcher = Matcher(
            self.fields, clock, self._needs_operator, self._default_error, self.notices
        )
        stations = concatenate([matcher.stations(table) for table in self.tables])
        if self._needs_operator:
            warn_of_duplicates(stations, self._thinned, self.notices)
        return stations

    @property
    def _thinned(self) -> list[int]:
        rule = self.options.qc.thinning
        if isinstance(rule, dict):
            return [i for i, field in enumerate(self.fields) if field.name in rule]
        return [] if rule is None else list(range(len(self.fields)))

    @property
    def _is_placed(self) -> bool:
        return bool(self.tables) or "obs_coords" in self.arrays

    @property
    def _needs_operator(self) -> bool:
        return self._is_placed and not self.arrays.keys() & OPERATORS

    def as_arrays(self) -> tuple[dict[str, Any], Origin]:
        self._refuse_unused()
        request = without_file_options(self.contents.spec) | self.arrays
        if self.ensemble is None and not self.tables:
            return request, Origin()
        request |= self._values()
        if self.ensemble is not None:
            request |= self._state(self.ensemble)
            self.hashes = self._hashes()  # before placing adds to their coordinates
        if self._needs_operator:
            request |= self._operator(request["background"])
        if self._is_placed and "state_variable" in request:
            request["obs_variable"] = np.maximum(self.stations.field, 0)
        request |= self._positions()
        return request, self._origin(request)

    def _hashes(self) -> ObservationHashes | None:
        if isinstance(self.options.method, FreeRun):
            return None
        names, lengths = [field.name for field in self.fields], list(map(len, self.tables))
        return ObservationHashes(self.stations, names, self.arrays, lengths)

    def _positions(self) -> dict[str, Any]:
        if self.options.localization is None or self.options.localization.radius is None:
            return {"obs_coords": None}
        positions = Positions(self.options, self.fields, self.stations, self.notices)
        if self.ensemble is not None and positions.are_the_callers(self.arrays, bool(self.tables)):
            return {} if "state_coords" in self.arrays else {"localization": positions.localization}
        found, self.localized = positions.find(lambda: self._placement.groups, self._members)
        obs = found.pop("obs_coords")
        placed_by_index = "obs_index" in self.arrays and np.isnan(obs[:, 0]).all()
        if self._is_placed and not placed_by_index:
            obs[~(self._placement.inside if self._needs_operator else self.stations.is_open)] = 0.0
            found["obs_coords"] = obs
        return found

    @property
    def _members(self) -> int:
        return 1 if self.ensemble is None else self.ensemble.members

    def _refuse_unused(self) -> None:
        is_gridded = "background" in self._files
        refuse_unused(self.options, is_gridded, bool(self._observations))
        for role in self._files.keys() & {*ON_GRID, "grid"} if not is_gridded else ():
            detail = f"A gridded {role} needs a background in NetCDF, GRIB or Zarr."
            raise UnsupportedError(detail, field=role)
        if self.options.interpolation != "linear" and not self._needs_operator:
            detail = "interpolation applies only where H is made from the observations' positions."
            raise UnsupportedError(detail, field="interpolation")

    def _state(self, ensemble: GriddedEnsemble) -> dict[str, Any]:
        for name in _SAID_BY_NETCDF:
            if name in self.contents.spec or name in self.arrays:
                detail = f"{name} has no use beside a NetCDF background, which says that itself."
                raise UnsupportedError(detail, field=name)
        labels = np.arange(len(ensemble.fields), dtype=np.min_scalar_type(-len(self.fields)))
        state = {
            "background": ensemble.background,
            "variable_names": [field.name for field in self.fields],
            "state_variable": np.repeat(labels, [field.size for field in ensemble.fields]),
        }
        if (static := self._ensembles[1]) is not None:
            if "static_ensemble" in self.arrays:
                raise given_twice("static_ensemble")
            state["static_ensemble"] = static.background
        for role in STATES:
            for source, raw in self._files.get(role, []):
                if role in state:
                    raise given_twice(role)
                state[role] = ensemble.one_state(role, source.name, raw)
        return state

    def _values(self) -> dict[str, Any]:
        stations = self.stations
        arrays: dict[str, Any] = {
            "observations": stations.value,
            "evaluate_only": stations.evaluate_only,
        }
        if not self.tables:
            return {"observations": stations.value}
        if self._clock.needed_by:
            arrays["obs_time"] = stations.place["time"] - (self._clock.origin or 0)
        has_error, name = stations.variance > 0, self._default_error
        if name is not None and not has_error.any():
            return arrays
        usual: Any = 1.0  # where it is not used
        if name is not None:
            usual = as_floats(self.arrays[name], name)
            if (
                usual.size > 1
                or not (stations.is_open & ~has_error).any()
                or self.arrays.keys() >= {"R", "obs_std"}
            ):
                detail = f"The table gives the observations' errors, and so does {name}. Give one."
                raise InputError(detail, field=name)
            usual = usual.item() * abs(usual.item()) if name == "obs_std" else usual.item()
        return arrays | {"obs_std": None, "R": np.where(has_error, stations.variance, usual)}

    @cached_property
    def _placement(self) -> Placement:
        place_by_index(self.stations, self.fields)
        adaptive = self.options.inflation.adaptive  # a field passes exactly through a linear H
        wants_linear = needs_linear_H(self.options) or (adaptive and adaptive.kind == "field")
        return Placement(
            self.fields,
            self.stations,
            self._members,
            self.options.interpolation,
            not (wants_linear and self._needs_operator),
            self.notices,
        )

    def _operator(self, background: Any) -> dict[str, Any]:
        if not self.tables and (self.stations.field == SET_ASIDE).any():
            raise InputError(
                f"With {len(self.fields)} variables, obs_variable must say which one each "
                "observation is of.",
                field="obs_variable",
            )
        if self._placement.is_linear:
            return {"H": self._placement.matrix()}
        if cause := needs_linear_H(self.options):
            derived = next(
                group.field.name for group in self._placement.groups if group.field.parts
            )
            detail = f"{quoted(derived)} is derived from the state, but {cause} needs a linear H."
            raise UnsupportedError(detail, field="observations")
        return {"obs_ensemble": self._placement.observed(background)}

    def _origin(self, request: dict[str, Any]) -> Origin:
        stations, is_made = self.stations, self._needs_operator
        status = stations.status.copy()
        if is_made and "H" not in request:
            status[stations.is_open & ~self._placement.inside] = ObsStatus.OUTSIDE_DOMAIN
        spots = None
        if self.options.qc.rules and self._is_placed:
            spots = spots_of(
                self.options, self.fields, stations, lambda: self._placement.groups, self.notices
            )
        return Origin(
            () if self.ensemble is None else tuple(field.units for field in self.fields),
            None if self.ensemble is None else self.ensemble.precision(),
            status,
            spots,
            labels_of(self.fields, stations) if self._is_placed else None,
            Matrix(request["H"]) if is_made and "H" in request else None,
        )

    def view(self) -> View:
        groups = self._placement.groups if self._needs_operator else []
        return view_of(self.fields, self.stations, groups)
