"""A request before its files are read: from a caller's keywords, and from the cycle before it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from dalib.analysis.arrays import ARRAYS, ArrayReader
from dalib.analysis.bias import LearntBias
from dalib.analysis.error_scales import ErrorScales
from dalib.analysis.problem import CyclingState
from dalib.core.arrays import checksums, read_array, refuse_unknown
from dalib.core.errors import InputError, quoted, unknown_name, unreadable
from dalib.core.limits import Limits
from dalib.core.machine import of_files
from dalib.core.options import stated, united, with_error_units
from dalib.core.report import Notice
from dalib.core.types import Array
from dalib.files.labelled import (
    MEMBERS,
    ON_GRID,
    as_dataset,
    is_dataset,
    is_frame,
    is_from,
    is_path,
    listed,
)
from dalib.files.options import RequestOptions
from dalib.files.publishing.disk import refuse_in_use
from dalib.files.publishing.journal import refuse_half_analysed
from dalib.files.receipts import assimilated_by_receipt
from dalib.formats import npz
from dalib.formats.json import read_json, read_object
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.members.archive import distinct_names, safe_names
from dalib.formats.sniffing import checksum_of, format_of
from dalib.inflation.options import SELF_TUNING

_NAMES = {
    "inflation_factor": "adaptive inflation",
    "log_weights": "particle weights",
    "obs_error_scale": "learnt factors on R",
    "bias": "learnt biases",
}


def _number(time: str) -> int:
    return int("".join(filter(str.isdigit, time)))


@dataclass(frozen=True)
class SeriesCycle:
    series: str
    time: str
    previous: str | None = None  # the time of the cycle that the rest is from
    carried: Mapping[str, Array] = field(default_factory=dict)
    seed: int | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # which say what it has learnt

    def _learnt(self) -> CyclingState:
        scales = (self.diagnostics.get(f"obs_error_{key}", {}) for key in ("scale", "cycles"))
        radii = self.diagnostics.get("localization")
        bias = LearntBias(*(self.diagnostics.get(key, {}) for key in ("bias", "bias_state")))
        return CyclingState(localization=radii, error_scales=ErrorScales(*scales), bias=bias)

    def _taken(self, reader: ArrayReader) -> tuple[list[str], list[str]]:
        """Return the arrays that the request wants and does not bring, and those that it would lose."""
        options, adaptive = reader.options, reader.options.inflation.adaptive
        is_field = np.size(self.carried.get("inflation_factor", 1)) > 1
        if is_field and options.inflation == SELF_TUNING:  # which is one factor
            adaptive = None
        wanted = {
            "inflation_factor": adaptive is not None,
            "inflation_std": adaptive is not None and adaptive.is_serial,
            "log_weights": "weights" in options.method.features,
        }
        brought = {name.replace("log_", "") for name in reader.arrays}
        left = [name for name in self.carried if name.replace("log_", "") not in brought]
        if "inflation_factor" in brought:  # the deviation is that of the series' own factor
            left = [name for name in left if name != "inflation_std"]
        is_weighted = np.ptp(self.carried.get("log_weights", 0)) > 0
        matters = {"inflation_factor": True, "inflation_std": False, "log_weights": is_weighted}
        return [n for n in left if wanted[n]], [n for n in left if matters[n] and not wanted[n]]

    def _seed(self, options: RequestOptions) -> int:
        """The time stands for an absent seed, and enters one that would repeat the last cycle's draws."""
        if options.seed is None:
            return _number(self.time)
        method, adds_noise = options.method, options.inflation.has("additive")
        draws = method.kalman == "sampling" or method.needs.rotation or adds_noise
        as_before = options.seed, options.seed ^ _number(self.previous or "0")
        is_fixed = (draws or "weights" in method.features) and self.seed in as_before
        return options.seed ^ _number(self.time) if is_fixed else options.seed

    @contextmanager
    def joined(self, reader: ArrayReader, notices: list[Notice]) -> Iterator[None]:
        """Add what is carried to a request, and settle its seed."""
        options = reader.options
        assert isinstance(options, RequestOptions)
        taken, lost = self._taken(reader)
        learnt = (name for name in ("obs_error_scale", "bias") if self.diagnostics.get(name))
        lost += [name for name in learnt if not getattr(options, name)]
        for name in lost:
            what = f"the {_NAMES[name]} of the cycle at {self.previous}"
            message = f"These options have no use for {what}."
            if name == "log_weights":  # without them the members are another distribution
                advice = "Run one more cycle of a particle filter, with method.resample_below 1."
                options.refuse({"carried_state_unused": f"{message} {advice}"})
            notices.append({"code": "carried_state_unused", "message": message})
        reader.options = options.model_copy(update={"seed": self._seed(options)})
        reader.arrays |= {name: self.carried[name] for name in taken}
        reader.learnt = self._learnt()
        try:
            yield
        except InputError as error:
            if error.field not in taken:
                raise
            raise InputError(
                f"The cycle at {self.previous} does not fit this one: {error.detail} To begin anew, "
                "send inflation_factor 1 or equal weights.",
                field="series",
            ) from None


