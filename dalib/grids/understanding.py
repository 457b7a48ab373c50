"""The members' files with their meaning: from the grid file, the convention and the request."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from dalib.anamorphosis.transforms import AnyBounds
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.ensembles.prior import fills_with
from dalib.grids.conventions import explain
from dalib.grids.operator_options import BuiltIn, Operator
from dalib.grids.reading.deriving import name_ecmwf_variables
from dalib.grids.reading.horizontal import explain_meshes
from dalib.grids.reading.joining import Joined, Named, with_grid
from dalib.grids.reading.model_file import GridFile, ModelFile


@dataclass(frozen=True)
class ReadOptions:
    """How a request wants its files understood."""

    member_dim: str | None = None
    variables: tuple[str, ...] | None = None
    convention: str | None = None
    attributes: Mapping[str, Mapping[str, Any]] | None = None
    grid: Named | None = None
    select: Mapping[str, int] | None = None
    operators: Mapping[str, BuiltIn | Operator] | None = None
    fill_value: float | None = None
    one_will_do: bool = True  # member
    mentioned: Collection[str] = ()  # the names in its tables and options, which may be variables
    keeps_constants: bool = False  # because it counts on every variable's place in the state
    needs_positions: bool = False
    trusts_degrees: bool = False  # its radius is in km, and no observed position bears them out
    global_variables: Collection[str] = ()
    drops_failed: bool = False
    dropped: tuple[int, ...] = ()  # the members that an earlier reading found to have failed
    may_be_alike: Literal["none", "some", "all"] = "none"  # of the members
    has_limits: bool = True  # those that variables have by default
    bounds: AnyBounds | None = None  # the user's, which count first
    keeps_packing: bool = False
    column_depth: Literal["analysed", "mean", "background"] = "analysed"  # see `LayerThickness`


def relabelled(variable: xr.Variable, attrs: Mapping[str, Any]) -> xr.Variable:
    copy, given = variable.copy(deep=False), variable.attrs | dict(attrs)
    copy.attrs = {key: value for key, value in given.items() if value is not None}
    return copy


def _with_attributes(file: ModelFile, attributes: Mapping[str, Mapping[str, Any]]) -> None:
    for name, attrs in attributes.items():
        if not file.has(name):
            detail = f"attributes: {unknown_name('variable', name, file.variables)}"
            raise InputError(detail, field="attributes", code="unknown_name")
        file.variables[name].attrs = relabelled(file.variables[name], attrs).attrs
        if "coordinates" in attrs:
            file.positions.pop(name, None)


def _check_selection(file: ModelFile, select: Mapping[str, int]) -> None:
    for dim, index in select.items():
        if not file.on(dim) or dim == file.member_dim:
            dims = [other for other in file.sizes if other != file.member_dim and file.on(other)]
            detail = f"select: {unknown_name('dimension', dim, dims)}"
            raise InputError(detail, field="select", code="unknown_name")
        if not -(size := file.sizes[dim]) <= index < size:
            detail = (
                f"select has {index} for {quoted(dim)}, whose indices run from 0 to {size - 1}."
            )
            raise InputError(detail, field="select")
        file.selected[dim] = index % size


def understood(joined: Joined, reading: ReadOptions) -> tuple[ModelFile, str]:
    """Return the file and its convention's name. The user's attributes have the last word."""
    raw = members = joined.raw.with_variables(joined.times)
    misfit = None
    if reading.grid is not None:
        try:
            raw = with_grid(members, reading.grid, joined.member_dim)
        except InputError as error:  # unless a convention knows how it fits
            misfit = error
    file = ModelFile(raw, joined.member_dim, fills_with(reading.fill_value), reading.dropped)
    if reading.grid is not None:
        file.grid = GridFile(reading.grid[1], frozenset(raw.variables.keys() - members.variables))
    file.selected |= reading.select or {}
    _with_attributes(file, {k: v for k, v in (reading.attributes or {}).items() if file.has(k)})
    given = set(file.variables)
    explain_meshes(file)
    convention = explain(file, reading.convention, members.components)
    if misfit and not file.grid.is_taken:
        raise misfit
    _check_selection(file, reading.select or {})
    name_ecmwf_variables(file)
    last = {k: v for k, v in (reading.attributes or {}).items() if file.has(k) or k not in given}
    _with_attributes(file, last)
    return file, convention
