"""What a request's NetCDF files hold: plain arrays, options, or data on a grid."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from dalib.analysis.inputs.problem import ARRAYS
from dalib.core.array_request import read_array
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.report import Notice
from dalib.files.given import Given, Source, given_twice, spec_replaced
from dalib.formats.json import read_object
from dalib.formats.limits import Limits
from dalib.formats.netcdf import as_stored, decoded, load_raw, texts


@dataclass
class Contents:
    arrays: dict[str, Any]
    spec: dict[str, Any]
    notices: list[Notice]
    datasets: dict[str, list[tuple[Source, xr.Dataset]]] = field(default_factory=dict)  # by role

    def add_array(self, name: str, values: Any) -> None:
        if name in self.arrays:
            raise given_twice(name)
        self.arrays[name] = values


def _is_labelled(source: Source, dataset: xr.Dataset, spec: dict[str, Any]) -> bool:
    """Whether a file's dimensions and coordinates count, and not only one variable's numbers."""
    wanted = source.array or source.field
    described = spec.keys() & {"member_dim", "table"}
    is_one_array = wanted in dataset.variables and len(dataset.data_vars) == 1 and not described
    if source.field in ("background", "data", "truth"):
        return not (is_one_array and wanted == source.field and not dataset.coords)
    return source.field == "observations" and not (is_one_array or source.array)


def _one_array(source: Source, dataset: xr.Dataset) -> Any:
    names, wanted = [str(name) for name in dataset.variables], source.array or source.field
    if len(dataset.data_vars) == 1 and not source.array:
        (wanted,) = map(str, dataset.data_vars)
    if wanted not in names:
        detail = f"{source.field}: {unknown_name('variable', wanted, names)}"
        raise InputError(detail, field=source.field)
    return decoded(dataset.variables[wanted], wanted)


def _packed_spec(dataset: xr.Dataset, limits: Limits) -> dict[str, Any]:
    text = dataset.attrs.get("spec", "{}")
    if "spec" in dataset:
        text = "".join(texts(dataset.variables["spec"]))
    return read_object(str(text).encode(), "spec", limits)


def _add_whole(
    contents: Contents, given: Given, name: str, dataset: xr.Dataset, limits: Limits
) -> None:
    """A request's arrays under their own names, and its options in `spec`."""
    packed = _packed_spec(dataset, limits)
    if given.has_spec:
        contents.notices += spec_replaced(
            packed.keys() - contents.spec.keys() - given.arrays.keys()
        )
    else:
        if given.seed_drawn and packed.get("seed") is not None:
            contents.spec.pop("seed", None)
        contents.spec = packed | contents.spec
    for key in [key for key in contents.spec if key in ARRAYS]:
        contents.add_array(key, read_array(key, contents.spec.pop(key)))
    for key in map(str, dataset.data_vars):
        if key in ARRAYS:
            contents.add_array(key, decoded(dataset.variables[key], key))
        elif key != "spec":
            detail = f"{quoted(name)}: {unknown_name('array', key, ARRAYS)}"
            raise InputError(detail, code="unknown_name")


def read_contents(given: Given, limits: Limits) -> Contents:
    contents = Contents(dict(given.arrays), dict(given.spec), list(given.notices))
    for source in given.sources:
        if source.format != "netcdf":
            continue
        if source.path is None:
            dataset = as_stored(source.content, source.name)
        else:
            dataset = load_raw(source.path, source.name, limits)
        if source.field == "data" and "background" in dataset.variables:
            _add_whole(contents, given, source.name, dataset, limits)
        elif _is_labelled(source, dataset, contents.spec):
            role = "background" if source.field == "data" else source.field
            contents.datasets.setdefault(role, []).append((source, dataset))
        else:
            contents.add_array(source.field, _one_array(source, dataset))
    return contents