@dataclass(frozen=True)
class Source:
    """A file of members or a table, or an object in memory that stands for one."""

    field: str  # the array that it holds, or "data" for the whole request
    name: str  # as the sender called it
    format: str  # "table", or one of MEMBER_FORMATS
    content: Any  # a Path; or an xarray Dataset, or a DataFrame
    array: str | None = None  # the variable wanted from it, if one was named
    assimilated: str = ""  # what a member's receipt says: see `receipts.py`

    @property
    def path(self) -> Path | None:
        return self.content if isinstance(self.content, Path) else None

    def checksum(self) -> str:
        if self.path is not None:
            return checksum_of(self.path)
        if self.format == "table":
            from pandas.util import hash_pandas_object

            # A cell may hold a list, which has no hash.
            as_text = {name: str for name, kind in self.content.dtypes.items() if kind.kind == "O"}
            rows = hash_pandas_object(self.content.astype(as_text))
            numbers = {repr(list(self.content)): rows.to_numpy()}
        else:
            variables = self.content.variables.items()
            numbers = {str(name): v.values for name, v in variables if v.dtype.kind in "fiubMm"}
        return xxhash.xxh3_128_hexdigest(repr(checksums(numbers)).encode())


def checksums_of(sources: list[Source]) -> dict[str, str]:
    """Return them by role and name. This leaves a core to the thread that reads the files."""
    named: dict[str, Source] = {}
    for role in dict.fromkeys(source.field for source in sources):
        of_role = [source for source in sources if source.field == role]
        names = safe_names(source.name for source in of_role)
        named |= {f"{role}: {name}": s for name, s in zip(names, of_role, strict=True)}
    return dict(zip(named, of_files(Source.checksum, list(named.values()), spare=1), strict=True))


@dataclass
class Inputs:
    arrays: dict[str, Any] = field(default_factory=dict)
    spec: dict[str, Any] = field(default_factory=dict)
    sources: list[Source] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    ignores_packed_spec: bool = False  # as a job that version 0.2 stored may ask
    seed_drawn: bool = False  # so that one inside a file takes its place
    cycle: SeriesCycle | None = None  # of the series that the options name


def formats_for(role: str) -> tuple[str, ...]:
    """Return the formats of files that are kept as they are, beside npy, npz and JSON."""
    if role in (*ON_GRID, "grid", "data"):
        return tuple(MEMBER_FORMATS)
    return (*MEMBER_FORMATS, "table") if role == "observations" else ("netcdf",)


def cannot_serve(name: str, role: str) -> InputError:
    formats = "NetCDF, GRIB or Zarr" if role == "grid" else ".npy, .npz or JSON"
    return unreadable(f"{quoted(name)} cannot serve as {role}: send {formats}.", role)


def given_twice(name: str) -> InputError:
    return InputError(f"{name} was given twice.", field=name)


KEYWORDS = (*ARRAYS, *RequestOptions.model_fields, "grid", "data")


def _is_table(name: str, value: Any) -> bool:
    """A DataFrame with no headers, or with just one column, is the observed values themselves."""
    if not is_frame(name, value):
        return False
    has_headers = value.shape[1] > 1 and any(isinstance(h, str | tuple) for h in value.columns)
    return has_headers or any(isinstance(level, str) for level in value.index.names)


