"""A job's arrays and files as one request for dalib."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dalib import InputError, UnsupportedError
from dalib.errors import quoted, unknown_name
from dalib.inputs.arrays import as_array
from dalib.inputs.members import Layout
from dalib.inputs.problem import ARRAYS
from dalib.observations.operators import CSR_PARTS
from workers.faults import over_limit, unreadable
from workers.fields import stations as station_lists
from workers.fields.ensemble import GriddedEnsemble
from workers.fields.field import Field
from workers.fields.operator import coordinates, observation_operator
from workers.fields.options import FileOptions, RequestOptions, refuse_unused, without_file_options
from workers.fields.plain import plain_fields
from workers.fields.stations import SET_ASIDE, Stations
from workers.fields.times import hours_of
from workers.formats.json import read_object
from workers.formats.netcdf import decoded, load_raw, texts
from workers.formats.tables.cells import BadCell, read_times
from workers.formats.tables.csv import read_csv
from workers.formats.tables.netcdf import read_netcdf_table
from workers.formats.tables.obs_seq import is_obs_seq, read_obs_seq
from workers.formats.tables.table import Table
from workers.formats.text import decode
from workers.kinds.base import InputFile
from workers.settings import Settings
from workers.store.jobs import Job

_OPERATORS = {"obs_index", "H", "obs_ensemble", *CSR_PARTS}


@dataclass
class FileRequest:
    """Reads a job's files when it is made. `for_dalib` then matches observations to the grid."""

    job: Job
    settings: Settings
    notices: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.arrays: dict[str, Any] = dict(self.job.inputs.arrays)
        self.spec: dict[str, Any] = dict(self.job.record["spec"])
        self._gridded: dict[str, list[tuple[InputFile, xr.Dataset]]] = {}
        files: list[InputFile] = self.job.record["files"]
        self._texts = [file for file in files if file["format"] == "table"]
        for file in files:
            if file["format"] == "netcdf":
                self._add_netcdf(
                    file, load_raw(self.job.folder / file["stored"], file["name"], self.settings)
                )
        self.options = RequestOptions.parse(self.spec)

    def _add_array(self, name: str, values: Any) -> None:
        if name in self.arrays:
            raise InputError(f"{name} was given twice.", field=name)
        self.arrays[name] = values

    def _add_netcdf(self, file: InputFile, dataset: xr.Dataset) -> None:
        role, names = file["field"], [str(name) for name in dataset.variables]
        wanted = file["array"] or role
        is_plain = (
            wanted in names
            and not {"member_dim", "table"} & self.spec.keys()
            and len(dataset.data_vars) == 1
        )
        if role == "data" and "background" in names:
            self._add_whole(file, dataset)
        elif role in ("background", "data", "truth") and not (
            is_plain and wanted == role and not dataset.coords
        ):
            self._gridded.setdefault("background" if role == "data" else role, []).append(
                (file, dataset)
            )
        elif role == "observations" and not (is_plain or file["array"]):
            self._gridded.setdefault(role, []).append((file, dataset))
        else:
            wanted = (
                str(next(iter(dataset.data_vars)))
                if len(dataset.data_vars) == 1 and not file["array"]
                else wanted
            )
            if wanted not in names:
                raise InputError(f"{role}: {unknown_name('variable', wanted, names)}", field=role)
            self._add_array(role, decoded(dataset.variables[wanted], wanted))

    def _add_whole(self, file: InputFile, dataset: xr.Dataset) -> None:
        """A request's arrays under their own names, and its options in `spec`."""
        text = (
            "".join(texts(dataset.variables["spec"]))
            if "spec" in dataset
            else dataset.attrs.get("spec", "{}")
        )
        packed = read_object(str(text).encode(), "spec", self.settings)
        if not self.job.record["has_spec"]:
            drawn = (
                {"seed"}
                if self.job.record["seed_drawn"] and packed.get("seed") is not None
                else set()
            )
            self.spec = packed | {
                key: value for key, value in self.spec.items() if key not in drawn
            }
        elif dropped := sorted(packed.keys() - self.spec.keys()):
            self.notices["spec_replaced"] = (
                f"The spec that was sent replaces the one in the file, which also set {quoted(dropped, 200)}."
            )
        for name in [name for name in self.spec if name in ARRAYS]:
            self._add_array(name, as_array(self.spec.pop(name), name, name == "evaluate_only"))
        for name in map(str, dataset.data_vars):
            if name not in (*ARRAYS, "spec"):
                raise InputError(
                    f"{quoted(file['name'])}: {unknown_name('array', name, ARRAYS)}",
                    code="unknown_name",
                )
            if name != "spec":
                self._add_array(name, decoded(dataset.variables[name], name))

    @cached_property
    def ensemble(self) -> GriddedEnsemble | None:
        files = self._gridded.get("background")
        if not files:
            return None
        if any(dataset.encoding["had_groups"] for _, dataset in files):
            self.notices["groups_dropped"] = (
                "The background has NetCDF groups. Only the root group is analysed and returned."
            )
        options: FileOptions = self.options
        if (only := files[0][0]["array"]) and options.variables is None:
            options = options.model_copy(update={"variables": (only,)})
        return GriddedEnsemble.of([(file["name"], dataset) for file, dataset in files], options)

    def _read_text(self, file: InputFile) -> Table:
        path, name = self.job.folder / file["stored"], quoted(file["name"])
        if (size := path.stat().st_size) > self.settings.max_text_bytes:
            raise over_limit(self.settings, "max_text_bytes", f"{name} has {size:,} bytes of text")
        data = path.read_bytes()
        if data[4:16] == b"obs_sequence" and 0 in data[:4]:  # after a Fortran record's length
            raise unreadable(
                f"{name} is a binary obs_seq. Write it as ASCII with DART's obs_sequence_tool."
            )
        text, guessed = decode(data, name)
        if guessed:
            self.notices["encoding_guessed"] = (
                f"{name} is not Unicode. Its labels were read as Windows-1252; numbers are not affected."
            )
        return (read_obs_seq if is_obs_seq(text) else read_csv)(text, name, self.options.table)

    @cached_property
    def tables(self) -> list[Table]:
        tables = [self._read_text(file) for file in self._texts] + [
            read_netcdf_table(dataset, quoted(file["name"]), self.options.table)
            for file, dataset in self._gridded.get("observations", [])
        ]
        for table in tables:
            table.fills += () if self.options.fill_value is None else (self.options.fill_value,)
        return tables

    @cached_property
    def fields(self) -> list[Field]:
        if self.ensemble is not None:
            return self.ensemble.fields
        if "background" not in self.arrays:
            raise InputError("background is required.", field="background")
        return plain_fields(
            self.arrays,
            Layout.of(self.arrays["background"], self.options.member_axis),
            self.options,
        )

    def _clock(self) -> tuple[str | None, float]:
        """The calendar, if times play a part, and the analysis time in hours."""
        times = [f.coordinates["time"] for f in self.fields if "time" in f.coordinates]
        local, stated = self.options.localization, self.options.analysis_time
        tapered = local is not None and local.time_radius is not None
        if not tapered and not any(time.axes for time in times):
            if stated is not None:
                raise UnsupportedError(
                    "analysis_time matters only with localization.time_radius.",
                    field="analysis_time",
                )
            return None, 0.0
        calendar = times[0].units if times else "standard"
        if stated is None:
            if not times and self.tables:
                raise InputError(
                    "The background has no time, so localization.time_radius needs analysis_time.",
                    field="analysis_time",
                )
            return calendar, max((float(np.nanmax(time.values)) for time in times), default=0.0)
        try:
            return calendar, hours_of(read_times([stated], None)[0] or (), calendar)
        except (BadCell, ValueError, TypeError):
            raise InputError(
                f"analysis_time is {quoted(stated)}, but a time such as 2024-03-01T06:00 is needed.",
                field="analysis_time",
            ) from None

    @cached_property
    def stations(self) -> Stations:
        calendar, origin = self._clock()
        if not self.tables:
            if "observations" not in self.arrays:
                raise InputError("observations is required.", field="observations")
            return station_lists.from_arrays(self.arrays, self.fields, origin)
        for name in {
            "observations",
            "obs_coords",
            "obs_time",
            "obs_variable",
            "evaluate_only",
        } & self.arrays.keys():
            raise UnsupportedError(
                f"{name} cannot be given beside a table of observations: make it a column.",
                field=name,
            )
        parts = [
            station_lists.from_table(table, self.fields, calendar, self.notices)
            for table in self.tables
        ]
        if not _OPERATORS & self.arrays.keys():
            for table, part in zip(self.tables, parts, strict=True):
                station_lists.require_positions(table, part, self.fields)
        return station_lists.concatenate(parts)

    def for_dalib(self) -> dict[str, Any]:
        refuse_unused(self.options, self.ensemble is not None, bool(self.tables))
        request = without_file_options(self.spec) | self.arrays
        if self.ensemble is not None:
            request |= self._state(self.ensemble)
        elif "truth" in self._gridded:
            raise UnsupportedError("A gridded truth needs a gridded background.", field="truth")
        if self.ensemble is not None or self.tables:
            request |= self._observations(request)
        return request

    def _state(self, ensemble: GriddedEnsemble) -> dict[str, Any]:
        for name in {"member_axis", "variable_names"} & self.spec.keys() | {
            "state_variable",
            "background",
        } & self.arrays.keys():
            raise UnsupportedError(
                f"{name} has no use beside a NetCDF background, which says that itself.", field=name
            )
        sizes = [f.size for f in self.fields]
        state = {
            "background": ensemble.background(),
            "variable_names": [f.name for f in self.fields],
            "state_variable": np.repeat(np.arange(len(sizes)), sizes),
        }
        for file, dataset in self._gridded.get("truth", []):
            if "truth" in state:
                raise InputError("truth was given twice.", field="truth")
            state["truth"] = ensemble.truth(file["name"], dataset)
        return state

    def _observations(self, request: dict[str, Any]) -> dict[str, Any]:
        stations, fields, local = self.stations, self.fields, self.options.localization
        added: dict[str, Any] = {"observations": stations.value}
        if stations.variance is not None:
            for name in {"R", "obs_std"} & self.arrays.keys():
                raise InputError(
                    f"The table gives each observation's error, and so does {name}. Give one.",
                    field=name,
                )
            added["R"] = np.where(stations.variance > 0, stations.variance, 1.0)  # 1 where unused
        if stations.evaluate_only is not None:
            added["evaluate_only"] = stations.evaluate_only
        placed = bool(self.tables) or "obs_coords" in self.arrays
        if placed and not _OPERATORS & self.arrays.keys():
            if not self.tables and (stations.field == SET_ASIDE).any():
                raise InputError(
                    f"With {len(fields)} variables, obs_variable must say which one each observation is of.",
                    field="obs_variable",
                )
            added["H"] = H = observation_operator(fields, stations, self.notices)
            station_lists.place_by_index(stations, fields)
            located = np.diff(H.indptr) > 0
        else:
            located = ~np.isnan(stations.value)
        if placed and "state_variable" in request:
            added["obs_variable"] = np.maximum(stations.field, 0)

        if local is None:
            return added | {"obs_coords": None}
        if local.time_radius is not None and self.tables:
            if np.isnan(stations.place["time"]).all():
                raise InputError(
                    "localization.time_radius is set, but the table has no times.",
                    field="localization.time_radius",
                )
            added["obs_time"] = stations.place["time"] - self._clock()[1]
        bare = len(fields) == 1 and not fields[0].horizontal  # index units, as for a plain array
        if self.ensemble is not None and (
            "state_coords" in self.arrays or local.geometry == "grid" or bare
        ):
            if self.tables:
                raise UnsupportedError(
                    "With a table, the geometry follows from the background's own coordinates.",
                    field="localization.geometry",
                )
            return added
        state, obs = coordinates(
            fields, stations, self.options.vertical_scale if local.vertical_radius else None
        )
        geometry = "sphere" if fields[0].horizontal == ("lon", "lat") else "cartesian"
        added["localization"] = self.spec["localization"] | {"geometry": local.geometry or geometry}
        if local.geometry != "grid":
            added["state_coords"] = state
        if placed and not ("obs_index" in self.arrays and np.isnan(obs[:, 0]).all()):
            added["obs_coords"] = np.where(located[:, None], obs, 0.0)
        return added
