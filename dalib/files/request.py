"""A request's arrays and files as one request of arrays."""

from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from dalib.analysis.inputs.problem import Origin
from dalib.core.array_request import checksums
from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.layout import Layout
from dalib.core.result import View
from dalib.core.types import Mask
from dalib.files.contents import read_contents
from dalib.files.given import Given, Source, given_twice
from dalib.files.options import FileOptions, RequestOptions, refuse_unused, without_file_options
from dalib.files.view import view_of
from dalib.formats.limits import Limits
from dalib.formats.tables.netcdf import read_netcdf_table
from dalib.formats.tables.table import Table
from dalib.formats.tables.text import read_text_table
from dalib.grids import stations as station_lists
from dalib.grids.clock import Clock
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.field import Field
from dalib.grids.operator import coordinates, observation_operator
from dalib.grids.plain import plain_fields
from dalib.grids.stations import SET_ASIDE, Stations
from dalib.localization.options import Localization
from dalib.observations.operators import OPERATORS

_COLUMNS = ("observations", "obs_coords", "obs_time", "obs_variable", "evaluate_only")
_SAID_BY_NETCDF = ("member_axis", "variable_names", "state_variable", "background")


def _checksum(source: Source) -> str:
    digest = xxhash.xxh3_128()
    if source.path is not None:
        with source.path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    elif source.format == "table":
        digest.update(source.content)
    else:
        variables = source.content.variables.items()
        numbers = {str(name): v.values for name, v in variables if v.dtype.kind in "fiubMm"}
        digest.update(repr(checksums(numbers)).encode())
    return digest.hexdigest()