def holds_sources(name: str, value: Any, gridded: bool) -> bool:
    """Return whether a keyword's value is read as files. A DataArray is only where `gridded`."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    on_grid = gridded and name in ON_GRID and is_from(first, "xarray")
    return on_grid or is_dataset(first) or is_path(name, first) or _is_table(name, first)


@dataclass
class _Gatherer:
    limits: Limits
    inputs: Inputs = field(default_factory=Inputs)

    def add_value(self, name: str, value: Any) -> None:
        if name in self.inputs.arrays:
            raise given_twice(name)
        if name in ARRAYS and isinstance(value, Mapping):
            raise InputError(f"{name} is a reference, which only a server can follow.", field=name)
        if name in ARRAYS:
            self.inputs.arrays[name] = read_array(name, value)
        else:
            self.inputs.spec[name] = value

    def add_values(self, values: Mapping[str, Any], file_name: str) -> None:
        """Add those that a file holds. Its options join the others."""
        refuse_unknown(values, KEYWORDS[:-2])
        values = with_error_units(stated(values))
        for name in values.keys() & ARRAYS:
            self.add_value(name, values.pop(name))
        self.inputs.spec = united(self.inputs.spec, values, ("the request", file_name))

    def add_sources(self, role: str, values: Sequence[Any]) -> None:
        paths = [Path(value) for value in values if is_path(role, value)]
        names = iter(distinct_names(paths) if paths else ())
        for value in values:
            if is_path(role, value):
                self._add_file(role, Path(value), next(names))
            elif is_frame(role, value):
                self.inputs.sources.append(Source(role, f"{role}.csv", "table", value))
            elif is_from(value, "xarray"):
                self.inputs.sources.append(Source(role, f"{role}.nc", "netcdf", as_dataset(value)))
            else:
                raise InputError(f"{role} lists files, and among them {quoted(value)}.", field=role)

    def _add_file(self, role: str, path: Path, sent_as: str) -> None:
        refuse_half_analysed(path)
        kind, name = format_of(path, sent_as), quoted(sent_as)
        if kind in formats_for(role):
            assimilated = assimilated_by_receipt(path) if role in MEMBERS else ""
            self.inputs.sources.append(Source(role, sent_as, kind, path, assimilated=assimilated))
        elif role == "grid":
            raise cannot_serve(sent_as, role)
        elif kind == "npz":
            self._add_npz(role, path, name)
        elif kind == "npy" and role != "data":
            npz.check_npy(path, name)
            self.add_value(role, np.load(path, mmap_mode="r"))
        elif kind == "json":
            self.limits.check_text(path.stat().st_size, name, "Send npz or NetCDF: ")
            if role == "data":
                self.add_values(read_object(path.read_bytes(), name, self.limits), name)
            else:
                self.add_value(role, read_json(path.read_bytes(), name, self.limits))
        else:
            raise cannot_serve(sent_as, role)

    def _add_npz(self, role: str, path: Path, name: str) -> None:
        arrays, spec = npz.load(path, name, self.limits)
        for key, values in arrays.items():
            if role == "data" and key not in ARRAYS:
                raise InputError(unknown_name("array", key, ARRAYS), code="unknown_name")
            self.add_value(key if role == "data" else role, values)
        if spec and role == "data":
            self.add_values(read_object(spec, "spec", self.limits), name)


def gather(request: Mapping[str, Any], limits: Limits, gridded: bool = True) -> Inputs:
    """Sort a caller's keywords into arrays, options and files, as a server would a client's."""
    refuse_unknown(request, KEYWORDS)
    gatherer, request = _Gatherer(limits), with_error_units(stated(request))
    # The options come first, so that those inside a file can be compared with them.
    for name in sorted(request, key=lambda name: name not in RequestOptions.model_fields):
        value = request[name]
        if holds_sources(name, value, gridded) and name not in RequestOptions.model_fields:
            gatherer.add_sources(name, listed(value))
        elif name == "grid":
            raise cannot_serve("An array", name)
        elif name == "data":
            raise InputError("data must be a file that holds a whole request.", field=name)
        else:
            gatherer.add_value(name, value)
    refuse_in_use(s.path for s in gatherer.inputs.sources if s.path and s.field in MEMBERS)
    return gatherer.inputs
