"""From a Python caller's keywords, which may hold paths and labelled objects, to a request."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dalib.analysis.inputs.problem import ARRAYS
from dalib.core.array_request import read_array, refuse_unknown
from dalib.core.dotted import united
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.files.given import Given, Source, cannot_serve, formats_for, given_twice
from dalib.files.labelled import (
    MEMBERS,
    ON_GRID,
    as_csv,
    as_dataset,
    is_dataset,
    is_frame,
    is_from,
    is_path,
)
from dalib.files.options import RequestOptions
from dalib.files.publishing.guards import refuse_in_use
from dalib.files.publishing.journal import refuse_half_analysed
from dalib.files.receipts import assimilated_by_receipt
from dalib.formats import npz
from dalib.formats.json import read_json, read_object
from dalib.formats.limits import Limits
from dalib.formats.members.archive import distinct_names
from dalib.formats.sniffing import format_of

KEYWORDS = (*ARRAYS, *RequestOptions.model_fields, "grid", "data")


def _is_table(name: str, value: Any) -> bool:
    """A DataFrame with no headers, or with just one column, is the observed values themselves."""
    if not is_frame(name, value):
        return False
    has_headers = value.shape[1] > 1 and any(isinstance(header, str) for header in value.columns)
    return has_headers or any(isinstance(level, str) for level in value.index.names)


def _is_source(name: str, value: Any, gridded: bool) -> bool:
    on_grid = gridded and name in ON_GRID and is_from(value, "xarray")
    return on_grid or is_dataset(value) or is_path(name, value) or _is_table(name, value)


def holds_sources(name: str, value: Any, gridded: bool) -> bool:
    """Whether a keyword's value is read as files. A DataArray is only where `gridded`."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return _is_source(name, first, gridded)


@dataclass
class _Gatherer:
    limits: Limits
    given: Given = field(default_factory=Given)

    def add_value(self, name: str, value: Any) -> None:
        if name in self.given.arrays:
            raise given_twice(name)
        if name in ARRAYS and isinstance(value, Mapping):
            raise InputError(f"{name} is a reference, which only a server can follow.", field=name)
        if name in ARRAYS:
            self.given.arrays[name] = read_array(name, value)
        else:
            self.given.spec[name] = value

    def add_values(self, values: Mapping[str, Any], place: str) -> None:
        """Those that a file holds. Its options join the others."""
        refuse_unknown(values, KEYWORDS[:-2])
        values = {name: value for name, value in values.items() if value is not None}
        for name in values.keys() & ARRAYS:
            self.add_value(name, values.pop(name))
        self.given.spec = united(self.given.spec, values, ("the request", place))

    def add_sources(self, role: str, values: Sequence[Any]) -> None:
        if all(is_path(role, value) for value in values):
            paths = list(map(Path, values))
            for path, name in zip(paths, distinct_names(paths), strict=True):
                self._add_file(role, path, name)
        else:
            for value in values:
                self._add_source(role, value)

    def _add_source(self, role: str, value: Any) -> None:
        if is_path(role, value):
            self._add_file(role, Path(value), Path(value).name)
        elif is_frame(role, value):
            self.given.sources.append(Source(role, f"{role}.csv", "table", as_csv(value)))
        elif is_from(value, "xarray"):
            self.given.sources.append(Source(role, f"{role}.nc", "netcdf", as_dataset(value)))
        else:
            raise InputError(f"{role} lists files, and among them {quoted(value)}.", field=role)

    def _add_file(self, role: str, path: Path, sent_as: str) -> None:
        refuse_half_analysed(path)
        found, name = format_of(path, sent_as), quoted(sent_as)
        if found in formats_for(role):
            assimilated = assimilated_by_receipt(path) if role in MEMBERS else ""
            self.given.sources.append(Source(role, sent_as, found, path, assimilated=assimilated))
        elif role == "grid":
            raise cannot_serve(sent_as, role)
        elif found == "npz":
            self._add_npz(role, path, name)
        elif found == "npy" and role != "data":
            npz.check_npy(path, name)
            self.add_value(role, np.load(path, mmap_mode="r"))
        elif found == "json":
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


def gather(request: Mapping[str, Any], limits: Limits, gridded: bool = True) -> Given:
    """As a server would take the same keywords from a client."""
    refuse_unknown(request, KEYWORDS)
    gatherer = _Gatherer(limits)
    # The options come first, so that those inside a file can be compared with them.
    for name in sorted(request, key=lambda name: name not in RequestOptions.model_fields):
        value = request[name]
        if holds_sources(name, value, gridded) and name not in RequestOptions.model_fields:
            gatherer.add_sources(name, value if isinstance(value, list | tuple) else [value])
        elif name == "grid" and value is not None:
            raise cannot_serve("An array", name)
        elif name == "data" and value is not None:
            raise InputError("data must be a file that holds a whole request.", field=name)
        elif value is not None:
            gatherer.add_value(name, value)
    refuse_in_use(s.path for s in gatherer.given.sources if s.path and s.field in MEMBERS)
    return gatherer.given