class FileRequest:
    """Reads the NetCDF files when it is made. `as_arrays` then matches observations to the grid."""

    def __init__(self, given: Given, limits: Limits) -> None:
        self.sources, self._limits = given.sources, limits
        self._contents = read_contents(given, limits)
        self.arrays, self._datasets = self._contents.arrays, self._contents.datasets
        self.options = RequestOptions.parse(self._contents.spec)
        self._notices: dict[str, str] = {}

    @cached_property
    def ensemble(self) -> GriddedEnsemble | None:
        files = self._datasets.get("background")
        if not files:
            return None
        if any(dataset.encoding["had_groups"] for _, dataset in files):
            self._notices["groups_dropped"] = (
                "The background has NetCDF groups. Only the root group is analysed and returned."
            )
        variables = self.options.variables
        if variables is None and (only := files[0][0].array):
            variables = (only,)
        named = [(source.name, dataset) for source, dataset in files]
        one_will_do = self.options.method.fewest_members == 1
        return GriddedEnsemble.of(named, self.options.member_dim, variables, one_will_do)

    def _read_text(self, source: Source) -> Table:
        name, data = quoted(source.name), source.content
        if source.path is not None:
            self._limits.check_text(source.path.stat().st_size, name)
            data = source.path.read_bytes()
        return read_text_table(data, name, self.options.table, self._notices)

    @cached_property
    def tables(self) -> list[Table]:
        tables = [self._read_text(source) for source in self.sources if source.format == "table"]
        for source, dataset in self._datasets.get("observations", []):
            tables.append(read_netcdf_table(dataset, quoted(source.name), self.options.table))
        for table in tables:
            table.fills += () if self.options.fill_value is None else (self.options.fill_value,)
        return tables

    @cached_property
    def fields(self) -> list[Field]:
        if self.ensemble is not None:
            return self.ensemble.fields
        if "background" not in self.arrays:
            raise InputError("background is required.", field="background")
        layout = Layout.of(
            self.arrays["background"], self.options.member_axis, self.options.method.fewest_members
        )
        return plain_fields(self.arrays, layout, self.options.localization)

    @cached_property
    def _clock(self) -> Clock:
        local = self.options.localization
        tapered = local is not None and local.time_radius is not None
        return Clock.of(self.fields, self.options.analysis_time, tapered, bool(self.tables))

    @cached_property
    def stations(self) -> Stations:
        clock = self._clock
        if not self.tables:
            if "observations" not in self.arrays:
                raise InputError("observations is required.", field="observations")
            return station_lists.from_arrays(self.arrays, self.fields, clock.origin)
        for name in _COLUMNS:
            if name in self.arrays:
                detail = f"{name} cannot be given beside a table of observations: make it a column."
                raise UnsupportedError(detail, field=name)
        parts = []
        for table in self.tables:
            parts.append(
                station_lists.from_table(table, self.fields, clock.calendar, self._notices)
            )
            if self._needs_operator:
                station_lists.require_positions(table, parts[-1], self.fields)
        return station_lists.concatenate(parts)

    @property
    def _is_placed(self) -> bool:
        return bool(self.tables) or "obs_coords" in self.arrays

    @property
    def _needs_operator(self) -> bool:
        return self._is_placed and not self.arrays.keys() & OPERATORS

    def as_arrays(self) -> dict[str, Any]:
        refuse_unused(self.options, self.ensemble is not None, bool(self.tables))
        request = without_file_options(self._contents.spec) | self.arrays
        if self.ensemble is not None:
            request |= self._state(self.ensemble)
        elif "truth" in self._datasets:
            raise UnsupportedError("A gridded truth needs a gridded background.", field="truth")
        if self.ensemble is None and not self.tables:
            return request

        request |= self._values()
        located = ~np.isnan(self.stations.value)
        if self._needs_operator:
            request["H"] = self._operator()
            located = np.diff(request["H"].indptr) > 0
        if self._is_placed and "state_variable" in request:
            request["obs_variable"] = np.maximum(self.stations.field, 0)
        if (local := self.options.localization) is None:
            return request | {"obs_coords": None}
        return request | self._times(local) | self._positions(local, located)

    def _state(self, ensemble: GriddedEnsemble) -> dict[str, Any]:
        for name in _SAID_BY_NETCDF:
            if name in self._contents.spec or name in self.arrays:
                detail = f"{name} has no use beside a NetCDF background, which says that itself."
                raise UnsupportedError(detail, field=name)
        sizes = [field.size for field in self.fields]
        state = {
            "background": ensemble.background(),
            "variable_names": [field.name for field in self.fields],
            "state_variable": np.repeat(np.arange(len(sizes)), sizes),
        }
        for source, dataset in self._datasets.get("truth", []):
            if "truth" in state:
                raise given_twice("truth")
            state["truth"] = ensemble.truth(source.name, dataset)
        return state

    def _values(self) -> dict[str, Any]:
        stations = self.stations
        arrays: dict[str, Any] = {"observations": stations.value}
        if stations.variance is not None:
            for name in self.arrays.keys() & {"R", "obs_std"}:
                detail = f"The table gives each observation's error, and so does {name}. Give one."
                raise InputError(detail, field=name)
            arrays["R"] = np.where(stations.variance > 0, stations.variance, 1.0)  # 1 where unused
        if stations.evaluate_only is not None:
            arrays["evaluate_only"] = stations.evaluate_only
        return arrays

    def _operator(self) -> Any:
        if not self.tables and (self.stations.field == SET_ASIDE).any():
            raise InputError(
                f"With {len(self.fields)} variables, obs_variable must say which one each "
                "observation is of.",
                field="obs_variable",
            )
        H = observation_operator(self.fields, self.stations, self._notices)
        station_lists.place_by_index(self.stations, self.fields)
        return H

    def _times(self, local: Localization) -> dict[str, Any]:
        if local.time_radius is None or not self.tables:
            return {}
        if np.isnan(self.stations.place["time"]).all():
            raise InputError(
                "localization.time_radius is set, but the table has no times.",
                field="localization.time_radius",
            )
        return {"obs_time": self.stations.place["time"] - self._clock.origin}

    def _positions(self, local: Localization, located: Mask) -> dict[str, Any]:
        fields = self.fields
        has_no_coordinates = len(fields) == 1 and not fields[0].horizontal
        by_caller = "state_coords" in self.arrays or local.geometry == "grid" or has_no_coordinates
        if self.ensemble is not None and by_caller:
            if self.tables:
                raise UnsupportedError(
                    "With a table, the geometry follows from the background's own coordinates.",
                    field="localization.geometry",
                )
            return {}
        vertical = self.options.vertical_scale if local.vertical_radius else None
        state, obs = coordinates(fields, self.stations, vertical)
        natural = "sphere" if fields[0].horizontal == ("lon", "lat") else "cartesian"
        geometry = local.geometry or natural
        added: dict[str, Any] = {"localization": local.model_copy(update={"geometry": geometry})}
        if geometry != "grid":
            added["state_coords"] = state
        placed_by_index = "obs_index" in self.arrays and np.isnan(obs[:, 0]).all()
        if self._is_placed and not placed_by_index:
            added["obs_coords"] = np.where(located[:, None], obs, 0.0)
        return added

    def origin(self) -> Origin:
        if self.ensemble is None:
            return Origin()
        return Origin(tuple(field.units for field in self.fields), self.ensemble.precision())

    def view(self) -> View:
        return view_of(self.fields, self.stations)

    def additions(self) -> dict[str, Any]:
        """What a result's document gains from the files. Known once `as_arrays` was called."""
        own = [{"code": code, "message": text} for code, text in self._notices.items()]
        additions = {
            "warnings": self._contents.notices + own,
            "options": self.options.model_dump(mode="json", include=set(FileOptions.model_fields)),
            "checksums": {f"{s.field}: {s.name}": _checksum(s) for s in self.sources},
        }
        if self.ensemble is None:
            return additions
        shown = ("name", "dims", "shape", "start", "units")
        variables = [{key: getattr(field, key) for key in shown} for field in self.fields]
        layout = {"member_dim": self.ensemble.member_dim, "variables": variables}
        return additions | {"valid_ranges": self.ensemble.valid_ranges(), "layout": layout}
